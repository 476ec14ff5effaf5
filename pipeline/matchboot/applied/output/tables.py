"""The tables of estimates, of the differences between subgroups, and of Rosenbaum's bounds.

A *line* is an estimate with one method's interval.
"""

from collections.abc import Iterable, Iterator, Sequence

import pandas as pd

from matchboot.applied.output.attribution import attributed, distinguishing_keys
from matchboot.applied.output.layout import (
    decimals_for,
    for_latex,
    group_columns,
    p_text,
    text_column,
    varying,
)
from matchboot.applied.output.table_one import table_one_sheet
from matchboot.applied.output.wording import (
    ESTIMANDS,
    arm_in_words,
    in_words,
    key_in_words,
    subgroup_in_words,
)
from matchboot.applied.record import Contrast, DesignRecord, EffectRecord, JointTest, Line
from matchboot.core.text import number
from matchboot.estimators.ratio import SCALES
from matchboot.reporting.formats import writer_for
from matchboot.reporting.sheets import SheetColumn, SheetSpec
from matchboot.store.folder import PathLike
from matchboot.store.saving import save

_COUNTS = {"n_treated": "Treated", "n_control": "Controls", "n_matched": "Averaged over"}
_POPULATIONS = {"att": "the units of its own arm", "atc": "the controls"}


def save_tables(
    tables: Sequence[SheetSpec],
    results: Sequence[DesignRecord],
    warnings: Sequence[str],
    path: PathLike,
) -> None:
    """Write tables to a file. The rows left out and the warnings join the first table's notes."""
    write = writer_for(str(path), "--table")
    first, *others = tables
    is_latex = str(path).lower().endswith(".tex")
    effects = [result for result in results if isinstance(result, EffectRecord)]
    if is_latex and effects:  # A page has no room for the counts, which the last table has too.
        texts = [column for column in first.columns if column.is_text]
        numbers = [column for column in first.columns[len(texts) :] if column.key not in _COUNTS]
        first = first._replace(columns=[*texts, *risk_columns(effects), *numbers])
    if (
        not str(path).lower().endswith(".csv")
    ):  # A CSV file holds numbers, and this table has texts.
        others.append(table_one_sheet(results))
    notes = list(first.notes)
    notes += attributed(results, [result.left_out for result in results])
    notes += [f"Warning: {text}" for text in warnings]
    as_sheet = for_latex if is_latex else SheetSpec.sheet
    sheets = [as_sheet(table) for table in (first._replace(notes=notes), *others)]
    save(path, write(sheets).encode(), results[0].workings.input_files)


def lines_frame(lines: Iterable[tuple[EffectRecord, Line]]) -> pd.DataFrame:
    """Return a row for each line, with the facts of its result."""
    frame = pd.DataFrame(
        {
            "outcome": result.outcome,
            "subgroup": result.subgroup,
            "estimator": line.estimator,
            "method": line.method,
            "estimand": line.estimand,
            "scale": result.scale,
            "n_treated": result.n_treated,
            "n_control": result.n_control,
            "n_matched": _n_averaged_over(result, line),
            "estimate": line.estimate,
            "se": line.se,
            "lower": line.lower,
            "upper": line.upper,
            "p_value": line.p_value,
            "recommended": line.recommended,
            "resample_size": line.resample_size,
            "resamples_failed": line.resamples_failed,
            "error": line.error,
            "score": line.score,
            "treated": result.treated,
            **({} if result.horizon is None else {"horizon": result.horizon}),
        }
        for result, line in lines
    )
    return frame.astype(dict.fromkeys(["se", "lower", "upper", "p_value"], float))


def _n_averaged_over(result: EffectRecord, line: Line) -> int:
    return result.n_treated + result.n_control if line is result.overlap else result.n_matched


def estimate_columns(
    frame: pd.DataFrame, level: float, alike_in: Sequence[str]
) -> list[SheetColumn]:
    """Show each row's estimate, SE, interval and p-value, and whether it is recommended.

    Rows that agree in the keys ``alike_in`` get the same number of decimals.
    """
    smallest_ses = frame.groupby(list(alike_in))["se"].transform("min").fillna(0)
    estimates = []
    ses = []
    intervals = []
    for row, smallest_se in zip(frame.to_dict("records"), smallest_ses, strict=True):
        decimals = decimals_for(smallest_se, row["estimate"])
        estimates.append(number(row["estimate"], decimals))
        ses.append(number(row["se"], decimals))
        if pd.isna(row["lower"]):
            intervals.append("")
        else:
            intervals.append(
                f"{number(row['lower'], decimals)} to {number(row['upper'], decimals)}"
            )
    verdicts = ["yes" if is_recommended else "no" for is_recommended in frame["recommended"]]
    return [
        SheetColumn("estimate", "Estimate", estimates),
        SheetColumn("se", "SE", ses),
        SheetColumn("interval", f"{100 * level:g}% interval", intervals),
        SheetColumn("p_value", "p", [p_text(p) for p in frame["p_value"]]),
        SheetColumn("recommended", "Recommended", verdicts),
    ]


def risk_columns(results: Sequence[EffectRecord]) -> list[SheetColumn]:
    """Show the arms' risks in per cent, in the main estimators' rows of ``results_table``."""
    if not any(result.risks for result in results):
        return []
    columns = []
    for arm in ("treated", "control"):
        cells = []
        for result in results:
            cells.append(number(100 * result.risks[arm].risk, 1) if result.risks else "")
            cells += [""] * (len(result.best_lines) - 1)
        columns.append(SheetColumn(f"{arm}_risk", arm.capitalize(), cells, spanner="Risk (%)"))
    return columns


def results_table(results: Sequence[EffectRecord]) -> SheetSpec:
    """Lay out the estimates, each with its best interval."""
    first = results[0]
    frame = lines_frame((result, line) for result in results for line in result.best_lines)
    frame = frame.drop(columns=["resample_size", "resamples_failed", "error", "score"])
    has_several_arms = frame["treated"].nunique() > 1
    if not has_several_arms:
        frame = frame.drop(columns="treated")

    # What all rows share stands in the title. These columns show the rest, with any labels.
    groups = [key for key in distinguishing_keys(results) if key != "estimator"]
    if first.subgroup is not None and "subgroup" not in groups:
        groups.append("subgroup")
    names = pd.DataFrame(
        {key: key_in_words(result, key) for key in groups}
        for result in results
        for _ in result.best_lines
    )
    columns = group_columns(names, groups)
    for key in ("estimator", "method", *varying(frame, ["estimand", "scale"])):
        columns.append(text_column(frame, key))
    for key, heading in _COUNTS.items():
        columns.append(SheetColumn(key, heading, [f"{count:,}" for count in frame[key]]))
    columns += estimate_columns(frame, first.level, alike_in=["outcome", "scale"])

    title = _results_title(results, has_several_arms)
    notes = list(_results_notes(results, has_several_arms))
    return SheetSpec("results", title, frame, columns, ruled_by=["outcome"], notes=notes)


def _results_title(results: Sequence[EffectRecord], has_several_arms: bool) -> str:
    first = results[0]
    estimands = dict.fromkeys(result.estimand.upper() for result in results)
    treatment = in_words(first, first.treatment)
    if not has_several_arms:
        treatment = arm_in_words(first, first.treated)
    title = f"{'/'.join(estimands)} of {treatment}"
    if first.workings.spec.control is not None:
        title += f", against {first.control}"
    if len({result.outcome for result in results}) == 1:
        title += f"{',' if first.workings.spec.control is not None else ''} on "
        title += in_words(first, first.outcome)
    return f"{title}, as {' and '.join(dict.fromkeys(map(_scale_in_words, results)))}"


def _scale_in_words(result: EffectRecord) -> str:
    if result.scale == "rd" and result.risks is None:
        return "difference in means"
    return SCALES[result.scale]


def _results_notes(results: Sequence[EffectRecord], has_several_arms: bool) -> Iterator[str]:
    first = results[0]
    spec = first.workings.spec
    for estimand in dict.fromkeys(result.estimand for result in results):
        yield f"{estimand.upper()}: {ESTIMANDS[estimand]}."
    if any(result.overlap for result in results):
        yield "The overlap is poor, so the effect in the overlap population (ato) is given too."
    if any("bias" in line.details for result in results for line in result.best_lines):
        yield (
            "An interval by bias-aware, and its p-value, also allow for the bias that may remain. "
            "So they do not follow from the estimate and its SE."
        )
    if any(result.is_ratio for result in results):
        yield "The SE of a ratio is that of its logarithm."
    if len(spec.horizon) == 1:
        yield f"Up to {in_words(first, str(spec.time))} = {first.horizon:g}."
    if first.n_imputations:
        yield f"Pooled over {first.n_imputations} imputations."
    if spec.population == "all":
        yield "Each effect is for the units of all arms together."
    elif has_several_arms:
        for estimand in dict.fromkeys(result.estimand for result in results):
            population = _POPULATIONS.get(estimand, "its own arm and the controls together")
            yield f"Each {estimand.upper()} is for {population}."
    if spec.cluster_by:
        yield f"SEs are clustered by {spec.cluster_by}."
    if spec.strata:
        yield f"SEs allow for the strata of {spec.strata}."
    if spec.weights:
        yield f"Weighted by {spec.weights}."
    yield from attributed(results, map(_trimming, results))


def _trimming(result: EffectRecord) -> Iterator[str]:
    trim = result.workings.roles.trim
    if trim:
        yield f"Trimmed to scores from {trim:g} to {1 - trim:g}."


def contrast_tables(
    results: Sequence[EffectRecord], contrasts: Sequence[Contrast], tests: Sequence[JointTest]
) -> list[SheetSpec]:
    """Lay out the differences between subgroups, if there are any."""
    if not contrasts:
        return []
    first = results[0]
    frame = pd.DataFrame(map(vars, contrasts))
    groups = varying(frame, ["outcome", "treated", "estimator", "horizon"])
    if first.horizon is None:
        frame = frame.drop(columns="horizon")
    columns = group_columns(frame, groups)
    for key in ("first", "second"):
        names = [subgroup_in_words(first, name) for name in frame[key]]
        columns.append(text_column(frame, key)._replace(cells=names))
    columns += estimate_columns(frame, first.level, alike_in=["outcome"])

    notes = []
    for test in tests:
        name = ", ".join(
            ["Joint test of equal effects", *(str(getattr(test, key)) for key in groups)]
        )
        p = "< 0.001" if test.p_value < 0.001 else f"= {p_text(test.p_value)}"
        notes.append(f"{name}: {test.statistic:.2f} on {test.degrees_of_freedom} df, p {p}.")
    operation = "over" if first.is_ratio else "less"
    title = f"The effect in the first subgroup {operation} that in the second"
    return [SheetSpec("contrasts", title, frame, columns, ruled_by=groups, notes=notes)]


def bounds_tables(results: Sequence[EffectRecord]) -> list[SheetSpec]:
    """Lay out Rosenbaum's bounds, if any result has them."""
    frame = pd.DataFrame(
        result.key | {"test": result.sensitivity.test} | vars(bound)
        for result in results
        if result.sensitivity is not None
        for bound in result.sensitivity.bounds
    )
    if frame.empty:
        return []
    groups = varying(frame, results[0].key)
    if results[0].horizon is None:
        frame = frame.drop(columns="horizon")
    columns = [
        *group_columns(frame, groups),
        SheetColumn("gamma", "Gamma", [f"{gamma:g}" for gamma in frame["gamma"]]),
        SheetColumn("p_lower", "Lower", [f"{p:#.4g}" for p in frame["p_lower"]]),
        SheetColumn("p_upper", "Upper", [f"{p:#.4g}" for p in frame["p_upper"]]),
    ]
    title = "Rosenbaum's bounds on the one-sided p-value"
    notes = [f"{title}, by {' or '.join(frame['test'].unique())}."]
    return [SheetSpec("bounds", title, frame, columns, ruled_by=groups, notes=notes)]
