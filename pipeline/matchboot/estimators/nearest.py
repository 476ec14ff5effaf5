"""Nearest-neighbour matching with replacement (Abadie and Imbens 2006, 2011).

This module declares the estimator. Its parameters are in ``nearest_options.py``, and the estimate
is computed in ``nearest_fit.py``.
"""

from typing import ClassVar

import numpy as np

from matchboot.core import limits
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample, Setting
from matchboot.core.shared_work import SharedWork
from matchboot.estimators.base import Estimator
from matchboot.estimators.capabilities import LEARNABLE, LOGIT_HOLDS, Capabilities, Capability
from matchboot.estimators.nearest_corrections import no_known_mean
from matchboot.estimators.nearest_fit import NearestFit
from matchboot.estimators.nearest_options import NearestOptions
from matchboot.estimators.situation import Situation
from matchboot.matching.match_sets import Matching
from matchboot.matching.unmatched import NearestGaps

_LOCALLY_LINEAR = "the outcome is linear in the covariates over the gaps that matching leaves"
_CORRECTION_ASSUMPTIONS = {
    "linear": _LOCALLY_LINEAR,
    "matched-linear": _LOCALLY_LINEAR,
    "series": "the outcome is a sum of smooth curves in single covariates, and simple products",
    "learned": LEARNABLE,
}
_AUDIT_METHODS = (
    "abadie-imbens",
    "m-out-of-n(gamma=auto, resamples=200)",
    "weighted(resamples=exact)",
    "efron(resamples=200)",
)
_LEARNED_AUDIT_METHODS = ("bias-aware", "abadie-imbens")


class Nearest(NearestOptions):
    """Nearest-neighbour matching with replacement; all ties are kept."""

    name: ClassVar[str] = "nearest"
    __unseeded__: ClassVar[frozenset[str]] = NearestOptions.__unseeded__ | {"bounded"}

    @property
    def revision(self) -> int:  # type: ignore[override]
        """Only the learned correction has a second revision."""
        return 2 if self.correction == "learned" else 1

    @property
    def __capabilities__(self) -> Capabilities:
        provides: set[Capability] = {"se", "influence", "matches", "neighbors"}
        if self.is_plain_one_neighbor:
            provides.add("one-neighbor")
        if self.metric == "propensity":
            provides.add("score")
        if self.correction == "learned":
            provides.add("learned")
        return Capabilities(
            provides=provides,
            assumes=self._assumption(),
            methods=self._default_methods(),
            audit_methods=_LEARNED_AUDIT_METHODS if "learned" in provides else _AUDIT_METHODS,
            correction=self.correction,
            columns=self.exact or (),
        )

    def _assumption(self) -> str:
        """Say what must hold for the estimate to be unbiased."""
        if self.has_fitted_correction:
            return _CORRECTION_ASSUMPTIONS[self.correction]
        if self.metric == "propensity":
            return LOGIT_HOLDS
        return "the matches are so close that they leave no bias"

    def _default_methods(self) -> tuple[str, ...]:
        """Return the labels of the variance methods that ``estimate`` tries by default."""
        if self.correction == "learned":
            return ("bias-aware",)
        methods = ["abadie-imbens"]
        if self.correction != "series":  # With a series, small resamples give too little variance.
            methods.append("m-out-of-n(gamma=auto)")
        # The weighted bootstrap needs a consistent correction, and treats a score as known.
        if self.has_fitted_correction and self.metric != "propensity":
            methods.append("weighted(resamples=exact)")
        return tuple(methods)

    @property
    def __is_random__(self) -> bool:
        return False

    @property
    def __exact__(self) -> tuple[str, ...]:
        return self.exact or ()

    def __lineup__(self, situation: Situation) -> tuple[Estimator, list[Estimator]]:
        """Make the learned correction the main estimator, and show the uncorrected one beside it.

        The estimator stays as it is if the user chose its correction. It also stays if the user
        named the methods, and none of them needs the learned correction.
        """
        if "correction" in situation.given:
            return self, []
        learned = self.model_copy(update={"correction": "learned"})
        if "neighbors" not in situation.given:
            learned = learned.model_copy(update={"neighbors": "auto"})
        if "learned" in situation.needs:
            return learned, []
        if situation.has_methods:
            return self, []
        return learned, [self]

    def usual_forms(self, situation: Situation) -> list[Estimator]:
        """Return the forms of this estimator that other software offers, the best one first."""
        if situation.is_simple:
            return [self]
        matched_linear = self.model_copy(update={"correction": "matched-linear"})
        linear = self.model_copy(update={"correction": "linear"})
        return [matched_linear, linear, self]

    def __without_outcome__(self) -> Estimator:
        """A linear correction stays, since its part in the weights depends on no outcome."""
        if self.correction in ("linear", "matched-linear"):
            return self
        return self.model_copy(update={"correction": "none"})

    def without_effect(self) -> tuple[str, ...]:
        return () if self.has_fitted_correction else ("bounded",)

    @property
    def fewest_units(self) -> tuple[int, int]:
        neighbors = self.neighbors if isinstance(self.neighbors, int) else 1
        controls = neighbors if 0 in self.pools else 1
        treated = neighbors if 1 in self.pools else 1
        return controls, treated

    def check(self, setting: Setting) -> None:
        super().check(setting)
        if self.correction == "oracle" and setting.knows_means is False:
            raise no_known_mean()
        # Where the arms' sizes are random, only the sample's size can limit the neighbours.
        controls, treated = setting.arms or (1, setting.n - 1)
        check_neighbors(self.neighbors_for(controls, treated), setting.n)

    def __why_no_match__(self, sample: Sample) -> str:
        return NearestGaps(self.rule(sample), sample).why_none()

    def fit_as_given(
        self, sample: Sample, rng: np.random.Generator, shared: SharedWork
    ) -> NearestFit:
        """Match and correct. Estimators that differ only in the correction share their matches."""
        rule = self.rule(sample)
        matching = shared.get(rule, lambda: Matching(rule, sample, shared=shared))
        return NearestFit(self, matching)


def check_neighbors(neighbors: int, n: int) -> None:
    """Refuse more neighbours than a sample of ``n`` units has, or than memory can hold."""
    most = min(n - 1, limits.VALUES // n, limits.NEIGHBORS)
    if neighbors > most:
        raise Unworkable(
            "small-arm", f"neighbors={neighbors} is too many for {n:,} units. Use at most {most}."
        )
