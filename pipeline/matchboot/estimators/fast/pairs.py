"""``pairs`` on any resample, with its score fitted again or kept.

Pairing is without replacement, so each copy of a control is a candidate of its own. For each
resample, a kernel lays those copies out in the order of their scores, which makes the *pool*, and
pairs the treated with it by ``matching.pairing.pair_on_score``. A *copy* is one occurrence of a
unit in a resample.
"""

from typing import NamedTuple

import numpy as np

from matchboot.compiled.algebra import rank_order
from matchboot.compiled.jit import inlined, kernel, subroutine
from matchboot.compiled.random import new_stream
from matchboot.compiled.vectors import U
from matchboot.core.arrays import Floats, Indices, Ints, Words
from matchboot.estimators.pairs_fit import PairsFit
from matchboot.matching.pairing import PairingRule, pair_on_score
from matchboot.models.logit import refit_index, refitted_probabilities
from matchboot.resampling.base import Resamples, largest_size
from matchboot.resampling.repeat import Repeatable, Repeats, ResampleBackend, ResampleRequest

_USUAL_COPIES = 4  # a resample seldom holds a control more often than this


class _ScoredUnits(NamedTuple):
    """The units in the fit's order: the controls by their score in the sample, then the treated."""

    score: Floats  # shape (units,): what is matched on, a probability or its logit
    outcome: Floats  # shape (units,)
    n_control: int
    sd: float  # the SD of the scores; a caliper is a multiple of it
    rule: PairingRule


class AnyPairs(ResampleBackend):
    """Pairs each resample in a kernel."""

    rank = 50

    @staticmethod
    def applies(fit: Repeatable, request: ResampleRequest) -> bool:
        if not isinstance(fit, PairsFit) or not fit.suits_kernels:
            return False
        if not request.refit:
            return True
        return not request.scheme.keeps_controls and not fit.logit.has_levels

    def __init__(self, fit: PairsFit, request: ResampleRequest, rng: np.random.Generator) -> None:
        super().__init__(fit, request, rng)
        order = fit.order
        self._stream = new_stream(rng)
        self._scored = _ScoredUnits(
            score=fit.distance[order],
            outcome=fit.sample.outcome[order],
            n_control=fit.sample.n_control,
            sd=fit.sd,
            rule=fit.estimator.rule,
        )
        self._coefficients = fit.logit.coefficients if request.refit else np.empty(0)
        n_terms = len(self._coefficients)
        self._regressors = np.ascontiguousarray(fit.logit.regressors[:n_terms, order])
        self._matches_on_logit = fit.estimator.distance == "logit"
        # None stands for False, and lets numba leave the branch out (see ``refit_index``).
        self._is_coarse = True if request.refit and fit.logit.is_coarse else None

    def repeat_on(self, resamples: Resamples) -> Repeats:
        if self.request.scheme.keeps_controls:
            estimates, ses = _pair_with_all_controls(self._scored, resamples, self._stream)
        else:
            estimates, ses = _pair_each(
                self._scored,
                resamples,
                self._regressors,
                self._coefficients,
                self._matches_on_logit,
                self._is_coarse,
                self._stream,
            )
        return Repeats(estimates, ses)


@kernel
def _pair_with_all_controls(
    scored: _ScoredUnits, resamples: Resamples, stream: Words
) -> tuple[Floats, Floats]:
    """Return the estimate and the SE on each resample of the treated alone."""
    units, starts = resamples
    estimates = np.empty(len(starts) - 1)
    ses = np.empty(len(starts) - 1)
    pool_score = scored.score[: scored.n_control]
    pool_outcome = scored.outcome[: scored.n_control]
    for number in range(len(estimates)):
        treated = units[starts[number] : starts[number + 1]]
        estimate, se = _mean_difference(scored, treated, pool_score, pool_outcome, stream)
        estimates[number] = estimate
        ses[number] = se
    return estimates, ses


@kernel
def _pair_each(
    scored: _ScoredUnits,
    resamples: Resamples,
    regressors: Floats,
    coefficients: Floats,
    matches_on_logit: bool,
    is_coarse: bool | None,
    stream: Words,
) -> tuple[Floats, Floats]:
    """Return the estimate and the SE on each resample, or NaN where it gives none.

    The logit is refitted on ``regressors``, shape (terms, units), starting from the sample's
    ``coefficients``. If those are empty, the units keep the sample's scores.
    """
    units, starts = resamples
    n_units = len(scored.score)
    n_control = scored.n_control
    largest = largest_size(resamples)
    estimates = np.full(len(starts) - 1, np.nan)
    ses = np.full(len(starts) - 1, np.nan)

    # Scratch, with spare places for the writes that are made to avoid a branch.
    counts = np.zeros(n_units, np.int64)
    listed = np.empty(n_units + 1, np.int64)
    treated = np.empty(largest + 1, np.uint32)
    pool_score = np.empty(largest + _USUAL_COPIES)
    pool_outcome = np.empty(largest + _USUAL_COPIES)
    score = scored.score.copy()
    sd = scored.sd

    for number in range(len(estimates)):
        resample = units[starts[number] : starts[number + 1]]
        counts[:] = 0
        n_treated, n_present, n_present_controls = _count_units(
            resample, n_control, counts, treated, listed
        )
        if not n_treated or not n_present_controls:
            continue
        present = listed[:n_present]
        control_order = np.arange(n_present_controls)
        if len(coefficients):
            logits = refit_index(regressors, coefficients, present, counts, n_control, is_coarse)
            if not len(logits):
                continue
            control_order = rank_order(logits[:n_present_controls])
            new_scores = logits if matches_on_logit else refitted_probabilities(logits)
            sd = _store_scores(new_scores, present, counts, len(resample), score)

        rescored = _ScoredUnits(score, scored.outcome, n_control, sd, scored.rule)
        pool_size = _fill_pool(rescored, present, control_order, counts, pool_score, pool_outcome)
        estimate, se = _mean_difference(
            rescored, treated[:n_treated], pool_score[:pool_size], pool_outcome[:pool_size], stream
        )
        estimates[number] = estimate
        ses[number] = se
    return estimates, ses


@inlined
def _count_units(
    resample: Indices, n_control: int, counts: Ints, treated: Indices, present: Ints
) -> tuple[int, int, int]:
    """Count each unit's copies, and list the treated copies and the distinct units.

    The results go to ``counts``, which must start as zeros, and to ``treated`` and ``present``.
    Return the lengths of the two lists, and how many of the distinct units are controls. To avoid
    a branch, every unit is written to a list, and the next overwrites one that does not belong.
    """
    n_treated = 0
    for unit in resample:
        counts[unit] += 1
        treated[n_treated] = unit
        n_treated += unit >= n_control
    n_present = 0
    n_present_controls = 0
    for unit in range(len(counts)):
        present[n_present] = unit
        is_present = counts[unit] > 0
        n_present += is_present
        n_present_controls += is_present & (unit < n_control)
    return n_treated, n_present, n_present_controls


@inlined
def _store_scores(
    new_scores: Floats, present: Ints, counts: Ints, size: int, score: Floats
) -> float:
    """Set ``score[present] = new_scores``, and return their SD over the ``size`` copies."""
    total = 0.0
    sum_of_squares = 0.0
    for place in range(len(present)):
        unit = present[place]
        score[unit] = new_scores[place]
        shifted = new_scores[place] - new_scores[0]  # so that the squares lose less to rounding
        total += counts[unit] * shifted
        sum_of_squares += counts[unit] * shifted**2
    variance = max(sum_of_squares - total * total / size, 0.0) / (size - 1)
    return float(np.sqrt(variance))


@inlined
def _fill_pool(
    scored: _ScoredUnits,
    present: Ints,
    control_order: Ints,
    counts: Ints,
    pool_score: Floats,
    pool_outcome: Floats,
) -> int:
    """Lay out each copy of the controls ``present[control_order]``, and return their number."""
    pool_size = 0
    score = -np.inf
    for place in control_order:
        unit = present[place]
        score = max(scored.score[unit], score)  # keeps the pool sorted despite rounding
        outcome = scored.outcome[unit]
        # To avoid a branch, four copies are always written. The next control overwrites any excess.
        for copy in range(_USUAL_COPIES):
            pool_score[U(pool_size + copy)] = score
            pool_outcome[U(pool_size + copy)] = outcome
        for copy in range(_USUAL_COPIES, counts[unit]):
            pool_score[pool_size + copy] = score
            pool_outcome[pool_size + copy] = outcome
        pool_size += counts[unit]
    return pool_size


@subroutine
def _mean_difference(
    scored: _ScoredUnits, treated: Indices, pool_score: Floats, pool_outcome: Floats, stream: Words
) -> tuple[float, float]:
    """Pair the treated with the pool, and return the estimate and its SE.

    With d the differences in outcome within the n pairs, they are mean(d) and sd(d) / sqrt(n).
    Both are NaN if there is no pair.
    """
    treated_score = np.empty(len(treated))
    for place in range(len(treated)):
        treated_score[place] = scored.score[treated[place]]
    # Each treated unit gets its partner's place in the pool, or -1 if it has no partner.
    partner = pair_on_score(treated_score, pool_score, scored.rule, scored.sd, stream)

    total = 0.0
    n_pairs = 0
    for place in range(len(treated)):
        if partner[place] >= 0:
            total += scored.outcome[treated[place]] - pool_outcome[partner[place]]
            n_pairs += 1
    mean = total / n_pairs
    sum_of_squares = 0.0
    for place in range(len(treated)):
        if partner[place] >= 0:
            difference = scored.outcome[treated[place]] - pool_outcome[partner[place]]
            sum_of_squares += (difference - mean) ** 2
    return mean, np.sqrt(sum_of_squares / (n_pairs * max(n_pairs - 1, 1)))
