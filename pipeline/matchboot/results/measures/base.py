"""What a measure is, and the rows that it is computed from."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from matchboot.core.arrays import Bools, Floats
from matchboot.core.intervals import LEVELS, OWN_ESTIMATE, normal_interval, stored_keys

Found = tuple[float, Floats]
"""A measure's value, and its influence values up to a constant. NaN is unknown."""


class Replications:
    """A cell's rows that have no error. ``rows["variance"]`` is a column, with NaN for null."""

    def __init__(
        self, columns: Mapping[str, Floats], details: Mapping[str, Floats], *, conditional: bool
    ) -> None:
        self._columns, self.details, self._conditional = columns, details, conditional
        self._intervals: dict[int, Floats] = {}

    def __getitem__(self, name: str) -> Floats:
        return self._columns[name]

    def take(self, at: Any) -> "Replications":
        """Return some of the rows."""
        parts = ({k: v[at] for k, v in part.items()} for part in (self._columns, self.details))
        return Replications(*parts, conditional=self._conditional)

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
        """Return the lower and the upper ends, as an array of 2 x rows.

        A row with intervals of the method's own has NaN at a level that the method left out. Any
        other row has the normal interval.
        """
        if level not in self._intervals:
            ends = normal_interval(self["estimate"], self["variance"], level / 100)
            is_own = self.has_own_interval
            for side, key in enumerate(stored_keys(level / 100)):
                ends[side, is_own] = self.details[key][is_own] if key in self.details else np.nan
            self._intervals[level] = ends
        return self._intervals[level]


@dataclass(frozen=True)
class Measure:
    """A function of a cell's rows and, if it has a second argument, of a level in percent."""

    function: Callable[..., Found]
    is_proportion: bool
    may_be_infinite: bool = False
    level: int | None = None

    def __call__(self, rows: Replications) -> Found:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.unguarded(rows)

    def unguarded(self, rows: Replications) -> Found:
        """Compute it where NumPy is silent of a division by 0 already."""
        return self.function(rows) if self.level is None else self.function(rows, self.level)

    def columns(self) -> dict[str, "Measure"]:
        """Name its columns of the summary: one, or one for each level."""
        name = self.function.__name__
        if self.function.__code__.co_argcount == 1:
            return {name: self}
        return {f"{name}_{level}": replace(self, level=level) for level in LEVELS}


def measure(
    *, proportion: bool = False, may_be_infinite: bool = False
) -> Callable[[Callable[..., Found]], Measure]:
    """Make a function a measure. A proportion gets the binomial standard error.

    An infinite value is taken for a division by 0, and so as unknown, unless ``may_be_infinite``.
    """
    return lambda function: Measure(function, proportion, may_be_infinite)


def mean(values: Floats) -> Found:
    """Return a mean."""
    return np.add.reduce(values) / np.float64(len(values)), values


def share(events: Bools, *inputs: Floats) -> Found:
    """Return the share of events, which is unknown if any of its inputs is."""
    values = events.astype(np.float64)
    for one in inputs:
        values[np.isnan(one)] = np.nan
    return mean(values)


def variance(values: Floats) -> Found:
    """Return a sample variance."""
    squares = (values - mean(values)[0]) ** 2
    return squares.sum() / (len(values) - 1) if len(values) > 1 else np.float64("nan"), squares


def root(found: Found) -> Found:
    """Return the square root of a measure."""
    value = np.sqrt(found[0])
    return value, found[1] / (2 * value or 1.0)


def standard_error(influence: Floats) -> float:
    """Return the standard error of a mean."""
    count = len(influence)
    if count < 2 or not math.isfinite(np.add.reduce(np.abs(influence))):
        return np.nan
    deviations = influence - np.add.reduce(influence) / count
    return math.sqrt(deviations.dot(deviations) / (count - 1) / count)
