"""From a table to a sample: the columns in their roles, on the rows that are complete."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from matchboot.core import limits
from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.errors import InputError, RunError, counted, listing
from matchboot.core.sample import Sample
from matchboot.core.variables import Categories, Variable, design
from matchboot.data import suspects
from matchboot.data.content import readable
from matchboot.data.files import read_table, resolve
from matchboot.data.roles import Roles
from matchboot.data.table import Table, Wanted, from_frame, plain
from matchboot.data.treatment import read_treatment
from matchboot.data.values import Values

Data = pd.DataFrame | str | os.PathLike[str]


class Dataset(NamedTuple):
    """A sample from a user's data."""

    sample: Sample
    places: "pd.Index[Any]"  # what names each unit: its id, index, line or row number
    rows: Ints  # its row among the data's rows, from 1
    source: str
    treated: str  # the treatment's value for the treated, as the data have it
    notes: list[str]  # what was done to the data
    warnings: list[str]
    is_plain: bool  # whether every line is a row, and every covariate a number as it stands


def open_table(data: Data, wanted: Wanted) -> Table:
    """Read columns of a DataFrame, a file, or ``causaldata:NAME``."""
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
    return to_sample(open_table(data, roles.wanted), roles)


def to_sample(table: Table, roles: Roles) -> Dataset:
    """Interpret and check the columns."""
    if not len(table.places):
        raise InputError(f"{table.source} has column names, but no rows.")
    _check_distinct(table, roles)
    values = Values(table, roles.decimal, roles.missing)
    treatment, treated = np.zeros(len(table.places)), ""
    if roles.treatment is not None:
        treatment, treated = read_treatment(values, roles.treatment, roles.treated)
    outcome = values.numbers(roles.outcome)
    values.note_codes(roles.outcome, outcome)
    declared = set(map(plain, roles.categorical))
    is_typed = not values.is_stored_as_text(roles.outcome)
    variables = {
        name: values.variable(name, is_declared=plain(name) in declared, digits_are_codes=is_typed)
        for name in roles.covariates
    }
    groups = {name: one for name, one in variables.items() if isinstance(one, Categories)}
    groups |= {name: values.categories(name) for name in roles.exact}
    used: dict[str, Variable] = {roles.outcome: outcome} | variables
    numbers = {name: one for name, one in used.items() if not isinstance(one, Categories)}
    used |= groups | ({} if roles.treatment is None else {roles.treatment: treatment})
    keep, notes = _complete_rows(values, used, treatment, roles)
    if not np.ptp(outcome := outcome[keep]):
        raise InputError(
            f"{table.where(roles.outcome)}: the outcome is {outcome[0]:g} in every row, so there "
            "is nothing to estimate. Is it the right column?"
        )
    kept = {name: _take(one, keep) for name, one in variables.items()}
    try:
        covariates, names, models = design(
            kept, dict.fromkeys(("distance", "score", "correction"), roles.covariates), outcome
        )
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from None
    sample = Sample(
        outcome,
        treatment[keep] == 1,
        covariates,
        names=names,
        groups={name: found.codes[keep] for name, found in groups.items()},
        models=models,
    )
    places = table.places[keep] if roles.id is None else _ids(values, roles.id, keep)
    notes += [*values.notes.values(), *_levels(kept)]
    warnings = [*table.warnings, *values.warnings.values()]
    for name, column in ({roles.outcome: outcome} | kept).items():
        if not isinstance(column, Categories):
            warnings += suspects.missing_codes(table, name, column)
    if table.kind != "typed" and keep[-1]:
        warnings += suspects.row_of_means(table, numbers)
    is_plain = not (groups or table.warnings or any(map(values.holds_dates, numbers)))
    rows = keep.nonzero()[0] + 1
    return Dataset(sample, places, rows, table.source, treated, notes, warnings, is_plain)


def _take(variable: Variable, rows: Bools) -> Variable:
    if isinstance(variable, Categories):
        return variable.take(rows)
    return variable if rows.all() else variable[rows]


def _levels(variables: Mapping[str, Variable]) -> Iterator[str]:
    """Yield each category's levels with their counts, where a typo shows as a rare one."""
    for name, found in variables.items():
        if isinstance(found, Categories):
            counts = zip(found.levels, np.bincount(found.codes), strict=True)
            sizes = listing((f"{level} ({n:,})" for level, n in counts), most=limits.CATEGORIES)
            yield f"{name} is categorical: {sizes}."


def _ids(values: Values, name: str, keep: Bools) -> "pd.Index[Any]":
    ids = values.identifiers(name)[keep]
    if len(wrong := ids.index[ids.isna() | ids.duplicated()]):
        row = wrong[0]
        problem = "it is blank" if pd.isna(ids[row]) else f"{values.spelling(name, row)!r} repeats"
        raise InputError(
            f"{values.table.where(name, row)}: {problem}, so this column does not name each unit. "
            "Give another --id, or none."
        )
    return pd.Index(ids.to_numpy(), name=name)


def _check_distinct(table: Table, roles: Roles) -> None:
    """Catch one column under two spellings, such as re78 and RE78."""
    names = [roles.outcome, *filter(None, [roles.treatment]), *roles.covariates]
    for at, name in enumerate(names):
        for other in names[:at]:
            if plain(name) == plain(other) and table.columns[name].equals(table.columns[other]):
                raise InputError(
                    f"{table.source}: {other!r} and {name!r} are one column. Give each column once."
                )


def _complete_rows(
    values: Values, used: Mapping[str, Variable], treatment: Floats, roles: Roles
) -> tuple[Bools, list[str]]:
    table = values.table
    missing = {
        k: v.codes < 0 if isinstance(v, Categories) else np.isnan(v) for k, v in used.items()
    }
    missing = {name: rows for name, rows in missing.items() if rows.any()}
    if not missing:
        return np.ones(len(treatment), dtype=np.bool_), []
    lacking = np.logical_or.reduce(list(missing.values()))
    places = "; ".join(
        f"column {name!r} has {rows.sum():,} (the first in {table.unit} "
        f"{table.places[int(rows.argmax())]})"
        for name, rows in missing.items()
    )
    doubts = [
        f"In {name}, {words[0]!r} counts as missing, but might be a category. If it is, rename it."
        for name in missing
        if name != roles.treatment and (words := values.missing_words(name))
    ]
    dropped = counted(int(lacking.sum()), "row")
    if not roles.drop_missing:
        remedy = f"Fill them in, or drop the {dropped} with --drop-missing"
        remedy += " (drop_missing in Python or a workflow)."
        raise InputError(
            " ".join([f"{table.source}: missing or infinite values: {places}.", remedy, *doubts])
        )
    if len(pd.unique(treatment[~lacking])) < (1 if roles.treatment is None else 2):
        raise InputError(
            f"{table.source}: dropping the {dropped} with missing values leaves an arm empty: "
            f"{places}. Leave out the column that lacks most."
        )
    arms = [
        f"{(treatment[lacking] == w).sum():,} {arm}" for w, arm in ((1, "treated"), (0, "control"))
    ]
    arms += [f"{unknown:,} with no treatment"] if (unknown := np.isnan(treatment).sum()) else []
    return ~lacking, [f"Dropped {dropped} with missing values: {listing(arms)}.", *doubts]


def locate(path: Path) -> tuple[str, str]:
    """Return the path of a workflow's data file, and the hash of its content."""
    with readable(path, str(path)) as found, found.open("rb") as file:
        return str(path), hashlib.file_digest(file, "sha256").hexdigest()


@lru_cache(maxsize=8)
def load_table(path: str, content_hash: str, **columns: Any) -> Dataset:
    """Read a workflow's data file, once in each process, if it is still what was planned on."""
    if locate(Path(path))[1] != content_hash:
        raise RunError(f"{path} changed during the run. Restore it, or run again with --recompute.")
    roles = Roles.of(**columns)
    return to_sample(read_table(Path(path), roles.wanted, path), roles)
