"""The bias that is left where exact strata force uncorrected matches apart."""

from collections.abc import Iterator

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.core.diagnostics import Diagnostic, failure

_FEWEST_SETS = 10  # with fewer matched sets, the slope is too noisy to judge
_CLEAR = 2.0  # a quantity is clear if it lies more than this many standard errors from 0


def check_gaps(gaps: Floats, differences: Floats) -> Iterator[Diagnostic]:
    """Fail if the gaps that matching leaves move the estimate by more than its standard error.

    Each matched set has a gap g in what was matched on, and a difference d in the outcome, both
    as the treated less the controls. In the regression d = effect + slope * g, the bias of the
    mean of d is slope * mean(g). The bias counts only if the slope and the mean gap both differ
    clearly from 0. The slope has a heteroskedasticity-robust standard error.
    """
    count = len(gaps)
    if count < _FEWEST_SETS or np.ptp(gaps) == 0:
        return
    centred_gaps = gaps - gaps.mean()
    sum_of_squares = centred_gaps @ centred_gaps
    slope = centred_gaps @ differences / sum_of_squares
    residuals = differences - differences.mean() - slope * centred_gaps
    slope_se = np.linalg.norm(centred_gaps * residuals) / sum_of_squares

    bias = slope * gaps.mean()
    estimate_se = differences.std(ddof=1) / np.sqrt(count)
    gap_se = gaps.std(ddof=1) / np.sqrt(count)
    is_clear = abs(slope) > _CLEAR * slope_se and abs(gaps.mean()) > _CLEAR * gap_se
    if is_clear and abs(bias) > estimate_se:
        yield failure(
            "distant-matches",
            "The exact strata hold too few close matches, and nothing corrects for the gaps that "
            f"remain. They bias the difference by about {bias:.3g}, which is more than its "
            "standard error. Set a narrower caliper, or use balancing.",
        )
