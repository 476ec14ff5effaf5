"""Random streams that depend on what is computed, never on where or when."""

import contextlib
import hashlib
import json
import random
import struct
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from matchboot.core.errors import InputError, suggest
from matchboot.core.labels import canonical, digest, format_label, parse_label
from matchboot.store.plan import Design

_ANY_SEED = np.random.SeedSequence(0)
_WORDS = struct.Struct("<4Q").unpack


class Stream:
    """The generators of one DGP, estimator or method on one design, by replication.

    The state of NumPy's SFC64 is the SHA-256 of the key as JSON, followed by the replication.
    A few generators are set again and again, which is ten times as quick as making one. Code that
    may keep its generator, or spawn from it, needs a ``fresh`` one; the draws are the same. Such
    code may also draw from NumPy's and Python's global generators, so those are seeded with it.
    """

    def __init__(self, *key: object, fresh: bool = False) -> None:
        self._text = json.dumps(canonical(key), separators=(",", ":")).encode()
        self._fresh = fresh
        self._generators: dict[int, np.random.Generator] = {}

    def __call__(self, replication: int, place: int = 0) -> np.random.Generator:
        """Return the generator at the start of a replication, until ``place`` is next asked for."""
        key = b"%b%d" % (self._text, replication)
        words, generator = _WORDS(hashlib.sha256(key).digest()), self._generators.get(place)
        if self._fresh:
            seed_global_generators(key)
            generator = np.random.Generator(np.random.SFC64(list(words)))
        elif generator is None:
            generator = self._generators[place] = np.random.Generator(np.random.SFC64(_ANY_SEED))
        generator.bit_generator.state = {
            "bit_generator": "SFC64",
            "state": {"state": words},
            "has_uint32": 0,
            "uinteger": 0,
        }
        return generator


def seed_global_generators(key: bytes) -> None:
    """Seed what ``np.random.rand``, ``random.random`` and scikit-learn's defaults draw from."""
    state = hashlib.sha512(key).digest()
    np.random.seed(np.frombuffer(state[:32], "<u4"))  # noqa: NPY002
    random.seed(int.from_bytes(state[32:]))


@contextlib.contextmanager
def global_generators_kept() -> Iterator[None]:
    """Leave the global generators of the user's own process as they were."""
    numpys, pythons = np.random.get_state(), random.getstate()  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(numpys)  # noqa: NPY002
        random.setstate(pythons)


def design_key(design: Design) -> list[object]:
    """Return what seeds a design's streams, beside the study's seed."""
    own = [design.dgp.label, design.n, design.alpha]
    return own if design.common is None else list(json.loads(design.common))


def with_common_numbers(
    designs: tuple[Design, ...], names: str | Sequence[str], *, where: str
) -> tuple[Design, ...]:
    """Leave some parameters out of the designs' keys, so that all their values share the draws."""
    known = {key for design in designs for key in design.dgp.parameters}
    common = {names} if isinstance(names, str) else set(names)
    for name in sorted(common - known):
        raise InputError(
            f"{where}: common_random_numbers names {name!r}, which is no parameter of a DGP. "
            f"{suggest(name, sorted(known))}"
        )

    def shared(design: Design) -> Design:
        name, parameters = parse_label(design.dgp.label)
        label = format_label(name, {k: v for k, v in parameters.items() if k not in common})
        key = [
            label if common & parameters.keys() else design.dgp.label,
            None if "n" in common else design.n,
            None if common & {"alpha", "share"} else design.alpha,
        ]
        if key == design_key(design):  # as at the parameter's default: the rows stay as they are
            return design
        text = json.dumps(canonical(key))
        cells = (replace(c, fingerprint=digest(c.fingerprint, text)) for c in design.cells)
        return replace(design, common=text, cells=tuple(cells))

    return tuple(map(shared, designs)) if common else designs
