"""Reading the wanted columns of a data file. Its first bytes, not its name, give its format."""

import importlib
import importlib.util
import os
import re
from pathlib import Path
from typing import NamedTuple

from matchboot.core.errors import InputError, suggest
from matchboot.core.paths import within
from matchboot.core.text import encodable
from matchboot.data.table import RawTable
from matchboot.data.unpacking import ZIP, first_bytes, rereadable, unpacked
from matchboot.data.wanted import Wanted


class _FileFormat(NamedTuple):
    """A format that can be read. Its reader is imported only when a file needs it."""

    name: str
    signature: bytes  # the pattern of the file's first bytes
    module: str  # in ``matchboot.data.formats``
    function: str
    has_sheets: bool = False


_FORMATS = [
    _FileFormat("Parquet", rb"PAR1", "arrow", "parquet"),
    _FileFormat("Feather", rb"ARROW1\0|FEA1|\xff{4}...\0", "arrow", "feather"),
    _FileFormat("Stata", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", "packages", "stata"),
    _FileFormat("SPSS", rb"\$FL[23]", "packages", "spss"),
    _FileFormat("SPSS portable", rb".{0,200}ASCII SPSS PORT FILE", "packages", "spss_portable"),
    _FileFormat("SAS", rb"\0{12}\xc2\xea\x81\x60", "packages", "sas"),
    _FileFormat("SAS transport", rb"HEADER RECORD\*{7}LIB", "packages", "sas_transport"),
    _FileFormat(
        "R",
        rb"RD[AXB][23]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n",
        "r",
        "read",
        has_sheets=True,
    ),
    _FileFormat(
        "Excel", ZIP + rb"(?!.{26}mimetype)|\xd0\xcf\x11\xe0", "excel", "read", has_sheets=True
    ),
]
_TEXT = _FileFormat("text", b"", "text", "read")  # a file that has no known signature
_REFUSED = {  # how a message describes a file, and the pattern of its first bytes
    "a Python pickle, which can run code": rb"\x80[\x02-\x05]",
    "an HDF5 file": rb"\x89HDF",
    "an SQLite database": rb"SQLite format 3",
    "an OpenDocument file": ZIP + rb".{26}mimetype",
    "a PDF": rb"%PDF-",
    "JSON": rb"(\xef\xbb\xbf)?\s*(\[\s*[\[{]|\{\s*\"[^\"]*\"\s*:)",
    "a web page or XML": rb"(\xef\xbb\xbf)?\s*<(?i:\?xml|!doctype|html|table)",
    "a Git LFS pointer, not the data": rb"version https://git-lfs",
    "not text, nor of a known format": rb"[^\n]*?(\0{4}|[\x01-\x08][^\n]*[\x01-\x08]{2})",
}
_CAUSALDATA = "causaldata:"


def resolve_data_path(data: str, base: Path) -> Path:
    """Return the file that ``causaldata:NAME``, or a path from the folder ``base``, stands for."""
    if not data.startswith(_CAUSALDATA):
        return Path(os.path.normpath(within(base, data)))  # the base may not exist yet
    package = importlib.util.find_spec("causaldata")
    if package is None or package.origin is None:
        raise InputError(
            f"{data} comes from the package causaldata, which is not installed. Install it with: "
            "pip install causaldata (it is matchboot's extra `data`)"
        )
    files = sorted(Path(package.origin).parent.glob("*/*"))
    data_sets = {path.parent.name: path for path in files if path.suffix in (".dta", ".csv")}
    name = data.removeprefix(_CAUSALDATA)
    if name not in data_sets:
        raise InputError(f"causaldata has no data set {name!r}. {suggest(name, data_sets)}")
    return data_sets[name]


def read_table(path: Path, wanted: Wanted, source: str) -> RawTable:
    """Read the wanted columns of a file. ``source`` is how messages name the file."""
    source = encodable(source)
    description = "a packed file"
    try:
        with rereadable(path, source) as on_disk, unpacked(on_disk, source) as content:
            file_format = _format_of(first_bytes(content), source)
            description = f"a file of {file_format.name}"
            if wanted.sheet is not None and not file_format.has_sheets:
                raise InputError(
                    f"{source} is {description}, which has no sheets. Leave out --sheet "
                    f"{wanted.sheet}."
                )
            module = importlib.import_module(f"matchboot.data.formats.{file_format.module}")
            read = getattr(module, file_format.function)
            table: RawTable = read(content, wanted, source)
    except (InputError, ImportError):
        raise
    except MemoryError:
        raise InputError(
            f"{source} does not fit in this machine's memory. Save only the columns in use."
        ) from None
    except Exception as error:  # each library raises errors of its own classes
        raise InputError(
            f"{source} starts like {description}, but cannot be read as one ({str(error)[:200]}). "
            "It may be cut short or have a password. Save it again, as CSV if need be."
        ) from None
    return table


def _format_of(start: bytes, source: str) -> _FileFormat:
    for file_format in _FORMATS:
        if re.match(file_format.signature, start, re.DOTALL):
            return file_format
    for description, signature in _REFUSED.items():
        if re.match(signature, start, re.DOTALL):
            raise InputError(
                f"{source} is {description}. matchboot reads CSV and its kin, Parquet, Feather, "
                "Excel (.xlsx, .xls), Stata, SPSS, SAS and R files. Export the table as one of "
                "those, or pass it as a pandas DataFrame."
            )
    return _TEXT
