"""Nearest-neighbour matching with replacement (Abadie and Imbens 2006, 2011)."""

from typing import ClassVar

import numpy as np

from matchboot.core import limits
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample, Setting
from matchboot.core.shared_work import SharedWork
from matchboot.estimators.base import Estimator
from matchboot.estimators.capabilities import LOGIT_HOLDS, Capabilities, Capability
from matchboot.estimators.nearest_fit import NearestFit
from matchboot.estimators.nearest_options import NearestOptions
from matchboot.estimators.situation import Situation
from matchboot.matching.match_sets import Matching
from matchboot.matching.unmatched import NearestGaps
from matchboot.models.correction import NO_KNOWN_MEAN

_LINEAR = "the outcome is linear in the covariates over the gaps that matching leaves"
_ASSUMES = {
    "linear": _LINEAR,
    "matched-linear": _LINEAR,
    "series": "the outcome is a sum of smooth curves in single covariates, and simple products",
    "learned": "the outcome's mean can be learned from these data",
}
_AUDITED = (
    "abadie-imbens",
    "m-out-of-n(gamma=auto, resamples=200)",
    "weighted(resamples=exact)",
    "efron(resamples=200)",
)


class Nearest(NearestOptions):
    """Nearest-neighbour matching with replacement; all ties are kept."""

    name: ClassVar[str] = "nearest"
    __unseeded__: ClassVar[frozenset[str]] = NearestOptions.__unseeded__ | {"bounded"}

    @property
    def __capabilities__(self) -> Capabilities:
        provides: set[Capability] = {"se", "influence", "matches", "neighbors"}
        if self.is_textbook:
            provides.add("one-neighbor")
        if self.metric == "propensity":
            provides.add("score")
        methods = ["abadie-imbens"]
        if self.correction != "series":  # with a series, small resamples give too little variance
            methods.append("m-out-of-n(gamma=auto)")
        if self.is_fitted and self.metric != "propensity":
            methods.append("weighted(resamples=exact)")
        audited: tuple[str, ...] = _AUDITED
        if self.correction == "learned":
            provides.add("learned")
            methods = ["bias-aware"]
            audited = ("bias-aware", "abadie-imbens")
        assumes = _ASSUMES.get(self.correction, "the matches are so close that they leave no bias")
        if self.metric == "propensity" and not self.is_fitted:
            assumes = LOGIT_HOLDS
        return Capabilities(
            provides=provides,
            assumes=assumes,
            methods=tuple(methods),
            audit_methods=audited,
            correction=self.correction,
            columns=self.exact or (),
        )

    @property
    def __is_random__(self) -> bool:
        return False

    @property
    def __exact__(self) -> tuple[str, ...]:
        return self.exact or ()

    def __lineup__(self, situation: Situation) -> tuple[Estimator, list[Estimator]]:
        """Take the learned correction, unless the user chose a correction or a method."""
        if "correction" in situation.given:
            return self, []
        learned = self.model_copy(update={"correction": "learned"})
        if "neighbors" not in situation.given:
            learned = learned.model_copy(update={"neighbors": "auto"})
        if "learned" in situation.needs:
            return learned, []
        if situation.is_named and situation.has_methods:
            return self, []
        if situation.is_named or situation.is_simple:
            return learned, [self]
        matched_linear = self.model_copy(update={"correction": "matched-linear"})
        linear = self.model_copy(update={"correction": "linear"})
        return learned, [matched_linear, linear, self]

    def __without_outcome__(self) -> Estimator:
        return self.model_copy(update={"correction": "none"})

    def without_effect(self) -> tuple[str, ...]:
        return () if self.is_fitted else ("bounded",)

    @property
    def fewest_units(self) -> tuple[int, int]:
        count = self.neighbors if isinstance(self.neighbors, int) else 1
        return count if 0 in self.pools else 1, count if 1 in self.pools else 1

    def check(self, setting: Setting) -> None:
        super().check(setting)
        if self.correction == "oracle" and setting.knows_means is False:
            raise Unworkable(*NO_KNOWN_MEAN.args)
        check_neighbors(self.neighbors_for(*setting.arms or (1, setting.n - 1)), setting.n)

    def __why_no_match__(self, sample: Sample) -> str:
        return NearestGaps(self.rule(sample), sample).why_none()

    def fit_as_given(
        self, sample: Sample, rng: np.random.Generator, shared: SharedWork
    ) -> NearestFit:
        rule = self.rule(sample)
        return NearestFit(self, shared.get(rule, lambda: Matching(rule, sample, shared=shared)))


def check_neighbors(neighbors: int, n: int) -> None:
    """Refuse more neighbours than the sample has, or than memory can hold links for."""
    most = min(n - 1, limits.VALUES // n, limits.NEIGHBORS)
    if neighbors > most:
        raise Unworkable(
            "small-arm", f"neighbors={neighbors} is too many for {n:,} units. Use at most {most}."
        )
