"""What an estimator is, and what it hands to the methods."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, get_args

import numpy as np

from matchboot.core.arrays import Bools, Floats, Indices, Ints
from matchboot.core.component import Component
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Estimand, Sample, Setting

Rematcher = Callable[[Indices], Floats]
"""From resamples, one a row, to their estimates; NaN where a resample gives none."""


class Shape(NamedTuple):
    """The layout of a row of resampled positions in ``Fit.order``."""

    size: int
    controls: int | None  # the first so many are controls; None if the arms are pooled
    refit: bool = True  # whether a propensity score is fitted again


class Matches(NamedTuple):
    """Links from a row of the sample to its match, with the match's share of the set."""

    unit: Ints
    match: Ints
    weight: Floats


class Estimator(Component):
    """Turns a sample into a ``Fit``. One with a choice of estimand has a field of that name."""

    kind: ClassVar[str] = "estimator"

    @property
    def target(self) -> Estimand:
        """The estimand."""
        estimand: Estimand = getattr(self, "estimand", "att")
        return estimand

    @property
    def fewest_units(self) -> tuple[int, int]:
        """The fewest controls and treated with which it gives an estimate."""
        return 1, 1

    def check(self, setting: Setting) -> None:
        """Raise ``Unworkable`` if no sample of this setting can be fitted."""
        if self.target not in get_args(Estimand):
            raise Unworkable(
                "not-applicable", f"estimand = {self.target!r} is not valid. Give att, atc or ate."
            )
        if setting.arms is not None:
            self.check_arms(*setting.arms)

    def check_arms(self, controls: int, treated: int) -> None:
        """Raise ``Unworkable`` if an arm is too small."""
        for arm, has, needs in zip(ARMS, (controls, treated), self.fewest_units, strict=True):
            if has < needs:
                remedy = " Ask for fewer neighbors." if has else ""
                raise Unworkable(
                    "small-arm",
                    f"{self.label} needs at least {needs:,} in the {arm} arm, "
                    f"which has {has:,}.{remedy}",
                )

    @abstractmethod
    def fit(self, sample: Sample, rng: np.random.Generator) -> "Fit":
        """Match and estimate, or raise ``Unworkable``."""


ARMS = ("control", "treated")


class Fit:
    """An estimator applied to one sample.

    Attributes
    ----------
    sample : Sample
    estimate : float
    matched : boolean array of length N
        The units that the estimate averages over.
    n_matched, n_dropped : int
        Their number, and the number that the estimand asks for but that found no match.
    """

    def __init__(
        self, estimator: Estimator, sample: Sample, estimate: float, matched: Bools | None = None
    ) -> None:
        self.estimator = estimator
        self.sample = sample
        self.estimate = estimate
        wanted = {"att": sample.n_treated, "atc": sample.n_control, "ate": sample.n}
        if matched is None:
            focal = {"att": sample.treatment, "atc": ~sample.treatment}
            matched = focal.get(estimator.target, np.ones(sample.n, dtype=np.bool_))
        self.matched = matched
        self.n_matched = int(np.count_nonzero(matched))
        self.n_dropped = wanted[estimator.target] - self.n_matched

    @property
    def order(self) -> Ints:
        """The sample's rows, controls first. A resample is a list of positions in this."""
        return np.argsort(self.sample.treatment, kind="stable")

    def rematcher(self, shape: Shape, rng: np.random.Generator) -> Rematcher:
        """Return the function that repeats the whole estimator on resamples.

        This one calls the estimator again and again. Built-ins replace it with compiled code.
        """
        order = self.order

        def repeat(positions: Indices) -> float:
            try:
                return self.estimator.fit(self.sample.take(order[positions]), rng).estimate
            except Unworkable:
                return np.nan

        return lambda resamples: np.array([repeat(positions) for positions in resamples])

    def weights(self) -> Floats | None:
        """Return each row's weight in the matched sample, if the estimator has matches."""
        return None

    def matches(self) -> Matches | None:
        """Return every link, if the estimator has matches."""
        return None
