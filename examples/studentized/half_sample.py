"""A new bootstrap with a studentised interval: half of each arm, drawn without replacement."""

import numpy as np

from matchboot.extend import Fit, Variance


def half_sample(fit: Fit, rng: np.random.Generator, resamples: int = 400) -> Variance:
    """Half-samples vary about the estimate as much as the estimate does about the truth."""
    halves = []
    for arm in (fit.sample.treatment, ~fit.sample.treatment):
        shuffled = rng.permuted(np.tile(np.flatnonzero(arm), (resamples, 1)), axis=1)
        halves.append(shuffled[:, : arm.sum() // 2])
    estimates, ses = fit.reestimate(np.hstack(halves), se=True)
    deviations = estimates - fit.estimate
    pivots = deviations / (ses / np.sqrt(2))  # a half-sample's own SE is that of half the data
    intervals = {}
    for level in (0.90, 0.95):
        high, low = np.nanquantile(pivots, [(1 + level) / 2, (1 - level) / 2])
        intervals[level] = (fit.estimate - high * fit.se, fit.estimate - low * fit.se)
    return Variance(np.nanmean(deviations**2), intervals=intervals)
