"""The propensity score, from a logit of the treatment on the covariates.

The *index* of a unit is its linear predictor x'b, and its score is 1 / (1 + exp(-index)).
A *level* is one value of a categorical term. A level *decides* the treatment of its units if all of
them are in the same arm.
"""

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
from matchboot.models.newton import STRIP, LogitData, gather_units, logistic, newton

NEAR_TIE = 2.0**-40
"""Scores, or gaps between them, that differ by less than this share of their size are equal.

It is far above what rounding does to a fitted logit on any processor, and far below real gaps.
"""

# Newton's method stops when no coefficient moves by this much. A resample can do with less.
_PRECISION = 1e-11
_RESAMPLE_PRECISION = 1e-7
_RARE = 6  # a value is rare if an arm has fewer units with it, since a resample then often has none
_LOWEST_INDEX = -709.78  # below this, exp(-index) overflows
DECIDED_INDEX = 20.0  # the size of the index given to a unit whose level decides its treatment


class Logit(NamedTuple):
    """A logit on a constant and the standardised covariates. A known score has no regressors."""

    regressors: Floats  # a row for each regressor, a column for each unit
    coefficients: Floats
    linear: Floats  # the index; values that are equal in exact arithmetic are the same float
    # Whether the model has levels that a resample may lack, so that the kernels cannot refit it.
    has_levels: bool = False

    @property
    def is_fitted(self) -> bool:
        """Whether the score was estimated from the sample."""
        return len(self.coefficients) > 0

    @property
    def is_coarse(self) -> bool:
        """Whether the index has fewer distinct values than half the number of units.

        Units with different covariates may then have the same index in exact arithmetic.
        """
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
    return Logit(regressors=np.empty((0, sample.n)), coefficients=np.empty(0), linear=linear)


def fit_logit(sample: Sample) -> Logit:
    """Fit the treatment on the score's terms by maximum likelihood, with any survey weights.

    At a level that only one arm has, the likelihood is greatest as the score tends to 0 or 1. Such
    units get an index of plus or minus ``DECIDED_INDEX``, and the others are fitted without them.
    """
    terms = sample.terms("score")
    signs = np.where(sample.treatment, 1.0, -1.0)
    z = standardize(terms)
    names = terms.names
    levels = _level_indicators(terms, sample.treatment)
    is_undecided = _undecided_units(levels, sample.treatment)
    weights = is_undecided.astype(np.float64)
    if sample.weights is not None and sample.is_weighted:
        weights *= sample.weights / sample.weights.mean()

    if terms.may_omit:
        is_kept = independent(z[weights > 0])
        if not is_kept.all():
            z = z[:, is_kept]
            names = tuple(compress(names, is_kept))
    regressors = np.empty((z.shape[1] + 1, sample.n))
    regressors[0] = 1.0
    regressors[1:] = z.T
    n_collinear = cholesky(regressors @ regressors.T)
    if n_collinear:
        raise dependence(z, names, purpose="the propensity score")

    coefficients = np.zeros(len(regressors))
    coefficients[0] = np.log(sample.n_treated / sample.n_control)
    data = LogitData(regressors, signs, weights)
    has_converged = newton(data, coefficients, _PRECISION, by_blas=True, in_strips=None)
    if not has_converged:
        raise _separation_error(_diverging_terms(names, coefficients[1:]))

    linear = _linear_index(regressors, coefficients)
    _merge_near_ties(linear)
    if levels or any(terms.categories):
        linear = np.where(is_undecided, linear, DECIDED_INDEX * signs)
        return Logit(regressors, coefficients, linear, has_levels=True)
    return Logit(regressors, coefficients, linear)


def _diverging_terms(names: tuple[str, ...], slopes: Floats) -> list[str]:
    """Name the terms whose slopes are at least a quarter of the largest when the fit diverges."""
    sizes = np.abs(slopes)
    return list(compress(names, sizes >= sizes.max(initial=0) / 4))


def _level_indicators(terms: Terms, treatment: Bools) -> dict[str, Bools]:
    """Return, by name, the indicator of each level of a category.

    If the terms have ``may_omit``, a two-valued column with a rare value counts as a level too.
    """
    indicators = {}
    for name, column, category in zip(terms.names, terms.values.T, terms.categories, strict=True):
        if category and np.isin(column, (0, 1)).all():
            indicators[name] = column == 1
        elif terms.may_omit and not category and has_two_values(column):
            is_high = column == column.max()
            counts_by_value_and_arm = np.bincount(2 * is_high + treatment, minlength=4)
            if counts_by_value_and_arm.min() < _RARE:
                indicators[name] = is_high
    return indicators


def _undecided_units(levels: dict[str, Bools], treatment: Bools) -> Bools:
    """Mark the units that remain when all units at a level that only one arm has are set aside.

    Setting some units aside may leave another level with one arm, so the search is repeated.
    """
    remaining = np.ones(len(treatment), dtype=np.bool_)
    deciding_terms = set()
    has_changed = True
    while has_changed:
        has_changed = False
        for name, level in levels.items():
            for rows in (level & remaining, ~level & remaining):
                arms = treatment[rows]
                if len(arms) > 0 and (arms.all() or not arms.any()):
                    remaining &= ~rows
                    deciding_terms.add(name)
                    has_changed = True
    if not remaining.any():
        raise _separation_error(sorted(deciding_terms))
    return remaining


class Separation(Unworkable):
    """The logit has no maximum, because some terms separate the arms. ``cause`` names them."""

    cause: str


def _separation_error(names: list[str]) -> Separation:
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
    """Refit the logit on a resample, from the coefficients ``start``, and return its index.

    The resample has the units ``present``, each ``counts[unit]`` times. Units from
    ``first_treated`` on are treated. The result has an entry for each present unit, and is padded
    to a multiple of ``STRIP``. It is empty if the fit fails. ``is_coarse`` is that of the sample's
    ``Logit``, but with None for False, so that numba does not compile the merging of ties.
    """
    coefficients = start.copy()
    data = gather_units(regressors, present, counts, first_treated)
    precision = _RESAMPLE_PRECISION if is_coarse is None else _PRECISION
    if not newton(data, coefficients, precision, by_blas=None, in_strips=True):
        return np.empty(0)
    index = _linear_index(data.x, coefficients)
    if is_coarse is not None:
        _merge_near_ties(index)
    return index


@python_fallback
@kernel
def _merge_near_ties(index: Floats) -> None:
    """Replace each run of values that differ only by rounding with its least value, in place."""
    previous = -np.inf
    run_start = -np.inf
    for unit in rank_order(index):
        value = index[unit]
        if value - previous > NEAR_TIE * (1 + abs(value)):
            run_start = value
        index[unit] = run_start
        previous = value


@python_fallback
@kernel
def probabilities(index: Floats) -> Floats:
    """Return the logistic function of each value."""
    result = np.empty(len(index))
    for unit in range(len(index)):
        result[unit] = 0.0 if index[unit] < _LOWEST_INDEX else 1 / (1 + math.exp(-index[unit]))
    return result


@subroutine
def refitted_probabilities(index: Floats) -> Floats:
    """Return ``probabilities`` up to rounding, but faster, for a result of ``refit_index``."""
    result = np.empty(len(index))
    for start in range(0, len(index), STRIP):
        # Holding the index within 700 keeps the exponential from overflowing.
        write(result, start, logistic(read(index, start, STRIP), 700.0))
    return result


@kernel
def _linear_index(x: Floats, coefficients: Floats) -> Floats:
    """Return b'x for the k x N regressors ``x``.

    Unlike BLAS, this adds every unit's terms in the same order, so equal units get equal values.
    """
    n_terms, n_units = x.shape
    index = np.zeros(n_units)
    n_in_strips = n_units // STRIP * STRIP
    for term in range(n_terms):
        for unit in range(n_in_strips, n_units):
            index[unit] += coefficients[term] * x[term, unit]
    for start in range(0, n_in_strips, STRIP):
        strip = filled(0.0, STRIP)
        for term in range(n_terms):
            strip += coefficients[term] * read(x, term * n_units + start, STRIP)
        write(index, start, strip)
    return index


@plain_form_of(_linear_index)
def _plain_linear_index(x: Floats, coefficients: Floats) -> Floats:
    return np.asarray(sum(row * slope for row, slope in zip(x, coefficients, strict=True)))
