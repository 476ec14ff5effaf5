"""The differences between subgroups, which are independent samples, and their joint test.

A *family* is the results of all subgroups for one outcome, horizon, treated arm and estimator.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from matchboot.applied.analysis.pooling import with_variance
from matchboot.applied.record import Contrast, EffectRecord, JointTest
from matchboot.applied.statistics.combining import (
    EstimateWithVariance,
    by_rubin,
    difference,
    wald_test,
)
from matchboot.core.diagnostics import Diagnostic, warning


class Comparisons(NamedTuple):
    """All comparisons of one call's subgroups, and why any could not be made."""

    contrasts: list[Contrast]
    joint_tests: list[JointTest]
    diagnostics: list[Diagnostic]


def compare_subgroups(results: Sequence[EffectRecord]) -> Comparisons:
    """Compare the subgroups within each outcome, arm and estimator that was asked for."""
    families = defaultdict(list)
    for result in results:
        if result.subgroup is not None:
            key = (result.outcome, result.horizon, result.treated, result.workings.asked_for)
            families[key].append(result)

    contrasts = []
    joint_tests = []
    diagnostics = []
    for family in families.values():
        method = _common_method(family)
        obstacle = _obstacle(family, method)
        if method is None or obstacle is not None:
            text = f"The subgroups are not compared: {obstacle}"
            diagnostics.append(warning("subgroups-not-compared", text))
            continue
        for earlier, later in combinations(family, 2):
            contrasts.append(_contrast(later, earlier, method))
        joint_tests.append(_joint_test(family, method))
    return Comparisons(contrasts, joint_tests, list(dict.fromkeys(diagnostics)))


def _common_method(family: Sequence[EffectRecord]) -> str | None:
    """Return a method that gives every subgroup's main estimator an interval, if there is one.

    The methods of the subgroups' best lines are tried first.
    """
    with_interval = [
        [line.method for line in result.main_lines if line.error is None] for result in family
    ]
    preferred = [result.best_line.method for result in family]
    for method in preferred + with_interval[0]:
        if all(method in methods for methods in with_interval):
            return method
    return None


def _obstacle(family: Sequence[EffectRecord], method: str | None) -> str | None:
    """Say why the subgroups cannot be compared, if so."""
    first = family[0]
    if len(family) == 1:
        return f"only {first.subgroup} has an estimate."
    if first.n_clusters:
        clusters = [np.unique(np.asarray(result.workings.fit.sample.clusters)) for result in family]
        all_clusters = np.concatenate(clusters)
        if len(np.unique(all_clusters)) < len(all_clusters):
            column = first.workings.roles.cluster_by
            return f"they share clusters of {column}, and are not independent."
    if method is None:
        return "no method gives all of them an interval."
    return None


def _by_imputation(result: EffectRecord, method: str) -> list[EstimateWithVariance]:
    """Return the method's estimate in each imputation. Without imputations there is just one."""
    estimates = []
    for part in result.parts:
        line = next(line for line in part.main_lines if line.method == method)
        estimates.append(with_variance(line, part))
    return estimates


def _contrast(first: EffectRecord, second: EffectRecord, method: str) -> Contrast:
    """Take the difference within each imputation, and then pool the differences."""
    differences = map(difference, _by_imputation(first, method), _by_imputation(second, method))
    combined, _ = by_rubin(list(differences))
    numbers = combined.reported(first.level, is_ratio=first.is_ratio)
    return Contrast(
        first=str(first.subgroup),
        second=str(second.subgroup),
        **numbers._asdict(),
        outcome=first.outcome,
        treated=first.treated,
        estimator=first.estimator,
        method=method,
        recommended=first.recommended == second.recommended == method,
        horizon=first.horizon,
    )


def _joint_test(family: Sequence[EffectRecord], method: str) -> JointTest:
    first = family[0]
    subgroups = [_by_imputation(result, method) for result in family]
    statistic, degrees, p_value = wald_test(subgroups, first.level)
    return JointTest(
        statistic=statistic,
        degrees_of_freedom=degrees,
        p_value=p_value,
        outcome=first.outcome,
        treated=first.treated,
        estimator=first.estimator,
        method=method,
        recommended=all(result.recommended == method for result in family),
        horizon=first.horizon,
    )
