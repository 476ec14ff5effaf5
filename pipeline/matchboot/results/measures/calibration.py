"""The variance that a method estimates, against the true variance of the estimate.

As in the papers, both are multiplied by the row's ``scale``, which is its number of matched units.
"""

import numpy as np

from matchboot.results.measures.accuracy import empirical_se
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
def empirical_variance(rows: Replications) -> Measured:
    """The variance of sqrt(scale) times the error, over the replications."""
    return variance(np.sqrt(rows["scale"]) * rows.error)


@measure()
def mean_variance(rows: Replications) -> Measured:
    """The mean of scale times the estimated variance."""
    return mean(rows["scale"] * rows["variance"])


@measure()
def variance_sd(rows: Replications) -> Measured:
    """The SD of scale times the estimated variance."""
    return root(variance(rows["scale"] * rows["variance"]))


@measure()
def variance_ratio(rows: Replications) -> Measured:
    """The mean variance over the empirical variance. It is 1 for a method that is right."""
    return ratio(mean_variance(rows), empirical_variance(rows))


@measure()
def mean_se(rows: Replications) -> Measured:
    """The mean standard error, unscaled."""
    return mean(np.sqrt(rows["variance"]))


@measure()
def se_error(rows: Replications) -> Measured:
    """The relative error of the model SE: the root mean variance over the empirical SE, less 1."""
    model_se = root(mean(rows["variance"]))
    se_ratio, influence = ratio(model_se, empirical_se(rows))
    return se_ratio - 1, influence
