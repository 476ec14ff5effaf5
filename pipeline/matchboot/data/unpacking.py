"""Turning a pipe or a compressed file into an ordinary file, within the limit of size."""

import bz2
import contextlib
import gzip
import lzma
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from matchboot.core import limits
from matchboot.core.errors import InputError, listing, suggest

ZIP = b"PK\x03\x04"
"""The first bytes of a zip archive."""

_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {  # by the pattern of the first bytes
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype"}  # a workbook is a zip archive too
_COPY_BYTES = 1 << 22  # the number of bytes that are copied at a time
_SIGNATURE_BYTES = 1024  # this many first bytes are enough to tell any format


@contextlib.contextmanager
def rereadable(path: Path, source: str) -> Iterator[Path]:
    """Give a path that can be read many times: that of the file, or of a copy if it is a pipe."""
    try:
        file = path.open("rb")
    except OSError as error:
        suggestion = suggest(path.name, (other.name for other in path.parent.glob("*.*")))
        hint = suggestion if suggestion.startswith("Did") else "Check the path."
        raise InputError(f"{source}: cannot read it: {error.strerror}. {hint}") from None
    with file:
        if path.is_file():
            check_bytes(path.stat().st_size, source)
            yield path
        else:
            with _temporary_copy(file, source) as copy:
                yield copy


@contextlib.contextmanager
def unpacked(path: Path, source: str) -> Iterator[Path]:
    """Give the path of what a compressed file holds, or else of the file itself."""
    with path.open("rb") as file:
        stream = _decompressed(file, file.peek(_SIGNATURE_BYTES), source)
        if stream is None:
            yield path
        else:
            with _temporary_copy(stream, source) as copy:
                yield copy


def _decompressed(file: IO[bytes], start: bytes, source: str) -> IO[bytes] | None:
    """Open the content of a file that has these first bytes, if the file is compressed."""
    if start.startswith(ZIP):
        return _only_member(zipfile.ZipFile(file), source)
    for signature, decompress in _DECOMPRESSORS.items():
        if re.match(signature, start):
            stream: IO[bytes] = decompress(file)
            return stream
    return None


def _only_member(archive: zipfile.ZipFile, source: str) -> IO[bytes] | None:
    """Open the single file in a zip archive, unless the archive is a workbook."""
    members = archive.infolist()
    check_bytes(sum(member.file_size for member in members), source)
    names = [
        member.filename
        for member in members
        if not member.is_dir() and "__MACOSX" not in member.filename
    ]
    if _WORKBOOK_MEMBERS & set(names):
        return None
    if len(names) != 1:
        raise InputError(
            f"{source} is a zip archive of {len(names)} files ({listing(names)}). Unpack the one "
            "to use."
        )
    return archive.open(names[0])


@contextlib.contextmanager
def _temporary_copy(stream: IO[bytes], source: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="matchboot-") as folder:
        path = Path(folder, "data")
        with path.open("wb") as copy:
            for piece in iter(lambda: stream.read(_COPY_BYTES), b""):
                check_bytes(copy.tell() + len(piece), source)
                copy.write(piece)
        yield path


def check_bytes(size: int, source: str, *, limit: int | None = None) -> None:
    """Refuse a file that is beyond a limit, which by default is that of any data file."""
    limit = limit or limits.DATA_BYTES
    if size > limit:
        raise InputError(
            f"{source} holds over {limit:,} bytes, which is the limit for such a file, unpacked. "
            "Save only the columns in use."
        )


def first_bytes(path: Path) -> bytes:
    """Return enough of a file to tell its format."""
    with path.open("rb") as file:
        return file.read(_SIGNATURE_BYTES)
