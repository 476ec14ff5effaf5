"""Checks of thin overlap, and of an estimate that rests on a few heavy weights.

The weights here are those of the outcomes themselves, with any regression's part included. The
*effective size* of some weights is (sum w)^2 / sum w^2, the number of equally weighted units that
would be as precise. A *counterpart* of a unit is a similar unit of the other arm.
"""

from collections.abc import Iterator

import numpy as np

from matchboot.applied.record import DesignRecord
from matchboot.applied.statistics.imbalance import effective_size
from matchboot.core.arms import ARMS, POOLS, averaging_weights
from matchboot.core.arrays import Bools, Floats
from matchboot.core.citations import Cited
from matchboot.core.diagnostics import Diagnostic, note, warning
from matchboot.core.errors import Unworkable, listing
from matchboot.core.events import is_binary
from matchboot.estimators.base import Fit
from matchboot.models.logit import Separation

_PLURALS = ("controls", "treated")
_FEW = 20  # effective units
_HEAVY = 0.1  # the largest share of its arm's weight that one unit may have
_THIN = (
    0.25  # Overlap is thin if an arm keeps under this share of the effective size it could have.
)
_OUTSIDE = 0.05  # the share of an arm that may lie outside the other arm's scores
_OUTNUMBERED = 5  # A unit lacks counterparts if its odds of its own arm are this many times usual.
_MOST_DESCRIBED = 3  # covariates
_NOTABLE_GAP = 0.25  # SDs


def check_heavy_weights(fit: Fit, weights: Floats | None) -> Iterator[Diagnostic]:
    """Warn if a few units have much of an arm's weight."""
    if weights is None:
        return
    for arm in (1, 0):
        arm_weights = weights[fit.sample.treatment == arm]
        effective = effective_size(arm_weights)
        largest_share = np.abs(arm_weights).max() / arm_weights.sum()
        # A small arm has large shares even with equal weights. So a warning also needs under half
        # the effective size, or over 5 times the share, that equal weights would give.
        size_if_even = min(fit.n_matched, len(arm_weights))
        is_concentrated = effective < min(_FEW, size_if_even / 2)
        if is_concentrated or largest_share > max(_HEAVY, 5 / size_if_even):
            text = (
                f"A few {_PLURALS[arm]} carry the estimate: one has {largest_share:.0%} of that "
                f"arm's weight, and all together count as {effective:.1f} equally weighted units. "
                "Any interval is rough."
            )
            text = _with_remedy(text, fit, for_nearest="more neighbors, or a caliper")
            yield warning("heavy-weights", text, subject=ARMS[arm])


def note_negative_weights(record: DesignRecord) -> Iterator[Diagnostic]:
    """Say how many of an arm's implied weights are negative, if any are."""
    if record.implied_weights is None:
        return
    dataset = record.workings.dataset
    treated = dataset.sample.treatment[dataset.rows.argsort()]
    for arm in (1, 0):
        weights = record.implied_weights.to_numpy()[treated == arm]
        is_negative = weights < -1e-12
        if is_negative.any():
            total = weights[is_negative].sum()
            yield note(
                "negative-weights",
                f"The regression gives a negative weight to {is_negative.sum():,} of the "
                f"{len(weights):,} {_PLURALS[arm]} ({is_negative.mean():.0%}). Those weights add "
                f"up to {total:.2g} of the arm's 1.",
                subject=ARMS[arm],
            )


def check_overlap(
    fit: Fit, weights: Floats | None, logit: Floats | Unworkable
) -> tuple[list[Diagnostic], Bools]:
    """Warn if an arm can hardly stand for the target population.

    Also mark the units of that population which have few or no counterparts. They are sought only
    where there is such a warning.
    """
    diagnostics = []
    without_counterparts = np.zeros(fit.sample.n, dtype=np.bool_)
    if isinstance(logit, Separation):
        text = Cited(
            f"Poor overlap: {logit.cause}. Some units have no counterpart (Crump et al. 2009).",
            "Crump et al. 2009",
        )
        diagnostics.append(warning("separation", text))
    if fit.estimator.target == "ato":  # Overlap weights all but leave such units out.
        return diagnostics, without_counterparts

    for pool in POOLS[fit.estimator.target]:
        if not _is_thin(fit, weights, pool) and not _has_many_outside(fit, logit, pool):
            continue
        lacking = _lacking_counterparts(fit, pool)
        without_counterparts |= lacking
        sentences = ["Poor overlap.", *_rests_on(fit, weights, pool), *_who(fit, lacking, pool)]
        text = _with_remedy(" ".join(sentences), fit, for_nearest="a caliper")
        diagnostics.append(warning("poor-overlap", text, subject=ARMS[1 - pool]))
    return diagnostics, without_counterparts


def _is_thin(fit: Fit, weights: Floats | None, pool: int) -> bool:
    """Whether an arm counts as far fewer units than both it and the target population have."""
    if weights is None:
        return False
    in_pool = fit.sample.treatment == pool
    sizes = [effective_size(averaging_weights(fit.sample, rows)) for rows in (in_pool, fit.matched)]
    return effective_size(weights[in_pool]) < _THIN * min(sizes)


def _has_many_outside(fit: Fit, logit: Floats | Unworkable, pool: int) -> bool:
    """Whether many units of the other arm have a score outside this arm's range."""
    if isinstance(logit, Unworkable):
        return False
    in_pool = fit.sample.treatment == pool
    scores = logit[~in_pool & fit.matched]
    pool_scores = logit[in_pool]
    n_outside = int(((scores < pool_scores.min()) | (scores > pool_scores.max())).sum())
    # If the arms were alike, a unit would lie outside the range of n others with the chance
    # 2 / (n + 1). Twice that share is allowed.
    share_by_chance = 4 / (len(pool_scores) + 1)
    return n_outside > max(2, len(scores) * (_OUTSIDE + share_by_chance))


def _lacking_counterparts(fit: Fit, pool: int) -> Bools:
    """Mark the target's units that lie where the arm ``pool`` is far outnumbered, or absent.

    This takes the learner's propensity score, because a linear logit misses many such places.
    """
    # These modules are slow to import.
    from matchboot.models.learned.features import features_of
    from matchboot.models.learned.score import log_odds_of_treatment
    from matchboot.models.learned.units import units_of

    units = units_of(fit.sample, exact=())
    log_odds = log_odds_of_treatment(features_of(units).symmetric, units)
    of_other_arm = -log_odds if pool else log_odds
    in_pool = fit.sample.treatment == pool
    usual_odds = max((~in_pool).sum() / in_pool.sum(), 1)
    limit = min(np.log(_OUTNUMBERED * usual_odds), of_other_arm[in_pool].max())
    return np.asarray(fit.matched & ~in_pool & (of_other_arm > limit))


def _rests_on(fit: Fit, weights: Floats | None, pool: int) -> Iterator[str]:
    if weights is None:
        return
    pool_weights = weights[fit.sample.treatment == pool]
    sizes = np.sort(np.abs(pool_weights))[::-1]
    n_heaviest = int(sizes.cumsum().searchsorted(sizes.sum() / 2)) + 1
    yield (
        f"The {len(pool_weights):,} {_PLURALS[pool]} count as only "
        f"{effective_size(pool_weights):,.0f}, and half of their weight is on {n_heaviest:,} of "
        "them."
    )


def _who(fit: Fit, lacking: Bools, pool: int) -> Iterator[str]:
    """Count the units without counterparts, and say how they differ from the other arm."""
    if not lacking.any():
        return
    in_pool = fit.sample.treatment == pool
    yield (
        f"{lacking.sum():,} of the {(fit.matched & ~in_pool).sum():,} {_PLURALS[1 - pool]} have "
        f"few or no {_PLURALS[pool]} like them."
    )
    terms = fit.sample.terms("balance")
    their_means = terms.values[lacking].mean(axis=0)
    pool_means = terms.values[in_pool].mean(axis=0)
    gaps = np.abs(their_means - pool_means) / np.maximum(terms.values.std(axis=0), 1e-300)
    differences = []
    for column in np.argsort(-gaps, kind="stable")[:_MOST_DESCRIBED]:
        if gaps[column] > _NOTABLE_GAP:
            is_share = is_binary(terms.values[:, column])
            theirs = _mean_text(their_means[column], is_share=is_share)
            of_pool = _mean_text(pool_means[column], is_share=is_share)
            differences.append(f"{terms.names[column]} ({theirs} against {of_pool})")
    if differences:
        yield f"On average they differ from the {_PLURALS[pool]} most in {listing(differences)}."


def _mean_text(mean: float, *, is_share: bool) -> str:
    if is_share:
        return f"{mean:.0%}"
    return np.format_float_positional(mean, precision=4, fractional=False, trim="-")


def _with_remedy(text: str, fit: Fit, *, for_nearest: str) -> Cited:
    """Add a remedy for poor overlap. ``for_nearest`` is the one for nearest-neighbour matching."""
    provides = fit.estimator.__capabilities__.provides
    if "neighbors" in provides:
        first_remedy = f"{for_nearest}, or "
    elif "pairs" in provides:
        first_remedy = "a caliper, or "
    elif fit.estimator.__for_overlap__() and fit.estimator.target != "ato":
        first_remedy = "--estimand ato, or "
    else:
        first_remedy = ""
    return Cited(
        f"{text} Consider {first_remedy}--trim 0.1 (Crump et al. 2009).", "Crump et al. 2009"
    )
