"""R's .rds and .RData files. They are parsed as data, and no code in them runs."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import rdata

from matchboot.core import limits
from matchboot.core.errors import InputError
from matchboot.data.dates import SECONDS, SECONDS_A_DAY, from_days
from matchboot.data.formats import mice
from matchboot.data.table import RawTable, Unstacked, Wanted, check_size, numbered
from matchboot.data.unpacking import check_bytes, first_bytes

_CLASSES = ("data.frame", "factor", "Date", "POSIXct", "difftime", "integer64")
_LABELLED = ("haven_labelled", "labelled")
_ALIKE = {252: 251, 250: 251, 248: 249, 247: 249}  # R's types, and known ones of the same layout
_UNITS = {"secs": "seconds", "mins": "minutes"}  # R spells out the longer ones


class _Object(NamedTuple):
    """An R object of a class that matters here."""

    value: Any
    attributes: Mapping[str, Any]

    def is_a(self, name: str) -> bool:
        return name in self.attributes["class"]


class _Mids(NamedTuple):
    """The parts of mice's result that hold the data."""

    data: _Object  # before imputing
    imp: Mapping[str, Any]  # for each column, a data frame with a column for each imputation
    m: Any  # the number of imputations
    where: Any = None  # a matrix that marks the imputed cells; by default the missing ones


def read(path: Path, wanted: Wanted, source: str) -> RawTable:
    """Read the data frame, or the result of mice, that has the wanted columns."""
    check_bytes(path.stat().st_size, source, limits.UNSTREAMED_BYTES)
    is_workspace = first_bytes(path).startswith(b"RD")
    with warnings.catch_warnings(), _with_all_types():
        warnings.simplefilter("ignore")  # of classes that it does not know
        parsed = rdata.parser.parse_file(path, extension=".rda" if is_workspace else ".rds")
        classes = dict.fromkeys((*_CLASSES, *_LABELLED), _Object)
        converter = rdata.conversion.SimpleConverter(classes, default_encoding="utf-8")
        found = dict(_workspace(parsed, converter)) if is_workspace else _whole(parsed, converter)
    named = found if isinstance(found, dict) else {"": found}
    frames = {
        str(name): value
        for name, value in named.items()
        if isinstance(value, _Mids) or (isinstance(value, _Object) and value.is_a("data.frame"))
    }
    if not frames:
        raise InputError(f"{source} holds no data frame. In R: saveRDS(as.data.frame(x), 'x.rds')")
    headers = {name: _header(frame, wanted) for name, frame in frames.items()}
    chosen = wanted.choose(headers, source, "data frame")
    if len(frames) > 1:
        source += f", data frame {chosen}"
    frame = frames[chosen]
    header = headers[chosen]
    names = {name: header[at] for name, at in wanted.find(header, source).items()}
    if isinstance(frame, _Mids):
        return _from_mids(frame, names, wanted, source)
    return _table(frame, names, wanted, source)


def _header(frame: _Object | _Mids, wanted: Wanted) -> list[str]:
    if isinstance(frame, _Object):
        return list(map(str, frame.attributes["names"]))
    header = _header(frame.data, wanted)
    if wanted.asks_for(mice.NUMBER):
        header += [name for name in (mice.NUMBER, mice.UNIT) if name not in header]
    return header


def _from_mids(mids: _Mids, names: Mapping[str, str], wanted: Wanted, source: str) -> RawTable:
    """Return the imputations stacked if .imp is asked for, and else the data before imputing."""
    stored = {name: key for name, key in names.items() if key in mids.data.value}
    header = _header(mids.data, wanted)
    count = int(mids.m[0])
    table = _table(mids.data, stored, wanted, source)
    imputations = {}
    for name in table.columns:
        draws = mids.imp.get(stored[name])
        if isinstance(draws, _Object):
            imputations[name] = [_column(draw, name, source) for draw in draws.value.values()]
    if not wanted.asks_for(mice.NUMBER):
        imputed = frozenset(name for name, draws in imputations.items() if draws[0].notna().any())
        if count > 1:
            table.unstacked = Unstacked(mice.NUMBER, count, imputed)
        return table
    rows = len(table.places)
    check_size(rows * count, len(names), source)
    for name, column in table.columns.items():
        if name not in imputations or imputations[name][0].empty:
            table.columns[name] = pd.concat([column] * count, ignore_index=True)
            continue
        is_imputed = column.isna().to_numpy()
        if mids.where is not None:
            is_imputed = np.asarray(mids.where, dtype=bool)[:, header.index(stored[name])]
        table.columns[name] = mice.completed(column, is_imputed, imputations[name])
    added = mice.numbering(rows, count)
    table.columns |= {name: added[key] for name, key in names.items() if name not in stored}
    table.places = pd.RangeIndex(1, rows * count + 1)
    return table


def _table(frame: _Object, names: Mapping[str, str], wanted: Wanted, source: str) -> RawTable:
    """Return some columns of a data frame. ``names`` gives the name of each in the file."""
    vectors = {name: frame.value[key] for name, key in names.items()}
    columns = {}
    for name, vector in vectors.items():
        try:
            columns[name] = _column(vector, name, source)
        except InputError:
            if wanted.everything or wanted.asks_for(name):
                raise
    table = numbered(source, columns)
    check_size(len(table.places), len(vectors), source)
    for name, vector in vectors.items():
        if isinstance(vector, _Object) and vector.is_a("difftime"):
            table.time_units[name] = _unit(vector)
        labels = vector.attributes.get("labels") if isinstance(vector, _Object) else None
        if labels is not None and labels.dtype.kind in "iuf" and hasattr(labels, "dims"):
            texts = map(str, labels[labels.dims[0]].to_numpy())
            table.labels[name] = dict(zip(map(float, labels.to_numpy()), texts, strict=True))
    return table


def _unit(difftime: _Object) -> str:
    unit = str(difftime.attributes["units"][0])
    return _UNITS.get(unit, unit)


def _with_all_types() -> contextlib.AbstractContextManager[object]:
    """Let the parser pass over the types that it lacks, which occur in fitted models."""
    module = rdata.parser._parser
    parse = module.parse_r_object_info
    return mock.patch.object(module, "parse_r_object_info", lambda n: parse(_ALIKE.get(n, n)))


def _whole(parsed: Any, converter: Any) -> Any:
    """Convert the one object of an .rds file."""
    return _as_mids(parsed.object, converter) or converter.convert(parsed)


def _as_mids(node: Any, converter: Any) -> _Mids | None:
    """Convert the data of mice's result. Its calls and formulas cannot be converted."""
    if node.info.type != rdata.parser.RObjectType.VEC or node.attributes is None:
        return None
    attributes = converter.convert(node.attributes)
    if "mids" not in attributes.get("class", ()):
        return None
    parts = zip(map(str, attributes["names"]), node.value, strict=True)
    return _Mids(**{name: converter.convert(part) for name, part in parts if name in _Mids._fields})


def _workspace(parsed: Any, converter: Any) -> Iterator[tuple[str, Any]]:
    """Yield the lists of a workspace by name. It may hold models and functions too."""
    node, kinds = parsed.object, rdata.parser.RObjectType
    while node.info.type == kinds.LIST:
        value, name = node.value[0], node.tag.referenced_object or node.tag
        if value.info.type == kinds.VEC:
            with contextlib.suppress(AssertionError, NotImplementedError):
                converted = _as_mids(value, converter) or converter.convert(value)
                yield name.value.value.decode(errors="replace"), converted
        node = node.value[1]


def _column(vector: Any, name: str, source: str) -> "pd.Series[Any]":
    if not isinstance(vector, _Object):
        return _plain(vector, name, source)
    column, attributes = _plain(vector.value, name, source), vector.attributes
    if vector.is_a("factor"):
        levels = pd.Categorical([None, *attributes["levels"]])
        return pd.Series(levels[column.fillna(0).to_numpy(np.int64)])
    if vector.is_a("Date") or vector.is_a("POSIXct"):
        return from_days(column.to_numpy(float) / (1 if vector.is_a("Date") else SECONDS_A_DAY))
    if vector.is_a("difftime"):
        seconds = column * SECONDS[_unit(vector)]
        return pd.Series(pd.to_timedelta(seconds, unit="s"))
    if vector.is_a("integer64"):
        whole = column.to_numpy().view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    if "na_range" in attributes:  # SPSS's declared missing values, as haven keeps them
        column = column.mask(column.between(*attributes["na_range"]))
    return column.mask(column.isin(np.asarray(attributes.get("na_values", ()))))


def _plain(vector: Any, name: str, source: str) -> "pd.Series[Any]":
    values = vector.to_numpy() if hasattr(vector, "dims") else vector
    if not isinstance(values, np.ndarray) or values.size != len(values):
        raise InputError(f"{source}, column {name!r}: it is a list or a matrix. Make it a vector.")
    values = values.ravel()  # scale() gives a matrix of one column
    if np.ma.isMaskedArray(values) and values.dtype.kind in "bi":
        return pd.Series(np.ma.filled(values.astype(np.float64), np.nan))
    if values.dtype.kind in "UO":
        return pd.Series(values.tolist(), dtype="string")
    return pd.Series(values)
