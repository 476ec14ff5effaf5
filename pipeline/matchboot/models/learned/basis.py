"""The functions of the covariates from which the learned model is built.

They come in groups, and the columns of one group have similar prior variances:

    constant     a column of ones, whose product with the treatment is the mean effect
    score        three curves along the propensity score, where confounding does its harm
    prognosis    five curves along a first prediction of the outcome, in place of a link function
    linear       the covariates
    searched     steps, bends and products that the search finds
    curves       a Gaussian process, for whatever is smooth and still missing

A *blind* basis uses no outcome. It lacks the prognosis and the searched terms, and its Gaussian
process is not tuned.
"""

from typing import Literal, NamedTuple

import numpy as np

from matchboot.core.arrays import Floats, Ints
from matchboot.models.learned.cluster_noise import ClusterNoise
from matchboot.models.learned.columns import Columns
from matchboot.models.learned.covariance import Covariance, tune, untuned
from matchboot.models.learned.curves import Curves, pick_curves
from matchboot.models.learned.features import Features, features_of
from matchboot.models.learned.score import log_odds_of_treatment
from matchboot.models.learned.structure import Structure, find_structure
from matchboot.models.learned.units import Units, evenly_along, first_rows, in_one_thread

Group = Literal["constant", "score", "prognosis", "linear", "searched", "curves"]

# The numbers of curves and of tuning rows grow with the sample, each between two limits.
_UNITS_PER_CURVE = 7
_CURVE_LIMITS = (100, 400)
_UNITS_PER_TUNING_ROW = 8
_TUNING_LIMITS = (250, 600)
_CANDIDATES_PER_CURVE = 2
_VARYING_SHARE = 0.25  # the share of the curves, from the first, that may differ between the arms
# The most curves times units that are kept. This bounds the time and the memory.
_MOST_CURVE_VALUES = 4_000_000
_CURVES_BEFORE_MERGING = 150  # in a sample that cannot afford to keep so many
_FEWEST_KEPT_CURVES = 30
_PROGNOSIS_KNOTS = (0.15, 0.5, 0.85)  # as quantiles
_PROGNOSIS_RATES = (-0.7, 0.7)  # of its exponentials, for each SD
_FARTHEST_PROGNOSIS = 4.0  # SDs, beyond which those grow no further
_LEVEL_VARIANCE = 1e4  # of a stratum's level in the tuning, which is as good as a flat prior
_EFFECT_SD = 6.0  # of the mean effect in the tuning, as a multiple of a slope's SD


class Basis(NamedTuple):
    """The groups of columns. The curves are evaluated last, since they take the most memory."""

    blocks: dict[Group, Floats]  # all groups but the curves. Each has a row for each unit
    curves: Curves
    symmetric: Floats  # the covariates, as the curves take them
    slopes: Floats  # the covariates whose slopes differ between the strata
    log_odds: Floats  # of treatment
    cluster_noise: ClusterNoise | None = None

    @property
    def groups(self) -> tuple[Group, ...]:
        """The group of each column."""
        widths = {group: block.shape[1] for group, block in self.blocks.items()}
        widths["curves"] = self.curves.n_curves
        return tuple(group for group, width in widths.items() for _ in range(width))

    @property
    def n_affordable_curves(self) -> int:
        """The number of curves that can be kept for all the units."""
        return max(_MOST_CURVE_VALUES // len(self.symmetric), _FEWEST_KEPT_CURVES)

    def take(self, rows: Ints) -> "Basis":
        """Return the basis of some rows."""
        blocks = {group: block[rows] for group, block in self.blocks.items()}
        return Basis(
            blocks,
            self.curves,
            self.symmetric[rows],
            self.slopes[rows],
            self.log_odds[rows],
            None if self.cluster_noise is None else self.cluster_noise.take(rows),
        )

    def columns(self, units: Units) -> Columns:
        """Return the model's columns for these units."""
        n_others = sum(block.shape[1] for block in self.blocks.values())
        values = np.empty((len(self.symmetric), n_others + self.curves.n_curves))
        np.concatenate(list(self.blocks.values()), axis=1, out=values[:, :n_others])
        self.curves.fill(self.symmetric, out=values[:, n_others:])
        n_varying = n_others + int(np.ceil(_VARYING_SHARE * self.curves.n_curves))
        share = float(units.treated.mean())
        return Columns(values, n_varying, units.treated, share, units.strata, self.slopes)


@in_one_thread  # type: ignore[untyped-decorator]
def blind_basis(units: Units) -> Basis:
    """Return a basis that depends on no outcome."""
    features = features_of(units)
    log_odds = log_odds_of_treatment(features.symmetric, units)
    covariance = untuned(features.symmetric.shape[1])
    blocks: dict[Group, Floats] = {
        "constant": np.ones((len(log_odds), 1)),
        "score": _along_score(log_odds),
        "linear": features.linear,
    }
    curves = _curves(covariance, features, evenly_along(log_odds))
    basis = Basis(blocks, curves, features.symmetric, np.empty((len(log_odds), 0)), log_odds)
    affordable = curves.loadings[:, : basis.n_affordable_curves]
    return basis._replace(curves=curves._replace(loadings=affordable))


def learn_basis(units: Units, outcome: Floats) -> Basis:
    """Return the basis for an ``outcome`` that is centred in the strata, and has the SD 1."""
    features = features_of(units)
    log_odds = log_odds_of_treatment(features.symmetric, units)
    order = evenly_along(log_odds)
    structure = find_structure(units, features, outcome, order)
    covariance = _tuned_covariance(units, features.symmetric, outcome, structure, order)
    blocks: dict[Group, Floats] = {
        "constant": np.ones((len(outcome), 1)),
        "score": _along_score(log_odds),
        "prognosis": _along_prognosis(structure.prognosis),
        "linear": structure.linear,
        "searched": structure.searched,
    }
    curves = _curves(covariance, features, order)
    return Basis(
        blocks, curves, features.symmetric, structure.slopes, log_odds, structure.cluster_noise
    )


def _along_score(log_odds: Floats) -> Floats:
    """Return the score itself, and two smooth hinges that grow toward its two ends."""
    hinges = [np.logaddexp(0, log_odds) / 2, np.logaddexp(0, -log_odds) / 2]
    return np.column_stack([np.tanh(log_odds / 2), *hinges])


def _along_prognosis(prognosis: Floats) -> Floats:
    """Return three bends and two exponentials of the prognosis, less their regression on it.

    The prognosis has been fitted to the noise too. As a column of its own it would undo the
    shrinkage of the slopes, whereas a bend is unrelated to the noise, as in Tukey's (1949) test.
    """
    if not prognosis.std() > 1e-9:
        return np.empty((len(prognosis), 0))
    index = (prognosis - prognosis.mean()) / prognosis.std()
    bends = np.maximum(index[:, None] - np.quantile(index, _PROGNOSIS_KNOTS), 0)
    exponents = np.outer(index.clip(-_FARTHEST_PROGNOSIS, _FARTHEST_PROGNOSIS), _PROGNOSIS_RATES)
    columns = np.hstack([bends, np.exp(exponents) / 3])  # The 3 brings them to the bends' size.
    return np.asarray(columns - np.outer(index, index @ columns / len(index)))


def _tuned_covariance(
    units: Units, x: Floats, outcome: Floats, structure: Structure, order: Ints
) -> Covariance:
    """Tune the Gaussian process on the first rows of ``order``."""
    n_rows = int(np.clip(len(order) // _UNITS_PER_TUNING_ROW, *_TUNING_LIMITS))
    rows = first_rows(order, units.strata, n_rows)
    strata = units.strata[rows]
    degrees = len(rows) - len(np.unique(strata))
    if not degrees or not np.ptp(outcome[rows]):
        return untuned(x.shape[1])
    trend = np.column_stack([_EFFECT_SD * (units.treated[rows] - 0.5), structure.linear[rows]])
    slopes = structure.slopes[rows]
    nuisance = (strata[:, None] == strata) * (_LEVEL_VARIANCE + slopes @ slopes.T)
    if structure.cluster_noise is not None:
        nuisance += structure.cluster_noise.take(rows).covariances()
    return tune(x[rows], outcome[rows], trend, nuisance, degrees)


def _curves(covariance: Covariance, features: Features, order: Ints) -> Curves:
    n_curves = int(np.clip(len(order) // _UNITS_PER_CURVE, *_CURVE_LIMITS))
    n_curves = min(n_curves, max(_MOST_CURVE_VALUES // len(order), _CURVES_BEFORE_MERGING))
    candidates = order[: _CANDIDATES_PER_CURVE * n_curves]
    return pick_curves(covariance, features.symmetric[candidates], n_curves)
