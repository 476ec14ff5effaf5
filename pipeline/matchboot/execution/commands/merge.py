"""Making one results folder from parts of a study that ran apart.

A *part* is one of the results folders that are merged, and the *target* is the folder that gets
their rows. This needs neither numba nor Dask, and runs no user's code.
"""

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence

import pandas as pd

from matchboot.core.errors import InputError, MatchbootWarning, listing
from matchboot.core.settings import parse_toml, read_text
from matchboot.execution.commands.merge_plans import (
    StudyPart,
    TomlTable,
    as_list,
    joint_plan,
    parts_differ,
)
from matchboot.execution.commands.merge_rows import RowCopier, all_partitions
from matchboot.results.summary import Summary, compute_summary, write_summary
from matchboot.store.folder import Folder, PathLike
from matchboot.store.inventory import Inventory
from matchboot.store.plan import Plan
from matchboot.store.writer import open_for
from matchboot.study.staleness.edits import upgraded_plan

_PRESENTATION_KEYS = {"table", "names", "description"}  # of a workflow; they change no row

_CellKey = tuple[str, tuple[str, str]]  # the keys of a design and of one of its cells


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
    """Merge as ``merge`` does, and return the whole ``Summary`` and not only its frame."""
    target = Folder(out)
    parts = _read_parts(_folders_to_merge(target, folders))
    _check_same_settings(parts)
    plan = joint_plan(parts)
    inventories = [Inventory(part.folder, part.plan) for part in parts]
    _check_same_fingerprints(inventories, plan)

    with open_for(plan, target, _warn, recompute=False) as writer:
        copier = RowCopier(writer)
        for inventory in inventories:
            if inventory.folder.path != target.path:
                copier.copy_from(inventory)
        writer.rescan()
        target.write_workflow(plan, keep_old=True)
        target.write_plan(plan)
        summary = compute_summary(writer.inventory, writer.set_aside)
        write_summary(target, summary.frame)
    return summary


def _folders_to_merge(target: Folder, paths: Iterable[PathLike]) -> list[Folder]:
    """Return each folder once. The target comes first, if it holds a study already."""
    if isinstance(paths, str | os.PathLike):
        paths = [paths]
    folders = [Folder(path) for path in paths]
    if not folders:
        raise InputError("There is nothing to merge. Give one or more results folders.")
    if target.manifest.exists():
        folders.insert(0, target)
    by_path = {folder.path: folder for folder in folders}
    return list(by_path.values())


def _read_parts(folders: list[Folder]) -> list[StudyPart]:
    """Read each folder's plan and workflow, and refuse folders whose seeds differ."""
    plans = [folder.read_plan() for folder in folders]
    if len({plan.version for plan in plans}) > 1:  # all fingerprints must follow the same rule
        plans = [upgraded_plan(plan, folder) for folder, plan in zip(folders, plans, strict=True)]
    if len({plan.seed for plan in plans}) > 1:
        seeds = [f"{plan.seed} in {folder}" for folder, plan in zip(folders, plans, strict=True)]
        raise InputError(f"The seeds differ: {listing(seeds)}. Only parts of one study can merge.")
    return [
        StudyPart(folder, plan, _current_workflow(folder, plan))
        for folder, plan in zip(folders, plans, strict=True)
    ]


def _current_workflow(folder: Folder, plan: Plan) -> TomlTable:
    """Return a folder's workflow, with any tables and names that were added since it ran."""
    as_run = parse_toml(plan.workflow, where=plan.name)
    if not folder.workflow.exists():
        return as_run
    path = str(folder.given / folder.workflow.name)
    current = parse_toml(read_text(folder.workflow), where=path)
    for key in sorted((current.keys() | as_run.keys()) - _PRESENTATION_KEYS):
        if current.get(key) != as_run.get(key):
            raise InputError(f"{path} has another {key} than when it ran. Run {folder} first.")
    return current


def _check_same_settings(parts: list[StudyPart]) -> None:
    """Refuse parts that differ in a setting which holds for a whole study."""
    shared_draws = [
        sorted(set(as_list(part.workflow.get("common_random_numbers", [])))) for part in parts
    ]
    _check_same("common_random_numbers", shared_draws, parts)
    _check_same("[precision]", [part.plan.precision for part in parts], parts)


def _check_same(setting: str, values: Sequence[object], parts: list[StudyPart]) -> None:
    for value, part in zip(values[1:], parts[1:], strict=True):
        if value != values[0]:
            raise InputError(
                f"{setting} is {values[0]} in {parts[0].folder}, and {value} in {part.folder}. "
                "Run one of them again with the other's setting, and --recompute if it asks."
            )


def _check_same_fingerprints(inventories: list[Inventory], joint: Plan) -> None:
    """Refuse a cell that two of the folders computed, or would compute, differently."""
    planned = {(design.key, cell.key): (design, cell) for design, cell in joint.cells()}
    first_seen: dict[_CellKey, tuple[str, Folder]] = {}
    for inventory in inventories:
        folder = inventory.folder
        for key, fingerprint in _fingerprints(inventory):
            first_fingerprint, first_folder = first_seen.setdefault(key, (fingerprint, folder))
            if fingerprint == first_fingerprint:
                continue
            design_name = "a design"  # for stored rows that no plan asks for any more
            if key in planned:
                design, cell = planned[key]
                if cell.accepts(fingerprint) and cell.accepts(first_fingerprint):
                    continue
                design_name = str(design)
            _, cell_key = key
            raise parts_differ(first_folder, folder, listing([design_name, *cell_key]))


def _fingerprints(inventory: Inventory) -> Iterator[tuple[_CellKey, str]]:
    """Yield the fingerprint of each cell in a folder's plan, and then in each of its partitions."""
    for design, cell in inventory.plan.cells():
        yield (design.key, cell.key), cell.fingerprint
    for design_key, partition in all_partitions(inventory):
        for cell_key, fingerprint in inventory.held(partition).items():
            yield (design_key, cell_key), fingerprint


def _warn(text: str) -> None:
    warnings.warn(text, MatchbootWarning, stacklevel=2)
