"""Running ``estimate`` or ``balance`` for a command, and saving the files that the command names.

Each file is known by the name of its option, such as "matched_data". The result has a method of
the same name that makes it, except that the method for "curves" is ``plot_curves``.
"""

import json
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matchboot.applied.output.matched import check_name, save_csv
from matchboot.cli.compiling import saying_if_compiling
from matchboot.cli.options import echo
from matchboot.core.errors import InputError, MatchbootWarning
from matchboot.reporting.documents import check_document_name
from matchboot.reporting.formats import writer_for
from matchboot.store.saving import check_target, save

_FILE_OPTIONS = ("matched_data", "matches", "plot", "curves", "table", "report")
_FIGURE_METHODS = {"plot": "plot", "curves": "plot_curves"}  # by option
_REPEATABLE_OPTIONS = ("outcome", "estimator", "treated", "horizon")


def analyse_and_save(analyse: Callable[..., Any], data: str, as_json: bool, **options: Any) -> None:
    """Run an analysis, save its files, and print its result, even if the saving fails.

    ``analyse`` is ``estimate`` or ``balance``, and ``data`` is the path of the user's file.
    """
    files = {}
    for option in _FILE_OPTIONS:
        name = options.pop(option, None)
        if name:
            files[option] = name
    for option in _REPEATABLE_OPTIONS:
        if option in options:
            options[option] = _single_unless_repeated(options[option])
    _check_files(files, data, options)

    with saying_if_compiling(), warnings.catch_warnings():
        warnings.simplefilter("ignore", MatchbootWarning)  # They are printed after the answer.
        result = analyse(data, **options)
    warned = result.warnings
    try:  # saving comes first, since it may add a warning to the result
        for option, name in files.items():
            _save(result, option, name)
    finally:
        echo(json.dumps(result.to_dict(), indent=2, allow_nan=False) if as_json else result)
        if as_json or not _errors_join_output():
            for text in warned:
                warnings.warn(text, MatchbootWarning, stacklevel=1)


def _errors_join_output() -> bool:
    """Whether both streams go to one terminal or file, which then shows the warnings already."""
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):  # A stream need not be a file.
        return False


def _single_unless_repeated(values: tuple[str, ...]) -> tuple[str, ...] | str | None:
    """Unwrap an option that was given at most once, since a tuple asks for several analyses."""
    if len(values) > 1:
        return values
    return values[0] if values else None


def _save(result: Any, option: str, name: str) -> None:
    method = getattr(result, _FIGURE_METHODS.get(option, option), None)
    if method is None:  # a result of several estimates lacks some of the methods
        raise _needs_single_estimate(option)
    if option in _FIGURE_METHODS:
        from matchboot.reporting.style import figure_bytes  # slow to import

        first_result = result.results[0] if hasattr(result, "results") else result
        file_format = Path(name).suffix.removeprefix(".").lower()
        save(name, figure_bytes(method(), file_format), first_result.workings.input_files)
    elif option == "matches":
        save_csv(result, method(), name)
    else:
        method(name)
    echo(f"Wrote {name}", err=True)


def _flag(option: str) -> str:
    return f"--{option.replace('_', '-')}"


def _needs_single_estimate(option: str) -> InputError:
    message = f"{_flag(option)} is for one estimate. Give one outcome and estimator"
    if option != "matched_data":
        message += ", one --treated and --horizon, and no --by"
    message += "."
    if option in _FIGURE_METHODS:
        message += " The report has the figures of each."
    return InputError(message)


def _check_files(files: dict[str, str], data: str, options: dict[str, Any]) -> None:
    """Refuse, before any work is done, each file that could not be saved."""
    flag_by_path: dict[Path, str] = {}
    for option, name in files.items():
        path = check_target(name, [data, *filter(None, [options["labels"]])]).resolve()
        if path in flag_by_path:
            raise InputError(
                f"{name} is the file of {flag_by_path[path]}, and would be overwritten. "
                "Give another name."
            )
        flag_by_path[path] = _flag(option)
        if _has_too_many_estimates(option, options):
            raise _needs_single_estimate(option)
        if option == "curves" and not options["time"]:
            raise InputError("--curves needs --time.")
        _check_suffix(option, name)


def _has_too_many_estimates(option: str, options: dict[str, Any]) -> bool:
    """Whether the options ask for several estimates, of a kind that this file cannot hold."""
    if option in ("table", "report"):
        return False
    has_several_fits = any(isinstance(options.get(key), tuple) for key in ("outcome", "estimator"))
    has_several_samples = bool(options["by"]) or isinstance(options["treated"], tuple)
    if option == "matched_data":
        return has_several_fits
    if option == "plot":  # `balance` draws designs side by side, and `estimate` a forest plot
        return has_several_samples and "outcome" not in options
    if option == "matches" and isinstance(options.get("horizon"), tuple):
        return True
    return has_several_fits or has_several_samples


def _check_suffix(option: str, name: str) -> None:
    if option == "table":
        writer_for(name, _flag(option))
    elif option == "report":
        check_document_name(name)
    elif option == "matched_data":
        check_name(name)
    elif option in _FIGURE_METHODS and Path(name).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{_flag(option)} {name}: give a name that ends in .png, .pdf or .svg.")
