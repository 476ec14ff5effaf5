"""An event that is followed up to a horizon, and may be censored before it.

A sample's outcome is then either 1 for an event by the horizon, or the restricted time: the time
without an event up to the horizon. The other facts of follow-up are among the sample's ``extras``,
so that they follow the units into any resample.

A working outcome is a number for every unit, censored or not, whose difference in means is the
effect. ``models/censoring/working_outcome.py`` computes it.
"""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from matchboot.core.arrays import Bools, Floats
from matchboot.core.events import is_binary
from matchboot.core.sample import Sample

Summary = Literal["risk", "time", "hazard"]
"""What is compared: the risk by the horizon, the mean time without the event, or the hazard."""

# The keys in ``Sample.extras``.
TIME = "_time"  # the time of follow-up, cut off at the horizon
EVENT = "_event"  # whether the event came by the horizon
COMPETING = "_competing"  # whether a competing event did, after which the event cannot happen
KNOWN = "_known"  # whether the outcome is known, because the unit was not censored too early
# These two are added when a working outcome, which allows for censoring, replaces the outcome.
OBSERVED = "_observed"  # the outcome as it was before that replacement
STAYING = "_staying"  # the fitted chance G of staying uncensored until the outcome is known


def followed(
    time: Floats, event: Bools, horizon: float, summary: Summary, competing: Bools | None = None
) -> tuple[Floats, dict[str, Any]]:
    """Return the outcome, which is right only where it is ``KNOWN``, and the sample's extras.

    An event at the horizon itself counts. For a risk the outcome marks the event, and otherwise it
    is the time without the event.
    """
    is_early = time <= horizon
    event = event & is_early
    competing = np.zeros(len(time), dtype=np.bool_) if competing is None else competing & is_early
    restricted_time = np.minimum(time, horizon)
    extras = {
        TIME: restricted_time,
        EVENT: event,
        COMPETING: competing,
        KNOWN: event | competing | (time >= horizon),
    }
    if summary == "risk":
        return event.astype(np.float64), extras
    return np.where(competing, horizon, restricted_time), extras


def cut_at(sample: Sample, horizon: float, summary: Summary) -> Sample:
    """Return a sample with the outcome and the facts of a horizon that is no later than its own."""
    facts = sample.extras
    outcome, extras = followed(facts[TIME], facts[EVENT], horizon, summary, facts[COMPETING])
    return replace(sample, outcome=outcome, extras={**facts, **extras})


def observed(sample: Sample) -> Floats:
    """Return the outcome as it was observed, even if a working outcome has replaced it."""
    return sample.extras.get(OBSERVED, sample.outcome)


def holds_risks(sample: Sample) -> bool:
    """Whether an arm's mean outcome is a risk."""
    return is_binary(observed(sample))
