"""Deciding whether a covariate is a number or a category."""

import pandas as pd

from matchboot.core import limits
from matchboot.core.diagnostics import note, warning
from matchboot.core.errors import InputError, listing
from matchboot.core.variables import Categories, Column
from matchboot.data.values import Values

# Digits that are stored as text may be a category's codes if they have at most this many values.
_MOST_CODES = 12
# A column of words looks like an id if its levels have fewer rows than this on average.
_FEWEST_ROWS_PER_LEVEL = 3


def read_covariate(
    values: Values, name: str, *, is_declared: bool, digits_are_codes: bool
) -> Column:
    """Return a covariate as numbers or as categories.

    It is categorical if the user declares it so, its type is categorical, it has over two values
    that each have a label, or most of its cells are words.

    ``digits_are_codes`` says that the data store other numbers as numbers. Digits that they store
    as text may then be codes, such as those of regions.
    """
    has_categorical_type = isinstance(values.table.columns[name].dtype, pd.CategoricalDtype)
    has_many_labels = len(values.labels(name) or {}) > 2
    is_declared = is_declared or has_categorical_type or has_many_labels
    if is_declared or not values.holds_mostly_numbers(name):
        return _as_categories(values, name, is_declared=is_declared)
    if values.table.kind == "typed" and values.is_stored_as_text(name):
        if digits_are_codes and _looks_like_codes(values, name):
            return _as_categories(values, name, is_declared=False)
        if not values.holds_dates(name):
            message = f"{name} is stored as text, and was read as numbers."
            values.report(note("text-as-numbers", message, subject=name))
    return values.numbers(name)


def _looks_like_codes(values: Values, name: str) -> bool:
    """Whether a column holds only digits, and has few values or a leading zero."""
    texts = values.texts(name)
    if not texts.matches(r"^\d+$").all():
        return False
    return len(texts.lower) <= _MOST_CODES or bool(texts.matches(r"^0\d").any())


def _as_categories(values: Values, name: str, *, is_declared: bool) -> Categories:
    """Return the levels, unless there are so many that the column looks like an id."""
    categories = values.categories(name)
    levels = categories.levels
    n_rows = len(categories.codes)
    _warn_of_similar_levels(values, name, levels)
    if is_declared:
        most_levels = limits.COVARIATES
    else:
        most_levels = min(limits.CATEGORIES, n_rows // _FEWEST_ROWS_PER_LEVEL)
    if len(levels) > max(most_levels, 2):
        raise InputError(
            f"{values.table.where(name)}: it has {len(levels):,} different values "
            f"({listing(levels, most=3)}) in {n_rows:,} rows, like an id. Leave it out, or group "
            f"it into fewer categories. With --categorical it may have up to {limits.COVARIATES}."
        )
    return categories


def _warn_of_similar_levels(values: Values, name: str, levels: list[str]) -> None:
    """Warn of levels such as "U.S." and "US". Those with digits, such as 1.5 and 15, may differ."""
    bare = pd.Series(levels, dtype=str).str.replace(r"[\s.,;:!'\"_]+", "", regex=True)
    is_similar = bare.duplicated(keep=False) & ~bare.str.contains(r"\d")
    similar = [levels[position] for position in bare.index[is_similar]]
    if similar:
        message = (
            f"{name} has values that differ only in spaces or punctuation, and count as "
            f"different: {listing(map(repr, similar))}."
        )
        values.report(warning("similar-levels", message, subject=name))
