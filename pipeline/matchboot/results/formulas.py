"""LaTeX mathematics in a workflow's display names. Anywhere else a dollar sign is text."""

import re
import textwrap
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

FORMULA = re.compile(r"(?<!\\)\$(?=\S)[^$\n]+(?<=[^\s\\])\$(?!\d)")
"""As in Pandoc, so that "$5 to $10" is none."""


class Formulas(NamedTuple):
    """The formulas that a user wrote in names, with their dollar signs."""

    written: frozenset[str] = frozenset()
    refused: frozenset[str] = frozenset()  # those that stay text

    @classmethod
    def of(cls, names: Iterable[str]) -> "Formulas":
        """Find them."""
        found = frozenset(one for name in names for one in FORMULA.findall(name))
        written = frozenset(filter(_can_be_set, found))
        return cls(written, found - written)

    def apply(
        self, text: str, to_text: Callable[[str], str], to_formula: Callable[[str], str]
    ) -> str:
        """Treat a text's formulas in one way, and the rest in another."""
        pattern = "|".join(map(re.escape, sorted(self.written)))
        pieces = re.split(f"({pattern})", text) if pattern else [text]
        return "".join((to_text, to_formula)[at % 2](piece) for at, piece in enumerate(pieces))

    def as_text(self, text: str) -> str:
        """Write the formulas in plain characters, for a terminal or a page."""
        return self.apply(text, str, _in_unicode)


def wrapped(text: str, width: int, **options: Any) -> list[str]:
    """Break a text into lines, but not within a formula."""
    joined = FORMULA.sub(lambda found: found[0].replace(" ", "\0").replace("-", "\1"), text)
    options |= {"break_long_words": False} if FORMULA.search(text) else {}
    lines = textwrap.wrap(joined, width, **options)
    return [line.replace("\0", " ").replace("\1", "-") for line in lines]


def _can_be_set(formula: str) -> bool:
    """Take only what figures can show too. That leaves out commands that read or write files."""
    from matplotlib.mathtext import MathTextParser  # slow to import

    try:
        MathTextParser("path").parse(formula)
    except ValueError:
        return False
    return formula.isascii() and formula.isprintable() and not re.search(r"(?<!\\)[%#&]", formula)


def _in_unicode(formula: str) -> str:
    from pylatexenc.latex2text import LatexNodes2Text

    converter = LatexNodes2Text(strict_latex_spaces="based-on-source")
    return str(converter.latex_to_text(formula[1:-1].replace("\\|", "\u2016")))
