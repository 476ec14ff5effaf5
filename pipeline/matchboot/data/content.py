"""A data file's bytes, unpacked as a stream and never beyond the limit."""

import bz2
import contextlib
import io
import lzma
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from matchboot.core import limits
from matchboot.core.errors import InputError, listing, suggest

_PIECE = 1 << 22
_Opener = Callable[[IO[bytes]], Any]
_PACKINGS: dict[bytes, tuple[str, _Opener]] = {
    b"\x1f\x8b": ("gzip", lambda file: pa.CompressedInputStream(file, "gzip")),
    **{b"BZh%d1AY&SY" % level: ("bzip2", bz2.BZ2File) for level in range(1, 10)},
    b"\xfd7zXZ\0": ("xz", lzma.LZMAFile),
    b"\x28\xb5\x2f\xfd": ("zstd", lambda file: pa.CompressedInputStream(file, "zstd")),
}
ZIP = b"PK\x03\x04"
_DOCUMENT_PARTS = {"[Content_Types].xml", "mimetype"}  # of a workbook, which is a zip file too


class Content:
    """What a file holds, once it is unpacked."""

    def __init__(self, path: Path, source: str) -> None:
        self.path, self.source = path, source
        with path.open("rb") as file:
            start = file.read(16)
        self.packing: str | None = None
        self._unpack: _Opener = lambda file: file
        for mark, found in _PACKINGS.items():
            if start.startswith(mark):
                self.packing, self._unpack = found
        if start.startswith(ZIP) and zipfile.is_zipfile(path) and (name := self._only_member()):
            self.packing, self._unpack = "zip", lambda file: zipfile.ZipFile(file).open(name)  # noqa: SIM115

    def _only_member(self) -> str | None:
        with zipfile.ZipFile(self.path) as archive:
            members = archive.infolist()
        check_bytes(sum(member.file_size for member in members), self.source)
        names = [m.filename for m in members if not m.is_dir() and "__MACOSX" not in m.filename]
        if _DOCUMENT_PARTS & set(names):
            return None
        if len(names) != 1:
            raise InputError(
                f"{self.source} is a zip archive of {len(names)} files ({listing(names)}). Unpack "
                "the one to use."
            )
        return names[0]

    @contextlib.contextmanager
    def open(self, most: int = limits.DATA_BYTES) -> Iterator[IO[bytes]]:
        """Open it for reading from the start."""
        with self.path.open("rb") as file:
            yield io.BufferedReader(_Bounded(self._unpack(file), self.source, most), _PIECE >> 6)

    def pieces(self, most: int = limits.DATA_BYTES) -> Iterator[bytes]:
        """Yield it in pieces."""
        with self.open(most) as file:
            while piece := file.read(_PIECE):
                yield piece

    def start(self, size: int = 4096) -> bytes:
        """Return its first bytes."""
        with self.open() as file:
            return file.read(size)

    @contextlib.contextmanager
    def as_file(self, most: int = limits.DATA_BYTES) -> Iterator[Path]:
        """Give a path to it, for a library that needs to jump about in it."""
        if not self.packing:
            check_bytes(self.path.stat().st_size, self.source, most)
            yield self.path
            return
        for _ in self.pieces(most):  # so that nothing beyond the limit reaches the disk
            pass
        with self.open() as file, _spooled(file) as path:
            yield path


class _Bounded(io.RawIOBase):
    def __init__(self, stream: Any, source: str, most: int) -> None:
        self._stream, self._source, self._most, self._count = stream, source, most, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size: int = self._stream.readinto(buffer)
        self._count += size
        check_bytes(self._count, self._source, self._most)
        return size


def check_bytes(size: int, source: str, most: int = limits.DATA_BYTES) -> None:
    """Refuse a file beyond the limit."""
    if size > most:
        raise InputError(
            f"{source} holds over {most:,} bytes, which is the limit for such a file, unpacked. "
            "Save only the columns in use."
        )


@contextlib.contextmanager
def _spooled(file: IO[bytes]) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="matchboot-") as folder:
        with (path := Path(folder, "data")).open("wb") as copy:
            shutil.copyfileobj(file, copy, _PIECE)
        yield path


@contextlib.contextmanager
def readable(path: Path, source: str) -> Iterator[Path]:
    """Give the path of a file within the limit that can be read many times, as a pipe cannot."""
    try:
        file = path.open("rb")
    except OSError as error:
        nearby = suggest(path.name, (other.name for other in path.parent.glob("*.*")))
        hint = nearby if nearby.startswith("Did") else "Check the path."
        raise InputError(f"{source}: cannot read it: {error.strerror}. {hint}") from None
    with file:
        if path.is_file():
            check_bytes(path.stat().st_size, source)
            yield path
        else:
            with _spooled(io.BufferedReader(_Bounded(file, source, limits.DATA_BYTES))) as copy:
                yield copy
