"""Commands for a user's own data."""

from typing import Any

import click
import cloup

from matchboot.cli.compiling import saying_if_compiling
from matchboot.cli.options import Decorator, Strict, echo, importing, listed, prepare_local_workers
from matchboot.cli.studies import cluster, recompute, scheduler, workers
from matchboot.core.paths import quoted


def _basics(*, repeat: bool, has_outcome: bool = True) -> Decorator:
    more = " May repeat." * repeat
    outcome = cloup.option(
        "--outcome",
        required=True,
        multiple=repeat,
        metavar="Y",
        help=f"The outcome's column.{more}",
    )
    method = cloup.option(
        "--method", "methods", metavar="SPEC", multiple=True, help="Such as efron. May repeat."
    )
    return cloup.option_group(
        "The analysis",
        *[outcome] * has_outcome,
        cloup.option("--treatment", required=True, metavar="W", help="The treatment's column."),
        cloup.option(
            "--treated",
            metavar="VALUE",
            multiple=repeat,
            help=f"What means treated, if not 1, true or yes.{more}",
        ),
        cloup.option(
            "--control", metavar="VALUE", help="Among several arms, the one to compare with."
        ),
        listed(
            "--covariates",
            "A,B,C",
            "Columns to match on, or terms: a^2, a:b, a*b, log(a), C(a), ns(a,3).",
            required=True,
        ),
        cloup.option(
            "--estimator",
            metavar="SPEC",
            multiple=repeat,
            help=f"Such as pairs, aipw, 'nearest(estimand=ate)', mine.py:fn or mine.R:fn.{more}",
        ),
        *[method] * has_outcome,
        cloup.option(
            "--estimand",
            type=click.Choice(["att", "atc", "ate", "ato"], case_sensitive=False),
            help="The effect on the treated, the controls, all, or the overlap.  [default: att]",
        ),
    )


_DESIGN = cloup.option_group(
    "Models and design",
    listed("--score-model", "TERMS", "For the propensity score.  [default: the covariates]"),
    listed("--adjust", "TERMS", "For the bias correction.  [default: the covariates]"),
    cloup.option("--score", metavar="COLUMN", help="A propensity score from elsewhere."),
    cloup.option("--trim", type=float, metavar="P", help="Keep the scores from P to 1 - P."),
    cloup.option("--cluster-by", metavar="COLUMN", help="Clusters, such as hospitals."),
    cloup.option("--weights", metavar="COLUMN", help="Survey weights."),
    cloup.option("--seed", type=int, default=0, show_default=True),
)
_READING = cloup.option_group(
    "Reading the file",
    listed("--categorical", "A,B", "Covariates whose values are categories."),
    listed("--missing", "VALUES", "Codes for a missing value, such as -999,educ=99."),
    cloup.option("--drop-missing", is_flag=True, help="Drop rows with a missing value."),
    cloup.option("--missing-indicators", is_flag=True, help="Keep rows with missing covariates."),
    cloup.option(
        "--decimal", type=click.Choice([".", ","]), help="The decimal mark, if it is open."
    ),
    cloup.option("--sheet", metavar="NAME", help="A workbook's sheet, or an .RData file's table."),
)
_EVENT = cloup.option("--event", metavar="VALUE", help="The outcome's value that is the event.")
_OUTCOME = cloup.option_group(
    "The outcome and its interval",
    _EVENT,
    cloup.option("--time", metavar="COLUMN", help="The time to the event, or to censoring."),
    cloup.option("--horizon", type=float, metavar="T", help="The time up to which events count."),
    listed("--censored", "VALUES", "With --time: the outcome's values that mean censoring."),
    cloup.option(
        "--scale",
        type=click.Choice(["rd", "rr", "or", "rmst"]),
        default="rd",
        help="For an event: the difference, the risk or odds ratio, or the restricted mean time.",
    ),
    cloup.option(
        "--target",
        type=click.Choice(["population", "sample"]),
        help="Whose mean effect the intervals are for.  [default: population]",
    ),
    cloup.option("--level", type=float, default=0.95, show_default=True, help="Of the intervals."),
    listed("--sensitivity", "1,1.5,2", "Rosenbaum's bounds at these Gammas, for pairs."),
    cloup.option("--curves", metavar="FILE", help="Draw the survival curves, as PNG, PDF or SVG."),
    cloup.option("--report", metavar="FILE", help="Save all that a paper needs: .html or .docx."),
)
_OUTPUT = cloup.option_group(
    "Parts of the data, and output",
    cloup.option(
        "--by", metavar="A,B", multiple=True, help="Analyse each subgroup of these on its own."
    ),
    cloup.option("--imputation", metavar="COLUMN", help="What numbers stacked imputations."),
    cloup.option("--json", "as_json", is_flag=True, help="Print JSON."),
    cloup.option("--table", metavar="FILE", help="Save the tables, such as table.tex."),
    cloup.option(
        "--plot",
        is_flag=False,
        flag_value="balance.png",
        metavar="[FILE]",
        help="Draw balance and overlap, as PNG, PDF or SVG.  [default: balance.png]",
    ),
    cloup.option(
        "--matched-data",
        metavar="FILE",
        help="Save your rows with weights and sets: .csv, .parquet.",
    ),
    cloup.option("--matches", metavar="FILE", help="Save each link, as CSV."),
    cloup.option("--id", metavar="COLUMN", help="What names a unit there."),
)


@cloup.command(cls=Strict)
@click.argument("data")
@_basics(repeat=True, has_outcome=False)
@_DESIGN
@_READING
@_OUTPUT
def balance(data: str, **options: Any) -> None:
    """Compare designs on your data, before any outcome is seen."""
    with importing():
        from matchboot.applied.api.balance import balance
        from matchboot.cli.saving import analyse_and_save

    analyse_and_save(balance, data, **options)


@cloup.command(cls=Strict)
@click.argument("data")
@_basics(repeat=True)
@_DESIGN
@_OUTCOME
@_READING
@_OUTPUT
def estimate(data: str, **options: Any) -> None:
    """Estimate an effect on your data, with standard errors to trust.

    DATA is CSV or its kin, Parquet, Feather, Excel, Stata, SPSS, SAS or R.
    """
    with importing():
        from matchboot.applied.api.estimate import estimate
        from matchboot.cli.saving import analyse_and_save

    analyse_and_save(estimate, data, **options)


@cloup.command(cls=Strict)
@click.argument("data")
@_basics(repeat=False)
@cloup.option_group(
    "The run",
    cloup.option("--out", metavar="DIR", help="The results folder.  [default: results/audit-NAME]"),
    cloup.option("--replications", type=int, default=1000, show_default=True, metavar="S"),
    workers,
    cluster,
    scheduler,
    recompute,
)
@cloup.option_group(
    "The outcome",
    _EVENT,
    cloup.option(
        "--scale",
        type=click.Choice(["rd", "rr", "or"]),
        default="rd",
        help="For a 0/1 outcome: the difference, the risk ratio or the odds ratio.",
    ),
)
@_DESIGN
@_READING
def audit(data: str, out: str | None, cluster: str | None, recompute: bool, **options: Any) -> None:
    """Look for methods that fail on simulated data like yours."""
    prepare_local_workers(cluster, options["scheduler"])
    with importing():
        from matchboot.applied.analysis.audit_study import run_audit
        from matchboot.applied.output.audit_summary import verdict
        from matchboot.applied.spec import AnalysisSpec
        from matchboot.execution.clusters.resources import Resources

    resources = Resources(options.pop("workers"), cluster, options.pop("scheduler"))
    replications = options.pop("replications")
    spec = AnalysisSpec.parse(options, where="audit")
    with saying_if_compiling():
        summary, folder = run_audit(
            spec, data, out, resources, replications=replications, recompute=recompute
        )
    echo(f"{summary.plan.description}\n\n{verdict(summary.frame, summary.failures)}")
    echo(f"\nFor figures: matchboot report {quoted(folder)}")


COMMANDS = (balance, estimate, audit)
