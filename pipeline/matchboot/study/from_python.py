"""Turning a workflow that is given as a dict into TOML text, and the code of any functions in it.

The study is then planned and stored just as if that text had been read from a file.
"""

import os
from collections.abc import Mapping
from typing import Any

import tomli_w

from matchboot.core.errors import InputError
from matchboot.store.plan import KINDS, Code
from matchboot.study.dependencies.fingerprints import code_hash

DICT_WORKFLOW = "The workflow"
"""How messages name a workflow that has no file."""


def as_toml(workflow: Mapping[str, Any]) -> tuple[str, Code]:
    """Return the TOML text, with a name in place of each function, and those functions' code."""
    code: Code = {}
    settings = {}
    for key, value in workflow.items():
        if value is not None:  # at the top level, None means that the setting is not given
            settings[str(key)] = _toml_value(value, (str(key),), code)
    return tomli_w.dumps(settings), code


def _toml_value(value: Any, keys: tuple[str, ...], code: Code) -> Any:
    """Convert a value for TOML, and add any function in it to ``code``.

    ``keys`` is the value's place in the workflow, such as ``("estimator", "name")``.
    """
    if callable(value) and keys[0] in KINDS and keys[-1] == "name":
        return _add_function(value, code, where=f"{DICT_WORKFLOW}, {keys[0]}")
    if hasattr(value, "tolist"):  # from NumPy or pandas
        value = value.tolist()
    if isinstance(value, Mapping):
        table = {}
        for key, item in value.items():
            table[str(key)] = _toml_value(item, (*keys, str(key)), code)
        return table
    if isinstance(value, list | tuple | range):
        return [_toml_value(item, keys, code) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None:
        return "none"
    if isinstance(value, int | float | str):
        return value
    raise InputError(
        f"{DICT_WORKFLOW}, {' '.join(keys)} = {value!r:.80} is not valid. Give a number, text, a "
        "boolean, None or a list of those."
    )


def _add_function(function: Any, code: Code, *, where: str) -> str:
    """Add a function or class to ``code``, and return the name by which the workflow knows it."""
    from matchboot.study.notebook import pack  # it imports Dask, which is slow

    name, sources = pack(function, where=where)
    first_sources = code.setdefault(name, sources)
    if code_hash(name, first_sources) != code_hash(name, sources):
        raise InputError(
            f"{where}: two different functions are both named {function.__name__}. Rename one, "
            "or write one function with a parameter."
        )
    return name
