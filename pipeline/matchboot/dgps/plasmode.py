"""Real covariates, with the treatment and the outcome drawn again from fitted models."""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.core.labels import canonical
from matchboot.core.sample import Sample, Setting
from matchboot.dgps.base import DataDgp
from matchboot.dgps.selection import assign
from matchboot.matching.logit import fit_logit

_LANDMARKS = 40


class _Model(NamedTuple):
    logit: Floats
    mean: Floats
    effect: float
    scale: Floats
    residuals: Floats


class Plasmode(DataDgp):
    """Keeps a data file's covariates, and redraws treatment and outcome with a known effect.

    The treatment comes from the fitted logit. The outcome is a fitted mean, plus the constant
    effect that the same fit gives, plus a residual drawn from the file's own. ``linear`` fits
    least squares. ``flexible`` adds radial bumps, which none of the corrections can represent,
    and lets the size of the noise vary with the covariates.
    """

    name: ClassVar[str] = "plasmode"

    treatment: str
    treated_value: str | float | None = None
    model: Literal["linear", "flexible"] = "linear"

    @property
    def columns(self) -> dict[str, Any]:
        return super().columns | {"treatment": self.treatment, "treated": self.treated_value}

    @property
    def setting(self) -> Setting:
        table = self._table
        _ = self._model  # a model that cannot be fitted should stop the plan, not each sample
        alpha = float(canonical(table.n_treated / table.n_control))
        return Setting(table.n, alpha, dimension=len(table.names))

    @cached_property
    def _model(self) -> _Model:
        table = self._table
        logit = fit_logit(table)
        terms, bumps = logit.regressors.T, np.empty((table.n, 0))
        if self.model == "flexible":
            bumps = _bumps(terms[:, 1:])
        fitted, effect = _ridge(np.column_stack([table.treatment, terms]), bumps, table.outcome)
        residuals, scale = table.outcome - fitted, np.ones(table.n)
        if self.model == "flexible" and residuals.any():
            size = np.abs(residuals)
            scale = np.maximum(_ridge(terms, bumps, size)[0], size.mean() / 4)
        residuals = residuals / scale
        mean = fitted - effect * table.treatment
        return _Model(logit.linear, mean, effect, scale, residuals - residuals.mean())

    def draw(self, rng: np.random.Generator) -> Sample:
        table, (logit, mean, effect, scale, residuals) = self._table, self._model
        treatment = assign(logit, rng)
        return replace(
            table,
            outcome=mean + effect * treatment + scale * rng.choice(residuals, table.n),
            treatment=treatment,
            truth=effect,
            means=np.column_stack([mean, mean + effect]),
            effects=None,
        )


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
