"""The propensity score: a logit of the treatment on the covariates."""

from typing import NamedTuple

import numpy as np

from matchboot.compiled.algebra import cholesky
from matchboot.compiled.jit import kernel, subroutine
from matchboot.compiled.vectors import filled, read, write
from matchboot.core.arrays import Floats, Ints
from matchboot.core.errors import Unworkable, listing
from matchboot.core.sample import Sample
from matchboot.matching.columns import dependence, standardize
from matchboot.matching.newton import STRIP, Units, gather, logistic, newton

_RESAMPLE_PRECISION = 1e-7


class Logit(NamedTuple):
    """A logit on a constant and the standardised covariates. A known score has no regressors."""

    regressors: Floats  # a row for each regressor, a column for each unit
    coefficients: Floats
    linear: Floats  # the linear predictor; equal covariate rows get equal bits

    @property
    def is_fitted(self) -> bool:
        """Whether the score was estimated from the sample."""
        return len(self.coefficients) > 0

    @property
    def is_coarse(self) -> bool:
        """Whether units share their covariates so often that probabilities may tie on paper."""
        return 2 * len(np.unique(self.linear)) < len(self.linear)

    @property
    def score(self) -> Floats:
        """The fitted probabilities."""
        return probabilities(self.linear)


def propensity(sample: Sample) -> Logit:
    """Return the sample's known score if it has one, and else the fitted one."""
    if sample.score is None:
        return fit_logit(sample)
    with np.errstate(divide="ignore"):
        linear = np.log(sample.score) - np.log1p(-sample.score)
    return Logit(np.empty((0, sample.n)), np.empty(0), linear)


def fit_logit(sample: Sample) -> Logit:
    """Fit the treatment on the covariates by maximum likelihood."""
    z = standardize(sample.covariates, sample.names)
    regressors = np.empty((z.shape[1] + 1, sample.n))
    regressors[0], regressors[1:] = 1.0, z.T
    if cholesky(regressors @ regressors.T):
        raise dependence(z, sample.names, purpose="the propensity score")
    coefficients = np.zeros(len(regressors))
    coefficients[0] = np.log(sample.n_treated / sample.n_control)
    units = Units(regressors, np.where(sample.treatment, 1.0, -1.0), np.ones(sample.n))
    if not newton(units, coefficients, 1e-11, True, None):
        size = np.abs(coefficients[1:])
        names = [name for name, s in zip(sample.names, size, strict=True) if s >= size.max() / 4]
        raise Unworkable(
            "separation",
            f"The propensity score cannot be fitted: {listing(names, most=200)} "
            f"{'separates' if len(names) == 1 else 'together separate'} "
            "treated from control units perfectly, for all values or for some. Leave it out, "
            "or drop the rows whose treatment it decides.",
        )
    return Logit(regressors, coefficients, _linear_index(regressors, coefficients))


@subroutine
def refit_index(
    regressors: Floats,
    start: Floats,
    present: Ints,
    counts: Ints,
    first_treated: int,
    by_blas: bool | None,
) -> Floats:
    """Refit on the columns ``present``, each ``counts[column]`` times, and return their index.

    Columns from ``first_treated`` on are treated. The result is empty if the fit fails. Unless it
    is fitted ``by_blas``, it is padded to whole strips.
    """
    coefficients, strip = start.copy(), STRIP if by_blas is None else 1
    units = gather(regressors, present, counts, first_treated, strip)
    if by_blas is None:
        is_fitted = newton(units, coefficients, _RESAMPLE_PRECISION, None, True)
    else:
        is_fitted = newton(units, coefficients, _RESAMPLE_PRECISION, by_blas, None)
    return _linear_index(units.x, coefficients) if is_fitted else np.empty(0)


@kernel
def probabilities(index: Floats) -> Floats:
    """Return the logistic function of each value."""
    out = np.empty(len(index))
    for at in range(len(index)):
        out[at] = 1 / (1 + np.exp(-index[at]))
    return out


@subroutine
def refitted_probabilities(index: Floats, by_blas: bool | None) -> Floats:
    """Return the probabilities for a result of ``refit_index``: in strips, right to rounding."""
    if by_blas is not None:
        return probabilities(index)
    out = np.empty(len(index))
    for at in range(0, len(index), STRIP):
        write(out, at, logistic(read(index, at, STRIP), 700.0))
    return out


@kernel
def _linear_index(x: Floats, coefficients: Floats) -> Floats:
    terms, size = x.shape
    index, whole = np.zeros(size), size // STRIP * STRIP
    for term in range(terms):
        for at in range(whole, size):
            index[at] += coefficients[term] * x[term, at]
    for at in range(0, whole, STRIP):
        part = filled(0.0, STRIP)
        for term in range(terms):
            part += coefficients[term] * read(x, term * size + at, STRIP)
        write(index, at, part)
    return index
