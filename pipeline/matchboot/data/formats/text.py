"""Reading CSV and its kin, in any usual separator and encoding, with titles and comments.

Python's ``csv`` only finds the header. pyarrow then parses the rows, in ``text_rows``, and every
cell stays text until its column's role is known.
"""

import csv
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from matchboot.core import limits
from matchboot.core.diagnostics import Diagnostic, note, warning
from matchboot.core.encoding import NAMES, encoding_of
from matchboot.core.errors import InputError, listing
from matchboot.data.formats.text_rows import TextLayout, is_filled, read_rows, split, too_long
from matchboot.data.non_data_rows import without_non_data_rows
from matchboot.data.table import RawTable, check_size
from matchboot.data.wanted import HEADER_SEARCH, Wanted

_SEPARATORS = ",;\t| "
_SCAN_BYTES = 1 << 18  # the number of bytes that are read at a time
# If a file is all ASCII bytes, this many of them show its encoding, which may still be UTF-16.
_ASCII_BYTES = 1 << 12
# A header may span this many lines, since a quoted name may hold line breaks.
_MOST_HEADER_LINES = 20
# An early check of size counts one row for this many lines, to allow for empty lines.
_MOST_LINES_PER_ROW = 3


class _Scan(NamedTuple):
    """What one pass over a file's bytes shows."""

    n_lines: int
    has_quotes: bool
    is_ascii: bool


class _Header(NamedTuple):
    """A row that may be the header."""

    last_line: int  # counted from 1
    separator: str
    names: list[str]


class _HeaderRank(NamedTuple):
    """How much a row looks like the header. Earlier fields count first, and the greatest wins.

    A title may mention the wanted names. So a space is taken as the separator only if it finds more
    of those names than any other separator does. And a line that starts like a comment or a title
    loses to another line with the same names. The two counts are those of ``HeaderScore``.
    """

    wanted_names: int
    has_visible_separator: bool = True
    other_words: int = 0
    is_no_title: bool = True
    has_no_comment_mark: bool = True


def read(path: Path, wanted: Wanted, source: str) -> RawTable:
    """Read the wanted columns as text. The header is the line that holds their names."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))
    scan = _scan(path)
    check_size(scan.n_lines // _MOST_LINES_PER_ROW, 1, source)
    encoding, notes = _encoding(path, source, is_ascii=scan.is_ascii)
    top_lines = _top_lines(path, encoding, source)
    header = _find_header(top_lines, wanted)
    first_lines = top_lines[header.last_line :]
    names, warnings = _column_names(header, first_lines, wanted, source)
    try:
        positions = wanted.positions(names, source)
    except InputError as error:  # a wrong encoding may be the cause
        raise InputError(" ".join([str(error), *(remark.text for remark in notes)])) from None
    check_size((scan.n_lines - header.last_line) // _MOST_LINES_PER_ROW, len(positions), source)
    layout = TextLayout(
        path=path,
        source=source,
        encoding=encoding,
        separator=header.separator,
        header_line=header.last_line,
        n_lines=scan.n_lines,
        n_headings=len(names),
        n_fields=_count_fields(first_lines, header.separator, n_headings=len(names)),
        has_quotes=scan.has_quotes,
    )
    # The first column is always read, since it shows which rows are comments or summaries.
    in_use = wanted.in_use.positions(names, source)
    rows = read_rows(layout, sorted({0, *positions.values()}), in_use={0, *in_use.values()})
    check_size(len(rows.lines), len(positions), source)
    if rows.comment_lines:
        text = f"{source}: left out as comments: line {listing(rows.comment_lines)}."
        warnings.append(warning("comment-rows", text))
    table = RawTable(
        source=source,
        columns={name: rows.columns[position] for name, position in positions.items()},
        places=pd.Index(rows.lines),
        kind="text",
        decimal_is_open=header.separator != ",",
        warnings=warnings,
        notes=notes,
    )
    return without_non_data_rows(table, rows.columns[0], in_use, first_position=0)


def _scan(path: Path) -> _Scan:
    n_lines = 0
    has_quotes = False
    is_ascii = True
    piece = b""
    with path.open("rb") as file:
        for piece in iter(lambda: file.read(_SCAN_BYTES), b""):
            line_end = "\n" if b"\n" in piece else "\r"
            n_lines += int(np.count_nonzero(np.frombuffer(piece, np.uint8) == ord(line_end)))
            has_quotes = has_quotes or b'"' in piece
            is_ascii = is_ascii and piece.isascii()
    if not piece.endswith((b"\n", b"\r", b"\n\0")):  # the last is a line's end in UTF-16
        n_lines += 1
    return _Scan(n_lines, has_quotes, is_ascii)


def _encoding(path: Path, source: str, *, is_ascii: bool) -> tuple[str, list[Diagnostic]]:
    """Return a file's encoding, with a note if it is not UTF-8."""
    with path.open("rb") as file:
        encoding = encoding_of(file.read(_ASCII_BYTES) if is_ascii else file.read(), source)
    if NAMES[encoding] == "UTF-8":
        return encoding, []
    return encoding, [note("encoding", f"{source} was read as {NAMES[encoding]}.")]


def _top_lines(path: Path, encoding: str, source: str) -> list[str]:
    """Return the lines in which to look for the header: three, and more if they are not huge."""
    with path.open(encoding=encoding) as file:
        lines = [file.readline(limits.LINE_BYTES + 1) for _ in range(3)]
        lines += file.readlines(limits.LINE_BYTES // 16)[:HEADER_SEARCH]
    if max(map(len, lines)) > limits.LINE_BYTES:
        raise too_long(source)
    if not is_filled([line.strip() for line in lines]):
        raise InputError(f"{source} is empty.")
    return [line for line in lines if line]


def _find_header(lines: list[str], wanted: Wanted) -> _Header:
    """Return the first of the rows that look most like the header, under any separator."""
    score = wanted.header_scorer()
    perfect_rank = _HeaderRank(wanted_names=score(wanted.candidates).wanted_names)
    ranks = []
    headers = []
    for first_line, header in _possible_headers(lines):
        wanted_names, other_words = score(header.names)
        is_title = wanted_names > 0 and (first_line.startswith("#") or ":" in header.names[0])
        has_comment_mark = header.separator == " " and header.names[:1] == ["#"]
        rank = _HeaderRank(
            wanted_names=wanted_names,
            has_visible_separator=header.separator != " ",
            other_words=other_words,
            is_no_title=not is_title,
            has_no_comment_mark=not has_comment_mark,
        )
        if rank == perfect_rank:
            return header
        ranks.append(rank)
        headers.append(header)
    return headers[ranks.index(max(ranks))]


def _possible_headers(lines: list[str]) -> Iterator[tuple[str, _Header]]:
    """Yield each line with the row that starts on it, for each separator.

    NumPy writes a "#" before its header, so such a line is also tried without that mark.
    """
    for start, separator in product(range(len(lines)), _SEPARATORS):
        first_line, *later_lines = lines[start : start + _MOST_HEADER_LINES]
        for line in dict.fromkeys([first_line, first_line.removeprefix("#")]):
            rows = split([line, *later_lines], separator)
            names: list[str] = next(rows, [])
            yield first_line, _Header(start + rows.line_num, separator, names)


def _column_names(
    header: _Header, first_lines: list[str], wanted: Wanted, source: str
) -> tuple[list[str], list[Diagnostic]]:
    """Return the names of the columns, and a warning if they may be shifted by one.

    R writes its row names as a first column with no heading. That column gets an empty name.
    """
    names = list(header.names)
    if not any(name.strip()[:1].isalpha() or name.strip() in wanted.candidates for name in names):
        raise InputError(f"{source} has no line of column names. Add one above the data.")
    rows = _rows_with_extra_field(first_lines, header.separator, n_headings=len(names))
    while not names[-1].strip():
        names.pop()
    n_filled = sum(is_filled([row[len(names)]]) for row in rows if len(row) > len(names))
    is_numbered = _are_rising_numbers([row[0] for row in rows])
    # If only a few rows fill the extra field, it may be a note beside the table.
    if 2 * n_filled > len(rows) or (n_filled and is_numbered):
        return ["", *names], []
    if not is_numbered:
        return names, []
    text = (
        f"{source}: each row ends in an empty field that has no heading, and starts with a "
        f"rising number, which is read as {names[0]!r}. If those are R's row names, give "
        "them a heading."
    )
    return names, [warning("row-names", text)]


def _are_rising_numbers(cells: list[str]) -> bool:
    if not cells or not all(cell.isdigit() for cell in cells):
        return False
    return cells == sorted(cells, key=lambda digits: (len(digits), digits))


def _rows_with_extra_field(lines: list[str], separator: str, *, n_headings: int) -> list[list[str]]:
    """Return the rows of some lines if each may start with a row name, and else no rows."""
    rows = [row for row in split(lines, separator) if is_filled(row) and not row[0].startswith("#")]
    whole_rows = rows[:-1] or rows  # the last row may go on beyond these lines
    if any(len(row) != n_headings + 1 for row in whole_rows):
        return []
    if separator == "," and not any("." in line or line.startswith('"') for line in lines):
        return []  # the extra field may come from a decimal comma
    row_names = {row[0] for row in rows}
    return rows if len(row_names) == len(rows) else []


def _count_fields(first_lines: list[str], separator: str, *, n_headings: int) -> int:
    """Return how many fields to expect in a row, which may end in blank fields with no heading."""
    first_row: list[str] = next(split(first_lines, separator), [])
    if is_filled(first_row[n_headings:]):
        return n_headings
    return max(len(first_row), n_headings)
