"""Files as their fields lay them out: flags for censoring, start-stop rows and imputations.

Where a value is said to be Kaplan and Meier's, it is from R's survfit with ATT weights from glm.
matchboot models censoring on the covariates, so its value is near that one.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import matchboot
from matchboot.core.errors import InputError
from matchboot.data.times import tied

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.core.errors.MatchbootWarning")

CASES = Path(__file__).parents[1] / "reference" / "cases" / "layouts"
TRIAL = pd.read_csv(CASES / "cnsr.csv")
REASONS = pd.read_csv(CASES / "censoring_reasons.csv")
INTERVALS = pd.read_csv(CASES / "start_stop.csv")
UNEQUAL = pd.read_csv(CASES / "unequal_imputations.csv")
# The right values here are near those of Kaplan and Meier. Their SEs are about 0.08.
NEAR = 0.01
OF_TRIAL = pytest.approx(-0.4476, abs=NEAR)


def estimate(data, **options):
    usual = {"outcome": "y", "treatment": "t", "covariates": "x"}
    usual |= {"estimator": "ipw", "methods": "plug-in"}
    if isinstance(data, str):
        data = CASES / data
    return matchboot.estimate(data, **usual | options)


def said(result, code):
    return [diagnostic for diagnostic in result.diagnostics if diagnostic.code == code]


def severities(result, code):
    return [diagnostic.severity for diagnostic in said(result, code)]


def trial(name, status, **options):
    data = TRIAL.drop(columns="CNSR").assign(**{name: status})
    return estimate(data, outcome=name, time="AVAL", horizon=365, **options)


@pytest.mark.parametrize(
    ("name", "status"),
    [
        ("CNSR", TRIAL.CNSR),
        ("PFSCNSR", TRIAL.CNSR * (1 + TRIAL.index % 3)),
        ("censored", TRIAL.CNSR.map({0: "No", 1: "Yes"})),
        ("isCensored", TRIAL.CNSR == 1),
        ("os_censored", TRIAL.CNSR * 1.0),
    ],
)
def test_a_flag_for_censoring_is_read_as_one(name, status):
    result = trial(name, status)
    assert result.estimate == OF_TRIAL
    assert severities(result, "censoring-flag") == ["warning"]
    assert result.recommended


def test_the_warning_says_how_the_flag_was_read_and_how_to_confirm_it():
    (warning,) = said(trial("CNSR", TRIAL.CNSR), "censoring-flag")
    assert "is CNSR = 0, and censoring is 1. To confirm that, add --event 0" in warning.text
    assert not said(trial("CNSR", TRIAL.CNSR, event=0), "censoring-flag")
    assert trial("CNSR", 1 - TRIAL.CNSR, event=1).estimate == OF_TRIAL


@pytest.mark.parametrize(
    "name", ["cens", "Censor", "censoring", "os.cens", "alive", "survived", "death_censored_loss"]
)
def test_a_name_that_is_used_both_ways_needs_an_option(name):
    unclear = trial(name, TRIAL.CNSR)
    assert unclear.recommended is None
    assert "with --event 1 or --censored 1" in said(unclear, "event-or-censoring")[0].text
    named = trial(name, TRIAL.CNSR, censored=1)
    assert named.estimate == OF_TRIAL
    assert named.recommended


@pytest.mark.parametrize("name", ["status", "uncensored", "not_censored", "license_loss", "census"])
def test_other_names_mark_the_event(name):
    result = trial(name, 1 - TRIAL.CNSR)
    assert result.estimate == OF_TRIAL
    assert result.recommended


@pytest.mark.parametrize(
    ("name", "labels", "is_clear"),
    [
        ("status", {0: "Dead", 1: "Alive"}, False),
        ("cens", {0: "Censored", 1: "Died"}, True),
        ("censored", {0: "Censored", 1: "Died"}, True),
    ],
)
def test_value_labels_count_for_more_than_the_name(tmp_path, name, labels, is_clear):
    data = TRIAL.drop(columns="CNSR").assign(**{name: 1 - TRIAL.CNSR})
    pyreadstat.write_dta(data, tmp_path / "a.dta", variable_value_labels={name: labels})
    result = estimate(tmp_path / "a.dta", outcome=name, time="AVAL", horizon=365)
    assert result.estimate == OF_TRIAL
    assert bool(result.recommended) == is_clear


def test_a_code_for_missing_is_not_silently_a_reason_for_censoring():
    status = TRIAL.CNSR.mask(TRIAL.index < 3, -9)
    assert "--missing CNSR=-9" in said(trial("CNSR", status), "missing-as-status")[0].text
    assert trial("CNSR", status, censored=[1, -9]).recommended


@pytest.mark.parametrize(
    "options",
    [
        {"outcome": "status", "censored": "Alive,Lost to follow-up"},
        {"outcome": "status", "censored": ["alive", "Lost to follow-up"], "event": "Dead"},
        {"outcome": "CNSR", "event": 0},
        {"outcome": "CNSR", "censored": [1, 2, 3]},
        {"outcome": "CNSR"},
    ],
)
def test_censoring_may_have_several_values(options):
    result = estimate(REASONS, time="days", horizon=365, **options)
    assert result.estimate == pytest.approx(-0.4112, abs=NEAR)
    assert result.recommended


def competing(**options):
    usual = {"outcome": "code", "treatment": "treat", "covariates": "age"}
    return estimate("competing.csv", **usual | {"time": "time", "horizon": 10} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "0, 1, 2, and it is not known which.*--censored VALUES"),
        ({"outcome": "state"}, "--censored VALUES"),
        ({"event": 1}, "beside the event it has 0, 2.*are competing events"),
        ({"event": 1, "censored": 1}, "both as --event and as --censored"),
        ({"censored": 7}, "none is '7'. Give one of them as --censored"),
        ({"censored": "0,1,2"}, "there is no event"),
        ({"censored": 0, "time": None, "horizon": None}, "Add --time"),
    ],
)
def test_statuses_that_are_not_explained_are_refused(options, message):
    with pytest.raises(InputError, match=message) as refusal:
        competing(**options)
    assert "leave the row out" not in str(refusal.value)


def test_the_advice_on_competing_events_gives_the_risk_of_any_event():
    data = pd.read_csv(CASES / "competing.csv").eval("y = code > 0")
    expected = estimate(data, treatment="treat", covariates="age", time="time", horizon=10)
    result = competing(censored=0)
    assert result.estimate == pytest.approx(expected.estimate)
    assert "Each of 1, 2 counts as the event" in said(result, "several-events")[0].text


@pytest.mark.parametrize(
    ("start", "stop"),
    [("tstart", "tstop"), ("_t0", "_t"), ("start", "stop"), ("entry", "time"), ("time0", "time")],
)
def test_start_stop_rows_are_not_recommended(start, stop):
    data = INTERVALS.drop(columns="id").rename(columns={"tstart": start, "tstop": stop})
    result = estimate(data, outcome="ev", time=stop, horizon=4)
    (failure,) = said(result, "start-stop-rows")
    assert (result.recommended, failure.subject) == (None, start)
    assert "is above 0 in 153 rows" in failure.text


@pytest.mark.parametrize(("name", "options"), [("id", {}), ("who", {"cluster_by": "who"})])
def test_intervals_are_seen_without_their_starts(name, options):
    data = INTERVALS.drop(columns="tstart").rename(columns={"id": name})
    result = estimate(data, outcome="ev", time="tstop", horizon=4, **options)
    assert "only the last of them ever has the event" in said(result, "start-stop-rows")[0].text


def test_the_remedy_for_start_stop_rows_works():
    with pytest.raises(InputError, match="start-stop rows"):
        estimate(INTERVALS, outcome="ev", time="tstop", horizon=4, id="id")
    last = INTERVALS.groupby("id").tail(1).drop(columns="tstart")
    result = estimate(last, outcome="ev", time="tstop", horizon=4, scale="rr")
    assert result.estimate == pytest.approx(0.2907 / 0.6466, abs=0.005)  # Surv(tstart, tstop, ev)
    assert result.recommended


@pytest.mark.parametrize(
    "column",
    [
        {"start": pd.Timestamp("1970-01-02") + pd.to_timedelta(TRIAL.index % 3, "D")},
        {"start": "2020-01-31"},
        {"entry": 2010 + TRIAL.index % 8},
        {"entry": TRIAL.index * 7},
        {"entry_age": 40 + TRIAL.index % 30},
        {"t0": TRIAL.index % 3 / 2},
        {"tstart": 0},
        {"id": TRIAL.index // 2},
        {"id": TRIAL.index // 20},
    ],
)
def test_dates_years_scores_and_clusters_are_no_intervals(column):
    data = TRIAL.assign(**column)
    assert estimate(data, outcome="CNSR", event=0, time="AVAL", horizon=365).recommended


def test_times_that_are_blank_for_the_living_cannot_be_dropped():
    options = {"outcome": "dead", "time": "days_to_death", "horizon": 1000}
    with pytest.raises(InputError, match=r"47 of the 47 rows with no event.*time of censoring"):
        estimate("blank_times.csv", **options)
    dropped = estimate("blank_times.csv", drop_missing=True, **options)
    assert severities(dropped, "times-missing-by-status") == ["failure"]
    with pytest.raises(InputError, match="time of censoring"):
        estimate("blank_times.csv", drop_missing=True, **options | {"horizon": 9000})
    data = pd.read_csv(CASES / "blank_times.csv")
    data["days_to_death"] = data.days_to_death.fillna(data.days_to_last_visit)
    assert estimate(data, **options).estimate == pytest.approx(-0.351, abs=NEAR)
    data.loc[data.index[data.dead == 0][:2], "days_to_death"] = np.nan
    assert estimate(data, drop_missing=True, **options).recommended


@pytest.mark.parametrize("form", ["double", "single", "single as text"])
def test_times_that_differ_by_rounding_tie(tmp_path, form):
    data = pd.read_csv(CASES / "roundoff.csv")
    expected = estimate(data, outcome="ev", time="rounded", horizon=2).estimate
    if form != "double":
        age = np.random.default_rng(0).uniform(55, 70, len(data))
        data["years"] = (age + data.rounded).astype("float32") - age.astype("float32")
    if form == "single as text":
        data.to_csv(tmp_path / "a.csv", index=False)
        data = tmp_path / "a.csv"
    result = estimate(data, outcome="ev", time="years", horizon=2)
    assert result.estimate == pytest.approx(expected)
    assert expected == pytest.approx(-0.059, abs=NEAR)
    assert "only by rounding" in said(result, "rounded-times")[0].text


def test_close_times_in_a_large_sample_do_not_run_together():
    times = np.random.default_rng(0).uniform(0, 3, 500_000).astype(np.float32).astype(float)
    assert np.abs(tied(times, 2) - times).max() < 1e-4
    seconds = np.arange(10**6, 10**6 + 50.0)
    assert (tied(seconds, 10**6) == seconds).all()


def test_a_duration_keeps_its_own_unit():
    result = estimate("weeks.rds", outcome="ev", time="fu", horizon=52)
    assert result.estimate == pytest.approx(-0.4585, abs=NEAR)
    assert said(result, "time-unit")[0].text == "fu and the horizon are in weeks."


def test_a_duration_with_no_unit_is_plainly_in_days():
    data = TRIAL.assign(AVAL=pd.to_timedelta(TRIAL.AVAL, "D"))
    result = estimate(data, outcome="CNSR", event=0, time="AVAL", horizon=365)
    assert result.estimate == OF_TRIAL
    assert severities(result, "time-in-days") == ["warning"]
    assert "counts in days, and so does the horizon" in said(result, "time-in-days")[0].text


def test_999_among_ordinary_times_is_no_code():
    options = {"outcome": "death", "treatment": "treat", "covariates": "age", "time": "days"}
    assert not said(estimate("days.csv", horizon=1826, **options), "missing-code")
    data = pd.read_csv(CASES / "days.csv")
    data.loc[:60, "days"] = 999
    assert said(estimate(data, horizon=1826, **options), "missing-code")


def regression(data, covariates="x,z", **options):
    return estimate(data, covariates=covariates, estimator="regression", **options)


@pytest.mark.parametrize("name", [".imp", "_Imputation_", "imp", "copy"])
def test_imputations_of_unequal_size_are_pooled(name):
    data = UNEQUAL.rename(columns={".imp": name})
    result = regression(data, "x,bmi", imputation=name)
    assert (result.estimate, result.se) == pytest.approx((1.075395, 0.308104), abs=1e-5)
    assert "have 54 to 56 rows" in said(result, "unequal-imputations")[0].text
    if name != "copy":
        assert severities(regression(data, "x,bmi"), "stacked-imputations") == ["failure"]


def test_groups_of_different_units_are_no_imputations():
    data = UNEQUAL[UNEQUAL[".imp"] == 1].drop(columns=".imp")
    groups = 1 + (np.arange(len(data)) > 22)
    with pytest.raises(InputError, match="do not look like copies of the same units"):
        regression(data.assign(site=groups), "x,bmi", imputation="site")
    assert not said(regression(data.assign(imp=groups), "x,bmi"), "stacked-imputations")


def test_there_may_be_a_thousand_imputations_and_no_more():
    data = pd.DataFrame({"imp": np.repeat(np.arange(1, 1002), 4), "t": [0, 1] * 2002})
    with pytest.raises(InputError, match="1,001 imputations, and there may be 1,000"):
        estimate(data.assign(x=data.index % 4, y=data.index % 3), imputation="imp")


@pytest.mark.parametrize(("file", "column"), [("mids.rds", ".imp"), ("wide.dta", "_mi_m")])
def test_imputations_that_are_not_stacked_are_read(file, column):
    result = regression(file, imputation=column)
    assert result.estimate == pytest.approx(1.315487, abs=1e-6)  # the mean of R's three lm fits
    matched = estimate(file, covariates="x,z", imputation=column).matched_data()
    assert matched.groupby(column).z.count().to_dict() == {1: 60, 2: 60, 3: 60}
    with pytest.raises(InputError, match=f"3 imputations of z. .* add --imputation {column}"):
        regression(file)
    for option in ("drop_missing", "missing_indicators"):
        assert severities(regression(file, **{option: True}), "unused-imputations") == ["failure"]
    assert regression(file, "x").recommended
    assert regression(file, "x", imputation=column).n_imputations == 3


def test_the_style_wide_is_read_from_text_and_from_a_data_frame(tmp_path):
    frame = pd.read_stata(CASES / "wide.dta")
    frame.to_csv(tmp_path / "wide.csv", index=False)
    for data in (frame, tmp_path / "wide.csv"):
        result = regression(data, "x,Z", imputation="_mi_m")
        assert result.estimate == pytest.approx(1.315487, abs=1e-6)
        matched = estimate(data, covariates="x,Z", imputation="_mi_m").matched_data()
        assert matched.groupby("_mi_m").z.count().to_dict() == {1: 60, 2: 60, 3: 60}


def test_statas_styles_give_one_answer():
    options = {"treatment": "w", "covariates": "age,bmi,smoke"}
    wide = regression("wide_as_mlong.dta", imputation="_mi_m", **options)
    mlong = regression("mlong.dta", imputation="_mi_m", **options)
    assert (wide.estimate, wide.se) == pytest.approx((mlong.estimate, mlong.se))
    with pytest.raises(InputError, match=r"stacked imputations. .* add --imputation _mi_m"):
        regression("mlong.dta", **options)
    dropped = regression("mlong.dta", drop_missing=True, **options)
    assert "marks 3 stacked imputations" in said(dropped, "stacked-imputations")[0].text


def test_mices_result_is_its_long_form_for_every_type_of_column():
    options = {"covariates": "x,g,k,smokes,skipped", "imputation": ".imp", "drop_missing": True}
    mids = regression("factors.RData", **options)
    long = regression("factors.csv", **options)
    assert (mids.estimate, mids.se) == pytest.approx((long.estimate, long.se))


@pytest.mark.parametrize("by", ["sex,site", ["sex", "site"]])
def test_several_columns_make_subgroups(by):
    data = pd.read_csv(CASES / "subgroups.csv")
    results = {result.subgroup: result for result in estimate("subgroups.csv", by=by)}
    assert len(results) == 4
    expected = estimate(data.query("sex == 'm' and site == 'a'")).estimate
    assert results["sex = m, site = a"].estimate == pytest.approx(expected)


def test_a_name_with_a_comma_stays_one_column():
    data = pd.read_csv(CASES / "subgroups.csv")
    results = estimate(data.assign(**{"sex,site": data.sex}), by="sex,site")
    assert [result.subgroup for result in results] == ["sex,site = f", "sex,site = m"]
    with pytest.raises(InputError, match="This option takes one column"):
        estimate(data, cluster_by="sex,site")
    with pytest.raises(InputError, match="'y' is given as the outcome and as the subgroups"):
        estimate(data, by="sex,y")


def test_a_column_with_a_caliper_may_not_be_missing():
    options = {"estimator": 'pairs(caliper="x:1")', "methods": None, "missing_indicators": True}
    with pytest.raises(InputError, match="cannot stand in for x, since a column with a caliper"):
        estimate("missing_caliper.csv", **options)
