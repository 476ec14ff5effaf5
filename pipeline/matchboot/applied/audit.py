"""Which method covers on data like these? An ordinary study, on a plasmode of the user's data."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import distributed
import pandas as pd

from matchboot.analysis.summary import Summary
from matchboot.core.errors import InputError
from matchboot.core.labels import digest, parse_label
from matchboot.data.numbers import Decimal
from matchboot.data.sample import Data, Roles, as_names, read_data
from matchboot.data.table import from_frame
from matchboot.execution.runner import Resources, execute
from matchboot.execution.slurm.profile import read_profile
from matchboot.store.folder import Folder, PathLike, write_whole
from matchboot.store.writer import disk_errors
from matchboot.study.catalog import from_label
from matchboot.study.planning import plan_study
from matchboot.study.workflow import Source

REPLICATIONS = 1000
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


def audit(
    data: Data,
    *,
    outcome: str,
    treatment: str,
    covariates: str | Sequence[str],
    estimator: str | None = None,
    methods: str | Sequence[str] | None = None,
    out: PathLike | None = None,
    replications: int = REPLICATIONS,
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
    resources = Resources(
        workers, None if cluster is None else read_profile(cluster), scheduler, client
    )
    study = {
        "estimator": estimator,
        "methods": as_names(methods or ()),
        "replications": replications,
        "seed": seed,
    }
    return run_audit(data, roles, out, resources, study, recompute=recompute, quiet=quiet)[0].frame


def run_audit(
    data: Data,
    roles: Roles,
    out: PathLike | None,
    resources: Resources,
    study: dict[str, Any],
    **options: bool,
) -> tuple[Summary, Folder]:
    """Write the audit's workflow, and run it."""
    estimators = _ESTIMATORS if study["estimator"] is None else [study["estimator"]]
    first = from_label("estimator", estimators[0])
    methods = [
        from_label("method", label).label for label in study["methods"] or _METHODS[first.name]
    ]
    if outside := set(getattr(first, "exact", None) or ()) - set(roles.covariates):
        raise InputError(
            f"An audit keeps only the covariates, so {min(outside)!r} must be one of them, spelt "
            "alike."
        )
    notes = read_data(data, roles).notes  # refuse bad data in the user's terms, before any file
    stem = "data" if isinstance(data, pd.DataFrame) else Path(str(data).rpartition(":")[2]).stem
    folder = Folder(out or Path("results", f"audit-{stem}"))
    design = {"data": _reference(data, roles, folder), "outcome": roles.outcome}
    design |= {
        "treatment": roles.treatment,
        "covariates": roles.covariates,
        "treated_value": roles.treated,
    }
    design |= {"drop_missing": roles.drop_missing or None, "decimal": roles.decimal}
    entries = [("dgp", "plasmode", design | {"model": ["linear", "flexible"]})]
    entries += [("estimator", *parse_label(label)) for label in estimators]
    entries += [("method", *parse_label(label)) for label in methods]
    top = {"description": " ".join(["Which method covers on data like these?", *notes])}
    lines = _assignments(top | {key: study[key] for key in ("seed", "replications")})
    for kind, name, parameters in entries:
        lines += ["", f"[[{kind}]]", *_assignments({"name": name} | parameters)]
    plan = plan_study(Source(folder.path.name, "\n".join([*lines, ""]), "The audit", folder.path))
    return execute(plan, folder, resources, **options), folder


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
