"""Commands that make one table or one figure for a paper."""

import re
from pathlib import Path
from typing import Any

import click

from matchboot.cli.options import echo, listed
from matchboot.cli.results import folder, warn_if_edited
from matchboot.core.errors import InputError, suggest
from matchboot.core.text import as_names


def _conditions(_: Any, __: Any, texts: tuple[str, ...]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for text in texts:
        name, equals, values = (part.strip() for part in text.partition("="))
        if not (name and equals and values):
            raise InputError(f"--where {text!r} is not valid. Write NAME=VALUE, as in n=2000.")
        outside_brackets = re.findall(r"(?:\(.*?\)(?=\s*(?:,|$))|\[.*?\]|[^,])+", values)
        found.setdefault(name, []).extend(value.strip() for value in outside_brackets)
    return found


where = click.option(
    "--where",
    metavar="NAME=VALUES",
    multiple=True,
    callback=_conditions,
    help="Keep only these cells, as in n=1000,2000. May repeat.",
)


@click.command()
@folder
@click.option("--rows", metavar="A,B", help="Parameters, such as n,method.  [default: method]")
@click.option("--columns", metavar="A,B", help="Parameters, such as alpha.")
@listed("--measure", "NAME", "Columns of the summary.  [default: interval_coverage_95]")
@where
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
    where: dict[str, list[str]],
    name: str | None,
    mcse: Any,
    digits: int | None,
    out: str | None,
    measure: tuple[str, ...],
    **given: Any,
) -> None:
    """Make one table, with any parameters as its rows and columns."""
    from matchboot.reporting.formats import to_text, writer_for
    from matchboot.reporting.layouts import workflow_layouts
    from matchboot.reporting.pivot_sheets import sheet_of
    from matchboot.results.layout import Layout
    from matchboot.results.measures import DEFAULT_MEASURE
    from matchboot.results.pivot import pivot
    from matchboot.results.reading import judged_cells, read_summary

    write = writer_for(out) if out else None
    warn_if_edited(folder)
    cells = judged_cells(read_summary(folder))
    layout = Layout(rows=("method",), measures=(DEFAULT_MEASURE,))
    if name is not None:
        if name not in (layouts := workflow_layouts(cells.plan)):
            remedy = suggest("", layouts) if layouts else "It has none: give --rows and --columns."
            raise InputError(f"The workflow has no [[table]] named {name!r}. {remedy}")
        layout = layouts[name]
    elif "method" in as_names(given["columns"]):
        layout = layout.model_copy(update={"rows": ()})
    given["measures"] = measure
    changes: dict[str, Any] = {key: as_names(names) for key, names in given.items() if names}
    title = "" if changes or where else layout.title  # which may no longer be true
    layout = layout.model_copy(update=changes | {"where": layout.where | where})
    places = layout.digits if digits is None else digits
    sheet = sheet_of(pivot(cells, layout), cells.names, title=title, errors=mcse, digits=places)
    if out and write:
        _save(out, write([sheet]).encode(), folder)
    else:
        echo(to_text(sheet))


@click.command()
@folder
@click.option("--x", required=True, metavar="NAME", help="A parameter, such as effect, n or gamma.")
@listed(
    "--measure",
    "NAME",
    "Columns of the summary, such as rejection_95 for power.  [default: interval_coverage_95]",
)
@click.option("--lines", metavar="A,B", help="Parameters.  [default: estimator and method]")
@where
@click.option(
    "--out", metavar="FILE", help="A .pdf, .png or .svg file.  [default: MEASURE-by-X.pdf]"
)
def plot(folder: str, out: str | None, x: str, measure: tuple[str, ...], **options: Any) -> None:
    """Draw measures against a parameter. All else that varies gets panels."""
    from matchboot.reporting.curves import plot
    from matchboot.reporting.style import saved
    from matchboot.results.measures import DEFAULT_MEASURE

    measures = measure or (DEFAULT_MEASURE,)
    out = out or re.sub(r"\W+", "-", f"{'-'.join(measures)}-by-{x}") + ".pdf"
    kind = Path(out).suffix[1:].lower()
    if kind not in ("pdf", "png", "svg"):
        raise InputError(f"--out {out}: give a name that ends in .pdf, .png or .svg.")
    warn_if_edited(folder)
    figure = plot(folder, x=x, measure=measures, **options)
    _save(out, saved(figure, kind), folder)


def _save(name: str, content: bytes, folder: str) -> None:
    from matchboot.store.saving import save
    from matchboot.study.workflow import inputs_of

    save(name, content, inputs_of(folder))
    echo(f"Wrote {name}", err=True)


COMMANDS = (table, plot)
