"""The design stage: who is matched with whom, and how alike the arms then are."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from matchboot.applied.analysis.cases import run_analyses
from matchboot.applied.analysis.choice import choices_of
from matchboot.applied.analysis.design import analyse_design
from matchboot.applied.analysis.fitting import users_errors
from matchboot.applied.api.progress import showing_progress
from matchboot.applied.api.result import Balance, Balances
from matchboot.applied.spec import AnalysisSpec, Standard, with_data_options
from matchboot.core.errors import InputError, MatchbootWarning
from matchboot.core.sample import Target
from matchboot.data.sample import Data
from matchboot.store.folder import PathLike


@with_data_options
def balance(
    data: Data,
    *,
    treatment: str,
    covariates: str | Sequence[str],
    estimator: str | Sequence[str] | None = None,
    estimand: Target | None = None,
    seed: int = 0,
    id: str | None = None,
    by: str | Sequence[str] | None = None,
    imputation: str | None = None,
    strata: str | None = None,
    population: Literal["pair", "all"] = "pair",
    standardize: Standard = "pooled",
    labels: PathLike | Mapping[str, str] | None = None,
    table: PathLike | None = None,
    matched_data: PathLike | None = None,
    quiet: bool = False,
    **options: Any,
) -> Balance | Balances:
    """Match or weight, and show the balance, without reading any outcome.

    ``estimate`` makes the same matches or weights, if it is given the ``estimator`` of the result.

    Parameters
    ----------
    data, treatment, covariates, estimand, seed, id, by, imputation, table, matched_data, quiet
        As in ``estimate``.
    strata, population, standardize, labels
        Likewise.
    estimator : str or list of str, optional
        The designs, to compare side by side. By default ``balancing(blind=true)``.
    **options

    Returns
    -------
    Balance, or Balances if there may be several

    Examples
    --------
    >>> designs = matchboot.balance(**nsw, estimator=["pairs", "ipw(estimand=ato)"])
    >>> [design.n_matched for design in designs]
    [185, 445]
    """
    spec = AnalysisSpec.of(
        "balance",
        options,
        treatment=treatment,
        covariates=covariates,
        estimator=estimator,
        estimand=estimand,
        seed=seed,
        id=id,
        by=by,
        imputation=imputation,
        strata=strata,
        population=population,
        standardize=standardize,
        labels=labels,
    )
    if spec.event is not None:
        raise InputError("The design stage reads no outcome. Leave out event.")
    choices = choices_of(spec)
    with users_errors(), showing_progress(quiet=quiet):
        records, lost_subgroups = run_analyses(spec, data, choices, analyse_design)

    results = [Balance(**vars(record)) for record in records]
    listed = (estimator, options.get("treated"))
    result: Balance | Balances = results[0]
    if len(results) > 1 or spec.by or any(isinstance(given, list | tuple) for given in listed):
        result = Balances(results, lost_subgroups)

    for text in result.warnings:
        warnings.warn(text, MatchbootWarning, stacklevel=2)
    if matched_data is not None:
        result.matched_data(matched_data)
    if table is not None:
        result.table(table)
    return result
