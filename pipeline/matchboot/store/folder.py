"""Where things are in a results folder, and how its small files are written."""

import contextlib
import json
import os
import uuid
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from matchboot.core.errors import InputError
from matchboot.core.paths import within
from matchboot.store.paths import with_paths
from matchboot.store.plan import FORMAT, Plan
from matchboot.store.plan_json import plan_from_dict, plan_to_json

PathLike = str | os.PathLike[str]

OWN_NAMES = {
    "study.json",
    "workflow.toml",
    "summary.csv",
    "summary.parquet",
    "set-aside.txt",
    "replications",
    "damaged",
    "duplicates",
    "superseded",
    "slurm",
    ".matchboot",
}
"""The files and folders that matchboot itself keeps at the top of a results folder."""

_PRIVATE_MODE = 0o600  # only the owner may read and write
_USUAL_MODE = 0o666  # the user's umask decides
_DRAFT_NAME_CHARACTERS = 100  # kept of a file's name in its draft's, which must not be too long


class Folder:
    """The paths of one results folder, and what the current command has learned about it."""

    def __init__(self, path: PathLike) -> None:
        self.given = Path(path).expanduser()  # the path as the user wrote it, for messages
        self.path = self.given.resolve()
        self.replications = self.path / "replications"
        self.manifest = self.path / "study.json"
        self.workflow = self.path / "workflow.toml"
        self.slurm = self.path / "slurm"
        self.set_aside_log = self.path / "set-aside.txt"

        # The hidden folder holds the lock, the staging folders, the keys and the summary's cache.
        self.work = self.path / ".matchboot"
        # This file holds the folder's path at the last run. Only its owner may read it.
        self.origin = self.work / "origin"
        # Each shard that awaits collecting has a folder STUDY/I-of-K here.
        self.shards = self.work / "shards"

        # ``Shard.view_of`` changes the next two. ``live`` holds this run's lock, staging folder and
        # notes. ``spans`` gives the replications that a shard looks at, by the design's key.
        self.live = self.work
        self.spans: dict[str, range] | None = None

        # These are the clusters on which the study has SLURM jobs, as far as this command knows.
        self.clusters: set[str] = set()
        # In these two, ``store.files`` remembers the partitions that this command has checked.
        self.examined: dict[tuple[Any, ...], Any] = {}
        self.cells_by_group: dict[str, list[tuple[str, str, str]]] = {}

    def __str__(self) -> str:
        return str(self.given)

    @property
    def time_left(self) -> Path:
        """The file in which the live run estimates the seconds that it still needs."""
        return self.live / "time-left"

    @property
    def stuck(self) -> Path:
        """The file in which the live run names replications that it has long been waiting for."""
        return self.live / "stuck"

    def read_plan(self) -> Plan:
        """Return the plan as last run."""
        try:
            stored = json.loads(self.manifest.read_bytes())
            self.check_format(stored["format"])
            return self._with_absolute_paths(plan_from_dict(stored))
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

    def _with_absolute_paths(self, plan: Plan) -> Plan:
        """Make the relative paths of a stored plan absolute.

        The folder may have been moved, with or without the user's code and data. So a path starts
        from the folder's present place if the file is there, and else from its place when last run.
        """
        origin = self.path
        with contextlib.suppress(OSError):
            origin = Path(os.fsdecode(self.origin.read_bytes()))

        def absolute(path: str) -> str:
            from_here = os.path.normpath(within(self.path, path))
            from_origin = os.path.normpath(within(origin, path))
            return from_here if Path(from_here).exists() else from_origin

        base = plan.base
        if base:
            base = os.path.normpath(within(origin, base))
        return replace(with_paths(plan, absolute), base=base)

    def plan_if_any(self) -> Plan | None:
        """Return the plan as last run, or None if it is absent or damaged."""
        try:
            return self.read_plan()
        except NewerFormat:
            raise
        except InputError:
            return None

    def check_format(self, stored_format: int) -> None:
        """Refuse what a later version of matchboot wrote."""
        if stored_format > FORMAT:
            raise NewerFormat(
                f"{self} has format {stored_format}, and this matchboot reads up to {FORMAT}. "
                "Upgrade matchboot."
            )

    def write_workflow(self, plan: Plan, *, keep_old: bool = False) -> None:
        """Keep a copy of the plan's workflow file in the folder.

        The user may be running that very copy, so an equal file is left alone. The old copy is
        saved in ``superseded`` if it was edited since the last run, or if ``keep_old`` is set.
        """
        new_text = plan.workflow.encode()
        if self.workflow.exists():
            old_text = self.workflow.read_bytes()
            if old_text == new_text:
                return
            last_plan = self.plan_if_any()
            if last_plan is not None and (keep_old or old_text != last_plan.workflow.encode()):
                superseded = self.make(self.path / "superseded")
                write_whole(superseded / f"workflow-{_random_suffix()}.toml", old_text)
        write_whole(self.workflow, new_text)

    def write_plan(self, plan: Plan) -> None:
        """Record the plan, with all its paths relative to this folder.

        A plan that holds data from a notebook can be read only by its owner.
        """
        base = plan.base
        if base:
            base = relative_path(base, self.path)
        relative_plan = with_paths(plan, lambda path: relative_path(path, self.path))
        self.make(self.work)
        write_whole(self.origin, os.fsencode(self.path), private=True)
        content = plan_to_json(replace(relative_plan, base=base, base_from_here=base))
        write_whole(self.manifest, content, private=bool(plan.stored_data))

    def make(self, place: Path) -> Path:
        """Make a subfolder, in place of any link on its path that leads out of this folder."""
        for step in reversed([place, *place.parents]):
            is_within = self.path in step.parents
            if is_within and step.is_symlink() and self.path not in step.resolve().parents:
                step.unlink()
        place.mkdir(parents=True, exist_ok=True)
        return place

    def set_aside(self, path: Path, destination: str) -> Path:
        """Move a file from ``replications`` to the sibling ``destination``. Return its new path.

        A file that lies behind a link may belong to another study, so then the link is moved.
        """
        if path.parent != self.replications and path.parent.is_symlink():
            path = path.parent
        path.lstat()  # This raises FileNotFoundError if the file's link has been moved already.
        target = self.path / destination / path.relative_to(self.replications)
        if os.path.lexists(target):
            target = target.with_stem(f"{target.stem}-{_random_suffix()}")
        self.make(target.parent)
        return path.rename(target)


class NewerFormat(InputError):
    """A later version of matchboot wrote the folder."""


def relative_path(path: PathLike, start: PathLike | None) -> str:
    """Return a path relative to ``start``, or the whole path if it is on another drive."""
    try:
        return Path(os.path.relpath(path, start)).as_posix()
    except ValueError:
        return Path(path).as_posix()


def write_new(path: Path, content: bytes | Iterable[bytes], *, private: bool = False) -> None:
    """Create a file and write it through to the disk. If that fails, leave no file behind."""
    mode = _PRIVATE_MODE if private else _USUAL_MODE
    pieces = [content] if isinstance(content, bytes) else content
    # The file is opened outside the ``try``, so that a file which exists already is not removed.
    file = open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
    try:
        with file:
            file.writelines(pieces)
            file.flush()
            os.fsync(file.fileno())
    except BaseException:
        path.unlink()  # The file is closed by now, as Windows cannot remove an open file.
        raise


def write_whole(path: Path, content: bytes | Iterable[bytes], *, private: bool = False) -> None:
    """Replace a file or a link. A reader sees the old content or the new, and never a part.

    That holds because the content goes to a hidden draft first, which is then renamed.
    """
    draft = path.with_name(f".{path.name[:_DRAFT_NAME_CHARACTERS]}.{_random_suffix()}")
    write_new(draft, content, private=private)
    try:
        draft.replace(path)
    except OSError:
        draft.unlink(missing_ok=True)
        raise


def _random_suffix() -> str:
    return uuid.uuid4().hex[:8]
