"""Reading Parquet and Feather files.

Here ``stored_names`` maps the name that the user gave each column to its name in the file.
"""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import feather as feather_files

from matchboot.data.table import RawTable, check_size, typed_table
from matchboot.data.unpacking import first_bytes
from matchboot.data.wanted import Wanted

# A timestamp in nanoseconds can hold only the years between these two.
_FIRST_NANOSECOND_YEAR = 1677
_LAST_NANOSECOND_YEAR = 2262


def parquet(path: Path, wanted: Wanted, source: str) -> RawTable:
    """Read a Parquet file."""
    with path.open("rb") as stream:
        file = pq.ParquetFile(stream, coerce_int96_timestamp_unit="us")  # to hold any year
        stored_names = wanted.stored_names(file.schema_arrow.names, source)
        check_size(file.metadata.num_rows, len(stored_names), source)
        data = file.read(list(dict.fromkeys(stored_names.values())))
    table = _table(data, file.schema_arrow, stored_names, source)
    table.was_misread = _was_misread(table, file.schema, stored_names)
    return table


def _was_misread(table: RawTable, schema: Any, stored_names: Mapping[str, str]) -> bool:
    """Whether a timestamp overflowed in an earlier release, which read INT96 as nanoseconds.

    This only makes that release's stored rows stale, and must not change: see ``RawTable``.
    """
    timestamps = {column.name for column in schema if column.physical_type == "INT96"}
    for name, stored_name in stored_names.items():
        if stored_name in timestamps:
            years = table.columns[name].dt.year
            if ((years <= _FIRST_NANOSECOND_YEAR) | (years >= _LAST_NANOSECOND_YEAR)).any():
                return True
    return False


def feather(path: Path, wanted: Wanted, source: str) -> RawTable:
    """Read a Feather file of either version, or an Arrow stream."""
    with pa.OSFile(os.fsencode(path)) as file:
        schema, batches = _open_batches(file, first_bytes(path))
        stored_names = wanted.stored_names(schema.names, source)
        data = _gather(batches, schema, list(dict.fromkeys(stored_names.values())), source)
        return _table(data, schema, stored_names, source)


def _open_batches(file: Any, start: bytes) -> tuple[Any, Iterable[Any]]:
    """Return the schema and the batches of rows of a file that has these first bytes."""
    if start.startswith(b"FEA1"):
        data = feather_files.read_table(file)
        return data.schema, data.to_batches()
    if start.startswith(b"ARRO"):
        reader = pa.ipc.open_file(file)
        return reader.schema, map(reader.get_batch, range(reader.num_record_batches))
    stream = pa.ipc.open_stream(file)
    return stream.schema, stream


def _gather(batches: Iterable[Any], schema: Any, names: list[str], source: str) -> Any:
    """Join some columns of the batches, and stop as soon as there are too many rows."""
    selected = []
    n_rows = 0
    for batch in batches:
        n_rows += len(batch)
        check_size(n_rows, len(names), source)
        selected.append(batch.select(names))
    return pa.Table.from_batches(selected, pa.schema([schema.field(name) for name in names]))


def _table(data: Any, schema: Any, stored_names: Mapping[str, str], source: str) -> RawTable:
    # Parquet stores a categorical of numbers as plain numbers, but pandas notes what it was.
    pandas_notes = (schema.pandas_metadata or {}).get("columns", ())
    categorical = {
        entry.get("field_name") for entry in pandas_notes if entry["pandas_type"] == "categorical"
    }
    columns = {}
    for name, stored_name in stored_names.items():
        column = data[stored_name].to_pandas(date_as_object=False, integer_object_nulls=True)
        columns[name] = column.astype("category") if stored_name in categorical else column
    return typed_table(source, columns)
