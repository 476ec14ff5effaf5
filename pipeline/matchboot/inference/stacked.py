"""The textbook case on many small samples at once, so that Python's overhead is paid once for all.

It is one neighbour on one covariate, with no correction, and the variance of Abadie and Imbens
(2006). The sums are taken in the order of ``nearest`` and ``abadie-imbens``, so the numbers are
theirs to the last bit. A sample with a tie is left to them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from matchboot.compiled.jit import in_place
from matchboot.core.arms import POOLS
from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.sample import Sample
from matchboot.estimators.base import Estimator
from matchboot.estimators.nearest import Nearest
from matchboot.inference.abadie_imbens import AbadieImbens
from matchboot.inference.base import Method
from matchboot.inference.none import NoMethod
from matchboot.matching.on_line import FLOATS, INTS, match, own_noise

U: Any = np.uint64


def can_stack(estimator: Estimator, method: Method) -> bool:
    """Whether ``Stack`` gives a cell's numbers."""
    is_plain = type(estimator) is Nearest and estimator == Nearest(estimand=estimator.estimand)
    return is_plain and method in (AbadieImbens(), NoMethod())


class Stack:
    """Samples of one size, with known effects. Its arrays have a row for each."""

    def __init__(self, samples: Sequence[Sample]) -> None:
        self._x, self._y, self._treatment, self._effects = (
            np.concatenate([vars(one)[key] for one in samples]).reshape(len(samples), -1)
            for key in ("covariates", "outcome", "treatment", "effects")
        )
        self._order, self._controls = (
            self._x.argsort(),
            np.array([one.n_control for one in samples]),
        )

    @classmethod
    def of(cls, samples: Sequence[Sample], n: int) -> "Stack | None":
        """Stack samples, if all have ``n`` units with known effects, and no clusters or weights."""
        are_plain = (
            one.n == n and one.clusters is one.weights is None and one.effects is not None
            for one in samples
        )
        return cls(samples) if samples and all(are_plain) else None

    def fit(self, estimand: str) -> tuple[Floats, Floats, Ints, Floats]:
        """Return each sample's estimate, variance, matched units and their mean effect.

        The variance is NaN if there may be a tie, or an arm is tiny.
        """
        (count, n), pools = self._x.shape, POOLS[estimand]
        is_matched = (self._treatment == (estimand == "att")) | (estimand == "ate")
        sizes, estimates = np.count_nonzero(is_matched, axis=1), np.full(count, np.nan)
        terms = np.zeros((count, 3, n))
        deviations, load, noise = terms.swapaxes(0, 1)
        scratch = np.empty((INTS, n), np.int64), np.empty((FLOATS, n))
        given = self._x, self._y, self._treatment, self._order, pools[0], pools[-1]
        _estimate(*given, self._controls, *scratch, estimates, terms)
        spread, effects = np.empty(count), np.empty(count)
        for size in np.unique(sizes).tolist():
            alike = sizes == size
            own = deviations[alike, :size]
            spread[alike] = np.vecdot(own, own)
            own = self._effects[is_matched & alike[:, None]]
            effects[alike] = own.reshape(np.count_nonzero(alike), size).sum(axis=1) / max(size, 1)
        variances = (spread + np.vecdot(load, noise)) / np.maximum(sizes, 1) ** 2
        return estimates, variances + 0 * estimates, sizes, effects


@in_place
def _estimate(
    x: Floats,
    y: Floats,
    treatment: Bools,
    order: Ints,
    first_pool: int,
    last_pool: int,
    controls: Ints,
    ints: Ints,
    floats: Floats,
    estimates: Floats,
    terms: Floats,
) -> None:
    """Fill in the estimates that are sure, their deviations, and each unit's load and noise."""
    nearest, z, outcome, uses = ints[1], floats[0], floats[1], floats[2]
    n, is_both = x.shape[1], first_pool < last_pool
    for row in range(len(x)):
        given = x[row], y[row], treatment[row], order[row], 1.0
        is_sure, total, done = match(*given, first_pool, last_pool, ints, floats), 0.0, 0
        for pool in range(first_pool, last_pool + 1 if is_sure else 0):
            start, stop = (controls[row], n) if pool else (0, controls[row])
            is_sure &= own_noise(z, outcome, uses, start, stop, is_both, terms[row, 1:])
            start, stop = (0, start) if pool else (stop, n)
            own, skipped = 0.0, U(0 if is_both else start)
            for at in range(U(start), U(stop)):
                difference = (1 - 2 * pool) * (outcome[at] - outcome[U(nearest[at])])
                terms[row, 0, at - skipped] = difference
                own += difference
            total, done = total + own, done + stop - start
        if is_sure and done > 1:
            estimates[row] = estimate = total / done
            for at in range(done):
                terms[row, 0, at] -= estimate
