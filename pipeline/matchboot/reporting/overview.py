"""Figures of the whole study, drawn from its summary."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from matchboot.core.errors import InputError
from matchboot.reporting.captions import part_names
from matchboot.reporting.coverage_figures import coverage_by_design, coverage_by_n
from matchboot.reporting.curves import curves
from matchboot.reporting.figure_pages import figure_pages, where_varying
from matchboot.reporting.layouts import has_no_method
from matchboot.reporting.style import (
    BAND,
    GREY,
    ReportFigure,
    finish,
    grid,
    key,
    log_axis,
    looks,
    wrap,
)
from matchboot.reporting.theory import limit_ratio
from matchboot.results.cells import CellSelector
from matchboot.results.names import contrasts
from matchboot.results.verdicts import NOMINAL

_AGAINST_PARAMETERS = {"rejection": "rejection_95", "coverage": "interval_coverage_95"}
_MOST_DESIGNS = 12  # with a panel each


def overview_figures(cells: CellSelector, summary: pd.DataFrame) -> Iterator[ReportFigure]:
    """Yield the figures that suit the study's axes. ``summary`` is the presented one."""
    is_alone = has_no_method(summary)
    yield from _by_parameter(cells)
    if is_alone:
        yield from _errors(cells)

    named = summary.assign(
        dgp=summary.dgp.map(_panel_names(cells, "dgp")),
        estimator=summary.estimator.map(_panel_names(cells, "estimator")),
        method=summary.method.map(cells.names.for_legend("method")),
        count=summary.replications - summary.failures,
        source=pd.Series(list(cells.plan.cells())),
    )
    frame = named[named.interval_coverage_95_mcse.notna()]
    if frame.empty:
        return
    styles = looks(named.method)
    if is_alone:  # the estimators are then the lines
        frame = frame.assign(method=frame.estimator, estimator="own SE")
        styles = looks(frame.method)
    yield from _variance_ratio(frame, styles)
    yield from coverage_by_n(cells.names, frame, styles)
    yield from coverage_by_design(cells.names, frame, styles)
    yield from _se_and_coverage(frame, styles)


def _panel_names(cells: CellSelector, kind: str) -> dict[str, str]:
    """Name each DGP or estimator. Variants of one function go by what varies, as in ``plot``."""
    parts = cells.plan.parts(kind).values()
    if len(parts) > 1 and len({part.name for part in parts}) == 1:
        return part_names(cells, cells.frame, kind, placed=set()).texts
    return cells.names.for_legend(kind, contrasts(parts))


def _by_parameter(cells: CellSelector) -> Iterator[ReportFigure]:
    """Draw coverage and rejections against each parameter of the DGPs that has several numbers."""
    frame = cells.frame[cells.frame.interval_coverage_95_mcse.notna()]
    parameters = [
        name
        for name in cells.keys
        if cells.owners[name] == {"dgp"}
        and name not in ("n", "alpha", "share")
        and frame[name].dtype.kind in "if"
        and frame[name].nunique() > 2
    ]
    for x, (stem, measure) in product(parameters[:3], _AGAINST_PARAMETERS.items()):
        with contextlib.suppress(InputError):  # too many panels; `matchboot plot` takes a part
            figure = curves(cells, frame[frame[x].notna()], x, measure)
            caption = f"{cells.names.heading(measure)}, against {cells.names.heading(x)}."
            yield ReportFigure(f"{stem}-by-{x.replace('_', '-')}", figure, caption)


def _errors(cells: CellSelector) -> Iterator[ReportFigure]:
    """Draw the estimators' bias and RMSE: against N if that varies."""
    x = "n" if cells.frame.n.nunique() > 1 else "estimator"
    for measure in ("bias", "rmse"):
        with contextlib.suppress(InputError):  # too many panels
            caption = f"{cells.names.heading(measure)}, with 95% Monte Carlo intervals."
            yield ReportFigure(measure, curves(cells, cells.frame, x, measure), caption)


def _entries(cells: Sequence[pd.DataFrame], styles: dict[str, Any], **look: Any) -> list[Any]:
    present = {method for one in cells for method in one.method}
    return [
        key(wrap(name, 60), **style, **look) for name, style in styles.items() if name in present
    ]


def _band(panel: Axes, cells: pd.DataFrame) -> None:
    half = 1.96 * math.sqrt(NOMINAL * (1 - NOMINAL) / cells["count"].median())
    panel.axhspan(NOMINAL - half, min(NOMINAL + half, 1), color=BAND, zorder=0, linewidth=0)
    panel.axhline(NOMINAL, color=GREY, linewidth=0.6, zorder=1)


_BAND_KEY = "0.95 \u00b1 1.96 Monte Carlo SEs"


def _variance_ratio(frame: pd.DataFrame, styles: dict[str, Any]) -> Iterator[ReportFigure]:
    by = ["dgp", "estimator"]
    largest = frame[frame.n == frame.groupby([*by, "alpha"]).n.transform("max")]
    frame = where_varying(largest[largest.alpha > 0], "alpha", by)
    is_mixed = (frame.groupby(by).n.nunique() > 1).any()
    by += [] if is_mixed else ["n"]
    for page in figure_pages(frame, by):
        suffix, titles, panels, note = page
        figure, axes = grid(
            titles, across=page.panels_across(4), height=2.2 if len(titles) < 4 else 1.75
        )
        has_theory = False
        for panel, cells in zip(axes, panels, strict=True):
            panel.axhline(1, color=GREY, linewidth=0.6)
            for method, own in cells.sort_values("alpha").groupby("method", sort=False):
                known, style = own.exact_variance.notna(), styles[str(method)]
                ratio = (own.mean_variance / own.exact_variance).where(known, own.variance_ratio)
                se = (own.mean_variance_mcse / own.exact_variance).where(
                    known, own.variance_ratio_mcse
                )
                joins = "-" if len(own) > 4 else "none"
                panel.errorbar(own.alpha, ratio, 1.96 * se, linewidth=0.7, linestyle=joins, **style)
                alphas = np.geomspace(cells.alpha.min(), cells.alpha.max(), 60)
                design, cell = own.source.iloc[0]
                if (theory := limit_ratio(design, cell, alphas)) is not None:
                    panel.plot(alphas, theory, ":", color="black", linewidth=1.3, zorder=4)
                    has_theory = True
            log_axis(panel, cells.alpha, 14 if len(titles) < 3 else 5)
            if is_mixed:
                sizes = dict(zip(cells.alpha, cells.n, strict=True))
                panel.set_xticks(list(sizes), [f"{a:.3g}\nN = {n:,}" for a, n in sizes.items()])
        entries = (
            _entries(panels, styles)
            + [key("limit in theory", color="black", linestyle=":")] * has_theory
        )
        finish(
            figure,
            "\u03b1, treated for each control (log scale)",
            "Mean estimated variance / true variance",
            entries,
        )
        caption = (
            "Each method's mean variance over the true one (exact where known, else empirical), "
            "with 95% Monte Carlo intervals. A right method lies on 1."
        )
        yield ReportFigure(f"variance-ratio{suffix}", figure, caption + note)


def _se_and_coverage(frame: pd.DataFrame, styles: dict[str, Any]) -> Iterator[ReportFigure]:
    frame = frame[frame.mean_se > 0]
    by, cut = ["dgp", "estimator", "n", "alpha"], ""
    if len(frame[by].drop_duplicates()) > _MOST_DESIGNS:
        frame = frame[frame.n == frame.groupby("dgp").n.transform("max")]
        frame = frame[frame.groupby(by, sort=False).ngroup() < _MOST_DESIGNS]
        cut = " Only the first designs at the largest N are drawn."
    for page in figure_pages(frame, by):
        suffix, titles, panels, note = page
        figure, axes = grid(titles, across=page.panels_across(3), sharey=True)
        for panel, cells in zip(axes, panels, strict=True):
            _band(panel, cells)
            for method, own in cells.groupby("method", sort=False):
                panel.plot(
                    own.mean_se,
                    own.interval_coverage_95,
                    linestyle="none",
                    alpha=0.8,
                    **styles[str(method)],
                )
            panel.locator_params(axis="x", nbins=3)
        entries = [*_entries(panels, styles, linestyle="none"), Patch(color=BAND, label=_BAND_KEY)]
        finish(figure, "Mean standard error", "Coverage of 95% intervals", entries)
        caption = (
            "Mean standard error against coverage, with a panel for each design. Short intervals "
            "are a merit only in the band."
        )
        yield ReportFigure(f"se-and-coverage{suffix}", figure, caption + cut + note)
