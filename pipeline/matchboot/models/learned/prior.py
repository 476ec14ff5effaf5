"""The prior variance of each common coefficient, in units of the noise's variance.

The variances are learned by MacKay's (1992) fixed point for the marginal likelihood. Let b be a
coefficient's posterior mean in SDs of the noise, and g the share of its prior variance that the
data remove. The coefficients of a group then get the variance sum b^2 / sum g.

Each vector here has an entry for each column of the basis, and then for each column of the effect.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.models.learned.basis import Group
from matchboot.models.learned.cluster_noise import ClusterNoise
from matchboot.models.learned.columns import Columns, blocks_of
from matchboot.models.learned.ridge import CrossProducts, inverse_of, penalised_root

_ROUNDS = 6
_FLAT = 1e8  # the variance of the mean effect, of which nothing is assumed
_LARGEST = 1e5
_LEAST = 1e-5
_LEAST_NOISE = 1e-12  # as a share of the outcome's variance
# Where an arm is thin, the data cannot show that the effect varies, or that the outcome bends along
# the score. So whatever was learned, the weights and the interval allow for an effect that varies,
# and the interval also for a large bend. Balancing that bend in full would cost too much noise.
_LEAST_EFFECT_SHARE = 0.25  # of the variance of the same column's shared coefficient
_DOUBTED_SCORE = 1.0


class _Rule(NamedTuple):
    """How the variances of one group are set."""

    shared: float  # the variance that a shared coefficient starts from
    effect: float  # the variance that a coefficient of the effect starts from
    is_learned: bool = True
    least_shared: float = _LEAST
    # If given, each coefficient has a variance of its own, toward which the group's variance counts
    # as much as this many coefficients.
    pooling: float | None = None


_RULES: dict[Group, _Rule] = {
    "constant": _Rule(shared=1.0, effect=_FLAT, is_learned=False),
    "score": _Rule(shared=0.03, effect=0.003, is_learned=False),
    "prognosis": _Rule(shared=0.3, effect=0.3),
    "linear": _Rule(shared=0.1, effect=0.02, pooling=2),
    "searched": _Rule(shared=1.0, effect=1.0, pooling=1),
    "curves": _Rule(shared=1.0, effect=0.1, least_shared=0.03),
}
_BLIND_VARIANCES: dict[Group, float] = {
    "constant": 1.0,
    "score": 1.0,
    "linear": 0.25,
    "curves": 0.5,
}


class Prior(NamedTuple):
    """The variances, and the group of each column of the basis."""

    variances: Floats
    groups: Sequence[Group]

    @property
    def for_weights(self) -> Floats:
        """The variances under which the weights are chosen."""
        shared, effect = np.split(self.variances, [len(self.groups)])
        least_effect = _LEAST_EFFECT_SHARE * shared[: len(effect)]
        return np.concatenate([shared, np.maximum(effect, least_effect)])

    @property
    def doubtful(self) -> Floats:
        """The variances under which the bias of an estimate is judged."""
        variances = self.variances.copy()
        variances[np.flatnonzero(np.array(self.groups) == "score")] = _DOUBTED_SCORE
        return self._replace(variances=variances).for_weights


def blind_prior(groups: Sequence[Group], n_varying: int) -> Prior:
    """Return the fixed prior of weights that depend on no outcome."""
    shared = np.array([_BLIND_VARIANCES[group] for group in groups])
    return Prior(np.concatenate([shared, shared[:n_varying]]), groups)


class _Summary(NamedTuple):
    """The cross-products of the common columns F and the outcome y, with all else regressed out."""

    gram: Floats  # F'F
    moments: Floats  # F'y
    total: float  # y'y


def _summary(products: CrossProducts, outcome: Floats, clusters: ClusterNoise | None) -> _Summary:
    reduced = products.without_local_fit(outcome)
    weighted = products.precision * reduced
    gram = products.complement
    moments = products.columns.totals(weighted)[: len(gram)]
    total = outcome @ weighted
    if clusters is not None:
        explained = clusters.explained(products.precision)
        for block in blocks_of(explained.shape[0], width=len(gram)):
            of_columns = products.reduced_totals(explained[block])
            of_outcome = explained[block] @ reduced
            gram = gram - of_columns.T @ of_columns
            moments -= of_outcome @ of_columns
            total -= of_outcome @ of_outcome
    return _Summary(gram, moments, float(total))


def learn_prior(
    groups: Sequence[Group], products: CrossProducts, outcome: Floats, clusters: ClusterNoise | None
) -> Prior:
    """Learn the variances from an outcome that has the SD 1."""
    columns = products.columns
    effect_groups = groups[: columns.n_varying]
    variances = np.array(
        [_RULES[group].shared for group in groups]
        + [_RULES[group].effect for group in effect_groups]
    )
    group_of = np.array([*groups, *effect_groups])
    is_shared = np.arange(len(variances)) < len(groups)
    gram, moments, total = _summary(products, outcome, clusters)

    for _ in range(_ROUNDS):
        inverse_root = inverse_of(penalised_root(gram, variances))
        whitened = inverse_root @ moments
        noise = noise_variance(total - float(whitened @ whitened), columns)
        signals = (whitened @ inverse_root) ** 2 / noise
        posterior_variances = np.einsum("ij,ij->j", inverse_root, inverse_root)
        determined = np.maximum(1 - posterior_variances / variances, 0)
        for group, rule in _RULES.items():
            for part, least in ((is_shared, rule.least_shared), (~is_shared, _LEAST)):
                members = part & (group_of == group)
                if rule.is_learned and members.any():
                    learned = _group_variances(signals[members], determined[members], rule.pooling)
                    variances[members] = np.clip(learned, least, _LARGEST)
    return Prior(variances, groups)


def _group_variances(signals: Floats, determined: Floats, pooling: float | None) -> Floats:
    """Return the next variances of one group, from each coefficient's b^2 and g."""
    typical = (signals.sum() + 1e-9) / (determined.sum() + 1e-6)
    if pooling is None:
        return np.full(len(signals), typical)
    return np.asarray((signals + pooling * typical) / (determined + pooling))


def noise_variance(misfit: float, columns: Columns) -> float:
    """Return the noise's variance that maximises the marginal likelihood, for an outcome of SD 1.

    ``misfit`` is the residual sum of squares plus the prior's penalty on the coefficients. It is
    divided by the degrees of freedom that the strata's levels and the mean effect leave.
    """
    degrees = max(len(columns.strata) - int(columns.strata.max()) - 2, 1)
    return max(misfit / degrees, _LEAST_NOISE)
