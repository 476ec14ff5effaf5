"""From stored rows to the arrays that measures take."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from matchboot.core.arrays import Floats, Ints
from matchboot.core.intervals import END_PREFIXES, LEVELS, OWN_ESTIMATE, WARNED, stored_keys
from matchboot.results.measures.base import Replications

_NUMERIC_INPUTS = (
    "replication",
    "n_matched",
    "truth",
    "sample_truth",
    "estimate",
    "variance",
    "scale",
    "q025",
    "q05",
    "q95",
    "q975",
)
INPUTS = (*_NUMERIC_INPUTS, "details", "error")
"""The stored columns that the measures need."""

MOST_DETAILS = 50  # Only so many of the names in a cell's details are summarised: the commonest.
_ALWAYS_READ = {OWN_ESTIMATE, *(key for level in LEVELS for key in stored_keys(level / 100))}
_RELATIVE_TOLERANCE = 1e-8


class _DetailEntries(NamedTuple):
    """The entries of all rows' ``details``, end to end. Each array has a value for each entry."""

    names: list[str]  # the distinct ones
    rows: Ints
    codes: Ints  # the position of the entry's name in ``names``
    values: Floats

    @classmethod
    def of(cls, details: pa.ChunkedArray) -> "_DetailEntries":
        entry_type = pa.struct([("key", pa.string()), ("value", pa.float64())])
        entries_by_row = details.cast(pa.list_(entry_type)).combine_chunks()
        keys, values = entries_by_row.flatten().flatten()
        encoded_keys = keys.dictionary_encode()
        counts = entries_by_row.value_lengths().fill_null(0).to_numpy()
        return cls(
            names=encoded_keys.dictionary.to_pylist(),
            rows=np.repeat(np.arange(len(entries_by_row)), counts),
            codes=encoded_keys.indices.to_numpy(),
            values=values.to_numpy(zero_copy_only=False),
        )

    def starting_with(self, prefix: str | tuple[str, ...]) -> Ints:
        """Return the positions of the entries whose names have a prefix."""
        codes = [code for code, name in enumerate(self.names) if name.startswith(prefix)]
        return np.flatnonzero(np.isin(self.codes, codes))


def successful_rows(table: pa.Table, *, conditional: bool) -> Replications:
    """Return the rows that have no error."""
    rows = as_arrays(table, conditional=conditional)
    if table["error"].null_count == len(table):
        return rows
    return rows.take(table["error"].is_null().to_numpy())


def as_arrays(table: pa.Table, *, conditional: bool = False) -> Replications:
    """Return all rows of a table that has the columns ``INPUTS``."""
    columns = {name: table[name].to_numpy().astype(np.float64) for name in _NUMERIC_INPUTS}
    columns["has_own_interval"] = np.zeros(len(table))
    details = {}
    if table["details"].null_count < len(table):
        entries = _DetailEntries.of(table["details"])
        rows_with_interval = entries.rows[entries.starting_with(END_PREFIXES)]
        columns["has_own_interval"][rows_with_interval] = 1
        details = _detail_columns(entries, n_rows=len(table))
    return Replications(columns, details, conditional=conditional)


def _detail_columns(entries: _DetailEntries, n_rows: int) -> dict[str, Floats]:
    """Give the details' names each an array over the rows, with NaN where a row lacks the name."""
    always_read = [code for code, name in enumerate(entries.names) if name in _ALWAYS_READ]
    commonest_first = np.argsort(-np.bincount(entries.codes), kind="stable").tolist()
    others = [
        code
        for code in commonest_first
        if code not in always_read and not entries.names[code].startswith(WARNED)
    ]
    columns = {}
    for code in sorted(always_read + others[:MOST_DETAILS]):
        has_name = entries.codes == code
        column = np.full(n_rows, np.nan)
        column[entries.rows[has_name]] = entries.values[has_name]
        columns[entries.names[code]] = column
    return columns


def warnings_in(table: pa.Table) -> dict[int, str]:
    """Return what users' code warned of, by the row's position in the table."""
    if table["details"].null_count == len(table):
        return {}
    entries = _DetailEntries.of(table["details"])
    warnings = entries.starting_with(WARNED)
    rows = entries.rows[warnings].tolist()
    codes = entries.codes[warnings].tolist()
    texts_by_row = defaultdict(list)
    for row, code in zip(rows, codes, strict=True):
        texts_by_row[row].append(entries.names[code].removeprefix(WARNED))
    return {row: "\n".join(texts) for row, texts in texts_by_row.items()}


def rows_agree(first_table: pa.Table, second_table: pa.Table) -> bool:
    """Whether two tables, which have equally many stored rows, are the same up to rounding."""
    first = as_arrays(first_table)
    second = as_arrays(second_table)
    if first.details.keys() != second.details.keys():
        return False
    if first_table["error"] != second_table["error"]:
        return False

    # An estimate may be near 0, so a difference is also allowed that is tiny beside its SE.
    se = np.sqrt(np.nan_to_num(first["variance"]))
    for name in _NUMERIC_INPUTS:
        scale = 0.0 if name == "variance" else se
        if not _are_close(first[name], second[name], scale):
            return False
    return all(_are_close(first.details[name], second.details[name], se) for name in first.details)


def _are_close(first: Floats, second: Floats, scale: Floats | float) -> bool:
    tolerance = _RELATIVE_TOLERANCE * scale + 1e-24
    is_close = np.isclose(first, second, rtol=_RELATIVE_TOLERANCE, atol=tolerance, equal_nan=True)
    return bool(is_close.all())
