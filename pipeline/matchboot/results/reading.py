"""Reading a results folder from Python."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from matchboot.core.errors import InputError, MatchbootWarning, counted
from matchboot.core.intervals import LEVELS
from matchboot.core.settings import parse_toml
from matchboot.core.text import as_names
from matchboot.results.cells import CellSelector, Where
from matchboot.results.layout import Layout
from matchboot.results.measures import DEFAULT_MEASURE
from matchboot.results.names import suggest_column
from matchboot.results.parameters import parameters_of
from matchboot.results.pivot import pivot_cells
from matchboot.results.published import compare, parse_published
from matchboot.results.rows import INPUTS, as_arrays, warnings_in
from matchboot.results.summary import (
    Summary,
    compute_summary,
    read_cells,
    write_summary,
)
from matchboot.results.verdicts import same_sample_notices, with_verdicts
from matchboot.store.folder import Folder, PathLike
from matchboot.store.inventory import Inventory
from matchboot.store.partition import SCHEMA, Damaged

# The columns that ``load`` derives from the stored ones. An end has its level, and 0 for lower.
_INTERVAL_ENDS = {
    f"{name}_{level}": (level, side)
    for level in LEVELS
    for side, name in enumerate(("lower", "upper"))
}
_DERIVED_COLUMNS = (*_INTERVAL_ENDS, "warning")
_MOST_WARNINGS_SHOWN = 10


def warn_of_damage(damage: Damaged) -> None:
    """Say that a damaged file's rows are left out."""
    message = (
        f"{damage.path} is damaged or out of place: {damage.reason}. It is left out. `run` sets it "
        "aside, and restores any missing rows."
    )
    warnings.warn(message, MatchbootWarning, stacklevel=2)


def warning_notices(summary: Summary) -> list[str]:
    """Say what users' code warned of most, and how often."""
    texts = summary.warned.groupby("example")["count"].agg(["sum", "size"])
    texts = texts.sort_values("sum", ascending=False)[:_MOST_WARNINGS_SHOWN]
    return [
        f"Warned: {counted(int(rows), 'row')} in {counted(int(cells), 'cell')}, mostly: {text}"
        for text, rows, cells in texts.itertuples()
    ]


def warn_of_same_sample(summary: Summary) -> None:
    """Warn of a DGP that drew only one sample."""
    for notice in same_sample_notices(summary.frame):
        warnings.warn(notice, MatchbootWarning, stacklevel=3)


def load(
    path: PathLike,
    *,
    columns: Sequence[str] | None = None,
    parameters: bool = False,
    where: Where = None,
) -> pd.DataFrame:
    """Read a study's replications, less any that its workflow no longer asks for.

    Parameters
    ----------
    path : path
        A results folder.
    columns : list of str, optional
        By default the stored ones. There are also the summary's parameters; ``lower_95``,
        ``upper_95`` and their like for 90, the ends of each row's interval; and ``warning``.
    parameters : bool
        Add a column for every parameter.
    where : dict, optional
        Chooses cells, as in ``table``.

    Returns
    -------
    DataFrame
        A row for each cell and sample.

    Examples
    --------
    >>> matchboot.load("small", columns=["estimate", "lower_95"], where={"alpha": 1}).shape
    (30, 2)
    """
    folder = Folder(path)
    plan = folder.read_plan()
    inventory = Inventory(folder, plan)
    cell_parameters = parameters_of(plan)
    parameter_names = [str(name) for name in cell_parameters if name not in SCHEMA.names]

    wanted = _checked_columns(columns, parameter_names)
    if parameters:
        wanted += [name for name in parameter_names if name not in wanted]
    chosen_cells = cell_parameters
    if where:
        chosen_cells = CellSelector(plan, cell_parameters).select(where)

    row_columns = [name for name in wanted if name not in parameter_names]
    tables = _read_chosen_cells(inventory, set(chosen_cells.index), row_columns)
    frame: pd.DataFrame = pa.concat_tables(tables.values()).select(row_columns).to_pandas()

    wanted_parameters = [name for name in wanted if name in parameter_names]
    if not wanted_parameters:
        return frame
    cell_of_row = np.repeat(list(tables), [len(table) for table in tables.values()])
    row_parameters = cell_parameters[wanted_parameters].iloc[cell_of_row].reset_index(drop=True)
    return pd.concat([frame, row_parameters], axis=1)[wanted]


def _checked_columns(columns: Sequence[str] | None, parameter_names: list[str]) -> list[str]:
    """Return the columns that ``load`` was asked for, which by default are the stored ones."""
    if isinstance(columns, str):
        columns = [columns]
    known = [*SCHEMA.names, *_DERIVED_COLUMNS, *parameter_names]
    for name in columns or ():
        if name not in known:
            raise InputError(f"{name!r} is not a column. {suggest_column(name, known)}")
    return list(columns or SCHEMA.names)


def _read_chosen_cells(
    inventory: Inventory, positions: set[int], columns: list[str]
) -> dict[int, pa.Table]:
    """Read at least these columns of the cells at some positions among the plan's cells."""
    derived = [name for name in columns if name in _DERIVED_COLUMNS]
    needed = {*columns, "n"}  # A table with no column at all would lose its number of rows.
    if derived:
        needed.update(INPUTS)
    stored = [name for name in SCHEMA.names if name in needed]

    for damage in inventory.damaged:
        warn_of_damage(damage)
    tables = {}
    first_position = 0
    for design in inventory.plan.designs:
        numbered_cells = enumerate(design.cells, start=first_position)
        cells = {position: cell for position, cell in numbered_cells if position in positions}
        first_position += len(design.cells)
        table_by_key, _ = read_cells(
            inventory, design, list(cells.values()), stored, warn_of_damage
        )
        for position, cell in cells.items():
            tables[position] = _with_derived_columns(table_by_key[cell.key], derived)
    return tables


def _with_derived_columns(table: pa.Table, names: list[str]) -> pa.Table:
    if not names:
        return table
    rows = as_arrays(table)
    if "warning" in names:
        text_by_row = warnings_in(table)
        texts = [text_by_row.get(row) for row in range(len(table))]
        table = table.append_column("warning", pa.array(texts, pa.string()))
    for name, (level, side) in _INTERVAL_ENDS.items():
        if name in names:
            ends = rows.interval(level)[side]
            table = table.append_column(name, pa.array(ends, from_pandas=True))
    return table


def read_summary(path: PathLike, *, save: bool = False) -> Summary:
    """Summarise a results folder, finished or not."""
    folder = Folder(path)
    summary = compute_summary(Inventory(folder, folder.read_plan(), verify=True), warn_of_damage)
    warn_of_same_sample(summary)
    if save:
        try:
            write_summary(folder, summary.frame)
        except OSError as error:
            message = f"The summary is not saved in {folder}: {error.strerror}."
            warnings.warn(message, MatchbootWarning, stacklevel=2)
    return summary


def summarize(path: PathLike) -> pd.DataFrame:
    """Summarise a study, finished or not, and save that as summary.parquet and summary.csv.

    Parameters
    ----------
    path : path
        A results folder.

    Returns
    -------
    DataFrame
        The summary: a row for each cell, with its measures and their Monte Carlo SEs.

    Examples
    --------
    >>> matchboot.summarize("small").groupby("method").interval_coverage_95.mean().shape
    (3,)
    """
    return read_summary(path, save=True).frame


def published_comparison(summary: Summary) -> pd.DataFrame | None:
    """Compare a study with the published values that its workflow names, if it names any."""
    plan = summary.plan
    if plan.published is None:
        return None
    replications = parse_toml(plan.workflow, where=plan.name)["replications"]
    published = parse_published(plan.published, where=plan.name)
    cells = CellSelector(plan, summary.frame)
    return compare(cells.frame, published, replications, cells.names)


def judged_cells(summary: Summary) -> CellSelector:
    """Return a summary's cells, with the verdicts on their coverage."""
    return CellSelector(summary.plan, with_verdicts(summary.frame))


def table(
    path: PathLike,
    *,
    rows: str | Sequence[str] = "method",
    columns: str | Sequence[str] = (),
    measures: str | Sequence[str] = DEFAULT_MEASURE,
    where: Where = None,
) -> pd.DataFrame:
    """Return one table of a study's measures.

    A choice that leaves two cells in one place raises ``InputError``.

    Parameters
    ----------
    path : path
        A results folder.
    rows, columns : names of parameters
        Any of the summary's, such as ``n``, ``method`` or ``gamma``. ``rows`` are the index. There
        is a column for each measure and value of ``columns``, unless "measure" is among either.
    measures : names of the summary's columns
        A Monte Carlo SE is one too, such as ``interval_coverage_95_mcse``.
    where : dict, optional
        A value or a list of values for some parameters. Only those cells count.

    Returns
    -------
    DataFrame
        The numbers, under the labels.

    Examples
    --------
    >>> matchboot.table("small", rows="method", columns="alpha", measures="mean_se").shape
    (3, 3)
    """
    cells = judged_cells(read_summary(path))
    layout = Layout(rows=as_names(rows), columns=as_names(columns), measures=as_names(measures))
    if not layout.measures:
        raise InputError(f"measures is empty. Give one, such as {DEFAULT_MEASURE!r}.")
    return pivot_cells(cells, cells.select(where), layout).frame()
