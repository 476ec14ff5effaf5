"""One result from the analyses of several imputations, by the rules of Rubin (1987).

The *parts* are the results of the single imputations.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from matchboot.applied.record import DesignRecord, EffectRecord, Line, Risk
from matchboot.applied.statistics.bands import pooled_curves
from matchboot.applied.statistics.combining import EstimateWithVariance, by_rubin
from matchboot.core.diagnostics import Diagnostic
from matchboot.core.errors import InputError

Result = TypeVar("Result", bound=DesignRecord)


def pooled(parts: Sequence[Result]) -> Result:
    """Return one result for all the imputations. Its counts and its balance are their means."""
    first = parts[0]
    effective_n = None
    if first.effective_n is not None:
        sizes = pd.DataFrame([part.effective_n for part in parts])
        effective_n = {str(arm): float(size) for arm, size in sizes.mean().items()}

    implied_weights = [
        None if part.implied_weights is None else part.implied_weights / len(parts)
        for part in parts
    ]
    record = replace(
        first,
        n_treated=_rounded_mean(part.n_treated for part in parts),
        n_control=_rounded_mean(part.n_control for part in parts),
        n_matched=_rounded_mean(part.n_matched for part in parts),
        n_dropped=_rounded_mean(part.n_dropped for part in parts),
        effective_n=effective_n,
        balance=_pooled_balance(parts),
        implied_weights=_stacked(implied_weights),
        without_counterparts=first.without_counterparts.append(
            [part.without_counterparts for part in parts[1:]]
        ),
        score=_stacked([part.score for part in parts]),
        diagnostics=_pooled_diagnostics(parts),
        imputations=tuple(parts),
    )
    weights = [
        None if part.weights is None else part.weights * factor
        for part, factor in zip(parts, record.weight_factors, strict=True)
    ]
    record = replace(record, weights=_stacked(weights))
    if isinstance(record, EffectRecord):
        return cast(Result, _with_pooled_effect(record))
    return record


def _rounded_mean(counts: Iterable[int]) -> int:
    return round(float(np.mean(list(counts))))


def _stacked(columns: "Sequence[pd.Series[float] | None]") -> "pd.Series[float] | None":
    present = [column for column in columns if column is not None]
    if len(present) < len(columns):
        return None
    return pd.concat(present)


def _pooled_balance(parts: Sequence[DesignRecord]) -> pd.DataFrame:
    by_covariate = pd.concat([part.balance for part in parts]).groupby(level=0, sort=False)
    differences = by_covariate["difference_after"]
    means = by_covariate.mean()
    return means.assign(least_after=differences.min(), greatest_after=differences.max())


def _pooled_diagnostics(parts: Sequence[DesignRecord]) -> list[Diagnostic]:
    """Keep each finding once, and say if its numbers differ or only some imputations have it.

    Findings are the same if their code, severity and subject are. If one imputation has several
    such findings, its second is pooled with the second of the others, and so on.
    """
    versions = defaultdict(list)
    for part in parts:
        times_seen: Counter[tuple[str, str, str]] = Counter()
        for finding in part.diagnostics:
            kind = (finding.code, finding.severity, finding.subject)
            versions[kind, times_seen[kind]].append(finding)
            times_seen[kind] += 1

    diagnostics = []
    for findings in versions.values():
        finding = findings[0]
        if findings != [finding] * len(parts):
            where = f"In {len(findings)} of {len(parts)} imputations, with the first's numbers."
            finding = replace(finding, text=f"{finding.text} ({where})")
        diagnostics.append(finding)
    return diagnostics


def _with_pooled_effect(record: EffectRecord) -> EffectRecord:
    parts = record.imputations
    if len({part.estimator for part in parts}) > 1:
        raise InputError(
            "The ratio is undefined in some imputations, so they have no estimator in common. "
            "Use --scale rd, or --estimator ipw."
        )

    lines_by_name = [{line.name: line for line in part.methods} for part in parts]
    lines = [
        _pooled_line([part_lines[name] for part_lines in lines_by_name], record)
        for name in lines_by_name[0]
        if all(name in part_lines for part_lines in lines_by_name)
    ]

    crude_lines = [part.crude_interval for part in parts if part.crude_interval is not None]
    crude = _pooled_line(crude_lines, record) if len(crude_lines) == len(parts) else None
    outcome_sd = float(np.mean([part.evidence.outcome_sd for part in parts]))
    curves = [part.evidence.curves for part in parts if part.evidence.curves is not None]
    record = record.with_curves(pooled_curves(curves) if len(curves) == len(parts) else None)
    return replace(
        record,
        estimate=_mean_estimate([part.estimate for part in parts], record),
        methods=lines,
        crude_interval=crude,
        risks=_pooled_risks(parts),
        evidence=replace(record.evidence, outcome_sd=outcome_sd),
    )


def _mean_estimate(estimates: Sequence[float], record: EffectRecord) -> float:
    """Average the imputations' estimates: for a ratio, on the scale of its logarithm."""
    if record.is_ratio:
        return float(np.exp(np.log(estimates).mean()))
    return float(np.mean(estimates))


def with_variance(line: Line, record: EffectRecord) -> EstimateWithVariance:
    """Split a line's interval into a variance, degrees of freedom and allowances for bias.

    A ratio is taken on the log scale. If the line gives no degrees of freedom, they are the number
    of clusters less 1, or infinite without clusters.
    """
    assert line.se is not None
    values = np.array([line.estimate, line.lower, line.upper], dtype=np.float64)
    if record.is_ratio:
        values = np.log(values)
    estimate, lower, upper = values.tolist()
    of_clusters = line.details.get("clusters", math.inf) - 1
    degrees = line.details.get("degrees_of_freedom", of_clusters)
    return EstimateWithVariance.of_interval(
        estimate, line.se, degrees, (lower, upper), record.level
    )


def _pooled_line(lines: Sequence[Line], record: EffectRecord) -> Line:
    first = lines[0]
    errors = [line.error for line in lines if line.error]
    if errors:
        mean = _mean_estimate([line.estimate for line in lines], record)
        return Line(first.estimator, first.method, mean, error=errors[0], estimand=first.estimand)

    combined, missing_share = by_rubin([with_variance(line, record) for line in lines])
    mean_details = pd.DataFrame([dict(line.details) for line in lines]).mean()
    details = {str(key): float(value) for key, value in mean_details.items()}
    details["degrees_of_freedom"] = combined.degrees
    details["missing_share"] = missing_share
    numbers = combined.reported(record.level, is_ratio=record.is_ratio)
    return replace(first, **numbers._asdict(), details=details)


def _pooled_risks(parts: Sequence[EffectRecord]) -> dict[str, Risk] | None:
    all_risks = [part.risks for part in parts if part.risks is not None]
    if len(all_risks) < len(parts):
        return None
    return {
        arm: Risk(
            risk=float(np.mean([risks[arm].risk for risks in all_risks])),
            events=_rounded_mean(risks[arm].events for risks in all_risks),
            units=_rounded_mean(risks[arm].units for risks in all_risks),
        )
        for arm in all_risks[0]
    }
