"""SLURM's commands, under one rule: a passing failure is waited out, and a lasting one is not."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

from matchboot.core.errors import InputError, RunError
from matchboot.core.text import duration

Result = TypeVar("Result")

PATIENCE = 600.0  # seconds that SLURM may keep failing
_LONGEST_PAUSE, _LONGEST_COMMAND = 30.0, 120.0
_OVERRIDES = ("SBATCH_", "SQUEUE_", "SCANCEL_", "SINFO_", "SLURM_")  # they would beat the profile
_KEPT = ("SLURM_CONF", "SLURM_JWT", "SLURM_SACK_", "SLURM_CLUSTERS")  # how names start
_QUEUE_IS_FULL = "MaxSubmitJob|GrpSubmitJob"
_PASSING = re.compile(  # from slurm_strerror, the system's errors, and sbatch's own
    r"timed out|unable to contact|standby mode|try again|zero bytes|zero length message|"
    r"temporar(il)?y (unable|unavailable|failure)|"
    r"communication \w+ failure|message \w+ failure|failed to send|missing socket|"
    r"unexpected message|insane message|protocol authentication|connection (refused|reset)|"
    r"not connected|no route to host|is unreachable|(connect|talking) to (the )?database|"
    r"can't be reached now|rate limit|" + _QUEUE_IS_FULL,
    re.IGNORECASE,
)
# When each of several clusters has refused a job, sbatch ends by wrongly blaming the database.
_FALSE_BLAME = re.compile(r"(?<=any of the specified clusters)\n.*talking to the database.*")


class SlurmError(RunError):
    """A SLURM command failed."""

    @property
    def is_passing(self) -> bool:
        """Whether the same command may work later."""
        return bool(_PASSING.search(str(self)))

    @property
    def is_queue_full(self) -> bool:
        """Whether a job was refused by a limit on the number of jobs in the queue."""
        return bool(re.search(_QUEUE_IS_FULL, str(self)))

    @property
    def may_have_worked(self) -> bool:
        """Whether only its reply may be lost."""
        return self.is_passing and not self.is_queue_full


def call(command: Sequence[str], script: str = "") -> str:
    """Run a command once, and return its output."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if name.startswith(_KEPT) or not name.startswith(_OVERRIDES)
    }
    try:
        done = subprocess.run(
            command,
            input=script,
            capture_output=True,
            encoding=sys.getfilesystemencoding(),  # a script holds paths, which must match the disk
            errors="replace",
            env=environment,
            timeout=_LONGEST_COMMAND,
            start_new_session=True,  # so that Ctrl-C cannot cut a command short
        )
    except FileNotFoundError:
        raise InputError(
            f"{command[0]} is not on the PATH. Run this on a SLURM cluster's login node, or try "
            "it with cluster/slurm-nodes."
        ) from None
    except subprocess.TimeoutExpired:
        raise SlurmError(f"{command[0]} timed out after two minutes.") from None
    except BlockingIOError as error:  # a login node's limit on processes
        raise SlurmError(f"{command[0]} could not start: {error.strerror}.") from None
    if done.returncode < 0:
        raise SlurmError(f"{command[0]} was ended by signal {-done.returncode}. Try again.")
    if done.returncode:
        output = _FALSE_BLAME.sub("", done.stderr + done.stdout).strip()
        raise SlurmError(f"{command[0]} failed with exit status {done.returncode}: {output}")
    return done.stdout


class Outage:
    """A run of failures, with pauses between them that grow."""

    def __init__(self, patience: float | None = None) -> None:
        self._patience = PATIENCE if patience is None else patience
        self._began, self._failures = time.monotonic(), 0

    def pause(self) -> float:
        """Count a failure, and return the seconds to wait before the next try."""
        self._failures += 1
        return min(2.0 ** min(self._failures - 1, 10), _LONGEST_PAUSE)

    def excuse(self) -> None:
        """Do not count the time so far."""
        self._began = time.monotonic()

    def is_hopeless(self, error: SlurmError) -> bool:
        """Whether to give up."""
        return not error.is_passing or time.monotonic() - self._began >= self._patience

    def notice(self, error: SlurmError) -> str:
        """Say what is going on."""
        return f"{error}\nThat may pass. Trying again, for up to {duration(self._patience)}."


def patiently(
    attempt: Callable[[], Result], patience: float | None = None, *, waits_for_room: bool = True
) -> Result:
    """Repeat an attempt while it fails in a way that may pass.

    A limit on the number of jobs in the queue counts as such a failure only if ``waits_for_room``.
    """
    outage = Outage(patience)
    is_announced = False
    while True:
        try:
            return attempt()
        except SlurmError as error:
            if outage.is_hopeless(error):
                raise
            if error.is_queue_full and not waits_for_room:
                raise
            if not is_announced:
                print(outage.notice(error), file=sys.stderr, flush=True)
                is_announced = True
            time.sleep(outage.pause())
