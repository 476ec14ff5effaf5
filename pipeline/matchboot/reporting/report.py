"""The report: one page that opens offline, with its tables and figures as files beside it."""

import base64
import io
from dataclasses import dataclass
from pathlib import Path

import jinja2
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

from matchboot.analysis.export import to_csv
from matchboot.analysis.published import STANDARD_ERRORS, tally
from matchboot.analysis.results import published_comparison, read_summary
from matchboot.analysis.tables import presented
from matchboot.analysis.verdicts import threshold
from matchboot.reporting.atlas import atlas_figure
from matchboot.reporting.closeup import closeup_figures
from matchboot.reporting.findings import FEWEST, findings, headline
from matchboot.reporting.overview import overview_figures
from matchboot.reporting.sheets import failures_sheet, panel_sheets, published_sheet
from matchboot.reporting.style import styled
from matchboot.store.folder import Folder, PathLike
from matchboot.store.writer import disk_errors

_MOST_PANELS = 200
_OPEN_PANELS = 3
_LISTING = ".files"  # what the last report wrote, so that the next removes nothing else


@dataclass(frozen=True)
class Report:
    """A written report: the page, and its tables and figures by the names of their files."""

    path: Path
    tables: dict[str, pd.DataFrame]
    figures: dict[str, Figure]


def report(path: PathLike) -> Report:
    """Write ``report/index.html`` in a results folder, whether the study is finished or not."""
    folder, summary = Folder(path), read_summary(path, save=True)
    frame, comparison = presented(summary), published_comparison(summary)
    groups = [group for group, _ in zip(panel_sheets(frame), range(_MOST_PANELS), strict=False)]
    published = None if comparison is None or comparison.empty else published_sheet(comparison)
    failures = None if summary.failures.empty else failures_sheet(summary.failures)
    sheets = [*(sheet for _, own in groups for sheet in own), *filter(None, (published, failures))]
    files: dict[str, bytes] = {}
    for sheet in sheets:
        files[f"tables/{sheet.name}.csv"] = to_csv(sheet.frame).encode()
        files[f"tables/{sheet.name}.tex"] = sheet.to_latex().encode()
    with styled():
        leading = atlas_figure(frame)
        drawn = [
            *filter(None, [leading]),
            *overview_figures(summary.plan, frame),
            *closeup_figures(folder, summary),
        ]
        images = {one.name: _png(one.figure) for one in drawn}
        for one in drawn:
            one.figure.savefig(pdf := io.BytesIO(), format="pdf", metadata={"CreationDate": None})
            files[f"figures/{one.name}.pdf"] = pdf.getvalue()
    found = findings(frame)
    loader = jinja2.PackageLoader("matchboot.reporting")
    templates = jinja2.Environment(
        loader=loader,
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    files["index.html"] = (
        templates.get_template("report.html")
        .render(
            summary=summary,
            plan=summary.plan,
            done=int(frame.replications.sum()),
            unfinished=int((~frame.complete).sum()),
            headline=headline(found),
            findings=found,
            fewest=FEWEST,
            threshold=threshold(frame),
            drawn=drawn,
            leading=leading,
            images=images,
            groups=groups,
            is_cut=sum(len(panel.cells) for panel, _ in groups) < len(frame),
            open_all=len(groups) <= _OPEN_PANELS,
            published=published,
            tally=None if comparison is None else tally(comparison),
            standard_errors=STANDARD_ERRORS,
            failures=failures,
        )
        .encode()
    )
    _write(folder.given / "report", files)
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


def _write(place: Path, files: dict[str, bytes]) -> None:
    with disk_errors(place):
        listing = place / _LISTING
        outdated = set(listing.read_text().splitlines() if listing.exists() else ()) - files.keys()
        for old in list(place.glob("*/*")):
            if old.relative_to(place).as_posix() in outdated:
                old.unlink()
        for name, content in (files | {_LISTING: "\n".join(files).encode()}).items():
            (place / name).parent.mkdir(parents=True, exist_ok=True)
            (place / name).write_bytes(content)
