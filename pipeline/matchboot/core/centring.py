"""Centring the terms that rounding would hide from a regression, such as the cube of a year.

If x lies far from 0 and varies little, then x^3 is nearly a linear function of x and x^2, and a fit
would drop it as collinear. Where the model also has all the lower terms, (x - mean)^3 gives the
same model, and stands well apart from those terms. So it takes the place of x^3.

The lower terms of a term are those that multiplying out its centred form gives: x and x^2 for x^3,
or a and b for a:b. A column's relative SD is sd / sqrt(sd^2 + mean^2).
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import permutations

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.core.formula import Factor, evaluate
from matchboot.core.variables import Categories, Column, Variable

CENTRED = " (centred)"

_ColumnOf = Callable[[Factor], Column]

# A term is nearly collinear if the lower terms leave less than this share of its SD unexplained.
_NEARLY_COLLINEAR = 1e-4
# A column lies far from 0 if its relative SD is below this.
_FAR_FROM_ZERO = 0.05
_HIGHEST_POWER = 9
_ROWS_FOR_SCREENING = 5_000


def regression_terms(
    terms: Mapping[str, list[Factor]], variables: Mapping[str, Variable], column_of: _ColumnOf
) -> dict[str, Variable]:
    """Return the variables of one regression. The name of a centred one ends in ``CENTRED``.

    ``terms`` gives each term's factors, and ``variables`` its values without centring.
    ``column_of`` returns the column of the data from which a factor is computed.
    """
    terms = _with_powers_recognised(terms, column_of)
    model = {frozenset(factors) for factors in terms.values()}

    def centred_column(factor: Factor) -> Column:
        values = column_of(factor)
        if factor.function or isinstance(values, Categories):
            return values
        return np.asarray(values - values.mean())

    chosen: dict[str, Variable] = {}
    for term, factors in terms.items():
        is_hidden = _is_nearly_collinear(factors, column_of)
        if is_hidden and _has_lower_terms(frozenset(factors), model, column_of):
            chosen[term + CENTRED] = evaluate(term, factors, centred_column)
        else:
            chosen[term] = variables[term]
    return chosen


def _numeric_columns(factors: Sequence[Factor], column_of: _ColumnOf) -> dict[Factor, Floats]:
    """Return the columns of those factors that are numbers, under no function such as log."""
    columns = {factor: column_of(factor) for factor in factors if not factor.function}
    return {factor: values for factor, values in columns.items() if isinstance(values, np.ndarray)}


def _is_nearly_collinear(factors: list[Factor], column_of: _ColumnOf) -> bool:
    """Whether a product's columns lie so far from 0 that it is nearly a sum of lower terms.

    With relative SDs r1 <= ... <= rk, the lower terms leave about the share r1 ... r(k-1) of the
    product's SD unexplained. A column counts as often as its power.
    """
    columns = _numeric_columns(factors, column_of)
    if sum(factor.power for factor in columns) < 2:
        return False
    relative_sds = []
    for factor, values in columns.items():
        relative_sds += [_relative_sd(values)] * factor.power
    unexplained_share = np.prod(sorted(relative_sds)[:-1])
    return bool(0 < unexplained_share < _NEARLY_COLLINEAR)


def _has_lower_terms(
    term: frozenset[Factor], model: set[frozenset[Factor]], column_of: _ColumnOf
) -> bool:
    """Whether the model has every term that centring this one would bring in."""
    for factor in _numeric_columns(list(term), column_of):
        lower_term = term - {factor}
        if factor.power > 1:
            lower_term |= {factor._replace(power=factor.power - 1)}
        if not lower_term:  # This is the constant, which every model has.
            continue
        if lower_term not in model or not _has_lower_terms(lower_term, model, column_of):
            return False
    return True


def _with_powers_recognised(
    terms: Mapping[str, list[Factor]], column_of: _ColumnOf
) -> dict[str, list[Factor]]:
    """Rewrite a column that the user computed as a power, such as ``year_sq``, as ``year^2``."""
    single_factors = [factors[0] for factors in terms.values() if len(factors) == 1]
    plain_columns = [factor for factor in single_factors if factor.power == 1]
    as_power = _find_powers(_numeric_columns(plain_columns, column_of))

    rewritten = dict(terms)
    for term, factors in terms.items():
        if len(factors) == 1 and factors[0] in as_power:
            rewritten[term] = [as_power[factors[0]]]
    return rewritten


def _find_powers(columns: Mapping[Factor, Floats]) -> dict[Factor, Factor]:
    """Find each column that is a constant times a power of another, which lies far from 0."""
    relative_sds = {}
    for factor, values in columns.items():
        step = 1 + len(values) // _ROWS_FOR_SCREENING
        relative_sds[factor] = _relative_sd(values[::step])

    as_power: dict[Factor, Factor] = {}
    for base, candidate in permutations(sorted(columns, key=relative_sds.__getitem__), 2):
        if candidate in as_power or not 0 < relative_sds[base] < _FAR_FROM_ZERO:
            continue
        # Far from 0, the relative SD of x^k is k times that of x.
        power = round(relative_sds[candidate] / relative_sds[base])
        tolerance = min(1e-6, relative_sds[base] / 100)
        if 1 < power <= _HIGHEST_POWER and _is_power(
            columns[candidate], columns[base], power, tolerance
        ):
            as_power[candidate] = base._replace(power=power)
    return as_power


def _is_power(values: Floats, base: Floats, power: int, tolerance: float) -> bool:
    """Whether values / base^power is constant. A few rows are tried first, which is quicker."""
    for rows in (slice(_ROWS_FOR_SCREENING), slice(None)):
        with np.errstate(all="ignore"):
            is_constant = _relative_sd(values[rows] / base[rows] ** power) < tolerance
        if not is_constant:
            return False
    return True


def _relative_sd(x: Floats) -> float:
    """Return sd / sqrt(sd^2 + mean^2), which is small if x varies little about a large mean."""
    return float(x.std() / (np.hypot(x.std(), x.mean()) or 1))
