"""From stored rows to the arrays that measures take."""

import numpy as np
import pyarrow as pa

from matchboot.core.arrays import Floats, Ints
from matchboot.core.intervals import END_PREFIXES, LEVELS, OWN_ESTIMATE, WARNED, stored_keys
from matchboot.results.measures.base import Replications

INPUTS = (
    *("replication", "n_matched", "truth", "sample_truth", "estimate", "variance", "scale"),
    *("q025", "q05", "q95", "q975", "details", "error"),
)
MOST_DETAILS = 50  # names in one cell's details that are summarised, the most frequent first
_ALWAYS_READ = {OWN_ESTIMATE, *(key for level in LEVELS for key in stored_keys(level / 100))}


def usable(table: pa.Table, *, conditional: bool) -> Replications:
    """Return the rows that have no error."""
    rows = as_arrays(table, conditional=conditional)
    return (
        rows.take(table["error"].is_null().to_numpy())
        if table["error"].null_count < len(table)
        else rows
    )


def as_arrays(table: pa.Table, *, conditional: bool = False) -> Replications:
    """Return all rows, of a table with the columns ``INPUTS``."""
    names = (name for name in INPUTS if name not in ("details", "error"))
    columns = {name: table[name].to_numpy().astype(np.float64) for name in names}
    details, columns["has_own_interval"] = _unpacked(table["details"])
    return Replications(columns, details, conditional=conditional)


def _entries(details: pa.ChunkedArray) -> tuple[Ints, list[str], Ints, Floats]:
    """Return each entry's row, the different names, and each entry's name among them and value."""
    entry = pa.struct([("key", pa.string()), ("value", pa.float64())])
    lists = details.cast(pa.list_(entry)).combine_chunks()
    keys, values = lists.flatten().flatten()
    keys, values = keys.dictionary_encode(), values.to_numpy(zero_copy_only=False)
    rows = np.repeat(np.arange(len(lists)), lists.value_lengths().fill_null(0).to_numpy())
    return rows, keys.dictionary.to_pylist(), keys.indices.to_numpy(), values


def warnings_in(table: pa.Table) -> dict[int, str]:
    """Return what code warned of, by the row's place in the table."""
    if table["details"].null_count == len(table):
        return {}
    (rows, names, codes, _), found = _entries(table["details"]), dict[int, list[str]]()
    chosen = np.isin(codes, [code for code, name in enumerate(names) if name.startswith(WARNED)])
    for row, code in zip(rows[chosen].tolist(), codes[chosen].tolist(), strict=True):
        found.setdefault(row, []).append(names[code].removeprefix(WARNED))
    return {row: "\n".join(texts) for row, texts in found.items()}


def _unpacked(details: pa.ChunkedArray) -> tuple[dict[str, Floats], Floats]:
    """Give each name in the maps an array over the rows, with NaN where a row lacks it.

    Also return an array that is 1 in the rows that hold a method's own interval, at any level.
    """
    has_own_interval = np.zeros(len(details))
    if details.null_count == len(details):
        return {}, has_own_interval
    rows, names, codes, values = _entries(details)
    of_ends = [code for code, name in enumerate(names) if name.startswith(END_PREFIXES)]
    has_own_interval[rows[np.isin(codes, of_ends)]] = 1

    always = [code for code, name in enumerate(names) if name in _ALWAYS_READ]
    by_frequency = np.argsort(-np.bincount(codes), kind="stable").tolist()
    others = [
        code for code in by_frequency if code not in always and not names[code].startswith(WARNED)
    ]
    columns = {}
    for code in sorted(always + others[:MOST_DETAILS]):
        column = np.full(len(details), np.nan)
        column[rows[codes == code]] = values[codes == code]
        columns[names[code]] = column
    return columns, has_own_interval


def rows_agree(one: pa.Table, other: pa.Table) -> bool:
    """Whether two tables of as many stored rows are the same, to rounding."""
    first, second = as_arrays(one), as_arrays(other)
    if first.details.keys() != second.details.keys() or one["error"] != other["error"]:
        return False
    noise = np.sqrt(np.nan_to_num(first["variance"]))  # the scale of an estimate that is near 0
    pairs = [(first[name], second[name], noise * (name != "variance")) for name in INPUTS[:-2]]
    pairs += [(values, second.details[name], noise) for name, values in first.details.items()]
    return all(np.isclose(a, b, 1e-8, 1e-8 * scale + 1e-24, True).all() for a, b, scale in pairs)
