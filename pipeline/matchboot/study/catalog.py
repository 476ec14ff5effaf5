"""Finding a DGP, estimator or method by its name."""

import importlib
import pkgutil
from functools import cache
from typing import Any

from matchboot.core.component import Component
from matchboot.core.errors import InputError, suggest
from matchboot.core.labels import parse_label

PACKAGES = {"dgp": "dgps", "estimator": "matching", "method": "variance"}


@cache
def built_ins(kind: str) -> dict[str, type[Component]]:
    """Return the named components in the modules of a kind's package."""
    package = importlib.import_module(f"matchboot.{PACKAGES[kind]}")
    found = {}
    for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
        for value in vars(importlib.import_module(module.name)).values():
            is_component = isinstance(value, type) and Component in value.__mro__
            if is_component and "name" in vars(value) and value.kind == kind:
                found[value.name] = value
    return dict(sorted(found.items()))


def built_in(kind: str, name: str, *, where: str) -> type[Component]:
    """Return one built-in, or suggest the near miss."""
    known = built_ins(kind)
    if name not in known:
        raise InputError(f"{where}: there is no {kind} named {name!r}. {suggest(name, known)}")
    return known[name]


def from_label(kind: str, label: str) -> Any:
    """Build a built-in from text such as ``m-out-of-n(gamma=0.7)``."""
    name, parameters = parse_label(label)
    where = f"{kind} {label!r}"
    return built_in(kind, name, where=where).parse(parameters, where=where)
