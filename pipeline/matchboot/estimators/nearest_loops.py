"""The compiled loops over units that a fit of ``nearest`` runs in every replication.

Arrays over units are in the order of the matching's ``space``, with the controls first. Units of
one arm with equal covariates share a *point*, and matches link points. ``NearestFit`` defines
``mass``, ``uses`` and a pool. These loops cannot allocate arrays, so the caller passes in the
arrays that they fill.
"""

from typing import Any

import numpy as np

from matchboot.compiled.jit import in_place
from matchboot.compiled.jit_modes import python_fallback
from matchboot.core.arrays import Bools, Floats, Ints

unsigned: Any = np.uint64  # An unsigned index spares numba's check for negative indices.


@python_fallback
@in_place
def fill_differences(
    link_source: Ints,
    link_target: Ints,
    set_sizes: Ints,
    point_of_unit: Ints,
    residuals: Floats,
    focal_start: int,
    focal_stop: int,
    point_sums: Floats,
    set_sums: Floats,
    differences: Floats,
) -> float:
    """Fill in the ``differences`` of one arm's units, and return their sum.

    The arm runs from ``focal_start`` to ``focal_stop``. A unit's difference is its residual less
    the mean residual of its match set, with the sign reversed for a control. A unit with no match
    is skipped.

    Link i puts the point ``link_target[i]`` in the match set of the point ``link_source[i]``.
    ``set_sizes`` counts the units in each point's set. ``point_sums`` and ``set_sums`` are work
    space with an entry for each point, and must start as zeros.
    """
    for unit in range(len(differences)):
        point_sums[unsigned(point_of_unit[unit])] += residuals[unit]
    for link in range(len(link_source)):
        set_sums[unsigned(link_source[link])] += point_sums[unsigned(link_target[link])]

    sign = -1.0 if focal_start == 0 else 1.0  # The arm that starts at 0 is the controls.
    total = 0.0
    for unit in range(unsigned(focal_start), unsigned(focal_stop)):
        point = unsigned(point_of_unit[unit])
        if set_sizes[point] > 0:
            differences[unit] = sign * (residuals[unit] - set_sums[point] / set_sizes[point])
            total += differences[unit]
    return total


@python_fallback
@in_place
def add_residual_terms(
    outcome: Floats,
    fitted: Floats,
    mass: Bools | Floats,
    uses: Floats,
    pool_start: int,
    pool_stop: int,
    sign: int,
    terms: Floats,
) -> None:
    """Add sign * weight * (outcome - fitted) to each unit's term, for the correction of one pool.

    The weight is minus the ``uses`` for a unit of the pool, and the ``mass`` for any other unit.
    """
    for unit in range(len(terms)):
        in_pool = pool_start <= unit < pool_stop
        weight = -uses[unit] if in_pool else 1.0 * mass[unit]
        terms[unit] += sign * weight * (outcome[unit] - fitted[unit])


@python_fallback
@in_place
def center_and_scale(terms: Floats, mass: Bools | Floats, n_matched: int) -> None:
    """Make the terms sum to 0, and divide them by ``n_matched``, which is the sum of ``mass``.

    The terms' sum is subtracted from the units in proportion to their ``mass``.
    """
    total = 0.0
    for term in terms:
        total += term
    mean = total / n_matched
    for unit in range(len(terms)):
        terms[unit] = (terms[unit] - mass[unit] * mean) * (1 / n_matched)
