"""The defaults and the recommendation for real data. docs/which-method.md gives the evidence."""

from collections.abc import Iterator, Sequence

import numpy as np

from matchboot.core.sample import Sample
from matchboot.matching.base import Estimator
from matchboot.matching.nearest import Nearest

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
        return ["paired", "separate"]
    weighted = estimator.is_fitted and estimator.metric != "propensity"
    return ["abadie-imbens", "m-out-of-n(gamma=auto)", *["weighted(resamples=exact)"] * weighted]


def recommend(labels: Sequence[str]) -> tuple[str, str] | None:
    """Choose among methods that gave a value and are not known to fail, and say why."""
    for name, reason in _REASONS.items():
        for label in labels:
            if label.partition("(")[0] == name:
                return label, reason
    return None


def doubts(estimator: Estimator, sample: Sample) -> Iterator[str]:
    """Yield what is known against this estimator on such covariates."""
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
