"""Turning components into plain data, for the plan and for workers, and back again.

A ``ComponentSpec`` holds a component's name, its parameters and its fingerprint. Its ``basis`` is
what the fingerprint hashes beside any code: the component's revision, and the hashes of the files
that it reads. Stored rows depend on the exact shape of that basis.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, cast

from matchboot.core.component import Component
from matchboot.core.errors import RunError
from matchboot.core.labels import canonical, format_value
from matchboot.data.dataset import Dataset
from matchboot.data.roles import Roles
from matchboot.data.sample import hash_of_sample, load_dataset, path_and_hash
from matchboot.dgps.base import DataDgp
from matchboot.store.plan import Code, ComponentSpec
from matchboot.study.catalog import find_component
from matchboot.study.dependencies.fingerprints import with_fingerprint
from matchboot.study.usercode.loading import file_of

# More than one kind of component has these parameters, so their columns in the summary name the
# kind, as in "estimator_neighbors".
_AMBIGUOUS_PARAMETERS = {"neighbors", "score_model", "adjust", "trim"}
# Version 0.2 changed how a data file with more than plain numbers is read. This number has been in
# the fingerprints of such files since then, and must not change.
_READING = 2


def describe(
    component: Component,
    code: Code,
    path_of: Callable[[str], Path],
    tracked_hashes: dict[str, str],
) -> tuple[Component, ComponentSpec]:
    """Return the component with any data attached, and its description as plain data.

    ``path_of`` finds a data file from the name that the workflow gives it. ``tracked_hashes`` has
    the hash of each file or folder that the entry lists as ``tracked``.
    """
    data = None
    reading = None
    sample_hash = None
    if component.__data_file__ is not None:
        data = path_and_hash(path_of(component.__data_file__))
        sample_hash = hash_of_sample(dataset_of(component, data).sample)
        component, reading = _with_data(component, data)
    spec = ComponentSpec(
        kind=component.kind,
        name=component.name,
        label=component.label,
        parameters=component.parameters,
        columns=_summary_columns(component),
        fingerprint="",
        data=data,
        basis=(component.revision, _file_hashes(data, reading, tracked_hashes)),
        tracked=tracked_hashes,
        sample_hash=sample_hash,
    )
    return component, with_fingerprint(spec, code)


def described_again(spec: ComponentSpec, paths: Mapping[str, Path]) -> ComponentSpec:
    """Describe a stored built-in as this version would. ``paths`` locates any data file."""
    component = _instantiate(spec, code={})
    _, new_spec = describe(component, code={}, path_of=paths.__getitem__, tracked_hashes={})
    return new_spec


def fingerprint_extras(
    dgp: ComponentSpec, estimator: ComponentSpec, faults: tuple[str, ...]
) -> tuple[Any, ...]:
    """Return what a cell's fingerprint hashes beside the fingerprints of its three components.

    These are any revision of the estimator that concerns only samples from data files, and then
    ``faults``: the keys of past bugs that could affect the cell (``historical_fixes.py``).
    """
    if dgp.data and not estimator.is_users:
        revision = _instantiate(estimator, code={}).__revision_on_files__
        if revision:
            return (revision, *faults)
    return faults


def build_component(spec: ComponentSpec, code: Code) -> Any:
    """Rebuild a component from its description, and check that its fingerprint is as planned."""
    component = _instantiate(spec, code)
    reading = None
    if spec.data:
        component, reading = _with_data(component, spec.data)
    basis = (component.revision, _file_hashes(spec.data, reading, spec.tracked))
    rebuilt_spec = with_fingerprint(replace(spec, basis=basis), code)
    if rebuilt_spec.fingerprint != spec.fingerprint:
        raise RunError(
            f"This matchboot computes {spec.label} differently from the one that planned the "
            "study. Use the same version everywhere."
        )
    return component


def _instantiate(spec: ComponentSpec, code: Code) -> Any:
    """Make a component, with no data attached, from the parameters that are not at a default."""
    component_class = find_component(spec.kind, spec.name, code, where=spec.label)
    parameters = {}
    for key, value in spec.parameters.items():
        if canonical(value) != canonical(component_class.model_fields[key].default):
            parameters[key] = value
    return component_class.parse(parameters, where=spec.label)


def dataset_of(dgp: Component, data: tuple[str, str]) -> Dataset:
    """Return what a DGP reads from its data file. ``data`` is the file's path and hash."""
    path, file_hash = data
    return load_dataset(path, file_hash, Roles.of_dgp(dict(dgp)))


def _with_data(component: Component, data: tuple[str, str]) -> tuple[Component, int | None]:
    """Attach its data to a DGP. Also return ``_READING``, if that belongs in the fingerprint.

    A file of plain numbers is fitted and fingerprinted as in version 0.1, so its rows stay valid.
    """
    dgp = cast(DataDgp, component)
    dataset = dataset_of(component, data)
    if dataset.is_plain and not dgp.omit_collinear:
        return dgp.with_table(replace(dataset.sample, models=None)), None
    return dgp.with_table(dataset.sample), _READING


def _file_hashes(
    data: tuple[str, str] | None, reading: int | None, tracked_hashes: dict[str, str]
) -> Any:
    """Return the hashes of the files that a component reads, in the shape that stored rows have."""
    of_data: Any = None
    if data is not None:
        _, file_hash = data
        of_data = file_hash if reading is None else [file_hash, reading]
    if tracked_hashes:
        return [of_data, tracked_hashes]
    return of_data


def _summary_columns(component: Component) -> dict[str, Any]:
    """Return a component's parameters as columns of the summary.

    A parameter that takes a number or a word, such as ``gamma=0.7`` or ``gamma=auto``, gets a
    second column for the word, so that the first stays numeric.
    """
    is_users = bool(file_of(component.name))
    columns: dict[str, Any] = {}
    for key, value in component.parameters.items():
        if key in component.unlabelled:
            continue
        column = key
        if is_users or key in _AMBIGUOUS_PARAMETERS:
            column = f"{component.kind}_{key}"

        types = component.types_of(key)
        if types & {int, float} and types & {Literal, str}:
            is_word = isinstance(value, str)
            columns[column] = None if is_word else value
            columns[f"{column}_rule"] = value if is_word else None
        elif isinstance(value, tuple | Mapping):
            columns[column] = format_value(value)
        else:
            columns[column] = value
    return columns
