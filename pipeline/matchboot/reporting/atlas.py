"""One picture of a study with many DGPs: heat maps of coverage and width, by method and design."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure

from matchboot.reporting.style import WIDTH, ReportFigure, wrap_label
from matchboot.results.names import short_labels

# With fewer designs the other figures suffice. With more designs or rows, the text is illegible.
_MIN_DESIGNS = 6
_MAX_DESIGNS = 32
_MAX_ROWS = 30

# Each colour holds from its own key up to the next key.
_COVERAGE_COLORS = {
    0: "#B24A00",
    0.5: "#E07B39",
    0.8: "#F3B183",
    0.9: "#FBE0CC",
    0.93: "#FFFFFF",
    0.975: "#D8EBF7",
}
_WIDTH_COLORS = {0: "#CFE8DF", 0.9: "#FFFFFF", 1.1: "#E9E4F0", 1.5: "#C9BEDC", 2: "#A493C4"}
_DARK_COVERAGE = 0.5  # below this, the colour is so dark that the text must be white
_MISSING_COLOR = "#EEEEEE"
_HUGE = 1e299  # stands for an infinite width, which matplotlib would draw as missing

_CAPTION = (
    "Coverage and width, by method and design. Orange is a coverage under 0.93, and blue one "
    "over 0.975. Here a failed replication counts as a miss, and * marks the cells that have "
    "any. A narrow interval is a merit only where it covers."
)


def atlas_figure(summary: pd.DataFrame) -> ReportFigure | None:
    """Draw a study that has many DGPs, each at one N and one ratio of treated to controls.

    For any other study return None. A failed replication counts as a miss here.
    """
    if not _suits_atlas(summary):
        return None
    success_share = 1 - summary.failures / summary.replications
    covered = (summary.interval_coverage_95 * success_share).mask(success_share == 0, 0.0)
    coverage = _by_method_and_dgp(summary.assign(covered=covered), "covered")
    lengths = _by_method_and_dgp(summary, "interval_length_95")
    has_failures = _by_method_and_dgp(summary, "failures") > 0
    reference = _reference_row(lengths)
    reference_name = f"row {reference + 1}" if reference else "the first row"

    n_rows, n_designs = coverage.shape
    width = WIDTH * max(1.15, 0.55 + 0.042 * n_designs)  # inches, with room for each number
    figure = Figure(figsize=(width, 1.9 + 0.38 * n_rows), layout="constrained")
    top, bottom = figure.subplots(2, 1)
    _heat_map(top, coverage, _COVERAGE_COLORS, has_failures, white_text_below=_DARK_COVERAGE)
    _heat_map(bottom, lengths / lengths.iloc[reference], _WIDTH_COLORS, has_failures)
    top.set_title("Coverage of 95% intervals", loc="left", fontweight="bold")
    bottom.set_title(f"Mean width, relative to {reference_name}", loc="left", fontweight="bold")

    short_names = short_labels(coverage.columns)
    labels = [wrap_label(short_names[dgp], 34) for dgp in coverage.columns]
    top.tick_params(labeltop=True, labelbottom=False)
    top.set_xticks(range(n_designs), labels, rotation=50, ha="left", rotation_mode="anchor")
    bottom.set_xticks([])
    return ReportFigure("coverage-and-width", figure, _CAPTION)


def _suits_atlas(summary: pd.DataFrame) -> bool:
    designs = summary[["dgp", "n", "alpha"]].drop_duplicates()
    n_rows = len(summary[["estimator", "method"]].drop_duplicates())
    return bool(
        designs.dgp.is_unique
        and _MIN_DESIGNS <= len(designs) <= _MAX_DESIGNS
        and n_rows <= _MAX_ROWS
        and summary.interval_coverage_95.notna().any()
    )


def _by_method_and_dgp(summary: pd.DataFrame, column: str) -> pd.DataFrame:
    """Give each estimator and method a row and each DGP a column, in the study's own order."""
    rows = pd.MultiIndex.from_frame(summary[["estimator", "method"]].drop_duplicates())
    wide = summary.pivot(index=["estimator", "method"], columns="dgp", values=column)
    return wide.reindex(index=rows, columns=summary.dgp.drop_duplicates())


def _reference_row(lengths: pd.DataFrame) -> int:
    """Return the first row that has 95% intervals, none of which is infinite."""
    is_usable = lengths.notna().any(axis=1) & ~lengths.eq(np.inf).any(axis=1)
    return int(np.argmax(is_usable))


def _heat_map(
    panel: Axes,
    values: pd.DataFrame,
    colors: dict[float, str],
    has_failures: pd.DataFrame,
    *,
    white_text_below: float = -np.inf,
) -> None:
    """Colour each value's square, and write the value in it."""
    numbers = values.to_numpy(float)
    norm = BoundaryNorm([*colors, 10 * _HUGE], len(colors))
    palette = ListedColormap(list(colors.values())).with_extremes(bad=_MISSING_COLOR)
    panel.imshow(np.minimum(numbers, _HUGE), palette, norm, aspect="auto")
    for (row, column), value in np.ndenumerate(numbers):
        if np.isnan(value):
            continue
        text = f"{value:.2f}".removeprefix("0") if value < 10 else f"{value:.0f}"
        if has_failures.iat[row, column]:
            text += "*"
        color = "white" if value < white_text_below else "black"
        panel.text(column, row, text, ha="center", va="center", size=6.5, color=color)
    labels = [wrap_label(f"{estimator}: {method}", 80) for estimator, method in values.index]
    panel.set_yticks(range(len(labels)), labels)
    panel.tick_params(length=0, labelsize=6.5)
    panel.spines[:].set_visible(False)
