"""The report's close-ups: figures drawn from single replications, and not from the summary.

They show the study's first DGP and estimator at the largest N. The histograms cover a few values
of alpha, the ratio of treated to controls. The other figures show the one of those values at which
the methods' coverages differ most. An alpha of 0 stands for a DGP that has none.

``rows.error`` is each replication's estimate less the truth.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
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
    LineStyles,
    ReportFigure,
    label_figure,
    legend_entry,
    line_styles,
    panel_grid,
    short_alpha,
    wrap_label,
)
from matchboot.results.measures.base import Replications
from matchboot.results.names import DisplayNames, short_labels
from matchboot.results.rows import INPUTS, successful_rows
from matchboot.results.summary import Summary, read_cells
from matchboot.store.folder import Folder
from matchboot.store.inventory import Inventory
from matchboot.store.plan import Cell, Design, Plan
from matchboot.study.replication import Replicator

# What stays legible in one figure.
_MAX_METHODS = 6
_MAX_ALPHAS = 4
_N_INTERVALS = 100
_N_BOOTSTRAPS = 12

# What keeps the report of a large study quick.
_MAX_ROWS = 200_000  # of each cell
_MAX_RESAMPLES = 100_000  # of a bootstrap that is computed again
_MAX_DENSITY_VALUES = 10_000

_N_BINS = 40
_HISTOGRAM_QUANTILES = [0.001, 0.995]  # the axis ends here, so that outliers do not stretch it
_SPIKE_RATIO = 3  # a histogram's peak is cut off above this multiple of the median peak
_DENSITY_POINTS = 161
_LIGHT_GREY = "#D0D0D0"


class _MethodRows(NamedTuple):
    """One method's replications in one design, less those that failed."""

    name: str  # as figures show it
    cell: Cell
    rows: Replications


class _DesignRows(NamedTuple):
    """The replications of one design, for its first few methods."""

    design: Design
    methods: list[_MethodRows]


def closeup_figures(folder: Folder, summary: Summary) -> Iterator[ReportFigure]:
    """Yield the close-ups, unless no cell has 95% intervals."""
    frame = summary.frame[summary.frame.interval_coverage_95_mcse.notna()].fillna({"alpha": 0.0})
    if frame.empty:
        return
    first = frame.iloc[0]
    frame = frame[(frame.dgp == first.dgp) & (frame.estimator == first.estimator)]
    frame = frame[frame.n == frame.n.max()]
    inventory = Inventory(folder, summary.plan)
    designs = [
        _read_design(inventory, summary.plan, frame[frame.alpha == alpha])
        for alpha in _spread_of_alphas(frame)
    ]

    names = DisplayNames(summary.plan)
    dgp = names.for_legend("dgp", short_labels(summary.frame.dgp))[first.dgp]
    setting = f"{dgp}, {names.value('estimator', first.estimator)}, N = {designs[0].design.n:,}"
    yield _variance_histograms(designs, setting)

    disagreement = frame.groupby("alpha").interval_coverage_95.std().fillna(0)
    chosen = max(designs, key=lambda candidate: disagreement[candidate.design.alpha or 0.0])
    if chosen.design.alpha:
        setting += f", \u03b1 = {format_alpha(chosen.design.alpha)}"
    styles = line_styles(summary.frame.method.map(names.for_legend("method")))
    yield _first_intervals(chosen.methods, setting)
    yield from _extreme_intervals(chosen.methods, styles, setting)
    yield from _bootstrap_distributions(chosen, summary.plan, setting)


def _spread_of_alphas(frame: pd.DataFrame) -> list[float]:
    """Return a few of the cells' alphas, evenly spread by rank from the largest to the smallest."""
    alphas = sorted(frame.alpha.unique(), reverse=True)
    positions = np.linspace(0, len(alphas) - 1, min(len(alphas), _MAX_ALPHAS))
    return [alphas[round(position)] for position in positions]


def _read_design(inventory: Inventory, plan: Plan, frame: pd.DataFrame) -> _DesignRows:
    """Read the stored rows behind the summary's cells of one design and estimator."""
    first = frame.iloc[0]
    design = next(
        design
        for design in plan.designs
        if (design.dgp.label, design.n, design.alpha or 0.0) == (first.dgp, first.n, first.alpha)
    )
    keys = {(first.estimator, method) for method in frame.method[:_MAX_METHODS]}
    cells = [cell for cell in design.cells if cell.key in keys]
    tables, *_ = read_cells(inventory, design, cells, INPUTS, lambda _: None)
    names = DisplayNames(plan).for_legend("method")
    methods = []
    for cell in cells:
        rows = successful_rows(tables[cell.key][:_MAX_ROWS], conditional=cell.conditional)
        methods.append(_MethodRows(names[cell.method.label], cell, rows))
    return _DesignRows(design, methods)


def _variance_histograms(designs: list[_DesignRows], setting: str) -> ReportFigure:
    """Draw the variance estimates, with a row for each method and a column for each design."""
    names = list(dict.fromkeys(method.name for design in designs for method in design.methods))
    titles = [""] * (len(names) * len(designs))
    for column, (design, _) in enumerate(designs):
        if design.alpha:
            titles[column] = f"\u03b1 = {short_alpha(design.alpha)}"
    figure, axes = panel_grid(titles, across=len(designs), height=1.0, sharex="col", sharey="col")

    for column, (_, methods) in enumerate(designs):
        panels = dict(zip(names, axes[column :: len(designs)], strict=True))
        for name, panel in panels.items():
            panel.set_yticks([])
            panel.spines["left"].set_visible(False)
            panel.locator_params(axis="x", nbins=5)
            if column == 0:
                panel.set_ylabel(wrap_label(name, 20), rotation=0, ha="right", va="center")
        peaks = _draw_histograms(panels, methods)
        # A spike, as of the exact variance, is cut off so that it does not flatten the rest.
        highest = max(peak for peak in peaks if peak <= _SPIKE_RATIO * np.median(peaks))
        axes[column].set_ylim(0, 1.1 * highest or 1)

    legend = [
        legend_entry("target", color="black"),
        legend_entry("mean of the estimates", color=RED, linestyle="--"),
    ]
    label_figure(figure, "Estimated variance, times the number of matched units", "", legend)
    caption = (
        f"The variance estimates over replications ({setting}). A column shares its axes. The "
        "target is the exact variance where it is known, else its limit, else the empirical one."
    )
    return ReportFigure("variance-histograms", figure, caption)


def _draw_histograms(panels: dict[str, Axes], methods: list[_MethodRows]) -> list[float]:
    """Draw each method's variances in its panel, all with the same bins. Return the peaks."""
    variances = [method.rows["scale"] * method.rows["variance"] for method in methods]
    low, high = np.quantile(np.concatenate(variances), _HISTOGRAM_QUANTILES)
    has_spread = high - low > 1e-9 * high  # beyond rounding error
    limits = (low, high) if has_spread else (low - 0.5, high + 0.5)
    peaks = []
    for method, values in zip(methods, variances, strict=True):
        counts, edges = np.histogram(values, _N_BINS, limits)
        peaks.append(counts.max() / len(values))
        panel = panels[method.name]
        panel.stairs(counts / len(values), edges, fill=True, color=SKY)
        panel.axvline(_target_variance(method.cell, method.rows), color="black")
        panel.axvline(values.mean(), color=RED, linestyle="--")
    return peaks


def _target_variance(cell: Cell, rows: Replications) -> float:
    """Return the variance of a cell's estimate, times the number of matched units.

    Theory knows only the variance of the estimator's estimate, and not that of a method's own.
    """
    in_theory = cell.theory["exact_variance"] or cell.theory["limit_variance"]
    if in_theory and not rows.has_own_estimate:
        return float(in_theory)
    return float((np.sqrt(rows["scale"]) * rows.error).var(ddof=1))


def _interval_ends(rows: Replications) -> Floats:
    """Return the 95% intervals less the truth, as a row of lower ends and a row of upper ends.

    An infinite end is moved in to the farthest finite value, so that it can be drawn.
    """
    ends = rows.interval(95) - rows.truth
    farthest = np.abs(np.concatenate([ends[np.isfinite(ends)], rows.error])).max()
    return np.asarray(np.clip(ends, -farthest, farthest))


def _first_intervals(methods: list[_MethodRows], setting: str) -> ReportFigure:
    """Draw each method's intervals in the first replications, sorted by the estimate."""
    figure, axes = panel_grid([""] * len(methods), across=2, height=1.4, sharex=True, sharey=True)
    for panel, method in zip(axes, methods, strict=True):
        order = np.argsort(method.rows.error[:_N_INTERVALS])
        lower, upper = _interval_ends(method.rows)[:, order]
        ranks = np.arange(len(order)) + 1
        covers = (lower <= 0) & (upper >= 0)
        misses = ~covers
        panel.vlines(ranks[covers], lower[covers], upper[covers], color=SKY, linewidth=0.8)
        panel.vlines(ranks[misses], lower[misses], upper[misses], color=RED, linewidth=1.3)
        panel.plot(ranks, method.rows.error[order], ".", color="black", markersize=1.5)
        panel.axhline(0, color="black", linewidth=0.6)
        panel.locator_params(axis="x", integer=True)
        panel.set_title(f"{wrap_label(method.name, 52)}\n{covers.sum()} of {len(covers)} cover")
    legend = [
        legend_entry("covers the truth", color=SKY),
        legend_entry("misses it", color=RED, linewidth=1.8),
    ]
    x_label = "Replication, in the order of the estimate"
    label_figure(figure, x_label, "Estimate less the truth", legend)
    caption = f"The 95% intervals of the first replications ({setting})."
    return ReportFigure("intervals", figure, caption)


def _extreme_intervals(
    methods: list[_MethodRows], styles: LineStyles, setting: str
) -> Iterator[ReportFigure]:
    """Draw every method's interval in three replications, among those in which none failed."""
    succeeded = [set(method.rows["replication"]) for method in methods]
    replications = np.array(sorted(set.intersection(*succeeded)))
    if len(replications) == 0:
        return
    leader = methods[0]
    errors = leader.rows.error[np.searchsorted(leader.rows["replication"], replications)]
    chosen = {
        "Smallest estimate": replications[errors.argmin()],
        "Nearest the truth": replications[np.abs(errors).argmin()],
        "Largest estimate": replications[errors.argmax()],
    }
    titles = [f"{title}\n(replication {number:.0f})" for title, number in chosen.items()]
    figure, axes = panel_grid(titles, height=0.25 + 0.22 * len(methods), sharex=True, sharey=True)
    for panel, replication in zip(axes, chosen.values(), strict=True):
        _draw_replication(panel, methods, replication, styles)
    label_figure(figure, "Estimate less the truth", "")
    caption = f"Each method's 95% interval in three replications ({setting})."
    if any(method.rows.has_own_estimate for method in methods):
        caption += f" The replications are chosen by the estimate of {leader.name}."
    yield ReportFigure("extreme-intervals", figure, caption)


def _draw_replication(
    panel: Axes, methods: list[_MethodRows], replication: int, styles: LineStyles
) -> None:
    """Draw each method's estimate and interval in one replication, one under the other."""
    panel.axvline(0, color="black", linewidth=0.6)
    for y, method in enumerate(methods):
        row = np.searchsorted(method.rows["replication"], replication)
        style = styles[method.name]
        panel.plot(_interval_ends(method.rows)[:, row], [y, y], color=style["color"], marker="|")
        panel.plot(method.rows.error[row], y, **style)
    panel.set_yticks(range(len(methods)), [wrap_label(method.name, 30) for method in methods])
    panel.set_ylim(len(methods) - 0.5, -0.5)
    panel.locator_params(axis="x", nbins=4)


def _bootstrap_distributions(
    design_rows: _DesignRows, plan: Plan, setting: str
) -> Iterator[ReportFigure]:
    """Draw the first samples' bootstrap distributions over the sampling distribution."""
    design = design_rows.design
    methods = [method for method in design_rows.methods if _can_recompute(design, method)]
    if not methods:
        return
    draws = _recompute_draws(plan, design, [method.cell for method in methods])
    if not any(draws.values()):
        return

    titles = [method.name for method in methods]
    figure, axes = panel_grid(titles, across=3, height=1.5, sharex=True, sharey=True)
    # The axis is wider than nearly all errors, since a bootstrap may be too wide.
    half_width = 1.8 * np.quantile(np.abs(methods[0].rows.error), 0.99) or 1.0
    points = np.linspace(-half_width, half_width, _DENSITY_POINTS)
    for panel, method in zip(axes, methods, strict=True):
        sampling_density = _density(method.rows.error, points)
        panel.fill_between(points, sampling_density, color=_LIGHT_GREY, linewidth=0)
        for deviations in draws[method.cell.key]:
            panel.plot(points, _density(deviations, points), color=BLUE, linewidth=0.6, alpha=0.6)
        panel.plot(points, sampling_density, color=GREY)
        panel.set_yticks([])
        panel.set_ylim(bottom=0, auto=True)
        panel.locator_params(axis="x", nbins=5)

    legend = [
        Patch(color=_LIGHT_GREY, label="sampling distribution"),
        legend_entry("bootstrap distribution of one sample", color=BLUE),
    ]
    x_label = "Deviation: of the estimate from the truth, and of a resample from the estimate"
    label_figure(figure, x_label, "Density", legend)
    caption = (
        "The sampling distribution, and the first samples' bootstrap distributions, recomputed "
        f"from the seeds ({setting})."
    )
    yield ReportFigure("distributions", figure, caption)


def _can_recompute(design: Design, method: _MethodRows) -> bool:
    """Whether a cell is a quick bootstrap of built-ins alone. A report runs no user's code."""
    cell = method.cell
    if design.dgp.is_users or cell.estimator.is_users or cell.method.is_users:
        return False
    has_quantiles = not np.isnan(method.rows["q025"]).all()
    return has_quantiles and cell.method.parameters.get("resamples", 0) <= _MAX_RESAMPLES


def _recompute_draws(
    plan: Plan, design: Design, cells: list[Cell]
) -> dict[tuple[str, str], list[Floats]]:
    """Compute the bootstrap draws of the first replications again, since no row stores them.

    Return an array for each replication, by the labels of the cell's estimator and method.
    """
    draws: dict[tuple[str, str], list[Floats]] = {cell.key: [] for cell in cells}
    with contextlib.suppress(MatchbootError):  # the data file or the algorithm is not as it was
        replicator = Replicator(plan.seed, design, cells, {})
        for replication in range(min(_N_BOOTSTRAPS, design.replications)):
            for outcome in replicator.outcomes(replication):
                if outcome.result is not None and outcome.result.draws is not None:
                    draws[outcome.cell.key].append(outcome.result.draws)
    return draws


def _density(values: Floats, points: Floats) -> Floats:
    """Estimate the values' density at evenly spaced points, with a normal kernel.

    For n values, the bandwidth is Silverman's ``1.06 * SD * n ** (-1/5)``, and at least the gap
    between two points.
    """
    values = values[np.isfinite(values)][:_MAX_DENSITY_VALUES]
    bandwidth = max(1.06 * values.std() * len(values) ** -0.2, points[1] - points[0])
    return np.asarray(norm.pdf(points[:, None], values, bandwidth).mean(axis=1))
