"""The weights of the outcomes themselves, with a regression's part included."""

from dataclasses import replace

import numpy as np
import pytest

from support import fit, random_sample

LINEAR_IN_THE_OUTCOME = [
    "nearest(estimand={})",
    "nearest(estimand={}, correction=constant)",
    "nearest(estimand={}, correction=linear, neighbors=3)",
    "nearest(estimand={}, correction=matched-linear, caliper=0.5)",
    "kernel(estimand={})",
    "ipw(estimand={})",
    "aipw(estimand={})",
    "regression(estimand={})",
]
TUNED_ON_THE_OUTCOME = [
    "nearest(estimand={}, correction=series)",
    "nearest(estimand={}, correction=learned)",
    "balancing(estimand={})",
]


def sample_with(weighted):
    sample = random_sample(0, n=300, dimension=2)
    if weighted:
        return replace(sample, weights=np.random.default_rng(1).uniform(0.3, 3, 300))
    return sample


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
@pytest.mark.parametrize("label", [*LINEAR_IN_THE_OUTCOME, *TUNED_ON_THE_OUTCOME])
def test_they_add_up_to_one_and_give_the_estimate(label, estimand, weighted):
    sample = sample_with(weighted)
    fitted = fit(sample, label.format(estimand))
    weights = fitted.implied_weights()
    assert np.bincount(sample.treatment, weights) == pytest.approx([1, 1])
    signed = np.where(sample.treatment, weights, -weights)
    assert signed @ sample.outcome == pytest.approx(fitted.estimate, abs=1e-8)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("label", [*LINEAR_IN_THE_OUTCOME, "pairs(order=largest)"])
def test_they_give_the_estimate_of_any_other_outcome_too(label, weighted):
    sample = sample_with(weighted)
    label = label.format("ate")
    weights = fit(sample, label).implied_weights()
    other = np.random.default_rng(2).lognormal(size=300)
    estimate = fit(replace(sample, outcome=other), label).estimate
    assert np.where(sample.treatment, weights, -weights) @ other == pytest.approx(estimate)


def test_a_logit_of_the_outcome_has_none():
    sample = sample_with(weighted=False)
    events = replace(sample, outcome=sample.outcome > 0)
    assert fit(events, "aipw(outcome_model=logit)").implied_weights() is None
