"""The report's figures of 95% coverage: against the sample size, and else design by design.

This module chooses the cells and the panels, and ``curves`` draws them. The frames that it takes
have the display names of the DGPs, estimators and methods in place of their labels.

A *design* is a DGP at one N and one alpha, which is the ratio of treated to controls.
"""

from collections.abc import Iterator

import pandas as pd
from matplotlib.figure import Figure

from matchboot.reporting.curves import MAX_PANELS, draw_curves
from matchboot.reporting.figure_pages import FigurePage, figure_pages, where_varying
from matchboot.reporting.style import WIDTH, LineStyles, ReportFigure, short_alpha
from matchboot.results.names import DisplayNames

_CURVE_KEYS = ("dgp", "estimator", "alpha")  # what stays fixed along a curve against N
_DESIGN = "Design"  # the column that names each cell's design, and so the label of the axis
_HOW_TO_READ = "A right method's Monte Carlo interval holds 0.95 about 19 times in 20."

_MAX_FAMILIES = 4  # A family is the estimators that were run on the same designs.
_MAX_DESIGNS = 40  # along one axis
_MAX_DESIGNS_IN_NARROW_PANEL = 6  # with more, each panel takes the figure's whole width
_INCHES_PER_DESIGN = 0.45  # which keeps slanted labels of two lines apart
_LABEL_INCHES = 1.4  # the height that slanted labels take under a row of panels


def coverage_by_n(
    names: DisplayNames, frame: pd.DataFrame, styles: LineStyles
) -> Iterator[ReportFigure]:
    """Draw coverage against N, wherever a DGP, an estimator and an alpha have several sizes."""
    frame = where_varying(frame, "n", within=_CURVE_KEYS)
    caption = f"Coverage against the sample size. {_HOW_TO_READ}"
    if len(frame[list(_CURVE_KEYS)].drop_duplicates()) > 2 * MAX_PANELS:
        alphas = sorted(frame.alpha.unique())
        frame = frame[frame.alpha.isin([alphas[0], alphas[len(alphas) // 2], alphas[-1]])]
        caption += " Only the smallest, middle and largest \u03b1 are drawn."
    for page in figure_pages(frame, _CURVE_KEYS):
        figure = _draw_coverage(names, page, "n", styles, across=page.panels_across(default=4))
        yield ReportFigure(f"coverage-by-n{page.suffix}", figure, caption + page.note)


def coverage_by_design(
    names: DisplayNames, frame: pd.DataFrame, styles: LineStyles
) -> Iterator[ReportFigure]:
    """Draw the cells that no curve against N shows, with a panel for each estimator.

    The estimators that were run on the same designs form a family, and share a figure.
    """
    frame = frame.drop(where_varying(frame, "n", within=_CURVE_KEYS).index)
    if frame.empty:
        return
    frame = frame.assign(**{_DESIGN: _design_names(frame)})
    family_keys = frame.groupby("estimator")[_DESIGN].transform(
        lambda designs: "|".join(designs.unique())
    )
    families = [family for _, family in frame.groupby(family_keys, sort=False)]
    shared = [name for name in ("dgp", "n", "alpha") if frame[name].nunique() == 1]
    caption = f"Coverage in each design. {_HOW_TO_READ}"

    for number, family in enumerate(families[:_MAX_FAMILIES], start=1):
        stem = "coverage-by-design" if number == 1 else f"coverage-by-design-{number}"
        designs = list(family[_DESIGN].unique())[:_MAX_DESIGNS]
        for page in figure_pages(family[family[_DESIGN].isin(designs)], ["estimator", *shared]):
            figure = _draw_designs(names, page, styles, len(designs))
            yield ReportFigure(stem + page.suffix, figure, caption + page.note)


def _design_names(frame: pd.DataFrame) -> list[str]:
    """Name each cell's design by those of its DGP, N and alpha that vary, or else by its DGP."""
    aspects = [frame.dgp, "N=" + frame.n.astype(str), "\u03b1=" + frame.alpha.map(short_alpha)]
    varying = [aspect for aspect in aspects if aspect.nunique() > 1] or [frame.dgp]
    return [", ".join(words) for words in zip(*varying, strict=True)]


def _draw_designs(
    names: DisplayNames, page: FigurePage, styles: LineStyles, n_designs: int
) -> Figure:
    """Draw a page with the designs along the x axis, in a figure that has room for their names."""
    if n_designs <= _MAX_DESIGNS_IN_NARROW_PANEL:
        return _draw_coverage(names, page, _DESIGN, styles, across=2)
    figure = _draw_coverage(names, page, _DESIGN, styles, across=1)
    figure.set_figwidth(max(WIDTH, _INCHES_PER_DESIGN * n_designs))
    figure.set_figheight(figure.get_figheight() + _LABEL_INCHES * len(page.panels))
    return figure


def _draw_coverage(
    names: DisplayNames, page: FigurePage, x: str, styles: LineStyles, *, across: int
) -> Figure:
    """Draw a page's coverage against the column ``x``, with a line for each method."""
    frame = pd.concat(
        cells.assign(panel=number, line=cells.method) for number, cells in enumerate(page.panels)
    )
    methods = set(frame.method)
    return draw_curves(
        names,
        frame,
        x,
        ["interval_coverage_95"],
        titles=page.titles,
        styles={method: style for method, style in styles.items() if method in methods},
        across=across,
    )
