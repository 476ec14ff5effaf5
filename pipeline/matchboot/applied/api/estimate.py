"""Matching on a user's own data, through the same estimators and methods as the studies."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal, overload

from matchboot.applied.analysis.contrasts import compare_subgroups
from matchboot.applied.analysis.running import run_estimates
from matchboot.applied.api.progress import showing_progress
from matchboot.applied.api.result import Estimate, Estimates
from matchboot.applied.output.matched import ONE_AT_A_TIME
from matchboot.applied.spec import (
    AnalysisSpec,
    EffectScale,
    IntervalTarget,
    Standard,
    with_data_options,
)
from matchboot.core.errors import InputError, MatchbootWarning
from matchboot.core.sample import Target
from matchboot.data.sample import Data
from matchboot.reporting.documents import check_document_name
from matchboot.store.folder import PathLike

Names = str | Sequence[str]
Several = list[str] | tuple[str, ...]


@overload
def estimate(
    data: Data,
    *,
    outcome: str,
    treatment: str,
    covariates: Names,
    estimator: str | None = None,
    by: None = None,
    **options: Any,
) -> Estimate: ...
@overload
def estimate(
    data: Data, *, outcome: str | Several, treatment: str, covariates: Names, **options: Any
) -> Estimates: ...
@with_data_options
def estimate(
    data: Data,
    *,
    outcome: str | Several,
    treatment: str,
    covariates: Names,
    estimator: str | Several | None = None,
    methods: Names | None = None,
    estimand: Target | None = None,
    target: IntervalTarget | None = None,
    level: float = 0.95,
    seed: int = 0,
    scale: EffectScale = "rd",
    id: str | None = None,
    by: str | Several | None = None,
    imputation: str | None = None,
    time: str | None = None,
    horizon: float | Sequence[float] | None = None,
    censored: str | float | Sequence[str | float] | None = None,
    sensitivity: float | Sequence[float] | None = None,
    full: bool = False,
    strata: str | None = None,
    population: Literal["pair", "all"] = "pair",
    standardize: Standard = "pooled",
    labels: PathLike | Mapping[str, str] | None = None,
    table: PathLike | None = None,
    matched_data: PathLike | None = None,
    report: PathLike | None = None,
    quiet: bool = False,
    **options: Any,
) -> Estimate | Estimates:
    """Estimate a treatment effect, and recommend the interval to report.

    The result is an ``Estimate``. With a list of outcomes, estimators or horizons, with ``by``, or
    with several arms to compare, it is ``Estimates``, which has one for each.

    Parameters
    ----------
    data : DataFrame or path
        A file may be CSV or its kin, Parquet, Feather, Excel, Stata, SPSS, SAS or R.
    outcome, treatment : str
        Column names.
    covariates : str or list of str
        The terms to adjust for: a column, ``a:b``, ``a*b``, ``a^2``, ``log(a)``, ``C(a)`` or
        ``ns(a,3)``. Text is cut at commas, as on the command line.
    estimator : str, optional
        Such as ``"nearest(estimand=ate, neighbors=4)"``, ``"aipw"`` or ``"mine.py:function"``. By
        default ``balancing``, which is shown beside the usual bias-corrected matching.
    methods : str or list of str, optional
        Such as ``["abadie-imbens", "m-out-of-n(gamma=0.7)"]``. By default the valid ones,
        less any that would resample although the recommended line does not need it.
    estimand : "att", "atc", "ate" or "ato", optional
        For each estimator that does not name its own. By default the ATT. The last is the
        effect in the overlap population.
    target : "population" or "sample", optional
        Whether the intervals are for the effect in the population, as by default, or for the mean
        effect of the units in hand.
    level : float
        Of the intervals.
    seed : int
        For resampling, and ties in ``pairs``.
    scale : "rd", "rr", "or", "rmst" or "hr"
        For a 0/1 outcome: the risk difference, the risk ratio or the odds ratio. With ``time``: one
        of the first two, the difference in the restricted mean time without the event, or the
        marginal hazard ratio.
    id : str, optional
        The column that names the units in the matches and the weights.
    by : str or list of str, optional
        Columns whose values make subgroups. Each is analysed on its own, and they are compared.
    imputation : str, optional
        The column that numbers stacked imputations. Each is analysed alone, and they are pooled.
    time, horizon : optional
        The column of times to the event or to censoring, and the time up to which events count.
        A list of horizons shares one set of weights. A hazard ratio needs no horizon.
    censored : optional
        With ``time``: the outcome's values, or labels, that mean censoring. With ``event`` too,
        any other value is a competing event.
    sensitivity : list of float, optional
        The values of Gamma for Rosenbaum's bounds, for ``pairs``.
    full : bool
        Apply the default methods that resample too, and show the whole balance table.
    strata : str, optional
        The column of a survey's strata. Any clusters are taken as numbered within them.
    population : "pair" or "all"
        With several arms, whether an ATE is for the two arms that are compared, or for all arms.
    standardize : "pooled" or "treated"
        Whose SDs the balance is measured in.
    labels : path or dict, optional
        Labels for tables and figures: a CSV file of names and labels, or a dict. They add to those
        of a Stata, SPSS, SAS or R file.
    table, matched_data, report : path, optional
        Where to save what the result's methods of these names give.
    quiet : bool
        Show no progress. Otherwise it shows after a few seconds.
    **options

    Returns
    -------
    Estimate or Estimates

    Examples
    --------
    >>> nsw = {"data": "causaldata:nsw_mixtape", "treatment": "treat", "covariates": "age, re75"}
    >>> result = matchboot.estimate(**nsw, outcome="re78")
    >>> result.recommended, result.lower < result.estimate < result.upper
    ('bias-aware', True)
    """
    spec = AnalysisSpec.of(
        "estimate",
        options,
        outcome=outcome,
        treatment=treatment,
        covariates=covariates,
        estimator=estimator,
        methods=methods,
        estimand=estimand,
        target=target,
        level=level,
        seed=seed,
        scale=scale,
        id=id,
        by=by,
        imputation=imputation,
        strata=strata,
        population=population,
        standardize=standardize,
        labels=labels,
        time=time,
        horizon=horizon,
        censored=censored,
        sensitivity=sensitivity,
        full=full,
    )
    if matched_data is not None and max(len(spec.outcome), len(spec.estimator)) > 1:
        raise InputError(ONE_AT_A_TIME)
    if report is not None:
        check_document_name(report)

    with showing_progress(quiet=quiet):
        records, lost_subgroups = run_estimates(spec, data)
    results = [Estimate(**vars(record)) for record in records]
    listed = (outcome, estimator, horizon, options.get("treated"))
    result: Estimate | Estimates = results[0]
    if len(results) > 1 or spec.by or any(isinstance(given, list | tuple) for given in listed):
        contrasts, joint_tests, obstacles = compare_subgroups(results)
        result = Estimates(results, lost_subgroups + obstacles, contrasts, joint_tests)

    for text in result.warnings:
        warnings.warn(text, MatchbootWarning, stacklevel=2)
    if matched_data is not None:
        result.matched_data(matched_data)
    if table is not None:
        result.table(table)
    if report is not None:
        result.report(report)
    return result
