"""The basis of ``correction=series``, whose size is chosen by leave-one-out cross-validation.

The candidate bases are nested: a constant, linear terms, squares, products of pairs (for up to six
covariates), cubes, and then cubic splines with 1, 3, 7 and 15 knots at each covariate's quantiles.
Terms that add nothing, such as the powers of an indicator, are passed over.
"""

from collections.abc import Iterator

import numpy as np

from matchboot.core.arrays import Floats

_MAX_TERMS = 100
_MAX_BASIS_VALUES = 40_000_000  # rows times terms, which bounds the memory at 320 MB
_UNITS_PER_TERM = 5  # the fewest units of the arm for each term of the basis
_MAX_COVARIATES_FOR_PRODUCTS = 6
# A column is passed over if orthogonalising leaves at most this share of its norm.
_COLLINEAR = 1e-7
_MAX_LEVERAGE = 0.99  # at this leverage, one unit alone would fix a coefficient
_ROUNDING = 1e-20  # a gain below this share of the mean squared outcome is only rounding error


def choose_series(x: Floats, outcome: Floats, arm_units: slice, weights: Floats) -> Floats:
    """Return the best basis for one arm's outcome, with a row for each of the N rows of ``x``.

    ``x`` is N x k. ``outcome`` and ``weights`` cover only the rows ``arm_units``, and the weights
    have the mean 1. The basis is orthonormal on those rows under those weights.

    Linear terms are always kept if the arm is large enough, because matching leaves a bias in their
    direction however poorly they predict. A larger basis must lower the cross-validated error by
    more than the standard error of the gain, so that noise does not choose it.
    """
    max_terms = min(_MAX_TERMS, max(_MAX_BASIS_VALUES // len(x), x.shape[1] + 1))
    max_terms = max(1, min(max_terms, len(outcome) // _UNITS_PER_TERM))
    clipped = np.clip(x, x[arm_units].min(axis=0), x[arm_units].max(axis=0))
    fit = _GrowingFit(len(x), max_terms, outcome, arm_units, weights)

    n_linear = 1  # the counts of terms include the constant
    n_best = 1
    best_errors = None
    for block in _term_blocks(clipped, arm_units):
        if fit.n_terms + len(block) > max_terms:
            break
        for column in block:
            fit.add_term(column)
        errors = fit.leave_one_out_errors()
        if best_errors is None:  # the first block has the linear terms
            n_linear = fit.n_terms
        if best_errors is None or _is_clear_gain(best_errors - errors, outcome):
            n_best = fit.n_terms
            best_errors = errors

    # The basis was built from x clipped to the arm's range, so every term is constant beyond that
    # range. Let the linear terms alone extrapolate, by adding back what the clipping took off.
    basis = fit.basis
    design = np.column_stack([np.ones(len(outcome)), x[arm_units]])
    linear_terms = basis[1:n_linear, arm_units].T
    coefficients = np.linalg.lstsq(design.T @ design, design.T @ linear_terms)[0]
    slopes = coefficients[1:]
    basis[1:n_linear] += ((x - clipped) @ slopes).T
    return np.ascontiguousarray(basis[:n_best].T)


class _GrowingFit:
    """A weighted regression on an orthonormal basis, to which terms are added one at a time.

    The first ``n_terms`` rows of ``basis`` are the terms, and it has a column for every unit.
    """

    def __init__(
        self, n_rows: int, max_terms: int, outcome: Floats, arm_units: slice, weights: Floats
    ) -> None:
        self.basis = np.empty((max_terms, n_rows))
        self.basis[0] = 1 / np.sqrt(len(outcome))
        self.n_terms = 1
        self._arm_units = arm_units
        self._weights = weights
        self._root_weights = np.sqrt(weights)
        self._residuals = self._root_weights * (outcome - (weights * outcome).mean())
        self._leverage = weights / len(outcome)

    def add_term(self, column: Floats) -> None:
        """Add the part of a column that is orthogonal to the basis.

        Add nothing if that part is negligible, or if it would give some unit a leverage near 1.
        """
        units = self._arm_units
        terms = self.basis[: self.n_terms]
        original_norm = np.linalg.norm(self._root_weights * column[units])
        for _ in range(2):  # Gram-Schmidt is accurate when it is done twice
            projections = terms[:, units] @ (self._weights * column[units])
            column = column - projections @ terms
        norm = np.linalg.norm(self._root_weights * column[units])
        if norm <= _COLLINEAR * original_norm:
            return

        self.basis[self.n_terms] = column / norm
        direction = self._root_weights * self.basis[self.n_terms, units]
        leverage = self._leverage + direction**2
        if leverage.max() < _MAX_LEVERAGE:
            self._residuals = self._residuals - (direction @ self._residuals) * direction
            self._leverage = leverage
            self.n_terms += 1

    def leave_one_out_errors(self) -> Floats:
        """Return w (r / (1 - h))^2 for each unit, from its weight, residual and leverage."""
        return np.asarray((self._residuals / (1 - self._leverage)) ** 2)


def _is_clear_gain(gains: Floats, outcome: Floats) -> bool:
    """Whether the units' mean gain in squared error exceeds its standard error."""
    rounding = _ROUNDING * float(outcome @ outcome) / len(outcome)
    return bool(gains.mean() > gains.std() / np.sqrt(len(gains)) + rounding)


def _term_blocks(x: Floats, arm_units: slice) -> Iterator[list[Floats]]:
    """Yield the columns that each basis of the sequence adds to the basis before it."""
    columns = list(x.T)
    yield columns
    yield [column * column for column in columns]
    if 1 < len(columns) <= _MAX_COVARIATES_FOR_PRODUCTS:
        products = []
        for position, column in enumerate(columns):
            products += [column * earlier for earlier in columns[:position]]
        yield products
    yield [column * column * column for column in columns]

    sorted_arm = np.sort(x[arm_units], axis=0)
    for n_pieces in (2, 4, 8, 16):
        # The knots at even multiples of 1/n_pieces are already in the earlier blocks.
        knot_rows = np.arange(1, n_pieces, 2) * len(sorted_arm) // n_pieces
        splines = []
        for column, knots in zip(columns, sorted_arm[knot_rows].T, strict=True):
            for knot in knots:
                excess = np.maximum(column - knot, 0)
                splines.append(excess * excess * excess)
        yield splines
