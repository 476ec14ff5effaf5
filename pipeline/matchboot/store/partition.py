"""One Parquet file: a range of replications of one design, for some of its cells."""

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


class Damaged(Exception):
    """A file in ``replications`` is not the whole partition that its name promises."""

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

    def read(self, columns: Sequence[str] | None = None) -> tuple[pa.Table, dict[str, Any]]:
        """Return the rows and the record of how they were made, after checking the bytes."""
        content = self.path.read_bytes()
        if len(content) != self.size or zlib.crc32(content) != self.checksum:
            raise Damaged(self.path, "its content does not match its checksum")
        file = pq.ParquetFile(pa.BufferReader(content))
        record = json.loads(file.metadata.metadata[b"matchboot"])
        return file.read(columns, use_threads=False).replace_schema_metadata(), record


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
    kept = {
        key: [record[key][at] for at in cells] for key in ("cells", "cell_seconds") if key in record
    }
    seconds = record["seconds"] * len(rows) / len(table)
    return rows, record | kept | {"start": start, "stop": stop, "seconds": seconds}


def stage(table: pa.Table, record: dict[str, Any], staging: Path) -> tuple[str, str]:
    """Write a partition into the staging folder. Return its name there, and its final name."""
    sink = pa.BufferOutputStream()
    table = table.replace_schema_metadata({"matchboot": json.dumps(record)})
    pq.write_table(table, sink, compression="zstd", use_dictionary=_FEW_VALUES)
    content = sink.getvalue().to_pybytes()
    group = digest(record["format"], record["seed"], record["cells"])
    span = f"{record['start']:08}-{record['stop']:08}"
    staged = uuid.uuid4().hex
    write_new(staging / staged, content)
    return staged, f"{span}-{group}-{len(content)}-{zlib.crc32(content):08x}.parquet"
