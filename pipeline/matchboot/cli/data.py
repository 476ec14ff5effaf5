"""The commands for a user's own data: ``balance``, ``estimate`` and ``audit``."""

from typing import Any

import click
import cloup

from matchboot.cli.compiling import saying_if_compiling
from matchboot.cli.options import (
    Decorator,
    StrictCommand,
    echo,
    importing,
    list_option,
    prepare_local_workers,
)
from matchboot.cli.studies import cluster_option, recompute_option, scheduler_option, workers_option
from matchboot.core.paths import quoted


def _analysis_options(*, may_repeat: bool, has_outcome: bool = True) -> Decorator:
    """Return the options that say what is analysed, and how.

    With ``may_repeat``, one command takes several outcomes, treated arms and estimators. A command
    with no outcome takes no method either.
    """
    repeat_hint = " May repeat." if may_repeat else ""
    outcome = cloup.option(
        "--outcome",
        required=True,
        multiple=may_repeat,
        metavar="Y",
        help=f"The outcome's column.{repeat_hint}",
    )
    treatment = cloup.option(
        "--treatment", required=True, metavar="W", help="The treatment's column."
    )
    treated = cloup.option(
        "--treated",
        metavar="VALUE",
        multiple=may_repeat,
        help=f"What means treated, if not 1, true or yes.{repeat_hint}",
    )
    control = cloup.option(
        "--control", metavar="VALUE", help="Among several arms, the one to compare with."
    )
    covariates = list_option(
        "--covariates",
        "A,B,C",
        "Columns to match on, or terms: a^2, a:b, a*b, log(a), C(a), ns(a,3).",
        required=True,
    )
    estimator = cloup.option(
        "--estimator",
        metavar="SPEC",
        multiple=may_repeat,
        help="Such as pairs, aipw, 'nearest(neighbors=4)', mine.py:fn or mine.R:fn." + repeat_hint,
    )
    method = cloup.option(
        "--method", "methods", metavar="SPEC", multiple=True, help="Such as efron. May repeat."
    )
    estimand = cloup.option(
        "--estimand",
        type=click.Choice(["att", "atc", "ate", "ato"], case_sensitive=False),
        help="The effect on the treated, the controls, all, or the overlap.  [default: att]",
    )
    if has_outcome:
        options = [outcome, treatment, treated, control, covariates, estimator, method, estimand]
    else:
        options = [treatment, treated, control, covariates, estimator, estimand]
    return cloup.option_group("The analysis", *options)


_DESIGN_OPTIONS = cloup.option_group(
    "Models and design",
    list_option("--score-model", "TERMS", "For the propensity score.  [default: the covariates]"),
    list_option("--adjust", "TERMS", "For the bias correction.  [default: the covariates]"),
    cloup.option("--score", metavar="COLUMN", help="A propensity score from elsewhere."),
    cloup.option("--trim", type=float, metavar="P", help="Keep the scores from P to 1 - P."),
    cloup.option("--cluster-by", metavar="COLUMN", help="Clusters, such as hospitals."),
    cloup.option("--weights", metavar="COLUMN", help="Survey weights."),
    cloup.option("--seed", type=int, default=0, show_default=True),
)
_READING_OPTIONS = cloup.option_group(
    "Reading the file",
    list_option("--categorical", "A,B", "Covariates whose values are categories."),
    list_option("--missing", "VALUES", "Codes for a missing value, such as -999,educ=99."),
    cloup.option("--drop-missing", is_flag=True, help="Drop rows with a missing value."),
    cloup.option("--missing-indicators", is_flag=True, help="Keep rows with missing covariates."),
    cloup.option(
        "--decimal",
        type=click.Choice([".", ","]),
        help="The decimal mark, if the file is ambiguous.",
    ),
    cloup.option("--sheet", metavar="NAME", help="A workbook's sheet, or an .RData file's table."),
)
_EVENT_OPTION = cloup.option(
    "--event", metavar="VALUE", help="The outcome's value that is the event."
)
_OUTCOME_OPTIONS = cloup.option_group(
    "The outcome and its interval",
    _EVENT_OPTION,
    cloup.option("--time", metavar="COLUMN", help="The time to the event, or to censoring."),
    cloup.option(
        "--horizon",
        type=float,
        metavar="T",
        multiple=True,
        help="The time up to which events count. May repeat.",
    ),
    list_option(
        "--censored",
        "VALUES",
        "With --time: the outcome's values that mean censoring. With --event too, the others are "
        "competing events.",
    ),
    cloup.option(
        "--scale",
        type=click.Choice(["rd", "rr", "or", "rmst", "hr"]),
        default="rd",
        help="For an event: the difference, the risk or odds ratio, the restricted mean time, or "
        "the hazard ratio.",
    ),
    cloup.option(
        "--target",
        type=click.Choice(["population", "sample"]),
        help="Whose mean effect the intervals are for.  [default: population]",
    ),
    cloup.option("--level", type=float, default=0.95, show_default=True, help="Of the intervals."),
    list_option("--sensitivity", "1,1.5,2", "Rosenbaum's bounds at these Gammas, for pairs."),
    cloup.option("--full", is_flag=True, help="Print the whole balance, and all default methods."),
    cloup.option("--curves", metavar="FILE", help="Draw the survival curves, as PNG, PDF or SVG."),
    cloup.option("--report", metavar="FILE", help="Save all that a paper needs: .html or .docx."),
)
_OUTPUT_OPTIONS = cloup.option_group(
    "Parts of the data, and output",
    cloup.option(
        "--by", metavar="A,B", multiple=True, help="Analyse each subgroup of these on its own."
    ),
    cloup.option(
        "--imputation", metavar="COLUMN", help="The column that numbers stacked imputations."
    ),
    cloup.option("--strata", metavar="COLUMN", help="A survey's strata, which hold the clusters."),
    cloup.option(
        "--population",
        type=click.Choice(["pair", "all"]),
        default="pair",
        help="With several arms: whether an ATE is for the two that are compared, or for all.",
    ),
    cloup.option(
        "--standardize",
        type=click.Choice(["pooled", "treated"]),
        default="pooled",
        help="Whose SDs the balance is measured in.  [default: pooled]",
    ),
    cloup.option("--labels", metavar="FILE", help="A CSV of the columns' names and their labels."),
    cloup.option("--json", "as_json", is_flag=True, help="Print JSON."),
    cloup.option("--table", metavar="FILE", help="Save the tables, such as table.tex."),
    cloup.option(
        "--plot",
        is_flag=False,
        flag_value="balance.png",
        metavar="[FILE]",
        help="Draw balance and overlap, or a forest plot of several estimates, as PNG, PDF or SVG."
        "  [default: balance.png]",
    ),
    cloup.option(
        "--matched-data",
        metavar="FILE",
        help="Save your rows with weights and sets: .csv, .parquet.",
    ),
    cloup.option("--matches", metavar="FILE", help="Save each link, as CSV."),
    cloup.option(
        "--id",
        metavar="COLUMN",
        help="The units' names. They also decide the order of identical units.",
    ),
)


@cloup.command(cls=StrictCommand)
@click.argument("data")
@_analysis_options(may_repeat=True, has_outcome=False)
@_DESIGN_OPTIONS
@_READING_OPTIONS
@_OUTPUT_OPTIONS
def balance(data: str, **options: Any) -> None:
    """Compare designs on your data, before any outcome is seen."""
    with importing():
        from matchboot.applied.api.balance import balance
        from matchboot.cli.saving import analyse_and_save

    analyse_and_save(balance, data, **options)


@cloup.command(cls=StrictCommand)
@click.argument("data")
@_analysis_options(may_repeat=True)
@_DESIGN_OPTIONS
@_OUTCOME_OPTIONS
@_READING_OPTIONS
@_OUTPUT_OPTIONS
def estimate(data: str, **options: Any) -> None:
    """Estimate an effect on your data, with standard errors to trust.

    DATA is CSV or its kin, Parquet, Feather, Excel, Stata, SPSS, SAS or R.
    """
    with importing():
        from matchboot.applied.api.estimate import estimate
        from matchboot.cli.saving import analyse_and_save

    analyse_and_save(estimate, data, **options)


@cloup.command(cls=StrictCommand)
@click.argument("data")
@_analysis_options(may_repeat=False)
@cloup.option_group(
    "The run",
    cloup.option("--out", metavar="DIR", help="The results folder.  [default: results/audit-NAME]"),
    cloup.option("--replications", type=int, default=1000, show_default=True, metavar="S"),
    workers_option,
    cluster_option,
    scheduler_option,
    recompute_option,
)
@cloup.option_group(
    "The outcome",
    _EVENT_OPTION,
    cloup.option(
        "--scale",
        type=click.Choice(["rd", "rr", "or"]),
        default="rd",
        help="For a 0/1 outcome: the difference, the risk ratio or the odds ratio.",
    ),
)
@_DESIGN_OPTIONS
@_READING_OPTIONS
def audit(
    data: str,
    out: str | None,
    replications: int,
    workers: int | None,
    cluster: str | None,
    scheduler: str | None,
    recompute: bool,
    **options: Any,
) -> None:
    """Look for methods that fail on simulated data like yours."""
    if not (cluster or scheduler):
        prepare_local_workers()
    with importing():
        from matchboot.applied.analysis.audit_study import run_audit
        from matchboot.applied.output.audit_summary import audit_summary_text
        from matchboot.applied.spec import AnalysisSpec
        from matchboot.execution.clusters.resources import Resources

    resources = Resources(workers=workers, cluster=cluster, scheduler=scheduler)
    spec = AnalysisSpec.parse(options, where="audit")
    with saying_if_compiling():
        summary, folder = run_audit(
            spec, data, out, resources, replications=replications, recompute=recompute
        )
    text = audit_summary_text(
        summary.frame, summary.failures, has_default_estimators=not spec.estimator
    )
    echo(f"{summary.plan.description}\n\n{text}")
    echo(f"\nFor figures: matchboot report {quoted(folder)}")


COMMANDS = (balance, estimate, audit)
