"""One R process that runs ``server.R``, and the requests that it serves."""

import contextlib
import os
import shutil
import socket
import subprocess
import warnings
import weakref
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from matchboot.core.errors import InputError, ProcessEnded, how_it_ended
from matchboot.core.threads import ONE_BLAS_THREAD
from matchboot.study.usercode.loading import RCodeError
from matchboot.study.usercode.r.lifetime import TiedProcess
from matchboot.study.usercode.r.link import Link

Answer = Callable[[dict[str, Any]], Any]
"""Answers a question that R asks in the course of a request."""

_SERVER = Path(__file__).with_name("server.R")
_SECONDS_TO_QUIT = 2
# The start of .Random.seed: the code of R's default generators, and a position in their state.
# The position 624 is the end of the Mersenne Twister's state, so the first draw renews that state.
_DEFAULT_GENERATOR = np.array([10403, 624], np.int32)


class RWarning(UserWarning):
    """What a user's R code warned of."""


def random_seed(rng: np.random.Generator) -> NDArray[np.int32]:
    """Draw a whole ``.Random.seed`` for R's default generator."""
    state = rng.bit_generator.random_raw(312).view(np.int32)  # 624 integers of 32 bits
    return np.concatenate([_DEFAULT_GENERATOR, state])


def chosen_rscript() -> str:
    """Return the name or the path of the program that runs R."""
    return os.environ.get("RSCRIPT") or "Rscript"


class RProcess:
    """An R that starts in a folder, with some further environment variables, and no profile."""

    def __init__(self, folder: Path, variables: Mapping[str, str]) -> None:
        rscript = _find_rscript()
        self._link = Link()
        variables = {
            **ONE_BLAS_THREAD,
            # R's package parallel picks its port at random. All our R processes start from the same
            # seed, so they could pick the same port.
            "R_PARALLEL_PORT": str(_free_port()),
            **os.environ,
            **variables,
            "MATCHBOOT_PORT": str(self._link.port),
            "MATCHBOOT_SECRET": self._link.secret,
            "MATCHBOOT_SERVER": str(_SERVER.parent),
        }
        tied = TiedProcess([rscript, "--no-init-file", str(_SERVER)], folder, variables)
        self._process = tied.process
        self.close = weakref.finalize(self, _close, tied, self._link, os.getpid())
        try:
            self._link.wait_for_r(self.has_ended)
        except EOFError:
            self.close()
            raise InputError(
                f"{rscript} stopped at its start, with the status {self._process.returncode}. "
                "matchboot needs a working R of version 4.1 or later."
            ) from None

    def has_ended(self) -> bool:
        """Say whether R has quit or crashed."""
        return self._process.poll() is not None

    def request(self, task: str, answer: Answer, **details: Any) -> Any:
        """Have ``server.R`` do a task, and return its value. R's warnings and errors are raised."""
        try:
            reply, failure = self._converse({"task": task, **details}, answer)
        except BaseException:  # such as Ctrl-C, which leaves R in the midst of its task
            self._process.kill()
            self.close()
            raise
        for text in reply["warned"]:
            warnings.warn(text, RWarning, stacklevel=2)
        if "error" not in reply:
            return reply["value"]
        if failure is not None and not isinstance(failure, ValueError):
            raise failure  # only a ValueError means that the R code asked for something wrong
        raise RCodeError(reply["error"], reply["frames"])

    def _converse(self, request: dict[str, Any], answer: Answer) -> tuple[Any, Exception | None]:
        """Send a request, and answer R's questions until R gives its final reply.

        Return that reply, and the last exception that ``answer`` raised, if any.
        """
        failure = None
        reply = self._exchange(request)
        while "question" in reply:
            try:
                message = {"task": "answer", "value": answer(reply["question"])}
            except Exception as error:
                if not self.close.alive:  # ``answer`` called this same R, which has now ended
                    raise
                message = {"task": "answer", "error": str(error)}
                failure = error
            reply = self._exchange(message)
        return reply, failure

    def _exchange(self, message: Mapping[str, Any]) -> Any:
        try:
            return self._link.exchange(message, self.has_ended)
        except (EOFError, OSError):
            self.close()
            raise ProcessEnded(how_it_ended(self._process.returncode, "R")) from None


def _close(tied: TiedProcess, link: Link, parent_id: int) -> None:
    """Let R quit by itself if it will, and then end whatever is left."""
    if parent_id != os.getpid():  # this is a fork of the process that R belongs to
        return
    link.close()
    with contextlib.suppress(subprocess.TimeoutExpired):
        tied.process.wait(_SECONDS_TO_QUIT)
    tied.end()


def _find_rscript() -> str:
    path = shutil.which(chosen_rscript())
    if path is None:
        raise InputError(
            f"R is needed, but there is no program {chosen_rscript()} on {socket.gethostname()}. "
            "Put Rscript on the PATH, or its full path in $RSCRIPT. On a cluster, load R in the "
            "profile's job_script_prologue."
        )
    return str(Path(path).absolute())


def _free_port() -> int:
    with socket.socket() as trial:
        trial.bind(("127.0.0.1", 0))
        return int(trial.getsockname()[1])
