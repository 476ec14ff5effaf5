"""JSON objects that carry their own checksum, so that a changed digit shows.

The plan and the summary's cache are stored this way, so that they are checked and not trusted.
"""

import json
import zlib
from typing import Any

_CHECKSUM_KEY = "checksum"


def seal(content: dict[str, Any]) -> bytes:
    """Return an object as JSON, with the checksum of its entries added as the last entry."""
    # The reader computes the checksum from parsed JSON, in which every key has become text.
    as_parsed = json.loads(json.dumps(content))
    return json.dumps(content | {_CHECKSUM_KEY: _checksum(as_parsed)}).encode()


def unseal(stored: dict[str, Any]) -> bool:
    """Remove the checksum from a parsed object, and return whether the object had a checksum.

    A wrong checksum raises ``ValueError``.
    """
    if _CHECKSUM_KEY not in stored:
        return False
    stored_checksum = stored.pop(_CHECKSUM_KEY)
    if stored_checksum != _checksum(stored):
        raise ValueError("its content does not match its checksum")
    return True


def _checksum(content: dict[str, Any]) -> str:
    return f"{zlib.crc32(json.dumps(content).encode()):08x}"
