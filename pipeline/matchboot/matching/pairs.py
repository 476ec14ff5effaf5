"""One-to-one matching on the propensity score, without replacement."""

from typing import Annotated, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from matchboot.compiled.algebra import rank_order
from matchboot.compiled.jit import kernel
from matchboot.compiled.random import new_stream
from matchboot.core.arrays import Floats, Indices, Ints, Words
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample, Setting
from matchboot.matching.base import Estimator, Fit, Matches, Rematcher, Shape
from matchboot.matching.logit import fit_logit, probabilities, refit_index
from matchboot.matching.pairing import AS_GIVEN, LARGEST, OPTIMAL, RANDOM, Rule, pair


class Pairs(Estimator):
    """One-to-one matching on a logit propensity score, without replacement, for the ATT."""

    name: ClassVar[str] = "pairs"

    algorithm: Literal["greedy", "optimal"] = "greedy"
    caliper: Annotated[float, Field(gt=0)] | None = None
    tolerance: Annotated[float, Field(ge=0)] = 0
    order: Literal["data", "largest", "random"] = "data"
    distance: Literal["probability", "logit"] = "probability"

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
        visit = OPTIMAL if self.algorithm == "optimal" else visits[self.order]
        return Rule(visit, float(self.caliper or np.inf), float(self.tolerance))

    def fit(self, sample: Sample, rng: np.random.Generator) -> "PairsFit":
        self.check_arms(sample.n_control, sample.n_treated)
        return PairsFit(self, sample, rng)


class _Scored(NamedTuple):
    """Units with their scores: the controls by rising score, then the treated in row order."""

    score: Floats
    outcome: Floats
    controls: int
    sd: float
    rule: Rule


class PairsFit(Fit):
    """The pairs, with ``differences`` of their outcomes and the ``total_distance``."""

    estimator: Pairs

    def __init__(self, estimator: Pairs, sample: Sample, rng: np.random.Generator) -> None:
        self.logit = fit_logit(sample)
        score = self.logit.linear if estimator.distance == "logit" else self.logit.score
        controls, treated = np.flatnonzero(~sample.treatment), np.flatnonzero(sample.treatment)
        controls = controls[np.lexsort((sample.outcome[controls], score[controls]))]
        self._order = order = np.concatenate([controls, treated])
        sd, rule = float(score.std(ddof=1)), estimator.rule
        self._scored = _Scored(score[order], sample.outcome[order], len(controls), sd, rule)
        partner = pair(score[treated], score[controls], rule, sd, new_stream(rng))
        self._treated, self._controls = treated[partner >= 0], controls[partner[partner >= 0]]
        if not len(self._treated):
            raise Unworkable(
                "no-match",
                f"No treated unit has a control within caliper={estimator.caliper:g} SDs of its "
                "score. Widen the caliper.",
            )
        self.differences = sample.outcome[self._treated] - sample.outcome[self._controls]
        self.total_distance = float(np.abs(score[self._treated] - score[self._controls]).sum())
        matched = np.zeros(sample.n, dtype=np.bool_)
        matched[self._treated] = True
        super().__init__(estimator, sample, float(self.differences.mean()), matched)

    @property
    def order(self) -> Ints:
        return self._order

    def rematcher(self, shape: Shape, rng: np.random.Generator) -> Rematcher:
        """As ``Fit.rematcher``. A shape with no controls stands for the sample's own controls."""
        scored, stream = self._scored, new_stream(rng)
        if shape.controls == 0:
            return lambda resamples: _repeat_for_treated(scored, resamples, stream)
        regressors = np.ascontiguousarray(self.logit.regressors[:, self._order])
        start = self.logit.coefficients if shape.refit else np.empty(0)
        as_probability = self.estimator.distance == "probability"
        return lambda resamples: _repeat(
            scored, resamples, regressors, start, as_probability, stream
        )

    def weights(self) -> Floats:
        weights = self.matched.astype(np.float64)
        weights[self._controls] = 1.0
        return weights

    def matches(self) -> Matches:
        return Matches(self._treated, self._controls, np.ones(self.n_matched))


@kernel
def _repeat_for_treated(scored: _Scored, resamples: Indices, stream: Words) -> Floats:
    estimates, controls = np.empty(len(resamples)), scored.controls
    for row in range(len(resamples)):
        estimates[row] = _mean_difference(
            scored, resamples[row], scored.score[:controls], scored.outcome[:controls], stream
        )
    return estimates


@kernel
def _repeat(
    scored: _Scored,
    resamples: Indices,
    regressors: Floats,
    start: Floats,
    as_probability: bool,
    stream: Words,
) -> Floats:
    """Rematch each resample, after refitting the score from ``start`` unless that is empty."""
    units, size = len(scored.score), resamples.shape[1]
    estimates, counts = np.full(len(resamples), np.nan), np.zeros(units, np.int64)
    listed, treated = np.empty(units + 1, np.int64), np.empty(size + 1, np.uint32)
    pool_score, pool_outcome = np.empty(size + 4), np.empty(size + 4)
    score, outcomes, sd = scored.score.copy(), scored.outcome, scored.sd
    for row in range(len(resamples)):
        counts[:] = 0
        n_treated = n_present = n_controls = 0
        for unit in resamples[row]:
            counts[unit] += 1
            treated[n_treated] = unit
            n_treated += unit >= scored.controls
        for unit in range(units):
            listed[n_present] = unit
            n_present += counts[unit] > 0
            n_controls += (counts[unit] > 0) & (unit < scored.controls)
        if not n_treated or not n_controls:
            continue
        present, order = listed[:n_present], np.arange(n_controls)
        if len(start):
            fitted = refit_index(regressors, start, present, counts, scored.controls)
            if not len(fitted):
                continue
            order = rank_order(fitted[:n_controls])
            fitted = probabilities(fitted) if as_probability else fitted
            total = squares = 0.0
            for at in range(n_present):
                score[present[at]] = fitted[at]
                total += counts[present[at]] * (fitted[at] - fitted[0])
                squares += counts[present[at]] * (fitted[at] - fitted[0]) ** 2
            sd = np.sqrt(max(squares - total * total / size, 0.0) / (size - 1))
        filled = 0
        for rank in order:
            unit = present[rank]
            value, outcome = score[unit], outcomes[unit]
            for copy in range(4):  # too many are overwritten, and a fixed count is no branch
                pool_score[np.uint64(filled + copy)] = value
                pool_outcome[np.uint64(filled + copy)] = outcome
            for copy in range(4, counts[unit]):
                pool_score[filled + copy], pool_outcome[filled + copy] = value, outcome
            filled += counts[unit]
        again = _Scored(score, outcomes, scored.controls, sd, scored.rule)
        estimates[row] = _mean_difference(
            again, treated[:n_treated], pool_score[:filled], pool_outcome[:filled], stream
        )
    return estimates


@kernel
def _mean_difference(
    scored: _Scored, treated: Indices, pool_score: Floats, pool_outcome: Floats, stream: Words
) -> float:
    scores = np.empty(len(treated))
    for at in range(len(treated)):
        scores[at] = scored.score[treated[at]]
    partner = pair(scores, pool_score, scored.rule, scored.sd, stream)
    total, pairs = 0.0, 0
    for at in range(len(treated)):
        if partner[at] >= 0:
            total += scored.outcome[treated[at]] - pool_outcome[partner[at]]
            pairs += 1
    return total / pairs if pairs else np.nan
