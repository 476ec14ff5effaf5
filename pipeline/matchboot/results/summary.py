"""The summary: a row for each cell, computed design by design and cached."""

import contextlib
import json
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from matchboot.core.arrays import Floats
from matchboot.core.errors import MatchbootWarning
from matchboot.core.intervals import END_PREFIXES, OWN_ESTIMATE
from matchboot.core.labels import digest, format_value
from matchboot.core.paths import quoted
from matchboot.core.version import __version__
from matchboot.results.export import to_csv
from matchboot.results.measures import MEASURES, THEORY, measure_all
from matchboot.results.measures.base import standard_error
from matchboot.results.rows import INPUTS, usable, warnings_in
from matchboot.store.checksummed_json import seal, unseal
from matchboot.store.folder import Folder, write_whole
from matchboot.store.inventory import Inventory
from matchboot.store.partition import Damaged
from matchboot.store.plan import Cell, Design, Plan

KEYS = ["dgp", "estimator", "method", "n", "alpha"]
_TARGETS = ("population", "sample")
_COUNTS = ["replications", "failures", "warnings", "complete", "same_sample"]
_COUNTS += ["own_estimate", "own_interval"]
_REVISION = 2  # of the measures' definitions; raising it discards every cached summary
_ROWS_IN_MEMORY = 2_000_000


class Summary(NamedTuple):
    """A study's measures, and what else its rows say."""

    plan: Plan
    frame: pd.DataFrame
    failures: pd.DataFrame  # a row for each cell and cause, with a count and an example
    warned: pd.DataFrame  # a row for each cell in which code warned, likewise
    seconds: float  # of computing
    versions: list[str]  # of the software that computed the rows


def read_cells(
    inventory: Inventory,
    design: Design,
    cells: Sequence[Cell],
    columns: Sequence[str] | None,
    on_damage: Callable[[Damaged], None],
) -> tuple[dict[tuple[str, str], pa.Table], list[dict[str, Any]]]:
    """Read some cells' rows, reporting and leaving out any partition that is damaged."""
    while True:
        try:
            return inventory.read(design, cells, columns)
        except Damaged as damage:
            inventory.leave_out(damage)
            on_damage(damage)


def compute_summary(inventory: Inventory, on_damage: Callable[[Damaged], None]) -> Summary:
    """Summarise what a folder holds of its plan."""
    folder, plan = inventory.folder, inventory.plan
    for damage in inventory.damaged:
        on_damage(damage)
    path, cached = folder.work / "summary.json", dict[str, Any]()
    with contextlib.suppress(OSError, ValueError, TypeError, AttributeError):
        stored = json.loads(path.read_bytes())
        cached = stored if unseal(stored) else {}
    current, results = {}, []
    for design in plan.designs:
        result = cached.get(_signature(inventory, design)) or _design(inventory, design, on_damage)
        current[_signature(inventory, design)] = result
        results.append(result)
    if current.keys() != cached.keys():
        with contextlib.suppress(OSError):  # a read-only folder still has a summary
            folder.make(folder.work)
            write_whole(path, seal(current))
    return _assemble(plan, results)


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


def _signature(inventory: Inventory, design: Design) -> str:
    """Name all that a design's measures depend on. A file's name holds its checksum."""
    files = [
        (one.path.name, sorted(inventory.repeated.get(one, {}).items()))
        for one in inventory.serving(design)
    ]
    cells = [(*c.key, c.fingerprint, sorted(c.equivalents), c.conditional) for c in design.cells]
    definitions = [__version__, _REVISION, _COUNTS, list(MEASURES)]
    return digest(*definitions, design.key, design.replications, cells, files)


def _design(
    inventory: Inventory, design: Design, on_damage: Callable[[Damaged], None]
) -> dict[str, Any]:
    rows, records = [], dict[str, dict[str, Any]]()
    at_once = max(1, _ROWS_IN_MEMORY // design.replications)
    for first in range(0, len(design.cells), at_once):
        cells = design.cells[first : first + at_once]
        tables, read = read_cells(inventory, design, cells, INPUTS, on_damage)
        records |= {digest(record): record for record in read}
        rows += [_cell(tables[cell.key], cell) for cell in cells]
    seconds, samples = _seconds(list(records.values())), {r.get("sample") for r in records.values()}
    is_same = len(samples) == 1 and None not in samples
    return {
        "cells": [
            row
            | {"seconds": seconds.get(cell.key), "same_sample": is_same and row["replications"] > 1}
            for row, cell in zip(rows, design.cells, strict=True)
        ],
        "seconds": sum(record["seconds"] for record in records.values()),
        "versions": sorted(
            {"matchboot {matchboot}, NumPy {numpy}".format(**r) for r in records.values()}
            | {name for record in records.values() for name in record.get("software", ())}
        ),
    }


def _seconds(records: list[dict[str, Any]]) -> dict[tuple[str, str], float]:
    """Return each cell's mean seconds for a replication, over the partitions that record them."""
    totals, counts = Counter[tuple[str, str]](), Counter[tuple[str, str]]()
    for record in records:
        for cell, seconds in zip(record["cells"], record.get("cell_seconds", ()), strict=False):
            totals[cell[0], cell[1]] += seconds * (record["stop"] - record["start"])
            counts[cell[0], cell[1]] += record["stop"] - record["start"]
    return {key: totals[key] / count for key, count in counts.items()}


def _details(details: Mapping[str, Floats]) -> dict[str, float | None]:
    """Return the mean of each of a cell's details and its SE, over the rows that have it."""
    means = {}
    for name, column in details.items():
        if name == OWN_ESTIMATE or name.startswith(END_PREFIXES):
            continue
        values = np.nan_to_num(column) if name == "dropped" else column[~np.isnan(column)]
        if len(values):
            with np.errstate(invalid="ignore"):
                means[f"detail_{name}"] = values.mean()
            means[f"detail_{name}_mcse"] = standard_error(values)
    return {name: float(value) if np.isfinite(value) else None for name, value in means.items()}


def _cell(table: pa.Table, cell: Cell) -> dict[str, Any]:
    errors = table["error"].drop_null().to_pylist()
    rows = usable(table, conditional=cell.conditional)
    examples = dict(error.split(": ", 1) for error in reversed(errors))
    counts = Counter(error.partition(": ")[0] for error in errors)
    warned = Counter(warnings_in(table).values())
    return {
        "replications": len(table),
        "failures": len(errors),
        "warnings": warned.total(),
        "warning": max(warned, key=warned.__getitem__, default=None),
        "own_estimate": rows.has_own_estimate,
        "own_interval": bool(rows.has_own_interval.any()),
        "mean_matched": float(rows["n_matched"].mean()) if len(table) > len(errors) else None,
        **measure_all(rows),
        **_details(rows.details),
        "causes": [(code, count, examples[code]) for code, count in sorted(counts.items())],
    }


def parameters_of(plan: Plan) -> pd.DataFrame:
    """Return the summary's first columns: what each cell is."""
    keys, parameters = [], []
    for design, cell in plan.cells():
        parts = (design.dgp, cell.estimator, cell.method)
        alpha = np.nan if design.alpha is None else design.alpha
        labels, names = ([getattr(part, key) for part in parts] for key in ("label", "name"))
        keys.append((*labels, design.n, alpha, alpha / (1 + alpha), *names))
        own = design.dgp.columns | cell.estimator.columns | cell.method.columns
        own = {
            k: v
            for k, v in own.items()
            if k != "estimator_estimand" and not (k == "method_target" and v in _TARGETS)
        }
        estimand = cell.estimator.parameters.get("estimand", "att")
        parameters.append(own | {"estimand": estimand, "target": _TARGETS[cell.conditional]})
    frame = pd.DataFrame(
        keys, columns=[*KEYS, "share", "dgp_name", "estimator_name", "method_name"]
    )
    frame["share"] = frame["share"].round(10)
    columns = {
        name: _column([row.get(name) for row in parameters], name)
        for name in dict.fromkeys(name for row in parameters for name in row)
    }
    columns["conditional"] = pd.Series([cell.conditional for _, cell in plan.cells()])
    return pd.concat([frame, pd.DataFrame(columns)], axis=1)


def _assemble(plan: Plan, results: list[dict[str, Any]]) -> Summary:
    parameters = parameters_of(plan)
    measures = []
    failures = []
    warned = []
    rows: Iterator[dict[str, Any]] = (cell for result in results for cell in result["cells"])
    keys = parameters[KEYS].itertuples(index=False)
    for (design, cell), key, row in zip(plan.cells(), keys, rows, strict=True):
        # Theory is about the estimator's estimate, and says nothing of a method's own.
        theory = {} if row["own_estimate"] else cell.theory
        measures.append(row | theory | {"complete": row["replications"] == design.replications})
        failures += [(*key, *cause) for cause in row["causes"]]
        if row["warnings"]:
            warned.append((*key, row["warnings"], row["warning"]))
    numbers = ["mean_matched", *(n for m in MEASURES for n in (m, f"{m}_mcse")), *THEORY]
    numbers += ["seconds", *sorted({k for row in measures for k in row if k.startswith("detail_")})]
    frames = [
        parameters,
        pd.DataFrame(measures, columns=_COUNTS),
        pd.DataFrame(measures, columns=numbers).astype(np.float64),
    ]
    return Summary(
        plan,
        pd.concat(frames, axis=1),
        pd.DataFrame(failures, columns=[*KEYS, "cause", "count", "example"]),
        pd.DataFrame(warned, columns=[*KEYS, "count", "example"]),
        sum(result["seconds"] for result in results),
        sorted({version for result in results for version in result["versions"]}),
    )


def _column(values: list[Any], name: str) -> "pd.Series[Any]":
    """Give a parameter's column one type."""
    types = {type(value) for value in values if value is not None}
    if types == {bool}:
        return pd.Series(values, dtype="boolean")
    if types <= {int, float} and not name.endswith("_rule"):
        whole = types == {int} and None not in values
        return pd.Series(values, dtype="int64" if whole else "float64")
    texts = [value if isinstance(value, str | None) else format_value(value) for value in values]
    return pa.array(texts, pa.string()).to_pandas()  # type: ignore[no-any-return]
