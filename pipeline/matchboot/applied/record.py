"""The facts of a result. The terminal, the JSON, the tables and the report all read these.

A *line* is an estimate with one method's interval. A result has the lines of its *main* estimator,
and may have those of a *comparison*, which is a simpler estimator that is shown beside the main
one. Where the overlap is poor, it may also have a line for the overlap population.

A *design* here is one way to match or weight the sample, and not a design of a study.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import pandas as pd

from matchboot.applied.spec import AnalysisSpec, EffectScale
from matchboot.applied.statistics.bands import Curves
from matchboot.applied.statistics.e_values import EValue, e_value
from matchboot.applied.statistics.sensitivity import Sensitivity
from matchboot.core.arrays import Floats
from matchboot.core.diagnostics import Diagnostic, texts_of
from matchboot.core.labels import parse_label
from matchboot.data.dataset import Dataset
from matchboot.data.roles import Roles
from matchboot.data.sample import Data
from matchboot.estimators.base import Fit
from matchboot.estimators.ratio import RATIOS
from matchboot.inference.base import Advice, Method

LEFT_OUT = ("other-arms", "zero-weights", "dropped-missing", "trimmed", "unmatched")
"""The codes of the notes that count rows which were left out."""

INVALID_METHOD = "invalid-method"
"""The code of a warning that one line's interval cannot be trusted. Its subject is the line."""


@dataclass(frozen=True)
class Line:
    """An estimate with one method's interval.

    Attributes
    ----------
    estimator, method : str
    estimate, se, lower, upper, p_value : float
        All but the first are None if there is an ``error``. The estimate is the method's own if it
        gave one, and else the estimator's.
    recommended : bool
        Whether it is the line to report.
    resample_size, resamples_failed : int or None
    details : dict
        Further numbers of the method's own.
    error : str or None
        Why the method gave no interval.
    score : "known", "estimated" or None
        How the SE treats a propensity score.
    estimand : str
        It is the result's, except in the second answer that poor overlap brings.

    Examples
    --------
    >>> result.methods[0].method
    'abadie-imbens'
    """

    estimator: str
    method: str
    estimate: float
    se: float | None = None
    lower: float | None = None
    upper: float | None = None
    p_value: float | None = None
    recommended: bool = False
    resample_size: int | None = None
    resamples_failed: int | None = None
    details: Mapping[str, float] = field(default_factory=dict)
    error: str | None = None
    score: str | None = None
    estimand: str = ""

    @property
    def name(self) -> str:
        """The estimator with the method. It is the subject of a diagnostic about this line."""
        return f"{self.estimator} with {self.method}"


@dataclass(frozen=True)
class Risk:
    """One arm's risk of a 0/1 outcome.

    Attributes
    ----------
    risk : float
        As estimated.
    events, units : int
        Among its units that are in use.

    Examples
    --------
    >>> matchboot.estimate(**nsw, outcome="marr", estimator="ipw").risks["treated"].events
    35
    """

    risk: float
    events: int
    units: int


@dataclass(frozen=True)
class Contrast:
    """The effect in one subgroup less that in another. For ratios, it is their ratio.

    Attributes
    ----------
    first, second : str
        The two subgroups.
    estimate, se, lower, upper, p_value : float
        The interval keeps any allowance for bias.
    outcome, treated, estimator, method : str
    recommended : bool
        Whether both subgroups' lines are recommended.
    horizon : float or None

    Examples
    --------
    >>> by_race = matchboot.estimate(**nsw, outcome="re78", estimator="ipw", by="black")
    >>> [(contrast.first, contrast.second) for contrast in by_race.contrasts]
    [('black = 1', 'black = 0')]
    """

    first: str
    second: str
    estimate: float
    se: float
    lower: float
    upper: float
    p_value: float | None
    outcome: str
    treated: str
    estimator: str
    method: str
    recommended: bool
    horizon: float | None = None


@dataclass(frozen=True)
class JointTest:
    """Wald's test that the effect is the same in all subgroups that have an estimate.

    Attributes
    ----------
    statistic, degrees_of_freedom, p_value
    outcome, treated, estimator, method, recommended, horizon
        As in ``Contrast``.

    Examples
    --------
    >>> by_race.heterogeneity.degrees_of_freedom
    1
    """

    statistic: float
    degrees_of_freedom: int
    p_value: float
    outcome: str
    treated: str
    estimator: str
    method: str
    recommended: bool
    horizon: float | None = None


@dataclass(frozen=True, eq=False)
class Workings:
    """How a result came about. Where imputations are pooled, these are the first imputation's."""

    spec: AnalysisSpec
    data: Data
    input_files: list[Path]  # of data and code, which no output may overwrite
    asked_for: str | None  # the estimator's label as the user gave it
    roles: Roles
    by_columns: tuple[str, ...]
    dataset: Dataset
    labels: Mapping[str, str]  # of the variables, by their plain names
    fit: Fit  # of the main estimator. Its units are in the order of ``dataset``, and not the file's
    logit: Floats | None  # of the propensity score, for a plot of overlap


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the recommendation, the E-value and the methods paragraph need beside the lines."""

    methods: Mapping[str, Method]  # by label, of all lines
    advice: Mapping[str, Advice]  # by label, of the main estimator's methods that may be reported
    outcome_range: tuple[float, float] | None  # in which an arm's mean outcome must lie
    outcome_sd: float  # about each arm's own mean, pooled over the two arms
    curves: Curves | None = None  # with their variances, which pooling needs


@dataclass(frozen=True, eq=False, repr=False)
class DesignRecord:
    """The facts of one design on one sample, none of which needs the outcome. See ``Balance``."""

    estimator: str
    estimand: str
    population: str
    n_treated: int
    n_control: int
    n_matched: int
    n_dropped: int
    effective_n: dict[str, float] | None
    balance: pd.DataFrame
    weights: "pd.Series[float] | None"
    implied_weights: "pd.Series[float] | None"
    without_counterparts: "pd.Index[Any]"
    diagnostics: list[Diagnostic]
    treatment: str
    treated: str
    control: str
    subgroup: str | None
    n_clusters: int | None
    score: "pd.Series[float] | None"
    workings: Workings
    imputations: tuple[Self, ...]  # the result of each imputation, if this one pools them

    @property
    def n_imputations(self) -> int | None:
        """The number of imputations that are pooled."""
        return len(self.imputations) or None

    @property
    def parts(self) -> tuple[Self, ...]:
        """The result of each imputation, or else this result alone."""
        return self.imputations or (self,)

    @property
    def weight_factors(self) -> list[float]:
        """What each part's weights are multiplied by, so that all imputations count equally."""
        mean_size = sum(part.n_matched for part in self.parts) / len(self.parts)
        return [mean_size / part.n_matched for part in self.parts]

    @property
    def notes(self) -> list[str]:
        """The texts of the notes."""
        return texts_of(self.diagnostics, "note")

    @property
    def warnings(self) -> list[str]:
        """The texts of the failures, and then those of the warnings."""
        return texts_of(self.diagnostics, "failure") + texts_of(self.diagnostics, "warning")

    @property
    def left_out(self) -> list[str]:
        """The notes that say how many rows were left out, and why."""
        return [finding.text for finding in self.diagnostics if finding.code in LEFT_OUT]

    @property
    def key(self) -> dict[str, str | None]:
        """What may tell this result from the others of one call."""
        return self.design_key

    @property
    def design_key(self) -> dict[str, str | None]:
        """The part of ``key`` that may change the weights."""
        return {
            "outcome": self.workings.roles.outcome,
            "treated": self.treated,
            "subgroup": self.subgroup,
            "estimator": self.estimator,
        }

    def has(self, code: str) -> bool:
        """Whether it has a diagnostic with this code."""
        return any(finding.code == code for finding in self.diagnostics)


@dataclass(frozen=True, eq=False, repr=False)
class EffectRecord(DesignRecord):
    """A design's facts, with those of the effect. See ``Estimate``."""

    estimate: float
    level: float
    methods: list[Line]
    reason: str | None
    outcome: str
    scale: EffectScale
    horizon: float | None
    risks: dict[str, Risk] | None
    crude_interval: Line | None
    curves: pd.DataFrame | None
    sensitivity: Sensitivity | None
    evidence: Evidence

    @property
    def is_ratio(self) -> bool:
        """Whether the estimates are ratios, whose SEs are those of the logarithm."""
        return self.scale in RATIOS

    @property
    def key(self) -> dict[str, str | None]:
        """What may tell this result from the others of one call."""
        horizon = None
        if self.horizon is not None:
            horizon = f"{self.workings.roles.time} = {self.horizon:g}"
        return self.design_key | {"horizon": horizon}

    def with_curves(self, curves: Curves | None) -> Self:
        """Return this result with some curves, and their bands at its level."""
        frame = None if curves is None else curves.with_bands(self.level)
        return replace(self, curves=frame, evidence=replace(self.evidence, curves=curves))

    @property
    def main_lines(self) -> list[Line]:
        """The lines of the main estimator, as against those of a comparison."""
        return [line for line in self.methods if line.estimator == self.estimator]

    @property
    def best_lines(self) -> list[Line]:
        """Each estimator's recommended line, or first with an interval. The main one's is first."""
        best = []
        for estimator in dict.fromkeys(line.estimator for line in self.methods):
            lines = [line for line in self.methods if line.estimator == estimator]
            best.append(min(lines, key=lambda line: (not line.recommended, line.se is None)))
        return sorted(best, key=lambda line: line.estimator != self.estimator)

    @property
    def best_line(self) -> Line:
        """The main estimator's best line."""
        return next(line for line in self.best_lines if line.estimator == self.estimator)

    @property
    def overlap(self) -> Line | None:
        """The second answer, for the overlap population, if the overlap is poor."""
        return next((line for line in self.methods if line.estimand != self.estimand), None)

    @property
    def comparisons(self) -> list[Line]:
        """The best line of any estimator that is shown only for comparison."""
        others = [line for line in self.best_lines if line.estimator != self.estimator]
        return [line for line in others if line is not self.overlap]

    def is_invalid(self, line: Line) -> bool:
        """Whether a diagnostic says that this line's method cannot be trusted here."""
        return any(
            finding.code == INVALID_METHOD and finding.subject == line.name
            for finding in self.diagnostics
        )

    @property
    def crude(self) -> float | None:
        """The comparison of the arms with no adjustment."""
        line = self.crude_interval
        return None if line is None else line.estimate

    @property
    def e_value(self) -> EValue | None:
        """How strong an unmeasured confounder would have to be."""
        line = self.best_line
        risks = None
        if self.risks is not None:
            risks = [self.risks["treated"].risk, self.risks["control"].risk]
        sd = self.evidence.outcome_sd
        return e_value(line.estimate, line.lower, line.upper, self.scale, risks, sd)

    @property
    def recommended_interval(self) -> Line | None:
        """The recommended line."""
        return next((line for line in self.methods if line.recommended), None)

    @property
    def bias_aware(self) -> Line | None:
        """The line of the method ``bias-aware``."""
        for line in self.methods:
            method_name, _ = parse_label(line.method)
            if method_name == "bias-aware":
                return line
        return None

    @property
    def recommended(self) -> str | None:
        """The recommended line's method."""
        line = self.recommended_interval
        return None if line is None else line.method

    @property
    def se(self) -> float | None:
        """The recommended line's standard error."""
        line = self.recommended_interval
        return None if line is None else line.se

    @property
    def lower(self) -> float | None:
        """The lower end of the recommended interval."""
        line = self.recommended_interval
        return None if line is None else line.lower

    @property
    def upper(self) -> float | None:
        """The upper end of the recommended interval."""
        line = self.recommended_interval
        return None if line is None else line.upper

    @property
    def p_value(self) -> float | None:
        """The two-sided p-value of no effect, by the recommended interval."""
        line = self.recommended_interval
        return None if line is None else line.p_value
