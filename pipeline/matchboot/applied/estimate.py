"""Matching on a user's own data, through the same estimators and methods as the studies."""

import warnings
from collections.abc import Iterator, Sequence
from itertools import product
from numbers import Real
from typing import Any, get_args

import numpy as np

from matchboot.applied import advice
from matchboot.applied.analysis import Choice, Options, analyse
from matchboot.applied.fitting import naming, users_errors
from matchboot.applied.result import Estimate
from matchboot.applied.several import Estimates
from matchboot.core.errors import InputError, MatchbootWarning
from matchboot.data.numbers import Decimal
from matchboot.data.reading import Reading
from matchboot.data.roles import Roles, as_names
from matchboot.data.sample import Data, open_table
from matchboot.data.table import Wanted
from matchboot.matching.columns import moments
from matchboot.matching.ratio import Scale
from matchboot.store.folder import PathLike
from matchboot.study.catalog import as_labels, from_label

Names = str | Sequence[str]


@users_errors()
def estimate(
    data: Data,
    *,
    outcome: Names,
    treatment: str,
    covariates: Names,
    estimator: Names | None = None,
    methods: Names | None = None,
    level: float = 0.95,
    seed: int = 0,
    treated: str | float | None = None,
    drop_missing: bool = False,
    decimal: Decimal | None = None,
    categorical: Names | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    sheet: str | None = None,
    score_model: Names | None = None,
    adjust: Names | None = None,
    score: str | None = None,
    trim: float | None = None,
    cluster_by: str | None = None,
    weights: str | None = None,
    scale: Scale = "rd",
    id: str | None = None,
    by: str | None = None,
    sensitivity: float | Sequence[float] | None = None,
    table: PathLike | None = None,
    matched_data: PathLike | None = None,
) -> Any:
    """Estimate a treatment effect, with the standard errors that suit the estimator.

    The result is an ``Estimate``. With a list of outcomes or of estimators, or with ``by``, it is
    ``Estimates``, which has one for each.

    Parameters
    ----------
    data : DataFrame or path
        A file may be CSV or its kin, Parquet, Feather, Excel, Stata, SPSS, SAS or R.
    outcome, treatment : str
        Column names.
    covariates : str or list of str
        The terms of the distance. A term is a column, ``a:b``, ``a^2``, ``log(a)`` or ``C(a)``.
    estimator : str, optional
        Such as ``"nearest(estimand=ate, neighbors=4)"``, ``"aipw"`` or ``"mine.py:function"``. By
        default ``nearest``, with the ``matched-linear`` correction for several covariates. With
        several, the default also fits the ``learned`` correction, and recommends its interval.
    methods : str or list of str, optional
        Such as ``["abadie-imbens", "m-out-of-n(gamma=0.7)"]``. By default the valid ones.
    level : float
        Of the intervals.
    seed : int
        For resampling, and for ties in ``pairs``.
    treated : optional
        The treatment's value for the treated, if it is not 1, true or yes.
    drop_missing : bool
        Drop the rows with a missing value in a column in use, rather than refuse them.
    decimal : "." or ",", optional
        The decimal mark, where a file leaves it open.
    categorical : str or list of str, optional
        Covariates whose values are categories, though they look like numbers.
    missing : optional
        Further values that stand for a missing one, such as ``[-999, "educ=99"]``.
    sheet : str, optional
        The sheet of a workbook, or the data frame of an .RData file.
    score_model, adjust : str or list of str, optional
        The terms of the propensity score's logit, and of the correction. By default the covariates.
    score : str, optional
        A column with a propensity score from elsewhere.
    trim : float, optional
        Keep the units whose score lies from ``trim`` to 1 - ``trim``.
    cluster_by, weights : str, optional
        The columns of the clusters, and of survey weights.
    scale : "rd", "rr" or "or"
        For a 0/1 outcome: the risk difference, the risk ratio or the odds ratio.
    id : str, optional
        The column that names the units in the matches and the weights.
    by : str, optional
        A column of subgroups, each of which is analysed on its own.
    sensitivity : list of float, optional
        The values of Gamma for Rosenbaum's bounds, for ``pairs``.
    table, matched_data : path, optional
        Where to save what the result's methods of these names give.
    """
    _check(level, seed, scale)
    asked = [from_label("method", label) for label in as_labels(methods)]
    options = Options(asked, level, seed, _gammas(sensitivity))
    is_several = (
        by is not None or isinstance(outcome, list | tuple) or isinstance(estimator, list | tuple)
    )
    labels: Sequence[str | None] = as_labels(estimator) or [None]
    if any("learned" in method.__requirements__.needs for method in options.methods):
        labels = [label or advice.LEARNED for label in labels]
    outcomes = as_names(outcome) if isinstance(outcome, list | tuple) else (str(outcome),)
    if not outcomes:
        raise InputError("No outcome is given. Give a column's name.")
    given = Roles.of(
        outcome=outcomes[0],
        covariates=covariates,
        treatment=treatment,
        treated=treated,
        drop_missing=drop_missing,
        decimal=decimal,
        categorical=categorical,
        missing=missing,
        sheet=sheet,
        id=id,
        score_model=score_model,
        adjust=adjust,
        score=score,
        trim=trim,
        cluster_by=cluster_by,
        weights=weights,
        by=by,
    )
    choices = [
        Choice.of(label, given._replace(outcome=name), scale)
        for name, label in product(dict.fromkeys(outcomes), dict.fromkeys(labels))
    ]
    if options.gammas and not any(choice.has_pairs for choice in choices):
        raise InputError("Rosenbaum's bounds are for pairs. Add --estimator pairs.")
    if matched_data is not None and is_several:
        raise InputError("The matched data are those of one estimate. Ask for one at a time.")
    found = list(_analyses(data, choices, options))
    result = Estimates.of(found) if is_several else found[0]
    assert not isinstance(result, tuple)
    for caution in result.warnings:
        warnings.warn(caution, MatchbootWarning, stacklevel=3)
    if table is not None:
        result.table(table)
    if matched_data is not None and isinstance(result, Estimate):
        result.matched_data(matched_data)
    return result


def _analyses(
    data: Data, choices: Sequence[Choice], options: Options
) -> Iterator[Estimate | tuple[str, InputError]]:
    """Read the data once. A subgroup that gives no estimate yields its name and the reason."""
    wanted = [choice.roles.wanted for choice in choices]
    names = [*dict.fromkeys(name for one in wanted for name in one.names)]
    terms = [*dict.fromkeys(term for one in wanted for term in one.terms)]
    table = open_table(data, Wanted(names, wanted[0].sheet, terms))
    for choice in choices:
        reading = Reading(table, choice.roles)
        if choice.roles.by is None:
            dataset = reading.dataset()
            if dataset.trimmed_by is None:
                with naming(dataset.source):
                    moments(*dataset.sample.terms("learner")[:2])
            yield analyse(data, dataset, choice, options)
            continue
        for subgroup, rows in reading.subgroups():
            try:
                yield analyse(data, reading.dataset(rows), choice, options, subgroup)
            except InputError as error:
                yield f"{choice.roles.outcome}, {subgroup}, {choice.label or 'nearest'}", error


def _check(level: float, seed: int, scale: str) -> None:
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(
            f"level = {level!r} is not valid. Give a number between 0 and 1, such as 0.95."
        )
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed = {seed!r} is not valid. Give a whole number, 0 or above.")
    if scale not in get_args(Scale):
        raise InputError(f"scale = {scale!r} is not valid. Give 'rd', 'rr' or 'or'.")


def _gammas(given: Any) -> list[float]:
    items = [] if given is None else [given] if isinstance(given, Real) else given
    try:
        gammas = [float(item) for item in (items.split(",") if isinstance(items, str) else items)]
    except (TypeError, ValueError):
        gammas = [np.nan]
    if not all(1 <= gamma <= 1e6 for gamma in gammas):
        raise InputError(
            f"sensitivity = {given!r} is not valid. Give values of Gamma from 1 up, like 1,1.5,2."
        )
    return gammas
