"""Repeating ``nearest`` on resamples, in general: ties, neighbours, corrections and scores.

This module prepares a fit and its lists. The kernels of ``rematch_loop`` then take one resample at
a time. Studentised intervals, refitted scores and ``gamma=auto`` all use this module. The package's
docstring defines the terms.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from matchboot.compiled.jit_modes import avoids_compiling
from matchboot.core.arrays import Floats
from matchboot.kernels.inputs import RematchInputs, rematch_inputs
from matchboot.kernels.lists import MOST_LISTED, nearest_lists
from matchboot.kernels.rematch_loop import (
    ScoreRefit,
    count_points,
    new_point_arrays,
    rematch_each,
    weigh_points,
)
from matchboot.kernels.resample_se import StandardErrorInputs
from matchboot.kernels.tables import TableRematcher
from matchboot.matching.search import Neighbors
from matchboot.matching.space import Space
from matchboot.models.correction import ArmFit, Correction
from matchboot.models.logit import Logit
from matchboot.resampling.base import Resamples

# A list is made long enough that a resample is expected to hold 1.5 * neighbors + 5 copies from it.
_EXPECTED_PER_NEIGHBOR = 1.5
_EXPECTED_SPARE = 5

# Beyond a length of 64 + 4 * neighbors, a search along the first coordinate is quicker than a list.
_LONGEST_LIST = 64
_LONGER_PER_NEIGHBOR = 4

_SHORTEST_LIST = 2  # a k-d tree cannot make a shorter list
_NO_LISTS = 0  # lists of this length make the kernel search anew in each resample


class Rematching:
    """Repeats one fit. The metric's scaling and the correction's basis stay the sample's.

    ``outcome`` runs over the units, and ``corrections`` has an entry for each arm that supplies
    matches. ``logit`` is the model of the propensity score, or None unless the fit matches on a
    score that can be refitted. A score times ``score_scale`` is the last coordinate of the space.
    """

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
        self._inputs = rematch_inputs(
            space, outcome, corrections, neighbors=neighbors, correction=correction
        )
        self._se_inputs = _standard_error_inputs(self._inputs, corrections, correction)
        self._logit = logit
        self._score_scale = score_scale
        self._lists_by_length: dict[int, Neighbors] = {}

    @property
    def terms(self) -> int:
        """The number of terms in the largest regression that a resample refits."""
        return int(self._inputs.n_terms.max())

    @cached_property
    def tables(self) -> TableRematcher:
        """Repeats the fit without compiled code, for a small sample. It cannot refit a score."""
        return TableRematcher(self._inputs)

    def estimates(
        self, resamples: Resamples, size: int, *, refit: bool = True, se: bool = False
    ) -> tuple[Floats, Floats | None]:
        """Return the estimate on each resample, and its SE if asked.

        ``size`` is the typical number of units in a resample, and sets only the lists' length.
        ``refit`` says whether a propensity score is fitted again.
        """
        se_inputs = self._se_inputs if se else None
        estimates, ses = self._rematch(resamples, size, np.empty(0), se_inputs, refit=refit)
        if not se:
            return estimates, None
        return estimates, ses

    def distances(self, resamples: Resamples, size: int, reference: Floats) -> Floats:
        """Return sum_i (w_i - reference_i)^2 for each resample of about ``size`` units.

        w_i is the weight of unit i's outcome in the resample's estimate, over all of its copies.
        Only the arms that supply matches count. ``reference``, shape (units,), must be 0 for the
        units of an arm that supplies none.
        """
        if avoids_compiling() and self._logit is None:
            return self.tables.distances(resamples, reference)
        _, distances = self._rematch(resamples, size, reference, se_inputs=None, refit=True)
        return distances

    def outcome_weights(self) -> Floats:
        """Return the weight of each unit's outcome in the estimate on the whole sample."""
        space = self._inputs.space
        n_units = space.n_units
        if avoids_compiling():
            weights, is_matched = self.tables.weights(np.ones((1, n_units), np.int64))
            return np.asarray(weights[0] / is_matched.sum())

        arrays = new_point_arrays(space.n_points)
        whole_sample = np.arange(n_units, dtype=np.uint32)
        n_control_points, n_points = count_points(space, whole_sample, arrays)
        links = np.empty((2, n_units), dtype=np.int64)
        lists = self._lists_for(n_units)
        _, n_matched = weigh_points(
            self._inputs, space.z, lists, arrays, n_control_points, n_points, links
        )
        return arrays.weight[space.point] / n_matched

    def _rematch(
        self,
        resamples: Resamples,
        size: int,
        reference: Floats,
        se_inputs: StandardErrorInputs | None,
        *,
        refit: bool,
    ) -> tuple[Floats, Floats]:
        """Return each resample's estimate, and a second statistic.

        With ``se_inputs`` that is the SE. Otherwise it is the squared distance of the outcome
        weights from ``reference``, or 0 if ``reference`` is empty.
        """
        logit = self._logit
        if logit is None or not refit:
            score = None
            lists = self._lists_for(size)
        else:
            score = ScoreRefit(
                regressors=np.ascontiguousarray(logit.regressors[:, self._inputs.space.row]),
                start=logit.coefficients,
                scale=self._score_scale,
                is_coarse=True if logit.is_coarse else None,  # The kernel tests for None.
            )
            lists = self._lists(_NO_LISTS)  # a new score moves the points
        return rematch_each(self._inputs, lists, resamples, reference, se_inputs, score)

    def _lists_for(self, size: int) -> Neighbors:
        """Return lists that seldom run out in resamples of this size.

        They are empty if a search is quicker, as it is on one coordinate, or if memory is short.
        """
        space = self._inputs.space
        neighbors = self._inputs.neighbors
        expected_entries = _EXPECTED_PER_NEIGHBOR * neighbors + _EXPECTED_SPARE
        length = int(np.ceil(expected_entries * space.n_units / size))
        longest_quick = _LONGEST_LIST + _LONGER_PER_NEIGHBOR * neighbors
        longest_in_memory = MOST_LISTED // space.n_points
        if space.z.shape[1] > 1 and length <= min(longest_quick, longest_in_memory):
            return self._lists(max(length, _SHORTEST_LIST))
        return self._lists(_NO_LISTS)

    def _lists(self, length: int) -> Neighbors:
        """Return lists of shape (points, length). Only the rows of focal points are filled in."""
        if length not in self._lists_by_length:
            space = self._inputs.space
            shape = (space.n_points, length)
            lists = Neighbors(np.zeros(shape, dtype=np.int64), np.full(shape, np.inf))
            if length != _NO_LISTS:
                for pool in np.flatnonzero(self._inputs.is_pool).tolist():
                    focal = space.arm(1 - pool)
                    arm_lists = nearest_lists(space, pool, length)
                    lists.point[focal] = arm_lists.point
                    lists.distance[focal] = arm_lists.distance
            self._lists_by_length[length] = lists
        return self._lists_by_length[length]


def _standard_error_inputs(
    inputs: RematchInputs, corrections: Mapping[int, ArmFit], correction: Correction
) -> StandardErrorInputs:
    space = inputs.space
    leverage_adjustment = np.zeros(space.n_units)
    if correction == "series":
        is_treated = space.point >= space.first_treated
        for pool, fit in corrections.items():
            leverage_adjustment[is_treated == pool] = fit.leverage_adjustment

    basis = inputs.basis
    n_terms = inputs.n_terms
    if correction == "constant":  # refitting a mean changes no estimate, but it changes the SE
        basis = np.ones((2, space.n_points, 1))
        n_terms = inputs.is_pool.astype(np.int64)
    return StandardErrorInputs(
        space=space,
        basis=basis,
        n_terms=n_terms,
        ridge=inputs.ridge,
        is_weighted_by_uses=inputs.is_weighted_by_uses,
        residual=inputs.residual,
        fitted_effect=inputs.fitted_effect,
        leverage_adjustment=leverage_adjustment,
    )
