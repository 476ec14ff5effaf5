"""Where each method's coverage departs from its level, and what the replications allow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from matchboot.core.errors import counted, listing
from matchboot.core.labels import format_alpha
from matchboot.results.names import short_labels
from matchboot.results.verdicts import POOLED_THRESHOLD, VERDICTS, coverage_range, departure

FEWEST = 30
_MOST_FAILED = 0.1
_MOST_NAMED = 4


class PooledCoverage(NamedTuple):
    """Coverage at one level, over all designs."""

    coverage: float
    low: float
    high: float
    verdict: int

    @property
    def allowed(self) -> str:
        """The range that the replications allow."""
        return f"{self.low:.3f} to {self.high:.3f}"


class Finding(NamedTuple):
    """How one method did with one estimator, over all designs."""

    estimator: str
    method: str
    designs: int
    pooled: dict[int, PooledCoverage]  # at the levels for which the method has intervals
    lowest: float  # of the designs' 95% coverages, or NaN if it has none
    highest: float
    under: str  # where it covers too rarely, or nothing
    over: str
    failures: int
    replications: int
    has_own_estimate: bool


def findings(summary: pd.DataFrame) -> list[Finding]:
    """Sum up a judged summary. Methods that never cover too rarely come first."""
    frame = summary.assign(
        usable=summary.replications - summary.failures,
        dgp=summary.dgp.map(short_labels(summary.dgp)),
    )
    results = []
    for (estimator, method), all_cells in frame.groupby(["estimator", "method"], sort=False):
        has_verdict = all_cells[list(VERDICTS.values())].notna().any(axis=1)
        cells = all_cells[has_verdict & (all_cells.usable >= FEWEST)]
        if cells.empty:
            continue
        pooled = {
            level: _pooled(cells[cells[verdict].notna()], level)
            for level, verdict in VERDICTS.items()
            if cells[verdict].notna().any()
        }
        finding = Finding(
            estimator=str(estimator),
            method=str(method),
            designs=len(cells),
            pooled=pooled,
            lowest=cells.interval_coverage_95.min(),
            highest=cells.interval_coverage_95.max(),
            under=_departures(cells, pooled, -1),
            over=_departures(cells, pooled, 1),
            failures=int(all_cells.failures.sum()),
            replications=int(all_cells.replications.sum()),
            has_own_estimate="own_estimate" in cells and bool(cells.own_estimate.any()),
        )
        results.append(finding)
    return sorted(results, key=_rank)


def _rank(finding: Finding) -> tuple[bool, float, bool]:
    shortfall = 0.0
    if finding.under:
        shortfall = 0.95 - finding.lowest if 95 in finding.pooled else 1.0
    return bool(finding.under), shortfall, bool(finding.over)


def headline(results: list[Finding]) -> str:
    """Say it in a few sentences. No departure found is not the same as none."""
    if not results:
        return (
            f"No cell has the {FEWEST} usable replications, with 95% or 90% intervals, that it "
            "takes to judge its coverage."
        )
    has_one_estimator = len({finding.estimator for finding in results}) == 1
    sentences = []

    clear = [finding for finding in results if not (finding.under or finding.over)]
    for levels in dict.fromkeys(tuple(finding.pooled) for finding in clear):
        alike = [finding for finding in clear if tuple(finding.pooled) == levels]
        judged_at = " or ".join(f"{level}%" for level in levels)
        names = _named(alike, has_one_estimator)
        sentences.append(f"No departure from {judged_at} coverage was found for {names}.")

    wide = [finding for finding in results if finding.over and not finding.under]
    if wide:
        names = _named(wide, has_one_estimator)
        sentences.append(f"Too wide somewhere, and nowhere found too narrow: {names}.")

    n_under = sum(bool(finding.under) for finding in results)
    if n_under:
        tried = f"{len(results)} pairs of method and estimator"
        if has_one_estimator:
            tried = counted(len(results), "method")
        verb = "under-covers" if n_under == 1 else "under-cover"
        sentences.append(f"Of {tried}, {n_under} {verb}.")
    return " ".join(sentences)


def _named(chosen: list[Finding], has_one_estimator: bool) -> str:
    """Name the first few methods, each with the range of its coverage."""
    names = []
    for finding in chosen[:_MOST_NAMED]:
        name = finding.method
        if not has_one_estimator:
            name += f" on {finding.estimator}"
        level = max(finding.pooled)
        remark = f"the data allow {finding.pooled[level].allowed} on average"
        if level != 95:
            remark += f" at {level}%"
        failed = finding.failures / finding.replications
        if failed > _MOST_FAILED:
            remark += f", but no value in {failed:.0%} of samples"
        names.append(f"{name} ({remark})")
    text = "; ".join(names)
    return f"{text} and others" if len(chosen) > _MOST_NAMED else text


def _pooled(cells: pd.DataFrame, level: int) -> PooledCoverage:
    """Designs with common random numbers may all cover or miss together, so they count as one."""
    coverage = (cells[f"interval_coverage_{level}"] * cells.usable).sum() / cells.usable.sum()
    sizes = cells.usable.groupby(cells.get("draws", cells.index.to_series())).agg(["sum", "max"])
    count = round(sizes["sum"].sum() ** 2 / (sizes["sum"] ** 2 / sizes["max"]).sum())
    verdict = int(departure(coverage, count, level, POOLED_THRESHOLD))
    return PooledCoverage(coverage, *coverage_range(round(coverage * count), count), verdict)


def _departures(cells: pd.DataFrame, pooled: dict[int, PooledCoverage], side: int) -> str:
    """Describe the plainest evidence on one side: at 95% before 90%, and designs before pooling."""
    for level in pooled:
        name = VERDICTS[level]
        lead = "" if level == 95 else f"At {level}%: "
        if (cells[name] == side).any():
            return lead + _where(cells, cells[cells[name] == side], level, side)
        if pooled[level].verdict == side:
            return f"{lead}{pooled[level].coverage:.3f} over all designs together."
    return ""


def _where(cells: pd.DataFrame, off: pd.DataFrame, level: int, side: int) -> str:
    """Name the values of each axis at which the cells fail, and the worst cell."""
    measure = f"interval_coverage_{level}"
    words: dict[str, tuple[str, Callable[[Any], str]]] = {
        "dgp": ("", str),
        "n": ("N = ", str),
        "alpha": ("alpha = ", format_alpha),
    }
    varying = [axis for axis in words if cells[axis].nunique() > 1]
    if cells.dgp.is_unique and len(cells) > 1:  # the DGP alone tells the designs apart
        varying = ["dgp"]

    def name(rows: pd.DataFrame, axes: list[str]) -> str:
        return "; ".join(
            words[a][0] + listing(map(words[a][1], sorted(rows[a].unique())), most=8) for a in axes
        )

    narrowed = [axis for axis in varying if off[axis].nunique() < cells[axis].nunique()]
    worst = off.loc[[(side * off[measure]).idxmax()]]
    cell = worst.iloc[0]
    figure = f"{cell[measure]:.3f} (MCSE {cell[f'{measure}_mcse']:.3f})"
    if len(off) == 1:
        return f"{figure} at {name(worst, varying)}." if varying else f"{figure}."
    is_long = varying == ["dgp"] and len(off) > _MOST_NAMED
    among = f", all at {name(off, narrowed)}" if narrowed and not is_long else ""
    return f"{len(off)} designs{among}. Worst: {figure} at {name(worst, varying)}."
