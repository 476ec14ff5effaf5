"""Files and folders that a user's code opens itself, and that an entry lists as ``tracked``.

Their hashes enter the entry's fingerprint, so an edit to one of them makes the stored rows stale.
"""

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

_hash_in_use = ContextVar("tracked", default="")
_workflow_folder = ContextVar("workflow_folder", default="")


def hashes_of(value: Any, base: Path, *, where: str) -> dict[str, str]:
    """Check an entry's value of ``tracked``, and return the hash of each file or folder in it.

    The paths start from ``base``.
    """
    names = value if isinstance(value, list) else [value]
    if not all(isinstance(name, str) and name for name in names):
        raise InputError(
            f"{where}: tracked = {format_value(value)} is not valid. Give paths in quotes, as in "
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
    """Return the files that a tracked path stands for: the file itself, or those under the folder.

    Hidden files, caches and results folders are left out.
    """
    files = [] if path.is_dir() else [path]
    for folder, subfolders, names in os.walk(path, followlinks=True):
        # os.walk descends only into the subfolders that remain in this list.
        subfolders[:] = [name for name in subfolders if _is_input_folder(Path(folder, name))]
        files += [Path(folder, name) for name in names if not _is_hidden_or_cache(name)]
        if len(files) > limits.TRACKED_FILES:
            break
    n_bytes = sum(file.stat().st_size for file in files)
    if len(files) > limits.TRACKED_FILES or n_bytes > limits.DATA_BYTES:
        raise InputError(
            f"{path} is too large to track. The limits are {limits.TRACKED_FILES:,} files and "
            f"{limits.DATA_BYTES:,} bytes. List only what your code opens."
        )
    return sorted(file for file in files if file.is_file())


def _is_input_folder(folder: Path) -> bool:
    """Say whether a folder is neither hidden, nor a cache, nor the results folder of a study."""
    return not _is_hidden_or_cache(folder.name) and not (folder / ".matchboot").exists()


def _is_hidden_or_cache(name: str) -> bool:
    # Excel keeps a file whose name starts with ~$ beside each open workbook.
    return name.startswith((".", "~$")) or name in ("__pycache__", "Thumbs.db")


def content_hash(path: Path) -> str:
    """Hash a file's bytes, or the names and bytes of a folder's files."""
    hashes = {}
    for file in files_in(path):
        status = file.stat()
        version = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        hashes[file.relative_to(path).as_posix()] = _file_hash(file, version)
    if "." in hashes:  # the path is itself a file
        return hashes["."]
    return digest(hashes)


@lru_cache(maxsize=2 * limits.TRACKED_FILES)
def _file_hash(path: Path, version: tuple[int, int, int]) -> str:
    """Hash a file. ``version`` is only part of the cache's key, so that an edit is noticed."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def first_changed_path(tracked: Tracked) -> str | None:
    """Name the first tracked path that is missing on this host or has changed since planning."""
    for name, planned_hash in tracked.hashes.items():
        try:
            if content_hash(tracked.path_of(name)) != planned_hash:
                return name
        except OSError:
            return name
    return None


@contextlib.contextmanager
def using_tracked_files(tracked: Tracked) -> Iterator[None]:
    """Make the workflow's folder the working directory, if the study tracks anything.

    A user's code can then open its tracked files by their relative paths. R starts in that folder
    even if nothing is tracked, and learns the folder from ``workflow_folder``.
    """
    with contextlib.ExitStack() as stack:
        folder_token = _workflow_folder.set(tracked.base)
        stack.callback(_workflow_folder.reset, folder_token)
        if tracked.hashes:
            stack.enter_context(contextlib.chdir(tracked.base))
            hash_token = _hash_in_use.set(digest(tracked.hashes))
            stack.callback(_hash_in_use.reset, hash_token)
        yield


def workflow_folder() -> str:
    """Return the folder of the workflow in use, or empty text if there is no workflow."""
    return _workflow_folder.get()


def hash_in_use() -> str:
    """Return one hash of all the tracked files in use, or empty text if there are none.

    A user's code may read those files while it loads, so it is loaded again when this hash changes.
    """
    return _hash_in_use.get()
