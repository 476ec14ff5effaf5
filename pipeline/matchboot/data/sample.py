"""From a table to a sample: which column plays which role, and what is missing."""

import hashlib
import os
from collections.abc import Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from matchboot.core import limits
from matchboot.core.arrays import Bools, Floats
from matchboot.core.errors import InputError, RunError, counted, listing
from matchboot.core.sample import Sample
from matchboot.data.files import read_bytes, read_table, resolve
from matchboot.data.numbers import Decimal
from matchboot.data.table import Table, check_size, from_frame, plain
from matchboot.data.values import Categories, Cells

Data = pd.DataFrame | str | os.PathLike[str]


class Roles(NamedTuple):
    """Which columns to use, and how to read them."""

    outcome: str
    covariates: tuple[str, ...]
    treatment: str | None = None
    treated: str | float | None = None  # the treatment's value for the treated
    exact: tuple[str, ...] = ()
    drop_missing: bool = False
    decimal: Decimal | None = None

    @property
    def wanted(self) -> list[str]:
        """Every column in use, after checking that none plays two roles."""
        if not 1 <= len(self.covariates) <= limits.COVARIATES:
            raise InputError(
                f"{len(self.covariates)} covariates are given. Give from 1 to {limits.COVARIATES}."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal = {self.decimal!r} is not valid. Give '.' or ','.")
        uses = [
            (self.outcome, "the outcome"),
            *([(self.treatment, "the treatment")] if self.treatment is not None else []),
        ]
        uses += [(name, "a covariate") for name in self.covariates]
        uses += [
            (name, "an exact column")
            for name in self.exact
            if plain(name) not in map(plain, self.covariates)
        ]
        seen: dict[str, str] = {}
        for name, role in uses:
            if name in seen:
                twice = (
                    f"twice as {role}" if seen[name] == role else f"as {seen[name]} and as {role}"
                )
                raise InputError(f"{name!r} is given {twice}. Give each column once.")
            seen[name] = role
        return list(dict.fromkeys([*seen, *self.exact]))


class Dataset(NamedTuple):
    """A sample from a user's data."""

    sample: Sample
    places: "pd.Index[Any]"  # of the rows that were kept
    source: str
    notes: list[str]  # what was done to the data


def read_data(data: Data, roles: Roles) -> Dataset:
    """Read a DataFrame, a file, or ``causaldata:NAME``."""
    if isinstance(data, pd.DataFrame):
        return to_sample(from_frame(data, roles.wanted, "the DataFrame"), roles)
    if not isinstance(data, str | os.PathLike):
        raise InputError(
            f"The data must be a pandas DataFrame or a path, not {type(data).__name__}."
        )
    source, wanted = os.fspath(data), roles.wanted
    return to_sample(read_table(read_bytes(resolve(source, Path()), source), wanted, source), roles)


def to_sample(table: Table, roles: Roles) -> Dataset:
    """Interpret and check the columns."""
    if not len(table.places):
        raise InputError(f"{table.source} has column names, but no rows.")
    _check_distinct(table, roles)
    cells = Cells(table, roles.decimal)
    treatment = np.zeros(len(table.places))
    if roles.treatment is not None:
        treatment = cells.treatment(roles.treatment, roles.treated)
    numbers = {roles.outcome: cells.numbers(roles.outcome)}
    numbers |= {name: cells.numbers(name) for name in roles.covariates if not cells.is_text(name)}
    texts = {name: cells.indicators(name) for name in roles.covariates if name not in numbers}
    groups = texts | {name: cells.categories(name) for name in roles.exact}
    missing = {name: np.isnan(values) for name, values in numbers.items()}
    missing |= {name: found.codes < 0 for name, found in groups.items()}
    missing |= {roles.treatment: np.isnan(treatment)} if roles.treatment is not None else {}
    keep, notes = _complete_rows(table, missing, treatment, roles)
    if not np.ptp(outcome := numbers[roles.outcome][keep]):
        raise InputError(
            f"{table.where(roles.outcome)}: the outcome is {outcome[0]:g} in every row, so there "
            "is nothing to estimate. Is it the right column?"
        )
    notes += [
        f"{name} has value labels for only some codes, or one for two, so its codes count as "
        "numbers."
        for name in roles.covariates
        if name in table.ill_labelled
    ]
    columns: dict[str, Floats | Bools] = {}
    for name in roles.covariates:
        columns |= (
            {name: numbers[name][keep]}
            if name in numbers
            else _indicators(name, texts[name], keep, notes)
        )
    check_size(int(keep.sum()), len(columns), table.source)
    if len(columns) > limits.COVARIATES:
        raise InputError(
            f"{table.source}: with indicators there are {len(columns)} covariates, and the limit "
            f"is {limits.COVARIATES}. Use fewer, or fewer categories."
        )
    sample = Sample(
        outcome,
        treatment[keep] == 1,
        np.column_stack(list(columns.values())),
        names=tuple(columns),
        groups={name: found.codes[keep] for name, found in groups.items()},
    )
    return Dataset(sample, table.places[keep], table.source, notes)


def _check_distinct(table: Table, roles: Roles) -> None:
    """Catch one column under two spellings, such as re78 and RE78."""
    names = [
        roles.outcome,
        *([roles.treatment] if roles.treatment is not None else []),
        *roles.covariates,
    ]
    for at, name in enumerate(names):
        for other in names[:at]:
            if plain(name) == plain(other) and table.columns[name].equals(table.columns[other]):
                raise InputError(
                    f"{table.source}: {other!r} and {name!r} are one column. Give each column once."
                )


def _complete_rows(
    table: Table, missing: dict[str, Bools], treatment: Floats, roles: Roles
) -> tuple[Bools, list[str]]:
    lacking = np.logical_or.reduce(list(missing.values()))
    if not lacking.any():
        return ~lacking, []
    places = "; ".join(
        f"column {name!r} has {rows.sum():,} (the first in {table.unit} "
        f"{table.places[int(rows.argmax())]})"
        for name, rows in missing.items()
        if rows.any()
    )
    dropped = counted(int(lacking.sum()), "row")
    if not roles.drop_missing:
        raise InputError(
            f"{table.source}: missing or infinite values: {places}. Fill them in, or drop the "
            f"{dropped} with --drop-missing (drop_missing in Python or a workflow)."
        )
    left = set(treatment[~lacking])
    if len(left) < (1 if roles.treatment is None else 2):
        raise InputError(
            f"{table.source}: dropping the {dropped} with missing values leaves an arm empty: "
            f"{places}. Leave out the column that lacks most."
        )
    arms = [
        f"{(treatment[lacking] == w).sum():,} {arm}" for w, arm in ((1, "treated"), (0, "control"))
    ]
    arms += [f"{unknown:,} with no treatment"] if (unknown := np.isnan(treatment).sum()) else []
    return ~lacking, [f"Dropped {dropped} with missing values: {listing(arms)}."]


def _indicators(name: str, found: Categories, keep: Bools, notes: list[str]) -> dict[str, Bools]:
    codes = found.codes[keep]
    base, *others = np.unique(codes)
    if not others:
        return {name: codes == base}  # constant, and refused by name like any other
    columns = {f"{name}={found.levels[code]}": codes == code for code in others}
    sizes = (
        f"{label} ({rows.sum():,})" for label, rows in columns.items()
    )  # a typo shows as a rare one
    notes.append(
        f"{name} is text, and became {counted(len(columns), 'indicator')} against "
        f"{found.levels[base]!r}: {listing(sizes, most=limits.CATEGORIES)}."
    )
    return columns


def locate(path: Path) -> tuple[str, str]:
    """Return the path of a workflow's data file, and the hash of its content."""
    return str(path), hashlib.sha256(read_bytes(path, str(path))).hexdigest()


@lru_cache(maxsize=8)
def load_table(path: str, content_hash: str, **roles: Any) -> Sample:
    """Read a workflow's data file, once in each process, if it is still what was planned on."""
    content, wanted = read_bytes(Path(path), path), Roles(**roles)
    if hashlib.sha256(content).hexdigest() != content_hash:
        raise RunError(f"{path} changed during the run. Restore it, or run again with --recompute.")
    return to_sample(read_table(content, wanted.wanted, path), wanted).sample


def as_names(names: str | Sequence[str]) -> tuple[str, ...]:
    """Take one name, or several."""
    if not isinstance(names, Iterable):
        raise InputError(f"{names!r} is not a name, or a list of names.")
    return (names,) if isinstance(names, str) else tuple(map(str, names))
