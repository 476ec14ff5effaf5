"""Fitting the estimators of one analysis, and applying their methods.

A *line* is an estimate with one method's interval. A *comparison* is a simpler estimator that may
be shown beside the *main* one.
"""

from collections.abc import Callable, Sequence

from matchboot.applied.analysis.cases import Analysis
from matchboot.applied.analysis.fitting import Fitted, setting_of
from matchboot.applied.analysis.lines import EstimatorLines, lines_of
from matchboot.applied.analysis.methods import methods_for, no_method, resamples
from matchboot.core.diagnostics import Diagnostic, failure, note, warning
from matchboot.core.errors import Unworkable
from matchboot.estimators.base import Estimator, Fit
from matchboot.inference.base import Case, Method

FitFirst = Callable[[Sequence[Estimator]], Fitted]
"""Fits the first of some candidates that works, on the sample of the analysis."""

_NO_RATIO = ("no-ratio", "not-binary")  # the codes of the errors that say a ratio is undefined


def fit_lineup(
    analysis: Analysis,
    main_estimator: Estimator,
    candidates: Sequence[Estimator],
    methods: Sequence[Method],
    fit_first: FitFirst,
) -> tuple[list[EstimatorLines], list[Diagnostic]]:
    """Return the lines of any comparison, and then those of the main estimator.

    An estimator whose ratio is undefined is left out. If that is the main one, the comparison
    takes its place, with a failure. If there are ``candidates`` for a comparison, it gets all the
    ``methods`` but those that need a learned estimate.
    """
    groups: list[EstimatorLines] = []
    diagnostics: list[Diagnostic] = []
    if candidates:
        of_main = [method for method in methods if "learned" in method.__requirements__.needs]
        of_comparison = [method for method in methods if method not in of_main]
        groups, diagnostics = _comparison(analysis, candidates, of_comparison, fit_first)
        methods = of_main

    fit, _ = fit_first([main_estimator])
    try:
        main = _lines(analysis, fit, methods, is_main=True)
    except Unworkable as error:
        if error.code not in _NO_RATIO:
            raise
        if not groups:
            where = f"{analysis.dataset.source}, outcome {analysis.choice.roles.outcome!r}"
            raise Unworkable(error.code, f"{where}: {error}") from None
        return groups, [*diagnostics, failure("no-ratio", error.text, subject=fit.estimator.label)]
    if main is None:
        raise no_method(fit, analysis.spec.target)
    return [*groups, main], diagnostics + main.diagnostics


def _comparison(
    analysis: Analysis,
    candidates: Sequence[Estimator],
    asked: Sequence[Method],
    fit_first: FitFirst,
) -> tuple[list[EstimatorLines], list[Diagnostic]]:
    """Return the lines of the first candidate that works, if any does."""
    try:
        fit, fallback = fit_first(candidates)
    except Unworkable as error:
        if asked:
            raise
        label = candidates[-1].label
        return [], [note("no-comparison", f"{label} gives no comparison. {error}", subject=label)]
    try:
        comparison = _lines(analysis, fit, asked, is_main=False)
    except Unworkable as error:
        if error.code not in _NO_RATIO:
            raise
        return [], [warning("no-ratio", error.text, subject=fit.estimator.label)]
    if comparison is None:
        return [], []
    return [comparison], fallback + comparison.diagnostics


def second_answer(
    analysis: Analysis, main: EstimatorLines, fit_first: FitFirst
) -> list[EstimatorLines]:
    """Return the main estimator's line for the overlap population, if it can give one."""
    estimator = main.fit.estimator.__for_overlap__()
    if estimator is None or main.fit.estimator.target == "ato":
        return []
    try:
        fit, _ = fit_first([estimator])
        methods = methods_for(fit, [], analysis.choice.scale, analysis.spec.target)
        answer = _apply(analysis, fit, methods[:1])
    except Unworkable:  # The warning on overlap stands, and --estimand ato would give the reason.
        return []
    return [answer] if answer.can_be_recommended else []


def _lines(
    analysis: Analysis, fit: Fit, asked: Sequence[Method], *, is_main: bool
) -> EstimatorLines | None:
    """Return a fit's lines, or None if no method suits it.

    Unless all lines are asked for, a default method that resamples is applied only if the main
    estimator needs it for an interval, or for one to recommend. A comparison gets only its first
    method that does not resample.
    """
    methods = methods_for(fit, asked, analysis.choice.scale, analysis.spec.target)
    if asked or analysis.spec.full:
        return _apply(analysis, fit, methods) if methods else None

    applied = [method for method in methods if not resamples(method)]
    if not is_main:
        return _apply(analysis, fit, applied[:1]) if applied else None
    lines = _apply(analysis, fit, applied) if applied else None
    case = Case(setting_of(fit.sample), fit.estimator)
    for method in filter(resamples, methods):
        if lines is None or (not lines.can_be_recommended and method.__advice__(fit, case)):
            applied.append(method)
            lines = _apply(analysis, fit, applied)
    return lines


def _apply(analysis: Analysis, fit: Fit, methods: Sequence[Method]) -> EstimatorLines:
    spec = analysis.spec
    label = analysis.choice.label_of(fit.estimator)
    scale = analysis.choice.scale
    return lines_of(fit, label, list(methods), level=spec.level, seed=spec.seed, scale=scale)
