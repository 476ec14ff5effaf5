"""Parsing a file of R into its data frames, and converting R's vectors to pandas columns.

A file is parsed as data, and no code in it runs.
"""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import rdata

from matchboot.compat.rdata_internals import parsing_all_types
from matchboot.core.errors import InputError
from matchboot.data.dates import SECONDS, SECONDS_A_DAY, from_days
from matchboot.data.unpacking import first_bytes

_CLASSES = (  # R's classes whose attributes are needed
    "data.frame",
    "factor",
    "Date",
    "POSIXct",
    "difftime",
    "integer64",
    "haven_labelled",
    "labelled",
)
_SHORT_UNITS = {"secs": "seconds", "mins": "minutes"}  # R spells out the longer units


class ClassedObject(NamedTuple):
    """An R object of a class that matters here, with its attributes."""

    value: Any
    attributes: Mapping[str, Any]

    def is_a(self, class_name: str) -> bool:
        """Whether the object has this class, as R's ``inherits`` would say."""
        return class_name in self.attributes["class"]


class Mids(NamedTuple):
    """The parts of a result of mice that hold the data, under mice's own names."""

    data: ClassedObject  # before imputing
    imp: Mapping[str, Any]  # for each column, a data frame with a column for each imputation
    m: Any  # the number of imputations, as a vector of length 1
    where: Any = None  # a matrix that marks the imputed cells; by default the missing cells


def data_frames(path: Path) -> dict[str, ClassedObject | Mids]:
    """Return a file's data frames and results of mice by name. A lone object has the name ""."""
    is_workspace = first_bytes(path).startswith(b"RD")
    with warnings.catch_warnings(), parsing_all_types():
        warnings.simplefilter("ignore")  # they concern classes that rdata does not know
        parsed = rdata.parser.parse_file(path, extension=".rda" if is_workspace else ".rds")
        constructors = dict.fromkeys(_CLASSES, ClassedObject)
        converter = rdata.conversion.SimpleConverter(constructors, default_encoding="utf-8")
        if is_workspace:
            objects = dict(_lists_in_workspace(parsed, converter))
        else:
            content = _as_mids(parsed.object, converter) or converter.convert(parsed)
            objects = content if isinstance(content, dict) else {"": content}
    return {str(name): value for name, value in objects.items() if _holds_table(value)}


def _holds_table(value: object) -> bool:
    if isinstance(value, ClassedObject):
        return value.is_a("data.frame")
    return isinstance(value, Mids)


def _as_mids(node: Any, converter: Any) -> Mids | None:
    """Convert the data of a result of mice, or return None for any other object.

    The result's calls and formulas are skipped, since rdata cannot convert them.
    """
    if node.info.type != rdata.parser.RObjectType.VEC or node.attributes is None:
        return None
    attributes = converter.convert(node.attributes)
    if "mids" not in attributes.get("class", ()):
        return None
    parts = zip(map(str, attributes["names"]), node.value, strict=True)
    fields = {name: converter.convert(part) for name, part in parts if name in Mids._fields}
    return Mids(**fields)


def _lists_in_workspace(parsed: Any, converter: Any) -> Iterator[tuple[str, Any]]:
    """Yield by name the lists in a workspace that can be converted. A data frame is a list.

    The workspace is a chain of nodes, each of which holds an object and the next node.
    """
    types = rdata.parser.RObjectType
    node = parsed.object
    while node.info.type == types.LIST:
        content, next_node = node.value
        symbol = node.tag.referenced_object or node.tag
        if content.info.type == types.VEC:
            with contextlib.suppress(AssertionError, NotImplementedError):  # as for a fitted model
                converted = _as_mids(content, converter) or converter.convert(content)
                yield symbol.value.value.decode(errors="replace"), converted
        node = next_node


def time_unit(difftime: ClassedObject) -> str:
    """Return the unit of a vector of durations, as a key of ``SECONDS``."""
    unit = str(difftime.attributes["units"][0])
    return _SHORT_UNITS.get(unit, unit)


def value_labels(vector: ClassedObject) -> dict[float, str] | None:
    """Return the labels of a vector's numeric codes, as the package haven keeps them."""
    labels = vector.attributes.get("labels")
    if labels is None or labels.dtype.kind not in "iuf" or not hasattr(labels, "dims"):
        return None
    # rdata gives a named vector as an xarray, whose only dimension holds the names.
    texts = map(str, labels[labels.dims[0]].to_numpy())
    return dict(zip(map(float, labels.to_numpy()), texts, strict=True))


def as_column(vector: Any, name: str, source: str) -> "pd.Series[Any]":
    """Convert a vector by its class. ``name`` and ``source`` serve to refuse a list or a matrix."""
    if not isinstance(vector, ClassedObject):
        return _bare_column(vector, name, source)
    column = _bare_column(vector.value, name, source)
    attributes = vector.attributes
    if vector.is_a("factor"):
        levels = pd.Categorical([None, *attributes["levels"]])  # R's codes start at 1
        return pd.Series(levels[column.fillna(0).to_numpy(np.int64)])
    if vector.is_a("Date"):
        return from_days(column.to_numpy(float))
    if vector.is_a("POSIXct"):
        return from_days(column.to_numpy(float) / SECONDS_A_DAY)
    if vector.is_a("difftime"):
        seconds = column * SECONDS[time_unit(vector)]
        return pd.Series(pd.to_timedelta(seconds, unit="s"))
    if vector.is_a("integer64"):  # it is stored in the bits of doubles, and the least value is NA
        integers = column.to_numpy().view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min))
    if "na_range" in attributes:  # SPSS's declared missing values, as haven keeps them
        low, high = attributes["na_range"]
        column = column.mask(column.between(low, high))
    return column.mask(column.isin(np.asarray(attributes.get("na_values", ()))))


def _bare_column(vector: Any, name: str, source: str) -> "pd.Series[Any]":
    values = vector.to_numpy() if hasattr(vector, "dims") else vector
    if not isinstance(values, np.ndarray) or values.size != len(values):
        raise InputError(f"{source}, column {name!r}: it is a list or a matrix. Make it a vector.")
    values = values.ravel()  # R's scale() gives a matrix of one column
    if np.ma.isMaskedArray(values) and values.dtype.kind in "bi":
        return pd.Series(np.ma.filled(values.astype(np.float64), np.nan))
    if values.dtype.kind in "UO":
        return pd.Series(values.tolist(), dtype="string")
    return pd.Series(values)
