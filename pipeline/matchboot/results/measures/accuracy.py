"""How near the estimate is to the truth (Morris, White and Crowther 2019)."""

import numpy as np

from matchboot.results.measures.base import (
    Measured,
    Replications,
    mean,
    measure,
    ratio,
    root,
    variance,
)


@measure()
def mean_estimate(rows: Replications) -> Measured:
    """The mean estimate."""
    return mean(rows["estimate"])


@measure()
def bias(rows: Replications) -> Measured:
    """The mean of the errors, each of which is the estimate less the truth."""
    return mean(rows.error)


@measure()
def relative_bias(rows: Replications) -> Measured:
    """The bias as a share of the mean truth, unless that is 0."""
    return ratio(bias(rows), mean(rows.truth))


@measure()
def median_bias(rows: Replications) -> Measured:
    """The median error. Its SE is from the order statistics around it (Woodruff 1952).

    The influence values of a median are +-1 / (2 f), where f is the errors' density there. With
    h = 1 / sqrt(S), f is estimated as 2 h over the distance between the quantiles at 1/2 -+ h.
    """
    errors = rows.error
    if not len(errors):
        return np.nan, errors
    h = min(len(errors) ** -0.5, 0.5)
    low, median, high = np.quantile(errors, [0.5 - h, 0.5, 0.5 + h])
    return median, np.where(errors > median, 1, -1) * (high - low) / (4 * h)


@measure()
def empirical_se(rows: Replications) -> Measured:
    """The SD of the errors."""
    return root(variance(rows.error))


@measure()
def mse(rows: Replications) -> Measured:
    """The mean squared error."""
    return mean(rows.error**2)


@measure()
def rmse(rows: Replications) -> Measured:
    """The root mean squared error."""
    return root(mse(rows))
