"""The process in which a worker runs users' code, so that a crash or a hang ends only this process.

Batches come in on standard input, and messages go out on standard output, both as pickles.
``child_handle.py`` lists the messages. After a crash, faulthandler's traceback follows the last
message, as plain text.
"""

import contextlib
import ctypes
import faulthandler
import importlib
import os
import pickle
import queue
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Mapping
from functools import partial
from typing import IO, Any

from matchboot.core.errors import ProcessEnded
from matchboot.core.gc_pause import gc_paused
from matchboot.execution.worker.batch import Batch, LostStage, compute
from matchboot.store.plan import Stage
from matchboot.study.dependencies.tracked import using_tracked_files

_Send = Callable[..., None]

_IDLE_SECONDS = 30.0  # without a batch, after which the process ends
_WATCH_SECONDS = 0.2  # between the orphan watcher's checks that this process lives
_PR_SET_PDEATHSIG = 1  # the option of Linux's prctl that signals a process when its parent dies


def serve() -> None:
    """Compute batches until no more come."""
    _start_orphan_watcher()
    requests, replies = _take_over_standard_streams()
    _dump_on_crash(replies)
    _die_with_the_worker()
    batches: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_receive, args=(requests, batches), daemon=True).start()
    send = _sender(replies)

    with gc_paused(for_good=True):
        importlib.import_module("matchboot.study.replication")
    _report_loading(send)
    with contextlib.suppress(queue.Empty, BrokenPipeError):
        while True:
            batch, lost_stages = batches.get(timeout=_IDLE_SECONDS)
            _compute_and_send(batch, lost_stages, send)
    os._exit(0)  # A thread that a user's code started must not keep the process alive.


def _compute_and_send(batch: Batch, lost_stages: Mapping[Stage, LostStage], send: _Send) -> None:
    on_compiling = partial(send, "compiling")
    on_stage = partial(send, "stage")
    try:
        with using_tracked_files(batch.tracked):
            for replicated in compute(batch, on_compiling, on_stage, lost_stages):
                send("replicated", replicated)
        sys.stdout.flush()
        send("end")
    except ProcessEnded as error:
        send("r-ended", str(error))
    except Exception as error:
        send("error", _picklable(error))


def _take_over_standard_streams() -> tuple[IO[bytes], IO[bytes]]:
    """Return the pipes from and to the worker, and put them out of the reach of users' code.

    That code then reads nothing from standard input, and what it prints goes to standard error.
    """
    requests = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    return requests, replies


def _sender(replies: IO[bytes]) -> _Send:
    """Return a function that sends a message. It does nothing in a user's thread or fork."""
    main_thread = threading.get_ident()
    main_process = os.getpid()

    def send(*message: Any) -> None:
        if threading.get_ident() == main_thread and os.getpid() == main_process:
            replies.write(pickle.dumps(message))
            replies.flush()

    return send


def _receive(requests: IO[bytes], batches: "queue.SimpleQueue[Any]") -> None:
    """Queue the worker's requests, and end this process when the worker closes the pipe."""
    try:
        while True:
            batches.put(pickle.load(requests))
    finally:
        os._exit(0)


def _start_orphan_watcher() -> None:
    """Fork a watcher that ends what users' code started, such as joblib's workers, when we end.

    The watcher signals the whole process group, so it is forked only if this process leads that.
    """
    watched = os.getpid()
    if sys.platform == "win32" or os.getpgrp() != watched:
        return
    is_the_watcher = os.fork() == 0
    if is_the_watcher:
        os.closerange(0, 3)
        while os.getppid() == watched:
            time.sleep(_WATCH_SECONDS)
        os.killpg(watched, signal.SIGTERM)
        os._exit(0)


def _dump_on_crash(replies: IO[bytes]) -> None:
    """After a crash, tell the worker where Python was, and write no core file."""
    faulthandler.enable(replies, all_threads=False)
    if sys.platform != "win32":
        import resource

        _, hard_limit = resource.getrlimit(resource.RLIMIT_CORE)
        resource.setrlimit(resource.RLIMIT_CORE, (0, hard_limit))


def _die_with_the_worker() -> None:
    """Have Linux kill this process with its parent, even in a loop that never releases the GIL."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _report_loading(send: _Send) -> None:
    """Report imports and the loading of kernels, which must not count toward a time limit."""
    from numba.core import event

    imported: set[str] = set()

    class ImportListener:
        """A finder that only listens, and leaves the finding to Python's own."""

        def find_spec(self, name: str, *_: object) -> None:
            if name not in imported:
                imported.add(name)
                send("import")

    class KernelListener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            send("loading", 1)

        def on_end(self, _: Any) -> None:
            send("loading", -1)

    sys.meta_path.insert(0, ImportListener())
    event.register("numba:compiler_lock", KernelListener())


def _picklable(error: Exception) -> Exception:
    """Return an exception that survives pickling, with its traceback as a note."""
    trace = "".join(traceback.format_exception(error))
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(repr(error))
    copy.add_note(trace)
    return copy
