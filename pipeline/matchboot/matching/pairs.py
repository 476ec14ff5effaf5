"""One-to-one matching on the propensity score, without replacement."""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from matchboot.compiled.random import new_stream
from matchboot.core.arrays import Floats, Ints
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample, Setting
from matchboot.matching.base import Estimator, Fit, Matches
from matchboot.matching.capabilities import Capabilities
from matchboot.matching.logit import propensity
from matchboot.matching.pairing import AS_GIVEN, LARGEST, RANDOM, SMALLEST, Rule, pair


class Pairs(Estimator):
    """One-to-one matching on a logit propensity score, without replacement, for the ATT."""

    name: ClassVar[str] = "pairs"

    algorithm: Literal["greedy", "optimal"] = "greedy"
    caliper: Annotated[float, Field(gt=0)] | None = None
    tolerance: Annotated[float, Field(ge=0)] = 0
    order: Literal["data", "largest", "random"] = "data"
    distance: Literal["probability", "logit"] = "probability"

    @property
    def __capabilities__(self) -> Capabilities:
        return Capabilities(
            provides={"se", "matches", "pairs", "score"},
            accepts={"clusters"},
            assumes="the treatment's logit is linear in the covariates, and the pairs are close",
            methods=("paired", "separate(refit=false)"),  # refitting makes intervals far too wide
            audit_methods=("paired", "treatment(resamples=200)", "separate(resamples=200)"),
        )

    def without_effect(self) -> tuple[str, ...]:
        return ("order", "tolerance") if self.algorithm == "optimal" else ()

    def check(self, setting: Setting) -> None:
        super().check(setting)
        if self.algorithm == "optimal" and self.caliper is not None:
            raise Unworkable(
                "not-applicable",
                "Optimal matching pairs every treated unit, so it takes no caliper. "
                "Use algorithm=greedy, or caliper=none.",
            )

    @property
    def rule(self) -> Rule:
        """The parameters as the kernels take them."""
        visits = {"data": AS_GIVEN, "largest": LARGEST, "random": RANDOM}
        is_optimal = self.algorithm == "optimal"
        visit = SMALLEST if is_optimal else visits[self.order]
        return Rule(visit, float(self.caliper or np.inf), float(self.tolerance), is_optimal or None)

    def fit(self, sample: Sample, rng: np.random.Generator) -> "PairsFit":
        self.check_arms(sample.n_control, sample.n_treated)
        return PairsFit(self, sample, rng)


class PairsFit(Fit):
    """The pairs, with ``differences`` of their outcomes and the ``total_distance``.

    ``sd`` is that of the distance, in which the caliper and the tolerance are measured.
    """

    estimator: Pairs

    def __init__(
        self, estimator: Pairs, sample: Sample, rng: np.random.Generator, sd: float | None = None
    ) -> None:
        self.logit = propensity(sample)
        self.score = self.logit.score
        self.distance = distance = (
            self.logit.linear if estimator.distance == "logit" else self.score
        )
        if not np.isfinite(distance).all():
            raise Unworkable(
                "not-finite", "A score of 0 or 1 has no logit. Use distance=probability."
            )
        self.sd = float(distance.std(ddof=1)) if sd is None else sd
        controls, treated = np.flatnonzero(~sample.treatment), np.flatnonzero(sample.treatment)
        controls = controls[np.lexsort((sample.outcome[controls], distance[controls]))]
        self._order = np.concatenate([controls, treated])
        partner = pair(
            distance[treated], distance[controls], estimator.rule, self.sd, new_stream(rng)
        )
        self._treated, self._controls = treated[partner >= 0], controls[partner[partner >= 0]]
        if not len(self._treated):
            raise Unworkable(
                "no-match",
                f"No treated unit has a control within caliper={estimator.caliper:g} SDs of its "
                "score. Widen the caliper.",
            )
        self.differences = sample.outcome[self._treated] - sample.outcome[self._controls]
        self.total_distance = float(
            np.abs(distance[self._treated] - distance[self._controls]).sum()
        )
        matched = np.zeros(sample.n, dtype=np.bool_)
        matched[self._treated] = True
        se = float(self.differences.std() / np.sqrt(len(self.differences)))
        super().__init__(estimator, sample, float(self.differences.mean()), matched, se=se)

    @property
    def order(self) -> Ints:
        """The controls by rising score, and then the treated in the order of their rows."""
        return self._order

    def on_resample(self, resample: Sample, rows: Ints, rng: np.random.Generator) -> "PairsFit":
        """A resample that keeps the scores also keeps their SD."""
        return PairsFit(self.estimator, resample, rng, None if resample.score is None else self.sd)

    def weights(self) -> Floats:
        weights = self.matched.astype(np.float64)
        weights[self._controls] = 1.0
        return weights

    def matches(self) -> Matches:
        return Matches(self._treated, self._controls, np.ones(self.n_matched))

    def why_dropped(self) -> str:
        if self.n_matched < self.sample.n_control:
            return "found no match inside the caliper"
        by_row = self.estimator.algorithm == "greedy" and self.estimator.order == "data"
        return "found no match because each control is used once, and they ran out" + (
            " (so the order of the rows decides who is left; nearest keeps all)" if by_row else ""
        )
