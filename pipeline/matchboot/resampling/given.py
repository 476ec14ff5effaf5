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


class GivenBatch(NamedTuple):
    """Resamples end to end, as in ``Resamples``, but as row numbers that are not yet checked."""

    rows: Ints
    starts: Ints
    first_resample: int  # how many of the user's resamples precede this batch, for messages

    def as_resamples(self, position_of_row: Indices) -> Resamples:
        """Check the row numbers, and replace each with its position in the fit's order."""
        units, n_valid = _look_up(position_of_row, self.rows)
        if n_valid < len(units):
            number = self.first_resample + np.searchsorted(self.starts, n_valid, "right") - 1
            raise InputError(
                f"reestimate: resample {number} holds the row number {self.rows[n_valid]}. "
                f"The sample's rows are 0 to {len(position_of_row) - 1}."
            )
        return Resamples(units, self.starts)


class GivenResamples(Scheme):
    """The resamples that a user passes to ``Fit.reestimate``. Nothing is drawn."""

    def __init__(self, rows: Any) -> None:
        self._rows: Any  # a matrix, or a list of arrays
        if hasattr(rows, "__array__") and np.ndim(rows) == 2:
            self._rows = np.asarray(rows)
            self._sizes = np.full(len(rows), self._rows.shape[1])
            to_check = self._rows[:1]  # all rows of a matrix have the same shape and type
        else:
            self._rows = [np.asarray(resample) for resample in rows]
            self._sizes = np.array([resample.size for resample in self._rows], dtype=np.int64)
            to_check = self._rows
        for number, resample in enumerate(to_check):
            _check_form(resample, number)
        self.count = len(self._sizes)

    @property
    def size(self) -> int:
        mean_size = int(self._sizes.sum()) // max(self.count, 1)
        return max(mean_size, 1)

    @property
    def checksum(self) -> int:
        """A hash of the first resample, from which ``Fit.reestimate`` makes its default seed."""
        if not self.count:
            return 0
        return zlib.crc32(self._rows[0].astype(np.int64).tobytes())

    def draw(
        self, sample: Sample, order: Ints, count: int, rng: np.random.Generator
    ) -> Iterator[Resamples]:
        position_of_row = positions(order)
        return (batch.as_resamples(position_of_row) for batch in self.batches())

    def batches(self) -> Iterator[GivenBatch]:
        """Yield the resamples as they were given."""
        batch_size = self.batch
        for first in range(0, self.count, batch_size):
            rows = self._rows[first : first + batch_size]
            if isinstance(rows, list):
                rows = np.concatenate(rows, dtype=np.int64, casting="unsafe")
            rows = np.ascontiguousarray(rows, dtype=np.int64).reshape(-1)
            starts = np.append(0, self._sizes[first : first + batch_size].cumsum())
            yield GivenBatch(rows, starts, first)


def _check_form(resample: Any, number: int) -> None:
    """Refuse a resample that is not a 1-D array of integers. An empty one may have any type."""
    if resample.ndim == 1 and (resample.size == 0 or resample.dtype.kind in "iu"):
        return
    message = (
        f"reestimate takes row numbers: {_FORMS}. Resample {number} has the shape "
        f"{resample.shape} and the type {resample.dtype}."
    )
    if resample.ndim == 0:
        message += " For a single resample, write [rows]."
    raise InputError(message)


@kernel
def _look_up(position_of_row: Indices, rows: Ints) -> tuple[Indices, int]:
    """Return the rows' positions, and how many rows came before the first that is out of range."""
    units = np.empty(len(rows), np.uint32)
    for place in range(len(rows)):
        row = np.uint64(rows[place])  # a negative number becomes a huge one
        if row >= np.uint64(len(position_of_row)):
            return units, place
        units[place] = position_of_row[row]
    return units, len(rows)
