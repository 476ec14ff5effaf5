"""Standardised covariates, and errors that name the columns which make a fit impossible."""

from collections.abc import Sequence

import numpy as np

from matchboot.compiled.algebra import ALIASED, cholesky
from matchboot.compiled.jit import kernel
from matchboot.compiled.jit_modes import python_fallback
from matchboot.core.arrays import Bools, Floats
from matchboot.core.errors import Unworkable, counted, listing
from matchboot.core.terms import Terms


def moments(x: Floats, names: Sequence[str]) -> tuple[Floats, Floats]:
    """Return the mean and the SD of each column, and refuse constant ones."""
    mean, sd = _moments(x)
    if 0 in sd.tolist():
        raise _constant([name for name, value in zip(names, sd, strict=True) if not value], "")
    return mean, sd


def scales(terms: Terms) -> tuple[Floats, Floats]:
    """Return ``moments``. A constant column that may be omitted gets an infinite SD."""
    if not terms.may_omit:
        return moments(terms.values, terms.names)
    mean, sd = _moments(terms.values)
    return mean, np.where(sd > 0, sd, np.inf)


def standardize(terms: Terms) -> Floats:
    """Return the columns with mean 0 and SD 1."""
    mean, sd = scales(terms)
    return (terms.values - mean) / sd


def independent(x: Floats) -> Bools:
    """Mark the columns that a constant and the columns before them do not explain."""
    centered = x - x[0]  # so that a constant column is exactly 0
    centered -= centered.mean(axis=0)
    factor = centered.T @ centered
    cholesky(factor)
    return np.asarray(factor.diagonal() > 0)


def collinear(x: Floats, names: Sequence[str]) -> list[str]:
    """Name the columns that take part in the closest linear relation. None may be constant."""
    mean, sd = _moments(x)
    z = (x - mean) / sd
    values, vectors = np.linalg.eigh(z.T @ z / len(z))
    null = vectors[:, values <= max(values[0], 10 * ALIASED)]
    return [name for name, row in zip(names, null, strict=True) if np.abs(row).max() > 1e-4]


@python_fallback
@kernel
def _moments(x: Floats) -> tuple[Floats, Floats]:
    """Sum with compensation, so that columns with one SD on paper get it to a rounding error."""
    rows, columns = x.shape
    mean, sd = np.empty(columns), np.empty(columns)
    for column in range(columns):
        total = 0.0
        for row in range(rows):
            total += x[row, column] - x[0, column]
        center = x[0, column] + total / rows
        total = lost = 0.0
        for row in range(rows):
            term = (x[row, column] - center) ** 2
            larger = total + term
            lost += (total - larger) + term
            total = larger
        mean[column], sd[column] = center, np.sqrt((total + lost) / max(rows - 1, 1))
    return mean, sd


def dependence(x: Floats, names: Sequence[str], *, purpose: str, among: str = "") -> Unworkable:
    """Explain why the columns of ``x`` and a constant are not linearly independent."""
    place = f" among {among}" if among else ""
    if len(x) <= len(names):
        return Unworkable(
            "small-arm",
            f"{purpose} has {len(names) + 1} coefficients to fit, but only "
            f"{counted(len(x), 'distinct row')}{place}. Use fewer covariates than "
            f"{listing(names, most=200)}.",
        )
    mean, sd = _moments(x)
    flat = sd <= 1e-7 * np.abs(mean)
    if flat.any():
        constant = [name for name, is_flat in zip(names, flat, strict=True) if is_flat]
        return _constant(constant, f"{place}, so {purpose} cannot be fitted")
    return Unworkable(
        "collinear",
        f"The covariates {listing(collinear(x, names), most=200)} are collinear{place}, so "
        f"{purpose} cannot be fitted. Leave one of them out.",
    )


def _constant(names: Sequence[str], rest: str) -> Unworkable:
    subject = "covariate {} is" if len(names) == 1 else "covariates {} are"
    return Unworkable(
        "constant",
        f"The {subject.format(listing(names, most=200))} constant{rest}. "
        f"Leave {'it' if len(names) == 1 else 'them'} out.",
    )
