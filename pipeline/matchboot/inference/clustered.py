"""Variances that allow for clusters (Cameron and Miller 2015).

With G clusters, terms are summed within each cluster before they are squared. The variance gets the
factor G/(G - 1), and the interval takes Student's quantile on G - 1 degrees of freedom.

With a survey's strata, the sums are centred within each stratum h, and get the factor
G_h/(G_h - 1) (Binder 1983). H strata leave G - H - 1 degrees of freedom, as in R's ``svyglm``.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from matchboot.core.arms import ARMS
from matchboot.core.arrays import Floats, Ints
from matchboot.core.errors import Unworkable
from matchboot.core.intervals import Ends
from matchboot.core.sample import Sample
from matchboot.core.survey import CLUSTERS_DRAWN, SURVEY_STRATUM, is_stratified
from matchboot.estimators.base import Fit
from matchboot.estimators.ratio import arm_means
from matchboot.inference.base import Variance
from matchboot.resampling.clusters import cluster_codes
from matchboot.resampling.repeat import own_se


def count_clusters(sample: Sample) -> int:
    """Return the number of clusters. Raise an error if all of an arm is in one cluster."""
    codes = cluster_codes(sample)
    for arm, name in enumerate(ARMS):
        if np.ptp(codes[sample.treatment == arm]) == 0:
            raise Unworkable(
                "one-cluster", f"All {name} units are in one cluster, which shows no spread."
            )
    return int(codes.max()) + 1


def cluster_sums(terms: Floats, clusters: NDArray[Any]) -> Floats:
    """Return sqrt(G/(G - 1)) times each cluster's sum of the centred terms.

    ``terms`` and ``clusters`` have an entry for each unit, and the result has length G. Its sum of
    squares is the clustered variance.
    """
    _, codes = np.unique(clusters, return_inverse=True)
    sums = np.bincount(codes, weights=terms)
    n_clusters = len(sums)
    return np.asarray(sums * np.sqrt(n_clusters / max(n_clusters - 1, 1)))


class ClusterSums:
    """Like ``cluster_sums``, for the clusters and any strata of one sample.

    The terms belong to the sample's ``rows``, and the other units' terms are 0.
    """

    def __init__(self, sample: Sample, rows: Ints | slice = slice(None)) -> None:
        codes = cluster_codes(sample)
        self._codes = codes[rows]
        self._n_clusters = int(codes.max()) + 1
        self._strata = None
        if is_stratified(sample):
            _, first_units = np.unique(codes, return_index=True)
            strata = sample.extras[SURVEY_STRATUM][first_units]
            _, first_clusters, self._strata = np.unique(
                strata, return_index=True, return_inverse=True
            )
            self._n_drawn = sample.extras[CLUSTERS_DRAWN][first_units][first_clusters]

    def __call__(self, terms: Floats) -> Floats:
        """Return values whose sum of squares is the variance."""
        sums = np.bincount(self._codes, terms, self._n_clusters)
        if self._strata is None:
            return np.asarray(sums * np.sqrt(self._n_clusters / max(self._n_clusters - 1, 1)))
        means = np.bincount(self._strata, sums) / self._n_drawn
        factors = np.sqrt(self._n_drawn / (self._n_drawn - 1))
        of_present = factors[self._strata] * (sums - means[self._strata])
        # A cluster that was drawn, and has no unit in this sample, has the sum 0.
        n_absent = self._n_drawn - np.bincount(self._strata)
        return np.concatenate([of_present, factors * np.sqrt(n_absent) * means])


def independent_terms(terms: Floats, sample: Sample) -> Floats:
    """Return the units' centred terms, or what takes their place if the sample has clusters."""
    return terms if sample.clusters is None else ClusterSums(sample)(terms)


def cluster_degrees(sample: Sample) -> int:
    """Return the degrees of freedom of a clustered variance, which are at least 1."""
    n_strata = len(np.unique(sample.extras[SURVEY_STRATUM])) if is_stratified(sample) else 0
    return max(int(cluster_codes(sample).max()) - n_strata, 1)


def with_student_interval(
    result: Variance, estimate: float, n_clusters: int, degrees: int | None = None
) -> Variance:
    """Record G in a result, and add Student's interval unless the result already has intervals."""
    from scipy.special import stdtrit  # slow to import

    details = dict(result.details or {})
    details["clusters"] = float(n_clusters)
    if degrees is not None and degrees < n_clusters - 1:
        details["degrees_of_freedom"] = float(degrees)

    def interval(level: float) -> Ends:
        quantile = float(stdtrit(min(n_clusters - 1, degrees or np.inf), (1 + level) / 2))
        half_width = quantile * result.variance**0.5
        return estimate - half_width, estimate + half_width

    return result._replace(intervals=result.intervals or interval, details=details)


def plug_in_variance(fit: Fit) -> Variance:
    """Return the square of the estimator's own SE, or a clustered variance if that is needed."""
    provided = fit.estimator.__capabilities__.provides
    if fit.sample.clusters is None or "clustered-se" in provided:
        return Variance(own_se(fit) ** 2, intervals=fit.__intervals__())
    if "pairs" in provided:
        return _two_way_variance(fit)
    return _one_way_variance(fit)


def _one_way_variance(fit: Fit) -> Variance:
    """Return G/(G - 1) sum_g (sum of u_i in cluster g)^2, for the N influence values u."""
    assert fit.influence is not None
    n_clusters = count_clusters(fit.sample)
    sums = independent_terms(fit.influence, fit.sample)
    result = Variance(float(sums @ sums))
    return with_student_interval(result, fit.estimate, n_clusters, cluster_degrees(fit.sample))


def _two_way_variance(fit: Fit) -> Variance:
    """Return the variance of matched sets, clustered both on the set and on the sample's cluster.

    With n matched sets, a matched unit i with treatment W_i and matching weight w_i has the term

        u_i = (2 W_i - 1) w_i (Y_i - the weighted mean of its arm) / n.

    Let V(a) be the clustered variance of these terms when the groups are a. The variance is

        V(set) + V(cluster) - V(set and cluster together)

    (Cameron and Miller 2015). If that is not positive, the larger of the first two is taken.
    """
    sample = fit.sample
    links = fit.matches()
    weights = fit.weights()
    means = arm_means(fit)
    if links is None or weights is None or means is None:
        raise Unworkable("not-applicable", f"{fit.estimator.label} cannot allow for clusters.")

    # A matched set is named by the row of its treated unit. Unmatched rows keep -1.
    set_of_row = np.full(sample.n, -1)
    set_of_row[links.unit] = links.unit
    set_of_row[links.match] = links.unit
    matched_rows = np.flatnonzero(set_of_row >= 0)

    arms = sample.treatment.astype(np.int64)
    all_terms = (2 * arms - 1) * weights * (sample.outcome - means[arms]) / fit.n_matched
    terms = all_terms[matched_rows]
    sets = set_of_row[matched_rows]
    matched_sample = sample.take(matched_rows)
    n_clusters = count_clusters(matched_sample)
    clusters = cluster_codes(matched_sample)

    def clustered_on(groups: NDArray[Any]) -> float:
        return float((cluster_sums(terms, groups) ** 2).sum())

    by_set = clustered_on(sets)
    by_cluster = float((independent_terms(terms, matched_sample) ** 2).sum())
    by_both = clustered_on(sets * n_clusters + clusters)
    variance = by_set + by_cluster - by_both
    if not variance > 0:
        variance = max(by_set, by_cluster)
    n_groups = min(n_clusters, fit.n_matched)
    degrees = cluster_degrees(matched_sample)
    return with_student_interval(Variance(variance), fit.estimate, n_groups, degrees)
