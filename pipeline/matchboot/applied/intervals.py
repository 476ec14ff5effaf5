"""The lines of an estimate: each method's interval, and the learned one beside them."""

import math
from dataclasses import replace

from matchboot.applied import advice
from matchboot.applied.fitting import fit_to, generator
from matchboot.applied.result import Interval, Recommended
from matchboot.core.errors import Unworkable
from matchboot.core.intervals import interval, own_interval
from matchboot.core.sample import Sample
from matchboot.matching.base import Fit
from matchboot.matching.ratio import Scale, on_ratio_scale
from matchboot.study.catalog import from_label
from matchboot.variance.base import Case, Method, Variance, check_cell

_NO_SPREAD = (
    "Its standard error is 0, because the outcomes that it compares do not vary or are fitted "
    "exactly. That gives no interval."
)


def _shown(value: float, scale: Scale) -> float:
    """Turn the logarithm of a ratio back into the ratio."""
    return value if scale == "rd" else math.exp(min(value, 700))


def as_recommended(fit: Fit, found: Interval, scale: Scale) -> Recommended:
    """Return the line to report, from an interval that has a value."""
    assert found.lower is not None
    assert found.upper is not None
    estimate = _shown(fit.estimate, scale)
    return Recommended(fit.estimator.label, found.method, estimate, found.lower, found.upper)


def learned_interval(
    default: Fit, sample: Sample, case: Case, level: float, seed: int, scale: Scale
) -> tuple[tuple[Fit, Recommended, Interval, str] | None, list[str]]:
    """Return the learned fit with its line, its interval and why to report it; and any warning."""
    plain = fit_to(from_label("estimator", advice.LEARNED), sample, seed)[0]
    try:
        fit = plain if scale == "rd" else on_ratio_scale(plain, scale)
    except Unworkable as error:
        return None, [error.text]
    method, own = from_label("method", "bias-aware"), case._replace(estimator=fit.estimator)
    found = method_interval(method, fit, own, level, seed, scale)[0]
    advised = advice.recommend([method], fit, own)
    if found.se is None or advised is None:
        return None, []
    cautions, why = [], advised[1]
    moved, noise = fit.estimate - default.estimate, found.details["shift_se"]
    is_curved = advice.is_not_linear(moved, found.se, noise, float(fit.sample.outcome.std()))
    if is_curved and case.capabilities.has_regression:
        why = f"{why}. The outcome is not linear, which is why the two estimates differ"
        cautions.append(
            "The outcome is not linear in the covariates: a learned correction moves the estimate "
            f"from {_shown(default.estimate, scale):.4g} to {_shown(fit.estimate, scale):.4g}, "
            f"more than noise explains. The intervals of {default.estimator.label} ignore that "
            "bias. Report the learned estimate with its bias-aware interval."
        )
    line = as_recommended(fit, found, scale)
    return (plain, line, replace(found, recommended=True), why), cautions


def method_interval(
    method: Method, fit: Fit, case: Case, level: float, seed: int, scale: Scale
) -> tuple[Interval, list[str], list[str]]:
    """Return a method's interval, the reasons to doubt it, and what was asked for in vain."""
    try:
        ignored = check_cell(method, case)
        result = method.apply(fit, case, generator(seed, fit.estimator, method))
        own = own_interval(result.intervals, level)
    except Unworkable as error:
        if error.code in ("not-applicable", "no-closed-form"):
            raise
        return Interval(method.label, error=error.text), [], []
    if result.intervals and own is None:
        ignored.append(f"{method.label} has no {level:g} interval, so this is the normal one.")
    lower, upper = interval(fit.estimate, result.variance, level, own).tolist()
    if upper - lower <= 1e-9 * fit.sample.outcome.std():
        return Interval(method.label, error=_NO_SPREAD), [], ignored
    found = Interval(
        method.label,
        result.variance**0.5,
        _shown(lower, scale),
        _shown(upper, scale),
        resample_size=result.resample_size,
        resamples_failed=result.resamples_failed,
        details=result.details or {},
        score=_score_taken_as(method, fit, case, result),
    )
    return found, [doubt for doubt in (method.caveat(case), result.warning) if doubt], ignored


def _score_taken_as(method: Method, fit: Fit, case: Case, result: Variance) -> str | None:
    if "score" not in case.capabilities.provides:
        return None
    if fit.sample.score is not None:
        return "known"
    allows = method.__allows_for_score__(case, result)
    return None if allows is None else "estimated" if allows else "known"
