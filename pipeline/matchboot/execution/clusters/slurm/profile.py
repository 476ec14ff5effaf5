"""Reading a cluster profile: the TOML file that says what to ask SLURM for.

Its ``[slurm]`` table describes the jobs of workers or shards. Its optional ``[driver]`` table says
how the job that drives the study, or collects the shards, differs from those. ``admission.py``
defines these kinds of job.
"""

import re
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

from dask.utils import parse_bytes
from pydantic import Field, model_validator

from matchboot.core import limits
from matchboot.core.settings import Settings, parse_toml, read_text
from matchboot.execution.clusters.slurm.walltime import seconds_of
from matchboot.store.folder import PathLike

Word = Annotated[
    str, Field(pattern=r"^[\w.,:@+/-]+$", description="a name with no spaces or quotes")
]
OneLine = Annotated[str, Field(pattern=r"^[^\n\r]*$", description="one line of text")]
Count = Annotated[int, Field(ge=1, le=limits.WORKERS)]
Walltime = Annotated[
    str,
    Field(
        pattern=r"^(\d+-)?\d+(:\d+){0,2}$",
        description='a time in quotes, like "01:30:00" or "2-00:00:00"',
    ),
]
Memory = Annotated[
    str,
    Field(
        pattern=r"^\d+(\.\d+)? ?[kKmMgGtT]i?[bB]?$", description='an amount in quotes, like "4GB"'
    ),
]

_NAME_OPTION = r"(^|\s)(-J|--job)"
# dask-jobqueue drops each line that contains an item of job_directives_skip. So no item may be a
# part of this text.
_NAME_DIRECTIVE = "#SBATCH -J "
_LEAST_WORKER_BYTES = 400_000_000
_DRIVER_MEMORY = "4GB"


class JobSettings(Settings):
    """What the driver's job and the workers' jobs have in common, under dask-jobqueue's names."""

    queue: Word | None = None
    account: Word | None = None
    cores: Count = 1
    memory: Memory = "2GB"
    walltime: Walltime = "01:00:00"
    job_extra_directives: tuple[OneLine, ...] = ()
    job_directives_skip: tuple[OneLine, ...] = ()
    job_script_prologue: tuple[str, ...] = ()
    shebang: OneLine = "#!/usr/bin/env bash"
    python: OneLine | None = None
    job_name: Word = "matchboot"
    log_directory: OneLine | None = None

    @model_validator(mode="after")
    def _check_name_is_kept(self) -> Self:
        """Refuse a setting that changes the job's name, by which the job is found."""
        renames = [text for text in self.job_extra_directives if re.search(_NAME_OPTION, text)]
        renames += [text for text in self.job_directives_skip if text in _NAME_DIRECTIVE]
        if renames:
            raise ValueError(
                f"{renames[0]!r} would change the job's name, by which matchboot finds it. Leave "
                "it out, and give job_name, which starts the name."
            )
        return self


class WorkerSettings(JobSettings):
    """The ``[slurm]`` table. Its last three settings are matchboot's, and not dask-jobqueue's."""

    processes: Count | None = None
    job_cpu: Count | None = None
    job_mem: Word | None = None
    interface: Word | None = None
    death_timeout: Annotated[int, Field(ge=1)] = 60
    local_directory: OneLine | None = None
    nanny: bool = True
    worker_extra_args: tuple[OneLine, ...] = ()
    jobs: Count = 1  # worker jobs to keep in the queue
    host: Word | None = None  # at which the scheduler listens
    # The most jobs to replace with no work finished in between. job_monitor.py has the default.
    replacements: Annotated[int, Field(ge=0)] | None = None

    @model_validator(mode="after")
    def _check_settings_agree(self) -> Self:
        processes = self.workers_per_job
        if processes > self.cores:
            raise ValueError(
                f"processes = {processes} is more than cores = {self.cores}. Leave it out."
            )
        if parse_bytes(self.memory) / processes < _LEAST_WORKER_BYTES:
            raise ValueError(
                f'memory = "{self.memory}" is for the whole job, and leaves each of its '
                f"{processes} workers under 400 MB. Give about 1GB for each core."
            )
        if self.host is not None and self.interface is not None:
            raise ValueError("host and interface both say where to listen. Give one.")
        return self

    @property
    def workers_per_job(self) -> int:
        """The worker processes of each job. By default there is one for each core."""
        return self.processes or self.cores

    @property
    def walltime_seconds(self) -> float:
        return seconds_of(self.walltime)


class _ProfileTables(Settings):
    """The tables of a profile, before their contents are checked."""

    slurm: dict[str, Any]
    driver: dict[str, Any] = Field(default_factory=dict)


class Profile(NamedTuple):
    """A checked profile."""

    workers: WorkerSettings
    driver: JobSettings
    text: str  # the file's content, which `submit` copies into the results folder
    path: str  # as the user gave it, for messages


def read_profile(path: PathLike) -> Profile:
    """Read a profile. ``[driver]`` defaults to ``[slurm]``, but with one core and at most 4 GB."""
    text = read_text(Path(path).expanduser())
    tables = _ProfileTables.parse(parse_toml(text, where=str(path)), where=str(path))
    workers = WorkerSettings.parse(tables.slurm, where=f"{path}, [slurm]")

    inherited = {
        key: value for key, value in tables.slurm.items() if key in JobSettings.model_fields
    }
    inherited["cores"] = 1
    inherited["memory"] = min(workers.memory, _DRIVER_MEMORY, key=parse_bytes)
    driver = JobSettings.parse(inherited | tables.driver, where=f"{path}, [driver]")
    return Profile(workers, driver, text, str(path))
