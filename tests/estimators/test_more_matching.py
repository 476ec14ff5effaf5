"""Kernel matching, neighbours that grow with N, and Mahalanobis pairs."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import twins
from matchboot import InputError, MatchbootWarning, Sample, estimate
from matchboot.estimators.kernel import BANDWIDTHS
from matchboot.study.catalog import from_label
from support import REFERENCE, apply, assert_mean, fit, random_sample, reference_sample, simulate

SEEDS, ESTIMANDS = st.integers(0, 10**6), st.sampled_from(["att", "atc", "ate"])


@given(
    SEEDS,
    ESTIMANDS,
    st.sampled_from([0.003, 0.06, 0.4, 50]),
    st.sampled_from(["epanechnikov", "uniform"]),
    st.sampled_from([None, 4]),
    st.booleans(),
)
def test_kernel_matching_equals_its_twin(seed, estimand, bandwidth, shape, levels, is_weighted):
    sample = random_sample(seed, 150, 2, levels)
    survey = np.random.default_rng(seed).integers(0, 4, 150) if is_weighted else np.ones(150)
    sample = replace(sample, outcome=sample.outcome + 1e4, weights=survey)
    found = fit(sample, f"kernel(estimand={estimand}, bandwidth={bandwidth}, shape={shape})")
    y, w = sample.outcome, sample.treatment
    expected = twins.kernel(y, found.score, w, survey, estimand, bandwidth, shape)
    assert found.estimate == pytest.approx(expected, abs=1e-8)
    means = [np.average(y[arm], weights=found.weights()[arm]) for arm in (w, ~w)]
    assert means[0] - means[1] == pytest.approx(expected, abs=1e-7)


def test_a_score_on_the_edge_is_inside_the_radius_and_a_unit_with_no_match_is_dropped():
    score, w = np.array([0.4, 0.9, 0.1, 0.3, 0.5]), np.arange(5) < 2
    sample = Sample([10, 99, 1, 2, 4], w, score, score=score)
    found = fit(sample, "kernel(bandwidth=0.1, shape=uniform)")
    assert (found.estimate, found.n_dropped) == (pytest.approx(7), 1)
    with pytest.raises(InputError, match="No unit has a match within bandwidth"):
        fit(sample, "kernel(bandwidth=0.1)")


@pytest.mark.parametrize("seed", range(4))
def test_the_automatic_bandwidth_has_the_least_held_out_error(seed):
    sample = random_sample(seed, 300)
    found = fit(sample, "kernel(bandwidth=auto)")
    y, score = sample.outcome[~sample.treatment], found.score[~sample.treatment]
    errors = [twins.held_out_error(y, score, one) for one in BANDWIDTHS]
    assert found.__details__()["bandwidth"] == BANDWIDTHS[np.argmin(errors)]


@pytest.mark.parametrize("estimand", ["att", "ate"])
def test_a_kernels_influence_is_its_derivative_in_a_units_weight(estimand):
    sample = random_sample(1, 80, 2)
    sample = replace(sample, score=twins.logit_score(sample.treatment, sample.covariates))
    y, w, score = sample.outcome, sample.treatment, sample.score
    steps = 1 + 1e-6 * np.eye(80)
    moved = [twins.kernel(y, score, w, one, estimand, 0.1, "epanechnikov") for one in steps]
    found = fit(sample, f"kernel(estimand={estimand}, bandwidth=0.1)")
    assert found.influence == pytest.approx((np.array(moved) - found.estimate) / 1e-6, abs=1e-6)


@pytest.mark.parametrize("shape", ["epanechnikov", "uniform"])
def test_a_kernels_variance_allows_for_the_fitted_score(shape):
    """With the score taken as known, it would be about half too large."""
    dgp = "many-covariates(n=600, alpha=0.5, dimension=3)"
    rows, _ = simulate(dgp, f"kernel(shape={shape})", ["plug-in"], 400)
    assert_mean((rows.error - rows.error.mean()) ** 2 - rows["plug-in"], 0)


@pytest.mark.parametrize("label", ["kernel", "pairs(distance=mahalanobis)"])
def test_estimators_that_leave_a_bias_get_no_star(label):
    columns = {"outcome": "y", "treatment": "treat", "covariates": "x1,x2"}
    with pytest.warns(MatchbootWarning) as raised:
        found = estimate(REFERENCE / "ties.csv", **columns, estimator=label, methods="plug-in")
    assert found.recommended is None
    assert any("bias that no standard error reflects" in str(one.message) for one in raised)


def test_kernel_matching_builds_no_matrix_of_all_pairs():
    sample = random_sample(0, 100_000, 2)
    fit(random_sample(0), "kernel")
    tracemalloc.start()
    found = fit(sample, "kernel(bandwidth=1)")
    assert found.se > 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * sample.n


@pytest.mark.parametrize(
    "method", ["efron", "m-out-of-n(gamma=0.9)", "subsampling(gamma=0.9)", "separate", "weighted"]
)
def test_resampling_a_kernel_gives_about_its_own_variance(method):
    found = fit(random_sample(3, 500, 2), "kernel(bandwidth=auto)")
    label = method[:-1] + ", resamples=200)" if "(" in method else f"{method}(resamples=200)"
    assert apply(found, label).variance / found.se**2 == pytest.approx(1, abs=4 * 0.1 + 0.1)


@pytest.mark.parametrize(("n", "power", "count"), [(32, "n^0.4", 4), (33, "N ^ .40", 5)])
def test_neighbours_grow_with_n_and_are_rounded_up(n, power, count):
    sample = random_sample(0, n, 2)
    found = fit(sample, f'nearest(neighbors="{power}")')
    assert found.estimator.label == 'nearest(neighbors="n^0.4")'
    assert found.__details__() == {"neighbors": count}
    assert found.estimate == fit(sample, f"nearest(neighbors={count})").estimate


@pytest.mark.parametrize("power", ["n^1", "n^0.0", "2*n^0.4", "sqrt"])
def test_other_rules_for_neighbours_are_refused(power):
    with pytest.raises(InputError, match=r'a power of N below 1, such as "n\^0.4"'):
        from_label("estimator", f'nearest(neighbors="{power}")')


def test_more_neighbours_than_the_arm_has_are_refused():
    with pytest.raises(InputError, match="needs 40 units in an arm that has"):
        fit(random_sample(0, 60), 'nearest(neighbors="n^0.9")')


@pytest.mark.parametrize(("k", "alpha"), [(3, 2), (6, 0.25)])
def test_the_limit_of_the_variance_with_several_neighbours(k, alpha):
    """The mean of the squared uses is the variance, which is within k/N0 of its limit."""
    dgp, rng = from_label("dgp", f"abadie-imbens(n=6000, alpha={alpha})"), np.random.default_rng(0)
    fits = [fit(dgp.draw(rng), f"nearest(neighbors={k})") for _ in range(100)]
    limit = dgp.theory(fits[0].estimator).limit_variance
    assert limit == pytest.approx(1 / k + alpha * (1 + 1 / (2 * k)))
    assert_mean([one.uses @ one.uses / one.n_matched for one in fits], limit, limit * k / 2000)


LINKS = pd.read_csv(REFERENCE / "mahalanobis.csv")


@pytest.mark.parametrize("options", LINKS.options.unique())
def test_mahalanobis_pairs_are_matchits(options):
    sample = reference_sample("hetero.csv")
    first = sample.covariates[:, 0]
    sample = replace(sample, groups={"sign": (first > np.median(first)) * 1})
    unit, match, _ = fit(sample, f"pairs(distance=mahalanobis, {options})").matches()
    theirs = LINKS[LINKS.options == options]
    assert set(zip(unit, match, strict=True)) == set(zip(theirs.unit, theirs.match, strict=True))


@given(SEEDS, st.integers(1, 4), st.sampled_from([None, 3]), st.booleans())
def test_each_mahalanobis_pair_is_the_nearest_that_is_left(seed, dimension, levels, is_bounded):
    sample = random_sample(seed, 140, dimension, levels)
    limits = ', exact=g, caliper="0.5, x1:0.15"' * is_bounded
    found = fit(sample, f"pairs(distance=mahalanobis{limits})")
    w, (units, matches, _) = sample.treatment, found.matches()
    squares = twins.mahalanobis_squares(sample.covariates, w)
    bounds = [(sample.groups["g"], 0), (found.score, 0.5 * found.score.std(ddof=1))]
    for values, width in [*bounds, (sample.covariates[:, 0], 0.15)] * is_bounded:
        squares[np.abs(values[w][:, None] - values[~w]) > width] = np.inf
    partners = dict(zip(units, np.cumsum(~w)[matches] - 1, strict=True))
    for row, unit in zip(squares, np.flatnonzero(w), strict=True):
        assert (row[partners[unit]] if unit in partners else np.inf) == pytest.approx(row.min())
        if unit in partners:
            squares[:, partners[unit]] = np.inf


def test_tied_controls_are_equally_likely():
    x = np.r_[0, np.repeat([-1, 1, 5], [30, 10, 60])]
    score = np.full(101, 0.5)
    sample = Sample(x, np.arange(101) == 0, x, score=score)
    taken = [fit(sample, "pairs(distance=mahalanobis)", seed).estimate for seed in range(300)]
    assert_mean(taken, 0.5)
