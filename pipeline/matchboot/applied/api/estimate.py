"""Matching on a user's own data, through the same estimators and methods as the studies."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, overload

from matchboot.applied.analysis.cases import run_analyses
from matchboot.applied.analysis.choice import choices_of
from matchboot.applied.analysis.contrasts import compare_subgroups
from matchboot.applied.analysis.effect import analyse_effect
from matchboot.applied.analysis.fitting import users_errors
from matchboot.applied.analysis.recommendation import with_recommendation
from matchboot.applied.api.progress import showing_progress
from matchboot.applied.api.result import Estimate, Estimates
from matchboot.applied.output.matched import ONE_AT_A_TIME
from matchboot.applied.spec import AnalysisSpec, EffectScale, IntervalTarget, with_data_options
from matchboot.core.diagnostics import Diagnostic
from matchboot.core.errors import InputError, MatchbootWarning
from matchboot.core.sample import Target
from matchboot.data.sample import Data
from matchboot.reporting.documents import check_document_name
from matchboot.store.folder import PathLike
from matchboot.study.catalog import from_label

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
    horizon: float | None = None,
    censored: str | float | Sequence[str | float] | None = None,
    sensitivity: float | Sequence[float] | None = None,
    full: bool = False,
    table: PathLike | None = None,
    matched_data: PathLike | None = None,
    report: PathLike | None = None,
    quiet: bool = False,
    **options: Any,
) -> Estimate | Estimates:
    """Estimate a treatment effect, and recommend the interval to report.

    The result is an ``Estimate``. With a list of outcomes or of estimators, with ``by``, or with
    several arms to compare, it is ``Estimates``, which has one for each.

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
    scale : "rd", "rr", "or" or "rmst"
        For a 0/1 outcome: the risk difference, the risk ratio or the odds ratio. With ``time``: one
        of the first two, or the difference in the restricted mean time without the event.
    id : str, optional
        The column that names the units in the matches and the weights.
    by : str or list of str, optional
        Columns whose values make subgroups. Each is analysed on its own, and they are compared.
    imputation : str, optional
        The column that numbers stacked imputations. Each is analysed alone, and they are pooled.
    time, horizon : optional
        The column of times to the event or to censoring, and the time up to which events count.
    censored : optional
        With ``time``: the outcome's values, or labels, that mean censoring.
    sensitivity : list of float, optional
        The values of Gamma for Rosenbaum's bounds, for ``pairs``.
    full : bool
        Apply the default methods that resample too, and show the whole balance table.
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

    results, lost_subgroups = _estimates_of(spec, data, quiet=quiet)
    listed = (outcome, estimator, options.get("treated"))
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


def _estimates_of(
    spec: AnalysisSpec, data: Data, *, quiet: bool
) -> tuple[list[Estimate], list[Diagnostic]]:
    """Return the results with their recommendations, and a warning for each failed subgroup."""
    if not spec.outcome:
        raise InputError("No outcome is given. Give a column's name.")
    methods = [from_label("method", label) for label in spec.methods]
    choices = choices_of(spec)
    if spec.sensitivity and not any(choice.has_pairs for choice in choices):
        raise InputError("Rosenbaum's bounds are for pairs. Add --estimator pairs.")

    analyse = partial(analyse_effect, methods=methods)
    with users_errors(), showing_progress(quiet=quiet):
        records, lost_subgroups = run_analyses(spec, data, choices, analyse)
    return [Estimate(**vars(with_recommendation(record))) for record in records], lost_subgroups
