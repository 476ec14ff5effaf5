"""Which methods reach nominal coverage, and where each fails."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from matchboot.analysis.tables import short_labels
from matchboot.core.errors import counted, listing
from matchboot.core.labels import format_alpha

FEWEST = 30
_MOST_FAILED = 0.1


class Finding(NamedTuple):
    """How one method did with one estimator, over all designs."""

    estimator: str
    method: str
    designs: int
    nominal: int
    span: str  # its lowest and highest coverage
    under: str  # where it covers too rarely, or nothing
    over: str
    failed: float  # the share of its replications that gave no value


def findings(summary: pd.DataFrame) -> list[Finding]:
    """Sum up a judged summary, best first."""
    totals = summary.groupby(["estimator", "method"])[["failures", "replications"]].sum()
    failed = (totals.failures / totals.replications).to_dict()
    frame = summary[summary.verdict.notna() & (summary.replications - summary.failures >= FEWEST)]
    frame = frame.assign(dgp=frame.dgp.map(short_labels(summary.dgp)))
    found = [
        Finding(
            str(estimator),
            str(method),
            len(cells),
            int((cells.verdict == 0).sum()),
            " to ".join(
                dict.fromkeys(
                    f"{value:.3f}" for value in cells.interval_coverage_95.agg(["min", "max"])
                )
            ),
            _where(cells, -1),
            _where(cells, 1),
            failed[estimator, method],
        )
        for (estimator, method), cells in frame.groupby(["estimator", "method"], sort=False)
    ]
    return sorted(found, key=lambda finding: -finding.nominal / finding.designs)


def headline(found: list[Finding]) -> str:
    """Say it in a sentence or two."""
    if not found:
        return f"No cell has the {FEWEST} usable replications that it takes to judge its coverage."
    alone = len({finding.estimator for finding in found}) == 1
    names = [one.method if alone else f"{one.method} on {one.estimator}" for one in found]
    names = [
        f"{name} (but no value in {one.failed:.0%} of samples)"
        if one.failed > _MOST_FAILED
        else name
        for name, one in zip(names, found, strict=True)
    ]
    right = [name for name, one in zip(names, found, strict=True) if one.nominal == one.designs]
    if right:
        text = (
            "Nominal coverage in every design: "
            f"{'; '.join(right[:6])}{' and others' * (len(right) > 6)}."
        )
    else:
        best = found[0]
        text = "No method reaches nominal coverage in every design."
        text += (
            f" The nearest is {names[0]}, in {best.nominal} of {best.designs}."
            if best.nominal
            else ""
        )
    under, over = (
        sum(bool(one.under) for one in found),
        sum(bool(one.over and not one.under) for one in found),
    )
    if under or over:
        what = (
            counted(len(found), "method")
            if alone
            else f"{len(found)} pairs of method and estimator"
        )
        counts = [f"{under} under-cover{'s' * (under == 1)} somewhere"] * bool(under)
        counts += [f"{over} err{'s' * (over == 1)} only on the wide side"] * bool(over)
        text += f" Of {what}, {' and '.join(counts)}."
    return text


def _where(cells: pd.DataFrame, verdict: int) -> str:
    """Name the values of each axis at which the cells fail, and the worst cell."""
    off = cells[cells.verdict == verdict]
    if off.empty:
        return ""
    words: dict[str, tuple[str, Callable[[Any], str]]] = {
        "dgp": ("", str),
        "n": ("N = ", str),
        "alpha": ("alpha = ", format_alpha),
    }
    varying = {axis: word for axis, word in words.items() if cells[axis].nunique() > 1}

    def name(rows: pd.DataFrame, axes: list[str]) -> str:
        return "; ".join(
            words[a][0] + listing(map(words[a][1], sorted(rows[a].unique())), most=8) for a in axes
        )

    narrowed = [axis for axis in varying if off[axis].nunique() < cells[axis].nunique()]
    worst = off.loc[[(verdict * off.interval_coverage_95).idxmax()]]
    cell = worst.iloc[0]
    figure = f"{cell.interval_coverage_95:.3f} (MCSE {cell.interval_coverage_95_mcse:.3f})"
    if len(off) == 1:
        return f"{figure} at {name(worst, list(varying))}." if varying else f"{figure}."
    among = f", all at {name(off, narrowed)}" if narrowed else ""
    return f"{len(off)} designs{among}. Worst: {figure} at {name(worst, list(varying))}."
