"""Running a batch in a child process, and going on when that crashes or hangs.

The child says which stage it enters. A stage that ends two processes in a row, or outlasts the time
limit, makes failed rows. One death proves nothing, as it may have come from outside.
"""

import contextlib
import os
import pickle
import queue
import re
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple, cast

import psutil

from matchboot.core.errors import RunError, how_it_ended
from matchboot.core.threads import ONE_BLAS_THREAD
from matchboot.execution.worker.batch import Batch, Replicated, compute
from matchboot.store.plan import Design, Stage

CRASH, TIMEOUT = "crash", "timeout"  # the codes of such rows' errors

_TICK = 0.1
_START = (
    "import sys; sys.path[:] = sys.argv[1:]; "
    "from matchboot.execution.worker.child import serve; serve()"
)
# The tracker tidies up after the processes that users' code starts, and need not say so.
_DEFAULTS = {**ONE_BLAS_THREAD, "PYTHONWARNINGS": "ignore:resource_tracker"}
_FRAME = re.compile(r'  File "(.*)", line \d+ in .*')
_own = threading.local()  # each thread keeps a child, with its imports and kernels


class Waiting(NamedTuple):
    """A stage that has not ended yet."""

    replication: int
    label: str
    seconds: float


class _Ending(NamedTuple):
    """How a child ended in the midst of a batch."""

    stage: Stage | None  # None before the first
    code: str
    what: str
    dump: str


def replications(
    batch: Batch, on_compiling: Callable[[bool], None]
) -> Generator[Replicated | Waiting, None, None]:
    """Yield a batch's replications: from a child, if it has users' code or a time limit."""
    if batch.timeout is None and not batch.has_users_code:
        yield from compute(batch, on_compiling)
    else:
        yield from _supervised(batch, on_compiling)


def load(batch: Batch) -> None:
    """Load a batch's code in the child, and raise what stands in the way."""
    for event in _child().attempt(batch._replace(stop=batch.start), {}, lambda _: None):
        if isinstance(event, _Ending):
            raise RunError(f"Loading the code of {batch.design} {event.what}.")


def _supervised(
    batch: Batch, on_compiling: Callable[[bool], None]
) -> Iterator[Replicated | Waiting]:
    lost: dict[Stage, tuple[str, str]] = {}  # these three are of the replication at hand
    traces: dict[str, str] = {}
    suspects: set[Stage | None] = set()
    deadline, last = time.monotonic() + batch.seconds, time.monotonic()
    while batch.start < batch.stop:
        with contextlib.closing(_child().attempt(batch, lost, on_compiling)) as events:
            for event in events:
                if isinstance(event, _Ending):
                    break
                if isinstance(event, Replicated):
                    if lost:
                        shown = [
                            traces.get(r[-1], t)
                            for r, t in zip(event.rows, event.traces, strict=True)
                        ]
                        event = event._replace(traces=shown, took=time.monotonic() - last)
                    batch, last = batch._replace(start=batch.start + 1), time.monotonic()
                    lost, traces, suspects = {}, {}, set()
                yield event
            else:
                return
        stage, code, what, dump = event
        if code == TIMEOUT or stage in suspects:
            if stage is None or () in lost:
                raise RunError(f"Loading the code of {batch.design} {what}.\n{dump}".rstrip())
            stage = () if stage in lost else stage  # then the sample itself is to blame
            lost[stage] = code, (text := f"{_label(batch.design, stage)} {what}")
            traces[f"{code}: {text}"] = "\n".join([*_users_frames(dump, batch), text])
        suspects.add(stage)
        left = deadline - time.monotonic()
        batch = batch._replace(
            seconds=left, stop=batch.stop if left > 0 else min(batch.stop, batch.start + 1)
        )


def _label(design: Design, stage: Stage) -> str:
    return stage[-1] if stage else design.dgp.name


def _users_frames(dump: str, batch: Batch) -> list[str]:
    files = {path for sources in batch.code.values() for path in sources}
    escaped = {path.encode("ascii", "backslashreplace").decode() for path in files}
    return [frame[0] for frame in _FRAME.finditer(dump) if frame[1] in escaped][::-1]


def _child() -> "_Child":
    child: _Child | None = getattr(_own, "child", None)
    if child is None or child.process.poll() is not None:
        child = _own.child = _Child()
    return child


class _Child:
    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-c", _START, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_DEFAULTS | dict(os.environ) | {"PYTHONHASHSEED": "0"},
            start_new_session=True,  # so that whatever it starts can be ended with it
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # deaf to Ctrl-C
        )
        self._messages: queue.SimpleQueue[tuple[Any, ...]] = queue.SimpleQueue()
        threading.Thread(target=self._listen, daemon=True, name="matchboot-child").start()

    def _listen(self) -> None:
        replies, dump = cast(Any, self.process.stdout), b""
        with contextlib.suppress(Exception), replies:  # it may die within a message
            while first := replies.peek(1)[:1]:
                if first == pickle.PROTO:
                    self._messages.put(pickle.load(replies))
                else:
                    dump += replies.readline()
        self._messages.put(("died", dump.decode(errors="replace")))
        self.process.wait()
        with contextlib.suppress(OSError):
            cast(Any, self.process.stdin).close()

    def attempt(
        self, batch: Batch, lost: dict[Stage, tuple[str, str]], on_compiling: Callable[[bool], None]
    ) -> Generator[Replicated | Waiting | _Ending, None, None]:
        """Yield what comes of a batch. Unless that reaches its end, the child is ended."""
        with contextlib.suppress(OSError, ValueError):  # a death shows below
            requests = cast(Any, self.process.stdin)
            requests.write(pickle.dumps((batch, lost)))
            requests.flush()
        replication, stage, waited, loading, is_idle = batch.start, None, 0.0, 0, False
        try:
            while not is_idle:
                match self._next():
                    case "stage", replication, stage:
                        waited = 0.0
                    case "replicated", one:
                        yield one
                    case ("import",):
                        waited = 0.0
                    case "loading", change:
                        loading += change
                    case "compiling", is_compiling:
                        on_compiling(is_compiling)
                    case ("end",):
                        is_idle = True
                    case "error", error:
                        is_idle = True
                        raise error
                    case "ended", what:  # R did, and the child will start another
                        is_idle = True
                        yield _Ending(stage, CRASH, what, "")
                    case "died", dump:
                        self._end()
                        yield _Ending(stage, CRASH, how_it_ended(self.process.returncode), dump)
                    case _ if stage is not None:
                        # Ticks are counted, so that a suspended job's time is not.
                        waited += 0 if loading else _TICK
                        if batch.timeout is not None and waited > batch.timeout:
                            yield _Ending(
                                stage, TIMEOUT, f"took over {batch.timeout:g} s", self._abort()
                            )
                        yield Waiting(replication, _label(batch.design, stage), waited)
        finally:
            if not is_idle:
                self._end()
                on_compiling(False)

    def _next(self) -> tuple[Any, ...]:
        """Return the next message, or nothing after a tick."""
        with contextlib.suppress(queue.Empty):
            return self._messages.get(timeout=_TICK)
        if self.process.poll() is None:
            return ()
        try:
            return self._messages.get(timeout=2)
        except queue.Empty:  # a process that it started holds the pipe open
            return "died", ""

    def _abort(self) -> str:
        """End it, and return where it was."""
        self._end(explain=True)
        while (message := self._next())[:1] != ("died",):
            pass
        return str(message[1])

    def _end(self, *, explain: bool = False) -> None:
        if self.process.poll() is None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                if explain and sys.platform != "win32":
                    self.process.send_signal(signal.SIGABRT)
                self.process.wait(2 if explain else 0.2)  # one that is dying keeps its own cause
            with contextlib.suppress(psutil.Error):  # Windows has no signal for a group
                for one in psutil.Process(self.process.pid).children(recursive=True):
                    one.kill()
            self.process.kill()
        if sys.platform != "win32":
            with contextlib.suppress(OSError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
