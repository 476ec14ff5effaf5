"""Choosing the address at which the scheduler listens, so that the compute nodes reach it."""

import contextlib
import socket
from ipaddress import ip_address

from matchboot.core.errors import MatchbootError
from matchboot.execution.clusters.slurm.commands import CLUSTER_HEADING, call, with_retries

_MOST_NODES = 20  # whose names are looked up
_DISCARD_PORT = 9  # any port would do, since nothing is sent


def reachable_address(sinfo_options: list[str]) -> str:
    """Return this host's name, or its address toward the nodes if the name gives only loopback.

    A stock Debian resolves its own name to 127.0.1.1. The options tell sinfo which nodes to list.
    """
    host_name = socket.gethostname()
    with contextlib.suppress(OSError):
        if not ip_address(socket.gethostbyname(host_name)).is_loopback:
            return host_name
    for node in _list_nodes(sinfo_options)[:_MOST_NODES]:
        with contextlib.suppress(OSError):
            address = _address_toward(node)
            if not ip_address(address).is_loopback:
                return address
    return host_name


def _list_nodes(sinfo_options: list[str]) -> list[str]:
    """Return the address of each node once, or nothing if SLURM cannot say."""
    command = ["sinfo", "-h", "-N", "-o", "%o", *sinfo_options]
    try:
        output = with_retries(lambda: call(command))
    except MatchbootError:
        return []
    nodes = [line.strip() for line in output.splitlines() if not line.startswith(CLUSTER_HEADING)]
    return list(dict.fromkeys(nodes))


def _address_toward(node: str) -> str:
    """Return the address of this host through which a node is reached."""
    with socket.socket(type=socket.SOCK_DGRAM) as route:
        route.connect((node, _DISCARD_PORT))  # this only consults the routing table
        address, _port = route.getsockname()
        return str(address)
