"""Fitting a job array, and the job that collects it, within a site's limits.

A *task* here is SLURM's word for one job of an array. Task I runs shard I, counted from 1.
``admission.py`` defines shards and the collector.

Three limits apply. ``MaxArraySize`` bounds the index of a task, and ``max_array_tasks`` the count
of tasks in one array. ``MaxSubmitJobs`` and its relatives bound the jobs that may be in the queue,
where each task counts as a job. Sites set these in many places, so we do not read the settings. We
ask ``sbatch --test-only``, which queues nothing.
"""

import bisect
from collections.abc import Sequence
from enum import Enum, auto
from itertools import pairwise

from matchboot.core.errors import InputError, counted
from matchboot.execution.clusters.slurm import sbatch
from matchboot.execution.clusters.slurm.cluster_names import named_clusters, on_cluster
from matchboot.execution.clusters.slurm.commands import SlurmError
from matchboot.execution.clusters.slurm.profile import Profile
from matchboot.execution.clusters.slurm.scripts import collector_script, shard_script
from matchboot.store.folder import Folder
from matchboot.store.shards import as_ranges

_LONGEST_LIST = 4096  # characters that SLURM takes in the value of --array


class _SiteLimit(Enum):
    """The limit for which SLURM refuses an array."""

    TASK_INDEX = auto()
    TASK_COUNT = auto()
    JOBS_IN_QUEUE = auto()


def tasks_for(shards: Sequence[int]) -> list[int]:
    """Return the tasks of an array that runs these shards, which are in rising order.

    Usually the tasks are just the shards. If that list is too long for SLURM, the narrowest holes
    in it are filled, so that "1,3,5-9" becomes "1-9". A task that fills a hole is a finished shard,
    and ends at once.
    """
    holes = [range(before + 1, after) for before, after in pairwise(shards) if after > before + 1]
    holes.sort(key=len)

    def with_holes_filled(count: int) -> list[int]:
        fillers = [number for hole in holes[:count] for number in hole]
        return sorted([*shards, *fillers])

    def fits(count: int) -> bool:
        return len(as_ranges(with_holes_filled(count))) <= _LONGEST_LIST

    fewest = bisect.bisect_left(range(len(holes)), True, key=fits)
    return with_holes_filled(fewest)


def array_option(tasks: Sequence[int]) -> str:
    """Return the option of sbatch that asks for these tasks."""
    return f"--array={as_ranges(tasks)}"


class ArrayCheck:
    """Asks SLURM whether it would take a study's array and its collector. Nothing is queued."""

    def __init__(self, profile: Profile, folder: Folder, n_shards: int) -> None:
        self._profile_path = profile.path
        self._n_shards = n_shards
        self._shard_script = shard_script(profile, folder, n_shards)
        self._collector_script = collector_script(profile, folder, n_shards)
        self._clusters = named_clusters(self._shard_script)

    def require_room(self, shards: Sequence[int]) -> None:
        """Raise an InputError unless SLURM would take these shards and then the collector."""
        self._require_same_clusters()
        if shards:
            limit = self._limit_on(tasks_for(shards))
            if limit is not None:
                raise self._too_large(limit)
        if self._test_collector() is not None:
            raise InputError(
                f"{self._profile_path}, [driver]: the job that collects the shards would exceed "
                "your limit on jobs in the queue (MaxSubmitJobs). Wait until some of your jobs "
                "have ended, or choose another queue, account or --qos."
            )

    def _require_same_clusters(self) -> None:
        """Refuse a collector that may not run on the array's cluster, and so cannot wait for it."""
        allowed = named_clusters(self._collector_script)
        if not allowed or "all" in allowed:
            return
        if self._clusters and set(self._clusters) <= set(allowed):
            return
        destination = " or ".join(self._clusters) or "the cluster that you are logged in to"
        raise InputError(
            f"{self._profile_path}, [driver]: --clusters={','.join(allowed)} differs from [slurm], "
            f"which sends the shards to {destination}. The job that collects the shards can wait "
            "for them only on their own cluster. Remove --clusters from [driver]."
        )

    def _limit_on(self, tasks: Sequence[int]) -> _SiteLimit | None:
        """Return the limit that these tasks and their collector would exceed, if there is one."""
        limit = self._test_shards(array_option(tasks))
        if limit is _SiteLimit.TASK_COUNT:
            # SLURM has one message for both limits on arrays. If it refuses even the last task
            # alone, then that task's index is too high.
            if self._test_shards(array_option(tasks[-1:])) is _SiteLimit.TASK_COUNT:
                return _SiteLimit.TASK_INDEX
            return limit
        if limit is not None:
            return limit

        # An array with one more task takes as many places in the queue as the shards and their
        # collector. The profile's [driver] may have another account or QOS than its [slurm], so a
        # limit is taken to hold for the two together only if it stops both scripts.
        with_collector = array_option(range(len(tasks) + 1))
        if self._test_shards(with_collector) is not _SiteLimit.JOBS_IN_QUEUE:
            return None
        if self._test_collector(with_collector) is not _SiteLimit.JOBS_IN_QUEUE:
            return None
        return _SiteLimit.JOBS_IN_QUEUE

    def _test_shards(self, *options: str) -> _SiteLimit | None:
        return self._test(self._shard_script, "slurm", options)

    def _test_collector(self, *options: str) -> _SiteLimit | None:
        if self._clusters:
            options = (*options, *on_cluster(",".join(self._clusters)))
        return self._test(self._collector_script, "driver", options)

    def _test(self, script: str, table: str, options: Sequence[str]) -> _SiteLimit | None:
        """Return the limit for which sbatch refuses a script, or None if sbatch would take it.

        Both limits on arrays give ``TASK_COUNT``. Any other refusal is raised, and names the
        profile's ``table``.
        """
        try:
            sbatch.rehearse(script, options, waits_for_room=False)
        except SlurmError as error:
            if error.is_queue_full:
                return _SiteLimit.JOBS_IN_QUEUE
            if "Invalid job array" in str(error):
                return _SiteLimit.TASK_COUNT
            if error.is_transient:
                raise
            raise sbatch.refusal(script, error, where=f"{self._profile_path}, [{table}]") from None
        return None

    def _too_large(self, limit: _SiteLimit) -> InputError:
        """Find the largest array that SLURM would take, by bisection, and say what bounds it."""
        largest = 0
        refused = self._n_shards
        while refused - largest > 1:
            middle = (largest + refused) // 2
            limit_at_middle = self._limit_on(range(1, middle + 1))
            if limit_at_middle is None:
                largest = middle
            else:
                refused = middle
                limit = limit_at_middle
        return InputError(f"--array {self._n_shards} is too large: {_explain(limit, largest)}")


def _explain(limit: _SiteLimit, largest: int) -> str:
    """Name a limit and its remedy, given the largest array that it allows."""
    if limit is _SiteLimit.JOBS_IN_QUEUE:
        if largest == 0:
            return (
                "your limit on jobs in the queue (MaxSubmitJobs) leaves no room for even one shard "
                "and the job that collects it. Wait until some of your jobs have ended, or choose "
                "another queue, account or --qos."
            )
        return (
            f"your limit on jobs in the queue (MaxSubmitJobs) leaves room for {largest + 1} more. "
            "Each shard counts as a job, and so does the job that collects them. "
            f"Give at most {largest}, or wait if other jobs are using up that limit."
        )
    if largest == 0:
        return "this cluster allows no job arrays. Leave out --array."
    if limit is _SiteLimit.TASK_INDEX:
        return (
            f"this cluster's MaxArraySize is {largest + 1}, and a shard's number must be below "
            f"that. Give at most {largest}."
        )
    return (
        f"this cluster's max_array_tasks allows {counted(largest, 'task')} in one array. "
        f"Give at most {largest}."
    )
