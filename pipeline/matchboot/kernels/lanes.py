"""Rematching 32 resamples side by side, each in one lane of the processor's vector registers.

Each focal unit has a list of its nearest candidates. A resample is only a count of copies for each
unit, so one step down a list serves all lanes. The result is each candidate's use as a match, and
the estimate is a sum of the outcomes weighted by it.
"""

from typing import Any

import numpy as np

from matchboot.compiled.algebra import regress
from matchboot.compiled.jit import in_place, inlined, kernel
from matchboot.compiled.vectors import (
    WIDTH,
    aligned,
    as_bits,
    filled,
    multiply_add,
    read,
    where,
    widen,
    write,
)
from matchboot.core.arrays import LANES, Copies, Floats, Indices, Ints
from matchboot.kernels.lists import as_steps, nearest_lists, single_steps
from matchboot.matching.match_sets import Matching
from matchboot.matching.search import Neighbors, widened
from matchboot.models.correction import ArmFit, Correction, series_ridge

STRIDE = 6  # steps down a list between two checks of whether any lane still lacks its match
_LITTLE_USED = 24  # if no match is used more often in the sample, bytes seldom overflow
_PART = 4 * WIDTH  # lanes whose sums fit in the registers
_ALL_CHECKED = 1 << 17  # focal units
SUMS = 3  # for each resample: see ``Side.add``


class ArmMatcher:
    """Matches the units of one arm to the arm ``pool``, from lists of ``length`` candidates."""

    def __init__(
        self,
        matching: Matching,
        pool: int,
        fit: ArmFit,
        correction: Correction,
        neighbors: int,
        length: int,
    ) -> None:
        space, outcome, controls = matching.space, matching.outcome, matching.sample.n_control
        arms = slice(0, controls), slice(controls, len(outcome))
        self._space, self.arm, self._neighbors = space, pool, neighbors
        self._pool, self._focal = arms[pool], arms[1 - pool]
        self._residual = residual = outcome - fit.fitted
        self._matching, self._length = matching, length + 1  # to show whether a tie goes on
        self._steps = None  # the lists as offsets into a group's copies, if every match is single
        if neighbors == 1 and space.reach == np.inf and len(space.row) == len(outcome):
            self._steps = self._single_steps()
        is_little_used = np.maximum.reduce(matching.uses[self._pool]) <= _LITTLE_USED
        self._uses: Any = np.empty(0, np.uint8 if is_little_used else np.uint16)
        self._basis, self._by_use = fit.basis, correction == "matched-linear"
        self._ridge = series_ridge(fit) if correction == "series" else 0.0
        if fit.basis is not None:  # the lower triangle of the regression's Gram matrix, and more
            terms = np.column_stack([fit.basis, residual])[self._pool]
            row, column = np.tril_indices(terms.shape[1])
            self._products = np.ascontiguousarray((terms[:, row] * terms[:, column]).T)

    @property
    def _lists(self) -> Neighbors:
        key = (self.arm, self._length)
        return self._matching.shared.get(
            (ArmMatcher, *key), lambda: nearest_lists(self._space, *key)
        )

    def _single_steps(self) -> Indices | None:
        slack = self._space.slack[self._focal]
        if self._space.z.shape[1] == 1:
            # Among millions of distances a few tie by chance, and most of those are seldom reached.
            checked = STRIDE if len(slack) > _ALL_CHECKED else self._length
            return single_steps(self._space, self.arm, self._length, checked)
        steps = np.empty((len(slack), self._length - 1), np.uint32)
        return steps if as_steps(*self._lists, slack, self._length, steps) else None

    @property
    def needs_only_presence(self) -> bool:
        """Whether the number of a candidate's copies makes no difference, once it has one."""
        return self._steps is not None and (self._basis is None or self._by_use)

    def add(self, copies: Copies, out: Floats) -> None:
        """Add to each resample's sum of matched differences, their number, and its lost copies.

        Copies are lost where a list ran out, and that resample's sums are then worthless.
        """
        pool, focal, sign = self._pool, self._focal, 1 - 2 * self.arm
        layout = (self._residual, focal.start, pool.start, sign)
        if self._steps is not None:
            kept = 1 if self._basis is None else len(copies)
            if len(self._uses) != kept:
                room = aligned(kept * (pool.stop - pool.start) * LANES * self._uses.itemsize // 8)
                self._uses = room.view(self._uses.dtype).reshape(kept, -1, LANES)
            matched, uses = copies, self._uses
            _match_nearest(copies, self._steps, uses, *layout, out)
        else:
            space, (points, distances) = self._space, self._lists
            search = (space.point, space.slack, space.reach, self._neighbors)
            matched, uses = _match_with_ties(copies, points, distances, *search, *layout, out)
        if (basis := self._basis) is not None:
            uses = uses.astype(np.float64, copy=False)
            imbalance = basis[focal].T @ matched[:, focal] - basis[pool].T @ uses
            moments = self._products @ (uses if self._by_use else copies[:, pool])
            out[:, 0] -= sign * _corrections(imbalance, moments, self._ridge)


@in_place
def _match_nearest(
    copies: Copies,
    steps: Indices,
    uses: Any,
    residual: Floats,
    first_focal: int,
    first_pool: int,
    sign: int,
    out: Floats,
) -> None:
    """Pass the copies of each focal unit down its list, to the first candidate that is present.

    ``uses`` has room for one group, or for all. It loses copies if it overflows.
    """
    kept, pool, _ = uses.shape
    for group in range(len(copies)):
        held, used = group * copies.shape[1] * LANES, (group % kept * pool - first_pool) * LANES
        for unit in range(first_pool, first_pool + pool):
            write(uses, used + unit * LANES, filled(uses.dtype.type(0), LANES))
        for row in range(len(steps)):
            waiting = widen(read(copies, held + (first_focal + row) * LANES, LANES), uses.dtype)
            for start in range(0, steps.shape[1], STRIDE):
                for rank in range(STRIDE):
                    at = steps[row, np.uint64(start + rank)]
                    is_present, before = (
                        read(copies, held + at, LANES) > 0,
                        read(uses, used + at, LANES),
                    )
                    write(uses, used + at, where(is_present, before + waiting, before))
                    waiting = where(is_present, 0, waiting)
                if not as_bits(waiting > 0):
                    break
        _add_sums(copies, uses, group, residual, first_focal, first_pool, sign, out)


@kernel
def _match_with_ties(
    copies: Copies,
    points: Ints,
    distances: Floats,
    point: Ints,
    slack: Floats,
    reach: float,
    neighbors: int,
    residual: Floats,
    first_focal: int,
    first_pool: int,
    sign: int,
    out: Floats,
) -> tuple[Copies, Floats]:
    """Return the copies that found a match, and the uses: with ties, neighbours and a caliper."""
    groups, units = len(copies), copies.shape[1]
    pool = first_focal if first_focal else units - first_pool
    matched = np.empty_like(copies)
    uses = aligned(groups * pool * LANES).reshape(groups, pool, LANES)
    counts, at_point = aligned(len(slack) * LANES), aligned(len(slack) * LANES)
    for group in range(groups):
        held, available = group * units * LANES, filled(0.0, LANES)
        for at in range(len(counts)):
            counts[at] = at_point[at] = 0.0
        for unit in range(units):
            own, at = (
                widen(read(copies, held + unit * LANES, LANES), np.float64),
                point[unit] * LANES,
            )
            write(counts, at, read(counts, at, LANES) + own)
            if first_pool <= unit < first_pool + pool:
                available += own
        for row in range(len(points)):
            source = point[first_focal] + row
            search = (slack[source], reach, neighbors)
            _share(points, distances, row, source, counts, search, at_point)
        for unit in range(units):
            own = read(copies, held + unit * LANES, LANES)
            value = read(at_point, point[unit] * LANES, LANES)
            if first_pool <= unit < first_pool + pool:
                # With too few candidates, NaN sends the resample to the general path.
                use = where(available < neighbors, np.nan, value * widen(own, np.float64))
                write(uses, (group * pool + unit - first_pool) * LANES, use)
            else:
                write(matched, held + unit * LANES, where(value > 0.0, own, 0))
        _add_sums(matched, uses, group, residual, first_focal, first_pool, sign, out)
    return matched, uses


@inlined
def _share(
    points: Ints,
    distances: Floats,
    row: int,
    source: int,
    counts: Floats,
    search: tuple[float, float, int],
    out: Floats,
) -> None:
    """Do as ``search.walk`` does for one point, in all lanes.

    ``out`` gets the size of the match set at the source, and the use of one copy at each match.
    """
    (slack, reach, neighbors), own = search, read(counts, source * LANES, LANES)
    radius = where(own > 0.0, filled(min(widened(reach, slack), 1e300), LANES), -1.0)
    size, depth = filled(0.0, LANES), 0
    while depth < points.shape[1] and as_bits(radius >= distances[row, depth]):
        there = read(counts, points[row, depth] * LANES, LANES)
        size += where(radius >= distances[row, depth], there, 0.0)
        tie = widened(distances[row, depth], slack)
        radius = where(size >= neighbors, where(radius < tie, radius, tie), radius)
        depth += 1
    ran_out = radius >= distances[row, -1]
    write(out, source * LANES, where(ran_out, filled(1.0, LANES), size))
    share = where(ran_out, 0.0, where(size > 0.0, own / size, 0.0))
    for rank in range(depth):
        at = points[row, rank] * LANES
        write(out, at, read(out, at, LANES) + where(radius >= distances[row, rank], share, 0.0))


@inlined
def _add_sums(
    matched: Copies,
    uses: Any,
    group: int,
    residual: Floats,
    first_focal: int,
    first_pool: int,
    sign: int,
    out: Floats,
) -> None:
    """Add each lane's differences, its matched copies, and its lost ones: matched but not used."""
    units, pool = matched.shape[1], uses.shape[1]
    for lane in range(0, LANES, _PART):
        at = (group * units + first_focal) * LANES + lane
        own, count = _weighted(matched, at, residual, first_focal, units - pool)
        at = group % len(uses) * pool * LANES + lane
        other, used = _weighted(uses, at, residual, first_pool, pool)
        at = group * SUMS * LANES + lane
        write(out, at, read(out, at, _PART) + (own - other) * sign)
        write(out, at + LANES, read(out, at + LANES, _PART) + count)
        write(out, at + 2 * LANES, read(out, at + 2 * LANES, _PART) + (count - used))


@inlined
def _weighted(weights: Any, start: int, values: Floats, first: int, count: int) -> Any:
    """Return, in some lanes, the weighted sum of some values, and the sum of the weights."""
    total, mass = filled(0.0, _PART), widen(read(weights, start, _PART), np.uint32) * 0
    for at in range(count):
        weight = widen(read(weights, start + at * LANES, _PART), np.uint32)
        total = multiply_add(widen(weight, np.float64), values[np.uint64(first + at)], total)
        mass += weight
    return total, widen(mass, np.float64)


@kernel
def _corrections(imbalance: Floats, moments: Floats, ridge: float) -> Floats:
    """Solve each resample's regression, and apply it to the imbalance. NaN if it is collinear."""
    groups, terms, _ = imbalance.shape
    out, gram, slopes = np.empty((groups, LANES)), np.empty((terms, terms)), np.empty(terms)
    for resample in range(out.size):
        group, lane, at = resample // LANES, resample % LANES, 0
        for row in range(terms):
            for column in range(row + 1):
                gram[row, column] = moments[group, at, lane]
                at += 1
        for row in range(terms):
            slopes[row] = moments[group, at + row, lane]
        out[group, lane] = np.nan if regress(gram, slopes, ridge) else 0.0
        for row in range(terms):
            out[group, lane] += imbalance[group, row, lane] * slopes[row]
    return out
