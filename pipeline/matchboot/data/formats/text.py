"""CSV and its kin: any usual separator and encoding, with titles, comments and empty rows."""

import codecs
import csv
import io
from collections.abc import Iterator, Sequence
from itertools import islice, product
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from matchboot.core import limits
from matchboot.core.errors import InputError, listing
from matchboot.data.asides import without_asides
from matchboot.data.content import Content
from matchboot.data.formats.text_rows import Block, Layout, blocks, lines_of, reader
from matchboot.data.table import HEADER_SEARCH, Table, Wanted, check_size

_SEPARATORS = ",;\t| "
_MOST_HEADER_LINES = 20  # a quoted name may hold line breaks
_MOST_UNCOUNTED = 200_000_000  # characters to read before the whole file's size is checked
_CONTROLS = bytes([*range(9), *range(14, 26), *range(28, 32)])
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read(content: Content, wanted: Wanted) -> Table:
    """Read the wanted columns as text. The header is the line that holds their names."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))
    if wide := _wide_encoding(content):
        return _read(content, wanted, wide)
    try:
        return _read(content, wanted, "utf-8-sig")
    except UnicodeDecodeError:
        return _read(content, wanted, "cp1252")


def _wide_encoding(content: Content) -> str | None:
    start = content.start()
    for mark, name in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return name
    even, odd = start[0:2000:2].count(0), start[1:2000:2].count(0)
    if abs(even - odd) > 0.7 * len(start[1:2000:2]) > 0:
        return "utf-16-be" if even > odd else "utf-16-le"
    first = start.partition(b"\n")[0]  # a NUL further on is one cell's fault
    if len(first) - len(first.translate(None, _CONTROLS)) > max(2, len(first) // 50):
        raise InputError(
            f"{content.source} is not text, nor of a format that matchboot knows. Export it as CSV."
        )
    return None


def _read(content: Content, wanted: Wanted, encoding: str) -> Table:
    source, errors = content.source, "strict" if encoding == "utf-8-sig" else "backslashreplace"

    def opened() -> Iterator[io.TextIOWrapper]:
        with content.open() as file:
            yield io.TextIOWrapper(file, encoding, errors)

    def parsed(places: Sequence[int]) -> Iterator[Block]:
        rows = 0
        for file in opened():
            for block in blocks(file, layout, places, source):
                check_size(rows := rows + len(block.lines), len(positions), source)
                yield block

    (head,) = (_head(file, source) for file in opened())
    layout, header, doubts = _layout(head, wanted, source)
    positions = wanted.find(header, source)
    places, found, size = sorted({0, *positions.values()}), [], 0
    for block in parsed(places):
        found.append(block)
        if size <= _MOST_UNCOUNTED < (size := size + block.size) and _may_be_long(content, places):
            for _ in parsed([0]):  # count the rows, and keep none
                pass
    columns = {
        place: _joined([block.columns[at] for block in found]) for at, place in enumerate(places)
    }
    table = Table(
        source,
        {name: columns[place] for name, place in positions.items()},
        pd.Index(np.concatenate([np.empty(0, np.int64), *(block.lines for block in found)])),
        "text",
        decimal_is_open=layout.separator != ",",
    )
    table.warnings.extend(doubts)
    if doubtful := [line for block in found for line in block.comments]:
        table.warnings.append(f"{source}: left out as comments: line {listing(doubtful)}.")
    return without_asides(
        table,
        columns[0],
        is_in_use=0 in wanted._replace(everything=False).find(header, source).values(),
    )


def _joined(parts: list[Any]) -> "pd.Series[Any]":
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.chunked_array(parts, pa.string())))


def _may_be_long(content: Content, places: Sequence[int]) -> bool:
    """Whether it has more lines than it may have rows. Too many bytes are refused on the way."""
    lines, most = 0, min(limits.UNITS, limits.VALUES // len(places))
    for piece in content.pieces():
        raw = np.frombuffer(piece, np.uint8)
        lines += int(np.count_nonzero(raw == ord("\n")) or np.count_nonzero(raw == ord("\r")))
        if lines > most:
            return True
    return False


def _head(file: io.TextIOWrapper, source: str) -> list[str]:
    head, size = [], 0
    for line in islice(lines_of(file, source), HEADER_SEARCH):
        head.append(line)
        if (size := size + len(line)) > limits.LINE_BYTES // 16 and len(head) > 2:
            break
    if not any(line.strip() for line in head):
        raise InputError(f"{source} is empty.")
    return head


def _layout(head: list[str], wanted: Wanted, source: str) -> tuple[Layout, list[str], list[str]]:
    """Return the layout, the header and any doubt. A column of row names gets an empty name."""
    above, separator, header = _header(head, wanted)
    if not any(cell.strip()[:1].isalpha() or cell.strip() in wanted.candidates for cell in header):
        raise InputError(f"{source} has no line of column names. Add one above the data.")
    rows = _longer_rows(head[above:], separator, len(header))
    while not header[-1].strip():
        header.pop()
    header, doubts = _with_row_names(header, rows, source)
    return Layout(separator, above, len(header)), header, doubts


def _with_row_names(
    header: list[str], rows: list[list[str]], source: str
) -> tuple[list[str], list[str]]:
    """Put the extra field of longer rows first, unless it is blank or a note beside the table."""
    filled = sum(bool("".join(row[len(header) : len(header) + 1]).strip()) for row in rows)
    is_numbered = bool(rows) and _count_up(rows)
    if 2 * filled > len(rows) or (filled and is_numbered):
        return ["", *header], []
    doubt = (
        f"{source}: each row ends in an empty field that has no heading, and starts with a "
        f"rising number, which is read as {header[0]!r}. If those are R's row names, give "
        "them a heading."
    )
    return header, [doubt] if is_numbered else []


def _header(head: list[str], wanted: Wanted) -> tuple[int, str, list[str]]:
    """Return the line on which the header ends, the separator, and the header."""
    score, candidates = wanted.header_score(), []
    best = (score(wanted.candidates)[0], True, 0, True, True)
    for start, separator in product(range(len(head)), _SEPARATORS):
        first, *rest = head[start : start + _MOST_HEADER_LINES]
        for line in dict.fromkeys([first, first.removeprefix("#")]):  # as NumPy writes a header
            rows = reader([line, *rest], separator, strict=False)
            row: list[str] = next(rows, [])
            found, words = score(row)
            # A title may mention the names. So spaces separate only where nothing else does as
            # well, and a line that starts like a comment loses to one with the same names.
            is_title = found > 0 and (first.startswith("#") or ":" in row[0])
            is_mark = separator == " " and row[:1] == ["#"]
            rank = (found, separator != " ", words, not is_title, not is_mark)
            candidates.append((rank, start + rows.line_num, separator, row))
            if rank == best:
                return candidates[-1][1:]
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def _longer_rows(lines: list[str], separator: str, width: int) -> list[list[str]]:
    """Return the rows, if each may start with a name that has no heading, as R writes tables."""
    rows = list(reader(lines, separator, strict=False))
    rows = [row for row in rows if "".join(row).strip() and row[0][:1] != "#"]
    if any(len(row) != width + 1 for row in rows[: max(len(rows) - 1, 1)]):
        return []
    if separator == "," and not any("." in line or line.startswith('"') for line in lines):
        return []  # the extra field may come from a decimal comma
    return rows if len({row[0] for row in rows}) == len(rows) else []


def _count_up(rows: list[list[str]]) -> bool:
    """Whether the first fields are rising whole numbers, as R's default row names are."""
    names = [(len(row[0]), row[0]) for row in rows]
    return all(name.isdigit() for _, name in names) and names == sorted(names)
