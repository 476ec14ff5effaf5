"""What a column means: numbers, categories or a treatment."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from matchboot.core import limits
from matchboot.core.arrays import Floats, Ints
from matchboot.core.errors import InputError, counted, listing
from matchboot.data.numbers import Decimal, Numbers, as_text
from matchboot.data.table import Table

_YES_NO = [("0", "1"), ("false", "true"), ("no", "yes"), ("f", "t"), ("n", "y")]
_EXACT = 2.0**53  # beyond this, different whole numbers can be one float


class Categories(NamedTuple):
    """A column as levels: each row's level, or -1 where it is missing."""

    codes: Ints
    levels: list[str]

    def indicator(self, level: int) -> Floats:
        """Return 1 at a level, 0 at the others, and NaN where it is missing."""
        return np.where(self.codes < 0, np.nan, self.codes == level)


class Cells:
    """Interprets the columns of a table."""

    def __init__(self, table: Table, decimal: Decimal | None) -> None:
        self._table, self._numbers = table, Numbers(table, decimal)

    def is_text(self, name: str) -> bool:
        """Whether a covariate is categories: mostly words, a categorical, or Stata's labels."""
        labels = self._table.labels.get(name)
        declared = isinstance(self._table.columns[name].dtype, pd.CategoricalDtype)
        labelled = labels is not None and labels.nunique() > 2
        return declared or labelled or not self._numbers.holds_mostly_numbers(name)

    def numbers(self, name: str) -> Floats:
        """Return a column as numbers, with NaN where it is missing. Yes and no are 1 and 0."""
        if not self._numbers.holds_only_numbers(name):
            found = self.categories(name)
            if tuple(found.levels) in _YES_NO:
                return found.indicator(1)
        return self._numbers.read(name)

    def categories(self, name: str) -> Categories:
        """Return a column as levels in sorted order. Letter case makes no difference."""
        if name not in self._table.labels and self._numbers.holds_only_numbers(name):
            values = self._numbers.read(name)
            if not (np.abs(values) > _EXACT).any():
                return _levels(values)
        text = as_text(self._table.labels.get(name, self._table.columns[name]))
        return _levels(pd.Series(text.to_pandas()).str.normalize("NFKC"))

    def indicators(self, name: str) -> Categories:
        """Return a text covariate's levels, if they are few enough to become indicators."""
        found = self.categories(name)
        if len(found.levels) > min(limits.CATEGORIES, max(len(found.codes) // 3, 2)):
            raise InputError(
                f"{self._table.where(name)}: text with {len(found.levels):,} different values "
                f"({listing(found.levels, most=3)}) in {len(found.codes):,} rows, like an id. "
                f"Leave it out, or group it into fewer categories ({limits.CATEGORIES} at most)."
            )
        return found

    def treatment(self, name: str, treated: object) -> Floats:
        """Return 1 for the treated, 0 for controls and NaN where it is missing."""
        found = self.categories(name)
        if len(found.levels) != 2:
            rare = np.argmin(np.bincount(found.codes + 1)[1:]) if len(found.levels) > 2 else None
            row = None if rare is None else int(np.argmax(found.codes == rare))
            raise InputError(
                f"{self._table.where(name, row)}: the treatment has "
                f"{counted(len(found.levels), 'value')} ({listing(found.levels)}). It needs "
                "exactly two: treated and control."
            )
        spellings = [found]
        if name in self._table.labels:  # the codes under Stata's labels come first
            spellings.insert(
                0, _levels(np.where(found.codes < 0, np.nan, self._numbers.read(name)))
            )
        for spelling in (spelling for spelling in spellings if len(spelling.levels) == 2):
            if treated is None and tuple(spelling.levels) in _YES_NO:
                return spelling.indicator(1)
            for wanted in () if treated is None else _spellings(treated):
                if wanted in spelling.levels:
                    return spelling.indicator(spelling.levels.index(wanted))
        wrong = "" if treated is None else f", and none is {treated!r}"
        raise InputError(
            f"{self._table.where(name)}: its values are {' and '.join(found.levels)}{wrong}. Say "
            "which means treated, with --treated VALUE (treated= in Python, treated_value in a "
            "workflow)."
        )


def _levels(keys: Any) -> Categories:
    codes, levels = pd.factorize(keys, sort=True)
    return Categories(codes.astype(np.int64), [_shown(level) for level in levels])


def _shown(level: object) -> str:
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def _spellings(value: object) -> Iterable[str]:
    text = str(value).strip().lower()
    yield text
    if text in ("true", "false"):
        yield str(int(text == "true"))
    elif text.replace(".", "", 1).lstrip("-").isdigit():
        yield _shown(float(text))
