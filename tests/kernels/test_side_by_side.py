"""The paths that rematch 32 resamples at once, against the plain loop on the same draws."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from matchboot import InputError, Sample
from matchboot.estimators.fast import side_by_side
from matchboot.estimators.fast.side_by_side import SideBySide
from matchboot.estimators.fast.small_resamples import SmallResamples
from matchboot.kernels import lists
from matchboot.matching import search
from matchboot.resampling.given import GivenResamples
from matchboot.resampling.repeat import PlainLoop, ResampleRequest
from matchboot.resampling.strata import ByArm, Pooled
from support import ROOT, fit, random_sample

seeds = st.integers(0, 10**6)


def assert_agrees(path, fitted, scheme, count):
    request = ResampleRequest(scheme, refit=False)
    assert path.applies(fitted, request)
    fast, plain = (
        way(fitted, request, np.random.default_rng(1)).run(count).estimates
        for way in (path, PlainLoop)
    )
    assert np.isfinite(plain).any()
    assert fast == pytest.approx(plain, abs=1e-8, nan_ok=True)


@pytest.fixture
def left_open(monkeypatch):
    """Record how many resamples the lanes pass on."""
    counts, rematch_unresolved = [], side_by_side.rematch_unresolved

    def counted(path, resamples):
        counts.append(len(resamples.starts) - 1)
        return rematch_unresolved(path, resamples)

    monkeypatch.setattr(side_by_side, "rematch_unresolved", counted)
    return counts


def schemes(sample, rng, count):
    sizes = rng.integers(sample.n // 2, 2 * sample.n, count)
    return {
        "arms": ByArm(sample.n_control, sample.n_treated),
        "uneven": ByArm(2 * sample.n_control + 1, sample.n_treated // 2),
        "pooled": Pooled(sample.n),
        "subsets": ByArm(sample.n_control - 9, sample.n_treated - 9, with_replacement=False),
        "given": GivenResamples([rng.integers(0, sample.n, size) for size in sizes]),
    }


@pytest.mark.parametrize("scheme", ["arms", "uneven", "pooled", "subsets", "given"])
@given(
    seeds,
    st.builds(
        random_sample,
        seeds,
        st.integers(90, 140),
        st.integers(1, 3),
        st.sampled_from([None, None, 9]),
    ),
    st.sampled_from(["att", "atc", "ate"]),
    st.sampled_from(["none", "constant", "oracle", "linear", "matched-linear", "series"]),
    st.sampled_from(["", "", "", ", neighbors=3", ", caliper=0.8", ", exact=g"]),
    st.sampled_from([1, 33]),
)
def test_lanes_agree_with_the_plain_loop(scheme, seed, sample, estimand, correction, more, count):
    fitted = fit(sample, f"nearest(estimand={estimand}, correction={correction}{more})")
    scheme = schemes(sample, np.random.default_rng(seed), count)[scheme]
    assert_agrees(SideBySide, fitted, scheme, count)


@pytest.mark.parametrize(
    "options",
    ["", "estimand=ate, correction=linear", "neighbors=4", "metric=propensity, caliper=0.1"],
)
@pytest.mark.parametrize(("dimension", "levels"), [(1, None), (4, None), (1, 30)])
def test_the_lanes_settle_nearly_all_themselves(left_open, options, dimension, levels):
    sample = random_sample(2, 400, dimension, levels)
    assert_agrees(SideBySide, fit(sample, f"nearest({options})"), Pooled(400), 70)
    assert sum(left_open) <= 1  # one in 10,000 is expected


@pytest.mark.parametrize("options", ["", "estimand=ate, correction=matched-linear", "neighbors=2"])
@pytest.mark.parametrize("dimension", [1, 3])
def test_lists_that_run_out_are_settled_elsewhere(monkeypatch, left_open, options, dimension):
    monkeypatch.setattr(side_by_side, "_sufficient_length", lambda *_: 6)
    sample = random_sample(3, 300, dimension)
    scheme = ByArm(sample.n_control, sample.n_treated)
    assert_agrees(SideBySide, fit(sample, f"nearest({options})"), scheme, 70)
    assert 0 < sum(left_open) < 70


@pytest.mark.parametrize(("controls", "copies"), [(150, 256), (150, 70_000), (1, 200), (1, 3)])
def test_counts_that_overflow_are_settled_elsewhere(controls, copies):
    sample = random_sample(4, 400)
    treated, others = np.flatnonzero(sample.treatment), np.flatnonzero(~sample.treatment)
    crowd = np.repeat(treated[: 1 if controls > 1 else None], copies)
    rows = [np.r_[others[:controls], treated, crowd], np.arange(400), treated]
    assert_agrees(SideBySide, fit(sample), GivenResamples(rows), 3)


@pytest.mark.parametrize(("n", "controls"), [(3000, 4), (70_000, 1), (300, 299)])
def test_lopsided_arms(n, controls):
    rng = np.random.default_rng(5)
    sample = Sample(rng.normal(size=n), np.arange(n) >= controls, rng.random(n))
    assert_agrees(SideBySide, fit(sample), ByArm(controls, n - controls), 5)


@pytest.mark.parametrize("wrong", [-1, 200, 2**32, 2**32 + 5])
def test_a_wrong_row_number_is_named(wrong):
    rows = np.random.default_rng(0).integers(0, 200, (1400, 200))
    rows[1390, 7] = wrong
    with pytest.raises(InputError, match=f"resample 1390 holds the row number {wrong}\\."):
        fit(random_sample(6, 200)).reestimate(rows)


@given(
    seeds, st.sampled_from(["att", "atc"]), st.integers(1, 40), st.integers(1, 40), st.booleans()
)
def test_small_resamples_agree_with_the_plain_loop(seed, estimand, controls, treated, has_ties):
    sample = random_sample(seed, 150)
    if has_ties:  # some units lie midway between two others
        sample = replace(sample, covariates=np.random.default_rng(seed).permutation(150) * 0.1)
    fitted = fit(sample, f"nearest(estimand={estimand}, correction=oracle)")
    assert_agrees(SmallResamples, fitted, ByArm(controls, treated), 35)


def test_small_resamples_at_the_most_places():
    rng = np.random.default_rng(7)
    sample = Sample(rng.normal(size=65_000), np.arange(65_000) >= 64_900, rng.random(65_000))
    assert_agrees(SmallResamples, fit(sample), ByArm(3, 20), 40)


@given(
    seeds,
    st.integers(1, 6),
    st.sampled_from([None, 5]),
    st.integers(0, 1),
    st.integers(2, 70),
    st.booleans(),
)
def test_lists_hold_the_nearest_points(seed, dimension, levels, pool, length, by_tree):
    space = fit(random_sample(seed, 100, dimension, levels)).space
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lists, "_MOST_COMPARED", length if by_tree else 100)
        patch.setattr(search, "_FEWEST_REORDERED", 0)
        points, distances = lists.nearest_lists(space, pool, length)
    apart, listed = cdist(space.z[space.arm(1 - pool)], space.z), min(length, len(space.arm(pool)))
    assert distances[:, :listed] == pytest.approx(np.sort(apart[:, space.arm(pool)])[:, :listed])
    assert np.take_along_axis(apart, points[:, :listed], 1) == pytest.approx(distances[:, :listed])
    assert all(len(set(row)) == listed for row in points)
    assert np.isin(points, space.arm(pool)).all()
    assert np.isinf(distances[:, listed:]).all()


@pytest.mark.slow
@pytest.mark.long
def test_the_kernels_need_no_vector_instructions_and_stay_in_bounds(tmp_path):
    variables = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_BOUNDSCHECK": "1",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    files = [
        "tests/kernels/test_side_by_side.py",
        "tests/estimators/test_pairs.py",
        "tests/resampling/test_draws.py",
    ]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", "not slow", *files],
        env=os.environ | variables,
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-3000:]
