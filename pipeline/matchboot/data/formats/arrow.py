"""Parquet and Feather."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import feather as feather_files

from matchboot.data.table import RawTable, Wanted, check_size, numbered
from matchboot.data.unpacking import first_bytes


def parquet(path: Path, wanted: Wanted, source: str) -> RawTable:
    """Read a Parquet file."""
    with path.open("rb") as stream:
        file = pq.ParquetFile(stream, coerce_int96_timestamp_unit="us")  # ns end in 2262
        names = _names(file.schema_arrow, wanted, source)
        check_size(file.metadata.num_rows, len(names), source)
        found = file.read(list(dict.fromkeys(names.values())))
    table = _table(found, file.schema_arrow, names, source)
    stamps = {one.name for one in file.schema if one.physical_type == "INT96"}
    years = (table.columns[name].dt.year for name, stored in names.items() if stored in stamps)
    table.was_misread = any(((year <= 1677) | (year >= 2262)).any() for year in years)
    return table


def feather(path: Path, wanted: Wanted, source: str) -> RawTable:
    """Read a Feather file of either version, or an Arrow stream."""
    start = first_bytes(path)[:4]
    with pa.OSFile(os.fsencode(path)) as file:
        if start == b"FEA1":
            whole = feather_files.read_table(file)
            schema, batches = whole.schema, whole.to_batches()
        elif start == b"ARRO":
            reader = pa.ipc.open_file(file)
            schema, batches = reader.schema, map(reader.get_batch, range(reader.num_record_batches))
        else:
            batches = pa.ipc.open_stream(file)
            schema = batches.schema
        names = _names(schema, wanted, source)
        found = _gathered(batches, schema, list(dict.fromkeys(names.values())), source)
        return _table(found, schema, names, source)


def _gathered(batches: Iterable[Any], schema: Any, names: list[str], source: str) -> Any:
    kept, rows = [], 0
    for batch in batches:
        check_size(rows := rows + len(batch), len(names), source)
        kept.append(batch.select(names))
    return pa.Table.from_batches(kept, pa.schema([schema.field(name) for name in names]))


def _names(schema: Any, wanted: Wanted, source: str) -> dict[str, str]:
    return {name: schema.names[at] for name, at in wanted.find(schema.names, source).items()}


def _table(found: Any, schema: Any, names: dict[str, str], source: str) -> RawTable:
    """Parquet stores a categorical of numbers as plain numbers, and pandas notes what it was."""
    noted = (schema.pandas_metadata or {}).get("columns", ())
    categorical = {one.get("field_name") for one in noted if one["pandas_type"] == "categorical"}
    columns = {}
    for name, stored in names.items():
        column = found[stored].to_pandas(date_as_object=False, integer_object_nulls=True)
        columns[name] = column.astype("category") if stored in categorical else column
    return numbered(source, columns)
