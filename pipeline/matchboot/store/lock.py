"""One live run for each folder, and for each of its shards, on any shared file system.

Locks are numbered folders, and the highest number holds. Taking the next number is an atomic
rename, so of two runs that find the same dead lock only one gets past it. The holder writes the
time as a heartbeat, and checks that it is still the highest before it changes any result. Other
hosts learn all by listing and reading, since a shared file system may cache names and times.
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

HEARTBEAT = 2.0
SILENCE = 30.0  # seconds without a heartbeat, after which a run on another host is dead
_LONG_AGO = 600.0  # more than any sane difference between two hosts' clocks
_SAME_START = 2.0  # seconds by which two readings of one process's start may differ
_UNKNOWN = {"host": "an unknown host", "machine": "", "pid": 0, "started": 0.0}


class Holder(NamedTuple):
    """The run that took a lock and has not given it back."""

    place: Path
    owner: dict[str, Any]
    beat: float

    @property
    def is_local(self) -> bool:
        """Whether its process is on this host, where it can be looked up."""
        return bool(self.owner["machine"] == _machine())

    @property
    def is_earlier_try(self) -> bool:
        """Whether SLURM has given it up, and has started its job again as this process."""
        job, restarts = _job()
        return (
            job is not None
            and job == self.owner.get("job")
            and restarts != self.owner.get("restarts")
        )

    @property
    def shard(self) -> str | None:
        """The shard that it computes, as I/K."""
        name = self.place.parents[1].name
        return name.replace("-of-", "/") if "-of-" in name else None

    def seems_alive(self, patience: float = SILENCE) -> bool:
        """Judge at once: by the process on this host, and by the heartbeat's age on another."""
        if not self.is_local:
            return time.time() - self.beat < patience
        try:
            if not self.place.samefile(str(self.owner.get("place", self.place))):
                return False  # this is a copy of the folder that it uses
            process = psutil.Process(self.owner["pid"])
            return process.status() != psutil.STATUS_ZOMBIE and self._is_process(process)
        except (psutil.Error, OSError):
            return False

    def _is_process(self, process: psutil.Process) -> bool:
        """Tell the holder from a later process with its id, even if the clock was set meanwhile.

        Setting the clock leaves a start alone on Linux if it is counted from boot, and on Windows
        if it is taken as a date. On macOS both may move, so there a fresh heartbeat counts too.
        """
        if abs(_start_since_boot(process) - self.owner["started"]) < _SAME_START:
            return True
        created = self.owner.get("created")
        if isinstance(created, float) and abs(process.create_time() - created) < _SAME_START:
            return True
        return sys.platform == "darwin" and time.time() - self.beat < SILENCE

    def revoke(self) -> None:
        """Take the lock from a run that seems dead, so that it stops if it ever wakes."""
        next_place = self.place.with_name(str(int(self.place.name) + 1))
        with contextlib.suppress(FileExistsError, FileNotFoundError):
            next_place.mkdir()  # a lock with no owner is one that was given back

    def __str__(self) -> str:
        if not self.owner["pid"]:
            return f"a run whose record, {self.place / 'owner'}, is damaged"
        job = f"SLURM job {self.owner['job']}, " if self.owner.get("job") else ""
        job = f"shard {self.shard}, {job}" if self.shard else job
        return f"{job}process {self.owner['pid']} on {self.owner['host']}"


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
    found = [_holder(folder.work / "locks")[1], *shard_holders(folder)]
    return [holder for holder in found if holder is not None and holder.seems_alive()]


def shard_holders(folder: Folder, *, unless_of: int | None = None) -> list[Holder]:
    """Return the shards that have not given their locks back, but for those I/``unless_of``."""
    places = sorted(folder.shards.glob("*/*"), key=lambda place: (len(place.name), place.name))
    holders = []
    for place in places:
        if unless_of is not None and place.name.endswith(f"-of-{unless_of}"):
            continue
        # The pattern makes this a listing. Were we to ask for the name while it is absent, this
        # host might go on believing that after the shard has started.
        for locks in place.glob("lock[s]"):
            _, holder = _holder(locks)
            if holder is not None:
                holders.append(holder)
    return holders


def refuse_if_alive(folder: Folder, holders: list[Holder], note: Callable[[str], None]) -> None:
    """Raise if one lives. For other hosts, watch the heartbeats, as their clocks may differ."""
    holders = [one for one in holders if one.seems_alive(_LONG_AGO) and not one.is_earlier_try]
    for holder in (one for one in holders if one.is_local):
        raise InUse(folder, holder)
    if holders:
        note(
            f"The folder is locked by {holders[0]}. Waiting up to {SILENCE:.0f} s for a sign of "
            "life."
        )
    deadline = time.monotonic() + SILENCE
    while holders and time.monotonic() < deadline:
        time.sleep(HEARTBEAT / 4)
        for holder in list(holders):
            if (now := _holder(holder.place.parent)[1]) is None:
                holders.remove(holder)
            elif now != holder:
                raise InUse(folder, now)


def request_stop(holder: Holder) -> None:
    """Ask a run, on whatever host, to stop."""
    with contextlib.suppress(FileNotFoundError):
        (holder.place / "stop").touch()


class Lock:
    """Held for the length of a ``with`` block. A brief one only prepares for shards."""

    def __init__(self, folder: Folder, note: Callable[[str], None], is_brief: bool = False) -> None:
        self._folder, self._note, self._is_brief = folder, note, is_brief
        self._locks = folder.live / "locks"
        self._released = threading.Event()

    def __enter__(self) -> Self:
        self._folder.make(self._locks)
        while not self._try():
            pass
        threading.Thread(target=self._beat, daemon=True).start()
        for number in _numbers(self._locks)[:-1]:
            shutil.rmtree(self._locks / str(number), ignore_errors=True)
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        with contextlib.suppress(OSError):  # truncating needs no room on a full disk
            os.truncate(self._place / "owner", 0)

    @property
    def stop_requested(self) -> bool:
        """Whether ``matchboot cancel`` has asked this run to stop."""
        return any(self._place.glob("stop*"))

    @property
    def is_held(self) -> bool:
        """Whether this run still holds the lock."""
        return _numbers(self._locks)[-1:] == [int(self._place.name)]

    def confirm(self) -> None:
        """Raise unless this run still holds the lock."""
        if not self.is_held:
            raise RunError(
                f"{self._folder} was moved, removed or taken over by another run. Stopping."
            )

    def _try(self) -> bool:
        """Try to take the next number. Return False if another run was quicker."""
        number, holder = _holder(self._locks)
        if holder is not None:
            if self._is_brief and holder.owner.get("is_brief") and holder.seems_alive():
                raise InUse(self._folder, holder)  # at once, as hundreds of shards may be starting
            refuse_if_alive(self._folder, [holder], self._note)
        self._place = self._locks / str(number + 1)
        draft = self._locks / f"draft-{uuid.uuid4().hex}"
        draft.mkdir()
        try:
            write_new(draft / "owner", json.dumps(self._owner_record()).encode())
            write_new(draft / "beat", _now())
            draft.rename(self._place)
        except OSError:
            shutil.rmtree(draft, ignore_errors=True)
            if _numbers(self._locks)[-1:] < [number + 1]:
                raise
            return False
        return _numbers(self._locks)[-1] == number + 1

    def _owner_record(self) -> dict[str, Any]:
        """Describe this process, so that other runs can name it and see whether it lives."""
        process = psutil.Process()
        job, restarts = _job()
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

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT):
            with contextlib.suppress(OSError), (self._place / "beat").open("r+b") as file:
                file.write(_now())


def _now() -> bytes:
    """Always of one length, which other hosts may have cached."""
    return b"%020.3f" % time.time()


def _job() -> tuple[str | None, str | None]:
    return os.environ.get("SLURM_JOB_ID"), os.environ.get("SLURM_RESTART_COUNT")


def _numbers(locks: Path) -> list[int]:
    try:
        return sorted(int(path.name) for path in locks.iterdir() if path.name.isdigit())
    except FileNotFoundError:
        return []


def _holder(locks: Path) -> tuple[int, Holder | None]:
    number = max(_numbers(locks), default=0)
    place = locks / str(number)
    try:
        with (place / "owner").open("rb") as file:  # opening refreshes NFS's cache
            content, beat = file.read(), os.fstat(file.fileno()).st_mtime
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return number, None
    with contextlib.suppress(OSError, ValueError):
        beat = float((place / "beat").read_bytes())
    return number, Holder(place, _owner(content), beat) if content.strip(b"\0") else None


def _owner(content: bytes) -> dict[str, Any]:
    with contextlib.suppress(ValueError, LookupError, TypeError):
        owner: dict[str, Any] = json.loads(content)
        if (
            all(type(owner[key]) is type(like) for key, like in _UNKNOWN.items())
            and owner["pid"] > 0
        ):
            return owner
    return _UNKNOWN


def _start_since_boot(process: psutil.Process) -> float:
    """Return the seconds from the machine's boot to the start of a process."""
    return process.create_time() - psutil.boot_time()


def _machine() -> str:
    """Name the space in which process ids mean the same: the host, and any container on it."""
    namespace = Path("/proc/self/ns/pid")
    return f"{socket.gethostname()} {namespace.readlink() if namespace.exists() else ''}"
