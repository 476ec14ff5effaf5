"""The figure of two arms' curves, with their bands and the numbers at risk."""

import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from matchboot.core.arrays import Floats
from matchboot.reporting.style import (
    ARM_COLORS,
    ARM_LINESTYLES,
    WIDTH,
    NotebookFigure,
    legend_entry,
    report_style,
    wrap_label,
)

_DAYS_A_YEAR = 365.25
_MOST_STEPS = 4_000  # More could not be told apart, and would make a PDF large.


def survival_figure(
    curves: pd.DataFrame, arm_names: Mapping[str, str], time: str, event: str, *, is_rising: bool
) -> Figure:
    """Draw each arm's share with no event, or if ``is_rising`` its cumulative incidence.

    ``curves`` is as in ``Estimate``, and ``arm_names`` has the keys "treated" and "control".
    ``time`` and ``event`` are for the axes' labels.
    """
    rows = np.unique(np.linspace(0, len(curves) - 1, _MOST_STEPS).round().astype(np.int64))
    drawn = 1 - curves.iloc[rows] if is_rising else curves.iloc[rows]
    with report_style():
        figure = NotebookFigure(figsize=(WIDTH * 0.9, 4), layout="constrained")
        panel, below = figure.subplots(2, height_ratios=[7, 1], sharex=True)
        entries = []
        for arm, color in ARM_COLORS.items():
            followed = drawn[curves[f"{arm}_at_risk"].iloc[rows] > 0]
            style = {"color": color, "linestyle": ARM_LINESTYLES[arm]}
            panel.plot(followed.index, followed[arm], drawstyle="steps-post", **style)
            ends = (followed[f"{arm}_lower"], followed[f"{arm}_upper"])
            panel.fill_between(followed.index, *ends, step="post", color=color, alpha=0.15, lw=0)
            entries.append(legend_entry(wrap_label(arm_names[arm], 50), **style))
        # Labels are passed as well, since matplotlib would hide one that starts with "_".
        panel.legend(entries, [str(entry.get_label()) for entry in entries])
        what = "Cumulative incidence" if is_rising else "Share with no event"
        panel.set(xlabel=time, ylabel=wrap_label(f"{what} ({event})", 45))
        panel.tick_params(labelbottom=True)
        ticks = _ticks(curves.index[-1], np.asarray(panel.get_xticks()))
        panel.set_xticks(ticks)
        _numbers_at_risk(below, curves, ticks, arm_names)
    return figure


def _ticks(end: float, usual: Floats) -> Floats:
    """Divide the time into whole units, or into years of days, so that the last tick is its end."""
    for count in (5, 4, 6, 3, 7):
        step = end / count
        if (
            step.is_integer()
            or abs(step / _DAYS_A_YEAR - max(round(step / _DAYS_A_YEAR), 1)) < 0.002
        ):
            return np.linspace(0, end, count + 1).round().clip(max=end)
    return usual[(usual >= 0) & (usual <= end)]


def _numbers_at_risk(
    panel: Axes, curves: pd.DataFrame, times: Floats, arm_names: Mapping[str, str]
) -> None:
    rows = curves.index.to_numpy().searchsorted(times)
    for height, (arm, color) in zip((1, 0), ARM_COLORS.items(), strict=True):
        for time, count in zip(times, curves[f"{arm}_at_risk"].iloc[rows], strict=True):
            panel.text(time, height, f"{count:,}", ha="center", va="center", color=color)
    panel.set_title("Number at risk", loc="left")
    panel.set_yticks([1, 0], [textwrap.shorten(arm_names[arm], 30) for arm in ARM_COLORS])
    panel.set_ylim(-0.5, 1.5)
    panel.tick_params(length=0, labelbottom=False, pad=8)
    panel.spines[:].set_visible(False)
