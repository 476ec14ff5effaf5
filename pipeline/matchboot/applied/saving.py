"""Files that a result writes."""

import os
from collections.abc import Iterable
from pathlib import Path

from matchboot.core.errors import InputError
from matchboot.store.folder import PathLike
from matchboot.store.writer import disk_errors


def save(path: PathLike, pieces: Iterable[bytes], data: object) -> None:
    """Write a file, unless it is the ``data``."""
    target = Path(path)
    if isinstance(data, str | os.PathLike) and Path(data).resolve() == target.resolve():
        raise InputError(f"{path} is the data file, and would be overwritten. Give another name.")
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"Cannot write {path}. Give a file's name in a folder that exists.")
    with disk_errors(target), target.open("wb") as file:
        file.writelines(pieces)
