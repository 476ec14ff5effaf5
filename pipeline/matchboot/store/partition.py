"""A partition: one Parquet file with a range of replications, for some cells of one design.

The file holds its cells one after another, each over the whole range. Its metadata holds a
*record*, which is a JSON object that says how the rows were made (see ``new_record``). The file's
name repeats the main facts of the record, and adds the size and the checksum of the bytes.
"""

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
        ("dgp", pa.string()),
        ("estimator", pa.string()),
        ("method", pa.string()),
        ("n", pa.int64()),
        ("alpha", pa.float64()),
        ("replication", pa.int64()),
        ("n_treated", pa.int64()),
        ("n_control", pa.int64()),
        ("n_matched", pa.int64()),
        ("truth", pa.float64()),
        ("sample_truth", pa.float64()),
        ("estimate", pa.float64()),
        ("variance", pa.float64()),
        ("scale", pa.int64()),
        ("q025", pa.float64()),
        ("q05", pa.float64()),
        ("q95", pa.float64()),
        ("q975", pa.float64()),
        ("resample_size", pa.int64()),
        ("resamples_failed", pa.int64()),
        ("details", pa.map_(pa.string(), pa.float64())),
        ("error", pa.string()),
    ]
)

_FILE_NAME = re.compile(
    r"(?P<start>\d{8})-(?P<stop>\d{8})-(?P<group>[0-9a-f]{16})"
    r"-(?P<size>\d+)-(?P<checksum>[0-9a-f]{8})\.parquet"
)

_DICTIONARY_COLUMNS = [
    "dgp",
    "estimator",
    "method",
    "n",
    "alpha",
    "truth",
    "error",
    "resample_size",
    "n_treated",
    "n_control",
    "n_matched",
    "scale",
    "resamples_failed",
]
"""The columns that have few distinct values, which Parquet stores best with a dictionary."""

StoredCell = tuple[str, str, str]
"""A cell as a record lists it: the labels of its estimator and method, and its fingerprint."""


class Interruption(NamedTuple):
    """A row that failed because its code crashed, or ran into a time limit."""

    estimator: str
    method: str
    replication: int
    timeout: float | None  # the time limit in seconds, or None for a crash

    @property
    def cell_key(self) -> tuple[str, str]:
        """The key of the row's cell, as in ``Cell.key``."""
        return self.estimator, self.method


class Contents(NamedTuple):
    """What a partition's metadata says of it."""

    format: int
    seed: int
    design: str  # the design's key
    cells: list[StoredCell]
    interruptions: list[Interruption]
    software: Sequence[str] = ()  # the packages that gave the rows, each with its version


class Damaged(Exception):
    """Something in ``replications`` is not the whole partition that its name and place promise."""

    def __init__(self, path: Path, reason: str) -> None:
        super().__init__(path, reason)
        self.path = path
        self.reason = reason


class Partition(NamedTuple):
    """What a partition's name says: ``start-stop-group-size-checksum.parquet``."""

    path: Path
    start: int  # the first replication
    stop: int  # one past the last replication
    group: str  # a hash of the format, the seed and the cells
    size: int  # in bytes
    checksum: int  # the CRC-32 of the bytes

    @classmethod
    def at(cls, path: Path) -> "Partition":
        """Parse a file's name, without opening the file."""
        name = _FILE_NAME.fullmatch(path.name)
        if name is None:
            raise Damaged(path, "matchboot did not give it this name")
        return cls(
            path=path,
            start=int(name["start"]),
            stop=int(name["stop"]),
            group=name["group"],
            size=int(name["size"]),
            checksum=int(name["checksum"], 16),
        )

    def overlaps(self, span: range) -> bool:
        """Whether the partition holds any of these replications."""
        return self.start < span.stop and span.start < self.stop

    def read(self, columns: Sequence[str] | None = None) -> tuple[pa.Table, dict[str, Any]]:
        """Return the rows and the record of how they were made, after checking the bytes."""
        file = self._open_verified()
        record = _record_of(file)
        return file.read(columns, use_threads=False).replace_schema_metadata(), record

    def examine(self, *, verify: bool) -> Contents:
        """Return the file's metadata, or raise ``Damaged`` if it disagrees with the file's name.

        Without ``verify``, only the end of a sound file is read, where Parquet keeps the metadata.
        """
        if not verify:
            with contextlib.suppress(Exception), pq.ParquetFile(self.path) as file:
                contents = self._checked_contents(file)
                if contents.format == FORMAT:
                    return contents
        # Anything odd gets the full check, which tells damaged bytes from a wrong name.
        try:
            return self._checked_contents(self._open_verified())
        except (pa.ArrowException, OSError, LookupError, TypeError, ValueError):
            raise Damaged(self.path, "matchboot did not write it") from None

    def _open_verified(self) -> Any:
        """Read the bytes, check their size and checksum, and return them as a ``ParquetFile``."""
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

    def _checked_contents(self, file: Any) -> Contents:
        record = _record_of(file)
        if record["format"] > FORMAT:
            # Nothing else in a later format can be relied on. The caller refuses the folder.
            return Contents(record["format"], seed=0, design="", cells=[], interruptions=[])

        start = record["start"]
        stop = record["stop"]
        if start != self.start or stop != self.stop:
            raise Damaged(self.path, f"it holds replications {start} to {stop - 1}")
        expected_rows = len(record["cells"]) * (self.stop - self.start)
        if _group_of(record) != self.group or file.metadata.num_rows != expected_rows:
            raise Damaged(self.path, "it holds other cells than its name says")
        return Contents(
            format=record["format"],
            seed=record["seed"],
            design=_design_key_of(file),
            cells=record["cells"],
            interruptions=_interruptions_of(record),
            software=[f"numpy {record['numpy']}", *record.get("software", ())],
        )


def _record_of(file: Any) -> dict[str, Any]:
    record: dict[str, Any] = json.loads(file.metadata.metadata[b"matchboot"])
    return record


def _interruptions_of(record: dict[str, Any]) -> list[Interruption]:
    return [Interruption._make(fields) for fields in record.get("interruptions", ())]


def _design_key_of(file: Any) -> str:
    """Return the ``Design.key`` of a file's rows, which all have the same DGP, N and alpha.

    The three values come from the columns' statistics where Parquet has kept those, which saves
    reading the rows.
    """
    names = ("dgp", "n", "alpha")
    row_group = file.metadata.row_group(0)
    statistics = [row_group.column(SCHEMA.get_field_index(name)).statistics for name in names]
    # A column of nulls has no minimum. Its ``min`` is None, which is also its value.
    has_statistics = all(
        column is not None and (column.has_min_max or not column.num_values)
        for column in statistics
    )
    if has_statistics:
        dgp, n, alpha = (column.min for column in statistics)
    else:
        table = file.read(names, use_threads=False)
        dgp, n, alpha = (column[0].as_py() for column in table.columns)
    return digest(dgp, n, alpha)


def _group_of(record: dict[str, Any]) -> str:
    return digest(record["format"], record["seed"], record["cells"])


def to_table(rows: Sequence[tuple[Any, ...]]) -> pa.Table:
    """Turn rows with their fields in the order of ``SCHEMA`` into a table. NaN becomes null."""
    columns = zip(*rows, strict=True)
    arrays = []
    for values, column_type in zip(columns, SCHEMA.types, strict=True):
        nan_is_null = column_type == pa.float64()
        arrays.append(pa.array(values, column_type, from_pandas=nan_is_null))
    return pa.Table.from_arrays(arrays, schema=SCHEMA)


def new_record(
    seed: int, cells: Sequence[StoredCell], start: int, stop: int, seconds: float
) -> dict[str, Any]:
    """Return the record of rows that this process computed in so many ``seconds``."""
    return {
        "format": FORMAT,
        "matchboot": __version__,
        "numpy": np.__version__,
        "seed": seed,
        "cells": cells,
        "start": start,
        "stop": stop,
        "seconds": seconds,
    }


def cell_keys_of(record: dict[str, Any]) -> list[tuple[str, str]]:
    """Return the keys of a record's cells, in the order of the file."""
    return [(estimator, method) for estimator, method, _ in record["cells"]]


def part_of(
    table: pa.Table, record: dict[str, Any], cell_positions: Sequence[int], start: int, stop: int
) -> tuple[pa.Table, dict[str, Any]]:
    """Return the rows and the record of some cells of a partition, over part of its range.

    The new record gets a share of the partition's seconds, in proportion to its rows.
    """
    rows_per_cell = record["stop"] - record["start"]
    skipped_rows = start - record["start"]
    pieces = [
        table.slice(position * rows_per_cell + skipped_rows, stop - start)
        for position in cell_positions
    ]
    rows = pa.concat_tables(pieces)

    part_record = dict(record)
    for key in ("cells", "cell_seconds"):
        if key in record:
            part_record[key] = [record[key][position] for position in cell_positions]
    if "interruptions" in record:
        kept_cells = set(cell_keys_of(part_record))
        part_record["interruptions"] = [
            list(interruption)
            for interruption in _interruptions_of(record)
            if interruption.cell_key in kept_cells and start <= interruption.replication < stop
        ]
    part_record["start"] = start
    part_record["stop"] = stop
    part_record["seconds"] = record["seconds"] * len(rows) / len(table)
    return rows, part_record


def encode(table: pa.Table, record: dict[str, Any]) -> tuple[bytes, str]:
    """Return a partition's bytes and its file name."""
    sink = pa.BufferOutputStream()
    table = table.replace_schema_metadata({"matchboot": json.dumps(record)})
    pq.write_table(table, sink, compression="zstd", use_dictionary=_DICTIONARY_COLUMNS)
    content = sink.getvalue().to_pybytes()
    span = f"{record['start']:08}-{record['stop']:08}"
    name = f"{span}-{_group_of(record)}-{len(content)}-{zlib.crc32(content):08x}.parquet"
    return content, name


def stage(content: bytes, staging: Path) -> str:
    """Write a partition into the staging folder under a random name, and return that name."""
    staged_name = uuid.uuid4().hex
    write_new(staging / staged_name, content)
    return staged_name
