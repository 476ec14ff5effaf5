"""The estimate of ``nearest`` on one sample, and each unit's contribution to it.

Let m be the bias correction, fitted on the arm that supplies a unit's matches. The unit's matched
difference is its Y - m(X) less the mean of Y - m(X) over its match set, with the sign reversed for
a control. The estimate is the mean of those differences (Abadie and Imbens 2011).

An arm that supplies matches is a *pool*: 0 is the controls, and 1 the treated. A unit's *match set*
holds its nearest units in the other arm, with all ties. W is the treatment.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from matchboot.core import limits
from matchboot.core.arms import averaged_over
from matchboot.core.arrays import Floats, Ints
from matchboot.core.diagnostics import Diagnostic
from matchboot.core.errors import Unworkable
from matchboot.core.events import has_two_values
from matchboot.core.sample import Sample
from matchboot.estimators import nearest_description, nearest_diagnostics, nearest_loops
from matchboot.estimators.base import Fit, Matches
from matchboot.estimators.nearest_corrections import (
    ResampleOrigin,
    arm_slices,
    bound_correction,
    fit_correction,
    focal_mass,
    keep_learned_prior,
    learned_estimate,
)
from matchboot.estimators.nearest_options import NearestOptions
from matchboot.kernels.lanes import ArmMatcher
from matchboot.kernels.line import PointsOnLine, line_of
from matchboot.kernels.rematch import Rematching
from matchboot.matching.match_sets import Matching
from matchboot.matching.survey import stretch_by_ratios
from matchboot.matching.unmatched import NearestGaps
from matchboot.models.correction import ArmFit
from matchboot.models.least_squares import regression_weights


class NearestFit(Fit):
    """The matches of ``nearest``, with their correction.

    The arrays below have a value for each unit in ``order``, which puts the controls first. The
    arrays that every ``Fit`` has, such as ``influence``, are by the sample's rows as usual.

    A resample passes its ``origin``, and keeps the regression's basis or the learned fit of the
    full sample. If ``corrections`` are passed, they are used as they are.

    Attributes
    ----------
    space, links
        The points, and the matches among them. A *point* holds the units of one arm that have equal
        covariates (``matching/space.py``).
    arms : pair of slices
        The positions of the controls and of the treated.
    outcome : array
    focal : boolean array
        The units that the estimate averages over.
    mass : array
        Each unit's weight in that average. It is ``focal`` itself, or under survey weights the
        focal units' weights, scaled to the mean 1, with 0 for the other units.
    uses : array
        K: how often a unit is a match, each use weighted by one over the size of its match set.
    differences : array
        The matched difference of each focal unit, and 0 for the others.
    corrections : dict
        The fitted correction of each pool, that is, of each arm (0 or 1) that supplies matches.
    """

    estimator: NearestOptions

    def __init__(
        self,
        estimator: NearestOptions,
        matching: Matching,
        origin: ResampleOrigin | None = None,
        corrections: dict[int, ArmFit] | None = None,
    ) -> None:
        self.estimator = estimator
        self.matching = matching
        self.sample = matching.sample
        self.logit = matching.logit
        self.score = None if self.logit is None else self.logit.score
        self.space = matching.space
        self.links = matching.links
        self.neighbors = matching.rule.neighbors
        self.arms = arm_slices(self.sample)
        self.outcome = matching.outcome
        self.focal = matching.focal
        self.mass = focal_mass(matching)
        self.uses = matching.uses
        self._arm_matchers: dict[int, list[ArmMatcher]] = {}

        self._check_pool_sizes()
        self.corrections = corrections or self._fit_corrections(origin)
        if estimator.correction == "learned" and origin is None and corrections is None:
            self.weighted_estimate = learned_estimate(estimator, matching)
        self.differences, total = self._matched_differences()
        estimate = total / np.count_nonzero(self.focal)
        super().__init__(estimator, self.sample, float(estimate), matching.matched)

    def _check_pool_sizes(self) -> None:
        smallest = self.estimator.smallest_pool(self.sample.n_control, self.sample.n_treated)
        if smallest < self.neighbors:
            raise Unworkable(
                "small-arm",
                f"{self.estimator.label} needs {self.neighbors:,} units in an arm that has "
                f"{smallest:,}. Ask for fewer neighbors.",
            )

    def _fit_corrections(self, origin: ResampleOrigin | None) -> dict[int, ArmFit]:
        is_bounded = self.estimator.bounded and has_two_values(self.outcome)
        corrections = {}
        for pool in self.estimator.pools:
            correction = fit_correction(self.estimator, self.matching, pool, origin)
            if is_bounded:
                correction = bound_correction(correction, self.matching, pool)
            corrections[pool] = correction
        return corrections

    def _matched_differences(self) -> tuple[Floats, float]:
        """Return each unit's matched difference, and their sum weighted by ``mass``."""
        n_points = len(self.space.row)
        differences = np.zeros(self.sample.n)
        total = 0.0
        for pool, correction in self.corrections.items():
            focal_arm = self.arms[1 - pool]
            residuals = self.outcomes_as_matches(pool) - correction.fitted
            point_sums = np.zeros(n_points)
            set_sums = np.zeros(n_points)
            total += nearest_loops.fill_differences(
                self.links.source,
                self.links.target,
                self.links.size,
                self.space.point,
                residuals,
                focal_arm.start,
                focal_arm.stop,
                point_sums,
                set_sums,
                differences,
            )
        if self.matching.survey_mass is not None:
            total = float(self.mass @ differences)
        return differences, total

    def outcomes_as_matches(self, pool: int) -> Floats:
        """Return the outcomes, with those of one pool as they count when its units are matches.

        They differ from ``outcome`` only under survey weights. A match then counts by the ratio of
        its own weight to the mean weight of the nearby units of its arm, and its residual is
        stretched by that ratio (``matching/survey.py``).
        """
        ratios = self.matching.ratios
        if ratios is None:
            return self.outcome
        units = self.arms[pool]
        fitted = self.corrections[pool].fitted[units]
        residuals = self.outcome[units] - fitted
        inherited_weights = self.matching.inherited[units]
        outcome = self.outcome.copy()
        outcome[units] = fitted + stretch_by_ratios(residuals, ratios[units], inherited_weights)
        return outcome

    @property
    def order(self) -> Ints:
        return self.space.order

    @cached_property
    def deviations(self) -> Floats:
        """The focal units' matched differences less the estimate, each times its ``mass``."""
        if self.matching.survey_mass is not None:
            return np.asarray((self.mass * (self.differences - self.estimate))[self.focal])
        if self.n_matched == self.sample.n:  # This spares a copy.
            return np.asarray(self.differences - self.estimate)
        return np.asarray(self.differences[self.focal] - self.estimate)

    @cached_property
    def contributions(self) -> Floats:
        """Each unit's centred term in the linear form of the estimate (Otsu and Rai 2017).

        With m_w the correction of arm w, F the ``mass``, K the ``uses``, t the estimate and n the
        number of focal units, the term is (c - F t) / n, where

            c = (2 W - 1) [F (Y - m_{1-W}(X)) + K (Y - m_W(X))].

        Fitting shrinks a residual. So if a correction gives the leverage h of each unit of its own
        arm, those units' residuals are divided by sqrt(1 - h).
        """
        terms: Floats = np.multiply(self.mass, -self.estimate)
        for pool, correction in self.corrections.items():
            units = self.arms[pool]
            sign = 1 - 2 * pool  # This is 2 W - 1 for the units that the pool is matched to.
            fitted = correction.fitted
            nearest_loops.add_residual_terms(
                self.outcome, fitted, self.mass, self.uses, units.start, units.stop, sign, terms
            )
            if correction.leverage is not None:
                signed_residuals = sign * (self.outcome - fitted)[units]
                # The own arm's residual has the weight K + F. F is not 0 for the ATE, where
                # Y - m_{1-W}(X) is that residual plus the difference of the two corrections.
                weights = self.uses[units] + self.mass[units]
                terms[units] -= weights * signed_residuals * correction.leverage_adjustment
        nearest_loops.center_and_scale(terms, self.mass, self.n_matched)
        return terms

    @cached_property
    def influence(self) -> Floats:
        by_row = np.empty(self.sample.n)
        by_row[self.order] = self.contributions
        return by_row

    def influence_in_order(self) -> Floats:
        return self.contributions

    def on_resample(self, resample: Sample, rows: Ints, rng: np.random.Generator) -> "NearestFit":
        """Match the resample again, with the metric scaled as it was in the full sample."""
        matching = Matching(self.matching.rule, resample, whitener=self.matching.whitener)
        origin = ResampleOrigin(self.matching, self.corrections, rows)
        return NearestFit(self.estimator, matching, origin)

    def with_outcome(self, sample: Sample, rng: np.random.Generator) -> "NearestFit":
        matching = self.matching.with_outcome(sample)
        if self.weighted_estimate is not None:
            keep_learned_prior(self.weighted_estimate, matching)
        origin = None
        if self.estimator.correction == "series":  # Its basis was chosen for the first outcome.
            origin = ResampleOrigin(self.matching, self.corrections, np.arange(sample.n))
        return NearestFit(self.estimator, matching, origin)

    def rescaled(self, sample: Sample, shifts: Floats, slopes: Floats) -> "NearestFit":
        corrections = {
            pool: correction.rescaled(shifts[pool], slopes[pool])
            for pool, correction in self.corrections.items()
        }
        matching = self.matching.with_outcome(sample)
        fit = NearestFit(self.estimator, matching, corrections=corrections)
        if self.weighted_estimate is not None:
            fit.weighted_estimate = self.weighted_estimate.rescaled(slopes)
        return fit

    def adjusted_outcome(self) -> Floats:
        """Return Y, or in a pool Y - m(X) plus the focal units' mean of m(X)."""
        adjusted = self.sample.outcome.copy()
        for pool, correction in self.corrections.items():
            units = self.arms[pool]
            focal_mean = self.mass @ correction.fitted / self.n_matched
            adjusted[self.order[units]] += focal_mean - correction.fitted[units]
        return adjusted

    def implied_weights(self) -> Floats | None:
        correction = self.estimator.correction
        was_bounded = any(fit.unbounded_risk is not None for fit in self.corrections.values())
        if correction == "oracle" or was_bounded:
            return None
        if self.weighted_estimate is not None:
            signed_weights = self.weighted_estimate.corrected_weights
            return np.where(self.sample.treatment, signed_weights, -signed_weights)

        target_weights = self.mass / self.n_matched
        weights = target_weights + self.uses / self.n_matched
        for pool, arm_fit in (
            self.corrections.items() if self.estimator.has_fitted_correction else ()
        ):
            units = self.arms[pool]
            arm_weights, fitting_weights = np.zeros((2, self.sample.n))
            arm_weights[units] = weights[units]
            fitting_weights[units] = self.matching.fitting_weights(correction, units)
            x = arm_fit.basis if correction == "series" else self.matching.standardized
            assert x is not None
            weights[units] = regression_weights(x, arm_weights, fitting_weights, target_weights)[
                units
            ]
        by_row = np.empty(self.sample.n)
        by_row[self.order] = weights
        return by_row

    @cached_property
    def suits_kernels(self) -> bool:
        """Whether the compiled kernels can repeat this fit on resamples.

        The kernels support neither survey weights nor ``bounded``. They also assume that the units
        at one point differ only in their outcomes, which can fail if the correction has a term that
        the distance lacks.
        """
        if self.sample.is_weighted or self.estimator.bounded:
            return False
        has_shared_points = len(self.space.row) < self.sample.n
        if self.sample.models is None or not has_shared_points:
            return True
        shares_point_with_next = np.diff(self.space.point) == 0
        for correction in self.corrections.values():
            if correction.basis is None:
                continue
            basis_rows = correction.basis[:-1][shares_point_with_next]
            next_basis_rows = correction.basis[1:][shares_point_with_next]
            if not np.allclose(next_basis_rows, basis_rows):
                return False
        return True

    @cached_property
    def rematching(self) -> Rematching:
        """The general kernel for this fit, which matches one resample at a time."""
        score_is_fitted = self.logit is not None and self.logit.is_fitted
        return Rematching(
            self.space,
            self.outcome,
            self.corrections,
            self.logit if score_is_fitted else None,
            score_scale=float(self.matching.whitener[0, 0]),
            neighbors=self.neighbors,
            correction=self.estimator.correction,
        )

    def arm_matchers(self, length: int) -> list[ArmMatcher]:
        """Return, for each pool, the kernel that matches many resamples at once.

        Each keeps a list of the ``length`` nearest candidates for every point that seeks a match.
        """
        if length not in self._arm_matchers:
            correction_name = self.estimator.correction
            self._arm_matchers[length] = [
                ArmMatcher(self.matching, pool, correction, correction_name, self.neighbors, length)
                for pool, correction in self.corrections.items()
            ]
        return self._arm_matchers[length]

    @cached_property
    def line(self) -> PointsOnLine | None:
        """The fit as points on a line, for the kernel on one covariate, or None if it is unsuited.

        That kernel only marks which points a resample holds. So the fit must have one covariate,
        one neighbour, one pool with no equal covariates in it, and no regression to refit.
        """
        estimator = self.estimator
        if (
            not estimator.is_plain_one_neighbor
            or estimator.has_fitted_correction
            or estimator.estimand == "ate"
        ):
            return None
        if not self.suits_kernels:
            return None
        (pool,) = estimator.pools
        residuals = self.outcome - self.corrections[pool].fitted
        return line_of(self.space, residuals, pool, self.sample.n_control)

    def weights(self) -> Floats:
        weights = np.empty(self.sample.n)
        weights[self.order] = self.mass + self.uses
        return weights

    def matches(self) -> Matches:
        """Expand each link between two points into a link for every pair of their units."""
        links = self.links
        units_at_point = self.space.counts
        pairs_per_link = units_at_point[links.source] * units_at_point[links.target]
        n_pairs = pairs_per_link.sum()
        if n_pairs > limits.LINKS:
            raise Unworkable(
                "too-large",
                f"Ties make {n_pairs:,} links, and at most {limits.LINKS:,} can be "
                "listed. Use each unit's weight, which the result holds in Python, or add a "
                "covariate that breaks the ties.",
            )
        source = np.repeat(links.source, pairs_per_link)
        target = np.repeat(links.target, pairs_per_link)

        # Number the pairs of each link from 0, and read each number as a cell in a table that has
        # a row for each unit at the source and a column for each unit at the target.
        first_pair = np.cumsum(pairs_per_link) - pairs_per_link
        pair_in_link = np.arange(n_pairs) - np.repeat(first_pair, pairs_per_link)
        source_offset, target_offset = np.divmod(pair_in_link, units_at_point[target])
        first_unit = np.cumsum(units_at_point) - units_at_point
        unit = first_unit[source] + source_offset
        match = first_unit[target] + target_offset

        ratios = 1 if self.matching.ratios is None else self.matching.ratios[match]
        return Matches(self.order[unit], self.order[match], ratios / links.size[source])

    @property
    def units_per_coefficient(self) -> float:
        correction = self.estimator.correction
        if correction not in ("linear", "matched-linear", "learned"):
            return np.inf
        if correction == "matched-linear":  # It is fitted only on the units that are matches.
            n_units = min(int((self.uses[self.arms[pool]] > 0).sum()) for pool in self.corrections)
        else:
            n_units = self.estimator.smallest_pool(self.sample.n_control, self.sample.n_treated)
        return n_units / (self.sample.terms("correction").coefficients + 1)

    def __details__(self) -> dict[str, float]:
        details = super().__details__()
        if isinstance(self.estimator.neighbors, str):  # A rule such as "auto" chose the number.
            details["neighbors"] = self.neighbors
        return details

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
        return nearest_description.describe(self.estimator, self.neighbors)

    def why_dropped(self) -> str:
        dropped = averaged_over(self.sample, self.estimator.estimand) & ~self.matched
        return NearestGaps(self.matching.rule, self.sample).why_dropped(dropped)
