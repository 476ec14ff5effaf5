"""A DGP, an estimator and a method of one's own. study.toml names them."""

import numpy as np

from matchboot.extend import Fit, Sample


def heavy_tails(rng: np.random.Generator, n: int, share: float, df: float = 5) -> Sample:
    """Student's t noise, and a treatment that is more likely at high x."""
    x = rng.random(n)
    treated = rng.random(n) < share * (0.5 + x)
    outcome = 2 * treated + x + rng.standard_t(df, n)
    return Sample(outcome, treated, x, truth=2)


def mean_difference(sample: Sample) -> float:
    """No matching at all, so it is biased here."""
    y, treated = sample.outcome, sample.treatment
    return y[treated].mean() - y[~treated].mean()


def two_sample(fit: Fit, inflation: float = 1) -> float:
    """The variance of a difference of two independent means."""
    y, treated = fit.sample.outcome, fit.sample.treatment
    return inflation * sum(y[arm].var(ddof=1) / arm.sum() for arm in (treated, ~treated))
