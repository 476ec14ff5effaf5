"""From a user's data, or a workflow's file, to a sample."""

import hashlib
import os
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from matchboot.core.errors import InputError, RunError
from matchboot.core.sample import Sample
from matchboot.data import wide
from matchboot.data.dataset import Dataset
from matchboot.data.files import read_table, resolve
from matchboot.data.reading import Reading
from matchboot.data.roles import Roles
from matchboot.data.table import RawTable, Unstacked, Wanted, check_size, from_frame, plain
from matchboot.data.unpacking import readable

Data = pd.DataFrame | str | os.PathLike[str]


def open_table(data: Data, wanted: Wanted) -> RawTable:
    """Read columns of a DataFrame, a file, or ``causaldata:NAME``."""
    table = _read(data, wanted)
    if not wanted.everything:
        in_use = set(wanted.candidates)
        table.others = {name: cells for name, cells in table.columns.items() if name not in in_use}
        table.columns = {name: cells for name, cells in table.columns.items() if name in in_use}
    return _with_wide_imputations(table, wanted)


def _with_wide_imputations(table: RawTable, wanted: Wanted) -> RawTable:
    """Stack the imputations of Stata's style wide if they are asked for, and else record them."""
    available = table.columns | table.others
    count = wide.count_copies(list(available))
    if count < 2 or plain(wide.NUMBER) in map(plain, available):
        return table
    if not wanted.asks_for(wide.NUMBER):
        imputed = frozenset(name for name in table.columns if f"_1_{name}" in available)
        if imputed:
            table.unstacked = Unstacked(wide.NUMBER, count, imputed)
        return table
    rows = len(table.places)
    check_size(rows * count, len(table.columns), table.source)
    name = next(name for name in wanted.candidates if plain(name) == plain(wide.NUMBER))
    columns = wide.stacked(table.columns, available, count)
    columns[name] = pd.Series(np.repeat(np.arange(1, count + 1), rows))
    return replace(
        table,
        columns=columns,
        others=wide.stacked(table.others, available, count),
        places=table.places[np.tile(np.arange(rows), count)],
    )


def _read(data: Data, wanted: Wanted) -> RawTable:
    if isinstance(data, pd.DataFrame):
        if wanted.sheet is not None:
            raise InputError(f"A DataFrame has no sheets. Leave out sheet={wanted.sheet!r}.")
        return from_frame(data, wanted, "the DataFrame")
    if not isinstance(data, str | os.PathLike):
        raise InputError(
            f"The data must be a pandas DataFrame or a path, not {type(data).__name__}."
        )
    return read_table(resolve(os.fspath(data), Path()), wanted, os.fspath(data))


def read_data(data: Data, roles: Roles) -> Dataset:
    """Read and interpret the columns in use."""
    return Reading(open_table(data, roles.wanted), roles).dataset()


def locate(path: Path) -> tuple[str, str]:
    """Return the path of a workflow's data file, and the hash of its content."""
    with readable(path, str(path)) as found, found.open("rb") as file:
        return str(path), hashlib.file_digest(file, "sha256").hexdigest()


def hash_of(sample: Sample) -> str:
    """Hash the sample that a file gave, so that any later change in the reading shows.

    Numbers count in single precision, since a term's last digits depend on the processor.
    """
    terms = sample.terms("balance")
    arrays = [sample.outcome, sample.treatment, sample.clusters, sample.weights, sample.score]
    arrays += [*terms.values.T, *sample.groups.values()]
    hasher = hashlib.sha256(ascii(sample.names).encode())
    for array in arrays:
        if array is not None:
            with np.errstate(over="ignore"):
                hasher.update(array.astype(np.float32).tobytes())
    return hasher.hexdigest()[:16]


@lru_cache(maxsize=8)
def load_table(path: str, content_hash: str, roles: Roles) -> Dataset:
    """Read a workflow's data file, once in each process, if it is still what was planned on."""
    if locate(Path(path))[1] != content_hash:
        raise RunError(f"{path} changed during the run. Restore it, or run again with --recompute.")
    return Reading(read_table(Path(path), roles.wanted, path), roles).dataset()
