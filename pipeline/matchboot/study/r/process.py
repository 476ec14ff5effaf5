"""The R process: started when it is first needed, and again if it has ended."""

import contextlib
import os
import secrets
import select
import shutil
import socket
import subprocess
import threading
import warnings
import weakref
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from matchboot.core.errors import InputError, ProcessEnded, how_it_ended
from matchboot.study.r.exchange import Decoder, encoded
from matchboot.study.user_code import ForeignError

Answer = Callable[[dict[str, Any]], Any]
"""Answers a question that R asks in the course of a request."""

_TICK = 0.2
_TWISTER = np.array([10403, 624], np.int32)  # R's default generators, with a state to come
_own = threading.local()


class RWarning(UserWarning):
    """What a user's R code warned of."""


class R:
    """An R process, which connects to us on 127.0.0.1 and proves itself with a secret."""

    def __init__(self, rscript: str) -> None:
        self.key = rscript, os.getpid()
        self.known: dict[Any, Any] = {}  # what has been loaded into it
        secret = secrets.token_hex()
        with socket.create_server(("127.0.0.1", 0)) as server:
            ours = {"MATCHBOOT_PORT": str(server.getsockname()[1]), "MATCHBOOT_SECRET": secret}
            self.process = subprocess.Popen(
                [rscript, str(Path(__file__).with_name("server.R"))],
                stdin=subprocess.DEVNULL,
                stdout=2,
                env={"OPENBLAS_NUM_THREADS": "1", **os.environ, **ours},
            )
            try:
                self._link = self._accept(server, secret.encode())
            except EOFError:
                raise InputError(
                    f"{rscript} stopped at its start, with the status {self.process.wait()}. "
                    "matchboot needs a working R of version 4.1 or later."
                ) from None
        self._replies = self._link.makefile("rb")
        self.close = weakref.finalize(self, _end, self.process, self._link, self._replies, self.key)

    def _accept(self, server: socket.socket, secret: bytes) -> socket.socket:
        while True:
            self._wait_for(server)
            link = server.accept()[0]
            link.settimeout(10)
            with contextlib.suppress(OSError):
                if secrets.compare_digest(link.recv(len(secret)), secret):
                    link.settimeout(None)
                    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    return link
            link.close()

    def _wait_for(self, source: socket.socket) -> None:
        while not select.select([source], [], [], _TICK)[0]:
            if self.process.poll() is not None:  # a process that it forked may hold the socket
                raise EOFError

    def _exchange(self, message: Mapping[str, Any]) -> Any:
        try:
            self._link.sendall(encoded(message))
            self._wait_for(self._link)
            return Decoder(self._replies).read()
        except (EOFError, OSError):
            self.close()
            raise ProcessEnded(how_it_ended(self.process.returncode, "R")) from None

    def request(self, task: str, rng: np.random.Generator, answer: Answer, **details: Any) -> Any:
        """Have ``server.R`` do a task, with R's whole generator drawn from ``rng``."""
        seed = np.concatenate([_TWISTER, rng.bit_generator.random_raw(312).view(np.int32)])
        folder, mishap = os.getcwd(), None  # noqa: PTH109  (it is quicker)
        message = {"task": task, "folder": folder, "seed": seed, **details}
        try:
            while "question" in (reply := self._exchange(message)):
                try:
                    message = {"task": "answer", "value": answer(reply["question"])}
                except Exception as error:
                    if not self.close.alive:
                        raise
                    message, mishap = {"task": "answer", "error": str(error)}, error
        except BaseException:  # such as Ctrl-C, which leaves R in the midst of its task
            self.process.kill()
            self.close()
            raise
        for text in reply["warned"]:
            warnings.warn(text, RWarning, stacklevel=2)
        if "error" not in reply:
            return reply["value"]
        if mishap is not None and not isinstance(mishap, ValueError):  # it is not the R code's
            raise mishap
        raise ForeignError(reply["error"], reply["frames"])


def _end(process: "subprocess.Popen[bytes]", link: socket.socket, replies: Any, key: Any) -> None:
    """Let R quit, which removes its temporary folder."""
    if key[1] == os.getpid():
        replies.close()
        link.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(2)
        process.kill()
        process.wait()


def running() -> R:
    """Return this thread's R."""
    wanted = os.environ.get("RSCRIPT") or "Rscript"
    found: R | None = getattr(_own, "r", None)
    if found is None or found.process.poll() is not None or _own.key != (wanted, os.getpid()):
        if (rscript := shutil.which(wanted)) is None:
            raise InputError(
                f"R is needed, but there is no program {wanted} on {socket.gethostname()}. Put "
                "Rscript on the PATH, or its full path in $RSCRIPT. On a cluster, load R in the "
                "profile's job_script_prologue."
            )
        found = _own.r = R(rscript)
        _own.key = wanted, os.getpid()
    return found
