"""Paired differences between cells that saw the same samples."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from matchboot.core.errors import InputError, suggest
from matchboot.core.labels import parse_label
from matchboot.results.measures import DEFAULT_MEASURE, MEASURES
from matchboot.results.measures.base import standard_error
from matchboot.results.names import resolve_label
from matchboot.results.reading import warn_of
from matchboot.results.rows import INPUTS, usable
from matchboot.results.summary import read_cells
from matchboot.store.folder import Folder, PathLike
from matchboot.store.inventory import Inventory
from matchboot.store.plan import Cell, Design, Plan

Side = str | tuple[str, str]
_KINDS = ("estimator", "method")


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
    sides = [_fixed(plan, first), _fixed(plan, second)]
    if sides[0].keys() != sides[1].keys():
        raise InputError(
            f"{first!r} and {second!r} are not alike. Give two methods, two estimators, or two "
            "pairs (estimator, method)."
        )
    free = [kind for kind in _KINDS if kind not in sides[0]]
    rows = []
    for design in plan.designs:
        for free_labels, cells in _pairs(design, sides, free):
            place = (design.dgp.label, *free_labels, design.n, design.alpha or np.nan)
            rows.append((*place, *_paired(inventory, design, cells, measure)))
    if not rows and free == ["method"]:
        raise InputError(
            f"{first} and {second} share no method in any design. Give two pairs "
            "(estimator, method)."
        )
    names = ["dgp", *free, "n", "alpha", "replications", "first", "second", "difference"]
    return pd.DataFrame(rows, columns=[*names, "difference_mcse"])


def _pairs(
    design: Design, sides: list[dict[str, str]], free: list[str]
) -> Iterator[tuple[tuple[str, ...], list[Cell]]]:
    """Yield each pair of cells to compare, with their labels of the kinds that are ``free``."""
    by_key = {cell.key: cell for cell in design.cells}
    choices = (tuple(getattr(cell, kind).label for kind in free) for cell in design.cells)
    for free_labels in dict.fromkeys(choices):
        shared = dict(zip(free, free_labels, strict=True))
        both_labels = [shared | side for side in sides]
        keys = [(labels["estimator"], labels["method"]) for labels in both_labels]
        if all(key in by_key for key in keys):
            yield free_labels, [by_key[key] for key in keys]


def _paired(
    inventory: Inventory, design: Design, cells: list[Cell], measure: str
) -> tuple[int, float, float, float, float]:
    """Return the count of shared replications, both values, their difference and its SE."""
    tables, _ = read_cells(inventory, design, cells, INPUTS, warn_of)
    first, second = (usable(tables[cell.key], conditional=cell.conditional) for cell in cells)
    shared, in_first, in_second = np.intersect1d(
        first["replication"], second["replication"], return_indices=True
    )
    first_value, first_influence = MEASURES[measure](first.take(in_first))
    second_value, second_influence = MEASURES[measure](second.take(in_second))
    with np.errstate(invalid="ignore"):  # both lengths may be infinite
        gap = first_value - second_value
        se = standard_error(first_influence - second_influence)
    return len(shared), first_value, second_value, gap, se


def _fixed(plan: Plan, side: Side) -> dict[str, str]:
    """Return the labels that one side of the comparison fixes."""
    if isinstance(side, tuple | list) and len(side) == 2:
        texts = dict(zip(_KINDS, side, strict=True))
    elif isinstance(side, str):
        has = {k: parse_label(side)[0] in {p.name for p in plan.parts(k).values()} for k in _KINDS}
        texts = {"estimator" if has["estimator"] and not has["method"] else "method": side}
    else:
        raise InputError(f"{side!r:.80} is not valid. Give a label, or (estimator, method).")
    return {kind: resolve_label(text, plan.parts(kind), kind) for kind, text in texts.items()}
