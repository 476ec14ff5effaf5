"""The tables of the covariates' balance, and of designs side by side.

A *design* here is one way to match or weight a sample. ``marks`` maps each estimator's label to its
number in the tables, such as "(1)".
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import pandas as pd

from matchboot.applied.output.attribution import by_design
from matchboot.applied.output.layout import group_columns, marks_for, mean_text, varying
from matchboot.applied.output.wording import in_words, labelled_key
from matchboot.applied.record import DesignRecord
from matchboot.applied.statistics.imbalance import final_differences
from matchboot.core.text import number
from matchboot.data.incomplete import MISSING_LEVEL
from matchboot.reporting.sheets import SheetColumn, SheetSpec

_HEADINGS = {
    "treated": "Treated",
    "control": "Control",
    "difference": "Diff./SD",
    "variance_ratio": "Var. ratio",
    "cdf_gap": "CDF gap",
    "least": "Least",  # of the differences, over the imputations
    "greatest": "Greatest",
}
MEANS = ("treated", "control", "difference")
MEANS_AND_SHAPES = (*MEANS, "variance_ratio", "cdf_gap")
_FOR_A_PAPER = (*MEANS, "variance_ratio")
WELL_BALANCED = 0.1  # The standardised differences above this are counted.


def balance_table(
    results: Sequence[DesignRecord],
    before: Sequence[str] = _FOR_A_PAPER,
    after: Sequence[str] = _FOR_A_PAPER,
) -> SheetSpec:
    """Lay out the balance of each matched sample, with these statistics before and after."""
    keys = list(results[0].design_key)
    if len({result.treated for result in results}) == 1:
        keys.remove("treated")
    frames = []
    group_names = []
    row_names = []
    sds = []
    for result, names in by_design(results):
        frames.append(result.balance.reset_index().assign(**{key: names[key] for key in keys}))
        group_names += [labelled_key(result, names)] * len(result.balance)
        row_names += [in_words(result, name) for name in result.balance.index]
        terms = result.workings.dataset.sample.terms("balance")
        sd_of_term = dict(zip(terms.names, terms.values.std(axis=0), strict=True))
        sds += [sd_of_term.get(name, 0.0) for name in result.balance.index]
    frame = pd.concat(frames, ignore_index=True)

    notes = _notes("Means, and their difference", frame, results[0])
    if after and results[0].n_imputations:
        after = [*after, "least", "greatest"]
        notes.append("The last two columns give its range over the imputations.")

    groups = varying(frame, keys)
    columns = [*group_columns(pd.DataFrame(group_names), groups), _covariate_column(row_names)]
    for when, statistics in (("before", before), ("after", after)):
        for statistic in statistics:
            key = f"{statistic}_{when}"
            if statistic in ("treated", "control"):
                cells = list(map(mean_text, frame[key], sds))
            else:
                cells = _numbers(frame, key, decimals=2)
            columns.append(SheetColumn(key, _HEADINGS[statistic], cells, spanner=when.capitalize()))
    if "difference_implied" in frame:
        cells = _numbers(frame, "difference_implied", decimals=2)
        columns.append(SheetColumn("difference_implied", "Diff./SD", cells, spanner="Implied"))
        notes.append("Implied: under the weights that the regression amounts to.")
    return SheetSpec("balance", "Balance", frame, columns, ruled_by=groups, notes=notes)


def design_tables(results: Sequence[DesignRecord]) -> list[SheetSpec]:
    """Lay out one or more designs: their sizes, and then their balance."""
    marks = marks_for(result.estimator for result in results)
    sizes = _sizes_table(results, marks)
    if len(marks) == 1:
        return [sizes, balance_table(results)]
    return [sizes, _side_by_side(results, marks, groups=sizes.ruled_by)]


def _sizes_table(results: Sequence[DesignRecord], marks: Mapping[str, str]) -> SheetSpec:
    rows = []
    for result in results:
        assert result.effective_n is not None
        differences = final_differences(result.balance).abs()
        sizes = {
            "n_matched": result.n_matched,
            "n_dropped": result.n_dropped,
            "effective_treated": result.effective_n["treated"],
            "effective_control": result.effective_n["control"],
            "largest": differences.max(),
            "over": (differences > WELL_BALANCED).sum(),
        }
        rows.append(result.key | sizes)
    frame = pd.DataFrame(rows).drop(columns="outcome")

    def column(key: str, heading: str, spanner: str = "", decimals: int = 0) -> SheetColumn:
        return SheetColumn(key, heading, _numbers(frame, key, decimals), spanner=spanner)

    groups = varying(frame, ["treated", "subgroup"])
    designs = [f"{marks[label]} {label}" for label in frame["estimator"]]
    columns = [
        *group_columns(frame, groups),
        SheetColumn("design", "Design", designs, is_text=True),
        column("n_matched", "Averaged over"),
        column("n_dropped", "Dropped"),
        column("effective_treated", "Treated", "Effective size"),
        column("effective_control", "Controls", "Effective size"),
        column("largest", "Largest", "Diff./SD", decimals=2),
        column("over", f"Over {WELL_BALANCED}", "Diff./SD"),
    ]
    return SheetSpec("designs", "Designs", frame, columns, ruled_by=groups)


def _side_by_side(
    results: Sequence[DesignRecord], marks: Mapping[str, str], groups: Sequence[str]
) -> SheetSpec:
    """Lay out the standardised differences, with a column for each design."""
    designs_by_sample = defaultdict(list)
    for result in results:
        designs_by_sample[result.treated, result.subgroup].append(result)

    frames = []
    for designs in designs_by_sample.values():
        least_trimmed = max(designs, key=lambda design: design.n_treated + design.n_control)
        differences = {"Before": least_trimmed.balance["difference_before"]}
        for design in designs:
            differences[marks[design.estimator]] = final_differences(design.balance)
        names = {key: least_trimmed.key[key] for key in groups}
        frames.append(pd.concat(differences, axis=1).reset_index().assign(**names))
    frame = pd.concat(frames, ignore_index=True)

    row_names = [in_words(results[0], name) for name in frame["covariate"]]
    columns = [*group_columns(frame, groups), _covariate_column(row_names)]
    for key in ("Before", *marks.values()):
        columns.append(SheetColumn(key, key, _numbers(frame, key, decimals=2)))
    notes = _notes("The treated's mean less the controls',", frame, results[0])
    return SheetSpec("balance", "Balance", frame, columns, ruled_by=groups, notes=notes)


def _numbers(frame: pd.DataFrame, key: str, decimals: int) -> list[str]:
    return [number(value, decimals) for value in frame[key]]


def _covariate_column(names: Sequence[str]) -> SheetColumn:
    return SheetColumn("covariate", "Covariate", names, is_text=True)


def whose_sds(result: DesignRecord) -> str:
    """Say what the standardised differences are divided by."""
    if result.workings.spec.standardize == "treated":
        return "the treated's SDs before adjustment"
    return "SDs pooled before adjustment"


def _notes(what: str, frame: pd.DataFrame, result: DesignRecord) -> list[str]:
    notes = [f"{what} in {whose_sds(result)}."]
    if frame["covariate"].str.endswith(f" {MISSING_LEVEL}").any():
        notes.append("A number that is missing for some units is compared among the others.")
    return notes
