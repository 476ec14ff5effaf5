"""The defaults and the recommendation for real data. docs/which-method.md gives the evidence."""

from collections.abc import Iterator, Sequence

import numpy as np

from matchboot.core.errors import counted
from matchboot.core.sample import Sample
from matchboot.matching.base import Estimator, Fit
from matchboot.matching.nearest import Nearest, NearestFit
from matchboot.matching.pairs import Pairs

THIN, TOO_THIN = 5, 2.5  # units for each coefficient of a correction: to warn, and to fall back
_CONTINUOUS = 10  # a covariate with more different values counts as continuous

_REASONS = {
    "abadie-imbens": "it is valid for matching with replacement, and has no resampling noise",
    "weighted": "it is valid with a consistent bias correction",
    "m-out-of-n": "it stays valid where the ordinary bootstrap fails",
    "subsampling": "it stays valid where the ordinary bootstrap fails",
    "paired": "it came nearest to nominal coverage for pairs, as long as the matches are close",
    "separate": "it repeats the whole estimator, and errs on the wide side",
    "sample": "it repeats the whole estimator, and errs on the wide side",
}


def default_estimators(sample: Sample) -> list[str]:
    """Return the estimator to use, and those to fall back on if its correction cannot be fitted."""
    if sample.covariates.shape[1] == 1:
        return ["nearest"]
    return ["nearest(correction=matched-linear)", "nearest(correction=linear)", "nearest"]


def default_methods(estimator: Estimator) -> list[str]:
    """Return the methods that are valid for an estimator."""
    if not isinstance(estimator, Nearest):
        return ["paired", "separate(refit=false)"]  # refitting made intervals far too wide
    methods = ["abadie-imbens"]
    if estimator.correction != "series":  # with a series, small resamples gave too little variance
        methods.append("m-out-of-n(gamma=auto)")
    if estimator.is_fitted and estimator.metric != "propensity":
        methods.append("weighted(resamples=exact)")
    return methods


def recommend(labels: Sequence[str]) -> tuple[str, str] | None:
    """Choose among methods that gave a value and are not known to fail, and say why."""
    for name, reason in _REASONS.items():
        for label in labels:
            if label.partition("(")[0] == name:
                return label, reason
    return None


def units_per_term(fit: Fit) -> float:
    """Return how many units the fit's linear correction has for each coefficient, if it has one."""
    if not isinstance(fit, NearestFit) or "linear" not in fit.estimator.correction:
        return np.inf
    used = (fit.uses > 0) | (fit.estimator.correction == "linear")
    units = min(int(used[fit.arms[pool]].sum()) for pool in fit.estimator.pools)
    return units / (len(fit.sample.names) + 1)


def why_dropped(fit: Fit) -> str:
    """Say how many units found no match, why, and what follows."""
    estimator, cause = fit.estimator, "inside the caliper or with the same exact values"
    if isinstance(estimator, Pairs) and fit.n_matched == fit.sample.n_control:
        by_row = estimator.algorithm == "greedy" and estimator.order == "data"
        cause = "because each control is used once, and they ran out"
        cause += " (so the order of the rows decides who is left; nearest keeps all)" * by_row
    elif not getattr(estimator, "exact", None):
        cause = "inside the caliper"
    return (
        f"Dropped {counted(fit.n_dropped, 'unit')} that found no match {cause}. The estimand has "
        f"changed: it is the effect on the {fit.n_matched:,} that remain."
    )


def doubts(fit: Fit) -> Iterator[str]:
    """Yield what is known against this estimator on such covariates."""
    estimator, sample = fit.estimator, fit.sample
    if (support := units_per_term(fit)) < THIN:
        yield (
            f"The correction has only {support:.1f} units for each coefficient, which adds noise "
            "that the standard errors can miss. Use fewer covariates, or more neighbors."
        )
    if (
        isinstance(estimator, Nearest)
        and not estimator.is_fitted
        and estimator.metric != "propensity"
    ):
        count = sum(len(np.unique(column)) > _CONTINUOUS for column in sample.covariates.T)
        if count > 1:
            yield (
                f"With {count} continuous covariates and no correction, matching has a bias that "
                "no standard error reflects (Abadie and Imbens 2006). Use "
                "correction=matched-linear."
            )
