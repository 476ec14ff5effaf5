"""The estimate of ``nearest`` on one sample, and its terms."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from matchboot.compiled.jit import in_place
from matchboot.compiled.jit_modes import python_fallback
from matchboot.core import limits
from matchboot.core.arms import averaged_over
from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.diagnostics import Diagnostic
from matchboot.core.errors import Unworkable
from matchboot.core.events import has_two_values
from matchboot.core.sample import Sample
from matchboot.core.strata import strata
from matchboot.estimators import nearest_diagnostics
from matchboot.estimators.base import Fit, Matches
from matchboot.estimators.nearest_options import NearestOptions
from matchboot.kernels.lanes import ArmMatcher
from matchboot.kernels.line import PointsOnLine, line_of
from matchboot.kernels.rematch import Rematching
from matchboot.matching.match_sets import Matching
from matchboot.matching.survey import stretched
from matchboot.matching.unmatched import NearestGaps
from matchboot.models.correction import (
    NO_KNOWN_MEAN,
    ArmFit,
    fit_linear,
    fit_series,
    learn_arm,
    learn_arm_within,
    refit_linear,
    refit_series,
)
from matchboot.resampling.base import positions
from matchboot.resampling.clusters import cluster_codes

U: Any = np.uint64


class NearestFit(Fit):
    """The matches of ``nearest``. Its own arrays run over units in the order of ``space``.

    If the sample is a resample, ``source`` is the fit that it came from and its rows there. The
    metric's scaling, a regression's basis and a learned fit then stay those of the source.
    """

    estimator: NearestOptions

    def __init__(
        self,
        estimator: NearestOptions,
        matching: Matching,
        source: "tuple[NearestFit, Ints] | None" = None,
        corrections: dict[int, ArmFit] | None = None,
    ) -> None:
        self.estimator, self.matching, self.sample = estimator, matching, matching.sample
        self.logit, self.space, self.links = matching.logit, matching.space, matching.links
        self.outcome, self.focal, self.uses = matching.outcome, matching.focal, matching.uses
        self.neighbors, sizes = (
            matching.rule.neighbors,
            (self.sample.n_control, self.sample.n_treated),
        )
        if (fewest := min(sizes[pool] for pool in estimator.pools)) < self.neighbors:
            raise Unworkable(
                "small-arm",
                f"{estimator.label} needs {self.neighbors:,} units in an arm that has {fewest:,}. "
                "Ask for fewer neighbors.",
            )
        self.mass: Any = self.focal if matching.survey_mass is None else matching.survey_mass
        self.score = None if self.logit is None else self.logit.score
        controls, n = self.sample.n_control, self.sample.n
        self.arms = slice(0, controls), slice(controls, n)
        self.corrections = corrections or {
            pool: self._correct(pool, source) for pool in estimator.pools
        }
        if estimator.bounded and not corrections and has_two_values(self.outcome):
            self.corrections = {pool: self._bounded(pool) for pool in estimator.pools}
        self._sides: dict[int, list[ArmMatcher]] = {}
        self.differences, total, (served, matches, size) = np.zeros(n), 0.0, self.links
        for pool, fit in self.corrections.items():
            focal, sums = self.arms[1 - pool], np.zeros((2, len(self.space.row)))
            units = self.space.point, self.as_matches(pool) - fit.fitted, focal.start, focal.stop
            total += _differences(served, matches, size, *units, sums, self.differences)
        if matching.survey_mass is not None:
            total = float(self.mass @ self.differences)
        estimate = total / np.count_nonzero(self.focal)
        super().__init__(estimator, self.sample, float(estimate), matching.matched)

    def as_matches(self, pool: int) -> Floats:
        """Return the outcomes, with those of one arm as they count where its units are matches."""
        if (ratios := self.matching.ratios) is None:
            return self.outcome
        own, outcome = self.arms[pool], self.outcome.copy()
        fitted, inherited = self.corrections[pool].fitted[own], self.matching.inherited[own]
        outcome[own] = fitted + stretched(outcome[own] - fitted, ratios[own], inherited)
        return outcome

    def _bounded(self, pool: int) -> ArmFit:
        """Shift what an arm's fit predicts for the other arm, until its risk is within 0 to 1."""
        fit, own, other = self.corrections[pool], self.arms[pool], self.arms[1 - pool]
        total = (self.mass + self.uses)[own] @ (self.outcome - fit.fitted)[
            own
        ] + self.mass @ fit.fitted
        risk, fitted = total / self.mass.sum(), fit.fitted.copy()
        if (bound := np.clip(risk, self.outcome.min(), self.outcome.max())) == risk:
            return fit
        fitted[other] += (bound - risk) * self.mass.sum() / (self.mass[other].sum() or 1)
        return fit._replace(fitted=fitted, unbounded_risk=float(risk))

    def _correct(self, pool: int, source: "tuple[NearestFit, Ints] | None") -> ArmFit:
        correction, own, order = self.estimator.correction, self.arms[pool], self.space.order
        if correction == "none":
            return ArmFit(np.zeros(self.sample.n))
        if correction == "oracle":
            if self.sample.means is None:
                raise Unworkable(*NO_KNOWN_MEAN.args)
            return ArmFit(self.sample.means[:, pool].take(order))
        weights = self.matching.fitting_weights(correction, own)
        if correction == "constant":
            mean = np.add.reduce(weights * self.outcome[own]) / len(weights)
            return ArmFit(np.full(self.sample.n, mean))
        if source:
            whole, rows = source
            fit, units = whole.corrections[pool], positions(whole.order)[rows[order]]
            if correction == "learned":
                return ArmFit(fit.fitted[units])
            if correction == "series":
                first = pool * whole.sample.n_control
                return refit_series(fit, first, units, own, self.outcome, weights)
            return refit_linear(fit, units, own, self.outcome, weights)
        if correction == "learned":
            weights = self.mass.astype(np.float64)
            weights[own] = -self.uses[own]
            x = self.sample.terms("learner").values[order]
            clusters = None if self.sample.clusters is None else cluster_codes(self.sample)[order]
            ratios = self.matching.ratios
            if self.estimator.exact:
                codes = strata(self.sample, self.estimator.exact)[order]
                return learn_arm_within(
                    x, self.outcome, own, weights, codes, clusters=clusters, ratios=ratios
                )
            return learn_arm(x, self.outcome, own, weights, clusters=clusters, ratios=ratios)
        x = self.matching.standardized
        if correction == "series":
            return fit_series(x, self.outcome, own, weights)
        return fit_linear(
            x, self.outcome, own, weights, self.sample.terms("correction"), correction
        )

    @property
    def order(self) -> Ints:
        return self.space.order

    @cached_property
    def deviations(self) -> Floats:
        """The matched differences less the estimate, of the units that are averaged over."""
        if self.matching.survey_mass is not None:
            return np.asarray((self.mass * (self.differences - self.estimate))[self.focal])
        is_everyone = self.n_matched == self.sample.n
        kept = self.differences if is_everyone else self.differences[self.focal]
        return np.asarray(kept - self.estimate)

    @cached_property
    def contributions(self) -> Floats:
        """Each unit's centred term in the linear form of the estimate (Otsu and Rai 2017)."""
        terms: Floats = np.multiply(self.mass, -self.estimate)
        for pool, fit in self.corrections.items():
            own, sign = self.arms[pool], 1 - 2 * pool
            _add_terms(
                self.outcome, fit.fitted, self.mass, self.uses, own.start, own.stop, sign, terms
            )
            if fit.leverage is not None:
                residual = sign * (self.outcome - fit.fitted)[own]
                terms[own] -= (self.uses[own] + self.mass[own]) * residual * fit.leverage_adjustment
        _center(terms, self.mass, self.n_matched)
        return terms

    @cached_property
    def influence(self) -> Floats:
        by_row = np.empty(self.sample.n)
        by_row[self.order] = self.contributions
        return by_row

    def influence_in_order(self) -> Floats:
        return self.contributions

    def on_resample(self, resample: Sample, rows: Ints, rng: np.random.Generator) -> "NearestFit":
        matching = Matching(self.matching.rule, resample, whitener=self.matching.whitener)
        return NearestFit(self.estimator, matching, (self, rows))

    def rescaled(self, sample: Sample, shifts: Floats, slopes: Floats) -> "NearestFit":
        fits = {
            arm: fit.rescaled(shifts[arm], slopes[arm]) for arm, fit in self.corrections.items()
        }
        return NearestFit(self.estimator, self.matching.with_outcome(sample), None, fits)

    def adjusted_outcome(self) -> Floats:
        adjusted = self.sample.outcome.copy()
        for pool, fit in self.corrections.items():
            own = self.arms[pool]
            adjusted[self.order[own]] += self.mass @ fit.fitted / self.n_matched - fit.fitted[own]
        return adjusted

    @cached_property
    def suits_kernels(self) -> bool:
        """Whether the units at one point differ in their outcomes alone, as the kernels assume."""
        if self.sample.is_weighted or self.estimator.bounded:
            return False
        if self.sample.models is None or len(self.space.row) == self.sample.n:
            return True
        same_point = np.diff(self.space.point) == 0
        bases = (fit.basis for fit in self.corrections.values() if fit.basis is not None)
        return all(np.allclose(basis[1:][same_point], basis[:-1][same_point]) for basis in bases)

    @cached_property
    def rematching(self) -> Rematching:
        """The general way to repeat this fit on resamples."""
        estimator = self.estimator
        return Rematching(
            self.space,
            self.outcome,
            self.corrections,
            self.logit if self.logit and self.logit.is_fitted else None,
            score_scale=float(self.matching.whitener[0, 0]),
            neighbors=self.neighbors,
            correction=estimator.correction,
        )

    def sides(self, length: int) -> list[ArmMatcher]:
        """Return what rematches resamples side by side, from lists of this length."""
        if length not in self._sides:
            correction, neighbors = self.estimator.correction, self.neighbors
            self._sides[length] = [
                ArmMatcher(self.matching, pool, fit, correction, neighbors, length)
                for pool, fit in self.corrections.items()
            ]
        return self._sides[length]

    @cached_property
    def line(self) -> PointsOnLine | None:
        """The fit as points on a line, if a resample need only mark which matches are present."""
        estimator, space = self.estimator, self.space
        if not estimator.is_textbook or estimator.is_fitted or estimator.estimand == "ate":
            return None
        if not self.suits_kernels:
            return None
        ((pool, fit),) = self.corrections.items()
        return line_of(space, self.outcome - fit.fitted, pool, self.sample.n_control)

    def weights(self) -> Floats:
        weights = np.empty(self.sample.n)
        weights[self.order] = self.mass + self.uses
        return weights

    def matches(self) -> Matches:
        space, (source, target, size) = self.space, self.links
        each = space.counts[source] * space.counts[target]
        if each.sum() > limits.LINKS:
            raise Unworkable(
                "too-large",
                f"Ties make {each.sum():,} links, and at most {limits.LINKS:,} can be "
                "listed. Use each unit's weight, which the result holds in Python, or add a "
                "covariate that breaks the ties.",
            )
        first = np.cumsum(space.counts) - space.counts
        within = np.arange(each.sum()) - np.repeat(np.cumsum(each) - each, each)
        source, target = np.repeat(source, each), np.repeat(target, each)
        down, across = np.divmod(within, space.counts[target])
        unit, match, ratios = first[source] + down, first[target] + across, self.matching.ratios
        shares = (1 if ratios is None else ratios[match]) / size[source]
        return Matches(self.order[unit], self.order[match], shares)

    @property
    def units_per_coefficient(self) -> float:
        if self.estimator.correction not in ("linear", "matched-linear", "learned"):
            return np.inf
        used = (self.uses > 0) | (self.estimator.correction != "matched-linear")
        units = min(int(used[self.arms[pool]].sum()) for pool in self.estimator.pools)
        return units / (self.sample.terms("correction").coefficients + 1)

    def __details__(self) -> dict[str, float]:
        is_chosen = isinstance(self.estimator.neighbors, str)
        return super().__details__() | ({"neighbors": self.neighbors} if is_chosen else {})

    def __diagnostics__(self) -> Iterator[Diagnostic]:
        yield from nearest_diagnostics.check_matches(self.estimator, self.matching)
        yield from nearest_diagnostics.check_corrections(
            self.corrections, self.units_per_coefficient
        )
        yield from nearest_diagnostics.check_strata(self.estimator, self.matching, self.corrections)
        yield from nearest_diagnostics.check_distance(
            self.estimator, self.matching, self.differences
        )

    def __description__(self) -> Iterator[str]:
        return nearest_diagnostics.describe(self.estimator, self.neighbors)

    def why_dropped(self) -> str:
        dropped = averaged_over(self.sample, self.estimator.estimand) & ~self.matched
        return NearestGaps(self.matching.rule, self.sample).why_dropped(dropped)


@python_fallback
@in_place
def _differences(
    source: Ints,
    target: Ints,
    size: Ints,
    point: Ints,
    residual: Floats,
    start: int,
    stop: int,
    sums: Floats,
    out: Floats,
) -> float:
    """Fill in the corrected differences of one arm's units, and return their sum.

    ``sums`` starts as two rows of zeros: for the residuals at each point, and in its match set.
    """
    for unit in range(len(out)):
        sums[0, U(point[unit])] += residual[unit]
    for at in range(len(source)):
        sums[1, U(source[at])] += sums[0, U(target[at])]
    total, sign = 0.0, 1.0 if start else -1.0
    for unit in range(U(start), U(stop)):
        at = U(point[unit])
        if size[at]:
            out[unit] = sign * (residual[unit] - sums[1, at] / size[at])
            total += out[unit]
    return total


@python_fallback
@in_place
def _add_terms(
    outcome: Floats,
    fitted: Floats,
    focal: Bools | Floats,
    uses: Floats,
    start: int,
    stop: int,
    sign: int,
    out: Floats,
) -> None:
    """Add the residuals, which count -K times from ``start`` to ``stop``, and once if focal."""
    for unit in range(len(out)):
        weight = -uses[unit] if start <= unit < stop else 1.0 * focal[unit]
        out[unit] += sign * weight * (outcome[unit] - fitted[unit])


@python_fallback
@in_place
def _center(terms: Floats, focal: Bools | Floats, count: int) -> None:
    """Take the terms' sum out of the focal units, and divide all by their number."""
    mean = 0.0
    for term in terms:
        mean += term
    mean /= count
    for unit in range(len(terms)):
        terms[unit] = (terms[unit] - focal[unit] * mean) * (1 / count)
