"""Corrections under exact matching, where the slopes differ between many strata."""

from dataclasses import replace

import numpy as np
import pytest

from matchboot.estimators.ratio import arm_means
from matchboot.models.fixed_effects import ArmStrata, FixedEffects
from matchboot.models.random_slopes import varying_slopes
from support import apply, assert_mean, fit, sample_in_sites

pytestmark = [
    pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]

LEARNED = "nearest(correction=learned, exact=site, estimand={})"
BALANCING = "balancing(exact=site, estimand={})"
IGNORES_SLOPES = "correction-ignores-slopes"


def sites(seed, count=40, size=10, *, spread=2.0, design=None):
    """No effect. In every other site, x lowers both the outcome and the chance of treatment."""
    rng = np.random.default_rng(seed)
    site = np.arange(count).repeat(size)
    sign = np.where(site % 2, 1, -1)
    x = rng.normal(size=len(site))
    treated = rng.random(len(site)) < 1 / (1 + np.exp(-1.5 * sign * x))
    outcome = spread * sign * x + rng.normal(size=len(site))
    return sample_in_sites(outcome, treated, x, site, design, rng)


def interval(sample, estimand="att", label=LEARNED):
    fitted = fit(sample, label.format(estimand))
    return np.array([fitted.estimate, *apply(fitted, "bias-aware").intervals(0.95)])


def failures(sample, correction, estimand="att"):
    fitted = fit(sample, f"nearest(exact=site, correction={correction}, estimand={estimand})")
    return {said.code: said.text for said in fitted.__diagnostics__() if said.severity == "failure"}


def test_the_variances_of_the_slopes_are_learned():
    """Each is estimated to about 5%, on a grid whose steps are a factor of 2."""
    rng = np.random.default_rng(0)
    strata = np.tile(np.arange(2000), 8)
    x = rng.normal(size=(16_000, 2))
    slopes = rng.normal(size=(2000, 2)) * [2, 0.5]
    residuals = ((x * slopes[strata]).sum(axis=1) + rng.normal(size=16_000))[:12_000]
    arm = ArmStrata(strata, slice(0, 12_000), FixedEffects(strata[:12_000]))
    columns = varying_slopes(x, residuals, arm, arm_units=arm.rows).scaled_to_prior(residuals, arm)
    sds = columns.std(axis=0) / FixedEffects(strata).centred(x).std(axis=0)
    assert sds == pytest.approx([2, 0.5], rel=0.2)


@pytest.mark.parametrize("design", [None, "sites", "clusters", "weights"])
@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
def test_the_levels_change_nothing_and_the_weights_give_the_estimate(estimand, design):
    sample = sites(1, count=20, design=design)
    moved = replace(sample, outcome=sample.outcome + 50 * sample.groups["site"])
    assert interval(moved, estimand) == pytest.approx(interval(sample, estimand), abs=1e-3)

    fitted = fit(moved, LEARNED.format(estimand))
    signed = np.where(moved.treatment, 1, -1) * fitted.implied_weights()
    assert signed @ moved.outcome == pytest.approx(fitted.estimate, abs=1e-5)
    assert np.diff(arm_means(fitted))[0] == pytest.approx(fitted.estimate)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "size"), [(9, 40), (60, 8)])
def test_the_interval_covers(count, size):
    estimates, lower, upper = np.array([interval(sites(seed, count, size)) for seed in range(50)]).T
    assert_mean(estimates, 0, slack=estimates.std() / 4)  # the interval allows for some bias
    assert np.mean((lower < 0) & (upper > 0)) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 50)
    assert np.mean(upper - lower) < 2 * 3.92 * estimates.std()


@pytest.mark.slow
@pytest.mark.parametrize(("count", "size"), [(9, 40), (60, 8)])
def test_balancing_covers_too_though_small_strata_leave_it_a_bias(count, size):
    samples = (sites(seed, count, size) for seed in range(50))
    _, lower, upper = np.array([interval(sample, label=BALANCING) for sample in samples]).T
    assert np.mean((lower < 0) & (upper > 0)) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 50)


@pytest.mark.slow
def test_ten_thousand_strata():
    estimate, lower, upper = interval(sites(0, count=10_000, size=6))
    assert abs(estimate) < 0.4  # a fifth of the bias of one shared curve
    assert lower < 0 < upper


@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
@pytest.mark.parametrize("correction", ["linear", "matched-linear", "series"])
def test_a_linear_correction_fails(correction, estimand):
    assert failures(sites(0, count=100), correction, estimand)


def test_the_failure_names_the_slopes_and_is_rare_where_they_are_equal():
    message = failures(sites(0, count=100), "linear")[IGNORES_SLOPES]
    assert "gives all strata of site the same slopes" in message
    alarms = [IGNORES_SLOPES in failures(sites(seed, spread=0), "linear") for seed in range(60)]
    assert sum(alarms) <= 4  # at a rate of 0.01, more has a chance of 0.0003
