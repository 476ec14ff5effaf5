"""Finding a DGP, estimator or method by its name: in a workflow, in ``estimate`` or ``audit``."""

from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from matchboot.core.component import Component
from matchboot.core.discovery import definitions
from matchboot.core.errors import InputError, suggest
from matchboot.core.labels import parse_label
from matchboot.store.plan import Code
from matchboot.study.dependencies.fingerprints import NOTEBOOK, is_r
from matchboot.study.usercode.adapters import users_component, users_sources
from matchboot.study.usercode.loading import file_of

PACKAGES = {"dgp": "dgps", "estimator": "estimators", "method": "inference"}


@cache
def built_ins(kind: str) -> dict[str, type[Component]]:
    """Return the named components in the modules of a kind's package."""
    found = {}
    for value in definitions(f"matchboot.{PACKAGES[kind]}"):
        is_component = isinstance(value, type) and Component in value.__mro__
        if is_component and "name" in vars(value) and value.kind == kind:
            found[value.name] = value
    return dict(sorted(found.items()))


def _from_here(file: str) -> Path:
    return Path(file).expanduser().absolute()


def find(
    kind: str, name: str, code: Code, *, where: str, path_of: Callable[[str], Path] = _from_here
) -> type[Component]:
    """Return a built-in, or a user's ``file.py:object``. A file not yet in ``code`` is added."""
    if name.endswith(".py") or is_r(name):
        raise InputError(f'{where}: name the function too, as in "{name}:my_function".')
    if file := file_of(name):
        if file not in code:
            if file.startswith(NOTEBOOK):
                raise InputError(
                    f"{where}: {name} stands for a function that was given in Python. Give the "
                    "function itself again, or run the results folder, which has a copy."
                )
            code[file] = users_sources(name, path_of(file), where=where)
        return users_component(kind, name, code[file], where=where)
    known = built_ins(kind)
    if name.partition("(")[0] in known.keys() - {name}:
        raise InputError(
            f"{where}: {name!r} is a label. In a workflow, give the name alone, and each parameter "
            "on a line of its own."
        )
    if name not in known:
        raise InputError(f"{where}: there is no {kind} named {name!r}. {suggest(name, known)}")
    return known[name]


def r_sources_outside_a_workflow(paths: Mapping[str, Path]) -> Code:
    """Read the R files among these, for a study in which each R starts in its file's folder."""
    code: Code = {}
    for file, path in paths.items():
        if is_r(file):
            code[file] = users_sources(file, path, where="The audit")
    return code


def from_label(kind: str, label: str) -> Any:
    """Build a component from text such as ``m-out-of-n(gamma=0.7)`` or ``mine.py:ipw``."""
    if not isinstance(label, str):
        raise InputError(
            f"{kind} = {label!r:.80} is not valid. Give its name as text, such as "
            f"'mine.py:my_{kind}'."
        )
    name, parameters = parse_label(label)
    where = f"{kind} {label!r}"
    return find(kind, name, {}, where=where).parse(parameters, where=where)
