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
    """Return the units' positions, sorted by all that is known of the units and then shuffled.

    The outcome only breaks the last ties, after any ids. So ``balance``, which reads no outcome,
    makes the same matches as ``estimate``.
    """
    ranks = design_ranks(sample)
    if ids is not None and _has_ties(ranks):
        ranks = _with_ties_broken(ranks, ids.astype(str).to_numpy())
    outcomes = [sample.outcome]
    outcomes += [sample.extras[key] for key in (TIME, KNOWN, EVENT) if key in sample.extras]
    ranks = _ranked_further(sample, ranks, outcomes)
    return np.random.default_rng(seed).permutation(ranks.argsort())


def design_ranks(sample: Sample) -> Ints:
    """Rank the units by everything except their outcomes. Identical units share a rank."""
    all_tied = np.zeros(sample.n, dtype=np.int64)
    return _ranked_further(sample, all_tied, _design_columns(sample))


def _ranked_further(sample: Sample, ranks: Ints, columns: Iterable[Floats]) -> Ints:
    """Break ties by each column in turn, and then by the units' strata and clusters."""
    for values in columns:
        if _has_ties(ranks):
            ranks = _with_ties_broken(ranks, values)

    groupings: list[Any] = list(sample.groups.values())
    if sample.clusters is not None:
        groupings.append(sample.clusters)
    for _ in range(2):  # One grouping may tell apart the groups of an earlier one.
        for groups in groupings:
            if _has_ties(ranks):
                ranks = _with_ties_broken(ranks, _signatures(groups, ranks))
    return ranks


def _signatures(groups: Any, ranks: Ints) -> Floats:
    """Give each unit a number that depends on its group's members, and not on the group's name.

    The number is the sum of the hashes of the members' ranks. Each hash is cut from 64 to 28 bits,
    so that their floating-point sum is exact in any order.
    """
    codes, _ = pd.factorize(groups)
    hashes = pd.util.hash_array(ranks) >> 36
    return np.asarray(np.bincount(codes, hashes)[codes], dtype=np.float64)


def _design_columns(sample: Sample) -> Iterator[Floats]:
    """Yield the numeric columns other than the outcome.

    Categories are skipped, since ``_ranked_further`` finds them among the sample's ``groups``.
    """
    terms = sample.terms("learner")
    for column, category in zip(terms.values.T, terms.categories, strict=True):
        if not category:
            yield column
    if sample.score is not None:
        yield sample.score
    if sample.weights is not None:
        yield sample.weights
    yield sample.treatment.astype(np.float64)
    for name, values in sample.extras.items():
        if name not in (TIME, EVENT, KNOWN) and values.dtype.kind == "f":
            yield values


def _has_ties(ranks: Ints) -> bool:
    """Whether some units share a rank. Ranks count up from 0 and leave no gaps."""
    return bool(ranks.max() < len(ranks) - 1)


def _with_ties_broken(ranks: Ints, values: Floats | Ints) -> Ints:
    """Rank the units by their ranks so far, and within those by some further values.

    The ranks [0, 0, 1] and the values [7, 5, 2] give [1, 0, 2].
    """
    codes, distinct = pd.factorize(values, sort=True)
    new_ranks, _ = pd.factorize(ranks * len(distinct) + codes, sort=True)
    return np.asarray(new_ranks)
