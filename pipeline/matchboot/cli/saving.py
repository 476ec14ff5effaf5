"""Running ``estimate`` or ``balance`` for a command, and saving the files that it names."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matchboot.applied.output.matched import check_name, save_csv
from matchboot.cli.compiling import saying_if_compiling
from matchboot.cli.options import echo
from matchboot.core.errors import InputError
from matchboot.reporting.documents import check_document
from matchboot.reporting.formats import writer_for
from matchboot.store.saving import check_target, save

_FILES = ("matched_data", "matches", "plot", "curves", "table", "report")
_FIGURES = {"plot": "plot", "curves": "plot_curves"}


def analyse_and_save(
    function: Callable[..., Any], data: str, as_json: bool, **options: Any
) -> None:
    """Print the result, even if a file cannot be saved."""
    files = {key: name for key in _FILES if (name := options.pop(key, None))}
    for key in options.keys() & {"outcome", "estimator", "treated"}:
        options[key] = options[key] if len(options[key]) > 1 else next(iter(options[key]), None)
    _check_files(files, data, options)
    with saying_if_compiling():
        result = function(data, **options)
    try:  # saving may add a warning, which the result then carries
        for key, name in files.items():
            _save(result, key, name)
    finally:
        echo(json.dumps(result.to_dict(), indent=2, allow_nan=False) if as_json else result)


def _save(result: Any, key: str, name: str) -> None:
    if (method := getattr(result, _FIGURES.get(key, key), None)) is None:
        raise _for_one(key)
    if key in _FIGURES:
        from matchboot.reporting.style import saved  # slow to import

        inputs = getattr(result, "results", [result])[0].workings.input_files
        save(name, saved(method(), Path(name).suffix[1:].lower()), inputs)
    elif key == "matches":
        save_csv(result, method(), name)
    else:
        method(name)
    echo(f"Wrote {name}", err=True)


def _for_one(key: str) -> InputError:
    others = "" if key == "matched_data" else ", one --treated, and no --by"
    hint = " The report has the figures of each." * (key in _FIGURES)
    flag = f"--{key.replace('_', '-')}"
    return InputError(f"{flag} is for one estimate. Give one outcome and estimator{others}.{hint}")


def _check_files(files: dict[str, str], data: str, options: dict[str, Any]) -> None:
    """Refuse, before any work, what could not be saved."""
    lists = {key for key in ("outcome", "estimator") if isinstance(options.get(key), tuple)}
    has_parts = options["by"] or isinstance(options["treated"], tuple)
    taken: dict[Path, str] = {}
    for key, name in files.items():
        flag = f"--{key.replace('_', '-')}"
        if (owner := taken.setdefault(check_target(name, [data]).resolve(), flag)) != flag:
            raise InputError(
                f"{name} is the file of {owner}, and would be overwritten. Give another name."
            )
        is_side_by_side = key == "plot" and "outcome" not in options
        is_several = (lists and not is_side_by_side) or (has_parts and key != "matched_data")
        if is_several and key not in ("table", "report"):
            raise _for_one(key)
        if key == "table":
            writer_for(name, flag)
        elif key == "report":
            check_document(name)
        elif key == "matched_data":
            check_name(name)
        elif key == "curves" and not options["time"]:
            raise InputError("--curves needs --time and --horizon.")
        elif key in _FIGURES and Path(name).suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"{flag} {name}: give a name that ends in .png, .pdf or .svg.")
