"""A cell's performance measures, each with its Monte Carlo standard error.

Every measure is a smooth function of means over replications. Its standard error is that of the
mean of its influence values (the delta method), which assumes no normality.
"""

from collections.abc import Mapping
from statistics import NormalDist

import numpy as np

from matchboot.core.arrays import Floats

LEVELS = {90: ("q05", "q95"), 95: ("q025", "q975")}
INPUTS = ("estimate", "truth", "sample_truth", "variance", "scale", "q025", "q05", "q95", "q975")
MEASURES = (
    *("mean_estimate", "bias", "rmse", "empirical_variance", "mean_variance", "variance_sd"),
    *("variance_ratio", "mean_se", "coverage_90", "coverage_95"),
    *("quantile_coverage_90", "quantile_coverage_95"),
)
THEORY = ("exact_variance", "limit_variance", "limit_mean_variance")

Rows = Mapping[str, Floats]


def critical_value(level: float) -> float:
    """Return z such that +-z holds this share of a standard normal."""
    return NormalDist().inv_cdf((1 + level) / 2)


def errors_of(rows: Rows, *, conditional: bool) -> Floats:
    """Return each estimate less the truth that the method aims at."""
    return rows["estimate"] - rows["sample_truth" if conditional else "truth"]


def influences(rows: Rows, *, conditional: bool) -> dict[str, tuple[float, Floats]]:
    """Return each measure with its influence values, up to a constant. NaN is unknown."""
    error, se = errors_of(rows, conditional=conditional), np.sqrt(rows["variance"])
    scaled_error, scaled = np.sqrt(rows["scale"]) * error, rows["scale"] * rows["variance"]
    count = np.float64(len(error))

    def mean(values: Floats) -> tuple[float, Floats]:
        return values.sum() / count, values

    def variance(values: Floats) -> tuple[float, Floats]:
        squares = (values - values.sum() / count) ** 2
        return squares.sum() / (count - 1) if count > 1 else np.float64("nan"), squares

    def root(square: float, influence: Floats) -> tuple[float, Floats]:
        return np.sqrt(square), influence / (2 * np.sqrt(square) or 1.0)

    def within(low: Floats, high: Floats) -> tuple[float, Floats]:
        return mean(np.where(np.isnan(error + low), np.nan, (low <= error) & (error <= high)))

    with np.errstate(divide="ignore", invalid="ignore"):
        (true, squares), claimed = variance(scaled_error), mean(scaled)[0]
        found = {
            "mean_estimate": mean(rows["estimate"]),
            "bias": mean(error),
            "rmse": root(*mean(error**2)),
            "empirical_variance": (true, squares),
            "mean_variance": (claimed, scaled),
            "variance_sd": root(*variance(scaled)),
            "variance_ratio": (claimed / true, (scaled - claimed / true * squares) / true),
            "mean_se": mean(se),
        }
        for level, (low, high) in LEVELS.items():
            half = critical_value(level / 100) * se
            found[f"coverage_{level}"] = within(-half, half)
            found[f"quantile_coverage_{level}"] = within(rows[low], rows[high])
    return found


def standard_error(influence: Floats) -> float:
    """Return the standard error of a mean."""
    if len(influence) < 2 or not np.isfinite(influence).all():
        return np.nan
    return float(influence.std(ddof=1) / np.sqrt(len(influence)))


def measure(rows: Rows, *, conditional: bool) -> dict[str, float | None]:
    """Return every measure and its ``_mcse``, from the rows that have no error."""
    found, out = influences(rows, conditional=conditional), dict[str, float]()
    for name in MEASURES:
        value, influence = found[name]
        se = standard_error(influence)
        if "coverage" in name and np.isfinite(se):
            se = np.sqrt(value * (1 - value) / len(influence))
        out |= {name: value, f"{name}_mcse": se}
    return {name: float(value) if np.isfinite(value) else None for name, value in out.items()}
