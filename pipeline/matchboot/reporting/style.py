"""What the figures share: colours that the colour-blind can tell apart, and grids of panels."""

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

# Okabe and Ito's palette. Markers differ too, so that the figures also work in grey.
BLUE, RED, GREEN, ORANGE, PURPLE, SKY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
GREY, BAND = "#555555", "#E4E4E4"
_COLORS = (RED, BLUE, GREEN, ORANGE, PURPLE, SKY, "#000000")
_MARKERS = "os^Dv<>PX"
WIDTH = 7.2  # inches: a journal's text width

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
    "pdf.fonttype": 42,
    "text.parse_math": False,  # a $ in a label is text
    "text.usetex": False,
}


LineStyles = dict[str, dict[str, Any]]


class ReportFigure(NamedTuple):
    """A figure with its file name and caption."""

    name: str
    figure: Figure
    caption: str


class _Displayable(Figure):
    """A figure that a notebook shows, though pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        with styled():
            self.savefig(image := io.BytesIO(), format="png", dpi=130)
        return image.getvalue()


def typeset(figure: Figure, formulas: Formulas) -> Figure:
    """Set the mathematics in each text that has no other dollar sign."""
    for text in figure.findobj(Text) if formulas.written else ():
        if "$" not in formulas.apply(text.get_text(), str, lambda _: ""):
            text.set_parse_math(True)
    return figure


def saved(figure: Figure, kind: str) -> bytes:
    """Return a figure as a PDF, PNG or SVG file. The same figure gives the same PDF."""
    undated = {"CreationDate": None} if kind == "pdf" else None
    with styled():
        figure.savefig(file := io.BytesIO(), format=kind, dpi=200, metadata=undated)
    return file.getvalue()


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Draw or save in the report's style, whatever the user's own settings."""
    with mpl.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def looks(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Give each name a colour and a marker."""
    return {
        name: {"color": _COLORS[at % len(_COLORS)], "marker": _MARKERS[at % len(_MARKERS)]}
        for at, name in enumerate(dict.fromkeys(names))
    }


def short_alpha(alpha: float | None) -> str:
    """Write alpha for a figure: as a number, even if it is alpha-bar."""
    return f"{alpha:.3g}" if alpha else format_alpha(alpha)


def wrap(text: str, width: int) -> str:
    """Break a label into lines, by preference before its parameters."""
    if len(text) <= width:
        return text
    return "\n".join(
        wrapped(
            re.sub(r"^([^$(]*)\(", r"\1 (", text),
            width,
            break_on_hyphens=False,
            break_long_words=len(max(text.split(), key=len)) > 2 * width,
            max_lines=4,
            placeholder=" ...",
        )
    )


def grid(
    titles: Sequence[str], *, across: int = 4, height: float = 1.75, **shared: Any
) -> tuple[Figure, list[Axes]]:
    """Return a figure with a titled panel for each title, in rows that are about equally full."""
    rows = math.ceil(len(titles) / across)
    across = math.ceil(len(titles) / rows)
    figure = _Displayable(
        figsize=(WIDTH, 0.9 + rows * height * (1.3 if rows == 1 else 1)), layout="constrained"
    )
    axes = list(figure.subplots(rows, across, squeeze=False, **shared).flat)
    for at, panel in enumerate(axes):
        if at < len(titles):
            panel.set_title("\n".join(wrap(line, 104 // across) for line in titles[at].split("\n")))
        else:
            panel.remove()
            axes[at - across].tick_params(labelbottom=True)
    return figure, axes[: len(titles)]


def key(label: str, **look: Any) -> Line2D:
    """Return an entry for a legend."""
    return Line2D([], [], label=label, **look)


def finish(figure: Figure, x: str, y: str, entries: Sequence[Artist] = ()) -> Figure:
    """Label the axes, and put one legend above all panels."""
    figure.supxlabel(x)
    figure.supylabel(y)
    if entries:
        longest = max(len(str(entry.get_label())) for entry in entries)
        across = max(1, min(len(entries), 120 // (longest + 8)))
        figure.legend(handles=list(entries), loc="outside upper center", ncols=across)
        figure.set_figheight(figure.get_figheight() + 0.17 * math.ceil(len(entries) / across))
    return figure


def log_axis(panel: Axes, values: Iterable[float], most: int) -> None:
    """Put the x axis on a log scale, with ticks at about ``most`` of the values."""
    ticks = sorted(set(values))
    span, kept = math.log(ticks[-1] / ticks[0]), ticks[:1]
    for tick in ticks:
        if math.log(tick / kept[-1]) > span / most:
            kept.append(tick)
    panel.set_xscale("log")
    panel.set_xticks(
        kept, [f"{tick:.3g}" if tick < 1000 else f"{tick / 1000:.4g}k" for tick in kept]
    )
    panel.minorticks_off()
