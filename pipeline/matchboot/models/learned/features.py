"""The covariates as the learner takes them: on one scale, and with any skew undone."""

from typing import NamedTuple

import numpy as np

from matchboot.core.arrays import Bools, Floats
from matchboot.models.fixed_effects import missing_indicators, widening
from matchboot.models.learned.units import Units, spread_out

FEW_STRATA = 8  # With at most this many exact strata, their indicators are covariates too.

_MOST_ROWS = 10_000  # on which a transformation is chosen
_POWERS = np.array([-1, -0.6, -0.3, 0.01, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2.01, 2.5, 3])
_CLEAR_GAIN = 3.0  # in log likelihood, which a transformation needs over leaving a column as it is
_FARTHEST = 5.0  # SDs, beyond which only the linear terms go on


class Features(NamedTuple):
    """Two forms of the covariates that vary. Each has a row for each unit."""

    symmetric: Floats  # for the curves and the searched terms
    linear: Floats  # the scaled covariates, and the symmetric form of those that were skewed


def features_of(units: Units) -> Features:
    """Prepare the covariates of a sample."""
    x = units.x
    if units.has_strata and units.strata.max() < FEW_STRATA:
        x = np.hstack([x, missing_indicators(x, units.strata)])
    z, is_graded = scaled(x)
    symmetric, is_transformed = symmetrized(z, is_graded)
    if units.has_strata:
        # A slope's prior must not be narrow merely because its covariate differs between strata.
        z *= widening(z, units.strata)
    return Features(symmetric, np.hstack([z, symmetric[:, is_transformed]]))


def scaled(x: Floats) -> tuple[Floats, Bools]:
    """Return the columns that vary, centred and scaled, and which of them have over two values.

    A column with over two values gets the SD 1. An indicator's two values lie 2 apart however rare
    it is, as do those of a fair coin with the SD 1.
    """
    low = x.min(axis=0)
    high = x.max(axis=0)
    varies = low < high
    is_graded = ((x > low) & (x < high)).any(axis=0)
    scale = np.where(is_graded, x.std(axis=0), (high - low) / 2)
    return (x - x.mean(axis=0))[:, varies] / scale[varies], is_graded[varies]


def symmetrized(z: Floats, is_graded: Bools) -> tuple[Floats, Bools]:
    """Undo each column's skew by a Yeo-Johnson transformation, and say which columns changed."""
    symmetric = z.copy()
    is_transformed = np.zeros(z.shape[1], dtype=np.bool_)
    rows = spread_out(np.arange(len(z)), _MOST_ROWS)
    for column in np.flatnonzero(is_graded):
        power = _best_power(z[rows, column])
        if power != 1:
            values = _yeo_johnson(z[:, column], np.array(power))
            symmetric[:, column] = (values - values.mean()) / values.std()
            is_transformed[column] = True
    return symmetric.clip(-_FARTHEST, _FARTHEST, out=symmetric), is_transformed


def middle_ranks(values: Floats) -> Floats:
    """Return the share of the values below each one, with half of those that tie with it."""
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((counts.cumsum() - counts / 2)[codes] / len(values))


def _best_power(values: Floats) -> float:
    """Return the power under which the values are most like a normal sample, or 1 if in doubt."""
    variances = np.maximum(_yeo_johnson(values, _POWERS[:, None]).var(axis=1), 1e-300)
    log_jacobians = (_POWERS - 1) * (np.sign(values) * np.log1p(np.abs(values))).sum()
    log_likelihoods = log_jacobians - len(values) / 2 * np.log(variances)
    log_likelihoods[_POWERS == 1] += _CLEAR_GAIN
    return float(_POWERS[log_likelihoods.argmax()])


def _yeo_johnson(values: Floats, power: Floats) -> Floats:
    """SciPy's version takes one power at a time, and costs more than the rest of a small fit."""
    powers = np.where(values >= 0, power, 2 - power)
    return np.asarray(np.sign(values) * np.expm1(powers * np.log1p(np.abs(values))) / powers)
