from collections import Counter
from dataclasses import replace

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import linear_sum_assignment
from scipy.special import expit

import twins
from matchboot import Sample
from matchboot.compiled.random import new_stream
from matchboot.core.errors import Unworkable
from matchboot.matching.pairing import AS_GIVEN, RANDOM, SMALLEST, PairingRule, pair_on_score
from matchboot.models.logit import fit_logit, probabilities, refit_index, refitted_probabilities
from matchboot.resampling.strata import ByArm, Pooled, TreatedOnly
from support import apply, fit, random_sample, repeated

OPTIMAL = SMALLEST  # the order in which optimal pairing visits the treated
scores = st.lists(st.integers(0, 12).map(float) | st.floats(0, 12), min_size=1, max_size=25).map(
    np.array
)


refitted = numba.njit(error_model="numpy")(refit_index)


def paired(treated, controls, visit=AS_GIVEN, caliper=np.inf, tolerance=0.0, seed=0):
    stream = new_stream(np.random.default_rng(seed))
    return pair_on_score(
        np.array(treated, float),
        np.array(controls, float),
        PairingRule(visit, caliper, tolerance, visit == OPTIMAL or None),
        1.0,
        stream,
    )


@settings(max_examples=400)
@given(scores, scores.map(np.sort))
def test_optimal_pairs_have_the_least_total_distance(treated, controls):
    partner, cost = paired(treated, controls, OPTIMAL), np.abs(treated[:, None] - controls)
    used = partner[partner >= 0]
    assert len(set(used)) == len(used) == min(cost.shape)
    assert cost[partner >= 0, used].sum() == pytest.approx(
        cost[linear_sum_assignment(cost)].sum(), abs=1e-9
    )


@settings(max_examples=300)
@given(scores, scores.map(np.sort), st.sampled_from([np.inf, 1.0]), st.sampled_from([0.0, 2.5]))
def test_greedy_takes_a_free_control_among_the_nearest(treated, controls, caliper, tolerance):
    free = np.ones(len(controls), bool)
    for score, pick in zip(
        treated, paired(treated, controls, AS_GIVEN, caliper, tolerance), strict=True
    ):
        distance = np.where(free, np.abs(controls - score), np.inf)
        assert (pick >= 0) == (free.any() and distance.min() <= caliper)
        if pick >= 0:
            reach = min(caliper, np.sqrt(distance.min() ** 2 + tolerance))
            assert distance[pick] <= reach + 1e-12 * (1 + abs(score))
            free[pick] = False


@given(st.integers(0, 10**6), st.sampled_from([3, 40, 10**6]), st.sampled_from([0.0, 1e-4, 0.05]))
def test_greedy_draws_from_the_whole_run_of_near_ties(seed, levels, tolerance):
    rng = np.random.default_rng(seed)
    treated, controls = (rng.integers(0, levels, n) / levels for n in (120, 150))
    controls.sort()
    expected = twins.greedy_with_ties(
        treated, controls, tolerance, new_stream(np.random.default_rng(0))
    )
    assert paired(treated, controls, tolerance=tolerance).tolist() == expected


@pytest.mark.parametrize(
    ("treated", "controls", "options", "choices"),
    [
        ([2], [0, 1, 1, 3, 9], {}, {1, 2, 3}),
        ([2], [0, 1.5, 2.1, 2.6, 9], {"tolerance": 0.5}, {1, 2, 3}),
        ([1] * 29, [1] * 30, {}, set(range(30))),
        ([2], [0, 1, 1, 1, 9], {"visit": OPTIMAL}, {1, 2, 3}),
        ([1, 2, 3], [5], {"visit": RANDOM}, {0, -1}),
    ],
)
def test_ties_are_broken_evenly_from_the_seed(treated, controls, options, choices):
    counts = Counter(paired(treated, controls, seed=seed, **options)[-1] for seed in range(1500))
    assert set(counts) == choices
    expected = [500, 1000] if -1 in choices else None
    assert stats.chisquare(sorted(counts.values()), expected).pvalue > 6e-5


@pytest.mark.parametrize(
    "options", ["", "order=largest", "caliper=0.1", "distance=logit, caliper=0.1"]
)
@pytest.mark.parametrize(
    ("scheme", "refit"),
    [
        (ByArm(100, 50), True),
        (Pooled(150), True),
        (ByArm(100, 50), False),
        (TreatedOnly(50), False),
    ],
)
def test_resamples_agree_with_their_twin(options, scheme, refit):
    sample = random_sample(2, n=150, dimension=3)
    sample = replace(sample, treatment=np.arange(150) % 3 == 0)
    fitted = fit(sample, f"pairs({options})")
    for rows, value in zip(*repeated(fitted, scheme, 8, refit=refit), strict=True):
        rows = np.r_[fitted.order[:100], rows] if scheme.keeps_controls else rows
        again = sample.take(rows)
        scored = again if refit else sample
        score = twins.logit_score(scored.treatment, scored.covariates)
        score = np.log(score / (1 - score)) if "logit" in options else score
        width = 0.1 * score.std(ddof=1) if "caliper" in options else np.inf
        score, w = score if refit else score[rows], again.treatment
        visit = np.argsort(-score[w]) if "largest" in options else np.arange(w.sum())
        partner = twins.greedy(score[w][visit], score[~w], width)
        differences = again.outcome[w][visit] - again.outcome[~w][partner]
        assert value == pytest.approx(differences[partner >= 0].mean())


@given(st.integers(0, 10**6), st.integers(150, 900), st.integers(1, 13))
def test_a_refitted_logit_agrees_with_its_twin(seed, n, dimension):
    sample = random_sample(seed, n, dimension)
    sample = sample.take(np.argsort(sample.treatment))
    logit, counts = fit_logit(sample), np.random.default_rng(seed).poisson(1.0, n)
    present, rows = np.flatnonzero(counts), np.repeat(np.arange(n), counts)
    expected = twins.logit_score(sample.treatment[rows], sample.covariates[rows])
    given = (logit.regressors, logit.coefficients, present, counts, sample.n_control)
    for is_coarse in (None, True):
        found = probabilities(refitted(*given, is_coarse)[: len(present)])
        assert found.repeat(counts[present]) == pytest.approx(expected, abs=1e-7)


def test_probabilities_in_strips_are_right_to_rounding():
    index = np.r_[np.linspace(-690, 690, 3200), np.linspace(-2, 2, 3200)]
    assert numba.njit(refitted_probabilities)(index) == pytest.approx(
        expit(index), rel=1e-15, abs=0
    )


def test_a_score_of_0_has_no_logit():
    sample = replace(random_sample(0), score=np.linspace(0, 0.9, 60))
    with pytest.raises(Unworkable, match="has no logit"):
        fit(sample, "pairs(distance=logit)")


def test_more_treated_than_controls_are_counted():
    sample = replace(random_sample(0, dimension=2), treatment=np.arange(60) % 4 > 0)
    for label in ("pairs", "pairs(algorithm=optimal)"):
        fitted = fit(sample, label)
        assert (fitted.n_matched, fitted.n_dropped) == (15, 30)


def test_the_logit_is_stable_on_unscaled_and_skewed_columns():
    rng = np.random.default_rng(0)
    x = np.column_stack(
        [rng.lognormal(9, 2, 2000), rng.normal(1e9, 1, 2000), rng.normal(0, 1e-7, 2000)]
    )
    w = rng.random(2000) < 1 / (1 + np.exp(2 - 1e7 * x[:, 2]))
    assert fit_logit(Sample(w, w, x)).score == pytest.approx(twins.logit_score(w, x), abs=1e-7)


@pytest.mark.parametrize("kind", ["complete", "partial"])
def test_separation_is_named(kind):
    sample = random_sample(0, n=200, dimension=3)
    w = sample.treatment
    sample.covariates[:, 1] = (
        w + np.linspace(0, 0.5, 200) if kind == "complete" else w & (np.arange(200) < 30)
    )
    with pytest.raises(Unworkable, match="fitted: x2 separates"):
        fit(sample, "pairs")


def test_failed_refits_are_counted():
    sample = random_sample(0, n=200, dimension=2)
    rare = np.r_[np.flatnonzero(sample.treatment)[:4], np.flatnonzero(~sample.treatment)[:30]]
    sample.covariates[:, 1] = np.isin(np.arange(200), rare)
    failed = apply(fit(sample, "pairs"), "separate(resamples=4000)").resamples_failed
    chance = (1 - 4 / sample.n_treated) ** sample.n_treated  # that none of the four is drawn
    assert abs(failed - 4000 * chance) < 4 * np.sqrt(4000 * chance)
