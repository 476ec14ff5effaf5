"""Boosted trees, as a model of a data file's outcome.

This module imports scikit-learn, which is slow, so import it only where it is needed.
"""

from functools import cache
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import ThreadpoolController

from matchboot.core.arrays import Floats, Ints
from matchboot.models.least_squares import ridge

MOST_TRAINING = 20_000  # rows, which bounds the time
_MIN_TRAINING = 50  # with fewer rows, no trees are grown
_FOLDS = 5
_MIN_TREES = 25
_MAX_TREES = 50
# A low rate fits less noise. It also shrinks the predictions, which the caller's regression undoes.
_LEARNING_RATE = 0.13


def boosted_trees(
    z: Floats,
    training: Ints,
    outcome: Floats,
    rng: np.random.Generator,
    clusters: Ints | None = None,
) -> Floats:
    """Return what boosted trees add to a linear fit, for each row of the N x k matrix ``z``.

    ``training`` lists the rows to learn from, and ``outcome`` and ``clusters`` cover only those.
    A training row is predicted by the trees that were grown without its fold. Any other row gets
    the mean of all folds' predictions. With too little data, the result is 0.
    """
    predictions = np.zeros(len(z))
    if len(training) < _MIN_TRAINING or z.shape[1] == 0:
        return predictions
    folds = _assign_folds(len(training), clusters, rng)
    if folds is None:
        return predictions

    is_other = np.ones(len(z), dtype=np.bool_)
    is_other[training] = False
    other_z = z[is_other]
    x = z[training]
    design = np.column_stack([np.ones(len(x)), x])
    # On data this small, further threads would only wait for each other.
    with _thread_controller().limit(limits=1, user_api="openmp"):
        for fold in range(_FOLDS):
            is_fitted = folds != fold
            moments = outcome[is_fitted] @ design[is_fitted]
            coefficients = ridge(design[is_fitted], design[is_fitted], moments, penalty=1.0)
            trees = _new_regressor(len(training))
            trees.fit(x[is_fitted], outcome[is_fitted] - design[is_fitted] @ coefficients)

            held_out = training[folds == fold]
            predicted = trees.predict(np.concatenate([z[held_out], other_z]))
            predictions[held_out] = predicted[: len(held_out)]
            predictions[is_other] += predicted[len(held_out) :] / _FOLDS
    return predictions


def _assign_folds(n_rows: int, clusters: Ints | None, rng: np.random.Generator) -> Ints | None:
    """Return each row's fold, keeping clusters whole, or None if there are too few clusters."""
    # This is drawn even with clusters. Leaving it out would change the later draws from a seed.
    row_folds = rng.permutation(n_rows) % _FOLDS
    if clusters is None:
        return row_folds
    labels, codes = np.unique(clusters, return_inverse=True)
    if len(labels) < _FOLDS:
        return None
    cluster_folds = rng.permutation(len(labels)) % _FOLDS
    return cluster_folds[codes]


def _new_regressor(n_rows: int) -> Any:
    """Return unfitted trees, whose number and size grow with sqrt(n_rows), within bounds."""
    return HistGradientBoostingRegressor(
        learning_rate=_LEARNING_RATE,
        max_iter=int(np.clip(np.sqrt(n_rows), _MIN_TREES, _MAX_TREES)),
        max_leaf_nodes=int(np.clip(np.sqrt(n_rows) / 8, 5, 12)),
        min_samples_leaf=min(20, n_rows // 10),
        early_stopping=False,
        random_state=0,
    )


@cache
def _thread_controller() -> ThreadpoolController:
    return ThreadpoolController()
