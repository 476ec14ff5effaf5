"""Random slopes: each stratum's departures from the slopes that all strata share.

They are fitted to one arm's residuals, in a time that is linear in the number of rows. N counts the
units of both arms, and S the strata in which the fitted arm has a unit.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.models.fixed_effects import ArmStrata, FixedEffects

_MOST_COLUMNS = 6  # at most this many columns get random slopes
_FEWEST_DEGREES = 10  # with fewer degrees of freedom within the strata, no slopes are sought
_VARIANCES = 2.0 ** np.arange(-9, 15)  # the grid for a slope's variance over the noise's variance
# These are the two thresholds of ``varying_slopes``, as they stand for a single covariate.
_CLEAR_SPREAD = 3.0  # for twice the log likelihood ratio
_CLEAR_TREND = 6.0  # for the squared t statistic
_SWEEPS = 2  # the passes over all columns, when their variances are fitted one at a time
_ROUNDING = 1e-9


class RandomSlopes:
    """A random slope in each stratum on each of k columns.

    The columns must be scaled so that each slope's prior variance equals the variance of the noise.

    Let A be a stratum's ``columns`` (n x k), centred, with each row times the root of its weight.
    Apart from the stratum's intercept, the outcomes of such rows have the covariance V = I + A A',
    in units of the noise's variance. With A'A = R diag(e) R' and Q = A R, any power of V is

        V^p = I + Q diag(((1 + e)^p - 1) / e) Q'.

    Q is kept for all S strata at once, as a sparse matrix with S k columns.
    """

    def __init__(self, columns: Floats, effects: FixedEffects) -> None:
        self._roots = np.sqrt(effects.weights)
        self._means = effects.means(columns)
        weighted = effects.centred(columns) * self._roots[:, None]
        eigenvalues, self._rotations = np.linalg.eigh(_grams(weighted, effects))
        self._eigenvalues = np.maximum(eigenvalues.ravel(), _ROUNDING)
        self._basis = self._by_stratum(weighted, effects.codes)

    def times_covariance(self, values: Floats, power: float) -> Floats:
        """Return V^power times a vector or a matrix."""
        factors = np.expm1(power * np.log1p(self._eigenvalues)) / self._eigenvalues
        moments = self._basis.T @ values
        return np.asarray(values + self._basis @ (moments.T * factors).T)

    def design(self, columns: Floats, arm: ArmStrata) -> sparse.csr_array:
        """Return D (N x S k), which is Q without the weights, for the units of both arms.

        A unit's row is 0 if the fitted arm has no unit in its stratum.
        """
        places, is_shared = _places(arm)
        centred = (columns - self._means[places]) * is_shared[:, None]
        return self._by_stratum(centred, places)

    def weights_of(self, imbalance: Floats) -> Floats:
        """Return the weights h for which h'r is the imbalance in D times its coefficients.

        Their posterior means are Q'r / (1 + e), with the residuals r weighted as the rows are.
        """
        return np.asarray(self._roots * (self._basis @ (imbalance / (1 + self._eigenvalues))))

    def _by_stratum(self, columns: Floats, places: Ints) -> sparse.csr_array:
        count, width = columns.shape
        rotated = np.einsum("ij,ijk->ik", columns, self._rotations[places])
        indices = places[:, None] * width + np.arange(width)
        starts = width * np.arange(count + 1)
        shape = (count, len(self._eigenvalues))
        return sparse.csr_array((rotated.ravel(), indices.ravel(), starts), shape=shape)


class VaryingSlopes(NamedTuple):
    """The k covariates whose slopes differ between the strata. Both arrays are N x k."""

    columns: Floats  # centred in each stratum, and scaled
    trend: Floats  # each column times its stratum's value from ``_gaps_between_arms``

    def scaled_to_prior(self, residuals: Floats, arm: ArmStrata) -> Floats:
        """Return each column times the SD of its slopes over that of the noise.

        The variances L maximise the restricted likelihood of the arm's ``residuals`` r, one at a
        time on a grid. With G = A'A and m = A'r in each stratum, minus twice its logarithm is

            degrees * log(r'r - sum m'(G + L^-1)^-1 m) + sum log det(I + L G).
        """
        effects = FixedEffects(arm.effects.codes)
        columns = effects.centred(self.columns[arm.rows])
        residuals = effects.centred(residuals)
        grams = _grams(columns, effects)
        moments = effects.sums(columns * residuals[:, None])
        variances = np.full(columns.shape[1], _VARIANCES[0])
        for _ in range(_SWEEPS):
            for place in range(len(variances)):
                others = np.delete(np.arange(len(variances)), place)
                penalised = grams[:, others][:, :, others] + np.diag(1 / variances[others])
                crossed = grams[:, others, place]
                solved = np.linalg.solve(penalised, np.stack([crossed, moments[:, others]], axis=2))
                gains = _likelihood_gains(
                    grams[:, place, place] - (crossed * solved[..., 0]).sum(axis=1),
                    moments[:, place] - (crossed * solved[..., 1]).sum(axis=1),
                    float(residuals @ residuals - (moments[:, others] * solved[..., 1]).sum()),
                    effects.degrees,
                )
                variances[place] = _VARIANCES[gains.argmax()]
        return np.asarray(self.columns * np.sqrt(variances))


def varying_slopes(
    x: Floats, residuals: Floats, arm: ArmStrata, *, arm_units: slice | Bools
) -> VaryingSlopes | None:
    """Return the columns of ``x`` (N x k) in which an arm's residuals have a slope by stratum.

    A column counts if letting its slopes vary clearly raises the likelihood. It also counts if its
    slopes clearly follow the stratum's gap between the arms' means, which is when they bias an
    estimate. Both thresholds grow by twice the logarithm of the number of columns that are tried.
    ``residuals`` covers the rows of ``arm``, which may be all rows. ``arm_units`` picks the units
    of either arm, for the gaps. Return None if no column counts.
    """
    effects = FixedEffects(arm.effects.codes)
    residuals = effects.centred(residuals)
    total = float(residuals @ residuals)
    if effects.degrees < _FEWEST_DEGREES or len(effects.labels) < 2 or not total:
        return None
    within = effects.centred(x[arm.rows]).std(axis=0)
    varies = within > _ROUNDING * np.abs(x).max(axis=0)
    if not varies.any():
        return None
    everyone = FixedEffects(arm.strata)
    columns = everyone.centred(x[:, varies]) / within[varies]
    trend = columns * _gaps_between_arms(columns, everyone, arm_units)

    allowance = 2 * np.log(columns.shape[1])
    evidence = np.zeros(columns.shape[1])
    for place in range(columns.shape[1]):
        column = effects.centred(columns[arm.rows, place])
        squares = effects.sums(column**2)
        gains = _likelihood_gains(squares, effects.sums(column * residuals), total, effects.degrees)
        contrast = effects.centred(trend[arm.rows, place])
        contrast -= column * (column @ contrast) / (column @ column)
        products = contrast * residuals
        variance = products @ products * len(residuals) / effects.degrees
        squared_t = products.sum() ** 2 / max(variance, _ROUNDING * total)
        evidence[place] = max(gains.max() - _CLEAR_SPREAD, squared_t - _CLEAR_TREND) - allowance
    chosen = np.argsort(-evidence, kind="stable")[:_MOST_COLUMNS]
    chosen = chosen[evidence[chosen] > 0]
    if not len(chosen):
        return None
    return VaryingSlopes(columns[:, chosen], trend[:, chosen])


def _gaps_between_arms(columns: Floats, everyone: FixedEffects, rows: slice | Bools) -> Floats:
    """Return, for each unit, how far its stratum's gap between the arms is from the usual gap.

    With t for the arm's indicator, centred in the stratum, and c for the slope of a column z on t
    in all strata, that is sum t (z - c t) / (sum t^2 + 1). The 1 shrinks a small stratum's gap.
    The result is scaled to a mean square of 1.
    """
    indicator = np.zeros(len(columns))
    indicator[rows] = 1
    indicator = everyone.centred(indicator)
    squares = everyone.sums(indicator**2)[:, None]
    moments = everyone.sums(columns * indicator[:, None])
    usual = moments.sum(axis=0) / max(squares.sum(), _ROUNDING)
    gaps = ((moments - usual * squares) / (squares + 1))[everyone.codes]
    return np.asarray(gaps / np.sqrt((gaps**2).mean(axis=0) + _ROUNDING))


def _likelihood_gains(squares: Floats, moments: Floats, total: float, degrees: int) -> Floats:
    """Return twice the log likelihood ratio of each variance v of one column's slopes, against 0.

    With g and m for each stratum's ``squares`` z'z and ``moments`` z'r, and the ``total`` r'r:

        -degrees * log(1 - sum(v m^2 / (1 + v g)) / r'r) - sum log(1 + v g).
    """
    growth = 1 + np.outer(_VARIANCES, np.maximum(squares, 0))
    explained = _VARIANCES * (moments**2 / growth).sum(axis=1) / max(total, 1e-300)
    left = np.maximum(1 - explained, _ROUNDING)
    return np.asarray(-degrees * np.log(left) - np.log(growth).sum(axis=1))


def _grams(columns: Floats, effects: FixedEffects) -> Floats:
    """Return A'A for each stratum's rows A, as an S x k x k array."""
    return np.stack([effects.sums(columns * column[:, None]) for column in columns.T], axis=1)


def _places(arm: ArmStrata) -> tuple[Ints, Floats]:
    """Return the position of each unit's stratum among the arm's strata, and an indicator.

    The indicator is 0 if the arm has no unit in that stratum. The position then means nothing.
    """
    labels = arm.effects.labels
    places = labels.searchsorted(arm.strata).clip(max=len(labels) - 1)
    return places, (labels[places] == arm.strata).astype(np.float64)
