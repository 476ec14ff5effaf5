"""The interface of a variance method: what it is given, what it declares and what it returns.

A *cell* of a study is one combination of a data-generating process, an estimator and a method.
The checks at the end of this module refuse the combinations that cannot work.
"""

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
from matchboot.core.survey import is_stratified
from matchboot.estimators.base import Estimator, Fit
from matchboot.estimators.capabilities import (
    CAPABILITY_DESCRIPTIONS,
    Capabilities,
    Capability,
    SamplingFeature,
)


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
    accepts: Set[SamplingFeature] = frozenset({"clusters", "weights"})
    options: Mapping[str, Capability] | None = None
    passes_on_se: bool = False


class Advice(NamedTuple):
    """The reason to report a method, and the method's rank among others.

    Of the methods with advice and no caveat, ``estimate`` recommends the one with the lowest rank.
    Only the order of the ranks matters. The built-in methods have ranks from 5 to 61.
    """

    rank: int
    reason: str


class Method(Component):
    """Estimates the variance of a fitted estimator."""

    kind: ClassVar[str] = "method"
    __description__: ClassVar[str | None] = None  # how a methods paragraph names it
    __allows_for_strata__: ClassVar[bool] = False  # those of a survey
    needs_spread: ClassVar[bool] = True  # whether it needs at least two matched units

    @property
    def __requirements__(self) -> Requirements:
        """What it needs of an estimator, and what it accepts in a sample."""
        return Requirements()

    def __advice__(self, fit: Fit, case: Case) -> Advice | None:
        """Say why to report this method in this case, if there is evidence for it."""
        return None

    def __allows_for_score__(self, case: Case, result: Variance) -> bool | None:
        """Say whether the result allows for the estimation of the propensity score.

        False means that it takes the score as known, and None that the method does not say.
        """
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

    # The scaled mean is n E[variance], where the estimate averages over n units.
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
        """Return what ``variance`` gives on each fit, if several fits are quicker together.

        Return None to have the fits taken one by one. Their samples have neither clusters nor
        weights.
        """
        return None


def apply_side_by_side(
    method: Method, fits: Sequence[Fit], case: Case, rngs: Sequence[np.random.Generator]
) -> list[Variance] | None:
    """Return what ``apply`` gives on each fit, or None if the fits must be taken one by one.

    Any failure gives None, so that ``apply`` can then report it for the fit that caused it.
    """
    if any(fit.n_matched < 2 for fit in fits):
        return None
    try:
        results = method.__side_by_side__(fits, case, rngs)
    except Unworkable:
        return None
    if results and all(0 <= result.variance < np.inf for result in results):
        return results
    return None


def check_cell(method: Method, case: Case) -> list[str]:
    """Raise ``Unworkable`` if a method cannot serve a case.

    Otherwise return a warning for each option of the method that the estimator ignores.
    """
    requirements = method.__requirements__
    provided = case.capabilities.provides
    missing = set(requirements.needs) - set(provided)
    if missing:
        need = min(missing)
        description = CAPABILITY_DESCRIPTIONS.get(need, need)
        raise Unworkable(
            "not-applicable",
            f"{method.label} is for {description}, not {case.estimator.name}.",
        )
    method.check(case)

    options = requirements.options or {}
    return [
        f"{case.estimator.label} ignores {option} in {method.label}: that option is for "
        f"{CAPABILITY_DESCRIPTIONS[need]}."
        for option, need in options.items()
        if need not in provided
    ]


def check_design(method: Method, estimator: Estimator, sample: Sample) -> None:
    """Raise ``Unworkable`` if the estimator or the method would ignore the sampling design."""
    capabilities = estimator.__capabilities__
    requirements = method.__requirements__
    can_cluster_se = bool({"clustered-se", "influence", "pairs"} & set(capabilities.provides))
    passes_on_unclustered_se = requirements.passes_on_se and not can_cluster_se

    if is_stratified(sample):
        passes_on_users_se = requirements.passes_on_se and "clustered-se" in capabilities.provides
        if passes_on_users_se or not method.__allows_for_strata__:
            raise Unworkable(
                "not-applicable",
                f"{method.label} cannot allow for a survey's strata under {estimator.label}. Use "
                "plug-in or bias-aware, with a built-in estimator.",
            )
    for feature in sorted(sample.design):
        if feature not in capabilities.accepts:
            raise Unworkable("not-applicable", f"{estimator.label} cannot allow for {feature}.")
        ignores_clusters = feature == "clusters" and passes_on_unclustered_se
        if feature not in requirements.accepts or ignores_clusters:
            alternative = "efron" if requirements.passes_on_se else "plug-in"
            raise Unworkable(
                "not-applicable", f"{method.label} cannot allow for {feature}. Use {alternative}."
            )
