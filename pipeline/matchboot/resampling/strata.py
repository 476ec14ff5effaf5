"""Resamples of a fixed size: by arm, from both arms pooled, or of the treated only."""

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
    """Each stratum has its own random stream, so the size of a batch changes no draw."""

    with_replacement: bool = field(default=True, kw_only=True)

    @abstractmethod
    def strata(self, sample: Sample) -> list[Stratum]:
        """Say what to draw from, in the order in which a resample holds it."""

    def draw(
        self, sample: Sample, order: Ints, count: int, rng: np.random.Generator
    ) -> Iterator[Resamples]:
        strata = self.strata(sample)
        return self.draw_from(new_streams(rng, len(strata)), strata, count)

    def draw_from(self, streams: Words, strata: list[Stratum], count: int) -> Iterator[Resamples]:
        """Like ``draw``, from the strata's streams."""
        batch = min(count, self.batch)
        units = np.empty((batch, self.size), dtype=np.uint32)
        if not self.with_replacement:
            pools = [np.arange(first, first + n, dtype=np.uint32) for first, n, _ in strata]
        for done in range(0, count, batch):
            part, start = units[: count - done], 0
            for at, (first, n, draws) in enumerate(strata):
                if self.with_replacement:
                    draw_with_replacement(streams[at], part, start, start + draws, first, n)
                else:
                    draw_without_replacement(streams[at], part, start, start + draws, pools[at])
                start += draws
            yield equal_sized(part)


@dataclass(frozen=True)
class ByArm(Stratified):
    """So many controls, and then so many treated."""

    n_control: int
    n_treated: int

    @property
    def size(self) -> int:
        return self.n_control + self.n_treated

    @property
    def controls(self) -> int:
        return self.n_control

    def strata(self, sample: Sample) -> list[Stratum]:
        return [
            Stratum(0, sample.n_control, self.n_control),
            Stratum(sample.n_control, sample.n_treated, self.n_treated),
        ]


class TreatedOnly(ByArm):
    """The treated are drawn, and the controls stay as they are."""

    def __init__(self, n_treated: int) -> None:
        super().__init__(0, n_treated)

    @property
    def keeps_controls(self) -> bool:
        return True


@dataclass(frozen=True)
class Pooled(Stratified):
    """So many units from both arms together."""

    n: int

    @property
    def size(self) -> int:
        return self.n

    def strata(self, sample: Sample) -> list[Stratum]:
        return [Stratum(0, sample.n, self.n)]
