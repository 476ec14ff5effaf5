"""The lock that allows one live run for each folder, and one for each of its shards.

It has to work on any shared file system, so it needs only folders, small files and renaming.

A lock is a numbered folder in ``locks``, and the highest number holds. In it, the file ``owner``
describes the run, and the file ``beat`` holds the time of the run's last heartbeat.

- To take the lock, a run fills a draft folder and renames it to the next number. Renaming is
  atomic, so of two runs that find the same dead lock only one gets past it.
- To give the lock back, the run empties ``owner``. The folder stays, so numbers never fall.
- A run that was taken for dead may wake. So the holder checks that its number is still the highest
  before it changes any result.

A shared file system may cache whether a name exists, and a file's size and times. So other hosts
learn everything by listing folders and reading files.
"""

import contextlib
import json
import os
import shutil
import socket
import sys
import threading
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Self

import psutil

from matchboot.core.errors import RunError
from matchboot.store.folder import Folder, write_new

HEARTBEAT = 2.0  # seconds between two heartbeats
SILENCE = 30.0  # seconds without a heartbeat, after which a run on another host is dead
_LOOKS_PER_HEARTBEAT = 4  # how often a waiting run reads another host's heartbeat
_MOST_CLOCK_DIFFERENCE = 600.0  # seconds; more than any sane difference between two hosts' clocks
_START_TOLERANCE = 2.0  # seconds by which two readings of one process's start may differ

_UNKNOWN_OWNER = {"host": "an unknown host", "machine": "", "pid": 0, "started": 0.0}
"""Stands in for a damaged ``owner`` file. A sound file has these keys, with these types."""


class Holder(NamedTuple):
    """The run that took a lock and has not given it back."""

    place: Path  # the lock's numbered folder
    owner: dict[str, Any]  # the content of the file ``owner``
    beat: float  # the time of the last heartbeat, by the clock of the run's host

    @property
    def is_local(self) -> bool:
        """Whether the run's process is on this host, where it can be looked up."""
        return bool(self.owner["machine"] == _machine())

    @property
    def is_earlier_try(self) -> bool:
        """Whether SLURM has given the run up, and has started its job again as this process."""
        job, restarts = _slurm_job_and_restarts()
        return (
            job is not None
            and job == self.owner.get("job")
            and restarts != self.owner.get("restarts")
        )

    @property
    def shard(self) -> str | None:
        """The shard that the run computes, as I/K, or None if it computes the whole study."""
        name = self.place.parent.parent.name  # A shard's lock is I-of-K/locks/NUMBER.
        return name.replace("-of-", "/") if "-of-" in name else None

    def seems_alive(self, patience: float = SILENCE) -> bool:
        """Judge, without waiting, whether the run is alive.

        On this host its process is looked up. On another host its last heartbeat must be less than
        ``patience`` seconds old.
        """
        if not self.is_local:
            return time.time() - self.beat < patience
        try:
            if not self.place.samefile(str(self.owner.get("place", self.place))):
                return False  # This folder is only a copy of the folder that the run uses.
            process = psutil.Process(self.owner["pid"])
            return process.status() != psutil.STATUS_ZOMBIE and self._is_process(process)
        except (psutil.Error, OSError):
            return False

    def _is_process(self, process: psutil.Process) -> bool:
        """Tell the holder from a later process with its id, even if the clock was set meanwhile.

        The two differ in their start times. Setting the clock leaves a start time alone on Linux if
        it is counted from boot, and on Windows if it is taken as a date. On macOS both may move, so
        there a fresh heartbeat counts too.
        """
        if abs(_start_since_boot(process) - self.owner["started"]) < _START_TOLERANCE:
            return True
        created = self.owner.get("created")
        if isinstance(created, float) and abs(process.create_time() - created) < _START_TOLERANCE:
            return True
        return sys.platform == "darwin" and time.time() - self.beat < SILENCE

    def revoke(self) -> None:
        """Take the lock from a run that seems dead, so that the run stops if it ever wakes."""
        next_place = self.place.with_name(str(int(self.place.name) + 1))
        with contextlib.suppress(FileExistsError, FileNotFoundError):
            next_place.mkdir()  # A lock with no owner counts as given back.

    def __str__(self) -> str:
        if not self.owner["pid"]:
            return f"a run whose record, {self.place / 'owner'}, is damaged"
        phrases = []
        if self.shard:
            phrases.append(f"shard {self.shard}")
        if self.owner.get("job"):
            phrases.append(f"SLURM job {self.owner['job']}")
        phrases.append(f"process {self.owner['pid']} on {self.owner['host']}")
        return ", ".join(phrases)


class InUse(RunError):
    """Another run has the folder."""

    def __init__(self, folder: Folder, holder: Holder) -> None:
        super().__init__(
            f"Another run is using {folder} ({holder}). Wait for it, stop it with "
            "`matchboot cancel`, or choose another --out."
        )
        self.holder = holder
        self.is_brief = bool(holder.owner.get("is_brief"))


def live_holders(folder: Folder) -> list[Holder]:
    """Return the run that is using the folder, or the shards that are."""
    holders = [_current_holder(folder.work / "locks"), *shard_holders(folder)]
    return [holder for holder in holders if holder is not None and holder.seems_alive()]


def shard_holders(folder: Folder, *, unless_of: int | None = None) -> list[Holder]:
    """Return the shards that have not given their locks back, whether alive or dead.

    With ``unless_of`` = K, the shards I/K are left out.
    """
    # Shorter names come first, so that shard 2 comes before shard 10.
    places = sorted(folder.shards.glob("*/*"), key=lambda place: (len(place.name), place.name))
    holders = []
    for place in places:
        if unless_of is not None and place.name.endswith(f"-of-{unless_of}"):
            continue
        # The pattern makes this a listing. Were we to ask for the name while it is absent, this
        # host might go on believing that it is absent after the shard has started.
        for locks in place.glob("lock[s]"):
            holder = _current_holder(locks)
            if holder is not None:
                holders.append(holder)
    return holders


def refuse_if_alive(folder: Folder, holders: list[Holder], note: Callable[[str], None]) -> None:
    """Raise ``InUse`` if any of the holders is alive. This may wait for ``SILENCE`` seconds."""
    possibly_alive = [
        holder
        for holder in holders
        if holder.seems_alive(_MOST_CLOCK_DIFFERENCE) and not holder.is_earlier_try
    ]
    for holder in possibly_alive:
        if holder.is_local:
            raise InUse(folder, holder)
    if possibly_alive:
        note(
            f"The folder is locked by {possibly_alive[0]}. Waiting up to {SILENCE:.0f} s for a "
            "sign of life."
        )
        _watch_heartbeats(folder, possibly_alive)


def _watch_heartbeats(folder: Folder, holders: list[Holder]) -> None:
    """Raise ``InUse`` if the lock of a run on another host changes within ``SILENCE`` seconds.

    That host's clock may differ from ours, so only a change of its heartbeat shows that it lives.
    """
    silent = list(holders)
    deadline = time.monotonic() + SILENCE
    while silent and time.monotonic() < deadline:
        time.sleep(HEARTBEAT / _LOOKS_PER_HEARTBEAT)
        for holder in list(silent):
            latest = _current_holder(holder.place.parent)
            if latest is None:  # The run has given the lock back.
                silent.remove(holder)
            elif latest != holder:
                raise InUse(folder, latest)


def request_stop(holder: Holder) -> None:
    """Ask a run, on whatever host, to stop."""
    with contextlib.suppress(FileNotFoundError):
        (holder.place / "stop").touch()


class Lock:
    """A folder's lock, which is held for the length of a ``with`` block.

    A shard takes a brief lock on the whole folder, only to prepare the folder for all shards.
    """

    def __init__(
        self, folder: Folder, note: Callable[[str], None], *, is_brief: bool = False
    ) -> None:
        self._folder = folder
        self._note = note
        self._is_brief = is_brief
        self._locks = folder.live / "locks"
        self._released = threading.Event()

    def __enter__(self) -> Self:
        self._folder.make(self._locks)
        while not self._try_to_take():
            pass
        threading.Thread(target=self._write_heartbeats, daemon=True).start()
        # The lower numbers go only now that a higher one exists, so that numbers never fall.
        for number in _lock_numbers(self._locks)[:-1]:
            shutil.rmtree(self._locks / str(number), ignore_errors=True)
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        with contextlib.suppress(OSError):
            os.truncate(self._place / "owner", 0)  # Truncating needs no room on a full disk.

    @property
    def stop_requested(self) -> bool:
        """Whether ``matchboot cancel`` has asked this run to stop."""
        return any(self._place.glob("stop*"))  # The pattern makes this a listing.

    @property
    def is_held(self) -> bool:
        """Whether this run still holds the lock."""
        return _highest_number(self._locks) == int(self._place.name)

    def confirm(self) -> None:
        """Raise unless this run still holds the lock."""
        if not self.is_held:
            raise RunError(
                f"{self._folder} was moved, removed or taken over by another run. Stopping."
            )

    def _try_to_take(self) -> bool:
        """Try to take the next number. Return False if another run was quicker."""
        # One listing gives both the holder to judge and the number to take. With two listings, a
        # run that took the lock between them would be passed over without being judged.
        last_number = _highest_number(self._locks)
        holder = _read_holder(self._locks / str(last_number))
        if holder is not None:
            if self._is_brief and holder.owner.get("is_brief") and holder.seems_alive():
                # Do not wait for a heartbeat, as hundreds of shards may be starting.
                raise InUse(self._folder, holder)
            refuse_if_alive(self._folder, [holder], self._note)

        number = last_number + 1
        self._place = self._locks / str(number)
        # The files are written before the rename, so that no run sees this lock without its owner.
        # The rename fails if another run's lock has the number already.
        draft = self._locks / f"draft-{uuid.uuid4().hex}"
        draft.mkdir()
        try:
            write_new(draft / "owner", json.dumps(self._owner_record()).encode())
            write_new(draft / "beat", _heartbeat())
            draft.rename(self._place)
        except OSError:
            shutil.rmtree(draft, ignore_errors=True)
            if _highest_number(self._locks) < number:
                raise  # No other run took the number, so the disk is at fault.
            return False
        # The number may have been free only because a later run has removed the lower locks.
        return _lock_numbers(self._locks)[-1] == number

    def _owner_record(self) -> dict[str, Any]:
        """Describe this process, so that other runs can name it and see whether it lives."""
        process = psutil.Process()
        job, restarts = _slurm_job_and_restarts()
        return {
            "host": socket.gethostname(),
            "machine": _machine(),
            "pid": process.pid,
            "started": _start_since_boot(process),
            "created": process.create_time(),
            "is_brief": self._is_brief,
            "job": job,
            "restarts": restarts,
            "place": str(self._place),
        }

    def _write_heartbeats(self) -> None:
        while not self._released.wait(HEARTBEAT):
            # The file is overwritten in place, so that a reader never finds it empty.
            with contextlib.suppress(OSError), (self._place / "beat").open("r+b") as file:
                file.write(_heartbeat())


def _heartbeat() -> bytes:
    """Return the time as text of a fixed length, since other hosts may cache the file's size."""
    return b"%020.3f" % time.time()


def _slurm_job_and_restarts() -> tuple[str | None, str | None]:
    return os.environ.get("SLURM_JOB_ID"), os.environ.get("SLURM_RESTART_COUNT")


def _lock_numbers(locks: Path) -> list[int]:
    try:
        return sorted(int(path.name) for path in locks.iterdir() if path.name.isdigit())
    except FileNotFoundError:
        return []


def _highest_number(locks: Path) -> int:
    """Return the number of the lock that holds, or 0 if there is none. Numbers start at 1."""
    return max(_lock_numbers(locks), default=0)


def _current_holder(locks: Path) -> Holder | None:
    return _read_holder(locks / str(_highest_number(locks)))


def _read_holder(place: Path) -> Holder | None:
    """Read one numbered lock. Return None if it is absent or has been given back."""
    try:
        with (place / "owner").open("rb") as file:  # Opening a file refreshes NFS's cache of it.
            content = file.read()
            beat = os.fstat(file.fileno()).st_mtime  # in case the heartbeat cannot be read
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None
    with contextlib.suppress(OSError, ValueError):
        beat = float((place / "beat").read_bytes())
    if not content.strip(b"\0"):  # A file that holds only NUL bytes counts as empty too.
        return None
    return Holder(place, _parse_owner(content), beat)


def _parse_owner(content: bytes) -> dict[str, Any]:
    """Parse an ``owner`` file, or return ``_UNKNOWN_OWNER`` if the file is damaged."""
    with contextlib.suppress(ValueError, LookupError, TypeError):
        owner: dict[str, Any] = json.loads(content)
        has_right_types = all(
            type(owner[key]) is type(example) for key, example in _UNKNOWN_OWNER.items()
        )
        if has_right_types and owner["pid"] > 0:
            return owner
    return _UNKNOWN_OWNER


def _start_since_boot(process: psutil.Process) -> float:
    """Return the seconds from the machine's boot to the start of a process."""
    return process.create_time() - psutil.boot_time()


def _machine() -> str:
    """Name the space in which process ids mean the same: the host, and any container on it."""
    namespace = Path("/proc/self/ns/pid")
    container = namespace.readlink() if namespace.exists() else ""
    return f"{socket.gethostname()} {container}"
