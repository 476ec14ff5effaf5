"""What a fit of ``nearest`` says of itself: its diagnostics, and its part of a methods text."""

from collections.abc import Iterator, Mapping

import numpy as np

from matchboot.core.arms import ARMS
from matchboot.core.arrays import Floats
from matchboot.core.citations import Cited
from matchboot.core.diagnostics import Diagnostic, failure, note, warning
from matchboot.core.errors import counted, listing
from matchboot.core.strata import strata
from matchboot.estimators.nearest_options import NearestOptions
from matchboot.matching.gap_bias import check_gaps
from matchboot.matching.match_sets import Matching
from matchboot.matching.search import set_means
from matchboot.matching.survey import thin_strata
from matchboot.matching.unmatched import too_few
from matchboot.models.correction import ArmFit
from matchboot.models.refit import HARMFUL_SHIFT, clear_shift, refit_slopes, refit_within
from matchboot.resampling.clusters import cluster_codes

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
    if estimator.correction == "learned" and estimator.exact:
        yield (
            "that regression gave each exact stratum a level of its own, and let the slopes "
            "differ between strata where the data showed that they do"
        )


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


def check_strata(
    estimator: NearestOptions, matching: Matching, corrections: Mapping[int, ArmFit]
) -> Iterator[Diagnostic]:
    """Fail if a correction that ignores the exact strata is misled by their levels or slopes."""
    if not estimator.exact or estimator.correction not in ("linear", "matched-linear", "series"):
        return

    sample = matching.sample
    order = matching.space.order
    codes = strata(sample, estimator.exact)[order]
    clusters = None if sample.clusters is None else cluster_codes(sample)[order]
    mass = matching.focal if matching.survey_mass is None else matching.survey_mass
    count = np.count_nonzero(matching.focal)
    level_refits = {}
    slope_refits = {}
    for pool, correction in corrections.items():
        rows = slice(sample.n_control, sample.n) if pool else slice(0, sample.n_control)
        weights = mass / count
        weights[rows] = -matching.uses[rows] / count
        basis = correction.basis if estimator.correction == "series" else matching.standardized
        assert basis is not None
        residuals = matching.outcome - correction.fitted
        refit = refit_within(
            basis,
            residuals,
            rows,
            weights,
            codes,
            fitting_weights=matching.fitting_weights(estimator.correction, rows),
            clusters=clusters,
        )
        if refit is None:
            yield from _check_unrefitted(estimator, matching, weights, correction, pool)
            continue
        level_refits[pool] = refit
        refit = refit_slopes(
            matching.standardized, basis, residuals, rows, weights, codes, clusters=clusters
        )
        if refit is not None:
            slope_refits[pool] = refit

    names = listing(estimator.exact, most=None)
    rounding = 1e-9 * np.abs(matching.outcome).max()
    by_levels = clear_shift(level_refits, rounding)
    by_slopes = clear_shift(slope_refits, rounding)
    if by_levels is not None:
        shift, shift_se = by_levels
        yield failure(
            "correction-ignores-strata",
            f"correction={estimator.correction} is fitted across the strata of {names}, and takes "
            "differences between them for an effect of the covariates. Fitted within them, it "
            f"moves the difference in means by {shift:.3g} (SE {shift_se:.2g}). Use "
            "correction=learned, which allows for the strata.",
            subject=names,
        )
    elif by_slopes is not None:
        shift, shift_se = by_slopes
        yield failure(
            "correction-ignores-slopes",
            f"correction={estimator.correction} gives all strata of {names} the same slopes, but "
            "their slopes differ. Slopes for each stratum move the difference in "
            f"means by {shift:.3g} (SE {shift_se:.2g}). Use correction=learned, which allows for "
            "them.",
            subject=names,
        )


def _check_unrefitted(
    estimator: NearestOptions, matching: Matching, weights: Floats, correction: ArmFit, pool: int
) -> Iterator[Diagnostic]:
    """Fail if a correction matters, and only differences between the strata can have shaped it."""
    exact = estimator.exact or ()
    codes = strata(matching.sample, exact)[matching.space.order]
    terms = weights * (matching.outcome - correction.fitted)
    terms -= terms.sum() * weights.clip(0)
    se = np.linalg.norm(np.bincount(codes, terms))
    rounding = 1e-9 * np.abs(matching.outcome).max()
    if abs(weights @ correction.fitted) > max(HARMFUL_SHIFT * se, rounding):
        names = listing(exact, most=None)
        yield failure(
            "correction-between-strata",
            f"Too few strata of {names} have two {ARMS[pool]} units. So the slopes of "
            f"correction={estimator.correction} rest on differences between the strata, which "
            "need not be an effect of the covariates. Match exactly on fewer or coarser columns.",
            subject=names,
        )


def check_distance(
    estimator: NearestOptions, matching: Matching, differences: Floats
) -> Iterator[Diagnostic]:
    """Check uncorrected matches within exact strata, on a score or on one covariate."""
    if not estimator.exact or estimator.is_fitted:
        return
    space = matching.space
    if matching.logit is not None:
        columns = [matching.logit.score]
    else:
        columns = list(matching.sample.terms("distance").values.T)
    signs = np.where(matching.sample.treatment[space.order], 1, -1)
    for column in columns:
        values = column[space.order]
        gaps = signs * (values - set_means(matching.links, space, values)[space.point])
        is_inexact = np.abs(gaps[matching.focal]).max() > 1e-9 * np.ptp(values)
        if is_inexact:  # with several such columns, the matching fails as uncorrected anyway
            yield from check_gaps(gaps[matching.focal], differences[matching.focal])
            return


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
