"""Running SLURM's commands. A transient failure is waited out, and a lasting one is raised."""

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

CLUSTER_HEADING = "CLUSTER: "
"""With ``--clusters``, squeue and sinfo start each cluster's output with such a line."""

PATIENCE = 600.0  # seconds that SLURM may keep failing
_LONGEST_PAUSE = 30.0  # seconds between two tries
_MOST_DOUBLINGS = 10  # of that pause, so that the power cannot overflow
_COMMAND_TIMEOUT = 120.0  # seconds

# Environment variables that start like this would override the profile, so commands do not get
# them. The exceptions say how to reach SLURM.
_DROPPED_PREFIXES = ("SBATCH_", "SQUEUE_", "SCANCEL_", "SINFO_", "SLURM_")
_KEPT_PREFIXES = ("SLURM_CONF", "SLURM_JWT", "SLURM_SACK_", "SLURM_CLUSTERS")

_QUEUE_IS_FULL = "MaxSubmitJob|GrpSubmitJob"
_TRANSIENT = re.compile(  # from slurm_strerror, the system's errors, and sbatch's own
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
    def is_transient(self) -> bool:
        """Whether the same command may work later."""
        return bool(_TRANSIENT.search(str(self)))

    @property
    def is_queue_full(self) -> bool:
        """Whether a job was refused by a limit on the number of jobs in the queue."""
        return bool(re.search(_QUEUE_IS_FULL, str(self)))

    @property
    def may_have_worked(self) -> bool:
        """Whether SLURM may have carried out the command, so that only its reply was lost."""
        return self.is_transient and not self.is_queue_full


def call(command: Sequence[str], script: str = "") -> str:
    """Run a command once, with ``script`` as its input, and return its output."""
    program = command[0]
    environment = {
        name: value
        for name, value in os.environ.items()
        if name.startswith(_KEPT_PREFIXES) or not name.startswith(_DROPPED_PREFIXES)
    }
    try:
        result = subprocess.run(
            command,
            input=script,
            capture_output=True,
            encoding=sys.getfilesystemencoding(),  # a script holds paths, which must match the disk
            errors="replace",
            env=environment,
            timeout=_COMMAND_TIMEOUT,
            start_new_session=True,  # so that Ctrl-C cannot cut a command short
        )
    except FileNotFoundError:
        raise InputError(
            f"{program} is not on the PATH. Run this on a SLURM cluster's login node, or try "
            "it with cluster/slurm-nodes."
        ) from None
    except subprocess.TimeoutExpired:
        raise SlurmError(f"{program} timed out after two minutes.") from None
    except BlockingIOError as error:  # the login node's limit on processes is reached
        raise SlurmError(f"{program} could not start: {error.strerror}.") from None

    if result.returncode < 0:
        raise SlurmError(f"{program} was ended by signal {-result.returncode}. Try again.")
    if result.returncode > 0:
        output = _FALSE_BLAME.sub("", result.stderr + result.stdout).strip()
        raise SlurmError(f"{program} failed with exit status {result.returncode}: {output}")
    return result.stdout


class Outage:
    """A series of failures, tolerated for ``patience`` seconds. None means ``PATIENCE``."""

    def __init__(self, patience: float | None = None) -> None:
        self._patience = PATIENCE if patience is None else patience
        self._began = time.monotonic()
        self._n_failures = 0

    def pause(self) -> float:
        """Count a failure, and return the seconds to wait before the next try: 1, 2, 4, ..."""
        doublings = min(self._n_failures, _MOST_DOUBLINGS)
        self._n_failures += 1
        return min(2.0**doublings, _LONGEST_PAUSE)

    def restart_clock(self) -> None:
        """Do not count the time so far against the patience."""
        self._began = time.monotonic()

    def is_hopeless(self, error: SlurmError) -> bool:
        """Say whether to give up, because this error will last or the patience has run out."""
        return not error.is_transient or time.monotonic() - self._began >= self._patience

    def notice(self, error: SlurmError) -> str:
        """Return the message that tells the user why the command is waiting."""
        return f"{error}\nThat may pass. Trying again, for up to {duration(self._patience)}."


def with_retries(
    attempt: Callable[[], Result], patience: float | None = None, *, waits_for_room: bool = True
) -> Result:
    """Repeat an attempt while its failures are transient, for up to ``patience`` seconds.

    A patience of 0 means a single try, and None means ``PATIENCE``.
    A limit on the number of jobs in the queue counts as transient only if ``waits_for_room``.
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
