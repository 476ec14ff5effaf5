"""Reading the wanted columns of a data file. Its content, not its name, says what it is."""

import importlib
import importlib.util
import os
import re
from pathlib import Path

from matchboot.core.errors import InputError, suggest
from matchboot.core.paths import within
from matchboot.core.text import encodable
from matchboot.data.table import RawTable, Wanted
from matchboot.data.unpacking import ZIP, first_bytes, readable, unpacked

_PACKAGED = "causaldata:"
_READ = {  # how a format starts, and the function of ``matchboot.data.formats`` that reads it
    "Parquet": (rb"PAR1", "arrow.parquet"),
    "Feather": (rb"ARROW1\0|FEA1|\xff{4}...\0", "arrow.feather"),
    "Stata": (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", "packages.stata"),
    "SPSS": (rb"\$FL[23]", "packages.spss"),
    "SPSS portable": (rb".{0,200}ASCII SPSS PORT FILE", "packages.spss_portable"),
    "SAS": (rb"\0{12}\xc2\xea\x81\x60", "packages.sas"),
    "SAS transport": (rb"HEADER RECORD\*{7}LIB", "packages.sas_transport"),
    "R": (rb"RD[AXB][23]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n", "r.read"),
    "Excel": (ZIP + rb"(?!.{26}mimetype)|\xd0\xcf\x11\xe0", "excel.read"),
}
_NOT_READ = {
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
_WITH_SHEETS = ("Excel", "R")


def resolve(data: str, base: Path) -> Path:
    """Return the file that a path, or ``causaldata:NAME``, stands for."""
    if not data.startswith(_PACKAGED):
        return Path(os.path.normpath(within(base, data)))  # the base may not exist yet
    found = importlib.util.find_spec("causaldata")
    if found is None or found.origin is None:
        raise InputError(
            f"{data} comes from the package causaldata, which is not installed. Install it with: "
            "pip install causaldata (it is matchboot's extra `data`)"
        )
    files = Path(found.origin).parent.glob("*/*")
    sets = {path.parent.name: path for path in sorted(files) if path.suffix in (".dta", ".csv")}
    if (name := data.removeprefix(_PACKAGED)) not in sets:
        raise InputError(f"causaldata has no data set {name!r}. {suggest(name, sets)}")
    return sets[name]


def read_table(path: Path, wanted: Wanted, source: str) -> RawTable:
    """Read the wanted columns of a file."""
    kind = "a packed file"
    source = encodable(source)
    try:
        with readable(path, source) as given, unpacked(given, source) as file:
            name, reader = _format(first_bytes(file), source)
            kind = f"a file of {name}"
            if wanted.sheet is not None and name not in _WITH_SHEETS:
                raise InputError(
                    f"{source} is {kind}, which has no sheets. Leave out --sheet {wanted.sheet}."
                )
            module, _, function = f"matchboot.data.formats.{reader}".rpartition(".")
            table: RawTable = getattr(importlib.import_module(module), function)(
                file, wanted, source
            )
    except (InputError, ImportError):
        raise
    except MemoryError:
        raise InputError(
            f"{source} does not fit in this machine's memory. Save only the columns in use."
        ) from None
    except Exception as error:  # each library has its own
        raise InputError(
            f"{source} starts like {kind}, but cannot be read as one ({str(error)[:200]}). It may "
            "be cut short or have a password. Save it again, as CSV if need be."
        ) from None
    return table


def _format(start: bytes, source: str) -> tuple[str, str]:
    """Return the name of a file's format, and its reader."""
    ours = [(name, read) for name, (mark, read) in _READ.items() if re.match(mark, start, re.S)]
    for other, mark in () if ours else _NOT_READ.items():
        if re.match(mark, start, re.S):
            raise InputError(
                f"{source} is {other}. matchboot reads CSV and its kin, Parquet, Feather, Excel "
                "(.xlsx, .xls), Stata, SPSS, SAS and R files. Export the table as one of those, "
                "or pass it as a pandas DataFrame."
            )
    return ours[0] if ours else ("text", "text.read")
