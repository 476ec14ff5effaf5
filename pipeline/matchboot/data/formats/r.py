"""Reading a data frame, or a result of mice, from R's .rds and .RData files.

Here ``stored_names`` maps the name that the user gave each column to its name in the file.

mice is R's package for multiple imputation, and its result has the class ``mids``.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from matchboot.core import limits
from matchboot.core.errors import InputError
from matchboot.data.formats import mice
from matchboot.data.formats.r_objects import (
    ClassedObject,
    Mids,
    as_column,
    data_frames,
    time_unit,
    value_labels,
)
from matchboot.data.table import RawTable, Unstacked, check_size, typed_table
from matchboot.data.unpacking import check_bytes
from matchboot.data.wanted import Wanted


def read(path: Path, wanted: Wanted, source: str) -> RawTable:
    """Read the data frame, or the result of mice, that has the wanted columns."""
    check_bytes(path.stat().st_size, source, limit=limits.UNSTREAMED_BYTES)
    frames = data_frames(path)
    if not frames:
        raise InputError(f"{source} holds no data frame. In R: saveRDS(as.data.frame(x), 'x.rds')")
    headers = {name: _header(frame, wanted) for name, frame in frames.items()}
    chosen = wanted.choose_sheet(headers, source, "data frame")
    if len(frames) > 1:
        source += f", data frame {chosen}"
    frame = frames[chosen]
    stored_names = wanted.stored_names(headers[chosen], source)
    if isinstance(frame, Mids):
        return _from_mids(frame, stored_names, wanted, source)
    return _from_data_frame(frame, stored_names, wanted, source)


def _header(frame: ClassedObject | Mids, wanted: Wanted) -> list[str]:
    """Return the names of the columns, with those that stacking the imputations would add."""
    if isinstance(frame, ClassedObject):
        return list(map(str, frame.attributes["names"]))
    header = _header(frame.data, wanted)
    if wanted.asks_for(mice.NUMBER):
        header += [name for name in (mice.NUMBER, mice.UNIT) if name not in header]
    return header


def _from_data_frame(
    frame: ClassedObject, stored_names: Mapping[str, str], wanted: Wanted, source: str
) -> RawTable:
    vectors = {name: frame.value[stored_name] for name, stored_name in stored_names.items()}
    columns = {}
    for name, vector in vectors.items():
        try:
            columns[name] = as_column(vector, name, source)
        except InputError:  # a column that only the checks look at may be left out
            if wanted.everything or wanted.asks_for(name):
                raise
    table = typed_table(source, columns)
    check_size(len(table.places), len(vectors), source)
    for name, vector in vectors.items():
        if not isinstance(vector, ClassedObject):
            continue
        if "label" in vector.attributes:
            table.variable_labels[name] = str(vector.attributes["label"][0])
        if vector.is_a("difftime"):
            table.time_units[name] = time_unit(vector)
        labels = value_labels(vector)
        if labels is not None:
            table.labels[name] = labels
    return table


def _from_mids(
    mids: Mids, stored_names: Mapping[str, str], wanted: Wanted, source: str
) -> RawTable:
    """Return the imputations stacked if .imp is asked for, and else the data before imputing."""
    in_data = {name: stored for name, stored in stored_names.items() if stored in mids.data.value}
    table = _from_data_frame(mids.data, in_data, wanted, source)
    n_imputations = int(mids.m[0])
    imputations = _imputed_values(mids, {name: in_data[name] for name in table.columns}, source)
    if not wanted.asks_for(mice.NUMBER):
        imputed = frozenset(name for name, draws in imputations.items() if draws[0].notna().any())
        if n_imputations > 1:
            table.unstacked = Unstacked(mice.NUMBER, n_imputations, imputed)
        return table
    n_rows = len(table.places)
    check_size(n_rows * n_imputations, len(stored_names), source)
    header = _header(mids.data, wanted)
    for name, column in table.columns.items():
        if name not in imputations or imputations[name][0].empty:
            table.columns[name] = pd.concat([column] * n_imputations, ignore_index=True)
            continue
        is_imputed = column.isna().to_numpy()
        if mids.where is not None:
            is_imputed = np.asarray(mids.where, dtype=bool)[:, header.index(in_data[name])]
        table.columns[name] = mice.completed(column, is_imputed, imputations[name])
    numbering = mice.numbering(n_rows, n_imputations)
    for name, stored_name in stored_names.items():
        if name not in in_data:
            table.columns[name] = numbering[stored_name]
    table.places = pd.RangeIndex(1, n_rows * n_imputations + 1)
    return table


def _imputed_values(
    mids: Mids, stored_names: Mapping[str, str], source: str
) -> dict[str, list["pd.Series[Any]"]]:
    """Return for each column, and for each imputation, the values of its imputed rows."""
    imputations = {}
    for name, stored_name in stored_names.items():
        draws = mids.imp.get(stored_name)
        if isinstance(draws, ClassedObject):
            imputations[name] = [as_column(draw, name, source) for draw in draws.value.values()]
    return imputations
