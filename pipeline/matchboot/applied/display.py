"""What ``estimate`` prints."""

import math
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from matchboot.applied.result import Estimate, Interval
from matchboot.core.errors import counted, listing
from matchboot.core.text import columns, number
from matchboot.matching.base import masses
from matchboot.matching.ratio import SCALES, arm_means

_BALANCE = {
    "treated": "treated",
    "control": "control",
    "difference": "diff/SD",
    "variance_ratio": "var ratio",
    "cdf_gap": "CDF gap",
}


def as_text(result: Estimate) -> str:
    """Write the estimates with their intervals, the units used, and balance."""
    notes = "\n".join(map(wrapped, [*_units(result), *remarks(result)[1:]]))
    return "\n\n".join(filter(None, [_estimates(result), notes, _balance(result), _bounds(result)]))


def remarks(result: Estimate) -> list[str]:
    """Return what there is to say of an estimate beyond its numbers."""
    return [
        f"Treated: {result.treatment} = {result.treated}.",
        *_risks(result),
        *_design(result),
        *_score(result),
        *result.notes,
        *_crossing(result),
    ]


def decimals_for(ses: Iterable[float], estimate: float, digits: int = 4) -> int:
    """Return the decimals that show the smallest SE to so many digits."""
    smallest = min([se for se in ses if se] or [abs(estimate) or 1])
    return int(np.clip(digits - 1 - math.floor(math.log10(smallest)), 0, 20))


def level_decimals(row: "pd.Series[Any]") -> int:
    """Return the decimals for the means in one row of the balance table."""
    return decimals_for([row.filter(regex="^(treated|control)_").abs().max()], 1, digits=3)


def _estimates(result: Estimate) -> str:
    starred, learned = result.recommended_interval, result.bias_aware
    intervals = [*result.methods, *filter(None, [learned])]
    decimals = decimals_for((one.se or 0 for one in intervals), result.estimate)
    is_ratio = result.scale != "rd"
    what = result.estimand.upper() + f", {SCALES[result.scale]}" * is_ratio

    def heading(estimate: float, estimator: str) -> str:
        return f"{what} = {number(estimate, decimals)}   by {estimator}"

    rows = [
        _row(one, decimals, one is learned or (one.recommended and not learned))
        for one in intervals
    ]
    names = ["  method", "SE" + " of log" * is_ratio, f"{result.level * 100:g}% interval", ""]
    header, *lines = columns([names, *rows]).split("\n")
    if learned and starred:
        lines[-1:-1] = ["", heading(starred.estimate, starred.estimator), "", header]
    said = [f"* Recommended: {result._why}."] if starred else []
    said += [f"{one.method} gives no value. {one.error}" for one in intervals if one.error]
    if not starred and not all(one.error for one in intervals):
        said.append("None is recommended: nothing shows that one of these covers in this case.")
    top = [heading(result.estimate, result.estimator), "", header]
    return "\n".join([*top, *lines, *map(wrapped, said)])


def _risks(result: Estimate) -> Iterator[str]:
    if result.risks is None:
        return
    arms = (
        f"{one.risk:.4f} {arm} ({one.events:,} events in {one.units:,})"
        for arm, one in result.risks.items()
    )
    risks = (one.risk for one in result.risks.values())
    yield f"Risks by {result.estimator}: {', '.join(arms)}. {_contrasts(*risks)}"
    if result._learned is not None and (means := arm_means(result._learned)) is not None:
        yield (
            f"Risks by {result._learned.estimator.label}: {means[1]:.4f} treated, {means[0]:.4f} "
            f"control. {_contrasts(means[1], means[0])}"
        )


def _contrasts(treated: float, control: float) -> str:
    text = f"Difference {treated - control:z.4f}"
    if 0 < min(treated, control) <= max(treated, control) < 1:
        odds = treated / (1 - treated) / (control / (1 - control))
        text += f", risk ratio {treated / control:.4g}, odds ratio {odds:.4g}"
    return f"{text}."


def _design(result: Estimate) -> Iterator[str]:
    roles, weights = result._roles, result._fit.sample.weights
    if result.n_clusters:
        yield f"The SEs allow for {counted(result.n_clusters, 'cluster')} of {roles.cluster_by}."
    if weights is not None:
        effective = weights.sum() ** 2 / (weights @ weights)
        yield f"Weighted by {roles.weights}: the units count as {effective:,.0f} of equal weight."


def _score(result: Estimate) -> Iterator[str]:
    """Say where the score comes from, and what each SE makes of that."""
    taken = {
        way: [one.method for one in result.methods if one.score == way]
        for way in ("estimated", "known")
    }
    if ways := [f"as {way} by {listing(methods)}" for way, methods in taken.items() if methods]:
        source = f"the column {result._roles.score}" if result._roles.score else "a fitted logit"
        yield f"The propensity score is {source}. It is treated {', and '.join(ways)}."


def _crossing(result: Estimate) -> Iterator[str]:
    if (found := result.sensitivity) is not None:
        side = "a higher" if found.alternative == "greater" else "a lower"
        text = f"Sensitivity: {found.test}, one-sided for {side} outcome under treatment,"
        if found.critical_gamma is None:
            yield f"{text} is not significant at {found.alpha:g} even with no hidden bias."
        else:
            gamma = found.critical_gamma
            yield f"{text} stays under p = {found.alpha:g} up to Gamma = {gamma:.3g}."


def _bounds(result: Estimate) -> str:
    if result.sensitivity is None:
        return ""
    rows = [
        [f"  {b.gamma:g}", f"{b.p_lower:#.4g}", f"{b.p_upper:#.4g}"]
        for b in result.sensitivity.bounds
    ]
    return "Rosenbaum's bounds on the p-value\n" + columns([["  Gamma", "lower", "upper"], *rows])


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


def _units(result: Estimate) -> list[str]:
    fit = result._fit
    lines = [
        f"Outcome: {result.outcome}. Treated: {result.treatment} = {result.treated}.",
        f"Units: {result.n_treated:,} treated and {counted(result.n_control, 'control')}. The "
        f"estimate averages over {result.n_matched:,}.",
    ]
    if result.weights is None or "matches" not in fit.estimator.__capabilities__.provides:
        return lines
    uses = result.weights.to_numpy() - masses(fit.sample, fit.matched)
    for name, arm in (("Controls", ~fit.sample.treatment), ("Treated", fit.sample.treatment)):
        if len(used := uses[arm & (uses > 1e-12)]):
            times = f", each {used.mean():.3g} times on average and {used.max():.3g} at most"
            is_once = np.allclose(used, 1) or "pairs" in fit.estimator.__capabilities__.provides
            lines.append(f"{name} used as matches: {len(used):,}{'' if is_once else times}.")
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
        places = dict.fromkeys(("treated", "control"), level_decimals(row))
        rows.append([f"  {name}", *(number(row[f"{k}_{w}"], places.get(k, 2)) for k, w in shown)])
    return columns(rows)


def wrapped(text: str) -> str:
    """Break a remark into lines."""
    return textwrap.fill(text, 100, subsequent_indent="  ", break_on_hyphens=False)
