"""What ``estimate`` returns."""

import html
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from matchboot.applied.sensitivity import Sensitivity
from matchboot.core.arrays import Floats
from matchboot.core.errors import InputError
from matchboot.data.reading import Dataset
from matchboot.data.roles import Roles
from matchboot.data.sample import Data
from matchboot.matching.base import Fit
from matchboot.store.folder import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Interval:
    """One method's standard error and interval, or the ``error`` that kept it from one."""

    method: str
    se: float | None = None
    lower: float | None = None
    upper: float | None = None
    recommended: bool = False
    resample_size: int | None = None
    resamples_failed: int | None = None
    details: Mapping[str, float] = field(default_factory=dict)
    error: str | None = None
    score: str | None = None  # whether the SE takes a propensity score as "known" or "estimated"


@dataclass(frozen=True)
class Risk:
    """One arm's estimated risk, and the events among its units that are in use."""

    risk: float
    events: int
    units: int


@dataclass(frozen=True)
class Recommended:
    """The one line to report."""

    estimator: str
    method: str
    estimate: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate on one data set.

    Attributes
    ----------
    estimate : float
    estimator, estimand : str
    n_treated, n_control : int
    n_matched, n_dropped : int
        The units that the estimate averages over, and those left out for want of a match.
    level : float
    methods : list of Interval
    recommended, reason : str or None
        The best of ``methods`` for ``estimator``, and why.
    recommended_interval : Recommended or None
        What to report. By default, with several covariates, that is the learned estimate.
    bias_aware : Interval or None
        The SE and details of that learned estimate, if it was fitted beside ``estimator``.
    balance : DataFrame
        Means, standardised differences, variance ratios and the largest gaps between the arms'
        distribution functions, before and after matching.
    weights : Series or None
        Each row's weight in the matched or reweighted sample, if the estimator has one.
    notes, warnings : list of str
        What was done to the data, and what should give pause.
    outcome, treatment, treated : str
        The two columns, and the treatment's value that was taken as treated.
    subgroup : str or None
    scale : "rd", "rr" or "or"
        For a ratio, the estimates and the intervals' ends are ratios, and SEs are of the logarithm.
    risks : dict or None
        For a 0/1 outcome, the ``Risk`` of the "treated" and of the "control" arm.
    n_clusters : int or None
    score : Series or None
        The propensity score that the estimator or the trimming used, or else the fitted one.
    sensitivity : Sensitivity or None
        Rosenbaum's bounds.
    """

    estimate: float
    estimator: str
    estimand: str
    n_treated: int
    n_control: int
    n_matched: int
    n_dropped: int
    level: float
    methods: list[Interval]
    recommended: str | None
    reason: str | None
    balance: pd.DataFrame
    weights: "pd.Series[float] | None"
    notes: list[str]
    warnings: list[str]
    recommended_interval: Recommended | None
    bias_aware: Interval | None
    outcome: str
    treatment: str
    treated: str
    subgroup: str | None
    scale: str
    risks: dict[str, Risk] | None
    n_clusters: int | None
    score: "pd.Series[float] | None"
    sensitivity: Sensitivity | None
    _why: str | None
    _fit: Fit
    _learned: Fit | None
    _source: Data
    _data: Dataset
    _roles: Roles
    _logit: Floats | None

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each method."""
        frame = pd.DataFrame([asdict(interval) for interval in self.methods]).drop(
            columns="details"
        )
        frame.insert(1, "estimate", self.estimate)
        return frame.astype(dict.fromkeys(["se", "lower", "upper"], float))

    def to_dict(self) -> dict[str, Any]:
        """Return everything but the weights and scores, as plain values that JSON can hold."""
        plain = {
            key: asdict(value) if isinstance(value, Recommended | Interval | Sensitivity) else value
            for key, value in vars(self).items()
            if key[0] != "_" and key not in ("weights", "score")
        }
        methods = [asdict(interval) for interval in self.methods]
        balance = self.balance.reset_index().to_dict("records")
        risks = {arm: asdict(risk) for arm, risk in (self.risks or {}).items()} or None
        return dict(_finite(plain | {"methods": methods, "balance": balance, "risks": risks}))

    def table(self, path: PathLike) -> None:
        """Save the result and the balance for a paper, as .tex, .csv, .md or .html."""
        from matchboot.applied.paper import save_tables  # which imports this module

        save_tables([self], path)

    def matched_data(self, path: PathLike | None = None) -> pd.DataFrame:
        """Return the data's own rows that are in use, with weights and set numbers.

        The difference between the arms' weighted means of the adjusted outcome is the estimate.
        With a ``path``, they are also saved as CSV or Parquet.
        """
        from matchboot.applied.matched import matched_data  # likewise

        return matched_data(self, path)

    def matches(self) -> pd.DataFrame:
        """Return a row for each link: a unit, a match, and that match's share of the unit's set.

        Units go by their ``id``, or else by the DataFrame's index, a text file's line, or another
        file's row. ``unit_row`` and ``match_row`` count the data's rows from 1, in any format.
        """
        links = self._fit.matches()
        if links is None:
            raise InputError(f"{self.estimator} makes no matches, so there are none to list.")
        unit, match = (np.asarray(part, dtype=np.int64) for part in links[:2])
        weight = np.asarray(links[2], dtype=np.float64)
        order = np.lexsort((match, unit))
        unit, match, weight = unit[order], match[order], weight[order]
        totals = np.bincount(match, weight) if self.weights is None else self.weights.to_numpy()
        return pd.DataFrame(
            {
                "unit": self._data.places[unit],
                "treated": self._fit.sample.treatment[unit],
                "match": self._data.places[match],
                "weight": weight,
                "match_total_weight": totals[match],
                "unit_row": self._data.rows[unit],
                "match_row": self._data.rows[match],
            },
            copy=False,
        )

    def plot(self) -> "Figure":
        """Draw balance and overlap."""
        from matchboot.reporting.balance import balance_figure

        return balance_figure(
            self.balance,
            self._logit,
            self._fit.sample.treatment,
            None if self.weights is None else np.asarray(self.weights, dtype=np.float64),
        )

    def __str__(self) -> str:
        from matchboot.applied.display import as_text  # which imports this module

        return as_text(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def _finite(value: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, with None."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
