"""How estimating the propensity score changes the variance of matching on that score.

The result is that of Abadie and Imbens (2016). These are its symbols, for N units and k regressors:

    t     the estimate, which averages over n of the units
    z     the regressors of the logit, (k, N)
    p     the fitted score, (N,)
    m_w   the mean outcome of arm w at each unit's score, (N,)
    C_w   the covariances of z with the outcome of arm w at each unit's score, (k, N)
    I     the logit's information sum_i p_i (1 - p_i) z_i z_i', (k, k)

With Q(c) = (c/n)' I^-1 (c/n), the term that is added to the variance for a known score is

    ATE   -Q(C_1 (1 - p) + C_0 p)
    ATT   Q(b - C_0 p (1 - p)) - Q(b + C_0 p^2),   b = z (p (1 - p) (m_1 - m_0 - t)) + C_1 p (1 - p)

Products of two vectors are elementwise, and a matrix times a vector sums over the units. The ATC is
the ATT with the arms exchanged.
"""

import numpy as np

from matchboot.core.arms import ARMS
from matchboot.core.arrays import Floats
from matchboot.core.errors import Unworkable
from matchboot.estimators.nearest_fit import NearestFit
from matchboot.matching.links import set_means
from matchboot.matching.search import local_sets


def score_adjustment(fit: NearestFit, neighbors: int) -> float:
    """Return the term that estimating the score adds to the variance. It may be negative."""
    assert fit.logit is not None
    z = fit.logit.regressors[:, fit.order]
    score = fit.logit.score[fit.order]
    density = score * (1 - score)
    mean0, cov0 = _local_moments(fit, z, arm=0, neighbors=neighbors)
    mean1, cov1 = _local_moments(fit, z, arm=1, neighbors=neighbors)
    information = (z * density) @ z.T

    def quadratic_form(vector: Floats) -> float:
        vector = vector / fit.n_matched
        return float(vector @ np.linalg.solve(information, vector))

    if fit.estimator.estimand == "ate":
        return -quadratic_form(cov1 @ (1 - score) + cov0 @ score)

    heterogeneity = z @ (density * (mean1 - mean0 - fit.estimate))
    if fit.estimator.estimand == "atc":  # exchange the arms
        cov0, cov1 = cov1, cov0
        score = 1 - score
        heterogeneity = -heterogeneity
    b = heterogeneity + cov1 @ density
    return quadratic_form(b - cov0 @ density) - quadratic_form(b + cov0 @ score**2)


def check_arm_size(arm: int, n_units: int, neighbors: int) -> None:
    """Raise ``Unworkable`` if an arm is too small for local variances and covariances."""
    if n_units <= neighbors:
        raise Unworkable(
            "small-arm",
            f"abadie-imbens compares a unit with {neighbors} more of its own arm, but the "
            f"{ARMS[arm]} arm has {n_units} in all. Use fewer neighbors, or sigma=pooled.",
        )


def _local_moments(
    fit: NearestFit, z: Floats, *, arm: int, neighbors: int
) -> tuple[Floats, Floats]:
    """Estimate m_w and C_w from the ``neighbors + 1`` units of arm w nearest to each unit."""
    space = fit.space
    arm_outcome = fit.outcome[fit.arms[arm]]
    check_arm_size(arm, len(arm_outcome), neighbors)
    center = arm_outcome.mean()
    outcome = fit.outcome - center  # centring keeps the covariances accurate

    mean = np.empty(len(outcome))
    covariance = np.empty(z.shape)
    for focal_arm, units in enumerate(fit.arms):
        links = local_sets(space, space.arm(focal_arm), space.arm(arm), neighbors + 1)
        points = space.point[units]
        size = links.size[points]
        local_mean = set_means(links, space, outcome)[points]
        for term, regressor in enumerate(np.ascontiguousarray(z)):
            mean_of_products = set_means(links, space, regressor * outcome)[points]
            product_of_means = set_means(links, space, regressor)[points] * local_mean
            covariance[term, units] = (mean_of_products - product_of_means) * size / (size - 1)
        if focal_arm == arm:  # each unit is in its own set, so leave its outcome out of the mean
            mean[units] = (size * local_mean - outcome[units]) / (size - 1)
        else:
            mean[units] = local_mean
    return mean + center, covariance
