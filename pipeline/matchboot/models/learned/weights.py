"""The non-negative weights with the least expected squared error.

The estimate is sum s w Y, where s is 1 for the treated and -1 for the controls. Let F be the
model's columns, V their prior variances, and L the target population's mean of F(x, 1) - F(x, 0).
In units of the noise's variance, the estimate's expected squared error is

    (F'(s w) - L)' V (F'(s w) - L) + sum w^2 / p,

which is its squared bias plus its variance (Kallus 2020). p is each unit's precision. Under survey
weights the solution is then a unit's survey weight times a function of its covariates.

The weights of each *cell*, which is one arm of one stratum, must add up to that stratum's share of
the target population. An arm that is itself the target population keeps the target's weights. The
other weights are *free*.

This is a quadratic programme. Its dual has a multiplier m for each column, and gives the weights

    w = p max(s F m, 0).

Newton's method on the dual usually ends after three to six steps. But with little noise and a
target that no weights can reach, the problem is nearly a linear programme, on which it crawls. An
interior-point method then takes over, which needs more steps but does not depend on such luck.
"""

from typing import NamedTuple

import numpy as np

from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.models.learned.columns import Columns
from matchboot.models.learned.ridge import CrossProducts, NormalEquations, times_penalties
from matchboot.models.learned.units import in_one_thread

_MOST_NEWTON_STEPS = 12
_MOST_HALVINGS = 10
_MOST_INTERIOR_STEPS = 100
_TOLERANCE = 1e-10  # A search ends when the error can fall by no more than this share of itself.
_SHORT_OF_BOUNDARY = 0.99  # the share of the way to a bound that an interior step may go
_NEGLIGIBLE = 1e-5  # An interior weight below this share of an even weight is 0.


class TargetPopulation(NamedTuple):
    """Whose effect is estimated."""

    weights: Floats  # of each unit in that population. They add up to 1
    is_reweighted: Bools  # whether a unit is in an arm that is weighted to resemble the population

    def mean_columns(self, columns: Columns, arm: int) -> Floats:
        """Return the population's mean of the columns, if all its units were in one arm."""
        return columns.in_arm(arm).totals(self.weights)


@in_one_thread  # type: ignore[untyped-decorator]
def balancing_weights(
    columns: Columns, variances: Floats, precision: Floats, target: TargetPopulation
) -> Floats:
    """Return each unit's weight. Each arm's weights add up to 1."""
    programme = _Programme(columns, variances, precision, target)
    free_weights = _by_newton(programme)
    if free_weights is None:
        free_weights = _by_interior_points(programme)
    return programme.fixed_weights + programme.for_all_units(free_weights)


class _Programme:
    """The quadratic programme. Its methods take and return arrays over the free units."""

    def __init__(
        self, columns: Columns, variances: Floats, precision: Floats, target: TargetPopulation
    ) -> None:
        self._columns = columns
        self._variances = variances
        self._signs = np.where(columns.treated, 1.0, -1.0)
        self.fixed_weights = np.where(target.is_reweighted, 0.0, target.weights)
        # This is what the free weights must balance: L, less the part of the fixed weights.
        self.wanted = target.mean_columns(columns, 1) - target.mean_columns(columns, 0)
        self.wanted -= columns.totals(self._signs * self.fixed_weights)

        stratum_shares = np.bincount(columns.strata, target.weights).astype(np.float64)
        is_free = target.is_reweighted & (precision > 0) & (stratum_shares[columns.strata] > 0)
        self._free = np.flatnonzero(is_free)
        self.precision = precision[self._free]
        cells = (2 * columns.strata + columns.treated)[self._free]
        cell_labels, self.cells = np.unique(cells, return_inverse=True)
        self.cell_totals = stratum_shares[cell_labels // 2]

    def for_all_units(self, values: Floats) -> Floats:
        """Give the other units the value 0."""
        of_all = np.zeros(len(self._signs))
        of_all[self._free] = values
        return of_all

    def scaled_to_totals(self, weights: Floats) -> Floats:
        """Scale each cell's weights so that they have its total."""
        factors = self.cell_totals / np.bincount(self.cells, weights)
        return np.asarray(weights * factors[self.cells])

    def pulls(self, multipliers: Floats) -> Floats:
        """Return s F m."""
        return (self._signs * self._columns.times(multipliers))[self._free]

    def penalties(self, multipliers: Floats) -> Floats:
        """Return V^-1 m."""
        return times_penalties(self._columns, self._variances, multipliers)

    def shortfall(self, weights: Floats, multipliers: Floats) -> Floats:
        """Return L - F'(s w) - V^-1 m, which is 0 at the solution."""
        totals = self._columns.totals(self._signs * self.for_all_units(weights))
        return self.wanted - totals - self.penalties(multipliers)

    def equations(self, responses: Floats) -> NormalEquations:
        """Return the equations for a step in m, given how much each weight responds to its pull."""
        products = CrossProducts(self._columns, self.for_all_units(responses))
        return NormalEquations(products, self._variances)


def _by_newton(programme: _Programme) -> Floats | None:
    """Minimise the dual, m'V^-1 m / 2 - m'L + sum(s w F m - w^2 / (2 p)), or else return None."""

    def weights_and_value(multipliers: Floats) -> tuple[Floats, float]:
        pulls = programme.pulls(multipliers)
        weights = _with_totals(pulls, programme.precision, programme.cells, programme.cell_totals)
        value = multipliers @ (programme.penalties(multipliers) / 2 - programme.wanted)
        return weights, float(value + weights @ (pulls - weights / programme.precision / 2))

    multipliers = np.zeros(len(programme.wanted))
    weights, value = weights_and_value(multipliers)
    for _ in range(_MOST_NEWTON_STEPS):
        shortfall = programme.shortfall(weights, multipliers)
        step = programme.equations(np.where(weights > 0, programme.precision, 0)).solve(shortfall)
        new_weights, new_value = weights_and_value(multipliers + step)
        # While the same units are in use the dual is quadratic, so that such a step is exact.
        is_exact = np.array_equal(new_weights > 0, weights > 0)
        if is_exact or step @ shortfall < _TOLERANCE * abs(value):
            return new_weights
        for _ in range(_MOST_HALVINGS):
            if new_value < value:
                break
            step /= 2
            new_weights, new_value = weights_and_value(multipliers + step)
        else:
            return None
        multipliers += step
        weights = new_weights
        value = new_value
    return None


def _with_totals(pulls: Floats, precision: Floats, cells: Ints, totals: Floats) -> Floats:
    """Return p max(pull + a, 0), with a constant a that gives each cell its total.

    The constants are first set as if no weight could be negative. The units whose weight then is
    negative are left out, and this is repeated until there are none (Michelot 1986).
    """
    weights = np.zeros(len(pulls))
    in_use = np.arange(len(pulls))
    # Taking off each cell's largest pull keeps the sums accurate, and one unit always in use.
    largest = np.full(len(totals), -np.inf)
    np.maximum.at(largest, cells, pulls)
    pulls = pulls - largest[cells]
    while True:
        pull_sums = np.bincount(cells, precision * pulls)
        constants = (totals - pull_sums) / np.bincount(cells, precision)
        shifted = pulls + constants[cells]
        is_positive = shifted > 0
        if is_positive.all():
            weights[in_use] = precision * shifted
            return weights
        in_use = in_use[is_positive]
        cells = cells[is_positive]
        pulls = pulls[is_positive]
        precision = precision[is_positive]


class _InteriorPoint(NamedTuple):
    """Positive weights w and slacks z, and multipliers m. It may also be a step in those."""

    weights: Floats
    slacks: Floats
    multipliers: Floats

    def moved(self, step: "_InteriorPoint", share_of_way: float) -> "_InteriorPoint":
        """Take the step, or else this share of the way to where a weight or a slack would be 0."""
        steepest_fall = -min((step.weights / self.weights).min(), (step.slacks / self.slacks).min())
        size = share_of_way / max(steepest_fall, share_of_way)
        return _InteriorPoint(
            *(now + size * change for now, change in zip(self, step, strict=True))
        )

    @property
    def gap(self) -> float:
        """The sum of w z, which bounds how far the error is above its least value."""
        return float(self.weights @ self.slacks)


def _by_interior_points(programme: _Programme) -> Floats:
    """Solve the programme by Mehrotra's (1992) predictor-corrector method.

    At the solution w / p = s F m + z and w z = 0. Each step aims at a smaller, positive w z.
    """
    even_weights = programme.scaled_to_totals(programme.precision)
    no_multipliers = np.zeros(len(programme.wanted))
    # The slacks must start at least as large as they will end, or the first steps would be tiny.
    unmoved = programme.equations(np.zeros(len(even_weights)))
    shortfall = programme.shortfall(even_weights, no_multipliers)
    largest_pull = np.abs(programme.pulls(unmoved.solve(shortfall))).max()
    slacks = np.full(len(even_weights), 1 + largest_pull)
    point = _InteriorPoint(even_weights, slacks, no_multipliers)

    for _ in range(_MOST_INTERIOR_STEPS):
        responses = 1 / (1 / programme.precision + point.slacks / point.weights)
        equations = programme.equations(responses)
        prediction = _interior_step(programme, point, responses, equations, aim=0.0)
        progress = point.moved(prediction, 1.0).gap / point.gap
        aim = progress**3 * point.gap / len(responses) - prediction.weights * prediction.slacks
        step = _interior_step(programme, point, responses, equations, aim)
        point = point.moved(step, _SHORT_OF_BOUNDARY)
        error = point.weights**2 @ (1 / programme.precision)
        error += point.multipliers @ programme.penalties(point.multipliers)
        if point.gap < _TOLERANCE * error:
            break
    is_in_use = point.weights > _NEGLIGIBLE * even_weights
    return programme.scaled_to_totals(np.where(is_in_use, point.weights, 0))


def _interior_step(
    programme: _Programme,
    point: _InteriorPoint,
    responses: Floats,
    equations: NormalEquations,
    aim: Floats | float,
) -> _InteriorPoint:
    """Return Newton's step toward the point at which w z equals ``aim``."""
    weights, slacks, multipliers = point
    pulls = programme.pulls(multipliers) - weights / programme.precision + aim / weights
    in_multipliers = equations.solve(programme.shortfall(weights + responses * pulls, multipliers))
    in_weights = responses * (pulls + programme.pulls(in_multipliers))
    in_slacks = (aim - slacks * (weights + in_weights)) / weights
    return _InteriorPoint(in_weights, in_slacks, in_multipliers)
