"""The estimate on one sample: the fits, their lines, and their diagnostics.

A *line* is an estimate with one method's interval. A *comparison* is a simpler estimator that may
be shown beside the *main* one. Where the overlap is poor, the main estimator gives a *second
answer*, for the overlap population.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from matchboot.applied.analysis import descriptives, design, outcome_checks
from matchboot.applied.analysis.cases import Analysis
from matchboot.applied.analysis.curves import curves_of
from matchboot.applied.analysis.fitting import Fitted, fit_first, generator, naming
from matchboot.applied.analysis.lines import EstimatorLines
from matchboot.applied.analysis.lineup import FitFirst, fit_lineup, second_answer
from matchboot.applied.analysis.overlap_checks import note_negative_weights
from matchboot.applied.analysis.row_order import seeded_order
from matchboot.applied.analysis.score_checks import check_idle_models
from matchboot.applied.analysis.times import TimesToEvent
from matchboot.applied.record import EffectRecord, Evidence
from matchboot.applied.statistics.sensitivity import Sensitivity, sensitivity, why_no_bounds
from matchboot.core.diagnostics import Diagnostic, note, warning
from matchboot.core.errors import InputError, Unworkable
from matchboot.core.sample import Sample
from matchboot.core.shared_work import SharedWork
from matchboot.core.text import significant
from matchboot.estimators.base import Estimator, Fit, diagnostics_of
from matchboot.inference.base import Method
from matchboot.study.usercode.contract import weights_of

_OTHER_SEEDS = 8  # how many are tried, to see whether the pairs depend on the seed
# What the fit itself estimates, where that is not the ratio that is reported.
_ESTIMATED = {"rr": "risk difference", "or": "risk difference", "hr": "log hazard ratio"}


class _Lineup(NamedTuple):
    """What is to be fitted and applied."""

    main_estimator: Estimator
    candidates: Sequence[Estimator]  # for a comparison
    methods: Sequence[Method]


def analyse_effect(analysis: Analysis, methods: Sequence[Method]) -> list[EffectRecord]:
    """Return a result for each horizon, or else just one. No line is recommended yet."""
    spec = analysis.spec
    kind = analysis.outcome_kind
    # Several horizons share one set of weights, which a logit of the outcome would not give.
    is_binary = kind.is_risk and not kind.is_censored and len(spec.horizon) < 2
    main_estimator, candidates = analysis.choice.lineup(
        analysis.dataset, methods, outcome_is_binary=is_binary
    )
    analysis = design.prepared(analysis, main_estimator, methods)
    lineup = _Lineup(main_estimator, candidates, methods)
    if spec.time is not None:
        return _at_each_horizon(analysis, lineup)

    sample = analysis.sample
    shared = SharedWork()

    def fit_to_sample(estimators: Sequence[Estimator]) -> Fitted:
        with naming(analysis.dataset.source):
            return fit_first(estimators, sample, spec.seed, shared)

    return [_effect_record(analysis, lineup, fit_to_sample, analysis.dataset.sample)]


def _at_each_horizon(analysis: Analysis, lineup: _Lineup) -> list[EffectRecord]:
    """Analyse times to an event. All results share the main estimator's weights and curves."""
    spec = analysis.spec
    times = TimesToEvent(analysis, lineup.main_estimator)
    horizons: Sequence[float | None] = spec.horizon or [None]
    records = []
    for horizon in horizons:
        if spec.scale == "rmst" and horizon is not None:
            kind = analysis.outcome_kind._replace(value_range=(0.0, horizon))
            analysis = analysis._replace(outcome_kind=kind)
        fit_at_horizon = partial(times.fit_first, horizon=horizon)
        try:
            record = _effect_record(analysis, lineup, fit_at_horizon, times.crude_sample(horizon))
        except Unworkable as error:
            if len(horizons) == 1 or error.code != "no-ratio":
                raise
            raise Unworkable(error.code, f"At the horizon {horizon:g}, in {error}") from None
        record.diagnostics.extend(times.check(record.workings.fit, horizon))
        records.append(replace(record, horizon=horizon))

    # Where a ratio is undefined at one horizon, a comparison may have taken the main one's place.
    fits = {record.estimator: record.workings.fit for record in records}
    curves = {
        label: curves_of(fit, times.weighted(fit), spec.horizon) for label, fit in fits.items()
    }
    return [record.with_curves(curves[record.estimator]) for record in records]


def _effect_record(
    analysis: Analysis, lineup: _Lineup, fit_first: FitFirst, crude_sample: Sample
) -> EffectRecord:
    """Fit the estimators and apply the methods."""
    spec = analysis.spec
    choice = analysis.choice
    kind = analysis.outcome_kind
    with warnings.catch_warnings(record=True) as raised:  # by users' code, or by its libraries
        groups, diagnostics = fit_lineup(analysis, *lineup, fit_first)
    diagnostics += [warning("code-warning", str(caught.message)) for caught in raised]

    *comparisons, main = groups
    fit = main.fit
    weights = weights_of(fit)
    bounds = _rosenbaum_bounds(analysis, fit)
    record = design.design_record(analysis, fit, lineup.methods)

    diagnostics += diagnostics_of(fit)
    diagnostics += note_negative_weights(record)
    diagnostics += outcome_checks.check_arm_means(fit, kind)
    if choice.scale != "hr":  # A hazard ratio depends only on the ranks of the times.
        diagnostics += outcome_checks.check_long_tail(fit, weights)
    diagnostics += outcome_checks.check_remaining_bias(fit)
    diagnostics += outcome_checks.check_ranks(fit, bounds)
    diagnostics += check_idle_models(fit, choice.roles)
    diagnostics += _check_other_seeds(analysis, fit, lineup.methods)
    for comparison in comparisons:
        diagnostics += _check_comparison(comparison, main)
    record = replace(record, diagnostics=list(dict.fromkeys(record.diagnostics + diagnostics)))
    if record.has("poor-overlap") or record.has("separation"):
        groups += second_answer(analysis, main, fit_first)

    evidence = Evidence(
        methods={method.label: method for group in groups for method in group.methods},
        advice=main.advice,
        outcome_range=kind.value_range,
        outcome_sd=descriptives.sd_within_arms(crude_sample),
    )
    return EffectRecord(
        **vars(record),
        estimate=main.estimate,
        level=spec.level,
        methods=[line for group in groups for line in group.lines],
        reason=None,
        outcome=choice.roles.outcome,
        scale=choice.scale,
        horizon=None,
        risks=descriptives.arm_risks(fit, weights) if kind.is_risk else None,
        crude_interval=descriptives.crude_line(crude_sample, spec.level, choice.scale),
        curves=None,
        sensitivity=bounds,
        evidence=evidence,
    )


def _check_comparison(comparison: EstimatorLines, main: EstimatorLines) -> Iterator[Diagnostic]:
    """Yield the diagnostics of a comparison's fit, and check the outcome for linearity.

    The comparison's failures become notes, so that the main estimator can still be recommended.
    """
    label = comparison.lines[0].estimator
    has_failed = False
    for finding in diagnostics_of(comparison.fit):
        if finding.severity == "note":
            yield finding
            continue
        text = f"{label}, for comparison only: {finding.text}"
        finding = replace(finding, subject=label, text=text)
        if finding.severity == "failure":
            has_failed = True
            finding = replace(finding, severity="note")
        yield finding
    if not has_failed:  # or else its failure explains why the two estimates differ
        yield from outcome_checks.check_linearity(comparison, main)


def _rosenbaum_bounds(analysis: Analysis, fit: Fit) -> Sensitivity | None:
    spec = analysis.spec
    if not spec.sensitivity or not analysis.choice.has_pairs:
        return None
    problem = why_no_bounds(fit)
    if problem:
        raise InputError(problem)
    return sensitivity(fit, spec.sensitivity, alpha=round(1 - spec.level, 12))


def _check_other_seeds(
    analysis: Analysis, fit: Fit, methods: Sequence[Method]
) -> Iterator[Diagnostic]:
    """Note the range of the estimate over several seeds, if the pairs depend on the seed."""
    if not analysis.choice.has_pairs:
        return
    estimator = fit.estimator
    keeps_order = design.keeps_row_order(estimator, methods)
    first_seed = analysis.spec.seed + 1
    estimates = [fit.estimate]
    for seed in range(first_seed, first_seed + _OTHER_SEEDS):
        sample = fit.sample
        if not keeps_order:
            sample = sample.take(seeded_order(sample, seed))
        estimates.append(estimator.fit(sample, generator(seed, estimator)).estimate)

    if np.ptp(estimates) > 1e-9 * fit.sample.outcome.std():
        what = _ESTIMATED.get(analysis.choice.scale, "estimate")
        yield note(
            "seed-dependent-pairs",
            f"Ties, or the random order, make the pairs depend on the seed. Over {len(estimates)} "
            f"seeds the {what} runs from {significant(min(estimates))} to "
            f"{significant(max(estimates))}.",
        )
