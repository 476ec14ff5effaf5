"""Matching on a user's own data, through the same estimators and methods as the studies."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from matchboot.applied import advice, diagnostics
from matchboot.applied.fitting import fit_to, generator, setting_of, users_errors
from matchboot.applied.result import Estimate, Interval, Recommended
from matchboot.core.component import idle_options
from matchboot.core.errors import InputError, MatchbootWarning, Unworkable
from matchboot.core.intervals import interval, own_interval
from matchboot.core.labels import parse_label
from matchboot.data.numbers import Decimal
from matchboot.data.sample import Data, Roles, as_names, read_data
from matchboot.matching.base import Fit
from matchboot.study.catalog import as_labels, from_label
from matchboot.study.contract import weights_of
from matchboot.variance.base import Case, Method, check_cell

_NO_SPREAD = (
    "Its standard error is 0, because the outcomes that it compares do not vary. That is a lack of "
    "evidence, not certainty."
)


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
) -> Estimate:
    """Estimate a treatment effect, with the standard errors that suit the estimator.

    Parameters
    ----------
    data : DataFrame or path
        A file may be CSV or its kin, gzipped or not, Parquet, Stata or Excel.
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
    roles = Roles(
        str(outcome), as_names(covariates), str(treatment), treated, exact, drop_missing, decimal
    )
    sample, places, source, notes = read_data(data, roles)
    try:
        fit, cautions = fit_to(named, sample, seed)
    except Unworkable as error:
        raise Unworkable(error.code, f"{source}: {error}") from None
    if named and estimator:
        cautions += idle_options(named, parse_label(estimator)[1])
    case = Case(setting_of(sample), fit.estimator)
    intervals, trusted = [], []
    for method in asked or advice.default_methods(case.capabilities.methods, fit):
        found, doubts, ignored = _interval(method, fit, case, level, seed)
        intervals.append(found)
        cautions += [*ignored, *(f"{method.label}: {doubt}" for doubt in doubts)]
        trusted += [method] if found.error is None and not doubts else []
    recommended, reason = advice.recommend(trusted, fit, case) or (None, None)
    intervals = [replace(one, recommended=one.method == recommended) for one in intervals]
    starred = next((_line(fit, one) for one in intervals if one.recommended), None)
    bias_aware, why = None, reason
    if named is None and len(sample.names) > 1 and (learned := _learned(fit, case, level, seed)):
        starred, bias_aware, why, doubts = learned
        cautions += doubts
    weights, logit = weights_of(fit), diagnostics.propensity(sample)
    balance = diagnostics.balance(sample, weights)
    if fit.n_dropped:
        notes.append(advice.why_dropped(fit))
    cautions += [*fit.doubts(), *diagnostics.overlap_warnings(fit, logit, balance)]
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
        weights=None if weights is None else pd.Series(weights, index=places, name="weight"),
        notes=notes,
        warnings=cautions,
        recommended_interval=starred,
        bias_aware=bias_aware,
        _why=why,
        _fit=fit,
        _places=places,
        _logit=None if isinstance(logit, Unworkable) else logit,
    )


def _line(fit: Fit, found: Interval) -> Recommended:
    assert found.lower is not None
    assert found.upper is not None
    return Recommended(fit.estimator.label, found.method, fit.estimate, found.lower, found.upper)


def _learned(
    default: Fit, case: Case, level: float, seed: int
) -> tuple[Recommended, Interval, str, list[str]] | None:
    """Return the learned estimate's line, its interval, why to report it, and any warning."""
    fit = fit_to(from_label("estimator", advice.LEARNED), default.sample, seed)[0]
    method, own = from_label("method", "bias-aware"), case._replace(estimator=fit.estimator)
    found, advised = (
        _interval(method, fit, own, level, seed)[0],
        advice.recommend([method], fit, own),
    )
    if found.se is None or advised is None:
        return None
    cautions, why = [], advised[1]
    if case.capabilities.has_regression and advice.is_not_linear(found.details, found.se):
        why = f"the two estimates differ because the outcome is not linear, and {why}"
        cautions.append(
            "The outcome is not linear in the covariates: a learned correction moves the estimate "
            f"by {abs(fit.estimate - default.estimate) / found.se:.1f} standard errors. The "
            f"intervals of {default.estimator.label} ignore that bias. Report the learned estimate "
            "with its bias-aware interval."
        )
    return _line(fit, found), replace(found, recommended=True), why, cautions


def _interval(
    method: Method, fit: Fit, case: Case, level: float, seed: int
) -> tuple[Interval, list[str], list[str]]:
    """Return a method's interval, the reasons to doubt it, and what was asked for in vain."""
    try:
        ignored = check_cell(method, case)
        result = method.apply(fit, case, generator(seed, fit.estimator, method))
        own = own_interval(result.intervals, level)
    except Unworkable as error:
        if error.code in ("not-applicable", "no-closed-form"):
            raise
        return Interval(method.label, error=error.text), [], []
    if result.intervals and own is None:
        ignored.append(f"{method.label} has no {level:g} interval, so this is the normal one.")
    lower, upper = interval(fit.estimate, result.variance, level, own).tolist()
    if upper - lower <= 1e-9 * fit.sample.outcome.std():
        return Interval(method.label, error=_NO_SPREAD), [], ignored
    found = Interval(
        method.label,
        result.variance**0.5,
        lower,
        upper,
        resample_size=result.resample_size,
        resamples_failed=result.resamples_failed,
        details=result.details or {},
    )
    return found, [doubt for doubt in (method.caveat(case), result.warning) if doubt], ignored
