"""Sentences that state a result's facts beyond its table of estimates."""

from collections.abc import Iterator

import numpy as np

from matchboot.applied.output.layout import estimate_text
from matchboot.applied.record import DesignRecord, EffectRecord
from matchboot.applied.statistics.imbalance import effective_size
from matchboot.core.arms import averaging_weights
from matchboot.core.errors import counted, listing
from matchboot.core.follow_up import EVENT, KNOWN, STAYING, TIME
from matchboot.core.survey import SURVEY_STRATUM
from matchboot.core.text import significant
from matchboot.estimators.ratio import arm_means


def findings(result: EffectRecord) -> Iterator[str]:
    """Yield the sentences that are results: the risks, the crude comparison and the like."""
    yield from _follow_up(result)
    yield from _restricted_means(result)
    yield from _risks(result)
    yield from _crude(result)
    yield from _e_value(result)
    yield from _critical_gamma(result)


def all_remarks(result: EffectRecord) -> list[str]:
    """Return the findings, and the sentences on the design, the score and the data."""
    return [*findings(result), *design_facts(result), *about_score(result), *result.notes]


def treated_arm(result: DesignRecord) -> str:
    """Say which value of the treatment was taken as treated."""
    return f"Treated: {result.treatment} = {result.treated}."


def arm_sizes(result: DesignRecord) -> str:
    """Count the units of each arm."""
    return f"Units: {result.n_treated:,} treated and {counted(result.n_control, 'control')}."


def uses_as_matches(result: EffectRecord) -> Iterator[str]:
    """Say how many units of each arm serve as matches, and how often."""
    fit = result.workings.fit
    provides = fit.estimator.__capabilities__.provides
    if result.weights is None or result.imputations or "matches" not in provides:
        return
    # A unit's weight is its own part in the average, plus its shares as a match of other units.
    all_uses = np.asarray(fit.weights()) - averaging_weights(fit.sample, fit.matched)
    for name, in_arm in (("Controls", ~fit.sample.treatment), ("Treated", fit.sample.treatment)):
        uses = all_uses[in_arm & (all_uses > 1e-12)]
        if not len(uses):
            continue
        text = f"{name} used as matches: {len(uses):,}"
        if "pairs" not in provides and not np.allclose(uses, 1):
            text += f", each {uses.mean():.3g} times on average and {uses.max():.3g} at most"
        yield f"{text}."


def design_facts(result: DesignRecord) -> Iterator[str]:
    """Yield the sentences on the population, the imputations, the clusters and the weights."""
    roles = result.workings.roles
    if roles.control is not None or result.estimand == "ato":
        yield (
            f"The controls have {result.treatment} = {result.control}, and the effect is among "
            f"{result.population}."
        )
    if result.n_imputations:
        yield (
            f"The {result.n_imputations} imputations of {roles.imputation} were each analysed "
            "alone. Counts and balance are their means, and any estimate is by Rubin's rules."
        )
    if result.n_clusters:
        clusters = f"{counted(result.n_clusters, 'cluster')} of {roles.cluster_by}"
        if roles.strata:
            n_strata = len(np.unique(result.workings.dataset.sample.extras[SURVEY_STRATUM]))
            strata = f"{n_strata:,} strata of {roles.strata}"
            clusters = f"{clusters} within {strata}" if roles.cluster_by else strata
        if isinstance(result, EffectRecord):
            yield f"The SEs allow for {clusters}."
        else:
            yield f"The units are in {clusters}."
    survey_weights = result.workings.dataset.sample.weights
    if survey_weights is not None:
        effective = effective_size(survey_weights)
        yield f"Weighted by {roles.weights}: the units count as {effective:,.0f} of equal weight."


def _follow_up(result: EffectRecord) -> Iterator[str]:
    if result.workings.roles.time is None:
        return
    sample = result.workings.fit.sample
    is_censored = ~sample.extras[KNOWN]
    end = result.horizon or sample.extras[TIME].max()
    text = f"Events count up to {result.workings.roles.time} = {end:g}."
    if result.horizon is None:
        text += f" The median time of follow-up is {np.median(sample.extras[TIME]):g}."
    if result.scale == "hr":
        events = np.bincount(sample.treatment, sample.extras[EVENT]).astype(np.int64)
        text += f" The treated had {events[1]:,} events, and the controls {events[0]:,}."
    if not is_censored.any():
        yield f"{text} No unit is censored before that."
        return
    n_treated = int(is_censored[sample.treatment].sum())
    n_controls = int(is_censored[~sample.treatment].sum())
    yield (
        f"{text} Before that time, {n_treated:,} treated and {counted(n_controls, 'control')} are "
        "censored, which a model of censoring allows for."
    )


def _restricted_means(result: EffectRecord) -> Iterator[str]:
    if result.scale != "rmst":
        return
    means = [arm_means(part.workings.fit) for part in result.parts]
    if means[0] is not None:
        control, treated = np.mean(np.array(means), axis=0)
        time = result.workings.roles.time
        yield (
            f"Restricted means of {time}: {significant(treated)} treated, "
            f"{significant(control)} control."
        )


def _risks(result: EffectRecord) -> Iterator[str]:
    if result.risks is None:
        return
    treated = result.risks["treated"]
    control = result.risks["control"]
    contrasts = f"Difference {treated.risk - control.risk:z.4f}"
    if 0 < treated.risk < 1 and 0 < control.risk < 1:
        risk_ratio = treated.risk / control.risk
        odds_ratio = risk_ratio * (1 - control.risk) / (1 - treated.risk)
        contrasts += f", risk ratio {risk_ratio:.4g}, odds ratio {odds_ratio:.4g}"
    yield (
        f"Risks by {result.estimator}: {treated.risk:z.4f} treated, {control.risk:z.4f} control. "
        f"{contrasts}. The units in use had {treated.events:,} events in {treated.units:,} "
        f"treated, and {control.events:,} in {control.units:,} controls."
    )


def _crude(result: EffectRecord) -> Iterator[str]:
    line = result.crude_interval
    if line is None:
        return
    text = "Crude, with no adjustment"
    if STAYING in result.workings.fit.sample.extras:
        text += " but for censoring"
    if result.workings.dataset.score_before_trimming is not None:
        text += " within the trimmed scores"
    yield f"{text}: {estimate_text(line)}."


def _e_value(result: EffectRecord) -> Iterator[str]:
    e_value = result.e_value
    if e_value is None:
        return
    text = f"E-value: {e_value.estimate:.3g}"
    if e_value.interval is not None:
        text += f", and {e_value.interval:.3g} for the interval"
    yield f"{text}, from {e_value.basis}."


def about_score(result: EffectRecord) -> Iterator[str]:
    """Say where the score comes from, and what each SE makes of that."""
    treatments = []
    for way in ("estimated", "known"):
        methods = [line.method for line in result.methods if line.score == way]
        if methods:
            treatments.append(f"as {way} by {listing(methods)}")
    if treatments:
        column = result.workings.roles.score
        source = f"the column {column}" if column else "a fitted logit"
        yield f"The propensity score is {source}. It is treated {', and '.join(treatments)}."


def _critical_gamma(result: EffectRecord) -> Iterator[str]:
    bounds = result.sensitivity
    if bounds is None:
        return
    side = "a higher" if bounds.alternative == "greater" else "a lower"
    text = f"Sensitivity: {bounds.test}, one-sided for {side} outcome under treatment,"
    if bounds.critical_gamma is None:
        yield f"{text} is not significant at {bounds.alpha:g} even with no hidden bias."
    else:
        yield f"{text} stays under p = {bounds.alpha:g} up to Gamma = {bounds.critical_gamma:.3g}."
