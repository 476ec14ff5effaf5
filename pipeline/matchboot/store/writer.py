"""The changes to a folder that only the run which holds the lock may make.

Workers write their partitions into a staging folder, and only the lock's holder renames them into
the results. So a reader never sees half a file, and a task that runs twice or outlives its run adds
no row. A worker that cannot write to the staging folder returns the bytes instead.

No partition is edited or deleted. One that does not belong is moved to a folder beside
``replications``, and the move is logged.
"""

import contextlib
import shutil
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from matchboot.core.errors import RunError
from matchboot.store.admission import check_folder
from matchboot.store.folder import Folder
from matchboot.store.inventory import Inventory
from matchboot.store.lock import Lock, refuse_if_alive, shard_holders
from matchboot.store.overlaps import SpansByCell, remainder
from matchboot.store.partition import (
    Damaged,
    Interruption,
    Partition,
    cell_keys_of,
    encode,
    part_of,
    stage,
)
from matchboot.store.plan import Plan

_MOST_NAMED = 20  # files moved to one folder that the user is told of; the log names them all
_REMOVAL_TRIES = 3  # for the staging folder, to which a worker may be adding a file


class Writer:
    """Moves finished partitions into the results, and whatever does not belong out of them.

    ``inventory`` describes the folder as of the last scan. ``commit`` does not update it, so that
    the cost of a commit does not grow with the number of partitions.
    """

    def __init__(self, inventory: Inventory, lock: Lock, note: Callable[[str], None]) -> None:
        self.folder = inventory.folder
        self.inventory = inventory
        self.lock = lock
        # Each run's staging folder has a new name, of which no host can have anything cached.
        self.staging = self.folder.live / "staging" / uuid.uuid4().hex
        self.committed = 0  # partitions
        self._note = note
        self._moves_by_destination: Counter[str] = Counter()

    def commit(self, design_key: str, staged: str | bytes, name: str) -> None:
        """Add a partition to the results under the file name ``name``.

        ``staged`` is the partition's name in the staging folder, or else its bytes.
        """
        self.lock.confirm()
        staged_name = staged if isinstance(staged, str) else stage(staged, self.staging)
        source = self.staging / staged_name
        target = self.folder.replications / design_key / name
        try:
            source.replace(target)
        except FileNotFoundError:  # The design's first partition finds no folder yet.
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
        self.committed += 1

    def clear_staging(self) -> None:
        """Remove this run's staging folder. The run's workers can then write nothing."""
        for _ in range(_REMOVAL_TRIES):
            shutil.rmtree(self.staging, ignore_errors=True)

    def set_aside(self, damage: Damaged) -> None:
        """Move a damaged or foreign file out of the results, and say so."""
        self._move_out(damage.path, "damaged", damage.reason)

    def rescan(self) -> None:
        """Take in what was committed, copied in or damaged since the last scan, and order it."""
        self.inventory = Inventory(self.folder, self.inventory.plan, verify=True)
        self.put_in_order()

    def put_in_order(self) -> None:
        """Leave each row once, and only sound rows that agree with the plan.

        Removing rows replaces partitions, which outdates the inventory. So repeated rows go first,
        and stale rows go only after a new scan.
        """
        inventory = self.inventory
        while inventory.damaged:
            self.set_aside(inventory.damaged.pop(0))

        if inventory.repeated:
            reason = "another file holds some of its rows"
            for partition, rows in inventory.repeated.items():
                self._remove_rows(partition, rows, "duplicates", reason)
            self.rescan()
            return

        stale = list(inventory.stale())
        for _, partition, cells in stale:
            rows = {cell.key: [(partition.start, partition.stop)] for cell in cells}
            self._remove_rows(partition, rows, "superseded", "it holds stale rows")
        if stale:
            self.rescan()

    def reopen(self, is_due: Callable[[Interruption], bool]) -> None:
        """Take out the interrupted rows that are due for another try, so that they become gaps."""
        due_rows: dict[Partition, SpansByCell] = {}
        for _, partition, interruption in self.inventory.interruptions():
            if is_due(interruption):
                rows = due_rows.setdefault(partition, {})
                span = (interruption.replication, interruption.replication + 1)
                rows.setdefault(interruption.cell_key, []).append(span)
        for partition, rows in due_rows.items():
            self._remove_rows(partition, rows, "superseded", "its interrupted rows are tried again")
        if due_rows:
            self.rescan()

    def _remove_rows(
        self, partition: Partition, rows: SpansByCell, destination: str, reason: str
    ) -> None:
        """Set a partition aside because of some ``rows``, and give its other rows new files.

        Stale, repeated and interrupted rows all leave this way, and the order of the steps matters.
        The new files are staged first, so that a full disk changes nothing. The old file leaves
        before the new ones arrive, so that no reader sees a row twice. A crash between those two
        steps only leaves a gap, which the next run fills.
        """
        try:
            table, record = partition.read()
        except Damaged as damage:
            self.set_aside(damage)
            return

        replacements = []
        for block in remainder(partition, cell_keys_of(record), rows):
            kept_rows, kept_record = part_of(
                table, record, block.cell_positions, block.start, block.stop
            )
            content, name = encode(kept_rows, kept_record)
            replacements.append((stage(content, self.staging), name))
        self._move_out(partition.path, destination, reason)
        design_key = partition.path.parent.name
        for staged_name, name in replacements:
            self.commit(design_key, staged_name, name)

    def _move_out(self, path: Path, destination: str, reason: str) -> None:
        """Move a file to the folder named ``destination``, log the move, and tell the user."""
        self.lock.confirm()
        folder = self.folder
        try:
            target = folder.set_aside(path, destination)
        except FileNotFoundError:
            return
        self._log_move(target, reason)

        self._moves_by_destination[destination] += 1
        moves = self._moves_by_destination[destination]
        if moves <= _MOST_NAMED:
            self._note(
                f"Moved {path.relative_to(folder.path)} to {folder.given / destination}: {reason}."
            )
        elif moves == _MOST_NAMED + 1:
            self._note(f"More files follow. {folder.given / folder.set_aside_log.name} names all.")

    def _log_move(self, target: Path, reason: str) -> None:
        log_path = self.folder.set_aside_log
        if log_path.is_symlink():  # Appending through a link would change some other file.
            log_path.unlink()
        with log_path.open("a", encoding="utf-8", errors="backslashreplace") as log:
            when = time.strftime("%Y-%m-%d %H:%M")
            print(f"{when} {target.relative_to(self.folder.path)}: {reason}", file=log)


@contextlib.contextmanager
def open_for(
    plan: Plan, folder: Folder, note: Callable[[str], None], *, recompute: bool
) -> Iterator[Writer]:
    """Lock a folder, put it in order for the plan, and yield its writer."""
    # This first check keeps the lock's files out of a folder that is not ours. The folder may
    # change until the lock is held, so ``take_over`` checks it again.
    check_folder(folder, plan, recompute=recompute)
    with (
        disk_errors(folder.given),
        Lock(folder, note) as lock,
        take_over(plan, folder, lock, note, recompute=recompute) as writer,
    ):
        yield writer


@contextlib.contextmanager
def take_over(
    plan: Plan, folder: Folder, lock: Lock, note: Callable[[str], None], *, recompute: bool
) -> Iterator[Writer]:
    """With the lock held, take over from any shards that have ended, and put the folder in order.

    The scan comes after the shards are known to have ended, so that it sees all their partitions.
    Their locks are removed only after the folder has passed its checks.
    """
    refuse_if_alive(folder, shard_holders(folder), note)
    inventory = check_folder(folder, plan, recompute=recompute)
    with writing(inventory, lock, note) as writer:
        _remove_leftovers(folder, folder.shards)
        writer.put_in_order()
        yield writer


@contextlib.contextmanager
def writing(inventory: Inventory, lock: Lock, note: Callable[[str], None]) -> Iterator[Writer]:
    """Yield a writer, with a staging folder that lasts as long as the ``with`` block."""
    writer = Writer(inventory, lock, note)
    _remove_leftovers(writer.folder, writer.staging.parent)
    writer.staging.mkdir(parents=True)
    writer.folder.replications.mkdir(exist_ok=True)
    try:
        yield writer
    finally:
        writer.clear_staging()


def _remove_leftovers(folder: Folder, place: Path) -> None:
    """Remove the subfolders that dead runs left in ``place``.

    ``place`` itself stays, or other hosts might remember it as absent.
    """
    for leftover in folder.make(place).glob("*"):
        shutil.rmtree(leftover, ignore_errors=True)


@contextlib.contextmanager
def disk_errors(place: Path) -> Iterator[None]:
    """Turn the ``OSError`` of a full or read-only disk into a message for the user."""
    try:
        yield
    except OSError as error:
        if error.errno is None or isinstance(error, ConnectionError):
            raise
        raise RunError(
            f"Cannot write to {place}: {error.strerror}. All finished work is intact. Make room "
            "or mend the permissions, and repeat the command."
        ) from error
