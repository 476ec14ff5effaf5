"""The socket between this process and one R. R connects on 127.0.0.1, and sends a secret."""

import contextlib
import secrets
import select
import socket
from collections.abc import Callable, Mapping
from typing import IO, Any

from matchboot.study.usercode.r.exchange import Decoder, encoded

_POLL_SECONDS = 0.05  # between checks that R still runs
_SECONDS_FOR_THE_SECRET = 10


class Link:
    """Python's end of the socket.

    It keeps listening, since R connects again if the user's code has closed R's connections.
    Its methods raise ``EOFError`` once ``has_ended`` says that R is gone.
    """

    def __init__(self) -> None:
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port: int = self._listener.getsockname()[1]
        self.secret = secrets.token_hex()
        self._connection: socket.socket | None = None
        self._replies: IO[bytes] | None = None

    def wait_for_r(self, has_ended: Callable[[], bool]) -> None:
        """Wait until R has connected."""
        while self._connection is None:
            self._wait([self._listener], has_ended)
            self._accept()

    def exchange(self, message: Mapping[str, Any], has_ended: Callable[[], bool]) -> Any:
        """Send a message, and return R's reply."""
        if self._connection is None:
            raise EOFError
        self._connection.sendall(encoded(message))
        while True:
            self.wait_for_r(has_ended)
            assert self._replies is not None
            if self._connection not in self._wait([self._connection, self._listener], has_ended):
                self._accept()
                continue
            try:
                return Decoder(self._replies).read()
            except (EOFError, ConnectionError):
                self._disconnect()

    def close(self) -> None:
        """Close the sockets. An idle R then quits."""
        self._disconnect()
        self._listener.close()

    def _wait(
        self, sockets: list[socket.socket], has_ended: Callable[[], bool]
    ) -> list[socket.socket]:
        while True:
            ready, _, _ = select.select(sockets, [], [], _POLL_SECONDS)
            if ready:
                return ready
            if has_ended():  # a process that R forked may still hold the socket open
                raise EOFError

    def _accept(self) -> None:
        """Take a waiting connection in place of the present one, if it shows the secret."""
        connection, _ = self._listener.accept()
        connection.settimeout(_SECONDS_FOR_THE_SECRET)
        received = b""
        with contextlib.suppress(OSError):
            received = connection.recv(len(self.secret))
        if not secrets.compare_digest(received, self.secret.encode()):
            connection.close()
            return
        self._disconnect()
        connection.settimeout(None)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._connection = connection
        self._replies = connection.makefile("rb")

    def _disconnect(self) -> None:
        if self._replies is not None:
            self._replies.close()
        if self._connection is not None:
            self._connection.close()
        self._replies = None
        self._connection = None
