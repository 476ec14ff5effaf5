"""The figure of two arms' curves, with their bands and the numbers at risk."""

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
        figure = NotebookFigure(figsize=(WIDTH * 0.8, 4), layout="constrained")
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
        ticks = panel.get_xticks()
        _numbers_at_risk(below, curves, ticks[(ticks >= 0) & (ticks <= curves.index[-1])])
    return figure


def _numbers_at_risk(panel: Axes, curves: pd.DataFrame, times: Floats) -> None:
    rows = curves.index.to_numpy().searchsorted(times)
    for height, (arm, color) in zip((1, 0), ARM_COLORS.items(), strict=True):
        for time, count in zip(times, curves[f"{arm}_at_risk"].iloc[rows], strict=True):
            panel.text(time, height, f"{count:,}", ha="center", va="center", color=color)
    panel.set_title("Number at risk", loc="left")
    panel.set_yticks([1, 0], ["Treated", "Control"])
    panel.set_ylim(-0.5, 1.5)
    panel.tick_params(length=0, labelbottom=False, pad=8)
    panel.spines[:].set_visible(False)
