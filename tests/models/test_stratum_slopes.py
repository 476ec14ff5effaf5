"""Corrections under exact matching, where the slopes differ between many strata."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import Matern

from matchboot.estimators.ratio import arm_means
from matchboot.models.fixed_effects import ArmStrata, FixedEffects
from matchboot.models.learned import covariance, process
from matchboot.models.random_slopes import RandomSlopes, varying_slopes
from support import apply, assert_mean, fit, sample_in_sites

pytestmark = [
    pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]

LEARNED = "nearest(correction=learned, exact=site, estimand={})"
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


def interval(sample, estimand="att"):
    fitted = fit(sample, LEARNED.format(estimand))
    return np.array([fitted.estimate, *apply(fitted, "bias-aware").intervals(0.95)])


def failures(sample, correction, estimand="att"):
    fitted = fit(sample, f"nearest(exact=site, correction={correction}, estimand={estimand})")
    return {said.code: said.text for said in fitted.__diagnostics__() if said.severity == "failure"}


def test_absorbing_the_slopes_is_the_process_with_a_column_for_each(monkeypatch):
    """The twin builds the N x N prior. No unit is held out, so the fit is the posterior mean."""
    monkeypatch.setattr(process, "_AMPLITUDES", [2.0])
    monkeypatch.setattr(process, "_holding_out", lambda *_: lambda values, power: values)
    rng = np.random.default_rng(0)
    strata = np.r_[0, np.arange(39) % 7 + 1, rng.integers(8, size=20)]
    x = rng.normal(size=(60, 3))
    y = rng.normal(size=40) + strata[:40] * x[:40, 0]
    counts = rng.uniform(0.5, 2, 40)
    arm = ArmStrata(strata, slice(0, 40), FixedEffects(strata[:40], counts))
    weights = arm.balanced(np.r_[-rng.uniform(0.1, 1, 40), np.ones(20)])
    varying = x[:, :2] * [1.5, 0.5]

    slopes = RandomSlopes(varying[:40], arm.effects)
    design = slopes.design(varying, arm)
    balanced = weights - np.r_[slopes.weights_of(design.T @ weights), np.zeros(20)]
    known = process.Training(np.arange(40), y, counts, None, strata[:40], varying[:40])
    trend = process.Trend(x.__getitem__, fixed=0, optional=0)
    tuned = covariance.Covariance(np.ones(3), 1.0, 3.0, 0.2)
    smoothed = process.smooth(x, trend, tuned, known, balanced, np.arange(60))

    prior = 2 * (x @ x.T + 3 * Matern(nu=2.5)(x) + 0.2 * (x @ x.T) ** 2)
    prior += (strata[:, None] == strata) * (varying @ varying.T)
    inverse = np.linalg.inv(prior[:40, :40] + np.diag(1 / counts))
    levels = np.eye(8)[strata[:40]]
    crossed = inverse @ levels
    precision = inverse - crossed @ np.linalg.solve(levels.T @ crossed, crossed.T)
    smoother = prior[:, :40] @ precision
    full = weights - np.r_[weights @ smoother, np.zeros(20)]
    noise = y @ precision @ y / (40 - 8)

    fitted = smoothed.fitted + design @ slopes.coefficients(y - smoothed.fitted[:40])
    of_slopes = noise * ((design.T @ full) ** 2).sum()
    assert FixedEffects(strata).centred(fitted - smoother @ y) == pytest.approx(0, abs=1e-4)
    assert smoothed.weights == pytest.approx(full, abs=1e-5)
    assert smoothed.noise == pytest.approx(noise)
    assert smoothed.bias_sd**2 + of_slopes == pytest.approx(noise * full @ prior @ full)


def test_the_variances_of_the_slopes_are_learned():
    """Each is estimated to about 5%, on a grid whose steps are a factor of 2."""
    rng = np.random.default_rng(0)
    strata = np.tile(np.arange(2000), 8)
    x = rng.normal(size=(16_000, 2))
    slopes = rng.normal(size=(2000, 2)) * [2, 0.5]
    residuals = ((x * slopes[strata]).sum(axis=1) + rng.normal(size=16_000))[:12_000]
    arm = ArmStrata(strata, slice(0, 12_000), FixedEffects(strata[:12_000]))
    columns = varying_slopes(x, residuals, arm).scaled_to_prior(residuals, arm)
    sds = columns.std(axis=0) / FixedEffects(strata).centred(x).std(axis=0)
    assert sds == pytest.approx([2, 0.5], rel=0.2)


@pytest.mark.parametrize("design", [None, "sites", "clusters", "weights"])
@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
def test_the_levels_change_nothing_and_the_weights_give_the_estimate(estimand, design):
    sample = sites(1, count=20, design=design)
    moved = replace(sample, outcome=sample.outcome + 50 * sample.groups["site"])
    assert interval(moved, estimand) == pytest.approx(interval(sample, estimand), abs=1e-3)

    fitted = fit(moved, LEARNED.format(estimand))
    sums = [
        (1 - 2 * arm) * correction.learned.weights @ fitted.outcome
        for arm, correction in fitted.corrections.items()
    ]
    assert sum(sums) / fitted.n_matched == pytest.approx(fitted.estimate, abs=1e-6)
    assert np.diff(arm_means(fitted))[0] == pytest.approx(fitted.estimate)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "size"), [(9, 40), (60, 8)])
def test_the_interval_covers(count, size):
    estimates, lower, upper = np.array([interval(sites(seed, count, size)) for seed in range(50)]).T
    assert_mean(estimates, 0, slack=estimates.std() / 4)  # the interval allows for some bias
    assert np.mean((lower < 0) & (upper > 0)) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 50)
    assert np.mean(upper - lower) < 2 * 3.92 * estimates.std()


@pytest.mark.slow
def test_ten_thousand_strata():
    estimate, lower, upper = interval(sites(0, count=10_000, size=6))
    assert abs(estimate) < 0.2  # a tenth of the bias of one shared curve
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
