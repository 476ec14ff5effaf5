"""A plasmode's random draws, with as much dependence within clusters as the data show."""

import numpy as np

from matchboot.core.arrays import Bools, Floats
from matchboot.core.sample import Sample
from matchboot.dgps.selection import assign
from matchboot.resampling.clusters import cluster_codes


class Dependence:
    """Each cluster shares one normal effect, with the residuals' intraclass correlation."""

    def __init__(self, table: Sample, residuals: Floats) -> None:
        self._table, self._residuals = table, residuals
        self._codes = codes = None if table.clusters is None else cluster_codes(table)
        if codes is not None:
            self._sizes = sizes = np.bincount(codes)
            products = (np.bincount(codes, residuals) ** 2).sum() - residuals @ residuals
            covariance = products / max(sizes @ (sizes - 1), 1)
            self._share = float(np.clip(covariance / (residuals.var() or 1), 0, 1))

    def assign(self, index: Floats, rng: np.random.Generator) -> Bools:
        """Draw the treatment from its logit: for whole clusters, if the real one went to those."""
        if (codes := self._codes) is not None:
            treated = np.bincount(codes, self._table.treatment)
            if ((treated == 0) | (treated == self._sizes)).all():
                return assign(np.bincount(codes, index) / self._sizes, rng)[codes]
        return assign(index, rng)

    def noise(self, rng: np.random.Generator) -> Floats:
        """Draw a residual for each unit."""
        own: Floats = rng.choice(self._residuals, self._table.n)
        return own if self._codes is None else self._mixed(own, self._share, own.std(), rng)

    def uniform(self, low: float, high: float, rng: np.random.Generator) -> Floats:
        """Draw the thresholds of a two-valued outcome, whose events cluster as the data's do."""
        if self._codes is None:
            return rng.uniform(low, high, self._table.n)
        from scipy.special import ndtr, ndtri  # slow to import

        risk = np.mean(self._table.outcome == high)
        # The outcome's ICC for each unit of the latent variable's.
        slope = np.exp(-(ndtri(risk) ** 2)) / (2 * np.pi * risk * (1 - risk))
        latent = self._mixed(
            rng.standard_normal(self._table.n), min(self._share / slope, 1), 1, rng
        )
        return np.asarray(low + (high - low) * ndtr(latent))

    def _mixed(self, own: Floats, share: float, sd: float, rng: np.random.Generator) -> Floats:
        shared = rng.normal(0, sd, len(self._sizes))[self._codes]
        return np.asarray(np.sqrt(share) * shared + np.sqrt(1 - share) * own)
