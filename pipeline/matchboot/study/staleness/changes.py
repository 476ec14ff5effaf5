"""Saying in words why a cell would now give other rows than those that its folder holds."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from matchboot.core.errors import listing
from matchboot.store.plan import MENDED, Cell, Code, ComponentSpec, Design, Plan
from matchboot.store.stale import changed_meaning
from matchboot.study.dependencies.fingerprints import changed_files
from matchboot.study.usercode.loading import file_of


def with_changes(plan: Plan, stored: Plan | None, objections: Mapping[str, list[str]]) -> Plan:
    """Return the plan in which each stale cell's ``changes`` say what differs from ``stored``.

    ``objections`` are further reasons (from ``legacy.py``), by each cell's ``Design.name_of``.
    """
    stored_cells = {}
    if stored is not None:
        stored_cells = {design.name_of(cell): (design, cell) for design, cell in stored.cells()}
    changes_by_component: dict[tuple[str, str], list[str]] = {}

    def changes_of(before: ComponentSpec, now: ComponentSpec) -> list[str]:
        assert stored is not None
        key = (now.kind, now.label)
        if key not in changes_by_component:
            changes_by_component[key] = list(
                _changes_of_component(before, stored.code, now, plan.code)
            )
        return changes_by_component[key]

    def explained(design: Design, cell: Cell) -> Cell:
        name = design.name_of(cell)
        changes = list(objections.get(name, ()))
        if name in stored_cells:
            stored_design, stored_cell = stored_cells[name]
            if not cell.accepts(stored_cell.fingerprint):
                if design.common != stored_design.common:
                    changes.append("common_random_numbers has changed")
                stored_specs = stored_design.parts_of(stored_cell)
                for before, now in zip(stored_specs, design.parts_of(cell), strict=True):
                    changes += changes_of(before, now)
                new_faults = set(cell.mended or ()) - set(stored_cell.mended or ())
                changes += [MENDED[key] for key in sorted(new_faults)]
        return replace(cell, changes=tuple(changes)) if changes else cell

    return plan.with_cells(explained)


def _changes_of_component(
    before: ComponentSpec, stored_code: Code, now: ComponentSpec, code: Code
) -> Iterator[str]:
    """Yield a clause for each difference between two descriptions of one component."""
    if now.is_users:
        file = file_of(now.name)
        files = changed_files(now.name, stored_code[file], code[file])
        if files and file.endswith((".py", ".R", ".r")):
            yield f"the code of {now.label} has changed in {listing(files)}"
        elif files:  # a notebook's function lies in no file of the user's
            yield f"the code of {now.label} has changed"
        meaning = changed_meaning(now, before.parameters)
        if meaning:
            yield meaning
    elif before.basis:
        stored_revision, _ = before.basis
        revision, _ = now.basis
        if revision != stored_revision:
            yield f"the algorithm of {now.label} has changed"

    for name in sorted(before.tracked.keys() | now.tracked.keys()):
        if before.tracked.get(name) != now.tracked.get(name):
            yield f"the tracked file {name} has changed"

    if before.data and now.data:
        data_file = now.parameters["data"]
        _, stored_hash = before.data
        _, data_hash = now.data
        if data_hash != stored_hash:
            yield f"the data file {data_file} has changed"
        elif before.sample_hash not in (None, now.sample_hash):
            yield f"the data file {data_file} is now read differently"
