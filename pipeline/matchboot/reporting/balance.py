"""The figure of ``estimate`` and ``balance``: covariate balance and overlap."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from matchboot.core.arrays import Bools, Floats
from matchboot.reporting.style import (
    ARM_COLORS,
    ARM_LINESTYLES,
    BAND,
    GREY,
    WIDTH,
    NotebookFigure,
    line_styles,
    report_style,
    wrap_label,
)

_BALANCED = 0.1  # standard deviations: the usual limit for a difference in means
_N_BINS = 30
_PANEL_HEIGHT = 1.8  # inches, for each histogram of the score
_COVARIATE_HEIGHT = 0.16  # inches, for each row of the Love plot


class DesignBalance(NamedTuple):
    """What the figure shows of one design, that is, of one way to match or weight the sample."""

    label: str
    balance: pd.DataFrame  # a row for each covariate
    logit: Floats | None  # of each unit's propensity score, if a score can be fitted
    treatment: Bools
    weights: Floats | None  # of each unit, if the estimator has weights


def balance_figure(designs: Sequence[DesignBalance], names: Mapping[str, str]) -> Figure:
    """Draw standardised differences, and the score's distribution before and after matching.

    ``names`` has the words for each row of the balance.
    """
    largest = max(designs, key=lambda design: len(design.treatment))  # others may be trimmed
    unweighted = largest._replace(weights=np.ones(len(largest.treatment)))
    if len(designs) > 1:
        titles = [wrap_label(design.label, 44) for design in designs]
        legend_labels = titles
    else:
        titles = ["After"]
        legend_labels = ["after"]
    histograms_height = _PANEL_HEIGHT * len(designs) + _PANEL_HEIGHT
    love_plot_height = 1.2 + _COVARIATE_HEIGHT * len(largest.balance)

    with report_style():
        height = max(histograms_height, love_plot_height)
        figure = NotebookFigure(figsize=(WIDTH, height), layout="constrained")
        rows = range(len(designs) + 1)
        axes = figure.subplot_mosaic([["balance", row] for row in rows])
        before = largest.balance.sort_values(
            "difference_before", key=np.abs, ascending=False, kind="stable"
        )
        _love_plot(axes["balance"], before, designs, legend_labels, names)

        panels = [axes[row] for row in rows]
        histograms = zip(panels, ["Before", *titles], [unweighted, *designs], strict=True)
        for panel, title, design in histograms:
            panel.set_title(wrap_label(title, 28))
            _score_histograms(panel, design)
        drawn_panels = [panel for panel in panels if panel.axison]
        if drawn_panels:
            drawn_panels[0].legend()
            drawn_panels[-1].set_xlabel("Logit of the propensity score")
    return figure


def _love_plot(
    panel: Axes,
    before: pd.DataFrame,
    designs: Sequence[DesignBalance],
    labels: list[str],
    names: Mapping[str, str],
) -> None:
    """Draw each covariate's standardised difference, before matching and under each design."""
    rows = np.arange(len(before))[::-1]  # the first covariate is at the top
    styles = line_styles(["", *labels])  # the first style is skipped, since red is for the treated
    panel.axvspan(-_BALANCED, _BALANCED, color=BAND, label=f"within {_BALANCED} SD")
    panel.axvline(0, color=GREY, linewidth=0.6)
    panel.plot(before.difference_before, rows, "o", color=GREY, fillstyle="none", label="before")
    for label, design in zip(labels, designs, strict=True):
        after = design.balance.reindex(before.index)
        if design.weights is not None:
            panel.plot(after.difference_after, rows, linestyle="", label=label, **styles[label])
        if "difference_implied" in after:
            color = styles[label]["color"]
            panel.plot(after.difference_implied, rows, "x", color=color, label="with regression")
        if "least_after" in after:  # the range over imputations
            panel.hlines(rows, after.least_after, after.greatest_after, styles[label]["color"])
    panel.set_yticks(rows, [wrap_label(names[name], 36) for name in before.index])
    panel.set(xlabel="Treated less control, in SDs", ylim=(-0.6, len(before) - 0.4))
    panel.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=1 if len(designs) > 1 else 2,
        columnspacing=0.8,
        handletextpad=0.3,
    )


def _score_histograms(panel: Axes, design: DesignBalance) -> None:
    """Draw each arm's weighted distribution of the logit, or say why there is none."""
    if design.logit is None:
        _write_instead(panel, "No propensity score can be fitted.")
        return
    if design.weights is None:
        _write_instead(panel, "This estimator has no weights.")
        return
    edges = np.histogram_bin_edges(design.logit, _N_BINS)
    for arm, is_in_arm in (("treated", design.treatment), ("control", ~design.treatment)):
        weights = design.weights[is_in_arm]
        shares, _ = np.histogram(design.logit[is_in_arm], edges, weights=weights / weights.sum())
        color = ARM_COLORS[arm]
        panel.stairs(shares, edges, fill=True, color=color, alpha=0.2)
        panel.stairs(shares, edges, color=color, label=arm, linestyle=ARM_LINESTYLES[arm])
    panel.set_ylabel("Share of the arm")


def _write_instead(panel: Axes, text: str) -> None:
    panel.text(0.5, 0.5, text, ha="center")
    panel.set_axis_off()
