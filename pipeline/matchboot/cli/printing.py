"""What the commands print about studies."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from matchboot.cli.options import echo
from matchboot.core.errors import counted, listing
from matchboot.core.labels import format_value
from matchboot.core.paths import quoted
from matchboot.core.text import columns
from matchboot.reporting.formats import to_outline
from matchboot.reporting.layouts import has_no_method, panel_sheet, panels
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

_MOST_PANELS, _MOST_LINES = 6, 10


def print_summary(summary: Summary, folder: PathLike, *, everything: bool = False) -> None:
    """Print a study's tables, and what did not go as planned."""
    cells = judged_cells(summary)
    frame = cells.frame
    place = quoted(folder)
    most_lines = None if everything else _MOST_LINES

    _print_tables(cells, place, everything=everything)
    _print_what_methods_gave(cells)
    unfinished = int((~frame.complete).sum())
    if unfinished:
        echo(f"? marks a cell that is incomplete, as {unfinished:,} of {len(frame):,} are.")
    _print_skipped(summary.plan, most_lines)
    for cause, rows in summary.failures.groupby("cause"):
        echo(
            f"Failed: {counted(int(rows['count'].sum()), 'row')} in {counted(len(rows), 'cell')}, "
            f"left out of the measures. {cause}: {rows['example'].iloc[0]}"
        )
    for notice in warning_notices(summary):
        echo(notice)
    if summary.plan.precision and summary.plan.settled:
        _print_precision(summary.plan, frame)
    _print_published(summary, most_lines)
    echo(
        "Every measure and its Monte Carlo SE is in summary.csv. For figures: matchboot report "
        f"{place}"
    )


def _print_tables(cells: CellSelector, place: str, *, everything: bool) -> None:
    every_panel = list(panels(cells))
    shown = every_panel
    if len(every_panel) > _MOST_PANELS - 2 and not everything:
        at_largest_n = {
            (frame.dgp.iloc[0], frame.estimator.iloc[0]): (title, frame)
            for title, frame in every_panel
        }
        shown = list(at_largest_n.values())[:_MOST_PANELS]
    for title, frame in shown:
        echo(f"\n{cells.names.formulas.as_text(title)}", bold=True)
        echo(to_outline(panel_sheet(cells, frame)))

    legend = []
    if not has_no_method(cells.frame):
        legend.append("Variances are times the number of matched units.")
    if cells.frame.interval_coverage_95.notna().any():
        limit = f"{threshold(cells.frame):.1f} Monte Carlo SEs"
        legend.append(f"- and + mark coverage more than\n{limit} below or above 0.95.")
    echo(f"\n{' '.join(legend)}".rstrip())
    labels = (label for _, frame in shown for label in frame.method)
    for note in default_notes(cells.names, "method", labels):
        echo(cells.names.formulas.as_text(note))
    if len(shown) < len(every_panel):
        echo(
            f"That is {len(shown)} of {len(every_panel)} tables. For all: matchboot summarize "
            f"--all {place}"
        )


def _print_what_methods_gave(cells: CellSelector) -> None:
    """Name the methods with their own estimate, with no 95% interval, or with infinite ones."""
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


def _print_precision(plan: Plan, frame: pd.DataFrame) -> None:
    missed = sum(precision.misses(plan, frame))
    verdict = "every cell meets the targets"
    if missed:
        verdict = f"{counted(missed, 'cell')} reached the cap first"
    sizes = frame.replications
    echo(f"Precision: {verdict}, at {sizes.min():,} to {sizes.max():,} replications.")
    for name in plan.precision:
        lacking = int((~np.isfinite(frame[name])).sum())
        if frame[name].isna().all():
            echo(f"No cell has a value of {name}, so that target had no effect.")
        elif lacking:
            echo(
                f"The target for {name} leaves out {counted(lacking, 'cell')} with no finite value."
            )


def _print_published(summary: Summary, most: int | None) -> None:
    comparison = published_comparison(summary)
    if comparison is None:
        return
    echo(tally(comparison))
    lines = discrepancies(comparison)
    for line in lines[:most]:
        echo(f"  {line}")
    if most is not None and len(lines) > most:
        echo(f"  `summarize --all` and the report list the other {len(lines) - most:,}.")


def _print_skipped(plan: Plan, most: int | None) -> None:
    if plan.skipped:
        echo(f"Skipped, as they cannot work: {counted(len(plan.skipped), 'cell')}.")
    for cell, reason in plan.skipped[:most]:
        echo(f"  {cell}\n    {reason}")
    if len(plan.skipped) > (most or len(plan.skipped)):
        echo("  `summarize --all` and the report list the rest.")


def print_forecast(forecast: "Forecast") -> None:
    """Print what a run would do."""
    plan, missing = forecast.plan, dict[tuple[str, ...], int]()
    for gap in forecast.gaps:
        for key in ((gap.design.key, *cell.key) for cell in gap.cells):
            missing[key] = missing.get(key, 0) + gap.stop - gap.start
    rows = [["design", "estimator", "method", "done", "to do"]]
    spans, total = forecast.folder.spans, 0  # those of a shard
    for design, cell in plan.cells():
        if size := design.replications if spans is None else len(spans.get(design.key, ())):
            left, total = missing.get((design.key, *cell.key), 0), total + size
            rows.append([str(design), *cell.key, f"{size - left:,}", f"{left:,}"])
    echo(columns(rows, left=3))
    _print_skipped(plan, None)
    for role, script in forecast.scripts.items():
        echo(f"\nThe {role}'s job script{' (for submit)' * (role == 'driver')}:\n{script}")
    ran = f"To time it, a few replications were run{', with your code' * bool(plan.code)}."
    left, most = sum(missing.values()), "at most " if plan.precision else ""
    echo(
        f"\n{counted(len(rows) - 1, 'cell')} into {forecast.folder}: {total - left:,} of "
        f"{total:,} rows are done.\nThe rest will take {most}about {forecast.core_hours:.3g} "
        f"core-hours on cores like this one, and {forecast.disk_bytes / 1e6:,.1f} MB of disk in "
        f"{counted(forecast.files, 'file')}.\n{ran} matchboot wrote nothing."
    )


def print_replay(replay: "Replay") -> None:
    """Print a recomputed replication."""
    echo(f"Replication {replay.replication} of {replay.design}")
    rows = [["estimator", "method", "estimate", "stored", "SE", "stored", "row"]]
    for row in replay.rows.to_dict("records"):
        values = [row["estimate"], row["stored_estimate"]]
        values += [row["variance"] ** 0.5, row["stored_variance"] ** 0.5]
        figures = [f"{value:.6g}" if pd.notna(value) else "" for value in values]
        rows.append([row["estimator"], row["method"], *figures, row["stored"]])
    echo(columns(rows, left=2))
    for error in replay.rows["error"].dropna().unique():
        echo(f"Failed: {error}")
    for text in replay.rows["warning"].dropna().unique():
        echo(f"Warned: {text}")
    for path in replay.saved:
        echo(f"Wrote {path}")


def print_catalog() -> None:
    """Print the bundled studies, and the built-ins with their parameters."""
    from matchboot.study.catalog import built_ins
    from matchboot.study.workflow import bundled, find_workflow

    echo("Bundled studies", bold=True)
    echo(
        columns(
            [[f"  {name}", find_workflow(name).parse().description] for name in bundled()], left=2
        )
    )
    for kind, title in (("dgp", "DGPs"), ("estimator", "Estimators"), ("method", "Methods")):
        echo(f"\n{title}", bold=True)
        for name, component in built_ins(kind).items():
            echo(f"  {name}: {(component.__doc__ or '').partition(chr(10))[0]}")
            for key, field in component.model_fields.items():
                default = "" if field.is_required() else f" = {format_value(field.default)}"
                echo(f"      {key + default:<28} {component.expected(key)}")
