"""Real covariates, with the outcome, and perhaps the treatment, drawn again from fitted models."""

from collections import deque
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.core.errors import Unworkable
from matchboot.core.events import has_two_values
from matchboot.core.labels import canonical
from matchboot.core.sample import Sample, Setting
from matchboot.dgps.base import DataDgp
from matchboot.dgps.dependence import Dependence
from matchboot.dgps.outcome_models import OutcomeModel, learned_model, pooled_model
from matchboot.estimators.modelled import Trim
from matchboot.models.logit import probabilities, propensity


class _CachedModel(NamedTuple):
    """A fitted model of the outcome, with the table and the parameters that it was fitted for."""

    table: Sample
    model: str
    arm: str
    fitted: OutcomeModel


# Fitted models are kept, because each task of a study builds its DGP again, and fitting a learner
# can take longer than the task itself.
_RECENT_MODELS: deque[_CachedModel] = deque(maxlen=8)
_POOLED_MODELS = ("linear", "flexible")  # These are fitted on both arms at once.


class Plasmode(DataDgp):
    """Keeps a data file's covariates, and redraws the outcome with a known effect.

    The treatment is ``redrawn`` from a fitted logit, or stays the ``real`` one. The outcome is::

        Y = mean(x) + effect W + scale(x) e

    where e is drawn from the file's own residuals. The models ``linear`` and ``flexible`` fit both
    arms, whereas ``process`` and ``trees`` learn the mean from one ``arm``. The effect is the one
    that the model finds in the file. If ``binary`` is set, Y takes the file's two values, and its
    expectation is mean(x) + effect W, clipped to lie between them. The true effect is then smaller
    where a risk is near 0 or 1.
    """

    name: ClassVar[str] = "plasmode"

    treatment: str
    treated_value: str | float | None = None
    control_value: str | float | None = None
    event: str | float | None = None
    model: Literal["linear", "flexible", "process", "trees"] = "linear"
    assignment: Literal["redrawn", "real"] = "redrawn"
    arm: Literal["control", "treated"] = "control"
    binary: bool = False
    score: str | None = None
    trim: Trim | None = None

    @property
    def revision(self) -> int:  # type: ignore[override]
        """Only some forms of this DGP have been revised."""
        if self.model == "process":
            return 3
        rests_on_cluster_score = self.cluster_by is not None and self.assignment == "redrawn"
        return 2 if self.binary and rests_on_cluster_score else 1

    def without_effect(self) -> tuple[str, ...]:
        return ("arm",) if self.model in _POOLED_MODELS else ()

    @property
    def setting(self) -> Setting:
        table = self._table
        if self.binary and not has_two_values(table.outcome):
            raise Unworkable(
                "not-applicable", f"binary = true, but {self.outcome} has more than two values."
            )
        # Fit both models now, so that a failure stops the plan and not each replication.
        _ = self._treatment_log_odds
        _ = self._outcome_model
        alpha = float(canonical(table.n_treated / table.n_control))
        return Setting(table.n, alpha, dimension=len(table.names))

    @cached_property
    def _treatment_log_odds(self) -> Floats | None:
        """The fitted logit of each unit, or None if the real treatment is kept."""
        if self.assignment == "real":
            return None
        return propensity(self._table).linear

    @cached_property
    def _outcome_model(self) -> OutcomeModel:
        table = self._table
        for cached in _RECENT_MODELS:
            if cached.table is table and cached.model == self.model and cached.arm == self.arm:
                return cached.fitted
        if self.model in _POOLED_MODELS:
            fitted = pooled_model(table, flexible=self.model == "flexible")
        else:
            fitted = learned_model(table, self.model, arm=1 if self.arm == "treated" else 0)
        _RECENT_MODELS.append(_CachedModel(table, self.model, self.arm, fitted))
        return fitted

    @cached_property
    def _dependence(self) -> Dependence:
        return Dependence(self._table, self._outcome_model.residuals)

    def draw(self, rng: np.random.Generator) -> Sample:
        table = self._table
        log_odds = self._treatment_log_odds
        model = self._outcome_model
        treatment = table.treatment if log_odds is None else self._dependence.assign(log_odds, rng)
        means = np.column_stack([model.mean, model.mean + model.effect])

        truth: float | dict[str, float]
        if self.binary:
            low = table.outcome.min()
            high = table.outcome.max()
            means = np.clip(means, low, high)
            expected = np.where(treatment, means[:, 1], means[:, 0])
            thresholds = self._dependence.uniform(low, high, rng)
            outcome = np.where(thresholds < expected, high, low)
            truth = self._binary_truth(means)
        else:
            noise = model.scale * self._dependence.noise(rng)
            outcome = model.mean + model.effect * treatment + noise
            truth = model.effect
        return replace(
            table, outcome=outcome, treatment=treatment, truth=truth, means=means, effects=None
        )

    def _binary_truth(self, means: Floats) -> dict[str, float]:
        """Return each estimand and its untreated mean, from the N x 2 clipped ``means``.

        The ATT weights a unit by its chance of treatment, and the ATC by one less that chance.
        """
        table = self._table
        if self._treatment_log_odds is None:
            score = table.treatment.astype(np.float64)
        else:
            score = probabilities(self._dependence.assignment_log_odds(self._treatment_log_odds))
        effects = means[:, 1] - means[:, 0]
        tilts = {"att": score, "atc": 1 - score, "ate": np.ones(table.n)}
        truth = {}
        for estimand, tilt in tilts.items():
            weights = tilt if table.weights is None else tilt * table.weights
            truth[estimand] = float(np.average(effects, weights=weights))
            truth[f"{estimand}_baseline"] = float(np.average(means[:, 0], weights=weights))
        return truth
