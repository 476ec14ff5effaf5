"""Finding what a package's files define, so that adding a file needs no edit elsewhere."""

import importlib
import pkgutil
from collections.abc import Iterator
from typing import Any


def definitions(package: str) -> Iterator[Any]:
    """Yield the top-level objects of every module of a package, in the order of the file names."""
    path = importlib.import_module(package).__path__
    for name in sorted(module.name for module in pkgutil.iter_modules(path, f"{package}.")):
        yield from vars(importlib.import_module(name)).values()
