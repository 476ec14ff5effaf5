"""Where the scheduler listens, so that the compute nodes reach it."""

import contextlib
import socket
from ipaddress import ip_address

from matchboot.core.errors import MatchbootError
from matchboot.execution.clusters.slurm.commands import call, patiently

_MOST_NODES = 20  # whose names are looked up


def own_address(options: list[str]) -> str:
    """Return this host's name, or its address toward the nodes if the name gives only loopback.

    A stock Debian resolves its own name to 127.0.1.1. ``options`` tell sinfo which nodes to list.
    """
    name = socket.gethostname()
    with contextlib.suppress(OSError):
        if not ip_address(socket.gethostbyname(name)).is_loopback:
            return name
    nodes: list[str] = []
    with contextlib.suppress(MatchbootError):
        listed = patiently(lambda: call(["sinfo", "-h", "-N", "-o", "%o", *options]))
        nodes = [line.strip() for line in listed.splitlines() if not line.startswith("CLUSTER: ")]
    for node in list(dict.fromkeys(nodes))[:_MOST_NODES]:
        with contextlib.suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as route:
            route.connect((node, 9))  # this only consults the routing table, and sends nothing
            if not ip_address(address := str(route.getsockname()[0])).is_loopback:
                return address
    return name
