"""An interval for a learned estimate that allows for the bias which it may have.

``models/learned/error.py`` defines the estimate v'Y, and the corrected estimate g'Y. Each has an
interval. That of g'Y also allows for the bias that no fit could remove. The result runs from the
lower of their two lower ends to the higher of their two upper ends. Where the weights balance all
that the model knows of, the two estimates are nearly the same, and so are their intervals.
"""

import math
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple

import numpy as np

from matchboot.core.arms import ARMS
from matchboot.core.arrays import Floats
from matchboot.core.errors import Unworkable, counted
from matchboot.core.intervals import Ends, critical_value
from matchboot.core.sample import Sample
from matchboot.estimators.base import Fit
from matchboot.inference.base import Advice, Case, Method, Requirements, Variance
from matchboot.inference.clustered import cluster_degrees, count_clusters, independent_terms

if TYPE_CHECKING:
    from matchboot.models.learned.error import WeightedEstimate

_FEWEST_UNITS = 3  # in an arm that is reweighted
_FEWEST_DEGREES = 3  # that unequal weights can leave
_BORROWED_DEGREES = 30  # what the noise of both arms counts for, beside an arm's own residuals
_UNSEEN_EVENTS = 2
# The model's terms and prior are chosen on the same data, and it shrinks what it finds. So it
# leaves a bias that it cannot see. The interval allows for one whose SD is this share of the SE.
_UNSEEN_BIAS = 0.4


class BiasAware(Method):
    """Widens a learned estimate's interval by the bias that may remain; rests on simulation."""

    name: ClassVar[str] = "bias-aware"
    __description__ = (
        "matchboot's bias-aware interval, which is widened for the bias that may remain, and rests "
        "on simulation rather than proof"
    )

    __allows_for_strata__ = True

    target: Literal["population", "sample"] = "population"

    @property
    def __is_random__(self) -> bool:
        return False

    @property
    def __requirements__(self) -> Requirements:
        return Requirements(needs={"learned"})

    def __advice__(self, fit: Fit, case: Case) -> Advice:
        reason = "it allows for the bias that may remain"
        if self.is_conditional:
            reason += f". It is for the mean effect of these {fit.n_matched:,} units, and says "
            reason += "nothing of a population that they come from"
        return Advice(5, reason)

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        estimate = fit.weighted_estimate
        assert estimate is not None
        most_degrees = _most_degrees(fit, estimate)

        def error_of(signed_weights: Floats, bias_sd: float) -> _Error:
            variance = _variance(fit.sample, estimate, signed_weights, self.is_conditional)
            degrees = min(_degrees(estimate, signed_weights), float(most_degrees))
            return _Error(variance, degrees, bias_sd**2 + _UNSEEN_BIAS**2 * variance)

        corrected = error_of(estimate.corrected_weights, estimate.bias_sd)
        reported = corrected if estimate.is_corrected else error_of(estimate.signed_weights, 0.0)
        bias = 0.0 if estimate.is_corrected else estimate.bias

        def interval(level: float) -> Ends:
            of_reported = reported.half_width(level)
            of_corrected = corrected.half_width(level)
            below = max(of_reported, of_corrected + bias)
            above = max(of_reported, of_corrected - bias)
            return fit.estimate - below, fit.estimate + above

        details = {
            "bias": bias,
            "bias_sd": corrected.bias_variance**0.5,
            "degrees_of_freedom": reported.degrees,
        }
        return Variance(reported.variance, details=details, intervals=interval)

    def __allows_for_score__(self, case: Case, result: Variance) -> bool:
        return case.estimator.target == "ato"


def _most_degrees(fit: Fit, estimate: "WeightedEstimate") -> int:
    """Return the degrees of freedom that the numbers of units, strata and clusters allow."""
    units = estimate.model.units
    is_reweighted = estimate.correction.target.is_reweighted
    limits = [len(units.strata) - int(units.strata.max()) - 2]
    for arm, name in enumerate(ARMS):
        size = int(np.count_nonzero(is_reweighted & (units.treated == arm)))
        if 0 < size < _FEWEST_UNITS:
            raise Unworkable(
                "small-arm",
                f"The {name} arm has {counted(size, 'unit')}, too few to show their noise.",
            )
        if size:
            limits.append(size - 1)
    if not np.ptp(fit.sample.outcome):
        raise Unworkable("no-spread", "The outcome is the same for every unit: there is no event.")
    if units.clusters is not None:
        limits += [count_clusters(fit.sample) - 1, cluster_degrees(fit.sample)]
    return max(min(limits), 1)


class _Error(NamedTuple):
    """The error of one estimate: its noise, and a bias of unknown sign."""

    variance: float
    degrees: float  # of freedom, of that variance
    bias_variance: float

    def half_width(self, level: float) -> float:
        """Return sqrt(q^2 variance + z^2 bias_variance), for Student's q and the normal z."""
        from scipy.special import stdtrit  # slow to import

        student = float(stdtrit(self.degrees, (1 + level) / 2))
        return math.sqrt(
            student**2 * self.variance + critical_value(level) ** 2 * self.bias_variance
        )


def _variance(
    sample: Sample, estimate: "WeightedEstimate", signed_weights: Floats, is_conditional: bool
) -> float:
    """Return the variance of the outcomes' sum under these weights.

    It is the sum of the squared terms of the units, or of the clusters, plus what the residuals of
    each arm may have missed. For the effect in the sample, the terms leave out how effects differ.
    """
    units = estimate.model.units
    terms = estimate.noise_terms(signed_weights)
    if not is_conditional:
        terms = terms + estimate.effect_terms
    terms = independent_terms(terms, sample)
    variance = float(terms @ terms)
    for in_arm in (units.treated, ~units.treated):
        variance += _unseen_variance(estimate, np.where(in_arm, signed_weights, 0))
    return variance


def _degrees(estimate: "WeightedEstimate", signed_weights: Floats) -> float:
    """Return Satterthwaite's degrees of freedom, for equal noise in all units or clusters."""
    squares = signed_weights**2
    clusters = estimate.model.units.clusters
    if clusters is not None:
        squares = np.bincount(clusters, squares).astype(np.float64)
    return float(max(squares.sum() ** 2 / (squares @ squares), _FEWEST_DEGREES))


def _unseen_variance(estimate: "WeightedEstimate", weights: Floats) -> float:
    """Return what one arm's own residuals may have missed of its variance.

    Where both arms together imply a larger variance than the arm shows, the two are averaged. The
    arm's own counts by its degrees of freedom, which are few if the noise has a long tail.

    For a 0/1 outcome the variance is also at least that of two events in the arm. So an arm of n
    units with no event still allows a risk of about 3 / n.
    """
    model = estimate.model
    noise = model.noise_moments
    expected = weights**2 * noise.variance
    shown = float(weights**2 @ model.noise_sized_residuals**2)
    unseen = 0.0
    if expected.sum() > shown:
        shares = expected / expected.sum()
        own_degrees = 2 / max(shares**2 @ (noise.kurtosis - 1), 1e-12)
        unseen = (expected.sum() - shown) * _BORROWED_DEGREES / (_BORROWED_DEGREES + own_degrees)
    effective_size = weights.sum() ** 2 / (weights @ weights)
    least = _UNSEEN_EVENTS / effective_size * (weights @ weights) * model.event_size**2
    return float(max(unseen, least - shown))
