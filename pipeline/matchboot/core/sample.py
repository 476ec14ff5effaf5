"""One sample, and what is known of a design before any sample is drawn."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.errors import InputError
from matchboot.core.terms import Models, Role, Terms

Estimand = Literal["att", "atc", "ate"]
Target = Literal[Estimand, "ato"]  # The ATO weights each unit by p (1 - p), p being its score.

PER_UNIT = (
    "outcome",
    "treatment",
    "covariates",
    "means",
    "effects",
    "clusters",
    "weights",
    "score",
)
"""The fields of a ``Sample`` that are arrays over its units."""

NO_ALPHA = "alpha is missing. Give alpha (N1/N0), or share (N1/N)."


@dataclass
class Sample:
    """N units: what a DGP returns and an estimator takes.

    Attributes
    ----------
    outcome, treatment : array of length N
    covariates : array of length N, or N x k
    truth : float, or a mapping from "att", "atc" and "ate" to floats
        The estimand in the population.
    means : N x 2 array, optional
        E[Y(0) | X] and E[Y(1) | X] of each unit, for ``correction = "oracle"``.
    effects : array of length N, optional
        E[Y(1) - Y(0) | X] of each unit, for ``sample_truth``. Follows from ``means``.
    names : tuple of str, optional
        Of the covariates; x1, x2, ... by default.
    groups : mapping, optional
        Integer codes of further columns, by name, for ``exact`` matching.
    clusters : array of length N, optional
        Each unit's cluster, as a code or a name.
    weights : array of length N, optional
        Survey weights.
    score : array of length N, optional
        A known propensity score. Estimators then use it, and fit none.
    extras : mapping, optional
        Any further arrays, by name, with the units along the first axis.
    models : optional
        Set where a data file is read. See ``terms``.

    Examples
    --------
    >>> matchboot.Sample([3.0, 1.0, 2.0], [1, 0, 0], [0.5, 0.4, 0.9], truth=2).n_control
    2
    """

    outcome: Floats
    treatment: Bools
    covariates: Floats
    truth: float | Mapping[str, float] | None = None
    means: Floats | None = None
    effects: Floats | None = None
    names: tuple[str, ...] = ()
    groups: Mapping[str, Ints] = field(default_factory=dict)
    clusters: NDArray[Any] | None = field(default=None, kw_only=True)
    weights: Floats | None = field(default=None, kw_only=True)
    score: Floats | None = field(default=None, kw_only=True)
    extras: Mapping[str, NDArray[Any]] = field(default_factory=dict, kw_only=True)
    models: Models | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        self.outcome = np.ascontiguousarray(self.outcome, dtype=np.float64)
        self.covariates = np.ascontiguousarray(self.covariates, dtype=np.float64)
        if self.covariates.ndim == 1:
            self.covariates = self.covariates.reshape(-1, 1)
        treatment = np.ascontiguousarray(self.treatment)
        if treatment.dtype.kind != "b":
            if not np.isin(treatment, (0, 1)).all():
                raise ValueError("treatment must hold only 0 and 1, or False and True")
            treatment = treatment.astype(np.bool_)
        self.treatment = treatment

        if self.means is not None:
            self.means = np.asarray(self.means, dtype=np.float64)
        if self.effects is not None:
            self.effects = np.asarray(self.effects, dtype=np.float64)
        elif self.means is not None:
            self.effects = self.means[:, 1] - self.means[:, 0]
        if self.clusters is not None:
            self.clusters = np.asarray(self.clusters)
        if self.weights is not None:
            self.weights = np.asarray(self.weights, dtype=np.float64)
        if self.score is not None:
            self.score = np.asarray(self.score, dtype=np.float64)
        self.groups = _arrays(self.groups, "groups")
        self.extras = _arrays(self.extras, "extras")
        if self.names is None or not len(self.names):
            self.names = default_names(self.covariates.shape[1])

        self.n = len(self.outcome)
        self.n_treated = int(np.count_nonzero(self.treatment))
        self.n_control = self.n - self.n_treated

    def truth_of(self, estimand: str) -> float | None:
        """Return the population value of an estimand, if it is known."""
        return self.truth.get(estimand) if isinstance(self.truth, Mapping) else self.truth

    @property
    def is_weighted(self) -> bool:
        """Whether it has survey weights that are not all equal."""
        return self.weights is not None and bool(np.ptp(self.weights))

    @property
    def design(self) -> frozenset[str]:
        """Which of "clusters" and "weights" an estimator and a method must allow for."""
        features = set()
        if self.clusters is not None:
            features.add("clusters")
        if self.is_weighted:
            features.add("weights")
        return frozenset(features)

    @property
    def columns(self) -> dict[str, Any]:
        """By name, each covariate, group and extra array that has one value for a unit."""
        extras = {name: values for name, values in self.extras.items() if values.ndim == 1}
        return dict(self.groups) | extras | dict(zip(self.names, self.covariates.T, strict=True))

    def terms(self, role: Role) -> Terms:
        """Return the columns of a model, such as the distance. By default, the covariates."""
        if self.models is None or self.models.covariates is not self.covariates:
            return Terms(self.covariates, self.names, ("",) * len(self.names))
        return self.models.of(role)

    def take(self, rows: Ints) -> "Sample":
        """Return the sample made of these rows, which may repeat.

        If they are whole clusters, each further copy of a cluster gets a code of its own.
        """
        arrays = {}
        for name in PER_UNIT:
            values = getattr(self, name)
            if values is not None:
                arrays[name] = values[rows]
        if self.clusters is not None:
            arrays["clusters"] = _with_copies_apart(self.clusters, np.arange(self.n)[rows])

        models = None
        if self.models is not None and self.models.covariates is self.covariates:
            models = self.models.take(rows, arrays["covariates"])
        return replace(
            self,
            **arrays,
            models=models,
            groups={name: codes[rows] for name, codes in self.groups.items()},
            extras={name: values[rows] for name, values in self.extras.items()},
        )


@dataclass(frozen=True)
class Setting:
    """What all samples of a design have in common. ``None`` means that it is not known."""

    n: int
    alpha: float = math.nan  # NaN if the DGP sets its own treated share
    fixed_arms: bool = False  # whether every sample has the same number of treated units
    dimension: int | None = None  # the number of covariates
    knows_means: bool | None = None  # whether the samples have ``means``

    @property
    def share(self) -> float:
        """The treated share that alpha = N1/N0 stands for."""
        if math.isnan(self.alpha):
            raise InputError(NO_ALPHA)
        return self.alpha / (1 + self.alpha)

    @cached_property
    def arms(self) -> tuple[int, int] | None:
        """The numbers of controls and of treated, where the design fixes them."""
        if not self.fixed_arms:
            return None
        treated = floor(self.n * self.share)
        return self.n - treated, treated


@dataclass(frozen=True)
class Theory:
    """Closed forms for one estimator on one design, scaled by the number of matched units."""

    exact_variance: float | None = None  # the estimator's variance at this sample size
    limit_variance: float | None = None  # the limit of that variance as N grows
    effect_variance: float = 0.0  # the part of both that comes from effects that vary with X
    efron_limit: float | None = None  # the limit of the mean of Efron's bootstrap variance
    difference_variance: float | None = None  # of one matched difference
    contribution_variance: float | None = None  # of the unit contributions


def _with_copies_apart(clusters: NDArray[Any], rows: Ints) -> NDArray[Any]:
    """Return the clusters of some rows, with a new name for each further copy of a cluster.

    A unit's second occurrence among the rows belongs to its cluster's second copy, and so on.
    If the rows are not whole clusters, as when single units were drawn, no name changes.
    """
    times_drawn = np.bincount(rows, minlength=len(clusters))
    if times_drawn.max() < 2:
        return np.asarray(clusters[rows])
    names = clusters if clusters.dtype.kind in "iuf" else clusters.astype(str)
    _, first_members, codes = np.unique(names, return_index=True, return_inverse=True)
    are_whole_clusters = (times_drawn == times_drawn[first_members][codes]).all()
    if not are_whole_clusters:
        return np.asarray(clusters[rows])

    # Count each unit's occurrences from 0. In sorted order, they follow each other.
    first_occurrence = (times_drawn.cumsum() - times_drawn).repeat(times_drawn)
    copy = np.empty(len(rows), dtype=np.int64)
    copy[rows.argsort(kind="stable")] = np.arange(len(rows)) - first_occurrence

    if names.dtype.kind == "U":
        new_names = np.char.add(names[rows], np.char.mod(" (copy %d)", copy))
    else:
        names = names.astype(np.float64 if names.dtype.kind == "f" else np.int64)
        new_names = names.max() + 1 + codes[rows] + (copy - 1) * len(first_members)
    return np.where(copy > 0, new_names, names[rows])


def _arrays(by_name: Mapping[str, Any] | None, field_name: str) -> dict[str, Any]:
    """Turn a mapping or a data frame into a dict of arrays."""
    if by_name is None:
        return {}
    if not hasattr(by_name, "items"):
        raise TypeError(f"{field_name} must map names to arrays, not be a {type(by_name).__name__}")
    return {name: np.asarray(values) for name, values in by_name.items()}


@cache
def default_names(count: int) -> tuple[str, ...]:
    """Return x1, x2, ..."""
    return tuple(f"x{column + 1}" for column in range(count))


def floor(value: float) -> int:
    """Round down a value that may lie just under an integer through rounding."""
    return math.floor(value * (1 + 1e-11) + 1e-9)
