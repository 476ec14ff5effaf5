"""Drawing resamples. A scheme only draws positions; the fit turns them into estimates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from matchboot.compiled.random import draw_with_replacement, draw_without_replacement, new_stream
from matchboot.core.arrays import Floats
from matchboot.core.sample import Sample
from matchboot.matching.base import Fit, Rematcher, Shape

_BATCH = 1 << 17  # positions drawn at once: they stay in the cache, and bound the memory


class Stratum(NamedTuple):
    """Draw ``draws`` times from the ``units`` positions that start at ``first``."""

    first: int
    units: int
    draws: int


def resample(
    statistic: Rematcher,
    strata: Sequence[Stratum],
    resamples: int,
    rng: np.random.Generator,
    *,
    replace: bool = True,
) -> Floats:
    """Apply a statistic to resamples. Each stratum has its own stream, so batches do not matter."""
    size = sum([stratum.draws for stratum in strata])
    batch = min(resamples, max(_BATCH // size, 4))
    positions = np.empty((batch, size), dtype=np.uint32)
    streams = [new_stream(rng) for _ in strata]
    decks = [] if replace else [np.arange(a, a + n, dtype=np.uint32) for a, n, _ in strata]
    values = np.empty(resamples)
    for done in range(0, resamples, batch):
        part, start = positions[: resamples - done], 0
        for at, (first, units, draws) in enumerate(strata):
            if replace:
                draw_with_replacement(streams[at], part, start, start + draws, first, units)
            else:
                draw_without_replacement(streams[at], part, start, start + draws, decks[at])
            start += draws
        values[done : done + batch] = statistic(part)
    return values


def strata_of(sample: Sample, shape: Shape) -> list[Stratum]:
    """Return the strata that give resamples of this shape."""
    if shape.controls is None:
        return [Stratum(0, sample.n, shape.size)]
    return [
        Stratum(0, sample.n_control, shape.controls),
        Stratum(sample.n_control, sample.n_treated, shape.size - shape.controls),
    ]


def rematch(
    fit: Fit, shape: Shape, resamples: int, rng: np.random.Generator, *, replace: bool = True
) -> Floats:
    """Return t* - t from repeating the whole estimator on resamples."""
    strata = strata_of(fit.sample, shape)
    values = resample(fit.rematcher(shape, rng), strata, resamples, rng, replace=replace)
    values -= fit.estimate
    return values
