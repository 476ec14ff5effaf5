"""The process in which a worker runs users' code, so that a crash or a hang ends only this.

Batches come in on standard input, and messages go out on standard output, both as pickles. After a
crash, Python's own account of where it was follows the last message.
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
from typing import IO, Any

from matchboot.core.errors import ProcessEnded
from matchboot.core.gc_pause import gc_paused
from matchboot.execution.worker.batch import compute
from matchboot.study.dependencies.tracked import in_use

_IDLE = 30.0  # seconds without a batch, after which it ends
_SET_PARENT_DEATH_SIGNAL = 1  # of Linux's prctl


def serve() -> None:
    """Compute batches until no more come."""
    _leave_no_orphans()
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what users' code prints
    _behave(replies)
    batches: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_receive, args=(requests, batches), daemon=True).start()
    main, process = threading.get_ident(), os.getpid()

    def tell(*message: Any) -> None:
        if threading.get_ident() == main and os.getpid() == process:
            replies.write(pickle.dumps(message))
            replies.flush()

    with gc_paused(for_good=True):
        importlib.import_module("matchboot.study.replication")
    _report_loading(tell)
    with contextlib.suppress(queue.Empty, BrokenPipeError):
        while True:
            batch, lost = batches.get(timeout=_IDLE)
            try:
                with in_use(batch.tracked):
                    for one in compute(
                        batch,
                        lambda is_compiling: tell("compiling", is_compiling),
                        lambda *stage: tell("stage", *stage),
                        lost,
                    ):
                        tell("replicated", one)
                sys.stdout.flush()
                tell("end")
            except ProcessEnded as error:
                tell("ended", str(error))
            except Exception as error:
                tell("error", _portable(error))
    os._exit(0)  # a user's threads must not keep it alive


def _leave_no_orphans() -> None:
    """Have a watcher end what users' code starts, such as joblib's workers, however this ends."""
    parent = os.getpid()
    if sys.platform != "win32" and os.getpgrp() == parent and os.fork() == 0:
        os.closerange(0, 3)
        while os.getppid() == parent:
            time.sleep(0.2)
        os.killpg(parent, signal.SIGTERM)
        os._exit(0)


def _behave(replies: IO[bytes]) -> None:
    """Die with the worker, and explain a crash without dumping core."""
    faulthandler.enable(replies, all_threads=False)
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, resource.getrlimit(resource.RLIMIT_CORE)[1]))
    if sys.platform == "linux":  # this works even in a loop that never lets go of Python's lock
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)


def _receive(requests: IO[bytes], batches: "queue.SimpleQueue[Any]") -> None:
    try:
        while True:
            batches.put(pickle.load(requests))
    finally:
        os._exit(0)  # the worker is gone


def _report_loading(tell: Any) -> None:
    """Keep what only a new process must do from counting toward a time limit."""
    from numba.core import event

    seen: set[str] = set()

    class Imports:
        def find_spec(self, name: str, *_: object) -> None:
            if name not in seen:
                seen.add(name)
                tell("import")

    class Kernels(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            tell("loading", 1)

        def on_end(self, _: Any) -> None:
            tell("loading", -1)

    sys.meta_path.insert(0, Imports())
    event.register("numba:compiler_lock", Kernels())


def _portable(error: Exception) -> Exception:
    """Return an exception that survives pickling, with its traceback as a note."""
    shown = "".join(traceback.format_exception(error))
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(repr(error))
    copy.add_note(shown)
    return copy
