"""The private names of Dask that matchboot relies on, tried on a cluster within this process."""

import asyncio
import socket
import threading
import time

import distributed
import pytest

from matchboot.compat import dask_internals

UPDATE = "Update matchboot/compat/dask_internals.py."
PATIENCE = 20  # seconds


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as cluster:
        yield cluster


def checked(function, *arguments):
    """Call a function, and say what to do if a name that it reads is gone."""
    try:
        return function(*arguments)
    except (AttributeError, KeyError, TypeError) as error:
        pytest.fail(f"Dask has changed what {function.__name__} reads: {error!r}. {UPDATE}")


def is_listening(port):
    with socket.socket() as connection:
        return connection.connect_ex(("127.0.0.1", port)) == 0


def test_no_task_is_cancelled_outside_a_worker():
    assert dask_internals.current_task_is_cancelled() is False


def test_a_task_learns_that_it_is_cancelled(cluster, monkeypatch):
    # The worker shares this process, so a module can carry events that could not be pickled.
    started = threading.Event()
    noticed = threading.Event()
    monkeypatch.setattr(dask_internals, "events", (started, noticed), raising=False)

    def wait_for_cancelling():
        started, noticed = dask_internals.events
        started.set()
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            if dask_internals.current_task_is_cancelled():
                noticed.set()
                return
            time.sleep(0.01)

    with distributed.Client(cluster, set_as_default=False) as client:
        wanted = client.submit(dask_internals.current_task_is_cancelled, pure=False)
        assert checked(wanted.result) is False, f"A wanted task counts as cancelled. {UPDATE}"
        future = client.submit(wait_for_cancelling, pure=False)
        assert started.wait(PATIENCE)
        future.release()
        assert noticed.wait(PATIENCE), f"Dask marks a released task otherwise. {UPDATE}"


def test_the_scheduler_names_its_workers(cluster):
    names = checked(dask_internals.worker_names, cluster)
    assert names == ["0"], f"The scheduler lists its workers otherwise. {UPDATE}"


def test_the_http_port_is_found_and_closed(cluster):
    async def close():
        dask_internals.close_http_port(cluster.scheduler)

    port = checked(dask_internals.dashboard_port, cluster)
    assert is_listening(port), f"The scheduler keeps its HTTP port elsewhere. {UPDATE}"
    cluster.sync(close)
    assert not is_listening(port), f"The scheduler's HTTP port stays open. {UPDATE}"


def test_the_states_of_a_starting_server_keep_their_names():
    names = {status.name for status in distributed.core.Status}
    assert {"init", "starting"} <= names, f"Dask has renamed a server's states. {UPDATE}"


def test_a_failed_start_is_recognised():
    class Broken(distributed.core.Server):
        async def start_unsafe(self):
            raise OSError("no room")

    async def start():
        await Broken({})

    with pytest.raises(RuntimeError) as raised:
        asyncio.run(start())
    assert dask_internals.is_failed_start(raised.value), f"Dask words it otherwise. {UPDATE}"
    assert not dask_internals.is_failed_start(RuntimeError("something else"))


def test_an_abandoned_wait_is_recognised():
    assert hasattr(distributed.client, "AllExit"), f"distributed.client.AllExit is gone. {UPDATE}"
    assert dask_internals.is_abandoned_wait(distributed.client.AllExit())
    assert not dask_internals.is_abandoned_wait(None)
