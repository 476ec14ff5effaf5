"""Figures of single replications, for one family of designs."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.patches import Patch
from scipy.stats import norm

from matchboot.core.arrays import Floats
from matchboot.core.errors import MatchbootError
from matchboot.core.labels import format_alpha
from matchboot.reporting.style import (
    BLUE,
    GREY,
    RED,
    SKY,
    ReportFigure,
    finish,
    grid,
    key,
    looks,
    short_alpha,
    wrap,
)
from matchboot.results.measures.base import Replications
from matchboot.results.names import DisplayNames, short_labels
from matchboot.results.rows import INPUTS, usable
from matchboot.results.summary import Summary, read_cells
from matchboot.store.folder import Folder
from matchboot.store.inventory import Inventory
from matchboot.store.plan import Cell, Design, Plan
from matchboot.study.replication import Replicator

_MOST_METHODS, _MOST_ALPHAS, _MOST_ROWS = 6, 4, 200_000
_INTERVALS, _BOOTSTRAPS = 100, 12


class _Shown(NamedTuple):
    design: Design
    cells: list[Cell]
    rows: list[Replications]
    names: list[str]  # of the cells' methods


def closeup_figures(folder: Folder, summary: Summary) -> Iterator[ReportFigure]:
    """Yield close-ups of the first DGP and estimator, at the largest N."""
    frame = summary.frame[summary.frame.interval_coverage_95_mcse.notna()].fillna({"alpha": 0.0})
    if frame.empty:
        return
    first = frame.iloc[0]
    frame = frame[(frame.dgp == first.dgp) & (frame.estimator == first.estimator)]
    frame = frame[frame.n == frame.n.max()]
    alphas = sorted(frame.alpha.unique(), reverse=True)
    chosen = [
        alphas[round(at)] for at in np.linspace(0, len(alphas) - 1, min(len(alphas), _MOST_ALPHAS))
    ]
    inventory = Inventory(folder, summary.plan)
    shown = [_read(inventory, summary.plan, frame[frame.alpha == alpha]) for alpha in chosen]
    names = DisplayNames(summary.plan)
    dgp = names.for_legend("dgp", short_labels(summary.frame.dgp))[first.dgp]
    common = f"{dgp}, {names.value('estimator', first.estimator)}, N = {shown[0].design.n:,}"
    yield _histograms(shown, common)
    # The design in which the methods disagree most about coverage.
    spread = frame.groupby("alpha").interval_coverage_95.std().fillna(0)
    one = max(shown, key=lambda candidate: spread[candidate.design.alpha or 0.0])
    common += f", \u03b1 = {format_alpha(one.design.alpha)}" * bool(one.design.alpha)
    yield _intervals(one, common)
    yield from _extremes(one, looks(summary.frame.method.map(names.for_legend("method"))), common)
    yield from _distributions(one, summary.plan, common)


def _read(inventory: Inventory, plan: Plan, frame: pd.DataFrame) -> _Shown:
    row = frame.iloc[0]
    design = next(
        d for d in plan.designs if (d.dgp.label, d.n, d.alpha or 0.0) == (row.dgp, row.n, row.alpha)
    )
    wanted = {(row.estimator, method) for method in frame.method[:_MOST_METHODS]}
    cells = [cell for cell in design.cells if cell.key in wanted]
    tables = read_cells(inventory, design, cells, INPUTS, lambda _: None)[0]
    names = DisplayNames(plan).for_legend("method")
    rows = [usable(tables[c.key][:_MOST_ROWS], conditional=c.conditional) for c in cells]
    return _Shown(design, cells, rows, [names[cell.method.label] for cell in cells])


def _histograms(shown: list[_Shown], common: str) -> ReportFigure:
    methods = list(dict.fromkeys(name for one in shown for name in one.names))
    titles = [
        f"\u03b1 = {short_alpha(one.design.alpha)}" * (row == 0 and bool(one.design.alpha))
        for row in range(len(methods))
        for one in shown
    ]
    figure, axes = grid(titles, across=len(shown), height=1.0, sharex="col", sharey="col")
    for column, (_, cells, rows, names) in enumerate(shown):
        scaled = {
            m: (c, r, r["scale"] * r["variance"])
            for m, c, r in zip(names, cells, rows, strict=True)
        }
        low, high = np.quantile(
            np.concatenate([values for *_, values in scaled.values()]), [0.001, 0.995]
        )
        peaks = []
        for at, method in enumerate(methods):
            panel = axes[at * len(shown) + column]
            panel.set_yticks([])
            panel.spines["left"].set_visible(False)
            panel.locator_params(axis="x", nbins=5)
            if not column:
                panel.set_ylabel(wrap(method, 20), rotation=0, ha="right", va="center")
            if method in scaled:
                cell, method_rows, values = scaled[method]
                counts, edges = np.histogram(
                    values, 40, (low, high) if high - low > 1e-9 * high else (low - 0.5, high + 0.5)
                )
                peaks.append(counts.max() / len(values))
                panel.stairs(counts / len(values), edges, fill=True, color=SKY)
                panel.axvline(_target_variance(cell, method_rows), color="black")
                panel.axvline(values.mean(), color=RED, linestyle="--")
        # A spike, as of the exact variance, is cut off rather than let it flatten the rest.
        axes[column].set_ylim(0, 1.1 * max(p for p in peaks if p <= 3 * np.median(peaks)) or 1)
    entries = [
        key("target", color="black"),
        key("mean of the estimates", color=RED, linestyle="--"),
    ]
    finish(figure, "Estimated variance, times the number of matched units", "", entries)
    caption = (
        f"The variance estimates over replications ({common}). A column shares its axes. The "
        "target is the exact variance where it is known, else its limit, else the empirical one."
    )
    return ReportFigure("variance-histograms", figure, caption)


def _target_variance(cell: Cell, rows: Replications) -> float:
    """Return the scaled variance of a cell's estimate. Theory knows only the estimator's."""
    in_theory = cell.theory["exact_variance"] or cell.theory["limit_variance"]
    if in_theory and not rows.has_own_estimate:
        return float(in_theory)
    return float((np.sqrt(rows["scale"]) * rows.error).var(ddof=1))


def _ends(rows: Replications) -> Floats:
    """Return the 95% intervals less the truth. An infinite end is drawn at the farthest value."""
    ends = rows.interval(95) - rows.truth
    reach = np.abs(np.r_[ends[np.isfinite(ends)], rows.error]).max()
    return np.asarray(np.clip(ends, -reach, reach))


def _intervals(shown: _Shown, common: str) -> ReportFigure:
    figure, axes = grid([""] * len(shown.cells), across=2, height=1.4, sharex=True, sharey=True)
    for panel, rows, name in zip(axes, shown.rows, shown.names, strict=True):
        order = np.argsort(rows.error[:_INTERVALS])
        error, (lower, upper) = rows.error[order], _ends(rows)[:, order]
        places, covers = np.arange(len(error)) + 1, (lower <= 0) & (upper >= 0)
        for own, color, width in ((covers, SKY, 0.8), (~covers, RED, 1.3)):
            panel.vlines(places[own], lower[own], upper[own], color=color, linewidth=width)
        panel.plot(places, error, ".", color="black", markersize=1.5)
        panel.axhline(0, color="black", linewidth=0.6)
        panel.locator_params(axis="x", integer=True)
        panel.set_title(f"{wrap(name, 52)}\n{covers.sum()} of {len(covers)} cover")
    entries = [key("covers the truth", color=SKY), key("misses it", color=RED, linewidth=1.8)]
    finish(figure, "Replication, in the order of the estimate", "Estimate less the truth", entries)
    return ReportFigure(
        "intervals", figure, f"The 95% intervals of the first replications ({common})."
    )


def _extremes(
    shown: _Shown, styles: dict[str, dict[str, Any]], common: str
) -> Iterator[ReportFigure]:
    shared = np.array(sorted(set.intersection(*(set(rows["replication"]) for rows in shown.rows))))
    if not len(shared):
        return
    places = [np.searchsorted(rows["replication"], shared) for rows in shown.rows]
    errors = shown.rows[0].error[places[0]]
    picks = {
        "Smallest estimate": errors.argmin(),
        "Nearest the truth": np.abs(errors).argmin(),
        "Largest estimate": errors.argmax(),
    }
    titles = [f"{title}\n(replication {shared[pick]:.0f})" for title, pick in picks.items()]
    figure, axes = grid(titles, height=0.25 + 0.22 * len(shown.cells), sharex=True, sharey=True)
    for panel, pick in zip(axes, picks.values(), strict=True):
        panel.axvline(0, color="black", linewidth=0.6)
        for at, (rows, place) in enumerate(zip(shown.rows, places, strict=True)):
            style = styles[shown.names[at]]
            panel.plot(_ends(rows)[:, place[pick]], [at, at], color=style["color"], marker="|")
            panel.plot(rows.error[place[pick]], at, **style)
        panel.set_yticks(range(len(shown.cells)), [wrap(name, 30) for name in shown.names])
        panel.set_ylim(len(shown.cells) - 0.5, -0.5)
        panel.locator_params(axis="x", nbins=4)
    finish(figure, "Estimate less the truth", "")
    caption = f"Each method's 95% interval in three replications ({common})."
    if any(rows.has_own_estimate for rows in shown.rows):
        caption += f" The replications are chosen by the estimate of {shown.names[0]}."
    yield ReportFigure("extreme-intervals", figure, caption)


def _distributions(shown: _Shown, plan: Plan, common: str) -> Iterator[ReportFigure]:
    """Recompute a few bootstrap distributions, of built-ins only: a report runs no user's code."""
    kept = {
        cell.key: (cell, rows)
        for cell, rows in zip(shown.cells, shown.rows, strict=True)
        if not (shown.design.dgp.is_users or cell.estimator.is_users or cell.method.is_users)
        and not np.isnan(rows["q025"]).all()
        and cell.method.parameters.get("resamples", 0) <= 100_000
    }
    draws: dict[tuple[str, str], list[Floats]] = {name: [] for name in kept}
    if not kept:
        return
    with contextlib.suppress(MatchbootError):  # the data file or the algorithm is not as it was
        replicator = Replicator(plan.seed, shown.design, [cell for cell, _ in kept.values()], {})
        for replication in range(min(_BOOTSTRAPS, shown.design.replications)):
            for outcome in replicator.outcomes(replication):
                if outcome.result is not None and outcome.result.draws is not None:
                    draws[outcome.cell.key].append(outcome.result.draws)
    if not any(draws.values()):
        return
    figure, axes = grid(
        [name for name, cell in zip(shown.names, shown.cells, strict=True) if cell.key in kept],
        across=3,
        height=1.5,
        sharex=True,
        sharey=True,
    )
    errors = [rows.error for _, rows in kept.values()]
    reach = 1.8 * np.quantile(np.abs(errors[0]), 0.99) or 1.0
    places = np.linspace(-reach, reach, 161)
    for panel, name, error in zip(axes, kept, errors, strict=True):
        panel.fill_between(places, _density(error, places), color="#D0D0D0", linewidth=0)
        for values in draws[name]:
            panel.plot(places, _density(values, places), color=BLUE, linewidth=0.6, alpha=0.6)
        panel.plot(places, _density(error, places), color=GREY)
        panel.set_yticks([])
        panel.set_ylim(bottom=0, auto=True)
        panel.locator_params(axis="x", nbins=5)
    entries = [
        Patch(color="#D0D0D0", label="sampling distribution"),
        key("bootstrap distribution of one sample", color=BLUE),
    ]
    finish(
        figure,
        "Deviation: of the estimate from the truth, and of a resample from the estimate",
        "Density",
        entries,
    )
    caption = (
        "The sampling distribution, and the first samples' bootstrap distributions, recomputed "
        f"from the seeds ({common})."
    )
    yield ReportFigure("distributions", figure, caption)


def _density(values: Floats, places: Floats) -> Floats:
    """Smooth with a normal kernel of Silverman's width."""
    values = values[np.isfinite(values)][:10_000]
    width = max(1.06 * values.std() * len(values) ** -0.2, places[1] - places[0])
    return np.asarray(norm.pdf(places[:, None], values, width).mean(axis=1))
