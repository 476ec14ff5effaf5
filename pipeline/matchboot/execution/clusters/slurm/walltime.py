"""Reading SLURM's time limits."""

import math
import os

from matchboot.execution.clusters.slurm.cluster_names import DEFAULT_CLUSTER, on_cluster
from matchboot.execution.clusters.slurm.commands import call, with_retries


def seconds_of(text: str) -> float:
    """Return the seconds of a time as SLURM writes it.

    The forms are M, M:S and H:M:S, and with days D-H, D-H:M and D-H:M:S. Zero, and any word such
    as UNLIMITED, mean that there is no limit, and give infinity.
    """
    days, _, clock = text.rpartition("-")
    if not clock.replace(":", "").isdigit():
        return math.inf
    fields = [int(field) for field in clock.split(":")]
    starts_with_minutes = not days and len(fields) < 3
    if starts_with_minutes:
        fields.insert(0, 0)
    fields += [0, 0]  # The minutes and the seconds may be left out.
    hours, minutes, seconds = fields[:3]
    total = ((int(days or 0) * 24 + hours) * 60 + minutes) * 60 + seconds
    return total or math.inf


def seconds_left(job_id: str) -> float:
    """Return the seconds to the limit of the job in which this process runs.

    Call this at the job's start. SLURM writes no time left as zero, which here means no limit.
    """
    cluster = DEFAULT_CLUSTER
    if os.environ.get("SLURM_CLUSTERS"):  # which would send squeue to other clusters than the job's
        cluster = os.environ.get("SLURM_CLUSTER_NAME") or DEFAULT_CLUSTER
    command = ["squeue", "--all", "-h", "-j", job_id, "-o", "%L", *on_cluster(cluster)]
    words = with_retries(lambda: call(command)).split()
    if not words:
        return math.inf
    return seconds_of(words[-1])
