"""The building blocks of searched terms: a line, a step or a bend in one covariate.

A *term* is a product of up to three such *factors*. A *parent* is a term that the search may
multiply by one more factor.
"""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from matchboot.core.arrays import Floats

Shape = Literal["line", "step", "bend"]

_KNOTS: dict[Shape, int] = {"step": 9, "bend": 5}  # how many are tried in each covariate
_SHORTLIST = 24  # the products that one sweep of the search looks at closely
_SCREENED = 20 * _SHORTLIST  # the products among which it looks for those
_FIRST_LINES = 16  # the covariates whose lines are parents from the start
_FIRST_STEPS = 6  # and those whose steps are


class Factor(NamedTuple):
    """A covariate less a knot, or a step or a bend on one ``side`` of the knot: 1 or -1."""

    column: int
    shape: Shape
    knot: float
    side: int = 1

    def at(self, x: Floats) -> Floats:
        """Return its value in each row."""
        values = x[:, self.column]
        return _shaped(self.shape, values - self.knot if self.side > 0 else self.knot - values)


Term = tuple[Factor, ...]


def _shaped(shape: Shape, beyond_knot: Floats) -> Floats:
    if shape == "line":
        return beyond_knot
    if shape == "step":
        return (beyond_knot > 0).astype(np.float64)
    return np.maximum(beyond_knot, 0)


def evaluate(terms: Sequence[Term], x: Floats, cache: dict[Factor, Floats] | None = None) -> Floats:
    """Return a column for each term. A ``cache`` keeps the factors' values on these rows."""
    values = np.ones((len(terms), len(x)))
    for term_values, term in zip(values, terms, strict=True):
        for factor in term:
            if cache is None:
                term_values *= factor.at(x)
                continue
            if factor not in cache:
                cache[factor] = factor.at(x)
            term_values *= cache[factor]
    return values.T


class Candidates:
    """The factors that one search tries, with their values on its n rows.

    Screening all products of a parent and a factor takes most of the search's time. It only has to
    rank them roughly, so it works in single precision.
    """

    def __init__(self, x: Floats) -> None:
        self._x = np.asfortranarray(x)
        self._orders = self._x.T.argsort(axis=1, kind="stable")  # a row for each covariate
        self._sorted = np.take_along_axis(self._x.T, self._orders, axis=1)
        self._cache: dict[Factor, Floats] = {}
        self.factors: list[Factor] = []
        varying = np.flatnonzero(np.ptp(self._x, axis=0)).tolist()
        blocks = [self._add_factors(column) for column in varying]
        self._values = np.concatenate(blocks).T  # a column for each factor
        self._squares = self._values**2

    def _add_factors(self, column: int) -> Floats:
        """List one covariate's factors. Return what each adds to a constant, or to a line."""
        values = self._x[:, column]
        ordered = self._sorted[column]
        centred = values - values.mean()
        self.factors.append(Factor(column, "line", float(values.mean())))
        rows = [centred[None]]
        is_graded = ((ordered > ordered[0]) & (ordered < ordered[-1])).any()
        for shape, n_knots in _KNOTS.items() if is_graded else ():
            quantiles = (np.arange(n_knots) + 0.5) / n_knots
            knots = np.unique(ordered[(quantiles * (len(ordered) - 1)).astype(int)])
            knots = knots[knots < ordered[-1]]
            self.factors += [Factor(column, shape, knot) for knot in knots]
            shaped = _shaped(shape, values - knots[:, None])
            if shape == "bend":
                shaped -= np.outer(shaped @ centred / (centred @ centred), centred)
            rows.append(shaped)
        block = np.concatenate(rows)
        return np.asarray(block - block.mean(axis=1, keepdims=True), dtype=np.float32)

    def evaluate(self, terms: Sequence[Term]) -> Floats:
        """Return a column for each term, on the rows of the search."""
        return evaluate(terms, self._x, self._cache)

    def first_parents(self, residuals: Floats, outcome: Floats) -> list[Term]:
        """Return the constant, and lines and steps in the covariates that matter most alone."""
        responses = np.array([residuals, outcome - outcome.mean()], dtype=np.float32)
        strengths = np.abs(responses @ self._values).max(axis=0)
        strengths /= np.linalg.norm(self._values, axis=0) + 1e-9
        line_of = {factor.column: factor for factor in self.factors if factor.shape == "line"}
        columns = dict.fromkeys(self.factors[place].column for place in np.argsort(-strengths))
        lines = [line_of[column] for column in columns]
        steps = [line._replace(shape="step") for line in lines[:_FIRST_STEPS]]
        return [(), *((factor,) for factor in lines[:_FIRST_LINES] + steps)]

    def shortlist(self, parents: list[Term], residuals: Floats) -> Iterator[Term]:
        """Yield the products of a parent and a factor that follow the residuals most closely."""
        parent_values = self.evaluate(parents).T  # a row for each parent
        moments = parent_values * residuals
        masses = parent_values**2
        gains = self._gains(moments, masses)

        # Keep only the best knot for each parent, covariate and shape.
        best: dict[tuple[int, int, Shape], Factor] = {}
        for place in _largest(gains.ravel(), _SCREENED):
            parent, factor_number = divmod(place, len(self.factors))
            factor = self.factors[factor_number]
            best.setdefault((parent, factor.column, factor.shape), factor)
            if len(best) == _SHORTLIST:
                break

        parent_numbers = np.array([parent for parent, _, _ in best])
        columns = np.array([column for _, column, _ in best])
        places = self._orders[columns] + len(self._x) * parent_numbers[:, None]
        cuts = _best_cuts(self._sorted[columns], moments.take(places), masses.take(places))
        for parent, factor, cut in zip(parent_numbers, best.values(), cuts.tolist(), strict=True):
            yield from _variants(parents[parent], factor, cut)

    def _gains(self, moments: Floats, masses: Floats) -> Floats:
        """Return the sum of squares that each parent times each factor adds to that parent."""
        total_masses = masses.sum(axis=1, keepdims=True) + 1e-30
        single_masses = masses.astype(np.float32)
        means = single_masses @ self._values / total_masses
        covariances = moments.astype(np.float32) @ self._values
        covariances = covariances - means * moments.sum(axis=1, keepdims=True)
        spreads = single_masses @ self._squares - total_masses * means**2
        varies = spreads > 1e-5 * total_masses
        return np.where(varies, covariances**2 / np.maximum(spreads, 1e-30), 0)


def _largest(values: Floats, count: int) -> list[int]:
    """Return the positions of the largest values, from the largest down."""
    threshold = np.partition(values, -min(count, len(values)))[-min(count, len(values))]
    places = np.flatnonzero(values >= threshold)
    return list(places[np.argsort(-values[places], kind="stable")][:count].tolist())


def _variants(parent: Term, factor: Factor, best_cut: float) -> Iterator[Term]:
    """Yield a parent times a promising factor, and times the factors that resemble that one."""
    if factor.shape == "bend":
        line = factor._replace(shape="line")
        variants = [factor, factor._replace(side=-1), line]
        if not parent:
            yield (line, line)
    else:
        variants = [factor, *(Factor(factor.column, "step", best_cut, side) for side in (1, -1))]
    for variant in variants:
        yield tuple(sorted([*parent, variant]))


def _best_cuts(sorted_values: Floats, moments: Floats, masses: Floats) -> Floats:
    """Return, for each row of sorted values, the threshold at which a step explains most."""
    moments_below = moments.cumsum(axis=1)
    masses_below = masses.cumsum(axis=1)
    shares = masses_below / (masses_below[:, -1:] + 1e-30)
    gains = (moments_below - shares * moments_below[:, -1:]) ** 2 / (shares * (1 - shares) + 1e-3)
    is_between_values = sorted_values[:, 1:] > sorted_values[:, :-1]
    cuts = np.where(is_between_values, gains[:, :-1], 0).argmax(axis=1)
    rows = np.arange(len(sorted_values))
    return np.asarray((sorted_values[rows, cuts] + sorted_values[rows, cuts + 1]) / 2)
