"""Files and folders that users' code opens itself, and that an entry lists as ``tracked``."""

import contextlib
import hashlib
import os
from collections.abc import Iterator
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path
from typing import Any

from matchboot.core import limits
from matchboot.core.errors import InputError
from matchboot.core.labels import digest, format_value
from matchboot.store.plan import Tracked

_in_force = ContextVar("tracked", default="")
_workflow_folder = ContextVar("workflow_folder", default="")


def hashes_of(given: Any, base: Path, *, where: str) -> dict[str, str]:
    """Check an entry's value of ``tracked``, and return the hash of each file or folder."""
    names = given if isinstance(given, list) else [given]
    if not all(isinstance(name, str) and name for name in names):
        raise InputError(
            f"{where}: tracked = {format_value(given)} is not valid. Give paths in quotes, as in "
            '["population.csv"].'
        )
    try:
        return {name: content_hash(base / Path(name).expanduser()) for name in sorted(names)}
    except OSError as error:
        raise InputError(
            f"{where}: cannot read the tracked {error.filename}: {error.strerror}. Paths start "
            "from the folder of the workflow file."
        ) from None


def files_in(path: Path) -> list[Path]:
    """Return a file, or the files under a folder, less hidden ones, caches and results."""
    files, size = [] if path.is_dir() else [path], 0
    for folder, inner, names in os.walk(path, followlinks=True):
        inner[:] = [n for n in inner if _counts(n) and not Path(folder, n, ".matchboot").exists()]
        files += [Path(folder, name) for name in names if _counts(name)]
        if len(files) > limits.TRACKED_FILES:
            break
    for file in files:
        size += file.stat().st_size
    if len(files) > limits.TRACKED_FILES or size > limits.DATA_BYTES:
        raise InputError(
            f"{path} is too large to track. The limits are {limits.TRACKED_FILES:,} files and "
            f"{limits.DATA_BYTES:,} bytes. List only what your code opens."
        )
    return sorted(file for file in files if file.is_file())


def _counts(name: str) -> bool:
    return not name.startswith((".", "~$")) and name not in ("__pycache__", "Thumbs.db")


def content_hash(path: Path) -> str:
    """Hash a file's bytes, or the names and bytes of a folder's files."""
    hashes = {}
    for file in files_in(path):
        found = file.stat()
        marks = found.st_size, found.st_mtime_ns, found.st_ctime_ns
        hashes[file.relative_to(path).as_posix()] = _file_hash(file, *marks)
    return hashes["."] if "." in hashes else digest(hashes)


@lru_cache(maxsize=2 * limits.TRACKED_FILES)
def _file_hash(path: Path, *_marks: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def differing(tracked: Tracked) -> str | None:
    """Name a file or folder that is absent here, or not what the study was planned on."""
    for name, known in tracked.hashes.items():
        with contextlib.suppress(OSError):
            if content_hash(tracked.path_of(name)) == known:
                continue
        return name
    return None


@contextlib.contextmanager
def in_use(tracked: Tracked) -> Iterator[None]:
    """Run users' code in the workflow's folder, if the study tracks anything.

    R starts in that folder in any case, and learns it from ``workflow_folder``.
    """
    with contextlib.ExitStack() as stack:
        stack.callback(_workflow_folder.reset, _workflow_folder.set(tracked.base))
        if tracked.hashes:
            stack.enter_context(contextlib.chdir(tracked.base))
            stack.callback(_in_force.reset, _in_force.set(digest(tracked.hashes)))
        yield


def workflow_folder() -> str:
    """Return the folder of the workflow in use, or empty text if there is no workflow."""
    return _workflow_folder.get()


def in_force() -> str:
    """Return a hash of the files in use. Code that may have read others must be loaded again."""
    return _in_force.get()
