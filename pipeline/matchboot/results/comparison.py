"""Paired differences between cells that saw the same samples."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from matchboot.core.errors import InputError, suggest
from matchboot.core.labels import parse_label
from matchboot.results.measures import DEFAULT_MEASURE, MEASURES
from matchboot.results.measures.base import standard_error
from matchboot.results.names import resolve_label
from matchboot.results.reading import warn_of_damage
from matchboot.results.rows import INPUTS, successful_rows
from matchboot.results.summary import read_cells
from matchboot.store.folder import Folder, PathLike
from matchboot.store.inventory import Inventory
from matchboot.store.plan import Cell, Design, Plan

Side = str | tuple[str, str]
"""One side of a comparison: the label of a method or of an estimator, or both labels."""

_KINDS = ("estimator", "method")


class _PairedDifference(NamedTuple):
    """The last columns of what ``difference`` returns."""

    replications: int
    first: float
    second: float
    difference: float
    difference_mcse: float


def difference(
    path: PathLike, first: Side, second: Side, *, measure: str = DEFAULT_MEASURE
) -> pd.DataFrame:
    """Compare two methods, or two estimators, on the same samples.

    Only replications in which both gave a value count.

    Parameters
    ----------
    path : path
        A results folder.
    first, second : str, or (estimator, method)
        Two methods are compared for each estimator, and two estimators for each method of both.
    measure : str
        A simulated measure of the summary. By default the coverage of each method's 95% interval.

    Returns
    -------
    DataFrame
        For each design, the first less the second, with the Monte Carlo SE of a paired difference.

    Examples
    --------
    >>> len(matchboot.difference("small", "efron(resamples=250)", "abadie-imbens"))
    3
    """
    if measure not in MEASURES:
        raise InputError(f"{measure!r} is not a simulated measure. {suggest(measure, MEASURES)}")
    folder = Folder(path)
    plan = folder.read_plan()
    inventory = Inventory(folder, plan)
    sides = [_labels_fixed_by(plan, first), _labels_fixed_by(plan, second)]
    first_labels, second_labels = sides
    if first_labels.keys() != second_labels.keys():
        raise InputError(
            f"{first!r} and {second!r} are not alike. Give two methods, two estimators, or two "
            "pairs (estimator, method)."
        )
    # Where two methods are compared, the estimator is free, and there is a row for each estimator.
    free_kinds = [kind for kind in _KINDS if kind not in first_labels]
    rows = []
    for design in plan.designs:
        for free_labels, cells in _cells_to_compare(design, sides, free_kinds):
            place = (design.dgp.label, *free_labels, design.n, design.alpha or np.nan)
            rows.append((*place, *_paired_difference(inventory, design, cells, measure)))
    if not rows and free_kinds == ["method"]:
        raise InputError(
            f"{first} and {second} share no method in any design. Give two pairs "
            "(estimator, method)."
        )
    columns = ["dgp", *free_kinds, "n", "alpha", *_PairedDifference._fields]
    return pd.DataFrame(rows, columns=columns)


def _labels_fixed_by(plan: Plan, side: Side) -> dict[str, str]:
    """Return the study's labels that one side of the comparison names, by their kind."""
    if isinstance(side, tuple | list) and len(side) == 2:
        texts = dict(zip(_KINDS, side, strict=True))
    elif isinstance(side, str):
        name, _ = parse_label(side)
        is_estimator = any(spec.name == name for spec in plan.parts("estimator").values())
        is_method = any(spec.name == name for spec in plan.parts("method").values())
        kind = "estimator" if is_estimator and not is_method else "method"
        texts = {kind: side}
    else:
        raise InputError(f"{side!r:.80} is not valid. Give a label, or (estimator, method).")
    return {kind: resolve_label(text, plan.parts(kind), kind) for kind, text in texts.items()}


def _cells_to_compare(
    design: Design, sides: list[dict[str, str]], free_kinds: list[str]
) -> Iterator[tuple[tuple[str, ...], list[Cell]]]:
    """Yield each pair of cells to compare, after the labels that both cells share."""
    cell_by_key = {cell.key: cell for cell in design.cells}
    choices = [tuple(getattr(cell, kind).label for kind in free_kinds) for cell in design.cells]
    for free_labels in dict.fromkeys(choices):
        keys = []
        for side in sides:
            labels = dict(zip(free_kinds, free_labels, strict=True)) | side
            keys.append((labels["estimator"], labels["method"]))
        if all(key in cell_by_key for key in keys):
            yield free_labels, [cell_by_key[key] for key in keys]


def _paired_difference(
    inventory: Inventory, design: Design, cells: list[Cell], measure: str
) -> _PairedDifference:
    """Compare a measure between two cells, on the replications in which both gave a value.

    With influence values u and v over those S replications, the difference has the Monte Carlo
    standard error sd(u - v) / sqrt(S).
    """
    tables, _ = read_cells(inventory, design, cells, INPUTS, warn_of_damage)
    first, second = (
        successful_rows(tables[cell.key], conditional=cell.conditional) for cell in cells
    )
    shared, rows_in_first, rows_in_second = np.intersect1d(
        first["replication"], second["replication"], return_indices=True
    )
    first_value, first_influence = MEASURES[measure](first.take(rows_in_first))
    second_value, second_influence = MEASURES[measure](second.take(rows_in_second))
    with np.errstate(invalid="ignore"):  # Both mean lengths may be infinite.
        gap = first_value - second_value
        mcse = standard_error(first_influence - second_influence)
    return _PairedDifference(len(shared), first_value, second_value, gap, mcse)
