"""Reading the labels that tables and figures show in place of the columns' names."""

from collections.abc import Mapping

from matchboot.core.errors import InputError
from matchboot.data.names import plain_name
from matchboot.data.sample import open_table
from matchboot.data.table import RawTable
from matchboot.data.wanted import Wanted


def variable_labels(table: RawTable, given: str | Mapping[str, str] | None) -> dict[str, str]:
    """Return the data's own labels and then the ``given`` ones, by their ``plain_name``."""
    if isinstance(given, str):
        given = _read_labels(given)
    pairs = [*table.variable_labels.items(), *(given or {}).items()]
    return {plain_name(name): label.strip() for name, label in pairs if label.strip()}


def _read_labels(path: str) -> dict[str, str]:
    """Read names and labels from two columns. The first row is a pair too, or a harmless header."""
    columns = open_table(path, Wanted(names=[], everything=True)).columns
    if len(columns) != 2:
        raise InputError(
            f"--labels {path} needs two columns, one of names and one of labels, and has "
            f"{len(columns)}. Put a label in double quotes if it has a comma."
        )
    names, labels = (
        [header, *cells.astype("string").fillna("")] for header, cells in columns.items()
    )
    return dict(zip(names, labels, strict=True))
