"""Variances that allow for clusters (Cameron and Miller 2015)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from matchboot.core.arms import ARMS
from matchboot.core.arrays import Floats
from matchboot.core.errors import Unworkable
from matchboot.core.intervals import Ends
from matchboot.core.sample import Sample
from matchboot.estimators.base import Fit
from matchboot.estimators.ratio import arm_means
from matchboot.inference.base import Variance
from matchboot.resampling.clusters import cluster_codes
from matchboot.resampling.repeat import own_se


def count_clusters(sample: Sample) -> int:
    """Return G, if each arm has more than one cluster."""
    codes = cluster_codes(sample)
    for arm, name in enumerate(ARMS):
        if not np.ptp(codes[sample.treatment == arm]):
            raise Unworkable(
                "one-cluster", f"All {name} units are in one cluster, which shows no spread."
            )
    return int(codes.max()) + 1


def cluster_sums(terms: Floats, clusters: NDArray[Any]) -> Floats:
    """Sum centred terms by cluster, and enlarge the sums by sqrt(G/(G - 1))."""
    sums = np.bincount(np.unique(clusters, return_inverse=True)[1], terms)
    return np.asarray(sums * np.sqrt(len(sums) / max(len(sums) - 1, 1)))


def with_student(result: Variance, estimate: float, clusters: int) -> Variance:
    """Give a result Student's interval on G - 1 degrees of freedom, unless it has its own."""
    from scipy.special import stdtrit  # slow to import

    def interval(level: float) -> Ends:
        half = float(stdtrit(clusters - 1, (1 + level) / 2)) * result.variance**0.5
        return estimate - half, estimate + half

    details = {**(result.details or {}), "clusters": float(clusters)}
    return result._replace(intervals=result.intervals or interval, details=details)


def plug_in_variance(fit: Fit) -> Variance:
    """Return the square of the estimator's own SE, made to allow for any clusters."""
    provided = fit.estimator.__capabilities__.provides
    if fit.sample.clusters is None or "clustered-se" in provided:
        return Variance(own_se(fit) ** 2, intervals=fit.__intervals__())
    return _by_set_and_cluster(fit) if "pairs" in provided else _by_influence(fit)


def _by_influence(fit: Fit) -> Variance:
    """Return the clustered variance of a fit with influence values."""
    assert fit.influence is not None
    count, sums = count_clusters(fit.sample), cluster_sums(fit.influence, cluster_codes(fit.sample))
    return with_student(Variance(float(sums @ sums)), fit.estimate, count)


def _by_set_and_cluster(fit: Fit) -> Variance:
    """Cluster two ways, on the matched set and on the cluster, among the matched units."""
    sample, links, weights, means = fit.sample, fit.matches(), fit.weights(), arm_means(fit)
    if links is None or weights is None or means is None:
        raise Unworkable("not-applicable", f"{fit.estimator.label} cannot allow for clusters.")
    sets = np.full(sample.n, -1)
    sets[links.unit] = sets[links.match] = links.unit
    used, arms = np.flatnonzero(sets >= 0), sample.treatment * 1
    terms = ((2 * arms - 1) * weights * (sample.outcome - means[arms]) / fit.n_matched)[used]
    matched = sample.take(used)
    count, clusters, sets = count_clusters(matched), cluster_codes(matched), sets[used]
    by_set, by_cluster, by_both = (
        float((cluster_sums(terms, key) ** 2).sum())
        for key in (sets, clusters, sets * count + clusters)
    )
    variance = by_set + by_cluster - by_both
    variance = variance if variance > 0 else max(by_set, by_cluster)
    return with_student(Variance(variance), fit.estimate, min(count, fit.n_matched))
