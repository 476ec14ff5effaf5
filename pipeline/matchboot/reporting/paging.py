"""Fitting a table to the page of an article, since LaTeX wraps no cell and breaks no table.

A row with a single entry is a *subheading*. It spans the table, and names the rows under it.
"""

import textwrap
from collections.abc import Iterator
from itertools import zip_longest

from matchboot.reporting.sheets import Sheet, SheetEntry

# Widths are counted in digits of small type. A letter is about as wide, on average.
_PAGE_WIDTH = 79
_POINTS_PER_DIGIT = 4.25
_NARROWEST_GAP = 0.8  # between two columns
_WIDEST_GAP = 2.8
_PUNCTUATION = 0.7
_NARROWEST_TEXT = 12
_COMFORTABLE_TEXT = 26
_PAGE_ROWS = 36

Row = list[SheetEntry]


def with_subheadings(sheet: Sheet, n_columns: int) -> Sheet:
    """Turn the first columns, which name groups of rows, into subheadings."""
    if not n_columns:
        return sheet
    rows: list[Row] = []
    rules = []
    names = [""] * n_columns
    for row in sheet.rows:
        texts = [entry.text for entry in row[:n_columns]]
        if any(texts):
            names = [text or name for text, name in zip(texts, names, strict=True)]
            rules.append(len(rows))
            rows.append([SheetEntry(", ".join(names))])
        rows.append(row[n_columns:])
    return sheet._replace(
        header=[headings[n_columns:] for headings in sheet.header],
        rows=rows,
        rules=tuple(rules[1:]),
        n_text_columns=sheet.n_text_columns - n_columns,
    )


def wrapped_to_fit(sheet: Sheet) -> Sheet:
    """Continue the longest entries in further rows, if the table would be too wide."""
    longest = max(len(entry.text) for row in sheet.rows for entry in row)
    wrapped = sheet
    for limit in range(min(longest, _PAGE_WIDTH), _NARROWEST_TEXT - 1, -1):
        widths = _column_widths(wrapped)
        if sum(widths) + _NARROWEST_GAP * len(widths) <= _PAGE_WIDTH:
            break
        wrapped = _wrapped(sheet, limit)
    return wrapped


def _wrapped(sheet: Sheet, limit: int) -> Sheet:
    """Wrap the texts at a limit. If that is low, a long "mean (SD)" also gets two lines."""
    rows: list[Row] = []
    rules = []
    for index, row in enumerate(sheet.rows):
        if index in sheet.rules:
            rules.append(len(rows))
        width = _PAGE_WIDTH if len(row) == 1 else limit
        cells = [_lines(entry, width) for entry in row[: sheet.n_text_columns]]
        for entry in row[sheet.n_text_columns :]:
            is_split = limit < _COMFORTABLE_TEXT and " (" in entry.text
            cells.append(_lines(entry, _NARROWEST_TEXT) if is_split else [entry])
        rows += map(list, zip_longest(*cells, fillvalue=SheetEntry("")))
    return sheet._replace(rows=rows, rules=tuple(rules))


def padding_in_points(sheet: Sheet) -> float:
    """Return the space on each side of a column that the page has room for."""
    widths = _column_widths(sheet)
    gap = (_PAGE_WIDTH - sum(widths)) / len(widths)
    return min(max(gap, _NARROWEST_GAP), _WIDEST_GAP) * _POINTS_PER_DIGIT / 2


def _column_widths(sheet: Sheet) -> list[float]:
    rows = [row for row in sheet.rows if len(row) > 1]
    return [
        max(_width(heading.text), *(_width(row[column].text) for row in rows))
        for column, heading in enumerate(sheet.header[-1])
    ]


def _width(text: str) -> float:
    """A hyphen counts double, since before a number it becomes a minus sign."""
    return text.count("-") + sum(_PUNCTUATION if character in " .,()" else 1 for character in text)


def _lines(entry: SheetEntry, width: int) -> Row:
    lines = textwrap.wrap(entry.text, max(width, 1), break_long_words=False, break_on_hyphens=False)
    return [SheetEntry(line) for line in lines] if len(lines) > 1 else [entry]


def pages_of(sheet: Sheet) -> Iterator[Sheet]:
    """Cut a table into parts that each fit on a page. The last one has the notes."""
    start = 0
    while start < len(sheet.rows):
        stop = _end_of_page(sheet, start)
        subheadings = [row for row in sheet.rows[:start] if len(row) == 1]
        repeated = [] if len(sheet.rows[start]) == 1 else subheadings[-1:]
        yield sheet._replace(
            title=f"{sheet.title} (continued)" if start else sheet.title,
            rows=repeated + sheet.rows[start:stop],
            rules=tuple(len(repeated) + row - start for row in sheet.rules if start < row < stop),
            notes=sheet.notes if stop >= len(sheet.rows) else (),
        )
        start = stop


def _end_of_page(sheet: Sheet, start: int) -> int:
    """End a page between two groups if that is possible, and never within a wrapped row."""
    stop = start + _PAGE_ROWS
    rules = [row for row in sheet.rules if start < row <= stop]
    if stop < len(sheet.rows) and rules:
        return rules[-1]
    while stop < len(sheet.rows) and _continues_a_row(sheet, stop):
        stop += 1
    return stop


def _continues_a_row(sheet: Sheet, row: int) -> bool:
    numbers = sheet.rows[row][sheet.n_text_columns :]
    return all(entry.text[:1] in ("", "(") for entry in numbers)
