"""What to call things in tables and figures, and how to find a cell again by what was shown."""

from collections.abc import Collection, Container, Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from matchboot.core.errors import InputError, suggest
from matchboot.core.labels import ALPHA_BAR, canonical, format_label, format_value, parse_label
from matchboot.core.settings import parse_toml
from matchboot.results.formulas import Formulas
from matchboot.results.layout import Layout
from matchboot.results.measures import MEASURES, THEORY
from matchboot.store.plan import KINDS, NO_METHOD, ComponentSpec, Plan

ALPHA, ALPHA_WITH_BAR = "\u03b1", "\u1fb1"
_LONG_LABEL = 60
_TITLES = {
    "n": "N",
    "alpha": ALPHA,
    "dgp": "DGP",
    "estimator": "Estimator",
    "method": "Method",
    "conditional": "Effect in the",
    "failures": "Failed replications",
    "warnings": "Replications that warned",
    "rmse": "RMSE",
    "mse": "MSE",
    "empirical_se": "Empirical SE",
    "se_error": "Relative error of the SE",
    "mean_se": "Mean SE",
    "variance_sd": "SD of the variance",
    "limit_mean_variance": "Limit of the mean variance",
}
_AT_LEVEL = {
    "coverage": "Coverage of normal {}% intervals",
    "quantile_coverage": "Coverage of basic {}% intervals",
    "interval_coverage": "Coverage of {}% intervals",
    "centered_coverage": "Bias-eliminated coverage of {}% intervals",
    "interval_length": "Mean length of {}% intervals",
    "infinite_share": "Share of {}% intervals that are infinite",
    "miss_below": "Share of {}% intervals below the truth",
    "miss_above": "Share of {}% intervals above the truth",
    "rejection": "Share of {}% intervals that exclude 0",
}


class DisplayNames:
    """Display names: those of the workflow's ``[names]``, and else the labels themselves."""

    def __init__(self, plan: Plan) -> None:
        self._parts = {kind: plan.parts(kind) for kind in KINDS}
        self._headings: dict[str, str] = {}
        self._values: dict[tuple[str, Any], str] = {}
        self.idle: list[str] = []  # what is wrong with the entries that name nothing
        parts = [part for own in self._parts.values() for part in own.values()]
        columns = {
            "n",
            "alpha",
            "share",
            "estimand",
            "target",
            *KINDS,
            *(f"{kind}_name" for kind in KINDS),
        }
        self._columns = columns | {key for part in parts for key in part.columns}
        given = parse_toml(plan.workflow, where=plan.name).get("names", {})
        self.formulas = Formulas.of(given.values())
        self.idle += [
            f"{text} is not mathematics that both LaTeX and figures can set, so it stays text. "
            "Figures lack some short forms: write \\leq for \\le."
            for text in sorted(self.formulas.refused)
        ]
        for key, name in given.items():
            if not self._take(key, name):
                choices = [*sorted(self._columns), *MEASURES, *(part.label for part in parts)]
                hint = suggest_column(key, choices)
                self.idle.append(f"{key!r} names nothing in this study. {hint}")

    def _take(self, key: str, name: str) -> bool:
        head, equals, rest = (word.strip() for word in key.partition("="))
        column = column_named(head, self._columns)
        is_measure = _is_measure(key)
        if is_measure or (column and not equals):
            self._headings[column or key] = name
        elif column and column not in KINDS:
            self._values[column, parsed(column, rest)] = name
            return True
        found = bool(is_measure or (column and not equals))
        for kind in [column] if column in KINDS and equals else KINDS:
            text, parts = rest if column and equals else key, self._parts[kind]
            if any(part.name == text for part in parts.values()):
                self._values[f"{kind}_name", text], found = name, True
            try:
                self._values[kind, resolve_label(text, parts, kind)], found = name, True
            except InputError:
                continue
        return found

    def unknown_in(self, layout: Layout) -> Iterator[str]:
        """Say which of a table's parameters and measures the study lacks."""
        for block in (layout, *layout.blocks):
            for key in (*block.rows, *getattr(block, "columns", ()), *block.where):
                if not column_named(
                    key.removesuffix("_rule"), {*self._columns, "measure", "conditional"}
                ):
                    yield f"{key!r} is no parameter. {suggest_column(key, sorted(self._columns))}"
            for key in block.measures:
                if not _is_measure(key.removesuffix("_mcse")):
                    yield f"{key!r} is no measure. {suggest(key, [*MEASURES, *THEORY])}"

    def heading(self, column: str) -> str:
        """Name a parameter or a measure."""
        if column in self._headings or column in _TITLES:
            return self._headings.get(column) or _TITLES.get(column, "")
        if column.endswith("_mcse"):
            return f"{self.heading(column.removesuffix('_mcse'))}, Monte Carlo SE"
        stem, _, level = column.rpartition("_")
        if stem in _AT_LEVEL and column in MEASURES:
            return _AT_LEVEL[stem].format(level)
        is_measure = column in MEASURES or column in THEORY
        return column.replace("_", " ").capitalize() if is_measure else column

    def value(self, column: str, value: Any) -> str:
        """Name a value of a parameter, or a DGP, estimator or method."""
        if pd.isna(value):
            return ""
        if column == "measure":
            return self.heading(value)
        if column == "conditional":
            return "sample" if value else "population"
        value = canonical(value.item() if hasattr(value, "item") else value)
        if (column, value) in self._values:
            return self._values[column, value]
        if column == "method" and value == NO_METHOD:
            return "own SE"
        if column == "alpha" and value == ALPHA_BAR:
            return ALPHA_WITH_BAR
        if column in KINDS and (part := self._parts[column].get(value)) is not None:
            return (
                self._values.get((f"{column}_name", part.name), part.name)
                + part.label[len(part.name) :]
            )
        if isinstance(value, float):
            return f"{value:.4g}"
        return value if isinstance(value, str) else format_value(value)

    def setting(self, column: str, value: Any) -> str:
        """Like ``value``, with the parameter's name where the value alone says too little."""
        text = "" if (column, value) == ("method", NO_METHOD) else self.value(column, value)
        is_plain = column.removesuffix("_name") in (*KINDS, "measure") or not text
        is_named = isinstance(value, str) and (column, value) in self._values
        return text if is_plain or is_named else f"{self.heading(column)} = {text}"

    def spelled(self, kind: str, label: str) -> str:
        """Like ``value``, for a legend: beside its variants, a bare name shows what they vary."""
        defaults = self.defaults(kind, label)
        return self.value(kind, label) + format_label("", defaults)

    def for_legend(self, kind: str, short: Mapping[str, str] | None = None) -> dict[str, str]:
        """Give each label a text of its own: its display name, or else a short or spelled form."""
        texts = {
            label: short[label]
            if short and self.value(kind, label) == label
            else self.spelled(kind, label)
            for label in self._parts[kind]
        }
        return (
            texts if len(set(texts.values())) == len(texts) else {label: label for label in texts}
        )

    def defaults(self, kind: str, label: str) -> dict[str, Any]:
        """Return the parameters that a bare name leaves out and its variants show."""
        parts = self._parts[kind]
        if label != parts[label].name or (kind, label) in self._values:
            return {}
        kin = (other for other, part in parts.items() if part.name == label)
        return {key: parts[label].parameters[key] for one in kin for key in parse_label(one)[1]}

    def matching(self, column: str, wanted: Any, present: list[Any]) -> list[Any]:
        """Return those of a column's values that were asked for: as stored, typed or shown."""
        typed = parsed(column, wanted) if isinstance(wanted, str) else canonical(wanted)
        is_absent = wanted is None or typed == "none"
        found = [
            v for v in present if (is_absent if pd.isna(v) else canonical(v) in (typed, wanted))
        ]
        if not found and column in KINDS and isinstance(wanted, str):
            try:
                found = [resolve_label(wanted, self._parts[column], column)]
            except InputError:
                found = []
        return found or [v for v in present if self.value(column, v) == str(wanted)]


def _is_measure(name: str) -> bool:
    counts = ("seconds", "replications", "failures", "complete", "mean_matched")
    return name in (*MEASURES, *THEORY, *counts) or name.startswith("detail_")


def columns_named(name: str, columns: Container[str]) -> list[str]:
    """Return the summary's columns that a name may mean. A parameter may go without its prefix."""
    if name in columns:
        return [name]
    return [f"{kind}_{name}" for kind in KINDS if f"{kind}_{name}" in columns]


def column_named(name: str, columns: Container[str]) -> str | None:
    """Return the column that a name means, or None if there is no such column, or several."""
    candidates = columns_named(name, columns)
    return candidates[0] if len(candidates) == 1 else None


def suggest_column(name: str, columns: Collection[str]) -> str:
    """Offer every column that an ambiguous name may mean, or else the nearest name."""
    candidates = columns_named(name, columns)
    if len(candidates) > 1:
        return f"Did you mean {' or '.join(map(repr, candidates))}?"
    return suggest(name, columns)


def parsed(column: str, text: str) -> Any:
    """Read a value as a user types it."""
    if column == "alpha" and text == "alpha-bar":
        return ALPHA_BAR
    try:
        return canonical(float(text))
    except ValueError:
        return {"true": True, "false": False}.get(text.lower(), text)


def resolve_label(text: str, known: Mapping[str, ComponentSpec], kind: str) -> str:
    """Return the study's label for a text that may spell out defaults, or order them otherwise."""
    name, given = parse_label(text)
    label = format_label(name, given)
    for candidate, part in known.items():
        spelled = all(
            format_label("", {k: v}) == format_label("", {k: part.parameters.get(k, ...)})
            for k, v in given.items()
        )
        if part.name == name and spelled and parse_label(candidate)[1].keys() <= given.keys():
            return candidate
    raise InputError(f"The study has no {kind} {label!r}. {suggest(label, known)}")


def short_labels(labels: Iterable[str]) -> dict[str, str]:
    """Shorten long labels for display, by the parameters that all labels of their name share."""
    parsed = {label: parse_label(label) for label in set(labels)}
    short = {}
    for label, (name, own) in parsed.items():
        short[label] = label
        if len(label) > _LONG_LABEL:
            kin = [other for same, other in parsed.values() if same == name]
            short[label] = format_label(
                name, {k: v for k, v in own.items() if any(o.get(k) != v for o in kin)}
            )
    return short if len(set(short.values())) == len(short) else {label: label for label in short}


def contrasts(parts: Iterable[ComponentSpec]) -> dict[str, str]:
    """Name DGPs or estimators for small panels: by the parameters that tell them apart."""
    known = {part.label: part for part in parts}
    names = short_labels(known)
    for label, part in known.items():
        kin = [other for other in known.values() if other.name == part.name]
        keys = {key for other in kin for key in parse_label(other.label)[1]}
        varied = {
            key: part.parameters[key]
            for key in keys
            if any(o.parameters[key] != part.parameters[key] for o in kin)
        }
        if varied:
            text = format_label(part.name, varied)
            names[label] = text[len(part.name) + 1 : -1] if len(kin) == len(known) else text
    return names


def default_notes(names: DisplayNames, kind: str, labels: Iterable[str]) -> list[str]:
    """Say what a bare name stands for, where it stands beside its variants."""
    return [
        f"{names.value(kind, label)} has {format_label('', defaults)[1:-1]}."
        for label in dict.fromkeys(labels)
        if (defaults := names.defaults(kind, label))
    ]
