"""What a method is, and how resampled estimates become a variance."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal, NamedTuple, TypeVar

import numpy as np
from pydantic import Field

from matchboot.compiled.jit import kernel
from matchboot.core import limits
from matchboot.core.arrays import Floats
from matchboot.core.component import Component
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Setting, Theory
from matchboot.matching.base import Estimator, Fit

Resamples = Annotated[int, Field(ge=2, le=limits.RESAMPLES)]
Center = Literal["estimate", "mean"]
Kind = TypeVar("Kind", bound=Estimator)

MOST_FAILED = 0.05
_MOST_COPIED = 1_000_000  # more draws than this are sorted in place, and lose their order


class Case(NamedTuple):
    """What a method is applied to, as far as it is known before a sample is drawn."""

    setting: Setting
    estimator: Estimator
    theory: Theory = Theory()


class Variance(NamedTuple):
    """A method's answer on one sample."""

    variance: float
    quantiles: tuple[float, float, float, float] | None = None  # 2.5, 5, 95, 97.5% of the draws
    resample_size: int | None = None
    resamples_failed: int | None = None
    draws: Floats | None = None  # sqrt(f) (t* - t), f being the factor in the variance
    details: Mapping[str, float] | None = None
    warning: str | None = None


class Method(Component):
    """Estimates the variance of a fitted estimator."""

    kind: ClassVar[str] = "method"

    @property
    def is_conditional(self) -> bool:
        """Whether it aims at the effect in the sample, rather than in the population."""
        return False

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

    needs_spread: ClassVar[bool] = True

    def require(self, case: Case, kind: type[Kind]) -> Kind:
        """Return the case's estimator, which must be of the given kind."""
        if not isinstance(case.estimator, kind):
            raise Unworkable(
                "not-applicable",
                f"{self.name} is for the {kind.name} estimator, not {case.estimator.name}.",
            )
        return case.estimator


def from_draws(
    deviations: Floats, *, size: int, factor: float = 1.0, center: Center = "estimate"
) -> Variance:
    """Summarise the values of t* - t, which are NaN for resamples that failed."""
    if factor != 1:
        deviations *= factor**0.5
    ordered = deviations.copy() if len(deviations) <= _MOST_COPIED else deviations
    ordered.sort()
    valid, variance, quantiles = _summarize(ordered, center == "mean")
    failed = len(ordered) - valid
    if failed > MOST_FAILED * len(ordered):
        raise Unworkable(
            "resamples-failed",
            f"{failed:,} of {len(ordered):,} resamples of {size:,} units gave no estimate: an arm "
            "was too small, nothing matched, or a regression met collinearity or separation. "
            "Use fewer covariates, a larger gamma if there is one, or abadie-imbens.",
        )
    return Variance(variance, quantiles, size, failed, deviations)


@kernel
def _summarize(
    ordered: Floats, centered: bool
) -> tuple[int, float, tuple[float, float, float, float]]:
    valid = len(ordered)
    while valid and np.isnan(ordered[valid - 1]):
        valid -= 1
    mean = squares = 0.0
    if centered:
        for at in range(valid):
            mean += ordered[at]
        mean /= valid
    for at in range(valid):
        squares += (ordered[at] - mean) ** 2
    values = ordered[: max(valid, 1)]
    low, high = _quantile(values, 0.025), _quantile(values, 0.975)
    quantiles = (low, _quantile(values, 0.05), _quantile(values, 0.95), high)
    return valid, squares / (valid - centered), quantiles


@kernel
def _quantile(ordered: Floats, level: float) -> float:
    place = level * (len(ordered) - 1)
    below = int(place)
    low, high = ordered[below], ordered[min(below + 1, len(ordered) - 1)]
    return float(low + (place - below) * (high - low))
