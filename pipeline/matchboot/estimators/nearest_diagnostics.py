"""The notes, warnings and failures about a fit of ``nearest``, which docs/diagnostics.md lists.

Arrays over units are in the order of the matching's ``space``, with the controls first. A pool is
an arm that supplies matches, and the focal units are those that the estimate averages over.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from matchboot.core.arms import ARMS
from matchboot.core.arrays import Floats
from matchboot.core.citations import Cited
from matchboot.core.diagnostics import Diagnostic, failure, note, warning
from matchboot.core.errors import counted, listing
from matchboot.core.strata import strata
from matchboot.estimators.nearest_corrections import arm_slices, focal_mass, ordered_clusters
from matchboot.estimators.nearest_options import NearestOptions
from matchboot.matching.gap_bias import check_gaps
from matchboot.matching.links import set_means
from matchboot.matching.match_sets import Matching
from matchboot.matching.survey import check_thin_strata
from matchboot.matching.unmatched import note_fewer_matches
from matchboot.models.correction import ArmFit
from matchboot.models.refit import HARMFUL_SHIFT, clear_shift, refit_slopes, refit_within

_FEW_UNITS_PER_COEFFICIENT = 5  # With fewer, a correction adds noise that SEs can miss.
_ROUNDING = 1e-9  # A quantity below this share of the data's scale may be a rounding error.


def check_matches(estimator: NearestOptions, matching: Matching) -> Iterator[Diagnostic]:
    """Say how many matches the units got, and fail where the matching is known to leave a bias."""
    neighbors = matching.rule.neighbors
    if isinstance(estimator.neighbors, str):
        text = f"neighbors={estimator.neighbors} gives each unit {counted(neighbors, 'neighbour')}."
        yield note("chosen-neighbors", text)

    restrictions = []
    if estimator.caliper:
        restrictions.append("the caliper")
    if estimator.exact:
        restrictions.append("exact")
    set_sizes = matching.links.size[matching.space.point][matching.focal]
    yield from note_fewer_matches(
        set_sizes, neighbors, f"no more pass {' and '.join(restrictions)}"
    )

    if estimator.exact and matching.sample.is_weighted:
        uses_by_row = np.empty(matching.sample.n)
        uses_by_row[matching.space.order] = matching.uses
        yield from check_thin_strata(matching.sample, estimator.exact, uses_by_row)

    if not estimator.has_fitted_correction and estimator.metric != "propensity":
        yield from _check_uncorrected(matching)


def _check_uncorrected(matching: Matching) -> Iterator[Diagnostic]:
    """Fail if units differ from their matches in more than one covariate.

    Without a correction, the bias then shrinks no faster than the standard error.
    """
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

    stratum = strata(matching.sample, estimator.exact)[matching.space.order]
    clusters = ordered_clusters(matching)
    level_refits = {}
    slope_refits = {}
    for pool, correction in corrections.items():
        pool_units = arm_slices(matching.sample)[pool]
        weights = _residual_weights(matching, pool_units)
        basis = correction.basis if estimator.correction == "series" else matching.standardized
        assert basis is not None
        residuals = matching.outcome - correction.fitted
        refit = refit_within(
            basis,
            residuals,
            pool_units,
            weights,
            stratum,
            fitting_weights=matching.fitting_weights(estimator.correction, pool_units),
            clusters=clusters,
        )
        if refit is None:
            yield from _check_unrefitted(estimator, matching, weights, correction, pool)
            continue
        level_refits[pool] = refit
        refit = refit_slopes(
            matching.standardized, basis, residuals, pool_units, weights, stratum, clusters=clusters
        )
        if refit is not None:
            slope_refits[pool] = refit

    rounding = _ROUNDING * np.abs(matching.outcome).max()
    by_levels = clear_shift(level_refits, rounding)
    by_slopes = clear_shift(slope_refits, rounding)
    yield from _report_shift(estimator, by_levels, by_slopes)


def _residual_weights(matching: Matching, pool_units: slice) -> Floats:
    """Return the weight of each residual in the estimate: -K/n in the pool, and F/n outside it.

    K is a unit's total weight as a match, and F is its weight in the average over the n focal
    units. If the pool is the treated arm, the residuals enter the estimate with the opposite sign.
    """
    n_matched = np.count_nonzero(matching.focal)
    weights: Floats = focal_mass(matching) / n_matched
    weights[pool_units] = -matching.uses[pool_units] / n_matched
    return weights


def _report_shift(
    estimator: NearestOptions,
    by_levels: tuple[float, float] | None,
    by_slopes: tuple[float, float] | None,
) -> Iterator[Diagnostic]:
    """Fail if giving each stratum its own level, or else its own slopes, moves the estimate.

    Each argument is that shift of the estimate with its SE, or None if the shift is not clear.
    """
    names = listing(estimator.exact or (), most=None)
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
    """Check a correction that cannot be refitted within the strata, because they are too small.

    Only differences between the strata can have shaped its slopes. So fail if it moves the estimate
    by more than ``HARMFUL_SHIFT`` standard errors.
    """
    exact = estimator.exact or ()
    stratum = strata(matching.sample, exact)[matching.space.order]
    # This is the estimate's SE from its centred terms, with the strata as clusters.
    terms = weights * (matching.outcome - correction.fitted)
    terms -= terms.sum() * weights.clip(min=0)
    se = np.linalg.norm(np.bincount(stratum, weights=terms))
    rounding = _ROUNDING * np.abs(matching.outcome).max()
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
    """Fail if exact strata leave gaps on the score, or on one covariate, that bias the estimate.

    This applies only where no regression corrects for those gaps.
    """
    if not estimator.exact or estimator.has_fitted_correction:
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
        is_inexact = np.abs(gaps[matching.focal]).max() > _ROUNDING * np.ptp(values)
        if is_inexact:  # With several such columns, ``_check_uncorrected`` has already failed.
            yield from check_gaps(gaps[matching.focal], differences[matching.focal])
            return


def check_corrections(
    corrections: Mapping[int, ArmFit], units_per_coefficient: float
) -> Iterator[Diagnostic]:
    """Say what each arm's correction left out, and warn if it was fitted on too few units."""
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
