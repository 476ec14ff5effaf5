"""A plasmode's random draws, whose outcomes depend within clusters as much as the real ones do.

A plasmode keeps the covariates of a real sample, the *table*, and simulates the rest
(``plasmode.py``).
"""

import numpy as np

from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.sample import Sample
from matchboot.dgps.selection import assign
from matchboot.resampling.clusters import cluster_codes


class Dependence:
    """Draws treatments and noise for the units of ``table``, independently if it has no clusters.

    With clusters, a unit's noise is sqrt(r) u + sqrt(1 - r) e. Here e is the unit's own draw, u is
    a normal draw with the same SD that its whole cluster shares, and r is the intraclass
    correlation of the ``residuals``.
    """

    def __init__(self, table: Sample, residuals: Floats) -> None:
        self._table = table
        self._residuals = residuals
        self._clusters = None if table.clusters is None else cluster_codes(table)
        if self._clusters is not None:
            self._cluster_sizes = np.bincount(self._clusters)
            self._correlation = _intraclass_correlation(residuals, self._clusters)

    def assignment_log_odds(self, log_odds: Floats) -> Floats:
        """Return the log odds with which ``assign`` really treats each unit."""
        if self._clusters is None or not self._treats_whole_clusters(self._clusters):
            return log_odds
        return self._cluster_means(log_odds, self._clusters)[self._clusters]

    def assign(self, log_odds: Floats, rng: np.random.Generator) -> Bools:
        """Draw the treatment from each unit's log odds.

        If the real treatment went to whole clusters, so does this one, by their mean log odds.
        """
        if self._clusters is None or not self._treats_whole_clusters(self._clusters):
            return assign(log_odds, rng)
        return assign(self._cluster_means(log_odds, self._clusters), rng)[self._clusters]

    def _treats_whole_clusters(self, clusters: Ints) -> bool:
        n_treated = np.bincount(clusters, weights=self._table.treatment)
        return bool(((n_treated == 0) | (n_treated == self._cluster_sizes)).all())

    def _cluster_means(self, values: Floats, clusters: Ints) -> Floats:
        return np.asarray(np.bincount(clusters, weights=values) / self._cluster_sizes)

    def noise(self, rng: np.random.Generator) -> Floats:
        """Draw a residual for each unit."""
        noise: Floats = rng.choice(self._residuals, self._table.n)
        if self._clusters is None:
            return noise
        return self._add_cluster_effects(noise, self._correlation, noise.std(), rng)

    def uniform(self, low: float, high: float, rng: np.random.Generator) -> Floats:
        """Draw a threshold from U(low, high) for each unit, for an outcome with those two values.

        With clusters, the thresholds are transformed normals that are correlated within clusters.
        To first order, a correlation r of the normals gives events of risk p the correlation
        r phi(z)^2 / (p (1 - p)), where phi is the normal density and z its quantile at p. So r is
        chosen to give the events the correlation of the real residuals.
        """
        if self._clusters is None:
            return rng.uniform(low, high, self._table.n)
        from scipy.special import ndtr, ndtri  # slow to import

        risk = np.mean(self._table.outcome == high)
        attenuation = np.exp(-(ndtri(risk) ** 2)) / (2 * np.pi * risk * (1 - risk))
        latent_correlation = min(self._correlation / attenuation, 1)
        normals = rng.standard_normal(self._table.n)
        latent = self._add_cluster_effects(normals, latent_correlation, sd=1, rng=rng)
        return np.asarray(low + (high - low) * ndtr(latent))

    def _add_cluster_effects(
        self, noise: Floats, correlation: float, sd: float, rng: np.random.Generator
    ) -> Floats:
        """Give independent noise with this ``sd`` an intraclass correlation, and keep its SD."""
        cluster_effects = rng.normal(0, sd, len(self._cluster_sizes))[self._clusters]
        return np.asarray(np.sqrt(correlation) * cluster_effects + np.sqrt(1 - correlation) * noise)


def _intraclass_correlation(residuals: Floats, clusters: Ints) -> float:
    """Return the mean product of two residuals of one cluster, over the residuals' variance.

    The residuals must have the mean 0. The result is clipped to lie from 0 to 1.
    """
    sizes = np.bincount(clusters)
    cluster_sums = np.bincount(clusters, weights=residuals)
    sum_of_products = (cluster_sums**2).sum() - residuals @ residuals
    n_products = sizes @ (sizes - 1)
    covariance = sum_of_products / max(n_products, 1)
    variance = residuals.var() or 1  # Residuals that are all 0 get the correlation 0.
    return float(np.clip(covariance / variance, 0, 1))
