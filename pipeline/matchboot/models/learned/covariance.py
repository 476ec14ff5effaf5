"""The Gaussian process's covariance function, and its tuning by marginal likelihood.

With u the covariates, each times a scale of its own, and t the trend's columns, the covariance of
two units' mean outcomes is, in units of the noise's variance,

    slopes * t't + smooth * Matern_5/2(|u - v|) + quadratic * (u'v)^2.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack
from scipy.optimize import minimize

from matchboot.compiled.algebra import exp_within
from matchboot.compiled.jit import in_place, inlined
from matchboot.compiled.jit_modes import plain_form_of
from matchboot.core.arrays import Floats, Ints

_EVALUATIONS = 16
_JITTER, _SMALL_TRIANGLE = 1e-10, 40
_ROWS = 32  # that NumPy takes at once, so that they stay in the cache
_SCALE_SPREAD = 1.5  # the prior SD of a scale's logarithm


class Covariance(NamedTuple):
    """The tuned parameters."""

    scales: Floats
    slopes: float
    smooth: float
    quadratic: float

    def between(self, left: Floats, right: Floats) -> Floats:
        """Return the covariances of two sets of rows, without the trend's part."""
        left, right = left * self.scales, right * self.scales
        products = left @ right.T
        _combine(products, _squares(left), _squares(right), self.smooth, self.quadratic)
        return products

    def variances(self, rows: Floats) -> Floats:
        """Return the diagonal of ``between(rows, rows)``."""
        return self.smooth + self.quadratic * _squares(rows * self.scales) ** 2


def tune(
    x: Floats,
    trend: Floats,
    outcome: Floats,
    strata: Ints | None = None,
    varying: Floats | None = None,
) -> Covariance:
    """Maximise the marginal likelihood, with the noise's variance profiled out.

    With strata it is the restricted likelihood, which is that of the contrasts within them. The
    columns ``varying`` have a random slope in each stratum, with the noise's variance.
    """
    indicators = None
    of_slopes = None
    if strata is not None and varying is not None:
        of_slopes = np.triu((strata[:, None] == strata) * (varying @ varying.T))
    degrees = len(x)
    if strata is not None:
        indicators = (strata[:, None] == np.unique(strata)).astype(np.float64)
        degrees -= indicators.shape[1]
    (size, dimension), linear = x.shape, trend @ trend.T
    usual = -np.log(1.5 * np.sqrt(max(dimension, 1)))
    (matern, falloff, covariance), ones = np.zeros((3, size, size)), np.ones(size)

    def loss(logs: Floats) -> tuple[float, Floats]:
        u, (slopes, smooth, quadratic) = x * np.exp(logs[:-3]), np.exp(logs[-3:])
        products = u @ u.T.copy()  # quicker than the symmetric product, for so few columns
        # Only one triangle is filled in and used. LAPACK sees it as the lower one.
        _fill(products, _squares(u), linear, slopes, smooth, quadratic, matern, falloff, covariance)
        if of_slopes is not None:
            np.add(covariance, of_slopes, out=covariance)
        root = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True, clean=False)[0]
        log_determinant = 2 * np.log(root.diagonal()).sum()
        if indicators is None:
            precision = lapack.dlauum(_inverted(root), lower=True, overwrite_c=True)[0]
        else:
            precision, of_levels = _restricted(_inverted(root), indicators)
            log_determinant += of_levels
        dual = blas.dsymv(1.0, precision, outcome, lower=True)
        fit = max(float(outcome @ dual), 1e-300)
        # Twice the loss's derivative in each entry of the covariance, with the diagonal halved.
        pull = blas.dsyr(-degrees / fit, dual, lower=True, a=precision, overwrite_a=True).T
        pull.flat[:: size + 1] /= 2
        parts = [2 * np.vdot(pull, linear), 2 * np.vdot(pull, matern)]
        by_distance = np.multiply(falloff, pull, falloff)
        by_product = (np.multiply(pull, products, pull) @ u * u).sum(axis=0)
        parts.append(2 * by_product.sum())
        near = by_distance @ np.column_stack([u, ones])
        by_scale = 2 * (near[:, :-1] * u).sum(axis=0) - (near[:, -1] + ones @ by_distance) @ u**2
        by_scale = smooth * by_scale + 4 * quadratic * by_product
        away = (logs[:-3] - usual) / _SCALE_SPREAD
        gradient = np.r_[by_scale + away / _SCALE_SPREAD, np.exp(logs[-3:]) * parts / 2]
        return (degrees * np.log(fit) + log_determinant + away @ away) / 2, gradient

    start = np.r_[np.full(dimension, usual), -1.0, 0.0, 0.0]
    bounds = [(-7.0, 2.0)] * dimension + [(-6.0, 12.0)] * 3
    options = {"maxfun": _EVALUATIONS, "ftol": 1e-4}
    best = np.exp(minimize(loss, start, jac=True, bounds=bounds, options=options).x)  # type: ignore[call-overload]
    return Covariance(best[:-3], *best[-3:])


def _restricted(inverse_root: Floats, indicators: Floats) -> tuple[Floats, float]:
    """Return the lower triangle of P - P Z (Z'P Z)^-1 Z'P, and the log determinant of Z'P Z.

    P = R'R is the precision, for the lower triangle R, and Z holds the strata's indicators.
    """
    basis, triangle = np.linalg.qr(inverse_root @ indicators)
    projected = inverse_root - basis @ (basis.T @ inverse_root)
    precision = blas.dsyrk(1.0, projected.T, lower=True)
    return precision, 2 * float(np.log(np.abs(triangle.diagonal())).sum())


def _inverted(root: Floats) -> Floats:
    """Invert a lower triangle in place, by halves. LAPACK's own way takes half as long again."""
    if len(root) <= _SMALL_TRIANGLE:
        root[:] = lapack.dtrtri(root, lower=True)[0]
        return root
    half = len(root) // 2
    first, last = _inverted(root[:half, :half]), _inverted(root[half:, half:])
    corner = blas.dtrmm(1.0, first, root[half:, :half], side=1, lower=True)
    root[half:, :half] = blas.dtrmm(-1.0, last, corner, lower=True, overwrite_b=True)
    return root


def _squares(rows: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", rows, rows))


@inlined
def _matern(square: Any) -> tuple[Any, Any]:
    """Return the correlation at a squared distance, and minus twice its slope in that."""
    distance = np.sqrt(5 * np.maximum(square, 0.0))
    decay = exp_within(-np.minimum(distance, 40.0))
    return (1 + distance + distance * distance * (1 / 3)) * decay, 5 / 3 * (1 + distance) * decay


@in_place
def _combine(
    products: Floats, left: Floats, right: Floats, smooth: float, quadratic: float
) -> None:
    """Turn inner products into covariances, in place. The other arrays hold squared norms."""
    for row in range(len(left)):
        for column in range(len(right)):
            product = products[row, column]
            matern = _matern(left[row] + right[column] - 2 * product)[0]
            products[row, column] = smooth * matern + quadratic * product * product


@plain_form_of(_combine)
def _combine_plainly(
    products: Floats, left: Floats, right: Floats, smooth: float, quadratic: float
) -> None:
    for first in range(0, len(left), _ROWS):
        product = products[first : first + _ROWS]
        matern = _matern(left[first : first + _ROWS, None] + right - 2 * product)[0]
        product[:] = smooth * matern + quadratic * product * product


@in_place
def _fill(
    products: Floats,
    squares: Floats,
    linear: Floats,
    slopes: float,
    smooth: float,
    quadratic: float,
    matern: Floats,
    falloff: Floats,
    covariance: Floats,
) -> None:
    """Fill in the upper triangles of the last three. The covariance includes the noise."""
    for row in range(len(squares)):
        for column in range(np.uint64(row), np.uint64(len(squares))):
            product = products[row, column]
            own, slope = _matern(squares[row] + squares[column] - 2 * product)
            matern[row, column], falloff[row, column] = own, slope
            covariance[row, column] = (
                slopes * linear[row, column] + smooth * own + quadratic * product * product
            )
        covariance[row, row] += 1 + _JITTER * covariance[row, row]


@plain_form_of(_fill)
def _fill_plainly(products: Floats, squares: Floats, linear: Floats, *rest: Any) -> None:
    slopes, smooth, quadratic, matern, falloff, covariance = rest
    for first in range(0, len(squares), _ROWS):
        at = slice(first, first + _ROWS), slice(first, None)
        product = products[at]
        matern[at], falloff[at] = _matern(squares[at[0], None] + squares[at[1]] - 2 * product)
        whole = slopes * linear[at] + smooth * matern[at] + quadratic * product * product
        covariance[at] = np.triu(whole)
    covariance.flat[:: len(squares) + 1] += 1 + _JITTER * covariance.diagonal()
