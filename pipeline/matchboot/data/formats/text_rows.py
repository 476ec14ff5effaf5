"""The rows of a text file, block by block.

pyarrow parses a block that is plainly regular. Any other goes to Python's parser, which is slower,
allows more, and can name a fault's line.
"""

import csv
import io
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from matchboot.core import limits
from matchboot.core.arrays import Ints
from matchboot.core.errors import InputError, counted
from matchboot.data.threads import THREADS, pool

BLOCK = 1 << 21  # characters
_BLANK = " \t\x1a\xa0\0"
_MOST_LINES_OF_A_CELL = 50  # by which a block is extended, so that it ends outside quotes


class Layout(NamedTuple):
    """How a file's rows are written."""

    separator: str
    above: int  # the line on which the header ends
    width: int


class Block(NamedTuple):
    """Some rows, as the cells of the columns that were asked for."""

    lines: Ints  # on which each row starts
    columns: list[Any]
    size: int  # characters
    length: int  # lines, blank ones included
    comments: Sequence[int] = ()  # lines that were left out, though they may be rows


def reader(lines: Iterable[str], separator: str, *, strict: bool) -> Any:
    """Return Python's parser."""
    if separator == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def lines_of(file: io.TextIOWrapper, source: str) -> Iterator[str]:
    """Yield the next lines, and refuse one that never ends."""
    while line := file.readline(limits.LINE_BYTES + 1):
        if len(line) > limits.LINE_BYTES:
            raise InputError(
                f"{source} has a line of over {limits.LINE_BYTES:,} characters, which is the "
                "limit. Is it a table?"
            )
        yield line


def blocks(
    file: io.TextIOWrapper, layout: Layout, places: Sequence[int], source: str
) -> Iterator[Block]:
    """Yield the rows below the header."""
    lines, pending = lines_of(file, source), deque[Future[Block]]()
    done = len(list(islice(lines, layout.above)))

    def parse(text: str, data: bytes, done: int, length: int) -> Block:
        return regular(data, done, length, layout, places) or careful(
            text, (), done, layout, places, source
        )

    with pool() as threads:
        while text := _whole_lines(file, lines):
            data = text.encode(errors="replace")
            is_plain = b'"' not in data or _quotes_are_plain(data, layout.separator)
            if is_plain:
                length = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
                pending.append(threads.submit(parse, text, data, done, length))
                done += length
            while len(pending) > 2 * THREADS * is_plain:
                yield pending.popleft().result()
            if not is_plain:  # a cell may go on beyond these lines
                block = careful(text, lines, done, layout, places, source)
                done += block.length
                yield block
        yield from (block.result() for block in pending)


def _whole_lines(file: io.TextIOWrapper, lines: Iterator[str]) -> str:
    text = file.read(BLOCK) + next(lines, "")
    if '"' in text and text.count('"') % 2:
        for line in islice(lines, _MOST_LINES_OF_A_CELL):
            text += line
            if line.count('"') % 2:
                break
    return text + "\n" if text and not text.endswith("\n") else text


def _quotes_are_plain(data: bytes, separator: str) -> bool:
    """Whether every quotation mark opens a cell, closes one, or is doubled inside one."""
    raw = np.frombuffer(data, np.uint8)
    quotes, borders = np.flatnonzero(raw == ord('"')), list(f'{separator}\n"'.encode())
    beside = np.concatenate([raw[quotes[::2] - 1], raw[quotes[1::2] + 1]])
    return len(quotes) % 2 == 0 and bool(np.isin(beside, borders).all())


def regular(
    data: bytes, done: int, length: int, layout: Layout, places: Sequence[int]
) -> Block | None:
    """Parse whole lines quickly, or return None if ``careful`` might read them otherwise."""
    separator, _, width = layout
    if separator == " " and any(gap in b"\n" + data for gap in (b"  ", b"\n ", b" \n", b"\t")):
        return None
    raw, has_quotes = np.frombuffer(data, np.uint8), b'"' in data
    fields = len(next(csv.reader([data[: data.index(b"\n")].decode()], delimiter=separator), ()))
    extra = range(width, fields)  # where every row ends in separators
    names = [str(place) for place in (*places, *extra)]
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                block_size=len(data) + 1,
                column_names=list(map(str, range(max(width, fields)))),
            ),
            pyarrow.csv.ParseOptions(
                delimiter=separator, quote_char=has_quotes and '"', newlines_in_values=has_quotes
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=names,
            ),
        )
    except pa.ArrowInvalid:
        return None
    columns = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
    lines = np.arange(done + 1, done + 1 + length)
    if len(table) != length:  # some lines are empty, or lie inside a cell
        ends = np.flatnonzero(raw == ord("\n"))
        quotes_before = np.flatnonzero(raw == ord('"')).searchsorted(np.r_[0, ends[:-1]])
        lines = lines[(np.diff(ends, prepend=-1) > 1) & (quotes_before % 2 == 0)]
    columns, unnamed = columns[: len(places)], columns[len(places) :]
    if len(table) != len(lines) or not all(pc.all(_is_blank(c)).as_py() for c in unnamed):
        return None
    return None if _may_have_blank_row(columns) else Block(lines, columns, len(data), length)


def _is_blank(column: Any) -> Any:
    return pc.equal(pc.utf8_trim(column, _BLANK), "")


def _starts_with_ink(column: Any) -> bool:
    """Whether every cell starts with a visible ASCII character, which is quick to see."""
    _, offsets, characters = column.buffers()
    starts = np.frombuffer(offsets, np.int32)[: len(column) + 1]
    if not len(column) or (starts[1:] == starts[:-1]).any():
        return False
    return bool(np.frombuffer(characters, np.int8).take(starts[:-1]).min() > ord(" "))


def _may_have_blank_row(columns: list[Any]) -> bool:
    if any(map(_starts_with_ink, columns)):
        return False
    blank = True
    for column in columns:
        blank = pc.and_(blank, _is_blank(column))
        if not pc.any(blank).as_py():
            return False
    return True


def careful(
    text: str, further: Iterable[str], done: int, layout: Layout, places: Sequence[int], source: str
) -> Block:
    """Parse whole lines, and ``further`` ones if a cell goes on. No row's width is guessed at."""
    (separator, above, width), length = layout, text.count("\n")
    rows = reader(chain(io.StringIO(text), further), separator, strict=True)
    lines, cells, comments = [], [], []
    while (line := done + rows.line_num + 1) <= done + length:
        try:
            row = next(rows)
        except csv.Error as error:
            raise InputError(
                f"{source}, line {line}: a quotation mark is not closed as it should be ({error}). "
                "Close it, or write it twice inside a quoted value."
            ) from None
        if not "".join(row).strip(_BLANK):
            continue
        if len(row) >= width and not "".join(row[width:]).strip(_BLANK):
            lines.append(line)
            cells.append([row[place] for place in places])
        elif row[0].startswith("#"):
            comments += [line] * (len(row) > 1 and not row[0].startswith(("# ", "##")))
        else:
            cause = (
                f"Quote any value that holds {separator!r}, and give each column a heading."
                if len(row) > width
                else "Complete the line, or remove it if it is a note."
            )
            raise InputError(
                f"{source}, line {line}: {counted(len(row), 'field')}, but the header on "
                f"line {above} has {width}: {separator.join(row)[:80]!r}. {cause}"
            )
    columns = [pa.array([row[at] for row in cells], pa.string()) for at in range(len(places))]
    return Block(np.array(lines, np.int64), columns, len(text), rows.line_num, comments)
