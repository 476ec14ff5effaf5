"""Which of a site's SLURM clusters a job goes to, and which of them hold a folder's jobs.

Most sites have one cluster, which needs no name. Where there are several, squeue and scancel see a
job only if they are told its cluster. So each results folder records the clusters that it has used.
"""

import os
import re
from collections.abc import Iterable

from matchboot.store.folder import Folder

DEFAULT_CLUSTER = "-"
"""Stands for the cluster that the user is logged in to."""

_CLUSTERS_DIRECTIVE = re.compile(
    r"^#SBATCH\s(?:.*\s)?(?:--clusters?[= ]|-M)\s*[\"']?([\w.,-]+)", re.MULTILINE
)
_RECORD_PREFIX = "on-"  # of the empty files that record a folder's clusters


def clusters_of(script: str) -> list[str]:
    """Return the clusters to which sbatch may send a script.

    The environment overrides the script, and a later directive overrides an earlier one.
    """
    from_environment = os.environ.get("SLURM_CLUSTERS")
    if from_environment:
        return from_environment.split(",")
    directives: list[str] = _CLUSTERS_DIRECTIVE.findall(script)
    if directives:
        return directives[-1].split(",")
    return [DEFAULT_CLUSTER]


def named_clusters(script: str) -> list[str]:
    """Return the clusters that a script or the environment names. Usually there are none."""
    return [name for name in clusters_of(script) if name != DEFAULT_CLUSTER]


def on_cluster(name: str) -> list[str]:
    """Return the options that send a command to a cluster."""
    if name == DEFAULT_CLUSTER:
        return []
    return [f"--clusters={name}"]


def record_clusters(folder: Folder, names: Iterable[str]) -> None:
    """Record where the folder has jobs, for `status` and `cancel` in any other shell."""
    records = folder.slurm / "clusters"
    for name in names:
        records.mkdir(parents=True, exist_ok=True)
        (records / f"{_RECORD_PREFIX}{name}").touch()
        folder.clusters.add(name)


def recorded_clusters(folder: Folder) -> list[str]:
    """Return the clusters on which the folder may have jobs.

    The ``Folder`` keeps the names too, so that the jobs are found even if the files are removed.
    """
    records = (folder.slurm / "clusters").glob(f"{_RECORD_PREFIX}*")
    folder.clusters |= {record.name.removeprefix(_RECORD_PREFIX) for record in records}
    return sorted(folder.clusters) or [DEFAULT_CLUSTER]
