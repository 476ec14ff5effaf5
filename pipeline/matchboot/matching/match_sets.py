"""The match sets of matching with replacement on one sample.

A *focal* unit seeks matches, and its *match set* holds the units that it finds in the other arm,
which is called the *pool*. ``space.py`` defines points, and the order in which units are kept.

No bias correction changes the matches, so estimators that differ only in their correction share
one ``Matching``.
"""

import copy
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from matchboot.core.arms import POOLS, averaging_weights
from matchboot.core.arrays import Floats
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Estimand, Sample
from matchboot.core.shared_work import SharedWork
from matchboot.matching.links import Links, join_links, uses
from matchboot.matching.search import match_sets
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
    """Who is matched with whom in a sample, and how much each unit counts.

    A resample passes the ``whitener`` of the full sample, so that the metric stays the same. The
    arrays below have an entry for each unit, and all but ``matched`` are in the order of ``space``.

    Attributes
    ----------
    focal : Whether the unit sought a match and found one.
    matched : The same, in the order of the sample's rows.
    uses : K, the unit's total weight as a match. It is ``inherited`` times any ``ratios``.
    survey_mass : The focal units' survey weights, scaled to the mean 1, and 0 for other units.
        None without survey weights.
    inherited : The weight that a match inherits from the focal units. Each focal unit divides its
        ``survey_mass``, or else 1, equally among its matches.
    ratios : The factor for a match's own survey weight (see ``survey.py``). None without survey
        weights.
    shared, shared_by_estimators : Caches of work on these matches, and on the whole sample.
    """

    def __init__(
        self,
        rule: MatchRule,
        sample: Sample,
        *,
        whitener: Floats | None = None,
        shared: SharedWork | None = None,
    ) -> None:
        self.rule = rule
        self.sample = sample
        self.shared = SharedWork(shared)
        self.shared_by_estimators = shared or self.shared
        self.logit = propensity(sample) if rule.metric == "propensity" else None
        if whitener is None:
            whitener = whitener_of(sample, rule.metric, self.logit)
        self.whitener = whitener
        self.space = build_space(
            sample, whitener, logit=self.logit, exact=rule.exact, caliper=rule.caliper
        )
        self.links = _find_links(self.space, rule)

        self.outcome: Floats = sample.outcome.take(self.space.order)
        self.focal = self.links.size.take(self.space.point) > 0
        self.matched = np.empty(sample.n, dtype=np.bool_)
        self.matched[self.space.order] = self.focal

        self.uses = uses(self.links, self.space, power=1)
        self.inherited = self.uses
        self.survey_mass: Floats | None = None
        self.ratios: Floats | None = None
        if sample.is_weighted:
            self._apply_survey_weights()

    def _apply_survey_weights(self) -> None:
        space = self.space
        self.survey_mass = averaging_weights(self.sample, self.matched).take(space.order)
        self.inherited = uses(self.links, space, power=1, mass=self.survey_mass)
        weights = np.asarray(self.sample.weights).take(space.order)
        ratios_by_pool = [
            weight_ratios(space, pool, weights, self.inherited)
            for pool in POOLS[self.rule.estimand]
        ]
        self.ratios = np.prod(ratios_by_pool, axis=0)  # each is 1 outside its own pool
        self.uses = self.inherited * self.ratios

    def fitting_weights(self, correction: str, arm_units: slice) -> Floats:
        """Return the weights with which a bias correction is fitted to the units of one arm."""
        if correction == "matched-linear":
            return self.uses[arm_units]
        if self.ratios is None:
            return np.ones(len(self.uses[arm_units]))
        weights = np.asarray(self.sample.weights).take(self.space.order[arm_units])
        return np.asarray(weights / weights.mean())

    def with_outcome(self, sample: Sample) -> "Matching":
        """Return these matches for a sample that differs only in its outcome."""
        matching = copy.copy(self)
        matching.sample = sample
        matching.shared = SharedWork(self.shared)
        matching.outcome = sample.outcome.take(self.space.order)
        return matching

    @cached_property
    def standardized(self) -> Floats:
        """The correction's terms with mean 0 and SD 1."""
        return standardize(self.sample.terms("correction")).take(self.space.order, axis=0)


def _find_links(space: Space, rule: MatchRule) -> Links:
    """Find the match sets in each direction that the estimand needs."""
    links_by_pool = [
        match_sets(space, space.arm(1 - pool), space.arm(pool), rule.neighbors, space.reach)
        for pool in POOLS[rule.estimand]
    ]
    links = reduce(join_links, links_by_pool)
    if len(links.source) == 0:
        raise Unworkable(
            "no-match",
            "No unit has a match. Widen the caliper, or match exactly on fewer columns.",
        )
    return links
