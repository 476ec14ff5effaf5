"""The one way to save a file that a user names.

It overwrites neither an input of the command nor a file that belongs to a study. Files are compared
and not their names, because one file can have several names. A link is replaced and not followed.
"""

from collections.abc import Iterable
from pathlib import Path

from matchboot.core.errors import InputError
from matchboot.store.folder import OWN_NAMES, Folder, PathLike, write_whole
from matchboot.store.writer import disk_errors


def check_target(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """Return where a file of this name would go, or refuse the name."""
    target = Path(path).expanduser()
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"Cannot write {path}. Give a file's name in a folder that exists.")

    for input_name in inputs:
        input_path = Path(input_name).expanduser()
        if target.exists() and input_path.exists() and target.samefile(input_path):
            raise InputError(
                f"{path} is the input {input_path}, and would be overwritten. Give another name."
            )

    # If the target is a link, then neither the link nor what it points to may be a study's.
    for place in {target.resolve(), target.parent.resolve() / target.name}:
        for parent in place.parents:
            folder = Folder(parent)
            if _belongs_to_study(place, folder):
                raise InputError(f"{path} belongs to the study in {folder}. Give another name.")
    return target


def _belongs_to_study(place: Path, folder: Folder) -> bool:
    """Whether ``folder`` is a results folder, and ``place`` is among matchboot's files in it."""
    top_name = place.relative_to(folder.path).parts[0]
    is_reserved = top_name.lower() in OWN_NAMES
    is_data_copy = place.parent == folder.path and place.match("data-*.parquet")
    return (is_reserved or is_data_copy) and (folder.manifest.exists() or folder.work.exists())


def save(
    path: PathLike,
    content: bytes | Iterable[bytes],
    inputs: Iterable[PathLike] = (),
    *,
    private: bool = False,
) -> None:
    """Write a file whole, in place of any link. Only its owner may read a ``private`` file."""
    target = check_target(path, inputs)
    with disk_errors(target):
        write_whole(target, content, private=private)
