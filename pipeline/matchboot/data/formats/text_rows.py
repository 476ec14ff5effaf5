"""Parsing the rows below a text file's header, each with the number of its line.

A regular row has the expected number of fields, and pyarrow parses it. The irregular rows are
looked at one by one. A row that lacks a field is refused, since nothing shows which field it lacks.
"""

import csv
import os
from collections.abc import Container, Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from matchboot.core import limits
from matchboot.core.arrays import Bools, Ints
from matchboot.core.errors import InputError, counted

_BLANK = " \t\x1a\xa0\0"  # spaces, and the characters with which some programs end a file


class TextLayout(NamedTuple):
    """How a text file is written."""

    path: Path
    source: str
    encoding: str
    separator: str
    header_line: int  # the line on which the header ends
    n_lines: int  # in the whole file, including the header and any title
    n_headings: int
    n_fields: int  # the fields of a regular row, of which any beyond the headings must be blank
    has_quotes: bool


class TextRows(NamedTuple):
    """What was read below the header."""

    columns: dict[int, "pd.Series[Any]"]  # by their positions in the file
    lines: Ints  # the line on which each row starts, counted from 1
    comment_lines: list[int]  # the lines that were left out as comments, but might be data


def split(lines: Iterable[str], separator: str) -> Any:
    """Return a ``csv.reader`` that cuts a few lines into fields. Runs of spaces separate once."""
    if separator == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def is_filled(cells: Sequence[str]) -> bool:
    """Whether any of the cells is not blank."""
    return bool("".join(cells).strip(_BLANK))


def too_long(source: str) -> InputError:
    """Return the refusal of a line that is beyond the limit."""
    return InputError(
        f"{source} has a line of over {limits.LINE_BYTES:,} characters, which is the limit. Is it "
        "a table, and is every quotation mark closed?"
    )


def read_rows(layout: TextLayout, positions: list[int], in_use: Container[int]) -> TextRows:
    """Read the columns at some positions.

    A row that is blank at all of the positions ``in_use`` is left out, whatever else is read.
    """
    table, lines, irregular_rows = _regular_rows(layout, positions)
    added_rows, comment_lines = _sort_irregular_rows(layout, irregular_rows, positions)
    if added_rows:
        added = pa.Table.from_pylist(list(added_rows.values()), table.schema)
        lines = np.concatenate([lines, list(added_rows)])
        order = lines.argsort()
        table = pa.concat_tables([table, added]).take(order)
        lines = lines[order]
    columns_in_use = [table[str(position)] for position in positions if position in in_use]
    is_empty = _is_blank(columns_in_use, len(table))
    if is_empty.any():
        table = table.filter(~is_empty)
        lines = lines[~is_empty]
    columns = {}
    for position, column in zip(positions, table.columns, strict=True):
        if layout.has_quotes:
            column = _unquoted(column)
        columns[position] = pd.Series(pd.arrays.ArrowExtensionArray(column))
    return TextRows(columns, lines, comment_lines)


def _regular_rows(layout: TextLayout, positions: list[int]) -> tuple[Any, Ints, dict[int, str]]:
    """Return a pyarrow table of the regular rows, their lines, and the others' texts by line."""
    to_parse = [*positions, *range(layout.n_headings, layout.n_fields)]
    table, irregular = _parse(layout, to_parse)
    first_line = layout.header_line + 1
    all_lines = np.arange(len(table) + len(irregular)) + first_line
    if layout.has_quotes and len(all_lines) != layout.n_lines - layout.header_line:
        all_lines = _starting_lines(layout)
    irregular_indices = np.array([row.number - first_line for row in irregular], np.int64)
    irregular_lines = all_lines[irregular_indices].tolist()
    texts = {line: row.text for line, row in zip(irregular_lines, irregular, strict=True)}
    lines = np.delete(all_lines, irregular_indices)
    unheaded_columns = table.columns[len(positions) :]
    overfull_lines = lines[~_is_blank(unheaded_columns, len(table))]
    if len(overfull_lines):
        raise _wrong_width(layout, overfull_lines[0], layout.n_fields)
    return table.select(range(len(positions))), lines, texts


def _sort_irregular_rows(
    layout: TextLayout, texts: dict[int, str], positions: list[int]
) -> tuple[dict[int, dict[str, str]], list[int]]:
    """Return by line the irregular rows that fit the header, and the lines of doubtful comments.

    Blank lines and evident comments are dropped in silence. A comment is doubtful if it has several
    fields and starts like "#12", as a row of data might. Any other row is refused.
    """
    rows = {}
    comment_lines = []
    for line, text in texts.items():
        cells: list[str] = next(split([text], layout.separator), [])
        if len(cells) >= layout.n_headings and not is_filled(cells[layout.n_headings :]):
            rows[line] = {str(position): cells[position] for position in positions}
        elif not is_filled(cells):
            continue
        elif not cells[0].startswith("#"):
            raise _wrong_width(layout, line, len(cells), text)
        elif len(cells) > 1 and not cells[0].startswith(("# ", "##")):
            comment_lines.append(line)
    return rows, comment_lines


def _parse(layout: TextLayout, positions: list[int]) -> tuple[Any, list[Any]]:
    """Return a table of the regular rows, and pyarrow's record of each irregular row.

    Threads are tried first. They take small blocks, to spare memory, and give up at a longer line
    or an irregular row, since only a single thread can say where such a row is.
    """
    try:
        return _read_csv(layout, positions, use_threads=True)
    except pa.ArrowInvalid:
        pass
    try:
        return _read_csv(layout, positions, use_threads=False)
    except pa.ArrowInvalid as error:
        if "straddl" in str(error):  # a row straddles the blocks
            raise too_long(layout.source) from None
        raise InputError(f"{layout.source} has column names, but no rows.") from None


def _read_csv(
    layout: TextLayout, positions: list[int], *, use_threads: bool
) -> tuple[Any, list[Any]]:
    """Call pyarrow's parser. Each column is named by its position."""
    irregular_rows = []

    def set_aside(row: Any) -> str:
        irregular_rows.append(row)
        return "error" if use_threads else "skip"

    names = [str(position) for position in positions]
    table = pyarrow.csv.read_csv(
        pa.OSFile(os.fsencode(layout.path)),
        pyarrow.csv.ReadOptions(
            use_threads=use_threads,
            block_size=limits.LINE_BYTES // 16 if use_threads else limits.LINE_BYTES,
            skip_rows=layout.header_line,
            column_names=[str(position) for position in range(layout.n_fields)],
            encoding=layout.encoding.removesuffix("_sig").replace("utf_8", "utf8"),
        ),
        pyarrow.csv.ParseOptions(
            delimiter=layout.separator,
            newlines_in_values=layout.has_quotes,
            ignore_empty_lines=False,  # so that rows can be counted as lines
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(
            check_utf8=False,
            column_types=dict.fromkeys(names, pa.string()),
            include_columns=names,
        ),
    )
    return table, irregular_rows


def _starting_lines(layout: TextLayout) -> Ints:
    """Return the line on which each row starts, in a file whose quoted values hold line breaks."""
    starts = []
    next_start = layout.header_line + 1
    with layout.path.open(encoding=layout.encoding) as file:
        body = islice(file, layout.header_line, None)
        rows = csv.reader(body, delimiter=layout.separator, strict=True)
        try:
            for _ in rows:
                starts.append(next_start)
                next_start = layout.header_line + rows.line_num + 1
        except csv.Error as error:
            raise InputError(
                f"{layout.source}, line {next_start}: a quotation mark is not closed as it should "
                f"be ({error}). Close it, or write it twice inside a quoted value."
            ) from None
    return np.array(starts, np.int64)


def _is_blank(columns: list[Any], n_rows: int) -> Bools:
    """Mark the rows that are blank in all of the columns."""
    is_blank = np.ones(n_rows, np.bool_)
    for column in columns:
        # Trimming is slow, and only a cell that sorts before "!" or after "~" can be blank.
        if is_blank.any():
            is_blank &= pc.or_(pc.less(column, "!"), pc.greater(column, "~")).to_numpy()
        if is_blank.any():
            is_blank &= pc.equal(pc.utf8_trim(column, _BLANK), "").to_numpy()
    return is_blank


def _unquoted(column: Any) -> Any:
    """Take off the quotation marks that a space after the separator hides from the parser."""
    if not pc.any(pc.starts_with(column, ' "')).as_py():
        return column
    return pc.replace_substring_regex(column, r'^ +"(.*)"\s*$', r"\1")


def _wrong_width(
    layout: TextLayout, line: int, n_fields: int, text: str | None = None
) -> InputError:
    """Return the refusal of a row with too many or too few fields. ``text`` is quoted in it."""
    problem = (
        f"{counted(n_fields, 'field')}, but the header on line {layout.header_line} has "
        f"{layout.n_headings}"
    )
    if text is not None:
        problem += f": {text[:80]!r}"
    if n_fields > layout.n_headings:
        remedy = f"Quote any value that holds {layout.separator!r}, and give each column a heading."
    else:
        remedy = "Complete the line, or remove it if it is a note."
    return InputError(f"{layout.source}, line {line}: {problem}. {remedy}")
