"""The report: one page that opens offline, with its tables and figures as files beside it."""

import base64
import html
import io
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

from matchboot.reporting.atlas import atlas_figure
from matchboot.reporting.findings import FEWEST, findings, headline
from matchboot.reporting.formats import templates, to_latex
from matchboot.reporting.layouts import has_no_method, own_sheets, topics
from matchboot.reporting.overview import overview_figures
from matchboot.reporting.replication_plots import closeup_figures
from matchboot.reporting.study_sheets import failures_sheet, published_sheet, warnings_sheet
from matchboot.reporting.style import saved, styled, typeset
from matchboot.results.export import to_csv
from matchboot.results.names import default_notes
from matchboot.results.published import STANDARD_ERRORS, tally
from matchboot.results.reading import judged_cells, published_comparison, read_summary
from matchboot.results.summary import Summary
from matchboot.results.verdicts import presented, same_sample_notices, threshold
from matchboot.store.folder import Folder, PathLike, write_whole
from matchboot.store.plan import KINDS
from matchboot.store.writer import disk_errors

_NO_INTERVALS = "This study scores estimators alone. The figures and tables give their errors."
_LISTING = ".files"  # what the last report wrote, so that the next removes nothing else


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


def write_report(folder: Folder, summary: Summary) -> Report:
    """Write the page and the files beside it."""
    frame, comparison = presented(summary), published_comparison(summary)
    cells = judged_cells(summary)
    (own, troubles), groups = own_sheets(cells), list(topics(cells))
    published = None if comparison is None or comparison.empty else published_sheet(comparison)
    failures = None if summary.failures.empty else failures_sheet(summary.failures)
    sheets = [*own, *(one for topic in groups for one in topic.sheets)]
    warned = None if summary.warned.empty else warnings_sheet(summary.warned)
    sheets += filter(None, (published, failures, warned))
    files: dict[str, bytes] = {}
    for sheet in sheets:
        files[f"tables/{sheet.name}.csv"] = to_csv(sheet.frame).encode()
        files[f"tables/{sheet.name}.tex"] = to_latex(sheet).encode()
    named = frame.assign(
        **{
            kind: frame[kind].map(cells.names.for_legend(kind, {one: one for one in frame[kind]}))
            for kind in KINDS
        }
    )
    with styled():
        leading = atlas_figure(named)
        drawn = [
            *filter(None, [leading]),
            *overview_figures(cells, frame),
            *closeup_figures(folder, summary),
        ]
        images = {one.name: _png(typeset(one.figure, cells.names.formulas)) for one in drawn}
    files |= {f"figures/{one.name}.pdf": saved(one.figure, "pdf") for one in drawn}
    found = findings(named)
    page = templates(cells.names.formulas).get_template("report.html")
    files["index.html"] = page.render(
        summary=summary,
        plan=summary.plan,
        done=int(frame.replications.sum()),
        unfinished=int((~frame.complete).sum()),
        headline=headline(found) if found or not has_no_method(frame) else _NO_INTERVALS,
        findings=found,
        defaults=default_notes(cells.names, "method", frame.method),
        is_common=any(design.common for design in summary.plan.designs),
        fewest=FEWEST,
        threshold=threshold(frame),
        drawn=drawn,
        leading=leading,
        images=images,
        own=own,
        troubles=troubles,
        topics=groups,
        published=published,
        tally=None if comparison is None else tally(comparison),
        standard_errors=STANDARD_ERRORS,
        failures=failures,
        warned=warned,
        repeated=same_sample_notices(summary.frame),
    ).encode()
    _write(folder, files)
    tables = {sheet.name: sheet.frame for sheet in sheets}
    return Report(
        folder.given / "report" / "index.html", tables, {one.name: one.figure for one in drawn}
    )


def _png(figure: Figure) -> str:
    """Render for the page. A palette makes it a third of the size."""
    figure.savefig(full := io.BytesIO(), format="png", dpi=190, pil_kwargs={"compress_level": 0})
    figure.set_layout_engine("none")  # the layout is found, and need not be for each format
    Image.open(full).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(
        small := io.BytesIO(), "png"
    )
    return base64.b64encode(small.getvalue()).decode()


def _write(folder: Folder, files: dict[str, bytes]) -> None:
    with disk_errors(folder.given / "report"):
        place = folder.make(folder.path / "report")
        for name in files:
            folder.make((place / name).parent)
        listing = place / _LISTING
        outdated = (
            set(listing.read_text("utf-8").splitlines() if listing.exists() else ()) - files.keys()
        )
        for old in list(place.glob("*/*")):
            if old.relative_to(place).as_posix() in outdated and not old.parent.is_symlink():
                old.unlink()
        for name, content in (files | {_LISTING: "\n".join(files).encode()}).items():
            write_whole(place / name, content)
