"""Each method against a closed form, an enumeration, or a checked simulation."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import twins
from matchboot import Sample
from matchboot.core.errors import Unworkable
from matchboot.core.labels import ALPHA_BAR
from matchboot.core.sample import Setting
from matchboot.dgps.austin_small import AustinSmall
from matchboot.estimators.nearest import Nearest
from matchboot.inference.base import Case
from matchboot.inference.sizes import arm_sizes, scheme_for
from matchboot.resampling.base import equal_sized
from matchboot.resampling.strata import ByArm
from matchboot.study.catalog import from_label
from support import apply, assert_mean, fit, random_sample, repeated, simulate


@pytest.mark.parametrize(
    ("size", "share", "split", "expected"),
    [
        (2000**0.5, 10 / 11, "remainder", (4, 40)),
        (100**0.7, 0.5, "remainder", (13, 12)),
        (100**0.7, 0.5, "floor", (12, 12)),
        (100**0.7, 0.5, "round", (13, 12)),
        (26.9, 0.5, "round", (13, 14)),
        (1000 ** (1 / 3), 0.5, "remainder", (5, 5)),
    ],
)
def test_resample_sizes(size, share, split, expected):
    assert arm_sizes(size, share, split) == expected


def test_arms_lose_no_unit_to_rounding():
    assert from_label("dgp", "abadie-imbens(n=1100, alpha=10)").setting.arms == (100, 1000)
    assert from_label("dgp", "abadie-imbens(n=1000000, share=0.15)").setting.arms == (
        850_000,
        150_000,
    )


def test_an_empty_arm_names_a_gamma_that_would_do():
    with pytest.raises(Unworkable, match=r"no treated unit.*M = 3.*gamma=0.66 or higher"):
        scheme_for(Case(Setting(100, 5 / 95), Nearest()), 0.05, 0.3, "remainder")


def test_efrons_limit_meets_the_true_one_at_alpha_bar():
    theory = from_label("dgp", "abadie-imbens(n=100, alpha=alpha-bar)").theory(Nearest())
    assert theory.efron_limit == pytest.approx(theory.limit_variance, rel=1e-11)
    assert round(ALPHA_BAR, 2) == 2.84


@pytest.mark.parametrize("alpha", [4, 0.25])
def test_the_estimate_and_var_one_have_the_exact_variance(alpha):
    method = "abadie-imbens(target=sample)"
    rows, case = simulate(f"abadie-imbens(n=50, alpha={alpha})", "nearest", [method, "exact"], 4000)
    assert_mean(rows.scale * rows.error**2, case.theory.exact_variance)
    assert_mean(rows.scale * rows[method], case.theory.exact_variance)
    assert (rows.scale * rows.exact).to_numpy() == pytest.approx(case.theory.exact_variance)


@pytest.mark.parametrize(("m0", "m1"), [(20, 40), (5, 9)])
def test_resampled_estimates_have_their_closed_form_second_moment(m0, m1):
    n0, n1, rng = 20, 40, np.random.default_rng(0)
    distinct, chance = np.arange(n0 + 1), np.eye(n0 + 1)[0]
    for _ in range(m0):
        chance = chance * distinct / n0 + np.roll(chance * (1 - distinct / n0), 1)
    reuse = chance @ ((distinct + 8 / 3) / ((distinct + 1) * (distinct + 2)))
    dgp, moments = from_label("dgp", "abadie-imbens(n=60, alpha=2)"), []
    for seed in range(1, 5001):
        fitted = Nearest().fit(dgp.draw(rng), rng)
        estimates = repeated(fitted, ByArm(m0, m1), 30, seed=seed)[1]
        moments.append(m1 * np.mean((estimates - 1) ** 2))
    assert_mean(moments, (n1 - 1 + m1) / n1 + 1.5 * (m1 - 1) * (n1 - 1) / n1 * reuse)


@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
@pytest.mark.parametrize("method", ["m-out-of-n", "subsampling"])
def test_small_resamples_are_scaled_to_the_variance_of_a_mean(estimand, method):
    """With every unit tied, matching is a difference of means, whose variance is known."""
    sample = random_sample(0, n=400)
    w = np.arange(400) % 4 == 0
    sample = Sample(sample.outcome, w, 1e6 + np.arange(400) * 1e-10 * (np.arange(400) < 2))
    draws = apply(
        fit(sample, f"nearest(estimand={estimand})"), f"{method}(gamma=0.8, resamples=20000)"
    ).draws
    ddof = int(method == "subsampling")
    expected = sum(sample.outcome[arm].var(ddof=ddof) / arm.sum() for arm in (w, ~w))
    assert_mean(
        draws**2, expected, slack=expected * 0.03 * (estimand == "ate")
    )  # E[1/M1] > 1/E[M1]


@pytest.mark.parametrize(("controls", "treated"), [(1, 3), (2, 2), (4, 3), (5, 2)])
@pytest.mark.parametrize("estimand", ["att", "atc"])
def test_the_exact_bootstrap_agrees_with_full_enumeration(controls, treated, estimand):
    rng, w = np.random.default_rng(controls), np.arange(controls + treated) >= controls
    sample = Sample(rng.normal(size=len(w)), w ^ (estimand == "atc"), rng.random(len(w)))
    fitted, values, weights = fit(sample, f"nearest(estimand={estimand})"), [], []
    arms = (itertools.combinations_with_replacement(np.flatnonzero(a), a.sum()) for a in (~w, w))
    for sides in itertools.product(*arms):
        rows = np.concatenate(sides)
        values.append(twins.nearest(sample.take(rows), fitted.estimator, sample.covariates[rows]))
        counts = np.bincount(rows, minlength=len(w))
        weights.append(
            np.prod([stats.multinomial.pmf(counts[a], a.sum(), a[a] / a.sum()) for a in (~w, w)])
        )
    for center, middle in (
        ("estimate", fitted.estimate),
        ("mean", np.average(values, weights=weights)),
    ):
        expected = np.average((np.array(values) - middle) ** 2, weights=weights)
        assert apply(fitted, f"efron(resamples=exact, center={center})").variance == pytest.approx(
            expected, rel=1e-9
        )


def test_the_exact_bootstrap_agrees_with_many_resamples():
    fitted = fit(random_sample(0, n=300))
    assert_mean(
        apply(fitted, "efron(resamples=200000)").draws ** 2,
        apply(fitted, "efron(resamples=exact)").variance,
    )


@pytest.mark.parametrize(
    ("options", "label", "message"),
    [
        ({"levels": 5}, "nearest", "tied"),
        ({"dimension": 2}, "nearest", "there are 2"),
        ({}, "nearest(neighbors=2)", "one neighbour"),
    ],
)
def test_the_exact_bootstrap_says_where_it_does_not_apply(options, label, message):
    with pytest.raises(Unworkable, match=message):
        apply(fit(random_sample(0, **options), label), "efron(resamples=exact)")


@pytest.mark.parametrize(
    ("estimand", "mean", "noise", "correction"),
    [
        ("ate", "quadratic", "quadratic", "oracle"),
        ("ate", "zero", "constant", "none"),
        ("ate", "quadratic", "constant", "series"),
        ("att", "linear", "quadratic", "linear"),
        ("atc", "linear", "constant", "linear"),
    ],
)
def test_walsh_limits(estimand, mean, noise, correction):
    methods = ["weighted(resamples=exact)", "abadie-imbens"]
    dgp = f"walsh(n=2000, alpha=2, mean={mean}, noise={noise})"
    rows, case = simulate(
        dgp, f"nearest(estimand={estimand}, correction={correction})", methods, 500
    )
    slack = 0.005 * case.theory.limit_variance  # the limit is reached at the rate 1/N0
    assert_mean(rows.error, 0)
    assert_mean(rows.scale * rows.error**2, case.theory.limit_variance, slack)
    assert_mean(rows.scale * rows[methods[0]], case.theory.contribution_variance, slack)
    assert_mean(rows.scale * rows[methods[1]], case.theory.limit_variance, slack)


def test_wild_ignores_the_reuse_of_controls():
    fitted = fit(sample := random_sample(0))
    links = twins.match_matrix(sample.covariates, sample.treatment, "att", 1)
    differences = (sample.outcome - links @ sample.outcome)[sample.treatment]
    expected = differences.var() / len(differences)
    assert apply(fitted, "wild(resamples=exact)").variance == pytest.approx(expected)
    assert_mean(apply(fitted, "wild(resamples=50000)").draws ** 2, expected)


@pytest.mark.parametrize(
    ("share", "intercept"), [(0.05, -3.58157), (0.1, -2.73829), (0.2, -1.76997), (0.25, -1.41257)]
)
def test_austin_small_intercepts(share, intercept):
    assert AustinSmall(n=100, share=share).intercept == pytest.approx(intercept, abs=1e-5)


@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
def test_many_covariates_knows_its_truth(estimand):
    sample = from_label("dgp", "many-covariates(n=400000, alpha=0.5, mean=wave)").draw(
        np.random.default_rng(0)
    )
    focal = {"att": sample.treatment, "atc": ~sample.treatment, "ate": slice(None)}[estimand]
    assert_mean(sample.effects[focal], sample.truth_of(estimand))
    assert_mean(sample.treatment, 1 / 3)


@pytest.mark.parametrize(
    ("n", "share", "expected"),
    [
        (1000, 0.05, [(0.622, 0.949), (0.560, 0.934), (0.672, 0.976)]),
        (1000, 0.10, [(0.443, 0.960), (0.383, 0.919), (0.467, 0.965)]),
        pytest.param(
            2000, 0.20, [(0.223, 0.947), (0.181, 0.868), (0.231, 0.949)], marks=pytest.mark.slow
        ),
        pytest.param(
            2000, 0.25, [(0.199, 0.895), (0.158, 0.779), (0.206, 0.902)], marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.slow
def test_pair_bootstraps_agree_with_an_independent_simulation(n, share, expected):
    """That simulation had S = 1000 too, so the two errors combine to sqrt(2) of ours."""
    methods = [
        "paired(resamples=50)",
        "treatment(resamples=50)",
        "separate(refit=false, resamples=50)",
    ]
    rows, _ = simulate(f"austin-small(n={n}, share={share})", "pairs", methods, 1000)
    for method, figures in zip(methods, expected, strict=True):
        se = np.sqrt(rows[method])
        for values, figure in zip((se, rows.error.abs() <= 1.96 * se), figures, strict=True):
            assert abs(values.mean() - figure) <= 4 * np.sqrt(2 * values.var() / 1000) + 5e-4


@pytest.mark.parametrize(
    ("estimand", "plain", "corrected"), [("ate", 0.159, 0.129), ("att", 0.187, 0.163)]
)
def test_the_variance_allows_for_an_estimated_score(estimand, plain, corrected):
    """The design of Abadie and Imbens (2016). The figures carry their own error and rounding."""
    rng, results = np.random.default_rng(0), []
    for _ in range(500):
        x = rng.uniform(-0.5, 0.5, (600, 2))
        w = rng.logistic(size=600) < x @ [1, 2]
        y = np.where(w, 5 + x @ [5, 1], x @ [3, -3]) + rng.normal(size=600)
        results.append(
            apply(
                fit(Sample(y, w, x), f"nearest(metric=propensity, estimand={estimand})"),
                "abadie-imbens",
            )
        )
    assert_mean([result.details["variance_known_score"] ** 0.5 for result in results], plain, 1e-3)
    assert_mean([result.variance**0.5 for result in results], corrected, 1e-3)


def test_a_negative_adjusted_variance_falls_back_and_says_so():
    results = []
    for seed in range(60):
        sample = random_sample(seed, n=24, dimension=4)
        sample = replace(sample, outcome=sample.covariates @ [9, -9, 5, 1])
        results.append(
            apply(fit(sample, "nearest(metric=propensity, estimand=ate)"), "abadie-imbens")
        )
    fallen = [result for result in results if result.warning]
    assert fallen
    assert all(result.variance == result.details["variance_known_score"] for result in fallen)


@pytest.mark.parametrize(
    "label", ["nearest", "nearest(estimand=ate, correction=matched-linear, neighbors=2)"]
)
def test_outcome_weights_and_their_distances_are_those_of_the_estimate(label):
    sample = random_sample(0, n=40, dimension=2)
    fitted, z = fit(sample, label), twins.coordinates(sample, "inverse-variance")
    units = np.random.default_rng(0).integers(0, 40, (1, 50), dtype=np.uint32)

    def weights(rows):
        pulses = (replace(sample, outcome=np.eye(40)[row]).take(rows) for row in fitted.order)
        return np.array([twins.nearest(pulse, fitted.estimator, z[rows]) for pulse in pulses])

    whole = fitted.rematching.outcome_weights()
    assert whole == pytest.approx(weights(fitted.order))
    supplies = np.isin(sample.treatment[fitted.order], fitted.estimator.pools)
    expected = ((weights(fitted.order[units[0]]) - whole)[supplies] ** 2).sum()
    assert fitted.rematching.distances(equal_sized(units), 50, whole * supplies) == pytest.approx(
        [expected]
    )


@pytest.mark.parametrize("alpha", [10, 1, 0.1])
def test_the_automatic_size_is_unbiased_to_two_percent(alpha):
    method = "m-out-of-n(gamma=auto, resamples=100)"
    rows, case = simulate(f"abadie-imbens(n=250, alpha={alpha})", "nearest", [method], 1500)
    assert_mean(rows.scale * rows[method] / case.theory.exact_variance, 1, slack=0.02)


def test_the_automatic_size_warns_where_none_will_do():
    tiny = apply(
        fit(Sample([1, 2, 4, 8.0], [0, 1, 1, 1], [0, 1, 2, 3.0])), "m-out-of-n(gamma=auto)"
    )
    assert "No resample size" in tiny.warning


@pytest.mark.parametrize(
    ("n", "options"), [(8, {}), (14, {"dimension": 5}), (200, {"dimension": 3, "levels": 2})]
)
def test_a_series_is_safe_on_small_arms_and_discrete_covariates(n, options):
    fitted = fit(random_sample(0, n=n, **options), "nearest(correction=series, estimand=ate)")
    plain = fit(fitted.sample, "nearest(estimand=ate)")
    se = apply(fitted, "weighted(resamples=exact)").variance ** 0.5
    assert abs(fitted.estimate - plain.estimate) < se < 3 * fitted.sample.outcome.std()


def test_a_series_removes_a_bias_that_a_line_cannot():
    x = np.random.default_rng(0).uniform(-2, 2, (600, 2))
    w = np.arange(600) % 3 == 0
    sample = Sample(w + np.sin(3 * x).sum(axis=1), w, x)
    errors = [
        fit(sample, f"nearest(correction={c})").deviations.std() for c in ("linear", "series")
    ]
    assert errors[1] < errors[0] / 20


def test_a_series_is_tame_beyond_its_arm_and_in_small_resamples():
    x = np.random.default_rng(0).normal(size=900)
    w = (np.arange(900) % 3 == 0) | (x > 1.8)
    noise = np.random.default_rng(1).normal(0, 0.1, 900)
    fitted = fit(Sample(np.sin(3 * x) + noise, w, x), "nearest(correction=series)")
    assert fitted.corrections[0].basis.shape[1] > 6
    assert np.abs(fitted.corrections[0].fitted).max() < 2
    assert np.abs(apply(fitted, "m-out-of-n(gamma=0.5)").draws).max() < 1
