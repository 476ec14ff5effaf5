"""The designs on which the methods are judged know their own truth."""

import numpy as np
import pytest
from scipy import stats

import matchboot
from matchboot.dgps.base import AtlasDgp
from matchboot.study.catalog import built_ins, from_label
from support import assert_mean

APPLIED = ["hospitals", "survey", "events"]
ATLAS = [name for name, dgp in built_ins("dgp").items() if issubclass(dgp, AtlasDgp)]


@pytest.mark.parametrize("name", APPLIED)
def test_the_applied_designs_know_their_truth(name):
    """Averages are over samples, since a sample's hospitals and weights are random too."""
    dgp, rng, errors = from_label("dgp", f"{name}(effect=0.5)"), np.random.default_rng(0), []
    for _ in range(300):
        sample = dgp.draw(rng)
        own = sample.treatment * (1 if sample.weights is None else sample.weights)
        effect = np.average(sample.outcome - sample.means[:, 0], weights=own)
        errors.append(effect - sample.truth_of("att"))
    assert_mean(errors, 0)


@pytest.mark.parametrize("name", sorted(set(ATLAS) - {*APPLIED, "survival"}))
def test_the_atlas_knows_its_truth(name):
    sample = from_label("dgp", f"{name}(n=100000, effect=0.02)").draw(np.random.default_rng(0))
    assert_mean(sample.effects, sample.truth_of("ate"), slack=1e-9)
    for arm, own in enumerate((~sample.treatment, sample.treatment)):
        assert_mean(sample.effects[own], sample.truth_of(("atc", "att")[arm]), slack=1e-9)
        weights = 1 if sample.weights is None else sample.weights
        residual = (weights * (sample.outcome - sample.means[:, arm]))[own]
        assert_mean(residual, 0)
        assert_mean(residual * np.tanh(stats.zscore(sample.means[own, 0])), 0)


@pytest.mark.slow
@pytest.mark.long
def test_the_atlas_in_short(tmp_path):
    summary = matchboot.run("atlas", tmp_path, replications=20).set_index(["estimator", "method"])
    ours, default = (
        summary.loc[[key]].set_index("dgp")
        for key in (
            ("balancing", "bias-aware"),
            ("nearest(correction=matched-linear)", "abadie-imbens"),
        )
    )
    assert (len(ours), ours.failures.sum()) == (30, 0)
    assert ours.interval_coverage_95.mean() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 600)
    assert ours.interval_coverage_95.min() * 20 >= stats.binom.ppf(0.01 / 30, 20, 0.95)
    assert (ours.interval_length_95 < 2 * default.interval_length_95).all()
    curved = ["kang-schafer", "nie-wager", "setoguchi(curved=true)", "products", "steps"]
    assert default.interval_coverage_95[curved].mean() < 0.6
