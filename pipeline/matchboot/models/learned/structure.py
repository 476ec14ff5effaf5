"""A first look at the outcome, which finds what a smooth model of it would miss.

That is any steps, bends and products of covariates, and any slopes that differ between exact
strata. It also gives the *prognosis*, which is a linear index that predicts the outcome's rank.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.models.fixed_effects import ArmStrata, FixedEffects
from matchboot.models.learned import terms
from matchboot.models.learned.cluster_noise import ClusterNoise, cluster_noise
from matchboot.models.learned.factors import Term, evaluate
from matchboot.models.learned.features import FEW_STRATA, Features, middle_ranks
from matchboot.models.learned.units import Units, first_rows
from matchboot.models.least_squares import ridge
from matchboot.models.random_slopes import varying_slopes

_MOST_SEARCHED = 10_000  # rows
_EASE_IN_BOTH_ARMS = 3.0  # The last search is more lenient, since the prior shrinks what it finds.
_TIED_DECIMALS = 9  # Outcomes that differ only by the rounding of their centring must tie.
_RIDGE = 1.0  # of the regressions here, which may have more columns than rows


class Structure(NamedTuple):
    """What the first look found. Each array has a row for each unit."""

    linear: Floats  # the linear terms, with the ``trend`` of any slopes that differ
    searched: Floats  # the searched terms, each with the SD 1
    slopes: Floats  # the covariates whose slopes differ, scaled to the prior of those slopes
    prognosis: Floats
    cluster_noise: ClusterNoise | None


def find_structure(units: Units, features: Features, outcome: Floats, order: Ints) -> Structure:
    """Look at a standardised outcome. A search that cannot take all rows follows ``order``."""
    cells = FixedEffects(2 * units.strata + units.treated)
    prognosis = _prediction(features.linear, _normal_scores(outcome, units.treated), cells)
    residuals = cells.centred(outcome - _prediction(features.linear, outcome, cells))
    of_clusters = cluster_noise(residuals, units.clusters)

    varying = None
    if units.strata.max() >= FEW_STRATA:  # Fewer strata are covariates, and so can interact.
        everyone = ArmStrata(units.strata, slice(None), FixedEffects(units.strata))
        varying = varying_slopes(units.x, residuals, everyone, arm_units=units.treated)
    if varying is None:
        no_slopes = np.empty((len(outcome), 0))
        searched = _searched_terms(units, features, outcome, no_slopes, of_clusters, order)
        return Structure(features.linear, searched, no_slopes, prognosis, of_clusters)

    features = features._replace(linear=np.hstack([features.linear, varying.trend]))
    slopes = varying.scaled_to_prior(residuals, everyone)
    searched = _searched_terms(units, features, outcome, slopes, of_clusters, order)
    # A bend that all strata share looks like slopes that differ, so judge their size once more.
    regressors = np.hstack([features.linear, searched])
    residuals = cells.centred(outcome - _prediction(regressors, outcome, cells))
    slopes = varying.scaled_to_prior(residuals, everyone)
    return Structure(features.linear, searched, slopes, prognosis, of_clusters)


def _searched_terms(
    units: Units,
    features: Features,
    outcome: Floats,
    slopes: Floats,
    of_clusters: ClusterNoise | None,
    order: Ints,
) -> Floats:
    """Search the larger arm, then the smaller one, and then both for what is still left.

    Each arm is searched alone first, because an effect that varies would mislead a joint search.
    """
    in_larger_arm = units.treated == (units.treated.mean() > 0.5)

    def search(rows: Ints, known: list[Term], *, in_both_arms: bool = False) -> list[Term]:
        rows = first_rows(rows, units.strata, _MOST_SEARCHED)
        x = features.symmetric[rows]
        known_values = evaluate(known, x)
        given = np.column_stack([np.ones(len(rows)), features.linear[rows], known_values])
        if in_both_arms:
            treated = units.treated[rows, None]
            given = np.hstack([given, treated, treated * known_values])
        return terms.search(
            x,
            outcome[rows],
            given,
            ease=_EASE_IN_BOTH_ARMS if in_both_arms else 0,
            strata=FixedEffects(units.strata[rows]) if units.has_strata else None,
            slopes=slopes[rows] if slopes.size else None,
            clusters=None if of_clusters is None else of_clusters.take(rows),
        )

    chosen = search(order[in_larger_arm[order]], [])
    chosen += search(order[~in_larger_arm[order]], chosen)
    chosen += search(order, chosen, in_both_arms=True)
    values = evaluate(list(dict.fromkeys(chosen)), features.symmetric)
    values /= values.std(axis=0)
    return values


def _prediction(regressors: Floats, outcome: Floats, cells: FixedEffects) -> Floats:
    """Regress the outcome within the cells, and return the regressors' part of the fit."""
    centred = cells.centred(regressors)
    return np.asarray(regressors @ ridge(centred, centred, outcome @ centred, _RIDGE))


def _normal_scores(outcome: Floats, treated: Bools) -> Floats:
    """Replace each outcome by the normal quantile of its rank in its arm.

    If the outcome is a monotone function of a linear index, as under a log link, a regression of
    these scores finds that index far better than one of the skewed outcome does.
    """
    scores = np.empty(len(outcome))
    for in_arm in (treated, ~treated):
        scores[in_arm] = ndtri(middle_ranks(outcome[in_arm].round(_TIED_DECIMALS)))
    return scores
