"""The rows below a text file's header, each with its line. No row's width is guessed at."""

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

_BLANK = " \t\x1a\xa0\0"


class Layout(NamedTuple):
    """How a file is written."""

    path: Path
    source: str
    encoding: str
    separator: str
    above: int  # the line on which the header ends
    width: int  # the columns up to the last heading
    fields: int  # in the first row, which may end in separators
    has_quotes: bool


def split(lines: Iterable[str], separator: str) -> Any:
    """Cut a few lines into fields. A run of spaces is one separator."""
    lines = (line.strip() if separator == " " else line for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def is_filled(cells: Sequence[str]) -> bool:
    """Whether any of the cells is not blank."""
    return bool("".join(cells).strip(_BLANK))


def too_long(source: str) -> InputError:
    """Return the refusal of a line beyond the limit."""
    return InputError(
        f"{source} has a line of over {limits.LINE_BYTES:,} characters, which is the limit. Is it "
        "a table, and is every quotation mark closed?"
    )


def read_rows(
    layout: Layout, places: list[int], length: int, in_use: Container[int]
) -> tuple[dict[int, "pd.Series[Any]"], Ints, list[int]]:
    """Return some columns, the line of each row, and the lines that were taken for comments.

    ``length`` counts the file's lines, if it has quotation marks. A row that is blank at all of
    the places ``in_use`` is left out, whichever other columns are read.
    """
    unheaded = range(layout.width, layout.fields)
    table, odd = _parsed(layout, [*places, *unheaded], use_threads=True)
    if table is None:  # only a single thread can say where the odd rows are
        table, odd = _parsed(layout, [*places, *unheaded], use_threads=False)
    lines = np.arange(len(table) + len(odd)) + layout.above + 1
    if layout.has_quotes and len(lines) != length - layout.above:
        lines = _first_lines(layout)
    numbers = np.array([row.number - layout.above - 1 for row in odd], np.int64)
    others, lines = lines[numbers].tolist(), np.delete(lines, numbers)
    for line in lines[~_is_blank(table.columns[len(places) :], len(table))][:1]:
        raise _misfit(layout, line, layout.fields, "")
    table, comments, fitting = table.select(range(len(places))), [], {}
    for line, row in zip(others, odd, strict=True):
        cells: list[str] = next(split([row.text], layout.separator), [])
        if len(cells) >= layout.width and not is_filled(cells[layout.width :]):
            fitting[line] = {str(place): cells[place] for place in places}
        elif is_filled(cells) and not cells[0].startswith("#"):
            raise _misfit(layout, line, len(cells), f": {row.text[:80]!r}")
        elif is_filled(cells) and len(cells) > 1 and not cells[0].startswith(("# ", "##")):
            comments.append(line)
    if fitting:
        table = pa.concat_tables([table, pa.Table.from_pylist([*fitting.values()], table.schema)])
        order = (lines := np.r_[lines, [*fitting]]).argsort()
        table, lines = table.take(order), lines[order]
    deciding = [table[str(place)] for place in places if place in in_use]
    is_empty = _is_blank(deciding, len(table))
    if is_empty.any():
        table, lines = table.filter(~is_empty), lines[~is_empty]
    columns = [_unquoted(column) if layout.has_quotes else column for column in table.columns]
    series = (pd.Series(pd.arrays.ArrowExtensionArray(column)) for column in columns)
    return dict(zip(places, series, strict=True)), lines, comments


def _parsed(layout: Layout, places: list[int], *, use_threads: bool) -> tuple[Any, list[Any]]:
    """Return the rows that have as many fields as the first, and the others.

    Threads take small blocks, to spare memory, and give up at an odd row or a longer line.
    """
    odd: list[Any] = []

    def set_aside(row: Any) -> str:
        odd.append(row)
        return "error" if use_threads else "skip"

    names = list(map(str, places))
    try:
        return pyarrow.csv.read_csv(
            pa.OSFile(os.fsencode(layout.path)),
            pyarrow.csv.ReadOptions(
                use_threads=use_threads,
                block_size=limits.LINE_BYTES // (16 if use_threads else 1),
                skip_rows=layout.above,
                column_names=list(map(str, range(layout.fields))),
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
        ), odd
    except pa.ArrowInvalid as error:
        if use_threads:
            return None, odd
        if "straddl" in str(error):
            raise too_long(layout.source) from None
        raise InputError(f"{layout.source} has column names, but no rows.") from None


def _first_lines(layout: Layout) -> Ints:
    """Return the line on which each row starts, where quoted values hold line breaks."""
    starts = [layout.above + 1]
    with layout.path.open(encoding=layout.encoding) as file:
        rows = csv.reader(islice(file, layout.above, None), delimiter=layout.separator, strict=True)
        try:
            for _ in rows:
                starts.append(layout.above + rows.line_num + 1)
        except csv.Error as error:
            raise InputError(
                f"{layout.source}, line {starts[-1]}: a quotation mark is not closed as it should "
                f"be ({error}). Close it, or write it twice inside a quoted value."
            ) from None
    return np.array(starts[:-1], np.int64)


def _is_blank(columns: list[Any], rows: int) -> Bools:
    """Mark the rows that are blank in all of the columns."""
    blank = np.ones(rows, np.bool_)
    for column in columns:
        if blank.any():  # only a cell that sorts before "!" or after "~" can start with a blank
            blank &= pc.or_(pc.less(column, "!"), pc.greater(column, "~")).to_numpy()
        if blank.any():
            blank &= pc.equal(pc.utf8_trim(column, _BLANK), "").to_numpy()
    return blank


def _unquoted(column: Any) -> Any:
    """Take off the quotation marks that a space after the separator hides from the parser."""
    if not pc.any(pc.starts_with(column, ' "')).as_py():
        return column
    return pc.replace_substring_regex(column, r'^ +"(.*)"\s*$', r"\1")


def _misfit(layout: Layout, line: int, fields: int, shown: str) -> InputError:
    cause = (
        f"Quote any value that holds {layout.separator!r}, and give each column a heading."
        if fields > layout.width
        else "Complete the line, or remove it if it is a note."
    )
    return InputError(
        f"{layout.source}, line {line}: {counted(fields, 'field')}, but the header on line "
        f"{layout.above} has {layout.width}{shown}. {cause}"
    )
