"""The lines of one estimator. A line is an estimate with one method's interval."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from matchboot.applied.analysis.choice import is_users
from matchboot.applied.analysis.fitting import generator, setting_of
from matchboot.applied.analysis.methods import check_honoured
from matchboot.applied.record import INVALID_METHOD, Line
from matchboot.applied.spec import EffectScale
from matchboot.applied.statistics.combining import from_logarithm
from matchboot.core.citations import Cited, citations_of
from matchboot.core.diagnostics import Diagnostic, warning
from matchboot.core.errors import Unworkable, listing
from matchboot.core.intervals import OWN_ESTIMATE, interval, p_value
from matchboot.estimators.base import Fit
from matchboot.estimators.ratio import RATIOS, on_ratio_scale
from matchboot.inference.base import Advice, Case, Method, Variance, check_cell

_LEAST_P = 2e-15  # about the smallest p-value that ``p_value`` finds by searching over levels
_NO_SUCH_LEVEL = "no-such-level"
_NO_SPREAD = (
    "Its standard error is 0, because the outcomes that it compares do not vary or are fitted "
    "exactly. That gives no interval."
)
_IGNORES_LEARNING = (
    "This interval does not allow for the bias that a learned estimate may have, "
    "so it can be far too short. Use bias-aware."
)


class EstimatorLines(NamedTuple):
    """One estimator's lines, none of which is recommended yet."""

    fit: Fit
    scaled_fit: Fit  # for a ratio, the fit of its logarithm
    methods: Sequence[Method]
    lines: list[Line]
    advice: dict[str, Advice]  # by the method's label. Only these methods can be recommended
    diagnostics: list[Diagnostic]
    estimate: float  # the estimator's, as reported; a line has another if its method gave one

    @property
    def can_be_recommended(self) -> bool:
        """Whether some line has an interval and advice, and is not known to fail."""
        invalid = {item.subject for item in self.diagnostics if item.code == INVALID_METHOD}
        return any(line.method in self.advice and line.name not in invalid for line in self.lines)


def lines_of(
    fit: Fit, label: str, methods: Sequence[Method], *, level: float, seed: int, scale: EffectScale
) -> EstimatorLines:
    """Apply each method to a fit. ``label`` is the estimator's, as it is to be printed.

    A method that fails on this sample gives a line with an error. A method that does not apply to
    the estimator at all raises ``Unworkable``.
    """
    scaled_fit = on_ratio_scale(fit, scale) if scale == "rr" or scale == "or" else fit
    case = Case(setting_of(fit.sample), fit.estimator)
    estimate = _as_reported(scaled_fit.estimate, scale)
    lines = []
    advice = {}
    diagnostics = []
    for method in methods:
        check_honoured(method, fit, case, seed)
        line = Line(label, method.label, estimate, estimand=fit.estimator.target)
        try:
            for text in check_cell(method, case):
                diagnostics.append(warning("ignored-option", text, subject=line.name))
            result = method.apply(scaled_fit, case, generator(seed, fit.estimator, method))
            if result.estimate not in (None, scaled_fit.estimate):
                line = _with_own_estimate(line, result, scale)
            line = _with_interval(line, scaled_fit, result, level, scale)
        except Unworkable as error:
            if error.code in ("not-applicable", "no-closed-form"):
                raise
            if error.code == _NO_SUCH_LEVEL:
                diagnostics.append(warning("no-such-level", error.text, subject=line.name))
            lines.append(replace(line, error=error.text))
            continue
        lines.append(replace(line, score=_score_taken_as(method, case, fit, result)))
        diagnostics += _check_method(line, method, case, result)
        method_advice = method.__advice__(scaled_fit, case)
        if method_advice is not None:
            advice[method.label] = method_advice
    return EstimatorLines(fit, scaled_fit, methods, lines, advice, diagnostics, estimate)


def _check_method(line: Line, method: Method, case: Case, result: Variance) -> Iterator[Diagnostic]:
    """Yield a warning for each reason to distrust a line, which then cannot be recommended."""
    doubts = [method.caveat(case), result.warning]
    is_learned = "learned" in case.capabilities.provides
    if is_learned and "learned" not in method.__requirements__.needs and not is_users(method):
        doubts.append(_IGNORES_LEARNING)
    for doubt in doubts:
        if doubt:
            text = Cited(f"{method.label}: {doubt}", *citations_of(doubt))
            yield warning(INVALID_METHOD, text, subject=line.name)


def _with_own_estimate(line: Line, result: Variance, scale: EffectScale) -> Line:
    assert result.estimate is not None
    estimate = _as_reported(result.estimate, scale)
    return replace(line, estimate=estimate, details={OWN_ESTIMATE: 1.0})


def _with_interval(
    line: Line, fit: Fit, result: Variance, level: float, scale: EffectScale
) -> Line:
    estimate = fit.estimate if result.estimate is None else result.estimate
    ends = interval(estimate, result.variance, level, result.intervals)
    if ends is None:
        raise _no_such_level(line.method, result, level)
    lower, upper = ends
    outcome = fit.sample.outcome
    rounding = 1e-9 * outcome.std() + 1e-13 * np.abs(outcome).max()
    if upper - lower <= rounding:
        raise Unworkable("no-spread", _NO_SPREAD)

    p = p_value(estimate, result.variance, result.intervals)
    if p is not None and p < _LEAST_P and result.intervals and result.draws is not None:
        # An effect of 0 lies beyond all B draws, and these cannot show a p-value under 1 / B. The
        # second term keeps p below 1 - level, in agreement with the interval.
        p = min(1 / len(result.draws), (1 - level) / 2)
    return replace(
        line,
        se=result.variance**0.5,
        lower=_as_reported(lower, scale),
        upper=_as_reported(upper, scale),
        p_value=p,
        resample_size=result.resample_size,
        resamples_failed=result.resamples_failed,
        details={**line.details, **(result.details or {}), **fit.__details__()},
    )


def _no_such_level(method: str, result: Variance, level: float) -> Unworkable:
    assert isinstance(result.intervals, Mapping)  # a function has an interval at every level
    levels = [f"{given:g}" for given in sorted(result.intervals)]
    return Unworkable(
        _NO_SUCH_LEVEL,
        f"{method} gives no interval at the level {level:g}, but only at {listing(levels)}. Use "
        f"--level {levels[-1]}, or let it return an interval at {level:g} too.",
    )


def _as_reported(value: float, scale: EffectScale) -> float:
    """Turn the logarithm of a ratio back into the ratio."""
    if scale not in RATIOS:
        return float(value)
    return float(from_logarithm(np.array(value)))


def _score_taken_as(method: Method, case: Case, fit: Fit, result: Variance) -> str | None:
    """Say whether the SE takes the propensity score as known or as estimated."""
    if "score" not in case.capabilities.provides:
        return None
    if fit.sample.score is not None:
        return "known"
    allows_for_fit = method.__allows_for_score__(case, result)
    if allows_for_fit is None:
        return None
    return "estimated" if allows_for_fit else "known"
