"""The figure of ``estimate``: covariate balance, and overlap of the propensity score."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from matchboot.core.arrays import Bools, Floats
from matchboot.reporting.style import BAND, BLUE, GREY, RED, WIDTH, styled, wrap

_NO_WEIGHTS = "This estimator has no weights."


def balance_figure(
    balance: pd.DataFrame, logit: Floats | None, treatment: Bools, weights: Floats | None
) -> Figure:
    """Draw standardised differences, and the score's distribution before and after matching."""
    with styled():
        figure = Figure(figsize=(WIDTH, max(3.6, 1.2 + 0.18 * len(balance))), layout="constrained")
        axes = figure.subplot_mosaic([["balance", "Before"], ["balance", "After"]])
        panel, places = axes["balance"], np.arange(len(balance))[::-1]
        panel.axvspan(-0.1, 0.1, color=BAND, label="within 0.1 SD")
        panel.axvline(0, color=GREY, linewidth=0.6)
        panel.plot(
            balance.difference_before, places, "o", color=GREY, fillstyle="none", label="before"
        )
        if weights is not None:
            panel.plot(balance.difference_after, places, "s", color=BLUE, label="after")
        panel.set_yticks(places, [wrap(str(name), 28) for name in balance.index])
        panel.set(xlabel="Treated less control, in SDs", ylim=(-0.6, len(balance) - 0.4))
        panel.legend(
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=3,
            columnspacing=0.8,
            handletextpad=0.3,
        )
        for when, mass in (("Before", np.ones(len(treatment))), ("After", weights)):
            panel = axes[when]
            panel.set_title(when)
            if logit is None or mass is None:
                text = "No propensity score can be fitted." if logit is None else _NO_WEIGHTS
                panel.text(0.5, 0.5, text, ha="center")
                panel.set_axis_off()
                continue
            edges = np.histogram_bin_edges(logit, 30)
            for name, arm, color in (("treated", treatment, RED), ("control", ~treatment, BLUE)):
                shares = np.histogram(logit[arm], edges, weights=mass[arm] / mass[arm].sum())[0]
                panel.stairs(shares, edges, fill=True, color=color, alpha=0.2)
                panel.stairs(
                    shares, edges, color=color, label=name, linestyle="-" if color == RED else "--"
                )
            panel.set_ylabel("Share of the arm")
        if logit is not None:
            axes["Before"].legend()
            axes["Before" if weights is None else "After"].set_xlabel(
                "Logit of the propensity score"
            )
    return figure
