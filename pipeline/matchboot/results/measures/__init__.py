"""A cell's performance measures, each with its Monte Carlo standard error.

A function marked ``@measure`` in any file of this package is a column of the summary. Every
measure is a smooth function of means over replications. Its standard error is that of the mean of
its influence values (the delta method), which assumes no normality.
"""

import math

import numpy as np

from matchboot.core.discovery import definitions
from matchboot.results.measures.base import Measure, Replications, standard_error

MEASURES: dict[str, Measure] = {
    name: found
    for defined in definitions(__name__)
    if isinstance(defined, Measure)
    for name, found in defined.columns().items()
}
THEORY = ("exact_variance", "limit_variance", "limit_mean_variance")
DEFAULT_MEASURE = "interval_coverage_95"
"""What every command shows unless it is asked for another measure."""


def measure_all(rows: Replications) -> dict[str, float | None]:
    """Return every measure and its ``_mcse``; None where it is unknown."""
    columns: dict[str, float | None] = {}
    with np.errstate(divide="ignore", invalid="ignore"):
        for name, measure in MEASURES.items():
            value, influence = measure.unguarded(rows)
            if not math.isfinite(value):
                se = math.nan
            elif measure.is_proportion and len(influence) > 1:
                se = math.sqrt(value * (1 - value) / len(influence))
            else:
                se = standard_error(influence)
            is_known = math.isfinite(value) or (measure.may_be_infinite and value == math.inf)
            columns[name] = float(value) if is_known else None
            columns[f"{name}_mcse"] = se if math.isfinite(se) else None
    return columns
