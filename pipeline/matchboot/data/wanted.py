"""Which columns to read from a file, and how to find them in its header.

A plain name is a name without regard to case or spacing, as ``names.plain_name`` gives it.
``source`` is how messages name the file.
"""

import re
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any, NamedTuple

from matchboot.core.errors import InputError, listing, suggest
from matchboot.core.formula import GRAMMAR, factors
from matchboot.core.text import encodable, items
from matchboot.data import wide
from matchboot.data.names import plain_name

# The header may lie below a title, so about this many lines are searched for it.
HEADER_SEARCH = 200
_FORMULA_SYNTAX = r"[(*^+#]|^[ic]\."
_LONGEST_SUGGESTION = 60  # characters


class HeaderScore(NamedTuple):
    """How much a row looks like the header. The greatest score wins."""

    wanted_names: int  # how many of the wanted names the row holds
    other_words: int  # its cells that start with a letter, or 0 if it holds a wanted name


class _PlainNames(frozenset[str]):
    """A set of plain names, which contains each of them in any case and spacing."""

    def __contains__(self, name: object) -> bool:
        return super().__contains__(plain_name(name))


def listed_columns(texts: Sequence[str], header: Container[str]) -> tuple[str, ...]:
    """Return the columns that texts such as "sex,site" name.

    A text that is itself the name of a column is not cut at its commas.
    """
    names = []
    for text in texts:
        if text in header:
            names.append(text)
        else:
            names += items(text) or [text]
    return tuple(dict.fromkeys(names))


class Wanted(NamedTuple):
    """What to read from a file."""

    names: Sequence[str]  # the columns that must be there
    sheet: str | None = None
    terms: Sequence[str] = ()  # each is a column, or else a formula's term such as log(income)
    everything: bool = False  # whether to read every column, under the name that the file has
    if_present: Container[str] = ()  # plain names of further columns, which only the checks use
    lists: Sequence[str] = ()  # each is a column, or else several with commas between them

    @property
    def candidates(self) -> list[str]:
        """Every name that a wanted column may have, as far as is known without the header."""
        return [
            *self.names,
            *self.terms,
            *self._columns_of_terms(header=()),
            *self.lists,
            *listed_columns(self.lists, header=()),
        ]

    @property
    def in_use(self) -> "Wanted":
        """The request for only the columns that the analysis uses."""
        return self._replace(everything=False, if_present=())

    def asks_for(self, name: str) -> bool:
        """Whether a column of this name is wanted, in any case and spacing."""
        return plain_name(name) in map(plain_name, self.candidates)

    def header_scorer(self) -> Callable[[Sequence[Any]], HeaderScore]:
        """Return a function that scores a row as the header."""
        wanted_names = set(map(plain_name, self.candidates))

        def score(row: Sequence[Any]) -> HeaderScore:
            cells = {plain_name(cell) for cell in row if isinstance(cell, str | int)}
            n_wanted = len(wanted_names & cells)
            if n_wanted:
                return HeaderScore(n_wanted, other_words=0)
            return HeaderScore(0, other_words=sum(cell[:1].isalpha() for cell in cells))

        return score

    def positions(self, header: Sequence[Any], source: str) -> dict[str, int]:
        """Return the position in the header of each column to read, or refuse the header."""
        spellings = ["" if name is None else encodable(str(name)).strip() for name in header]
        # A column with no heading gets the name that pandas would give it.
        headings = [name or f"Unnamed: {position}" for position, name in enumerate(spellings)]
        known = _PlainNames(map(plain_name, headings))
        needed = [*self.names, *listed_columns(self.lists, known), *self._columns_of_terms(known)]
        positions: dict[str, int] = {}
        will_stack = False
        for name in dict.fromkeys(needed):
            position = _position_of(name, headings, source)
            if position is not None:
                positions[name] = position
            elif plain_name(name) == plain_name(wide.NUMBER) and wide.imputed_columns(headings):
                will_stack = True  # the column comes into being when the imputations are stacked
            else:
                hint = self._hint(name, spellings, known)
                raise InputError(f"{source}: there is no column {name!r}. {hint}")
        if self.everything:
            return _all_positions(spellings)
        return positions | self._further_positions(headings, positions, will_stack=will_stack)

    def stored_names(self, header: Sequence[str], source: str) -> dict[str, str]:
        """Return the name in the file of each column to read, by the name that the user gave."""
        return {name: header[position] for name, position in self.positions(header, source).items()}

    def choose_sheet(self, headers: Mapping[str, Sequence[Any]], source: str, noun: str) -> str:
        """Return the sheet that was asked for, or else the only sheet that has the columns.

        ``noun`` is what messages call a sheet, since in a file of R it is a data frame.
        """
        if self.sheet is not None:
            if self.sheet in headers:
                return self.sheet
            for name in headers:
                if plain_name(name) == plain_name(self.sheet):
                    return name
            hint = suggest(self.sheet, headers)
            raise InputError(f"{source}: there is no {noun} {self.sheet!r}. {hint}")
        score = self.header_scorer()
        scores = {name: score(header) for name, header in headers.items()}
        best = [name for name in scores if scores[name] == max(scores.values())]
        if len(best) > 1:
            # If they all lack a column, that is the error to give.
            self.positions(headers[best[0]], f"{source}, {noun} {best[0]}")
            raise InputError(
                f"{source}: the {noun}s {listing(best)} all have these columns. Choose one with "
                "--sheet NAME (sheet in Python or a workflow)."
            )
        return best[0]

    def _columns_of_terms(self, header: Container[str]) -> list[str]:
        return [factor.column for term in self.terms for factor in factors(term, header)]

    def _further_positions(
        self, headings: list[str], in_use: Mapping[str, int], *, will_stack: bool
    ) -> dict[str, int]:
        """Return the columns that the checks look at, and imputations in Stata's style wide."""
        further = {
            name: position
            for position, name in enumerate(headings)
            if plain_name(name) in self.if_present and headings.count(name) == 1
        }
        if will_stack or self.if_present:
            further |= wide.copies_to_read(headings, in_use)
        taken = set(in_use.values())
        return {name: position for name, position in further.items() if position not in taken}

    def _hint(self, name: str, spellings: list[str], known: Container[str]) -> str:
        """Say what the user may have meant by a name that the header lacks."""
        for heading in spellings:
            if heading != name and name in map(str.strip, heading.split(",")):
                return f"Put a name that holds a comma in double quotes: '\"{heading}\"'."
        suggestion = suggest(name, [text[:_LONGEST_SUGGESTION] for text in spellings if text])
        looks_like_formula = name not in self.terms or re.search(_FORMULA_SYNTAX, name)
        if looks_like_formula and name in self._columns_of_terms(known):
            return f"{GRAMMAR} Separate terms by commas. {suggestion}"
        listed = items(name)
        if len(listed) > 1 and all(item in known for item in listed):
            return (
                "This option takes one column. For several outcomes, repeat --outcome. In a "
                'workflow, write several columns as a list, such as ["age", "income"].'
            )
        return suggestion


def _position_of(name: str, headings: list[str], source: str) -> int | None:
    """Find a column. A heading that is spelled the same beats one in another case or spacing."""
    positions = [position for position, heading in enumerate(headings) if heading == name]
    if not positions:
        positions = [
            position
            for position, heading in enumerate(headings)
            if plain_name(heading) == plain_name(name)
        ]
    if len(positions) > 1:
        raise InputError(
            f"{source}: columns {positions[0] + 1} and {positions[1] + 1} are both named {name!r}. "
            "Rename one of them."
        )
    return positions[0] if positions else None


def _all_positions(spellings: list[str]) -> dict[str, int]:
    """Return every column's position. A blank or repeated heading gets the column's number."""
    positions = {}
    for position, name in enumerate(spellings):
        if not name or spellings.count(name) > 1:
            name = f"{name} ({position + 1})".strip()
        positions[name] = position
    return positions
