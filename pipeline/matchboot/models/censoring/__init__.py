"""Censored times: a working outcome, its survival curves, and checks of the follow-up.

The *horizon* is the time up to which risks or restricted means are estimated. A unit that is
censored before the horizon has an unknown outcome. The *working outcome* is a value for every unit
that takes the outcome's place, and whose mean allows for censoring. ``working_outcome.py`` makes
it, and docs/methods.md describes the method.
"""

from matchboot.models.censoring.checks import check_follow_up
from matchboot.models.censoring.curves import rescale_curve, survival_curves
from matchboot.models.censoring.working_outcome import describe_censoring, with_working_outcome

__all__ = [
    "check_follow_up",
    "describe_censoring",
    "rescale_curve",
    "survival_curves",
    "with_working_outcome",
]
