"""What matchboot needs of the fork server that ``multiprocessing`` does not document.

The standard library starts that server only on demand, and has no public way to stop it.
"""

import os
import signal
from multiprocessing import forkserver, resource_tracker, util
from typing import Any, cast


def start_fork_server(preload: list[str]) -> None:
    """Start the fork server now, and have it import these modules before its first fork.

    Linux's abstract sockets have no permissions, so other users of the machine could reach one.
    They are therefore turned off for this process, and the server listens in a private folder.
    """
    cast(Any, util).abstract_sockets_supported = False
    forkserver.set_forkserver_preload(preload)
    forkserver.ensure_running()


def kill_fork_server() -> None:
    """End the running fork server at once, without waiting for it to finish its imports."""
    server = cast(Any, forkserver)._forkserver
    os.kill(server._forkserver_pid, signal.SIGKILL)
    server._stop()


def start_resource_tracker() -> None:
    """Start the process that removes leaked semaphores, unless it is running already."""
    resource_tracker.ensure_running()
