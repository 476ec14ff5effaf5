"""Whether a coverage departs from its nominal level by more than Monte Carlo error."""

import json
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from matchboot.core.intervals import critical_value, wilson
from matchboot.core.labels import canonical
from matchboot.results.summary import Summary

NOMINAL = 0.95
VERDICTS = {95: "verdict", 90: "verdict_90"}  # the column for each level in percent
POOLED_THRESHOLD = 3.0  # Monte Carlo SEs, for a coverage that is pooled over all designs


def departure(coverage: Any, count: Any, level: int, standard_errors: float) -> Any:
    """Return -1 where coverage is too low, 1 where it is too high, and 0 where neither is shown.

    With the nominal level p, a coverage c of ``count`` = S replications departs from it if
    |c - p| - 1 / (2 S) > standard_errors sqrt(p (1 - p) / S). The arguments may be arrays.
    """
    nominal = level / 100
    distance = np.abs(coverage - nominal) - 0.5 / count
    departs = distance > standard_errors * np.sqrt(nominal * (1 - nominal) / count)
    return np.sign(coverage - nominal) * departs


def with_verdicts(summary: pd.DataFrame) -> pd.DataFrame:
    """Add each cell's departure at 95% as ``verdict``, and at 90% as ``verdict_90``.

    There is no verdict at a level for which the method gave no interval, nor for a DGP that drew
    the same sample every time.
    """
    n_usable = summary.replications - summary.failures
    n_usable = n_usable.where(n_usable > 0)
    standard_errors = threshold(summary)
    verdicts = {}
    for level, column in VERDICTS.items():
        verdict = departure(summary[f"interval_coverage_{level}"], n_usable, level, standard_errors)
        if "same_sample" in summary:
            verdict = verdict.mask(summary.same_sample)
        verdicts[column] = verdict
    return summary.assign(**verdicts)


def lacks_level(summary: pd.DataFrame, level: int) -> "pd.Series[bool]":
    """Say of each cell whether it has intervals of its own, but not always at this level."""
    return summary.own_interval & summary[f"interval_coverage_{level}"].isna()


def for_report(summary: Summary) -> pd.DataFrame:
    """Return the summary as a report takes it: with verdicts, and with 0 for a missing alpha.

    The added column ``draws`` is equal for the cells that share their random numbers.
    """
    draws = [
        design.common or json.dumps(canonical([design.dgp.label, design.n, design.alpha]))
        for design, _ in summary.plan.cells()
    ]
    return with_verdicts(summary.frame.fillna({"alpha": 0.0})).assign(draws=draws)


def same_sample_notices(summary: pd.DataFrame) -> list[str]:
    """Name each DGP whose replications are all one sample."""
    return [
        f"Every replication of {dgp} drew the same sample, so its measures mean nothing and it "
        "gets no verdict. Let it draw from its argument rng, and not from one with a fixed seed."
        for dgp in summary.dgp[summary.same_sample].unique()
    ]


def threshold(summary: pd.DataFrame) -> float:
    """Return how many Monte Carlo SEs from nominal a coverage must be to count as off.

    That is three, or in a large study so many that a right method is flagged in any of its
    designs with a chance of about 5%.
    """
    n_designs = int(summary.groupby(["estimator", "method"]).size().max())
    return max(3.0, NormalDist().inv_cdf(1 - 0.025 / n_designs))


def coverage_range(covered: int, count: int) -> tuple[float, float]:
    """Return Wilson's 95% interval for a true coverage, if so many of ``count`` covered."""
    low, high = np.clip(wilson(covered / count, count, critical_value(0.95)), 0, 1)
    return float(low), float(high)
