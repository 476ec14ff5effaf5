"""The propensity score: a logit fit that is quick enough to repeat in every resample."""

from typing import NamedTuple

import numpy as np

from matchboot.compiled.algebra import cholesky, quick_exp, solve
from matchboot.compiled.jit import kernel
from matchboot.core.arrays import Floats, Ints
from matchboot.core.errors import Unworkable, listing
from matchboot.core.sample import Sample
from matchboot.matching.columns import dependence, standardize

_ITERATIONS = 60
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
    treated, counts = sample.treatment.astype(np.float64), np.ones(sample.n)
    if not _newton(regressors, treated, counts, coefficients, 1e-11):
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


@kernel
def refit_index(
    regressors: Floats, start: Floats, present: Ints, counts: Ints, first_treated: int
) -> Floats:
    """Refit on the columns ``present``, each ``counts[column]`` times, and return their index.

    Columns from ``first_treated`` on are treated. The result is empty if the fit fails.
    """
    size = len(present)
    chosen, treated, weights = np.empty((len(regressors), size)), np.empty(size), np.empty(size)
    for row in range(len(regressors)):
        for at in range(size):
            chosen[row, at] = regressors[row, np.uint64(present[at])]
    for at in range(size):
        treated[at], weights[at] = present[at] >= first_treated, counts[present[at]]
    coefficients = start.copy()
    if not _newton(chosen, treated, weights, coefficients, _RESAMPLE_PRECISION):
        return np.empty(0)
    return _linear_index(chosen, coefficients)


@kernel
def probabilities(index: Floats) -> Floats:
    """Return the logistic function of each value."""
    out = np.empty(len(index))
    for at in range(len(index)):
        out[at] = 1 / (1 + np.exp(-index[at]))
    return out


@kernel
def _linear_index(regressors: Floats, coefficients: Floats) -> Floats:
    index = np.zeros(regressors.shape[1])
    for row in range(len(coefficients)):
        coefficient = coefficients[row]
        for at in range(len(index)):
            index[at] += coefficient * regressors[row, at]
    return index


@kernel
def _newton(x: Floats, treated: Floats, counts: Floats, beta: Floats, precision: float) -> bool:
    """Improve ``beta`` in place until a step is under ``precision``; say whether that happened.

    Near the optimum the last Hessian is reused. A step that overshoots is halved. Under
    separation the steps never shrink, or the Hessian becomes singular.
    """
    terms, size = x.shape
    residual, weight, scaled = np.empty(size), np.empty(size), np.empty((terms, size))
    move, factor = np.zeros(terms), np.empty((terms, terms))
    expected_gain, longest = 0.0, np.inf
    for iteration in range(_ITERATIONS):
        index = np.dot(beta, x)
        for at in range(size):
            sign = 2 * treated[at] - 1
            miss = 1 / (1 + quick_exp(sign * index[at]))  # the probability of the other arm
            residual[at], weight[at] = counts[at] * sign * miss, counts[at] * miss * (1 - miss)
        gradient = np.dot(x, residual)
        if longest > 1e-4 and np.dot(gradient, move) < -0.5 * expected_gain:
            expected_gain /= 2
            for term in range(terms):
                move[term] /= 2
                beta[term] -= move[term]
            continue
        if longest > 0.02 or iteration > 8:
            for term in range(terms):
                for at in range(size):
                    scaled[term, at] = x[term, at] * weight[at]
            factor = np.dot(scaled, x.T)
            if cholesky(factor):
                return False
        move = gradient.copy()
        solve(factor, move)
        expected_gain, previous, longest = np.dot(gradient, move), longest, 0.0
        for term in range(terms):
            beta[term] += move[term]
            longest = max(longest, abs(move[term]))
        if longest < precision or previous <= longest < 1e-6:  # the latter: only rounding is left
            return True
    return False
