"""The matches of ``nearest`` on one sample, and the terms of its estimate."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from matchboot.core.arrays import Floats, Ints
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample
from matchboot.matching.base import Fit, Matches
from matchboot.matching.correction import (
    ArmFit,
    fit_arm,
    learn_arm,
    refit_series,
)
from matchboot.matching.line import Line, line_of
from matchboot.matching.logit import propensity
from matchboot.matching.rematch import Rematching
from matchboot.matching.search import joined, match_sets, set_means, uses
from matchboot.matching.space import build_space, whitener_of
from matchboot.resampling.base import positions

if TYPE_CHECKING:
    from matchboot.matching.nearest import Nearest

_MOST_LISTED_LINKS = 50_000_000
_THIN = 5  # fewer units than this for each coefficient of a correction get a warning
_CONTINUOUS = 10  # a covariate with more different values counts as continuous


class NearestFit(Fit):
    """The matches of ``nearest``. Its own arrays run over units in the order of ``space``.

    If the sample is a resample, ``source`` is the fit that it came from and its rows there. The
    metric's scaling, a series' basis and a learned fit then stay those of the source.
    """

    estimator: "Nearest"

    def __init__(
        self,
        estimator: "Nearest",
        sample: Sample,
        rng: np.random.Generator,
        source: "tuple[NearestFit, Ints] | None" = None,
    ) -> None:
        self.logit = propensity(sample) if estimator.metric == "propensity" else None
        self.score = None if self.logit is None else self.logit.score
        self.whitener: Floats = (
            source[0].whitener if source else whitener_of(sample, estimator.metric, self.logit)
        )
        self.space = space = build_space(
            sample,
            self.whitener,
            logit=self.logit,
            exact=estimator.exact or (),
            caliper=estimator.caliper,
        )
        self.outcome = sample.outcome[space.order]
        self.arms = slice(sample.n_control), slice(sample.n_control, None)
        found = [
            match_sets(
                space, space.arm(1 - pool), space.arm(pool), estimator.neighbors, space.reach
            )
            for pool in estimator.pools
        ]
        self.links = found[0] if len(found) == 1 else joined(*found)
        if not len(self.links.source):
            raise Unworkable(
                "no-match",
                f"No unit has a match under {estimator.label}. Widen the caliper, or match "
                "exactly on fewer columns.",
            )
        self.focal = self.links.size[space.point] > 0
        self.uses = uses(self.links, space, 1)
        self.estimator, self.sample = estimator, sample
        self.corrections = {pool: self._correct(pool, rng, source) for pool in estimator.pools}
        self.differences = np.zeros(sample.n)
        for pool, fit in self.corrections.items():
            residual, other = self.outcome - fit.fitted, self.arms[1 - pool]
            imputed = set_means(self.links, space, residual)[space.point[other]]
            self.differences[other] = (
                imputed - residual[other] if pool else residual[other] - imputed
            )
        self.differences *= self.focal
        matched = np.empty(sample.n, dtype=np.bool_)
        matched[space.order] = self.focal
        estimate = float(self.differences.sum() / np.count_nonzero(matched))
        super().__init__(estimator, sample, estimate, matched)

    def _correct(
        self, pool: int, rng: np.random.Generator, source: "tuple[NearestFit, Ints] | None"
    ) -> ArmFit:
        correction, own, order = self.estimator.correction, self.arms[pool], self.space.order
        if source and correction in ("series", "learned"):
            whole, rows = source
            fit, units = whole.corrections[pool], positions(whole.order)[rows[order]]
            if correction == "learned":
                return ArmFit(fit.fitted[units])
            return refit_series(fit, pool * whole.sample.n_control, units, own, self.outcome)
        if correction == "learned":
            weights = self.focal.astype(np.float64)
            weights[own] = -self.uses[own]
            return learn_arm(self.sample.covariates[order], self.outcome, own, weights, rng)
        return fit_arm(correction, self.sample, self.space, pool, self.outcome, self.uses)

    @property
    def order(self) -> Ints:
        return self.space.order

    @cached_property
    def deviations(self) -> Floats:
        """The matched differences less the estimate, of the units that are averaged over."""
        return np.asarray(self.differences.compress(self.focal) - self.estimate)

    @cached_property
    def contributions(self) -> Floats:
        """Each unit's centred term in the linear form of the estimate (Otsu and Rai 2017)."""
        terms = -self.estimate * self.focal
        for pool, fit in self.corrections.items():
            own, other = self.arms[pool], self.arms[1 - pool]
            residual = (self.outcome - fit.fitted) * (1 - 2 * pool)
            terms[other] += self.focal[other] * residual[other]
            terms[own] -= self.uses[own] * residual[own]
            terms[own] -= (self.uses[own] + self.focal[own]) * residual[own] * fit.shortfall
        terms -= self.focal * (terms.sum() / self.n_matched)
        return np.asarray(terms / self.n_matched)

    @cached_property
    def influence(self) -> Floats:
        return self.contributions[positions(self.order)]

    def on_resample(self, resample: Sample, rows: Ints, rng: np.random.Generator) -> "NearestFit":
        return NearestFit(self.estimator, resample, rng, (self, rows))

    @cached_property
    def rematching(self) -> Rematching:
        """The general way to repeat this fit on resamples."""
        estimator = self.estimator
        return Rematching(
            self.space,
            self.outcome,
            self.corrections,
            self.logit if self.logit and self.logit.is_fitted else None,
            score_scale=float(self.whitener[0, 0]),
            neighbors=estimator.neighbors,
            correction=estimator.correction,
        )

    @cached_property
    def line(self) -> Line | None:
        """The fit as points on a line, if a resample need only mark which matches are present."""
        estimator, space = self.estimator, self.space
        if not estimator.is_textbook or estimator.is_fitted or estimator.estimand == "ate":
            return None
        ((pool, fit),) = self.corrections.items()
        return line_of(space, self.outcome - fit.fitted, pool, self.sample.n_control)

    def weights(self) -> Floats:
        weights = np.empty(self.sample.n)
        weights[self.order] = self.focal + self.uses
        return weights

    def matches(self) -> Matches:
        space, (source, target, size) = self.space, self.links
        each = space.counts[source] * space.counts[target]
        if each.sum() > _MOST_LISTED_LINKS:
            raise Unworkable(
                "too-large",
                f"Ties make {each.sum():,} links, and at most {_MOST_LISTED_LINKS:,} can be "
                "listed. Use the weights, which the result holds for every unit.",
            )
        first = np.cumsum(space.counts) - space.counts
        within = np.arange(each.sum()) - np.repeat(np.cumsum(each) - each, each)
        source, target = np.repeat(source, each), np.repeat(target, each)
        down, across = np.divmod(within, space.counts[target])
        unit, match = self.order[first[source] + down], self.order[first[target] + across]
        return Matches(unit, match, 1 / size[source])

    @property
    def units_per_coefficient(self) -> float:
        if self.estimator.correction not in ("linear", "matched-linear", "learned"):
            return np.inf
        used = (self.uses > 0) | (self.estimator.correction != "matched-linear")
        units = min(int(used[self.arms[pool]].sum()) for pool in self.estimator.pools)
        return units / (len(self.sample.names) + 1)

    def doubts(self) -> Iterator[str]:
        if (support := self.units_per_coefficient) < _THIN:
            yield (
                f"The correction has only {support:.1f} units for each coefficient, which adds "
                "noise that the standard errors can miss. Use fewer covariates, or more neighbors."
            )
        if not self.estimator.is_fitted and self.estimator.metric != "propensity":
            count = sum(len(np.unique(x)) > _CONTINUOUS for x in self.sample.covariates.T)
            if count > 1:
                yield (
                    f"With {count} continuous covariates and no correction, matching has a bias "
                    "that no standard error reflects (Abadie and Imbens 2006). Use "
                    "correction=learned."
                )

    def why_dropped(self) -> str:
        exact = " or with the same exact values" if self.estimator.exact else ""
        return f"found no match inside the caliper{exact}"
