"""What ``estimate`` stars, and what it warns of."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import matchboot
from matchboot.study.catalog import from_label

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")


def frame_of(label, seed=0):
    sample = from_label("dgp", label).draw(np.random.default_rng(seed))
    columns = pd.DataFrame(sample.covariates, columns=sample.names)
    return columns.assign(y=sample.outcome, w=sample.treatment)


def estimate(frame, **options):
    return matchboot.estimate(
        frame, outcome="y", treatment="w", covariates=list(frame)[:-2], **options
    )


LEARNED = "nearest(correction=learned, neighbors=auto)"
LINEAR = frame_of("linear(n=600)")


def test_the_default_shows_both_estimates_and_recommends_the_bias_aware_one():
    frame = frame_of("kang-schafer")
    both, linear, learned = (
        estimate(frame, estimator=label)
        for label in (None, "nearest(correction=matched-linear)", "balancing")
    )
    assert both.methods[:2] == [
        replace(linear.methods[0], recommended=False),
        learned.recommended_interval,
    ]
    assert both.lower < 0 < both.upper  # the true effect
    assert abs(both.estimate) < abs(linear.estimate) / 2
    frame_, in_json = both.to_frame(), both.to_dict()["methods"]
    assert list(frame_.method[frame_.recommended]) == ["bias-aware"]
    assert [line["method"] for line in in_json if line["recommended"]] == ["bias-aware"]
    assert 0 < both.bias_aware.se == both.se <= (both.upper - both.lower) / (2 * 1.96)
    assert both.has("not-linear")
    assert estimate(frame, methods="bias-aware").recommended_interval == both.recommended_interval


@pytest.mark.slow
@pytest.mark.long
def test_a_linear_outcome_is_seldom_called_curved():
    called = [
        any(
            "not linear" in text
            for text in estimate(frame_of("linear(n=300)", seed), methods="abadie-imbens").warnings
        )
        for seed in range(200)
    ]
    assert np.mean(called) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 200)  # a test at the 5% level


@pytest.mark.parametrize(
    ("estimator", "assumption"),
    [
        ("nearest(correction=matched-linear)", "outcome is linear"),
        ("nearest(correction=constant, metric=propensity)", "logit is linear"),
        ("pairs(order=data)", "pairs are close"),
        ("aipw", "outcome or the treatment"),
    ],
)
def test_a_named_estimator_runs_alone_and_says_what_it_assumes(estimator, assumption):
    result = estimate(LINEAR, estimator=estimator)
    assert (result.recommended_interval.estimator, result.bias_aware) == (estimator, None)
    assert result.recommended_interval.method == result.recommended
    assert assumption in result.reason


@pytest.mark.parametrize(
    ("estimator", "method", "message"),
    [
        ("nearest", "m-out-of-n(gamma=0.3, resamples=2)", "in its smaller arm"),
        ("nearest", "subsampling(gamma=0.35)", "in its smaller arm"),
        ("nearest", "m-out-of-n(gamma=0.7, resamples=2)", "only 2 resamples"),
        ("aipw", "m-out-of-n(gamma=0.8, resamples=60)", "in its smaller arm"),
        ("ipw", "efron(interval=percentile, resamples=60)", "at least 200"),
        ("nearest(correction=series)", "m-out-of-n(gamma=auto)", "21% too small"),
        ("nearest", "plug-in", "consistent bias correction"),
    ],
)
def test_a_doubtful_case_is_not_starred(estimator, method, message):
    result = estimate(LINEAR, estimator=estimator, methods=method)
    assert (result.recommended, result.to_dict()["recommended_interval"]) == (None, None)
    assert any(message in text for text in result.warnings)
    assert "No interval is recommended" in str(result)


@pytest.mark.parametrize("method", ["m-out-of-n(gamma=0.8)", "m-out-of-n(gamma=auto)", "weighted"])
def test_the_same_methods_are_starred_where_they_suit(method):
    result = estimate(LINEAR, estimator="nearest(correction=linear)", methods=method)
    assert (result.recommended, result.warnings) == (method, [])


def test_few_events_get_a_warning_and_keep_the_star():
    events = LINEAR.groupby("w").cumcount() < np.where(LINEAR.w, 3, 40)
    result = estimate(LINEAR.assign(y=events))
    assert any(f"only 3 of {LINEAR.w.sum()} treated" in text for text in result.warnings)
    assert result.recommended_interval.method == "bias-aware"


def test_an_se_of_zero_is_no_interval():
    frame = pd.concat([LINEAR.assign(y=0), LINEAR[~LINEAR.w][:1].assign(x1=40.0, y=1)])
    result = estimate(frame, estimator="nearest", methods=["abadie-imbens", "weighted"])
    assert all(one.lower is None and "is 0" in one.error for one in result.methods)
    assert result.recommended_interval is None
    # No event in N1 units allows a risk of 3/N1.
    assert estimate(frame).upper > 2.5 / LINEAR.w.sum()


def test_a_few_controls_that_carry_the_estimate_get_a_warning():
    frame = LINEAR[["x1", "y", "w"]].assign(x1=LINEAR.x1 + 3 * LINEAR.w)
    result = estimate(frame)
    share = result.weights[~frame.w].max() / frame.w.sum()
    assert any(
        f"A few controls carry the estimate: one has {share:.0%}" in t for t in result.warnings
    )
    assert result.recommended == "bias-aware"


def test_variance_ratios_and_gaps_between_the_distribution_functions():
    frame = LINEAR.assign(x2=LINEAR.x2.round())
    result = estimate(frame, estimator="nearest")
    treated, controls, matched = frame[frame.w], frame[~frame.w], frame.loc[result.matches().match]
    for name in ("x1", "x2"):
        row, weights = result.balance.loc[name], result.weights[~frame.w]
        assert (row.cdf_gap_before, row.cdf_gap_after) == pytest.approx(
            [stats.ks_2samp(treated[name], other[name]).statistic for other in (controls, matched)]
        )
        assert (row.variance_ratio_before, row.variance_ratio_after) == pytest.approx(
            [treated[name].var() / np.cov(controls[name], aweights=w) for w in (None, weights)]
        )


@pytest.mark.parametrize("controls", [1, 2, 5])
def test_a_tiny_arm_gets_a_warning_and_under_three_units_no_learned_star(controls):
    result = estimate(pd.concat([LINEAR[LINEAR.w], LINEAR[~LINEAR.w][:controls]]))
    assert any("A few units carry the estimate" in text for text in result.warnings)
    assert (result.recommended is None) == (controls < 3)


def test_rounding_error_is_not_a_curve():
    result = estimate(LINEAR.assign(y=LINEAR.x1 + 2 * LINEAR.x2 + LINEAR.w))
    assert not any("not linear" in text for text in result.warnings)


@pytest.mark.parametrize(("column", "name"), [("y", "the outcome"), ("x2", "x2")])
def test_one_wild_value_is_named(column, name):
    frame = LINEAR.copy()
    frame.loc[7, column] = 1e6
    assert any(f"One value of {name}, 1e+06" in text for text in estimate(frame).warnings)
