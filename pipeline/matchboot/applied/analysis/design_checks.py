"""Checks of imbalance, and of an estimate that rests on little evidence.

A unit is *in use* if its weight in the estimate is not 0. The *effective size* of some weights is
(sum w)^2 / sum w^2, the number of equally weighted units that would be as precise.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from matchboot.applied.statistics.imbalance import effective_size, final_differences
from matchboot.core.arrays import Bools, Floats
from matchboot.core.citations import Cited
from matchboot.core.diagnostics import Diagnostic, failure, warning
from matchboot.core.errors import Unworkable, counted, listing
from matchboot.core.events import count_events, has_two_values
from matchboot.core.follow_up import observed
from matchboot.core.sample import Sample
from matchboot.estimators.base import Fit
from matchboot.models.logit import propensity
from matchboot.resampling.clusters import cluster_codes

_UNBALANCED = 0.25  # the largest standardised difference that gets no warning
_FEW = 10  # An arm with fewer events, units or effective clusters gets a warning.
_FEW_CLUSTERS = 30  # A sample with fewer gets a warning.
# An arm with fewer clusters than either of these is a failure.
_FEWEST_CLUSTERS = 5
_FEWEST_EFFECTIVE_CLUSTERS = 3
_OUTLIER = 0.8  # the largest share of a column's variance that one value may make


def logit_if_any(sample: Sample) -> Floats | Unworkable:
    """Return each unit's known or fitted logit of treatment, or why there is none."""
    try:
        return propensity(sample).linear
    except Unworkable as error:
        return error


def units_in_use(sample: Sample, weights: Floats | None) -> Bools:
    """Mark the units that have a part in the estimate."""
    if weights is None:
        return np.ones(sample.n, dtype=np.bool_)
    return np.asarray(weights != 0)


def check_design(fit: Fit, weights: Floats | None, balance: pd.DataFrame) -> Iterator[Diagnostic]:
    """Yield a diagnostic for each cause for doubt in the data and the design, but for overlap."""
    yield from _check_levels(fit, weights)
    yield from _check_outliers(fit.sample)
    yield from _check_balance(fit, balance)
    yield from _check_counts(fit.sample, weights)
    yield from _check_clusters(fit.sample, weights)


def _check_clusters(sample: Sample, weights: Floats | None) -> Iterator[Diagnostic]:
    """Warn if few clusters carry the estimate. Fail if an arm rests on very few."""
    if sample.clusters is None:
        return
    codes = cluster_codes(sample)
    unit_weights = np.ones(sample.n) if weights is None else np.abs(weights)
    # These hold each cluster's total weight in one arm.
    of_treated = np.bincount(codes, unit_weights * sample.treatment).astype(np.float64)
    of_controls = np.bincount(codes, unit_weights * ~sample.treatment).astype(np.float64)
    n_clusters = len(of_treated)
    n_treated = np.count_nonzero(of_treated)
    n_controls = np.count_nonzero(of_controls)
    effective = min(effective_size(of_treated), effective_size(of_controls))
    counts = (
        f"Few clusters: there are {n_clusters:,}. The treated in use are in {n_treated:,}, the "
        f"controls in use in {n_controls:,}, and one arm's count as {effective:.1f} of equal size."
    )

    if min(n_treated, n_controls) < _FEWEST_CLUSTERS or effective < _FEWEST_EFFECTIVE_CLUSTERS:
        yield failure(
            "too-few-clusters",
            f"{counts} No interval can be trusted if an arm is in under {_FEWEST_CLUSTERS}, or "
            f"they count as under {_FEWEST_EFFECTIVE_CLUSTERS}. If the clusters are numbered "
            "within strata, as a survey's often are, name those with --strata.",
        )
    elif n_clusters < _FEW_CLUSTERS or effective < _FEW:
        text = Cited(
            f"{counts} With under {_FEW_CLUSTERS} in all, or {_FEW} in an arm, intervals can cover "
            "too rarely (Cameron and Miller 2015).",
            "Cameron and Miller 2015",
        )
        yield warning("few-clusters", text)


def _check_counts(sample: Sample, weights: Floats | None) -> Iterator[Diagnostic]:
    """Warn if an arm has few events, or few units, in use."""
    in_use = units_in_use(sample, weights)
    outcome = observed(sample)
    treated = outcome[in_use & sample.treatment]
    controls = outcome[in_use & ~sample.treatment]
    treated_events = count_events(treated)
    control_events = count_events(controls)
    # An event is any outcome other than the median, so a count that is mostly 0 has events too.
    is_discrete = has_two_values(outcome) or count_events(outcome) < sample.n / 2

    if is_discrete and np.ptp(outcome) and min(treated_events, control_events) < _FEW:
        yield warning(
            "few-events",
            "Few events: among the units in use, the rarer outcome occurs in only "
            f"{treated_events:,} of {len(treated):,} treated and {control_events:,} of "
            f"{len(controls):,} controls. Any interval is rough, so report these counts with it.",
        )
    elif min(len(treated), len(controls)) < _FEW:
        yield warning(
            "few-units",
            f"A few units carry the estimate: {len(treated):,} treated and {len(controls):,} "
            "controls. Any interval is rough.",
        )


def _check_outliers(sample: Sample) -> Iterator[Diagnostic]:
    """Warn of each column in which one value outweighs all the others."""
    if sample.n < 3 * _FEW:
        return
    terms = sample.terms("balance")
    names = ["the outcome", *terms.names]
    columns = [observed(sample), *terms.values.T]
    for name, values in zip(names, columns, strict=True):
        squares = (values - values.mean()) ** 2
        share = squares.max() / (squares.sum() or 1)
        if share > _OUTLIER and not has_two_values(values):
            yield warning(
                "outlier",
                f"One value of {name}, {values[squares.argmax()]:g}, makes {share:.0%} of its "
                "variance, and can sway every fit. Check it, or transform the column.",
                subject=name,
            )


def _levels(sample: Sample) -> Iterator[tuple[str, str, Bools]]:
    """Yield the covariate, the name and the rows of each level of a category or 0/1 column."""
    terms = sample.terms("balance")
    for column, name, category in zip(terms.values.T, terms.names, terms.categories, strict=True):
        if category and np.isin(column, (0, 1)).all():
            yield category, name, column == 1
        elif not category and has_two_values(column):
            for value in (column.min(), column.max()):
                yield name, f"{name}={value:g}", column == value


def _check_levels(fit: Fit, weights: Floats | None) -> Iterator[Diagnostic]:
    """Warn of each covariate with levels that one arm lacks.

    Such a level can bias the estimate only if the estimate averages over some of its units.
    """
    treatment = fit.sample.treatment
    averaged_over = fit.matched
    if fit.estimator.target == "ato" and weights is not None:
        averaged_over = weights > 1e-6 * weights.max()

    lacking = defaultdict(list)
    for covariate, level, rows in _levels(fit.sample):
        n_treated = int(rows[treatment].sum())
        n_controls = int(rows[~treatment].sum())
        if n_treated and not n_controls:
            text = f"{level} has {counted(n_treated, 'treated unit')} and no control"
        elif n_controls and not n_treated:
            text = f"{level} has {counted(n_controls, 'control')} and no treated unit"
        else:
            continue
        lacking[covariate, bool(averaged_over[rows].any())].append(text)

    for (covariate, is_averaged_over), texts in lacking.items():
        if is_averaged_over:
            code = "level-without-counterpart"
            consequence = (
                "Such units are compared with other levels, so any effect of their own level "
                "counts as the treatment's. Merge that level with another, or leave its rows out."
            )
        else:
            code = "level-in-one-arm"
            consequence = (
                "The estimate does not average over those units, so it needs no counterpart."
            )
        yield warning(code, f"{listing(texts)}. {consequence}", subject=covariate)


def _check_balance(fit: Fit, balance: pd.DataFrame) -> Iterator[Diagnostic]:
    """Warn of the covariates in which the arms still differ much."""
    unbalanced = balance.index[final_differences(balance).abs() > _UNBALANCED]
    if not len(unbalanced):
        return
    declared = fit.estimator.__capabilities__
    step = "matching" if "matches" in declared.provides else "weighting"
    if "learned" in declared.provides:
        consequence = (
            "Closing such a gap would add more noise than it would remove bias, and the interval "
            "of bias-aware allows for it."
        )
    else:
        danger = "leans on its correction" if declared.models_outcome else "may be biased"
        consequence = f"So the estimate {danger}. Other designs, such as balancing, may do better."
    text = Cited(
        f"After {step}, the arms still differ by over {_UNBALANCED} SDs in {listing(unbalanced)} "
        f"(Imbens and Rubin 2015). {consequence}",
        "Imbens and Rubin 2015",
    )
    yield warning("imbalance", text)
