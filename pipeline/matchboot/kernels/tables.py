"""Rematching the resamples of a small sample with NumPy alone, so that nothing is compiled.

It finds the same outcome weights as ``rematch_loop``, which gives the formulas, but for all
resamples at once. A *table* lists every candidate for every focal point, nearest first. A *search*
is one focal point in one resample. All searches step down the table together, and each drops out
when its match set is certain. The package's docstring defines the other terms.
"""

import numpy as np

from matchboot.compiled.algebra import ALIASED
from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.kernels.inputs import RematchInputs
from matchboot.matching.search import Neighbors, tie_radius
from matchboot.matching.space import Space
from matchboot.resampling.base import Resamples


class TableRematcher:
    """Repeats one fit on resamples, from a table for each arm that supplies matches."""

    def __init__(self, inputs: RematchInputs) -> None:
        self._inputs = inputs
        self._space = inputs.space
        pools = np.flatnonzero(inputs.is_pool).tolist()
        self._tables = {pool: _distance_table(inputs.space, pool) for pool in pools}

    def estimates(self, resamples: Resamples) -> Floats:
        """Return the estimate on each resample, or NaN where it gives none."""
        inputs = self._inputs
        copies = self._count_copies(resamples)
        weights, is_matched = self.weights(copies)
        terms = weights * inputs.residual + is_matched * inputs.fitted_effect
        n_matched = (copies * is_matched).sum(axis=1)
        return np.asarray((copies * terms).sum(axis=1) / n_matched.clip(1))

    def distances(self, resamples: Resamples, reference: Floats) -> Floats:
        """Return what ``Rematching.distances`` does."""
        copies = self._count_copies(resamples)
        weights, is_matched = self.weights(copies)
        arm_of_unit = (self._space.point >= self._space.first_treated).astype(np.int64)
        is_in_pool = self._inputs.is_pool[arm_of_unit]
        n_matched = (copies * is_matched).sum(axis=1)
        unit_weights = copies * weights * is_in_pool / n_matched.clip(1)[:, None]
        return np.asarray(((unit_weights - reference) ** 2).sum(axis=1))

    def weights(self, copies: Ints) -> tuple[Floats, Bools]:
        """Return the weight of one copy of each unit, and whether the unit has a match.

        All three arrays have the shape (resamples, units). A failed resample's weights are NaN.
        """
        inputs = self._inputs
        space = self._space
        first_units = np.cumsum(space.counts) - space.counts
        counts = np.add.reduceat(copies, first_units, axis=1)  # shape (resamples, points)
        is_treated = np.arange(len(space.row)) >= space.first_treated
        weights = np.zeros(counts.shape)
        is_matched = np.zeros(counts.shape, np.bool_)
        for pool in self._tables:
            is_candidate = is_treated == pool
            has_match, uses = self._match(pool, counts)
            arm_weights = has_match - uses
            if inputs.n_terms[pool]:
                if inputs.is_weighted_by_uses:
                    fitting_weights = uses
                else:
                    fitting_weights = is_candidate.astype(np.float64)
                arm_weights -= fitting_weights * self._regression_weights(
                    pool, counts * arm_weights, counts * fitting_weights
                )
            lacks_candidates = counts @ is_candidate < inputs.neighbors
            lacks_focal_units = counts @ ~is_candidate == 0
            arm_weights[lacks_candidates | lacks_focal_units] = np.nan
            sign = 1 - 2 * pool
            weights += sign * arm_weights
            is_matched |= has_match
        weights[~is_matched.any(axis=1)] = np.nan
        return weights[:, space.point], is_matched[:, space.point]

    def _count_copies(self, resamples: Resamples) -> Ints:
        """Return how many times each resample holds each unit, shape (resamples, units)."""
        n_resamples = resamples.n_resamples
        n_units = len(self._space.point)
        row_starts = np.repeat(np.arange(n_resamples) * n_units, np.diff(resamples.starts))
        copies = np.bincount(row_starts + resamples.units, minlength=n_resamples * n_units)
        return copies.reshape(n_resamples, n_units)

    def _match(self, pool: int, counts: Ints) -> tuple[Bools, Floats]:
        """Return which points have a match, and the uses K of one copy at each point.

        All three arrays have the shape (resamples, points). A *place* is a flat index into them.
        """
        focal = self._space.arm(1 - pool)
        table = self._tables[pool]
        flat_counts = counts.reshape(-1)

        # Each of these has a value for each search.
        resample, column = np.nonzero(counts[:, focal])
        row_start = resample * counts.shape[1]
        slack = self._space.slack[focal[column]]
        radius = tie_radius(self._space.reach, slack)
        set_size = np.zeros(len(column), np.int64)

        # Each step records which searches found a candidate, and the places of those candidates.
        finders = [np.empty(0, np.int64)]
        match_places = [np.empty(0, np.int64)]
        active = np.arange(len(column))
        for points, distances in zip(table.point, table.distance, strict=True):
            active = active[distances[column[active]] <= radius[active]]
            if not len(active):
                break
            places = row_start[active] + points[column[active]]
            hits = np.flatnonzero(flat_counts[places])
            grown = active[hits]
            hit_places = places[hits]
            finders.append(grown)
            match_places.append(hit_places)
            set_size[grown] += flat_counts[hit_places]
            # A set that is large enough can take in only candidates that tie with this one.
            full = grown[set_size[grown] >= self._inputs.neighbors]
            radius[full] = np.minimum(
                radius[full], tie_radius(distances[column[full]], slack[full])
            )

        focal_places = row_start + focal[column]
        has_match = np.zeros(flat_counts.shape, np.bool_)
        has_match[focal_places] = set_size > 0
        shares = flat_counts[focal_places] / set_size.clip(1)
        uses = np.bincount(
            np.concatenate(match_places),
            weights=shares[np.concatenate(finders)],
            minlength=len(flat_counts),
        )
        return has_match.reshape(counts.shape), uses.astype(np.float64).reshape(counts.shape)

    def _regression_weights(self, pool: int, signed_counts: Floats, masses: Floats) -> Floats:
        """Return x' G^-1 d at each point, or NaN for a resample whose terms are collinear.

        ``signed_counts`` is a matched focal point's copies, and minus the uses of all of a
        candidate's copies. ``masses`` is each point's total weight in the regression. With x a
        point's row of the basis, the imbalance is d = sum(signed_counts * x), and
        G = sum(masses * x x'), plus the ridge. All three arrays have the shape (resamples, points).
        """
        n_terms = int(self._inputs.n_terms[pool])
        basis = self._inputs.basis[pool, :, :n_terms]
        gram = np.stack([masses @ (basis * column[:, None]) for column in basis.T], axis=1)
        penalized = np.arange(1, n_terms)  # all terms but the constant
        gram[:, penalized, penalized] += self._inputs.ridge[pool]
        is_collinear = _is_collinear(gram)
        gram[is_collinear] = np.eye(n_terms)  # so that the other resamples can still be solved
        imbalance = signed_counts @ basis
        solutions = np.linalg.solve(gram, imbalance[..., None])[..., 0]
        solutions = np.where(is_collinear[:, None], np.nan, solutions)
        return np.asarray(solutions @ basis.T)


def _distance_table(space: Space, pool: int) -> Neighbors:
    """List all candidates for each focal point, in arrays of shape (candidates, focal points).

    Row 0 holds each focal point's nearest candidate, row 1 its second nearest, and so on.
    """
    focal = space.arm(1 - pool)
    candidates = space.arm(pool)
    squares = sum((axis[focal, None] - axis[candidates]) ** 2 for axis in space.z.T)
    distances = np.sqrt(squares)
    order = distances.argsort(axis=1)
    sorted_distances = np.take_along_axis(distances, order, axis=1)
    return Neighbors(candidates[order].T.copy(), sorted_distances.T.copy())


def _is_collinear(gram: Floats) -> Bools:
    """Return whether each Gram matrix, shape (resamples, terms, terms), has an aliased column.

    Gaussian elimination leaves on the diagonal what the earlier terms do not explain, which is
    the quantity that ``cholesky`` tests.
    """
    reduced = gram.copy()
    is_collinear = np.zeros(len(gram), np.bool_)
    for term in range(gram.shape[1]):
        unexplained = reduced[:, term, term]
        is_collinear |= ~(unexplained > ALIASED * gram[:, term, term])
        pivot = np.where(is_collinear, np.inf, unexplained)
        pivot_row = reduced[:, term] / pivot[:, None]
        reduced[:, term + 1 :] -= reduced[:, term + 1 :, term, None] * pivot_row[:, None]
    return is_collinear
