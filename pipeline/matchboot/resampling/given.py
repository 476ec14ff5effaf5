"""Resamples that a user drew, as the sample's own row numbers."""

import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from matchboot.compiled.jit import kernel
from matchboot.core.arrays import Indices, Ints
from matchboot.core.errors import InputError
from matchboot.core.sample import Sample
from matchboot.resampling.base import Resamples, Scheme, positions

_FORMS = "a 2-D integer array with a resample in each row, or a list of 1-D integer arrays"


class Given(Scheme):
    """The argument of ``Fit.reestimate``."""

    def __init__(self, rows: Any) -> None:
        distinct: Any  # the resamples that may differ in shape or type
        if hasattr(rows, "__array__") and np.ndim(rows) == 2:
            self._rows: Any = np.asarray(rows)
            self._sizes, distinct = np.full(len(rows), self._rows.shape[1]), self._rows[:1]
        else:
            self._rows = distinct = [np.asarray(one) for one in rows]
            self._sizes = np.array([one.size for one in distinct], dtype=np.int64)
        for at, one in enumerate(distinct):
            if one.ndim != 1 or (one.size and one.dtype.kind not in "iu"):
                remedy = " For a single resample, write [rows]." * (one.ndim == 0)
                raise InputError(
                    f"reestimate takes row numbers: {_FORMS}. Resample {at} has the shape "
                    f"{one.shape} and the type {one.dtype}.{remedy}"
                )
        self.count = len(self._sizes)

    @property
    def size(self) -> int:
        return max(int(self._sizes.sum()) // max(self.count, 1), 1)

    @property
    def checksum(self) -> int:
        """A number that is the same whenever the same resamples are given."""
        return zlib.crc32(self._rows[0].astype(np.int64).tobytes()) if self.count else 0

    def draw(
        self, sample: Sample, order: Ints, count: int, rng: np.random.Generator
    ) -> Iterator[Resamples]:
        position = positions(order)
        return (batch.as_resamples(position) for batch in self.batches())

    def batches(self) -> Iterator["Rows"]:
        """Yield the resamples as they were given."""
        for done in range(0, self.count, batch := self.batch):
            part = self._rows[done : done + batch]
            if isinstance(part, list):
                part = np.concatenate(part, dtype=np.int64, casting="unsafe")
            starts = np.append(0, self._sizes[done : done + batch].cumsum())
            yield Rows(np.ascontiguousarray(part, dtype=np.int64).reshape(-1), starts, done)


class Rows(NamedTuple):
    """Like ``Resamples``, but row numbers that are not yet checked."""

    rows: Ints
    starts: Ints
    first: int  # the number of its first resample

    def as_resamples(self, position: Indices) -> Resamples:
        """Check the rows, and replace each with its position."""
        units, at = _look_up(position, self.rows)
        if at < len(units):
            number = self.first + np.searchsorted(self.starts, at, "right") - 1
            raise InputError(
                f"reestimate: resample {number} holds the row number {self.rows[at]}. "
                f"The sample's rows are 0 to {len(position) - 1}."
            )
        return Resamples(units, self.starts)


@kernel
def _look_up(position: Indices, rows: Ints) -> tuple[Indices, int]:
    """Return the rows' positions, and how many came before any that is not a row of the sample."""
    units = np.empty(len(rows), np.uint32)
    for at in range(len(rows)):
        if np.uint64(rows[at]) >= np.uint64(len(position)):  # as is a negative number
            return units, at
        units[at] = position[np.uint64(rows[at])]
    return units, len(rows)
