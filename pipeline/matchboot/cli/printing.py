"""What the commands print about studies: a summary, a forecast, a replay, and the built-ins."""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from matchboot.cli.options import echo
from matchboot.core.errors import counted, listing
from matchboot.core.labels import format_value
from matchboot.core.paths import quoted
from matchboot.core.text import columns
from matchboot.reporting.formats import to_outline
from matchboot.reporting.layouts import has_no_method
from matchboot.reporting.terminal_tables import TerminalTable, terminal_sheet, terminal_tables
from matchboot.results import precision
from matchboot.results.cells import CellSelector
from matchboot.results.names import default_notes
from matchboot.results.published import discrepancies, tally
from matchboot.results.reading import judged_cells, published_comparison, warning_notices
from matchboot.results.summary import Summary
from matchboot.results.verdicts import lacks_level, threshold
from matchboot.store.folder import PathLike
from matchboot.store.plan import Plan

if TYPE_CHECKING:
    from matchboot.execution.commands.forecast import Forecast
    from matchboot.execution.commands.replay import Replay

# These limits keep a summary to a screen or two, unless the user asks for everything.
_MAX_TABLES_AT_EVERY_N = 4  # with more, only the tables at the largest N are printed
_MAX_TABLES = 6
_MAX_LISTED = 10  # skipped cells, or values that differ from the published ones


def print_summary(summary: Summary, folder: PathLike, *, everything: bool = False) -> None:
    """Print a study's tables, and what did not go as planned."""
    cells = judged_cells(summary)
    frame = cells.frame
    max_listed = None if everything else _MAX_LISTED

    _print_tables(cells, folder, everything=everything)
    _print_method_notices(cells)
    n_unfinished = int((~frame.complete).sum())
    if n_unfinished:
        echo(f"? marks a cell that is incomplete, as {n_unfinished:,} of {len(frame):,} are.")
    _print_skipped(summary.plan, max_listed)
    _print_failures(summary.failures)
    for notice in warning_notices(summary):
        echo(notice)
    if summary.plan.precision and summary.plan.settled:
        _print_precision(summary.plan, frame)
    _print_published(summary, max_listed)
    echo(
        "Every measure and its Monte Carlo SE is in summary.csv. For figures: matchboot report "
        f"{quoted(folder)}"
    )


def _print_tables(cells: CellSelector, folder: PathLike, *, everything: bool) -> None:
    all_tables = list(terminal_tables(cells))
    tables = all_tables
    if len(all_tables) > _MAX_TABLES_AT_EVERY_N and not everything:
        tables = _at_largest_n(all_tables)[:_MAX_TABLES]
    for table in tables:
        echo(f"\n{cells.names.formulas.as_text(table.title)}", bold=True)
        echo(to_outline(terminal_sheet(cells, table.frame)))

    legend = []
    if not has_no_method(cells.frame):
        legend.append("Variances are times the number of matched units.")
    if cells.frame.interval_coverage_95.notna().any():
        limit = f"{threshold(cells.frame):.1f} Monte Carlo SEs"
        legend.append(f"- and + mark coverage more than\n{limit} below or above 0.95.")
    echo(f"\n{' '.join(legend)}".rstrip())
    methods = [label for table in tables for label in table.frame.method]
    for note in default_notes(cells.names, "method", methods):
        echo(cells.names.formulas.as_text(note))
    if len(tables) < len(all_tables):
        echo(
            f"That is {len(tables)} of {len(all_tables)} tables. For all: matchboot summarize "
            f"--all {quoted(folder)}"
        )


def _at_largest_n(tables: list[TerminalTable]) -> list[TerminalTable]:
    """Keep the last table of each DGP and estimator. Their tables come in the order of N."""
    last = {}
    for table in tables:
        first_cell = table.frame.iloc[0]
        last[first_cell.dgp, first_cell.estimator] = table
    return list(last.values())


def _print_method_notices(cells: CellSelector) -> None:
    """Name the methods that give their own estimate, no 95% interval, or infinite intervals."""
    frame = cells.frame
    largest_share = f"{100 * frame.infinite_share_95.max():.3g}%"
    notices = {
        "Scored on its own estimate, and not the estimator's": frame.own_estimate,
        "No 95% interval among its own, and so no coverage at that level": lacks_level(frame, 95),
        f"Infinite 95% intervals, in up to {largest_share} of samples": frame.infinite_share_95 > 0,
    }
    kind = "estimator" if has_no_method(frame) else "method"
    for notice, applies in notices.items():
        if applies.any():
            names = [cells.names.value(kind, label) for label in frame[kind][applies].unique()]
            echo(cells.names.formulas.as_text(f"{notice}: {listing(names)}."))


def _print_failures(failures: pd.DataFrame) -> None:
    for cause, cells in failures.groupby("cause"):
        n_rows = int(cells["count"].sum())
        echo(
            f"Failed: {counted(n_rows, 'row')} in {counted(len(cells), 'cell')}, "
            f"left out of the measures. {cause}: {cells['example'].iloc[0]}"
        )


def _print_precision(plan: Plan, frame: pd.DataFrame) -> None:
    """Say whether the cells met the workflow's targets for their Monte Carlo SEs."""
    n_missed = sum(precision.misses(plan, frame))
    verdict = "every cell meets the targets"
    if n_missed:
        verdict = f"{counted(n_missed, 'cell')} reached the cap first"
    sizes = frame.replications
    echo(f"Precision: {verdict}, at {sizes.min():,} to {sizes.max():,} replications.")
    for measure in plan.precision:
        n_lacking = int((~np.isfinite(frame[measure])).sum())
        if frame[measure].isna().all():
            echo(f"No cell has a value of {measure}, so that target had no effect.")
        elif n_lacking:
            left_out = counted(n_lacking, "cell")
            echo(f"The target for {measure} leaves out {left_out} with no finite value.")


def _print_published(summary: Summary, max_listed: int | None) -> None:
    """Say how the study compares with the published values, if the workflow names any."""
    comparison = published_comparison(summary)
    if comparison is None:
        return
    echo(tally(comparison))
    lines = discrepancies(comparison)
    for line in lines[:max_listed]:
        echo(f"  {line}")
    if max_listed is not None and len(lines) > max_listed:
        echo(f"  `summarize --all` and the report list the other {len(lines) - max_listed:,}.")


def _print_skipped(plan: Plan, max_listed: int | None) -> None:
    if plan.skipped:
        echo(f"Skipped, as they cannot work: {counted(len(plan.skipped), 'cell')}.")
    for cell, reason in plan.skipped[:max_listed]:
        echo(f"  {cell}\n    {reason}")
    if max_listed is not None and len(plan.skipped) > max_listed:
        echo("  `summarize --all` and the report list the rest.")


def print_forecast(forecast: "Forecast") -> None:
    """Print what a run would do, and what it would cost."""
    plan = forecast.plan
    rows_to_do = _rows_to_do(forecast)
    table = []
    n_rows = 0
    shard_spans = forecast.folder.spans  # the replications of each design, if this is a shard
    for design, cell in plan.cells():
        size = design.replications if shard_spans is None else len(shard_spans.get(design.key, ()))
        if size:
            n_rows += size
            to_do = rows_to_do[design.key, cell.key]
            table.append([str(design), *cell.key, f"{size - to_do:,}", f"{to_do:,}"])
    echo(columns([["design", "estimator", "method", "done", "to do"], *table], left=3))
    _print_skipped(plan, max_listed=None)
    for role, script in forecast.scripts.items():
        purpose = " (for submit)" if role == "driver" else ""
        echo(f"\nThe {role}'s job script{purpose}:\n{script}")

    n_done = n_rows - rows_to_do.total()
    at_most = "at most " if plan.precision else ""
    with_code = ", with your code" if plan.code else ""
    echo(
        f"\n{counted(len(table), 'cell')} into {forecast.folder}: {n_done:,} of {n_rows:,} rows "
        "are done."
    )
    echo(
        f"The rest will take {at_most}about {forecast.core_hours:.3g} core-hours on cores like "
        f"this one, and {forecast.disk_bytes / 1e6:,.1f} MB of disk in "
        f"{counted(forecast.files, 'file')}."
    )
    echo(f"To time it, a few replications were run{with_code}. matchboot wrote nothing.")


def _rows_to_do(forecast: "Forecast") -> Counter[tuple[str, tuple[str, str]]]:
    """Count the missing rows, by the keys of their design and their cell."""
    counts: Counter[tuple[str, tuple[str, str]]] = Counter()
    for missing in forecast.gaps:
        for cell in missing.cells:
            counts[missing.design.key, cell.key] += missing.stop - missing.start
    return counts


def print_replay(replay: "Replay") -> None:
    """Print a recomputed replication beside its stored rows."""
    echo(f"Replication {replay.replication} of {replay.design}")
    table = [["estimator", "method", "estimate", "stored", "SE", "stored", "row"]]
    for row in replay.rows.to_dict("records"):
        se = row["variance"] ** 0.5
        stored_se = row["stored_variance"] ** 0.5
        values = [row["estimate"], row["stored_estimate"], se, stored_se]
        texts = [f"{value:.6g}" if pd.notna(value) else "" for value in values]
        table.append([row["estimator"], row["method"], *texts, row["stored"]])
    echo(columns(table, left=2))
    for error in replay.rows["error"].dropna().unique():
        echo(f"Failed: {error}")
    for warning in replay.rows["warning"].dropna().unique():
        echo(f"Warned: {warning}")
    for path in replay.saved:
        echo(f"Wrote {path}")


def print_catalog() -> None:
    """Print the bundled studies, and the built-ins with their parameters."""
    from matchboot.study.catalog import built_ins
    from matchboot.study.workflow import bundled_workflows, find_workflow

    echo("Bundled studies", bold=True)
    studies = [
        [f"  {name}", find_workflow(name).parse().description] for name in bundled_workflows()
    ]
    echo(columns(studies, left=2))
    for kind, title in (("dgp", "DGPs"), ("estimator", "Estimators"), ("method", "Methods")):
        echo(f"\n{title}", bold=True)
        for name, component in built_ins(kind).items():
            first_line, _, _ = (component.__doc__ or "").partition("\n")
            echo(f"  {name}: {first_line}")
            for key, field in component.model_fields.items():
                default = "" if field.is_required() else f" = {format_value(field.default)}"
                echo(f"      {key + default:<28} {component.expected(key)}")
