"""A search for steps, bends and their products, as in Friedman's (1991) regression splines.

A smooth process misses a jump, and a product of a few covariates among many. This finds such terms
with no random numbers, and takes only those that noise would hardly ever produce.
"""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from matchboot.core.arrays import Floats, Ints
from matchboot.models.fixed_effects import FixedEffects
from matchboot.models.random_slopes import RandomSlopes

_FEWEST_ROWS = 50
_SWEEPS, _SHORTLIST = 14, 24
_MOST_TERMS, _MOST_FACTORS, _MOST_PARENTS = 80, 3, 40
Shape = Literal["line", "step", "bend"]
_KNOTS: dict[Shape, int] = {"step": 9, "bend": 5}  # that are tried in each covariate
_TIE = 1e-7
_PER_FACTOR = 4  # what each further factor adds to the squared t that a term needs


class Factor(NamedTuple):
    """A covariate less a knot, or a step or a bend on one ``side`` of the knot."""

    column: int
    shape: Shape
    knot: float
    side: int = 1

    def of(self, x: Floats) -> Floats:
        """Return its value in each row."""
        column = x[:, self.column]
        return _shaped(self.shape, column - self.knot if self.side > 0 else self.knot - column)


def _shaped(shape: Shape, beyond: Floats) -> Floats:
    if shape == "line":
        return beyond
    return (beyond > 0).astype(np.float64) if shape == "step" else np.maximum(beyond, 0)


Term = tuple[Factor, ...]


class _Tables(NamedTuple):
    """What every sweep of one search uses."""

    factors: list[Factor]
    shapes: Floats  # a column for each factor
    squares: Floats  # of those
    orders: Ints  # a row for each covariate, which sorts it
    ordered: Floats
    known: dict[Factor, Floats]  # for ``evaluate``


def evaluate(terms: Sequence[Term], x: Floats, known: dict[Factor, Floats] | None = None) -> Floats:
    """Return a column for each term. ``known`` keeps the factors' values on these rows."""
    values, columns = {} if known is None else known, np.empty((len(terms), len(x)))
    for factor in {factor for term in terms for factor in term} - values.keys():
        values[factor] = factor.of(x)
    for column, term in zip(columns, terms, strict=True):
        column[:] = values[term[0]] if term else 1.0
        for factor in term[1:]:
            column *= values[factor]
    return columns.T


def search(
    x: Floats,
    outcome: Floats,
    given: Floats,
    ease: float = 0,
    strata: FixedEffects | None = None,
    varying: Floats | None = None,
) -> list[Term]:
    """Return the terms in ``x`` that add clearly to a regression on the ``given`` columns.

    A term's squared t, by the usual and by the robust SE, must pass twice the logarithm of the
    number of factors tried (Foster and George 1994), less ``ease``. Each of the ``strata`` has a
    free level in that regression, and a random slope on the columns ``varying``.
    """
    degrees = len(x) if strata is None else strata.degrees + 1  # the constant is a given column
    most = min(_MOST_TERMS, (degrees - given.shape[1]) // 10)
    if degrees < _FEWEST_ROWS or most < 1 or not np.ptp(x, axis=0).any():
        return []
    slopes = None if strata is None or varying is None else RandomSlopes(varying, strata)

    def within_strata(values: Floats) -> Floats:
        if strata is not None:
            values = strata.centred(values)
        if slopes is not None:
            values = slopes.times_covariance(values, -0.5)
        return values

    if strata is not None:
        outcome = within_strata(outcome)
        given = np.column_stack([np.ones(len(x)), within_strata(given)])
    x = np.asfortranarray(x)
    orders = x.T.argsort(axis=1, kind="stable")
    factors, shapes = _dictionary(x, orders)
    tables = _Tables(factors, shapes, shapes**2, orders, np.take_along_axis(x.T, orders, 1), {})
    vectors, values, _ = np.linalg.svd(given, full_matrices=False)
    basis = start = vectors[:, values > 1e-8 * values[0]]
    residual = outcome - basis @ (outcome @ basis)
    least = 2 * np.log(len(factors) + 20) - ease
    plain = _first_parents(factors, shapes, residual, outcome)
    chosen: list[Term] = []
    for _ in range(_SWEEPS):
        if residual @ residual < 1e-12 * (outcome @ outcome):
            break
        latest = [*dict.fromkeys(_parents(chosen))][:_MOST_PARENTS]
        parents = [*dict.fromkeys([*plain, *latest])]
        tried = [*dict.fromkeys(_shortlist(x, residual, parents, tables))]
        columns = evaluate(tried, x, tables.known)
        sizes = np.einsum("ij,ij->j", columns, columns)
        columns = within_strata(columns)
        columns -= basis @ (basis.T @ columns)
        needed = least + _PER_FACTOR * (np.array([len(term) for term in tried]) - 1)
        count = len(chosen)
        while len(chosen) < most:
            squares = columns * columns
            norms, moments = squares.sum(axis=0), residual @ columns
            noise = residual @ residual / (degrees - basis.shape[1])
            robust = np.maximum(noise * norms, residual**2 @ squares * (len(x) / degrees))
            is_clear = (moments**2 > needed * robust) & (norms > 1e-6 * sizes)
            if not is_clear.any():
                break
            explained = moments**2 / (norms + 1e-300)
            gains = np.where(is_clear, explained - needed * noise, -np.inf)
            # Terms often add the very same, as a step's two sides do. Rounding must not choose.
            best = int(np.argmax(gains + _TIE * explained >= gains.max()))
            new = columns[:, best] / np.sqrt(norms[best])
            columns -= np.outer(new, new @ columns)
            basis, residual = np.column_stack([basis, new]), residual - new * (new @ residual)
            chosen.append(tried[best])
        if len(chosen) in (count, most):
            break
    columns = within_strata(evaluate(chosen, x))
    return _pruned(chosen, columns, outcome, start, least / 2, degrees)


def _dictionary(x: Floats, orders: Ints) -> tuple[list[Factor], Floats]:
    """Return the factors to try, and what each adds to a constant or a line."""
    factors, blocks = [], []
    for at, column in enumerate(x.T):
        ordered, mean = column[orders[at]], float(column.mean())
        if ordered[0] == ordered[-1]:
            continue
        centred, is_graded = column - mean, ((ordered > ordered[0]) & (ordered < ordered[-1])).any()
        factors.append(Factor(at, "line", mean))
        own = [centred[None]]
        for shape, count in _KNOTS.items() if is_graded else ():
            knots = np.unique(
                ordered[((np.arange(count) + 0.5) / count * (len(x) - 1)).astype(int)]
            )
            knots = knots[knots < ordered[-1]]
            factors += [Factor(at, shape, knot) for knot in knots]
            own.append(_shaped(shape, column - knots[:, None]))
            if shape == "bend":
                own[-1] -= np.outer(own[-1] @ centred / (centred @ centred), centred)
        block = np.concatenate(own)
        blocks.append((block - block.mean(axis=1, keepdims=True)).astype(np.float32))
    return factors, np.concatenate(blocks).T


def _first_parents(
    factors: list[Factor], shapes: Floats, residual: Floats, outcome: Floats
) -> list[Term]:
    """Return the constant, and lines and steps in the covariates that matter most on their own."""
    alone = np.abs(np.array([residual, outcome - outcome.mean()], np.float32) @ shapes).max(axis=0)
    order = np.argsort(-alone / (np.linalg.norm(shapes, axis=0) + 1e-9))
    lines = {factor.column: factor for factor in factors if factor.shape == "line"}
    ranked = [*dict.fromkeys(lines[factors[at].column] for at in order)]
    steps = (line._replace(shape="step") for line in ranked[:6])
    return [(), *((factor,) for factor in (*ranked[:16], *steps))]


def _parents(chosen: list[Term]) -> Iterator[Term]:
    """Yield what a further factor may multiply: the latest terms, and their parts."""
    for term in reversed(chosen):
        if len(term) < _MOST_FACTORS:
            yield term
        if len(term) > 1:
            yield from (term[:at] + term[at + 1 :] for at in range(len(term)))
        elif term[0].shape != "line":
            yield (term[0]._replace(side=-term[0].side),)


def _shortlist(x: Floats, residual: Floats, parents: list[Term], tables: _Tables) -> Iterator[Term]:
    """Yield the products of a parent and a factor that follow the residual most closely."""
    factors, shapes, squares, orders, ordered, known = tables
    values = evaluate(parents, x, known)
    pulls, masses = (values.T * residual), values.T**2
    totals = masses.sum(axis=1, keepdims=True) + 1e-30
    means = masses.astype(np.float32) @ shapes / totals
    moments = pulls.astype(np.float32) @ shapes - means * pulls.sum(axis=1, keepdims=True)
    spreads = masses.astype(np.float32) @ squares - totals * means**2
    gains = np.where(spreads > 1e-5 * totals, moments**2 / np.maximum(spreads, 1e-30), 0)
    best: dict[tuple[int, int, str], Factor] = {}
    for place in np.argsort(-gains, axis=None)[: 20 * _SHORTLIST].tolist():
        factor = factors[place % len(factors)]
        best.setdefault((place // len(factors), factor.column, factor.shape), factor)
        if len(best) == _SHORTLIST:
            break
    rows, columns = np.array([key[:2] for key in best]).T
    places = orders[columns] + len(x) * rows[:, None]
    cuts = _best_cuts(ordered[columns], pulls.take(places), masses.take(places))
    for ((at, _, _), factor), knot in zip(best.items(), cuts.tolist(), strict=True):
        variants = [factor]
        if factor.shape != "bend":
            variants += [Factor(factor.column, "step", knot, side) for side in (1, -1)]
        else:
            variants += [factor._replace(side=-1), factor._replace(shape="line")]
            if not parents[at]:
                yield (variants[-1], variants[-1])
        yield from (tuple(sorted([*parents[at], one])) for one in variants)


def _best_cuts(values: Floats, pulls: Floats, masses: Floats) -> Floats:
    """Return, for each row of sorted values, the threshold at which a step explains most."""
    pull, mass, rows = pulls.cumsum(axis=1), masses.cumsum(axis=1), np.arange(len(values))
    share = mass / (mass[:, -1:] + 1e-30)
    gains = (pull - share * pull[:, -1:]) ** 2 / (share * (1 - share) + 1e-3)
    at = np.argmax(gains[:, :-1] * (values[:, 1:] > values[:, :-1]), axis=1)
    return np.asarray((values[rows, at] + values[rows, at + 1]) / 2)


def _pruned(
    terms: list[Term], columns: Floats, outcome: Floats, basis: Floats, least: float, degrees: int
) -> list[Term]:
    """Drop, one by one, the terms that later ones have made needless."""
    columns, outcome = (v - basis @ (basis.T @ v) for v in (columns, outcome))
    columns = columns / np.linalg.norm(columns, axis=0)
    gram, moments, kept = columns.T @ columns, outcome @ columns, [*range(len(terms))]
    while kept:
        inverse = np.linalg.inv(gram[np.ix_(kept, kept)] + 1e-10 * np.eye(len(kept)))
        slopes = inverse @ moments[kept]
        noise = (outcome @ outcome - slopes @ moments[kept]) / (degrees - len(basis.T) - len(kept))
        gains = slopes**2 / inverse.diagonal()
        if gains.min() > least * noise:
            break
        del kept[int(gains.argmin())]
    return [terms[at] for at in kept]
