"""What all figures share: colours, type sizes, grids of panels, legends and saving."""

import contextlib
import io
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

from matchboot.core.labels import format_alpha
from matchboot.results.formulas import Formulas, wrapped

# Okabe and Ito's palette, whose colours the colour-blind can tell apart.
BLUE = "#0072B2"
RED = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#555555"  # for reference lines
BAND = "#E4E4E4"  # for the range of acceptable values
ARM_COLORS = {"treated": RED, "control": BLUE}
ARM_LINESTYLES = {"treated": "-", "control": "--"}
_COLORS = (RED, BLUE, GREEN, ORANGE, PURPLE, SKY, "#000000")
_MARKERS = "os^Dv<>PX"  # lines differ in their markers too, so that figures also work in grey

WIDTH = 7.2  # inches: a journal's text width
_MARGIN_HEIGHT = 0.9  # inches, for the titles and the label of the x axis
_SINGLE_ROW_STRETCH = 1.3  # a lone row of panels would otherwise look flat
_LEGEND_ROW_HEIGHT = 0.17  # inches
_TITLE_CHARACTERS = 104  # that fit across a figure, in the titles of a row of panels
_LEGEND_CHARACTERS = 110  # that fit across a figure, in its legend
_LEGEND_SYMBOL_CHARACTERS = 8  # the room that an entry's symbol and gap take
_MAX_LABEL_LINES = 4

MONTE_CARLO_Z = 1.96  # standard errors, on each side of a 95% Monte Carlo interval

_SETTINGS: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "figure.labelsize": 9,
    "figure.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # embeds TrueType fonts
    "text.parse_math": False,  # a $ in a label is text
    "text.usetex": False,
}

LineStyle = dict[str, Any]
"""The colour and marker of a line, as keyword arguments for matplotlib."""

LineStyles = dict[str, LineStyle]
"""The style of each line, by the line's name in the legend."""


class ReportFigure(NamedTuple):
    """A figure of a study's report."""

    name: str  # the stem of its file's name
    figure: Figure
    caption: str


class NotebookFigure(Figure):
    """A figure that a notebook displays, even though pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        with report_style():
            self.savefig(image, format="png", dpi=130)
        return image.getvalue()


@contextlib.contextmanager
def report_style() -> Iterator[None]:
    """Draw or save in the report's style, whatever the user's own settings of matplotlib."""
    with mpl.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def typeset(figure: Figure, formulas: Formulas) -> Figure:
    """Show the workflow's formulas as mathematics, in each text that has no other dollar sign."""
    if not formulas.written:
        return figure
    for text in figure.findobj(Text):
        outside_formulas = formulas.apply(text.get_text(), str, lambda _: "")
        if "$" not in outside_formulas:
            text.set_parse_math(True)
    return figure


def figure_bytes(figure: Figure, file_format: str) -> bytes:
    """Return a figure as a "pdf", "png" or "svg" file.

    A PDF carries no date, so the same figure always gives the same bytes.
    """
    metadata = {"CreationDate": None} if file_format == "pdf" else None
    file = io.BytesIO()
    with report_style():
        figure.savefig(file, format=file_format, dpi=200, metadata=metadata)
    return file.getvalue()


def line_styles(names: Iterable[str]) -> LineStyles:
    """Give each distinct name a colour and a marker, in the order in which the names come."""
    styles = {}
    for index, name in enumerate(dict.fromkeys(names)):
        color = _COLORS[index % len(_COLORS)]
        marker = _MARKERS[index % len(_MARKERS)]
        styles[name] = {"color": color, "marker": marker}
    return styles


def short_alpha(alpha: float | None) -> str:
    """Write alpha, the ratio of treated to controls, to three significant digits.

    Unlike ``format_alpha``, this writes the special value ``ALPHA_BAR`` as a number too.
    """
    return f"{alpha:.3g}" if alpha else format_alpha(alpha)


def wrap_label(text: str, width: int) -> str:
    """Break a label into lines of ``width`` characters, by preference before its parameters."""
    if len(text) <= width:
        return text
    # A space before the first bracket, unless that is in a formula, allows a break there.
    breakable = re.sub(r"^([^$(]*)\(", r"\1 (", text)
    longest_word = max(text.split(), key=len)
    lines = wrapped(
        breakable,
        width,
        break_on_hyphens=False,
        break_long_words=len(longest_word) > 2 * width,
        max_lines=_MAX_LABEL_LINES,
        placeholder=" ...",
    )
    return "\n".join(lines)


def grid_shape(n_panels: int, max_across: int) -> tuple[int, int]:
    """Return the numbers of rows and of columns, such that the rows are about equally full."""
    n_rows = math.ceil(n_panels / max_across)
    return n_rows, math.ceil(n_panels / n_rows)


def panel_grid(
    titles: Sequence[str], *, across: int = 4, height: float = 1.75, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """Return a figure with a panel for each title.

    A row has at most ``across`` panels, and is ``height`` inches high. ``sharing`` takes
    matplotlib's ``sharex`` and ``sharey``.
    """
    n_rows, n_columns = grid_shape(len(titles), across)
    panels_height = n_rows * height
    if n_rows == 1:
        panels_height *= _SINGLE_ROW_STRETCH
    figure = NotebookFigure(figsize=(WIDTH, _MARGIN_HEIGHT + panels_height), layout="constrained")
    axes = list(figure.subplots(n_rows, n_columns, squeeze=False, **sharing).flat)

    title_width = _TITLE_CHARACTERS // n_columns
    for panel, title in zip(axes, titles, strict=False):
        panel.set_title("\n".join(wrap_label(line, title_width) for line in title.split("\n")))
    for spare in range(len(titles), len(axes)):
        axes[spare].remove()
        axes[spare - n_columns].tick_params(labelbottom=True)  # the panel above ends its column
    return figure, axes[: len(titles)]


def legend_entry(label: str, **style: Any) -> Line2D:
    """Return a line that has no points, and serves only as an entry of a legend."""
    return Line2D([], [], label=label, **style)


def label_figure(
    figure: Figure, x_label: str, y_label: str, legend: Sequence[Artist] = ()
) -> Figure:
    """Label the axes of the whole figure, and put one legend above all panels."""
    figure.supxlabel(x_label)
    figure.supylabel(y_label)
    if legend:
        longest = max(len(str(entry.get_label())) for entry in legend)
        room = _LEGEND_CHARACTERS // (longest + _LEGEND_SYMBOL_CHARACTERS)
        n_columns = max(1, min(len(legend), room))
        n_rows = math.ceil(len(legend) / n_columns)
        figure.legend(handles=list(legend), loc="outside upper center", ncols=n_columns)
        figure.set_figheight(figure.get_figheight() + _LEGEND_ROW_HEIGHT * n_rows)
    return figure


def log_axis(panel: Axes, values: Iterable[float], *, max_ticks: int) -> None:
    """Put the x axis on a log scale, with ticks at those of the values that are well apart."""
    distinct = sorted(set(values))
    min_gap = math.log(distinct[-1] / distinct[0]) / max_ticks
    ticks = [distinct[0]]
    for value in distinct:
        if math.log(value / ticks[-1]) > min_gap:
            ticks.append(value)
    labels = [f"{tick:.3g}" if tick < 1000 else f"{tick / 1000:.4g}k" for tick in ticks]
    panel.set_xscale("log")
    panel.set_xticks(ticks, labels)
    panel.minorticks_off()
