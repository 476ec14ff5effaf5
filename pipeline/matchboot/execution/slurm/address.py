"""Where the scheduler listens, so that the compute nodes reach it."""

import contextlib
import ipaddress
import socket

from matchboot.core.errors import MatchbootError
from matchboot.execution.slurm.commands import call, patiently

_MOST_NODES = 20  # whose names are looked up


def is_loopback(host: str) -> bool:
    """Whether an address or a name can only mean this host."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def own_address(options: list[str]) -> str:
    """Return this host's name, or its address toward the nodes if the name gives only loopback.

    A stock Debian resolves its own name to 127.0.1.1. ``options`` tell sinfo which nodes to list.
    """
    name = socket.gethostname()
    with contextlib.suppress(OSError):
        if not is_loopback(socket.gethostbyname(name)):
            return name
    nodes: list[str] = []
    with contextlib.suppress(MatchbootError):
        listed = patiently(lambda: call(["sinfo", "-h", "-N", "-o", "%o", *options]))
        nodes = [line.strip() for line in listed.splitlines() if not line.startswith("CLUSTER: ")]
    for node in list(dict.fromkeys(nodes))[:_MOST_NODES]:
        with contextlib.suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as route:
            route.connect((node, 9))  # this only consults the routing table, and sends nothing
            if not is_loopback(address := str(route.getsockname()[0])):
                return address
    return name
