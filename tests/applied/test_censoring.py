"""Times to an event, some of them censored."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import matchboot
from matchboot import InputError
from matchboot.study.catalog import from_label
from support import REFERENCE, assert_mean

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")

DATA = pd.read_csv(REFERENCE / "applied-data.csv").join(pd.read_csv(REFERENCE / "paper-data.csv"))
R = pd.read_csv(REFERENCE / "paper.csv", index_col="case").value
TIMES = [("time", "died"), ("years", "died_in_year")]
ARMS = [(0, "control"), (1, "treated")]


def estimate(data=DATA, **options):
    usual = {"outcome": "died", "treatment": "treat", "covariates": "age,income"}
    timed = {"time": "time", "horizon": 5, "estimator": "ipw", "methods": "plug-in"}
    return matchboot.estimate(data, **usual | timed | options)


def at_each_year(curves, arm):
    return [curves[arm].asof(year) for year in range(1, 6)]


@pytest.mark.parametrize(("time", "event"), TIMES)
def test_with_nothing_to_adjust_for_the_curves_are_those_of_survfit(time, event):
    """The one covariate is constant in each arm, and the score is given."""
    frame = DATA.assign(arm=DATA.treat, even=0.5)
    options = {"outcome": event, "time": time, "covariates": "arm", "score": "even"}
    found, area = estimate(frame, **options), estimate(frame, **options, scale="rmst")
    for arm, name in ARMS:
        expected = [R[f"{time} {arm} {year}"] for year in range(1, 6)]
        assert at_each_year(found.curves, name) == pytest.approx(expected, abs=1e-9)
    assert found.estimate == pytest.approx(R[f"{time} 0 5"] - R[f"{time} 1 5"], abs=1e-9)
    assert area.estimate == pytest.approx(R[f"{time} 1 area"] - R[f"{time} 0 area"], abs=1e-9)


@pytest.mark.parametrize(("time", "event"), TIMES)
def test_adjusted_curves_are_near_those_from_coxph(time, event):
    """Ours fits the censoring on two scores, by epoch. Either curve's SE is about 0.04."""
    found = estimate(outcome=event, time=time)
    for arm, name in ARMS:
        expected = [R[f"adjusted {time} {arm} {year}"] for year in range(1, 6)]
        assert at_each_year(found.curves, name) == pytest.approx(expected, abs=0.012)


@pytest.mark.parametrize("estimator", ["nearest(correction=linear)", "aipw"])
def test_corrected_curves_show_the_estimate(estimator):
    options = {"outcome": "died_in_year", "time": "years", "estimator": estimator}
    risk, area = estimate(**options, scale="rr"), estimate(**options, scale="rmst")
    ends, gaps = 1 - risk.curves.iloc[-1], area.curves.treated - area.curves.control
    assert ends.treated / ends.control == pytest.approx(risk.estimate)
    assert gaps.loc[:4].sum() == pytest.approx(area.estimate)


@pytest.mark.parametrize("estimator", [None, "pairs", "aipw"])
@pytest.mark.parametrize("scale", ["rd", "rr"])
def test_with_no_censoring_it_is_the_answer_of_the_0_1_outcome(estimator, scale):
    frame = DATA.assign(time=DATA.time.where(DATA.died == 1, 5))
    frame["by_then"] = frame.died * (frame.time <= 5)
    options = {"estimator": estimator, "scale": scale, "methods": None}
    plain = estimate(frame, outcome="by_then", time=None, horizon=None, **options)
    timed = estimate(frame, **options)
    assert timed.se is not None
    assert timed.methods == plain.methods


@pytest.mark.parametrize("times", ["exact", "years"])
def test_the_working_outcome_has_the_true_mean_and_the_known_outcomes_do_not(times):
    sample = from_label("dgp", f"survival(n=40000, times={times})").draw(np.random.default_rng(0))
    own, known = sample.treatment, sample.extras["_known"]
    errors = (sample.outcome - sample.means[:, 1])[own]
    noise = errors.std() / own.sum() ** 0.5
    assert abs(errors.mean()) < 4 * noise
    assert sample.extras["_observed"][own & known].mean() - sample.means[own, 1].mean() > 8 * noise


@pytest.mark.parametrize("options", ["hazard=curved", "summary=rmst", "summary=rmst, times=years"])
def test_the_design_knows_its_truth(options):
    design = from_label("dgp", f"survival(n=100000, effect=-0.4, censoring=none, {options})")
    sample = design.draw(np.random.default_rng(0))
    assert_mean(sample.effects[sample.treatment], sample.truth["att"])
    assert_mean(sample.outcome - np.choose(sample.treatment, sample.means.T), 0)


@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.sampled_from([0.25, 12, 365.25]), st.integers(0, 99))
def test_neither_the_unit_of_time_nor_the_order_of_rows_matters(unit, seed):
    other = DATA.assign(time=DATA.time * unit).sample(frac=1, random_state=seed)
    found = estimate(other, horizon=5 * unit, scale="rmst")
    assert found.se / unit == pytest.approx(estimate(scale="rmst").se)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": DATA.assign(time=DATA.time.mask(DATA.index == 7, -2))}, "7, column 'time'.*-2"),
        ({"horizon": 1000}, "--horizon"),
        ({"horizon": None}, "--horizon"),
        ({"horizon": -1}, "horizon"),
        ({"time": None}, "--time"),
        ({"time": None, "horizon": None, "scale": "rmst"}, "--time"),
        ({"scale": "or"}, "rd, rr, rmst or hr"),
        ({"data": DATA.assign(died=DATA.died * (1 + DATA.event)), "event": 1}, "competing events"),
        ({"outcome": "y"}, "'y'"),
        ({"estimator": "pairs", "sensitivity": 2}, "Rosenbaum"),
    ],
)
def test_what_is_not_right_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        estimate(**options)
