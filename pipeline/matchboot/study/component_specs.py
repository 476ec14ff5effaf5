"""Components as plain data, for the plan and for workers, and back again."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, cast

from matchboot.core.component import Component
from matchboot.core.errors import RunError
from matchboot.core.labels import canonical, format_value
from matchboot.data.dataset import Dataset
from matchboot.data.roles import Roles
from matchboot.data.sample import hash_of, load_table, locate
from matchboot.dgps.base import DataDgp
from matchboot.store.plan import Code, ComponentSpec
from matchboot.study.catalog import find
from matchboot.study.dependencies.fingerprints import with_fingerprint
from matchboot.study.usercode import loading

_AMBIGUOUS = {"neighbors", "score_model", "adjust", "trim"}  # parameters of two kinds of component
_READING = 2  # in the fingerprints of files that hold more than plain numbers, since version 0.2


def describe(
    component: Component, code: Code, path_of: Callable[[str], Path], tracked: dict[str, str]
) -> tuple[Component, ComponentSpec]:
    """Return the component with any data attached, and its description."""
    data = None
    reading = None
    sample_hash = None
    if component.__data_file__ is not None:
        data = locate(path_of(component.__data_file__))
        sample_hash = hash_of(dataset_of(component, data).sample)
        component, reading = _with_table(component, data)
    part = ComponentSpec(
        kind=component.kind,
        name=component.name,
        label=component.label,
        parameters=component.parameters,
        columns=_columns(component, prefix_all=bool(loading.file_of(component.name))),
        fingerprint="",
        data=data,
        basis=(component.revision, _content(data, reading, tracked)),
        tracked=tracked,
        sample_hash=sample_hash,
    )
    return component, with_fingerprint(part, code)


def described_again(part: ComponentSpec, paths: Mapping[str, Path]) -> ComponentSpec:
    """Describe a stored built-in as this version would. ``paths`` has any data file's."""
    _, described = describe(_parsed(part, {}), {}, paths.__getitem__, {})
    return described


def extras_of(
    dgp: ComponentSpec, estimator: ComponentSpec, faults: tuple[str, ...]
) -> tuple[Any, ...]:
    """Return what a cell's fingerprint holds beside those of its parts."""
    if dgp.data and not estimator.is_users:
        revision = _parsed(estimator, {}).__revision_on_files__
        if revision:
            return (revision, *faults)
    return faults


def build_component(part: ComponentSpec, code: Code) -> Any:
    """Rebuild the component that a part describes."""
    component = _parsed(part, code)
    reading = None
    if part.data:
        component, reading = _with_table(component, part.data)
    basis = (component.revision, _content(part.data, reading, part.tracked))
    if with_fingerprint(replace(part, basis=basis), code).fingerprint != part.fingerprint:
        raise RunError(
            f"This matchboot computes {part.label} differently from the one that planned the "
            "study. Use the same version everywhere."
        )
    return component


def _parsed(part: ComponentSpec, code: Code) -> Any:
    kind = find(part.kind, part.name, code, where=part.label)
    given = {
        key: value
        for key, value in part.parameters.items()
        if canonical(value) != canonical(kind.model_fields[key].default)
    }
    return kind.parse(given, where=part.label)


def dataset_of(component: Component, data: tuple[str, str]) -> Dataset:
    """Return what a DGP reads of its data file."""
    return load_table(*data, Roles.of_dgp(dict(component)))


def _with_table(component: Component, data: tuple[str, str]) -> tuple[Component, int | None]:
    """Attach the data. Plain numbers keep the fingerprint, and the fit, that stored rows have."""
    dgp = cast(DataDgp, component)
    dataset = dataset_of(component, data)
    if dataset.is_plain and not dgp.omit_collinear:
        return dgp.on(replace(dataset.sample, models=None)), None
    return dgp.on(dataset.sample), _READING


def _content(data: tuple[str, str] | None, reading: int | None, tracked: dict[str, str]) -> Any:
    """Return the hashes of the files that a component reads, in the shape that stored rows have."""
    of_data: Any = None
    if data is not None:
        _, file_hash = data
        of_data = file_hash if reading is None else [file_hash, reading]
    return [of_data, tracked] if tracked else of_data


def _columns(component: Component, *, prefix_all: bool) -> dict[str, Any]:
    """Give each parameter its column of the summary, so that numbers stay numbers."""
    columns: dict[str, Any] = {}
    for key, value in component.parameters.items():
        if key in component.unlabelled:
            continue
        name = f"{component.kind}_{key}" if prefix_all or key in _AMBIGUOUS else key
        types = component.types_of(key)
        if types & {int, float} and types & {Literal, str}:
            is_text = isinstance(value, str)
            columns |= {
                name: None if is_text else value,
                f"{name}_rule": value if is_text else None,
            }
        else:
            columns[name] = format_value(value) if isinstance(value, tuple | Mapping) else value
    return columns
