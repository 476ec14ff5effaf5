"""The ways into this package: from a user's data, or a workflow's file, to a sample."""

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
from matchboot.data.files import read_table, resolve_data_path
from matchboot.data.names import plain_name
from matchboot.data.reading import Reading
from matchboot.data.roles import Roles
from matchboot.data.table import RawTable, Unstacked, check_size, from_frame
from matchboot.data.unpacking import rereadable
from matchboot.data.wanted import Wanted

Data = pd.DataFrame | str | os.PathLike[str]

_HASH_LENGTH = 16  # a plan keeps this many hexadecimal digits of a sample's hash


def read_data(data: Data, roles: Roles) -> Dataset:
    """Read and interpret the columns in use."""
    return Reading(open_table(data, roles.wanted), roles).dataset()


def open_table(data: Data, wanted: Wanted) -> RawTable:
    """Read the wanted columns of a DataFrame, a file, or ``causaldata:NAME``."""
    table = _read_columns(data, wanted)
    if not wanted.everything:
        in_use = set(wanted.candidates)
        table.others = {name: cells for name, cells in table.columns.items() if name not in in_use}
        table.columns = {name: cells for name, cells in table.columns.items() if name in in_use}
    return _with_wide_imputations(table, wanted)


def _read_columns(data: Data, wanted: Wanted) -> RawTable:
    if isinstance(data, pd.DataFrame):
        if wanted.sheet is not None:
            raise InputError(f"A DataFrame has no sheets. Leave out sheet={wanted.sheet!r}.")
        return from_frame(data, wanted, "the DataFrame")
    if not isinstance(data, str | os.PathLike):
        raise InputError(
            f"The data must be a pandas DataFrame or a path, not {type(data).__name__}."
        )
    source = os.fspath(data)
    return read_table(resolve_data_path(source, Path()), wanted, source)


def _with_wide_imputations(table: RawTable, wanted: Wanted) -> RawTable:
    """Stack the imputations of Stata's style wide if they are asked for, and else record them.

    ``data/wide.py`` describes that style. A user asks for them with ``--imputation _mi_m``.
    """
    available = table.all_columns
    n_imputations = wide.count_copies(list(available))
    numbering = plain_name(wide.NUMBER)
    if n_imputations < 2 or numbering in map(plain_name, available):
        return table
    if not wanted.asks_for(wide.NUMBER):
        imputed = frozenset(name for name in table.columns if wide.copy_name(name, 1) in available)
        if imputed:
            table.unstacked = Unstacked(wide.NUMBER, n_imputations, imputed)
        return table
    n_rows = len(table.places)
    check_size(n_rows * n_imputations, len(table.columns), table.source)
    columns = wide.stacked(table.columns, available, n_imputations)
    as_typed = next(name for name in wanted.candidates if plain_name(name) == numbering)
    columns[as_typed] = pd.Series(np.repeat(np.arange(1, n_imputations + 1), n_rows))
    return replace(
        table,
        columns=columns,
        others=wide.stacked(table.others, available, n_imputations),
        places=table.places[np.tile(np.arange(n_rows), n_imputations)],
    )


def path_and_hash(path: Path) -> tuple[str, str]:
    """Return the path of a workflow's data file, and the hash of its content."""
    return str(path), _content_hash(path)


def _content_hash(path: Path) -> str:
    with rereadable(path, str(path)) as on_disk, on_disk.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def hash_of_sample(sample: Sample) -> str:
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
    return hasher.hexdigest()[:_HASH_LENGTH]


@lru_cache(maxsize=8)
def load_dataset(path: str, content_hash: str, roles: Roles) -> Dataset:
    """Read a workflow's data file once in each process. It must not have changed since planning."""
    if _content_hash(Path(path)) != content_hash:
        raise RunError(f"{path} changed during the run. Restore it, or run again with --recompute.")
    return Reading(read_table(Path(path), roles.wanted, path), roles).dataset()
