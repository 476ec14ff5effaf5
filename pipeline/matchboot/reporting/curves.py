"""A measure against any parameter, with Monte Carlo bands."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from matchboot.core.errors import InputError, counted, listing
from matchboot.core.intervals import LEVELS, wilson
from matchboot.core.text import as_names
from matchboot.reporting.captions import captions_of
from matchboot.reporting.style import (
    GREY,
    finish,
    grid,
    key,
    log_axis,
    looks,
    styled,
    typeset,
    wrap,
)
from matchboot.results.cells import CellSelector, Where, values_of
from matchboot.results.formulas import wrapped
from matchboot.results.measures import DEFAULT_MEASURE, MEASURES
from matchboot.results.names import DisplayNames
from matchboot.results.reading import judged_cells, read_summary
from matchboot.results.verdicts import lacks_level
from matchboot.store.folder import PathLike

MOST_PANELS, _MOST_LINES = 24, 20
_Z = 1.96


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
    with styled():
        figure = curves(cells, cells.select(where), x, measure, as_names(lines))
        return typeset(figure, cells.names.formulas)


def curves(
    cells: CellSelector,
    frame: pd.DataFrame,
    x: str,
    measure: str | Sequence[str],
    lines: Sequence[str] = (),
) -> Figure:
    """Draw one or more measures of some cells."""
    x = cells.key(x, "x")
    measures = _checked_measures(cells, frame, x, measure)
    captions = captions_of(cells, frame, x, [cells.key(name, "lines") for name in lines])
    frame = frame.assign(line=captions.lines, panel=captions.panels)
    titles = list(frame.panel.unique())
    styles = looks(frame.line)
    _check_size(cells, frame, x, len(titles) * len(measures), len(styles))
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
    styles: dict[str, dict[str, Any]],
    shared: Sequence[str] = (),
    across: int = 3,
) -> Figure:
    """Draw cells whose columns ``panel`` and ``line`` say where each belongs."""
    values = list(dict.fromkeys(frame[x].dropna().tolist()))
    numbers = sorted(filter(_is_number, values))
    ticks = [names.value(x, value) for value in numbers or values]
    figure, blocks = _panels(titles, [names.heading(name) for name in measures], across)
    for name, axes in zip(measures, blocks, strict=True):
        for panel, (_, points) in zip(axes, frame.groupby("panel", sort=False), strict=True):
            _draw_panel(panel, points, x, name, styles, [] if numbers else values)
            _ticks(panel, numbers, ticks, min(len(titles), across))

    notes = "; ".join([*shared, *_caveats(frame, measures)])
    x_label = "\n".join([names.heading(x), *wrapped(notes, 110, break_on_hyphens=False)])
    y_label = wrap(names.heading(measures[0]), 45) if len(measures) == 1 else ""
    return finish(figure, x_label, y_label, _legend(frame, x, styles, is_numeric=bool(numbers)))


def _checked_measures(
    cells: CellSelector, frame: pd.DataFrame, x: str, given: str | Sequence[str]
) -> list[str]:
    measures = [cells.measure(name) for name in dict.fromkeys(as_names(given))]
    if not measures:
        raise InputError(f"measure is empty. Give one, such as {DEFAULT_MEASURE!r}.")
    for measure in measures:
        if frame[x].isna().all() or frame[measure].isna().all():
            raise InputError(f"No cell has a value of both {x} and {measure}. Choose others.")
    return measures


def _check_size(
    cells: CellSelector, frame: pd.DataFrame, x: str, n_panels: int, n_lines: int
) -> None:
    if n_panels <= MOST_PANELS and n_lines <= _MOST_LINES:
        return
    others = [name for name in cells.varying(frame) if name != x]
    remedy = f"Choose values of {listing(others)} with --where." if others else "Draw fewer."
    raise InputError(
        f"The figure would have {counted(n_panels, 'panel')} and {counted(n_lines, 'line')}, and "
        f"at most {MOST_PANELS} and {_MOST_LINES} fit. {remedy}"
    )


def _is_number(value: object) -> bool:
    return type(value) in (int, float)


def _panels(titles: list[str], headings: list[str], across: int) -> tuple[Figure, list[list[Axes]]]:
    """Return a figure, and for each measure's heading its panels, which share their y axis."""
    if len(headings) == 1:
        figure, axes = grid(
            titles, across=across, height=2.2 if len(titles) < 3 else 1.8, sharey=True
        )
        return figure, [axes]

    rows = math.ceil(len(titles) / across)
    across = math.ceil(len(titles) / rows)
    padded = titles + [""] * (rows * across - len(titles))  # each measure starts a new row
    figure, axes = grid(padded * len(headings), across=across, height=1.8)
    blocks = []
    for at, heading in enumerate(headings):
        block = axes[at * len(padded) : (at + 1) * len(padded)]
        for spare in block[len(titles) :]:
            spare.remove()
        block = block[: len(titles)]
        for place, panel in enumerate(block):
            if place:
                panel.sharey(block[0])
            if place % across:
                panel.tick_params(labelleft=False)
            else:
                panel.set_ylabel(wrap(heading, 26))
        blocks.append(block)
    return figure, blocks


def _draw_panel(
    panel: Axes,
    frame: pd.DataFrame,
    x: str,
    measure: str,
    styles: dict[str, dict[str, Any]],
    categories: list[Any],
) -> None:
    """Draw a panel's lines: as curves, or as points if the x axis has ``categories``."""
    nominal = _nominal(measure)
    if nominal is not None:
        panel.axhline(nominal, color=GREY, linewidth=0.6, zorder=1)
    for line, points in frame.groupby("line", sort=False):
        style = styles[str(line)]
        if categories:
            shift = 0.5 * ((list(styles).index(str(line)) + 0.5) / len(styles) - 0.5)
            places = {value: at + shift for at, value in enumerate(categories)}
            _points(panel, points, x, measure, style, places)
        else:
            _curve(panel, points, x, measure, style)


def _legend(
    frame: pd.DataFrame, x: str, styles: dict[str, dict[str, Any]], *, is_numeric: bool
) -> list[Line2D]:
    """Return the legend's entries. A line that has no place on the x axis is a dashed level."""
    levels = set()
    for line, (value,) in zip(frame.line, values_of(frame, [x]), strict=True):
        if value is None or (is_numeric and not _is_number(value)):
            levels.add(line)
    entries = []
    for name, style in styles.items():
        look = style | {"linestyle": "--", "marker": ""} if name in levels else style
        if name:
            entries.append(key(wrap(name, 60), **look))
    return entries


def _nominal(measure: str) -> float | None:
    """Return the value that a right method has, if there is one."""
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


def _band(points: pd.DataFrame, measure: str) -> tuple[Any, Any, Any]:
    """Return the values and their 95% limits: Wilson's for a share, which is never of width 0."""
    value = points[measure].to_numpy(float)
    if measure in MEASURES and MEASURES[measure].is_proportion:
        size = np.maximum((points.replications - points.failures).to_numpy(float), 1)
        return value, *wilson(value, size, _Z)
    half = _Z * np.asarray(points.get(f"{measure}_mcse", 0.0), dtype=float)
    return value, value - half, value + half


def _level(panel: Axes, points: pd.DataFrame, measure: str, style: dict[str, Any]) -> None:
    """Draw the cells that have no place on the axis, such as efron against gamma, as levels."""
    for value, low, high in zip(*_band(points, measure), strict=True):
        if math.isfinite(value + low):
            panel.axhspan(low, high, color=style["color"], alpha=0.12, linewidth=0)
            panel.axhline(value, color=style["color"], linestyle="--")


def _curve(panel: Axes, points: pd.DataFrame, x: str, measure: str, style: dict[str, Any]) -> None:
    is_number = np.array([type(value) in (int, float) for (value,) in values_of(points, [x])])
    _level(panel, points[~is_number], measure, style)
    if not is_number.any():
        return
    points = points[is_number].astype({x: float}).sort_values(x)
    value, low, high = _band(points, measure)
    panel.plot(points[x], value, **style)
    if len(points) > 1:
        panel.fill_between(points[x], low, high, color=style["color"], alpha=0.18, linewidth=0)
    else:
        panel.vlines(points[x], low, high, color=style["color"])


def _points(
    panel: Axes,
    points: pd.DataFrame,
    x: str,
    measure: str,
    style: dict[str, Any],
    places: dict[Any, float],
) -> None:
    _level(panel, points[points[x].isna()], measure, style)
    points = points[points[x].notna()]
    at, (value, low, high) = [places[v] for v in points[x].tolist()], _band(points, measure)
    panel.vlines(at, low, high, color=style["color"])
    panel.plot(at, value, linestyle="none", **style)


def _ticks(panel: Axes, numbers: list[float], texts: list[str], panels: int) -> None:
    if not numbers:
        panel.set_xticks(range(len(texts)), [wrap(text, 30) for text in texts])
        panel.set_xlim(-0.5, len(texts) - 0.5)
        if sum(map(len, texts)) * panels > 80:
            panel.set_xticks(
                range(len(texts)), [wrap(text, 30) for text in texts], rotation=40, ha="right"
            )
    elif (
        numbers[0] > 0
        and len(numbers) > 2
        and np.diff(numbers).max() > 3.5 * np.diff(numbers).min()
    ):
        log_axis(panel, numbers, 14 if panels < 2 else 6)


def _caveats(frame: pd.DataFrame, measures: list[str]) -> list[str]:
    notes = []
    if any(f"{measure}_mcse" in frame for measure in measures):
        notes.append("bands are 95% Monte Carlo intervals")
    failures = int(frame.failures.sum())
    if failures:
        notes.append(f"{counted(failures, 'failed replication')} left out")
    infinite = int((frame[measures] == math.inf).any(axis=1).sum())
    if infinite:
        notes.append(f"{counted(infinite, 'cell')} with an infinite value not drawn")
    for level in LEVELS:
        at_level = [measure for measure in measures if measure.endswith(f"_{level}")]
        lacking = int((lacks_level(frame, level) & frame[at_level].isna().any(axis=1)).sum())
        if lacking:
            notes.append(f"{counted(lacking, 'cell')} with no {level}% interval not drawn")
    if not frame.complete.all():
        notes.append("some cells are not finished")
    return notes
