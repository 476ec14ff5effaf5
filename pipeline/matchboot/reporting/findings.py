"""The report's findings: where each method's coverage departs from its level.

A departure is looked for in each design, and in the coverage pooled over all designs, which can
show a shortfall that is too small for any single design. Finding no departure does not show that
there is none, so each pooled coverage comes with its 95% Monte Carlo interval.

A *design* is a DGP at one sample size N and one alpha. Alpha is the ratio of treated to controls,
and not a significance level. A *cell* is a design with one estimator and one method. A replication
is *usable* if it did not fail.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from matchboot.core.errors import counted, listing
from matchboot.core.labels import format_alpha
from matchboot.results.names import short_labels
from matchboot.results.verdicts import POOLED_THRESHOLD, VERDICTS, coverage_range, departure

MIN_REPLICATIONS = 30  # A cell with fewer usable replications is not judged.
_NOTABLE_FAILED_SHARE = 0.1  # of the replications. The headline mentions more failures than that
_MAX_NAMED = 4  # methods or DGPs in one sentence

# The sides of a departure, as the summary's verdicts give them.
_TOO_LOW = -1
_TOO_HIGH = 1

# For each axis along which designs differ: what precedes its values, and what writes a value.
_AXIS_PREFIXES = {"dgp": "", "n": "N = ", "alpha": "alpha = "}
_AXIS_WRITERS: dict[str, Callable[[Any], str]] = {"dgp": str, "n": str, "alpha": format_alpha}


class PooledCoverage(NamedTuple):
    """Coverage at one level over all designs, with its 95% Monte Carlo interval."""

    coverage: float
    low: float
    high: float
    verdict: int  # -1 if it is too low, 1 if it is too high, and else 0

    @property
    def allowed(self) -> str:
        """The Monte Carlo interval, as text."""
        return f"{self.low:.3f} to {self.high:.3f}"


class Finding(NamedTuple):
    """How one method did with one estimator, over all designs."""

    estimator: str
    method: str
    n_designs: int  # those that were judged
    pooled: dict[int, PooledCoverage]  # by level in percent, where the method has intervals
    lowest: float  # of the designs' 95% coverages, or NaN if it has none
    highest: float
    under: str  # says where it covers too rarely. It is empty if no such place was found
    over: str  # says where it covers too often
    failures: int  # This and the next count all designs, even those that were not judged.
    replications: int
    has_own_estimate: bool  # whether the method gives an estimate in place of the estimator's


def findings(summary: pd.DataFrame) -> list[Finding]:
    """Return a finding for each estimator and method that can be judged, with the best first.

    ``summary`` must have the columns that ``verdicts.judged`` adds.
    """
    frame = summary.assign(
        usable=summary.replications - summary.failures,
        dgp=summary.dgp.map(short_labels(summary.dgp)),
    )
    results = []
    for (estimator, method), all_cells in frame.groupby(["estimator", "method"], sort=False):
        has_verdict = all_cells[list(VERDICTS.values())].notna().any(axis=1)
        cells = all_cells[has_verdict & (all_cells.usable >= MIN_REPLICATIONS)]
        if cells.empty:
            continue
        pooled = {}
        for level, verdict_column in VERDICTS.items():
            at_level = cells[cells[verdict_column].notna()]
            if not at_level.empty:
                pooled[level] = _pooled_coverage(at_level, level)
        finding = Finding(
            estimator=str(estimator),
            method=str(method),
            n_designs=len(cells),
            pooled=pooled,
            lowest=cells.interval_coverage_95.min(),
            highest=cells.interval_coverage_95.max(),
            under=_describe_departure(cells, pooled, _TOO_LOW),
            over=_describe_departure(cells, pooled, _TOO_HIGH),
            failures=int(all_cells.failures.sum()),
            replications=int(all_cells.replications.sum()),
            has_own_estimate="own_estimate" in cells and bool(cells.own_estimate.any()),
        )
        results.append(finding)
    return sorted(results, key=_rank)


def _rank(finding: Finding) -> tuple[bool, float, bool]:
    """Return a key that sorts the findings from the best to the worst.

    Methods with no departure come first, and then those that only cover too often. Methods that
    cover too rarely come last, sorted by how far their lowest coverage is below 0.95. If such a
    method has no 95% intervals, its shortfall is set to 1.0, which puts it after all the others.
    """
    shortfall = 0.0
    if finding.under:
        shortfall = 0.95 - finding.lowest if 95 in finding.pooled else 1.0
    return bool(finding.under), shortfall, bool(finding.over)


def headline(results: list[Finding]) -> str:
    """Sum up the findings in a few sentences."""
    if not results:
        return (
            f"No cell has the {MIN_REPLICATIONS} usable replications, with 95% or 90% intervals, "
            "that it takes to judge its coverage."
        )
    has_one_estimator = len({finding.estimator for finding in results}) == 1
    sentences = []

    passed = [finding for finding in results if not (finding.under or finding.over)]
    for levels in dict.fromkeys(tuple(finding.pooled) for finding in passed):
        at_levels = [finding for finding in passed if tuple(finding.pooled) == levels]
        percents = " or ".join(f"{level}%" for level in levels)
        names = _name_methods(at_levels, with_estimator=not has_one_estimator)
        sentences.append(f"No departure from {percents} coverage was found for {names}.")

    too_wide = [finding for finding in results if finding.over and not finding.under]
    if too_wide:
        names = _name_methods(too_wide, with_estimator=not has_one_estimator)
        sentences.append(f"Too wide somewhere, and nowhere found too narrow: {names}.")

    n_under = sum(1 for finding in results if finding.under)
    if n_under:
        tried = f"{len(results)} pairs of method and estimator"
        if has_one_estimator:
            tried = counted(len(results), "method")
        verb = "under-covers" if n_under == 1 else "under-cover"
        sentences.append(f"Of {tried}, {n_under} {verb}.")
    return " ".join(sentences)


def _name_methods(results: list[Finding], *, with_estimator: bool) -> str:
    """Name the first few methods, each with the Monte Carlo interval of its pooled coverage."""
    names = []
    for finding in results[:_MAX_NAMED]:
        name = finding.method
        if with_estimator:
            name += f" on {finding.estimator}"
        level = max(finding.pooled)
        remark = f"the data allow {finding.pooled[level].allowed} on average"
        if level != 95:
            remark += f" at {level}%"
        failed_share = finding.failures / finding.replications
        if failed_share > _NOTABLE_FAILED_SHARE:
            remark += f", but no value in {failed_share:.0%} of samples"
        names.append(f"{name} ({remark})")
    text = "; ".join(names)
    return f"{text} and others" if len(results) > _MAX_NAMED else text


def _pooled_coverage(cells: pd.DataFrame, level: int) -> PooledCoverage:
    """Average the designs' coverages, each weighted by its number of usable replications.

    Designs with common random numbers may all cover or all miss together, so such a group gives
    only as much evidence as its largest design. If group g has ``T_g`` replications in all, and
    ``M_g`` in its largest design, the pooled coverage is as precise as a share of

        ``(sum_g T_g)^2 / sum_g (T_g^2 / M_g)``

    independent replications. The column ``draws`` names the groups. Without it, each design is a
    group of its own.
    """
    coverage = (cells[f"interval_coverage_{level}"] * cells.usable).sum() / cells.usable.sum()
    groups = cells.usable.groupby(cells.get("draws", cells.index.to_series()))
    totals = groups.sum()
    n_effective = round(totals.sum() ** 2 / (totals**2 / groups.max()).sum())
    verdict = int(departure(coverage, n_effective, level, POOLED_THRESHOLD))
    low, high = coverage_range(round(coverage * n_effective), n_effective)
    return PooledCoverage(coverage, low, high, verdict)


def _describe_departure(cells: pd.DataFrame, pooled: dict[int, PooledCoverage], side: int) -> str:
    """Say where coverage is too low, or too high, as ``side`` asks. Return "" if it is nowhere.

    Only the first evidence is described. The 95% level is tried before the 90% level, and at each
    level the single designs are tried before the pooled coverage.
    """
    for level, overall in pooled.items():
        prefix = "" if level == 95 else f"At {level}%: "
        flagged = cells[cells[VERDICTS[level]] == side]
        if not flagged.empty:
            return prefix + _describe_designs(cells, flagged, level, side)
        if overall.verdict == side:
            return f"{prefix}{overall.coverage:.3f} over all designs together."
    return ""


def _describe_designs(cells: pd.DataFrame, flagged: pd.DataFrame, level: int, side: int) -> str:
    """Say at which DGPs, sizes and alphas the ``flagged`` cells lie, and which is the worst."""
    axes = [axis for axis in _AXIS_PREFIXES if cells[axis].nunique() > 1]
    if cells.dgp.is_unique and len(cells) > 1:  # the DGP alone tells the designs apart
        axes = ["dgp"]

    measure = f"interval_coverage_{level}"
    worst = flagged.loc[[(side * flagged[measure]).idxmax()]]
    coverage = f"{worst[measure].iloc[0]:.3f} (MCSE {worst[f'{measure}_mcse'].iloc[0]:.3f})"
    if len(flagged) == 1:
        return f"{coverage} at {_axis_values(worst, axes)}." if axes else f"{coverage}."

    text = f"{len(flagged)} designs"
    narrowed = [axis for axis in axes if flagged[axis].nunique() < cells[axis].nunique()]
    has_too_many_names = axes == ["dgp"] and len(flagged) > _MAX_NAMED
    if narrowed and not has_too_many_names:
        text += f", all at {_axis_values(flagged, narrowed)}"
    return f"{text}. Worst: {coverage} at {_axis_values(worst, axes)}."


def _axis_values(cells: pd.DataFrame, axes: list[str]) -> str:
    """List the values that the cells have on each axis, as in "N = 100, 200; alpha = 5"."""
    texts = []
    for axis in axes:
        values = map(_AXIS_WRITERS[axis], sorted(cells[axis].unique()))
        texts.append(_AXIS_PREFIXES[axis] + listing(values, most=8))
    return "; ".join(texts)
