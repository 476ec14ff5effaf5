"""CSV and its kin: any usual separator and encoding, with titles, comments and empty rows."""

import codecs
import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, product
from typing import Any

import pandas as pd
import pyarrow as pa

from matchboot.core.errors import InputError, counted
from matchboot.data.table import HEADER_SEARCH, Table, check_size, find_columns, header_score

_SEPARATORS = ",;\t| "
_BATCH = 50_000
_LONGEST_CELL = 1 << 26
_MOST_HEADER_LINES = 20  # a quoted name may hold line breaks
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_delimited(content: bytes, wanted: Sequence[str], source: str) -> Table:
    """Read the wanted columns as text. The header is the line that holds their names."""
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    head = list(islice(_lines(content, source), HEADER_SEARCH))
    if not any(line.strip() for line in head):
        raise InputError(f"{source} is empty.")
    above, separator, header = _header(head, wanted)
    if not any(cell.strip()[:1].isalpha() or cell.strip() in wanted for cell in header):
        raise InputError(f"{source} has no line of column names. Add one above the data.")
    positions = find_columns(header, wanted, source)
    while not header[-1].strip():
        header.pop()
    rows = _rows(
        islice(_lines(content, source), above, None), separator, above, len(header), source
    )
    places: list[int] = []
    chunks: dict[str, list[Any]] = {name: [] for name in positions}
    while batch := list(islice(rows, max(1, _BATCH * 10 // max(len(header), 10)))):
        places += [line for line, _ in batch]
        check_size(len(places), len(positions), source)
        for name, at in positions.items():
            chunks[name].append(pa.array([row[at] for _, row in batch], pa.string()))
    columns = {
        name: pd.Series(pd.arrays.ArrowExtensionArray(pa.chunked_array(parts, pa.string())))
        for name, parts in chunks.items()
    }
    return Table(source, columns, pd.Index(places), "line", decimal_is_open=separator == ";")


def _lines(content: bytes, source: str) -> Iterator[str]:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    even, odd = content[0:2000:2], content[1:2000:2]
    if encoding is None and max(even.count(0), odd.count(0)) > 0.7 * len(odd) > 0:
        encoding = "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    elif encoding is None and b"\0" in content[:4000]:
        raise InputError(
            f"{source} is not text, Parquet, Stata or Excel. Export it as one of those, such as "
            "CSV."
        )
    elif encoding is None:
        try:
            for _ in codecs.iterdecode(
                (content[at : at + (1 << 22)] for at in range(0, len(content), 1 << 22)), "utf-8"
            ):
                pass
            encoding = "utf-8-sig"
        except UnicodeDecodeError:
            encoding = "cp1252"
    return io.TextIOWrapper(io.BytesIO(content), encoding, errors="backslashreplace")


def _reader(lines: Iterable[str], separator: str, *, strict: bool) -> Any:
    if separator == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _header(head: list[str], wanted: Sequence[str]) -> tuple[int, str, list[str]]:
    """Return the line on which the header ends, the separator, and the header."""
    score, candidates = header_score(wanted), []
    for start, separator in product(range(len(head)), _SEPARATORS):
        reader = _reader(head[start : start + _MOST_HEADER_LINES], separator, strict=False)
        row: list[str] = next(reader, [])
        found, words = score(row)
        # A title may mention the names. So spaces separate only where nothing else does as well,
        # and a line that starts like a comment loses to one with the same names.
        is_title = found > 0 and (row[0].startswith("#") or ":" in row[0])
        rank = (found, separator != " ", words, not is_title)
        candidates.append((rank, start + reader.line_num, separator, row))
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def _rows(
    lines: Iterable[str], separator: str, above: int, width: int, source: str
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with its line. A row of another width is never guessed at."""
    reader, line = _reader(lines, separator, strict=True), above
    try:
        for row in reader:
            first, line = line + 1, above + reader.line_num
            if not "".join(row).strip(" \t\x1a\xa0"):
                continue
            if len(row) < width or any(cell.strip() for cell in row[width:]):
                if row[0].startswith("#") and len(row) < width:
                    continue
                cause = (
                    f"Quote any value that holds {separator!r}, and give a column of row names a "
                    "heading."
                    if len(row) > width
                    else "Complete the line, or remove it if it is a note."
                )
                raise InputError(
                    f"{source}, line {first}: {counted(len(row), 'field')}, but the header on "
                    f"line {above} has {width}: {separator.join(row)[:80]!r}. {cause}"
                )
            yield first, row
    except csv.Error as error:
        raise InputError(
            f"{source}, line {line + 1}: a quotation mark is not closed as it should be ({error}). "
            "Close it, or write it twice inside a quoted value."
        ) from None
