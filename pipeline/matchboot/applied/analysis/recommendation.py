"""The one place that decides which line to report. docs/which-method.md gives the evidence.

A line is an estimate with one method's interval. A result has a recommended line exactly when none
of its diagnostics is a failure.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from matchboot.applied.record import EffectRecord, Line
from matchboot.core.diagnostics import Diagnostic, failure
from matchboot.core.errors import listing

_LARGEST_RATIO = 10_000_000  # No sample has so many units, so none can show a larger ratio.


def with_recommendation(record: EffectRecord) -> EffectRecord:
    """Mark the line to report, or else add the failure that says why there is none.

    The candidates are the main estimator's lines whose method gives ``Advice`` and is not known to
    fail here. The candidate whose advice has the lowest rank is chosen. If its interval holds an
    impossible effect, such as a risk difference over 1, no line is recommended.
    """
    if any(finding.severity == "failure" for finding in record.diagnostics):
        return record

    advice = record.evidence.advice
    candidates = [
        line
        for line in record.main_lines
        if line.error is None and line.method in advice and not record.is_invalid(line)
    ]
    if not candidates:
        return replace(record, diagnostics=[*record.diagnostics, _no_candidate(record)])

    best = min(candidates, key=lambda line: advice[line.method].rank)
    failures = list(_check_scale(record, best))
    if failures:
        return replace(record, diagnostics=record.diagnostics + failures)

    lines = [replace(line, recommended=line is best) for line in record.methods]
    return replace(record, estimate=best.estimate, methods=lines, reason=_reason(record, best))


def _no_candidate(record: EffectRecord) -> Diagnostic:
    methods = [line.method for line in record.main_lines if line.error is None]
    if not methods:
        text = f"No method gives {record.estimator} an interval. {record.main_lines[0].error}"
        return failure("no-interval", text, subject=record.estimator)
    return failure(
        "no-valid-method",
        f"No interval is recommended, since matchboot has no evidence that {listing(methods)} can "
        f"be trusted for {record.estimator} on these data.",
        subject=record.estimator,
    )


def _check_scale(record: EffectRecord, line: Line) -> Iterator[Diagnostic]:
    """Fail if the estimate, or an end of the interval, is an effect that cannot occur."""
    numbers = np.array([line.estimate, line.lower, line.upper], dtype=np.float64)
    outcome_range = record.evidence.outcome_range
    if record.is_ratio:
        is_possible = np.abs(np.log(numbers)) < np.log(_LARGEST_RATIO)
        rule = f"no sample can tell a ratio beyond {_LARGEST_RATIO:,} from an infinite one"
    elif outcome_range is not None:
        low, high = outcome_range
        is_possible = np.abs(numbers) <= (high - low) * (1 + 1e-9)
        rule = f"the effect on this outcome lies from {low - high:g} to {high - low:g}"
    else:
        return
    if not is_possible.all():
        yield failure(
            "impossible-interval",
            f"The interval by {line.method} runs from {line.lower:.4g} to {line.upper:.4g}, but "
            f"{rule}. So the approximation behind that interval does not hold on these data. Use "
            "fewer covariates, or another estimator.",
            subject=line.name,
        )


def _reason(record: EffectRecord, line: Line) -> str:
    """Say why a line is recommended, and what it assumes."""
    reason = record.evidence.advice[line.method].reason
    fit = record.workings.fit
    assumption = fit.estimator.__capabilities__.assumption_on(fit.sample)
    if assumption:
        reason += f". It assumes that no confounder is missing, and that {assumption}"
    if record.has("not-linear"):
        reason += ". The outcome is not linear, which is why the two estimates differ"
    return reason
