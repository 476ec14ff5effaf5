"""The worker's end of the child process that runs users' code. ``child.py`` is the other end.

The worker sends a batch as a pickle, and the child answers with a stream of pickled tuples:

==================================  =========================================================
``("stage", replication, stage)``   A stage starts, and with it the clock of the time limit.
``("replicated", replicated)``      A replication is finished.
``("import",)``                     A module is imported, so that clock starts again.
``("loading", 1 or -1)``            numba starts or stops loading a kernel. The clock waits.
``("compiling", is_compiling)``     numba starts or stops compiling, which the user is told.
``("end",)``                        The batch is finished.
``("error", error)``                An exception ended the batch.
``("r-ended", what_happened)``      R ended. The child lives on, and will start another R.
==================================  =========================================================

When the pipe closes, this end adds the message ``("died", dump)`` itself. The *dump* is the
traceback that faulthandler wrote as the child crashed, and may be empty. ``batch.py`` defines
batches and stages.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Generator, Mapping
from io import BufferedReader
from typing import IO, Any, NamedTuple, cast

import psutil

from matchboot.core.errors import how_it_ended
from matchboot.core.threads import ONE_BLAS_THREAD
from matchboot.execution.worker.batch import Batch, LostStage, Replicated
from matchboot.store.plan import Design, Stage

# The codes in the ``error`` of the rows of an interrupted stage.
CRASH = "crash"
TIMEOUT = "timeout"

DEFAULT_ENVIRONMENT = {
    **ONE_BLAS_THREAD,
    # The resource tracker of multiprocessing would warn whenever it tidies up after users' code.
    "PYTHONWARNINGS": "ignore:resource_tracker",
}

_CHILDS_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[1:]; "
    "from matchboot.execution.worker.child import serve; serve()"
)
_TICK_SECONDS = 0.1  # of silence from the child, which is the step of the time limit's clock
_SECONDS_FOR_LAST_WORDS = 2.0  # to wait for the dump of a child that is ending
_SECONDS_TO_DIE_UNAIDED = 0.2  # to wait for a child to exit, before it is killed

_per_thread = threading.local()


class Waiting(NamedTuple):
    """A stage that has not ended yet, and the seconds that it has taken so far."""

    replication: int
    label: str
    seconds: float


class Interrupted(NamedTuple):
    """How an attempt at a batch was cut short."""

    stage: Stage | None  # None if no stage had started
    code: str  # CRASH or TIMEOUT
    what_happened: str  # the predicate of a sentence, such as "took over 5 s"
    dump: str


def stage_label(design: Design, stage: Stage) -> str:
    """Name the DGP, estimator or method that runs in a stage."""
    return stage[-1] if stage else design.dgp.name


def child_of_this_thread() -> "ChildHandle":
    """Return a live child. It is kept from task to task, with its imports and its kernels."""
    child: ChildHandle | None = getattr(_per_thread, "child", None)
    if child is None or child.has_ended():
        child = ChildHandle()
        _per_thread.child = child
    return child


class ChildHandle:
    """Starts a child, sends it batches, and follows its messages."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-c", _CHILDS_PROGRAM, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**DEFAULT_ENVIRONMENT, **os.environ, "PYTHONHASHSEED": "0"},
            start_new_session=True,  # so that whatever it starts can be ended with it
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # to ignore Ctrl-C
        )
        self._requests = cast(IO[bytes], self._process.stdin)
        self._replies = cast(BufferedReader, self._process.stdout)
        self._messages: queue.SimpleQueue[tuple[Any, ...]] = queue.SimpleQueue()
        threading.Thread(target=self._listen, daemon=True, name="matchboot-child").start()

    def has_ended(self) -> bool:
        """Whether the child has exited or was killed."""
        return self._process.poll() is not None

    def attempt(
        self,
        batch: Batch,
        lost_stages: Mapping[Stage, LostStage],
        on_compiling: Callable[[bool], None],
    ) -> Generator[Replicated | Waiting | Interrupted, None, None]:
        """Send the child a batch, and yield each replication, and a ``Waiting`` at each tick.

        The caller must stop at an ``Interrupted``. A child that is still busy when the caller stops
        is killed.
        """
        self._send((batch, lost_stages))
        replication = batch.start
        stage = None
        seconds_in_stage = 0.0
        kernels_loading = 0
        is_busy = True
        try:
            while is_busy:
                match self._next_message():
                    case ("stage", replication, stage):
                        seconds_in_stage = 0.0
                    case ("replicated", replicated):
                        yield replicated
                    case ("import",):
                        seconds_in_stage = 0.0
                    case ("loading", change):
                        kernels_loading += change
                    case ("compiling", is_compiling):
                        on_compiling(is_compiling)
                    case ("end",):
                        is_busy = False
                    case ("error", error):
                        is_busy = False
                        raise error
                    case ("r-ended", what_happened):
                        is_busy = False
                        yield Interrupted(stage, CRASH, what_happened, dump="")
                    case ("died", dump):
                        self._kill()
                        yield Interrupted(
                            stage, CRASH, how_it_ended(self._process.returncode), dump
                        )
                    case ("tick",) if stage is not None:
                        # Counting ticks leaves out the time for which a job was suspended.
                        if not kernels_loading:
                            seconds_in_stage += _TICK_SECONDS
                        if batch.timeout is not None and seconds_in_stage > batch.timeout:
                            dump = self._abort()
                            yield Interrupted(
                                stage, TIMEOUT, f"took over {batch.timeout:g} s", dump
                            )
                        yield Waiting(
                            replication, stage_label(batch.design, stage), seconds_in_stage
                        )
        finally:
            if is_busy:
                self._kill()
                on_compiling(False)

    def _send(self, request: object) -> None:
        with contextlib.suppress(OSError, ValueError):  # A dead child shows in the messages.
            self._requests.write(pickle.dumps(request))
            self._requests.flush()

    def _listen(self) -> None:
        """Queue the child's messages. Any text that is not a pickle is its dump."""
        dump = b""
        with contextlib.suppress(Exception), self._replies:  # It may die within a message.
            while True:
                waiting_bytes = self._replies.peek(1)
                if not waiting_bytes:  # The pipe has closed.
                    break
                if waiting_bytes.startswith(pickle.PROTO):
                    self._messages.put(pickle.load(self._replies))
                else:
                    dump += self._replies.readline()
        self._messages.put(("died", dump.decode(errors="replace")))
        self._process.wait()
        with contextlib.suppress(OSError):
            self._requests.close()

    def _next_message(self) -> tuple[Any, ...]:
        """Return the child's next message, or ``("tick",)`` if it is silent for one tick."""
        with contextlib.suppress(queue.Empty):
            return self._messages.get(timeout=_TICK_SECONDS)
        if not self.has_ended():
            return ("tick",)
        try:
            return self._messages.get(timeout=_SECONDS_FOR_LAST_WORDS)
        except queue.Empty:  # A process that the child started holds the pipe open.
            return ("died", "")

    def _abort(self) -> str:
        """End the child with SIGABRT, which makes faulthandler write a dump, and return that."""
        if sys.platform != "win32":
            self._process.send_signal(signal.SIGABRT)
        self._kill(grace_seconds=_SECONDS_FOR_LAST_WORDS)
        while True:
            match self._next_message():
                case ("died", dump):
                    return str(dump)

    def _kill(self, grace_seconds: float = _SECONDS_TO_DIE_UNAIDED) -> None:
        """End the child and all that it started.

        First wait ``grace_seconds``, so that a child which is already dying keeps its exit status.
        """
        if not self.has_ended():
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(grace_seconds)
            with contextlib.suppress(psutil.Error):  # Windows has no signal for a whole group.
                for descendant in psutil.Process(self._process.pid).children(recursive=True):
                    descendant.kill()
            self._process.kill()
        if sys.platform != "win32":
            with contextlib.suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
