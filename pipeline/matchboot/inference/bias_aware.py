"""An interval for the learned correction that allows for the bias which it leaves."""

from typing import ClassVar, Literal, NamedTuple, cast

import numpy as np

from matchboot.core.arms import ARMS
from matchboot.core.arrays import Floats
from matchboot.core.errors import Unworkable, counted
from matchboot.core.events import has_two_values
from matchboot.core.intervals import Ends, wilson
from matchboot.estimators.base import Fit
from matchboot.estimators.nearest_fit import NearestFit
from matchboot.estimators.ratio import arm_means
from matchboot.inference.base import Advice, Case, Method, Requirements, Variance
from matchboot.inference.clustered import cluster_sums, count_clusters
from matchboot.models.correction import LearnedCorrection
from matchboot.models.fixed_effects import FixedEffects
from matchboot.resampling.clusters import cluster_codes

_STOPS_SHORT = 1 / 3  # the SD of what a shrunken fit leaves, as a share of the bias that it removed
_POWER = 0.6  # of the share of variance that the fit leaves: the better the fit, the less bias
_FEWEST_DEGREES = 3
_FEWEST_UNITS, _SMALL_ARM = 3, 30  # in an arm that is learned from


class BiasAware(Method):
    """Widens the learned estimate's interval by the bias that may remain; rests on simulation."""

    name: ClassVar[str] = "bias-aware"
    __description__ = (
        "matchboot's bias-aware interval, which is widened for the bias that the correction may "
        "leave, and rests on simulation rather than proof"
    )

    target: Literal["population", "sample"] = "population"

    @property
    def __is_random__(self) -> bool:
        return False

    @property
    def __requirements__(self) -> Requirements:
        return Requirements(needs={"learned"})

    def __advice__(self, fit: Fit, case: Case) -> Advice:
        reason = "it allows for the bias that the correction may leave"
        if self.is_conditional:
            reason += f". It is for the mean effect of these {fit.n_matched:,} units, and says "
            reason += "nothing of a population that they come from"
        return Advice(5, reason)

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        from scipy.special import stdtrit  # slow to import

        fit = cast(NearestFit, fit)
        fewest = min(len(fit.outcome[fit.arms[pool]]) for pool in fit.corrections)
        _check_evidence(fit, fewest)
        fewest = min(fewest, _units_within_strata(fit))
        count, terms = fit.n_matched, fit.contributions.copy()
        weights, linear = np.zeros(fit.sample.n), np.zeros(fit.sample.n)
        bias_variance = shift_variance = unexplained = for_noise = 0.0
        for pool, correction in fit.corrections.items():
            fitted, learned = correction.fitted, correction.learned
            assert learned is not None
            own, sign = fit.arms[pool], (1 - 2 * pool) / count
            # The contributions weight a held-out residual by K. Put in place of that the full
            # weight, and a residual of the noise's size.
            terms[own] += sign * fit.uses[own] * (fit.outcome - fitted)[own]
            terms[own] += sign * learned.weights[own] * learned.residual
            weights += sign * learned.weights
            linear += sign * learned.linear_weights
            apart = (learned.weights - learned.linear_weights) / count
            # The prior is in units of the noise, which may be larger among the units that count.
            local = np.average(learned.residual**2, weights=learned.weights[own] ** 2)
            larger = local / learned.noise if local > learned.noise > 0 else 1.0
            bias_variance += (learned.bias_sd / count) ** 2
            for_noise += float(larger - 1) * (learned.bias_sd / count) ** 2
            shift_variance += learned.noise * float(apart @ apart)
            unexplained = max(unexplained, learned.unexplained)
        if self.is_conditional:
            terms = _given_covariates(fit, weights, terms)
        squares, variance = weights**2, float(terms @ terms) * count / (count - 1)
        if fit.sample.clusters is not None:
            codes = cluster_codes(fit.sample)[fit.order]
            fewest = min(fewest, count_clusters(fit.sample))
            squares = np.bincount(codes, squares).astype(np.float64)
            variance = float((cluster_sums(terms, codes) ** 2).sum())
        for correction in fit.corrections.values():
            assert correction.learned is not None
            variance = max(variance + _variance_of_levels(fit, correction.learned), variance / 4)
        risks = _risks(fit, weights, terms)
        variance += sum(risk.shortfall for risk in risks)
        shift = float((weights - linear) @ (fit.outcome - fit.outcome.mean()))
        bias_variance += min(for_noise, variance / 2)  # a fit may find almost no noise
        bias_variance += (_STOPS_SHORT * unexplained**_POWER * shift) ** 2
        degrees = max(float(squares.sum() ** 2 / (squares @ squares)), _FEWEST_DEGREES)
        # The prior's size is itself estimated, which matters only in a small arm.
        degrees, of_bias = min(degrees, fewest - 1), fewest - 1 if fewest < _SMALL_ARM else np.inf

        def interval(level: float) -> Ends:
            q, z = (float(stdtrit(df, (1 + level) / 2)) for df in (degrees, of_bias))
            below, above = (
                (q * q * (variance + sum(r.excess(side, z) for r in risks)) + z * z * bias_variance)
                for side in (-1, 1)
            )
            return fit.estimate - below**0.5, fit.estimate + above**0.5

        details = {"bias_sd": bias_variance**0.5, "degrees_of_freedom": float(degrees)}
        details |= {"shift": shift, "shift_se": shift_variance**0.5}
        return Variance(variance, details=details, intervals=interval)

    def __allows_for_score__(self, case: Case, result: Variance) -> bool:
        return False


def _check_evidence(fit: NearestFit, fewest: int) -> None:
    if fewest < _FEWEST_UNITS:
        raise Unworkable(
            "small-arm",
            f"The matches come from {counted(fewest, 'unit')}, too few to show their noise.",
        )
    if not np.ptp(fit.outcome):
        raise Unworkable("no-spread", "The outcome is the same for every unit: there is no event.")


def _units_within_strata(fit: NearestFit) -> int:
    """Return how many units, in one stratum, would say as much as the thinnest arm's strata do."""
    fewest = fit.sample.n
    for pool, correction in fit.corrections.items():
        if correction.learned is None or correction.learned.strata is None:
            continue
        fewest = min(fewest, correction.learned.strata.effects.degrees + 1)
        if fewest < _FEWEST_UNITS:
            raise Unworkable(
                "small-arm",
                f"Hardly any exact stratum has two {ARMS[pool]} units, so the correction cannot be "
                "learned within the strata. Match exactly on fewer or coarser columns.",
            )
    return fewest


def _variance_of_levels(fit: NearestFit, learned: LearnedCorrection) -> float:
    """Return what the sum of squared terms misses, or counts twice, of the strata's levels.

    Let v be the variance of a stratum's fitted level, and m the weights of its units of the other
    arm. Each of those units' terms holds the level's error, which adds v sum m^2.

    - If the arm has several units there, their own terms count that noise, so it is taken off.
    - If it has one, its residual is 0. Then v (sum m)^2 is missing, with v from the whole arm.

    With clusters, read "cluster" for "unit", and nothing is taken off: a cluster's two arms may
    share their noise. For the ATE a unit's noise enters its term twice, with the weights m and g,
    and only sqrt(1 - a) of their product shows, a being the unit's share of the level.
    """
    if learned.strata is None:
        return 0.0
    strata, rows, effects = learned.strata
    clusters = None if fit.sample.clusters is None else cluster_codes(fit.sample)[fit.order]
    mass = fit.mass / fit.n_matched
    other_mass = mass.copy()
    other_mass[rows] = 0

    cells = FixedEffects(strata).cells(clusters)
    cell_mass = np.bincount(cells.codes, other_mass)[cells.codes]
    counted_squares = learned.strata.totals(other_mass * cell_mass)
    full_squares = learned.strata.totals(other_mass) ** 2

    own_cells = effects.cells(None if clusters is None else clusters[rows])
    is_hidden = own_cells.sizes[own_cells.codes] == effects.sizes[effects.codes]
    squares = np.where(is_hidden, learned.noise, learned.residual**2)
    missing = np.where(is_hidden, (full_squares - counted_squares)[effects.codes], 0.0)
    if clusters is None:
        missing -= np.where(is_hidden, 0.0, counted_squares[effects.codes])

    spans_cells = (cells.sizes[cells.codes] < np.bincount(strata)[strata])[rows]
    products = -2 * mass[rows] * learned.weights[rows] / fit.n_matched
    unseen = spans_cells * products * (1 - np.sqrt(np.maximum(1 - effects.shares, 0)))
    return float(squares @ (effects.shares**2 * missing + unseen))


def _given_covariates(fit: NearestFit, weights: Floats, terms: Floats) -> Floats:
    """Return each unit's weight times its noise alone, which leaves out how effects differ."""
    from matchboot.models.learned.arm import noise_in

    terms = terms.copy()
    for arm, own in enumerate(fit.arms):
        if arm in fit.corrections and (learned := fit.corrections[arm].learned):
            terms[own] = weights[own] * learned.residual
        elif not fit.sample.design:  # else a regression could take clusters' noise for a trend
            rows = np.flatnonzero(weights[own]) + own.start
            x = fit.sample.terms("learner").values[fit.order[rows]]
            gaps = (fit.outcome - fit.corrections[1 - arm].fitted)[rows]
            terms[rows] = weights[rows] * noise_in(x, gaps)
    return terms


class _Risk(NamedTuple):
    """One arm of a 0/1 outcome, whose variance follows from its risk."""

    risk: float
    sign: int  # with which it enters the estimate
    square: float  # the sum of its squared weights: 1 over its effective size
    step: float  # what an event adds to the outcome, or 0 on a ratio's scale
    shortfall: float  # of its residuals' variance, below that which the risk implies

    def excess(self, side: int, z: float) -> float:
        """Return what Wilson's interval adds to the variance on one side of the estimate."""
        p = self.risk
        reach = (wilson(p, 1 / self.square, z)[side * self.sign > 0] - p) / z
        return float(max(reach**2 - p * (1 - p) * self.square, 0) * self.step**2)


def _risks(fit: NearestFit, weights: Floats, terms: Floats) -> list[_Risk]:
    """Return both arms of a 0/1 outcome, and else none.

    If the most used matches happen to have no event, the risk comes out low and so do the
    residuals. On a ratio's scale the logarithm already makes the interval lean.
    """
    arms, is_difference = [fit.outcome[own] for own in fit.arms], has_two_values(fit.outcome)
    if not is_difference and not all(map(has_two_values, arms)):
        return []
    found, means = [], cast(Floats, arm_means(fit))
    for arm, own in enumerate(fit.arms):
        values = fit.outcome if is_difference else arms[arm]
        step, square = float(np.ptp(values)), float(weights[own] @ weights[own])
        risk = float(np.clip((means[arm] - values.min()) / step, 0, 1))
        implied = risk * (1 - risk) * square * step**2 * (arm in fit.corrections)
        shortfall = max(implied - float(terms[own] @ terms[own]), 0)
        found.append(_Risk(risk, 2 * arm - 1, square, step * is_difference, shortfall))
    return found
