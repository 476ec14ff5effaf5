"""Figures of a measure against any parameter, with Monte Carlo bands.

The x axis is numeric if any cell has a number there, and each line is then a curve. Otherwise the
axis lists the parameter's values as categories, and each line is a row of points. A cell that has
no place on the axis, such as efron against gamma, is drawn as a *level*: a dashed horizontal line
across its panel. A *cell* is a row of the study's summary.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from matchboot.core.arrays import Floats
from matchboot.core.errors import InputError, counted, listing
from matchboot.core.intervals import LEVELS, wilson
from matchboot.core.text import as_names
from matchboot.reporting.captions import captions_of
from matchboot.reporting.style import (
    GREY,
    MONTE_CARLO_Z,
    LineStyle,
    LineStyles,
    grid_shape,
    label_figure,
    legend_entry,
    line_styles,
    log_axis,
    panel_grid,
    report_style,
    typeset,
    wrap_label,
)
from matchboot.results.cells import CellSelector, Where, values_of
from matchboot.results.formulas import wrapped
from matchboot.results.measures import DEFAULT_MEASURE, MEASURES
from matchboot.results.names import DisplayNames
from matchboot.results.reading import judged_cells, read_summary
from matchboot.results.verdicts import lacks_level
from matchboot.store.folder import PathLike

MAX_PANELS = 24  # the most that stay legible in one figure
_MAX_LINES = 20
_DODGE_WIDTH = 0.5  # of the gap between categories, over which the lines' points are spread
_UPRIGHT_TICK_CHARACTERS = 80  # If a row of panels has more in its ticks' labels, they are slanted.
_UNEVEN_GAP_RATIO = 3.5  # numbers get a log axis if their gaps differ by more than this factor


class _Band(NamedTuple):
    """Some cells' values of a measure, and the limits of their 95% Monte Carlo intervals."""

    value: Floats
    low: Floats
    high: Floats


def plot(
    path: PathLike,
    *,
    x: str,
    measure: str | Sequence[str] = DEFAULT_MEASURE,
    lines: str | Sequence[str] | None = None,
    where: Where = None,
) -> Figure:
    """Draw a measure of a study against a parameter, with 95% Monte Carlo bands.

    Parameters
    ----------
    path : path
        A results folder.
    x : str
        A parameter.
    measure : names of the summary's columns
        Each measure gets its own rows of panels.
    lines : names of parameters, optional
        By default each estimator and method has a line. Whatever else varies gets panels.
    where : dict, optional
        Chooses cells, as in ``table``.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> matchboot.plot("small", x="alpha", measure="mean_se").savefig("se.pdf")
    """
    cells = judged_cells(read_summary(path))
    with report_style():
        figure = curves(cells, cells.select(where), x, measure, as_names(lines))
        return typeset(figure, cells.names.formulas)


def curves(
    cells: CellSelector,
    frame: pd.DataFrame,
    x: str,
    measure: str | Sequence[str],
    lines: Sequence[str] = (),
) -> Figure:
    """Check what is asked for, assign the cells in ``frame`` to lines and panels, and draw them."""
    x = cells.key(x, "x")
    measures = _checked_measures(cells, frame, x, measure)
    captions = captions_of(cells, frame, x, [cells.key(name, "lines") for name in lines])
    frame = frame.assign(line=captions.lines, panel=captions.panels)
    titles = list(frame.panel.unique())
    styles = line_styles(frame.line)
    _check_size(cells, frame, x, n_panels=len(titles) * len(measures), n_lines=len(styles))
    return draw_curves(
        cells.names, frame, x, measures, titles=titles, styles=styles, shared=captions.shared
    )


def draw_curves(
    names: DisplayNames,
    frame: pd.DataFrame,
    x: str,
    measures: list[str],
    *,
    titles: list[str],
    styles: LineStyles,
    shared: Sequence[str] = (),
    across: int = 3,
) -> Figure:
    """Draw cells that are already assigned to panels and lines.

    The frame's column ``panel`` groups the cells, and ``titles`` names those groups in the order
    in which they first occur. Its column ``line`` holds keys of ``styles``. ``shared`` says what
    all cells have in common, for the note under the figure. A row has at most ``across`` panels.
    """
    values = list(dict.fromkeys(frame[x].dropna().tolist()))
    numbers = sorted(filter(_is_number, values))
    categories = [] if numbers else values
    category_names = [names.value(x, value) for value in categories]
    headings = [names.heading(measure) for measure in measures]
    n_across = min(len(titles), across)

    figure, axes_by_measure = _panels_by_measure(titles, headings, across)
    for measure, axes in zip(measures, axes_by_measure, strict=True):
        for panel, (_, cells) in zip(axes, frame.groupby("panel", sort=False), strict=True):
            _draw_panel(panel, cells, x, measure, styles, categories)
            if not numbers:
                _name_categories(panel, category_names, n_across=n_across)
            elif _suits_log_axis(numbers):
                log_axis(panel, numbers, max_ticks=_max_ticks(n_across, len(titles)))

    notes = "; ".join([*shared, *_caveats(frame, measures)])
    x_label = "\n".join([names.heading(x), *wrapped(notes, 110, break_on_hyphens=False)])
    y_label = wrap_label(headings[0], 45) if len(measures) == 1 else ""
    legend = _legend(frame, x, styles, is_numeric=bool(numbers))
    return label_figure(figure, x_label, y_label, legend)


def _checked_measures(
    cells: CellSelector, frame: pd.DataFrame, x: str, requested: str | Sequence[str]
) -> list[str]:
    measures = [cells.measure(name) for name in dict.fromkeys(as_names(requested))]
    if not measures:
        raise InputError(f"measure is empty. Give one, such as {DEFAULT_MEASURE!r}.")
    for measure in measures:
        if frame[x].isna().all() or frame[measure].isna().all():
            raise InputError(f"No cell has a value of both {x} and {measure}. Choose others.")
    return measures


def _check_size(
    cells: CellSelector, frame: pd.DataFrame, x: str, *, n_panels: int, n_lines: int
) -> None:
    if n_panels <= MAX_PANELS and n_lines <= _MAX_LINES:
        return
    others = [name for name in cells.varying(frame) if name != x]
    remedy = f"Choose values of {listing(others)} with --where." if others else "Draw fewer."
    raise InputError(
        f"The figure would have {counted(n_panels, 'panel')} and {counted(n_lines, 'line')}, and "
        f"at most {MAX_PANELS} and {_MAX_LINES} fit. {remedy}"
    )


def _is_number(value: object) -> bool:
    """Whether a parameter's value has a place on a numeric axis. True and False have none."""
    return type(value) in (int, float)


def _panels_by_measure(
    titles: list[str], headings: list[str], across: int
) -> tuple[Figure, list[list[Axes]]]:
    """Return a figure, and the panels of each measure. Those of one measure share their y axis."""
    if len(headings) == 1:
        height = 2.2 if len(titles) < 3 else 1.8
        figure, axes = panel_grid(titles, across=across, height=height, sharey=True)
        return figure, [axes]

    # Spare panels fill up each measure's last row, so that the next measure starts a new row.
    n_rows, n_columns = grid_shape(len(titles), across)
    block_size = n_rows * n_columns
    padded_titles = titles + [""] * (block_size - len(titles))
    figure, axes = panel_grid(padded_titles * len(headings), across=n_columns, height=1.8)
    axes_by_measure = []
    for number, heading in enumerate(headings):
        block = axes[number * block_size : (number + 1) * block_size]
        for spare in block[len(titles) :]:
            spare.remove()
        panels = block[: len(titles)]
        for index, panel in enumerate(panels):
            if index > 0:
                panel.sharey(panels[0])
            if index % n_columns == 0:
                panel.set_ylabel(wrap_label(heading, 26))
            else:
                panel.tick_params(labelleft=False)
        axes_by_measure.append(panels)
    return figure, axes_by_measure


def _draw_panel(
    panel: Axes,
    frame: pd.DataFrame,
    x: str,
    measure: str,
    styles: LineStyles,
    categories: list[Any],
) -> None:
    """Draw a panel's lines: as curves, or as points if the x axis has ``categories``."""
    nominal = _nominal(measure)
    if nominal is not None:
        panel.axhline(nominal, color=GREY, linewidth=0.6, zorder=1)
    for line, cells in frame.groupby("line", sort=False):
        style = styles[str(line)]
        if categories:
            line_number = list(styles).index(str(line))
            shift = _DODGE_WIDTH * ((line_number + 0.5) / len(styles) - 0.5)
            positions = {value: index + shift for index, value in enumerate(categories)}
            _draw_points(panel, cells, x, measure, style, positions)
        else:
            _draw_curve(panel, cells, x, measure, style)


def _nominal(measure: str) -> float | None:
    """Return the value that a measure has for a right method, if there is such a value."""
    if measure == "variance_ratio":
        return 1.0
    if measure == "se_error" or measure.endswith("bias"):
        return 0.0
    if measure not in MEASURES:
        return None
    stem, _, percent = measure.rpartition("_")
    if stem.endswith("coverage"):
        return int(percent) / 100
    if stem == "rejection":
        return 1 - int(percent) / 100
    if stem.startswith("miss"):
        return (1 - int(percent) / 100) / 2
    return None


def _band(cells: pd.DataFrame, measure: str) -> _Band:
    """Return the values with their limits, which are 1.96 Monte Carlo SEs away.

    A share gets Wilson's interval instead, since its SE is 0 where the share is 0 or 1.
    """
    value = cells[measure].to_numpy(float)
    if measure in MEASURES and MEASURES[measure].is_proportion:
        n_usable = np.maximum((cells.replications - cells.failures).to_numpy(float), 1)
        low, high = wilson(value, n_usable, MONTE_CARLO_Z)
        return _Band(value, low, high)
    half_width = MONTE_CARLO_Z * np.asarray(cells.get(f"{measure}_mcse", 0.0), dtype=float)
    return _Band(value, value - half_width, value + half_width)


def _draw_horizontal_lines(
    panel: Axes, cells: pd.DataFrame, measure: str, style: LineStyle
) -> None:
    """Draw each cell as a dashed line across the whole panel."""
    band = _band(cells, measure)
    for value, low, high in zip(band.value, band.low, band.high, strict=True):
        if math.isfinite(value + low):
            panel.axhspan(low, high, color=style["color"], alpha=0.12, linewidth=0)
            panel.axhline(value, color=style["color"], linestyle="--")


def _draw_curve(panel: Axes, cells: pd.DataFrame, x: str, measure: str, style: LineStyle) -> None:
    is_on_axis = np.array([_is_number(value) for (value,) in values_of(cells, [x])])
    _draw_horizontal_lines(panel, cells[~is_on_axis], measure, style)
    if not is_on_axis.any():
        return
    points = cells[is_on_axis].astype({x: float}).sort_values(x)
    band = _band(points, measure)
    color = style["color"]
    panel.plot(points[x], band.value, **style)
    if len(points) > 1:
        panel.fill_between(points[x], band.low, band.high, color=color, alpha=0.18, linewidth=0)
    else:
        panel.vlines(points[x], band.low, band.high, color=color)


def _draw_points(
    panel: Axes,
    cells: pd.DataFrame,
    x: str,
    measure: str,
    style: LineStyle,
    position_of: dict[Any, float],
) -> None:
    _draw_horizontal_lines(panel, cells[cells[x].isna()], measure, style)
    points = cells[cells[x].notna()]
    positions = [position_of[category] for category in points[x].tolist()]
    band = _band(points, measure)
    panel.vlines(positions, band.low, band.high, color=style["color"])
    panel.plot(positions, band.value, linestyle="none", **style)


def _name_categories(panel: Axes, names: list[str], *, n_across: int) -> None:
    """Put the categories' names along the x axis. The figure has ``n_across`` panels in a row."""
    labels = [wrap_label(name, 30) for name in names]
    if sum(map(len, names)) * n_across > _UPRIGHT_TICK_CHARACTERS:
        panel.set_xticks(range(len(names)), labels, rotation=40, ha="right")
    else:
        panel.set_xticks(range(len(names)), labels)
    panel.set_xlim(-0.5, len(names) - 0.5)


def _suits_log_axis(numbers: list[float]) -> bool:
    """Whether sorted numbers are positive and unevenly spaced, as 100, 1000 and 10000 are."""
    if len(numbers) <= 2 or numbers[0] <= 0:
        return False
    gaps = np.diff(numbers)
    return bool(gaps.max() > _UNEVEN_GAP_RATIO * gaps.min())


def _max_ticks(n_across: int, n_panels: int) -> int:
    """Return about how many ticks fit along a log axis."""
    if n_panels == 1:
        return 14
    return 6 if n_across <= 3 else 5


def _legend(frame: pd.DataFrame, x: str, styles: LineStyles, *, is_numeric: bool) -> list[Line2D]:
    """Return the legend's entries. A line that has no place on the x axis is a dashed level."""
    levels = set()
    for line, (value,) in zip(frame.line, values_of(frame, [x]), strict=True):
        if value is None or (is_numeric and not _is_number(value)):
            levels.add(line)
    entries = []
    for name, style in styles.items():
        if name in levels:
            style = style | {"linestyle": "--", "marker": ""}
        if name:
            entries.append(legend_entry(wrap_label(name, 60), **style))
    return entries


def _caveats(frame: pd.DataFrame, measures: list[str]) -> list[str]:
    """Say what the bands are, and what the figure leaves out."""
    notes = []
    if any(f"{measure}_mcse" in frame for measure in measures):
        notes.append("bands are 95% Monte Carlo intervals")
    n_failures = int(frame.failures.sum())
    if n_failures:
        notes.append(f"{counted(n_failures, 'failed replication')} left out")
    n_infinite = int((frame[measures] == math.inf).any(axis=1).sum())
    if n_infinite:
        notes.append(f"{counted(n_infinite, 'cell')} with an infinite value not drawn")
    for level in LEVELS:
        at_level = [measure for measure in measures if measure.endswith(f"_{level}")]
        n_lacking = int((lacks_level(frame, level) & frame[at_level].isna().any(axis=1)).sum())
        if n_lacking:
            notes.append(f"{counted(n_lacking, 'cell')} with no {level}% interval not drawn")
    if not frame.complete.all():
        notes.append("some cells are not finished")
    return notes
