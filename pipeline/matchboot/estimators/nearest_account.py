"""What a fit of ``nearest`` says of itself: its diagnostics, and its part of a methods text."""

from collections.abc import Iterator, Mapping

import numpy as np

from matchboot.core.arms import ARMS
from matchboot.core.citations import Cited
from matchboot.core.diagnostics import Diagnostic, failure, note, warning
from matchboot.core.errors import counted, listing
from matchboot.estimators.nearest_options import NearestOptions
from matchboot.matching.match_sets import Matching
from matchboot.matching.survey import thin_strata
from matchboot.matching.unmatched import too_few
from matchboot.models.correction import ArmFit

_FEW_UNITS_PER_COEFFICIENT = 5
_MATCHED_UNITS = {"att": "treated unit", "atc": "control", "ate": "unit"}
_METRICS = {
    "inverse-variance": "the distance between standardised covariates",
    "mahalanobis": "the Mahalanobis distance",
    "euclidean": "the Euclidean distance",
    "propensity": "the propensity score",
}
_CORRECTIONS = {
    "linear": Cited(
        "the remaining differences were corrected by a linear regression of the outcome (Abadie "
        "and Imbens 2011)",
        "Abadie and Imbens 2011",
    ),
    "matched-linear": Cited(
        "the remaining differences were corrected by a linear regression among the matches (Abadie "
        "and Imbens 2011)",
        "Abadie and Imbens 2011",
    ),
    "series": "the remaining differences were corrected by a series regression of the outcome",
    "learned": (
        "the remaining differences were corrected by a Gaussian-process regression of the outcome"
    ),
}


def describe(estimator: NearestOptions, neighbors: int) -> Iterator[str]:
    """Yield the clauses of a methods paragraph."""
    whom = "nearest neighbour" if estimator.neighbors == 1 else "nearest neighbours"
    phrases = [
        f"each {_MATCHED_UNITS[estimator.estimand]} was matched with replacement to its {whom} in "
        "the other arm",
        "ties included",
        f"on {_METRICS[estimator.metric]}",
    ]
    if estimator.exact:
        phrases.append(f"exactly on {listing(estimator.exact, most=None)}")
    if estimator.caliper is not None:
        phrases.append(f"within a caliper of {estimator.caliper:g}")
    yield ", ".join(phrases)

    if estimator.neighbors != 1:
        has_limits = estimator.exact or estimator.caliper is not None
        exception = ", where so many qualified" if has_limits else ""
        yield f"the number of neighbours was {neighbors}{exception}"
    if estimator.correction in _CORRECTIONS:
        yield _CORRECTIONS[estimator.correction]


def check_matches(estimator: NearestOptions, matching: Matching) -> Iterator[Diagnostic]:
    """Say how many matches the units got, and fail where the matching is known to leave a bias."""
    neighbors = matching.rule.neighbors
    if isinstance(estimator.neighbors, str):
        text = f"neighbors={estimator.neighbors} gives each unit {counted(neighbors, 'neighbour')}."
        yield note("chosen-neighbors", text)

    limits = []
    if estimator.caliper:
        limits.append("the caliper")
    if estimator.exact:
        limits.append("exact")
    set_sizes = matching.links.size[matching.space.point][matching.focal]
    yield from too_few(set_sizes, neighbors, f"no more pass {' and '.join(limits)}")

    if estimator.exact and matching.sample.is_weighted:
        uses_by_row = np.empty(matching.sample.n)
        uses_by_row[matching.space.order] = matching.uses
        yield from thin_strata(matching.sample, estimator.exact, uses_by_row)

    if not estimator.is_fitted and estimator.metric != "propensity":
        yield from _check_uncorrected(matching)


def _check_uncorrected(matching: Matching) -> Iterator[Diagnostic]:
    """With more than one inexact covariate, the bias shrinks no faster than the standard error."""
    units = matching.space.row[matching.links.source]
    matches = matching.space.row[matching.links.target]
    terms = matching.sample.terms("distance")
    inexact_covariates = set()
    for column, name, category in zip(terms.values.T, terms.names, terms.categories, strict=True):
        if (column[units] != column[matches]).any():
            inexact_covariates.add(category or name)
    if len(inexact_covariates) > 1:
        text = Cited(
            f"With no correction, and matches that differ in {len(inexact_covariates)} covariates, "
            "matching has a bias that no standard error reflects (Abadie and Imbens 2006). Use "
            "correction=learned.",
            "Abadie and Imbens 2006",
        )
        yield failure("uncorrected-matching", text)


def check_corrections(
    corrections: Mapping[int, ArmFit], units_per_coefficient: float
) -> Iterator[Diagnostic]:
    """Say what each arm's correction left out, and whether the data can bear the correction."""
    for pool, correction in corrections.items():
        arm = ARMS[pool]
        for text in correction.notes:
            yield note("terms-left-out", text, subject=arm)
        if correction.unbounded_risk is not None:
            yield failure(
                "risk-at-bound",
                f"The corrected {arm} risk was {correction.unbounded_risk:.3g}, and bounded=true "
                "moved it to the nearest possible value. A risk that had to be moved shows that "
                "the fit does not suit these data. Try ipw.",
                subject=arm,
            )
    if units_per_coefficient < _FEW_UNITS_PER_COEFFICIENT:
        yield warning(
            "thin-correction",
            f"The correction has only {units_per_coefficient:.1f} units for each coefficient, "
            "which adds noise that the standard errors can miss. Use fewer covariates, or more "
            "neighbors.",
        )
