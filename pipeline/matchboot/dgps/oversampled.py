"""Surveys that sample some people more often than others, and so carry survey weights."""

from dataclasses import replace
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from matchboot.core.arrays import Bools, Floats
from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities

_LEAST_CHANCE = 0.15  # of being sampled
_LARGEST_RISK_DIFFERENCE = 0.3  # The untreated risks lie between 0 and 0.7.
_TRAIT_SHARE = 0.3  # of the population


class Oversampled(AtlasDgp):
    """A survey. Sampling on a hidden ``trait``, or on the ``outcome``, makes it informative.

    The population has d = ``dimension`` N(0, 1) covariates with s = sum(x) / sqrt(d), and a hidden
    trait T that 30% have. The outcome has one of three forms, by ``mean``::

        logit P(W = 1) = 0.6 s - 0.8
        linear:  Y = s + 2 (T - 0.3) + effect W + N(0, 1)
        curved:  the same, plus s^2 + sin(2 x1)
        binary:  P(Y = 1) = 0.5 expit(s - 1) + 0.2 T + effect W

    A person is sampled with the chance 0.15 + 0.85 h, and weighted by the inverse of that chance.
    ``on`` sets h::

        trait:       T
        outcome:     expit(Y - 1), or Y itself if it is binary
        covariates:  expit(1.5 x1)
        nothing:     U(0, 1)
    """

    name: ClassVar[str] = "oversampled"

    n: Annotated[int, Field(ge=2, le=500_000)] = 1000  # The population is eight times as large.
    on: Literal["trait", "outcome", "covariates", "nothing"] = "trait"
    mean: Literal["linear", "curved", "binary"] = "linear"
    dimension: Annotated[int, Field(ge=1, le=20)] = 3

    @model_validator(mode="after")
    def _refuse_impossible_risks(self) -> Self:
        if self.mean == "binary" and not 0 <= self.effect <= _LARGEST_RISK_DIFFERENCE:
            raise ValueError(
                f"effect = {self.effect:g} would put some risks outside 0 to 1. With mean = "
                f'"binary", give an effect from 0 to {_LARGEST_RISK_DIFFERENCE}.'
            )
        return self

    def draw(self, rng: np.random.Generator) -> Sample:
        size = int(1.2 * self.n / _LEAST_CHANCE) + 400  # so that at least n people are sampled
        x = rng.standard_normal((size, self.dimension))
        has_trait = rng.random(size) < _TRAIT_SHARE
        population = self._population(x, has_trait, rng)

        chance = self._sampling_chance(population, has_trait, rng)
        rows = np.flatnonzero(rng.random(size) < chance)[: self.n]
        return replace(population.take(rows), weights=1 / chance[rows])

    def _population(self, x: Floats, has_trait: Bools, rng: np.random.Generator) -> Sample:
        """Draw everyone's treatment and outcome."""
        size = len(x)
        index = x.sum(axis=1) / np.sqrt(self.dimension)
        treatment = assign(0.6 * index - 0.8, rng)
        effects = self.effect * treatment
        if self.mean == "binary":
            risk = 0.5 * probabilities(index - 1)
            outcome = (rng.random(size) < risk + 0.2 * has_trait + effects).astype(np.float64)
            mean = risk + 0.06  # The trait adds 0.2 to the risk of 30% of the people.
        else:
            mean = index
            if self.mean == "curved":
                mean = index + (index**2 + np.sin(2 * x[:, 0]))
            outcome = mean + 2 * (has_trait - _TRAIT_SHARE) + effects + rng.standard_normal(size)
        means = np.column_stack([mean, mean + self.effect])
        return Sample(outcome, treatment, x, truth=self.effect, means=means)

    def _sampling_chance(
        self, population: Sample, has_trait: Bools, rng: np.random.Generator
    ) -> Floats:
        # This is drawn whatever ``on`` is, because stored rows depend on the order of the draws.
        uniform = rng.random(population.n)
        if self.on == "nothing":
            priority = uniform
        elif self.on == "trait":
            priority = has_trait.astype(np.float64)
        elif self.on == "covariates":
            priority = probabilities(1.5 * population.covariates[:, 0])
        elif self.mean == "binary":
            priority = population.outcome
        else:
            priority = probabilities(population.outcome - 1)
        return _LEAST_CHANCE + (1 - _LEAST_CHANCE) * priority
