"""Sorting what lies in the ``replications`` folder into sound partitions and everything else.

File names are checked and not trusted, because people copy, rename and move files. So the name
and the place of each partition are compared with the metadata inside it.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from matchboot.store.folder import Folder
from matchboot.store.partition import Contents, Damaged, Partition

_DESIGN_KEY = re.compile(r"[0-9a-f]{16}")
_HIDDEN_PREFIXES = (".", "_")  # Parquet readers skip names that start so


class SoundPartition(NamedTuple):
    """A partition whose name and place agree with its metadata."""

    partition: Partition
    contents: Contents
    arrived_ns: int  # the time at which the file was last written, copied or moved


def survey(folder: Folder, *, verify: bool) -> Iterator[SoundPartition | Damaged]:
    """Judge every file that a Parquet reader would take for data.

    With ``verify``, every byte of a partition is checked, and otherwise only its metadata. A shard
    sees only the partitions that overlap its own replications.
    """
    for entry in _visible_entries(folder.replications):
        if folder.spans is not None and entry.name not in folder.spans:
            continue
        if entry.is_dir() and _DESIGN_KEY.fullmatch(entry.name):
            yield from _survey_design(folder, entry, verify=verify)
        else:
            yield from _report_stray(entry)


def _survey_design(
    folder: Folder, design_folder: os.DirEntry[str], *, verify: bool
) -> Iterator[SoundPartition | Damaged]:
    shard_span = None if folder.spans is None else folder.spans[design_folder.name]
    for entry in _visible_entries(Path(design_folder.path)):
        if not entry.is_file():
            yield from _report_stray(entry)
            continue
        try:
            if shard_span is None or Partition.at(Path(entry.path)).overlaps(shard_span):
                yield _examine(folder, entry, verify=verify)
        except Damaged as damage:
            # A file that is gone is not damaged: a live run has just set it aside.
            if os.path.lexists(entry):
                yield damage
        except FileNotFoundError:
            continue


def _examine(folder: Folder, entry: os.DirEntry[str], *, verify: bool) -> SoundPartition:
    """Check a file, unless this command has checked it already and it has not changed since."""
    stat = entry.stat()
    file_state = (entry.path, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
    # An earlier check of every byte also answers a request to check only the metadata.
    sound: SoundPartition | None = folder.examined.get((*file_state, True))
    if sound is None:
        sound = folder.examined.get((*file_state, verify))
    if sound is not None:
        return sound

    partition = Partition.at(Path(entry.path))
    contents = partition.examine(verify=verify or stat.st_size != partition.size)
    folder.check_format(contents.format)
    if contents.design != partition.path.parent.name:
        raise Damaged(partition.path, f"it holds rows of another design, {contents.design}")
    # To save memory, all partitions that hold the same cells share one list of them.
    cells = folder.cells_by_group.setdefault(partition.group, contents.cells)
    sound = SoundPartition(partition, contents._replace(cells=cells), stat.st_ctime_ns)
    folder.examined[*file_state, verify] = sound
    return sound


def _report_stray(entry: os.DirEntry[str]) -> Iterator[Damaged]:
    """Report a file or folder that matchboot did not make. An empty folder does no harm.

    A folder is reported as a whole, so that nothing is ever moved out through a link.
    """
    if not entry.is_dir():
        yield Damaged(Path(entry.path), "matchboot did not put it there")
    elif entry.is_symlink() or _visible_entries(Path(entry.path)):
        yield Damaged(Path(entry.path), "matchboot did not put this folder there")


def _visible_entries(folder: Path) -> list[os.DirEntry[str]]:
    try:
        entries = os.scandir(folder)
        return [entry for entry in entries if not entry.name.startswith(_HIDDEN_PREFIXES)]
    except (FileNotFoundError, NotADirectoryError):
        return []
