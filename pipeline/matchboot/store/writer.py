"""The changes that only the run which holds the lock may make to a folder."""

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
from matchboot.store.overlaps import Rows, remainder
from matchboot.store.partition import Damaged, Interruption, Partition, encode, part_of, stage
from matchboot.store.plan import Plan

_MOST_NAMED = 20  # files of each kind, before only the log names them


class Writer:
    """Moves finished partitions in, and whatever does not belong out."""

    def __init__(self, inventory: Inventory, lock: Lock, note: Callable[[str], None]) -> None:
        self.folder, self.lock, self._note = inventory.folder, lock, note
        self.inventory = inventory  # as of the last time that it was put in order
        self.staging = self.folder.live / "staging" / uuid.uuid4().hex
        self.committed = 0
        self._moved: Counter[str] = Counter()

    def commit(self, design_key: str, staged: str | bytes, name: str) -> None:
        """Make a partition part of the results, given its name in staging or its content."""
        self.lock.confirm()
        source = self.staging / (staged if isinstance(staged, str) else stage(staged, self.staging))
        target = self.folder.replications / design_key / name
        try:
            source.replace(target)
        except FileNotFoundError:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
        self.committed += 1

    def clear_staging(self) -> None:
        """Remove this run's staging folder. Its workers can then write nothing."""
        for _ in range(3):  # a worker may be adding a file
            shutil.rmtree(self.staging, ignore_errors=True)

    def set_aside(self, damage: Damaged) -> None:
        """Move a damaged or foreign file out of the results, and say so."""
        self._move(damage.path, "damaged", damage.reason)

    def rescan(self) -> None:
        """Take in what was committed, copied in or damaged since, and put it in order."""
        self.inventory = Inventory(self.folder, self.inventory.plan, verify=True)
        self.put_in_order()

    def put_in_order(self) -> None:
        """Leave each row once, and only whole rows that agree with the plan."""
        inventory = self.inventory
        while inventory.damaged:
            self.set_aside(inventory.damaged.pop(0))
        for partition, rows in inventory.repeated.items():
            self._remove(partition, rows, "duplicates", "another file holds some of its rows")
        for _, partition, cells in (stale := [] if inventory.repeated else [*inventory.stale()]):
            rows = {cell.key: [(partition.start, partition.stop)] for cell in cells}
            self._remove(partition, rows, "superseded", "it holds stale rows")
        if inventory.repeated or stale:
            self.rescan()

    def reopen(self, is_due: Callable[[Interruption], bool]) -> None:
        """Take out interrupted rows that deserve another try."""
        due: dict[Partition, Rows] = {}
        for _, partition, one in self.inventory.interruptions():
            if is_due(one):
                spans = due.setdefault(partition, {}).setdefault((one.estimator, one.method), [])
                spans.append((one.replication, one.replication + 1))
        for partition, rows in due.items():
            self._remove(partition, rows, "superseded", "its interrupted rows are tried again")
        if due:
            self.rescan()

    def _remove(self, partition: Partition, rows: Rows, place: str, reason: str) -> None:
        """Set a partition aside because of some rows. Its other rows get new files."""
        try:
            table, record = partition.read()
        except Damaged as damage:
            self.set_aside(damage)
            return
        blocks = remainder(partition, (tuple(cell[:2]) for cell in record["cells"]), rows)
        encoded = (encode(*part_of(table, record, *block)) for block in blocks)
        rest = [(stage(content, self.staging), name) for content, name in encoded]
        self._move(partition.path, place, reason)
        for staged, name in rest:
            self.commit(partition.path.parent.name, staged, name)

    def _move(self, path: Path, place: str, reason: str) -> None:
        self.lock.confirm()
        folder = self.folder
        try:
            target = folder.set_aside(path, place)
        except FileNotFoundError:
            return
        if folder.set_aside_log.is_symlink():
            folder.set_aside_log.unlink()
        with folder.set_aside_log.open("a", encoding="utf-8", errors="backslashreplace") as log:
            when = time.strftime("%Y-%m-%d %H:%M")
            print(f"{when} {target.relative_to(folder.path)}: {reason}", file=log)
        self._moved[place] += 1
        if self._moved[place] <= _MOST_NAMED:
            self._note(
                f"Moved {path.relative_to(folder.path)} to {folder.given / place}: {reason}."
            )
        elif self._moved[place] == _MOST_NAMED + 1:
            self._note(f"More files follow. {folder.given / folder.set_aside_log.name} names all.")


@contextlib.contextmanager
def open_for(
    plan: Plan, folder: Folder, note: Callable[[str], None], *, recompute: bool
) -> Iterator[Writer]:
    """Lock a folder, and put it in order for the plan."""
    check_folder(folder, plan, recompute=recompute)  # so that no lock is left in a foreign folder
    with (
        disk_errors(folder.given),
        Lock(folder, note) as lock,
        in_order(plan, folder, lock, note, recompute=recompute) as writer,
    ):
        yield writer


@contextlib.contextmanager
def in_order(
    plan: Plan, folder: Folder, lock: Lock, note: Callable[[str], None], *, recompute: bool
) -> Iterator[Writer]:
    """With the lock held, take over from any shards that have ended, and put all in order."""
    refuse_if_alive(folder, shard_holders(folder), note)
    with writing(check_folder(folder, plan, recompute=recompute), lock, note) as writer:
        _empty(folder, folder.shards)
        writer.put_in_order()
        yield writer


@contextlib.contextmanager
def writing(inventory: Inventory, lock: Lock, note: Callable[[str], None]) -> Iterator[Writer]:
    """Give a writer, with a staging folder of its own."""
    writer = Writer(inventory, lock, note)
    _empty(writer.folder, writer.staging.parent)
    writer.staging.mkdir(parents=True)
    writer.folder.replications.mkdir(exist_ok=True)
    try:
        yield writer
    finally:
        writer.clear_staging()


def _empty(folder: Folder, place: Path) -> None:
    """Remove what dead runs left. The place stays, or other hosts might remember it as absent."""
    for left in folder.make(place).glob("*"):
        shutil.rmtree(left, ignore_errors=True)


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
