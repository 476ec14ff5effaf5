"""The defaults and the recommendation for real data. docs/which-method.md gives the evidence."""

from collections.abc import Sequence

from matchboot.core.errors import counted
from matchboot.core.sample import Sample
from matchboot.matching.base import Fit
from matchboot.study.catalog import from_label
from matchboot.variance.base import Case, Method

LEARNED = "nearest(correction=learned)"
TOO_THIN = 2.5  # with fewer units for each coefficient of a correction, the default falls back


def default_estimators(sample: Sample) -> list[str]:
    """Return the estimator to use, and those to fall back on if its correction cannot be fitted."""
    if sample.covariates.shape[1] == 1:
        return ["nearest"]
    return ["nearest(correction=matched-linear)", "nearest(correction=linear)", "nearest"]


def default_methods(labels: Sequence[str], fit: Fit) -> list[Method]:
    """Return an estimator's default methods, less any that need an SE which it did not return."""
    methods = [from_label("method", label) for label in labels]
    return [m for m in methods if "se" not in m.__requirements__.needs or fit.se is not None]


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
