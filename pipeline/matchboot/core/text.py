"""Numbers and tables as plain text, and lists of names as people type them."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

_CONTROL = re.compile(
    r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
# Text in double quotes, in which "" is a quote. A quote after a letter or digit opens nothing.
_QUOTED = r'(?<![^\s,(:*])"(?:[^"]|"")*+"'
# Text in round brackets, which may hold quotes and one more level of brackets.
_BRACKETED = rf"\((?:{_QUOTED}|\([^()]*+\)|[^()])*+\)"


def split(text: str, separator: str = ",") -> list[str]:
    """Cut a text at each separator that is outside double quotes and brackets."""
    item = rf"(?:{_QUOTED}|{_BRACKETED}|[^{separator}])++"
    return [part.strip() for part in re.findall(item, text) if part.strip()]


def unquoted(name: str) -> str:
    """Take off the double quotes around a name."""
    return name[1:-1].replace('""', '"') if re.fullmatch(_QUOTED, name) else name


def items(text: str) -> list[str]:
    """Read a list such as ``age, ns(income,3), "BMI, baseline"``."""
    return [unquoted(item) for item in split(text)]


def one_or_more(argument: Any) -> tuple[Any, ...]:
    """Turn an argument into a tuple. It may be None or empty, a single value, or several values."""
    if isinstance(argument, Iterable) and not isinstance(argument, str):
        return tuple(argument)
    if argument is None or argument == "":
        return ()
    return (argument,)


def as_names(argument: Any) -> tuple[str, ...]:
    """Turn an argument into a tuple of names. A single text is cut at its commas."""
    if isinstance(argument, str):
        return tuple(items(argument))
    return tuple(str(name) for name in one_or_more(argument))


def visible(text: object) -> str:
    """Spell out the characters that a terminal would obey, or that XML or UTF-8 cannot hold.

    Tabs and line feeds stay.
    """
    return _CONTROL.sub(lambda match: ascii(match.group()).strip("'"), str(text))


def encodable(text: str) -> str:
    """Spell out lone surrogates, which stand for the bytes of a name that is not UTF-8."""
    return text.encode(errors="backslashreplace").decode()


def number(value: float, decimals: int) -> str:
    """Write a number, or nothing if it is missing."""
    return "" if math.isnan(value) else f"{value:z,.{decimals}f}"


def significant(value: float, digits: int = 4) -> str:
    """Round a number to ``digits`` significant digits, but keep every digit before the point."""
    if math.isfinite(value) and abs(value) >= 10 ** (digits - 1):
        return number(value, 0)
    return f"{value:.{digits}g}"


def columns(rows: Sequence[Sequence[str]], *, left: int = 1) -> str:
    """Align a table, the first ``left`` columns to the left. Nothing is cut or wrapped."""
    from tabulate import tabulate  # imported here, since no worker needs it

    return tabulate(
        [[visible(cell) for cell in row] for row in rows],
        tablefmt="plain",
        disable_numparse=True,
        preserve_whitespace=True,
        colglobalalign="right",
        colalign=["left"] * left,
    )


def duration(seconds: float) -> str:
    """Write a length of time roughly."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 100 * 60:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:,.1f} h"
