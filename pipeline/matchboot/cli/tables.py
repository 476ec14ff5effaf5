"""The commands that make one table or one figure of a study, for a paper."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from matchboot.cli.options import echo, list_option
from matchboot.cli.results import folder_argument, warn_if_stale
from matchboot.core.errors import InputError, suggest
from matchboot.core.text import as_names

if TYPE_CHECKING:
    from matchboot.results.layout import Layout
    from matchboot.store.plan import Plan

# One value in a list with commas. A comma within brackets belongs to the value, as in the label
# "nearest(neighbors=2, estimand=ate)".
_LISTED_VALUE = r"(?:\(.*?\)(?=\s*(?:,|$))|\[.*?\]|[^,])+"


def _parse_where(_context: Any, _option: Any, texts: tuple[str, ...]) -> dict[str, list[str]]:
    """Turn texts such as "n=1000,2000" into the values that are wanted of each parameter."""
    conditions: dict[str, list[str]] = {}
    for text in texts:
        name, equals, listed = (part.strip() for part in text.partition("="))
        if not (name and equals and listed):
            raise InputError(f"--where {text!r} is not valid. Write NAME=VALUE, as in n=2000.")
        values = [value.strip() for value in re.findall(_LISTED_VALUE, listed)]
        conditions.setdefault(name, []).extend(values)
    return conditions


where_option = click.option(
    "--where",
    metavar="NAME=VALUES",
    multiple=True,
    callback=_parse_where,
    help="Keep only these cells, as in n=1000,2000. May repeat.",
)


@click.command()
@folder_argument
@click.option("--rows", metavar="A,B", help="Parameters, such as n,method.  [default: method]")
@click.option("--columns", metavar="A,B", help="Parameters, such as alpha.")
@list_option("--measure", "NAME", "Columns of the summary.  [default: interval_coverage_95]")
@where_option
@click.option("--name", help="Start from this [[table]] of the workflow, such as 3.")
@click.option(
    "--mcse",
    type=click.Choice(["brackets", "footnote", "none"]),
    default="brackets",
    show_default=True,
    help="Where the Monte Carlo SEs go.",
)
@click.option("--digits", type=click.IntRange(0, 12), help="Decimals.  [default: by the values]")
@click.option("--out", metavar="FILE", help="Such as table.tex or table.csv.  [default: print]")
def table(
    folder: str,
    rows: str | None,
    columns: str | None,
    measure: tuple[str, ...],
    where: dict[str, list[str]],
    name: str | None,
    mcse: Any,
    digits: int | None,
    out: str | None,
) -> None:
    """Make one table, with any parameters as its rows and columns."""
    from matchboot.reporting.formats import to_text, writer_for
    from matchboot.reporting.pivot_sheets import pivot_sheet
    from matchboot.results.pivot import pivot
    from matchboot.results.reading import judged_cells, read_summary

    write = writer_for(out) if out else None  # a bad name is refused before any work
    warn_if_stale(folder)
    cells = judged_cells(read_summary(folder))
    layout = _default_layout(columns) if name is None else _named_layout(cells.plan, name)

    options = {"rows": rows, "columns": columns, "measures": measure}
    changes: dict[str, Any] = {key: as_names(names) for key, names in options.items() if names}
    title = "" if changes or where else layout.title  # a changed table may not fit its title
    layout = layout.model_copy(update=changes | {"where": layout.where | where})
    if digits is None:
        digits = layout.digits
    sheet = pivot_sheet(pivot(cells, layout), cells.names, title=title, mcse=mcse, digits=digits)
    if out and write:
        _save(out, write([sheet]).encode(), folder)
    else:
        echo(to_text(sheet))


def _default_layout(columns: str | None) -> "Layout":
    """Return a table of coverage with a row for each method, unless the methods go across."""
    from matchboot.results.layout import Layout
    from matchboot.results.measures import DEFAULT_MEASURE

    layout = Layout(rows=("method",), measures=(DEFAULT_MEASURE,))
    if "method" in as_names(columns):
        return layout.model_copy(update={"rows": ()})
    return layout


def _named_layout(plan: "Plan", name: str) -> "Layout":
    """Return the workflow's ``[[table]]`` of this name."""
    from matchboot.reporting.layouts import workflow_layouts

    layouts = workflow_layouts(plan)
    if name not in layouts:
        remedy = suggest("", layouts) if layouts else "It has none: give --rows and --columns."
        raise InputError(f"The workflow has no [[table]] named {name!r}. {remedy}")
    return layouts[name]


@click.command()
@folder_argument
@click.option("--x", required=True, metavar="NAME", help="A parameter, such as effect, n or gamma.")
@list_option(
    "--measure",
    "NAME",
    "Columns of the summary, such as rejection_95 for power.  [default: interval_coverage_95]",
)
@click.option("--lines", metavar="A,B", help="Parameters.  [default: estimator and method]")
@where_option
@click.option(
    "--out", metavar="FILE", help="A .pdf, .png or .svg file.  [default: MEASURE-by-X.pdf]"
)
def plot(folder: str, out: str | None, x: str, measure: tuple[str, ...], **options: Any) -> None:
    """Draw measures against a parameter. All else that varies gets panels."""
    from matchboot.reporting.curves import plot
    from matchboot.reporting.style import figure_bytes
    from matchboot.results.measures import DEFAULT_MEASURE

    measures = measure or (DEFAULT_MEASURE,)
    if not out:
        out = re.sub(r"\W+", "-", f"{'-'.join(measures)}-by-{x}") + ".pdf"
    file_format = Path(out).suffix.removeprefix(".").lower()
    if file_format not in ("pdf", "png", "svg"):
        raise InputError(f"--out {out}: give a name that ends in .pdf, .png or .svg.")
    warn_if_stale(folder)
    figure = plot(folder, x=x, measure=measures, **options)
    _save(out, figure_bytes(figure, file_format), folder)


def _save(name: str, content: bytes, folder: str) -> None:
    """Write a file, unless it would replace one that the study in ``folder`` reads."""
    from matchboot.store.saving import save
    from matchboot.study.workflow import inputs_of

    save(name, content, inputs_of(folder))
    echo(f"Wrote {name}", err=True)


COMMANDS = (table, plot)
