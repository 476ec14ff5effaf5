"""``reestimate``, and the bootstraps' intervals."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import twins
from matchboot import InputError, Sample
from matchboot.core.errors import Unworkable
from matchboot.resampling import repeat
from matchboot.resampling.strata import ByArm
from support import apply, assert_mean, fit, random_sample


@given(
    st.integers(0, 10**6),
    st.sampled_from(["att", "atc", "ate"]),
    st.integers(1, 2),
    st.lists(st.integers(0, 150), max_size=6),
)
def test_reestimate_takes_rows_of_any_length_in_any_order(seed, estimand, dimension, sizes):
    sample, rng = random_sample(seed, dimension=dimension), np.random.default_rng(seed)
    fitted, z = (
        fit(sample, f"nearest(estimand={estimand})"),
        twins.coordinates(sample, "inverse-variance"),
    )
    rows = [rng.integers(0, sample.n, size) for size in sizes]
    expected = [
        twins.nearest(sample.take(r), fitted.estimator, z[r])
        if len(set(sample.treatment[r])) == 2
        else np.nan
        for r in rows
    ]
    assert fitted.reestimate(rows) == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("label", ["nearest", "nearest(correction=linear)", "pairs(order=random)"])
def test_reestimate_needs_no_plain_loop_and_takes_what_users_have(label, monkeypatch):
    monkeypatch.setattr(repeat.PlainLoop, "repeat_on", None)
    fitted, rows = (
        fit(random_sample(0), label),
        np.random.default_rng(0).integers(0, 60, (5000, 60)),
    )
    first = fitted.reestimate(rows)
    assert np.isfinite(first).all()
    for form in (
        rows.astype(np.uint8),
        np.asfortranarray(rows),
        rows.tolist(),
        pd.DataFrame(rows),
        iter(rows),
    ):
        assert (fitted.reestimate(form) == first).all()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[0, 1], [2, 60]], "resample 1 holds the row number 60. .* 0 to 59"),
        (np.array([[0, -1]]), "row number -1"),
        (np.ones((2, 60)), "type float64"),
        (np.ones((2, 60), bool), "type bool"),
        (np.arange(60), r"write \[rows\]"),
    ],
)
def test_reestimate_refuses_what_is_not_row_numbers(rows, message):
    with pytest.raises(InputError, match=message):
        fit(random_sample(0)).reestimate(rows)


@pytest.mark.parametrize(
    ("estimator", "method"),
    [
        ("nearest(correction=linear)", "m-out-of-n(gamma=0.8, "),
        ("nearest", "m-out-of-n(gamma=auto, "),
        ("nearest(correction=linear)", "weighted("),
        ("nearest", "wild(weights=mammen, "),
        ("aipw", "efron(center=mean, "),
        ("regression", "subsampling(gamma=0.8, "),
        *(("pairs", f"{name}(") for name in ("paired", "treatment", "separate", "sample")),
    ],
)
def test_the_intervals_share_their_resamples_and_follow_the_formulas(estimator, method):
    fitted = fit(random_sample(0, n=200), estimator)
    normal, basic, percentile, studentized = (
        apply(fitted, f"{method}resamples=100, interval={kind})")
        for kind in ("normal", "basic", "percentile", "studentized")
    )
    assert normal.intervals is None
    for other in (basic, percentile, studentized):
        assert other.draws == pytest.approx(normal.draws)
    low, high = np.quantile(normal.draws, [0.1, 0.9])
    assert basic.intervals(0.8) == pytest.approx(fitted.estimate - np.array([high, low]))
    assert percentile.intervals(0.8) == pytest.approx(fitted.estimate + np.array([low, high]))


@pytest.mark.parametrize(
    ("method", "scheme", "inflation"),
    [
        ("efron(", ByArm(100, 100), 1),
        ("m-out-of-n(gamma=0.74, ", ByArm(25, 25), 1),
        ("subsampling(gamma=0.74, ", ByArm(25, 25, with_replacement=False), 4 / 3),
    ],
)
def test_the_studentized_interval_follows_its_formula(method, scheme, inflation):
    drawn = random_sample(0, n=200)
    sample = Sample(drawn.outcome, np.arange(200) % 2, drawn.covariates)
    fitted = fit(sample, "regression")
    (batch,) = scheme.draw(sample, fitted.order, 40, np.random.default_rng(0))
    resamples = (sample.take(r) for r in fitted.order[batch.units].reshape(40, -1))
    t, se = np.array([twins.stacked_equations(one, "regression", "att") for one in resamples]).T
    pivots = np.quantile((t - fitted.estimate) / se * inflation**0.5, [0.95, 0.05])
    found = apply(fitted, f"{method}resamples=40, interval=studentized)").intervals(0.9)
    assert found == pytest.approx(fitted.estimate - pivots * fitted.se)


def test_studentising_mends_the_side_on_which_a_skewed_mean_misses():
    rng, w, below = np.random.default_rng(0), np.arange(60) % 2 == 0, []
    for seed in range(3000):
        fitted = fit(Sample(w * (rng.exponential(size=60) - 1), w, rng.random(60)), "pairs")
        upper = apply(fitted, "paired(interval=studentized, resamples=399)", seed).intervals(0.9)[1]
        below.append((upper < 0, fitted.estimate + 1.645 * fitted.se < 0))
    studentized, normal = np.array(below).T
    assert_mean(studentized, 0.05, slack=0.01)  # its error is of order 1/N
    assert normal.mean() > 0.05 + 4 * np.sqrt(0.05 * 0.95 / 3000) + 0.01


@pytest.mark.parametrize("name", ["efron", "weighted", "wild"])
def test_an_interval_from_quantiles_needs_draws(name):
    with pytest.raises(Unworkable, match="Give a number of resamples"):
        apply(fit(random_sample(0)), f"{name}(resamples=exact, interval=basic)")


def test_the_ordinary_bootstrap_draws_clusters():
    """With each unit copied four times, its clusters are the units of the sample before."""
    plain = random_sample(0, n=150)
    copies = plain.take(rows := np.repeat(np.arange(150), 4))
    copies.clusters = rows
    ours, theirs = (apply(fit(one, "regression"), "sample").draws ** 2 for one in (copies, plain))
    assert_mean(ours - theirs, 0)
