"""What a method is, what it declares, and what it returns."""

import contextlib
from abc import abstractmethod
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.core.component import Component
from matchboot.core.errors import Unworkable
from matchboot.core.intervals import Intervals
from matchboot.core.sample import Sample, Setting, Theory
from matchboot.estimators.base import Estimator, Fit
from matchboot.estimators.capabilities import DESCRIPTIONS, Capabilities, Capability, Design


class Case(NamedTuple):
    """What a method is applied to, as far as it is known before a sample is drawn."""

    setting: Setting
    estimator: Estimator
    theory: Theory = Theory()

    @property
    def capabilities(self) -> Capabilities:
        """What the estimator declares."""
        return self.estimator.__capabilities__


class Variance(NamedTuple):
    """A method's answer on one sample.

    Attributes
    ----------
    variance : float
    quantiles : four floats, optional
        Of the ``draws``, at 2.5, 5, 95 and 97.5%.
    resample_size, resamples_failed : int, optional
    draws : array, optional
        sqrt(f) (t* - t), f being the factor in the variance.
    details : dict, optional
        Numbers by name, whose means the summary gives.
    warning : str, optional
    intervals : dict or function, optional
        Its own, by level, such as ``{0.95: (lower, upper)}``. The method then has no interval at a
        level that it leaves out.
    estimate : float, optional
        Its own estimate of the effect, which is stored and scored in place of the fit's.
    """

    variance: float
    quantiles: tuple[float, float, float, float] | None = None
    resample_size: int | None = None
    resamples_failed: int | None = None
    draws: Floats | None = None
    details: Mapping[str, float] | None = None
    warning: str | None = None
    intervals: Intervals | None = None
    estimate: float | None = None


@dataclass(frozen=True, kw_only=True)
class Requirements:
    """A method's declaration. The defaults are those of a method that declares nothing.

    Attributes
    ----------
    needs : set of str
        What the estimator must provide. Without it the cell is skipped.
    accepts : set of str
        Which of "clusters" and "weights" it allows for, or leaves to the estimator.
    options : mapping
        Options that have an effect only if the estimator provides something, as in
        ``{"refit=false": "score"}``. Without it they get a warning.
    passes_on_se : bool
        Whether its SE is the estimator's own, and so allows for whatever that does.
    """

    needs: Set[Capability] = frozenset()
    accepts: Set[Design] = frozenset({"clusters", "weights"})
    options: Mapping[str, Capability] | None = None
    passes_on_se: bool = False


class Advice(NamedTuple):
    """Why to report a method. Of those with no caveat, ``estimate`` stars the lowest rank."""

    rank: int
    reason: str


class Method(Component):
    """Estimates the variance of a fitted estimator."""

    kind: ClassVar[str] = "method"
    __description__: ClassVar[str | None] = None  # how a methods paragraph names it

    @property
    def __requirements__(self) -> Requirements:
        """What it needs of an estimator, and what it accepts in a sample."""
        return Requirements()

    def __advice__(self, fit: Fit, case: Case) -> Advice | None:
        """Say why to report this method in this case, if there is evidence for it."""
        return None

    def __allows_for_score__(self, case: Case, result: Variance) -> bool | None:
        """Whether this result allows for a fitted score, or takes it as known. None: not stated."""
        return None

    @property
    def is_conditional(self) -> bool:
        """Whether it aims at the effect in the sample, rather than in the population."""
        return getattr(self, "target", None) == "sample"

    def check(self, case: Case) -> None:
        """Raise ``Unworkable`` if the method cannot work on any sample of this case."""

    def caveat(self, case: Case) -> str | None:
        """Say in one line, with its source, if the method is known to fail in this case."""
        return None

    def limit(self, case: Case) -> float | None:
        """Return the limit of the method's scaled mean, where theory gives it."""
        return None

    @abstractmethod
    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        """Estimate the variance, or raise ``Unworkable``."""

    def apply(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        """Call ``variance``, with the checks that every method needs."""
        if fit.n_matched < 2 and self.needs_spread:
            raise Unworkable(
                "small-arm",
                "The estimate rests on one matched unit, which shows no spread to estimate a "
                "variance from.",
            )
        result = self.variance(fit, case, rng)
        if not 0 <= result.variance < np.inf:
            raise Unworkable("not-finite", f"The variance came out as {result.variance}.")
        return result

    def __side_by_side__(
        self, fits: Sequence[Fit], case: Case, rngs: Sequence[np.random.Generator]
    ) -> list[Variance] | None:
        """Return what ``variance`` gives on each fit, where that is quicker for several at once.

        Their samples have neither clusters nor weights.
        """
        return None

    needs_spread: ClassVar[bool] = True


def apply_side_by_side(
    method: Method, fits: Sequence[Fit], case: Case, rngs: Sequence[np.random.Generator]
) -> list[Variance] | None:
    """Return what ``apply`` gives on each fit, or None if they must be taken one by one."""
    with contextlib.suppress(Unworkable):
        if all(fit.n_matched > 1 for fit in fits):
            results = method.__side_by_side__(fits, case, rngs)
            if results and all(0 <= one.variance < np.inf for one in results):
                return results
    return None


def check_cell(method: Method, case: Case) -> list[str]:
    """Raise ``Unworkable`` if a method cannot serve a case; else name its ignored options."""
    declared, provided = method.__requirements__, case.capabilities.provides
    for need in sorted(set(declared.needs) - set(provided)):
        raise Unworkable(
            "not-applicable",
            f"{method.label} is for {DESCRIPTIONS.get(need, need)}, not {case.estimator.name}.",
        )
    method.check(case)
    return [
        f"{case.estimator.label} ignores {option} in {method.label}: that option is for "
        f"{DESCRIPTIONS[need]}."
        for option, need in (declared.options or {}).items()
        if need not in provided
    ]


def check_design(method: Method, estimator: Estimator, sample: Sample) -> None:
    """Raise ``Unworkable`` if either would run as though the sample had no clusters or weights."""
    declared, asked = estimator.__capabilities__, method.__requirements__
    can_cluster = bool({"clustered-se", "influence", "pairs"} & set(declared.provides))
    for key in sorted(sample.design):
        if key not in declared.accepts:
            raise Unworkable("not-applicable", f"{estimator.label} cannot allow for {key}.")
        if key not in asked.accepts or (
            key == "clusters" and asked.passes_on_se and not can_cluster
        ):
            other = "efron" if asked.passes_on_se else "plug-in"
            raise Unworkable(
                "not-applicable", f"{method.label} cannot allow for {key}. Use {other}."
            )
