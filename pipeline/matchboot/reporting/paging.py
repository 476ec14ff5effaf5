"""Fitting a table to the page of an article, since LaTeX wraps no cell and breaks no table."""

import textwrap
from collections.abc import Iterator
from itertools import zip_longest

from matchboot.reporting.sheets import Sheet, SheetEntry

_PAGE_CHARACTERS = 86  # that fit across a page in small type, with one between two columns
_NARROWEST_TEXT = 12  # characters
_PAGE_ROWS = 36


def wrapped_to_fit(sheet: Sheet) -> Sheet:
    """Continue the longest texts in further rows, if the table would be too wide."""
    widths = [
        max(len(heading.text), *(len(row[column].text) for row in sheet.rows))
        for column, heading in enumerate(sheet.header[-1])
    ]
    of_texts = widths[: sheet.n_text_columns]
    room = _PAGE_CHARACTERS - len(widths) - sum(widths[sheet.n_text_columns :])
    limit = max(of_texts, default=0)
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
