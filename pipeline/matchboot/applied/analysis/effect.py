"""The estimate on one sample: the fits, their lines, and their diagnostics.

A *line* is an estimate with one method's interval. A *comparison* is a simpler estimator that may
be shown beside the *main* one. Where the overlap is poor, the main estimator gives a *second
answer*, for the overlap population.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from matchboot.applied.analysis import descriptives, design, outcome_checks
from matchboot.applied.analysis.cases import Analysis
from matchboot.applied.analysis.fitting import generator, naming
from matchboot.applied.analysis.lines import EstimatorLines
from matchboot.applied.analysis.lineup import fit_lineup, second_answer
from matchboot.applied.analysis.overlap_checks import note_negative_weights
from matchboot.applied.analysis.row_order import seeded_order
from matchboot.applied.analysis.score_checks import check_idle_models
from matchboot.applied.record import EffectRecord, Evidence
from matchboot.applied.statistics.sensitivity import Sensitivity, sensitivity, why_no_bounds
from matchboot.core.diagnostics import Diagnostic, note, warning
from matchboot.core.errors import InputError
from matchboot.core.follow_up import KNOWN
from matchboot.core.shared_work import SharedWork
from matchboot.estimators.base import Estimator, Fit, diagnostics_of
from matchboot.inference.base import Method
from matchboot.models.censoring import check_follow_up, with_working_outcome
from matchboot.study.usercode.contract import weights_of

_OTHER_SEEDS = 8  # how many are tried, to see whether the pairs depend on the seed


def analyse_effect(analysis: Analysis, methods: Sequence[Method]) -> EffectRecord:
    """Fit the estimators and apply the methods. No line is recommended yet."""
    spec = analysis.spec
    choice = analysis.choice
    kind = analysis.outcome_kind
    main_estimator, candidates = choice.lineup(
        analysis.dataset, methods, outcome_is_binary=kind.is_risk and not kind.is_censored
    )
    analysis = design.prepared(analysis, main_estimator, methods)
    analysis = _allowing_for_censoring(analysis, main_estimator)
    sample = analysis.dataset.sample

    shared = SharedWork()
    with warnings.catch_warnings(record=True) as raised:  # by users' code, or by its libraries
        groups, diagnostics = fit_lineup(analysis, main_estimator, candidates, methods, shared)
    diagnostics += [warning("code-warning", str(caught.message)) for caught in raised]

    *comparisons, main = groups
    fit = main.fit
    weights = weights_of(fit)
    bounds = _rosenbaum_bounds(analysis, fit)
    record = design.design_record(analysis, fit, methods)

    diagnostics += diagnostics_of(fit)
    diagnostics += note_negative_weights(record)
    diagnostics += outcome_checks.check_arm_means(fit, kind)
    diagnostics += outcome_checks.check_long_tail(fit, weights)
    diagnostics += outcome_checks.check_remaining_bias(fit)
    diagnostics += outcome_checks.check_ranks(fit, bounds)
    diagnostics += check_follow_up(sample, weights)
    diagnostics += check_idle_models(fit, choice.roles)
    diagnostics += _check_other_seeds(analysis, fit, methods)
    for comparison in comparisons:
        diagnostics += _check_comparison(comparison, main)
    record = replace(record, diagnostics=list(dict.fromkeys(record.diagnostics + diagnostics)))
    if record.has("poor-overlap") or record.has("separation"):
        groups += second_answer(analysis, main, shared)

    evidence = Evidence(
        methods={method.label: method for group in groups for method in group.methods},
        advice=main.advice,
        outcome_range=kind.value_range,
        outcome_sd=descriptives.sd_within_arms(sample),
    )
    return EffectRecord(
        **vars(record),
        estimate=main.estimate,
        level=spec.level,
        methods=[line for group in groups for line in group.lines],
        reason=None,
        outcome=choice.roles.outcome,
        scale="rmst" if spec.scale == "rmst" else choice.scale,
        horizon=spec.horizon,
        risks=descriptives.arm_risks(fit, weights) if kind.is_risk else None,
        crude_interval=descriptives.crude_line(sample, spec.level, choice.scale),
        curves=descriptives.adjusted_curves(fit, weights, spec.horizon),
        sensitivity=bounds,
        evidence=evidence,
    )


def _allowing_for_censoring(analysis: Analysis, estimator: Estimator) -> Analysis:
    """If some outcomes are censored, replace the outcome by a working outcome.

    A working outcome is known for every unit, and its difference in means is the effect. See
    ``models/censoring``.
    """
    dataset = analysis.dataset
    is_known = dataset.sample.extras.get(KNOWN)
    if is_known is None or is_known.all():
        return analysis
    if analysis.spec.sensitivity:
        raise InputError("Rosenbaum's bounds cannot allow for censoring. Use the E-value.")
    if estimator.parameters.get("outcome_model") == "logit":
        raise InputError("outcome_model=logit cannot allow for censoring. Leave it out.")

    exact = estimator.__exact__
    matched_on = [name for name in estimator.__capabilities__.columns if name not in exact]
    with naming(dataset.source):
        sample = with_working_outcome(dataset.sample, exact=exact, matched_on=matched_on)
    return analysis._replace(dataset=dataset._replace(sample=sample))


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
        what = "estimate" if analysis.choice.scale == "rd" else "risk difference"
        yield note(
            "seed-dependent-pairs",
            f"Ties, or the random order, make the pairs depend on the seed. Over {len(estimates)} "
            f"seeds the {what} runs from {min(estimates):.4g} to {max(estimates):.4g}.",
        )
