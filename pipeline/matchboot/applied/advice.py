"""The defaults and the recommendation for real data. docs/which-method.md gives the evidence."""

from collections.abc import Iterator, Sequence

from matchboot.core.errors import Unworkable, counted
from matchboot.core.sample import Sample
from matchboot.data.roles import Roles
from matchboot.matching.base import Fit
from matchboot.study.catalog import from_label
from matchboot.study.user_code import file_of
from matchboot.variance.base import Case, Method, check_design

LEARNED = "nearest(correction=learned)"
TOO_THIN = 2.5  # with fewer units for each coefficient of a correction, the default falls back


def default_estimators(sample: Sample, corrected: bool) -> list[str]:
    """Return the estimator to use, and those to fall back on if its correction cannot be fitted."""
    if sample.covariates.shape[1] == 1 and sample.clusters is None and not corrected:
        return ["nearest"]
    return ["nearest(correction=matched-linear)", "nearest(correction=linear)", "nearest"]


def default_methods(labels: Sequence[str], fit: Fit, scale: str = "rd") -> list[Method]:
    """Return an estimator's default methods, less any that cannot serve this fit."""
    provides = fit.estimator.__capabilities__.provides
    if fit.sample.clusters is not None or (scale != "rd" and "pairs" in provides):
        first = ["plug-in"] * ("learned" not in provides)
        labels = [*dict.fromkeys([*first, *labels, "plug-in"])]
        labels = [label for label in labels if label != "weighted(resamples=exact)"]  # the same
    methods = [from_label("method", label) for label in labels]
    return [method for method in methods if _can_serve(method, fit)]


def _can_serve(method: Method, fit: Fit) -> bool:
    try:
        check_design(method, fit.estimator, fit.sample)
    except Unworkable:
        return not {"clusters", "weights"} <= set(fit.estimator.__capabilities__.accepts)
    return "se" not in method.__requirements__.needs or fit.se is not None


def idle_models(fit: Fit, roles: Roles) -> Iterator[str]:
    """Yield a line for each model that was given, and that a built-in estimator does not use."""
    declared, label = fit.estimator.__capabilities__, fit.estimator.label
    if file_of(fit.estimator.name):
        return
    if (roles.score or roles.score_model) and not roles.trim and "score" not in declared.provides:
        yield (
            f"{label} uses no propensity score, so yours serves only to show overlap. To match on "
            "it, use --estimator pairs or 'nearest(metric=propensity)'."
        )
    if roles.adjust and not (declared.has_regression or "regression" in declared.provides):
        yield (
            f"{label} fits no regression of the outcome, so it ignores --adjust. Use --estimator "
            "'nearest(correction=matched-linear)', or aipw."
        )


def recommend(methods: Sequence[Method], fit: Fit, case: Case) -> tuple[str, str] | None:
    """Choose among methods that gave a value and are not known to fail, and say why."""
    advised = [(advice, m.label) for m in methods if (advice := m.__advice__(fit, case))]
    if not advised:
        return None
    advice, label = min(advised, key=lambda pair: pair[0].rank)
    assumes = case.capabilities.assumes
    return label, advice.reason + (
        f". It assumes that no confounder is missing, and that {assumes}" if assumes else ""
    )


def is_not_linear(moved: float, se: float, noise: float, outcome_sd: float) -> bool:
    """Whether the learned correction moved the estimate beyond its noise, and enough to matter."""
    return abs(moved) > max(se / 2, 2 * noise, 1e-6 * outcome_sd)


def why_dropped(fit: Fit) -> str:
    """Say how many units were left out, why, and what follows."""
    return (
        f"Dropped {counted(fit.n_dropped, 'unit')} that {fit.why_dropped()}. The estimand has "
        f"changed: it is the effect on the {fit.n_matched:,} that remain."
    )
