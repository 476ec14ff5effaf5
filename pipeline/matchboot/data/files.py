"""Reading the wanted columns of a data file. Its content, not its name, says what it is."""

import gzip
import importlib.util
import io
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq

from matchboot.core import limits
from matchboot.core.errors import InputError, listing, suggest
from matchboot.data.delimited import read_delimited
from matchboot.data.table import (
    HEADER_SEARCH,
    Table,
    check_size,
    find_columns,
    from_frame,
    header_score,
)

_PACKAGED = "causaldata:"
_MOST_LABELS = 1000  # a Stata column with more values is taken to have no labels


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


def read_bytes(path: Path, source: str) -> bytes:
    """Return a file's content, if it is within the limit."""
    try:
        if path.stat().st_size > limits.DATA_BYTES:
            raise _too_large(source)
        return path.read_bytes()
    except OSError as error:
        nearby = suggest(path.name, (other.name for other in path.parent.glob("*.*")))
        hint = nearby if nearby.startswith("Did") else "Check the path."
        raise InputError(f"{source}: cannot read it: {error.strerror}. {hint}") from None


def _too_large(source: str) -> InputError:
    return InputError(
        f"{source} holds over {limits.DATA_BYTES:,} bytes. Save only the columns in use."
    )


def read_table(content: bytes, wanted: Sequence[str], source: str) -> Table:
    """Read the wanted columns of a file's content."""
    kind = "gzip"
    try:
        if content.startswith(b"\x1f\x8b"):
            content = _unzipped(content, source)
        if content.startswith(b"PAR1"):
            kind = "Parquet"
            return _parquet(content, wanted, source)
        if content.startswith(
            (b"<stata_dta>", *(bytes([v, o, 1]) for v in range(104, 116) for o in (1, 2)))
        ):
            kind = "Stata"
            return _stata(content, wanted, source)
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            kind = "Excel"
            return _excel(content, wanted, source)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own
        raise InputError(
            f"{source} starts like a file of {kind}, but cannot be read as one ({error}). It may "
            "be cut short, or a zip archive. Unpack it or save it again, as CSV if need be."
        ) from None
    return read_delimited(content, wanted, source)


def _unzipped(content: bytes, source: str) -> bytes:
    out, file = io.BytesIO(), gzip.GzipFile(fileobj=io.BytesIO(content))
    while piece := file.read(1 << 24):
        if out.write(piece) and out.tell() > limits.DATA_BYTES:
            raise _too_large(source)
    return out.getvalue()


def _numbered(table: Table, first: int = 1) -> Table:
    table.places = pd.RangeIndex(first, first + len(table.places))
    return table


def _parquet(content: bytes, wanted: Sequence[str], source: str) -> Table:
    file = pq.ParquetFile(io.BytesIO(content))
    names = file.schema_arrow.names
    chosen = list(dict.fromkeys(names[at] for at in find_columns(names, wanted, source).values()))
    check_size(file.metadata.num_rows, len(chosen), source)
    return _numbered(from_frame(file.read(chosen).to_pandas(ignore_metadata=True), wanted, source))


def _stata(content: bytes, wanted: Sequence[str], source: str) -> Table:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of encodings and labels in columns that may not be in use
        codes = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
        table = _numbered(from_frame(codes, wanted, source))
        for name, at in find_columns(list(codes), wanted, source).items():
            if table.columns[name].nunique() > _MOST_LABELS:
                continue
            try:
                column = pd.read_stata(io.BytesIO(content), columns=[codes.columns[at]]).iloc[:, 0]
            except ValueError:  # two codes share a label
                table.ill_labelled.add(name)
                continue
            if isinstance(column.dtype, pd.CategoricalDtype):
                if all(isinstance(label, str) for label in column.cat.categories):
                    table.labels[name] = column
                else:
                    table.ill_labelled.add(name)
    return table


def _excel(content: bytes, wanted: Sequence[str], source: str) -> Table:
    book, score = pd.ExcelFile(io.BytesIO(content)), header_score(wanted)
    best = {}
    for sheet in book.sheet_names:
        head = pd.read_excel(
            book, sheet, header=None, nrows=HEADER_SEARCH, dtype=object, keep_default_na=False
        )
        scores = [score(list(row)) for row in head.itertuples(index=False)]
        if scores:
            best[sheet] = max(scores), scores.index(max(scores))
    if not best:
        raise InputError(f"{source} is empty.")
    top = max(found for found, _ in best.values())
    sheets = [sheet for sheet, (found, _) in best.items() if found == top]
    if len(sheets) > 1 and top[0] == len(set(wanted)):
        raise InputError(
            f"{source}: the sheets {listing(sheets)} all have these columns. Save one on its own."
        )
    cells, start = (
        pd.read_excel(book, sheets[0], header=None, dtype=object, keep_default_na=False),
        best[sheets[0]][1],
    )
    body = cells.iloc[start + 1 :].set_axis(cells.iloc[start].tolist(), axis=1)
    body.index += 1
    return from_frame(body[body.ne("").any(axis=1)], wanted, f"{source}, sheet {sheets[0]}")
