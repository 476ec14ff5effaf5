"""Random streams that depend on what is computed, and never on where or when it is computed.

So a replication gives the same rows on any worker, in any order, and beside any other cells. The
keys and the hashes in this module determine every stored draw, and must not change.
"""

import contextlib
import hashlib
import json
import random
import struct
from collections.abc import Iterator, Sequence, Set
from dataclasses import replace

import numpy as np

from matchboot.core.errors import InputError, suggest
from matchboot.core.labels import canonical, digest, format_label, parse_label
from matchboot.store.plan import Design

_PLACEHOLDER_SEED = np.random.SeedSequence(0)  # for a generator whose state is then overwritten
_as_four_words = struct.Struct("<4Q").unpack  # 32 bytes as four 64-bit integers


class Stream:
    """The random generators of one DGP, estimator or method on one design, by replication.

    Each generator is NumPy's SFC64. Its state is the SHA-256 hash of one text: ``key`` as JSON,
    followed by the number of the replication. In a study, ``key`` is the study's seed, the
    ``design_key``, and the labels of any estimator and method.

    By default a stream resets and reuses its generator objects, which is ten times as quick as
    making new ones. A user's code may keep its generator or spawn from it, and so needs ``fresh``,
    which makes a new object with the same draws. Such code may also draw from the global generators
    of NumPy and Python, so ``fresh`` seeds those too.
    """

    def __init__(self, *key: object, fresh: bool = False) -> None:
        self._key_as_json = json.dumps(canonical(key), separators=(",", ":")).encode()
        self._fresh = fresh
        self._generators: dict[int, np.random.Generator] = {}

    def __call__(self, replication: int, place: int = 0) -> np.random.Generator:
        """Return the generator as it is at the start of a replication.

        The next call with the same ``place`` resets that generator. To use several replications'
        generators at the same time, give each a place of its own.
        """
        key = b"%b%d" % (self._key_as_json, replication)
        words = _as_four_words(hashlib.sha256(key).digest())
        generator = self._generators.get(place)
        if self._fresh:
            seed_global_generators(key)
            # The seed given here decides the generators that a user's code spawns.
            generator = np.random.Generator(np.random.SFC64(list(words)))
        elif generator is None:
            generator = np.random.Generator(np.random.SFC64(_PLACEHOLDER_SEED))
            self._generators[place] = generator
        generator.bit_generator.state = {
            "bit_generator": "SFC64",
            "state": {"state": words},
            "has_uint32": 0,
            "uinteger": 0,
        }
        return generator


def seed_global_generators(key: bytes) -> None:
    """Seed what ``np.random.rand``, ``random.random`` and scikit-learn's defaults draw from.

    NumPy gets the first half of the key's SHA-512 hash, and Python gets the second.
    """
    hashed = hashlib.sha512(key).digest()
    np.random.seed(np.frombuffer(hashed[:32], "<u4"))  # noqa: NPY002
    random.seed(int.from_bytes(hashed[32:]))


@contextlib.contextmanager
def preserving_global_generators() -> Iterator[None]:
    """Restore the global generators afterwards, so that the user's own session is not reseeded."""
    numpy_state = np.random.get_state()  # noqa: NPY002
    python_state = random.getstate()
    try:
        yield
    finally:
        np.random.set_state(numpy_state)  # noqa: NPY002
        random.setstate(python_state)


def design_key(design: Design) -> list[object]:
    """Return the values that seed a design's streams, together with the study's seed."""
    if design.common is not None:
        return list(json.loads(design.common))
    return [design.dgp.label, design.n, design.alpha]


def with_common_numbers(
    designs: tuple[Design, ...], names: str | Sequence[str], *, where: str
) -> tuple[Design, ...]:
    """Give common random numbers to the designs that differ only in the parameters ``names``."""
    common = {names} if isinstance(names, str) else set(names)
    if not common:
        return designs
    parameters: set[str] = set()
    for design in designs:
        parameters.update(design.dgp.parameters)
    unknown = sorted(common - parameters)
    if unknown:
        raise InputError(
            f"{where}: common_random_numbers names {unknown[0]!r}, which is no parameter of a DGP. "
            f"{suggest(unknown[0], sorted(parameters))}"
        )
    return tuple(_seeded_without(common, design) for design in designs)


def _seeded_without(common: Set[str], design: Design) -> Design:
    """Leave the ``common`` parameters out of the key that seeds a design."""
    label = design.dgp.label
    name, parameters = parse_label(label)
    if not common.isdisjoint(parameters):
        remaining = {key: value for key, value in parameters.items() if key not in common}
        label = format_label(name, remaining)
    n = None if "n" in common else design.n
    alpha = None if "alpha" in common or "share" in common else design.alpha

    shared_key = [label, n, alpha]
    if shared_key == design_key(design):
        # The key is unchanged, as when the common parameters are at their defaults, which a label
        # omits. Such a design keeps its draws and its stored rows.
        return design
    key_as_json = json.dumps(canonical(shared_key))
    cells = tuple(
        replace(cell, fingerprint=digest(cell.fingerprint, key_as_json)) for cell in design.cells
    )
    return replace(design, common=key_as_json, cells=cells)
