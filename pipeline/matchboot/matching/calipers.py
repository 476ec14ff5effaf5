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

    score: float  # in SDs of the score; infinite if the score has no caliper
    columns: dict[str, float]  # the largest gap allowed in each named column

    def values(self, sample: Sample) -> Floats:
        """Return the sample's values in the named columns, with a row for each unit."""
        numeric_columns = {
            name: values
            for name, values in sample.columns.items()
            if values.dtype.kind in "biuf" and values is not sample.groups.get(name)
        }
        for name in self.columns:
            if name not in numeric_columns:
                raise Unworkable(
                    "no-column",
                    f"The caliper names {name!r}, which is no column of numbers. "
                    f"{suggest(name, numeric_columns)}",
                )
        by_column = np.array([numeric_columns[name] for name in self.columns], dtype=float)
        return by_column.reshape(-1, sample.n).T.copy()


def parse_calipers(option: float | str | None) -> Calipers:
    """Parse the option ``caliper``: 0.2, ``age:5``, or several such with commas between them."""
    if not isinstance(option, str):
        return Calipers(score=float(option or math.inf), columns={})
    widths: dict[str, float] = {}  # the score's width has the empty name
    for item in option.split(","):
        name, _, width_text = item.rpartition(":")
        name = name.strip()
        width = _parse_width(width_text)
        if width is None or name in widths:
            raise ValueError(
                f"caliper = {option!r} is not valid. Give a number of SDs of the score, a column "
                'with its width such as age:5, or several such as "0.2, age:5".'
            )
        widths[name] = width
    score_width = widths.pop("", math.inf)
    return Calipers(score=score_width, columns=widths)


def _parse_width(text: str) -> float | None:
    """Return the number in the text if it is positive and finite, and else None."""
    try:
        width = float(text.strip())
    except ValueError:
        return None
    return width if 0 < width < math.inf else None


def canonical_caliper(option: object) -> object:
    """Write the option ``caliper`` in a standard form, so that equal calipers have one label.

    The option may also be a mapping from columns to widths.
    """
    if isinstance(option, dict):
        option = ", ".join(f"{name}:{width}" for name, width in option.items())
    if not isinstance(option, str):
        return option
    parsed = parse_calipers(option)
    if not parsed.columns:
        return parsed.score
    items = []
    if parsed.score < math.inf:
        items.append(str(canonical(parsed.score)))
    for name, width in sorted(parsed.columns.items()):
        items.append(f"{name}:{canonical(width)}")
    return ", ".join(items)
