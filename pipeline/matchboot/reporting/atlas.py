"""One picture of a study with many DGPs: coverage and width, by method and design."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure

from matchboot.reporting.style import WIDTH, ReportFigure, wrap
from matchboot.results.names import short_labels

_FEWEST_DESIGNS, _MOST_DESIGNS, _MOST_ROWS = 6, 24, 30
_COVERAGE = {0: "#B24A00", 0.5: "#E07B39", 0.8: "#F3B183", 0.9: "#FBE0CC", 0.93: "#FFFFFF"}
_COVERAGE |= {0.975: "#D8EBF7"}
_WIDTHS = {0: "#CFE8DF", 0.9: "#FFFFFF", 1.1: "#E9E4F0", 1.5: "#C9BEDC", 2: "#A493C4"}


def atlas_figure(summary: pd.DataFrame) -> ReportFigure | None:
    """Draw a presented summary, if each of its many DGPs has one design."""
    designs = summary[["dgp", "n", "alpha"]].drop_duplicates()
    pairs = summary[["estimator", "method"]].drop_duplicates()
    suits = designs.dgp.is_unique and _FEWEST_DESIGNS <= len(designs) <= _MOST_DESIGNS
    if not suits or len(pairs) > _MOST_ROWS or summary.interval_coverage_95.isna().all():
        return None
    worked = 1 - summary.failures / summary.replications
    covered = (summary.interval_coverage_95 * worked).mask(worked == 0, 0.0)
    frame = summary.assign(covered=covered)

    def grid(column: str) -> pd.DataFrame:
        wide = frame.pivot(index=["estimator", "method"], columns="dgp", values=column)
        return wide.reindex(index=pd.MultiIndex.from_frame(pairs), columns=designs.dgp)

    lengths = grid("interval_length_95")
    failed = grid("failures") > 0
    reference = _reference_row(lengths)
    reference_name = f"row {reference + 1}" if reference else "the first row"
    width = WIDTH * max(1.15, 0.55 + 0.042 * len(designs))
    figure = Figure(figsize=(width, 1.9 + 0.38 * len(pairs)), layout="constrained")
    top, bottom = figure.subplots(2, 1)
    _shade(top, grid("covered"), _COVERAGE, failed)
    _shade(bottom, lengths / lengths.iloc[reference], _WIDTHS, failed)
    top.set_title("Coverage of 95% intervals", loc="left", fontweight="bold")
    bottom.set_title(f"Mean width, relative to {reference_name}", loc="left", fontweight="bold")
    names = [wrap(short_labels(designs.dgp)[label], 34) for label in designs.dgp]
    top.tick_params(labeltop=True, labelbottom=False)
    top.set_xticks(range(len(names)), names, rotation=50, ha="left", rotation_mode="anchor")
    bottom.set_xticks([])
    caption = (
        "Coverage and width, by method and design. Orange is a coverage under 0.93, and blue one "
        "over 0.975. Here a failed replication counts as a miss, and * marks the cells that have "
        "any. A narrow interval is a merit only where it covers."
    )
    return ReportFigure("coverage-and-width", figure, caption)


def _reference_row(lengths: pd.DataFrame) -> int:
    """Return the first row that has 95% intervals, none of which is infinite."""
    is_usable = lengths.notna().any(axis=1) & ~lengths.eq(np.inf).any(axis=1)
    return int(np.argmax(is_usable))


def _shade(
    panel: Axes, values: pd.DataFrame, colors: dict[float, str], failed: pd.DataFrame
) -> None:
    numbers = values.to_numpy(float)
    norm = BoundaryNorm([*colors, 1e300], len(colors))
    palette = ListedColormap(list(colors.values())).with_extremes(bad="#EEEEEE")
    panel.imshow(np.minimum(numbers, 1e299), palette, norm, aspect="auto")
    for (row, column), value in np.ndenumerate(numbers):
        if np.isnan(value):
            continue
        text = f"{value:.2f}".removeprefix("0") if value < 10 else f"{value:.0f}"
        if failed.iat[row, column]:
            text += "*"
        color = "white" if colors is _COVERAGE and value < 0.5 else "black"
        panel.text(column, row, text, ha="center", va="center", size=6.5, color=color)
    labels = [wrap(f"{estimator}: {method}", 80) for estimator, method in values.index]
    panel.set_yticks(range(len(labels)), labels)
    panel.tick_params(length=0, labelsize=6.5)
    panel.spines[:].set_visible(False)
