"""Weighting matches by their own survey weights, to allow for informative sampling.

Each unit that seeks matches divides its survey weight equally among them. The total that a match
inherits in this way is called its *uses*. Weighted by its uses alone, a match stands for similar
units of the sample, and not for those of the population. So it also counts by its *ratio*

    r = its own weight / the mean weight of the m nearest other units of its arm,

where m is the square root of the arm's size, clipped to the range from 10 to 64 (docs/methods.md,
"Clusters and survey weights"). If that mean included the match's own weight, units with large
weights would count too little, which would leave a bias as large as the standard error.

A *row* is a position in the sample, and a *unit* is a position in the sorted order of ``space.py``.
A *point* stands for all units of one arm with equal covariates. Neighbours are found once for each
point, and the result is then spread to its units.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.core.diagnostics import Diagnostic, failure
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample
from matchboot.core.strata import strata
from matchboot.matching.links import set_means
from matchboot.matching.search import match_sets
from matchboot.matching.space import Space

# The number of neighbours whose weights are averaged is held between these two.
_MIN_NEIGHBORS = 10
_MAX_NEIGHBORS = 64
_POINTS_AT_ONCE = 1 << 17  # searched in one batch, which bounds the memory
_NEGLIGIBLE_SHARE = 1e-9  # a neighbours' mean below this share of a unit's weight counts as 0
# At most this share of all uses may fall in strata with fewer than _MIN_NEIGHBORS units of the arm.
_MAX_THIN_SHARE = 0.25


def weight_ratios(space: Space, arm: int, weights: Floats, uses: Floats) -> Floats:
    """Return r for each unit of one arm, and 1 for the units of the other arm.

    ``arm`` is 0 for the controls and 1 for the treated, and ``weights`` are the survey weights.
    All arrays have an entry for each unit, in the order of the space. The ratios are scaled so
    that sum (uses r) = sum uses in the arm.
    """
    in_arm = (space.point >= space.first_treated) == arm
    n_neighbors = int(np.clip(np.sqrt(np.count_nonzero(in_arm)), _MIN_NEIGHBORS, _MAX_NEIGHBORS))
    wanted_size = n_neighbors + 1  # a unit's set holds the unit too
    set_sizes, set_totals = _neighborhood_weights(space, arm, weights, wanted_size)

    points = space.point[in_arm]
    unit_weights = weights[in_arm]
    sizes = set_sizes[points]
    # A unit is left out of its own mean if its set has the wanted size and reaches beyond its own
    # point. Any other set is a whole small stratum, or a single point. The units of such a set
    # have one common mean, so that their ratios are simply proportional to their weights.
    is_left_out = (sizes >= wanted_size) & (sizes > space.counts[points])
    totals = np.where(is_left_out, set_totals[points] - unit_weights, set_totals[points])
    means = totals / np.where(is_left_out, sizes - 1, sizes)
    # Where the neighbours have no weight, the ratio is 1, or 0 if the unit has none either.
    fallback = np.where(unit_weights == 0, 1.0, unit_weights)
    divisors = np.where(means > _NEGLIGIBLE_SHARE * unit_weights, means, fallback)

    ratios = np.ones(len(weights))
    ratios[in_arm] = unit_weights / divisors
    reweighted_uses = uses[in_arm] @ ratios[in_arm]
    if reweighted_uses == 0:
        raise Unworkable("small-arm", "Every match has weight 0.")
    ratios[in_arm] *= uses[in_arm].sum() / reweighted_uses
    return ratios


def _neighborhood_weights(
    space: Space, arm: int, weights: Floats, wanted_size: int
) -> tuple[Floats, Floats]:
    """Return the number and the total weight of each point's nearest units in its own arm.

    These include the point's own units. Ties can raise the number above ``wanted_size``, and a
    small stratum can hold it below. Both results are 0 for the points of the other arm.
    """
    points = space.arm(arm)
    sizes = np.zeros(len(space.row))
    totals = np.zeros(len(space.row))
    for batch in np.array_split(points, 1 + len(points) // _POINTS_AT_ONCE):
        links = match_sets(space, batch, points, wanted_size, space.width)
        sizes += links.size
        totals += links.size * set_means(links, space, weights)
    return sizes, totals


def stretch_by_ratios(values: Floats, ratios: Floats, uses: Floats) -> Floats:
    """Return c + r (values - c), where c is the mean of the values weighted by uses times r.

    The result has the mean c when it is weighted by ``uses`` alone. So a variance formula that
    knows nothing of the ratios can be applied to the result, and then includes the noise that the
    ratios add. All arrays run over the units of one arm.
    """
    center = np.average(values, weights=uses * ratios)
    return np.asarray(center + ratios * (values - center))


def check_thin_strata(sample: Sample, exact: Sequence[str], uses: Floats) -> Iterator[Diagnostic]:
    """Fail if many matches have too few others in their stratum to be weighted against.

    Here ``uses`` is in the order of the sample's rows.
    """
    stratum_and_arm = 2 * strata(sample, exact) + sample.treatment
    is_thin = np.bincount(stratum_and_arm)[stratum_and_arm] < _MIN_NEIGHBORS
    share = np.average(is_thin, weights=uses)
    if share > _MAX_THIN_SHARE:
        yield failure(
            "weights-in-thin-strata",
            f"{share:.0%} of the matches are in exact strata with under {_MIN_NEIGHBORS} units of "
            "their arm. Their own survey weights then hardly count, which leaves a bias if the "
            "sampling is informative. Match exactly on fewer or coarser columns.",
        )
