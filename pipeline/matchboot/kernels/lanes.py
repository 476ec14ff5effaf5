"""Rematching 32 resamples side by side. The package's docstring defines the terms.

A processor can work on 32 small numbers in one instruction. Each of the 32 places is a *lane*, and
here each lane belongs to one resample. A *group* is 32 resamples. A resample is only a count of
copies for each unit (see ``resampling.copies``), and all resamples share each focal unit's list of
nearest candidates. So one step down a list serves a whole group.

Here is one treated unit whose list is A, B, C, in three lanes. Its copies *wait* until they come
to a candidate that their resample holds::

                            lane 0   lane 1   lane 2
    copies of the unit           2        1        0
    copies of A                  1        0        3
    copies of B                  0        2        1

    step to A: uses of A        +2       +0       +0
               still waiting     0        1        0
    step to B: uses of B        +0       +1       +0
               still waiting     0        0        0

Asking whether any lane still waits takes time, so it is asked only after each *stride* of six
steps. When all focal units are done, a resample's estimate is

    sign * (sum_i c_i r_i - sum_j K_j r_j) / sum_i c_i,

where i runs over the matched focal units, j over the candidates, c is the copies, r the residual,
and K the uses of all copies of a candidate together. The sign is 1 if the treated are focal, and
otherwise -1. That is the estimate of one pool, and the ATE adds two pools' sums. If a regression
is refitted in each resample, ``_refitted_bias`` is subtracted from the numerator.

The uses must add up to the matched copies. If they do not, a list ran out or a count overflowed.
The difference is the resample's *lost* copies, and the caller rematches such a resample another
way.
"""

from typing import Any

import numpy as np

from matchboot.compiled.algebra import regress
from matchboot.compiled.jit import kernel
from matchboot.compiled.vectors import aligned
from matchboot.core.arrays import LANES, Copies, Floats, Indices
from matchboot.kernels.lane_matching import DIFFERENCES, STRIDE, match_nearest, match_with_ties
from matchboot.kernels.lists import as_steps, nearest_lists, steps_on_line
from matchboot.matching.match_sets import Matching
from matchboot.matching.search import Neighbors
from matchboot.models.correction import ArmFit, Correction, series_ridge

_MOST_USES_FOR_BYTES = 24  # if no K in the sample is larger, K in a resample seldom passes 255
# With up to this many focal units on one covariate, a tie anywhere in a list rules out the kernel
# ``match_nearest``. With more of them, only a tie in a list's first stride does.
_ALL_CHECKED = 1 << 17
_FLOAT_BYTES = 8


class ArmMatcher:
    """Matches the units of one arm to the arm ``pool``, from lists of ``length`` candidates.

    ``fit`` is the correction that was fitted to the pool's outcomes on the whole sample.
    """

    def __init__(
        self,
        matching: Matching,
        pool: int,
        fit: ArmFit,
        correction: Correction,
        neighbors: int,
        length: int,
    ) -> None:
        space = matching.space
        n_units = len(matching.outcome)
        n_control = matching.sample.n_control
        arms = (slice(0, n_control), slice(n_control, n_units))
        self.pool = pool
        self._pool_units = arms[pool]
        self._focal_units = arms[1 - pool]
        self._sign = 1 - 2 * pool
        self._matching = matching
        self._space = space
        self._neighbors = neighbors
        self._residual = matching.outcome - fit.fitted
        self._length = length + 1  # the extra entry shows whether a tie goes on past the end

        # With one neighbour, no limit on the distance and no ties, each focal unit has exactly one
        # match. The lists are then kept as steps (see ``as_steps``), for the quicker kernel.
        self._steps = None
        if neighbors == 1 and space.reach == np.inf and len(space.row) == n_units:
            self._steps = self._steps_unless_tied()
        most_uses = np.maximum.reduce(matching.uses[self._pool_units])
        uses_type = np.uint8 if most_uses <= _MOST_USES_FOR_BYTES else np.uint16
        self._uses: Any = np.empty(0, uses_type)

        self._basis = fit.basis
        self._is_weighted_by_uses = correction == "matched-linear"
        self._ridge = series_ridge(fit) if correction == "series" else 0.0
        if fit.basis is not None:
            columns = np.column_stack([fit.basis, self._residual])[self._pool_units]
            self._products = _pairwise_products(columns)

    @property
    def needs_only_presence(self) -> bool:
        """Whether it matters only if a resample holds a candidate, and not how many times."""
        return self._steps is not None and (self._basis is None or self._is_weighted_by_uses)

    def add(self, copies: Copies, sums: Floats) -> None:
        """Rematch the resamples, and add this arm's part to their sums.

        ``copies`` has the shape (groups, units, LANES), and ``sums`` (groups, N_SUMS, LANES).
        ``lane_matching`` names the sums. A resample's other sums are void if its ``LOST`` is not 0.
        """
        if self._steps is None:
            matched, uses = self._match_with_ties(copies, sums)
        else:
            matched = copies
            uses = self._match_nearest(self._steps, copies, sums)
        if self._basis is not None:
            bias = self._refitted_bias(self._basis, copies, matched, uses)
            sums[:, DIFFERENCES] -= self._sign * bias

    def _lists(self) -> Neighbors:
        """Return the lists, which estimators that share this matching make only once."""
        return self._matching.shared.get(
            (ArmMatcher, self.pool, self._length),
            lambda: nearest_lists(self._space, self.pool, self._length),
        )

    def _steps_unless_tied(self) -> Indices | None:
        slack = self._space.slack[self._focal_units]
        if self._space.z.shape[1] == 1:
            # Among millions of distances a few tie by chance, mostly too far down to be reached.
            n_checked = STRIDE if len(slack) > _ALL_CHECKED else self._length
            return steps_on_line(self._space, self.pool, self._length, n_checked)
        lists = self._lists()
        steps = np.empty((len(slack), self._length - 1), np.uint32)
        is_free_of_ties = as_steps(lists.point, lists.distance, slack, self._length, steps)
        return steps if is_free_of_ties else None

    def _match_nearest(self, steps: Indices, copies: Copies, sums: Floats) -> Any:
        """Add to the sums, and return the uses.

        Only a refitted regression reads the uses later. Without a regression, all groups share one
        group's room, and the result holds the last group's uses.
        """
        n_groups_kept = 1 if self._basis is None else len(copies)
        if len(self._uses) != n_groups_kept:
            n_candidates = self._pool_units.stop - self._pool_units.start
            n_bytes = n_groups_kept * n_candidates * LANES * self._uses.itemsize
            room = aligned(n_bytes // _FLOAT_BYTES)
            self._uses = room.view(self._uses.dtype).reshape(n_groups_kept, -1, LANES)
        first_focal = self._focal_units.start
        first_pool = self._pool_units.start
        match_nearest(
            copies, steps, self._uses, self._residual, first_focal, first_pool, self._sign, sums
        )
        return self._uses

    def _match_with_ties(self, copies: Copies, sums: Floats) -> tuple[Copies, Floats]:
        """Add to the sums, and return the copies that found a match, and the uses."""
        lists = self._lists()
        return match_with_ties(
            copies,
            lists.point,
            lists.distance,
            self._space.point,
            self._space.slack,
            self._space.reach,
            self._neighbors,
            self._residual,
            self._focal_units.start,
            self._pool_units.start,
            self._sign,
            sums,
        )

    def _refitted_bias(self, basis: Floats, copies: Copies, matched: Copies, uses: Any) -> Floats:
        """Return d'b for each resample, shape (groups, LANES).

        With x a row of ``basis``, d = sum_i c_i x_i - sum_j K_j x_j is the imbalance that matching
        leaves. b holds the coefficients of the pool's residuals on x in the resample. ``matched``
        is like ``copies``, but 0 for a focal unit that found no match, and gives c.
        """
        focal = self._focal_units
        pool = self._pool_units
        uses = uses.astype(np.float64, copy=False)
        imbalance = basis[focal].T @ matched[:, focal] - basis[pool].T @ uses
        weights = uses if self._is_weighted_by_uses else copies[:, pool]
        return _solve_and_apply(imbalance, self._products @ weights, self._ridge)


def _pairwise_products(columns: Floats) -> Floats:
    """Return the product of each pair of columns, shape (pairs, units).

    The pairs run through the lower triangle, row by row. With the columns [X, r], a weighted sum
    over the units then gives the lower triangle of X'WX, followed by X'Wr.
    """
    first, second = np.tril_indices(columns.shape[1])
    return np.ascontiguousarray((columns[:, first] * columns[:, second]).T)


@kernel
def _solve_and_apply(imbalance: Floats, moments: Floats, ridge: float) -> Floats:
    """Solve each resample's regression, and return imbalance times slopes; NaN if collinear.

    ``imbalance`` has the shape (groups, terms, LANES), and the result (groups, LANES). ``moments``,
    shape (groups, pairs, LANES), holds the weighted sums of ``_pairwise_products``.
    """
    n_groups, n_terms, _ = imbalance.shape
    bias = np.empty((n_groups, LANES))
    gram = np.empty((n_terms, n_terms))
    slopes = np.empty(n_terms)
    for resample in range(bias.size):
        group = resample // LANES
        lane = resample % LANES
        pair = 0
        for row in range(n_terms):
            for column in range(row + 1):
                gram[row, column] = moments[group, pair, lane]
                pair += 1
        for term in range(n_terms):
            slopes[term] = moments[group, pair + term, lane]
        n_aliased = regress(gram, slopes, ridge)
        bias[group, lane] = np.nan if n_aliased else 0.0
        for term in range(n_terms):
            bias[group, lane] += imbalance[group, term, lane] * slopes[term]
    return bias
