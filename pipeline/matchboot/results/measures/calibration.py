"""The estimated variance against the true one, both times the number of matched units."""

import numpy as np

from matchboot.results.measures.accuracy import empirical_se
from matchboot.results.measures.base import Found, Replications, mean, measure, root, variance


@measure()
def empirical_variance(rows: Replications) -> Found:
    """The variance of the errors over replications."""
    return variance(np.sqrt(rows["scale"]) * rows.error)


@measure()
def mean_variance(rows: Replications) -> Found:
    """The mean of the estimated variances."""
    return mean(rows["scale"] * rows["variance"])


@measure()
def variance_sd(rows: Replications) -> Found:
    """Their SD."""
    return root(variance(rows["scale"] * rows["variance"]))


@measure()
def variance_ratio(rows: Replications) -> Found:
    """Their mean over the empirical variance."""
    (claimed, variances), (true, squares) = mean_variance(rows), empirical_variance(rows)
    return claimed / true, (variances - claimed / true * squares) / true


@measure()
def mean_se(rows: Replications) -> Found:
    """The mean standard error, unscaled."""
    return mean(np.sqrt(rows["variance"]))


@measure()
def se_error(rows: Replications) -> Found:
    """The relative error of the model SE: the root mean variance over the empirical SE, less 1."""
    (model, of_model), (true, of_true) = root(mean(rows["variance"])), empirical_se(rows)
    return model / true - 1, (of_model - model / true * of_true) / true
