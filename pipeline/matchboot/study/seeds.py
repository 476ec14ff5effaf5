"""Random streams that depend on what is computed, never on where or when."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from matchboot.core.errors import InputError, suggest
from matchboot.core.labels import canonical, digest, format_label, parse_label
from matchboot.store.plan import Design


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
        words = np.frombuffer(hashlib.sha256(b"%b%d" % (self._text, replication)).digest(), "<u8")
        generator = self._generator
        if self._fresh:
            generator = np.random.Generator(np.random.SFC64(words.tolist()))
        generator.bit_generator.state = {
            "bit_generator": "SFC64",
            "state": {"state": words},
            "has_uint32": 0,
            "uinteger": 0,
        }
        return generator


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
