"""The checks of a method: that it is repeatable, and allows for clusters and survey weights."""

import copy
import warnings
from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from matchboot.core.errors import MatchbootWarning, Unworkable
from matchboot.core.intervals import LEVELS, interval, own_interval
from matchboot.core.sample import Sample, Theory
from matchboot.estimators.base import Estimator, Fit
from matchboot.inference.base import Case, Method, Variance, check_cell, check_design
from matchboot.study.catalog import built_ins
from matchboot.study.conformance.common import (
    as_component,
    declares_what_it_accepts,
    fit_if_workable,
    is_unchanged,
    require,
    setting_of,
    wrong_results_as_assertions,
)
from matchboot.study.conformance.samples import (
    default_samples,
    sample_with_design_effect,
    seeded_rng,
)
from matchboot.study.usercode.contract import as_variance

# In ``sample_with_design_effect``, the clusters or weights leave a sixth of the information, so a
# right SE is about sqrt(6) = 2.4 times as large as without them. A method whose SE or interval
# grows by less than this factor is taken to ignore them.
_LEAST_WIDENING = 1.3


@wrong_results_as_assertions()
def check_method(
    method: Any, estimators: Iterable[Any] | None = None, samples: Iterable[Sample] | None = None
) -> set[str]:
    """Raise ``AssertionError`` unless a method keeps the rules that studies rely on.

    It must allow for the clusters and weights that it declares it ``accepts``, or that the
    ``samples`` have. If it ignores any others, that gets a warning.

    Parameters
    ----------
    method, samples
        As in ``check_estimator``.
    estimators : list, optional
        By default every built-in one that provides what it needs.

    Returns
    -------
    set of str
        The labels of the estimators on which it gave a value.

    Examples
    --------
    >>> matchboot.extend.check_method("plug-in", ["ipw"])
    {'ipw'}
    """
    method = as_component("method", method)
    users_samples = list(samples or ())
    estimators = [
        as_component("estimator", estimator) for estimator in estimators or built_ins("estimator")
    ]
    labels_served = set()
    for estimator, sample in product(estimators, users_samples or default_samples()):
        if _check_on_sample(method, estimator, sample):
            labels_served.add(estimator.label)
    require(method, labels_served, "gave no value with any estimator")
    if method.needs_spread:
        for feature in ("clusters", "weights"):
            _check_allows_for(feature, method, estimators, users_samples)
    return labels_served


def _check_on_sample(method: Method, estimator: Estimator, sample: Sample) -> bool:
    """Apply a method twice with one seed. Return False if it cannot work on this fit."""
    case = Case(setting_of(sample), estimator, Theory(1.0))
    original = copy.deepcopy(sample)
    fit = fit_if_workable(estimator, sample)
    if fit is None:
        return False
    estimate = fit.estimate
    try:
        check_cell(method, case)
        first = _checked_numbers(method, method.apply(fit, case, seeded_rng()))
        second = _checked_numbers(method, method.apply(fit, case, seeded_rng()))
    except Unworkable:
        return False
    changed_nothing = is_unchanged(sample, original) and fit.estimate == estimate
    require(method, changed_nothing, "must not change the sample or the fit")
    is_repeatable = np.array_equal(first, second, equal_nan=True)
    require(method, is_repeatable, "must draw from rng alone, and keep nothing between calls")
    return True


def _checked_numbers(method: Method, result: Variance) -> list[float]:
    """Check a result's intervals and quantiles, and return the numbers that a row would store."""
    result = as_variance(result, method.name)
    ends_90, ends_95 = (own_interval(result.intervals, level / 100) for level in sorted(LEVELS))
    if ends_90 and ends_95:
        lower_90, upper_90 = ends_90
        lower_95, upper_95 = ends_95
        is_nested = lower_95 <= lower_90 and upper_90 <= upper_95
        require(method, is_nested, "must give a 95% interval that holds its 90% interval")
    quantiles = result.quantiles or ()
    require(method, (np.diff(quantiles) >= 0).all(), "must give its quantiles in rising order")

    numbers = [result.variance, *quantiles]
    for ends in (ends_90, ends_95):
        if ends:
            numbers += ends
    if result.estimate is not None:
        numbers.append(result.estimate)
    return numbers


def _check_allows_for(
    feature: str, method: Method, estimators: list[Estimator], users_samples: list[Sample]
) -> None:
    """Report the first estimator with which a method ignores "clusters" or "weights".

    That is an error if both declare that they accept the feature, or if one of the user's samples
    has it. Otherwise it is a warning.
    """
    for estimator in estimators:
        if not _ignores(feature, method, estimator):
            continue
        rule = (
            f"ignores {feature} with {estimator.label}. Let both use sample.{feature}, or refuse "
            "them"
        )
        is_promised = declares_what_it_accepts(method) and declares_what_it_accepts(estimator)
        is_needed = any(feature in sample.design for sample in users_samples)
        require(method, not is_promised and not is_needed, rule)
        # The caller of check_method is beyond this function, check_method and its decorator.
        warnings.warn(f"{method.label} {rule}.", MatchbootWarning, stacklevel=4)
        return


def _ignores(feature: str, method: Method, estimator: Estimator) -> bool:
    """Say whether a method's SE or interval hardly grows when a sample has the ``feature``."""
    with_design = sample_with_design_effect(feature)
    without_design = replace(with_design, clusters=None, weights=None)
    case = Case(setting_of(with_design), estimator)
    widths = []
    for sample in (with_design, without_design):
        try:
            check_design(method, estimator, sample)
            check_cell(method, case)
            fit = fit_if_workable(estimator, sample)
            if fit is None:
                return False
            result = method.apply(fit, case, seeded_rng())
        except Exception:
            # Code that fails with the feature misleads nobody, and code that fails without the
            # feature evidently uses it.
            return False
        widths.append(_widths(fit, result))
    widths_with, widths_without = widths
    pairs = zip(widths_with, widths_without, strict=False)
    return not all(wide > _LEAST_WIDENING * narrow for wide, narrow in pairs)


def _widths(fit: Fit, result: Variance) -> list[float]:
    """Return the SE, and the length of the 95% interval if the method has a finite one."""
    widths = [result.variance**0.5]
    ends = interval(fit.estimate, result.variance, 0.95, result.intervals)
    if ends is not None and np.isfinite(ends).all():
        lower, upper = ends
        widths.append(upper - lower)
    return widths
