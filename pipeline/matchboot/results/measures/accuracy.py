"""How near the estimate is to the truth (Morris, White and Crowther 2019)."""

import numpy as np

from matchboot.results.measures.base import Found, Replications, mean, measure, root, variance


@measure()
def mean_estimate(rows: Replications) -> Found:
    """The mean estimate."""
    return mean(rows["estimate"])


@measure()
def bias(rows: Replications) -> Found:
    """The mean error."""
    return mean(rows.error)


@measure()
def relative_bias(rows: Replications) -> Found:
    """The bias as a share of the mean truth, unless that is 0."""
    truth = mean(rows.truth)[0]
    ratio = bias(rows)[0] / truth
    return ratio, (rows.error - ratio * rows.truth) / truth


@measure()
def median_bias(rows: Replications) -> Found:
    """The median error. Its SE is from the order statistics around it (Woodruff 1952)."""
    if not len(error := rows.error):
        return np.nan, error
    reach = min(len(error) ** -0.5, 0.5)  # two SEs of the share below the median
    low, middle, high = np.quantile(error, [0.5 - reach, 0.5, 0.5 + reach])
    return middle, np.where(error > middle, 1, -1) * (high - low) / (4 * reach)


@measure()
def empirical_se(rows: Replications) -> Found:
    """The SD of the errors."""
    return root(variance(rows.error))


@measure()
def mse(rows: Replications) -> Found:
    """The mean squared error."""
    return mean(rows.error**2)


@measure()
def rmse(rows: Replications) -> Found:
    """Its root."""
    return root(mse(rows))
