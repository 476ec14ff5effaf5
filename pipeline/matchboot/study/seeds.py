"""Random streams that depend on what is computed, never on where or when."""

import hashlib
import json
import struct

import numpy as np

from matchboot.core.labels import canonical


class Stream:
    """The generators of one DGP, estimator or method on one design, by replication.

    The state of NumPy's SFC64 is the SHA-256 of the key as JSON, followed by the replication.
    One generator is set again and again, which is ten times as quick as making one. Code that
    may keep its generator, or spawn from it, needs a ``fresh`` one; the draws are the same.
    """

    def __init__(self, *key: object, fresh: bool = False) -> None:
        self._text = json.dumps(canonical(key), separators=(",", ":")).encode()
        self._fresh = fresh
        self._generator = np.random.Generator(np.random.SFC64(0))

    def __call__(self, replication: int) -> np.random.Generator:
        """Return the generator at the start of a replication."""
        words = struct.unpack("<4Q", hashlib.sha256(b"%b%d" % (self._text, replication)).digest())
        generator = np.random.Generator(np.random.SFC64(words)) if self._fresh else self._generator
        generator.bit_generator.state = {
            "bit_generator": "SFC64",
            "state": {"state": words},
            "has_uint32": 0,
            "uinteger": 0,
        }
        return generator
