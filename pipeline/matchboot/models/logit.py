"""The propensity score: a logit of the treatment on the covariates."""

import math
from itertools import compress
from typing import NamedTuple

import numpy as np

from matchboot.compiled.algebra import cholesky, rank_order
from matchboot.compiled.jit import kernel, subroutine
from matchboot.compiled.jit_modes import plain_form_of, python_fallback
from matchboot.compiled.vectors import filled, read, write
from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.errors import Unworkable, listing
from matchboot.core.events import has_two_values
from matchboot.core.sample import Sample
from matchboot.core.terms import Terms
from matchboot.models.columns import dependence, independent, standardize
from matchboot.models.newton import STRIP, Units, gather, logistic, newton

NEAR_TIE = 2.0**-40
"""Scores, or gaps between them, that differ by less than this share of their size are equal.

It is far above what rounding does to a fitted logit on any processor, and far below real gaps.
"""

_PRECISION, _RESAMPLE_PRECISION = 1e-11, 1e-7
_RARE = 6  # with fewer units of an arm at a value, a resample often has none
DECIDED = 20.0  # the logit of a unit whose level decides its treatment


class Logit(NamedTuple):
    """A logit on a constant and the standardised covariates. A known score has no regressors."""

    regressors: Floats  # a row for each regressor, a column for each unit
    coefficients: Floats
    linear: Floats  # the linear predictor; values equal in exact arithmetic are the same float
    has_levels: bool = False  # then a resample may lack some, which the kernels cannot refit

    @property
    def is_fitted(self) -> bool:
        """Whether the score was estimated from the sample."""
        return len(self.coefficients) > 0

    @property
    def is_coarse(self) -> bool:
        """Whether units share their covariates so often that different ones may tie on paper."""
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
    """Fit the treatment on the score's terms by maximum likelihood, with any survey weights.

    At a level that only one arm has, the likelihood is greatest as the score tends to 0 or 1. Such
    units get that limit, nearly, and the others are fitted without them.
    """
    terms = sample.terms("score")
    z, names, signs = standardize(terms), terms.names, np.where(sample.treatment, 1.0, -1.0)
    levels = _levels(terms, sample.treatment)
    counts = _undecided(levels, sample.treatment).astype(np.float64)
    is_open = counts > 0
    if sample.weights is not None and sample.is_weighted:
        counts *= sample.weights / sample.weights.mean()
    if terms.may_omit and not (kept := independent(z[counts > 0])).all():
        z, names = z[:, kept], tuple(compress(names, kept))
    regressors = np.empty((z.shape[1] + 1, sample.n))
    regressors[0], regressors[1:] = 1.0, z.T
    if cholesky(regressors @ regressors.T):
        raise dependence(z, names, purpose="the propensity score")
    coefficients = np.zeros(len(regressors))
    coefficients[0] = np.log(sample.n_treated / sample.n_control)
    if not newton(Units(regressors, signs, counts), coefficients, _PRECISION, True, None):
        size = np.abs(coefficients[1:])
        raise _separated(list(compress(names, size >= size.max(initial=0) / 4)))
    linear = _linear_index(regressors, coefficients)
    _merge_near_ties(linear)
    if levels or any(terms.categories):
        return Logit(regressors, coefficients, np.where(is_open, linear, DECIDED * signs), True)
    return Logit(regressors, coefficients, linear)


def _levels(terms: Terms, treatment: Bools) -> dict[str, Bools]:
    """Return the indicators of categories, and of a file's two-valued columns with a rare value."""
    found = {}
    for name, x, category in zip(terms.names, terms.values.T, terms.categories, strict=True):
        if category and np.isin(x, (0, 1)).all():
            found[name] = x == 1
        elif terms.may_omit and not category and has_two_values(x):
            level = x == x.max()
            if np.bincount(2 * level + treatment, minlength=4).min() < _RARE:
                found[name] = level
    return found


def _undecided(levels: dict[str, Bools], treatment: Bools) -> Bools:
    """Mark the units that remain when those at a level of one arm alone are set aside."""
    remain = np.ones(len(treatment), dtype=np.bool_)
    causes, before = set(), 0
    while levels and before != (before := int(remain.sum())):
        for name, level in levels.items():
            for rows in (level & remain, ~level & remain):
                if rows.any() and not np.ptp(treatment[rows] * 1):
                    remain &= ~rows
                    causes.add(name)
    if not remain.any():
        raise _separated(sorted(causes))
    return remain


class Separation(Unworkable):
    """The logit has no maximum, because some terms separate the arms. ``cause`` names them."""

    cause: str


def _separated(names: list[str]) -> Separation:
    verb = "separates" if len(names) == 1 else "together separate"
    cause = (
        f"{listing(names, most=200)} {verb} treated from control units perfectly, for all values "
        "or for some"
    )
    error = Separation(
        "separation",
        f"The propensity score cannot be fitted: {cause}. Leave it out, or drop the rows whose "
        "treatment it decides.",
    )
    error.cause = cause
    return error


@subroutine
def refit_index(
    regressors: Floats,
    start: Floats,
    present: Ints,
    counts: Ints,
    first_treated: int,
    is_coarse: bool | None,
) -> Floats:
    """Refit on the columns ``present``, each ``counts[column]`` times, and return their index.

    Columns from ``first_treated`` on are treated. The result is padded to whole strips, or
    empty if the fit fails. ``is_coarse`` is None rather than False, which compiles no branch.
    """
    coefficients, units = start.copy(), gather(regressors, present, counts, first_treated)
    precision = _RESAMPLE_PRECISION if is_coarse is None else _PRECISION
    if not newton(units, coefficients, precision, None, True):
        return np.empty(0)
    index = _linear_index(units.x, coefficients)
    if is_coarse is not None:
        _merge_near_ties(index)
    return index


@python_fallback
@kernel
def _merge_near_ties(index: Floats) -> None:
    """Give each run of values that only rounding keeps apart the least of them."""
    last = least = -np.inf
    for unit in rank_order(index):
        if index[unit] - last > NEAR_TIE * (1 + abs(index[unit])):
            least = index[unit]
        last, index[unit] = index[unit], least


@python_fallback
@kernel
def probabilities(index: Floats) -> Floats:
    """Return the logistic function of each value."""
    out = np.empty(len(index))
    for at in range(len(index)):
        out[at] = 0.0 if index[at] < -709.78 else 1 / (1 + math.exp(-index[at]))
    return out


@subroutine
def refitted_probabilities(index: Floats) -> Floats:
    """Return the probabilities for a result of ``refit_index``: in strips, right to rounding."""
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


@plain_form_of(_linear_index)
def _plain_index(x: Floats, coefficients: Floats) -> Floats:
    return np.asarray(sum(row * slope for row, slope in zip(x, coefficients, strict=True)))
