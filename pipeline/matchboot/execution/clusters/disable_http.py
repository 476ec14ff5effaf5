"""A Dask preload that closes the HTTP port, which stays open even with the dashboard off."""

from typing import Any

from matchboot.compat.dask_internals import close_http_port


def dask_setup(server: Any) -> None:
    """Dask calls this with the scheduler or worker that is starting."""
    close_http_port(server)
