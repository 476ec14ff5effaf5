"""Numbers and tables as plain text."""

import math
from collections.abc import Sequence
from itertools import zip_longest


def number(value: float, decimals: int) -> str:
    """Write a number, or nothing if it is missing."""
    return "" if math.isnan(value) else f"{value:z,.{decimals}f}"


def columns(rows: Sequence[Sequence[str]], *, left: int = 1, gap: int = 2) -> str:
    """Align a table, the first ``left`` columns to the left. Nothing is cut or wrapped."""
    widths = [max(map(len, column)) for column in zip_longest(*rows, fillvalue="")]
    lines = (
        (" " * gap).join(
            cell.ljust(width) if at < left else cell.rjust(width)
            for at, (cell, width) in enumerate(zip(row, widths, strict=False))
        )
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)


def duration(seconds: float) -> str:
    """Write a length of time roughly."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"
