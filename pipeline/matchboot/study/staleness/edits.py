"""A stored plan as it would be planned today, found without running any of a user's code.

``status`` holds the stored rows to this plan, just as ``run`` holds them to the one that it makes.
"""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from matchboot.core.errors import InputError
from matchboot.core.paths import within
from matchboot.core.version import __version__
from matchboot.store.folder import Folder, relative_path
from matchboot.store.plan import Cell, Code, ComponentSpec, Design, Plan, cell_fingerprint
from matchboot.study.dependencies.fingerprints import is_r, with_fingerprint
from matchboot.study.dependencies.tracked import content_hash
from matchboot.study.staleness.historical_fixes import unmended
from matchboot.study.staleness.history import continuing
from matchboot.study.usercode.loading import read_sources
from matchboot.study.usercode.r.sources import sources_on_disk

_INPUTS = (
    "fingerprint",
    "data",
    "basis",
    "tracked",
    "sample_hash",
)  # fields of a ``ComponentSpec``


def as_planned_now(plan: Plan, folder: Folder) -> Plan:
    """Return a folder's plan for this version and today's files, where those still exist."""
    plan = _for_this_version(plan, folder)
    if any(part.is_users or part.data for part in plan.all_parts()):
        plan = _with_files_on_disk(plan, folder)
    return continuing(plan, folder)


def upgraded(plan: Plan, folder: Folder) -> Plan:
    """Return a folder's plan as this version would make it from the code that the plan holds."""
    return continuing(_for_this_version(plan, folder), folder)


def _for_this_version(plan: Plan, folder: Folder) -> Plan:
    """Give the plan of an earlier version this version's algorithms and reading of its data."""
    if plan.version == __version__:
        return plan
    from matchboot.study import component_specs  # slow to import

    _, paths = _files_on_disk(plan, folder)

    def restated(part: ComponentSpec) -> ComponentSpec:
        if part.is_users:
            return replace(part, basis=part.basis or (1, None))
        if part.data:
            path = paths.get(part.parameters["data"])
            if path is None or _hash_on_disk(path) != part.data[1]:
                return part
        with contextlib.suppress(InputError):  # the data are now refused, which ``run`` explains
            return component_specs.described_again(part, paths)
        return part

    plan = _with_parts(plan, plan.code, restated)
    faults = {
        (design.key, cell.key): keys for design, cell, keys, is_sure in unmended(plan) if is_sure
    }

    def with_faults(design: Design, cell: Cell) -> Cell:
        mended = tuple(sorted({*(cell.mended or ()), *faults.get((design.key, cell.key), ())}))
        extras = component_specs.extras_of(design.dgp, cell.estimator, mended)
        return _fingerprinted(design, replace(cell, mended=mended, extras=extras))

    return replace(plan.with_cells(with_faults), version=__version__)


def _with_files_on_disk(plan: Plan, folder: Folder) -> Plan:
    base, paths = _files_on_disk(plan, folder)
    code = dict(plan.code)
    for file in code.keys() & paths.keys():
        code[file] = _sources_on_disk(paths[file], plan.code[file], base)

    def hash_now(name: str, stored_hash: str) -> str:
        return _hash_on_disk(paths[name]) if name in paths else stored_hash

    def refreshed(part: ComponentSpec) -> ComponentSpec:
        tracked = {name: hash_now(name, stored) for name, stored in part.tracked.items()}
        data = part.data and (part.data[0], hash_now(part.parameters["data"], part.data[1]))
        if tracked == part.tracked and list(data or ()) == list(part.data or ()):
            return part
        revision = part.basis[0] if part.basis else 1
        return replace(part, data=data, tracked=tracked, basis=(revision, [data, tracked]))

    return _with_parts(plan, code, refreshed)


def _files_on_disk(plan: Plan, folder: Folder) -> tuple[Path, dict[str, Path]]:
    """Return the workflow's folder, and the path of each file that it names and that exists."""
    from matchboot.study.workflow import BUNDLED, base_of, named_files  # slow to import

    base = base_of(plan, folder) or BUNDLED
    paths = {name: within(base, path) for name, path in named_files(plan).items()}
    return base, {name: path for name, path in paths.items() if path.exists()}


def _with_parts(plan: Plan, code: Code, change: Callable[[ComponentSpec], ComponentSpec]) -> Plan:
    """Change each part, and give all parts and cells the fingerprints that follow."""
    new_fields: dict[tuple[str, str], dict[str, Any]] = {}

    def changed(part: ComponentSpec) -> ComponentSpec:
        """Many designs and cells share a part but for N and alpha, so do the work once."""
        key = (part.key, part.fingerprint)
        if key not in new_fields:
            new_part = with_fingerprint(change(part), code)
            new_fields[key] = {name: getattr(new_part, name) for name in _INPUTS}
        return replace(part, **new_fields[key])

    def with_new_parts(design: Design, cell: Cell) -> Cell:
        cell = replace(cell, estimator=changed(cell.estimator), method=changed(cell.method))
        return _fingerprinted(design, cell)

    designs = [replace(design, dgp=changed(design.dgp)) for design in plan.designs]
    return replace(plan, code=code, designs=tuple(designs)).with_cells(with_new_parts)


def _fingerprinted(design: Design, cell: Cell) -> Cell:
    marks = [part.fingerprint for part in design.parts_of(cell)]
    return replace(cell, fingerprint=cell_fingerprint(marks, cell.extras, design.common))


def _sources_on_disk(path: Path, stored: Mapping[str, str], base: Path) -> dict[str, str]:
    """Read a file again, with the modules that it once reached in other folders."""
    if is_r(path.name):
        return sources_on_disk(path, stored, base)
    stored_path, *stored_modules = map(Path, stored)
    files = [path]
    for module in stored_modules:
        if module.parent != stored_path.parent:
            files.append(path.parent / relative_path(module, stored_path.parent))
    sources: dict[str, str] = {}
    try:
        for file in files:
            sources |= read_sources(file, where="")
    except InputError:  # it can no longer be read, so it has changed
        return {str(path): ""}
    return sources


def _hash_on_disk(path: Path) -> str:
    try:
        return content_hash(path)
    except (InputError, OSError):
        return ""
