"""The design stage, which ``estimate`` and ``balance`` share, so that they match alike.

A *design* here is one way to match or weight a sample. Its facts, such as balance, need no outcome.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from matchboot.applied.analysis.cases import Analysis
from matchboot.applied.analysis.choice import is_users
from matchboot.applied.analysis.design_checks import check_design, logit_if_any
from matchboot.applied.analysis.fitting import fit_first, input_files, naming
from matchboot.applied.analysis.overlap_checks import (
    check_heavy_weights,
    check_overlap,
    note_negative_weights,
)
from matchboot.applied.analysis.population import for_all_arms
from matchboot.applied.analysis.row_order import design_ranks, seeded_order
from matchboot.applied.analysis.score_checks import check_given_score, refuse_infinite_weights
from matchboot.applied.record import DesignRecord, Workings
from matchboot.applied.statistics.imbalance import effective_size, imbalance
from matchboot.core.arms import ARMS
from matchboot.core.arrays import Floats
from matchboot.core.diagnostics import Diagnostic, note
from matchboot.core.errors import InputError, Unworkable, counted
from matchboot.core.sample import Sample
from matchboot.data.dataset import Dataset
from matchboot.estimators.base import Estimator, Fit, diagnostics_of
from matchboot.estimators.pairs_fit import TIE_BREAKER_KEY
from matchboot.estimators.ratio import is_corrected
from matchboot.inference.base import Method
from matchboot.models.logit import DECIDED_INDEX, probabilities
from matchboot.study.usercode.contract import weights_of


def analyse_design(analysis: Analysis) -> list[DesignRecord]:
    """Match or weight one sample, with no outcome."""
    estimator, _ = analysis.choice.lineup(analysis.dataset, [], outcome_is_binary=False)
    blind_estimator = estimator.__without_outcome__()
    if blind_estimator is None:
        raise InputError(
            f"{estimator.label} has no weights that are free of the outcome, and so no design. Use "
            "balancing, nearest, pairs, ipw, or kernel with a number as its bandwidth."
        )
    analysis = prepared(analysis, estimator, [])
    sample = analysis.sample
    with naming(analysis.dataset.source):
        fit, _ = fit_first([blind_estimator], sample, analysis.spec.seed)

    record = design_record(analysis, fit, [])
    if "learned" not in blind_estimator.__capabilities__.provides:
        # Its weights are those of the estimator that was asked for, so the result names that one.
        record = replace(record, estimator=analysis.choice.label_of(estimator))
    if record.weights is None:
        raise InputError(f"{estimator.label} gives no weights, and so no balance to show.")
    # The fit's own warnings and failures are about an estimate, and there is none yet.
    record.diagnostics.extend(item for item in diagnostics_of(fit) if item.severity == "note")
    record.diagnostics.extend(note_negative_weights(record))
    has_pairs = analysis.choice.has_pairs
    if has_pairs and analysis.spec.id is None and not keeps_row_order(estimator, []):
        record.diagnostics.extend(_check_identical_units(sample))
    return [record]


def prepared(analysis: Analysis, estimator: Estimator, methods: Sequence[Method]) -> Analysis:
    """Check a given score, put the units in order, and weight them for the population."""
    dataset = analysis.dataset
    refuse_infinite_weights(dataset, estimator, analysis.spec.score)
    if not keeps_row_order(estimator, methods):
        ids = dataset.places if analysis.spec.id else None
        dataset = dataset.take(seeded_order(dataset.sample, analysis.spec.seed, ids))
    if analysis.choice.has_pairs and not is_users(estimator):
        # Controls with equal scores are then sorted by position, and not by their outcomes.
        extras = {**dataset.sample.extras, TIE_BREAKER_KEY: np.arange(dataset.sample.n)}
        dataset = dataset._replace(sample=replace(dataset.sample, extras=extras))
    analysis = analysis._replace(dataset=dataset)
    return analysis if analysis.everyone is None else for_all_arms(analysis, estimator)


def keeps_row_order(estimator: Estimator, methods: Sequence[Method]) -> bool:
    """Whether the data's own order was asked for, or may matter to a user's code."""
    return estimator.__uses_row_order__ or any(map(is_users, [estimator, *methods]))


def design_record(analysis: Analysis, fit: Fit, methods: Sequence[Method]) -> DesignRecord:
    """Return the facts of a fit's design, with the diagnostics of the data and the design."""
    dataset = analysis.dataset
    choice = analysis.choice
    sample = dataset.sample
    weights = weights_of(fit)
    implied_weights = fit.implied_weights()
    real_weights = weights if implied_weights is None else implied_weights
    logit = logit_if_any(sample)
    of_regression = implied_weights if is_corrected(fit) else None
    balance = imbalance(sample, weights, of_regression, analysis.spec.standardize)
    of_overlap, without_counterparts = check_overlap(fit, real_weights, logit)

    diagnostics = [*dataset.left_out, *_unmatched(fit), *dataset.diagnostics, *choice.diagnostics]
    diagnostics += check_given_score(analysis, fit)
    diagnostics += of_overlap
    diagnostics += check_heavy_weights(fit, real_weights)
    diagnostics += check_design(fit, weights, balance)

    effective_n = None
    if real_weights is not None:
        effective_n = {
            ARMS[arm]: effective_size(real_weights[sample.treatment == arm]) for arm in (1, 0)
        }
    in_file_order = dataset.rows.argsort()
    files = input_files(analysis.data, [fit.estimator, *methods])
    if isinstance(analysis.spec.labels, str):
        files += input_files(analysis.spec.labels, [])
    workings = Workings(
        spec=analysis.spec,
        data=analysis.data,
        input_files=files,
        asked_for=choice.asked_for,
        roles=choice.roles,
        by_columns=analysis.by_columns,
        dataset=dataset,
        labels=analysis.labels,
        fit=fit,
        logit=_logit_to_plot(dataset, logit),
    )
    control, treated = dataset.arms
    return DesignRecord(
        estimator=choice.label_of(fit.estimator),
        estimand=fit.estimator.target,
        population=_population(analysis, fit),
        n_treated=sample.n_treated,
        n_control=sample.n_control,
        n_matched=fit.n_matched,
        n_dropped=fit.n_dropped,
        effective_n=effective_n,
        balance=balance,
        weights=_by_row(dataset, weights, "weight"),
        implied_weights=_by_row(dataset, implied_weights, "implied_weight"),
        without_counterparts=pd.Index(
            dataset.places[in_file_order][without_counterparts[in_file_order]]
        ),
        diagnostics=diagnostics,
        treatment=analysis.spec.treatment,
        treated=treated,
        control=control,
        subgroup=analysis.subgroup,
        n_clusters=None if sample.clusters is None else len(np.unique(sample.clusters)),
        score=_by_row(dataset, _score_to_show(dataset, fit, logit), "score"),
        workings=workings,
        imputations=(),
    )


def _unmatched(fit: Fit) -> Iterator[Diagnostic]:
    if fit.n_dropped:
        yield note(
            "unmatched",
            f"Dropped {counted(fit.n_dropped, 'unit')} that {fit.why_dropped()}. The estimand has "
            f"changed: it is the effect on the {fit.n_matched:,} that remain.",
        )


def _check_identical_units(sample: Sample) -> Iterator[Diagnostic]:
    """Note any units that only their outcomes could tell apart.

    ``estimate`` sorts such units by outcome and ``balance`` cannot, so their pairs may differ.
    """
    group_sizes = np.bincount(design_ranks(sample))
    count = group_sizes[group_sizes > 1].sum()
    if count:
        yield note(
            "identical-units",
            f"{count:,} units are each identical to another in all these columns. estimate may "
            "choose the other one for a pair, with the same balance. To get the same pairs, give "
            "--id to both balance and estimate.",
        )


def _population(analysis: Analysis, fit: Fit) -> str:
    """Say in words whose effect is estimated."""
    control, treated = analysis.dataset.arms
    estimand = fit.estimator.target
    arms = {"att": treated, "atc": control}.get(estimand, f"{treated} or {control}")
    text = f"units with {analysis.spec.treatment} = {arms}"
    if analysis.everyone is not None:
        text = f"units with any value of {analysis.spec.treatment}"
    if analysis.subgroup:
        text += f" and {analysis.subgroup}"
    if analysis.dataset.score_before_trimming is not None:
        text += ", within the trimmed scores"
    if fit.n_dropped:
        text += ", that found a match"
    if estimand == "ato":
        text += ", weighted toward those who might have received either"
    return text


def _score_to_show(dataset: Dataset, fit: Fit, logit: Floats | Unworkable) -> Floats | None:
    """Return the score that the estimator or the trimming used, or else the fitted one."""
    sample = dataset.sample
    for score in (dataset.raw_score, fit.score, dataset.score_before_trimming, sample.score):
        if getattr(score, "shape", None) == (sample.n,):  # a user's fit may hold anything
            return score
    return None if isinstance(logit, Unworkable) else probabilities(logit)


def _logit_to_plot(dataset: Dataset, logit: Floats | Unworkable) -> Floats | None:
    """Clip the logits of perfectly predicted units, so that they do not stretch the axis."""
    if dataset.raw_score is not None:  # The user's score is no probability, so plot it as it is.
        logit = dataset.raw_score
    if isinstance(logit, Unworkable):
        return None
    ordinary = logit[(np.abs(logit) != DECIDED_INDEX) & np.isfinite(logit)]
    return np.asarray(np.clip(logit, ordinary.min(initial=1) - 1, ordinary.max(initial=-1) + 1))


def _by_row(dataset: Dataset, values: Floats | None, name: str) -> "pd.Series[float] | None":
    """Put the units' values back in the order of the data's rows, indexed by the units' names."""
    if values is None:
        return None
    order = dataset.rows.argsort()
    return pd.Series(values[order], dataset.places[order], name=name)
