"""The kernels that rematch one resample at a time. The package's docstring defines the terms.

The estimate is linear in the outcomes, and so is found by way of their weights. For each resample:

1. ``count_points`` counts the copies at each point, and lists the points that are present.
2. ``_refit_score`` moves the points, if a propensity score is refitted.
3. ``weigh_points`` matches them, and finds the weight w of one copy's outcome at each point.
4. ``_sum_outcomes`` gives the estimate, sum_i (w_i r_i + f_i t_i) / sum_i f_i.

Here i runs over the resample's copies, r is the residual, t the fitted effect, and f is 1 for a
focal unit that has a match and otherwise 0. With no regression, w = f + K for a treated unit and
w = -(f + K) for a control, where K is the uses of one copy.

For example, let the ATT's resample hold three treated copies, all nearest to a control that it
holds twice. Their match set has the size 2. Each treated copy has w = 1, and each copy of the
control has K = 3 / 2 and w = -3 / 2.
"""

from typing import Any, NamedTuple

import numpy as np

from matchboot.compiled.algebra import rank_order, regress
from matchboot.compiled.jit import kernel, subroutine
from matchboot.compiled.vectors import U
from matchboot.core.arrays import Floats, Indices, Ints
from matchboot.kernels.inputs import RematchInputs
from matchboot.kernels.resample_se import StandardErrorInputs, standard_error
from matchboot.matching.search import Neighbors, sweep, walk
from matchboot.matching.space import Space
from matchboot.models.logit import refit_index, refitted_probabilities
from matchboot.resampling.base import Resamples, largest_size

# The rows of ``links``. Each column is a *link*: a focal point, and one point of its match set.
_FOCAL = 0
_MATCH = 1


class ScoreRefit(NamedTuple):
    """What it takes to fit the propensity score again."""

    regressors: Floats  # shape (terms, points)
    start: Floats  # shape (terms,): the sample's coefficients
    scale: float  # a score times this is a coordinate
    # See ``Logit.is_coarse``. None stands for False, and lets numba leave the branch out.
    is_coarse: bool | None


class PointArrays(NamedTuple):
    """The state of one resample, with a value for each point. The next resample reuses it."""

    counts: Ints  # the copies at the point; all 0 between two resamples
    present: Ints  # begins with the points that have a copy, controls first, each arm sorted
    set_size: Ints  # the copies in the point's match set; 0 if it has none
    uses: Floats  # K, of one copy
    weight: Floats  # w, of one copy


@kernel
def new_point_arrays(n_points: int) -> PointArrays:
    counts = np.zeros(n_points, np.int64)
    present = np.empty(n_points + 1, np.int64)
    set_size = np.zeros(n_points, np.int64)
    uses = np.zeros(n_points)
    weight = np.zeros(n_points)
    return PointArrays(counts, present, set_size, uses, weight)


@kernel
def rematch_each(
    inputs: RematchInputs,
    lists: Neighbors,
    resamples: Resamples,
    reference: Floats,
    se_inputs: StandardErrorInputs | None,
    score: ScoreRefit | None,
) -> tuple[Floats, Floats]:
    """Return each resample's estimate, and a second statistic. Both are NaN where it fails.

    With ``se_inputs`` the statistic is the SE. Otherwise it is the squared distance of the outcome
    weights from ``reference``, or 0 if ``reference`` is empty. With ``score``, the propensity score
    is refitted. numba compiles the branch of an optional argument only when it is not None.
    """
    units, starts = resamples
    n_resamples = len(starts) - 1
    estimates = np.empty(n_resamples)
    statistics = np.empty(n_resamples)
    arrays = new_point_arrays(len(inputs.space.row))
    links = np.empty((2, largest_size(resamples)), np.int64)
    copies_seen = np.zeros(len(reference), np.int64)
    z = inputs.space.z
    if score is not None:
        z = z.copy()
    for number in range(n_resamples):
        resample = units[starts[number] : starts[number + 1]]
        n_control_points, n_points = count_points(inputs.space, resample, arrays)
        can_match = 0 < n_control_points < n_points
        if score is not None:  # noqa: SIM102 (numba drops only a branch on None alone)
            if can_match:
                can_match = _refit_score(inputs.space, score, arrays, n_control_points, n_points, z)
        n_matched = 0
        if can_match:
            links, n_matched = weigh_points(
                inputs, z, lists, arrays, n_control_points, n_points, links
            )
        estimate, distance = _sum_outcomes(
            inputs, arrays, resample, n_matched, reference, copies_seen
        )
        estimates[number] = estimate
        statistics[number] = distance
        if se_inputs is not None:  # noqa: SIM102
            if n_matched:
                statistics[number] = standard_error(
                    se_inputs, resample, arrays.set_size, arrays.uses, estimate
                )
    return estimates, statistics


@kernel
def count_points(space: Space, resample: Indices, arrays: PointArrays) -> tuple[int, int]:
    """Fill in ``arrays.counts`` and ``arrays.present``.

    Return how many of the controls' points are present, and how many points are present in all.
    """
    counts = arrays.counts
    present = arrays.present
    point_of_unit = space.point
    for unit in resample:
        counts[U(point_of_unit[unit])] += 1
    n_points = 0
    n_control_points = 0
    for point in range(len(counts)):
        if point == space.first_treated:
            n_control_points = n_points
        # To avoid a branch, every point is written down, and the next overwrites an absent one.
        present[U(n_points)] = point
        n_points += counts[point] > 0
    return n_control_points, n_points


@subroutine
def _refit_score(
    space: Space,
    score: ScoreRefit,
    arrays: PointArrays,
    n_control_points: int,
    n_points: int,
    z: Floats,
) -> bool:
    """Fit the logit again, and write the new scores to ``z``. Return whether the fit worked."""
    points = arrays.present[:n_points].copy()
    linear_index = refit_index(
        score.regressors, score.start, points, arrays.counts, space.first_treated, score.is_coarse
    )
    if not len(linear_index):
        return False
    probabilities = refitted_probabilities(linear_index)
    for place in range(n_points):
        z[points[place], -1] = probabilities[place] * score.scale

    # The search needs each arm sorted by the first coordinate. With exact matching that is the
    # stratum, which is still in order.
    if z.shape[1] == 1:
        for start, stop in ((0, n_control_points), (n_control_points, n_points)):
            order = rank_order(linear_index[start:stop])
            for rank in range(stop - start):
                arrays.present[start + rank] = points[start + order[rank]]
    return True


@kernel
def weigh_points(
    inputs: RematchInputs,
    z: Floats,
    lists: Neighbors,
    arrays: PointArrays,
    n_control_points: int,
    n_points: int,
    links: Ints,
) -> tuple[Ints, int]:
    """Match the points that are present, and fill in their set sizes, uses and weights.

    ``z``, shape (points, coordinates), is where the points lie. ``n_control_points`` and
    ``n_points`` are from ``count_points``. ``links``, shape (2, any), is working room, which the
    searches replace if it is too small. Return ``links`` for the next call, and the number of
    matched copies, which is 0 if the resample gives no estimate.
    """
    counts, present, set_size, uses, weight = arrays
    slack = inputs.space.slack
    reach = inputs.space.reach
    neighbors = inputs.neighbors
    for point in present[:n_points]:
        set_size[point] = 0
        uses[point] = 0.0
        weight[point] = 0.0

    n_matched = 0
    for arm in range(2):
        if not inputs.is_pool[arm]:
            continue
        if arm == 0:
            pool = present[:n_control_points]
            focal = present[n_control_points:n_points]
        else:
            pool = present[n_control_points:n_points]
            focal = present[:n_control_points]
        pool_size = 0
        for point in pool:
            pool_size += counts[point]
        if pool_size < neighbors or not len(focal):
            return links, 0

        # Read the match sets off the lists, and search for those whose lists ran out.
        n_links: Any = np.int64(0)  # for a literal 0, numba would compile the searches again
        unsettled = focal
        if lists.point.shape[1]:
            links, n_links, unsettled = walk(
                lists, focal, slack, counts, focal, neighbors, reach, set_size, links, n_links
            )
        if len(unsettled):
            links, n_links = sweep(
                z, slack, counts, unsettled, pool, neighbors, reach, set_size, links, n_links
            )

        for link in range(n_links):
            focal_point = links[_FOCAL, link]
            uses[links[_MATCH, link]] += counts[focal_point] / set_size[focal_point]
        sign = 1 - 2 * arm
        for point in focal:
            has_match = set_size[point] > 0  # used as 0 or 1, to avoid a branch
            n_matched += counts[point] * has_match
            weight[point] += sign * has_match
        for point in pool:
            weight[point] -= sign * uses[point]
        if inputs.n_terms[arm] and not _add_regression_weights(inputs, arrays, arm, focal, pool):
            return links, 0
    return links, n_matched


@subroutine
def _add_regression_weights(
    inputs: RematchInputs, arrays: PointArrays, arm: int, focal: Ints, pool: Ints
) -> bool:
    """Add the weights through which the pool's refitted regression removes the imbalance.

    With x a row of the basis and c the copies, the imbalance is d = sum_i c_i x_i - sum_j c_j K_j
    x_j, over matched focal points i and candidates j. Let v be K if the regression is weighted by
    the uses, and otherwise 1, and let G = sum_j c_j v_j x_j x_j', plus the ridge. The correction
    is d'b, where b holds the regression's coefficients. It is a weighted sum of the outcomes, in
    which one copy at j has the weight v_j x_j' G^-1 d.

    Return False if the terms are collinear in this resample.
    """
    counts, _, set_size, uses, weight = arrays
    basis = inputs.basis[arm]
    n_terms = inputs.n_terms[arm]
    gram = np.zeros((n_terms, n_terms))
    imbalance = np.zeros(n_terms)
    for point in focal:
        if set_size[point]:
            for term in range(n_terms):
                imbalance[term] += counts[point] * basis[point, term]
    for point in pool:
        fitting_weight = uses[point] if inputs.is_weighted_by_uses else 1.0
        mass = counts[point] * fitting_weight
        if mass:
            for term in range(n_terms):
                imbalance[term] -= counts[point] * uses[point] * basis[point, term]
                weighted_term = mass * basis[point, term]
                for other_term in range(term + 1):
                    gram[term, other_term] += weighted_term * basis[point, other_term]

    n_aliased = regress(gram, imbalance, inputs.ridge[arm])
    if n_aliased:
        return False
    solution = imbalance  # ``regress`` has replaced d with G^-1 d
    sign = 1 - 2 * arm
    for point in pool:
        product = 0.0
        for term in range(n_terms):
            product += basis[point, term] * solution[term]
        fitting_weight = uses[point] if inputs.is_weighted_by_uses else 1.0
        weight[point] -= sign * product * fitting_weight
    return True


@subroutine
def _sum_outcomes(
    inputs: RematchInputs,
    arrays: PointArrays,
    resample: Indices,
    n_matched: int,
    reference: Floats,
    copies_seen: Ints,
) -> tuple[float, float]:
    """Return the estimate and the distance from ``reference``, and clear ``arrays.counts``.

    The distance is sum_i (c_i u_i - reference_i)^2 over all units, where c is the copies and
    u = w / n_matched in an arm that supplies matches, and otherwise 0. With no copies it would be
    sum_i reference_i^2. Raising a unit's copies from k to k + 1 adds u (u (2k + 1) - 2 reference),
    so the loop need not visit absent units. ``copies_seen``, shape (units,), holds k, and is all 0
    before and after.
    """
    counts, _, set_size, _, weight = arrays
    point_of_unit = inputs.space.point
    residual = inputs.residual
    fitted_effect = inputs.fitted_effect
    total = 0.0
    for unit in resample:
        point = U(point_of_unit[unit])
        has_match = set_size[point] > 0  # used as 0 or 1, to avoid a branch
        total += weight[point] * residual[unit] + has_match * fitted_effect[unit]
        counts[point] = 0
    if not n_matched:
        return np.nan, np.nan

    distance = 0.0
    if len(reference):
        for unit in resample:
            arm = int(point_of_unit[unit] >= inputs.space.first_treated)
            u = inputs.is_pool[arm] * weight[point_of_unit[unit]] / n_matched
            distance += u * (u * (2 * copies_seen[unit] + 1) - 2 * reference[unit])
            copies_seen[unit] += 1
        for unit in resample:
            copies_seen[unit] = 0
        distance += np.dot(reference, reference)
    return total / n_matched, distance
