"""A cluster profile: what to ask SLURM for."""

import re
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

from dask.utils import parse_bytes
from pydantic import Field, model_validator

from matchboot.core import limits
from matchboot.core.settings import Settings, parse_toml, read_text
from matchboot.execution.clusters.slurm.queue import seconds_of
from matchboot.store.folder import PathLike

Word = Annotated[
    str, Field(pattern=r"^[\w.,:@+/-]+$", description="a name with no spaces or quotes")
]
Line = Annotated[str, Field(pattern=r"^[^\n\r]*$", description="one line of text")]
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

_NAMING = r"(^|\s)(-J|--job)"
_LEAST_MEMORY = 400_000_000
_DRIVER_MEMORY = "4GB"


class Job(Settings):
    """What the driver's job and the workers' have in common, under dask-jobqueue's names."""

    queue: Word | None = None
    account: Word | None = None
    cores: Count = 1
    memory: Memory = "2GB"
    walltime: Walltime = "01:00:00"
    job_extra_directives: tuple[Line, ...] = ()
    job_directives_skip: tuple[Line, ...] = ()
    job_script_prologue: tuple[str, ...] = ()
    shebang: Line = "#!/usr/bin/env bash"
    python: Line | None = None
    job_name: Word = "matchboot"
    log_directory: Line | None = None

    @model_validator(mode="after")
    def _keeps_its_name(self) -> Self:
        """Refuse what changes the job's name, by which it is found."""
        renames = [one for one in self.job_extra_directives if re.search(_NAMING, one)]
        renames += [one for one in self.job_directives_skip if one in "#SBATCH -J "]
        if renames:
            raise ValueError(
                f"{renames[0]!r} would change the job's name, by which matchboot finds it. Leave "
                "it out, and give job_name, which starts the name."
            )
        return self


class Workers(Job):
    """The ``[slurm]`` table."""

    processes: Count | None = None
    job_cpu: Count | None = None
    job_mem: Word | None = None
    interface: Word | None = None
    death_timeout: Annotated[int, Field(ge=1)] = 60
    local_directory: Line | None = None
    nanny: bool = True
    worker_extra_args: tuple[Line, ...] = ()
    jobs: Count = 1
    host: Word | None = None
    replacements: Annotated[int, Field(ge=0)] | None = None

    @model_validator(mode="after")
    def _fits(self) -> Self:
        processes = self.processes or self.cores
        if processes > self.cores:
            raise ValueError(
                f"processes = {processes} is more than cores = {self.cores}. Leave it out."
            )
        if parse_bytes(self.memory) / processes < _LEAST_MEMORY:
            raise ValueError(
                f'memory = "{self.memory}" is for the whole job, and leaves each of its '
                f"{processes} workers under 400 MB. Give about 1GB for each core."
            )
        if self.host is not None and self.interface is not None:
            raise ValueError("host and interface both say where to listen. Give one.")
        return self

    @property
    def seconds(self) -> float:
        """The walltime."""
        return seconds_of(self.walltime)


class _File(Settings):
    slurm: dict[str, Any]
    driver: dict[str, Any] = Field(default_factory=dict)


class Profile(NamedTuple):
    """A checked profile, with its text and its name for messages."""

    workers: Workers
    driver: Job
    text: str
    shown: str


def read_profile(path: PathLike) -> Profile:
    """Read a profile. The driver follows ``[slurm]``, but on one core and with at most 4 GB."""
    text = read_text(Path(path).expanduser())
    file = _File.parse(parse_toml(text, where=str(path)), where=str(path))
    workers = Workers.parse(file.slurm, where=f"{path}, [slurm]")
    inherited = {key: value for key, value in file.slurm.items() if key in Job.model_fields}
    inherited |= {"cores": 1, "memory": min(workers.memory, _DRIVER_MEMORY, key=parse_bytes)}
    return Profile(
        workers, Job.parse(inherited | file.driver, where=f"{path}, [driver]"), text, str(path)
    )
