"""A cell's performance measures, each with its Monte Carlo standard error.

A function marked ``@measure`` in any file of this package is a column of the summary. Every
measure is a smooth function of means over replications. Its standard error is that of the mean of
its influence values (the delta method), which assumes no normality.
"""

import math

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.core.discovery import definitions
from matchboot.results.measures.base import Measure, Replications, standard_error


def _find_measures() -> dict[str, Measure]:
    measures = {}
    for definition in definitions(__name__):
        if isinstance(definition, Measure):
            measures.update(definition.columns())
    return measures


MEASURES = _find_measures()
"""The simulated measures, by their columns in the summary."""

THEORY = ("exact_variance", "limit_variance", "limit_mean_variance")
"""The summary's columns that come from closed forms, and so have no Monte Carlo error."""

DEFAULT_MEASURE = "interval_coverage_95"
"""What every command shows unless it is asked for another measure."""


def measure_all(rows: Replications) -> dict[str, float | None]:
    """Return every measure, and its Monte Carlo SE as ``<measure>_mcse``. None is unknown."""
    columns: dict[str, float | None] = {}
    with np.errstate(divide="ignore", invalid="ignore"):
        for name, measure in MEASURES.items():
            value, influence = measure.compute(rows)
            is_known = math.isfinite(value) or (measure.may_be_infinite and value == math.inf)
            mcse = _monte_carlo_se(measure, value, influence)
            columns[name] = float(value) if is_known else None
            columns[f"{name}_mcse"] = mcse if math.isfinite(mcse) else None
    return columns


def _monte_carlo_se(measure: Measure, value: float, influence: Floats) -> float:
    """Return sqrt(p (1 - p) / S) for a proportion p, and otherwise sd(influence) / sqrt(S)."""
    if not math.isfinite(value):
        return math.nan
    if measure.is_proportion and len(influence) > 1:
        return math.sqrt(value * (1 - value) / len(influence))
    return standard_error(influence)
