"""What SLURM's reason for a pending job means for a run.

The names are those of ``job_reason_string`` in SLURM 22.05, which a test reads from its library.
Where a job has a description, squeue prints that in place of the name.
A reason that is not here, such as Priority or QOSMaxJobsPerUserLimit, ends when other jobs do.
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


_PER_USER = r"QOSMax(?!Job|Submit)\w+PerUser\w*"
_ONE_PASS = 90  # seconds in which SLURM looks at a job again
_LOWER = "Lower walltime, cores or memory, or choose another queue."
_ACCOUNT = "Check account, queue and any --qos against `sacctmgr show associations user=$USER`."
_HELD = "Release it with `scontrol release`, remove any --hold, or ask the cluster's staff."
_OBSTACLES = {
    r"Partition(TimeLimit|Config)|BadConstraints|MaxMemPerLimit": Obstacle(0, _LOWER),
    r"(Assoc|QOS)Max\w+Per(Job|Node)\w*": Obstacle(0, _LOWER),
    r"QOSMin\w+": Obstacle(
        0, "The queue wants more cores, memory or GPUs. Ask for more, or choose another."
    ),
    r"(Account|QOS)NotAllowed|.*\bnot (permitted to use|in a group permitted)\b.*": Obstacle(
        0, _ACCOUNT
    ),
    r"Reservation(Deleted|Invalid| .+ (was deleted|is invalid))": Obstacle(
        0, "Name another with --reservation, or remove that directive."
    ),
    r"DependencyNeverSatisfied|DeadLine": Obstacle(0, "Remove that --dependency or --deadline."),
    # These also show while nodes or the accounting database are down.
    r"PartitionNodeLimit": Obstacle(120, _LOWER),
    r"Invalid(Account|QOS)": Obstacle(120, _ACCOUNT),
    r"JobHoldMaxRequeue|.*\bfailed\b.*\bheld\b.*": Obstacle(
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
    rf"{_PER_USER}|Max(?!Jobs)\w+PerAccount|(Assoc|QOS)Grp(?!Job|Submit)\w+": Obstacle(
        math.inf,
        "Other jobs may be using up that limit. If not, one job exceeds it: lower cores or memory.",
    ),
}


def obstacle(reason: str, *, is_alone: bool = False) -> Obstacle | None:
    """Return what stands in the way of a job that is pending for this reason.

    It ``is_alone`` if its user has no job that runs, and so none that could use up a limit.
    """
    if is_alone and re.fullmatch(_PER_USER, reason):
        return Obstacle(_ONE_PASS, "One job alone exceeds your limit. Lower cores or memory.")
    return next((one for names, one in _OBSTACLES.items() if re.fullmatch(names, reason)), None)
