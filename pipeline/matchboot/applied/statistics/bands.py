"""Pointwise bands for survival curves, and the pooling of curves over imputations."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_ROUNDING = 1e-12


class Curves(NamedTuple):
    """Three frames, each with a row for every time and the columns "treated" and "control"."""

    shares: pd.DataFrame  # with no event so far
    variances: pd.DataFrame
    at_risk: pd.DataFrame  # the numbers of units in use that are still followed
    degrees: float  # of freedom, of the variances

    def with_bands(self, level: float) -> pd.DataFrame:
        """Return one frame. The band of a share S is symmetric in log(-log S)."""
        from scipy.special import stdtrit  # slow to import

        quantile = stdtrit(self.degrees, (1 + level) / 2)
        frame = self.shares.copy()
        for arm in self.shares:
            shares = self.shares[arm].to_numpy()
            is_inside = (shares > _ROUNDING) & (shares < 1 - _ROUNDING)
            inside = np.where(is_inside, shares, 0.5)
            se = np.sqrt(self.variances[arm].to_numpy()) / (inside * -np.log(inside))
            power = np.exp(np.minimum(quantile * se, 50))
            frame[f"{arm}_lower"] = np.where(is_inside, inside**power, shares)
            frame[f"{arm}_upper"] = np.where(is_inside, inside ** (1 / power), shares)
        return frame.join(self.at_risk.add_suffix("_at_risk"))


def pooled_curves(parts: Sequence[Curves]) -> Curves:
    """Apply the rules of Rubin (1987) at every time that any imputation has."""
    times = pd.Index(np.unique(np.concatenate([part.shares.index for part in parts])), name="time")

    def by_time(frames: Sequence[pd.DataFrame]) -> Any:
        return pd.concat(frames).groupby("time")

    shares = by_time([part.shares.reindex(times, method="ffill") for part in parts])
    within = by_time([part.variances.reindex(times, method="ffill") for part in parts]).mean()
    at_risk = by_time([part.at_risk.reindex(times, method="bfill").fillna(0) for part in parts])
    variances = within + (1 + 1 / len(parts)) * shares.var().fillna(0)
    return Curves(shares.mean(), variances, at_risk.mean().round().astype(int), parts[0].degrees)
