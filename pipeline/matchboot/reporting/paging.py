"""Fitting a table to the page of an article, since LaTeX wraps no cell and breaks no table."""

import textwrap
from collections.abc import Iterator
from itertools import zip_longest

from matchboot.reporting.sheets import Sheet, SheetEntry

# Widths are counted in digits of small type. A letter is about as wide, on average.
_PAGE_WIDTH = 80
_GAP = 0.8  # between two columns
_PUNCTUATION = 0.7
_NARROWEST_TEXT = 12
_PAGE_ROWS = 36


def wrapped_to_fit(sheet: Sheet) -> Sheet:
    """Continue the longest texts in further rows, if the table would be too wide."""
    widths = [
        max(_width(heading.text), *(_width(row[column].text) for row in sheet.rows))
        for column, heading in enumerate(sheet.header[-1])
    ]
    of_texts = widths[: sheet.n_text_columns]
    room = _PAGE_WIDTH - _GAP * len(widths) - sum(widths[sheet.n_text_columns :])
    limit = max(len(entry.text) for row in sheet.rows for entry in row)
    while limit > _NARROWEST_TEXT and sum(min(width, limit) for width in of_texts) > room:
        limit -= 1

    rows: list[list[SheetEntry]] = []
    rules = []
    for index, row in enumerate(sheet.rows):
        if index in sheet.rules:
            rules.append(len(rows))
        texts = [_lines(entry, limit) for entry in row[: sheet.n_text_columns]]
        numbers = [[entry] for entry in row[sheet.n_text_columns :]]
        rows += map(list, zip_longest(*texts, *numbers, fillvalue=SheetEntry("")))
    return sheet._replace(rows=rows, rules=tuple(rules))


def _width(text: str) -> float:
    return sum(_PUNCTUATION if character in " .,()" else 1 for character in text)


def _lines(entry: SheetEntry, width: int) -> list[SheetEntry]:
    lines = textwrap.wrap(entry.text, max(width, 1), break_long_words=False, break_on_hyphens=False)
    return [SheetEntry(line) for line in lines] if len(lines) > 1 else [entry]


def pages_of(sheet: Sheet) -> Iterator[Sheet]:
    """Cut a table into parts that each fit on a page. The last one has the notes."""
    start = 0
    while start < len(sheet.rows):
        stop = start + _PAGE_ROWS
        while stop < len(sheet.rows) and _continues_a_row(sheet, stop):
            stop += 1
        yield sheet._replace(
            title=f"{sheet.title} (continued)" if start else sheet.title,
            rows=sheet.rows[start:stop],
            rules=tuple(rule - start for rule in sheet.rules if start < rule < stop),
            notes=sheet.notes if stop >= len(sheet.rows) else (),
        )
        start = stop


def _continues_a_row(sheet: Sheet, row: int) -> bool:
    return not any(entry.text for entry in sheet.rows[row][sheet.n_text_columns :])
