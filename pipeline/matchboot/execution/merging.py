"""One results folder from parts of a study that ran apart. This needs neither numba nor Dask."""

import os
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from matchboot.analysis.results import warn_of
from matchboot.analysis.rows import INPUTS, rows_agree
from matchboot.analysis.summary import Summary, compute_summary, write_summary
from matchboot.core.errors import InputError, MatchbootWarning, listing
from matchboot.core.settings import parse_toml
from matchboot.store.folder import Folder, PathLike, relative_path
from matchboot.store.inventory import Inventory
from matchboot.store.partition import Damaged, Partition, part_of, stage
from matchboot.store.plan import KINDS, Design, Plan, equivalence_classes
from matchboot.store.writer import Writer, open_for
from matchboot.study.workflow import base_of, named_files

_Held = dict[tuple[str, ...], list[tuple[Partition, int]]]  # by design and cell, with its place


def merge(out: PathLike, folders: Iterable[PathLike]) -> pd.DataFrame:
    """Put the rows of results folders with one seed into ``out``, and return its summary.

    A row that several hold is copied once. The folders stay as they are, and ``out`` may be new
    or one of them.
    """
    return merge_folders(out, folders).frame


def merge_folders(out: PathLike, folders: Iterable[PathLike]) -> Summary:
    """Do what ``merge`` says."""
    target = Folder(out)
    given = [folders] if isinstance(folders, str | os.PathLike) else list(folders)
    if not given:
        raise InputError("There is nothing to merge. Give one or more results folders.")
    named = [target] * target.manifest.exists() + [Folder(path) for path in given]
    parts = list({folder.path: folder for folder in named}.values())
    plans = [folder.read_plan() for folder in parts]
    if len({plan.seed for plan in plans}) > 1:
        seeds = (f"{plan.seed} in {folder}" for folder, plan in zip(parts, plans, strict=True))
        raise InputError(f"The seeds differ: {listing(seeds)}. Only parts of one study can merge.")
    common = [_common_parameters(plan) for plan in plans]
    if other := next((at for at, names in enumerate(common) if names != common[0]), 0):
        raise InputError(
            f"common_random_numbers is {common[0]} in {parts[0]}, and {common[other]} in "
            f"{parts[other]}. Run one of them again with the other's setting, and --recompute."
        )
    plan, inventories = _union(parts, plans), list(map(Inventory, parts, plans))
    _check_code(parts, plans, inventories, plan)
    with open_for(plan, target, _warn, recompute=False) as writer:
        held: _Held = defaultdict(list)
        own = Inventory(target, plan)
        for design, partition in _partitions(own):
            for place, key in enumerate(own.held(partition)):
                held[design, *key].append((partition, place))
        for folder, inventory in zip(parts, inventories, strict=True):
            if folder.path != target.path:
                _copy(folder, inventory, held, writer)
        writer.put_in_order(plan)
        target.write_workflow(plan)
        target.write_plan(plan)
        summary = compute_summary(target, plan, writer.set_aside)
        write_summary(target, summary.frame)
    return summary


def _common_parameters(plan: Plan) -> list[str]:
    workflow = parse_toml(plan.workflow, where=plan.name)
    return sorted(set(_as_list(workflow.get("common_random_numbers", []))))


def _warn(text: str) -> None:
    warnings.warn(text, MatchbootWarning, stacklevel=2)


def _partitions(inventory: Inventory) -> Iterator[tuple[str, Partition]]:
    return ((key, one) for key, own in inventory.partitions.items() for one in sorted(own))


def _check_code(
    parts: list[Folder], plans: list[Plan], inventories: list[Inventory], union: Plan
) -> None:
    """Refuse a cell that two of the folders computed, or would compute, differently."""
    classes, designs = equivalence_classes(union.equivalent), {d.key: d for d in union.designs}
    first: dict[tuple[str, ...], tuple[str, Folder]] = {}
    for folder, plan, inventory in zip(parts, plans, inventories, strict=True):
        marks = {(d.key, *cell.key, cell.fingerprint) for d, cell in plan.cells()}
        for key, partition in _partitions(inventory):
            marks |= {(key, *cell, mark) for cell, mark in inventory.held(partition).items()}
        for *cell, mark in sorted(marks):
            known, other = first.setdefault(tuple(cell), (mark, folder))
            if mark != known and mark not in classes.get(known, ()):
                raise InputError(
                    f"{other} and {folder} differ in the code, the data file or the random numbers "
                    f"of {listing([designs.get(cell[0], 'a design'), *cell[1:]])}. Run the newer "
                    "workflow into the older folder first, with --recompute or --keep-stale."
                )


def _copy(folder: Folder, inventory: Inventory, held: _Held, writer: Writer) -> None:
    """Copy the rows that are new. Of those that are not, check that they agree."""
    disagrees = False
    for damage in inventory.damaged:
        warn_of(damage)
    for design, partition in _partitions(inventory):
        try:
            table, record = partition.read()
        except Damaged as damage:
            warn_of(damage)
            continue
        cells = [held[design, *key] for key in inventory.held(partition)]
        ends = {end for own in cells for one, _ in own for end in (one.start, one.stop)}
        inside = (end for end in ends if partition.start < end < partition.stop)
        for start, stop in pairwise(sorted({partition.start, partition.stop, *inside})):
            twins = [
                next((twin for twin in own if twin[0].start <= start < twin[0].stop), None)
                for own in cells
            ]
            kept = {one: one.read(INPUTS) for one in {twin[0] for twin in twins if twin}}
            new = [place for place, twin in enumerate(twins) if twin is None]
            for place, twin in ((place, twin) for place, twin in enumerate(twins) if twin):
                old, old_record = part_of(*kept[twin[0]], [twin[1]], start, stop)
                rows, own_record = part_of(table, record, [place], start, stop)
                if old_record.get("interruptions", []) != own_record.get("interruptions", []):
                    new.append(place)  # the better of the two is chosen afterwards
                else:
                    disagrees |= not rows_agree(old, rows)
            if new:
                staged, name = stage(*part_of(table, record, new, start, stop), writer.staging)
                writer.commit(design, staged, name)
                copy = Partition.at(writer.folder.replications / design / name)
                for new_place, place in enumerate(new):
                    cells[place].append((copy, new_place))
    if disagrees:
        _warn(
            f"Some rows of {folder} differ from the same rows of an earlier folder, which are "
            "kept. Does your code draw from anything but rng, or was --keep-stale used wrongly?"
        )


def _union(parts: list[Folder], plans: list[Plan]) -> Plan:
    """Return the plan with every part's cells, and the most replications of any."""
    designs: dict[str, Design] = {}
    for design in (design for plan in plans for design in plan.designs):
        known = designs.get(design.key, design)
        cells = {cell.key: cell for cell in known.cells}
        cells |= {cell.key: cell for cell in design.cells if cell.key not in cells}
        most = max(known.replications, design.replications)
        designs[design.key] = replace(known, cells=tuple(cells.values()), replications=most)
    bases = [base_of(plan, folder) for plan, folder in zip(plans, parts, strict=True)]
    base, most = next(filter(None, bases), None), max(plan.replications for plan in plans)
    if not plans[0].precision:  # with targets, each design has a number of its own
        designs = {key: replace(design, replications=most) for key, design in designs.items()}
    workflow = plans[0].workflow
    if len({plan.workflow for plan in plans}) > 1:
        workflow = _joint_workflow(plans, bases, base, most)
    return replace(
        plans[0],
        workflow=workflow,
        base=None if base is None else str(base),
        replications=most,
        designs=tuple(designs.values()),
        skipped=tuple(dict(one for plan in plans for one in plan.skipped).items()),
        settled=all(plan.settled for plan in plans),
        code={file: text for plan in reversed(plans) for file, text in plan.code.items()},
        vouched=tuple(dict.fromkeys(record for plan in plans for record in plan.vouched)),
    ).with_equivalent(pair for plan in plans for pair in plan.equivalent)


def _joint_workflow(
    plans: list[Plan], bases: list[Path | None], base: Path | None, replications: int
) -> str:
    """Write a workflow for the union, in which groups keep each part's entries together."""
    workflows = [parse_toml(plan.workflow, where=plan.name) for plan in plans]
    joint: dict[str, Any] = {k: v for k, v in workflows[0].items() if k not in KINDS}
    entries: dict[str, list[tuple[dict[str, Any], list[str]]]] = {kind: [] for kind in KINDS}
    for number, (workflow, plan, own_base) in enumerate(zip(workflows, plans, bases, strict=True)):
        listed = {kind: _as_list(workflow.get(kind, {"name": "nearest"})) for kind in KINDS}
        every = {g for own in listed.values() for e in own for g in _as_list(e.get("group", []))}
        for kind, own in listed.items():
            for entry in own:
                groups = _as_list(entry.pop("group", sorted(every) or ""))
                if all(entry != other for other, _ in entries[kind]):
                    entries[kind].append((entry, []))
                shared = next(names for other, names in entries[kind] if other == entry)
                shared += [f"part {number + 1} {group}".strip() for group in groups]
        paths = {
            name: relative_path(own_base / path, base)
            for name, path in named_files(plan).items()
            if own_base is not None
        }
        joint["files"] = workflow.get("files", {}) | paths | joint.get("files", {})
        joint["names"] = workflow.get("names", {}) | joint.get("names", {})
    joint["files"] = {name: path for name, path in joint["files"].items() if name != path}
    joint = {key: value for key, value in joint.items() if value != {}}
    joint |= {kind: [e | {"group": groups} for e, groups in own] for kind, own in entries.items()}
    return tomli_w.dumps(joint | {"replications": replications})


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
