"""Terms of a model: a column, ``a^2``, ``log(a)``, ``C(a)``, ``ns(a,3)``, ``a:b`` or ``a*b``.

They are read by a grammar, and never run as code.

A term is a product of factors. For example, ``age^2:C(sex)`` has two. ``C`` makes a column
categorical, and ``ns`` is a natural cubic spline. Wherever it occurs, ``columns`` holds the names
of the data's columns.
"""

import re
from collections.abc import Callable, Container, Iterable, Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from matchboot.core import limits
from matchboot.core.arrays import Floats
from matchboot.core.errors import InputError
from matchboot.core.text import split, unquoted
from matchboot.core.variables import ByLevel, Categories, Column, Variable

GRAMMAR = "A term is a column, a:b, a*b, a^2, log(a), C(a) or ns(a,3)."
_POWER = re.compile(r"(?P<base>.+?)\s*\^\s*(?P<power>[1-9])")
_CALL = re.compile(r"(?P<function>log|C)\s*\(\s*(?P<column>.+?)\s*\)")
_SPLINE = re.compile(
    r"ns\s*\(\s*(?P<column>.+?)\s*,\s*(?:df\s*=\s*)?(?P<degrees>[1-9]\d?)\s*\)"
    r"(?:\[(?P<piece>[1-9]\d?)\])?"
)
_OPERATOR_WITHOUT_OPERAND = re.compile(r"^\s*[*:]|[*:]\s*([*:]|$)")
# A term a*b*c... may have this many parts. Nine parts would expand to 511 terms.
_MOST_CROSSED = 8
_LARGEST_VALUE = 1e100


class Factor(NamedTuple):
    """One of the columns that are multiplied in a term, with what is done to it first."""

    column: str
    function: str = ""  # log, C or ns
    power: int = 1
    degrees: int = 0  # a spline's degrees of freedom
    piece: int = 0  # which of the spline's columns, counted from 1; 0 stands for all of them


class NoValue(InputError):
    """A term has no value in some row. ``row`` is the first such position, counted from 0."""

    def __init__(self, text: str, row: int = 0) -> None:
        super().__init__(text)
        self.row = row


def factors(term: str, columns: Container[str]) -> list[Factor]:
    """Split a term into its factors. Any part that is the name of a column is that column."""
    return [_parse_factor(text, columns) for part in _crossed_parts(term, columns) for text in part]


def expanded(terms: Iterable[str], columns: Container[str]) -> list[str]:
    """Write out ``a*b`` as ``a``, ``b`` and ``a:b``, and a spline as its columns.

    A term that occurs twice, such as ``a:b`` and ``b:a``, is kept under its first name.
    """
    name_by_factors: dict[tuple[Factor, ...], str] = {}
    for term in terms:
        parts = _crossed_parts(term, columns)
        for texts in _simple_terms(parts, columns):
            is_term_as_typed = [texts] == parts
            name = term if is_term_as_typed else ":".join(texts)
            key = tuple(sorted(_parse_factor(text, columns) for text in texts))
            name_by_factors.setdefault(key, name)
            if len(name_by_factors) > limits.COVARIATES or len(parts) > _MOST_CROSSED:
                raise InputError(f"With {term} there are over {limits.COVARIATES} terms.")
    return list(name_by_factors.values())


def _crossed_parts(term: str, columns: Container[str]) -> list[list[str]]:
    """Cut a term at each ``*``, and each of those parts at each ``:``.

    For example, ``a*b:c`` gives ``[["a"], ["b", "c"]]``.
    """
    if term in columns or _OPERATOR_WITHOUT_OPERAND.search(term):
        return [[term]]
    parts = []
    for part in split(term, "*") or [term]:
        if part in columns:
            parts.append([part])
        else:
            parts.append(split(part, ":") or [part])
    return parts


def _simple_terms(parts: list[list[str]], columns: Container[str]) -> Iterator[list[str]]:
    """Yield the factors' texts of each product of some of the parts, the smallest first."""
    for size in range(1, len(parts) + 1):
        for chosen_parts in combinations(parts, size):
            choices = [_spline_pieces(text, columns) for part in chosen_parts for text in part]
            for texts in product(*choices):
                yield list(texts)


def _spline_pieces(text: str, columns: Container[str]) -> list[str]:
    """Write a whole spline as ``ns(a,3)[1]`` and so on. Any other factor stays as it is."""
    factor = _parse_factor(text, columns)
    if factor.degrees and not factor.piece:
        return [f"{text}[{piece}]" for piece in range(1, factor.degrees + 1)]
    return [text]


def _parse_factor(text: str, columns: Container[str]) -> Factor:
    """Read one factor. At each step, a text that is the name of a column is taken as that."""

    def column_named(name: str) -> str:
        return name if name in columns else unquoted(name)

    if text in columns:
        return Factor(text)

    spline = _SPLINE.fullmatch(text)
    if spline:
        degrees = int(spline["degrees"])
        piece = int(spline["piece"] or 0)
        if piece > degrees:
            return Factor(text)  # The caller will say that there is no such column.
        return Factor(column_named(spline["column"]), "ns", degrees=degrees, piece=piece)

    power = 1
    raised = _POWER.fullmatch(text)
    if raised:
        text = raised["base"]
        power = int(raised["power"])

    call = _CALL.fullmatch(text)
    if call and text not in columns:
        return Factor(column_named(call["column"]), call["function"], power)
    return Factor(column_named(text), power=power)


def evaluate(term: str, factors: list[Factor], column_of: Callable[[Factor], Column]) -> Variable:
    """Multiply a term's factors. The product of categories is the combination of their levels."""
    numbers: Floats | None = None
    categories: Categories | None = None
    for factor in factors:
        column = column_of(factor)
        if isinstance(column, Categories):
            if factor.function in ("log", "ns") or factor.power > 1:
                raise InputError(
                    f"{term}: {factor.column} is categorical, so it has no log, power or spline."
                )
            categories = column if categories is None else _combined(categories, column)
        else:
            values = _transformed(term, factor, column)
            with np.errstate(over="ignore", invalid="ignore"):
                numbers = values if numbers is None else numbers * values

    if numbers is None:
        assert categories is not None
        return categories
    is_plain_column = factors[0] == Factor(term)
    if not is_plain_column and not (np.abs(numbers) <= _LARGEST_VALUE).all():
        raise InputError(f"{term} is beyond 1e100. Rescale its columns.")
    return numbers if categories is None else ByLevel(numbers, categories)


def _transformed(term: str, factor: Factor, values: Floats) -> Floats:
    """Apply a factor's function and its power to its column."""
    if factor.function == "ns":
        values = _natural_spline(values, factor)
    elif factor.function == "log":
        if values.min() <= 0:
            row = int(np.argmax(values <= 0))
            raise NoValue(
                f"{term} has no value where {factor.column} is {values[row]:g}. Add a column such "
                f"as log(1 + {factor.column}) to the data.",
                row,
            )
        values = np.log(values)
    if factor.power == 1:
        return values
    with np.errstate(over="ignore", invalid="ignore"):
        return values**factor.power


def _natural_spline(x: Floats, factor: Factor) -> Floats:
    """Return one column of a basis of natural cubic splines.

    With d degrees of freedom, the knots 0 to d are equally spaced quantiles of x. If ties would
    make two knots equal, they are quantiles of the distinct values. Column j is the spline that is
    0 at the knots before knot j, and 1 at the others. Here j is ``factor.piece``.
    """
    from scipy.interpolate import CubicSpline  # slow to import

    probabilities = np.linspace(0, 1, factor.degrees + 1)
    knots = np.quantile(x, probabilities)
    if not np.diff(knots).all():
        distinct = np.unique(x)
        if len(distinct) <= factor.degrees:
            raise InputError(
                f"ns({factor.column},{factor.degrees}) needs over {factor.degrees} different "
                f"values, and {factor.column} has {len(distinct)}. Use C({factor.column})."
            )
        knots = np.quantile(distinct, probabilities)
    heights = np.where(np.arange(len(knots)) >= factor.piece, 1.0, 0.0)
    return np.asarray(CubicSpline(knots, heights, bc_type="natural")(x))


def _combined(first: Categories, second: Categories) -> Categories:
    """Return a variable with a level for each combination of two variables' levels that occurs."""
    n_second = len(second.levels)
    combinations_seen, codes = np.unique(first.codes * n_second + second.codes, return_inverse=True)
    levels = []
    for combination in combinations_seen:
        first_level, second_level = divmod(combination, n_second)
        levels.append(f"{first.levels[first_level]}:{second.levels[second_level]}")
    return Categories(codes, levels)
