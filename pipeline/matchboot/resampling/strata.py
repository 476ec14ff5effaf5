"""Resamples of a fixed size: by arm, from both arms pooled, or of the treated only.

A *unit* is a position in the fit's order of the sample, which has the controls first. A *stratum*
here is a range of units from which a fixed number are drawn. It is one arm or the whole sample, and
has nothing to do with the strata of exact matching.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from matchboot.compiled.random import draw_with_replacement, draw_without_replacement, new_streams
from matchboot.core.arrays import Ints, Words
from matchboot.core.sample import Sample
from matchboot.resampling.base import Resamples, Scheme, equal_sized


class Stratum(NamedTuple):
    """Draw ``draws`` times from the ``units`` positions that start at ``first``."""

    first: int
    units: int
    draws: int


@dataclass(frozen=True)
class Stratified(Scheme):
    """A scheme that draws a fixed number of units from each stratum.

    Each stratum has its own random stream (see ``compiled.random``), so the size of a batch changes
    no draw.
    """

    with_replacement: bool = field(default=True, kw_only=True)

    @abstractmethod
    def strata(self, sample: Sample) -> list[Stratum]:
        """Return the strata, in the order in which a resample holds their units."""

    def draw(
        self, sample: Sample, order: Ints, count: int, rng: np.random.Generator
    ) -> Iterator[Resamples]:
        strata = self.strata(sample)
        return self.draw_from(new_streams(rng, len(strata)), strata, count)

    def draw_from(self, streams: Words, strata: list[Stratum], count: int) -> Iterator[Resamples]:
        """Do as ``draw`` does, from random streams, shape (strata, 4), that the caller made."""
        batch_size = min(count, self.batch)
        buffer = np.empty((batch_size, self.size), dtype=np.uint32)
        pools = []  # each stratum's units, which drawing without replacement keeps shuffling
        if not self.with_replacement:
            for stratum in strata:
                end = stratum.first + stratum.units
                pools.append(np.arange(stratum.first, end, dtype=np.uint32))

        for n_done in range(0, count, batch_size):
            units = buffer[: count - n_done]  # a row for each resample
            start = 0
            for number, stratum in enumerate(strata):
                stream = streams[number]
                stop = start + stratum.draws
                if self.with_replacement:
                    draw_with_replacement(stream, units, start, stop, stratum.first, stratum.units)
                else:
                    draw_without_replacement(stream, units, start, stop, pools[number])
                start = stop
            yield equal_sized(units)


@dataclass(frozen=True)
class ByArm(Stratified):
    """Each resample holds ``n_control`` controls, followed by ``n_treated`` treated units."""

    n_control: int
    n_treated: int

    @property
    def size(self) -> int:
        return self.n_control + self.n_treated

    @property
    def n_drawn_controls(self) -> int:
        return self.n_control

    def strata(self, sample: Sample) -> list[Stratum]:
        return [
            Stratum(first=0, units=sample.n_control, draws=self.n_control),
            Stratum(first=sample.n_control, units=sample.n_treated, draws=self.n_treated),
        ]


class TreatedOnly(ByArm):
    """The treated are drawn, and the controls stay as they are."""

    def __init__(self, n_treated: int) -> None:
        super().__init__(n_control=0, n_treated=n_treated)

    @property
    def keeps_controls(self) -> bool:
        return True


@dataclass(frozen=True)
class Pooled(Stratified):
    """Each resample holds ``n`` units from the whole sample, so the sizes of its arms vary."""

    n: int

    @property
    def size(self) -> int:
        return self.n

    def strata(self, sample: Sample) -> list[Stratum]:
        return [Stratum(first=0, units=sample.n, draws=self.n)]
