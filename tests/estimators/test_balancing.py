"""Balancing weights: the quadratic programme, and the estimator that is built on it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from scipy.special import expit

from matchboot import Sample
from matchboot.core.errors import Unworkable
from matchboot.estimators.ratio import arm_means
from matchboot.matching.dealing import deal
from matchboot.models.learned import weights as solver
from matchboot.study.catalog import from_label
from support import apply, assert_mean, fit, random_sample, sample_in_sites
from twins import full_columns, random_columns

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

ESTIMANDS = ["att", "atc", "ate", "ato"]


def by_nonnegative_least_squares(columns, variances, precision, target):
    """Solve the programme by SciPy's method, with a huge variance for the cells' levels."""
    n_strata = columns.strata.max() + 1
    of_stratum = np.r_[1e12, 1e12, np.ones(columns.n_local - 2)]
    sds = np.sqrt(np.r_[variances, np.tile(of_stratum, n_strata)])
    signed = np.where(columns.treated, 1, -1)[:, None] * full_columns(columns)
    wanted = target.weights @ (full_columns(columns.in_arm(1)) - full_columns(columns.in_arm(0)))
    free = target.is_reweighted
    weights = np.where(free, 0, target.weights)
    matrix = np.r_[(signed[free] * sds).T, np.diag(precision[free] ** -0.5)]
    aims = np.r_[(wanted - weights @ signed) * sds, np.zeros(free.sum())]
    weights[free], _ = optimize.nnls(matrix, aims)
    return weights


@pytest.mark.parametrize("newton_steps", [12, 0])
@pytest.mark.parametrize("estimand", ["att", "ate"])
@pytest.mark.parametrize(("n_strata", "n_slopes"), [(1, 0), (4, 0), (4, 2)])
def test_both_searches_solve_the_programme(monkeypatch, newton_steps, estimand, n_strata, n_slopes):
    monkeypatch.setattr(solver, "_MOST_NEWTON_STEPS", newton_steps)
    rng = np.random.default_rng(0)
    columns = random_columns(rng, n=72, n_strata=n_strata, n_slopes=n_slopes)
    precision = rng.uniform(0.5, 2, 72)
    variances = rng.uniform(0.1, 3, columns.n_common)
    in_target = columns.treated if estimand == "att" else np.ones(72, bool)
    is_reweighted = ~columns.treated if estimand == "att" else in_target
    shares = in_target * precision / (in_target @ precision)
    problem = (columns, variances, precision, solver.TargetPopulation(shares, is_reweighted))
    expected = by_nonnegative_least_squares(*problem)
    assert (expected == 0).any()  # The bounds matter.
    assert solver.balancing_weights(*problem) == pytest.approx(expected, abs=1e-6)


def test_with_no_noise_and_no_overlap_the_nearest_control_gets_all_the_weight():
    """This is the linear programme on which Newton's method crawls."""
    x = np.linspace(0, 1, 300)
    fitted = fit(Sample(3 * x, x > 0.7, x), "balancing")
    assert fitted.estimate == pytest.approx(3 * (x[x > 0.7].mean() - x[x <= 0.7].max()), abs=0.01)


@settings(max_examples=12)
@given(
    st.integers(0, 10**6),
    st.sampled_from(ESTIMANDS),
    st.sampled_from([None, "sites", "clusters", "weights"]),
    st.booleans(),
    st.booleans(),
)
def test_the_weights_are_never_negative_and_give_the_estimate(seed, estimand, design, blind, exact):
    rng = np.random.default_rng(seed)
    site = np.arange(120) % 12
    x = rng.normal(size=(120, 2))
    treated = rng.random(120) < expit(x[:, 0] - 0.5)
    sample = sample_in_sites(x.sum(axis=1) + rng.normal(size=120), treated, x, site, design, rng)
    options = f"estimand={estimand}, blind={str(blind).lower()}" + (", exact=site" if exact else "")
    fitted = fit(sample, f"balancing({options})")
    weights = fitted.weights()
    assert weights.min() >= 0
    means = [np.average(sample.outcome[arm], weights=weights[arm]) for arm in (treated, ~treated)]
    assert means[0] - means[1] == pytest.approx(fitted.estimate)
    if exact:
        of_population = np.bincount(site, fitted.population_weights())
        for arm in (treated, ~treated):
            assert np.bincount(site, weights * arm) == pytest.approx(of_population)

    units, matches, shares = fitted.matches()
    in_sets = np.bincount(matches, shares * fitted.set_weights()[units], minlength=120)
    in_sets[units] = fitted.set_weights()[units]
    assert in_sets == pytest.approx(weights, abs=1e-9)
    assert (treated[units] != treated[matches]).all()
    assert not exact or (site[units] == site[matches]).all()


def test_dealing_follows_the_score():
    weights = np.array([0.5, 0.5, 0.2, 0.0, 0.4, 0.4])
    score = np.array([9, 1, 0, 3, 8, 4])
    links = deal(weights, np.arange(6) < 2, np.zeros(6, int), score)
    expected = [(1, 2, 0.4), (1, 5, 0.6), (0, 5, 0.2), (0, 4, 0.8)]
    assert np.transpose(links) == pytest.approx(np.array(expected))


def test_blind_weights_depend_on_no_outcome_and_learned_ones_do():
    sample = random_sample(0, n=300, dimension=3)
    other = replace(sample, outcome=sample.covariates[:, 2] ** 2)
    blind, blind_again = (fit(each, "balancing(blind=true)").weights() for each in (sample, other))
    learned, learned_again = (fit(each, "balancing").weights() for each in (sample, other))
    assert (blind == blind_again).all()
    assert np.abs(learned - learned_again).max() > 0.1


def test_swapping_the_arms_turns_the_att_into_minus_the_atc():
    sample = random_sample(1, n=200, dimension=2)
    swapped = replace(sample, treatment=~sample.treatment)
    atc = fit(swapped, "balancing(estimand=atc)").estimate
    assert fit(sample, "balancing").estimate == pytest.approx(-atc, abs=0.01)


def test_learned_weights_spend_less_on_instruments_than_blind_ones_do():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 12))
    treated = rng.random(600) < expit(0.6 * x.sum(axis=1) - 1)
    sample = Sample(3 * x[:, 0] + rng.normal(size=600), treated, x)
    learned, blind = (fit(sample, f"balancing(blind={flag})") for flag in ("false", "true"))
    confounder, *instruments = np.abs(np.where(treated, 1, -1) * learned.implied_weights() @ x)
    assert confounder < np.mean(instruments)
    assert np.linalg.norm(learned.weights()[~treated]) < np.linalg.norm(blind.weights()[~treated])


def test_a_stratum_that_lacks_an_arm_is_dropped_and_counted():
    sample = random_sample(0, n=200, dimension=2)
    site = np.where(sample.treatment & (np.arange(200) % 4 == 0), 2, np.arange(200) % 2)
    fitted = fit(replace(sample, groups={"site": site}), "balancing(exact=site)")
    assert fitted.n_dropped == (site == 2).sum()
    assert not fitted.weights()[site == 2].any()
    with pytest.raises(Unworkable, match="No stratum of site has units of both arms"):
        fit(replace(sample, groups={"site": sample.treatment * 1}), "balancing(exact=site)")


def test_a_ratio_is_that_of_the_weighted_risks_with_the_delta_methods_se():
    """With a covariate of no use, that SE is Katz's."""
    treated = np.arange(3000) < 1000
    outcome = np.arange(3000) // 2 % 10 < np.where(treated, 3, 2)
    sample = Sample(outcome, treated, np.arange(3000) % 2)
    ratio = fit(sample, "balancing(effect_scale=rr)")
    assert np.exp(arm_means(ratio)) == pytest.approx([0.2, 0.3])
    assert ratio.estimate == pytest.approx(np.log(1.5))
    katz = 0.7 / 300 + 0.8 / 400
    assert apply(ratio, "bias-aware").variance == pytest.approx(katz, rel=0.03)
    assert ratio.se**2 == pytest.approx(katz, rel=0.03)


def test_a_resample_keeps_the_prior_and_finds_its_own_weights():
    sample = random_sample(0, n=300, dimension=2)
    fitted = fit(sample, "balancing")
    assert fitted.reestimate([np.arange(300)[::-1]]) == pytest.approx([fitted.estimate])
    bootstrap = apply(fitted, "efron(resamples=200)").variance  # Its relative SE is 10%.
    assert bootstrap == pytest.approx(fitted.se**2, rel=0.35)


def overlap_sample(rng):
    """The effect is 1 + x^2, so it is least where the arms overlap."""
    x = rng.normal(size=500)
    treated = rng.random(500) < expit(2 * x)
    return Sample(x + treated * (1 + x**2) + rng.normal(size=500), treated, x)


@pytest.mark.slow
def test_the_ato_is_the_effect_weighted_by_p_times_one_less_p():
    grid = np.linspace(-8, 8, 4001)
    overlap = np.exp(-(grid**2) / 2) * expit(2 * grid) * expit(-2 * grid)
    truth = np.average(1 + grid**2, weights=overlap)
    rng = np.random.default_rng(0)
    fits = [fit(overlap_sample(rng), "balancing(estimand=ato)") for _ in range(200)]
    estimates = np.array([fitted.estimate for fitted in fits])
    assert_mean(estimates, truth)
    ses = [apply(fitted, "bias-aware").variance ** 0.5 for fitted in fits]
    assert np.mean(ses) == pytest.approx(estimates.std(), rel=0.15)  # three of its own SEs


@pytest.mark.slow
def test_informative_survey_weights_leave_no_bias():
    dgp = from_label("dgp", "oversampled")
    rng = np.random.default_rng(0)
    samples = [dgp.draw(rng) for _ in range(100)]
    errors = [fit(sample, "balancing").estimate - sample.truth_of("att") for sample in samples]
    assert_mean(errors, 0, slack=np.std(errors) / 4)  # The interval allows for some bias.
