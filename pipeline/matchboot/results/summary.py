"""The summary of a study, which has a row of measures for each cell.

It is computed design by design. Each design's part is plain data, and is cached in the folder under
a hash of all that it depends on. So only the designs whose files have changed are read again.
"""

import contextlib
import json
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from matchboot.core.arrays import Floats
from matchboot.core.errors import MatchbootWarning
from matchboot.core.intervals import END_PREFIXES, OWN_ESTIMATE
from matchboot.core.labels import digest
from matchboot.core.paths import quoted
from matchboot.core.version import __version__
from matchboot.results.export import to_csv
from matchboot.results.measures import MEASURES, THEORY, measure_all
from matchboot.results.measures.base import standard_error
from matchboot.results.parameters import KEYS, parameters_of
from matchboot.results.rows import INPUTS, successful_rows, warnings_in
from matchboot.store.checksummed_json import seal, unseal
from matchboot.store.folder import Folder, write_whole
from matchboot.store.inventory import Inventory
from matchboot.store.partition import Damaged
from matchboot.store.plan import Cell, Design, Plan

_COUNTS = [
    "replications",
    "failures",
    "warnings",
    "complete",
    "same_sample",
    "own_estimate",
    "own_interval",
]
_REVISION = 2  # of the measures' definitions. Raising it discards every cached summary.
_ROWS_IN_MEMORY = 2_000_000


class Summary(NamedTuple):
    """A study's measures, and what else its rows say."""

    plan: Plan
    frame: pd.DataFrame
    failures: pd.DataFrame  # a row for each cell and cause, with a count and an example
    warned: pd.DataFrame  # a row for each cell in which code warned, with a count and an example
    seconds: float  # that all rows took to compute
    versions: list[str]  # of the software that computed the rows


def read_cells(
    inventory: Inventory,
    design: Design,
    cells: Sequence[Cell],
    columns: Sequence[str] | None,
    on_damage: Callable[[Damaged], None],
) -> tuple[dict[tuple[str, str], pa.Table], list[dict[str, Any]]]:
    """Return some cells' rows by the cell's key, and the metadata of their partitions.

    A partition that proves damaged is reported to ``on_damage``, and is left out.
    """
    while True:
        try:
            return inventory.read(design, cells, columns)
        except Damaged as damage:
            inventory.leave_out(damage)
            on_damage(damage)


def compute_summary(inventory: Inventory, on_damage: Callable[[Damaged], None]) -> Summary:
    """Summarise what a folder holds of its plan."""
    for damage in inventory.damaged:
        on_damage(damage)
    folder = inventory.folder
    cache_path = folder.work / "summary.json"
    old_cache = _read_cache(cache_path)

    new_cache = {}
    design_summaries = []
    for design in inventory.plan.designs:
        design_summary = old_cache.get(_cache_key(inventory, design))
        if not design_summary:
            design_summary = _summarise_design(inventory, design, on_damage)
        # The key is made again, because reading may have left out a damaged file.
        new_cache[_cache_key(inventory, design)] = design_summary
        design_summaries.append(design_summary)

    if new_cache.keys() != old_cache.keys():
        with contextlib.suppress(OSError):  # A read-only folder still has a summary.
            folder.make(folder.work)
            write_whole(cache_path, seal(new_cache))
    return _assemble(inventory.plan, design_summaries)


def _read_cache(path: Path) -> dict[str, Any]:
    """Return the cached summaries of designs, or none if the file is missing or damaged."""
    with contextlib.suppress(OSError, ValueError, TypeError, AttributeError):
        cache: dict[str, Any] = json.loads(path.read_bytes())
        if unseal(cache):
            return cache
    return {}


def write_summary(folder: Folder, frame: pd.DataFrame) -> None:
    """Write ``summary.parquet`` and ``summary.csv``."""
    contents = {
        "summary.parquet": frame.to_parquet(index=False),
        "summary.csv": to_csv(frame).encode(),
    }
    for name, content in contents.items():
        try:
            write_whole(folder.path / name, content)
        except PermissionError as error:  # as on Windows, while a spreadsheet has it open
            message = (
                f"{folder.given / name} is not saved: {error.strerror}. If another program has it "
                f"open, close it there, and run: matchboot summarize {quoted(folder)}"
            )
            warnings.warn(message, MatchbootWarning, stacklevel=2)


def _cache_key(inventory: Inventory, design: Design) -> str:
    """Hash all that a design's measures depend on. A partition's name holds its checksum."""
    files = []
    for partition in inventory.serving(design):
        repeated_rows = inventory.repeated.get(partition, {})
        files.append((partition.path.name, sorted(repeated_rows.items())))
    cells = [
        (*cell.key, cell.fingerprint, sorted(cell.equivalents), cell.conditional)
        for cell in design.cells
    ]
    definitions = [__version__, _REVISION, _COUNTS, list(MEASURES)]
    return digest(*definitions, design.key, design.replications, cells, files)


def _summarise_design(
    inventory: Inventory, design: Design, on_damage: Callable[[Damaged], None]
) -> dict[str, Any]:
    """Read a design's rows, a few cells at a time, and return its part of the summary."""
    cell_summaries = []
    records_by_hash = {}  # A partition is read once for each group of its cells.
    cells_at_once = max(1, _ROWS_IN_MEMORY // design.replications)
    for start in range(0, len(design.cells), cells_at_once):
        cells = design.cells[start : start + cells_at_once]
        tables, records_read = read_cells(inventory, design, cells, INPUTS, on_damage)
        records_by_hash.update({digest(record): record for record in records_read})
        cell_summaries += [_summarise_cell(tables[cell.key], cell) for cell in cells]
    records = list(records_by_hash.values())

    # A partition records its sample's checksum only if all its replications drew that sample.
    checksums = {record.get("sample") for record in records}
    has_one_sample = len(checksums) == 1 and None not in checksums
    seconds_by_cell = _mean_seconds(records)
    for cell, cell_summary in zip(design.cells, cell_summaries, strict=True):
        cell_summary["seconds"] = seconds_by_cell.get(cell.key)
        cell_summary["same_sample"] = has_one_sample and cell_summary["replications"] > 1

    versions = set()
    for record in records:
        versions.add(f"matchboot {record['matchboot']}, NumPy {record['numpy']}")
        versions.update(record.get("software", ()))
    return {
        "cells": cell_summaries,
        "seconds": sum(record["seconds"] for record in records),
        "versions": sorted(versions),
    }


def _mean_seconds(records: list[dict[str, Any]]) -> dict[tuple[str, str], float]:
    """Return each cell's mean seconds for a replication, over the partitions that record them."""
    total_seconds: Counter[tuple[str, str]] = Counter()
    total_replications: Counter[tuple[str, str]] = Counter()
    for record in records:
        n_replications = record["stop"] - record["start"]
        cell_seconds = record.get("cell_seconds", ())
        for (estimator, method, _), seconds in zip(record["cells"], cell_seconds, strict=False):
            total_seconds[estimator, method] += seconds * n_replications
            total_replications[estimator, method] += n_replications
    return {key: total_seconds[key] / count for key, count in total_replications.items()}


def _summarise_cell(table: pa.Table, cell: Cell) -> dict[str, Any]:
    """Return a cell's counts and measures, and the causes of its failures."""
    errors = table["error"].drop_null().to_pylist()
    rows = successful_rows(table, conditional=cell.conditional)
    warning_counts = Counter(warnings_in(table).values())
    return {
        "replications": len(table),
        "failures": len(errors),
        "warnings": warning_counts.total(),
        "warning": max(warning_counts, key=warning_counts.__getitem__, default=None),
        "own_estimate": rows.has_own_estimate,
        "own_interval": bool(rows.has_own_interval.any()),
        "mean_matched": float(rows["n_matched"].mean()) if len(table) > len(errors) else None,
        **measure_all(rows),
        **_detail_means(rows.details),
        "causes": _causes(errors),
    }


def _causes(errors: list[str]) -> list[tuple[str, int, str]]:
    """Return each code among some rows' errors, with its count and its first text."""
    counts: Counter[str] = Counter()
    first_texts: dict[str, str] = {}
    for error in errors:
        code, _, text = error.partition(": ")
        counts[code] += 1
        first_texts.setdefault(code, text)
    return [(code, counts[code], first_texts[code]) for code in sorted(counts)]


def _detail_means(details: Mapping[str, Floats]) -> dict[str, float | None]:
    """Return the mean of each of a cell's details and its SE, over the rows that have it."""
    means = {}
    for name, column in details.items():
        if name == OWN_ESTIMATE or name.startswith(END_PREFIXES):
            continue
        # A fit records "dropped" only if it dropped some units, so there a missing entry is 0.
        values = np.nan_to_num(column) if name == "dropped" else column[~np.isnan(column)]
        if len(values):
            with np.errstate(invalid="ignore"):
                means[f"detail_{name}"] = values.mean()
            means[f"detail_{name}_mcse"] = standard_error(values)
    return {name: float(value) if np.isfinite(value) else None for name, value in means.items()}


def _assemble(plan: Plan, design_summaries: list[dict[str, Any]]) -> Summary:
    """Join the designs' parts with the cells' parameters and theory."""
    parameters = parameters_of(plan)
    keys = parameters[KEYS].itertuples(index=False)
    cell_summaries = [cell for design in design_summaries for cell in design["cells"]]
    rows = []
    failures = []
    warned = []
    for (design, cell), key, row in zip(plan.cells(), keys, cell_summaries, strict=True):
        # Theory is about the estimator's estimate, and says nothing of a method's own.
        theory = {} if row["own_estimate"] else cell.theory
        rows.append(row | theory | {"complete": row["replications"] == design.replications})
        failures += [(*key, *cause) for cause in row["causes"]]
        if row["warnings"]:
            warned.append((*key, row["warnings"], row["warning"]))

    counts = pd.DataFrame(rows, columns=_COUNTS)
    measures = pd.DataFrame(rows, columns=_measure_columns(rows)).astype(np.float64)
    return Summary(
        plan=plan,
        frame=pd.concat([parameters, counts, measures], axis=1),
        failures=pd.DataFrame(failures, columns=[*KEYS, "cause", "count", "example"]),
        warned=pd.DataFrame(warned, columns=[*KEYS, "count", "example"]),
        seconds=sum(design["seconds"] for design in design_summaries),
        versions=sorted({version for design in design_summaries for version in design["versions"]}),
    )


def _measure_columns(rows: list[dict[str, Any]]) -> list[str]:
    columns = ["mean_matched"]
    for measure in MEASURES:
        columns += [measure, f"{measure}_mcse"]
    details = {name for row in rows for name in row if name.startswith("detail_")}
    return [*columns, *THEORY, "seconds", *sorted(details)]
