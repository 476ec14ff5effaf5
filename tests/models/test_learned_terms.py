"""The search for terms, the sample's own effect, 0/1 outcomes, and ``neighbors=auto``."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import matchboot
from matchboot import Sample
from matchboot.models.learned import arm, covariance, process, terms
from matchboot.study.catalog import from_label
from support import REFERENCE, SMALL, apply, assert_mean, fit, random_sample

LEARNED = "nearest(correction=learned, neighbors=auto)"
DATA = {"data": REFERENCE / "hetero.csv", "outcome": "y", "treatment": "treat"}
DATA |= {"covariates": "x1,x2,x3"}
pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")


def found_in(x, y):
    plain = np.column_stack([np.ones(len(x)), x])
    return terms.search(x, y, plain), plain


def test_the_search_finds_a_jump_a_bend_and_a_product_among_many_covariates():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 30))
    mean = 2 * (x[:, 3] > 0.37) * (x[:, 8] < 0) + np.abs(x[:, 12]) + x[:, 20] * x[:, 21] + x[:, 20]
    found, plain = found_in(x, y := mean + 0.3 * rng.normal(size=2000))
    basis = np.hstack([plain, terms.evaluate(found, x)])
    assert {3, 8, 12, 20, 21} <= {factor.column for term in found for factor in term}
    assert np.std(basis @ np.linalg.lstsq(basis, y)[0] - mean) < 0.15


@pytest.mark.parametrize("name", ["steps", "products", "kang-schafer"])
def test_rounding_does_not_choose_among_terms_that_add_the_same(name):
    rng = np.random.default_rng(0)
    for _ in range(8):
        sample = from_label("dgp", f"{name}(n=600)").draw(rng)
        x, y, order = sample.covariates, sample.outcome, rng.permutation(600)
        found, again = (found_in(x[rows], y[rows])[0] for rows in (slice(None), order))
        assert terms.evaluate(again, x) == pytest.approx(terms.evaluate(found, x), abs=1e-6)


@pytest.mark.parametrize("noise", ["normal", "heavy", "events"])
def test_noise_seldom_gives_a_term(noise):
    rng, counts = np.random.default_rng(0), []
    for _ in range(30):
        y = {"normal": rng.normal(size=500), "heavy": rng.standard_t(2, 500)}
        y["events"] = 1.0 * (rng.random(500) < 0.03)
        counts.append(len(found_in(rng.normal(size=(500, 8)), y[noise])[0]))
    assert np.mean(counts) < 1


def test_the_average_is_that_of_the_two_fits_with_the_least_held_out_error():
    rng, training = np.random.default_rng(0), np.arange(60)
    x, weights = rng.normal(size=(80, 2)), np.r_[-rng.random(60), np.ones(20)]
    columns = np.column_stack([np.ones(80), x, x[:, 0] > 0])
    y = (0.9 * columns[:, 3] + rng.normal(size=80))[training]
    tuned, known = (
        covariance.Covariance(np.ones(2), 1, 1, 0.1),
        process.Training(training, y, np.ones(60), None),
    )
    both, full, bare = (
        process.smooth(x, process.Trend(own.__getitem__, 1, last), tuned, known, weights, training)
        for own, last in ((columns, 1), (columns, 0), (columns[:, :3], 0))
    )
    shares = np.linspace(0, 1, 10001)[:, None]
    errors = (y - shares * full.fitted[:60] - (1 - shares) * bare.fitted[:60]) ** 2 @ -weights[:60]
    share = shares[errors.argmin()]
    for key in ("fitted", "weights", "bias_sd"):
        expected = share * getattr(full, key) + (1 - share) * getattr(bare, key)
        assert getattr(both, key) == pytest.approx(expected, abs=1e-3)


def test_the_callers_threads_do_not_reach_the_search(monkeypatch):
    seen, search = set(), terms.search

    def spy(*arguments, **options):
        seen.update(one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas")
        return search(*arguments, **options)

    monkeypatch.setattr(terms, "search", spy)
    with threadpool_limits(2):
        apply(fit(random_sample(0, n=300, dimension=2), LEARNED), "bias-aware(target=sample)")
    assert seen == {1}


def test_the_noise_is_told_from_a_varying_effect():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(1000, 4)), rng.normal(size=1000)
    assert_mean(arm.noise_in(x, 3 * x[:, 0] + 2 * (x[:, 1] > 0) + 0.5 * noise) ** 2, 0.25)


@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
def test_the_samples_variance_has_each_arms_noise_and_not_the_spread_of_effects(estimand):
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(3000, 2)), rng.random(3000) < 0.5
    sds = np.where(w, 2, 0.5)
    sample = Sample(x[:, 0] + 5 * w * x[:, 1] + sds * rng.normal(size=3000), w, x)
    fitted = fit(sample, f"nearest(correction=learned, neighbors=auto, estimand={estimand})")
    exact = ((fitted.weights() * sds / fitted.n_matched) ** 2).sum()
    assert apply(fitted, "bias-aware(target=sample)").variance == pytest.approx(exact, rel=0.15)
    assert apply(fitted, "bias-aware").variance > 2 * exact


@pytest.mark.parametrize("flip", [False, True])
def test_with_no_event_among_the_controls_each_end_is_wilsons_where_that_is_wider(flip):
    """With a covariate of no use, every control has one weight."""
    w = np.arange(160) < 60
    y = 1.0 * (np.arange(160) < 6)
    sample = Sample(1 - y if flip else y, w, np.arange(160) % 2)
    lower, upper = apply(fit(sample, LEARNED), "bias-aware").intervals(0.95)
    treated, control = (
        stats.binomtest(*arm).proportion_ci(method="wilson") for arm in [(6, 60), (0, 100)]
    )
    lower, upper = (-upper, -lower) if flip else (lower, upper)
    assert upper == pytest.approx(treated.high, abs=0.004)
    assert lower == pytest.approx(
        0.1 - np.hypot(1.96 * (0.09 / 60) ** 0.5, control.high), abs=0.004
    )


@settings(max_examples=10)
@given(st.integers(20, 3000), st.sampled_from(["att", "atc", "ate"]))
def test_auto_is_a_number_of_neighbours_that_no_outcome_changes(n, estimand):
    sample = random_sample(n, n=n, dimension=2)
    auto = fit(sample, label := f"nearest(neighbors=auto, estimand={estimand})")
    sizes = {"att": sample.n_control, "atc": sample.n_treated}
    count = round(sizes.get(estimand, min(sizes.values())) ** 0.25)
    assert auto.estimate == fit(sample, label.replace("auto", str(count))).estimate
    assert fit(replace(sample, outcome=sample.outcome[::-1].copy()), label).neighbors == count


def test_a_study_records_the_neighbours_and_scores_the_samples_effect(run):
    entries = '[[estimator]]\nname = "nearest"\ncorrection = "learned"\nneighbors = "auto"\n'
    entries += '[[method]]\nname = "bias-aware"\ntarget = "sample"\n'
    summary = run(SMALL + entries, replications=2).query("method_name == 'bias-aware'")
    assert (set(summary.target), set(summary.estimator_neighbors_rule)) == ({"sample"}, {"auto"})
    assert list(summary.detail_neighbors) == list(
        ((summary.n / (1 + summary.alpha)) ** 0.25).round()
    )


def test_estimate_stars_the_samples_interval_and_says_what_it_is_for():
    usual, own = (matchboot.estimate(**DATA, target=target) for target in (None, "sample"))
    assert [line.method for line in own.methods] == [
        "abadie-imbens(target=sample)",
        "bias-aware(target=sample)",
    ]
    assert (own.recommended, own.estimate) == ("bias-aware(target=sample)", usual.estimate)
    assert own.se < usual.se
    assert f"these {own.n_matched} units" in own.reason
    assert f"gives each unit {own.bias_aware.details['neighbors']} neighbours" in str(own)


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
        fitted = fit(dgp.draw(rng), f"{LEARNED[:-1]}, effect_scale={scale})")
        lower, upper = apply(fitted, "bias-aware").intervals(0.95)
        covers.append(lower < 0 < upper)
    assert np.mean(covers) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 300)
