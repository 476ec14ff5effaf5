"""A workflow that is given as a dict: its TOML text, and the code of any functions in it."""

import os
from collections.abc import Mapping
from typing import Any

import tomli_w

from matchboot.core.errors import InputError
from matchboot.store.plan import KINDS, Code
from matchboot.study.dependencies.fingerprints import fingerprint

SHOWN = "The workflow"


def as_toml(workflow: Mapping[str, Any]) -> tuple[str, Code]:
    """Write the dict as a file would have it, with a name in place of each function."""
    code: Code = {}

    def named(thing: Any, where: str) -> str:
        from matchboot.study.notebook import pack  # which imports Dask

        name, file = pack(thing, where=where)
        if fingerprint(name, code.setdefault(name, file)) != fingerprint(name, file):
            raise InputError(
                f"{where}: two different functions are both named {thing.__name__}. Rename one, "
                "or write one function with a parameter."
            )
        return name

    def plain(value: Any, path: tuple[str, ...]) -> Any:
        where = f"{SHOWN}, {' '.join(path)}"
        if callable(value) and path[0] in KINDS and path[-1] == "name":
            return named(value, f"{SHOWN}, {path[0]}")
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, Mapping):
            absent = [key for key, item in value.items() if item is None and not path]
            return {
                str(key): plain(item, (*path, str(key)))
                for key, item in value.items()
                if key not in absent
            }
        if isinstance(value, list | tuple | range):
            return [plain(item, path) for item in value]
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if isinstance(value, int | float | str | None):
            return "none" if value is None else value
        raise InputError(
            f"{where} = {value!r:.80} is not valid. Give a number, text, a boolean, None or a "
            "list of those."
        )

    return tomli_w.dumps(plain(workflow, ())), code
