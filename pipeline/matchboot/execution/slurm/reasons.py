"""What SLURM's reason for a pending job means for a run.

The names are those of ``job_reason_string`` in SLURM 22.05, which a test reads from its library. A
reason that is not here, such as Priority or QOSMaxJobsPerUserLimit, ends when other jobs do.
"""

import math
import re
from typing import NamedTuple


class Obstacle(NamedTuple):
    """Something that waiting in the queue does not cure."""

    grace: float  # seconds for which it may be shown before it is believed
    remedy: str
    is_the_jobs_own: bool = False  # so that another job from the same script may start
    is_a_mishap: bool = False  # SLURM held the job after a fault, and no person chose that


_LOWER = "Lower walltime, cores or memory, or choose another queue."
_ACCOUNT = "Check account, queue and any --qos against `sacctmgr show associations user=$USER`."
_HELD = "Release it with `scontrol release`, remove any --hold, or ask the cluster's staff."
_OBSTACLES = {
    r"Partition(TimeLimit|Config)|BadConstraints|MaxMemPerLimit": Obstacle(0, _LOWER),
    r"(Assoc|QOS)Max\w+Per(Job|Node)\w*": Obstacle(0, _LOWER),
    r"QOSMin\w+": Obstacle(
        0, "The queue wants more cores, memory or GPUs. Ask for more, or choose another."
    ),
    r"(Account|QOS)NotAllowed": Obstacle(0, _ACCOUNT),
    r"DependencyNeverSatisfied|DeadLine": Obstacle(0, "Remove that --dependency or --deadline."),
    # These also show while nodes or the accounting database are down.
    r"PartitionNodeLimit": Obstacle(120, _LOWER),
    r"Invalid(Account|QOS)": Obstacle(120, _ACCOUNT),
    r"JobHoldMaxRequeue|ReservationDeleted|.*\bfailed\b.*\bheld\b.*": Obstacle(
        60,
        "SLURM held it after a fault. Repeat the command, which replaces it.",
        is_the_jobs_own=True,
        is_a_mishap=True,
    ),
    r"JobHeld\w+|.*\bheld\b.*": Obstacle(60, _HELD, is_the_jobs_own=True),
    # Only the cluster's staff can end these, but they often do.
    r"Partition(Down|Inactive)|(ReqNodeNotAvail|Nodes required for job are)\b.*": Obstacle(
        math.inf,
        "Its nodes are down or reserved. Wait, shorten walltime, or choose another queue.",
    ),
    r"(Assoc|QOS)Grp(Wall\w+|\w+(?<!Run)Minutes\w*)|QOSUsageThreshold": Obstacle(
        math.inf,
        "The account's allocation may be used up. Ask for more, or choose another account.",
    ),
}


def obstacle(reason: str) -> Obstacle | None:
    """Return what stands in the way of a job that is pending for this reason."""
    return next((one for names, one in _OBSTACLES.items() if re.fullmatch(names, reason)), None)
