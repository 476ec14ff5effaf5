"""The user's own rows, with what the matching adds to them, for use elsewhere.

A *link* joins a unit to one of its matches. A *set* is a unit with all of its matches.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from matchboot.applied.record import DesignRecord, EffectRecord
from matchboot.core.arrays import Floats, Ints
from matchboot.core.diagnostics import Diagnostic, warning
from matchboot.core.errors import InputError, MatchbootWarning, listing
from matchboot.data.columns import Columns
from matchboot.data.numbers import DecimalMark
from matchboot.data.sample import open_table
from matchboot.data.table import RawTable
from matchboot.data.values import Values
from matchboot.estimators.base import Matches
from matchboot.estimators.ratio import is_corrected
from matchboot.results.export import csv_pieces, formulas_in
from matchboot.store.folder import PathLike
from matchboot.store.saving import save
from matchboot.study.usercode.contract import weights_of

ONE_AT_A_TIME = "The matched data are of one outcome and estimator. Ask for one at a time."


class _Members(NamedTuple):
    """The rows of the matched data: a unit stands once for each set that it is in."""

    units: Ints  # positions in the fitted sample
    sets: Ints | None  # numbered from 1. An estimator that only weights has none
    weights: Floats


def check_name(path: PathLike) -> None:
    """Refuse a name that stands for no format of the matched data."""
    if Path(path).suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"--matched-data {path}: give a name that ends in .csv or .parquet.")


def matched_data(results: Sequence[DesignRecord], path: PathLike | None) -> pd.DataFrame:
    """Return a row for each unit in each of its matched sets. Without sets, one for each unit.

    The results may differ in their subgroups and arms. The numbers of the sets run on from one
    result or imputation to the next, so no two sets share a number.
    """
    if path is not None:
        check_name(path)
    if len({(result.key["outcome"], result.workings.asked_for) for result in results}) > 1:
        raise InputError(ONE_AT_A_TIME)

    parts = []
    for result in results:
        for imputation, factor in zip(result.parts, result.weight_factors, strict=True):
            columns = _added_columns(imputation)
            parts.append(columns.assign(weight=columns["weight"] * factor))
    if "set" in parts[0]:
        for previous, part in pairwise(parts):
            part["set"] += previous["set"].max()
    added = pd.concat(parts)
    if added["comparison"].nunique() == 1:
        added = added.drop(columns="comparison")

    first = results[0]
    frame = _original_rows(first).iloc[added["row"] - 1]
    for usual_name, values in added.items():
        name = _free_name(str(usual_name), frame, first)
        frame = frame.assign(**{name: values.to_numpy()})
    if path is not None:
        _save(first, frame, path)
    return frame


def _free_name(usual_name: str, frame: pd.DataFrame, result: DesignRecord) -> str:
    """Return a name for an added column that the user's data do not have."""
    name = usual_name
    while name in frame:
        name = f"matched_{name}"
    if name != usual_name:
        text = f"The data have a column {usual_name!r}, so the matched data's is {name!r}."
        _warn(result, warning("renamed-column", text, subject=usual_name))
    return name


def _added_columns(result: DesignRecord) -> pd.DataFrame:
    dataset = result.workings.dataset
    units, sets, weights = _members(result)
    columns: dict[str, Any] = {"row": dataset.rows[units]}
    if sets is not None:
        columns["set"] = sets
    columns["weight"] = weights
    if result.score is not None:
        # ``result.score`` is in the order of the data's rows, so find each unit's rank in that.
        rank_in_data = dataset.rows.argsort().argsort()
        columns["score"] = result.score.to_numpy()[rank_in_data[units]]
    if isinstance(result, EffectRecord):
        columns |= _adjusted_outcome(result, units)
    return pd.DataFrame(columns).assign(comparison=result.treated)


def _adjusted_outcome(result: EffectRecord, units: Ints) -> dict[str, Floats]:
    """Return the outcome whose weighted means give the estimate.

    A learned estimate always has this column, so that one program serves every such estimator.
    """
    fit = result.workings.fit
    adjusted = fit.adjusted_outcome()
    if adjusted is None:
        return {}
    is_in_data = not result.workings.dataset.is_recoded and not is_corrected(fit)
    if is_in_data and fit.weighted_estimate is None:
        return {}
    columns = {f"{result.outcome}_adjusted": adjusted[units]}
    if result.comparisons:  # Beside a comparison, a copy's name says whose outcome this is.
        columns[f"{result.outcome}_learned"] = adjusted[units]
    return columns


def _save(result: DesignRecord, frame: pd.DataFrame, path: PathLike) -> None:
    if Path(path).suffix.lower() == ".csv":
        save_csv(result, frame, path)
        return
    text_columns = {name: "string" for name in frame if frame[name].dtype == object}
    content = frame.astype(text_columns).rename(columns=str).to_parquet(index=False)
    save(path, content, result.workings.input_files, private=True)


def save_csv(result: DesignRecord, frame: pd.DataFrame, path: PathLike) -> None:
    """Save rows of the user's data, and say if any text had to change."""
    save(path, csv_pieces(frame), result.workings.input_files, private=True)
    formulas = formulas_in(frame)
    if formulas:
        text = (
            f"{path}: a spreadsheet would run {listing(map(repr, formulas), most=3)} as a formula, "
            "so it has a leading apostrophe. Matched data in Parquet keep all text as it is."
        )
        _warn(result, warning("formula-in-csv", text))


def _warn(result: DesignRecord, finding: Diagnostic) -> None:
    warnings.warn(finding.text, MatchbootWarning, stacklevel=5)
    if finding not in result.diagnostics:
        result.diagnostics.append(finding)


def links_frame(result: DesignRecord) -> pd.DataFrame:
    """Return a row for each link."""
    if result.imputations:
        return pd.concat(map(links_frame, result.imputations), ignore_index=True)
    links = _links(result)
    if links is None:
        raise InputError(f"{result.estimator} makes no matches, so there are none to list.")
    dataset = result.workings.dataset
    total_weights = weights_of(result.workings.fit)
    if total_weights is None:
        total_weights = np.bincount(links.match, links.weight).astype(np.float64)
    columns = {
        "unit": dataset.places[links.unit],
        "treated": dataset.sample.treatment[links.unit],
        "match": dataset.places[links.match],
        "weight": links.weight,
        "match_total_weight": total_weights[links.match],
        "unit_row": dataset.rows[links.unit],
        "match_row": dataset.rows[links.match],
    }
    return pd.DataFrame(columns, copy=False)


def _links(result: DesignRecord) -> Matches | None:
    """Return the links in the order of the data's rows."""
    links = result.workings.fit.matches()
    if links is None:
        return None
    units = np.asarray(links[0], dtype=np.int64)  # a user's fit may give a plain tuple of lists
    matches = np.asarray(links[1], dtype=np.int64)
    shares = np.asarray(links[2], dtype=np.float64)
    rows = result.workings.dataset.rows
    order = np.lexsort((rows[matches], rows[units]))
    return Matches(units[order], matches[order], shares[order])


def _members(result: DesignRecord) -> _Members:
    fit = result.workings.fit
    links = _links(result)
    if links is None:
        weights = weights_of(fit)
        if weights is None:
            raise InputError(f"{result.estimator} makes no matches and no weights to export.")
        units = result.workings.dataset.rows.argsort()
        return _Members(units, None, weights[units])

    # Each set is one matched unit, followed by its matches, which share that unit's weight.
    unit_weights = fit.set_weights()
    set_of_link, matched_units = pd.factorize(links.unit)
    units = np.concatenate([matched_units, links.match])
    sets = np.concatenate([np.arange(len(matched_units)), set_of_link]) + 1
    weights = np.concatenate([unit_weights[matched_units], unit_weights[links.unit] * links.weight])
    order = sets.argsort(kind="stable")
    return _Members(units[order], sets[order], weights[order])


def check_unchanged(result: DesignRecord) -> None:
    """Refuse to read the data again if a column that was analysed has changed since."""
    workings = result.workings
    table = open_table(workings.data, workings.roles.wanted)
    if Columns(table, workings.roles).checksum != workings.dataset.checksum:
        raise InputError(
            f"{workings.dataset.source} has changed since the estimate. Estimate again."
        )


def _original_rows(result: DesignRecord) -> pd.DataFrame:
    """Return all columns of the data."""
    check_unchanged(result)
    data = result.workings.data
    roles = result.workings.roles
    dataset = result.workings.dataset
    # Imputations in Stata's style "wide" are stacked as they are read, which adds rows.
    is_reshaped = isinstance(data, pd.DataFrame) and len(data) != dataset.n_rows
    if isinstance(data, pd.DataFrame) and not is_reshaped:
        return data
    table = open_table(data, roles.wanted._replace(everything=True))
    return pd.DataFrame({name: _typed(table, name, roles.decimal) for name in table.columns})


def _typed(table: RawTable, name: str, decimal: DecimalMark | None) -> "pd.Series[Any]":
    """Return a column as numbers, unless that would lose information.

    In a text file, codes such as 007 stay text. So does a column with both 1.1 and 1.10.
    """
    column = table.columns[name]
    if table.kind != "text":
        return _as_integers_if_whole(column.infer_objects())
    cells = column.astype("string").str.strip()
    if cells.str.contains(r"^(?:0\d|\d{16})").any():  # a leading zero, or more digits than fit
        return cells
    values = Values(replace(table, columns={name: column}), decimal)
    numbers = None if values.holds_dates(name) else values.numbers_if_any(name)
    if numbers is None:
        return cells
    merges_codes = cells[~np.isnan(numbers)].nunique() > pd.Series(numbers).nunique()
    return cells if merges_codes else _as_integers_if_whole(pd.Series(numbers))


def _as_integers_if_whole(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Write 3.0 as 3, if every value allows it."""
    if column.dtype.kind != "f":
        return column
    values = column.dropna()
    is_whole = (values % 1 == 0) & (values.abs() < 2**53)
    return column.astype("Int64") if is_whole.all() else column
