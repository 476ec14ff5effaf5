"""Reading the wanted columns of a data file. Its content, not its name, says what it is."""

import importlib
import importlib.util
import os
import re
import zipfile
from pathlib import Path

from matchboot.core.errors import InputError, suggest
from matchboot.data.content import ZIP, Content, readable
from matchboot.data.table import Table, Wanted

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
    "Excel": (ZIP + rb"|\xd0\xcf\x11\xe0", "excel.read"),
}
_NOT_READ = {
    "an OpenDocument file": ZIP + rb".{26}mimetype",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*|LIB CONTROL",
    "a SAS catalog": rb"\0{12}\xc2\xea\x81\x63",
    "a Python pickle, which can run code": rb"\x80[\x02-\x05]",
    "an HDF5 file": rb"\x89HDF",
    "a NetCDF file": rb"CDF[\x01\x02]",
    "an SQLite database": rb"SQLite format 3",
    "a DuckDB database": rb".{8}DUCK[^ -~]",
    "an Access database": rb"\0\x01\0\0Standard (Jet|ACE)",
    "a MATLAB file": rb"MATLAB \d\.\d MAT",
    "a NumPy array": rb"\x93NUMPY",
    "an ORC file": rb"ORC[^ -~]",
    "an Avro file": rb"Obj\x01",
    "a qs file of R": rb"\x0b\x0e\x0a[\x0c\xc1]",
    "a tar archive": rb".{257}ustar[\0 ]",
    "a 7z or RAR archive": rb"7z\xbc\xaf|Rar!\x1a",
    "a PDF": rb"%PDF-",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "JSON": rb"(\xef\xbb\xbf)?\s*(\[\s*[\[{]|\{\s*\"[^\"]*\"\s*:)",
    "a web page or XML": rb"(\xef\xbb\xbf)?\s*<(?i:\?xml|!doctype|html|table)",
    "a Git LFS pointer, not the data": rb"version https://git-lfs",
}
_WITH_SHEETS = ("Excel", "R")


def resolve(data: str, base: Path) -> Path:
    """Return the file that a path, or ``causaldata:NAME``, stands for."""
    if not data.startswith(_PACKAGED):
        return Path(os.path.normpath(base / Path(data).expanduser()))  # the base may not exist yet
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


def read_table(path: Path, wanted: Wanted, source: str) -> Table:
    """Read the wanted columns of a file."""
    with readable(path, source) as file:
        kind = "zip"
        try:
            content = Content(file, source)
            kind = content.packing or "text"
            name, reader = _format(content)
            kind = name or kind
            if wanted.sheet is not None and name not in _WITH_SHEETS:
                raise InputError(
                    f"{source} is a file of {name or 'text'}, which has no sheets. Leave out "
                    f"--sheet {wanted.sheet}."
                )
            module, _, function = f"matchboot.data.formats.{reader}".rpartition(".")
            table: Table = getattr(importlib.import_module(module), function)(content, wanted)
        except (InputError, ImportError):
            raise
        except MemoryError:
            raise InputError(
                f"{source} does not fit in this machine's memory. Save only the columns in use."
            ) from None
        except Exception as error:  # each library has its own
            if kind == "text" and not isinstance(error, OSError):
                raise
            raise InputError(
                f"{source} starts like a file of {kind}, but cannot be read as one "
                f"({str(error)[:200]}). It may be cut short or have a password. Save it again, as "
                "CSV if need be."
            ) from None
    return table


def _format(content: Content) -> tuple[str | None, str]:
    """Return the name of a file's format, or None for text, and its reader."""
    start = content.start()
    other = next((name for name, mark in _NOT_READ.items() if re.match(mark, start, re.S)), None)
    if not other and start.startswith(ZIP) and zipfile.is_zipfile(content.path):
        with zipfile.ZipFile(content.path) as archive:
            parts = {
                "xl/workbook.bin": "a binary Excel workbook",
                "word/document.xml": "a Word file",
            }
            other = next((parts[name] for name in archive.namelist() if name in parts), None)
    if other:
        raise InputError(
            f"{content.source} is {other}. matchboot reads CSV and its kin, Parquet, Feather, "
            "Excel (.xlsx, .xls), Stata, SPSS, SAS and R files. Export the table as one of those, "
            "or pass it as a pandas DataFrame."
        )
    found = ((name, read) for name, (mark, read) in _READ.items() if re.match(mark, start, re.S))
    return next(found, (None, "text.read"))
