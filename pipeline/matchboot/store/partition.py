"""One Parquet file: a range of replications of one design, for some of its cells."""

import contextlib
import json
import re
import uuid
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from matchboot.core.errors import RunError
from matchboot.core.labels import digest
from matchboot.core.version import __version__
from matchboot.store.folder import write_new
from matchboot.store.plan import FORMAT

SCHEMA = pa.schema(
    [
        *((name, pa.string()) for name in ("dgp", "estimator", "method")),
        ("n", pa.int64()),
        ("alpha", pa.float64()),
        *((name, pa.int64()) for name in ("replication", "n_treated", "n_control", "n_matched")),
        *((name, pa.float64()) for name in ("truth", "sample_truth", "estimate", "variance")),
        ("scale", pa.int64()),
        *((name, pa.float64()) for name in ("q025", "q05", "q95", "q975")),
        ("resample_size", pa.int64()),
        ("resamples_failed", pa.int64()),
        ("details", pa.map_(pa.string(), pa.float64())),
        ("error", pa.string()),
    ]
)

_NAME = re.compile(r"(\d{8})-(\d{8})-([0-9a-f]{16})-(\d+)-([0-9a-f]{8})\.parquet")
_FEW_VALUES = ["dgp", "estimator", "method", "n", "alpha", "truth", "error", "resample_size"]
_FEW_VALUES += ["n_treated", "n_control", "n_matched", "scale", "resamples_failed"]

Held = tuple[str, str, str]
"""A cell that a partition holds: its estimator, its method and its fingerprint."""


class Interruption(NamedTuple):
    """A row that failed because its code crashed, or ran into a time limit."""

    estimator: str
    method: str
    replication: int
    timeout: float | None  # None for a crash


class Contents(NamedTuple):
    """What a partition says of itself."""

    format: int
    seed: int
    design: str  # its key
    cells: list[Held]
    interruptions: list[Interruption]
    software: Sequence[str] = ()  # the packages that gave its rows, each with its version


class Damaged(Exception):
    """Something in ``replications`` is not the whole partition that its name and place promise."""

    def __init__(self, path: Path, reason: str) -> None:
        super().__init__(path, reason)
        self.path, self.reason = path, reason


class Partition(NamedTuple):
    """What a partition's name says: ``start-stop-group-size-checksum.parquet``."""

    path: Path
    start: int
    stop: int
    group: str  # a hash of the seed and the cells held
    size: int
    checksum: int

    @classmethod
    def at(cls, path: Path) -> "Partition":
        """Read a name."""
        parts = _NAME.fullmatch(path.name)
        if parts is None:
            raise Damaged(path, "matchboot did not give it this name")
        return cls(path, int(parts[1]), int(parts[2]), parts[3], int(parts[4]), int(parts[5], 16))

    def overlaps(self, span: range) -> bool:
        """Whether it holds any of these replications."""
        return self.start < span.stop and span.start < self.stop

    def read(self, columns: Sequence[str] | None = None) -> tuple[pa.Table, dict[str, Any]]:
        """Return the rows and the record of how they were made, after checking the bytes."""
        file = self._verified()
        record = json.loads(file.metadata.metadata[b"matchboot"])
        return file.read(columns, use_threads=False).replace_schema_metadata(), record

    def examine(self, *, verify: bool) -> Contents:
        """Hold the name to the file's own metadata. Without ``verify``, read only its end."""
        if not verify:
            with contextlib.suppress(Exception), pq.ParquetFile(self.path) as file:
                if (found := self._contents(file)).format == FORMAT:
                    return found
        try:  # anything odd gets the full check, which tells damage from a wrong name
            return self._contents(self._verified())
        except (pa.ArrowException, OSError, LookupError, TypeError, ValueError):
            raise Damaged(self.path, "matchboot did not write it") from None

    def _verified(self) -> Any:
        try:
            content = self.path.read_bytes()
        except FileNotFoundError:
            raise Damaged(self.path, "it has vanished") from None
        except OSError as error:
            raise RunError(f"Cannot read {self.path}: {error.strerror}. Mend that first.") from None
        if len(content) != self.size:
            raise Damaged(self.path, f"it has {len(content):,} bytes of {self.size:,}")
        if zlib.crc32(content) != self.checksum:
            raise Damaged(self.path, "its content does not match its checksum")
        return pq.ParquetFile(pa.BufferReader(content))

    def _contents(self, file: Any) -> Contents:
        record = json.loads(file.metadata.metadata[b"matchboot"])
        if record["format"] > FORMAT:
            return Contents(record["format"], 0, "", [], [])
        if (span := (record["start"], record["stop"])) != (self.start, self.stop):
            raise Damaged(self.path, f"it holds replications {span[0]} to {span[1] - 1}")
        rows = len(record["cells"]) * (self.stop - self.start)
        if _group_of(record) != self.group or file.metadata.num_rows != rows:
            raise Damaged(self.path, "it holds other cells than its name says")
        interruptions = [Interruption(*one) for one in record.get("interruptions", ())]
        design = digest(*_design_of(file))
        software = [f"numpy {record['numpy']}", *record.get("software", ())]
        return Contents(
            record["format"], record["seed"], design, record["cells"], interruptions, software
        )


def _design_of(file: Any) -> list[Any]:
    """Return the DGP, N and alpha: from the columns' statistics where Parquet has kept them."""
    names, rows = ("dgp", "n", "alpha"), file.metadata.row_group(0)
    found = [rows.column(SCHEMA.get_field_index(name)).statistics for name in names]
    if all(one is not None and (one.has_min_max or not one.num_values) for one in found):
        return [one.min for one in found]
    return [column[0].as_py() for column in file.read(names, use_threads=False).columns]


def _group_of(record: dict[str, Any]) -> str:
    return digest(record["format"], record["seed"], record["cells"])


def to_table(rows: Sequence[tuple[Any, ...]]) -> pa.Table:
    """Turn rows in the order of ``SCHEMA`` into a table. NaN becomes null."""
    columns = zip(zip(*rows, strict=True), SCHEMA.types, strict=True)
    arrays = [pa.array(values, kind, from_pandas=kind == pa.float64()) for values, kind in columns]
    return pa.Table.from_arrays(arrays, schema=SCHEMA)


def new_record(
    seed: int, cells: Sequence[Held], start: int, stop: int, seconds: float
) -> dict[str, Any]:
    """Describe rows that this process computed."""
    versions = {"format": FORMAT, "matchboot": __version__, "numpy": np.__version__}
    return versions | {
        "seed": seed,
        "cells": cells,
        "start": start,
        "stop": stop,
        "seconds": seconds,
    }


def part_of(
    table: pa.Table, record: dict[str, Any], cells: Sequence[int], start: int, stop: int
) -> tuple[pa.Table, dict[str, Any]]:
    """Return the rows and the record of some of a partition's cells, by place, and of a range."""
    length, skipped = record["stop"] - record["start"], start - record["start"]
    rows = pa.concat_tables([table.slice(at * length + skipped, stop - start) for at in cells])
    kept: dict[str, Any] = {
        key: [record[key][at] for at in cells] for key in ("cells", "cell_seconds") if key in record
    }
    if "interruptions" in record:
        keys = {tuple(cell[:2]) for cell in kept["cells"]}
        kept["interruptions"] = [
            one
            for one in record["interruptions"]
            if tuple(one[:2]) in keys and start <= one[2] < stop
        ]
    seconds = record["seconds"] * len(rows) / len(table)
    return rows, record | kept | {"start": start, "stop": stop, "seconds": seconds}


def encode(table: pa.Table, record: dict[str, Any]) -> tuple[bytes, str]:
    """Return a partition's content and its name."""
    sink = pa.BufferOutputStream()
    table = table.replace_schema_metadata({"matchboot": json.dumps(record)})
    pq.write_table(table, sink, compression="zstd", use_dictionary=_FEW_VALUES)
    content = sink.getvalue().to_pybytes()
    span = f"{record['start']:08}-{record['stop']:08}"
    return content, f"{span}-{_group_of(record)}-{len(content)}-{zlib.crc32(content):08x}.parquet"


def stage(content: bytes, staging: Path) -> str:
    """Write a partition into the staging folder, and return its name there."""
    write_new(staging / (staged := uuid.uuid4().hex), content)
    return staged
