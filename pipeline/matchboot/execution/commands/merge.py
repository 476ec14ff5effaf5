"""One results folder from parts of a study that ran apart. This needs neither numba nor Dask."""

import os
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import pandas as pd
import tomli_w

from matchboot.core.errors import InputError, MatchbootWarning, listing
from matchboot.core.settings import parse_toml, read_text
from matchboot.results.reading import warn_of
from matchboot.results.rows import INPUTS, rows_agree
from matchboot.results.summary import Summary, compute_summary, write_summary
from matchboot.store.folder import Folder, PathLike, relative_path
from matchboot.store.inventory import Inventory
from matchboot.store.partition import Damaged, Partition, encode, part_of
from matchboot.store.plan import KINDS, NO_METHOD, ComponentSpec, Design, Plan
from matchboot.store.writer import Writer, open_for
from matchboot.study.dependencies.fingerprints import NOTEBOOK, is_same_code, syntax
from matchboot.study.staleness.edits import upgraded
from matchboot.study.usercode.loading import file_of
from matchboot.study.workflow import base_of, named_files

_Held = dict[tuple[str, ...], list[tuple[Partition, int]]]  # by design and cell, with its place


def merge(out: PathLike, folders: Iterable[PathLike]) -> pd.DataFrame:
    """Put the rows of several results folders with one seed into one.

    Parameters
    ----------
    out : path
        It may be new, or one of the folders.
    folders : list of path
        They stay as they are. A row that several hold is copied once.

    Returns
    -------
    DataFrame
        The summary: a row for each cell, with its measures and their Monte Carlo SEs.

    Examples
    --------
    >>> len(matchboot.merge("joined", ["small"]))
    9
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
    if len({plan.version for plan in plans}) > 1:  # their fingerprints must follow one rule
        plans = list(map(upgraded, plans, parts))
    if len({plan.seed for plan in plans}) > 1:
        seeds = (f"{plan.seed} in {folder}" for folder, plan in zip(parts, plans, strict=True))
        raise InputError(f"The seeds differ: {listing(seeds)}. Only parts of one study can merge.")
    workflows = [_workflow_of(folder, plan) for folder, plan in zip(parts, plans, strict=True)]
    for what, settings in (
        (
            "common_random_numbers",
            [sorted({*_as_list(w.get("common_random_numbers", []))}) for w in workflows],
        ),
        ("[precision]", [plan.precision for plan in plans]),
    ):
        if other := next((at for at, one in enumerate(settings) if one != settings[0]), 0):
            raise InputError(
                f"{what} is {settings[0]} in {parts[0]}, and {settings[other]} in {parts[other]}. "
                "Run one of them again with the other's setting, and --recompute if it asks."
            )
    plan, inventories = _union(parts, plans, workflows), list(map(Inventory, parts, plans))
    _check_rows(parts, plans, inventories, plan)
    with open_for(plan, target, _warn, recompute=False) as writer:
        held: _Held = defaultdict(list)
        own = writer.inventory
        for design, partition in _partitions(own):
            for place, key in enumerate(own.held(partition)):
                held[design, *key].append((partition, place))
        for folder, inventory in zip(parts, inventories, strict=True):
            if folder.path != target.path:
                _copy(folder, inventory, held, writer)
        writer.rescan()
        target.write_workflow(plan, keep_old=True)
        target.write_plan(plan)
        summary = compute_summary(writer.inventory, writer.set_aside)
        write_summary(target, summary.frame)
    return summary


def _workflow_of(folder: Folder, plan: Plan) -> dict[str, Any]:
    """Return a part's workflow, with any tables and names that were added since it ran."""
    ran = parse_toml(plan.workflow, where=plan.name)
    if not folder.workflow.exists():
        return ran
    shown = str(folder.given / folder.workflow.name)
    now = parse_toml(read_text(folder.workflow), where=shown)
    for key in sorted((now.keys() | ran.keys()) - {"table", "names", "description"}):
        if now.get(key) != ran.get(key):
            raise InputError(f"{shown} has another {key} than when it ran. Run {folder} first.")
    return now


def _warn(text: str) -> None:
    warnings.warn(text, MatchbootWarning, stacklevel=2)


def _partitions(inventory: Inventory) -> Iterator[tuple[str, Partition]]:
    return ((key, one) for key, own in inventory.partitions.items() for one in sorted(own))


def _check_rows(
    parts: list[Folder], plans: list[Plan], inventories: list[Inventory], union: Plan
) -> None:
    """Refuse a cell that two of the folders computed, or would compute, differently."""
    cells = {(design.key, *cell.key): (design, cell) for design, cell in union.cells()}
    first: dict[tuple[str, ...], tuple[str, Folder]] = {}
    for folder, plan, inventory in zip(parts, plans, inventories, strict=True):
        marks = [((d.key, *cell.key), cell.fingerprint) for d, cell in plan.cells()]
        for key, partition in _partitions(inventory):
            marks += [((key, *cell), mark) for cell, mark in inventory.held(partition).items()]
        for name, mark in marks:
            (known, other), (design, cell) = (
                first.setdefault(name, (mark, folder)),
                cells.get(name, ("a design", None)),
            )
            if mark != known and not (cell and cell.accepts(mark) and cell.accepts(known)):
                raise _differing(other, folder, listing([design, *name[1:]]))


def _differing(one: Folder, other: Folder, what: str) -> InputError:
    return InputError(
        f"{one} and {other} differ in the code, the data file or the random numbers of {what}. "
        "Run the newer workflow into the older folder first, with --recompute or --keep-stale."
    )


def _joint_code(parts: list[Folder], plans: list[Plan]) -> dict[str, int]:
    """For each file of code or data, choose a part whose copy serves the entries of all."""
    uses: dict[str, list[tuple[int, ComponentSpec]]] = defaultdict(list)
    for at, plan in enumerate(plans):
        for part in (part for kind in KINDS for part in plan.parts(kind).values()):
            for file in filter(None, [file_of(part.name), part.data and part.parameters["data"]]):
                uses[file].append((at, part))

    def serves(at: int, file: str, user: int, part: ComponentSpec) -> bool:
        if file not in plans[user].code:
            copy = next(one.data for other, one in uses[file] if other == at)
            return bool(copy and part.data and copy[1] == part.data[1])
        own, other = plans[user].code[file], plans[at].code[file]
        if not part.basis and not file.startswith(NOTEBOOK):  # its rows go by the whole file
            return [*map(syntax, own.values())] == [*map(syntax, other.values())]
        return is_same_code(part.name, own, other)

    chosen = {}
    for file, users in uses.items():
        unserved = {at: [one for one in users if not serves(at, file, *one)] for at in dict(users)}
        chosen[file] = best = min(unserved, key=lambda at: len(unserved[at]))
        for user, part in unserved[best]:
            raise _differing(parts[best], parts[user], part.name if part.is_users else part.label)
    return chosen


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
                content, name = encode(*part_of(table, record, new, start, stop))
                writer.commit(design, content, name)
                copy = Partition.at(writer.folder.replications / design / name)
                for new_place, place in enumerate(new):
                    cells[place].append((copy, new_place))
    if disagrees:
        _warn(
            f"Some rows of {folder} differ from the same rows of an earlier folder, which are "
            "kept. Does your code draw from anything but rng, or was --keep-stale used wrongly?"
        )


def _union(parts: list[Folder], plans: list[Plan], workflows: list[dict[str, Any]]) -> Plan:
    """Return the plan with every part's cells, and the most replications of any."""
    chosen = _joint_code(parts, plans)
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
    workflow = read_text(parts[0].workflow) if parts[0].workflow.exists() else plans[0].workflow
    paths = {
        name: relative_path(own / path, base)
        for name, at in chosen.items()
        if (own := bases[at]) and (path := named_files(plans[at]).get(name))
    }
    if any(other != workflows[0] for other in workflows):
        workflow = _joint_workflow(workflows, paths, most)
    return replace(
        plans[0],
        workflow=workflow,
        base=None if base is None else str(base),
        replications=most,
        designs=tuple(designs.values()),
        skipped=tuple(dict(one for plan in plans for one in plan.skipped).items()),
        settled=all(plan.settled for plan in plans),
        code={file: plans[at].code[file] for file, at in chosen.items() if file in plans[at].code},
        vouched=tuple(dict.fromkeys(record for plan in plans for record in plan.vouched)),
    ).with_aliases(alias for plan in plans for alias in plan.aliases)


def _joint_workflow(
    workflows: list[dict[str, Any]], paths: dict[str, str], replications: int
) -> str:
    """Write a workflow for the union, in which groups keep each part's entries together."""
    joint: dict[str, Any] = {k: v for k, v in workflows[0].items() if k not in KINDS}
    entries: dict[str, list[tuple[dict[str, Any], list[str]]]] = {kind: [] for kind in KINDS}
    for number, workflow in enumerate(workflows):
        given = {"estimator": {"name": "nearest"}, "method": {"name": NO_METHOD}} | workflow
        listed = {kind: _as_list(given[kind]) for kind in KINDS}
        every = {g for own in listed.values() for e in own for g in _as_list(e.get("group", []))}
        for kind, own in listed.items():
            for entry in own:
                groups = _as_list(entry.pop("group", sorted(every) or ""))
                if all(entry != other for other, _ in entries[kind]):
                    entries[kind].append((entry, []))
                shared = next(names for other, names in entries[kind] if other == entry)
                shared += [f"part {number + 1} {group}".strip() for group in groups]
        joint["files"] = workflow.get("files", {}) | joint.get("files", {})
    joint["files"] = {name: path for name, path in (joint["files"] | paths).items() if name != path}
    joint["names"], joint["table"] = _joint_names(workflows), _joint_tables(workflows)
    joint = {key: value for key, value in joint.items() if value not in ({}, [])}
    joint |= {kind: [e | {"group": groups} for e, groups in own] for kind, own in entries.items()}
    return tomli_w.dumps(joint | {"replications": replications})


def _joint_names(workflows: list[dict[str, Any]]) -> dict[str, str]:
    names: dict[str, str] = {}
    for label, name in (
        pair for workflow in workflows for pair in workflow.get("names", {}).items()
    ):
        if names.setdefault(label, name) != name:
            raise InputError(
                f"[names] calls {label} {names[label]!r} in one part, and {name!r} in another. "
                "Make their workflow.toml agree."
            )
    return names


def _joint_tables(workflows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return each different table. One whose name is taken gets its number after that."""
    tables: list[dict[str, Any]] = []
    for table in (table for workflow in workflows for table in _as_list(workflow.get("table", []))):
        if table not in tables:
            taken = {one.get("name", str(at + 1)) for at, one in enumerate(tables)}
            name = table.get("name", str(len(tables) + 1))
            tables.append(table | {"name": f"{name}-{len(tables) + 1}"} if name in taken else table)
    return tables


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
