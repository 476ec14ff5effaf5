"""Which variance methods are applied to a fit on a user's data."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from matchboot.applied.analysis.choice import is_users
from matchboot.applied.analysis.fitting import generator
from matchboot.core.errors import InputError, Unworkable
from matchboot.estimators.base import Estimator, Fit
from matchboot.estimators.capabilities import SamplingFeature
from matchboot.estimators.ratio import RATIOS
from matchboot.inference.base import Case, Method, check_design
from matchboot.inference.clustered import plug_in_variance
from matchboot.study.catalog import from_label


def default_methods(labels: Sequence[str], fit: Fit, scale: str) -> list[Method]:
    """Return the methods with these default ``labels``, less any that cannot serve this fit.

    With clusters, or for a ratio from pairs, ``plug-in`` is put first, unless the estimator rests
    on the learned model. A default that would only repeat its numbers is then dropped.
    """
    provides = fit.estimator.__capabilities__.provides
    is_ratio_of_pairs = scale in RATIOS and "pairs" in provides
    needs_plug_in = fit.sample.clusters is not None or is_ratio_of_pairs
    if needs_plug_in and "learned" not in provides:
        repeats_plug_in = ("plug-in", "weighted(resamples=exact)")
        labels = ["plug-in", *(label for label in labels if label not in repeats_plug_in)]
    methods = [from_label("method", label) for label in labels]
    return [method for method in methods if _can_serve(method, fit)]


def _can_serve(method: Method, fit: Fit) -> bool:
    try:
        check_design(method, fit.estimator, fit.sample)
    except Unworkable:
        # If the estimator is at fault, keep the method, so that applying it raises this error.
        return not fit.sample.design <= set(fit.estimator.__capabilities__.accepts)
    return "se" not in method.__requirements__.needs or fit.se is not None


def methods_for(fit: Fit, asked: Sequence[Method], scale: str, target: str | None) -> list[Method]:
    """Return the methods that were asked for, or else the default ones.

    ``target`` is "population" or "sample": whose effect the intervals must be for. A default method
    with no such interval is dropped. With None, each method keeps its own target.
    """
    methods = asked or default_methods(fit.estimator.__capabilities__.methods, fit, scale)
    if target is None:
        return list(methods)
    aimed = []
    for method in methods:
        if "target" in type(method).model_fields:
            method = method.model_copy(update={"target": target})
        if method.is_conditional == (target == "sample"):
            aimed.append(method)
        elif asked:
            raise InputError(
                f"{method.label} has no interval for --target {target}. Use bias-aware or "
                "abadie-imbens."
            )
    return aimed


def resamples(method: Method) -> bool:
    """Whether a method draws resamples, which takes most of the time of an analysis."""
    return isinstance(method.parameters.get("resamples"), int)


def no_method(fit: Fit, target: str | None) -> InputError:
    """Return the refusal of an estimator for which ``methods_for`` found nothing."""
    label = fit.estimator.label
    if target is None:
        return InputError(f"{label} has no default method. Give one with --method.")
    return InputError(f"{label} has no interval for --target {target}. Use balancing.")


def check_honoured(method: Method, fit: Fit, case: Case, seed: int) -> None:
    """Refuse an estimator or a method that would ignore the clusters or the weights.

    A user's code need not declare what it allows for. So it is run again without the clusters or
    the weights, and is refused if it gives the same number.
    """
    sample = fit.sample
    estimator = fit.estimator
    check_design(method, estimator, sample)

    def is_same_without(field: SamplingFeature, number_of: Callable[[Fit], float]) -> bool:
        removed: dict[str, Any] = {field: None}
        with contextlib.suppress(Exception, SystemExit), warnings.catch_warnings(action="ignore"):
            bare_fit = estimator.fit(replace(sample, **removed), generator(seed, estimator))
            return number_of(bare_fit) == number_of(fit)
        return False

    def estimate_of(some_fit: Fit) -> float:
        return some_fit.estimate

    def own_variance_of(some_fit: Fit) -> float:
        return plug_in_variance(some_fit).variance

    def variance_of(some_fit: Fit) -> float:
        return method.apply(some_fit, case, generator(seed, estimator, method)).variance

    if is_users(estimator) and sample.is_weighted and is_same_without("weights", estimate_of):
        raise _ignores(estimator, "weights")
    if sample.clusters is None or len(np.unique(sample.clusters)) == sample.n:
        return
    uses_users_se = is_users(estimator) and method.__requirements__.passes_on_se
    if uses_users_se and is_same_without("clusters", own_variance_of):
        raise _ignores(estimator, "clusters")
    if is_users(method) and is_same_without("clusters", variance_of):
        raise _ignores(method, "clusters")


def _ignores(component: Estimator | Method, field: SamplingFeature) -> Unworkable:
    remedy = f"Let it use sample.{field}"
    if field == "clusters":
        remedy += ", or use --method efron"
    return Unworkable(
        "not-applicable",
        f"{component.label} gives the same numbers without the {field}, so it ignores them. "
        f"{remedy}.",
    )
