"""The propensity score: a logit of the treatment on the covariates."""

from typing import NamedTuple

import numpy as np

from matchboot.compiled.algebra import cholesky
from matchboot.compiled.jit import kernel
from matchboot.compiled.vectors import filled, read, write
from matchboot.core.arrays import Floats, Ints
from matchboot.core.errors import Unworkable, listing
from matchboot.core.sample import Sample
from matchboot.matching.columns import dependence, standardize
from matchboot.matching.newton import STRIP, gather, logistic, newton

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
    units = gather(regressors, np.arange(sample.n), np.ones(sample.n, dtype=np.int64), 0)
    units.sign[: sample.n][~sample.treatment] = -1.0
    if not newton(units, coefficients, 1e-11):
        size = np.abs(coefficients[1:])
        names = [name for name, s in zip(sample.names, size, strict=True) if s >= size.max() / 4]
        raise Unworkable(
            "separation",
            f"The propensity score cannot be fitted: {listing(names, most=200)} "
            f"{'separates' if len(names) == 1 else 'together separate'} "
            "treated from control units perfectly, for all values or for some. Leave it out, "
            "or drop the rows whose treatment it decides.",
        )
    return Logit(regressors, coefficients, _linear_index(units.x, coefficients)[: sample.n])


@kernel
def refit_index(
    regressors: Floats, start: Floats, present: Ints, counts: Ints, first_treated: int
) -> Floats:
    """Refit on the columns ``present``, each ``counts[column]`` times, and return their index.

    Columns from ``first_treated`` on are treated. The result is padded to whole strips, or empty
    if the fit fails.
    """
    units, coefficients = gather(regressors, present, counts, first_treated), start.copy()
    if not newton(units, coefficients, _RESAMPLE_PRECISION):
        return np.empty(0)
    return _linear_index(units.x, coefficients)


@kernel
def probabilities(index: Floats) -> Floats:
    """Return the logistic function of each value."""
    out = np.empty(len(index))
    for at in range(len(index)):
        out[at] = 1 / (1 + np.exp(-index[at]))
    return out


@kernel
def strip_probabilities(index: Floats) -> Floats:
    """Return ``probabilities`` to rounding, and sooner, of a whole number of strips."""
    out = np.empty(len(index))
    for at in range(0, len(index), STRIP):
        write(out, at, logistic(read(index, at, STRIP), 700.0))
    return out


@kernel
def _linear_index(x: Floats, coefficients: Floats) -> Floats:
    terms, size = x.shape
    index = np.empty(size)
    for at in range(0, size, STRIP):
        part = filled(0.0, STRIP)
        for term in range(terms):
            part += coefficients[term] * read(x, term * size + at, STRIP)
        write(index, at, part)
    return index
