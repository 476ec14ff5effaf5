"""What ``estimate`` prints."""

import math
import textwrap

import numpy as np

from matchboot.applied.result import Estimate, Interval
from matchboot.core.errors import counted
from matchboot.core.text import columns, number
from matchboot.matching.base import Fit

_BALANCE = {
    "treated": "treated",
    "control": "control",
    "difference": "diff/SD",
    "variance_ratio": "var ratio",
    "cdf_gap": "CDF gap",
}


def as_text(result: Estimate, fit: Fit, why: str | None) -> str:
    """Write the estimates with their intervals, the units used, and balance."""
    notes = [*_units(result, fit), *result.notes]
    return "\n\n".join([_estimates(result, why), "\n".join(map(_wrapped, notes)), _balance(result)])


def _estimates(result: Estimate, why: str | None) -> str:
    starred, learned = result.recommended_interval, result.bias_aware
    intervals = [*result.methods, *filter(None, [learned])]
    smallest = min([one.se for one in intervals if one.se] or [abs(result.estimate) or 1])
    decimals = int(np.clip(3 - math.floor(math.log10(smallest)), 0, 20))

    def heading(estimate: float, estimator: str) -> str:
        return f"{result.estimand.upper()} = {number(estimate, decimals)}   by {estimator}"

    rows = [
        _row(one, decimals, one is learned or (one.recommended and not learned))
        for one in intervals
    ]
    header, *lines = columns(
        [["  method", "SE", f"{result.level * 100:g}% interval", ""], *rows]
    ).split("\n")
    if learned and starred:
        lines[-1:-1] = ["", heading(starred.estimate, starred.estimator), "", header]
    remarks = [f"* Recommended: {why}."] if starred else []
    remarks += [f"{one.method} gives no value. {one.error}" for one in intervals if one.error]
    if not starred and not all(one.error for one in intervals):
        remarks.append("None is recommended: nothing shows that one of these covers in this case.")
    top = [heading(result.estimate, result.estimator), "", header]
    return "\n".join([*top, *lines, *map(_wrapped, remarks)])


def _row(interval: Interval, decimals: int, is_starred: bool) -> list[str]:
    name = f"{'*' if is_starred else ' '} {interval.method}"
    if interval.se is None or interval.lower is None or interval.upper is None:
        return [name, "none", "", ""]
    size, failed = interval.resample_size, interval.resamples_failed
    aside = [f"M = {size:,}"] if size and interval.method.startswith(("m-out", "subs")) else []
    aside += [f"{counted(failed, 'resample')} failed"] if failed else []
    aside += ["widened for bias"] * (interval.method == "bias-aware")
    ends = f"{number(interval.lower, decimals)} to {number(interval.upper, decimals)}"
    return [name, number(interval.se, decimals), ends, ", ".join(aside)]


def _units(result: Estimate, fit: Fit) -> list[str]:
    lines = [
        f"Outcome: {result.outcome}. Treated: {result.treatment} = {result.treated}.",
        f"Units: {result.n_treated:,} treated and {counted(result.n_control, 'control')}. The "
        f"estimate averages over {result.n_matched:,}.",
    ]
    if result.weights is None or "matches" not in fit.estimator.__capabilities__.provides:
        return lines
    uses = result.weights.to_numpy() - fit.matched
    for name, arm in (("Controls", ~fit.sample.treatment), ("Treated", fit.sample.treatment)):
        if len(used := uses[arm & (uses > 1e-12)]):
            lines.append(
                f"{name} used as matches: {len(used):,}, each {used.mean():.3g} times on "
                f"average and {used.max():.3g} at most."
            )
    return lines


def _balance(result: Estimate) -> str:
    """Show everything after matching, and the means before; without weights, all of before."""
    shown = [(key, "before") for key in _BALANCE]
    if result.weights is not None:
        shown[3:] = [(key, "after") for key in _BALANCE]
    rows = [
        ["Balance", *(when * (key == "treated") for key, when in shown)],
        ["", *(_BALANCE[key] for key, _ in shown)],
    ]
    for name, row in result.balance.iterrows():
        size = row.filter(regex="^(treated|control)").abs().max() or 1
        decimals = int(np.clip(2 - math.floor(math.log10(size)), 0, 20))
        places = {"treated": decimals, "control": decimals}
        rows.append([f"  {name}", *(number(row[f"{k}_{w}"], places.get(k, 2)) for k, w in shown)])
    return columns(rows)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100, subsequent_indent="  ", break_on_hyphens=False)
