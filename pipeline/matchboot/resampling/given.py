"""Resamples that a user drew, as the sample's own row numbers."""

import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from matchboot.core.arrays import Ints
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
        position, batch = positions(order), self.batch
        for done in range(0, count, batch):
            part = self._rows[done : done + batch]
            if isinstance(part, list):
                part = np.concatenate(part, dtype=np.int64, casting="unsafe")
            rows = part.reshape(-1).astype(np.int64, copy=False)
            starts = np.r_[0, np.cumsum(self._sizes[done : done + batch])]
            if len(rows) and rows.view(np.uint64).max() >= sample.n:  # as is a negative number
                at = int(np.argmax((rows < 0) | (rows >= sample.n)))
                raise InputError(
                    f"reestimate: resample {done + np.searchsorted(starts, at, 'right') - 1} holds "
                    f"the row number {rows[at]}. The sample's rows are 0 to {sample.n - 1}."
                )
            yield Resamples(position.take(rows), starts)
