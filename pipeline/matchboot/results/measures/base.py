"""What a measure is, and the rows that it is computed from."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from matchboot.core.arrays import Bools, Floats
from matchboot.core.intervals import LEVELS, OWN_ESTIMATE, normal_interval, stored_keys

Measured = tuple[float, Floats]
"""A measure's value, and its influence values u, one for each of the S replications.

The value's Monte Carlo error is about that of the mean of u, so a constant may be added to u. For a
plain mean, u holds the averaged values themselves. NaN stands for unknown.
"""


class Replications:
    """Rows of one cell, as arrays. ``rows["variance"]`` is a column, with NaN for null.

    ``details`` has such an array for each name in the rows' details. A ``conditional`` cell is
    scored against each sample's own effect, and any other against the population's.
    """

    def __init__(
        self, columns: Mapping[str, Floats], details: Mapping[str, Floats], *, conditional: bool
    ) -> None:
        self._columns = columns
        self.details = details
        self._conditional = conditional
        self._intervals: dict[int, Floats] = {}

    def __getitem__(self, name: str) -> Floats:
        return self._columns[name]

    def take(self, rows: Any) -> "Replications":
        """Return some of the rows, which are given by their positions or by a mask."""
        columns = {name: values[rows] for name, values in self._columns.items()}
        details = {name: values[rows] for name, values in self.details.items()}
        return Replications(columns, details, conditional=self._conditional)

    @property
    def truth(self) -> Floats:
        """The effect that the method aims at: in the population, or in the sample."""
        return self["sample_truth" if self._conditional else "truth"]

    @cached_property
    def error(self) -> Floats:
        """Each estimate less the truth."""
        return self["estimate"] - self.truth

    @property
    def has_own_estimate(self) -> bool:
        """Whether the method gave an estimate other than the estimator's, in any row."""
        return OWN_ESTIMATE in self.details

    @property
    def has_own_interval(self) -> Bools:
        """Whether each row holds an interval of the method's own, at any level."""
        return self._columns.get("has_own_interval", np.zeros_like(self["estimate"])) > 0

    def interval(self, level: int) -> Floats:
        """Return the lower and the upper ends at a level in percent, in the shape (2, rows).

        A row with intervals of the method's own has NaN at a level that the method left out. Any
        other row has the normal interval.
        """
        if level not in self._intervals:
            ends = normal_interval(self["estimate"], self["variance"], level / 100)
            has_own = self.has_own_interval
            for side, key in enumerate(stored_keys(level / 100)):
                ends[side, has_own] = self.details[key][has_own] if key in self.details else np.nan
            self._intervals[level] = ends
        return self._intervals[level]


@dataclass(frozen=True)
class Measure:
    """A function of a cell's rows and, if it has a second argument, of a level in percent."""

    function: Callable[..., Measured]
    is_proportion: bool
    may_be_infinite: bool = False
    level: int | None = None

    def __call__(self, rows: Replications) -> Measured:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.compute(rows)

    def compute(self, rows: Replications) -> Measured:
        """Like a call, for a caller that has already silenced NumPy's warnings of 0 / 0."""
        if self.level is None:
            return self.function(rows)
        return self.function(rows, self.level)

    def columns(self) -> dict[str, "Measure"]:
        """Name its columns of the summary: one, or one for each level."""
        name = self.function.__name__
        if self.function.__code__.co_argcount == 1:
            return {name: self}
        return {f"{name}_{level}": replace(self, level=level) for level in LEVELS}


def measure(
    *, proportion: bool = False, may_be_infinite: bool = False
) -> Callable[[Callable[..., Measured]], Measure]:
    """Make a function a measure. A proportion gets the binomial standard error.

    An infinite value is taken for a division by 0, and so as unknown, unless ``may_be_infinite``.
    """
    return lambda function: Measure(function, proportion, may_be_infinite)


def mean(values: Floats) -> Measured:
    """Return a mean, which is NaN if there are no values."""
    return np.add.reduce(values) / np.float64(len(values)), values


def share(events: Bools, *inputs: Floats) -> Measured:
    """Return the share of rows with an event. It is unknown if any of the ``inputs`` has a NaN.

    Pass the arrays from which the events were computed, because a comparison hides their NaN.
    """
    values = events.astype(np.float64)
    for array in inputs:
        values[np.isnan(array)] = np.nan
    return mean(values)


def variance(values: Floats) -> Measured:
    """Return sum (x - mean)^2 / (S - 1). Its influence values are the squared deviations."""
    centre, _ = mean(values)
    squares = (values - centre) ** 2
    if len(values) < 2:
        return np.float64("nan"), squares
    return squares.sum() / (len(values) - 1), squares


def root(measured: Measured) -> Measured:
    """Return the square root r of a measure. Its influence values are the measure's over 2 r."""
    value, influence = measured
    square_root = np.sqrt(value)
    return square_root, influence / (2 * square_root or 1.0)


def ratio(numerator: Measured, denominator: Measured) -> Measured:
    """Return a / b. If those have the influence values u and v, it has (u - v a / b) / b."""
    a, u = numerator
    b, v = denominator
    return a / b, (u - a / b * v) / b


def standard_error(influence: Floats) -> float:
    """Return sd(u) / sqrt(S), the standard error of the mean of S influence values u."""
    count = len(influence)
    if count < 2 or not math.isfinite(np.add.reduce(np.abs(influence))):
        return np.nan
    deviations = influence - np.add.reduce(influence) / count
    return math.sqrt(deviations.dot(deviations) / (count - 1) / count)
