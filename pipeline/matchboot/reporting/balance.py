"""The figures of ``estimate`` and ``balance``: covariate balance, overlap, and survival."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from matchboot.core.arrays import Bools, Floats
from matchboot.reporting.style import BAND, BLUE, GREY, RED, WIDTH, key, looks, styled, wrap

_ARMS = {"treated": (RED, "-"), "control": (BLUE, "--")}


class DesignBalance(NamedTuple):
    """One design."""

    label: str
    balance: pd.DataFrame
    logit: Floats | None
    treatment: Bools
    weights: Floats | None


def balance_figure(designs: Sequence[DesignBalance]) -> Figure:
    """Draw standardised differences, and the score's distribution before and after matching."""
    whole = max(designs, key=lambda one: len(one.treatment))  # others may be trimmed
    titles = [wrap(one.label, 44) for one in designs] if designs[1:] else ["After"]
    with styled():
        height = max(1.8 * len(designs) + 1.8, 1.2 + 0.16 * len(whole.balance))
        figure = Figure(figsize=(WIDTH, height), layout="constrained")
        axes = figure.subplot_mosaic([["balance", at] for at in range(len(designs) + 1)])
        _love(axes["balance"], whole.balance, designs, titles if designs[1:] else ["after"])
        panels = [axes[at] for at in range(len(designs) + 1)]
        every = [whole._replace(weights=np.ones(len(whole.treatment))), *designs]
        for panel, title, one in zip(panels, ["Before", *titles], every, strict=True):
            panel.set_title(wrap(title, 28))
            _overlap(panel, one)
        if shown := [panel for panel in panels if panel.axison]:
            shown[0].legend()
            shown[-1].set_xlabel("Logit of the propensity score")
    return figure


def _love(
    panel: Axes, before: pd.DataFrame, designs: Sequence[DesignBalance], labels: list[str]
) -> None:
    places, style = np.arange(len(before))[::-1], looks(["", *labels])
    panel.axvspan(-0.1, 0.1, color=BAND, label="within 0.1 SD")
    panel.axvline(0, color=GREY, linewidth=0.6)
    panel.plot(before.difference_before, places, "o", color=GREY, fillstyle="none", label="before")
    for label, one in zip(labels, designs, strict=True):
        own = one.balance.reindex(before.index)
        if one.weights is not None:
            panel.plot(own.difference_after, places, linestyle="", label=label, **style[label])
        if "least_after" in own:
            panel.hlines(places, own.least_after, own.greatest_after, style[label]["color"])
    panel.set_yticks(places, [wrap(str(name), 36) for name in before.index])
    panel.set(xlabel="Treated less control, in SDs", ylim=(-0.6, len(before) - 0.4))
    across = 1 if designs[1:] else 3
    spacing = {"columnspacing": 0.8, "handletextpad": 0.3}
    panel.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=across, **spacing)


def _overlap(panel: Axes, design: DesignBalance) -> None:
    _, _, logit, treatment, weights = design
    if logit is None or weights is None:
        text = (
            "No propensity score can be fitted."
            if logit is None
            else "This estimator has no weights."
        )
        panel.text(0.5, 0.5, text, ha="center")
        panel.set_axis_off()
        return
    edges = np.histogram_bin_edges(logit, 30)
    for arm, (name, (color, line)) in zip((treatment, ~treatment), _ARMS.items(), strict=True):
        shares = np.histogram(logit[arm], edges, weights=weights[arm] / weights[arm].sum())[0]
        panel.stairs(shares, edges, fill=True, color=color, alpha=0.2)
        panel.stairs(shares, edges, color=color, label=name, linestyle=line)
    panel.set_ylabel("Share of the arm")


def curves_figure(curves: pd.DataFrame, names: Mapping[str, str], time: str, event: str) -> Figure:
    """Draw each arm's share with no event."""
    with styled():
        figure = Figure(figsize=(WIDTH * 0.75, 3.2), layout="constrained")
        panel, entries = figure.subplots(), []
        for arm, (color, line) in _ARMS.items():
            panel.step(curves.index, curves[arm], line, where="post", color=color)
            entries.append(key(wrap(names[arm], 50), color=color, linestyle=line))
        panel.legend(entries, [str(entry.get_label()) for entry in entries])
        panel.set(xlabel=time, ylabel=wrap(f"Share with no event ({event})", 50))
    return figure
