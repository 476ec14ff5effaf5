"""An order of the units that the seed decides, and the order of the file's rows does not.

Ties, folds and resamples all go by a unit's position. A file that is sorted by the outcome would
otherwise give another answer, and where ties decide who is paired, a biased one.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from matchboot.core.arrays import Floats, Ints
from matchboot.core.follow_up import EVENT, KNOWN, TIME
from matchboot.core.sample import Sample


def seeded_order(sample: Sample, seed: int, ids: "pd.Index[Any] | None" = None) -> Ints:
    """Sort the units by all that is known of them, and then shuffle them.

    The outcome comes last, and after any ids, so that the design stage makes the same matches.
    """
    ranks, extras = design_ranks(sample), sample.extras
    if ids is not None and ranks.max() < sample.n - 1:
        ranks = _refined(ranks, ids.astype(str).to_numpy())
    outcomes = [sample.outcome, *(extras[key] for key in (TIME, KNOWN) if key in extras)]
    return np.random.default_rng(seed).permutation(_ranked(sample, ranks, outcomes).argsort())


def design_ranks(sample: Sample) -> Ints:
    """Rank the units by all but their outcomes. Those that are alike in all that share a rank."""
    return _ranked(sample, np.zeros(sample.n, dtype=np.int64), _design_columns(sample))


def _ranked(sample: Sample, ranks: Ints, columns: Iterable[Floats]) -> Ints:
    named = [one for one in (*sample.groups.values(), sample.clusters) if one is not None]
    for values in columns:
        if ranks.max() < sample.n - 1:  # some still tie
            ranks = _refined(ranks, values)
    for names in (*named, *named):
        if ranks.max() < sample.n - 1:  # by their members, not their names
            codes = pd.factorize(names)[0]
            ranks = _refined(ranks, np.bincount(codes, pd.util.hash_array(ranks) >> 36)[codes])
    return ranks


def _design_columns(sample: Sample) -> Iterator[Floats]:
    x, _, categories, _ = sample.terms("learner")
    yield from (column for column, category in zip(x.T, categories, strict=True) if not category)
    yield from (values for values in (sample.score, sample.weights) if values is not None)
    yield sample.treatment.astype(np.float64)
    for name, values in sample.extras.items():
        if name not in (TIME, EVENT, KNOWN) and values.dtype.kind == "f":
            yield values


def _refined(ranks: Ints, values: Floats | Ints) -> Ints:
    """Break the ties of some ranks by further values."""
    codes, distinct = pd.factorize(values, sort=True)
    return np.asarray(pd.factorize(ranks * len(distinct) + codes, sort=True)[0])
