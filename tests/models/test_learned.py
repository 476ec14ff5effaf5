"""The learned correction, the bias-aware interval, and the designs that judge them."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from sklearn.gaussian_process.kernels import Matern

import matchboot
from matchboot import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.models.learned import covariance, features, process
from matchboot.study.catalog import built_ins, from_label
from support import apply, assert_mean, fit, random_sample

LEARNED = "nearest(correction=learned)"
APPLIED = ["hospitals", "survey", "events"]
ATLAS = [name for name, dgp in built_ins("dgp").items() if issubclass(dgp, AtlasDgp)]


def interval(sample, label=LEARNED, seed=0):
    fitted = fit(sample, label, seed)
    return np.array([fitted.estimate, *apply(fitted, "bias-aware").intervals(0.95)])


def test_the_ridge_form_is_the_exact_gaussian_process(monkeypatch):
    """With every row a landmark. The twin builds the N x N prior, and refits for each unit."""
    monkeypatch.setattr(process, "_AMPLITUDES", [2.0])
    rng, training = np.random.default_rng(0), np.arange(40)
    x, y, fixed = rng.normal(size=(60, 3)), rng.normal(size=40), rng.normal(size=(60, 1))
    weights, scales = np.r_[-rng.poisson(0.5, 40), np.ones(20)], np.array([1, 0.5, 2])
    tuned = covariance.Covariance(scales, 1.0, 3.0, 0.2)
    known = process.Training(training, y, np.ones(len(y)), None)
    trend = process.Trend(np.hstack([fixed, x]).__getitem__, fixed=1, optional=0)
    found = process.smooth(x, trend, tuned, known, weights, np.arange(60))

    u = x * scales
    prior = 2 * (x @ x.T + 3 * Matern(nu=2.5)(u) + 0.2 * (u @ u.T) ** 2) + fixed @ fixed.T
    smoother = np.zeros((60, 60))
    for row in range(60):
        seen = training[training != row]
        smoother[row, seen] = np.linalg.solve(
            prior[np.ix_(seen, seen)] + np.eye(len(seen)), prior[seen, row]
        )
    full = weights - weights @ smoother
    noise = y @ np.linalg.solve(prior[:40, :40] + np.eye(40), y) / 40
    assert found.fitted == pytest.approx(smoother[:, :40] @ y, abs=1e-6)
    assert found.weights == pytest.approx(full, abs=1e-6)
    assert (found.noise, found.bias_sd**2) == pytest.approx((noise, noise * full @ prior @ full))


def test_the_likelihoods_gradient(monkeypatch):
    def check(loss, start, **_):
        at = start + np.random.default_rng(1).normal(0, 0.5, len(start))
        expected = optimize.approx_fprime(at, lambda logs: loss(logs)[0], 1e-6)
        assert loss(at)[1] == pytest.approx(expected, rel=1e-3, abs=1e-3)
        return optimize.OptimizeResult(x=at)

    monkeypatch.setattr(covariance, "minimize", check)
    sample = random_sample(0, dimension=3)
    assert len(covariance.tune(sample.covariates, sample.covariates, sample.outcome).scales) == 3


def test_the_transformation_is_yeo_and_johnsons():
    z = np.linspace(-3, 3, 13)
    for power in (-0.6, 0.25, 2.5):
        assert features._yeo_johnson(z, power) == pytest.approx(stats.yeojohnson(z, power))


@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
def test_the_weights_and_the_shift_are_those_of_the_estimates(estimand):
    sample = random_sample(0, n=600, dimension=2)
    learned, linear = (
        fit(sample, f"nearest(correction={c}, estimand={estimand})")
        for c in ("learned", "matched-linear")
    )
    y, total = learned.outcome, 0.0
    for arm, one in learned.corrections.items():
        total += (1 - 2 * arm) * one.learned.weights @ (y - y[learned.arms[arm]].mean())
    assert total / learned.n_matched == pytest.approx(learned.estimate, abs=1e-7)
    shift = apply(learned, "bias-aware").details["shift"]
    assert shift == pytest.approx(learned.estimate - linear.estimate, abs=1e-3)


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([None, 3]))
def test_order_units_and_a_constant_effect_change_nothing_else(seed, levels):
    sample = random_sample(seed, n=130, dimension=2, levels=levels)
    first, close = interval(sample), {"abs": 1e-3}  # the tuning stops short of the optimum
    shuffled = sample.take(np.random.default_rng(seed).permutation(130))
    assert interval(shuffled) == pytest.approx(first, **close)
    rescaled = replace(
        sample,
        outcome=1024 * sample.outcome + 4096 * sample.treatment,
        covariates=sample.covariates * [64, 1 / 64],
    )
    assert (interval(rescaled) - 4096)[0] / 1024 == pytest.approx(first[0], **close)
    assert np.ptp(interval(rescaled)) / 1024 == pytest.approx(np.ptp(first), **close)


def test_the_seed_does_not_matter():
    sample = random_sample(0, n=2000, dimension=3)
    assert (interval(sample) == interval(sample, seed=1)).all()


def awkward(kind, rng):
    n, k = {"tiny": (7, 2), "small arms": (24, 4), "wide": (300, 60)}.get(kind, (200, 3))
    x, w = rng.normal(size=(n, k)), np.arange(n) % 5 < 2
    if kind == "ties":
        x = rng.integers(0, 3, (n, k)) * 1.0
    if kind == "wide":  # 55 categories, many of them in one arm alone
        x[:, 5:] = np.minimum(rng.geometric(0.06, n), 56)[:, None] == np.arange(1, 56)
        x[rng.permutation(n)[:55], np.arange(5, 60)] = 1
    if kind == "collinear":
        x[:, 2] = x[:, 0] - x[:, 1]
    y = x[:, 0] + x[:, 1] ** 2 / 2 + rng.normal(size=n)
    return Sample(y > 0.5 if kind == "binary" else y, w, x)


def assert_covers(covers, level=0.95):
    assert np.mean(covers) > level - 3 * np.sqrt(level * (1 - level) / len(covers))


@pytest.mark.parametrize("estimand", ["att", "ate"])
def test_awkward_samples_get_an_interval_that_covers_and_is_of_use(estimand):
    """The widths are held to that of the t interval, which makes no use of the covariates."""
    label, covers = f"nearest(correction=learned, estimand={estimand})", []
    for kind in ("tiny", "small arms", "wide", "ties", "collinear", "binary"):
        samples, widths = [awkward(kind, np.random.default_rng(seed)) for seed in range(6)], []
        for sample in samples:
            _, lower, upper = interval(sample, label)
            covers.append(lower < 0 < upper)
            widths.append((upper - lower) / welch_width(sample))
        assert np.median(widths) < (4 if sample.n < 30 else 2), kind
    assert_covers(covers)


def welch_width(sample):
    y, w = sample.outcome, sample.treatment
    return np.ptp(stats.ttest_ind(y[w], y[~w], equal_var=False).confidence_interval())


@pytest.mark.slow
@pytest.mark.parametrize("controls", [3, 6])
def test_the_noise_of_a_tiny_arm_is_allowed_for(controls):
    rng, w, covers, widths = np.random.default_rng(0), np.arange(60) >= controls, [], []
    for _ in range(1000):
        _, lower, upper = interval(
            sample := Sample(rng.normal(size=60), w, rng.normal(size=(60, 3)))
        )
        covers.append(lower < 0 < upper)
        widths.append((upper - lower) / welch_width(sample))
    assert_covers(covers)
    assert np.median(widths) < 3


def test_an_outcome_that_never_varies_has_no_interval():
    with pytest.raises(matchboot.InputError, match="no event"):
        interval(replace(random_sample(0, dimension=2), outcome=np.zeros(60)))


def test_an_arm_whose_outcome_is_constant():
    sample = random_sample(0, dimension=2)
    y, w = sample.outcome * sample.treatment, sample.treatment
    expected = stats.ttest_1samp(y[w], 0)
    result = apply(fit(replace(sample, outcome=y), LEARNED), "bias-aware")
    assert result.variance**0.5 == pytest.approx(y[w].mean() / expected.statistic)


def test_an_arm_too_large_to_train_on_is_predicted(monkeypatch):
    monkeypatch.setattr(features, "MOST_TRAINING", 400)
    sample = from_label("dgp", "products(n=4000)").draw(np.random.default_rng(0))
    learned, linear = (fit(sample, f"nearest(correction={c})") for c in ("learned", "linear"))
    errors = [np.std(f.corrections[0].fitted - sample.means[f.order, 0]) for f in (learned, linear)]
    assert errors[0] < 0.75 * errors[1]


def test_scikit_learn_is_imported_only_when_needed():
    code = (
        "import sys; from matchboot.study.catalog import built_ins as b; import matchboot.extend\n"
        "b('dgp'), b('estimator'), b('method'); print('sklearn' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).stdout == b"False\n"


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
    for arm, own in enumerate((~sample.treatment, sample.treatment)):
        assert_mean(sample.effects[own], 0.02, slack=1e-9)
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
            ("nearest(correction=learned, neighbors=auto)", "bias-aware"),
            ("nearest(correction=matched-linear)", "abadie-imbens"),
        )
    )
    assert (len(ours), ours.failures.sum()) == (24, 0)
    assert ours.interval_coverage_95.mean() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 480)
    assert ours.interval_coverage_95.min() * 20 >= stats.binom.ppf(0.01 / 24, 20, 0.95)
    assert (ours.interval_length_95 < 2 * default.interval_length_95).all()
    curved = ["kang-schafer", "nie-wager", "setoguchi(curved=true)", "products", "steps"]
    assert default.interval_coverage_95[curved].mean() < 0.6
