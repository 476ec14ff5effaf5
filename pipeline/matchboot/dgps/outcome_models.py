"""Models of a data file's outcome, from which a plasmode draws it again."""

from typing import NamedTuple

import numpy as np

from matchboot.core.arrays import Bools, Floats
from matchboot.core.sample import Sample
from matchboot.core.shared_work import SharedWork
from matchboot.estimators.nearest import Nearest
from matchboot.models.columns import standardize
from matchboot.models.correction import learn_arm
from matchboot.resampling.clusters import cluster_codes

_LANDMARKS = 40


class OutcomeModel(NamedTuple):
    """The outcome is the mean, plus the effect if treated, plus the scale times a residual."""

    mean: Floats
    effect: float
    scale: Floats
    residuals: Floats


def pooled_model(table: Sample, *, flexible: bool) -> OutcomeModel:
    """Fit both arms at once by least squares; if ``flexible``, with bumps and unequal noise."""
    terms = _terms(table)
    bumps = _bumps(terms[:, 1:]) if flexible else np.empty((table.n, 0))
    fitted, effect = _ridge(np.column_stack([table.treatment, terms]), bumps, table.outcome)
    residuals, scale = table.outcome - fitted, np.ones(table.n)
    if flexible:
        scale = _noise_scale(terms, bumps, residuals)
    residuals = residuals / scale
    mean = fitted - effect * table.treatment
    return OutcomeModel(mean, effect, scale, residuals - residuals.mean())


def learned_model(table: Sample, learner: str, arm: int) -> OutcomeModel:
    """Take the mean from one arm, by the learned correction's fit or by boosted trees.

    No unit's mean rests on its own outcome, so the real noise is not mistaken for a curve.
    """
    rng, own = np.random.default_rng(0), table.treatment == arm
    terms, outcome = _terms(table), table.outcome
    clusters = None if table.clusters is None else cluster_codes(table)
    if learner == "process":
        matches = Nearest(estimand="atc" if arm else "att").fit_as_given(table, rng, SharedWork())
        order, mean = matches.order, np.empty(table.n)
        weights = np.where(own[order], -matches.uses, matches.mass * 1.0)
        x, rows = table.terms("learner").values[order], matches.arms[arm]
        groups = None if clusters is None else clusters[order]
        found = learn_arm(x, outcome[order], rows, weights, clusters=groups)
        mean[order] = found.fitted
    else:
        from matchboot.models.trees import MOST_TRAINING, boosted_trees  # slow to import

        training = rng.permutation(np.flatnonzero(own))[:MOST_TRAINING]
        groups = None if clusters is None else clusters[training]
        trees = boosted_trees(terms[:, 1:], training, outcome[training], rng, groups)
        stacked = np.column_stack([terms, trees])
        mean = stacked @ np.linalg.lstsq(stacked[own], outcome[own])[0]
    levels = _by_arm(outcome - mean, table.treatment)
    residuals = outcome - mean - np.where(table.treatment, levels[1], levels[0])
    scale = _noise_scale(terms, _bumps(terms[:, 1:]), residuals)
    residuals = residuals / scale
    return OutcomeModel(
        mean + levels[0], levels[1] - levels[0], scale, residuals - residuals.mean()
    )


def _by_arm(values: Floats, treatment: Bools) -> tuple[float, float]:
    return float(values[~treatment].mean()), float(values[treatment].mean())


def _terms(table: Sample) -> Floats:
    z = standardize(table.terms("learner"))
    terms = np.empty((z.shape[1] + 1, table.n))
    terms[0], terms[1:] = 1.0, z.T
    return terms.T


def _noise_scale(terms: Floats, bumps: Floats, residuals: Floats) -> Floats:
    if not residuals.any():
        return np.ones(len(residuals))
    size = np.abs(residuals)
    return np.asarray(np.maximum(_ridge(terms, bumps, size)[0], size.mean() / 4))


def _bumps(z: Floats) -> Floats:
    """Return Gaussian bumps around rows that are spread evenly through the sorted data."""
    rows = np.unique(z, axis=0)
    centers = rows[np.linspace(0, len(rows) - 1, min(_LANDMARKS, len(z) // 10 + 1)).astype(int)]
    squares = (z * z).sum(axis=1)[:, None] - 2 * z @ centers.T + (centers * centers).sum(axis=1)
    return np.asarray(np.exp(-squares / z.shape[1]))


def _ridge(free: Floats, bumps: Floats, outcome: Floats) -> tuple[Floats, float]:
    """Fit with a light penalty on the bumps; return the fit and the first coefficient."""
    x = np.hstack([free, bumps])
    penalty = np.diag(np.r_[np.zeros(free.shape[1]), np.full(bumps.shape[1], 0.1)])
    coefficients = np.linalg.lstsq(x.T @ x + penalty, x.T @ outcome)[0]
    return x @ coefficients, float(coefficients[0])
