"""``pairs`` on any resample, with its score fitted again or kept."""

from typing import NamedTuple

import numpy as np

from matchboot.compiled.algebra import rank_order
from matchboot.compiled.jit import kernel, subroutine
from matchboot.compiled.random import new_stream
from matchboot.core.arrays import Floats, Indices, Words
from matchboot.estimators.pairs_fit import PairsFit
from matchboot.matching.pairing import Rule, pair
from matchboot.models.logit import refit_index, refitted_probabilities
from matchboot.resampling.base import Resamples, largest_size
from matchboot.resampling.repeat import Repeatable, Repeats, ResampleBackend, ResampleRequest


class _Scored(NamedTuple):
    """Units with their scores, in the order of the fit."""

    score: Floats
    outcome: Floats
    controls: int
    sd: float
    rule: Rule


class AnyPairs(ResampleBackend):
    """Pairs each resample in a kernel."""

    rank = 50

    @staticmethod
    def applies(fit: Repeatable, request: ResampleRequest) -> bool:
        if not isinstance(fit, PairsFit) or not fit.suits_kernels:
            return False
        return not (request.refit and (request.scheme.keeps_controls or fit.logit.has_levels))

    def __init__(self, fit: PairsFit, request: ResampleRequest, rng: np.random.Generator) -> None:
        super().__init__(fit, request, rng)
        order, sample, estimator = fit.order, fit.sample, fit.estimator
        self._stream = new_stream(rng)
        self._scored = _Scored(
            fit.distance[order], sample.outcome[order], sample.n_control, fit.sd, estimator.rule
        )
        self._start = fit.logit.coefficients if request.refit else np.empty(0)
        self._regressors = np.ascontiguousarray(fit.logit.regressors[: len(self._start), order])
        self._as_logit = estimator.distance == "logit"
        self._is_coarse = (request.refit and fit.logit.is_coarse) or None

    def on(self, resamples: Resamples) -> Repeats:
        if self.request.scheme.keeps_controls:
            return Repeats(*_repeat_for_treated(self._scored, resamples, self._stream))
        logit = (self._regressors, self._start, self._as_logit, self._is_coarse)
        return Repeats(*_repeat(self._scored, resamples, *logit, self._stream))


@kernel
def _repeat_for_treated(scored: _Scored, resamples: Resamples, stream: Words) -> Floats:
    (units, starts), controls = resamples, scored.controls
    out, pool = np.empty((2, len(starts) - 1)), (scored.score[:controls], scored.outcome[:controls])
    for row in range(len(starts) - 1):
        treated = units[starts[row] : starts[row + 1]]
        out[0, row], out[1, row] = _mean_difference(scored, treated, pool[0], pool[1], stream)
    return out


@kernel
def _repeat(
    scored: _Scored,
    resamples: Resamples,
    regressors: Floats,
    start: Floats,
    as_logit: bool,
    is_coarse: bool | None,
    stream: Words,
) -> Floats:
    """Rematch each resample, after refitting the score from ``start`` unless that is empty."""
    units, starts, most = len(scored.score), resamples.starts, largest_size(resamples)
    out, counts = np.full((2, len(starts) - 1), np.nan), np.zeros(units, np.int64)
    listed, treated = np.empty(units + 1, np.int64), np.empty(most + 1, np.uint32)
    pool_score, pool_outcome = np.empty(most + 4), np.empty(most + 4)
    score, outcomes, sd = scored.score.copy(), scored.outcome, scored.sd
    for row in range(len(starts) - 1):
        size = starts[row + 1] - starts[row]
        counts[:] = 0
        n_treated = n_present = n_controls = 0
        for unit in resamples.units[starts[row] : starts[row + 1]]:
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
            fitted = refit_index(regressors, start, present, counts, scored.controls, is_coarse)
            if not len(fitted):
                continue
            order = rank_order(fitted[:n_controls])
            fitted = fitted if as_logit else refitted_probabilities(fitted)
            total = squares = 0.0
            for at in range(n_present):
                score[present[at]] = fitted[at]
                total += counts[present[at]] * (fitted[at] - fitted[0])
                squares += counts[present[at]] * (fitted[at] - fitted[0]) ** 2
            sd = np.sqrt(max(squares - total * total / size, 0.0) / (size - 1))
        filled, value = 0, -np.inf
        for rank in order:
            unit = present[rank]
            value, outcome = max(score[unit], value), outcomes[unit]  # sorted despite rounding
            for copy in range(4):  # always four, to avoid a branch: the next overwrites any excess
                pool_score[np.uint64(filled + copy)] = value
                pool_outcome[np.uint64(filled + copy)] = outcome
            for copy in range(4, counts[unit]):
                pool_score[filled + copy], pool_outcome[filled + copy] = value, outcome
            filled += counts[unit]
        again = _Scored(score, outcomes, scored.controls, sd, scored.rule)
        out[0, row], out[1, row] = _mean_difference(
            again, treated[:n_treated], pool_score[:filled], pool_outcome[:filled], stream
        )
    return out


@subroutine
def _mean_difference(
    scored: _Scored, treated: Indices, pool_score: Floats, pool_outcome: Floats, stream: Words
) -> tuple[float, float]:
    """Pair the treated with the pool, and return the estimate and its SE."""
    scores = np.empty(len(treated))
    for at in range(len(treated)):
        scores[at] = scored.score[treated[at]]
    partner = pair(scores, pool_score, scored.rule, scored.sd, stream)
    total, pairs = 0.0, 0
    for at in range(len(treated)):
        if partner[at] >= 0:
            total += scored.outcome[treated[at]] - pool_outcome[partner[at]]
            pairs += 1
    mean, squares = total / pairs, 0.0  # NaN if there is no pair
    for at in range(len(treated)):
        if partner[at] >= 0:
            squares += (scored.outcome[treated[at]] - pool_outcome[partner[at]] - mean) ** 2
    return mean, np.sqrt(squares / (pairs * max(pairs - 1, 1)))
