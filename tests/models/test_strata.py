"""Corrections under exact matching, where each stratum has a level of its own."""

from dataclasses import replace

import numpy as np
import pytest

import matchboot
from matchboot.estimators.ratio import arm_means
from matchboot.models.fixed_effects import FixedEffects
from matchboot.models.learned import terms
from matchboot.models.refit import refit_within
from support import REFERENCE, apply, assert_mean, fit, sample_in_sites

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")

LEARNED = "nearest(correction=learned, exact=site, neighbors=2, estimand={})"
BALANCING = "balancing(exact=site, estimand={})"
LINEAR = ["linear", "matched-linear", "series"]


def sites(seed, count=60, size=6, *, level=2.0, design=None):
    """No effect. A site's level goes with its mean of x1, and the treated have the higher x1."""
    rng = np.random.default_rng(seed)
    site = np.arange(count).repeat(size)
    of_site = rng.normal(size=count)[site]
    x = rng.normal(size=(len(site), 2))
    treated = rng.random(len(site)) < 1 / (1 + np.exp(-x[:, 0]))
    x[:, 0] += of_site
    outcome = level * of_site + x @ [1, 0.5] + rng.normal(size=len(site))
    return sample_in_sites(outcome, treated, x, site, design, rng)


def interval(sample, estimand="att", label=LEARNED):
    fitted = fit(sample, label.format(estimand))
    return np.array([fitted.estimate, *apply(fitted, "bias-aware").intervals(0.95)])


def failures(fitted):
    return {one.code: one.text for one in fitted.__diagnostics__() if one.severity == "failure"}


def indicators(codes):
    return (codes[:, None] == np.unique(codes)).astype(float)


def estimate_on_sites(estimator):
    options = {"outcome": "y", "treatment": "t", "covariates": "x", "estimator": estimator}
    return matchboot.estimate(REFERENCE / "cases" / "exact_sites.csv", **options)


def test_an_outcome_that_depends_on_the_site_alone_shows_no_effect():
    """Matching with no correction is unbiased here, and gives -0.15 with an SE of 0.13."""
    result = estimate_on_sites("nearest(exact=site)")
    assert result.recommended == "bias-aware"
    assert result.estimate == pytest.approx(-0.15, abs=0.13)
    assert result.lower < 0 < result.upper


@pytest.mark.parametrize("correction", LINEAR)
def test_a_linear_correction_is_not_recommended_there(correction):
    result = estimate_on_sites(f"nearest(exact=site, correction={correction})")
    assert result.estimate < -3
    assert result.recommended is None
    assert "correction-ignores-strata" in [one.code for one in result.diagnostics]


def test_the_search_finds_a_step_within_strata_and_none_between_them():
    rng = np.random.default_rng(0)
    site = np.arange(200).repeat(3)
    of_site = rng.normal(size=(200, 2))[site]
    x = of_site + rng.normal(size=(600, 2)) * [0.1, 1]
    y = 9 * (of_site[:, 0] > 0) + 3 * (x[:, 1] > 0.5) + rng.normal(size=600)
    given = np.c_[np.ones(600), x]

    def columns(**options):
        return {factor.column for term in terms.search(x, y, given, **options) for factor in term}

    assert columns() == {0, 1}
    assert columns(strata=FixedEffects(site)) == {1}


@pytest.mark.parametrize("design", [None, "sites", "clusters", "weights"])
@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
def test_the_levels_change_nothing_and_the_parts_give_the_estimate(estimand, design):
    sample = sites(1, design=design)
    levels = 50 * np.random.default_rng(2).normal(size=60)[sample.groups["site"]]
    moved = replace(sample, outcome=sample.outcome + levels)
    assert interval(moved, estimand) == pytest.approx(interval(sample, estimand), abs=1e-3)

    fitted = fit(moved, LEARNED.format(estimand))
    signed = np.where(moved.treatment, 1, -1) * fitted.implied_weights()
    assert signed @ moved.outcome == pytest.approx(fitted.estimate, abs=1e-5)
    assert np.diff(arm_means(fitted))[0] == pytest.approx(fitted.estimate)


@pytest.mark.parametrize("count", [3, 40])
def test_neither_the_order_of_rows_nor_the_names_of_strata_matter(count):
    sample = sites(3, count=count, size=240 // count)
    shuffled = sample.take(np.random.default_rng(0).permutation(sample.n))
    renamed = replace(shuffled, groups={"site": -shuffled.groups["site"]})
    assert interval(renamed) == pytest.approx(interval(sample), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "estimand", "design"),
    [
        (8, "att", None),
        (3, "att", None),
        (3, "ate", None),
        (4, "att", "sites"),
        (30, "att", "weights"),
    ],
)
def test_the_interval_covers(size, estimand, design):
    samples = (sites(seed, 480 // size, size, design=design) for seed in range(150))
    estimates, lower, upper = np.array([interval(sample, estimand) for sample in samples]).T
    assert_mean(estimates, 0, slack=estimates.std() / 4)  # the interval allows for some bias
    assert np.mean((lower < 0) & (upper > 0)) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 150)
    assert np.mean(upper - lower) < 1.5 * 3.92 * estimates.std()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "estimand", "design"), [(8, "att", None), (3, "ate", None), (30, "att", "weights")]
)
def test_balancing_covers_too(size, estimand, design):
    samples = (sites(seed, 480 // size, size, design=design) for seed in range(100))
    intervals = [interval(sample, estimand, BALANCING) for sample in samples]
    estimates, lower, upper = np.array(intervals).T
    assert np.mean((lower < 0) & (upper > 0)) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 100)
    assert np.mean(upper - lower) < 2 * 3.92 * np.sqrt(np.mean(estimates**2))


@pytest.mark.slow
def test_twenty_thousand_strata():
    estimate, lower, upper = interval(sites(0, count=20_000, size=3))
    assert upper - lower < 0.1
    assert abs(estimate) < upper - lower


def pairs_of_units():
    return replace(sites(0, count=100, size=2), treatment=np.arange(200) % 2 == 1)


def test_strata_with_one_control_each_give_the_paired_difference_and_allow_for_its_bias():
    sample = pairs_of_units()
    gaps = sample.treatment[:, None] * [0.5, 0]
    sample = replace(
        sample, covariates=sample.covariates + gaps, outcome=sample.outcome + gaps[:, 0]
    )
    estimate, lower, upper = interval(sample, label=BALANCING)
    assert estimate == pytest.approx(np.diff(sample.outcome)[::2].mean())
    assert lower < 0 < upper


def test_an_outcome_that_is_constant_in_each_stratum_has_no_effect():
    sample = sites(0)
    sample = replace(sample, outcome=sample.groups["site"] / 7)
    assert interval(sample) == pytest.approx([0, 0, 0], abs=1e-9)
    for correction in LINEAR:
        assert failures(fit(sample, f"nearest(exact=site, correction={correction})"))


def test_the_refit_is_least_squares_with_an_indicator_for_each_stratum():
    rng = np.random.default_rng(0)
    strata = np.r_[np.arange(60) % 12, rng.integers(12, size=30)]
    x = rng.normal(size=(90, 2)) + strata[:, None] / 4
    y = rng.normal(size=90) + strata
    fitting = rng.uniform(0.5, 2, 60)
    weights = np.r_[-np.bincount(strata[60:], minlength=12)[strata[:60]] / 5, np.ones(30)]

    def residuals(basis):
        roots = np.sqrt(fitting)
        return y - basis @ np.linalg.lstsq(basis[:60] * roots[:, None], y[:60] * roots)[0]

    pooled = residuals(np.c_[np.ones(90), x])
    within = residuals(np.c_[indicators(strata), x])
    options = {"fitting_weights": fitting, "clusters": None}
    refit = refit_within(x, pooled, slice(0, 60), weights, strata, **options)
    assert refit.shift == pytest.approx(weights @ (within - pooled))


@pytest.mark.parametrize("correction", LINEAR)
def test_a_linear_correction_fails_where_the_levels_mislead_it_and_seldom_elsewhere(correction):
    label = f"nearest(exact=site, correction={correction})"
    message = failures(fit(sites(0), label))["correction-ignores-strata"]
    assert f"correction={correction} is fitted across the strata of site" in message
    alarms = sum(bool(failures(fit(sites(seed, level=0), label))) for seed in range(60))
    assert alarms <= 4  # at a rate of 0.01, more has a chance of 0.0003


def test_slopes_that_only_differences_between_strata_show_are_a_failure():
    sample = pairs_of_units()
    sample = replace(sample, covariates=sample.covariates + sample.treatment[:, None])
    message = failures(fit(sample, "nearest(exact=site, correction=linear)"))
    assert "Too few strata of site have two control units" in message["correction-between-strata"]
