"""CSV and its kin: any usual separator and encoding, with titles, comments and empty rows."""

import csv
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from matchboot.core import limits
from matchboot.core.diagnostics import Diagnostic, note, warning
from matchboot.core.encoding import NAMES, encoding_of
from matchboot.core.errors import InputError, listing
from matchboot.data.formats.text_rows import Layout, is_filled, read_rows, split, too_long
from matchboot.data.non_data_rows import without_asides
from matchboot.data.table import HEADER_SEARCH, RawTable, Wanted, check_size

_SEPARATORS = ",;\t| "
_START = 1 << 12
_MOST_HEADER_LINES = 20  # a quoted name may hold line breaks


def read(path: Path, wanted: Wanted, source: str) -> RawTable:
    """Read the wanted columns as text. The header is the line that holds their names."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))
    length, has_quotes, is_ascii = _survey(path)
    check_size(length // 3, 1, source)  # the other lines may be empty
    with path.open("rb") as file:  # of plain ASCII, the start says as much as the whole
        encoding = encoding_of(file.read(_START if is_ascii else -1), source)
    head = _head(path, encoding, source)
    above, separator, header = _header(head, wanted)
    header, doubts = _completed(header, head[above:], separator, wanted, source)
    read_as = []
    if NAMES[encoding] != "UTF-8":
        read_as.append(note("encoding", f"{source} was read as {NAMES[encoding]}."))
    try:
        positions = wanted.find(header, source)
    except InputError as error:
        raise InputError(" ".join([str(error), *(remark.text for remark in read_as)])) from None
    check_size((length - above) // 3, len(positions), source)
    first: list[str] = next(split(head[above:], separator), [])
    fields = len(header) if is_filled(first[len(header) :]) else max(len(first), len(header))
    layout = Layout(path, source, encoding, separator, above, len(header), fields, has_quotes)
    used = wanted.in_use.find(header, source)
    places = sorted({0, *positions.values()})
    columns, lines, comments = read_rows(layout, places, length, {0, *used.values()})
    check_size(len(lines), len(positions), source)
    if comments:
        text = f"{source}: left out as comments: line {listing(comments)}."
        doubts.append(warning("comment-rows", text))
    named = {name: columns[place] for name, place in positions.items()}
    table = RawTable(source, named, pd.Index(lines), "text", separator != ",", doubts, read_as)
    return without_asides(table, columns[0], used, 0)


def _survey(path: Path) -> tuple[int, bool, bool]:
    """Return a file's number of lines, whether it has quotation marks, and whether it is ASCII."""
    lines, has_quotes, is_ascii, last = 0, False, True, b""
    with path.open("rb") as file:
        while piece := file.read(1 << 18):
            end = ord("\n" if b"\n" in piece else "\r")
            lines += int(np.count_nonzero(np.frombuffer(piece, np.uint8) == end))
            has_quotes, is_ascii = has_quotes or b'"' in piece, is_ascii and piece.isascii()
            last = piece
    return lines + (not last.endswith((b"\n", b"\r", b"\n\0"))), has_quotes, is_ascii


def _head(path: Path, encoding: str, source: str) -> list[str]:
    with path.open(encoding=encoding) as file:
        head = [file.readline(limits.LINE_BYTES + 1) for _ in range(3)]
        head += file.readlines(limits.LINE_BYTES // 16)[:HEADER_SEARCH]
    if max(map(len, head)) > limits.LINE_BYTES:
        raise too_long(source)
    if not is_filled([line.strip() for line in head]):
        raise InputError(f"{source} is empty.")
    return [line for line in head if line]


def _header(head: list[str], wanted: Wanted) -> tuple[int, str, list[str]]:
    """Return the line on which the header ends, the separator, and the header."""
    score, candidates = wanted.header_score(), []
    best = (score(wanted.candidates)[0], True, 0, True, True)
    for start, separator in product(range(len(head)), _SEPARATORS):
        first, *rest = head[start : start + _MOST_HEADER_LINES]
        for line in dict.fromkeys([first, first.removeprefix("#")]):  # as NumPy writes a header
            rows = split([line, *rest], separator)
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


def _completed(
    header: list[str], lines: list[str], separator: str, wanted: Wanted, source: str
) -> tuple[list[str], list[Diagnostic]]:
    """Return the header, with an empty name for any column of R's row names; and any doubt."""
    if not any(cell.strip()[:1].isalpha() or cell.strip() in wanted.candidates for cell in header):
        raise InputError(f"{source} has no line of column names. Add one above the data.")
    rows = _longer_rows(lines, separator, len(header))
    while not header[-1].strip():
        header.pop()
    filled = sum(is_filled(row[len(header) : len(header) + 1]) for row in rows)
    names = [(len(row[0]), row[0]) for row in rows]
    is_numbered = bool(rows) and all(n.isdigit() for _, n in names) and names == sorted(names)
    if 2 * filled > len(rows) or (filled and is_numbered):  # else it is a note beside the table
        return ["", *header], []
    doubt = (
        f"{source}: each row ends in an empty field that has no heading, and starts with a "
        f"rising number, which is read as {header[0]!r}. If those are R's row names, give "
        "them a heading."
    )
    return header, [warning("row-names", doubt)] if is_numbered else []


def _longer_rows(lines: list[str], separator: str, width: int) -> list[list[str]]:
    """Return the rows, if each may start with a name that has no heading, as R writes tables."""
    rows = [row for row in split(lines, separator) if is_filled(row) and row[0][:1] != "#"]
    if any(len(row) != width + 1 for row in rows[: max(len(rows) - 1, 1)]):
        return []
    if separator == "," and not any("." in line or line.startswith('"') for line in lines):
        return []  # the extra field may come from a decimal comma
    return rows if len({row[0] for row in rows}) == len(rows) else []
