"""The covariance function of a Gaussian process, and its tuning by marginal likelihood.

Let u and v be two units' covariates, each covariate times a scale of its own. In units of the
noise's variance, the covariance of the two units' mean outcomes is

    smooth * Matern_5/2(|u - v|) + quadratic * (u'v)^2

(Rasmussen and Williams 2006, chapters 4 and 5).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from matchboot.core.arrays import Floats

_EVALUATIONS = 16  # of the likelihood. The prior of the fitted model makes up for a rough tuning.
_JITTER = 1e-10  # the share of each variance that is added to it, against rounding
_LOG_SCALE_SD = 1.5  # the prior SD of a scale's logarithm
_LOG_SCALE_BOUNDS = (-7.0, 2.0)
_LOG_VARIANCE_BOUNDS = (-6.0, 12.0)
_FIRST_LOG_VARIANCES = (-1.0, 0.0, 0.0)  # of the trend, the smooth part and the quadratic part


class Covariance(NamedTuple):
    """The parameters of the covariance function."""

    scales: Floats
    smooth: float
    quadratic: float

    def between(self, left: Floats, right: Floats) -> Floats:
        """Return the matrix of covariances between two sets of rows of covariates."""
        left = left * self.scales
        right = right * self.scales
        products = left @ right.T
        correlations, _ = _matern(left, right, products)
        return np.asarray(self.smooth * correlations + self.quadratic * products**2)


def untuned(dimension: int) -> Covariance:
    """Return the covariance that tuning starts from, under which two typical units are alike."""
    scale = 1 / (1.5 * np.sqrt(max(dimension, 1)))
    return Covariance(np.full(dimension, scale), smooth=1.0, quadratic=1.0)


def _matern(left: Floats, right: Floats, products: Floats) -> tuple[Floats, Floats]:
    """Return the Matern 5/2 correlations of two sets of rows, whose inner products are given.

    With d = sqrt(5) |u - v|, the correlation is (1 + d + d^2 / 3) exp(-d). Also return its first
    two terms, (1 + d) exp(-d). The correlation's derivative in |u - v|^2 is -5/6 times those.
    """
    # These matrices take most of the learner's time, so each step overwrites one where it can.
    squares = -10 * products
    squares += 5 * (left**2).sum(axis=1)[:, None]
    squares += 5 * (right**2).sum(axis=1)
    np.abs(squares, out=squares)  # Rounding can take a distance of 0 below 0.
    distances = np.sqrt(squares)
    decay = np.exp(-distances)
    distances += 1
    first_terms = np.multiply(distances, decay, out=distances)
    squares *= decay
    squares /= 3
    return np.add(squares, first_terms, out=squares), first_terms


def tune(x: Floats, outcome: Floats, trend: Floats, nuisance: Floats, degrees: int) -> Covariance:
    """Return the covariance with the greatest marginal likelihood on n rows.

    The outcomes y have the covariance matrix, up to the noise's variance,

        K = the process's covariances + a T T' + ``nuisance`` + I.

    T holds the columns of a linear ``trend``, whose variance a is tuned too. With the noise's
    variance profiled out, and with ``degrees`` degrees of freedom, minus twice the log likelihood
    is degrees * log(y'K^-1 y) + log det K. The scales' logarithms also have a normal prior.
    """
    n_rows, dimension = x.shape
    usual_log_scales = np.log(untuned(dimension).scales)
    trend_products = trend @ trend.T

    def loss(logarithms: Floats) -> tuple[float, Floats]:
        log_scales, log_variances = np.split(logarithms, [dimension])
        linear, smooth, quadratic = np.exp(log_variances)
        u = x * np.exp(log_scales)
        products = u @ u.T.copy()  # quicker than the symmetric product, for so few columns
        correlations, first_terms = _matern(u, u, products)
        squared_products = products**2
        covariances = linear * trend_products
        covariances += smooth * correlations
        covariances += quadratic * squared_products
        covariances += nuisance
        covariances.flat[:: n_rows + 1] += 1 + _JITTER * covariances.diagonal()

        inverse, log_determinant = _inverse_and_log_determinant(covariances)
        solved = inverse @ outcome
        misfit = max(float(outcome @ solved), 1e-300)
        departures = (log_scales - usual_log_scales) / _LOG_SCALE_SD
        value = degrees * np.log(misfit) + log_determinant + departures @ departures

        # A change dK changes the value by the sum of all entries of ``slopes * dK``.
        slopes = inverse - np.outer(degrees / misfit * solved, solved)
        parts = (trend_products, correlations, squared_products)
        by_variance = np.exp(log_variances) * [np.vdot(slopes, part) for part in parts]
        by_distance = np.multiply(slopes, first_terms, out=first_terms)
        by_product = np.multiply(slopes, products, out=products)
        squared_gaps = 2 * (by_distance.sum(axis=1) @ u**2 - (u * (by_distance @ u)).sum(axis=0))
        by_scale = -5 / 3 * smooth * squared_gaps
        by_scale += 4 * quadratic * (u * (by_product @ u)).sum(axis=0)
        by_scale += 2 * departures / _LOG_SCALE_SD
        return value / 2, np.concatenate([by_scale, by_variance]) / 2

    result = minimize(
        loss,
        np.concatenate([usual_log_scales, _FIRST_LOG_VARIANCES]),
        jac=True,
        bounds=[_LOG_SCALE_BOUNDS] * dimension + [_LOG_VARIANCE_BOUNDS] * 3,
        options={"maxfun": _EVALUATIONS, "ftol": 1e-4},
    )
    *scales, _, smooth, quadratic = np.exp(result.x)
    return Covariance(np.array(scales), smooth, quadratic)


def _inverse_and_log_determinant(matrix: Floats) -> tuple[Floats, float]:
    """Invert a positive definite matrix, which is overwritten."""
    root, _ = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    log_determinant = 2 * float(np.log(root.diagonal()).sum())
    inverse_root, _ = lapack.dtrtri(root, lower=True, overwrite_c=True)
    return inverse_root.T @ inverse_root, log_determinant
