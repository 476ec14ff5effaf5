"""A study's report: a page that opens offline, with its tables and figures as files beside it."""

import base64
import html
import io
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

from matchboot.reporting.atlas import atlas_figure
from matchboot.reporting.findings import MIN_REPLICATIONS, findings, headline
from matchboot.reporting.formats import templates, to_latex
from matchboot.reporting.layouts import Topic, has_no_method, topics, workflow_sheets
from matchboot.reporting.overview import overview_figures
from matchboot.reporting.replication_plots import closeup_figures
from matchboot.reporting.sheets import Sheet
from matchboot.reporting.study_sheets import failures_sheet, published_sheet, warnings_sheet
from matchboot.reporting.style import ReportFigure, figure_bytes, report_style, typeset
from matchboot.results.cells import CellSelector
from matchboot.results.export import to_csv
from matchboot.results.names import DisplayNames, default_notes
from matchboot.results.published import STANDARD_ERRORS, tally
from matchboot.results.reading import judged_cells, published_comparison, read_summary
from matchboot.results.summary import Summary
from matchboot.results.verdicts import for_report, same_sample_notices, threshold
from matchboot.store.folder import Folder, PathLike, write_whole
from matchboot.store.plan import KINDS
from matchboot.store.writer import disk_errors

_NO_INTERVALS = "This study scores estimators alone. The figures and tables give their errors."
# This file lists what the last report wrote. The next report removes only files on that list.
_LISTING = ".files"
_PAGE_DPI = 190
_PALETTE_COLORS = 128


@dataclass(frozen=True)
class Report:
    """A written report.

    Attributes
    ----------
    path : Path
        The page.
    tables, figures : dict
        DataFrames and matplotlib figures, by the names of their files.

    Examples
    --------
    >>> len(written.tables["coverage-95"])
    3
    """

    path: Path
    tables: dict[str, pd.DataFrame]
    figures: dict[str, Figure]

    def _repr_html_(self) -> str:
        page = html.escape(self.path.read_text(encoding="utf-8"))
        frame = f'<iframe sandbox srcdoc="{page}" width="100%" height="700"></iframe>'
        return f"<p>{html.escape(str(self.path))}</p>{frame}"


def report(path: PathLike) -> Report:
    """Write ``report/index.html`` for a study, finished or not.

    Parameters
    ----------
    path : path
        A results folder.

    Returns
    -------
    Report

    Examples
    --------
    >>> written = matchboot.report("small")
    >>> written.path.name
    'index.html'
    """
    return write_report(Folder(path), read_summary(path, save=True))


class _ReportTables(NamedTuple):
    """A report's tables, by the section of the page that shows them."""

    workflow: list[Sheet]  # those that the workflow asks for
    problems: list[str]  # why any others that it asks for cannot be made
    topics: list[Topic]
    published: Sheet | None
    failures: Sheet | None
    warned: Sheet | None

    def sheets(self) -> list[Sheet]:
        sheets = list(self.workflow)
        for topic in self.topics:
            sheets += topic.sheets
        for sheet in (self.published, self.failures, self.warned):
            if sheet is not None:
                sheets.append(sheet)
        return sheets


class _ReportFigures(NamedTuple):
    """A report's figures."""

    figures: list[ReportFigure]
    leading: ReportFigure | None  # the one among them that stands above the findings
    images: dict[str, str]  # each figure as a PNG file in base64, by its name


def write_report(folder: Folder, summary: Summary) -> Report:
    """Write the page and the files beside it."""
    frame = for_report(summary)
    comparison = published_comparison(summary)
    cells = judged_cells(summary)
    tables = _make_tables(summary, cells, comparison)
    figures = _draw_figures(folder, summary, cells, frame)

    files: dict[str, bytes] = {}
    for sheet in tables.sheets():
        files[f"tables/{sheet.name}.csv"] = to_csv(sheet.frame).encode()
        files[f"tables/{sheet.name}.tex"] = to_latex(sheet).encode()
    for drawn in figures.figures:
        files[f"figures/{drawn.name}.pdf"] = figure_bytes(drawn.figure, "pdf")
    files["index.html"] = _page(summary, frame, cells.names, comparison, tables, figures).encode()
    _write_files(folder, files)
    return Report(
        path=folder.given / "report" / "index.html",
        tables={sheet.name: sheet.frame for sheet in tables.sheets()},
        figures={drawn.name: drawn.figure for drawn in figures.figures},
    )


def _make_tables(
    summary: Summary, cells: CellSelector, comparison: pd.DataFrame | None
) -> _ReportTables:
    workflow, problems = workflow_sheets(cells)
    return _ReportTables(
        workflow=workflow,
        problems=problems,
        topics=list(topics(cells)),
        published=None if comparison is None or comparison.empty else published_sheet(comparison),
        failures=None if summary.failures.empty else failures_sheet(summary.failures),
        warned=None if summary.warned.empty else warnings_sheet(summary.warned),
    )


def _draw_figures(
    folder: Folder, summary: Summary, cells: CellSelector, frame: pd.DataFrame
) -> _ReportFigures:
    with report_style():
        leading = atlas_figure(_with_display_names(frame, cells.names))
        figures = [] if leading is None else [leading]
        figures += overview_figures(cells, frame)
        figures += closeup_figures(folder, summary)
        images = {
            drawn.name: _png_in_base64(typeset(drawn.figure, cells.names.formulas))
            for drawn in figures
        }
    return _ReportFigures(figures, leading, images)


def _with_display_names(frame: pd.DataFrame, names: DisplayNames) -> pd.DataFrame:
    """Replace the label of each DGP, estimator and method by its display name, if it has one."""
    columns = {}
    for kind in KINDS:
        unshortened = {label: label for label in frame[kind]}
        columns[kind] = frame[kind].map(names.for_legend(kind, unshortened))
    return frame.assign(**columns)


def _page(
    summary: Summary,
    frame: pd.DataFrame,
    names: DisplayNames,
    comparison: pd.DataFrame | None,
    tables: _ReportTables,
    figures: _ReportFigures,
) -> str:
    """Fill in the template of the page."""
    results = findings(_with_display_names(frame, names))
    lacks_intervals = not results and has_no_method(frame)
    template = templates(names.formulas).get_template("report.html")
    return template.render(
        summary=summary,
        plan=summary.plan,
        n_rows_done=int(frame.replications.sum()),
        n_unfinished=int((~frame.complete).sum()),
        same_sample_notices=same_sample_notices(summary.frame),
        headline=_NO_INTERVALS if lacks_intervals else headline(results),
        findings=results,
        default_notes=default_notes(names, "method", frame.method),
        has_common_draws=any(design.common for design in summary.plan.designs),
        min_replications=MIN_REPLICATIONS,
        threshold=threshold(frame),
        figures=figures.figures,
        leading=figures.leading,
        images=figures.images,
        workflow_sheets=tables.workflow,
        problems=tables.problems,
        topics=tables.topics,
        published=tables.published,
        tally=None if comparison is None else tally(comparison),
        standard_errors=STANDARD_ERRORS,
        failures=tables.failures,
        warned=tables.warned,
    )


def _png_in_base64(figure: Figure) -> str:
    """Render a figure for the page. A palette of few colours makes the file a third of the size."""
    full_color = io.BytesIO()
    figure.savefig(full_color, format="png", dpi=_PAGE_DPI, pil_kwargs={"compress_level": 0})
    figure.set_layout_engine("none")  # the PDF then reuses the layout that was just computed
    image = Image.open(full_color).convert("RGB")
    small = io.BytesIO()
    image.quantize(_PALETTE_COLORS, Image.Quantize.FASTOCTREE).save(small, "png")
    return base64.b64encode(small.getvalue()).decode()


def _write_files(folder: Folder, files: dict[str, bytes]) -> None:
    """Write the files, whose names are relative to the report's folder, and then list them."""
    with disk_errors(folder.given / "report"):
        report_folder = folder.make(folder.path / "report")
        for name in files:
            folder.make((report_folder / name).parent)
        _remove_outdated(report_folder, current=set(files))
        for name, content in files.items():
            write_whole(report_folder / name, content)
        write_whole(report_folder / _LISTING, "\n".join(files).encode())


def _remove_outdated(report_folder: Path, current: set[str]) -> None:
    """Remove the tables and figures that the last report wrote, and this one does not have.

    The listing is only compared with the files that are there. So even a listing that someone has
    edited cannot remove a file elsewhere.
    """
    listing = report_folder / _LISTING
    if not listing.exists():
        return
    outdated = set(listing.read_text("utf-8").splitlines()) - current
    for path in list(report_folder.glob("*/*")):
        if path.relative_to(report_folder).as_posix() in outdated and not path.parent.is_symlink():
            path.unlink()
