"""The space in which units are matched with replacement.

The covariates are transformed so that the chosen metric is the Euclidean distance. Units of one arm
with equal covariates share a *point*. Searches run over points, so discrete covariates never make a
long list of tied pairs of units.

Three kinds of index occur. A *row* is a position in the sample as it was given. A *unit* is a
position in the sorted order ``Space.order``. A *point* is a position in ``Space.z``.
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

    order: Ints  # the sample's row of each unit
    point: Ints  # the point of each unit
    row: Ints  # one of the sample's rows for each point
    counts: Ints  # the number of units at each point
    first_treated: int  # the first point of the treated arm
    z: Floats  # a row of coordinates for each point, in which the metric is Euclidean
    slack: Floats  # for each point, a bound on the rounding error of a distance from it
    reach: float  # the greatest distance of a match: the caliper or ``width``, whichever is less
    width: float  # only points in different strata lie farther apart; infinite with no strata

    @property
    def n_units(self) -> int:
        """The number of units. A kernel cannot call a property, and uses ``len(space.point)``."""
        return len(self.point)

    @property
    def n_points(self) -> int:
        """The number of points. A kernel uses ``len(space.row)``."""
        return len(self.row)

    def arm(self, treated: int) -> Ints:
        """Return the points of the treated arm for 1, or of the control arm for 0."""
        if treated:
            return np.arange(self.first_treated, len(self.row))
        return np.arange(self.first_treated)


def build_space(
    sample: Sample,
    whitener: Floats,
    *,
    logit: Logit | None = None,
    exact: Sequence[str] = (),
    caliper: float | None = None,
) -> Space:
    """Group a sample's units into points, and give the points their coordinates.

    ``whitener`` comes from ``whitener_of``, and ``logit`` is given only for the propensity metric.
    Exact matching adds a first coordinate, which puts the strata farther apart than ``width``.
    ``caliper`` is a distance in the metric, and None or 0 means that there is none.
    """
    # The distance is measured on ``x``. Units share a point only if all their ``keys`` agree.
    if logit is None:
        x = sample.terms("distance").values
        keys = x
    else:
        x = logit.score.reshape(-1, 1)
        keys = np.hstack([x, sample.terms("score").values])
    if exact:
        stratum = strata(sample, exact)
        keys = np.column_stack([stratum, keys])

    order = _sort_units(sample, keys)
    point, row, counts = _group_into_points(keys, order, sample.n_control)
    z, slack = _whiten(x, row, whitener)
    if logit is not None:  # a fitted score has a larger rounding error than a covariate
        slack *= NEAR_TIE / ROUNDING

    width = np.inf
    if exact:
        width = 2 * float(np.linalg.norm(np.ptp(z, axis=0))) + 1
        if logit is not None:  # a resample's scores may spread over all of (0, 1)
            width += float(whitener[0, 0])
        z = np.column_stack([stratum[row] * 2 * width, z])
    return Space(
        order=order,
        point=point,
        row=row,
        counts=counts,
        first_treated=int(point[sample.n_control]),
        z=z,
        slack=slack,
        reach=min(float(caliper or np.inf), width),
        width=width,
    )


def whitener_of(sample: Sample, metric: Metric, logit: Logit | None) -> Floats:
    """Return a lower triangular k x k matrix A such that the metric is |A (x - x')|.

    For the propensity metric, x is the score alone and A is one over its SD. For the Mahalanobis
    metric, A = L^-1 diag(1/SD), where L L' is the covariates' correlation matrix.
    """
    if logit is not None:
        score_sd = float(logit.score.std(ddof=1)) or 1.0
        return np.array([[1 / score_sd]])
    terms = sample.terms("distance")
    mean, sd = scales(terms)
    if metric == "euclidean":
        return np.eye(len(sd))
    if len(sd) == 1:  # both remaining metrics reduce to this, which is quicker than np.diag
        return 1 / sd[np.newaxis]
    if metric == "inverse-variance":
        return np.diag(1 / sd)

    z = (terms.values - mean) / sd
    factor = z.T @ z / (len(z) - 1)
    n_collinear = cholesky(factor)  # in place
    if n_collinear and not terms.may_omit:
        raise dependence(z, terms.names, purpose="the Mahalanobis metric")
    # The distance is the same whichever of some collinear columns are left out.
    is_kept = factor.diagonal() > 0
    kept_block = np.ix_(is_kept, is_kept)
    whitener = np.zeros_like(factor)
    whitener[kept_block] = np.tril(np.linalg.inv(np.tril(factor[kept_block])))
    return whitener / sd


def _sort_units(sample: Sample, keys: Floats) -> Ints:
    """Sort the rows by arm, then by the keys, and last by the outcome.

    Sorting by the outcome keeps the order of the data's rows from changing how a sum is rounded.
    The first key usually has no ties, and sorting by that key alone is much quicker.
    """
    by_first_key = keys[:, 0].argsort()
    order, is_settled = _controls_first(by_first_key, keys, sample.treatment, sample.n_control)
    if is_settled:
        return order
    return np.lexsort((sample.outcome, *keys.T[::-1], sample.treatment))  # the last key leads


@python_fallback
@kernel
def _controls_first(
    by_first_key: Ints, keys: Floats, treatment: Bools, n_control: int
) -> tuple[Ints, bool]:
    """Move the controls to the front of an order, and say whether the first key has no ties."""
    order = np.empty(len(by_first_key), np.int64)
    next_control = 0
    next_treated = n_control
    has_no_ties = True
    previous_key = np.nan
    for row in by_first_key:
        # The arm is added as 0 or 1, because a branch on it could not be predicted.
        arm = treatment[row]
        order[next_treated if arm else next_control] = row
        next_treated += arm
        next_control += 1 - arm
        has_no_ties &= keys[row, 0] != previous_key
        previous_key = keys[row, 0]
    return order, has_no_ties


@python_fallback
@kernel
def _group_into_points(keys: Floats, order: Ints, n_control: int) -> tuple[Ints, Ints, Ints]:
    """Return the fields ``point``, ``row`` and ``counts`` of a ``Space``."""
    n_units = len(order)
    point = np.empty(n_units, np.int64)
    row = np.empty(n_units, np.int64)
    counts = np.empty(n_units, np.int64)
    current = -1
    for unit in range(n_units):
        is_new_point = unit == 0 or unit == n_control
        for column in range(keys.shape[1]):
            is_new_point = (
                is_new_point or keys[order[unit], column] != keys[order[unit - 1], column]
            )
        if is_new_point:
            current += 1
            row[current] = order[unit]
            counts[current] = 0
        point[unit] = current
        counts[current] += 1
    return point, row[: current + 1], counts[: current + 1]


@python_fallback
@kernel
def _whiten(x: Floats, rows: Ints, whitener: Floats) -> tuple[Floats, Floats]:
    """Return the coordinates A x of the given rows, and a bound on each row's rounding error."""
    z = np.empty((len(rows), len(whitener)))
    slack = np.empty(len(rows))
    for point in range(len(rows)):
        magnitude = 0.0
        for axis in range(len(whitener)):
            total = 0.0
            for column in range(axis + 1):
                term = whitener[axis, column] * x[rows[point], column]
                total += term
                magnitude += abs(term)
            z[point, axis] = total
        slack[point] = ROUNDING * magnitude
    return z, slack
