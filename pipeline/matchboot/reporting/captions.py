"""What a figure calls its lines and panels: only what tells them apart, by its display name."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from matchboot.core.labels import format_label, format_value, parse_label
from matchboot.reporting.layouts import has_no_method
from matchboot.results.cells import CellSelector, values_of
from matchboot.results.names import DisplayNames
from matchboot.store.plan import KINDS, ComponentSpec


class Captions(NamedTuple):
    """The names of each cell's line and panel, and what all the cells have in common."""

    lines: list[str]
    panels: list[str]
    shared: list[str]


class PartNames(NamedTuple):
    """The text for each DGP, estimator or method by its label, and what those texts leave out."""

    texts: dict[str, str]
    left_out: list[str]


def captions_of(
    cells: CellSelector, frame: pd.DataFrame, x: str, line_keys: Sequence[str]
) -> Captions:
    """Name the lines and panels. With no ``line_keys``, each estimator and method has a line."""
    placed = {x, *line_keys}
    of_line = [_settings(cells, frame, key) for key in line_keys]
    of_panel: list[list[str]] = []
    shared = []

    def add(texts: list[str], aspects: list[list[str]]) -> None:
        if len(set(texts)) > 1:
            aspects.append(texts)
        else:
            shared.append(texts[0])

    for kind in KINDS:
        if kind not in placed and not (kind == "method" and has_no_method(frame)):
            texts, left_out = part_names(cells, frame, kind, placed)
            is_line = kind != "dgp" and not line_keys
            add([texts[label] for label in frame[kind]], of_line if is_line else of_panel)
            shared += left_out
        if kind == "dgp" and "n" not in placed:
            add(_settings(cells, frame, "n"), of_panel)
        if kind == "dgp" and placed.isdisjoint({"alpha", "share"}):
            add(_settings(cells, frame, cells.ratio), of_panel)

    varying: list[list[str]] = []
    for aspect in of_line:
        add(aspect, varying)
    return Captions(
        lines=_joined(varying, ", ", len(frame)),
        panels=_joined(of_panel, "\n", len(frame)),
        shared=[text for text in shared if text],
    )


def _settings(cells: CellSelector, frame: pd.DataFrame, key: str) -> list[str]:
    return [cells.names.setting(key, value) for (value,) in values_of(frame, [key])]


def _joined(aspects: list[list[str]], separator: str, count: int) -> list[str]:
    return [separator.join(filter(None, (texts[at] for texts in aspects))) for at in range(count)]


def part_names(cells: CellSelector, frame: pd.DataFrame, kind: str, placed: set[str]) -> PartNames:
    """Name the cells' DGPs, estimators or methods, less the parameters that are ``placed``.

    Variants of one function go by the parameters that vary, as in "k = 2". Beside another function
    they keep their name, as in "m-out-of-n(gamma=0.7)".
    """
    names = cells.names
    present = set(frame[kind])
    parts = [part for label, part in cells.plan.parts(kind).items() if label in present]
    if len(parts) == 1 and not _is_placed(parts[0], kind, placed):
        return PartNames({parts[0].label: names.spelled(kind, parts[0].label)}, [])

    shows_name = len({part.name for part in parts}) > 1 and f"{kind}_name" not in placed
    texts = {}
    left_out = []
    identities = {}
    for part in parts:
        variants = [other for other in parts if other.name == part.name]
        varied, constant = _split_parameters(part, variants, kind, placed)
        identities[part.label] = format_label(part.name, varied)
        name = names.value(f"{kind}_name", part.name)
        if _has_display_name(names, kind, part) and not _is_placed(part, kind, placed):
            texts[part.label] = names.value(kind, part.label)
        elif not shows_name:
            texts[part.label] = _in_words(cells, kind, varied, " = ")
            if constant or f"{kind}_name" not in placed:
                left_out.append(_with_name(cells, kind, name, constant))
        elif len(variants) == 1:
            texts[part.label] = _with_name(cells, kind, name, varied | constant)
        else:
            texts[part.label] = _with_name(cells, kind, name, varied)
            if constant:
                left_out.append(_with_name(cells, kind, name, constant))

    is_ambiguous = len(set(texts.values())) < len(set(identities.values()))
    if is_ambiguous and f"{kind}_name" not in placed:  # one display name was given twice
        texts = identities
    return PartNames(texts, list(dict.fromkeys(left_out)))


def _is_placed(part: ComponentSpec, kind: str, placed: set[str]) -> bool:
    """Whether an axis or the lines already show a parameter of this part, or its name."""
    columns = {column.removesuffix("_rule") for column in part.columns}
    return bool(columns & placed) or f"{kind}_name" in placed


def _has_display_name(names: DisplayNames, kind: str, part: ComponentSpec) -> bool:
    """Whether ``[names]`` names this very variant, and not only its function."""
    by_function = names.value(f"{kind}_name", part.name) + part.label.removeprefix(part.name)
    return names.value(kind, part.label) != by_function


def _split_parameters(
    part: ComponentSpec, variants: list[ComponentSpec], kind: str, placed: set[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the parameters that vary between the variants, and those that all their labels share.

    A placed parameter is left out, unless its value is a word with no place on an axis of numbers.
    """
    varied = {}
    constant = {}
    for key in sorted({key for variant in variants for key in parse_label(variant.label)[1]}):
        value = part.parameters[key]
        columns = {key, f"{kind}_{key}"}
        if columns & placed:
            is_rule = any(f"{column}_rule" in part.columns for column in columns)
            if is_rule and isinstance(value, str):
                varied[key] = value
        elif any(variant.parameters[key] != value for variant in variants):
            varied[key] = value
        else:
            constant[key] = value
    return varied, constant


def _with_name(cells: CellSelector, kind: str, name: str, parameters: dict[str, Any]) -> str:
    return f"{name}({_in_words(cells, kind, parameters, '=')})" if parameters else name


def _in_words(cells: CellSelector, kind: str, parameters: dict[str, Any], equals: str) -> str:
    """Write parameters by their display names. A word that has a display name stands alone."""
    names = cells.names
    words = []
    for key, value in parameters.items():
        column = f"{kind}_{key}" if f"{kind}_{key}" in cells.keys else key
        if isinstance(value, tuple | list):
            text = format_value(value)
        else:
            text = names.value(column, value) or "none"
        heading = names.heading(column)
        if isinstance(value, str) and text != value:
            words.append(text)
        else:
            words.append(f"{key if heading == column else heading}{equals}{text}")
    return ", ".join(words)
