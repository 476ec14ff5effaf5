"""Several horizons, competing events, hazard ratios, censoring that bends, and several arms."""

import numpy as np
import pandas as pd
import pytest
from benchmarks import cohorts

import matchboot
from matchboot import InputError
from support import assert_mean

pytestmark = [
    pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]

ESTIMATORS = [
    None,
    "balancing(blind=true, estimand=ate)",
    "pairs",
    "ipw(estimand=ato)",
    "aipw",
    "kernel",
    "nearest(correction=matched-linear)",
    "nearest(correction=series)",
    "nearest(correction=learned)",
]


def estimate(design, n=600, seed=0, change=lambda frame: frame, **options):
    frame = change(design(np.random.default_rng(seed), n))
    return matchboot.estimate(frame, **cohorts.ROLES | cohorts.CALLS[design] | options)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_horizons_share_their_weights_and_the_curves_pass_through_each_estimate(estimator):
    results = estimate(cohorts.competing, horizon=[3, 1, 5], estimator=estimator)
    assert [result.horizon for result in results] == [3, 1, 5]
    near = 1e-4 if "series" in str(estimator) else 1e-9  # A series has a weak ridge.
    for result in results:
        assert np.allclose(result.implied_weights, results[0].implied_weights)
        row = results[0].curves.loc[result.horizon]
        assert row.control - row.treated == pytest.approx(result.estimate, abs=near)
        assert 1 - row.control == pytest.approx(result.risks["control"].risk, abs=near)
        assert row.control_lower < row.control < row.control_upper


def test_pooled_curves_pass_through_the_pooled_estimates_and_have_wider_bands():
    def impute(frame):
        rng = np.random.default_rng(1)
        copies = [frame.assign(copy=m, age=frame.age + rng.normal(size=600)) for m in (1, 2, 3)]
        return pd.concat(copies, ignore_index=True)

    results = estimate(cohorts.reversal, change=impute, imputation="copy", horizon=[2, 5])
    for result in results:
        row = result.curves.loc[result.horizon]
        assert row.control - row.treated == pytest.approx(result.estimate, abs=1e-9)
    parts = [part.curves.loc[5] for part in result.imputations]
    within = np.mean([part.control_upper - part.control_lower for part in parts])
    assert row.control_upper - row.control_lower > within


def test_with_no_censoring_among_the_pairs_a_risk_is_their_plain_share():
    def censor_the_youngest_controls(frame):
        frame = frame.assign(time=frame.time.where(frame.status == 1, 9))
        is_far = (frame.treat == 0) & (frame.age < -1)
        return frame.assign(
            age=frame.age - 3 * is_far,
            time=frame.time.mask(is_far & (frame.smokes == 1), 0.5),
            status=frame.status.mask(is_far & (frame.smokes == 1), 0),
        )

    options = {"change": censor_the_youngest_controls, "estimator": "pairs(caliper=0.1)"}
    result = estimate(cohorts.subgroup, **options)
    rows = result.matched_data().query("treat == 0")
    assert not (rows.time == 0.5).any()
    assert result.risks["control"].risk == pytest.approx((rows.time <= 5).mean())


@pytest.mark.parametrize("design", cohorts.CALLS, ids=lambda design: design.__name__)
@pytest.mark.slow
def test_the_default_is_unbiased_and_its_interval_covers(design):
    """``python -m benchmarks clinical_coverage`` does the same with more samples."""
    lines = [estimate(design, 2000, seed, estimator="balancing").best_line for seed in range(25)]
    truth = cohorts.truth(design)
    assert_mean([line.estimate for line in lines], truth)
    assert sum(line.lower < truth < line.upper for line in lines) >= 20  # 0.95 less 3 SEs


def test_a_fixed_end_of_the_study_gets_its_assumption_stated():
    result = estimate(cohorts.fixed_end, 4000)
    assert result.recommended
    assert result.lower < cohorts.truth(cohorts.fixed_end) < result.upper
    assert "assumes that year multiplies the hazard by the same factor" in " ".join(result.warnings)
    assert not estimate(cohorts.subgroup, 4000).has("late-entrants")


@pytest.mark.parametrize("seed", [186, 276])
def test_a_year_that_all_but_fixes_the_time_of_censoring_lets_its_model_converge(seed):
    assert estimate(cohorts.fixed_end, 800, [2027, seed], estimator="ipw").has("late-entrants")


def test_a_hazard_ratio_that_changes_is_named():
    def delay(frame):
        return frame.assign(time=frame.time.mask(frame.treat == 1, 2 * np.sqrt(frame.time)))

    changing = estimate(cohorts.proportional, change=delay, estimator="ipw")
    assert "not constant: it rises over time" in " ".join(changing.warnings)
    steady = [estimate(cohorts.proportional, seed=seed, estimator="ipw") for seed in range(10)]
    assert sum(result.has("hazards-not-proportional") for result in steady) <= 1


def test_the_e_value_of_a_hazard_ratio_is_that_of_a_common_outcome():
    result = estimate(cohorts.proportional, estimator="ipw")
    ratio = (1 - 0.5 ** np.sqrt(1 / result.estimate)) / (1 - 0.5 ** np.sqrt(result.estimate))
    assert result.e_value.estimate == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))


@pytest.mark.parametrize("estimator", ["balancing", "ipw"])
def test_every_comparison_is_for_the_units_of_all_arms(estimator):
    frame = cohorts.three_arms(np.random.default_rng(0), 3000)
    results = estimate(cohorts.three_arms, 3000, treated=None, estimator=estimator)
    for result in results:
        assert result.population == "units with any value of treat"
        stage = result.balance.loc["stage"]
        assert stage.control_before == pytest.approx(frame.stage[frame.treat == 0].mean())
        assert stage.control_after == pytest.approx(frame.stage.mean(), abs=0.06)
    truth = cohorts.truth(cohorts.three_arms)
    assert results[0].lower < truth < results[0].upper
    of_pair = estimate(cohorts.three_arms, 3000, population="pair", estimator=estimator)
    assert of_pair.upper < truth


def test_arms_that_cannot_stand_for_the_others_are_not_recommended():
    result = estimate(cohorts.three_arms, change=lambda f: f.assign(age=f.age + 9 * (f.treat == 2)))
    assert result.recommended is None
    assert result.has("population-out-of-reach")


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        (cohorts.proportional, {"estimator": "regression"}, "regression .* no hazard ratio"),
        (cohorts.proportional, {"time": None}, "--scale hr needs --time"),
        (cohorts.proportional, {"estimator": "ipw(effect_scale=rr)"}, "--scale hr"),
        (cohorts.proportional, {"estimator": "pairs", "sensitivity": 2}, "Rosenbaum"),
        (cohorts.reversal, {"horizon": [2, -1]}, "above 0"),
        (cohorts.reversal, {"horizon": [2, 900]}, "horizon of 900"),
        (cohorts.reversal, {"horizon": [5, 1e-6], "scale": "rr"}, "At the horizon 1e-06"),
        (cohorts.three_arms, {"estimand": "att"}, "--estimand ate"),
        (cohorts.three_arms, {"trim": 0.1}, "--trim"),
        (cohorts.three_arms, {"control": None}, "--control"),
    ],
)
def test_what_is_not_right_is_refused_by_name(design, options, message):
    with pytest.raises(InputError, match=message):
        estimate(design, **options)
