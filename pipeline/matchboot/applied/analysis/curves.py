"""Each arm's share with no event so far, with its variance and the numbers at risk.

At the time t, an arm's risk is the mean of the working outcome for the horizon t, under the implied
weights g. So the curve passes through every estimate. That mean is F(t) + g'u(t), for the weighted
incidence F and the units' influence u. The second part is 0 unless some weights are negative.

The variance is that of g'u(t). It takes one pass over the units for each time, so it is computed on
a grid of times and interpolated between them.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from matchboot.applied.analysis.times import makes_arms_alike
from matchboot.applied.statistics.bands import Curves
from matchboot.applied.statistics.imbalance import effective_size
from matchboot.core.arms import ARMS
from matchboot.core.arrays import Bools, Floats
from matchboot.core.follow_up import TIME
from matchboot.core.sample import Sample
from matchboot.estimators.base import Fit
from matchboot.inference.clustered import ClusterSums, cluster_degrees
from matchboot.models.censoring.incidence import Incidence
from matchboot.models.censoring.working_outcome import WeightedFollowUp

_GRID_WORK = 4_000_000  # times on the grid, times units
_FEWEST_GRID_TIMES = 40
_MOST_GRID_TIMES = 400


def curves_of(fit: Fit, weighted: WeightedFollowUp, horizons: Sequence[float]) -> Curves | None:
    """Return the curves, if the estimator makes the arms alike and is linear in the outcomes."""
    implied_weights = fit.implied_weights()
    if implied_weights is None or not makes_arms_alike(fit):
        return None
    sample = weighted.follow_up.sample
    time = sample.extras[TIME]
    times = np.unique(np.concatenate([[0], time[implied_weights != 0], horizons]))
    grid = _grid(weighted.risk_sets[0].times, sample.n, [*horizons, times[-1]])

    # The interpolation goes by the number of events so far, so nothing moves between two events.
    event_times = weighted.risk_sets[0].times
    places = event_times.searchsorted(times, side="right")
    grid_places = np.concatenate([[0], event_times.searchsorted(grid, side="right")])

    shares = {}
    variances = {}
    at_risk = {}
    for arm in (1, 0):
        name = ARMS[arm]
        rows = sample.treatment == arm
        weights = implied_weights[rows]
        incidence = Incidence(weighted.risk_sets[arm])
        corrections, grid_variances = _on_grid(incidence, grid, sample, rows, weights)
        shares[name] = 1 - incidence.at(times)
        if (weights < 0).any():
            shares[name] -= np.interp(places, grid_places, corrections)
        widening = _for_sampled_population(fit, rows, incidence, weights)
        variances[name] = widening * np.interp(places, grid_places, grid_variances)
        times_in_use = np.sort(time[rows][weights != 0])
        at_risk[name] = len(times_in_use) - times_in_use.searchsorted(times)

    index = pd.Index(times, name="time")
    return Curves(
        shares=pd.DataFrame(shares, index),
        variances=pd.DataFrame(variances, index),
        at_risk=pd.DataFrame(at_risk, index),
        degrees=np.inf if sample.clusters is None else cluster_degrees(sample),
    )


def _grid(event_times: Floats, n_units: int, further: Sequence[float]) -> Floats:
    """Return the times of the events, or some of them that lie closest together at the start."""
    size = int(np.clip(_GRID_WORK // n_units, _FEWEST_GRID_TIMES, _MOST_GRID_TIMES))
    if len(event_times) > size:
        places = np.linspace(0, 1, size) ** 2 * (len(event_times) - 1)
        event_times = event_times[places.astype(np.int64)]
    return np.unique(np.concatenate([event_times, further]))


def _on_grid(
    incidence: Incidence, grid: Floats, sample: Sample, rows: Bools, weights: Floats
) -> Floats:
    """Return two rows: g'u and the variance, before the first time and then on the grid."""
    risk_sets = incidence.risk_sets
    weights = risk_sets.in_time_order(weights)
    cluster_sums = None
    if sample.clusters is not None:
        cluster_sums = ClusterSums(sample, risk_sets.in_time_order(np.flatnonzero(rows)))
    columns = [(0.0, 0.0)]
    for influence in incidence.along(grid, len(weights)):
        terms = weights * influence
        correction = float(terms.sum())
        if cluster_sums is not None:
            terms = cluster_sums(terms)
        columns.append((correction, float(terms @ terms)))
    return np.array(columns).T


def _for_sampled_population(fit: Fit, rows: Bools, incidence: Incidence, weights: Floats) -> float:
    """Return the factor by which an arm's variance grows because its target is a small sample.

    Many controls may be weighted to resemble a few treated units. The share R^2 of the outcome's
    variance that the covariates explain is then averaged over those few, and not over the controls.
    """
    excess = effective_size(weights) / effective_size(fit.population_weights()) - 1
    if excess < 1e-9 or fit.sample.score is not None:
        return 1.0
    roots = np.sqrt(np.abs(weights))
    x = np.column_stack([np.ones(len(roots)), fit.sample.terms("learner").values[rows]])
    outcome = incidence.working_risk(np.inf)
    outcome = roots * (outcome - weights @ outcome)
    x *= roots[:, None]
    fitted = x @ np.linalg.lstsq(x, outcome)[0]
    by_chance = x.shape[1] / effective_size(weights)
    explained = fitted @ fitted / (outcome @ outcome or 1) - by_chance
    return float(1 + excess * max(explained, 0))
