"""What to call things in tables and figures, and how to find a cell again by what was shown.

A *label* is a component's name with the parameters that differ from their defaults, such as
``efron(resamples=250)``. A *bare name* is a label with no parameters, and the *variants* of a name
are the study's labels that have it. A workflow's ``[names]`` may give any of these a display name.
"""

import contextlib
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

ALPHA = "\u03b1"
ALPHA_WITH_BAR = "\u1fb1"
_LONG_LABEL = 60  # characters
_COMMON_PARAMETERS = {"n", "alpha", "share", "estimand", "target"}
_OTHER_MEASURES = ("seconds", "replications", "failures", "complete", "mean_matched")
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
_TITLES_WITH_LEVEL = {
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
        self._specs = {kind: plan.parts(kind) for kind in KINDS}
        all_specs = [spec for specs in self._specs.values() for spec in specs.values()]
        self._columns = {*_COMMON_PARAMETERS, *KINDS, *(f"{kind}_name" for kind in KINDS)}
        for spec in all_specs:
            self._columns.update(spec.columns)
        self._headings: dict[str, str] = {}  # by column
        self._values: dict[tuple[str, Any], str] = {}  # by column and value

        entries = parse_toml(plan.workflow, where=plan.name).get("names", {})
        self.formulas = Formulas.of(entries.values())
        self.problems = [
            f"{formula} is not mathematics that both LaTeX and figures can set, so it stays text. "
            "Figures lack some short forms: write \\leq for \\le."
            for formula in sorted(self.formulas.refused)
        ]
        for key, display_name in entries.items():
            if not self._add_entry(key, display_name):
                choices = [*sorted(self._columns), *MEASURES, *(spec.label for spec in all_specs)]
                hint = suggest_column(key, choices)
                self.problems.append(f"{key!r} names nothing in this study. {hint}")

    def _add_entry(self, key: str, display_name: str) -> bool:
        """Take one entry of ``[names]``, and return whether its key names anything.

        A key is a measure, a parameter, ``parameter=value``, or a component's name or label.
        """
        parameter, equals_sign, value = key.partition("=")
        column = column_named(parameter.strip(), self._columns)
        is_heading = _is_measure(key) or (column is not None and not equals_sign)
        if is_heading:
            self._headings[column or key] = display_name
        elif column is not None and column not in KINDS:
            self._values[column, parsed(column, value.strip())] = display_name
            return True

        # The key may name a component, even if it is also a heading.
        text = value.strip() if column is not None and equals_sign else key
        kinds = [column] if column in KINDS and equals_sign else list(KINDS)
        names_a_component = [self._add_component(kind, text, display_name) for kind in kinds]
        return is_heading or any(names_a_component)

    def _add_component(self, kind: str, text: str, display_name: str) -> bool:
        """Give a display name to the name and the label that a text spells, if there are any."""
        specs = self._specs[kind]
        is_name = any(spec.name == text for spec in specs.values())
        if is_name:
            self._values[f"{kind}_name", text] = display_name
        try:
            self._values[kind, resolve_label(text, specs, kind)] = display_name
        except InputError:
            return is_name
        return True

    def unknown_in(self, layout: Layout) -> Iterator[str]:
        """Say which of a table's parameters and measures the study lacks."""
        known = {*self._columns, "measure", "conditional"}
        for block in (layout, *layout.blocks):
            columns = layout.columns if block is layout else ()
            for key in (*block.rows, *columns, *block.where):
                if not column_named(key.removesuffix("_rule"), known):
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
        if stem in _TITLES_WITH_LEVEL and column in MEASURES:
            return _TITLES_WITH_LEVEL[stem].format(level)
        if column in MEASURES or column in THEORY:
            return column.replace("_", " ").capitalize()
        return column

    def value(self, column: str, value: Any) -> str:
        """Name a value of a parameter, or a DGP, estimator or method."""
        if pd.isna(value):
            return ""
        if column == "measure":
            return self.heading(value)
        if column == "conditional":
            return "sample" if value else "population"

        if hasattr(value, "item"):  # a NumPy scalar
            value = value.item()
        value = canonical(value)
        if (column, value) in self._values:
            return self._values[column, value]
        if column == "method" and value == NO_METHOD:
            return "own SE"
        if column == "alpha" and value == ALPHA_BAR:
            return ALPHA_WITH_BAR
        if column in KINDS and value in self._specs[column]:
            spec = self._specs[column][value]
            name = self._values.get((f"{column}_name", spec.name), spec.name)
            return name + spec.label.removeprefix(spec.name)
        if isinstance(value, float):
            return f"{value:.4g}"
        return value if isinstance(value, str) else format_value(value)

    def setting(self, column: str, value: Any) -> str:
        """Like ``value``, but as "N = 100" where the value alone would say too little."""
        if column == "method" and value == NO_METHOD:
            return ""
        text = self.value(column, value)
        speaks_for_itself = column.removesuffix("_name") in (*KINDS, "measure")
        has_display_name = isinstance(value, str) and (column, value) in self._values
        if not text or speaks_for_itself or has_display_name:
            return text
        return f"{self.heading(column)} = {text}"

    def spelled(self, kind: str, label: str) -> str:
        """Like ``value``, but a bare name also shows the parameters that its variants vary."""
        return self.value(kind, label) + format_label("", self.defaults(kind, label))

    def for_legend(self, kind: str, short: Mapping[str, str] | None = None) -> dict[str, str]:
        """Give each label a text of its own: its display name, or else a short or spelled form.

        If two texts would be the same, every label stands for itself.
        """
        texts = {}
        for label in self._specs[kind]:
            has_display_name = self.value(kind, label) != label
            if short and not has_display_name:
                texts[label] = short[label]
            else:
                texts[label] = self.spelled(kind, label)
        return _unless_ambiguous(texts)

    def defaults(self, kind: str, label: str) -> dict[str, Any]:
        """For a bare name, return its own values of the parameters that its variants show."""
        specs = self._specs[kind]
        if label != specs[label].name or (kind, label) in self._values:
            return {}
        variants = [spec for spec in specs.values() if spec.name == label]
        return {key: specs[label].parameters[key] for key in _keys_in_labels(variants)}

    def matching(self, column: str, wanted: Any, present: list[Any]) -> list[Any]:
        """Return those of a column's ``present`` values that a user's value stands for.

        The user may give a value as it is stored, as it is typed, or as a table shows it.
        """
        typed = parsed(column, wanted) if isinstance(wanted, str) else canonical(wanted)
        wants_no_value = wanted is None or typed == "none"
        matches = []
        for value in present:
            is_match = wants_no_value if pd.isna(value) else canonical(value) in (typed, wanted)
            if is_match:
                matches.append(value)
        if matches:
            return matches

        if column in KINDS and isinstance(wanted, str):
            with contextlib.suppress(InputError):
                return [resolve_label(wanted, self._specs[column], column)]
        return [value for value in present if self.value(column, value) == str(wanted)]


def _is_measure(name: str) -> bool:
    return name in (*MEASURES, *THEORY, *_OTHER_MEASURES) or name.startswith("detail_")


def _keys_in_labels(specs: Iterable[ComponentSpec]) -> list[str]:
    """Return each parameter that the label of any of these components shows."""
    keys: dict[str, Any] = {}
    for spec in specs:
        _, parameters = parse_label(spec.label)
        keys |= parameters
    return list(keys)


def _unless_ambiguous(texts: dict[str, str]) -> dict[str, str]:
    """Return the texts by label if all differ, or else the labels themselves."""
    if len(set(texts.values())) == len(texts):
        return texts
    return {label: label for label in texts}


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
    name, parameters = parse_label(text)
    for label, spec in known.items():
        if spec.name != name:
            continue
        _, parameters_in_label = parse_label(label)
        gives_all_of_label = parameters_in_label.keys() <= parameters.keys()
        has_same_values = all(
            format_value(value) == format_value(spec.parameters.get(key, ...))
            for key, value in parameters.items()
        )
        if gives_all_of_label and has_same_values:
            return label
    label = format_label(name, parameters)
    raise InputError(f"The study has no {kind} {label!r}. {suggest(label, known)}")


def short_labels(labels: Iterable[str]) -> dict[str, str]:
    """Shorten each long label, by leaving out the parameters that all its variants share."""
    parsed_labels = {label: parse_label(label) for label in set(labels)}
    short = {}
    for label, (name, parameters) in parsed_labels.items():
        if len(label) <= _LONG_LABEL:
            short[label] = label
            continue
        variants = [other for other_name, other in parsed_labels.values() if other_name == name]
        varied = {
            key: value
            for key, value in parameters.items()
            if any(variant.get(key) != value for variant in variants)
        }
        short[label] = format_label(name, varied)
    return _unless_ambiguous(short)


def panel_names(components: Iterable[ComponentSpec]) -> dict[str, str]:
    """Name DGPs or estimators for small panels, by the parameters that tell them apart.

    If all are variants of one name, that name is left out too.
    """
    specs = {spec.label: spec for spec in components}
    texts = short_labels(specs)
    for label, spec in specs.items():
        variants = [other for other in specs.values() if other.name == spec.name]
        varied = {
            key: spec.parameters[key]
            for key in _keys_in_labels(variants)
            if any(variant.parameters[key] != spec.parameters[key] for variant in variants)
        }
        if varied and len(variants) == len(specs):
            texts[label] = _without_brackets(varied)
        elif varied:
            texts[label] = format_label(spec.name, varied)
    return texts


def default_notes(names: DisplayNames, kind: str, labels: Iterable[str]) -> list[str]:
    """Say what each bare name stands for, where it stands beside its variants."""
    notes = []
    for label in dict.fromkeys(labels):
        defaults = names.defaults(kind, label)
        if defaults:
            notes.append(f"{names.value(kind, label)} has {_without_brackets(defaults)}.")
    return notes


def _without_brackets(parameters: Mapping[str, Any]) -> str:
    """Write parameters as a label does, as in ``center=mean, gamma=0.7``."""
    return format_label("", parameters).removeprefix("(").removesuffix(")")
