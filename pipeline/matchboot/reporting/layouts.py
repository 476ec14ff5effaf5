"""Which tables a study gets: the workflow's own, one for each main measure, and the terminal's."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import pandas as pd

from matchboot.core.errors import InputError
from matchboot.core.settings import parse_toml
from matchboot.reporting.pivot_sheets import sheet_of
from matchboot.reporting.sheets import Sheet
from matchboot.results.cells import CellSelector, values_of
from matchboot.results.layout import Layout, layouts_of
from matchboot.results.measures import DEFAULT_MEASURE
from matchboot.results.names import short_labels
from matchboot.results.pivot import OF_ESTIMATOR, Pivot, pivot, spread
from matchboot.store.plan import NO_METHOD, Plan

_MOST_COLUMNS, _MOST_ROWS, _MOST_PARTS = 9, 36, 40
_VARIANCES = ("exact_variance", "limit_variance", "empirical_variance", "mean_variance")
_ERRORS = ("bias", "empirical_se", "relative_bias")  # which lead in a study with no method
_TOPICS = {
    "coverage-95": ("Coverage of 95% intervals", ("interval_coverage_95",)),
    "variance": ("Variance, times the number of matched units", _VARIANCES),
    "length-95": ("Mean length of 95% intervals", ("interval_length_95",)),
    "estimate": ("Bias and RMSE of the estimate", ("bias", "rmse")),
    "error": ("Empirical SE and MSE of the estimate", ("empirical_se", "mse")),
    "other-bias": ("Relative and median bias", ("relative_bias", "median_bias")),
    "rejection-95": ("Share of 95% intervals that exclude 0 (size or power)", ("rejection_95",)),
    "coverage-90": ("Coverage of 90% intervals", ("interval_coverage_90",)),
    "miss-below-95": ("Share of 95% intervals wholly below the truth", ("miss_below_95",)),
    "miss-above-95": ("Share of 95% intervals wholly above the truth", ("miss_above_95",)),
    "mean-se": ("Mean standard error", ("mean_se",)),
    "se-error": ("Relative error of the standard error", ("se_error",)),
    "centered-coverage-95": (
        "Bias-eliminated coverage of 95% intervals",
        ("centered_coverage_95",),
    ),
}


class Topic(NamedTuple):
    """One table, in as many parts as it takes to fit on pages."""

    title: str
    sheets: list[Sheet]
    is_cut: bool  # whether some parts are left out


def workflow_layouts(plan: Plan) -> dict[str, Layout]:
    """Return the workflow's ``[[table]]`` entries by name."""
    return layouts_of(parse_toml(plan.workflow, where=plan.name).get("table", ()), where=plan.name)


def own_sheets(cells: CellSelector) -> tuple[list[Sheet], list[str]]:
    """Return the workflow's tables, and what is wrong with any that cannot be made."""
    sheets, troubles = list[Sheet](), []
    for number, (name, layout) in enumerate(workflow_layouts(cells.plan).items(), start=1):
        stem = f"table-{re.sub(r'[^a-z0-9]+', '-', name.lower()).strip('-')[:60]}"
        stem += f"-{number}" * any(sheet.name == stem for sheet in sheets)
        try:
            options = {"errors": "footnote", "digits": layout.digits}
            sheet = sheet_of(pivot(cells, layout), cells.names, stem, layout.title, **options)  # type: ignore[arg-type]
            sheets.append(sheet._replace(title=f"Table {name}. {sheet.title}"))
        except InputError as error:
            troubles.append(f"Table {name} cannot be made: {error}")
    return sheets, troubles


def topics(cells: CellSelector) -> Iterator[Topic]:
    """Yield each main measure, with the designs across and all else that varies down."""
    columns, rows, parts = _arrangement(cells)
    frames = list(islice(parts, _MOST_PARTS + 1))
    is_alone = has_no_method(cells.frame)
    for name in _topic_order(is_alone):
        title, measures = _TOPICS[name]
        known = tuple(measure for measure in measures if cells.frame[measure].notna().any())
        if is_alone and not known:
            continue
        keys = _keys_down(cells, rows, measures)
        layout = Layout(
            rows=("measure", *keys), columns=tuple(columns), measures=known or measures[-1:]
        )
        sheets = []
        for number, frame in enumerate(frames[:_MOST_PARTS], start=1):
            table = _without_constants(spread(cells, frame, layout))
            fixed = [cells.names.setting(key, value) for key, value in table.fixed.items()]
            heading = ": ".join(filter(None, [title, "; ".join(filter(None, fixed))]))
            stem = f"{name}-{number:02}" if len(frames) > 1 else name
            sheets.append(sheet_of(table, cells.names, stem, heading))
        yield Topic(title, sheets, len(frames) > _MOST_PARTS)


def _topic_order(is_alone: bool) -> list[str]:
    """Return the topics' names. In a study of estimators alone, their errors come first."""
    if not is_alone:
        return list(_TOPICS)
    errors = [name for name, (_, measures) in _TOPICS.items() if measures[0] in _ERRORS]
    return errors + [name for name in _TOPICS if name not in errors]


def _keys_down(cells: CellSelector, rows: list[str], measures: tuple[str, ...]) -> list[str]:
    """Return a topic's row keys. The method is among them only if it can change the measures."""
    frame = cells.frame
    keys = [key for key in rows if key != "method"]
    if len(measures) > 1 and frame.conditional.nunique() > 1:
        keys.append("conditional")
    is_of_estimator = OF_ESTIMATOR.issuperset(measures) and not frame.own_estimate.any()
    if not is_of_estimator and not has_no_method(frame):
        keys.append("method")
    return keys


def has_no_method(frame: pd.DataFrame) -> bool:
    """Whether these cells are of estimators alone."""
    return bool((frame.method == NO_METHOD).all())


def panels(cells: CellSelector) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield a title and cells for each DGP and estimator: at each N, unless all fit across.

    With no method, the estimators share a panel.
    """
    short, names = short_labels(cells.frame.dgp), cells.names
    by = ["dgp"] + ["estimator"] * (not has_no_method(cells.frame))
    for labels, own in cells.frame.groupby(by, sort=False):
        texts = ((label, names.value(kind, label)) for kind, label in zip(by, labels, strict=True))
        title = ", ".join(short.get(text, text) if text == label else text for label, text in texts)
        if own.n.nunique() > 1 and _count(own, ["n", "alpha"]) <= _MOST_COLUMNS:
            yield title, own
        else:
            size = names.heading("n")
            yield from ((f"{title}, {size} = {n:,}", part) for n, part in own.groupby("n"))


def panel_sheet(cells: CellSelector, frame: pd.DataFrame) -> Sheet:
    """Lay out the main measures, and any failures and warnings, with the designs across."""
    counts = [key for key in ("failures", "warnings") if frame[key].any()]
    across = []
    if frame.n.nunique() > 1:
        across.append("n")
    if frame.alpha.notna().any():
        across.append(cells.ratio)

    if has_no_method(cells.frame):
        rows = ["estimator"]
        optional = [DEFAULT_MEASURE] if frame[DEFAULT_MEASURE].notna().any() else []
        measures = ["bias", "empirical_se", "rmse", *optional]
    else:
        rows = ["conditional", "method"] if frame.conditional.nunique() > 1 else ["method"]
        optional = [key for key in _VARIANCES[:-1] if frame[key].notna().any()]
        measures = [*optional, "mean_variance", DEFAULT_MEASURE]
        if frame.own_estimate.any():  # the methods then differ in their bias too
            measures.insert(0, "bias")
    layout = Layout(
        rows=("measure", *rows), columns=tuple(across or ["n"]), measures=(*measures, *counts)
    )
    table = spread(cells, frame, layout)
    nonzero = {row for (row, _), value in table.values.items() if value.value > 0}
    table.rows = [row for row in table.rows if row[0] not in (*optional, *counts) or row in nonzero]
    return sheet_of(table, cells.names, errors="none")


def _count(frame: pd.DataFrame, keys: list[str]) -> int:
    return len(set(values_of(frame, keys)))


def _arrangement(cells: CellSelector) -> tuple[list[str], list[str], Iterator[pd.DataFrame]]:
    """Return the keys across, the keys down, and the cells of each part."""
    frame = cells.frame
    varying = [key for key in cells.varying(frame) if "dgp" in cells.owners[key]]
    design: list[str] = []
    for key in varying:  # leave out what follows from the others, as N may from the DGP
        design += [key] * (_count(frame, [*design, key]) > _count(frame, design))
    numeric = [key for key in design if pd.api.types.is_numeric_dtype(frame[key])]
    widest = sorted(numeric or design, key=lambda key: min(_count(frame, [key]), _MOST_COLUMNS))
    columns = [cells.ratio] if cells.ratio in design else widest[-1:]
    for key in reversed(design):
        if key not in columns and _count(frame, [key, *columns]) <= _MOST_COLUMNS:
            columns.insert(0, key)
    rows = [key for key in design if key not in columns]
    rows += ["estimator"] * (frame.estimator.nunique() > 1) + ["method"]
    across = {place: at for at, place in enumerate(dict.fromkeys(values_of(frame, columns)))}
    pages = -(-len(across) // _MOST_COLUMNS)
    page = [across[place] * pages // len(across) for place in values_of(frame, columns)]

    def split(own: pd.DataFrame, keys: list[str]) -> Iterator[pd.DataFrame]:
        if len(keys) < 2 or _count(own, rows) <= _MOST_ROWS:
            yield own
        else:
            for _, part in own.groupby(keys[0], sort=False, dropna=False):
                yield from split(part, keys[1:])

    return columns, rows, (part for _, own in frame.groupby(page) for part in split(own, rows))


def _without_constants(table: Pivot) -> Pivot:
    """Move the keys that a part does not vary from its rows to its title."""
    kept = [
        at
        for at, key in enumerate(table.row_keys)
        if key in ("measure", "method") or len({row[at] for row in table.rows}) > 1
    ]
    for at in set(range(len(table.row_keys))) - set(kept):
        table.fixed[table.row_keys[at]] = table.rows[0][at]

    def cut(row: tuple[object, ...]) -> tuple[object, ...]:
        return tuple(row[at] for at in kept)

    table.row_keys, table.rows = [table.row_keys[at] for at in kept], list(map(cut, table.rows))
    table.values = {(cut(row), column): value for (row, column), value in table.values.items()}
    return table
