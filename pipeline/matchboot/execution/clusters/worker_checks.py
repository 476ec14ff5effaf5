"""Checking that each new worker can run the study, before it counts as ready for tasks.

The *driver*, the process that runs the study, sends the worker a *probe*. That is a small task
which reports the worker's version of matchboot, and whether it has the study's requirements. A
worker that lacks files is sent a second probe with copies of them. The driver waits for answers
only briefly, and only while no worker is ready, so a silent worker holds up no other.
"""

import contextlib
import pickle
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from typing import Any

import distributed

from matchboot.core.errors import MatchbootError, RunError
from matchboot.core.version import __version__
from matchboot.execution.worker.worker_requirements import WorkerRequirements, forget

_LONGEST_SILENCE = 60.0  # seconds that a worker may be connected, and yet out of reach
_FIRST_WAIT = 0.4  # seconds to wait for answers while no worker is ready
_FIRST_WAIT_STEP = 0.002  # seconds between looks during that wait
_ANSWER_TIMEOUT = 5  # seconds to fetch the result of a probe that has finished

ProbeResult = tuple[str | None, bool]
"""The worker's version of matchboot, if it has any, and whether it has the requirements."""

ProbeAnswer = ProbeResult | Exception | None
"""A probe's result, or what the probe raised, or None if its worker cannot be reached."""


class WorkerChecks:
    """Probes each worker once, and keeps the addresses of those that are ready."""

    def __init__(self, client: distributed.Client) -> None:
        self.requirements: WorkerRequirements | None = None
        self.ready: set[str] = set()
        self._client = client
        self._probes: dict[str, distributed.Future[Any]] = {}
        self._sent_files_to: set[str] = set()
        self._silent_since: dict[str, float] = {}

    def gather_answers(self, connected: Iterable[str]) -> dict[str, ProbeAnswer]:
        """Probe the new workers at these addresses, and return the answers so far, by address."""
        unchecked = set(connected) - self.ready
        for address in self._probes.keys() - unchecked:  # these workers have left
            self._probes.pop(address).release()
        for address in unchecked - self._probes.keys():
            self._send_probe(address, self.requirements)
        if not self.ready:  # the driver has nothing else to do yet
            self._wait_briefly()

        answers: dict[str, ProbeAnswer] = {}
        answered = [address for address, probe in self._probes.items() if probe.done()]
        for address in answered:
            try:
                answers[address] = self._probes.pop(address).result(timeout=_ANSWER_TIMEOUT)
            except (OSError, CancelledError, distributed.KilledWorker):
                # The worker may just be leaving. If it stays, it is probed again.
                since = self._silent_since.setdefault(address, time.monotonic())
                if time.monotonic() - since > _LONGEST_SILENCE:
                    answers[address] = None
            except Exception as error:
                answers[address] = error
        return answers

    def act_on(self, address: str, answer: ProbeAnswer) -> None:
        """Count a worker as ready, or send it the files that it lacks, or raise a RunError."""
        if answer is None:
            raise RunError(
                f"The worker at {address} has connected, but the scheduler cannot reach it there. "
                "Make it listen on a network that both share: in a SLURM profile, with interface."
            )
        if isinstance(answer, MatchbootError):
            raise RunError(f"The worker at {address} cannot run this study. {answer}")
        if isinstance(answer, Exception):
            raise RunError(f"The worker at {address} cannot run matchboot: {answer!r}")

        version, has_requirements = answer
        if version != __version__:
            installed = f"matchboot version {version}" if version else "no matchboot"
            raise RunError(
                f"The worker at {address} has {installed}, and the driver has {__version__}. "
                "Install the same version for both."
            )
        if self.requirements is not None and not has_requirements:
            self._send_probe(address, self.requirements.with_files())
            self._sent_files_to.add(address)
        else:
            self.ready.add(address)

    def remove_copies(self) -> None:
        """Have the workers remove their copies of the user's files."""
        requirements = self.requirements
        if requirements is None:
            return
        # Any worker may have made copies of the R code, without being sent a file.
        if not self._sent_files_to and not requirements.r_files:
            return
        with contextlib.suppress(Exception):  # a worker that has left has removed its copies
            probed = self._sent_files_to | self.ready
            connected = list(probed & self._client.nthreads().keys())
            self._client.run(forget, requirements.run, workers=connected, on_error="ignore")

    def _send_probe(self, address: str, requirements: WorkerRequirements | None) -> None:
        pickled = None if requirements is None else pickle.dumps(requirements)
        with warnings.catch_warnings(action="ignore"):  # Dask warns of a task that holds much data
            self._probes[address] = self._client.submit(
                _make_probe(pickled), workers=[address], pure=False, priority=1
            )

    def _wait_briefly(self) -> None:
        deadline = time.monotonic() + _FIRST_WAIT
        while time.monotonic() < deadline:
            if all(probe.done() for probe in self._probes.values()):
                return
            time.sleep(_FIRST_WAIT_STEP)


def _make_probe(pickled_requirements: bytes | None) -> Callable[[], tuple[str | None, bool]]:
    """Return the function that a worker runs to describe itself.

    The worker may lack matchboot. So the function is nested, which makes Dask send its code and not
    its name, and it uses no global name of this module.
    """
    driver_version = __version__

    def probe() -> tuple[str | None, bool]:
        import importlib
        import pickle

        try:
            version = importlib.import_module("matchboot").__version__
        except ImportError:
            return None, False
        if version != driver_version:
            return version, False
        if pickled_requirements is None:
            return version, True
        has_requirements = pickle.loads(pickled_requirements)
        return version, has_requirements()

    return probe
