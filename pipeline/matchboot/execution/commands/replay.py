"""Computing one replication again in the calling process, and comparing it with its rows."""

import html
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from threadpoolctl import threadpool_limits

from matchboot.core.errors import InputError, RunError
from matchboot.core.sample import Sample
from matchboot.execution.commands.replay_choice import (
    choose_cells,
    choose_design,
    default_replication,
)
from matchboot.execution.worker.batch import Batch, Replicated, check_timeout
from matchboot.execution.worker.child_handle import CRASH, TIMEOUT
from matchboot.execution.worker.supervisor import replications
from matchboot.results.export import to_csv
from matchboot.results.reading import warn_of_damage
from matchboot.results.rows import rows_agree, warnings_in
from matchboot.results.summary import read_cells
from matchboot.store import saving
from matchboot.store.folder import Folder, PathLike
from matchboot.store.inventory import Inventory
from matchboot.store.partition import to_table
from matchboot.store.plan import Cell, Design
from matchboot.store.writer import disk_errors
from matchboot.study.dependencies.tracked import using_tracked_files
from matchboot.study.planning import plan_study
from matchboot.study.replication import CellResult, Replicator
from matchboot.study.seeds import preserving_global_generators
from matchboot.study.workflow import find_workflow, inputs_of

_StoredRows = dict[tuple[str, str], pa.Table]  # by the cell's key

_NOTEBOOK_COLUMNS = [
    "estimator",
    "method",
    "estimate",
    "stored_estimate",
    "variance",
    "stored_variance",
    "stored",
]


class _RepeatedFailure(NamedTuple):
    """A row that crashed or timed out again."""

    has_sample: bool  # whether its sample had been drawn by then
    trace: str


class Replay(NamedTuple):
    """A recomputed replication.

    Attributes
    ----------
    design : str
    replication : int
    rows : DataFrame
        As ``load`` gives them, with ``stored`` (same, differs or none) and the stored values.
    sample, draws : DataFrame
        The units, and sqrt(f) (t* - t) of each method's resamples. The factor f turns the variance
        of t* into that of the estimate t. It is M/N for resamples of M out of N units.
    saved : list of Path

    Examples
    --------
    >>> len(again.sample)
    2000
    """

    design: str
    replication: int
    rows: pd.DataFrame
    sample: pd.DataFrame
    draws: pd.DataFrame
    saved: list[Path]

    def _repr_html_(self) -> str:
        title = html.escape(f"Replication {self.replication} of {self.design}")
        table = self.rows[_NOTEBOOK_COLUMNS].to_html(index=False, na_rep="")
        return f"<p>{title}</p>{table}"


@preserving_global_generators()
def replay(
    path: PathLike,
    replication: int | None = None,
    *,
    dgp: str | None = None,
    n: int | None = None,
    alpha: float | str | None = None,
    estimator: str | None = None,
    method: str | None = None,
    save: PathLike | None = None,
    timeout: float | None = None,
) -> Replay:
    """Recompute one replication from its seeds, with your code as it is now.

    An exception in your code is raised, so a debugger works.

    Parameters
    ----------
    path : path
        A results folder.
    replication : int, optional
        From 0. By default the first that failed or warned, or else 0.
    dgp, n, alpha : optional
        These must leave one design.
    estimator, method : str, optional
        Only these cells.
    save : path, optional
        A folder for sample.csv and draws.csv.
    timeout : float, optional
        First try the replication in another process, with this time limit. One that crashed or
        timed out is tried so anyway, with the run's limit. If it fails, a ``RunError`` says where.

    Returns
    -------
    Replay

    Examples
    --------
    >>> again = matchboot.replay("small", 3, alpha=1)
    >>> set(again.rows.stored)
    {'same'}
    """
    check_timeout(timeout)
    folder = Folder(path)
    stored_plan = folder.read_plan()
    plan = plan_study(find_workflow(folder.path))
    inventory = Inventory(folder, stored_plan)
    design = choose_design(plan, dgp=dgp, n=n, alpha=alpha)
    cells = choose_cells(design, estimator=estimator, method=method)
    _check_replication(replication, design)
    stored = _read_stored_rows(inventory, design, cells)
    if replication is None:
        replication = default_replication(stored.values())
    earlier_timeouts = _interruption_timeouts(inventory, design, cells, replication)
    with using_tracked_files(plan.tracked):
        replicator = Replicator(plan.seed, design, cells, plan.code, catch=False)

    # Code that crashes or hangs must not take the caller's process with it.
    if earlier_timeouts or timeout:
        batch = Batch(
            seed=plan.seed,
            design=replace(design, cells=tuple(cells)),
            code=plan.code,
            start=replication,
            stop=replication + 1,
            seconds=0,
            timeout=timeout or max(filter(None, earlier_timeouts), default=None),
            tracked=plan.tracked,
        )
        _raise_if_interrupted_again(batch, replicator, folder, save)

    with threadpool_limits(1), using_tracked_files(plan.tracked):
        outcomes = replicator.outcomes(replication)
    rows = _compared_rows(outcomes, stored, replication)
    sample = _sample_frame(outcomes[0].sample)
    draws = _draws_frame(outcomes)
    saved = _save(save, {"sample": sample, "draws": draws}, folder)
    return Replay(str(design), replication, rows, sample, draws, saved)


def _check_replication(replication: int | None, design: Design) -> None:
    if replication is not None and not 0 <= replication < design.replications:
        raise InputError(
            f"replication = {replication} is not in this study. Give 0 to "
            f"{design.replications - 1}."
        )


def _read_stored_rows(inventory: Inventory, design: Design, cells: list[Cell]) -> _StoredRows:
    """Return the cells' stored rows. Stale rows count too, since the aim is to compare."""
    fingerprints: set[str] = set()
    for partition in inventory.partitions[design.key]:
        fingerprints.update(inventory.held(partition).values())
    accepting_all = tuple(replace(cell, equivalents=frozenset(fingerprints)) for cell in cells)
    design = replace(design, cells=accepting_all)
    tables, _records = read_cells(inventory, design, accepting_all, None, warn_of_damage)
    return tables


def _interruption_timeouts(
    inventory: Inventory, design: Design, cells: list[Cell], replication: int
) -> list[float | None]:
    """Return the time limit of each stored row that timed out, and None for each that crashed."""
    cell_keys = {cell.key for cell in cells}
    timeouts = []
    for its_design, _, interruption in inventory.interruptions():
        is_this_sample = its_design.key == design.key and interruption.replication == replication
        if is_this_sample and (interruption.estimator, interruption.method) in cell_keys:
            timeouts.append(interruption.timeout)
    return timeouts


def _raise_if_interrupted_again(
    batch: Batch, replicator: Replicator, folder: Folder, save: PathLike | None
) -> None:
    """Try a replication in another process, and raise if it crashes or times out there.

    Before raising, save its sample in the folder ``save``, if that is given and the draw worked.
    """
    failure = _first_interruption(batch)
    if failure is None:
        return
    frames = {}
    if failure.has_sample:
        with using_tracked_files(batch.tracked):
            frames["sample"] = _sample_frame(replicator.draw(batch.start))
    message = f"Replication {batch.start} of {batch.design} fails again:\n{failure.trace}"
    for file in _save(save, frames, folder):
        message += f"\nIts sample is in {file}."
    raise RunError(message)


def _first_interruption(batch: Batch) -> _RepeatedFailure | None:
    """Compute a batch of one replication, and return its first row that was cut short, if any."""
    events = replications(batch, lambda _: None)
    (replicated,) = [event for event in events if isinstance(event, Replicated)]
    for row, trace in zip(replicated.rows, replicated.traces, strict=True):
        if trace is not None and row.error_code in (CRASH, TIMEOUT):
            return _RepeatedFailure(has_sample=row.n_treated is not None, trace=trace)
    return None


def _compared_rows(
    outcomes: Sequence[CellResult], stored: _StoredRows, replication: int
) -> pd.DataFrame:
    """Return the new rows, with columns that compare each with the stored row of its cell."""
    new_rows = to_table([outcome.row for outcome in outcomes])
    old_rows = []  # each is a table of one row, or of none
    for outcome in outcomes:
        table = stored[outcome.cell.key]
        old_rows.append(table.filter(table["replication"].to_numpy() == replication))

    frame: pd.DataFrame = new_rows.to_pandas()
    frame["warning"] = pd.Series(warnings_in(new_rows), dtype="object")
    frame["stored"] = [
        _compare(old_row, new_rows.slice(index, 1)) for index, old_row in enumerate(old_rows)
    ]
    for column in ("estimate", "variance"):
        values = [old_row[column][0].as_py() if len(old_row) else None for old_row in old_rows]
        frame[f"stored_{column}"] = pd.Series(values, dtype="float64")
    return frame


def _compare(old_row: pa.Table, new_row: pa.Table) -> str:
    if len(old_row) == 0:
        return "none"
    return "same" if rows_agree(old_row, new_row) else "differs"


def _sample_frame(sample: Sample | None) -> pd.DataFrame:
    """Return a row for each unit: y, w, covariates, and any clusters, weights, score and extras."""
    if sample is None:
        return pd.DataFrame()
    frames = [
        pd.DataFrame({"y": sample.outcome, "w": sample.treatment.astype(int)}),
        pd.DataFrame(sample.covariates, columns=list(sample.names)),
    ]
    optional = {"clusters": sample.clusters, "weights": sample.weights, "score": sample.score}
    for name, values in (optional | dict(sample.extras)).items():
        if values is None:
            continue
        columns = pd.DataFrame(values.reshape(sample.n, -1))
        if values.ndim == 1:
            frames.append(columns.set_axis([name], axis=1))
        else:
            frames.append(columns.add_prefix(name))
    return pd.concat(frames, axis=1)


def _draws_frame(outcomes: Sequence[CellResult]) -> pd.DataFrame:
    """Return a row for each resample of each cell whose method gave draws."""
    frames = []
    for outcome in outcomes:
        if outcome.result is None or outcome.result.draws is None:
            continue
        draws = outcome.result.draws
        columns = {
            "estimator": outcome.cell.estimator.label,
            "method": outcome.cell.method.label,
            "resample": np.arange(len(draws)),
            "draw": draws,
        }
        frames.append(pd.DataFrame(columns))
    if not frames:
        return pd.DataFrame(columns=["estimator", "method", "resample", "draw"])
    return pd.concat(frames, ignore_index=True)


def _save(
    destination: PathLike | None, frames: dict[str, pd.DataFrame], study: Folder
) -> list[Path]:
    """Save each frame as NAME.csv, if there is a destination, and return the files.

    A sample may be a copy of the user's data, so only the user may read the files.
    """
    if destination is None:
        return []
    files = []
    for name, frame in frames.items():
        file = Path(destination, f"{name}.csv").expanduser()
        with disk_errors(file):
            file.parent.mkdir(parents=True, exist_ok=True)
        saving.save(file, to_csv(frame).encode(), inputs_of(study.path), private=True)
        files.append(file)
    return files
