"""A Dask preload. Schedulers and workers listen for HTTP even with the dashboard off."""

import asyncio
from typing import Any


def dask_setup(server: Any) -> None:
    """Close the HTTP port of the scheduler or worker that is starting."""
    if hasattr(server, "http_server"):
        server.http_server.stop()
    elif server.status.name in ("init", "starting"):
        asyncio.get_running_loop().call_later(0.02, dask_setup, server)
