"""Figures of the whole study, drawn from its summary."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from matchboot.core.errors import InputError
from matchboot.reporting.captions import part_names
from matchboot.reporting.curves import MOST_PANELS, curves
from matchboot.reporting.layouts import has_no_method
from matchboot.reporting.style import (
    BAND,
    GREY,
    finish,
    grid,
    key,
    log_axis,
    looks,
    short_alpha,
    wrap,
)
from matchboot.reporting.theory import limit_ratio
from matchboot.results.cells import CellSelector
from matchboot.results.names import contrasts
from matchboot.results.verdicts import NOMINAL

_AGAINST_PARAMETERS = {"rejection": "rejection_95", "coverage": "interval_coverage_95"}
_MOST_DESIGNS = 12  # with a panel each


class ReportFigure(NamedTuple):
    """A figure with its file name and caption."""

    name: str
    figure: Figure
    caption: str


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
    for draw in (_variance_ratio, _coverage_by_n, _coverage_by_design, _se_and_coverage):
        yield from draw(frame, styles)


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


def _pages(
    frame: pd.DataFrame, by: Sequence[str]
) -> Iterator[tuple[str, list[str], list[pd.DataFrame], str]]:
    """Split cells into panels. Yield each figure's suffix, titles, cells, and what they share."""
    varying = [name for name in by if frame[name].nunique() > 1]
    words = {
        "n": "N = {:,}".format,
        "alpha": lambda value: f"\u03b1 = {short_alpha(value)}",
    }
    panels = [cells for _, cells in frame.groupby(list(by), sort=False)]
    pages = math.ceil(len(panels) / MOST_PANELS)
    each = math.ceil(len(panels) / pages)
    for page in range(min(pages, 4)):
        own = panels[page * each : (page + 1) * each]
        titles = [
            "\n".join(words.get(name, str)(cells[name].iloc[0]) for name in varying)
            for cells in own
        ]
        shared = [words.get(name, str)(frame[name].iloc[0]) for name in by if name not in varying]
        shared = [text for text in shared if text != words["alpha"](0)]
        note = f" All panels: {'; '.join(shared)}." if shared else ""
        note += f" Part {page + 1} of {pages}; the tables hold every cell." if pages > 1 else ""
        yield f"-{page + 1}" * (pages > 1), titles, own, note


def _across(panels: Sequence[pd.DataFrame], otherwise: int) -> int:
    """Give each estimator a column of the grid, if they are few."""
    estimators = len({cells.estimator.iloc[0] for cells in panels})
    return estimators if 3 <= estimators <= 4 and len(panels) % estimators == 0 else otherwise


def _varying(frame: pd.DataFrame, axis: str, within: Sequence[str]) -> pd.DataFrame:
    """Keep the panels in which the axis takes more than one value."""
    return frame[frame.groupby(list(within))[axis].transform("nunique") > 1]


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
    frame = _varying(largest[largest.alpha > 0], "alpha", by)
    is_mixed = (frame.groupby(by).n.nunique() > 1).any()
    by += [] if is_mixed else ["n"]
    for suffix, titles, panels, note in _pages(frame, by) if len(frame) else ():
        figure, axes = grid(
            titles, across=_across(panels, 4), height=2.2 if len(titles) < 4 else 1.75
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


def _coverage_by_n(frame: pd.DataFrame, styles: dict[str, Any]) -> Iterator[ReportFigure]:
    by = ["dgp", "estimator", "alpha"]
    frame, cut = _varying(frame, "n", by), ""
    if len(frame[by].drop_duplicates()) > 2 * MOST_PANELS:
        alphas = sorted(frame.alpha.unique())
        frame = frame[frame.alpha.isin([alphas[0], alphas[len(alphas) // 2], alphas[-1]])]
        cut = " Only the smallest, middle and largest \u03b1 are drawn."
    for suffix, titles, panels, note in _pages(frame, by) if len(frame) else ():
        figure, axes = grid(
            titles, across=_across(panels, 4), sharey=True, height=1.5 if cut else 1.75
        )
        for panel, cells in zip(axes, panels, strict=True):
            _band(panel, cells)
            for method, own in cells.sort_values("n").groupby("method", sort=False):
                panel.plot(own.n, own.interval_coverage_95, **styles[str(method)])
            log_axis(panel, cells.n, 5)
        entries = [*_entries(panels, styles), Patch(color=BAND, label=_BAND_KEY)]
        finish(figure, "N (log scale)", "Coverage of 95% intervals", entries)
        caption = (
            "Coverage against the sample size. A right method stays in the band 19 times in 20."
        )
        yield ReportFigure(f"coverage-by-n{suffix}", figure, caption + cut + note)


def _coverage_by_design(frame: pd.DataFrame, styles: dict[str, Any]) -> Iterator[ReportFigure]:
    """Draw the cells that no curve against N shows."""
    frame = frame.drop(_varying(frame, "n", ["dgp", "estimator", "alpha"]).index)
    if frame.empty:
        return
    parts = [frame.dgp, "N=" + frame.n.astype(str), "\u03b1=" + frame.alpha.map(short_alpha)]
    names = [part for part in parts if part.nunique() > 1] or parts[:1]
    frame = frame.assign(design=[", ".join(words) for words in zip(*names, strict=True)])
    frame = frame.assign(
        family=frame.groupby("estimator").design.transform(lambda own: "|".join(own.unique()))
    )
    for number, (_, family) in enumerate(list(frame.groupby("family", sort=False))[:4]):
        designs = list(family.design.unique())[:40]
        shared = [key for key in ("dgp", "n", "alpha") if frame[key].nunique() == 1]
        for suffix, titles, panels, note in _pages(
            family[family.design.isin(designs)], ["estimator", *shared]
        ):
            height = 0.5 + len(designs) * (0.12 + 0.03 * family.method.nunique())
            figure, axes = grid(titles, across=3, sharex=True, sharey=True, height=max(height, 1.3))
            for panel, cells in zip(axes, panels, strict=True):
                half = 1.96 * math.sqrt(NOMINAL * (1 - NOMINAL) / cells["count"].median())
                panel.axvspan(NOMINAL - half, min(NOMINAL + half, 1), color=BAND, linewidth=0)
                panel.axvline(NOMINAL, color=GREY, linewidth=0.6)
                panel.set_title(wrap(cells.estimator.iloc[0], 24) if any(titles) else "")
                methods = list(family.method.unique())
                for method, own in cells.groupby("method", sort=False):
                    shift = 0.7 * ((methods.index(method) + 0.5) / len(methods) - 0.5)
                    places = own.design.map(designs.index) + shift
                    panel.plot(
                        own.interval_coverage_95, places, linestyle="none", **styles[str(method)]
                    )
                panel.set_yticks(range(len(designs)), [wrap(design, 36) for design in designs])
                panel.set_ylim(len(designs) - 0.5, -0.5)
            entries = [
                *_entries(panels, styles, linestyle="none"),
                Patch(color=BAND, label=_BAND_KEY),
            ]
            finish(figure, "Coverage of 95% intervals", "", entries)
            caption = "Coverage in each design. A right method stays in the band 19 times in 20."
            yield ReportFigure(
                f"coverage-by-design{f'-{number + 1}' * bool(number)}{suffix}",
                figure,
                caption + note,
            )


def _se_and_coverage(frame: pd.DataFrame, styles: dict[str, Any]) -> Iterator[ReportFigure]:
    frame = frame[frame.mean_se > 0]
    by, cut = ["dgp", "estimator", "n", "alpha"], ""
    if len(frame[by].drop_duplicates()) > _MOST_DESIGNS:
        frame = frame[frame.n == frame.groupby("dgp").n.transform("max")]
        frame = frame[frame.groupby(by, sort=False).ngroup() < _MOST_DESIGNS]
        cut = " Only the first designs at the largest N are drawn."
    for suffix, titles, panels, note in _pages(frame, by) if len(frame) else ():
        figure, axes = grid(titles, across=_across(panels, 3), sharey=True)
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
