"""What a figure calls its lines and panels.

A line or a panel is named only by what tells it apart from the others, and by the workflow's
display names where it has any. What all cells have in common goes into a note under the figure.

A *component* is a DGP, an estimator or a method, and ``kind`` says which. Its *variants* have the
same name but different parameters. A *cell* is a row of the study's summary, and a *key* is a
column that describes the cells, such as n or gamma. A key is *placed* if the x axis or the lines
already show it, so that no other text needs to.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from matchboot.core.labels import format_label, format_value, parse_label
from matchboot.reporting.layouts import has_no_method
from matchboot.results.cells import CellSelector, values_of
from matchboot.results.names import DisplayNames
from matchboot.store.plan import KINDS, ComponentSpec

_Aspect = list[str]
"""One thing that can be said of the cells, such as their N, as a text for each cell."""


class Captions(NamedTuple):
    """The names of each cell's line and panel, and what all the cells have in common."""

    lines: list[str]
    panels: list[str]
    shared: list[str]


class ComponentNames(NamedTuple):
    """The text for each component by its label, and what those texts leave out."""

    texts: dict[str, str]
    left_out: list[str]


def captions_of(
    cells: CellSelector, frame: pd.DataFrame, x: str, line_keys: Sequence[str]
) -> Captions:
    """Name the lines and panels. With no ``line_keys``, each estimator and method has a line."""
    placed = {x, *line_keys}
    line_aspects: list[_Aspect] = []
    panel_aspects: list[_Aspect] = []
    shared = []

    def add(aspect: _Aspect, if_varying: list[_Aspect]) -> None:
        if len(set(aspect)) > 1:
            if_varying.append(aspect)
        else:
            shared.append(aspect[0])

    for kind in KINDS:
        is_absent = kind == "method" and has_no_method(frame)
        if kind not in placed and not is_absent:
            names = component_names(cells, frame, kind, placed)
            aspect = [names.texts[label] for label in frame[kind]]
            names_lines = kind != "dgp" and not line_keys
            add(aspect, line_aspects if names_lines else panel_aspects)
            shared += names.left_out
        if kind == "dgp" and "n" not in placed:
            add(_settings(cells, frame, "n"), panel_aspects)
        if kind == "dgp" and placed.isdisjoint({"alpha", "share"}):
            add(_settings(cells, frame, cells.ratio), panel_aspects)
    for key in line_keys:
        add(_settings(cells, frame, key), line_aspects)

    return Captions(
        lines=_joined(line_aspects, ", ", len(frame)),
        panels=_joined(panel_aspects, "\n", len(frame)),
        shared=[text for text in shared if text],
    )


def _settings(cells: CellSelector, frame: pd.DataFrame, key: str) -> _Aspect:
    """Write each cell's value of a parameter, as in "N = 100"."""
    return [cells.names.setting(key, value) for (value,) in values_of(frame, [key])]


def _joined(aspects: list[_Aspect], separator: str, n_cells: int) -> list[str]:
    """Join what the aspects say of each cell."""
    joined = []
    for cell in range(n_cells):
        joined.append(separator.join(aspect[cell] for aspect in aspects if aspect[cell]))
    return joined


def component_names(
    cells: CellSelector, frame: pd.DataFrame, kind: str, placed: set[str]
) -> ComponentNames:
    """Name the cells' DGPs, estimators or methods, less the parameters that are ``placed``.

    If all are variants with one name, each is called by the parameters that vary, as in "k = 2".
    Otherwise each keeps its name too, as in "m-out-of-n(gamma=0.7)".
    """
    names = cells.names
    labels = set(frame[kind])
    components = [spec for label, spec in cells.plan.parts(kind).items() if label in labels]
    if len(components) == 1 and not _is_placed(components[0], kind, placed):
        label = components[0].label
        return ComponentNames({label: names.spelled(kind, label)}, left_out=[])

    is_name_placed = f"{kind}_name" in placed
    shows_name = len({component.name for component in components}) > 1 and not is_name_placed
    texts = {}
    left_out = []
    plain_texts = {}  # these use no display name, and so differ wherever the components do
    for component in components:
        label = component.label
        variants = [other for other in components if other.name == component.name]
        varied, constant = _split_parameters(component, variants, kind, placed)
        plain_texts[label] = format_label(component.name, varied)
        name = names.value(f"{kind}_name", component.name)
        if _has_display_name(names, kind, component) and not _is_placed(component, kind, placed):
            texts[label] = names.value(kind, label)
        elif not shows_name:
            texts[label] = _parameters_text(cells, kind, varied, equals=" = ")
            if constant or not is_name_placed:
                left_out.append(_with_name(cells, kind, name, constant))
        elif len(variants) == 1:
            texts[label] = _with_name(cells, kind, name, varied | constant)
        else:
            texts[label] = _with_name(cells, kind, name, varied)
            if constant:
                left_out.append(_with_name(cells, kind, name, constant))

    is_ambiguous = len(set(texts.values())) < len(set(plain_texts.values()))
    if is_ambiguous and not is_name_placed:  # the workflow gives one display name twice
        texts = plain_texts
    return ComponentNames(texts, list(dict.fromkeys(left_out)))


def _is_placed(component: ComponentSpec, kind: str, placed: set[str]) -> bool:
    """Whether an axis or the lines already show a parameter of this component, or its name."""
    columns = {column.removesuffix("_rule") for column in component.columns}
    return bool(columns & placed) or f"{kind}_name" in placed


def _has_display_name(names: DisplayNames, kind: str, component: ComponentSpec) -> bool:
    """Whether the workflow's ``[names]`` has an entry for this label, parameters and all."""
    function_name = names.value(f"{kind}_name", component.name)
    parameters = component.label.removeprefix(component.name)
    return names.value(kind, component.label) != function_name + parameters


def _split_parameters(
    component: ComponentSpec, variants: list[ComponentSpec], kind: str, placed: set[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the parameters that vary between the variants, and those that all their labels share.

    A placed parameter is left out, unless its value is a word with no place on an axis of numbers,
    such as gamma=auto.
    """
    keys_in_labels: set[str] = set()
    for variant in variants:
        _, parameters = parse_label(variant.label)
        keys_in_labels.update(parameters)

    varied = {}
    constant = {}
    for key in sorted(keys_in_labels):
        value = component.parameters[key]
        columns = {key, f"{kind}_{key}"}
        if columns & placed:
            # A parameter that may be a number or a word has its words in a column KEY_rule.
            is_rule = any(f"{column}_rule" in component.columns for column in columns)
            if is_rule and isinstance(value, str):
                varied[key] = value
        elif any(variant.parameters[key] != value for variant in variants):
            varied[key] = value
        else:
            constant[key] = value
    return varied, constant


def _with_name(cells: CellSelector, kind: str, name: str, parameters: dict[str, Any]) -> str:
    if not parameters:
        return name
    return f"{name}({_parameters_text(cells, kind, parameters, equals='=')})"


def _parameters_text(
    cells: CellSelector, kind: str, parameters: dict[str, Any], *, equals: str
) -> str:
    """Write parameters by their display names, as in "k = 2".

    If a value is a word with a display name of its own, that name is written without the key.
    """
    names = cells.names
    words = []
    for key, value in parameters.items():
        column = f"{kind}_{key}" if f"{kind}_{key}" in cells.keys else key
        if isinstance(value, tuple | list):
            text = format_value(value)
        else:
            text = names.value(column, value) or "none"
        heading = names.heading(column)
        if heading == column:  # the parameter has no display name, and its prefix is not needed
            heading = key
        if isinstance(value, str) and text != value:
            words.append(text)
        else:
            words.append(f"{heading}{equals}{text}")
    return ", ".join(words)
