"""The textbook case in one pass: one neighbour on one covariate, where nothing ties.

Each kernel says whether it is sure. If two distances may tie, the general search takes over.
"""

from typing import Any

import numpy as np

from matchboot.compiled.jit import in_place, inlined
from matchboot.compiled.sparing import also_plain
from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.sample import Sample
from matchboot.matching.search import Links
from matchboot.matching.space import ROUNDING, Space

U: Any = np.uint64
INTS, FLOATS = 2, 3  # the rows that ``match`` fills in


def matched_on_line(
    sample: Sample, scale: float, pools: tuple[int, ...]
) -> tuple[Space, Links, Floats, Floats] | None:
    """Return the space of the scaled covariate, the links, and each unit's outcome and uses."""
    n, controls, x = sample.n, sample.n_control, sample.terms("distance").values.reshape(-1)
    ints, floats = np.empty((INTS + 5, n), np.int64), np.empty((FLOATS + 1, n))
    given = x, sample.outcome, sample.treatment, x.argsort(), scale
    if not match(*given, pools[0], pools[-1], ints, floats):
        return None
    first, count = 0 if pools[0] else controls, sum((n - controls, controls)[one] for one in pools)
    _spell_out(first, count, ints, floats)
    order, z = ints[0], floats[0, :, None]
    space = Space(order, ints[2], order, ints[3], controls, z, floats[3], np.inf, np.inf)
    return space, Links(ints[4, :count], ints[5, :count], ints[6]), floats[1], floats[2]


@also_plain
@in_place
def _spell_out(first: int, count: int, ints: Ints, floats: Floats) -> None:
    """Make each unit a point, and link ``count`` from ``first`` on, wrapping past the last."""
    n = ints.shape[1]
    for at in range(n):
        ints[2, at], ints[3, at], floats[3, at] = at, 1, ROUNDING * abs(floats[0, at])
    for link in range(n):
        unit = first + link - n * (first + link >= n)
        ints[4, link], ints[5, link], ints[6, U(unit)] = unit, ints[1, U(unit)], link < count


@also_plain
@in_place
def match(
    x: Floats,
    y: Floats,
    treatment: Bools,
    by_x: Ints,
    scale: float,
    first_pool: int,
    last_pool: int,
    ints: Ints,
    floats: Floats,
) -> bool:
    """Sort the units by arm and by x. Fill in their rows and matches, places, outcomes and uses."""
    order, nearest, z, outcome, uses, n = ints[0], ints[1], floats[0], floats[1], floats[2], len(x)
    controls = n
    for row in range(n):
        controls -= int(treatment[row])
    slack = 4 * ROUNDING * scale * max(abs(x[by_x[0]]), abs(x[by_x[-1]]))
    control, treated, last, is_sure = 0, controls, -np.inf, 0 < controls < n
    for row in by_x:
        arm, place = int(treatment[U(row)]), scale * x[U(row)]
        at = control + arm * (treated - control)
        order[U(at)], z[U(at)], outcome[U(at)], uses[U(at)] = row, place, y[U(row)], 0.0
        nearest[U(at)] = control + treated - at  # for now, the other arm's next unit
        is_sure &= place - last > slack
        control, treated, last = control + 1 - arm, treated + arm, place
    for pool in range(first_pool, last_pool + 1 if is_sure else 0):
        start, stop = (controls, n) if pool else (0, controls)
        for at in range(0 if pool else controls, controls if pool else n):
            right = nearest[U(at)]
            found, lead = _nearer(z, at, right - 1, right, start, stop)
            nearest[U(at)] = found
            uses[U(found)] += 1
            is_sure &= lead > slack
    return is_sure


@also_plain
@in_place
def own_noise(
    z: Floats, outcome: Floats, uses: Floats, start: int, stop: int, is_focal: bool, out: Floats
) -> bool:
    """Fill in two rows for one arm's units: their loads, and their noise by their own neighbours.

    With K uses, a load is K(K - 1), or K(K + 1) if the unit is itself matched. The variance of
    Abadie and Imbens (2006) sums the products.
    """
    slack, is_sure = 4 * ROUNDING * max(abs(z[start]), abs(z[stop - 1])), stop - start > 1
    for at in range(start, stop if is_sure else 0):
        found, lead = _nearer(z, at, at - 1, at + 1, start, stop)
        own, other = outcome[U(at)], outcome[U(found)]
        mean = own / 2 + other / 2
        out[0, U(at)] = uses[U(at)] * (uses[U(at)] + 2 * is_focal - 1)
        out[1, U(at)] = (own - mean) ** 2 + (other - mean) ** 2
        is_sure &= lead > slack
    return is_sure


@inlined
def _nearer(z: Floats, at: int, left: int, right: int, start: int, stop: int) -> tuple[int, float]:
    """Return the nearer of two units, of which one may lie beyond their arm, and its lead."""
    if left < start or right >= stop:
        return right if left < start else left, np.inf
    lead = (z[U(at)] - z[U(left)]) - (z[U(right)] - z[U(at)])
    return left + int(lead > 0) * (right - left), abs(lead)
