"""Reading a results folder from Python."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from matchboot.analysis.measures import MEASURES
from matchboot.analysis.measures.base import standard_error
from matchboot.analysis.published import compare, parse_published
from matchboot.analysis.rows import INPUTS, as_arrays, usable
from matchboot.analysis.summary import Summary, compute_summary, read_cells, write_summary
from matchboot.core.errors import InputError, MatchbootWarning, suggest
from matchboot.core.intervals import LEVELS
from matchboot.core.labels import format_label, parse_label
from matchboot.core.settings import parse_toml
from matchboot.store.folder import Folder, PathLike
from matchboot.store.inventory import Inventory
from matchboot.store.partition import SCHEMA, Damaged

_ENDS = {
    f"{name}_{level}": (level, side)
    for level in LEVELS
    for side, name in enumerate(("lower", "upper"))
}


def warn_of(damage: Damaged) -> None:
    """Say that a damaged file's rows are left out."""
    message = (
        f"{damage.path} is damaged: {damage.reason}. Its rows are left out; `run` restores them."
    )
    warnings.warn(message, MatchbootWarning, stacklevel=2)


def load(path: PathLike, *, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """Return the replications of the study in a results folder, a row for each cell and sample.

    Cells and replications that the workflow no longer asks for are left out. Beside the stored
    ones, ``columns`` may name ``lower_95``, ``upper_95`` and their like for 90: the ends of the
    method's own interval, or else of the normal one.
    """
    for name in columns or ():
        if name not in (known := [*SCHEMA.names, *_ENDS]):
            raise InputError(f"{name!r} is not a column. {suggest(name, known)}")
    ends = [name for name in columns or () if name in _ENDS]
    stored = list({*(columns or ()), *INPUTS} - {*ends}) if ends else columns
    folder = Folder(path)
    plan, inventory = folder.read_plan(), Inventory(folder)
    for damage in inventory.damaged:
        warn_of(damage)
    tables: list[pa.Table] = []
    for design in plan.designs:
        for table in read_cells(inventory, design, design.cells, stored, warn_of)[0].values():
            tables.append(_with_ends(table, ends).select(columns) if ends else table)
    frame: pd.DataFrame = pa.concat_tables(tables).to_pandas()
    return frame


def _with_ends(table: pa.Table, names: list[str]) -> pa.Table:
    rows = as_arrays(table)
    for name in names:
        level, side = _ENDS[name]
        table = table.append_column(name, pa.array(rows.interval(level)[side], from_pandas=True))
    return table


def read_summary(path: PathLike, *, save: bool = False) -> Summary:
    """Summarise a results folder, finished or not."""
    folder = Folder(path)
    summary = compute_summary(folder, folder.read_plan(), warn_of)
    if save:
        try:
            write_summary(folder, summary.frame)
        except OSError as error:
            message = f"The summary is not saved in {folder}: {error.strerror}."
            warnings.warn(message, MatchbootWarning, stacklevel=2)
    return summary


def summarize(path: PathLike) -> pd.DataFrame:
    """Return a row of measures for each cell, and save it as summary.parquet and summary.csv."""
    return read_summary(path, save=True).frame


def published_comparison(summary: Summary) -> pd.DataFrame | None:
    """Compare a study with the published values that its workflow names, if it names any."""
    plan = summary.plan
    if plan.published is None:
        return None
    replications = parse_toml(plan.workflow, where=plan.name)["replications"]
    return compare(summary.frame, parse_published(plan.published, where=plan.name), replications)


def difference(
    path: PathLike, first: str, second: str, *, measure: str = "coverage_95"
) -> pd.DataFrame:
    """Return a measure of one method less that of another, for each design and estimator.

    Both methods saw the same samples, so the Monte Carlo SE is that of a paired difference.
    Only replications in which both gave a value count.
    """
    if measure not in MEASURES:
        raise InputError(f"{measure!r} is not a simulated measure. {suggest(measure, MEASURES)}")
    folder = Folder(path)
    plan, inventory = folder.read_plan(), Inventory(folder)
    known = {cell.method.label: cell.method for _, cell in plan.cells()}
    labels = [resolve_label(text, known, "method") for text in (first, second)]
    rows = []
    for design in plan.designs:
        by_key = {cell.key: cell for cell in design.cells}
        for estimator in dict.fromkeys(key[0] for key in by_key):
            cells = [by_key[key] for label in labels if (key := (estimator, label)) in by_key]
            if len(cells) < 2:
                continue
            tables = read_cells(inventory, design, cells, INPUTS, warn_of)[0]
            sides = [usable(tables[cell.key], conditional=cell.conditional) for cell in cells]
            both = np.intersect1d(
                sides[0]["replication"], sides[1]["replication"], return_indices=True
            )[1:]
            (one, one_part), (other, other_part) = (
                MEASURES[measure](side.take(at)) for side, at in zip(sides, both, strict=True)
            )
            keys = (design.dgp.label, estimator, design.n, design.alpha or np.nan, len(one_part))
            rows.append((*keys, one, other, one - other, standard_error(one_part - other_part)))
    names = ["dgp", "estimator", "n", "alpha", "replications", "first", "second", "difference"]
    return pd.DataFrame(rows, columns=[*names, "difference_mcse"])


def resolve_label(text: str, known: dict[str, Any], kind: str) -> str:
    """Return the study's label for a text that may spell out defaults, or order them otherwise."""
    name, given = parse_label(text)
    label = format_label(name, given)
    for candidate, part in known.items():
        spelled = all(
            format_label("", {k: v}) == format_label("", {k: part.parameters.get(k, ...)})
            for k, v in given.items()
        )
        if part.name == name and spelled and parse_label(candidate)[1].keys() <= given.keys():
            return candidate
    raise InputError(f"The study has no {kind} {label!r}. {suggest(label, known)}")
