"""The match sets of ``nearest`` on one sample, which no correction changes."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from matchboot.core.arms import POOLS, masses
from matchboot.core.arrays import Floats
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Estimand, Sample
from matchboot.core.shared_work import SharedWork
from matchboot.matching.search import Links, joined, match_sets, uses
from matchboot.matching.space import Metric, Space, build_space, whitener_of
from matchboot.matching.survey import weight_ratios
from matchboot.models.columns import standardize
from matchboot.models.logit import propensity


class MatchRule(NamedTuple):
    """Those options of ``nearest`` that decide who is matched with whom."""

    estimand: Estimand
    neighbors: int
    metric: Metric
    exact: tuple[str, ...]
    caliper: float | None


class Matching:
    """Its arrays run over units in the order of ``space``. A resample brings a ``whitener``."""

    def __init__(
        self,
        rule: MatchRule,
        sample: Sample,
        *,
        whitener: Floats | None = None,
        shared: SharedWork | None = None,
    ) -> None:
        self.rule, self.sample, self.shared = rule, sample, SharedWork(shared)
        self.logit = logit = propensity(sample) if rule.metric == "propensity" else None
        self.whitener = whitener_of(sample, rule.metric, logit) if whitener is None else whitener
        pools = POOLS[rule.estimand]
        self.space, self.links, self.outcome, self.uses = self._search()
        space, self.inherited = self.space, self.uses
        self.focal = self.links.size.take(space.point) > 0
        self.matched = np.empty(sample.n, dtype=np.bool_)  # by the sample's rows
        self.matched[space.order] = self.focal
        self.survey_mass = None  # of the focal units, with mean 1
        self.ratios: Floats | None = None  # by which a match's own survey weight counts
        if sample.is_weighted:
            self.survey_mass = masses(sample, self.matched).take(space.order)
            self.inherited = uses(self.links, space, 1, self.survey_mass)
            weights = np.asarray(sample.weights).take(space.order)
            each = [weight_ratios(space, pool, weights, self.inherited) for pool in pools]
            self.ratios = np.prod(each, axis=0)
            self.uses = self.inherited * self.ratios

    def _search(self) -> tuple[Space, Links, Floats, Floats]:
        """Return the space, the links, and each unit's outcome and uses."""
        sample, (estimand, neighbors, _, exact, caliper) = self.sample, self.rule
        space = build_space(sample, self.whitener, logit=self.logit, exact=exact, caliper=caliper)
        arms = space.arm(0), space.arm(1)
        found = [
            match_sets(space, arms[1 - pool], arms[pool], neighbors, space.reach)
            for pool in POOLS[estimand]
        ]
        links = found[0] if len(found) == 1 else joined(*found)
        if not len(links.source):
            raise Unworkable(
                "no-match",
                "No unit has a match. Widen the caliper, or match exactly on fewer columns.",
            )
        return space, links, sample.outcome.take(space.order), uses(links, space, 1)

    def fitting_weights(self, correction: str, own: slice) -> Floats:
        """Return the weights with which a correction is fitted to the units ``own`` of one arm."""
        if correction == "matched-linear":
            return self.uses[own]
        if self.ratios is None:
            return np.ones(len(self.uses[own]))
        weights = np.asarray(self.sample.weights).take(self.space.order[own])
        return np.asarray(weights / weights.mean())

    def with_outcome(self, sample: Sample) -> "Matching":
        """Return these matches for a sample that differs only in its outcome."""
        other = copy.copy(self)
        other.sample, other.shared = sample, SharedWork(self.shared)
        other.outcome = sample.outcome.take(self.space.order)
        return other

    @cached_property
    def standardized(self) -> Floats:
        """The correction's terms with mean 0 and SD 1."""
        return standardize(self.sample.terms("correction")).take(self.space.order, axis=0)
