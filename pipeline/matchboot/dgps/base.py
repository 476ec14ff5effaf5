"""The base classes of DGPs, which are either simulated or built on a table of real data."""

from abc import abstractmethod
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, PrivateAttr, field_validator, model_validator

from matchboot.core import limits
from matchboot.core.arrays import Bools, Floats
from matchboot.core.component import Component
from matchboot.core.errors import InputError
from matchboot.core.labels import ALPHA_BAR, canonical
from matchboot.core.sample import NO_ALPHA, Sample, Setting, Theory
from matchboot.estimators.base import Estimator
from matchboot.estimators.modelled import TermList

Effect = Annotated[float, Field(ge=-1e9, le=1e9)]
RiskDifference = Annotated[float, Field(ge=0, le=0.15)]
"""The effect in a design whose untreated risks are at most 0.85, so that no risk passes 1."""


class Dgp(Component):
    """Draws the samples of one design."""

    kind: ClassVar[str] = "dgp"

    @property
    @abstractmethod
    def setting(self) -> Setting:
        """What all of its samples have in common."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Sample:
        """Draw one sample."""

    def theory(self, estimator: Estimator) -> Theory:
        """Return the closed forms that are known for an estimator."""
        return Theory()


class SimulatedDgp(Dgp):
    """A DGP of ``n`` units, with ``alpha`` = N1/N0 or else the treated ``share``.

    A DGP that never asks for ``ratio`` sets its own treated share, and needs neither.
    """

    unlabelled: ClassVar[frozenset[str]] = frozenset({"n", "alpha", "share"})

    n: Annotated[int, Field(ge=2, le=limits.UNITS)]
    alpha: Annotated[float, Field(ge=1e-6, le=1e6)] | Literal["alpha-bar"] | None = None
    share: Annotated[float, Field(ge=1e-6, le=1 - 1e-6)] | None = None

    @model_validator(mode="after")
    def _refuse_alpha_with_share(self) -> Self:
        if self.alpha is not None and self.share is not None:
            raise ValueError(
                f"alpha = {self.alpha} and share = {self.share} say one thing. Give one."
            )
        return self

    @property
    def ratio(self) -> float:
        """Alpha, as a number."""
        if self.alpha is not None:
            return ALPHA_BAR if self.alpha == "alpha-bar" else self.alpha
        if self.share is None:
            raise InputError(NO_ALPHA)
        return float(canonical(self.share / (1 - self.share)))

    @property
    def setting(self) -> Setting:
        if self.alpha is None and self.share is None:
            return Setting(self.n)
        return Setting(self.n, self.ratio)


class AtlasDgp(SimulatedDgp):
    """A DGP that sets its own treated share, and has the parameter ``effect``.

    Most subclasses belong to the atlas, the set of designs on which docs/which-method.md compares
    the methods. The two helpers below make samples whose ATT, ATC and ATE all equal ``effect``. In
    ``events`` and ``survival``, ``effect`` is instead the logarithm of an odds or hazard ratio.
    """

    n: Annotated[int, Field(ge=2, le=limits.UNITS)] = 1000
    effect: Effect = 0

    @model_validator(mode="after")
    def _refuse_alpha_and_share(self) -> Self:
        if self.alpha is not None or self.share is not None:
            raise ValueError("this DGP sets its own treated share. Leave out alpha and share.")
        return self

    def with_continuous_outcome(
        self, x: Floats, treatment: Bools, mean: Floats, noise: Floats
    ) -> Sample:
        """Return the sample with Y = mean + effect W + noise, where ``mean`` is E[Y(0) | x]."""
        outcome = mean + self.effect * treatment + noise
        means = np.column_stack([mean, mean + self.effect])
        return Sample(outcome, treatment, x, truth=self.effect, means=means)

    def with_binary_outcome(
        self, x: Floats, treatment: Bools, risk: Floats, rng: np.random.Generator
    ) -> Sample:
        """Draw a 0/1 outcome with P(Y = 1) = risk + effect W, and return the sample."""
        has_event = rng.random(self.n) < risk + self.effect * treatment
        means = np.column_stack([risk, risk + self.effect])
        return Sample(has_event.astype(np.float64), treatment, x, truth=self.effect, means=means)


class DataDgp(Dgp):
    """A DGP on columns of a data file.

    The study reads the file, and passes the sample to ``with_table``. The fields say how the file
    is read, and docs/files.md describes them.
    """

    unlabelled: ClassVar[frozenset[str]] = frozenset({"omit_collinear"})

    data: str
    outcome: str
    covariates: Annotated[tuple[str, ...], Field(min_length=1, max_length=limits.COVARIATES)]
    drop_missing: bool = False
    missing_indicators: bool = False
    decimal: Literal[".", ","] | None = None
    categorical: tuple[str, ...] | None = None
    missing: tuple[str | float, ...] | None = None
    sheet: str | None = None
    score_model: TermList | None = None
    adjust: TermList | None = None
    cluster_by: str | None = None
    survey_weights: str | None = None
    omit_collinear: bool = False  # With categorical covariates, such columns are always omitted.

    _table: Sample = PrivateAttr()

    @field_validator("covariates", "categorical", "missing", "score_model", "adjust", mode="before")
    @classmethod
    def _wrap_single_value(cls, value: object) -> object:
        """Accept a single name or code in place of a list."""
        return (value,) if isinstance(value, str | int | float) else value

    @property
    def __data_file__(self) -> str:
        return self.data

    def with_table(self, table: Sample) -> Self:
        """Return a copy of this DGP that holds the sample that was read from its file."""
        with_table = self.model_copy()
        with_table._table = table
        return with_table
