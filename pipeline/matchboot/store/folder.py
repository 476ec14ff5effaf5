"""Where things are in a results folder, and how its small files are written."""

import json
import os
import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any

from matchboot.core.errors import InputError
from matchboot.store.plan import FORMAT, Plan

PathLike = str | os.PathLike[str]


class Folder:
    """The paths of one results folder."""

    def __init__(self, path: PathLike) -> None:
        self.given = Path(path).expanduser()  # for messages
        self.path = self.given.resolve()
        self.replications = self.path / "replications"
        self.manifest = self.path / "study.json"
        self.workflow = self.path / "workflow.toml"
        self.slurm = self.path / "slurm"
        self.work = self.path / ".matchboot"  # the lock, staging, keys and cache
        self.time_left = self.work / "time-left"  # the live run's own estimate, in seconds
        self.stuck = self.work / "stuck"  # the replications that it has long been waiting for
        self.set_aside_log = self.path / "set-aside.txt"
        self.clusters: set[str] = set()  # on which it has SLURM jobs, as far as this command knows
        self.examined: dict[Any, Any] = {}  # partitions that this command has checked already

    def __str__(self) -> str:
        return str(self.given)

    def read_plan(self) -> Plan:
        """Return the plan as last run."""
        try:
            stored = json.loads(self.manifest.read_bytes())
            self.check_format(stored["format"])
            return Plan.from_dict(stored)
        except InputError:
            raise
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"{self} is not a results folder: it has no {self.manifest.name}. Give the "
                "folder that `matchboot run` wrote, such as results/quickstart."
            ) from None
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(
                f"{self.given / self.manifest.name} cannot be read ({error}). Run the workflow "
                "again with this folder as --out: that rewrites it, and keeps the results."
            ) from None

    def plan_if_any(self) -> Plan | None:
        """Return the plan as last run, unless it is absent or damaged."""
        try:
            return self.read_plan()
        except NewerFormat:
            raise
        except InputError:
            return None

    def check_format(self, found: int) -> None:
        """Refuse what a later version of matchboot wrote."""
        if found > FORMAT:
            raise NewerFormat(
                f"{self} has format {found}, and this matchboot reads up to {FORMAT}. "
                "Upgrade matchboot."
            )

    def write_workflow(self, plan: Plan) -> None:
        """Keep a copy of the workflow, which may be that very file."""
        if not self.workflow.exists() or self.workflow.read_bytes() != plan.workflow.encode():
            write_whole(self.workflow, plan.workflow.encode())

    def write_plan(self, plan: Plan) -> None:
        """Record the plan."""
        relative = plan.base and relative_path(plan.base, self.path)
        write_whole(self.manifest, replace(plan, base_from_here=relative).to_json())

    def set_aside(self, path: Path, place: str) -> Path:
        """Move a file out of ``replications`` into a folder beside it.

        What lies behind a link may belong to another study, so then the link is moved.
        """
        if path.parent != self.replications and path.parent.is_symlink():
            path = path.parent
        target = self.path / place / path.relative_to(self.replications)
        if os.path.lexists(target):
            target = target.with_stem(f"{target.stem}-{uuid.uuid4().hex[:8]}")
        target.parent.mkdir(parents=True, exist_ok=True)
        return path.rename(target)


class NewerFormat(InputError):
    """A later version of matchboot wrote the folder."""


def relative_path(path: PathLike, start: PathLike | None) -> str:
    """Return the way from ``start`` to a path, or the whole path if it is on another drive."""
    try:
        return os.path.relpath(path, start)
    except ValueError:
        return os.fspath(path)


def write_new(path: Path, content: bytes) -> None:
    """Write a new file through to the disk, or leave none."""
    try:
        with path.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    except BaseException as error:
        if not isinstance(error, FileExistsError) and path.exists():
            path.unlink()
        raise


def write_whole(path: Path, content: bytes) -> None:
    """Replace a file, so that a reader sees the old content or the new, and never a part."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")
    write_new(draft, content)
    draft.replace(path)
