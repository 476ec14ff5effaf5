"""Models of a data file's outcome, from which a plasmode draws the outcome again.

A plasmode keeps the covariates of a real sample, the *table*, and simulates the rest
(``plasmode.py``). A *bump* is a Gaussian radial basis function of the covariates.
"""

from typing import NamedTuple

import numpy as np

from matchboot.core.arrays import Floats, Ints
from matchboot.core.sample import Sample
from matchboot.core.shared_work import SharedWork
from matchboot.models.columns import standardize
from matchboot.resampling.clusters import cluster_codes

_MOST_BUMPS = 40
_ROWS_PER_BUMP = 10
_BUMP_PENALTY = 0.1  # A light ridge, since neighbouring bumps are nearly collinear.
_LEAST_RELATIVE_SCALE = 0.25  # A fitted scale is at least this share of the mean absolute residual.


class OutcomeModel(NamedTuple):
    """The model Y = mean + effect W + scale e, in which e is drawn from ``residuals``.

    Each array has a value for each row of the table. The residuals have the mean 0.
    """

    mean: Floats
    effect: float
    scale: Floats
    residuals: Floats


def pooled_model(table: Sample, *, flexible: bool) -> OutcomeModel:
    """Regress the outcome on the treatment and the covariates, in both arms at once.

    A ``flexible`` model adds Gaussian bumps, and lets the noise's scale vary with the covariates.
    """
    regressors = _regressors(table)
    bumps = _bumps(regressors[:, 1:]) if flexible else np.empty((table.n, 0))
    with_treatment = np.column_stack([table.treatment, regressors])
    fitted, coefficients = _ridge(with_treatment, bumps, table.outcome)
    effect = float(coefficients[0])

    residuals = table.outcome - fitted
    scale = _noise_scale(regressors, bumps, residuals) if flexible else np.ones(table.n)
    residuals = residuals / scale
    mean = fitted - effect * table.treatment
    return OutcomeModel(mean, effect, scale, residuals - residuals.mean())


def learned_model(table: Sample, learner: str, arm: int) -> OutcomeModel:
    """Learn the mean of one arm (0 or 1), by the ``learner`` "process" or "trees".

    The learner predicts each unit without that unit's own outcome, so the real noise is not
    mistaken for a curve. The effect is the difference between the arms' mean residuals.
    """
    rng = np.random.default_rng(0)  # The seed is fixed, so that every worker fits the same model.
    regressors = _regressors(table)
    clusters = None if table.clusters is None else cluster_codes(table)
    if learner == "process":
        mean = _process_mean(table, arm)
    else:
        mean = _trees_mean(table, arm, regressors, clusters, rng)

    residuals = table.outcome - mean
    control_level = float(residuals[~table.treatment].mean())
    treated_level = float(residuals[table.treatment].mean())
    residuals = residuals - np.where(table.treatment, treated_level, control_level)
    scale = _noise_scale(regressors, _bumps(regressors[:, 1:]), residuals)
    residuals = residuals / scale
    return OutcomeModel(
        mean=mean + control_level,
        effect=treated_level - control_level,
        scale=scale,
        residuals=residuals - residuals.mean(),
    )


def _process_mean(table: Sample, arm: int) -> Floats:
    """Return the learned model's mean for an arm at each row, without that row's own outcome."""
    from matchboot.models.learned.model import learned_model as fit_model  # slow to import

    model = fit_model(table, exact=(), shared=SharedWork())
    own_part = model.residuals * model.leverage / (1 - model.leverage)
    return np.asarray(model.stratum_means + model.means(arm) - own_part)


def _trees_mean(
    table: Sample, arm: int, regressors: Floats, clusters: Ints | None, rng: np.random.Generator
) -> Floats:
    """Regress an arm's outcomes on the covariates and boosted trees, and predict every row."""
    from matchboot.models.trees import MOST_TRAINING, boosted_trees  # slow to import

    in_arm = table.treatment == arm
    training = rng.permutation(np.flatnonzero(in_arm))[:MOST_TRAINING]
    training_clusters = None if clusters is None else clusters[training]
    predictions = boosted_trees(
        regressors[:, 1:], training, table.outcome[training], rng, training_clusters
    )
    stacked = np.column_stack([regressors, predictions])
    coefficients = np.linalg.lstsq(stacked[in_arm], table.outcome[in_arm])[0]
    return np.asarray(stacked @ coefficients)


def _regressors(table: Sample) -> Floats:
    """Return a column of ones, and then the standardised covariates.

    The array is in column-major order, on which the rounding of later products depends.
    """
    standardized = standardize(table.terms("learner"))
    regressors = np.empty((table.n, standardized.shape[1] + 1), order="F")
    regressors[:, 0] = 1.0
    regressors[:, 1:] = standardized
    return regressors


def _noise_scale(regressors: Floats, bumps: Floats, residuals: Floats) -> Floats:
    """Return the fitted size of each unit's noise, from a regression of the absolute residuals."""
    if not residuals.any():
        return np.ones(len(residuals))
    sizes = np.abs(residuals)
    fitted, _ = _ridge(regressors, bumps, sizes)
    return np.asarray(np.maximum(fitted, _LEAST_RELATIVE_SCALE * sizes.mean()))


def _bumps(z: Floats) -> Floats:
    """Return a column exp(-|z - c|^2 / d) for each centre c, given the N x d covariates z.

    The centres are rows of z that are spread evenly through the sorted, distinct rows.
    """
    n, dimension = z.shape
    distinct_rows = np.unique(z, axis=0)
    n_bumps = min(_MOST_BUMPS, n // _ROWS_PER_BUMP + 1)
    centers = distinct_rows[np.linspace(0, len(distinct_rows) - 1, n_bumps).astype(int)]
    squared_distances = (
        (z * z).sum(axis=1)[:, None] - 2 * z @ centers.T + (centers * centers).sum(axis=1)
    )
    return np.asarray(np.exp(-squared_distances / dimension))


def _ridge(unpenalized: Floats, bumps: Floats, outcome: Floats) -> tuple[Floats, Floats]:
    """Regress with a ridge on the bumps alone. Return the fitted values and the coefficients."""
    x = np.hstack([unpenalized, bumps])
    penalties = np.r_[np.zeros(unpenalized.shape[1]), np.full(bumps.shape[1], _BUMP_PENALTY)]
    coefficients = np.linalg.lstsq(x.T @ x + np.diag(penalties), x.T @ outcome)[0]
    return x @ coefficients, np.asarray(coefficients)
