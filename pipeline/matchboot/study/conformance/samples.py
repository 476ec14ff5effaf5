"""The samples on which components are checked. Each is the same at every call."""

from collections.abc import Iterator

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.core.sample import Sample

_N = 160  # units in each of the default samples
_N_BLOCKS = 90  # in a sample with a design effect
_BLOCK_SIZE = 6
_NEGLIGIBLE_WEIGHT = 1e-3


def seeded_rng(seed: int = 0) -> np.random.Generator:
    """Return a new generator. Two with the same seed give the same draws."""
    return np.random.default_rng(seed)


def default_samples() -> Iterator[Sample]:
    """Yield samples with one covariate, three, two with many ties, and a weighted 0/1 outcome."""
    rng = seeded_rng(1)
    one_covariate = rng.normal(size=(_N, 1))
    three_covariates = rng.normal(size=(_N, 3))
    tied_covariates = rng.integers(0, 5, (_N, 2)) / 2
    for covariates in (one_covariate, three_covariates, tied_covariates):
        yield _continuous_sample(covariates, rng)
    yield _weighted_binary_sample(rng)


def _continuous_sample(covariates: Floats, rng: np.random.Generator) -> Sample:
    """Draw a treatment that depends on the first covariate, and an outcome whose effect varies."""
    confounder = covariates[:, 0]
    treatment = rng.logistic(size=_N) < 0.5 * (confounder - confounder.mean()) - 0.5
    control_mean = np.sin(covariates).sum(axis=1)
    treated_mean = 1 + covariates.sum(axis=1)
    outcome = np.where(treatment, treated_mean, control_mean) + rng.normal(size=_N)
    means = np.column_stack([control_mean, treated_mean])
    return Sample(outcome, treatment, covariates, means=means, groups={"g": rng.integers(0, 2, _N)})


def _weighted_binary_sample(rng: np.random.Generator) -> Sample:
    covariates = rng.normal(size=(_N, 2))
    weights = rng.uniform(0.5, 2, _N)
    log_odds = 0.5 * covariates[:, 0] - 0.5
    treatment = rng.logistic(size=_N) < log_odds
    events = rng.logistic(size=_N) < log_odds
    groups = {"g": rng.integers(0, 2, _N)}
    return Sample(events.astype(np.float64), treatment, covariates, groups=groups, weights=weights)


def sample_with_design_effect(feature: str) -> Sample:
    """Return a sample whose "clusters" or "weights" leave it a sixth of its information.

    The units come in blocks of six, and the first third of the blocks are treated. With clusters,
    the units of a block share their noise. With weights, the first unit of a block has the weight
    1, and the others have next to none.
    """
    n = _BLOCK_SIZE * _N_BLOCKS
    rng = seeded_rng(2)
    covariate = rng.normal(size=n)
    noise = rng.normal(size=n)
    unit = np.arange(n)
    treatment = unit < n // 3
    if feature == "clusters":
        block = unit // _BLOCK_SIZE
        return Sample(treatment + noise[block], treatment, covariate, clusters=block)
    weights = np.where(unit % _BLOCK_SIZE == 0, 1, _NEGLIGIBLE_WEIGHT)
    return Sample(treatment + noise, treatment, covariate, weights=weights)
