"""Standardised covariates, and errors that name the columns which make a fit impossible."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from matchboot.compiled.algebra import ALIASED, cholesky
from matchboot.compiled.jit import kernel
from matchboot.compiled.jit_modes import python_fallback
from matchboot.core.arrays import Bools, Floats
from matchboot.core.errors import Unworkable, counted, listing
from matchboot.core.terms import Terms

_MIN_LOADING = 1e-4  # a column takes part in a linear relation if its coefficient is above this
_FLAT = 1e-7  # a column counts as constant if its SD is at most this share of its mean
_MAX_NAMED = 200  # columns in an error message


def means_and_sds(x: Floats, names: Sequence[str]) -> tuple[Floats, Floats]:
    """Return the mean and the SD of each column, and refuse constant columns."""
    mean, sd = _means_and_sds(x)
    if 0 in sd.tolist():  # a list is searched sooner than a small array
        raise _constant_error(list(compress(names, sd == 0)))
    return mean, sd


def scales(terms: Terms) -> tuple[Floats, Floats]:
    """Return the mean and the SD of each term.

    If the terms have ``may_omit``, a constant column gets an infinite SD, and so standardises to 0.
    Otherwise a constant column raises ``Unworkable``.
    """
    if not terms.may_omit:
        return means_and_sds(terms.values, terms.names)
    mean, sd = _means_and_sds(terms.values)
    return mean, np.where(sd > 0, sd, np.inf)


def standardize(terms: Terms) -> Floats:
    """Return the columns with mean 0 and SD 1."""
    mean, sd = scales(terms)
    return (terms.values - mean) / sd


def independent(x: Floats) -> Bools:
    """Mark the columns that are not linear in a constant and the columns before them."""
    centered = x - x[0]  # so that a constant column is exactly 0
    centered -= centered.mean(axis=0)
    factor = centered.T @ centered
    cholesky(factor)  # in place; a collinear column becomes 0
    return np.asarray(factor.diagonal() > 0)


def collinear(x: Floats, names: Sequence[str]) -> list[str]:
    """Name the columns that take part in the closest linear relations. None may be constant.

    The relations are the eigenvectors of the correlation matrix whose eigenvalues are about 0, or
    else the eigenvector with the least eigenvalue.
    """
    mean, sd = _means_and_sds(x)
    z = (x - mean) / sd
    eigenvalues, eigenvectors = np.linalg.eigh(z.T @ z / len(z))
    relations = eigenvectors[:, eigenvalues <= max(eigenvalues[0], 10 * ALIASED)]
    return [
        name
        for name, loadings in zip(names, relations, strict=True)
        if np.abs(loadings).max() > _MIN_LOADING
    ]


@python_fallback
@kernel
def _means_and_sds(x: Floats) -> tuple[Floats, Floats]:
    """Return each column's mean, and its SD with the divisor n - 1.

    The squares are added by compensated summation. So columns whose SDs are equal in exact
    arithmetic get the same SD to one rounding error, and distances on them still tie.
    """
    n_rows, n_columns = x.shape
    mean = np.empty(n_columns)
    sd = np.empty(n_columns)
    for column in range(n_columns):
        offset_sum = 0.0  # offsets from the first row make a constant column's mean exact
        for row in range(n_rows):
            offset_sum += x[row, column] - x[0, column]
        center = x[0, column] + offset_sum / n_rows

        sum_of_squares = 0.0
        rounding_error = 0.0
        for row in range(n_rows):
            square = (x[row, column] - center) ** 2
            new_sum = sum_of_squares + square
            rounding_error += (sum_of_squares - new_sum) + square
            sum_of_squares = new_sum
        mean[column] = center
        sd[column] = np.sqrt((sum_of_squares + rounding_error) / max(n_rows - 1, 1))
    return mean, sd


def dependence(x: Floats, names: Sequence[str], *, purpose: str, among: str = "") -> Unworkable:
    """Return an error that says why a constant and the columns of ``x`` are linearly dependent.

    ``purpose`` names the model, and ``among`` names the rows, as in "the control units".
    """
    place = f" among {among}" if among else ""
    if len(x) <= len(names):
        return Unworkable(
            "small-arm",
            f"{purpose} has {len(names) + 1} coefficients to fit, but only "
            f"{counted(len(x), 'distinct row')}{place}. Use fewer covariates than "
            f"{listing(names, most=_MAX_NAMED)}.",
        )
    mean, sd = _means_and_sds(x)
    is_constant = sd <= _FLAT * np.abs(mean)
    if is_constant.any():
        constant_names = list(compress(names, is_constant))
        return _constant_error(constant_names, f"{place}, so {purpose} cannot be fitted")
    return Unworkable(
        "collinear",
        f"The covariates {listing(collinear(x, names), most=_MAX_NAMED)} are collinear{place}, so "
        f"{purpose} cannot be fitted. Leave one of them out.",
    )


def _constant_error(names: Sequence[str], ending: str = "") -> Unworkable:
    listed = listing(names, most=_MAX_NAMED)
    if len(names) == 1:
        return Unworkable("constant", f"The covariate {listed} is constant{ending}. Leave it out.")
    return Unworkable("constant", f"The covariates {listed} are constant{ending}. Leave them out.")
