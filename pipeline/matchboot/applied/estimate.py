"""Matching on a user's own data, through the same estimators and methods as the studies."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from matchboot.applied import advice, diagnostics
from matchboot.applied.fitting import fit_to, setting_of, users_errors
from matchboot.applied.intervals import as_recommended, learned_interval, method_interval
from matchboot.applied.result import Estimate
from matchboot.core.component import idle_options
from matchboot.core.errors import InputError, MatchbootWarning, Unworkable
from matchboot.core.labels import parse_label
from matchboot.data.numbers import Decimal
from matchboot.data.roles import Roles
from matchboot.data.sample import Data, read_data
from matchboot.study.catalog import as_labels, from_label
from matchboot.study.contract import weights_of
from matchboot.variance.base import Case


@users_errors()
def estimate(
    data: Data,
    *,
    outcome: str,
    treatment: str,
    covariates: str | Sequence[str],
    estimator: str | None = None,
    methods: str | Sequence[str] | None = None,
    level: float = 0.95,
    seed: int = 0,
    treated: str | float | None = None,
    drop_missing: bool = False,
    decimal: Decimal | None = None,
    categorical: str | Sequence[str] | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    sheet: str | None = None,
    id: str | None = None,
) -> Estimate:
    """Estimate a treatment effect, with the standard errors that suit the estimator.

    Parameters
    ----------
    data : DataFrame or path
        A file may be CSV or its kin, Parquet, Feather, Excel, Stata, SPSS, SAS or R.
    outcome, treatment, covariates
        Column names. A text covariate becomes indicators.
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
    id : str, optional
        The column that names the units in the matches and the weights.
    """
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(
            f"level = {level!r} is not valid. Give a number between 0 and 1, such as 0.95."
        )
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed = {seed!r} is not valid. Give a whole number, 0 or above.")
    named = None if estimator is None else from_label("estimator", estimator)
    asked = [from_label("method", label) for label in as_labels(methods)]
    if named is None and any("learned" in method.__requirements__.needs for method in asked):
        named = from_label("estimator", advice.LEARNED)
    exact = named.__capabilities__.columns if named else ()
    roles = Roles.of(
        outcome=outcome,
        covariates=covariates,
        treatment=treatment,
        treated=treated,
        exact=exact,
        drop_missing=drop_missing,
        decimal=decimal,
        categorical=categorical,
        missing=missing,
        sheet=sheet,
        id=id,
    )
    dataset = read_data(data, roles)
    sample, source, notes = dataset.sample, dataset.source, dataset.notes
    try:
        fit, cautions = fit_to(named, sample, seed)
    except Unworkable as error:
        raise Unworkable(error.code, f"{source}: {error}") from None
    cautions[:0] = dataset.warnings
    notes += fit.remarks()
    if named and estimator:
        cautions += idle_options(named, parse_label(estimator)[1])
    case = Case(setting_of(sample), fit.estimator)
    intervals, trusted = [], []
    for method in asked or advice.default_methods(case.capabilities.methods, fit):
        found, doubts, ignored = method_interval(method, fit, case, level, seed)
        intervals.append(found)
        cautions += [*ignored, *(f"{method.label}: {doubt}" for doubt in doubts)]
        trusted += [method] if found.error is None and not doubts else []
    recommended, reason = advice.recommend(trusted, fit, case) or (None, None)
    intervals = [replace(one, recommended=one.method == recommended) for one in intervals]
    starred = next((as_recommended(fit, one) for one in intervals if one.recommended), None)
    bias_aware, why = None, reason
    if (
        named is None
        and len(sample.names) > 1
        and (learned := learned_interval(fit, case, level, seed))
    ):
        starred, bias_aware, why, doubts = learned
        cautions += doubts
    weights, logit = weights_of(fit), diagnostics.propensity(sample)
    balance = diagnostics.balance(sample, weights)
    if fit.n_dropped:
        notes.append(advice.why_dropped(fit))
    whose = f"{fit.estimator.label}, not starred: " if bias_aware else ""
    cautions += [whose + doubt for doubt in fit.doubts()]
    cautions += [
        *diagnostics.level_warnings(fit),
        *diagnostics.outlier_warnings(sample),
        *diagnostics.overlap_warnings(fit, logit, balance),
    ]
    cautions += diagnostics.evidence_warnings(fit, weights)
    for caution in cautions:
        warnings.warn(caution, MatchbootWarning, stacklevel=3)
    return Estimate(
        estimate=fit.estimate,
        estimator=fit.estimator.label,
        estimand=fit.estimator.target,
        n_treated=sample.n_treated,
        n_control=sample.n_control,
        n_matched=fit.n_matched,
        n_dropped=fit.n_dropped,
        level=level,
        methods=intervals,
        recommended=recommended,
        reason=reason,
        balance=balance,
        weights=None
        if weights is None
        else pd.Series(weights, index=dataset.places, name="weight"),
        notes=notes,
        warnings=cautions,
        recommended_interval=starred,
        bias_aware=bias_aware,
        outcome=roles.outcome,
        treatment=str(roles.treatment),
        treated=dataset.treated,
        _why=why,
        _fit=fit,
        _data=dataset,
        _logit=None if isinstance(logit, Unworkable) else logit,
    )
