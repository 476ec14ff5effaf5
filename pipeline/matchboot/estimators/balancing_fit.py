"""The estimate of ``balancing`` on one sample: the difference of the arms' weighted means."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from matchboot.core.arms import POOLS, averaged_over, averaging_weights
from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.citations import Cited
from matchboot.core.errors import Unworkable, listing
from matchboot.core.sample import Sample
from matchboot.core.shared_work import SharedWork
from matchboot.estimators.balancing_options import BalancingOptions
from matchboot.estimators.base import Fit, Matches
from matchboot.estimators.overlap import with_overlap_effects
from matchboot.matching.dealing import deal
from matchboot.models.learned.basis import blind_basis
from matchboot.models.learned.columns import Columns
from matchboot.models.learned.error import Correction, WeightedEstimate
from matchboot.models.learned.model import learned_model
from matchboot.models.learned.prior import blind_prior
from matchboot.models.learned.score import overlap_score
from matchboot.models.learned.units import Units, units_of
from matchboot.models.learned.weights import TargetPopulation, balancing_weights

_WEIGHTED_ARMS = {
    "att": "the controls were weighted to resemble the treated",
    "atc": "the treated were weighted to resemble the controls",
    "ate": "both arms were weighted to resemble the whole sample",
    "ato": Cited(
        "both arms were weighted to resemble the overlap population, whose units might have "
        "received either treatment (Li, Morgan and Zaslavsky 2018)",
        "Li, Morgan and Zaslavsky 2018",
    ),
}


class _Problem(NamedTuple):
    """All that decides the weights. A resample keeps the full sample's columns and prior."""

    units: Units
    columns: Columns
    variances: Floats
    log_odds: Floats  # of treatment
    score: Floats | None  # that defines the overlap population, for the ATO alone

    def take(self, rows: Ints) -> "_Problem":
        units = self.units.take(rows)
        score = None if self.score is None else self.score[rows]
        columns = self.columns.take(rows, units.strata)
        return _Problem(units, columns, self.variances, self.log_odds[rows], score)


def fit_balancing(estimator: BalancingOptions, sample: Sample, shared: SharedWork) -> Fit:
    """Learn the prior, unless the estimator is blind, and find the weights."""
    exact = estimator.exact or ()
    if estimator.blind:
        units = units_of(sample, exact)
        basis = blind_basis(units)
        columns = basis.columns(units)
        prior = blind_prior(basis.groups, columns.n_varying)
        log_odds = basis.log_odds
    else:
        model = learned_model(sample, exact, shared)
        units = model.units
        columns = model.columns
        prior = model.prior
        log_odds = model.log_odds

    score = None
    if estimator.estimand == "ato":
        score = overlap_score(units, log_odds) if sample.score is None else sample.score
    problem = _Problem(units, columns, prior.for_weights, log_odds, score)
    return BalancingFit(estimator, sample, problem, shared)


class BalancingFit(Fit):
    """The balancing weights of one sample."""

    estimator: BalancingOptions

    def __init__(
        self, estimator: BalancingOptions, sample: Sample, problem: _Problem, shared: SharedWork
    ) -> None:
        self._problem = problem
        self._shared = shared
        self.score = problem.score
        matched = averaged_over(sample, estimator.estimand) & _has_both_arms(problem.units)
        if not matched.any():
            raise Unworkable(
                "no-match",
                f"No stratum of {listing(estimator.exact or ())} has units of both arms. Match "
                "exactly on fewer or coarser columns.",
            )

        in_population = averaging_weights(sample, matched)
        if problem.score is not None:
            overlap = _overlap(sample, problem.score)
            sample = with_overlap_effects(sample, overlap, in_population)
            in_population = in_population * overlap
        is_reweighted = np.isin(sample.treatment, POOLS[estimator.estimand])
        self._target = TargetPopulation(in_population / in_population.sum(), is_reweighted)
        self._shares: Floats = balancing_weights(
            problem.columns, problem.variances, problem.units.precision, self._target
        )
        super().__init__(estimator, sample, self._difference(sample), matched)

    def _difference(self, sample: Sample) -> float:
        signed = np.where(sample.treatment, self._shares, -self._shares)
        return float(signed @ (sample.outcome - sample.outcome[0]))

    @cached_property
    def weighted_estimate(self) -> WeightedEstimate:  # type: ignore[override]
        """Blind weights need no model of the outcome, so that is learned only when it is needed."""
        model = learned_model(self.sample, self.estimator.exact or (), self._shared)
        return WeightedEstimate(Correction(model, self._target), self._shares, is_corrected=False)

    @cached_property
    def influence(self) -> Floats:
        estimate = self.weighted_estimate
        terms = estimate.noise_terms(estimate.signed_weights) + estimate.effect_terms
        return np.asarray(terms - terms.sum() * self._shares / 2)

    def weights(self) -> Floats:
        return self.n_matched * self._shares

    def adjusted_outcome(self) -> Floats:
        return self.sample.outcome

    def implied_weights(self) -> Floats:
        return self._shares

    def population_weights(self) -> Floats:
        return self.n_matched * self._target.weights

    def set_weights(self) -> Floats:
        return self.weights()

    def matches(self) -> Matches:
        """Deal the controls' weights to the treated, or for the ATC the other way round."""
        heads_a_set = self.sample.treatment != (self.estimator.estimand == "atc")
        strata = self._problem.units.strata
        return Matches(*deal(self._shares, heads_a_set, strata, self._problem.log_odds))

    def on_resample(self, resample: Sample, rows: Ints, rng: np.random.Generator) -> Fit:
        return BalancingFit(self.estimator, resample, self._problem.take(rows), SharedWork())

    def with_outcome(self, sample: Sample, rng: np.random.Generator) -> Fit:
        return self._with_same_weights(sample, self.weighted_estimate.for_outcome(sample))

    def rescaled(self, sample: Sample, shifts: Floats, slopes: Floats) -> Fit:
        """Keep the model of the outcome on its own scale."""
        return self._with_same_weights(sample, self.weighted_estimate.rescaled(slopes))

    def _with_same_weights(self, sample: Sample, weighted_estimate: WeightedEstimate) -> Fit:
        fit = copy.copy(self)
        for cached in ("influence", "se"):
            vars(fit).pop(cached, None)
        fit.sample = sample
        fit.estimate = self._difference(sample)
        fit.weighted_estimate = weighted_estimate
        return fit

    def __description__(self) -> Iterator[str]:
        yield _WEIGHTED_ARMS[self.estimator.estimand]
        prior = "a model of the outcome that was learned from both arms"
        if self.estimator.blind:
            prior = "a fixed prior, so that they did not depend on the outcome"
        yield Cited(
            "the weights could not be negative, and minimised the expected squared error of the "
            f"estimate, as in kernel optimal matching (Kallus 2020), under {prior}",
            "Kallus 2020",
        )
        if self.estimator.exact:
            names = listing(self.estimator.exact, most=None)
            yield f"the arms were balanced exactly on {names}"

    def why_dropped(self) -> str:
        names = listing(self.estimator.exact or ())
        return f"have no unit of the other arm in their stratum of {names}"


def _has_both_arms(units: Units) -> Bools:
    """Mark the units whose stratum has some weight in each arm."""
    of_treated = np.bincount(units.strata, units.precision * units.treated)
    of_controls = np.bincount(units.strata, units.precision * ~units.treated)
    return np.asarray((np.minimum(of_treated, of_controls) > 0)[units.strata])


def _overlap(sample: Sample, score: Floats) -> Floats:
    """Return how much each unit counts in the overlap population, which is p (1 - p) on average.

    For a fitted score p it is (W - p)^2. An error in p then has no effect to first order, and the
    noise of fitting p is part of the noise of these weights.
    """
    if sample.score is not None:
        return score * (1 - score)
    return np.asarray((sample.treatment - score) ** 2)
