"""The installed packages that a user's code loads, and whether stored rows had other versions."""

import importlib.metadata
import pickletools
import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cache

from matchboot.store.inventory import Inventory
from matchboot.store.plan import Code, ComponentSpec
from matchboot.study.dependencies.fingerprints import NOTEBOOK_PREFIX, is_r
from matchboot.study.usercode.loading import file_of
from matchboot.study.usercode.python_sources import imported_by, pickle_in


def python_packages(specs: Iterable[ComponentSpec], code: Code) -> list[str]:
    """Name each package that the Python code of some components imports, as in "scipy 1.13.0"."""
    packages = set()
    for file in {file_of(spec.name) for spec in specs if spec.is_users}:
        if not is_r(file):
            for text in code[file].values():
                packages.update(
                    _packages_of(text, is_from_notebook=file.startswith(NOTEBOOK_PREFIX))
                )
    return sorted(packages)


@cache
def _packages_of(text: str, *, is_from_notebook: bool) -> list[str]:
    modules = _names_in_pickle(text) if is_from_notebook else set(imported_by(text))
    modules -= {"matchboot", *sys.stdlib_module_names}
    packages = []
    for module in modules:
        for distribution in _distributions().get(module, ()):
            packages.append(f"{distribution} {importlib.metadata.version(distribution)}")
    return packages


@cache
def _distributions() -> Mapping[str, list[str]]:
    return importlib.metadata.packages_distributions()


def _names_in_pickle(text: str) -> set[str]:
    """Return the top-level modules that a notebook function's pickle may refer to.

    Every string in the pickle is taken for a module's name. The caller drops those that are not.
    """
    names = set()
    for _, argument, _ in pickletools.genops(pickle_in(text)):
        if isinstance(argument, str):
            top_level_name, _, _ = argument.partition(".")
            names.add(top_level_name)
    return names - {"cloudpickle"}


def version_changes(inventory: Inventory) -> list[str]:
    """Name each package that users' code loads, if some stored rows had another version of it."""
    stored_versions = defaultdict(set)
    for entry in inventory.software():
        name, _, version = entry.rpartition(" ")
        stored_versions[name].add(version)

    changes = []
    for entry in inventory.plan.software:
        name, _, version = entry.rpartition(" ")
        others = sorted(stored_versions[name] - {version})
        if others:
            changes.append(f"{name} is {version}, and was {' or '.join(others)}")
    return changes
