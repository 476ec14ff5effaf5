"""Which methods fail on data like these? A study that redraws the outcomes of a user's data."""

from collections.abc import Sequence
from typing import Any

import distributed
import pandas as pd

from matchboot.applied.analysis.audit_study import run_audit
from matchboot.applied.spec import AnalysisSpec, with_data_options
from matchboot.core.sample import Target
from matchboot.data.sample import Data
from matchboot.estimators.ratio import Scale
from matchboot.execution.clusters.resources import Resources
from matchboot.store.folder import PathLike


@with_data_options
def audit(
    data: Data,
    *,
    outcome: str,
    treatment: str,
    covariates: str | Sequence[str],
    estimator: str | None = None,
    methods: str | Sequence[str] | None = None,
    estimand: Target | None = None,
    out: PathLike | None = None,
    replications: int = 1000,
    seed: int = 0,
    scale: Scale = "rd",
    workers: int | None = None,
    cluster: PathLike | None = None,
    scheduler: str | None = None,
    client: distributed.Client | None = None,
    recompute: bool = False,
    quiet: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Look for methods that fail on data like yours.

    It is a study that keeps your covariates, and redraws the outcome with a known effect.

    Parameters
    ----------
    data, outcome, treatment, covariates, estimand, scale, seed
        As in ``estimate``.
    estimator, methods : optional
        By default ``nearest`` with three corrections, and four methods.
    out : path, optional
        The results folder, which also keeps the workflow; ``results/audit-NAME`` by default.
    replications, workers, cluster, scheduler, client, recompute, quiet
        As in ``run``.
    **options

    Returns
    -------
    DataFrame
        The summary: a row for each cell, with its measures and their Monte Carlo SEs.

    Examples
    --------
    >>> tried = {"estimator": "ipw", "methods": "plug-in", "replications": 10, "quiet": True}
    >>> list(matchboot.audit(**nsw, outcome="re78", **tried).model)
    ['linear', 'linear', 'process', 'trees']
    """
    spec = AnalysisSpec.of(
        "audit",
        options,
        outcome=outcome,
        treatment=treatment,
        covariates=covariates,
        estimator=estimator,
        methods=methods,
        estimand=estimand,
        seed=seed,
        scale=scale,
    )
    resources = Resources(workers, cluster, scheduler, client)
    summary, _ = run_audit(
        spec, data, out, resources, replications=replications, recompute=recompute, quiet=quiet
    )
    return summary.frame
