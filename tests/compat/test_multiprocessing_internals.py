"""The private names of multiprocessing that matchboot relies on."""

import inspect
import sys
from multiprocessing import connection, forkserver, resource_tracker, util

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux uses the fork server")
UPDATE = "Update matchboot/compat/multiprocessing_internals.py."


@pytest.mark.parametrize(
    ("module", "path"),
    [
        (forkserver, "ensure_running"),
        (forkserver, "_forkserver._forkserver_pid"),
        (forkserver, "_forkserver._stop"),
        (resource_tracker, "ensure_running"),
        (util, "abstract_sockets_supported"),
    ],
)
def test_a_private_name_still_exists(module, path):
    owner = module
    for name in path.split("."):
        assert hasattr(owner, name), f"{module.__name__}.{path} is gone. {UPDATE}"
        owner = getattr(owner, name)


def test_the_fork_servers_socket_is_a_file(monkeypatch):
    source = inspect.getsource(forkserver.ForkServer.ensure_running)
    assert "arbitrary_address" in source, f"The fork server names its socket otherwise. {UPDATE}"
    monkeypatch.setattr(util, "abstract_sockets_supported", False)
    address = connection.arbitrary_address("AF_UNIX")
    assert not address.startswith("\0"), f"The fork server would use an abstract socket. {UPDATE}"
