"""The calipers of ``pairs``: on the score in SDs, and on named columns in their own units."""

import math
from typing import NamedTuple

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.core.errors import Unworkable, suggest
from matchboot.core.labels import canonical
from matchboot.core.sample import Sample


class Calipers(NamedTuple):
    """How far a control may lie from its treated unit."""

    score: float  # infinite if there is none
    columns: dict[str, float]

    def values(self, sample: Sample) -> Floats:
        """Return the named columns of a sample, side by side."""
        known = sample.columns
        known = {
            k: v
            for k, v in known.items()
            if v.dtype.kind in "biuf" and v is not sample.groups.get(k)
        }
        for name in self.columns:
            if name not in known:
                raise Unworkable(
                    "no-column",
                    f"The caliper names {name!r}, which is no column of numbers. "
                    f"{suggest(name, known)}",
                )
        return (
            np.array([known[name] for name in self.columns], float).reshape(-1, sample.n).T.copy()
        )


def calipers(given: float | str | None) -> Calipers:
    """Read 0.2, ``age:5``, or several such with commas between them."""
    if not isinstance(given, str):
        return Calipers(float(given or math.inf), {})
    widths: dict[str, float] = {}
    for item in given.split(","):
        name, _, width = (part.strip() for part in item.rpartition(":"))
        try:
            is_valid = name not in widths and 0 < widths.setdefault(name, float(width)) < math.inf
        except ValueError:
            is_valid = False
        if not is_valid:
            raise ValueError(
                f"caliper = {given!r} is not valid. Give a number of SDs of the score, a column "
                'with its width such as age:5, or several such as "0.2, age:5".'
            )
    return Calipers(widths.pop("", math.inf), widths)


def spelled(given: object) -> object:
    """Write a caliper in one way, so that it has one label. A table of widths is taken too."""
    if isinstance(given, dict):
        given = ", ".join(f"{name}:{width}" for name, width in given.items())
    if not isinstance(given, str):
        return given
    score, columns = calipers(given)
    items = [f"{name}:{canonical(width)}" for name, width in sorted(columns.items())]
    return ", ".join([str(canonical(score))] * (score < math.inf) + items) if items else score
