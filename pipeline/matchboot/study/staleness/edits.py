"""A stored plan as it would be planned today, found without running any of a user's code.

``status`` compares the stored rows with this plan, just as ``run`` compares them with the plan that
it makes from the workflow. So both commands call the same rows stale.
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
from matchboot.study.staleness.historical_fixes import cells_planned_before_fixes
from matchboot.study.staleness.history import with_folder_history
from matchboot.study.usercode.python_sources import read_sources
from matchboot.study.usercode.r.sources import sources_on_disk

# The fields of a ``ComponentSpec`` that can change when its files or matchboot do.
_CHANGEABLE_FIELDS = ("fingerprint", "data", "basis", "tracked", "sample_hash")
_FIRST_BASIS = (1, None)  # the first revision and no files, for plans of 0.1, which stored no basis


def as_planned_now(plan: Plan, folder: Folder) -> Plan:
    """Return a folder's plan for this version and today's files, where those still exist."""
    plan = _for_this_version(plan, folder)
    if any(spec.is_users or spec.data for spec in plan.all_parts()):
        plan = _with_files_on_disk(plan, folder)
    return with_folder_history(plan, folder)


def upgraded_plan(plan: Plan, folder: Folder) -> Plan:
    """Return a folder's plan as this version would make it from the code that the plan holds."""
    return with_folder_history(_for_this_version(plan, folder), folder)


def _for_this_version(plan: Plan, folder: Folder) -> Plan:
    """Update a plan from another version of matchboot to the fingerprints that this one gives.

    They differ where a built-in has a new revision, where a data file is now read differently, or
    where a bug that affected a cell has been fixed (``historical_fixes.py``).
    """
    if plan.version == __version__:
        return plan
    from matchboot.study import component_specs  # slow to import

    _, paths = _files_on_disk(plan, folder)

    def restated(spec: ComponentSpec) -> ComponentSpec:
        if spec.is_users:
            return replace(spec, basis=spec.basis or _FIRST_BASIS)
        if spec.data:
            _, stored_hash = spec.data
            path = paths.get(spec.parameters["data"])
            if path is None or _hash_on_disk(path) != stored_hash:
                return spec
        with contextlib.suppress(InputError):  # the data are now refused, which ``run`` explains
            return component_specs.described_again(spec, paths)
        return spec

    plan = _with_changed_specs(plan, plan.code, restated)
    new_faults = {}
    for design, cell, faults, is_sure in cells_planned_before_fixes(plan):
        if is_sure:
            new_faults[design.key, cell.key] = faults

    def with_new_faults(design: Design, cell: Cell) -> Cell:
        faults = set(cell.mended or ())
        faults.update(new_faults.get((design.key, cell.key), ()))
        mended = tuple(sorted(faults))
        extras = component_specs.fingerprint_extras(design.dgp, cell.estimator, mended)
        return _fingerprinted(design, replace(cell, mended=mended, extras=extras))

    return replace(plan.with_cells(with_new_faults), version=__version__)


def _with_files_on_disk(plan: Plan, folder: Folder) -> Plan:
    """Give a plan today's code, data and tracked files. A missing file counts as unchanged."""
    base, paths = _files_on_disk(plan, folder)
    code = dict(plan.code)
    for file in code.keys() & paths.keys():
        code[file] = _sources_on_disk(paths[file], plan.code[file], base)

    def hash_now(name: str, stored_hash: str) -> str:
        return _hash_on_disk(paths[name]) if name in paths else stored_hash

    def refreshed(spec: ComponentSpec) -> ComponentSpec:
        tracked = {name: hash_now(name, stored) for name, stored in spec.tracked.items()}
        has_changed = tracked != spec.tracked
        data = spec.data
        if data:
            data_path, stored_hash = data
            data_hash = hash_now(spec.parameters["data"], stored_hash)
            data = (data_path, data_hash)
            has_changed = has_changed or data_hash != stored_hash
        if not has_changed:
            return spec
        # Any basis that differs from the stored one will do, since no rows are computed from it.
        revision, _ = spec.basis or _FIRST_BASIS
        return replace(spec, data=data, tracked=tracked, basis=(revision, [data, tracked]))

    return _with_changed_specs(plan, code, refreshed)


def _files_on_disk(plan: Plan, folder: Folder) -> tuple[Path, dict[str, Path]]:
    """Return the workflow's folder, and the path of each file that it names and that exists."""
    from matchboot.study.workflow import BUNDLED, base_of, named_files  # slow to import

    base = base_of(plan, folder) or BUNDLED
    paths = {name: within(base, path) for name, path in named_files(plan).items()}
    return base, {name: path for name, path in paths.items() if path.exists()}


def _with_changed_specs(
    plan: Plan, code: Code, change: Callable[[ComponentSpec], ComponentSpec]
) -> Plan:
    """Apply ``change`` to each component's description, and work out all fingerprints again."""
    # Each component is changed only once, though many cells share it. DGPs that differ only in N
    # and alpha share a key too, so only the changeable fields are copied and not the whole spec.
    new_fields: dict[tuple[str, str], dict[str, Any]] = {}

    def changed(spec: ComponentSpec) -> ComponentSpec:
        key = (spec.key, spec.fingerprint)
        if key not in new_fields:
            new_spec = with_fingerprint(change(spec), code)
            new_fields[key] = {name: getattr(new_spec, name) for name in _CHANGEABLE_FIELDS}
        return replace(spec, **new_fields[key])

    def changed_cell(design: Design, cell: Cell) -> Cell:
        cell = replace(cell, estimator=changed(cell.estimator), method=changed(cell.method))
        return _fingerprinted(design, cell)

    designs = [replace(design, dgp=changed(design.dgp)) for design in plan.designs]
    return replace(plan, code=code, designs=tuple(designs)).with_cells(changed_cell)


def _fingerprinted(design: Design, cell: Cell) -> Cell:
    fingerprints = [spec.fingerprint for spec in design.parts_of(cell)]
    return replace(cell, fingerprint=cell_fingerprint(fingerprints, cell.extras, design.common))


def _sources_on_disk(path: Path, stored: Mapping[str, str], base: Path) -> dict[str, str]:
    """Read a file again, with the modules in other folders that its ``stored`` sources include."""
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
    """Hash a file or folder. One that cannot be read gets empty text, which matches no hash."""
    try:
        return content_hash(path)
    except (InputError, OSError):
        return ""
