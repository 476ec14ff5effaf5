"""The space in which units are matched.

Units of one arm with equal covariates share a *point*. Searches run over points, so discrete
covariates never make a list of tied pairs of units.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from matchboot.compiled.algebra import cholesky
from matchboot.compiled.jit import kernel
from matchboot.compiled.jit_modes import python_fallback
from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.sample import Sample
from matchboot.core.strata import strata
from matchboot.models.columns import dependence, scales
from matchboot.models.logit import NEAR_TIE, Logit

Metric = Literal["inverse-variance", "mahalanobis", "euclidean", "propensity"]

ROUNDING = 32 * float(np.finfo(np.float64).eps)
"""Two distances tie when they differ by less than this share of the coordinates' size."""


class Space(NamedTuple):
    """A sample's points. Controls come first, and each arm is sorted by its first coordinate."""

    order: Ints  # the sample's rows, sorted in that way; "unit" below is a position in this
    point: Ints  # of each unit
    row: Ints  # a row of the sample for each point
    counts: Ints  # units at each point
    first_treated: int  # the first point of the treated arm
    z: Floats  # coordinates, in which the metric is Euclidean
    slack: Floats  # the rounding error of a distance from each point
    reach: float  # no match lies farther than this
    width: float  # points lie farther apart than this only if their strata differ

    def arm(self, treated: int) -> Ints:
        """Return the points of one arm."""
        ends = (0, self.first_treated, len(self.row))
        return np.arange(ends[treated], ends[treated + 1])


def build_space(
    sample: Sample,
    whitener: Floats,
    *,
    logit: Logit | None = None,
    exact: Sequence[str] = (),
    caliper: float | None = None,
) -> Space:
    """Place a sample's units. ``logit`` is the score, for the propensity metric.

    Exact matching is one more coordinate, which puts the strata farther apart than ``width``.
    """
    x = keys = sample.terms("distance" if logit is None else "score").values
    if logit is not None:
        x = logit.score.reshape(-1, 1)
        keys = np.hstack([x, keys])
    if exact:
        stratum = strata(sample, exact)
        keys = np.column_stack([stratum, keys])
    order, distinct = _sort_arms(keys[:, 0].argsort(), keys, sample.treatment, sample.n_control)
    if not distinct:
        order = np.lexsort((sample.outcome, *keys.T[::-1], sample.treatment))
    point, row, counts = _group(keys, order, sample.n_control)
    z, slack = _transform(x, row, whitener)
    if logit is not None:
        slack *= NEAR_TIE / ROUNDING
    width = np.inf
    if exact:
        width = 2 * float(np.linalg.norm(np.ptp(z, axis=0))) + 1
        if logit is not None:  # a resample's scores may spread over all of (0, 1)
            width += float(whitener[0, 0])
        z = np.column_stack([stratum[row] * 2 * width, z])
    reach = min(float(caliper or np.inf), width)
    return Space(order, point, row, counts, int(point[sample.n_control]), z, slack, reach, width)


def whitener_of(sample: Sample, metric: Metric, logit: Logit | None) -> Floats:
    """Return a lower triangular A such that the metric is the Euclidean distance of A x."""
    if logit is not None:
        return np.array([[1 / (float(logit.score.std(ddof=1)) or 1.0)]])
    terms = sample.terms("distance")
    mean, sd = scales(terms)
    if metric == "euclidean":
        return np.eye(len(sd))
    if metric == "inverse-variance" or len(sd) == 1:
        return np.diag(1 / sd) if len(sd) > 1 else 1 / sd[None]  # the same, but sooner
    z = (terms.values - mean) / sd
    factor = z.T @ z / (len(z) - 1)
    if cholesky(factor) and not terms.may_omit:
        raise dependence(z, terms.names, purpose="the Mahalanobis metric")
    # This distance is the same whichever of some collinear columns are left out.
    whitener, kept = np.zeros_like(factor), np.ix_(*[factor.diagonal() > 0] * 2)
    whitener[kept] = np.tril(np.linalg.inv(np.tril(factor[kept])))
    return whitener / sd


@python_fallback
@kernel
def _sort_arms(by_key: Ints, keys: Floats, treatment: Bools, controls: int) -> tuple[Ints, bool]:
    """Put the controls first, and say whether the first key alone settles the order."""
    order = np.empty(len(by_key), np.int64)
    control, treated, distinct, last = 0, controls, True, np.nan
    for row in by_key:
        arm = treatment[row]
        order[treated if arm else control] = row
        treated += arm
        control += 1 - arm
        distinct &= keys[row, 0] != last
        last = keys[row, 0]
    return order, distinct


@python_fallback
@kernel
def _group(keys: Floats, order: Ints, controls: int) -> tuple[Ints, Ints, Ints]:
    size = len(order)
    point, row, counts = (
        np.empty(size, np.int64),
        np.empty(size, np.int64),
        np.empty(size, np.int64),
    )
    last = -1
    for unit in range(size):
        new = unit == 0 or unit == controls
        for column in range(keys.shape[1]):
            new = new or keys[order[unit], column] != keys[order[unit - 1], column]
        if new:
            last += 1
            row[last], counts[last] = order[unit], 0
        point[unit] = last
        counts[last] += 1
    return point, row[: last + 1], counts[: last + 1]


@python_fallback
@kernel
def _transform(x: Floats, rows: Ints, whitener: Floats) -> tuple[Floats, Floats]:
    z, slack = np.empty((len(rows), len(whitener))), np.empty(len(rows))
    for point in range(len(rows)):
        size = 0.0
        for axis in range(len(whitener)):
            total = 0.0
            for column in range(axis + 1):
                term = whitener[axis, column] * x[rows[point], column]
                total += term
                size += abs(term)
            z[point, axis] = total
        slack[point] = ROUNDING * size
    return z, slack
