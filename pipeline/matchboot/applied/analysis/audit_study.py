"""The audit as a study: its workflow is written from the request, and then run like any other.

Its DGPs are plasmodes, which keep the user's covariates and redraw the outcome with a known effect.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from matchboot.applied.analysis.choice import is_users, with_defaults
from matchboot.applied.analysis.design_checks import logit_if_any
from matchboot.applied.analysis.fitting import (
    base_name,
    fit_first,
    naming,
    setting_of,
    users_errors,
)
from matchboot.applied.analysis.methods import check_honoured, default_methods
from matchboot.applied.spec import AnalysisSpec
from matchboot.core.diagnostics import texts_of
from matchboot.core.errors import InputError, Unworkable
from matchboot.core.events import has_two_values, is_binary
from matchboot.core.labels import digest, parse_label
from matchboot.core.paths import quoted
from matchboot.core.sample import Sample
from matchboot.data.dataset import Dataset
from matchboot.data.roles import Roles
from matchboot.data.sample import Data, read_data
from matchboot.data.table import from_frame
from matchboot.estimators.base import Estimator
from matchboot.estimators.ratio import on_ratio_scale
from matchboot.execution.clusters.resources import Resources
from matchboot.execution.commands.preparation import RunRequest
from matchboot.execution.commands.run import run_study
from matchboot.inference.base import Case
from matchboot.results.summary import Summary
from matchboot.store.folder import Folder, PathLike, relative_path, write_whole
from matchboot.store.writer import disk_errors
from matchboot.study.catalog import from_label, r_sources_outside_a_workflow
from matchboot.study.usercode.loading import file_of
from matchboot.study.workflow import WorkflowSource

_ESTIMATORS = ("nearest", "nearest(correction=matched-linear)", "nearest(correction=series)")
_DATA = "data"  # how a workflow names the data, so that no path seeds the draws

Entry = dict[str, Any]
"""The keys of one ``[[dgp]]``, ``[[estimator]]`` or ``[[method]]`` of a workflow."""


def run_audit(
    spec: AnalysisSpec,
    data: Data,
    out: PathLike | None,
    resources: Resources,
    *,
    replications: int,
    recompute: bool = False,
    quiet: bool = False,
) -> tuple[Summary, Folder]:
    """Write the audit's workflow, and run it. Bad data are refused before any file is written."""
    if len(spec.outcome) != 1 or len(spec.treated) > 1:
        raise InputError("An audit is of one outcome and one treated arm. Give one of each.")
    (outcome,) = spec.outcome
    roles = spec.roles(outcome, spec.treated[0] if spec.treated else None)
    dataset = read_data(data, roles)
    sample = dataset.sample
    folder = Folder(out or _default_folder(data))

    files: dict[str, str] = {}
    with naming(dataset.source), users_errors():
        estimators = [
            with_defaults(label, spec.estimand, outcome_is_binary=is_binary(sample.outcome))
            for label in spec.estimator or _ESTIMATORS
        ]
        first_estimator = from_label("estimator", estimators[0])
        methods = _methods(spec, first_estimator, sample)
        estimator_entries = [_entry("estimator", label, folder, files) for label in estimators]
        method_entries = [_entry("method", label, folder, files) for label in methods]
    if spec.scale != "rd":
        estimator_entries = [entry | {"effect_scale": spec.scale} for entry in estimator_entries]

    _check_folder(folder)
    files[_DATA] = _data_path(data, roles, folder)
    settings = {
        "description": _description(roles, dataset),
        "seed": spec.seed,
        "replications": replications,
        "files": files,
    }
    sections = [_toml(settings)]
    sections += [f"[[dgp]]\n{_toml(entry)}" for entry in _dgps(roles, first_estimator, sample)]
    sections += [f"[[estimator]]\n{_toml(entry)}" for entry in estimator_entries]
    sections += [f"[[method]]\n{_toml(entry)}" for entry in method_entries]
    paths = {file: (folder.path / path).resolve() for file, path in files.items()}
    code = r_sources_outside_a_workflow(paths)
    workflow = WorkflowSource(
        folder.path.name, "\n".join(sections), "The audit", folder.path, code=code
    )
    return run_study(
        RunRequest(workflow, folder.given, recompute=recompute), resources, quiet=quiet
    )


def _default_folder(data: Data) -> Path:
    if isinstance(data, pd.DataFrame):
        return Path("results", "audit-data")
    _, _, file = str(data).rpartition(":")  # as in causaldata:NAME
    return Path("results", f"audit-{Path(file).stem}")


def _description(roles: Roles, dataset: Dataset) -> str:
    _, treated = dataset.arms
    sentences = [
        "Which methods fail on data like these?",
        f"Outcome: {roles.outcome}. Treated: {roles.treatment} = {treated}.",
        *texts_of([*dataset.left_out, *dataset.diagnostics], "note"),
    ]
    return " ".join(sentences)


def _dgps(roles: Roles, estimator: Estimator, sample: Sample) -> list[Entry]:
    """Return the workflow's ``[[dgp]]`` entries.

    The first redraws the treatment from a logit, and is left out if no logit can be fitted. The
    other keeps the real treatment, and gives designs for each of three models of the outcome. The
    two flexible models are fitted on the ``arm`` that supplies the matches.
    """
    models: list[Entry] = []
    if not isinstance(logit_if_any(sample), Unworkable):
        models.append({"model": "linear"})
    arms = {"att": "control", "atc": "treated"}.get(estimator.target, ["control", "treated"])
    models.append({"model": ["linear", "process", "trees"], "assignment": "real", "arm": arms})

    plasmode = {"name": "plasmode", "data": _DATA} | roles.as_dgp()
    shared: Entry = {"binary": True} if has_two_values(sample.outcome) else {}
    shared["omit_collinear"] = True
    return [plasmode | model | shared for model in models]


def _methods(spec: AnalysisSpec, estimator: Estimator, sample: Sample) -> list[str]:
    """Return the labels of the methods to try, having refused any that cannot serve."""
    declared = estimator.__capabilities__
    outside = set(declared.columns) - set(spec.covariates)
    if outside:
        raise InputError(
            f"An audit keeps only the covariates, so {min(outside)!r} must be one of them, spelt "
            "alike."
        )
    # A fit shows what a user's estimator provides, and whether clusters, weights or a ratio work.
    needs_fit = sample.design or spec.scale != "rd" or (is_users(estimator) and not spec.methods)
    if not needs_fit:
        return list(spec.methods or declared.audit_methods)

    fit, _ = fit_first([estimator], sample, seed=0)
    if spec.scale == "rr" or spec.scale == "or":
        on_ratio_scale(fit, spec.scale)
    labels = list(spec.methods)
    if not labels:
        labels = [
            method.label for method in default_methods(declared.audit_methods, fit, spec.scale)
        ]
    case = Case(setting_of(sample), estimator)
    for label in labels:
        check_honoured(from_label("method", label), fit, case, seed=0)
    return labels


def _entry(kind: str, label: str, folder: Folder, files: dict[str, str]) -> Entry:
    """Return the workflow's entry for an estimator or a method.

    The entry names a user's file without its folders, and the file's path is added to ``files``.
    """
    from_label(kind, label)  # so that a mistake is reported in the user's own words
    name, parameters = parse_label(label)
    file = file_of(name)
    if file:
        path = _relative(file, folder)
        if files.setdefault(base_name(file), path) != path:
            raise InputError(f"Two files are both named {base_name(file)}. Rename one of them.")
    return {"name": base_name(name)} | parameters


def _toml(table: dict[str, Any]) -> str:
    plain = {}
    for key, value in table.items():
        if value is not None:
            plain[key] = value.item() if isinstance(value, np.generic) else value
    try:
        return tomli_w.dumps(plain)
    except TypeError as error:
        raise InputError(f"The audit's arguments must be text or numbers: {error}.") from None


def _check_folder(folder: Folder) -> None:
    """Refuse to replace a study that is not such an audit."""
    plan = folder.plan_if_any()
    if plan and any(design.dgp.parameters.get("data") != _DATA for design in plan.designs):
        raise InputError(
            f"{folder} holds another study, or an audit with other designs. To resume that: "
            f"matchboot run {quoted(folder)}. For a new audit, choose another --out."
        )


def _relative(path: str, folder: Folder) -> str:
    return relative_path(Path(path).expanduser().resolve(), folder.path)


def _data_path(data: Data, roles: Roles, folder: Folder) -> str:
    """Return the data's path from the folder. A DataFrame's columns are saved in the folder."""
    if not isinstance(data, pd.DataFrame):
        path = os.fspath(data)
        return path if path.startswith("causaldata:") else _relative(path, folder)

    columns = from_frame(data, roles.wanted, "the DataFrame").columns
    frame = pd.DataFrame({name: _storable(column) for name, column in columns.items()})
    # A categorical column has the same hash as a plain one, so the names of those are added.
    categorical = list(frame.select_dtypes("category"))
    hashes = [*pd.util.hash_pandas_object(frame).tolist(), *categorical]
    copy = folder.path / f"data-{digest(list(columns), hashes)[:8]}.parquet"
    with disk_errors(folder.given):
        folder.path.mkdir(parents=True, exist_ok=True)
        if not copy.exists():
            write_whole(copy, frame.to_parquet(index=False), private=True)
        copy.chmod(0o600)
    return copy.name


def _storable(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Give a column a type that Parquet can hold, and that is read back with the same meaning."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        if pd.api.types.is_numeric_dtype(column.cat.categories):
            return column
        return column.astype("string").astype("category")
    if column.dtype != object:
        return column
    inferred = column.infer_objects()
    return inferred if inferred.dtype.kind in "biufmM" else column.astype("string")
