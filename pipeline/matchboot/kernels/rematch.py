"""Repeating ``nearest`` on resamples, in general: ties, neighbours, corrections and scores.

The estimate is linear in the outcomes. Each resample is rematched to find the weight of every
unit in it, the refitted correction included, and the outcomes are then summed with the weights.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from matchboot.compiled.algebra import rank_order, regress
from matchboot.compiled.jit import kernel, subroutine
from matchboot.compiled.jit_modes import avoids_compiling
from matchboot.core.arrays import Floats, Indices, Ints
from matchboot.kernels.lists import MOST_LISTED, nearest_lists
from matchboot.kernels.resample_se import Spread, standard_error
from matchboot.kernels.tables import Model, Tables
from matchboot.matching.search import Neighbors, sweep, walk
from matchboot.matching.space import Space
from matchboot.models.correction import ArmFit, Correction, series_ridge
from matchboot.models.logit import Logit, refit_index, refitted_probabilities
from matchboot.resampling.base import Resamples, largest_size

_LONGEST_LIST = 64


class _Score(NamedTuple):
    """What it takes to fit the propensity score again."""

    regressors: Floats  # of each point
    start: Floats  # the sample's coefficients
    scale: float  # from a score to a coordinate
    is_coarse: bool | None


class _Work(NamedTuple):
    """Scratch arrays over the points."""

    counts: Ints
    present: Ints
    size: Ints
    uses: Floats  # K
    weight: Floats  # of one copy's outcome


class Rematching:
    """Repeats one fit. The metric's scaling and the correction's basis stay the sample's."""

    def __init__(
        self,
        space: Space,
        outcome: Floats,
        corrections: Mapping[int, ArmFit],
        logit: Logit | None,
        *,
        score_scale: float,
        neighbors: int,
        correction: Correction,
    ) -> None:
        bases = {pool: fit.basis for pool, fit in corrections.items() if fit.basis is not None}
        terms = np.array([bases[pool].shape[1] if pool in bases else 0 for pool in (0, 1)])
        basis = np.zeros((2, len(space.row), terms.max()))
        for pool, columns in bases.items():
            basis[pool, space.point, : terms[pool]] = columns
        # A refit reproduces any function in its basis, so taking the sample's fit out of the
        # outcomes changes no estimate. It also carries the corrections that are not refitted.
        fitted = [
            corrections[pool].fitted if pool in corrections else 0 * outcome for pool in (0, 1)
        ]
        own = np.where(space.point < space.first_treated, *fitted)
        ridge, leverage_adjustment = np.zeros(2), np.zeros(len(outcome))
        for pool, fit in corrections.items() if correction == "series" else ():
            ridge[pool] = series_ridge(fit)
            leverage_adjustment[(space.point >= space.first_treated) == pool] = (
                fit.leverage_adjustment
            )
        self._model = Model(
            space,
            np.array([0 in corrections, 1 in corrections]),
            neighbors,
            basis,
            terms,
            correction == "matched-linear",
            ridge,
            outcome - own,
            fitted[1] - fitted[0],
        )
        if correction == "constant":  # refitting a mean changes no estimate, but it does the SE
            basis, terms = np.ones((2, len(space.row), 1)), self._model.pools.astype(np.int64)
        self._spread = Spread(
            space,
            basis,
            terms,
            ridge,
            self._model.by_use,
            outcome - own,
            self._model.shift,
            leverage_adjustment,
        )
        self._logit, self._score_scale = logit, score_scale
        self._lists: dict[int, Neighbors] = {}

    @property
    def terms(self) -> int:
        """The size of the largest regression that a resample refits."""
        return int(self._model.terms.max())

    @cached_property
    def tables(self) -> Tables:
        """The same without compiled code, for a small sample, and with no refit of a score."""
        return Tables(self._model)

    def estimates(
        self, resamples: Resamples, size: int, *, refit: bool = True, se: bool = False
    ) -> tuple[Floats, Floats | None]:
        """Return the estimate on each resample of about ``size`` units, and its SE if asked."""
        found = self._run(resamples, size, np.empty(0), refit, self._spread if se else None)
        return found[0], found[1] if se else None

    def distances(self, resamples: Resamples, size: int, reference: Floats) -> Floats:
        """Return the squared distance of each resample's outcome weights from ``reference``.

        Only the arms that supply matches count; ``reference`` is 0 in any other.
        """
        if avoids_compiling() and self._logit is None:
            return self.tables.repeat(resamples, reference)[1, :]
        return self._run(resamples, size, reference, True, None)[1, :]

    def outcome_weights(self) -> Floats:
        """Return the weight of each unit's outcome in the estimate on the whole sample."""
        model, space = self._model, self._model.space
        if avoids_compiling():
            weights, is_matched = self.tables.weights(np.ones((1, len(space.point)), np.int64))
            return np.asarray(weights[0] / is_matched.sum())
        work = _new_work(len(space.row))
        everyone = np.arange(len(space.point), dtype=np.uint32)
        controls, present = _count(space, everyone, work)
        pairs = np.empty((2, len(everyone)), dtype=np.int64)
        lists = self._lists_for(len(everyone))
        matched = _weigh(model, space.z, lists, work, controls, present, pairs)[1]
        return work.weight[space.point] / matched

    def _run(
        self, resamples: Resamples, size: int, reference: Floats, refit: bool, spread: Spread | None
    ) -> Floats:
        model, logit = self._model, self._logit
        if logit is None or not refit:
            return _repeat(model, self._lists_for(size), resamples, reference, spread, None)
        regressors = np.ascontiguousarray(logit.regressors[:, model.space.row])
        score = _Score(regressors, logit.coefficients, self._score_scale, logit.is_coarse or None)
        return _repeat(model, self._listed(0), resamples, reference, spread, score)

    def _lists_for(self, size: int) -> Neighbors:
        """List enough neighbours that few lists run out, unless sweeping is quicker."""
        space = self._model.space
        length = int(np.ceil((1.5 * self._model.neighbors + 5) * len(space.point) / size))
        longest = min(_LONGEST_LIST + 4 * self._model.neighbors, MOST_LISTED // len(space.row))
        return self._listed(max(length, 2) if space.z.shape[1] > 1 and length <= longest else 0)

    def _listed(self, length: int) -> Neighbors:
        if length not in self._lists:
            space = self._model.space
            shape = (len(space.row), length)
            lists = Neighbors(np.zeros(shape, dtype=np.int64), np.full(shape, np.inf))
            for pool in np.flatnonzero(self._model.pools).tolist() if length else ():
                focal = space.arm(1 - pool)
                lists.point[focal], lists.distance[focal] = nearest_lists(space, pool, length)
            self._lists[length] = lists
        return self._lists[length]


@kernel
def _new_work(points: int) -> _Work:
    counts, size = np.zeros(points, np.int64), np.zeros(points, np.int64)
    return _Work(counts, np.empty(points + 1, np.int64), size, np.zeros(points), np.zeros(points))


@kernel
def _repeat(
    model: Model,
    lists: Neighbors,
    resamples: Resamples,
    reference: Floats,
    spread: Spread | None,
    score: _Score | None,
) -> Floats:
    """Return the estimates, and below them the SEs or else the distances from ``reference``.

    numba compiles the branch of an optional argument only when that argument is given.
    """
    units, starts = resamples
    out, work = np.empty((2, len(starts) - 1)), _new_work(len(model.space.row))
    pairs = np.empty((2, largest_size(resamples)), np.int64)
    copies, z = np.zeros(len(reference), np.int64), model.space.z
    if score is not None:
        z = z.copy()
    for row in range(len(starts) - 1):
        resample, matched = units[starts[row] : starts[row + 1]], 0
        controls, present = _count(model.space, resample, work)
        is_fitted = 0 < controls < present
        if score is not None:
            is_fitted = is_fitted and _rescore(model.space, score, work, controls, present, z)
        if is_fitted:
            pairs, matched = _weigh(model, z, lists, work, controls, present, pairs)
        out[0, row], out[1, row] = _total(model, work, resample, matched, reference, copies)
        if spread is not None:  # noqa: SIM102 (numba drops only a branch on None alone)
            if matched:
                out[1, row] = standard_error(spread, resample, work.size, work.uses, out[0, row])
    return out


@subroutine
def _rescore(
    space: Space, score: _Score, work: _Work, controls: int, present: int, z: Floats
) -> bool:
    """Fit the logit again, and move the points to their new scores. Say whether that worked."""
    points = work.present[:present].copy()
    index = refit_index(
        score.regressors, score.start, points, work.counts, space.first_treated, score.is_coarse
    )
    if not len(index):
        return False
    fitted = refitted_probabilities(index)
    for at in range(present):
        z[points[at], -1] = fitted[at] * score.scale
    if z.shape[1] == 1:  # otherwise the first coordinate is the stratum, still in order
        for low, high in ((0, controls), (controls, present)):
            order = rank_order(index[low:high])
            for at in range(high - low):
                work.present[low + at] = points[low + order[at]]
    return True


@kernel
def _count(space: Space, resample: Indices, work: _Work) -> tuple[int, int]:
    """Count the copies at each point and list those present; return how many are controls, all."""
    counts, listed, point = work.counts, work.present, space.point
    for unit in resample:
        counts[np.uint64(point[unit])] += 1
    present = controls = 0
    for at in range(len(counts)):
        if at == space.first_treated:
            controls = present
        listed[np.uint64(present)] = at
        present += counts[at] > 0
    return controls, present


@kernel
def _weigh(
    model: Model,
    z: Floats,
    lists: Neighbors,
    work: _Work,
    controls: int,
    present: int,
    pairs: Ints,
) -> tuple[Ints, int]:
    """Fill ``work.weight``; return the buffer and the number of matched units, 0 on failure."""
    counts, listed, size, uses, weight = work
    slack, reach, matched = model.space.slack, model.space.reach, 0
    for point in listed[:present]:
        size[point], uses[point], weight[point] = 0, 0.0, 0.0
    for arm in range(2):
        if not model.pools[arm]:
            continue
        pool = listed[controls:present] if arm else listed[:controls]
        focal = listed[:controls] if arm else listed[controls:present]
        available = 0
        for point in pool:
            available += counts[point]
        if available < model.neighbors or not len(focal):
            return pairs, 0
        used: Any = np.int64(0)  # not a literal, for which numba would compile the callees again
        rest = focal
        if lists.point.shape[1]:
            pairs, used, rest = walk(
                lists, focal, slack, counts, focal, model.neighbors, reach, size, pairs, used
            )
        if len(rest):
            pairs, used = sweep(
                z, slack, counts, rest, pool, model.neighbors, reach, size, pairs, used
            )
        for at in range(used):
            uses[pairs[1, at]] += counts[pairs[0, at]] / size[pairs[0, at]]
        sign = 1 - 2 * arm
        for point in focal:
            matched += counts[point] * (size[point] > 0)
            weight[point] += sign * (size[point] > 0)
        for point in pool:
            weight[point] -= sign * uses[point]
        if model.terms[arm] and not _regress(model, work, arm, focal, pool):
            return pairs, 0
    return pairs, matched


@subroutine
def _regress(model: Model, work: _Work, arm: int, focal: Ints, pool: Ints) -> bool:
    """Add the weights through which the refitted regression removes the imbalance."""
    counts, _, size, uses, weight = work
    basis, terms = model.basis[arm], model.terms[arm]
    gram, imbalance = np.zeros((terms, terms)), np.zeros(terms)
    for point in focal:
        if size[point]:
            for term in range(terms):
                imbalance[term] += counts[point] * basis[point, term]
    for point in pool:
        mass = counts[point] * (uses[point] if model.by_use else 1.0)
        if mass:
            for term in range(terms):
                imbalance[term] -= counts[point] * uses[point] * basis[point, term]
                weighted = mass * basis[point, term]
                for other in range(term + 1):
                    gram[term, other] += weighted * basis[point, other]
    if regress(gram, imbalance, model.ridge[arm]):
        return False
    for point in pool:
        total = 0.0
        for term in range(terms):
            total += basis[point, term] * imbalance[term]
        weight[point] -= (1 - 2 * arm) * total * (uses[point] if model.by_use else 1.0)
    return True


@subroutine
def _total(
    model: Model, work: _Work, resample: Indices, matched: int, reference: Floats, copies: Ints
) -> tuple[float, float]:
    """Return the estimate and the distance from the reference weights, and clear the counts."""
    counts, _, size, _, weight = work
    points, residual, shift = model.space.point, model.residual, model.shift
    total = distance = 0.0
    for unit in resample:
        point = np.uint64(points[unit])
        total += weight[point] * residual[unit] + (size[point] > 0) * shift[unit]
        counts[point] = 0
    if not matched:
        return np.nan, np.nan
    if len(reference):
        for unit in resample:
            supplies = model.pools[int(points[unit] >= model.space.first_treated)]
            own = supplies * weight[points[unit]] / matched
            distance += own * (own * (2 * copies[unit] + 1) - 2 * reference[unit])
            copies[unit] += 1
        for unit in resample:
            copies[unit] = 0
        distance += np.dot(reference, reference)
    return total / matched, distance
