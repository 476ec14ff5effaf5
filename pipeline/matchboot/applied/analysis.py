"""One estimator on one data set: the fit, its intervals, and everything to be said of them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from matchboot.applied import advice, diagnostics
from matchboot.applied.fitting import check_honoured, fit_to, generator, naming, setting_of
from matchboot.applied.intervals import as_recommended, learned_interval, method_interval
from matchboot.applied.result import Estimate, Risk
from matchboot.applied.sensitivity import sensitivity, why_no_bounds
from matchboot.core.arrays import Floats
from matchboot.core.component import idle_options
from matchboot.core.errors import InputError, Unworkable
from matchboot.core.labels import parse_label
from matchboot.data.reading import Dataset
from matchboot.data.roles import Roles
from matchboot.data.sample import Data
from matchboot.matching.base import ARMS, Estimator, Fit
from matchboot.matching.logit import probabilities
from matchboot.matching.modelled import shared_options
from matchboot.matching.ratio import Scale, arm_means, is_binary, on_ratio_scale
from matchboot.study.catalog import from_label
from matchboot.study.contract import weights_of
from matchboot.variance.base import Case, Method

_OTHER_SEEDS = 8


class Options(NamedTuple):
    """What every estimate of one call shares."""

    methods: list[Method]
    level: float
    seed: int
    gammas: list[float]


class Choice(NamedTuple):
    """An estimator, or None for the default, with its columns and its scale."""

    label: str | None
    estimator: Estimator | None
    roles: Roles
    scale: Scale
    cautions: list[str]

    @classmethod
    def of(cls, label: str | None, roles: Roles, scale: Scale) -> "Choice":
        """Take over the estimator's own terms, trimming and scale, to apply them to the data."""
        if label is None:
            return cls(None, None, roles, scale, [])
        named = from_label("estimator", label)
        bare, own = shared_options(named)
        scale = own.pop("effect_scale", scale)
        roles = roles._replace(exact=named.__capabilities__.columns, **own)
        return cls(named.label, bare, roles, scale, idle_options(named, parse_label(label)[1]))

    @property
    def has_pairs(self) -> bool:
        """Whether the estimator makes pairs."""
        return self.estimator is not None and "pairs" in self.estimator.__capabilities__.provides


def analyse(
    data: Data, dataset: Dataset, choice: Choice, options: Options, subgroup: str | None = None
) -> Estimate:
    """Fit the estimator, and apply the methods."""
    sample, roles, (asked, level, seed, gammas) = dataset.sample, choice.roles, options
    with naming(dataset.source):
        fit, cautions = fit_to(choice.estimator, sample, seed, corrected=bool(roles.adjust))
    with naming(f"{dataset.source}, outcome {roles.outcome!r}"):
        scaled = fit if choice.scale == "rd" else on_ratio_scale(fit, choice.scale)
    if gammas and choice.has_pairs and (problem := why_no_bounds(fit)):
        raise InputError(problem)
    cautions = [*dataset.warnings, *cautions, *choice.cautions, *advice.idle_models(fit, roles)]
    case, intervals, trusted = Case(setting_of(sample), fit.estimator), [], []
    for method in asked or advice.default_methods(case.capabilities.methods, fit, choice.scale):
        check_honoured(method, fit, case, seed)
        found, doubts, ignored = method_interval(method, scaled, case, level, seed, choice.scale)
        intervals.append(found)
        cautions += [*ignored, *(f"{method.label}: {doubt}" for doubt in doubts)]
        trusted += [method] if found.error is None and not doubts else []
    recommended, reason = advice.recommend(trusted, scaled, case) or (None, None)
    intervals = [replace(one, recommended=one.method == recommended) for one in intervals]
    starred = next(
        (as_recommended(scaled, one, choice.scale) for one in intervals if one.recommended), None
    )
    if starred and choice.label:
        starred = replace(starred, estimator=choice.label)
    bias_aware, learned_fit, why = None, None, reason
    if choice.estimator is None and sample.terms("learner").coefficients > 1:
        learned, doubts = learned_interval(scaled, sample, case, level, seed, choice.scale)
        cautions += doubts
        if learned:
            learned_fit, starred, bias_aware, why = learned
    weights, logit = weights_of(fit), diagnostics.propensity(sample)
    balance = diagnostics.balance(sample, weights)
    whose = f"{fit.estimator.label}, not starred: " if bias_aware else ""
    cautions += [whose + doubt for doubt in fit.doubts()]
    cautions += diagnostics.all_warnings(fit, weights, logit, balance)
    notes = [*dataset.notes, *fit.remarks(), *_seed_notes(fit, seed, choice.scale)]
    notes += [advice.why_dropped(fit)] if fit.n_dropped else []
    scores = [fit.score, dataset.trimmed_by, sample.score]
    scores.append(None if isinstance(logit, Unworkable) else probabilities(logit))
    score = next((one for one in scores if getattr(one, "shape", ()) == (sample.n,)), None)
    return Estimate(
        estimate=scaled.estimate if choice.scale == "rd" else float(np.exp(scaled.estimate)),
        estimator=choice.label or fit.estimator.label,
        estimand=fit.estimator.target,
        n_treated=sample.n_treated,
        n_control=sample.n_control,
        n_matched=fit.n_matched,
        n_dropped=fit.n_dropped,
        level=level,
        methods=intervals,
        recommended=recommended,
        reason=reason,
        balance=balance,
        weights=None if weights is None else pd.Series(weights, dataset.places, name="weight"),
        notes=notes,
        warnings=cautions,
        recommended_interval=starred,
        bias_aware=bias_aware,
        outcome=roles.outcome,
        treatment=str(roles.treatment),
        treated=dataset.treated,
        subgroup=subgroup,
        scale=choice.scale,
        risks=_risks(fit, weights),
        n_clusters=None if sample.clusters is None else len(np.unique(sample.clusters)),
        score=None if score is None else pd.Series(score, dataset.places, name="score"),
        sensitivity=sensitivity(fit, gammas, round(1 - level, 12))
        if gammas and choice.has_pairs
        else None,
        _why=why,
        _fit=fit,
        _learned=learned_fit,
        _source=data,
        _data=dataset,
        _roles=roles,
        _logit=None if isinstance(logit, Unworkable) else diagnostics.without_extremes(logit),
    )


def _risks(fit: Fit, weights: Floats | None) -> dict[str, Risk] | None:
    """Return each arm's estimated risk, and its events among the units in use."""
    sample = fit.sample
    if not is_binary(sample.outcome) or (means := arm_means(fit)) is None:
        return None
    in_use = np.ones(sample.n, dtype=np.bool_) if weights is None else weights != 0
    outcomes = [sample.outcome[in_use & (sample.treatment == arm)] for arm in (0, 1)]
    return {
        ARMS[arm]: Risk(float(means[arm]), int(outcomes[arm].sum()), len(outcomes[arm]))
        for arm in (1, 0)
    }


def _seed_notes(fit: Fit, seed: int, scale: Scale) -> Iterator[str]:
    """Yield a line if other seeds give other pairs."""
    if "pairs" not in fit.estimator.__capabilities__.provides or (own := fit.matches()) is None:
        return
    seeds = range(seed + 1, seed + 1 + _OTHER_SEEDS)
    others = [fit.estimator.fit(fit.sample, generator(one, fit.estimator)) for one in seeds]
    if any(not np.array_equal(one.matches(), own) for one in others):  # type: ignore[arg-type]
        estimates = [one.estimate for one in (fit, *others)]
        low, high = f"{min(estimates):.4g}", f"{max(estimates):.4g}"
        yield (
            f"Ties, or the random order, make the pairs depend on the seed. Over {len(estimates)} "
            f"seeds the {'estimate' if scale == 'rd' else 'risk difference'} "
            f"{f'stays at {low}' if low == high else f'runs from {low} to {high}'}."
        )
