import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import twins
from matchboot import Sample
from matchboot.compiled.algebra import rank_order
from matchboot.compiled.random import draw_with_replacement, new_stream
from matchboot.core.errors import Unworkable
from matchboot.inference.draws import from_draws
from matchboot.inference.multipliers import random_sums, sums_with_ses
from matchboot.inference.two_point import TWO_POINT
from matchboot.resampling import base
from matchboot.resampling.clusters import ByCluster
from matchboot.resampling.copies import count_copies, draw_copies
from matchboot.resampling.strata import ByArm, Pooled
from support import assert_mean

FOUR_SIGMA = 6e-5


@pytest.mark.parametrize("bound", [1, 2, 7, 1000, 4090, 4096, 4097, 1_000_000, 4_999_999])
@pytest.mark.parametrize("columns", [1, 4, 5, 23])
def test_indices_are_the_digits_of_numpys_words(bound, columns):
    stream = new_stream(np.random.default_rng(bound))
    expected = twins.indices(stream, 40, columns, bound)
    out = np.zeros((40, columns + 3), np.uint32)
    draw_with_replacement(stream, out, 2, 2 + columns, 9, bound)
    assert (out[:, 2:-1] == 9 + expected).all()
    assert not out[:, [0, 1, -1]].any()


@pytest.mark.parametrize("scheme", [ByArm(4090, 23), ByArm(9, 700), Pooled(5000)])
def test_copies_count_what_would_be_drawn(scheme):
    sample = units(8200, 4090)  # of the controls' words, one in 17 is rejected
    strata, rows = scheme.strata(sample), drawn(scheme, sample, 70)
    expected = np.array([np.bincount(one, minlength=sample.n) for one in rows])
    for marked in (-1, 0):
        found, listed = [], []
        for copies, size, listing in draw_copies(
            strata, 70, np.random.default_rng(1), marked=marked
        ):
            found += list(copies.transpose(0, 2, 1).reshape(-1, sample.n)[:size].copy())
            listed += listing(np.ones(size, bool)).units.reshape(size, -1).tolist()
        is_marked = np.arange(sample.n) < strata[0].units * (marked == 0)
        assert (found == np.where(is_marked, expected > 0, expected)).all()
        assert listed == np.sort(rows).tolist()


@pytest.mark.parametrize("marked", [-1, 0])
def test_an_arm_too_large_for_the_cache_is_counted_alike(marked):
    sample, scheme = units(300_100, 300_000), ByArm(300_000, 100)
    expected = np.array([np.bincount(one, minlength=sample.n) for one in drawn(scheme, sample, 11)])
    expected[:, :300_000] = expected[:, :300_000].clip(0, 1 if marked == 0 else None)
    batches = draw_copies(scheme.strata(sample), 11, np.random.default_rng(1), marked=marked)
    assert (next(batches)[0][0].T[:11] == expected).all()


@given(
    st.lists(st.lists(st.integers(0, 9), max_size=30), min_size=1, max_size=40),
    st.permutations(range(10)),
    st.sampled_from([np.int64, np.uint32]),
    st.sampled_from([-1, 10, 2**31]),
    st.integers(0, 300),
)
def test_given_units_are_counted_unless_one_is_no_unit(resamples, order, dtype, wrong, place):
    listed = np.array([unit for one in resamples for unit in one], np.int64)
    listed[place : place + 1] = wrong
    starts = np.cumsum([0, *map(len, resamples)])
    copies, is_counted = count_copies(listed.astype(dtype), starts, np.array(order))
    assert (is_counted == ((place < starts[:-1]) | (place >= starts[1:]))).all()
    found = copies.transpose(0, 2, 1).reshape(-1, 10)
    for row in np.flatnonzero(is_counted):
        assert found[row].tolist() == [resamples[row].count(unit) for unit in order]
    assert not found[len(resamples) :].any()


def drawn(scheme, sample, count):
    batches = scheme.draw(sample, np.arange(sample.n), count, np.random.default_rng(1))
    return [tuple(one) for b in batches for one in np.split(b.units, b.starts[1:-1])]


def units(n, controls, **fields):
    return Sample(np.zeros(n), np.arange(n) >= controls, np.zeros(n), **fields)


CLUSTERED = units(6, 2, clusters=list("bacbcb"))


@pytest.mark.parametrize(
    ("scheme", "outcomes"),
    [(ByArm(0, 3), 64), (ByArm(0, 3, with_replacement=False), 24), (ByCluster(CLUSTERED), 27)],
)
def test_every_resample_is_equally_likely(scheme, outcomes):
    counts = Counter(drawn(scheme, CLUSTERED, 20_000))
    assert len(counts) == outcomes
    assert stats.chisquare(list(counts.values())).pvalue > FOUR_SIGMA


def test_clusters_are_drawn_whole_whatever_their_names():
    resamples = drawn(ByCluster(CLUSTERED), CLUSTERED, 500)
    every = itertools.product([(0, 3, 5), (1,), (2, 4)], repeat=3)
    assert set(resamples) == {sum(clusters, ()) for clusters in every}
    renamed = units(6, 2, clusters=[9, 5, 1, 9, 1, 9])
    assert drawn(ByCluster(renamed), renamed, 500) == resamples


@pytest.mark.parametrize(
    "scheme", [ByArm(1, 3), ByArm(1, 3, with_replacement=False), ByCluster(CLUSTERED)]
)
def test_batches_do_not_change_the_draws(monkeypatch, scheme):
    whole = drawn(scheme, CLUSTERED, 99)
    monkeypatch.setattr(base, "BATCH", 30)
    assert drawn(scheme, CLUSTERED, 99) == whole


@pytest.mark.parametrize("weights", ["multinomial", "bayesian", "mammen", "rademacher"])
def test_a_reweighted_sum_has_the_se_of_its_own_weights(weights):
    terms = np.random.default_rng(3).normal(size=19)
    v = np.array([random_sums(one, weights, 30, np.random.default_rng(4)) for one in np.eye(19)]).T
    sums, ses = sums_with_ses(terms, weights, 30, np.random.default_rng(4))
    if weights in TWO_POINT:
        expected = (v * terms).std(axis=1) * np.sqrt(19)
    else:
        expected = np.sqrt((v * (terms - sums[:, None] / 19) ** 2).sum(axis=1))
    assert sums == pytest.approx(v @ terms)
    assert ses == pytest.approx(expected)


def test_normal_weights_on_equal_terms_give_students_t():
    sums, ses = sums_with_ses(np.ones(5), "normal", 20_000, np.random.default_rng(4))
    assert (sums == random_sums(np.ones(5), "normal", 20_000, np.random.default_rng(4))).all()
    assert stats.kstest(sums / ses * np.sqrt(4 / 5), stats.t(4).cdf).pvalue > FOUR_SIGMA


@pytest.mark.parametrize("weights", list(TWO_POINT))
@pytest.mark.parametrize("count", [21, 1100])
def test_two_point_sums_agree_with_their_twin(weights, count):
    terms, rows = np.random.default_rng(3).normal(size=19), -(-count // 8) * 8
    low, high, chance = TWO_POINT[weights]
    source, heads = twins.words(new_stream(np.random.default_rng(4))), np.zeros((rows, 24), bool)
    for first, group in itertools.product(range(0, 24, 8), range(0, rows, 8)):
        flips = twins.coin_flips(source, int(chance * 2**64))
        heads[group : group + 8, first : first + 8] = np.reshape(flips, (8, 8))
    expected = np.where(heads[:count, :19], high, low) @ terms
    assert random_sums(terms, weights, count, np.random.default_rng(4)) == pytest.approx(expected)


@pytest.mark.parametrize("scale", [0, 1e-200, 1, 1e200, np.nan])
def test_multinomial_sums_agree_with_their_twin(scale):
    terms = np.random.default_rng(3).normal(size=19) * scale
    rows = twins.indices(new_stream(np.random.default_rng(4)), 30, 19, 19)
    sums = random_sums(terms, "multinomial", 30, np.random.default_rng(4))
    assert sums == pytest.approx(terms[rows].sum(axis=1), rel=1e-12, abs=0, nan_ok=True)


@pytest.mark.parametrize(
    ("weights", "second", "third"),
    [
        ("mammen", 1, 1),
        ("rademacher", 1, 0),
        ("normal", 1, 0),
        ("multinomial", 1, 1),
        ("bayesian", 4 / 5, 16 / 15),
    ],
)
def test_weights_have_their_moments(weights, second, third):
    terms = np.array([3.0, -1, -1, -1])
    sums = random_sums(terms, weights, 200_000, np.random.default_rng(5))
    assert_mean(sums, 0)
    assert_mean(sums**2, second * (terms**2).sum())
    assert_mean(sums**3, third * (terms**3).sum())


@pytest.mark.parametrize("center", ["estimate", "mean"])
def test_variance_and_quantiles_leave_out_and_count_failed_resamples(center):
    values = np.random.default_rng(6).normal(1, size=190)
    result = from_draws(np.r_[np.full(10, np.nan), values], size=5, factor=0.25, center=center)
    expected = np.mean(values**2) if center == "estimate" else values.var(ddof=1)
    assert result.variance == pytest.approx(expected / 4)
    assert result.quantiles == pytest.approx(np.quantile(values / 2, [0.025, 0.05, 0.95, 0.975]))
    assert result.resamples_failed == 10
    with pytest.raises(Unworkable, match="11 of 201"):
        from_draws(np.r_[np.full(11, np.nan), values], size=5)


@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=60), st.booleans())
def test_rank_order_sorts(values, clumped):
    keys = np.r_[values, np.random.default_rng(0).random(500 * clumped) * 1e-9]
    assert (keys[rank_order(keys)] == np.sort(keys)).all()
