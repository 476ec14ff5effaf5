"""Finding a DGP, estimator or method by its name, for a workflow, ``estimate`` or ``audit``.

A name is either a built-in's, such as ``nearest``, or a user's ``file.py:object``. Built-ins need
no registry: they are discovered in the modules of their packages.
"""

from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from matchboot.core.component import Component
from matchboot.core.discovery import definitions
from matchboot.core.errors import InputError, suggest
from matchboot.core.labels import parse_label
from matchboot.store.plan import Code
from matchboot.study.dependencies.fingerprints import NOTEBOOK_PREFIX, is_r
from matchboot.study.usercode.adapters import users_component, users_sources
from matchboot.study.usercode.loading import file_of

_PACKAGE_OF_KIND = {"dgp": "dgps", "estimator": "estimators", "method": "inference"}


@cache
def built_ins(kind: str) -> dict[str, type[Component]]:
    """Return the built-in DGPs, estimators or methods, sorted by name."""
    classes = {}
    for value in definitions(f"matchboot.{_PACKAGE_OF_KIND[kind]}"):
        is_component = isinstance(value, type) and Component in value.__mro__
        # A base class sets no name of its own.
        if is_component and "name" in vars(value) and value.kind == kind:
            classes[value.name] = value
    return dict(sorted(classes.items()))


def _from_current_folder(file: str) -> Path:
    return Path(file).expanduser().absolute()


def find_component(
    kind: str,
    name: str,
    code: Code,
    *,
    where: str,
    path_of: Callable[[str], Path] = _from_current_folder,
) -> type[Component]:
    """Return the class of a built-in component, or of a user's ``file.py:object``.

    If ``code`` does not hold the user's file yet, the file is read from ``path_of(file)`` and added
    to ``code``. ``where`` starts any error message.
    """
    if name.endswith(".py") or is_r(name):
        raise InputError(f'{where}: name the function too, as in "{name}:my_function".')
    file = file_of(name)
    if not file:
        return _find_built_in(kind, name, where=where)
    if file not in code:
        if file.startswith(NOTEBOOK_PREFIX):
            raise InputError(
                f"{where}: {name} stands for a function that was given in Python. Give the "
                "function itself again, or run the results folder, which has a copy."
            )
        code[file] = users_sources(name, path_of(file), where=where)
    return users_component(kind, name, code[file], where=where)


def _find_built_in(kind: str, name: str, *, where: str) -> type[Component]:
    classes = built_ins(kind)
    if name in classes:
        return classes[name]
    before_bracket, _, _ = name.partition("(")
    if before_bracket in classes:
        raise InputError(
            f"{where}: {name!r} is a label. In a workflow, give the name alone, and each parameter "
            "on a line of its own."
        )
    raise InputError(f"{where}: there is no {kind} named {name!r}. {suggest(name, classes)}")


def r_sources_outside_a_workflow(paths: Mapping[str, Path]) -> Code:
    """Read the R files among ``paths``, for an audit, in which each R starts in its file's folder.

    An audit runs as a study, which would otherwise start R in the folder of its workflow. ``paths``
    maps each file's name to its path.
    """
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
    component_class = find_component(kind, name, code={}, where=where)
    return component_class.parse(parameters, where=where)
