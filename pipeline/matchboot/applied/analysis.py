"""One choice of estimator on one data set: the fits, their lines, and all to be said of them."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from matchboot.applied import advice, design, diagnostics
from matchboot.applied.choice import Choice
from matchboot.applied.fitting import fit_to, generator, input_files, naming
from matchboot.applied.lines import Lines, lines_of
from matchboot.applied.record import Line, Risk
from matchboot.applied.result import Estimate
from matchboot.applied.row_order import seeded_order
from matchboot.applied.sensitivity import sensitivity, why_no_bounds
from matchboot.core.arms import ARMS
from matchboot.core.arrays import Floats
from matchboot.core.errors import InputError, Unworkable
from matchboot.core.follow_up import KNOWN, holds_risks, observed
from matchboot.core.sample import Sample
from matchboot.core.shared import Shared
from matchboot.data.dataset import Dataset
from matchboot.data.sample import Data
from matchboot.estimators.arm_means import ArmMeans
from matchboot.estimators.base import Estimator, Fit
from matchboot.estimators.capabilities import Capabilities
from matchboot.estimators.modelled import Modelled
from matchboot.estimators.ratio import Scale, arm_means, is_risk
from matchboot.inference.base import Method
from matchboot.models.censoring import corrected, survival_curves, with_working_outcome
from matchboot.study.catalog import from_label
from matchboot.study.contract import weights_of

_OTHER_SEEDS = 8


class Options(NamedTuple):
    """What every estimate of one call shares."""

    methods: list[Method]
    level: float
    seed: int
    gammas: list[float]
    target: str | None
    call: Mapping[str, Any]


class _Crude(Modelled):
    """The difference of the arms' plain means."""

    name: ClassVar[str] = "crude"

    @property
    def __capabilities__(self) -> Capabilities:
        return Capabilities(provides={"se", "influence", "smooth"})

    def fit_as_given(self, sample: Sample, rng: np.random.Generator, shared: Shared) -> Fit:
        return ArmMeans(self, sample)


def analyse(
    options: Options, data: Data, dataset: Dataset, choice: Choice, subgroup: str | None
) -> Estimate:
    """Fit the estimators, apply the methods, and star the line to report."""
    roles, (methods, level, seed, gammas, _, call) = choice.roles, options
    is_index, is_censored = dataset.raw_score is not None, _is_censored(dataset.sample)
    answer, others = choice.estimators(
        dataset.sample, methods, score_is_index=is_index, is_plain=not is_censored
    )
    design.check_scores(dataset, answer, roles.score)
    dataset = design.in_order(dataset, choice.roles, answer, methods, seed)
    if is_censored:
        _check_censored(answer, gammas)
        with naming(dataset.source):
            dataset = dataset._replace(sample=with_working_outcome(dataset.sample))
    with warnings.catch_warnings(record=True) as raised:  # by users' code, or by its libraries
        groups, cautions = _groups(dataset, answer, others, choice, options)
    *compared, main = groups
    fit, sample, (first, *_) = main.fit, dataset.sample, main.lines
    if gammas and choice.has_pairs and (problem := why_no_bounds(fit)):
        raise InputError(problem)
    failures = [
        *dataset.failures,
        *(d.text for d in fit.__diagnostics__() if d.severity == "failure"),
        *diagnostics.risk_failures(fit),
    ]
    failures += diagnostics.tail_failures(fit, weights := weights_of(fit))
    failures += diagnostics.censoring_failures(fit, weights)
    if roles.score and "score" in fit.estimator.__capabilities__.provides:
        failures += diagnostics.score_failures(fit)
    elif roles.score:
        cautions += diagnostics.score_failures(fit)
    reason = main.best[1] if main.best and not failures and fit.estimator not in others else None
    for other in compared:
        cautions += [f"{other.lines[0].estimator}, not starred: {d}" for d in other.fit.doubts()]
        if reason and advice.is_not_linear(other.scaled, main.scaled, first):
            reason += ". The outcome is not linear, which is why the two estimates differ"
            cautions.append(
                "The outcome is not linear in the covariates: a learned correction moves the "
                f"estimate from {other.lines[0].estimate:.4g} to {first.estimate:.4g}, more than "
                f"noise explains. The intervals of {other.lines[0].estimator} ignore that bias. "
                "Report the learned estimate with its bias-aware interval."
            )
    facts = design.facts_of(data, dataset, choice, fit, subgroup)
    cautions = [
        *failures,
        *dataset.warnings,
        *choice.cautions,
        *advice.idle_models(fit, roles),
        *cautions,
    ]
    cautions += [*fit.doubts(), *facts["warnings"], *(str(one.message) for one in raised)]
    notes = [*facts["notes"], *(note for group in groups for note in group.fit.remarks())]
    notes += _seed_notes(fit, methods, seed, choice.scale)
    bounds = sensitivity(fit, gammas, round(1 - level, 12)) if gammas and choice.has_pairs else None
    if bounds and fit.estimate and (bounds.alternative == "less") != (fit.estimate < 0):
        cautions.append(
            "The ranks of the pairs' differences and their mean point in opposite ways, so a few "
            "large differences decide the estimate. Rosenbaum's bounds follow the ranks."
        )
    facts |= {"notes": [*dict.fromkeys(notes)], "warnings": [*dict.fromkeys(cautions)]}
    facts["_inputs"] = input_files(data, [one.name for one in (answer, *methods)])
    return Estimate(
        **facts,
        estimate=first.estimate,
        level=level,
        methods=[line for one in compared for line in one.lines]
        + (main.starred if reason else main.lines),
        reason=reason,
        outcome=roles.outcome,
        scale="rmst" if roles.is_restricted_mean else choice.scale,
        horizon=roles.horizon,
        risks=None if roles.is_restricted_mean else _risks(fit, weights),
        crude_interval=_crude(sample, level, choice.scale),
        curves=_curves(fit, weights, roles.horizon),
        sensitivity=bounds,
        _sd=_within_arms(sample),
        _call=call,
    )


def _is_censored(sample: Sample) -> bool:
    return KNOWN in sample.extras and not sample.extras[KNOWN].all()


def _check_censored(estimator: Estimator, gammas: Sequence[float]) -> None:
    if gammas:
        raise InputError("Rosenbaum's bounds cannot allow for censoring. Use the E-value.")
    if estimator.parameters.get("outcome_model") == "logit":
        raise InputError("outcome_model=logit cannot allow for censoring. Leave it out.")


def _crude(sample: Sample, level: float, scale: Scale) -> Line | None:
    with contextlib.suppress(Unworkable):  # as when a risk of 0 has no ratio
        fit, method = ArmMeans(_Crude(), sample), from_label("method", "plug-in")
        return lines_of(fit, _Crude.name, [method], level, 0, scale).lines[0]
    return None


def _within_arms(sample: Sample) -> float:
    """Return the SD of the known outcomes about their arms' means."""
    known = sample.extras.get(KNOWN, True)
    arms = [observed(sample)[(sample.treatment == arm) & known] for arm in (0, 1)]
    squares = sum(len(own) * own.var() for own in arms if len(own))
    return float(np.sqrt(squares / max(sum(map(len, arms)) - 2, 1)))


def _curves(fit: Fit, weights: Floats | None, horizon: float | None) -> pd.DataFrame | None:
    """Return the arms' survival curves, if the estimator makes them alike by its weights."""
    provides = fit.estimator.__capabilities__.provides
    if horizon is None or weights is None or ("regression" in provides and "score" not in provides):
        return None
    times, (control, treated) = survival_curves(fit.sample, weights, horizon)
    if (means := arm_means(fit)) is not None and np.any(
        fit.adjusted_outcome() != fit.sample.outcome
    ):
        of_risks = holds_risks(fit.sample)
        control = corrected(control, times, means[0], is_risk=of_risks)
        treated = corrected(treated, times, means[1], is_risk=of_risks)
    return pd.DataFrame({"treated": treated, "control": control}, pd.Index(times, name="time"))


def _groups(
    dataset: Dataset, answer: Estimator, others: list[Estimator], choice: Choice, options: Options
) -> tuple[list[Lines], list[str]]:
    """Return the lines of any comparison and of the answer, less either that has no ratio."""
    (methods, level, seed, _, target, _), shared = options, Shared()
    steps = [([answer], methods)]
    if others:
        steps = [(others, methods), ([answer], [from_label("method", "bias-aware")])]
    groups, cautions = list[Lines](), list[str]()
    for estimators, own in steps:
        with naming(dataset.source):
            fit, fallbacks = fit_to(estimators, dataset.sample, seed, shared)
            if others and fit.estimator is answer and _can_be_bounded(fit):
                answer = answer.model_copy(update={"bounded": True})
                fit = fit_to([answer], dataset.sample, seed, shared)[0]
        try:
            own = advice.methods_for(fit, own, choice.scale, target)
            if not own and fit.estimator is not answer:
                continue
            if not own:
                raise advice.no_method(fit, target)
            group = lines_of(fit, choice.label_of(fit.estimator), own, level, seed, choice.scale)
        except Unworkable as error:
            if error.code not in ("no-ratio", "not-binary"):
                raise
            if fit.estimator is answer and not groups:
                where = f"{dataset.source}, outcome {choice.roles.outcome!r}"
                raise Unworkable(error.code, f"{where}: {error}") from None
            cautions.append(error.text)
        else:
            groups.append(group)
            cautions += [*fallbacks, *group.cautions]
    return groups, cautions


def _can_be_bounded(fit: Fit) -> bool:
    return any(diagnostics.risk_failures(fit)) and not _is_censored(fit.sample)


def _risks(fit: Fit, weights: Floats | None) -> dict[str, Risk] | None:
    """Return each arm's estimated risk, and its events among the units in use."""
    sample = fit.sample
    if not holds_risks(sample) or (means := arm_means(fit)) is None:
        return None
    in_use = np.ones(sample.n, dtype=np.bool_) if weights is None else weights != 0
    outcomes = [observed(sample)[in_use & (sample.treatment == arm)] for arm in (0, 1)]
    return {
        ARMS[arm]: Risk(_in_range(float(means[arm])), int(outcomes[arm].sum()), len(outcomes[arm]))
        for arm in (1, 0)
    }


def _in_range(risk: float) -> float:
    """Undo what rounding does to a risk of 0 or 1."""
    return min(max(risk, 0.0), 1.0) if is_risk(risk) else risk


def _seed_notes(fit: Fit, methods: Sequence[Method], seed: int, scale: Scale) -> Iterator[str]:
    """Yield a line if other seeds give other pairs."""
    estimator, sample = fit.estimator, fit.sample
    if "pairs" not in estimator.__capabilities__.provides:
        return
    estimates, is_kept = [fit.estimate], design.goes_by_row(estimator, methods)
    for other in range(seed + 1, seed + 1 + _OTHER_SEEDS):
        again: Sample = sample if is_kept else sample.take(seeded_order(sample, other))
        estimates.append(estimator.fit(again, generator(other, estimator)).estimate)
    if np.ptp(estimates) > 1e-9 * sample.outcome.std():
        yield (
            f"Ties, or the random order, make the pairs depend on the seed. Over {len(estimates)} "
            f"seeds the {'estimate' if scale == 'rd' else 'risk difference'} runs from "
            f"{min(estimates):.4g} to {max(estimates):.4g}."
        )
