"""ipw, aipw and regression: against peers, a numerical sandwich, and simulation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import twins
from matchboot.core.errors import Unworkable
from support import REFERENCE, apply, assert_mean, fit, random_sample, reference_sample, simulate

NAMES = ["ipw", "aipw", "regression"]
ESTIMANDS = ["att", "atc", "ate"]
PEERS = pd.read_csv(REFERENCE / "comparators.csv")


@pytest.mark.parametrize("row", list(PEERS.itertuples()), ids=lambda row: "-".join(row[1:5]))
def test_a_peers_stored_values(row):
    fitted = fit(reference_sample(row.file), f"{row.estimator}(estimand={row.estimand})")
    se = apply(fitted, "plug-in").variance ** 0.5
    assert (fitted.estimate, se) == pytest.approx((row.estimate, row.se), rel=1e-6)


@given(st.integers(0, 10**6), st.sampled_from(NAMES), st.sampled_from(ESTIMANDS))
def test_the_stacked_estimating_equations(seed, name, estimand):
    sample = random_sample(seed, n=90, dimension=1 + seed % 3)
    fitted = fit(sample, f"{name}(estimand={estimand})")
    assert (fitted.estimate, fitted.se) == pytest.approx(
        twins.stacked_equations(sample, name, estimand), rel=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("estimand", ESTIMANDS)
@pytest.mark.parametrize("name", NAMES)
def test_they_cover_where_their_models_hold(name, estimand):
    dgp = "many-covariates(n=1000, alpha=0.5, noise=unequal)"
    rows, _ = simulate(dgp, f"{name}(estimand={estimand})", ["plug-in"], 2000)
    assert_mean(rows.error, 0)
    assert_mean(rows.error.abs() <= 1.96 * rows["plug-in"] ** 0.5, 0.95)


@pytest.mark.parametrize("name", NAMES)
def test_every_bootstrap_finds_their_variance(name):
    methods = ["efron(resamples=20)", "m-out-of-n(gamma=0.9, resamples=20)", "weighted"]
    rows, _ = simulate("many-covariates(n=1000, alpha=1)", name, [*methods, "plug-in"], 60)
    for method in methods:  # a resample's variance exceeds the limit by a share of order k/M
        assert_mean(rows[method] / rows["plug-in"], 1, slack=0.05 * (method != "weighted"))


def test_a_known_score_is_used_and_not_fitted():
    sample = random_sample(0, dimension=2)
    score = np.random.default_rng(0).uniform(0.2, 0.8, sample.n)
    known, y, w = replace(sample, score=score), sample.outcome, sample.treatment
    odds = (score / (1 - score))[~w]
    fitted, mean = fit(known, "ipw"), np.average(y[~w], weights=odds)
    variance = y[w].var() / w.sum() + ((odds * (y[~w] - mean)) ** 2).sum() / odds.sum() ** 2
    assert (fitted.estimate, fitted.se**2) == pytest.approx((y[w].mean() - mean, variance))
    on_score = fit(replace(sample, covariates=score, names=()))
    matched = fit(known, "nearest(metric=propensity)")
    assert apply(matched, "abadie-imbens") == pytest.approx(apply(on_score, "abadie-imbens"))
    assert apply(matched, "efron").variance == pytest.approx(
        apply(fit(known, "nearest(metric=propensity)"), "separate(refit=false)").variance
    )
    partner = twins.greedy(score[w], score[~w])
    assert fit(known, "pairs").estimate == pytest.approx(
        (y[w] - y[~w][partner])[partner >= 0].mean()
    )


def test_refit_false_keeps_the_score():
    fitted = fit(random_sample(0, n=200, dimension=2), "ipw")
    known = fit(replace(fitted.sample, score=fitted.score), "ipw")
    kept, refitted = (
        apply(fitted, f"separate(refit={r}, resamples=20)") for r in ("false", "true")
    )
    assert kept.draws == pytest.approx(apply(known, "separate(resamples=20)").draws)
    assert kept.draws != pytest.approx(refitted.draws)


@pytest.mark.parametrize("name", ["aipw", "regression"])
def test_a_regression_that_cannot_be_fitted_names_the_covariate(name):
    sample = random_sample(0, dimension=2)
    sample.covariates[~sample.treatment, 1] = 0.0
    with pytest.raises(Unworkable, match="x2 is constant among the control units"):
        fit(sample, name)
