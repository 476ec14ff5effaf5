"""What SLURM's reason for a pending job means for a run.

The names are those of ``job_reason_string`` in SLURM 22.05, which a test reads from its library.
Where a job has a description, squeue prints that in place of the name. A reason that is not listed
here, such as Priority or QOSMaxJobsPerUserLimit, passes when other jobs end.
"""

import math
import re
from typing import NamedTuple


class Obstacle(NamedTuple):
    """Something that keeps a job pending, and that may remain when other jobs have ended."""

    # The seconds for which SLURM must give the reason before the job is given up. With 0 the job
    # is given up at once, and with infinity never.
    grace: float
    remedy: str
    affects_one_job: bool = False  # whether another job from the same script may yet start
    is_held_after_fault: bool = False  # SLURM held the job by itself, and no person chose that


_OUTAGE_GRACE = 120  # seconds, for reasons that also show while nodes or the database are down
_HOLD_GRACE = 60  # seconds in which someone may release a held job
_SCHEDULING_PASS_SECONDS = 90  # in which SLURM looks at every pending job again

_PER_USER_LIMIT = r"QOSMax(?!Job|Submit)\w+PerUser\w*"
_ASK_FOR_LESS = "Lower walltime, cores or memory, or choose another queue."
_CHECK_ACCOUNT = (
    "Check account, queue and any --qos against `sacctmgr show associations user=$USER`."
)

# The first pattern that matches the whole of a reason applies.
_OBSTACLES = {
    # A job with one of these reasons will never start.
    r"Partition(TimeLimit|Config)|BadConstraints|MaxMemPerLimit": Obstacle(0, _ASK_FOR_LESS),
    r"(Assoc|QOS)Max\w+Per(Job|Node)\w*": Obstacle(0, _ASK_FOR_LESS),
    r"QOSMin\w+": Obstacle(
        0, "The queue wants more cores, memory or GPUs. Ask for more, or choose another."
    ),
    r"(Account|QOS)NotAllowed|.*\bnot (permitted to use|in a group permitted)\b.*": Obstacle(
        0, _CHECK_ACCOUNT
    ),
    r"Reservation(Deleted|Invalid| .+ (was deleted|is invalid))": Obstacle(
        0, "Name another with --reservation, or remove that directive."
    ),
    r"DependencyNeverSatisfied|DeadLine": Obstacle(0, "Remove that --dependency or --deadline."),
    # A job is given up for these reasons only if they last.
    r"PartitionNodeLimit": Obstacle(_OUTAGE_GRACE, _ASK_FOR_LESS),
    r"Invalid(Account|QOS)": Obstacle(_OUTAGE_GRACE, _CHECK_ACCOUNT),
    r"JobHoldMaxRequeue|.*\bfailed\b.*\bheld\b.*": Obstacle(
        _HOLD_GRACE,
        "SLURM held it after a fault. Repeat the command, which replaces it.",
        affects_one_job=True,
        is_held_after_fault=True,
    ),
    r"JobHeld\w+|.*\bheld\b.*": Obstacle(
        _HOLD_GRACE,
        "Release it with `scontrol release`, remove any --hold, or ask the cluster's staff.",
        affects_one_job=True,
    ),
    # Only the cluster's staff can end these reasons. They often do, so the job is never given up.
    r"Partition(Down|Inactive)|(ReqNodeNotAvail|Nodes required for job are)\b.*": Obstacle(
        math.inf,
        "Its nodes are down or reserved. Wait, shorten walltime, or choose another queue.",
    ),
    r"(Assoc|QOS)Grp(Wall\w+|\w+(?<!Run)Minutes\w*)|QOSUsageThreshold": Obstacle(
        math.inf,
        "The account's allocation may be used up. Ask for more, or choose another account.",
    ),
    rf"{_PER_USER_LIMIT}|Max(?!Jobs)\w+PerAccount|(Assoc|QOS)Grp(?!Job|Submit)\w+": Obstacle(
        math.inf,
        "Other jobs may be using up that limit. If not, one job exceeds it: lower cores or memory.",
    ),
}


def obstacle(reason: str, *, is_alone: bool = False) -> Obstacle | None:
    """Return what stands in the way of a job that is pending for this reason.

    The job ``is_alone`` if its user has no job that runs, and so none that could use up a limit.
    """
    if is_alone and re.fullmatch(_PER_USER_LIMIT, reason):
        remedy = "One job alone exceeds your limit. Lower cores or memory."
        return Obstacle(_SCHEDULING_PASS_SECONDS, remedy)
    for pattern, meaning in _OBSTACLES.items():
        if re.fullmatch(pattern, reason):
            return meaning
    return None
