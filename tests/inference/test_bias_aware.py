"""The bias-aware interval, on both of the estimators that rest on the learned model."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

import matchboot
from matchboot import Sample
from matchboot.study.catalog import from_label
from support import REFERENCE, apply, fit, random_sample

pytestmark = [
    pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]

LEARNED = ["balancing(estimand={})", "nearest(correction=learned, neighbors=auto, estimand={})"]
DATA = {"data": REFERENCE / "hetero.csv", "outcome": "y", "treatment": "treat"}
DATA |= {"covariates": "x1,x2,x3"}


def interval(sample, label="balancing", seed=0):
    fitted = fit(sample, label, seed)
    return np.array([fitted.estimate, *apply(fitted, "bias-aware").intervals(0.95)])


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([None, 3]), st.sampled_from(LEARNED))
def test_order_units_and_a_constant_effect_change_nothing_else(seed, levels, label):
    label = label.format("att")
    sample = random_sample(seed, n=130, dimension=2, levels=levels)
    first = interval(sample, label)
    shuffled = sample.take(np.random.default_rng(seed).permutation(130))
    assert interval(shuffled, label) == pytest.approx(first, abs=1e-3)
    rescaled = replace(
        sample,
        outcome=1024 * sample.outcome + 4096 * sample.treatment,
        covariates=sample.covariates * [64, 1 / 64],
    )
    assert (interval(rescaled, label) - 4096) / 1024 == pytest.approx(first, abs=1e-3)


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


@pytest.mark.parametrize("label", LEARNED)
@pytest.mark.parametrize("estimand", ["att", "ate"])
def test_awkward_samples_get_an_interval_that_covers_and_is_of_use(estimand, label):
    """The widths are held to that of the t interval, which makes no use of the covariates."""
    label, covers = label.format(estimand), []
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
    for _ in range(600):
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


def test_with_no_useful_covariate_the_se_is_welchs():
    rng = np.random.default_rng(0)
    treated = np.arange(2000) < 600
    outcome = rng.normal(size=2000) * np.where(treated, 3, 1)
    welch = stats.ttest_ind(outcome[treated], outcome[~treated], equal_var=False)
    fitted = fit(Sample(outcome, treated, np.arange(2000) % 2), "balancing")
    se = apply(fitted, "bias-aware").variance ** 0.5
    assert fitted.estimate / se == pytest.approx(welch.statistic, rel=0.01)


@pytest.mark.parametrize("label", LEARNED)
@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
def test_the_samples_variance_has_each_arms_noise_and_not_the_spread_of_effects(estimand, label):
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(3000, 2)), rng.random(3000) < 0.5
    sds = np.where(w, 2, 0.5)
    sample = Sample(x[:, 0] + 5 * w * x[:, 1] + sds * rng.normal(size=3000), w, x)
    fitted = fit(sample, label.format(estimand))
    exact = ((fitted.implied_weights() * sds) ** 2).sum()
    assert apply(fitted, "bias-aware(target=sample)").variance == pytest.approx(exact, rel=0.15)
    of_effects = 25 / fitted.n_matched
    assert apply(fitted, "bias-aware").variance == pytest.approx(exact + of_effects, rel=0.15)


def test_a_small_arm_with_no_event_still_has_noise():
    """Its own residuals are all 0. The interval must reach a risk that 0 of 40 cannot rule out."""
    treated = np.arange(1040) < 40
    outcome = ~treated & (np.arange(1040) % 50 < 2)
    _, _, upper = interval(Sample(outcome, treated, np.arange(1040) % 2))
    assert upper > 0  # At the controls' risk of 0.04, 40 units show no event one time in five.


def test_the_interval_reaches_an_effect_that_the_weights_cannot():
    """Many treated lie beyond all controls, on a line that the controls show well."""
    rng = np.random.default_rng(0)
    treated = np.arange(1000) < 200
    x = np.where(treated, rng.uniform(1, 2, 1000), rng.uniform(0, 1.2, 1000))
    fitted = fit(Sample(5 * x + 0.2 * rng.normal(size=1000), treated, x), "balancing")
    result = apply(fitted, "bias-aware")
    lower, upper = result.intervals(0.95)
    assert fitted.estimate > 1.2  # No weights give the controls a mean x above 1.2.
    assert result.details["bias"] == pytest.approx(fitted.estimate, abs=0.5)
    assert lower < 0 < fitted.estimate < upper


def small_arm_with_a_long_tail(rng):
    x = rng.normal(size=(600, 2))
    treated = rng.random(600) < expit(-2.9 - 0.5 * x[:, 0])
    return Sample(np.exp(0.4 * x[:, 0]) * rng.lognormal(0, 1.2, 600), treated, x)


def treated_by_cluster(rng):
    """Three covariates are constant within clusters, and so tell the clusters apart."""
    cluster = rng.integers(40, size=600)
    traits = rng.normal(size=(40, 3))
    x = np.c_[traits[cluster], rng.normal(size=600)]
    treated = (rng.random(40) < expit(0.6 * traits[:, 0]))[cluster]
    outcome = x[:, 0] + x[:, 3] + 0.7 * rng.normal(size=40)[cluster] + rng.normal(size=600)
    return Sample(outcome, treated, x, clusters=cluster)


@pytest.mark.slow
@pytest.mark.parametrize("draw", [small_arm_with_a_long_tail, treated_by_cluster])
@pytest.mark.parametrize("estimand", ["att", "ate"])
def test_the_interval_covers_and_is_under_twice_as_wide_as_the_error_needs(draw, estimand):
    rng = np.random.default_rng(0)
    label = f"balancing(estimand={estimand})"
    estimates, lower, upper = np.array([interval(draw(rng), label) for _ in range(200)]).T
    assert_covers((lower < 0) & (upper > 0))
    assert np.mean(upper - lower) < 2 * 3.92 * np.sqrt(np.mean(estimates**2))


def test_estimate_recommends_the_samples_interval_and_says_what_it_is_for():
    usual, own = (matchboot.estimate(**DATA, target=target) for target in (None, "sample"))
    assert [line.method for line in own.methods] == [
        "abadie-imbens(target=sample)",
        "bias-aware(target=sample)",
    ]
    assert (own.recommended, own.estimate) == ("bias-aware(target=sample)", usual.estimate)
    assert own.se < usual.se
    assert f"these {own.n_matched} units" in own.reason


@pytest.mark.parametrize("options", [{"estimator": "aipw"}, {"methods": "efron"}])
def test_what_has_no_interval_for_the_sample_is_refused(options):
    with pytest.raises(matchboot.InputError, match="no interval for --target sample"):
        matchboot.estimate(**DATA, target="sample", **options)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("scale", ["rd", "rr", "or"])
def test_a_rare_risk_that_lies_where_the_treated_are_is_covered(scale):
    dgp, rng, covers = from_label("dgp", "high-risk"), np.random.default_rng(0), []
    for _ in range(300):
        fitted = fit(dgp.draw(rng), f"balancing(effect_scale={scale})")
        lower, upper = apply(fitted, "bias-aware").intervals(0.95)
        covers.append(lower < 0 < upper)
    assert np.mean(covers) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 300)
