"""JSON objects that carry their own checksum, so that a changed digit shows."""

import json
import zlib
from typing import Any

_KEY = "checksum"


def seal(content: dict[str, Any]) -> bytes:
    """Write an object, with the checksum of the rest as its last entry."""
    return json.dumps(content | {_KEY: _checksum(json.loads(json.dumps(content)))}).encode()


def unseal(stored: dict[str, Any]) -> bool:
    """Take the checksum out of a parsed object, and say if it had one. A wrong one is an error."""
    if _KEY not in stored:
        return False
    if stored.pop(_KEY) != _checksum(stored):
        raise ValueError("its content does not match its checksum")
    return True


def _checksum(content: dict[str, Any]) -> str:
    return f"{zlib.crc32(json.dumps(content).encode()):08x}"
