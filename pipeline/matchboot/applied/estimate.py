"""Matching on a user's own data, through the same estimators and methods as the studies."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from matchboot.analysis.measures import critical_value
from matchboot.applied import advice, diagnostics
from matchboot.applied.result import Estimate, Interval
from matchboot.core.errors import InputError, MatchbootWarning, Unworkable
from matchboot.core.sample import Sample, Setting
from matchboot.data.numbers import Decimal
from matchboot.data.sample import Data, Roles, as_names, read_data
from matchboot.matching.base import Estimator, Fit
from matchboot.matching.columns import moments
from matchboot.study.catalog import from_label
from matchboot.study.seeds import Stream
from matchboot.variance.base import Case, Method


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
) -> Estimate:
    """Estimate a treatment effect by matching, with the standard errors that suit the estimator.

    Parameters
    ----------
    data : DataFrame or path
        A file may be CSV or its kin, gzipped or not, Parquet, Stata or Excel.
    outcome, treatment, covariates
        Column names. A text covariate becomes indicators.
    estimator : str, optional
        Such as ``"nearest(estimand=ate, neighbors=4)"``. By default ``nearest``, with the
        ``matched-linear`` correction if there is more than one covariate.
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
    """
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(
            f"level = {level!r} is not valid. Give a number between 0 and 1, such as 0.95."
        )
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed = {seed!r} is not valid. Give a whole number, 0 or above.")
    named = None if estimator is None else from_label("estimator", estimator)
    asked = [from_label("method", label) for label in as_names(methods or ())]
    exact = getattr(named, "exact", None) or ()
    roles = Roles(
        str(outcome), as_names(covariates), str(treatment), treated, exact, drop_missing, decimal
    )
    sample, places, source, notes = read_data(data, roles)
    setting = Setting(
        sample.n,
        sample.n_treated / sample.n_control,
        dimension=len(sample.names),
        knows_means=False,
    )
    try:
        fit, cautions = _fit(named, sample, setting, seed)
    except Unworkable as error:
        raise Unworkable(error.code, f"{source}: {error}") from None
    case = Case(setting, fit.estimator)
    intervals, trusted = [], []
    for method in asked or [from_label("method", m) for m in advice.default_methods(fit.estimator)]:
        interval, doubts = _interval(method, fit, case, level, seed)
        intervals.append(interval)
        cautions += [f"{method.label}: {doubt}" for doubt in doubts]
        trusted += [method.label] if interval.se and not doubts else []
    recommended, reason = advice.recommend(trusted) or (None, None)
    weights, logit = fit.weights(), diagnostics.propensity(sample)
    assert weights is not None
    balance = diagnostics.balance(sample, weights)
    if fit.n_dropped:
        notes.append(advice.why_dropped(fit))
    cautions += [
        *advice.doubts(fit),
        *diagnostics.overlap_warnings(fit, logit, balance),
    ]
    for caution in cautions:
        warnings.warn(caution, MatchbootWarning, stacklevel=2)
    return Estimate(
        estimate=fit.estimate,
        estimator=fit.estimator.label,
        estimand=fit.estimator.target,
        n_treated=sample.n_treated,
        n_control=sample.n_control,
        n_matched=fit.n_matched,
        n_dropped=fit.n_dropped,
        level=level,
        methods=[replace(one, recommended=one.method == recommended) for one in intervals],
        recommended=recommended,
        reason=reason,
        balance=balance,
        weights=pd.Series(weights, index=places, name="weight"),
        notes=notes,
        warnings=cautions,
        _fit=fit,
        _logit=None if isinstance(logit, Unworkable) else logit,
    )


def _fit(
    named: Estimator | None, sample: Sample, setting: Setting, seed: int
) -> tuple[Fit, list[str]]:
    """Fit the named estimator, or the first default that the sample is large enough for."""
    moments(sample.covariates, sample.names)
    labels = [] if named else advice.default_estimators(sample)
    *preferred, last = [named] if named else [from_label("estimator", label) for label in labels]
    reasons: list[str] = []
    for estimator in [*preferred, last]:
        try:
            estimator.check(setting)
            fit = estimator.fit(sample, Stream(int(seed), estimator.label)(0))
        except Unworkable as error:
            if estimator is last:
                raise
            if reasons and error.code != "small-arm":  # the whole arm: only the user can choose
                raise Unworkable(
                    error.code, f"{error} Or use no correction: --estimator nearest"
                ) from None
            reasons.append(error.text)
            continue
        if estimator is last or advice.units_per_term(fit) >= advice.TOO_THIN:
            break
        reasons.append(f"Too few units are matched for {estimator.label}.")
    return fit, [f"{reason} This estimate is by {fit.estimator.label}." for reason in reasons[:1]]


def _interval(
    method: Method, fit: Fit, case: Case, level: float, seed: int
) -> tuple[Interval, list[str]]:
    try:
        method.check(case)
        result = method.apply(fit, case, Stream(int(seed), fit.estimator.label, method.label)(0))
    except Unworkable as error:
        if error.code in ("not-applicable", "no-closed-form"):
            raise
        return Interval(method.label, error=error.text), []
    se = result.variance**0.5
    half = critical_value(level) * se
    interval = Interval(
        method.label,
        se,
        fit.estimate - half,
        fit.estimate + half,
        resample_size=result.resample_size,
        resamples_failed=result.resamples_failed,
        details=result.details or {},
    )
    return interval, [doubt for doubt in (method.caveat(case), result.warning) if doubt]
