"""The changes that only the run which holds the lock may make to a folder."""

import contextlib
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from matchboot.core.errors import InputError, RunError, counted, listing
from matchboot.store.folder import Folder
from matchboot.store.inventory import Inventory
from matchboot.store.lock import Lock
from matchboot.store.partition import Damaged, Partition, part_of, stage
from matchboot.store.plan import KINDS, Plan


def check_folder(folder: Folder, plan: Plan, *, recompute: bool) -> Inventory:
    """Refuse a folder that the plan must not write to. This changes nothing."""
    if any(path.exists() and not path.is_dir() for path in (folder.path, *folder.path.parents)):
        raise InputError(f"{folder} is a file, or lies under one. Give a folder as --out.")
    # If the plan is absent or damaged, the partitions say all that matters.
    is_ours = folder.plan_if_any() is not None or folder.work.exists()
    inventory = Inventory(folder)
    if not (is_ours or inventory.seeds):
        ours = ["replications", folder.manifest.name, "summary.csv", "summary.parquet"]
        ours += (
            [] if (plan.base, plan.name) == (str(folder.path), "workflow") else ["workflow.toml"]
        )
        if taken := [name for name in ours if (folder.path / name).exists()]:
            raise InputError(
                f"{folder} is not a results folder, and a run would overwrite its "
                f"{listing(taken)}. Choose another --out."
            )
    if others := inventory.seeds - {plan.seed}:
        raise InputError(
            f"{folder} holds results for seed = {listing(sorted(others))}, and the workflow has "
            f"seed = {plan.seed}. Restore that seed to go on, or choose another --out."
        )
    stale = {(str(d), *cell.key) for d, _, cells in inventory.stale(plan) for cell in cells}
    if stale and not recompute:
        raise InputError(
            f"{folder} holds rows of {counted(len(stale), 'cell')} that would now come out "
            f"differently, because {_what_changed(folder, plan)}. One is: {listing(min(stale))}. "
            f"Pass --recompute to move them to {folder.given / 'superseded'} and compute them "
            "again, or --keep-stale if you know that no number changes, or choose another --out."
        )
    return inventory


def keeping_stale(folder: Folder, plan: Plan) -> Plan:
    """Return the plan that accepts the folder's stale rows, with a record that it does."""
    inventory, pairs, cells = Inventory(folder), set(), set()
    for design, partition, stale in inventory.stale(plan):
        pairs |= {(inventory.held(partition)[cell.key], cell.fingerprint) for cell in stale}
        cells |= {(design.key, *cell.key) for cell in stale}
    if not cells:
        return plan
    record = (
        f"{time.strftime('%Y-%m-%d %H:%M')}: --keep-stale kept the rows of "
        f"{counted(len(cells), 'cell')}, though {_what_changed(folder, plan)}."
    )
    return replace(plan.with_equivalent(pairs), vouched=(*plan.vouched, record))


def _what_changed(folder: Folder, plan: Plan) -> str:
    def marks(of: Plan) -> dict[str, str | None]:
        found: dict[str, str | None] = {}
        for part in (part for kind in KINDS for part in of.parts(kind).values()):
            what = "data file or the algorithm" if part.data else "algorithm"
            found[f"the {'code' if part.is_users else what} of {part.label}"] = part.fingerprint
        return found

    if (earlier := folder.plan_if_any()) is not None:
        common = {design.key: design.common for design in earlier.designs}
        if any(common.get(design.key, design.common) != design.common for design in plan.designs):
            return "common_random_numbers has changed"
        old = marks(earlier)
        if changed := [what for what, mark in marks(plan).items() if old.get(what, mark) != mark]:
            return f"{listing(changed)} has changed"
    return "their code, data file or algorithm has changed"


class Writer:
    """Moves finished partitions in, and damaged or stale ones out."""

    def __init__(self, folder: Folder, lock: Lock, note: Callable[[str], None]) -> None:
        self.folder, self.lock, self._note = folder, lock, note
        self.staging = folder.work / "staging" / uuid.uuid4().hex
        self.committed = 0

    def commit(self, design_key: str, staged: str, name: str) -> None:
        """Make a staged partition part of the results."""
        self.lock.confirm()
        target = self.folder.replications / design_key / name
        target.parent.mkdir(parents=True, exist_ok=True)
        (self.staging / staged).rename(target)
        self.committed += 1

    def clear_staging(self) -> None:
        """Remove this run's staging folder. Its workers then stop, and can write nothing."""
        for _ in range(3):  # a worker may be adding a file
            shutil.rmtree(self.staging, ignore_errors=True)

    def set_aside(self, damage: Damaged) -> None:
        """Move a damaged file out of the results, and say so."""
        self.lock.confirm()
        self.folder.set_aside(damage.path, "damaged")
        self._note(
            f"{damage.path.relative_to(self.folder.path)} is damaged: {damage.reason}. It is "
            f"now in {self.folder.given / 'damaged'}, and any missing rows are computed again."
        )

    def supersede(self, plan: Plan, inventory: Inventory) -> None:
        """Move stale rows out. Current rows that shared a file with them get a new file."""
        stale = list(inventory.stale(plan))
        for design, partition, cells in stale:
            try:
                rest = self._stage_rest(partition, {cell.key for cell in cells})
            except Damaged as damage:
                self.set_aside(damage)
                continue
            self.lock.confirm()
            self.folder.set_aside(partition.path, "superseded")
            if rest is not None:
                self.commit(design.key, *rest)
        if stale:
            self._note(
                f"Moved {counted(len(stale), 'file')} to {self.folder.given / 'superseded'}."
            )

    def _stage_rest(
        self, partition: Partition, stale: set[tuple[str, str]]
    ) -> tuple[str, str] | None:
        table, record = partition.read()
        kept = [at for at, cell in enumerate(record["cells"]) if tuple(cell[:2]) not in stale]
        if not kept:
            return None
        return stage(*part_of(table, record, kept, partition.start, partition.stop), self.staging)


@contextlib.contextmanager
def open_for(
    plan: Plan, folder: Folder, note: Callable[[str], None], *, recompute: bool
) -> Iterator[Writer]:
    """Lock a folder, and leave in it only whole rows that agree with the plan."""
    check_folder(folder, plan, recompute=recompute)
    with disk_errors(folder.given), Lock(folder, note) as lock:
        inventory = check_folder(folder, plan, recompute=recompute)
        writer = Writer(folder, lock, note)
        shutil.rmtree(writer.staging.parent, ignore_errors=True)  # what dead runs left
        writer.staging.mkdir(parents=True)
        folder.replications.mkdir(exist_ok=True)
        try:
            for damage in inventory.damaged:
                writer.set_aside(damage)
            writer.supersede(plan, inventory)
            yield writer
        finally:
            writer.clear_staging()


@contextlib.contextmanager
def disk_errors(place: Path) -> Iterator[None]:
    """Turn a full or read-only disk into a message."""
    try:
        yield
    except OSError as error:
        if error.errno is None or isinstance(error, ConnectionError):
            raise
        raise RunError(
            f"Cannot write to {place}: {error.strerror}. All finished work is intact. Make room "
            "or mend the permissions, and repeat the command."
        ) from error
