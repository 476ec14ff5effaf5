"""One replication again, in the calling process."""

import html
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from threadpoolctl import threadpool_limits

from matchboot.core.errors import InputError, RunError, listing
from matchboot.core.labels import ALPHA_BAR, format_alpha
from matchboot.core.sample import Sample
from matchboot.execution.worker.batch import Batch, Replicated, check_timeout
from matchboot.execution.worker.supervisor import CRASH, TIMEOUT, replications
from matchboot.results.export import to_csv
from matchboot.results.names import resolve_label
from matchboot.results.reading import warn_of
from matchboot.results.rows import rows_agree, warnings_in
from matchboot.results.summary import read_cells
from matchboot.store import saving
from matchboot.store.folder import Folder, PathLike
from matchboot.store.inventory import Inventory
from matchboot.store.partition import SCHEMA, to_table
from matchboot.store.plan import Cell, Design, Plan
from matchboot.store.writer import disk_errors
from matchboot.study.dependencies.tracked import in_use
from matchboot.study.planning import plan_study
from matchboot.study.replication import Replicator
from matchboot.study.seeds import global_generators_kept
from matchboot.study.workflow import find_workflow, inputs_of


class Replay(NamedTuple):
    """A recomputed replication.

    Attributes
    ----------
    design : str
    replication : int
    rows : DataFrame
        As ``load`` gives them, with ``stored`` (same, differs or none) and the stored values.
    sample, draws : DataFrame
        The units, and sqrt(f) (t* - t) of each method's resamples.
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
        names = [
            "estimator",
            "method",
            "estimate",
            "stored_estimate",
            "variance",
            "stored_variance",
        ]
        title = html.escape(f"Replication {self.replication} of {self.design}")
        return f"<p>{title}</p>{self.rows[[*names, 'stored']].to_html(index=False, na_rep='')}"


@global_generators_kept()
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
        A replication that crashed or timed out is first tried in another process, with this time
        limit or else the run's. If it fails again, a ``RunError`` says where.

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
    plan, inventory = plan_study(find_workflow(folder.path)), Inventory(folder, stored_plan)
    design = _design(plan, dgp, n, alpha)
    cells = _cells(design, estimator=estimator, method=method)
    if replication is not None and not 0 <= replication < design.replications:
        raise InputError(
            f"replication = {replication} is not in this study. Give 0 to "
            f"{design.replications - 1}."
        )
    marks = frozenset(  # stale rows are wanted too: the point is to compare with them
        mark for one in inventory.partitions[design.key] for mark in inventory.held(one).values()
    )
    as_stored = tuple(replace(cell, equivalents=marks) for cell in cells)
    tables = read_cells(inventory, replace(design, cells=as_stored), as_stored, None, warn_of)[0]
    if replication is None:
        failed = [
            table.filter(table["error"].is_valid())["replication"][:1] for table in tables.values()
        ]
        warned = [
            table["replication"].take(sorted(warnings_in(table))[:1] or pa.array([], "int64"))
            for table in tables.values()
        ]
        firsts = [[one[0].as_py() for one in found if len(one)] for found in (failed, warned)]
        replication = min(firsts[0] or firsts[1] or [0])
    limits = [
        one.timeout
        for other, _, one in inventory.interruptions()
        if (other.key, one.replication) == (design.key, replication) and one[:2] in tables
    ]
    with in_use(plan.tracked):
        replicator = Replicator(plan.seed, design, cells, plan.code, catch=False)
    if limits or timeout:
        timeout = timeout or max(filter(None, limits), default=None)
        chosen = replace(design, cells=tuple(cells))
        batch = Batch(plan.seed, chosen, plan.code, replication, replication + 1, 0, timeout)
        for has_sample, trace in _interruptions(batch._replace(tracked=plan.tracked)):
            with in_use(plan.tracked):
                drawn = {"sample": _frame(replicator.draw(replication))} if has_sample else {}
            files = _save(save, drawn, folder)
            said = "".join(f"\nIts sample is in {file}." for file in files)
            raise RunError(f"Replication {replication} of {design} fails again:\n{trace}{said}")
    with threadpool_limits(1), in_use(plan.tracked):
        outcomes = replicator.outcomes(replication)
    table = to_table([one.row for one in outcomes])
    rows = table.to_pandas()
    stored = [
        t.filter(t["replication"].to_numpy() == replication)
        for t in (tables[o.cell.key] for o in outcomes)
    ]
    rows["warning"] = pd.Series(warnings_in(table), dtype="object")
    rows["stored"] = [_verdict(old, table.slice(at, 1)) for at, old in enumerate(stored)]
    for name in ("estimate", "variance"):
        values = [old[name][0].as_py() if len(old) else None for old in stored]
        rows[f"stored_{name}"] = pd.Series(values, dtype="float64")
    draws = [
        pd.DataFrame(
            {
                "estimator": o.cell.key[0],
                "method": o.cell.key[1],
                "resample": np.arange(len(d)),
                "draw": d,
            }
        )
        for o in outcomes
        if o.result is not None and (d := o.result.draws) is not None
    ]
    frames = {
        "sample": _frame(outcomes[0].sample),
        "draws": pd.concat(draws, ignore_index=True)
        if draws
        else pd.DataFrame(columns=["estimator", "method", "resample", "draw"]),
    }
    saved = _save(save, frames, folder)
    return Replay(str(design), replication, rows, frames["sample"], frames["draws"], saved)


def _save(place: PathLike | None, frames: dict[str, pd.DataFrame], study: Folder) -> list[Path]:
    """Save the frames. A sample may be a copy of the user's data, so they are private."""
    files = (
        {}
        if place is None
        else {Path(place, f"{k}.csv").expanduser(): v for k, v in frames.items()}
    )
    for file, frame in files.items():
        with disk_errors(file):
            file.parent.mkdir(parents=True, exist_ok=True)
        saving.save(file, to_csv(frame).encode(), inputs_of(study.path), private=True)
    return list(files)


def _interruptions(batch: Batch) -> list[tuple[bool, str]]:
    """Try it in another process. For each row cut short, say if it had a sample, and why."""
    (one,) = (one for one in replications(batch, lambda _: None) if isinstance(one, Replicated))
    return [
        (row[SCHEMA.names.index("n_treated")] is not None, trace)
        for row, trace in zip(one.rows, one.traces, strict=True)
        if trace is not None and row[-1].startswith((CRASH, TIMEOUT))
    ]


def _verdict(stored: pa.Table, new: pa.Table) -> str:
    return "none" if not len(stored) else "same" if rows_agree(stored, new) else "differs"


def _design(plan: Plan, dgp: str | None, n: int | None, alpha: float | str | None) -> Design:
    label = dgp and resolve_label(dgp, {d.dgp.label: d.dgp for d in plan.designs}, "dgp")
    try:
        ratio = None if alpha is None else ALPHA_BAR if alpha == "alpha-bar" else float(alpha)
    except ValueError:
        raise InputError(f"alpha = {alpha!r} is not valid. Give a number, or alpha-bar.") from None
    found = [d for d in plan.designs if label in (None, d.dgp.label) and n in (None, d.n)]
    if ratio is not None:  # as stored, or else as the tables print it
        near = [d for d in found if format_alpha(d.alpha) == format_alpha(ratio)]
        found = [d for d in near if d.alpha == ratio] or near
    if len(found) == 1:
        return found[0]
    among = found or plan.designs
    axes: dict[str, list[object]] = {
        "dgp": [d.dgp.label for d in among],
        "n": [d.n for d in among],
        "alpha": [format_alpha(d.alpha) for d in among],
    }
    choices = [
        f"--{key} ({listing(dict.fromkeys(values))})"
        for key, values in axes.items()
        if not found or len(set(values)) > 1
    ]
    raise InputError(
        f"{len(found) or 'No'} designs match. Choose one with {' and '.join(choices)}."
    )


def _cells(design: Design, **wanted: str | None) -> list[Cell]:
    cells = list(design.cells)
    for kind, text in wanted.items():
        if text is not None:
            label = resolve_label(
                text, {getattr(c, kind).label: getattr(c, kind) for c in cells}, kind
            )
            cells = [cell for cell in cells if getattr(cell, kind).label == label]
    return cells


def _frame(sample: Sample | None) -> pd.DataFrame:
    if sample is None:
        return pd.DataFrame()
    units = pd.DataFrame({"y": sample.outcome, "w": sample.treatment.astype(int)})
    fields = {key: getattr(sample, key) for key in ("clusters", "weights", "score")}
    parts = [units, pd.DataFrame(sample.covariates, columns=list(sample.names))]
    for name, values in (fields | dict(sample.extras)).items():
        if values is not None:
            part = pd.DataFrame(values.reshape(sample.n, -1))
            parts.append(
                part.set_axis([name], axis=1) if values.ndim == 1 else part.add_prefix(name)
            )
    return pd.concat(parts, axis=1)
