"""The default methods and the star on real data. docs/which-method.md gives the evidence."""

from collections.abc import Iterator, Sequence

from matchboot.applied.record import Line
from matchboot.core.errors import InputError, Unworkable, counted
from matchboot.data.roles import Roles
from matchboot.estimators.base import Fit
from matchboot.estimators.capabilities import LOGIT_HOLDS
from matchboot.inference.base import Case, Method, check_design
from matchboot.study.catalog import from_label
from matchboot.study.user_code import file_of


def default_methods(labels: Sequence[str], fit: Fit, scale: str = "rd") -> list[Method]:
    """Return an estimator's default methods, less any that cannot serve this fit."""
    provides = fit.estimator.__capabilities__.provides
    if fit.sample.clusters is not None or (scale != "rd" and "pairs" in provides):
        first = ["plug-in"] * ("learned" not in provides)
        labels = [*dict.fromkeys([*first, *labels, "plug-in"])]
        labels = [label for label in labels if label != "weighted(resamples=exact)"]  # the same
    methods = [from_label("method", label) for label in labels]
    return [method for method in methods if _can_serve(method, fit)]


def methods_for(fit: Fit, asked: Sequence[Method], scale: str, target: str | None) -> list[Method]:
    """Return the methods that were asked for or else the default ones, aimed at any ``target``."""
    methods = asked or default_methods(fit.estimator.__capabilities__.methods, fit, scale)
    if target is None:
        return [*methods]
    aimed = [
        one.model_copy(update={"target": target}) if "target" in type(one).model_fields else one
        for one in methods
    ]
    for one in aimed if asked else ():
        if one.is_conditional != (target == "sample"):
            raise InputError(
                f"{one.label} has no interval for --target {target}. Use bias-aware or "
                "abadie-imbens."
            )
    return [one for one in aimed if one.is_conditional == (target == "sample")]


def no_method(fit: Fit, target: str | None) -> InputError:
    """Return the refusal of an estimator for which ``methods_for`` found nothing."""
    if target is None:
        return InputError(f"{fit.estimator.label} has no default method. Give one with --method.")
    return InputError(f"{fit.estimator.label} has no interval for --target {target}. Use nearest.")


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
    if assumes and fit.sample.score is not None:
        assumes = assumes.replace(LOGIT_HOLDS, "the given score is right")
    if (
        assumes
        and len({fit.sample.terms(role).names for role in ("distance", "score", "correction")}) > 1
    ):
        assumes = assumes.replace("in the covariates", "in its model's terms")
    return label, advice.reason + (
        f". It assumes that no confounder is missing, and that {assumes}" if assumes else ""
    )


def is_not_linear(linear: Fit, learned: Fit, line: Line) -> bool:
    """Whether the learned correction moved the estimate beyond its noise, and enough to matter."""
    if line.se is None or not linear.estimator.__capabilities__.has_regression:
        return False
    least = max(line.se / 2, 2 * line.details["shift_se"], 1e-6 * learned.sample.outcome.std())
    # The shift is on the same matches. The two estimates may also differ in their neighbours.
    return bool(min(abs(line.details["shift"]), abs(learned.estimate - linear.estimate)) > least)


def why_dropped(fit: Fit) -> str:
    """Say how many units were left out, why, and what follows."""
    return (
        f"Dropped {counted(fit.n_dropped, 'unit')} that {fit.why_dropped()}. The estimand has "
        f"changed: it is the effect on the {fit.n_matched:,} that remain."
    )
