"""Commands for a user's own data."""

import io
import json
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from matchboot.cli.compiling import saying_if_compiling
from matchboot.cli.files import check_target, save
from matchboot.cli.once import OnceEach
from matchboot.cli.studies import cluster, recompute, scheduler, workers
from matchboot.core.errors import InputError


def _items(_: Any, __: Any, texts: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(item.strip() for text in texts for item in text.split(",") if item.strip())


_SHARED = [
    click.argument("data"),
    click.option("--outcome", required=True, metavar="Y", help="The outcome's column."),
    click.option("--treatment", required=True, metavar="W", help="The treatment's column."),
    click.option(
        "--covariates",
        required=True,
        metavar="A,B,C",
        multiple=True,
        callback=_items,
        help="The columns to match on.",
    ),
    click.option(
        "--estimator",
        metavar="SPEC",
        help="Such as 'nearest(estimand=ate, correction=learned)', aipw, or mine.py:function.",
    ),
    click.option(
        "--method", "methods", metavar="SPEC", multiple=True, help="Such as efron. May repeat."
    ),
    click.option("--seed", type=int, default=0, show_default=True),
    click.option(
        "--treated", metavar="VALUE", help="The value that means treated, if not 1, true or yes."
    ),
    click.option("--drop-missing", is_flag=True, help="Drop rows with a missing value."),
    click.option(
        "--decimal",
        type=click.Choice([".", ","]),
        help="The decimal mark, if the file leaves it open.",
    ),
    click.option(
        "--categorical",
        metavar="A,B",
        multiple=True,
        callback=_items,
        help="Covariates whose values are categories.",
    ),
    click.option(
        "--missing",
        metavar="VALUES",
        multiple=True,
        callback=_items,
        help="Codes for a missing value, such as -999,educ=99.",
    ),
    click.option("--sheet", metavar="NAME", help="A workbook's sheet, or an .RData file's table."),
]


def _on_data(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_SHARED):
        command = option(command)
    return command


@click.command(cls=OnceEach)
@_on_data
@click.option("--id", metavar="COLUMN", help="What names a unit in --matches.")
@click.option("--level", type=float, default=0.95, show_default=True, help="Of the intervals.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option(
    "--plot",
    is_flag=False,
    flag_value="balance.png",
    metavar="[FILE]",
    help="Draw balance and overlap, as PNG, PDF or SVG.  [default: balance.png]",
)
@click.option("--matches", metavar="FILE", help="Save the matches and their weights, as CSV.")
def estimate(
    data: str, as_json: bool, plot: str | None, matches: str | None, **options: Any
) -> None:
    """Estimate an effect on your data, with standard errors to trust.

    DATA is CSV or its kin, Parquet, Feather, Excel, Stata, SPSS, SAS or R.
    """
    from matchboot.analysis.export import csv_pieces
    from matchboot.applied.estimate import estimate

    for name in filter(None, (plot, matches)):
        if Path(name).resolve() == Path(data).resolve():
            raise InputError(
                f"{name} is the data file, and would be overwritten. Give another name."
            )
        check_target(name)
    if plot and Path(plot).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot {plot}: give a name that ends in .png, .pdf or .svg.")
    with saying_if_compiling():
        result = estimate(data, **options)
    click.echo(json.dumps(result.to_dict(), indent=2, allow_nan=False) if as_json else result)
    if plot:
        image = io.BytesIO()
        result.plot().savefig(image, format=Path(plot).suffix[1:].lower(), dpi=150)
        save(plot, image.getvalue())
    if matches:
        save(matches, csv_pieces(result.matches()))


@click.command(cls=OnceEach)
@_on_data
@click.option("--out", metavar="DIR", help="The results folder.  [default: results/audit-NAME]")
@click.option("--replications", type=int, default=1000, show_default=True, metavar="S")
@workers
@cluster
@scheduler
@recompute
def audit(data: str, out: str | None, cluster: str | None, recompute: bool, **options: Any) -> None:
    """Look for methods that fail on simulated data like yours."""
    from matchboot.applied.audit import Audit, run_audit
    from matchboot.applied.verdict import verdict
    from matchboot.data.roles import Roles
    from matchboot.execution.resources import Resources

    roles = Roles(**{key: options[key] for key in Roles._fields if key in options})
    resources = Resources(options["workers"], cluster, options["scheduler"])
    study = Audit(**{key: options[key] for key in Audit._fields})
    with saying_if_compiling():
        summary, folder = run_audit(data, roles, study, out, resources, recompute=recompute)
    click.echo(f"{summary.plan.description}\n\n{verdict(summary.frame, summary.failures)}")
    click.echo(f"\nFor figures: matchboot report {shlex.quote(str(folder))}")


COMMANDS = (estimate, audit)
