"""Combining estimates: over imputations, and between independent subgroups."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.core.intervals import Ends, critical_value, p_value

_LARGEST_LOGARITHM = 700.0  # beyond it, a ratio would overflow


class Reported(NamedTuple):
    """An estimate with its interval, as reported. For a ratio, the SE is that of the logarithm."""

    estimate: float
    se: float
    lower: float
    upper: float
    p_value: float | None


class EstimateWithVariance(NamedTuple):
    """An estimate whose interval is Student's, widened on each side by an allowance for bias.

    With q Student's quantile and z the normal one, an end of the interval lies
    sqrt(q^2 variance + z^2 allowance) from the estimate. An allowance is negative where the end
    lies nearer than Student's, as a percentile interval's may. Any interval that holds its estimate
    can be written so. An end on the wrong side of the estimate is mirrored, which widens it.
    """

    estimate: float  # for a ratio, its logarithm
    variance: float
    degrees: float  # of freedom. They are infinite for a normal interval
    allowances: tuple[float, float]  # below and above the estimate, as variances

    @classmethod
    def of_interval(
        cls, estimate: float, se: float, degrees: float, ends: Ends, level: float
    ) -> Self:
        """Find the allowances that give an interval these ends at this level."""
        plain_square = (_student_quantile(level, degrees) * se) ** 2
        z = critical_value(level)
        below = ((estimate - ends[0]) ** 2 - plain_square) / z**2
        above = ((ends[1] - estimate) ** 2 - plain_square) / z**2
        return cls(estimate, se**2, degrees, (below, above))

    def interval(self, level: float) -> Ends:
        """Return the ends at any level."""
        plain_square = _student_quantile(level, self.degrees) ** 2 * self.variance
        z = critical_value(level)
        below, above = self.allowances
        lower = self.estimate - math.sqrt(max(plain_square + z**2 * below, 0))
        upper = self.estimate + math.sqrt(max(plain_square + z**2 * above, 0))
        return lower, upper

    def reported(self, level: float, *, is_ratio: bool) -> Reported:
        """Return the numbers to report. A logarithm is turned back into its ratio."""
        values = np.array([self.estimate, *self.interval(level)])
        if is_ratio:
            values = from_logarithm(values)
        estimate, lower, upper = values.tolist()
        p = p_value(self.estimate, self.variance, self.interval)
        return Reported(estimate, math.sqrt(self.variance), lower, upper, p)


def from_logarithm(values: Floats) -> Floats:
    """Turn logarithms into ratios that are finite and above 0."""
    return np.exp(np.clip(values, -_LARGEST_LOGARITHM, _LARGEST_LOGARITHM))


def _student_quantile(level: float, degrees: float) -> float:
    from scipy.special import stdtrit  # slow to import

    if degrees >= 1e9:
        return critical_value(level)
    return float(stdtrit(degrees, (1 + level) / 2))


def by_rubin(imputations: Sequence[EstimateWithVariance]) -> tuple[EstimateWithVariance, float]:
    """Pool m imputations (Rubin 1987). Also return lambda, the missing values' share of variance.

    With W the mean variance and B the variance of the estimates, the total variance is
    T = W + (1 + 1/m) B, and lambda = 1 - W/T. With v the complete data's degrees of freedom, the
    pooled ones are 1 / (lambda^2/(m - 1) + 1/v_observed), where v_observed is
    v (v + 1)/(v + 3) (1 - lambda) (Barnard and Rubin 1999). The bias is common to the imputations,
    so its allowance is their mean.
    """
    count = len(imputations)
    estimates = np.array([part.estimate for part in imputations])
    within = float(np.mean([part.variance for part in imputations]))
    between = 0.0
    if count > 1:
        between = float(estimates.var(ddof=1))
    added_by_imputing = (1 + 1 / count) * between
    total = within + added_by_imputing
    missing_share = added_by_imputing / total

    degrees = min(part.degrees for part in imputations)
    if missing_share > 1e-12:
        observed_degrees = degrees * (1 - 2 / (degrees + 3)) * (1 - missing_share)
        degrees = 1 / (missing_share**2 / (count - 1) + 1 / max(observed_degrees, 1e-9))

    below, above = np.mean([part.allowances for part in imputations], axis=0).tolist()
    pooled = EstimateWithVariance(float(estimates.mean()), total, degrees, (below, above))
    return pooled, missing_share


def difference(first: EstimateWithVariance, second: EstimateWithVariance) -> EstimateWithVariance:
    """Return the first less the second, for independent samples.

    The variances add, and so do the allowances for bias. The degrees of freedom are
    Satterthwaite's: (V1 + V2)^2 / (V1^2/v1 + V2^2/v2).
    """
    variance = first.variance + second.variance
    inverse_degrees = sum(
        (part.variance / variance) ** 2 / part.degrees for part in (first, second)
    )
    degrees = 1 / inverse_degrees if inverse_degrees else math.inf
    # The second estimate is subtracted, so its upper allowance widens the lower end.
    below = first.allowances[0] + second.allowances[1]
    above = first.allowances[1] + second.allowances[0]
    return EstimateWithVariance(first.estimate - second.estimate, variance, degrees, (below, above))


def wald_test(
    subgroups: Sequence[Sequence[EstimateWithVariance]], level: float
) -> tuple[float, int, float]:
    """Test that k + 1 subgroups have one effect. Return the statistic, k and the p-value.

    Each subgroup has an estimate for each of m imputations. Its precision is 1 over the variance
    that its intervals imply. The statistic is the precision-weighted sum of squares of the
    estimates about their weighted mean, and is chi-squared on k degrees of freedom. Over several
    imputations it is divided by 1 + r, where r is the mean relative increase in variance, and the
    test is the F test of Li, Raghunathan and Rubin (1991).
    """
    from scipy.special import chdtrc, fdtrc  # slow to import

    estimates = np.array([[part.estimate for part in parts] for parts in subgroups])  # (k + 1, m)
    widths = np.array([[np.ptp(part.interval(level)) for part in parts] for parts in subgroups])
    precision = (2 * critical_value(level)) ** 2 / (widths**2).mean(axis=1)

    def sum_of_squares(values: Floats) -> float:
        centre = precision @ values / precision.sum()
        return float(np.sum(precision @ (values - centre) ** 2))

    k = len(subgroups) - 1
    m = estimates.shape[1]
    means = estimates.mean(axis=1)
    between = sum_of_squares(estimates - means[:, None]) / max(m - 1, 1)
    increase = (1 + 1 / m) * between / k
    statistic = sum_of_squares(means) / (1 + increase)
    if increase < 1e-12:
        return statistic, k, float(chdtrc(k, statistic))

    # The F test's denominator has these degrees of freedom, with ``increase`` as r.
    t = k * (m - 1)
    if t > 4:
        degrees = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    else:
        degrees = t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
    return statistic, k, float(fdtrc(k, degrees, statistic / k))
