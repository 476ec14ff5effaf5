"""Which method covers on data like these? An ordinary study, on a plasmode of the user's data."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import distributed
import pandas as pd

from matchboot.analysis.summary import Summary
from matchboot.core.errors import InputError
from matchboot.core.labels import digest, parse_label
from matchboot.data.numbers import Decimal
from matchboot.data.sample import Data, Roles, as_names, read_data
from matchboot.data.table import from_frame
from matchboot.execution.resources import Resources
from matchboot.execution.runner import execute
from matchboot.store.folder import Folder, PathLike, write_whole
from matchboot.store.writer import disk_errors
from matchboot.study.catalog import from_label
from matchboot.study.planning import plan_study
from matchboot.study.workflow import Source

_ESTIMATORS = ["nearest", "nearest(correction=matched-linear)", "nearest(correction=series)"]
_METHODS = {
    "nearest": [
        "abadie-imbens",
        "m-out-of-n(gamma=auto, resamples=200)",
        "weighted(resamples=exact)",
        "efron(resamples=200)",
    ],
    "pairs": ["paired", "treatment(resamples=200)", "separate(resamples=200)"],
}


class Audit(NamedTuple):
    """What an audit tries. With no estimator or no methods, it takes the defaults."""

    estimator: str | None
    methods: tuple[str, ...]
    replications: int
    seed: int


def audit(
    data: Data,
    *,
    outcome: str,
    treatment: str,
    covariates: str | Sequence[str],
    estimator: str | None = None,
    methods: str | Sequence[str] | None = None,
    out: PathLike | None = None,
    replications: int = 1000,
    seed: int = 0,
    treated: str | float | None = None,
    drop_missing: bool = False,
    decimal: Decimal | None = None,
    workers: int | None = None,
    cluster: PathLike | None = None,
    scheduler: str | None = None,
    client: distributed.Client | None = None,
    recompute: bool = False,
    quiet: bool = False,
) -> pd.DataFrame:
    """Simulate data like these with a known effect, and return the summary of that study.

    The data's arguments are those of ``estimate``, and the rest those of ``run``. By default it
    tries ``nearest`` with three corrections and four methods. The workflow is kept in ``out``.
    """
    roles = Roles(
        str(outcome), as_names(covariates), str(treatment), treated, (), drop_missing, decimal
    )
    study = Audit(estimator, as_names(methods or ()), replications, seed)
    resources = Resources(workers, cluster, scheduler, client)
    return run_audit(data, roles, study, out, resources, recompute=recompute, quiet=quiet)[0].frame


def run_audit(
    data: Data,
    roles: Roles,
    study: Audit,
    out: PathLike | None,
    resources: Resources,
    **options: bool,
) -> tuple[Summary, Folder]:
    """Write the audit's workflow, and run it with the options of ``execute``."""
    entries = _entries(study, roles)
    notes = read_data(data, roles).notes  # refuse bad data in the user's terms, before any file
    stem = "data" if isinstance(data, pd.DataFrame) else Path(str(data).rpartition(":")[2]).stem
    folder = Folder(out or Path("results", f"audit-{stem}"))
    design = {
        "data": _reference(data, roles, folder),
        "outcome": roles.outcome,
        "treatment": roles.treatment,
        "covariates": roles.covariates,
        "treated_value": roles.treated,
        "drop_missing": roles.drop_missing or None,
        "decimal": roles.decimal,
        "model": ["linear", "flexible"],
    }
    description = " ".join(["Which method covers on data like these?", *notes])
    lines = _assignments(
        {"description": description, "seed": study.seed, "replications": study.replications}
    )
    for kind, name, parameters in [("dgp", "plasmode", design), *entries]:
        lines += ["", f"[[{kind}]]", *_assignments({"name": name} | parameters)]
    plan = plan_study(Source(folder.path.name, "\n".join([*lines, ""]), "The audit", folder.path))
    return execute(plan, folder, resources, **options), folder


def _entries(study: Audit, roles: Roles) -> list[tuple[str, str, dict[str, Any]]]:
    """Return the kind, name and parameters of each estimator and method to try."""
    labels = _ESTIMATORS if study.estimator is None else [study.estimator]
    estimators = [from_label("estimator", label) for label in labels]
    methods = [from_label("method", m) for m in study.methods or _METHODS[estimators[0].name]]
    if outside := set(getattr(estimators[0], "exact", None) or ()) - set(roles.covariates):
        raise InputError(
            f"An audit keeps only the covariates, so {min(outside)!r} must be one of them, spelt "
            "alike."
        )
    return [(one.kind, *parse_label(one.label)) for one in (*estimators, *methods)]


def _assignments(values: dict[str, Any]) -> list[str]:
    """Write TOML. These values look the same in JSON."""
    return [
        f"{key} = {json.dumps(value, ensure_ascii=False, default=str)}".replace("\x7f", "\\u007f")
        for key, value in values.items()
        if value is not None
    ]


def _reference(data: Data, roles: Roles, folder: Folder) -> Any:
    """Return how the workflow names the data. A DataFrame's columns are saved in the folder."""
    if not isinstance(data, pd.DataFrame):
        given = os.fspath(data)
        if given.startswith("causaldata:"):
            return given
        return os.path.relpath(Path(given).expanduser().resolve(), folder.path)
    columns = pd.DataFrame(from_frame(data, roles.wanted, "the DataFrame").columns)
    columns = columns.astype({name: "string" for name in columns if columns[name].dtype == object})
    name = f"data-{digest(roles.wanted, pd.util.hash_pandas_object(columns).tolist())[:8]}.parquet"
    with disk_errors(folder.given):
        folder.path.mkdir(parents=True, exist_ok=True)
        if not (folder.path / name).exists():
            write_whole(folder.path / name, columns.to_parquet(index=False))
    return name
