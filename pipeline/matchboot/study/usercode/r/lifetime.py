"""Starting a program so that it ends when this process does, with all that it has started.

R cannot notice a lost parent while it computes, and a process that is killed cannot tidy up. So
something outside both must act: a small watching shell on Linux and macOS, and on Windows a job
object, which is a group of processes that the system ends together.
"""

import contextlib
import ctypes
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

# The watcher reads from a pipe that only this process can write to, so the read ends when this
# process does. The watcher then ends its own process group, which the program has joined, and
# removes the temporary folder. The watcher runs in the background of a shell that exits at once, so
# it is not among this process's descendants, which a supervisor may kill first.
_WATCHER = """
exec 3<&0
(
  trap '' HUP INT TERM
  read -r line <&3
  kill -s TERM 0
  sleep 1
  rm -rf "$1"
  kill -s KILL 0
) &
"""
_open_pipes: set[int] = set()


class TiedProcess:
    """A program that cannot outlive this process. What it prints goes to standard error."""

    def __init__(self, command: Sequence[str], folder: Path, variables: Mapping[str, str]) -> None:
        """Start the program in ``folder``, or in an empty folder if ``folder`` does not exist.

        ``variables`` is the program's whole environment.
        """
        self._temporary_folder = tempfile.mkdtemp(prefix="R-for-matchboot-")
        self._group: int | None = None
        if sys.platform != "win32":
            self._start_watcher()
        try:
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=2,
                cwd=folder if folder.is_dir() else self._temporary_folder,
                env={**variables, "TMPDIR": self._temporary_folder},
                process_group=self._group,
            )
        except OSError:
            self._tidy_up()
            raise
        if sys.platform == "win32":
            self._job = _put_in_job(self.process.pid)

    def _start_watcher(self) -> None:
        reading_end, self._pipe = os.pipe()
        _open_pipes.add(self._pipe)
        watcher = subprocess.Popen(
            ["/bin/sh", "-c", _WATCHER, "matchboot-watcher", self._temporary_folder],
            stdin=reading_end,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd="/",
            process_group=0,
        )
        os.close(reading_end)
        watcher.wait()
        self._group = watcher.pid

    def end(self) -> None:
        """End the program and all that it has started, and remove their temporary files."""
        self.process.kill()
        self.process.wait()
        if sys.platform == "win32":
            ctypes.windll.kernel32.CloseHandle(self._job)
        self._tidy_up()

    def _tidy_up(self) -> None:
        if sys.platform != "win32" and self._group is not None:
            with contextlib.suppress(OSError):
                os.killpg(self._group, signal.SIGKILL)
            _open_pipes.discard(self._pipe)
            os.close(self._pipe)
        shutil.rmtree(self._temporary_folder, ignore_errors=True)


def _close_inherited_pipes() -> None:
    """Keep a fork of this process from holding the watchers' pipes open."""
    while _open_pipes:
        os.close(_open_pipes.pop())


if sys.platform == "win32":

    def _put_in_job(process_id: int) -> ctypes.c_void_p:
        """Return a job that holds a process. Windows ends a job when its last handle is closed."""
        extended_limits = 9
        kill_on_job_close = 0x2000
        may_set_quota_and_terminate = 0x0101
        limits = (ctypes.c_uint32 * 36)()  # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, on 64 bits
        limits[4] = kill_on_job_close  # the field LimitFlags

        kernel = ctypes.windll.kernel32
        job = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
        kernel.SetInformationJobObject(job, extended_limits, limits, ctypes.sizeof(limits))
        process = ctypes.c_void_p(kernel.OpenProcess(may_set_quota_and_terminate, 0, process_id))
        kernel.AssignProcessToJobObject(job, process)
        kernel.CloseHandle(process)
        return job

else:
    os.register_at_fork(after_in_child=_close_inherited_pipes)
