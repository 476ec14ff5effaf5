"""Making two arms stand for the units of all arms, so that every comparison has one population.

The two arms together are weighted to resemble all other units, by balancing weights that do not
depend on the outcome. Each unit then stands for itself and for its share of the others. These
weights take the place of survey weights, so any estimator's ATE is for the whole population.
"""

from dataclasses import replace

import numpy as np

from matchboot.applied.analysis.cases import Analysis
from matchboot.applied.analysis.fitting import naming
from matchboot.applied.analysis.row_order import seeded_order
from matchboot.applied.statistics.imbalance import imbalance
from matchboot.core.diagnostics import failure, note
from matchboot.core.errors import InputError, listing
from matchboot.estimators.balancing import Balancing
from matchboot.estimators.base import Estimator

_UNBALANCED = 0.1  # SDs, between the weighted arms and the population


def for_all_arms(analysis: Analysis, estimator: Estimator) -> Analysis:
    """Give the analysis its ``population_weights``, with a diagnostic if they fall short."""
    assert analysis.everyone is not None
    if estimator.target != "ate":
        raise InputError(
            f"--population all is for the ATE, and {estimator.label} gives the "
            f"{estimator.target.upper()}. Use --estimand ate, with balancing or ipw."
        )
    dataset = analysis.dataset
    is_other = ~np.isin(analysis.everyone.rows, dataset.rows)
    if not is_other.any():
        return analysis
    everyone = analysis.everyone._replace(
        sample=replace(analysis.everyone.sample, treatment=is_other)
    )
    everyone = everyone.take(seeded_order(everyone.sample, analysis.spec.seed))
    sample = everyone.sample

    balancing = Balancing(blind=True, exact=estimator.__exact__ or None)
    with naming(dataset.source):
        fit = balancing.fit(sample, np.random.default_rng(0))
    shares = np.asarray(fit.implied_weights())
    own_weights = np.ones(sample.n) if sample.weights is None else sample.weights
    others_total = own_weights @ sample.treatment
    by_row = np.zeros(dataset.n_rows + 1)
    by_row[everyone.rows] = own_weights + others_total * shares

    text = f"The two arms were first weighted to stand for all {sample.n:,} units of every arm."
    diagnostics = [*dataset.diagnostics, note("all-arms", text)]
    gaps = imbalance(sample, shares)["difference_after"] * others_total / own_weights.sum()
    unmet = list(gaps.index[gaps.abs() > _UNBALANCED])
    if fit.n_dropped:
        unmet += estimator.__exact__
    if unmet:
        text = (
            "These two arms cannot stand for all arms, since they have too few units like the "
            f"others in {listing(unmet)}. Leave out --population all, or the units that only the "
            "other arms have."
        )
        diagnostics.append(failure("population-out-of-reach", text))
    return analysis._replace(
        dataset=dataset._replace(diagnostics=diagnostics), population_weights=by_row[dataset.rows]
    )
