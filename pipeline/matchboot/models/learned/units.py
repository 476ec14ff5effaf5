"""What the learner is given, and which rows stand for a sample that is too large for some step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from matchboot.core.arms import averaging_weights
from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.sample import Sample
from matchboot.core.strata import strata

_GOLDEN_RATIO = (1 + 5**0.5) / 2
_KEPT_TOGETHER = 4  # rows of one stratum

in_one_thread = ThreadpoolController().wrap(limits=1, user_api="blas")
"""A decorator. The search and the tuning can magnify rounding, which differs with the threads."""


class Units(NamedTuple):
    """The N units of a sample, without their outcomes."""

    x: Floats  # N x k: the terms of all the models
    treated: Bools
    survey_weights: Floats  # with the mean 1
    precision: Floats  # the survey weights, scaled in each arm as ``_precision`` says
    strata: Ints  # the exact strata, numbered from 0. Without any, all units are in stratum 0
    clusters: Ints | None  # numbered from 0

    @property
    def has_strata(self) -> bool:
        """Whether there are two or more exact strata."""
        return bool(self.strata.any())

    def take(self, rows: Ints) -> "Units":
        """Return these rows, with their strata and clusters numbered from 0 again."""
        clusters = None if self.clusters is None else _renumbered(self.clusters[rows])
        return Units(
            self.x[rows],
            self.treated[rows],
            self.survey_weights[rows],
            self.precision[rows],
            _renumbered(self.strata[rows]),
            clusters,
        )


def units_of(sample: Sample, exact: Sequence[str]) -> Units:
    """Return a sample's units, in the strata of the ``exact`` columns."""
    survey_weights = averaging_weights(sample, np.ones(sample.n, dtype=np.bool_))
    return Units(
        x=sample.terms("learner").values,
        treated=sample.treatment,
        survey_weights=survey_weights,
        precision=_precision(survey_weights, sample.treatment),
        strata=strata(sample, exact),
        clusters=None if sample.clusters is None else _renumbered(sample.clusters),
    )


def _precision(survey_weights: Floats, treated: Bools) -> Floats:
    """Scale each arm's survey weights d so that they add up to its effective size.

    That size is (sum d)^2 / sum d^2 (Kish 1965), so a fit does not overrate what the arm can show.
    """
    precision = np.empty(len(treated))
    for in_arm in (treated, ~treated):
        weights = survey_weights[in_arm]
        precision[in_arm] = weights * weights.sum() / (weights @ weights or 1)
    return precision


def _renumbered(codes: Ints) -> Ints:
    return np.asarray(np.unique(codes, return_inverse=True)[1])


def spread_out(rows: Ints, most: int) -> Ints:
    """Take at most so many of the rows, at even steps."""
    if len(rows) <= most:
        return rows
    return rows.take(np.linspace(0, len(rows) - 1, most).astype(int))


def evenly_along(score: Floats) -> Ints:
    """Order the rows so that any first part of them is spread evenly along the score.

    The fractional parts of the multiples of the golden ratio fill the line from 0 to 1 evenly.
    """
    by_score = score.argsort(kind="stable")
    positions = np.arange(len(score)) * _GOLDEN_RATIO % 1
    return by_score[positions.argsort()]


def first_rows(rows: Ints, strata: Ints, most: int) -> Ints:
    """Take at most so many of the rows, from the first, but keep a few of each stratum together.

    A model with a level for each stratum learns only from differences within strata. So a row
    brings the next few rows of its stratum forward with it, and a row that is alone goes last.
    """
    if len(rows) <= most or not strata.any():
        return rows[:most]
    by_stratum = strata[rows].argsort(kind="stable")
    _, starts, sizes = np.unique(strata[rows][by_stratum], return_index=True, return_counts=True)
    places = np.arange(len(rows))
    place_in_stratum = places - starts.repeat(sizes)
    leaders = by_stratum[places - place_in_stratum % _KEPT_TOGETHER]
    is_alone = (sizes == 1).repeat(sizes)
    return rows[by_stratum[np.lexsort((leaders, is_alone))][:most]]
