"""Which figures the report draws from a study's summary. That depends on what the study varies."""

from collections.abc import Iterator

import pandas as pd

from matchboot.core.errors import InputError
from matchboot.reporting.captions import component_names
from matchboot.reporting.coverage_figures import coverage_by_design, coverage_by_n
from matchboot.reporting.curves import curves
from matchboot.reporting.layouts import has_no_method
from matchboot.reporting.style import ReportFigure, line_styles
from matchboot.reporting.variance_figures import se_and_coverage, variance_ratio
from matchboot.results.cells import CellSelector
from matchboot.results.names import panel_names

# What is drawn against each of the DGPs' parameters, by the first word of the figure's name.
_PARAMETER_MEASURES = {"rejection": "rejection_95", "coverage": "interval_coverage_95"}
_MAX_PARAMETERS = 3


def overview_figures(cells: CellSelector, summary: pd.DataFrame) -> Iterator[ReportFigure]:
    """Yield the figures that suit the study. ``summary`` comes from ``verdicts.presented``."""
    is_estimators_only = has_no_method(summary)
    yield from _against_parameters(cells)
    if is_estimators_only:
        yield from _bias_and_rmse(cells)

    named = summary.assign(
        dgp=summary.dgp.map(_panel_names(cells, "dgp")),
        estimator=summary.estimator.map(_panel_names(cells, "estimator")),
        method=summary.method.map(cells.names.for_legend("method")),
        design_and_cell=pd.Series(list(cells.plan.cells())),
    )
    frame = named[named.interval_coverage_95_mcse.notna()]
    if frame.empty:
        return
    if is_estimators_only:  # the estimators then take the methods' place as the lines
        frame = frame.assign(method=frame.estimator, estimator="own SE")
        styles = line_styles(frame.method)
    else:
        styles = line_styles(named.method)
    yield from variance_ratio(frame, styles)
    yield from coverage_by_n(cells.names, frame, styles)
    yield from coverage_by_design(cells.names, frame, styles)
    yield from se_and_coverage(frame, styles)


def _panel_names(cells: CellSelector, kind: str) -> dict[str, str]:
    """Return a name for each DGP or estimator, by its label.

    If all differ only in their parameters, they are named by those that vary, as in ``plot``.
    """
    components = cells.plan.parts(kind).values()
    if len(components) > 1 and len({component.name for component in components}) == 1:
        return component_names(cells, cells.frame, kind, placed=set()).texts
    return cells.names.for_legend(kind, panel_names(components))


def _against_parameters(cells: CellSelector) -> Iterator[ReportFigure]:
    """Draw rejections and coverage against the DGPs' numeric parameters with 3 or more values."""
    frame = cells.frame[cells.frame.interval_coverage_95_mcse.notna()]
    parameters = [
        name
        for name in cells.keys
        if cells.owners[name] == {"dgp"}
        and name not in ("n", "alpha", "share")
        and frame[name].dtype.kind in "if"  # integers or floats
        and frame[name].nunique() > 2
    ]
    for x in parameters[:_MAX_PARAMETERS]:
        for stem, measure in _PARAMETER_MEASURES.items():
            try:
                figure = curves(cells, frame[frame[x].notna()], x, measure)
            except InputError:  # there are too many panels. `matchboot plot` can draw a part
                continue
            caption = f"{cells.names.heading(measure)}, against {cells.names.heading(x)}."
            yield ReportFigure(f"{stem}-by-{x.replace('_', '-')}", figure, caption)


def _bias_and_rmse(cells: CellSelector) -> Iterator[ReportFigure]:
    """Draw the estimators' bias and RMSE: against N if that varies, and else side by side."""
    x = "n" if cells.frame.n.nunique() > 1 else "estimator"
    for measure in ("bias", "rmse"):
        try:
            figure = curves(cells, cells.frame, x, measure)
        except InputError:  # there are too many panels
            continue
        caption = f"{cells.names.heading(measure)}, with 95% Monte Carlo intervals."
        yield ReportFigure(measure, figure, caption)
