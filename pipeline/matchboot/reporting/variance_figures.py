"""The report's figures of the methods' variances and standard errors.

The frames here have the display names of the DGPs, estimators and methods in place of their
labels. Their column ``design_and_cell`` holds each row's ``Design`` and ``Cell`` of the plan.
Their ``alpha`` is the ratio of treated to controls, or 0 for a DGP that has none.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from matchboot.reporting.figure_pages import FigurePage, figure_pages, where_varying
from matchboot.reporting.style import (
    BAND,
    GREY,
    MONTE_CARLO_Z,
    LineStyle,
    LineStyles,
    ReportFigure,
    label_figure,
    legend_entry,
    log_axis,
    panel_grid,
    wrap_label,
)
from matchboot.reporting.theory import limit_ratio
from matchboot.results.verdicts import NOMINAL

_MAX_DESIGNS = 12  # in the figure of SE against coverage, where each has a panel
_MAX_UNJOINED_POINTS = 4  # A line joins a method's points only if there are more than this.
_THEORY_POINTS = 60  # at which a limit is computed, to draw it as a smooth curve


def variance_ratio(frame: pd.DataFrame, styles: LineStyles) -> Iterator[ReportFigure]:
    """Draw each method's mean variance over the true one against alpha, at the largest N."""
    keys = ["dgp", "estimator"]
    at_largest_n = frame[frame.n == frame.groupby([*keys, "alpha"]).n.transform("max")]
    frame = where_varying(at_largest_n[at_largest_n.alpha > 0], "alpha", within=keys)
    mixes_sizes = bool((frame.groupby(keys).n.nunique() > 1).any())
    if not mixes_sizes:
        keys.append("n")
    caption = (
        "Each method's mean variance over the true one (exact where known, else empirical), "
        "with 95% Monte Carlo intervals. A right method lies on 1."
    )
    for page in figure_pages(frame, keys):
        figure = _variance_ratio_page(page, styles, mixes_sizes=mixes_sizes)
        yield ReportFigure(f"variance-ratio{page.suffix}", figure, caption + page.note)


def _variance_ratio_page(page: FigurePage, styles: LineStyles, *, mixes_sizes: bool) -> Figure:
    """Draw one figure. If N differs between the alphas of a panel, each tick gives its N."""
    n_panels = len(page.panels)
    height = 2.2 if n_panels < 4 else 1.75
    figure, axes = panel_grid(page.titles, across=page.panels_across(default=4), height=height)
    has_theory = False
    for panel, cells in zip(axes, page.panels, strict=True):
        panel.axhline(1, color=GREY, linewidth=0.6)
        alphas = np.geomspace(cells.alpha.min(), cells.alpha.max(), _THEORY_POINTS)
        for method, method_cells in cells.sort_values("alpha").groupby("method", sort=False):
            _draw_ratios(panel, method_cells, styles[str(method)])
            design, cell = method_cells.design_and_cell.iloc[0]
            limits = limit_ratio(design, cell, alphas)
            if limits is not None:
                panel.plot(alphas, limits, ":", color="black", linewidth=1.3, zorder=4)
                has_theory = True
        log_axis(panel, cells.alpha, max_ticks=14 if n_panels < 3 else 5)
        if mixes_sizes:
            sizes = dict(zip(cells.alpha, cells.n, strict=True))
            labels = [f"{alpha:.3g}\nN = {n:,}" for alpha, n in sizes.items()]
            panel.set_xticks(list(sizes), labels)

    legend = _method_legend(page, styles)
    if has_theory:
        legend.append(legend_entry("limit in theory", color="black", linestyle=":"))
    x_label = "\u03b1, treated for each control (log scale)"
    return label_figure(figure, x_label, "Mean estimated variance / true variance", legend)


def _draw_ratios(panel: Axes, cells: pd.DataFrame, style: LineStyle) -> None:
    """Draw one method's ratios: to the exact variance where known, else to the empirical one."""
    exact = cells.exact_variance
    ratio = (cells.mean_variance / exact).where(exact.notna(), cells.variance_ratio)
    mcse = (cells.mean_variance_mcse / exact).where(exact.notna(), cells.variance_ratio_mcse)
    linestyle = "-" if len(cells) > _MAX_UNJOINED_POINTS else "none"
    panel.errorbar(
        cells.alpha, ratio, MONTE_CARLO_Z * mcse, linewidth=0.7, linestyle=linestyle, **style
    )


def se_and_coverage(frame: pd.DataFrame, styles: LineStyles) -> Iterator[ReportFigure]:
    """Draw each method's coverage against its mean SE, with a panel for each design."""
    frame = frame[frame.mean_se > 0]
    keys = ["dgp", "estimator", "n", "alpha"]
    caption = (
        "Mean standard error against coverage, with a panel for each design. Short intervals "
        "are a merit only in the band."
    )
    if len(frame[keys].drop_duplicates()) > _MAX_DESIGNS:
        frame = frame[frame.n == frame.groupby("dgp").n.transform("max")]
        frame = frame[frame.groupby(keys, sort=False).ngroup() < _MAX_DESIGNS]
        caption += " Only the first designs at the largest N are drawn."
    for page in figure_pages(frame, keys):
        figure = _se_and_coverage_page(page, styles)
        yield ReportFigure(f"se-and-coverage{page.suffix}", figure, caption + page.note)


def _se_and_coverage_page(page: FigurePage, styles: LineStyles) -> Figure:
    figure, axes = panel_grid(page.titles, across=page.panels_across(default=3), sharey=True)
    for panel, cells in zip(axes, page.panels, strict=True):
        _draw_nominal_band(panel, cells)
        for method, points in cells.groupby("method", sort=False):
            style = styles[str(method)]
            coverage = points.interval_coverage_95
            panel.plot(points.mean_se, coverage, linestyle="none", alpha=0.8, **style)
        panel.locator_params(axis="x", nbins=3)
    legend = _method_legend(page, styles, linestyle="none")
    legend.append(Patch(color=BAND, label="0.95 \u00b1 1.96 Monte Carlo SEs"))
    return label_figure(figure, "Mean standard error", "Coverage of 95% intervals", legend)


def _draw_nominal_band(panel: Axes, cells: pd.DataFrame) -> None:
    """Shade where a right method's coverage lies 19 times in 20.

    That is ``0.95 +- 1.96 sqrt(0.95 * 0.05 / S)``, where S is the cells' median number of
    replications that did not fail.
    """
    n_usable = (cells.replications - cells.failures).median()
    half_width = MONTE_CARLO_Z * math.sqrt(NOMINAL * (1 - NOMINAL) / n_usable)
    top = min(NOMINAL + half_width, 1)
    panel.axhspan(NOMINAL - half_width, top, color=BAND, zorder=0, linewidth=0)
    panel.axhline(NOMINAL, color=GREY, linewidth=0.6, zorder=1)


def _method_legend(page: FigurePage, styles: LineStyles, **extra_style: Any) -> list[Artist]:
    """Return an entry for each method that the page shows."""
    methods = set(pd.concat(cells.method for cells in page.panels))
    return [
        legend_entry(wrap_label(method, 60), **style, **extra_style)
        for method, style in styles.items()
        if method in methods
    ]
