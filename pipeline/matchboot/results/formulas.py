"""LaTeX mathematics in a workflow's display names. Anywhere else a dollar sign is text."""

import re
import textwrap
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

FORMULA = re.compile(r"(?<!\\)\$(?=\S)[^$\n]+(?<=[^\s\\])\$(?!\d)")
"""Mathematics between dollar signs. As in Pandoc, "$5 to $10" does not count."""


class Formulas(NamedTuple):
    """The formulas that a user wrote in names, with their dollar signs."""

    written: frozenset[str] = frozenset()  # those that are set as mathematics
    refused: frozenset[str] = frozenset()  # those that cannot be, and stay text

    @classmethod
    def of(cls, names: Iterable[str]) -> "Formulas":
        """Find the formulas in some display names."""
        formulas = frozenset(formula for name in names for formula in FORMULA.findall(name))
        written = frozenset(formula for formula in formulas if _can_be_set(formula))
        return cls(written, refused=formulas - written)

    def apply(
        self, text: str, to_text: Callable[[str], str], to_formula: Callable[[str], str]
    ) -> str:
        """Convert each formula in a text with ``to_formula``, and the rest with ``to_text``."""
        if not self.written:
            return to_text(text)
        pattern = "|".join(re.escape(formula) for formula in sorted(self.written))
        pieces = re.split(f"({pattern})", text)  # Plain text and formulas alternate.
        pieces[0::2] = [to_text(piece) for piece in pieces[0::2]]
        pieces[1::2] = [to_formula(piece) for piece in pieces[1::2]]
        return "".join(pieces)

    def as_text(self, text: str) -> str:
        """Write a text's formulas in plain characters, for a terminal or a page."""
        return self.apply(text, str, _in_unicode)


def wrapped(text: str, width: int, **options: Any) -> list[str]:
    """Break a text into lines, but not within a formula."""
    # Lines break at spaces and hyphens, so control characters stand in for those of a formula.
    hidden = FORMULA.sub(lambda match: match[0].replace(" ", "\0").replace("-", "\1"), text)
    if FORMULA.search(text):
        options["break_long_words"] = False
    lines = textwrap.wrap(hidden, width, **options)
    return [line.replace("\0", " ").replace("\1", "-") for line in lines]


def _can_be_set(formula: str) -> bool:
    """Whether Matplotlib can set a formula too. It refuses LaTeX's commands that touch files."""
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
