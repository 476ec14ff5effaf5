"""The learned fit of one arm's outcome."""

import numpy as np
from threadpoolctl import ThreadpoolController

from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.models.fixed_effects import FixedEffects, widening
from matchboot.models.learned import features, terms
from matchboot.models.learned.covariance import tune
from matchboot.models.learned.process import Smoothed, Training, Trend, smooth
from matchboot.models.random_slopes import VaryingSlopes

_FEWEST_TUNING, _MOST_TUNING = 300, 1_000
_CANDIDATES = 800  # rows from which the landmarks are picked
LEAST_RATIO = 1e-6
_KEPT_TOGETHER = 4  # rows of a stratum
# The search and the tuning can magnify rounding, which differs with the number of threads.
_in_one_thread = ThreadpoolController().wrap(limits=1, user_api="blas")


@_in_one_thread  # type: ignore[untyped-decorator]
def learn(
    x: Floats,
    outcome: Floats,
    own: Bools,
    weights: Floats,
    *,
    clusters: Ints | None = None,
    ratios: Floats | None = None,
    strata: Ints | None = None,
    slopes: VaryingSlopes | None = None,
) -> Smoothed:
    """Fit the outcome of the rows ``own``, for an estimate that is a weighted sum of residuals.

    The ``weights`` are negative in that arm. Where it is large, its most used units stand for it.
    Where a unit is held out, so is its whole cluster. Under survey weights a unit counts by its
    ratio, so that the fit is the population's mean. With ``strata`` the curve is learned within
    them, and the fit leaves their levels out. The weights must then add up to 0 in each.
    The fit also leaves out the strata's random ``slopes``, whose columns are scaled to their prior.
    """
    arm = np.flatnonzero(own)
    counts = np.ones(len(x)) if ratios is None else np.maximum(ratios, LEAST_RATIO)
    z, is_graded = features.scaled(x)
    if strata is not None:
        outcome = _less_first_of_stratum(outcome, arm, strata)
    if not np.ptp(outcome[arm]) or not z.shape[1]:
        center, noise = outcome[arm].mean(), outcome[arm].var()
        if strata is not None:
            effects = FixedEffects(strata[arm])
            noise = (effects.centred(outcome[arm]) ** 2).sum() / max(effects.degrees, 1)
        return Smoothed(np.full(len(x), center), weights, np.zeros(len(x)), 0.0, noise)
    tamed, changed = features.symmetrized(z, is_graded)
    index = features.score_index(tamed, ~own)
    training = arm[np.lexsort((-index[arm], (weights / counts)[arm]))]
    if strata is not None:
        training = training[_keeping_strata_together(strata[training])]
    training = training[: features.MOST_TRAINING]
    if strata is not None:
        outcome[training] = FixedEffects(strata[training]).centred(outcome[training])
        if not outcome[training].any():  # it varies only in rows that are not learned from
            return Smoothed(np.zeros(len(x)), weights, np.zeros(len(x)), 0.0, outcome[arm].var())
    center, sd = outcome[training].mean(), outcome[training].std() or outcome[arm].std()
    y = (outcome[training] - center) / sd

    # A slope's prior must not be narrow merely because its covariate differs between the strata.
    lines = z if strata is None else z * widening(z, strata)
    if slopes is not None:
        lines = np.hstack([lines, slopes.trend])

    def plain(rows: Ints) -> Floats:
        return np.column_stack([np.full(len(rows), 3.0), lines[rows], tamed[rows][:, changed]])

    def strata_of(rows: Ints) -> Ints | None:
        return None if strata is None else strata[rows]

    def varying_of(rows: Ints) -> Floats | None:
        return None if slopes is None else slopes.columns[rows]

    searched = training[: features.MOST_SEARCHED]
    absorbed = None if strata is None else FixedEffects(strata[searched])
    found_terms = terms.search(
        tamed[searched],
        y[: len(searched)],
        plain(searched),
        strata=absorbed,
        varying=varying_of(searched),
    )
    everyone = features.spread_out(np.arange(len(x)), features.MOST_SEARCHED)
    sizes = terms.evaluate(found_terms, tamed[np.union1d(everyone, searched)]).std(axis=0)
    some = slice(min(max(_FEWEST_TUNING, len(training) // 4), _MOST_TUNING))
    tuning = training[some]
    covariance = tune(tamed[tuning], plain(tuning), y[some], strata_of(tuning), varying_of(tuning))
    wide = np.sqrt(max(25 * covariance.slopes, covariance.smooth, 1.0))  # slopes are hardly shrunk
    # Bias that matching leaves lies along the propensity score, where this arm is thin. There the
    # data can hardly show a curve, so its prior variance is set and not tuned. It is larger where
    # the used units vary more than the rest, as they do if their risk is higher.
    uses = -weights[training]
    if strata is not None:
        uses = np.maximum(uses, LEAST_RATIO)
    size = np.clip(np.average((y - np.average(y, weights=uses)) ** 2, weights=uses), 1, 3)

    def columns(rows: Ints) -> Floats:
        along_score = size * (1 + np.tanh(index[rows] / 2)), size * np.logaddexp(0, index[rows]) / 2
        extra = terms.evaluate(found_terms, tamed[rows]) / sizes
        return np.column_stack([*along_score, wide * plain(rows), wide * extra])

    involved = np.union1d(tuning, np.flatnonzero(weights))
    candidates = features.spread_out(involved[index[involved].argsort(kind="stable")], _CANDIDATES)
    training_clusters = None if clusters is None else clusters[training]
    rows = Training(
        training, y, counts[training], training_clusters, strata_of(training), varying_of(training)
    )
    trend = Trend(columns, fixed=2, optional=len(found_terms))
    found = smooth(tamed, trend, covariance, rows, weights, candidates)
    return found._replace(
        fitted=center + sd * found.fitted,
        excess=sd * found.excess,
        bias_sd=sd * found.bias_sd,
        noise=sd**2 * found.noise,
    )


def _less_first_of_stratum(outcome: Floats, arm: Ints, strata: Ints) -> Floats:
    """Take the levels out of an arm's outcome. Unlike a mean, this leaves no rounding error."""
    _, first, codes = np.unique(strata[arm], return_index=True, return_inverse=True)
    shifted = outcome.copy()
    shifted[arm] -= outcome[arm[first]][codes]
    return shifted


def _keeping_strata_together(strata: Ints) -> Ints:
    """Reorder rows, which come most used first, so that any first part has contrasts in strata.

    A row brings the next few of its stratum forward with it. A row that is alone goes last.
    """
    order = strata.argsort(kind="stable")
    _, starts, sizes = np.unique(strata[order], return_index=True, return_counts=True)
    places = np.arange(len(strata))
    place_in_stratum = places - starts.repeat(sizes)
    leaders = order[places - place_in_stratum % _KEPT_TOGETHER]
    is_alone = (sizes == 1).repeat(sizes)
    return order[np.lexsort((leaders, is_alone))]


@_in_one_thread  # type: ignore[untyped-decorator]
def noise_in(x: Floats, values: Floats) -> Floats:
    """Return residuals of the noise's size: about a regression, or the mean if that is better."""
    count, z = len(values), features.scaled(x)[0]
    plain, basis = (values - values.mean()) / np.sqrt(1 - 1 / count), np.c_[np.ones(count), z]
    if count <= 3 * len(basis.T):
        return np.asarray(plain)
    some = features.spread_out(np.arange(count), features.MOST_SEARCHED)
    basis = np.hstack([basis, terms.evaluate(terms.search(z[some], values[some], basis[some]), z)])
    inverse = np.linalg.pinv(basis.T @ basis, rcond=1e-12, hermitian=True)
    rest = np.maximum(1 - np.einsum("ij,ij->i", basis @ inverse, basis), 0.1)
    residual = values - basis @ (inverse @ (values @ basis))
    is_better = ((residual / rest) ** 2).sum() < plain @ plain / (1 - 1 / count)  # when held out
    return np.asarray(residual / np.sqrt(rest) if is_better else plain)
