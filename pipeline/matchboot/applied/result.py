"""What ``estimate`` returns."""

import html
import math
import textwrap
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from matchboot.core.arrays import Floats
from matchboot.core.errors import InputError, counted
from matchboot.core.text import columns, number
from matchboot.matching.base import Fit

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
        The method to report, and why.
    balance : DataFrame
        Means and standardised differences, before and after matching.
    weights : Series or None
        Each row's weight in the matched or reweighted sample, if the estimator has one.
    notes, warnings : list of str
        What was done to the data, and what should give pause.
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
    _fit: Fit
    _places: "pd.Index[Any]"
    _logit: Floats | None

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each method."""
        frame = pd.DataFrame([asdict(interval) for interval in self.methods]).drop(
            columns="details"
        )
        frame.insert(1, "estimate", self.estimate)
        return frame.astype(dict.fromkeys(["se", "lower", "upper"], float))

    def to_dict(self) -> dict[str, Any]:
        """Return everything but the weights, as plain values that JSON can hold."""
        plain = {
            key: value for key, value in vars(self).items() if key[0] != "_" and key != "weights"
        }
        methods = [asdict(interval) for interval in self.methods]
        balance = self.balance.reset_index().to_dict("records")
        return dict(_finite(plain | {"methods": methods, "balance": balance}))

    def matches(self) -> pd.DataFrame:
        """Return a row for each link: a unit, a match, and that match's share of the unit's set.

        Units go by the DataFrame's index, a text file's line, or another file's row number.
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
                "unit": self._places[unit],
                "treated": self._fit.sample.treatment[unit],
                "match": self._places[match],
                "weight": weight,
                "match_total_weight": totals[match],
            }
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
        spreads = [interval.se for interval in self.methods if interval.se] or [
            abs(self.estimate) or 1
        ]
        decimals = int(np.clip(3 - math.floor(math.log10(min(spreads))), 0, 20))
        rows = [["  method", "SE", f"{self.level * 100:g}% interval", ""]]
        remarks = [f"* Recommended: {self.reason}."] if self.recommended else []
        for interval in self.methods:
            name = f"{'*' if interval.recommended else ' '} {interval.method}"
            if interval.se is None or interval.lower is None or interval.upper is None:
                rows.append([name, "none", "", ""])
                remarks.append(f"{interval.method} gives no value. {interval.error}")
                continue
            size = interval.resample_size
            aside = (
                [f"M = {size:,}"] if size and interval.method.startswith(("m-out", "subs")) else []
            )
            aside += (
                [f"{counted(failed, 'resample')} failed"]
                if (failed := interval.resamples_failed)
                else []
            )
            ends = f"{number(interval.lower, decimals)} to {number(interval.upper, decimals)}"
            rows.append([name, number(interval.se, decimals), ends, ", ".join(aside)])
        parts = [
            f"{self.estimand.upper()} = {number(self.estimate, decimals)}   by {self.estimator}",
            "\n".join([columns(rows), *map(_wrapped, remarks)]),
            "\n".join(map(_wrapped, [*self._units(), *self.notes])),
            self._balance(),
        ]
        return "\n\n".join(parts)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"

    def _units(self) -> list[str]:
        fit = self._fit
        lines = [f"Units: {self.n_treated:,} treated and {counted(self.n_control, 'control')}."]
        lines[0] += f" The estimate averages over {self.n_matched:,}."
        if self.weights is None or "matches" not in fit.estimator.__capabilities__.provides:
            return lines
        uses = self.weights.to_numpy() - fit.matched
        for name, arm in (("Controls", ~fit.sample.treatment), ("Treated", fit.sample.treatment)):
            if len(used := uses[arm & (uses > 1e-12)]):
                lines.append(
                    f"{name} used as matches: {len(used):,}, each {used.mean():.3g} times on "
                    f"average and {used.max():.3g} at most."
                )
        return lines

    def _balance(self) -> str:
        rows = [
            ["Balance", "", "before", "", "", "after", ""],
            ["", *["treated", "control", "diff/SD"] * 2],
        ]
        for name, values in zip(self.balance.index, self.balance.to_numpy(), strict=True):
            size = np.nanmax(np.abs(values[[0, 1, 3, 4]])) or 1
            decimals = int(np.clip(2 - math.floor(math.log10(size)), 0, 20))
            rows.append(
                [
                    f"  {name}",
                    *(
                        number(v, d)
                        for v, d in zip(values, [decimals, decimals, 2] * 2, strict=True)
                    ),
                ]
            )
        return columns([row[:4] for row in rows] if self.weights is None else rows)


def _finite(value: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, with None."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100, subsequent_indent="  ", break_on_hyphens=False)
