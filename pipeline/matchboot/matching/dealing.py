"""Turning the weights of two arms into matched sets.

Sort each arm by its stratum and its score, and lay its units' weights end to end on a line. The two
lines are equally long, and so is each stratum's part of them. A unit is then matched with the units
of the other arm that lie beside it, each by the length that they share.
"""

import numpy as np

from matchboot.core.arrays import Bools, Floats, Ints

_ROUNDING = 1e-13  # A shared length below this is no link.


def deal(
    weights: Floats, heads_a_set: Bools, strata: Ints, score: Floats
) -> tuple[Ints, Ints, Floats]:
    """Return each link's unit, its match, and the match's share of that unit's set.

    The ``weights`` add up to 1 in each arm, and ``heads_a_set`` marks one of the arms. There are
    fewer links than units, and a unit with no weight is in none.
    """
    order = np.lexsort((score, strata))
    order = order[weights[order] > 0]
    heads = order[heads_a_set[order]]
    others = order[~heads_a_set[order]]
    head_ends = weights[heads].cumsum()
    other_ends = weights[others].cumsum()

    ends = np.union1d(head_ends, other_ends)
    lengths = np.diff(ends, prepend=0)
    units = heads[head_ends.searchsorted(ends).clip(max=len(heads) - 1)]
    matches = others[other_ends.searchsorted(ends).clip(max=len(others) - 1)]
    is_link = (lengths > _ROUNDING) & (strata[units] == strata[matches])
    units = units[is_link]
    lengths = lengths[is_link]
    return units, matches[is_link], lengths / np.bincount(units, lengths)[units]
