"""An event that is followed up to a horizon, and may be censored before it.

A sample's outcome is then either 1 for an event by the horizon, or the restricted time: the time
without an event up to the horizon. The other facts of follow-up are among the sample's ``extras``,
so that they follow the units into any resample.

A working outcome is a number for every unit, censored or not, whose difference in means is the
effect. ``models/censoring/working_outcome.py`` computes it.
"""

from typing import Any

import numpy as np

from matchboot.core.arrays import Bools, Floats
from matchboot.core.events import is_binary
from matchboot.core.sample import Sample

# The keys in ``Sample.extras``.
TIME = "_time"  # the time of follow-up, cut off at the horizon
EVENT = "_event"  # whether the event came by the horizon
KNOWN = "_known"  # whether the outcome is known, because the unit was not censored too early
# These two are added when a working outcome, which allows for censoring, replaces the outcome.
OBSERVED = "_observed"  # the outcome as it was before that replacement
STAYING = "_staying"  # the fitted chance G of staying uncensored until the outcome is known


def followed(
    time: Floats, event: Bools, horizon: float, *, restricted: bool
) -> tuple[Floats, dict[str, Any]]:
    """Return the outcome, which is right only where it is ``KNOWN``, and the sample's extras.

    An event at the horizon itself counts.

    With ``restricted`` the outcome is the restricted time, and otherwise it marks the event.
    """
    event_by_horizon = event & (time <= horizon)
    restricted_time = np.minimum(time, horizon)
    extras = {
        TIME: restricted_time,
        EVENT: event_by_horizon,
        KNOWN: event_by_horizon | (time >= horizon),
    }
    outcome = restricted_time if restricted else event_by_horizon.astype(np.float64)
    return outcome, extras


def observed(sample: Sample) -> Floats:
    """Return the outcome as it was observed, even if a working outcome has replaced it."""
    return sample.extras.get(OBSERVED, sample.outcome)


def holds_risks(sample: Sample) -> bool:
    """Whether an arm's mean outcome is a risk."""
    return is_binary(observed(sample))
