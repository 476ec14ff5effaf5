"""Expanding the entries of a workflow into components, one for each combination of values.

An entry is one table under ``[[dgp]]``, ``[[estimator]]`` or ``[[method]]``. A parameter that is
given a list of values is an *axis*: ``n = [100, 500]`` with ``alpha = [1, 2]`` gives four DGPs.
Each of those four is a *variant* of the entry.
"""

import math
from collections.abc import Iterator, Mapping
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from matchboot.core import limits
from matchboot.core.component import Component, idle_options
from matchboot.core.diagnostics import texts_of
from matchboot.core.errors import InputError, suggest
from matchboot.core.labels import format_value
from matchboot.data.files import resolve_data_path
from matchboot.store.plan import Code, ComponentSpec
from matchboot.study import component_specs
from matchboot.study.catalog import built_ins, find_component
from matchboot.study.dependencies import tracked
from matchboot.study.usercode.loading import file_of
from matchboot.study.workflow import BUNDLED, Workflow, WorkflowSource


class WorkflowEntry(NamedTuple):
    """An entry with its component's class. A table with a list of names gives one for each name."""

    where: str  # how messages name the entry
    component_class: type[Component]
    axes: dict[str, tuple[Any, ...]]  # each parameter's values, even if there is only one
    groups: frozenset[str] | None  # None if it is combined with the entries of every group
    tracked_hashes: dict[str, str]  # by path, of the files and folders that it lists as "tracked"


class EntryVariant(NamedTuple):
    """The component that an entry gives for one combination of its values."""

    where: str
    component: Any
    spec: ComponentSpec
    groups: frozenset[str] | None


def tables_of(
    kind: str, workflow: Workflow, source: WorkflowSource
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield, for each entry of a kind, how messages name it and a copy of its table."""
    tables = getattr(workflow, kind)
    if isinstance(tables, dict):  # the workflow has [dgp], say, and not [[dgp]]
        tables = [tables]
    for number, table in enumerate(tables, start=1):
        yield f"{source.where}, [[{kind}]] {number}", dict(table)


def count_combinations(axes: Mapping[str, tuple[Any, ...]]) -> int:
    """Return the number of ways to take one value from each axis."""
    return math.prod(len(values) for values in axes.values())


class EntryReader:
    """Reads a workflow's entries.

    On the way it collects the users' ``code`` that they name, and ``warnings`` about options that
    have no effect and about doubtful data files.
    """

    def __init__(self, source: WorkflowSource, workflow: Workflow) -> None:
        self._source = source
        self._workflow = workflow
        self._base = source.base or BUNDLED
        self.code: Code = dict(source.code or {})
        self.warnings: list[str] = []

    def entries(self, kind: str) -> list[WorkflowEntry]:
        """Return the entries of one kind, with their components' classes found."""
        entries = []
        for where, table in tables_of(kind, self._workflow, self._source):
            names = _as_list(table.pop("name", None))
            groups = _groups(table.pop("group", None), where)
            for name in names:
                _check_name(name, kind, where)
                entries.append(self._entry(kind, name, table, groups, where))
        return entries

    def _entry(
        self,
        kind: str,
        name: str,
        table: Mapping[str, Any],
        groups: frozenset[str] | None,
        where: str,
    ) -> WorkflowEntry:
        component_class = find_component(kind, name, self.code, where=where, path_of=self._path_of)
        where = f"{where} ({name})"
        parameters = _with_dotted_names(table, component_class)

        tracked_hashes = {}
        # A user's function may have an argument named "tracked", which is then a plain parameter.
        can_track = bool(file_of(name)) and "tracked" not in component_class.model_fields
        if can_track and "tracked" in parameters:
            tracked_hashes = tracked.hashes_of(parameters.pop("tracked"), self._base, where=where)

        axes = _axes_of(parameters, component_class, where=where)
        return WorkflowEntry(where, component_class, axes, groups, tracked_hashes)

    def variants(self, entries: list[WorkflowEntry]) -> list[EntryVariant]:
        """Return a component for every combination of each entry's values."""
        variants = []
        for entry in entries:
            for values in product(*entry.axes.values()):
                parameters = dict(zip(entry.axes, values, strict=True))
                variants.append(self._variant(entry, parameters))
        return variants

    def _variant(self, entry: WorkflowEntry, parameters: dict[str, Any]) -> EntryVariant:
        component = entry.component_class.parse(parameters, where=entry.where)
        if component.kind == "estimator":
            self.warnings += idle_options(component, parameters)
        try:
            component, spec = component_specs.describe(
                component, self.code, self._path_of, entry.tracked_hashes
            )
        except InputError as error:
            raise InputError(f"{entry.where}: {error}") from None
        if spec.data:
            diagnostics = component_specs.dataset_of(component, spec.data).diagnostics
            self.warnings += texts_of(diagnostics, "warning", "failure")
        return EntryVariant(entry.where, component, spec, entry.groups)

    def _path_of(self, name: str) -> Path:
        return resolve_data_path(self._workflow.files.get(name, name), self._base)


def _as_list(value: Any) -> list[Any]:
    """Put a single value into a list. An empty list counts as one value, and is then refused."""
    if isinstance(value, list) and value:
        return value
    return [value]


def _check_name(name: Any, kind: str, where: str) -> None:
    if isinstance(name, str):
        return
    problem = "name is missing" if name is None else f"name = {format_value(name)} is not text"
    raise InputError(f"{where}: {problem}. {suggest('', built_ins(kind))}")


def _groups(value: Any, where: str) -> frozenset[str] | None:
    """Read an entry's value of ``group``."""
    if value is None:
        return None
    names = _as_list(value)
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            f"{where}: group = {format_value(value)} is not valid. Give a name in quotes, or a "
            "list of names."
        )
    return frozenset(names)


def _with_dotted_names(
    table: Mapping[str, Any], component_class: type[Component]
) -> dict[str, Any]:
    """Restore an R argument such as ``n.boot = 200``, which TOML reads as a table named ``n``."""
    parameters: dict[str, Any] = {}
    for key, value in table.items():
        starts_a_name = any(name.startswith(f"{key}.") for name in component_class.model_fields)
        if isinstance(value, dict) and starts_a_name:
            joined = {f"{key}.{inner_key}": item for inner_key, item in value.items()}
            parameters |= _with_dotted_names(joined, component_class)
        else:
            parameters[key] = value
    return parameters


def _axes_of(
    parameters: Mapping[str, Any], component_class: type[Component], *, where: str
) -> dict[str, tuple[Any, ...]]:
    """Return each parameter's values. If a parameter takes a list, an axis is a list of lists."""
    axes = {}
    for key, value in parameters.items():
        if isinstance(value, tuple | list) and not value:
            raise InputError(f"{where}: {key} = [] is an empty axis. Give at least one value.")
        is_axis = _list_depth(value) > component_class.depth_of(key)
        axes[key] = tuple(value) if is_axis else (value,)
    n_combinations = count_combinations(axes)
    if n_combinations > limits.CELLS:
        raise InputError(
            f"{where}: its axes make {n_combinations:,} combinations, and a study may have "
            f"{limits.CELLS:,} cells. Shorten the lists, or split the study."
        )
    return axes


def _list_depth(value: Any) -> int:
    """Return 0 for a single value, 1 for a list, 2 for a list of lists, and so on."""
    if not isinstance(value, tuple | list):
        return 0
    return 1 + max((_list_depth(item) for item in value), default=0)
