"""A forest plot: estimates with their intervals, one under the other."""

from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from matchboot.reporting.style import BLUE, GREY, WIDTH, NotebookFigure, report_style, wrap_label

_ROW_HEIGHT = 0.28  # inches
_AXIS_HEIGHT = 0.6  # inches, for a panel's ticks and label


class ForestRow(NamedTuple):
    """One estimate."""

    name: str
    estimate: float
    interval: tuple[float, float] | None
    text: str  # the same numbers, as they are printed beside the plot
    is_overall: bool
    is_recommended: bool


class ForestPanel(NamedTuple):
    """Estimates that can share an axis."""

    axis_label: str
    is_ratio: bool
    rows: list[ForestRow]


def forest_figure(panels: Sequence[ForestPanel]) -> Figure:
    """Draw the panels. A marker is a diamond for an overall row, and open if not recommended."""
    heights = [_ROW_HEIGHT * len(panel.rows) for panel in panels]
    with report_style():
        height = sum(heights) + _AXIS_HEIGHT * len(panels)
        figure = NotebookFigure(figsize=(WIDTH, height), layout="constrained")
        all_axes = figure.subplots(len(panels), height_ratios=heights, squeeze=False)
        for axes, panel in zip(all_axes.flat, panels, strict=True):
            _draw(axes, panel)
    return figure


def _draw(axes: Axes, panel: ForestPanel) -> None:
    axes.axvline(1 if panel.is_ratio else 0, color=GREY, linewidth=0.6)
    for place, row in enumerate(panel.rows):
        color = "black" if row.is_overall else BLUE
        if row.interval is not None:
            axes.hlines(place, *row.interval, color=color)
        axes.plot(
            row.estimate,
            place,
            "D" if row.is_overall else "s",
            color=color,
            markersize=5,
            markerfacecolor=color if row.is_recommended else "white",
        )
    places = range(len(panel.rows))
    axes.set_yticks(places, [wrap_label(row.name, 40) for row in panel.rows])
    axes.set(xlabel=wrap_label(panel.axis_label, 70), ylim=(len(panel.rows) - 0.5, -0.5))
    numbers = axes.secondary_yaxis("right")
    numbers.set_yticks(places, [row.text for row in panel.rows])
    for side, shown in (("left", axes), ("right", numbers)):
        shown.spines[side].set_visible(False)
        shown.tick_params(axis="y", length=0)
    if panel.is_ratio:
        _ratio_axis(axes)


def _ratio_axis(axes: Axes) -> None:
    """Use a log scale, with ticks in plain numbers. In a narrow range they are evenly spaced."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,)))
    if high / low < 6:
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5]))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
