"""A search for steps, bends and their products, as in Friedman's (1991) regression splines.

A smooth process misses a jump, and a product of a few covariates among many. This finds such terms
with no random numbers, and takes only those that noise would hardly ever produce.

Each *sweep* shortlists some terms (``factors.py``), and adds the best of them one by one.
"""

from collections.abc import Callable, Iterator

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.models.fixed_effects import FixedEffects
from matchboot.models.learned.cluster_noise import ClusterNoise
from matchboot.models.learned.factors import Candidates, Term
from matchboot.models.random_slopes import RandomSlopes

_FEWEST_ROWS = 50
_ROWS_PER_TERM = 10
_MOST_SWEEPS = 14
_MOST_TERMS = 80
_MOST_FACTORS = 3
_MOST_PARENTS = 40
_PER_FACTOR = 4  # what each further factor adds to the squared t that a term needs
_TIE = 1e-7  # Terms whose gains differ by less than this share count as equally good.


def search(
    x: Floats,
    outcome: Floats,
    given: Floats,
    *,
    ease: float = 0,
    strata: FixedEffects | None = None,
    slopes: Floats | None = None,
    clusters: ClusterNoise | None = None,
) -> list[Term]:
    """Return the terms in ``x`` that add clearly to a regression on the ``given`` columns.

    A term's squared t, by the usual and by the robust SE, must pass twice the logarithm of the
    number of factors tried (Foster and George 1994), less ``ease``. Each of the ``strata`` has a
    free level in that regression, and a random slope on each column of ``slopes``. Each of the
    ``clusters`` has a random intercept.
    """
    degrees = len(x) if strata is None else strata.degrees + 1  # The constant is a given column.
    most = min(_MOST_TERMS, (degrees - given.shape[1]) // _ROWS_PER_TERM)
    if degrees < _FEWEST_ROWS or most < 1 or not np.ptp(x, axis=0).any():
        return []
    whitened = _whitener(strata, slopes, clusters)
    outcome = whitened(outcome)
    given = whitened(given)
    if strata is not None:
        given = np.column_stack([np.ones(len(x)), given])

    candidates = Candidates(x)
    regression = _ForwardRegression(given, outcome, degrees)
    given_basis = regression.basis
    threshold = 2 * np.log(len(candidates.factors) + 20) - ease
    first_parents = candidates.first_parents(regression.residuals, outcome)
    chosen: list[Term] = []
    for _ in range(_MOST_SWEEPS):
        if regression.residuals @ regression.residuals <= 1e-12 * (outcome @ outcome):
            break
        latest_parents = list(dict.fromkeys(_parents(chosen)))[:_MOST_PARENTS]
        parents = list(dict.fromkeys(first_parents + latest_parents))
        tried = list(dict.fromkeys(candidates.shortlist(parents, regression.residuals)))
        values = candidates.evaluate(tried)
        sizes = np.einsum("ij,ij->j", values, values)
        thresholds = threshold + _PER_FACTOR * (np.array([len(term) for term in tried]) - 1)
        added = regression.add_best(whitened(values), sizes, thresholds, most - len(chosen))
        chosen += [tried[place] for place in added]
        if not added or len(chosen) == most:
            break

    values = whitened(candidates.evaluate(chosen))
    kept = _still_needed(values, outcome, given_basis, threshold / 2, degrees)
    return [chosen[place] for place in kept]


def _whitener(
    strata: FixedEffects | None, slopes: Floats | None, clusters: ClusterNoise | None
) -> Callable[[Floats], Floats]:
    """Return the function that takes the strata's and the clusters' effects out of some columns."""
    random_slopes = None if strata is None or slopes is None else RandomSlopes(slopes, strata)

    def whitened(values: Floats) -> Floats:
        if strata is not None:
            values = strata.centred(values)
        if random_slopes is not None:
            values = random_slopes.times_covariance(values, -0.5)
        if clusters is not None:
            values = clusters.whitened(values)
        return values

    return whitened


class _ForwardRegression:
    """Least squares to which columns are added. ``basis`` is orthonormal, and spans the columns."""

    def __init__(self, given: Floats, outcome: Floats, degrees: int) -> None:
        eigenvalues, eigenvectors = np.linalg.eigh(given.T @ given)
        is_spanned = eigenvalues > 1e-10 * eigenvalues[-1]
        self.basis = given @ (eigenvectors[:, is_spanned] / np.sqrt(eigenvalues[is_spanned]))
        self.residuals = outcome - self.basis @ (outcome @ self.basis)
        self._degrees = degrees

    def add_best(self, columns: Floats, sizes: Floats, thresholds: Floats, most: int) -> list[int]:
        """Add the best columns while their squared t passes its threshold. Return their positions.

        A column counts as already spanned if only a tiny share of its ``sizes`` is left. Those are
        the sums of squares before anything was taken out.
        """
        columns = columns - self.basis @ (self.basis.T @ columns)
        added: list[int] = []
        while len(added) < most:
            squares = columns * columns
            norms = squares.sum(axis=0)
            moments = self.residuals @ columns
            noise = self.residuals @ self.residuals / (self._degrees - self.basis.shape[1])
            robust_variances = self.residuals**2 @ squares * (len(columns) / self._degrees)
            variances = np.maximum(noise * norms, robust_variances)  # of the moments
            is_clear = (moments**2 > thresholds * variances) & (norms > 1e-6 * sizes)
            if not is_clear.any():
                break
            explained = moments**2 / (norms + 1e-300)
            gains = np.where(is_clear, explained - thresholds * noise, -np.inf)
            # Terms often add the very same, as a step's two sides do. Rounding must not choose.
            best = int(np.argmax(gains + _TIE * explained >= gains.max()))

            direction = columns[:, best] / np.sqrt(norms[best])
            columns -= np.outer(direction, direction @ columns)
            self.residuals = self.residuals - direction * (direction @ self.residuals)
            self.basis = np.column_stack([self.basis, direction])
            added.append(best)
        return added


def _parents(chosen: list[Term]) -> Iterator[Term]:
    """Yield what a further factor may multiply: the latest terms, their parts and their mirrors."""
    for term in reversed(chosen):
        if len(term) < _MOST_FACTORS:
            yield term
        if len(term) > 1:
            for left_out in range(len(term)):
                yield term[:left_out] + term[left_out + 1 :]
        elif term[0].shape != "line":
            yield (term[0]._replace(side=-term[0].side),)


def _still_needed(
    columns: Floats, outcome: Floats, given_basis: Floats, threshold: float, degrees: int
) -> list[int]:
    """Drop, one by one, the terms that later ones have made needless. Return the others' places."""
    outcome = outcome - given_basis @ (outcome @ given_basis)
    columns = columns - given_basis @ (given_basis.T @ columns)
    columns /= np.linalg.norm(columns, axis=0)
    gram = columns.T @ columns
    moments = outcome @ columns
    kept = list(range(len(gram)))
    while kept:
        inverse = np.linalg.inv(gram[np.ix_(kept, kept)] + 1e-10 * np.eye(len(kept)))
        coefficients = inverse @ moments[kept]
        residual_degrees = degrees - given_basis.shape[1] - len(kept)
        noise = (outcome @ outcome - coefficients @ moments[kept]) / residual_degrees
        explained = coefficients**2 / inverse.diagonal()
        if explained.min() > threshold * noise:
            break
        del kept[int(explained.argmin())]
    return kept
