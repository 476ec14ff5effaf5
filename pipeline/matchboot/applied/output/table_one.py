"""A paper's Table 1: the arms' characteristics before and after weighting."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from matchboot.applied.output.attribution import by_design
from matchboot.applied.output.balance_tables import whose_sds
from matchboot.applied.output.layout import group_columns, mean_text, varying
from matchboot.applied.output.wording import arm_in_words, in_words, labelled_key
from matchboot.applied.record import DesignRecord
from matchboot.applied.statistics.characteristics import characteristics
from matchboot.applied.statistics.imbalance import effective_size
from matchboot.core.arrays import Bools, Floats
from matchboot.core.text import number
from matchboot.reporting.sheets import SheetColumn, SheetSpec

_ARMS = ("treated", "control")


def table_one(result: DesignRecord) -> pd.DataFrame:
    """Return the table as text, with columns such as "Treated before" and "Diff./SD after"."""
    by_imputation = [_numbers(part) for part in result.parts]
    sizes = pd.concat(sizes for sizes, _ in by_imputation).groupby(level=0, sort=False).mean()
    numbers = pd.concat(numbers for _, numbers in by_imputation).groupby(level=0, sort=False).mean()
    stages = ["before"] if result.weights is None else ["before", "after"]

    names = [str(name) for name in sizes.index]
    for name, is_count in numbers["is_count"].items():
        names.append(f"{in_words(result, str(name))}, {'n (%)' if is_count else 'mean (SD)'}")
    columns = {}
    for stage in stages:
        for arm in _ARMS:
            cells = [number(size, 0) for size in sizes[f"{arm}_{stage}"]]
            cells += [_cell(row, f"{arm}_{stage}") for row in numbers.to_dict("records")]
            columns[f"{arm.capitalize()} {stage}"] = cells
        differences = [number(value, 2) for value in numbers[f"difference_{stage}"]]
        columns[f"Diff./SD {stage}"] = [""] * len(sizes) + differences
    return pd.DataFrame(columns, pd.Index(names, name="Characteristic"))


def _numbers(result: DesignRecord) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the arms' sizes and their characteristics, in one imputation."""
    dataset = result.workings.dataset
    in_file_order = dataset.rows.argsort()
    treatment = dataset.sample.treatment[in_file_order]
    survey_weights = dataset.sample.weights
    weights: dict[str, Floats] = {"before": np.ones(len(treatment))}
    if survey_weights is not None:
        weights["before"] = survey_weights[in_file_order]
    if result.weights is not None:
        weights["after"] = _adding_up_to_units(np.asarray(result.weights, np.float64), treatment)
    standard = result.workings.spec.standardize
    return _sizes(treatment, weights), characteristics(
        dataset.covariates, treatment, weights, standard
    )


def _adding_up_to_units(weights: Floats, treatment: Bools) -> Floats:
    """Scale each arm's weights so that they add up to the number of its units that have any."""
    arms = treatment.astype(np.int64)
    factors = np.bincount(arms, weights != 0) / np.bincount(arms, weights)
    return np.asarray(weights * factors[arms])


def _sizes(treatment: Bools, weights_by_stage: Mapping[str, Floats]) -> pd.DataFrame:
    sizes = {}
    for stage, weights in weights_by_stage.items():
        for arm, in_arm in zip(_ARMS, (treatment, ~treatment), strict=True):
            of_arm = weights[in_arm]
            sizes[f"{arm}_{stage}"] = [np.count_nonzero(of_arm), effective_size(of_arm)]
    return pd.DataFrame(sizes, ["Units", "Effective size"])


def _cell(row: Mapping[Any, float], prefix: str) -> str:
    mean = row[f"{prefix}_mean"]
    if row["is_count"]:
        return f"{number(row[f'{prefix}_count'], 0)} ({number(100 * mean, 1)})"
    spread = float(np.nanmax([row["treated_before_sd"], row["control_before_sd"], 0]))
    return f"{mean_text(mean, spread)} ({mean_text(row[f'{prefix}_sd'], spread)})"


def table_one_sheet(results: Sequence[DesignRecord]) -> SheetSpec:
    """Lay out the table of each matched or weighted sample, one under the other."""
    first = results[0]
    frames = [
        table_one(result).reset_index().assign(**labelled_key(result, names))
        for result, names in by_design(results)
    ]
    frame = pd.concat(frames, ignore_index=True).fillna("")
    groups = varying(frame, first.design_key)

    columns = group_columns(frame, groups)
    names = list(frame["Characteristic"])
    columns.append(SheetColumn("characteristic", "Characteristic", names, is_text=True))
    for key in frame.filter(regex=" (before|after)$"):
        heading, stage = str(key).split()
        columns.append(SheetColumn(str(key), heading, list(frame[key]), spanner=stage.capitalize()))

    notes = [f"Control: {arm_in_words(first, first.control)}."]
    if "treated" not in groups:
        notes.insert(0, f"Treated: {arm_in_words(first, first.treated)}.")
    notes.append(f"Differences are in {whose_sds(first)}.")
    if "Treated after" in frame:
        notes.append(
            "After adjustment, the units are those that have some weight, and a count is the "
            "weighted percentage of them."
        )
    if first.workings.roles.weights:
        notes.append("All means and percentages use the survey weights.")
    if first.n_imputations:
        notes.append(f"Each number is a mean over {first.n_imputations} imputations.")
    title = "Characteristics of the arms, before and after adjustment"
    return SheetSpec("characteristics", title, frame, columns, ruled_by=groups, notes=notes)
