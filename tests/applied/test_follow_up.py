"""Censoring that goes with what is matched on, and follow-up that ends too soon."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import matchboot
from matchboot import InputError, Sample
from matchboot.core.follow_up import STAYING, followed
from matchboot.models.censoring import frailty
from matchboot.models.censoring.checks import check_follow_up
from matchboot.models.censoring.cox import Baseline
from matchboot.models.censoring.description import describe_censoring
from matchboot.models.censoring.risk_sets import RiskSets
from matchboot.models.censoring.staying import Epoch, Staying
from matchboot.models.censoring.working_outcome import with_working_outcome
from matchboot.study.catalog import from_label
from support import REFERENCE, assert_mean

pytestmark = [
    pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]

NOT_FOLLOWED = "not-followed-to-horizon"


def case(name):
    return pd.read_csv(REFERENCE / "cases" / f"{name}.csv")


def estimate(data, **options):
    usual = {"outcome": "died", "time": "time", "treatment": "t", "covariates": "x", "horizon": 5}
    return matchboot.estimate(data, **usual | options)


def failures(diagnostics):
    return {one.code: one.text for one in diagnostics if one.severity == "failure"}


def sites(seed, count, size, spread=0.8):
    """Return a sample, and its outcomes with no censoring. Risky sites lose more of the treated."""
    rng = np.random.default_rng(seed)
    site = np.arange(count).repeat(size)
    of_site = rng.uniform(-1.5, 1.5, count)[site]
    x = rng.normal(size=len(site))
    treated = rng.random(len(site)) < 0.5
    death = rng.exponential(7 * np.exp(-of_site - 0.3 * x))
    leaving = rng.exponential(10 * np.exp(-spread * np.where(treated, of_site, -of_site)))
    outcome, extras = followed(np.minimum(death, leaving), death <= leaving, 4, "risk")
    sample = Sample(outcome, treated, x, groups={"site": site}, extras=extras | {"risk": of_site})
    return sample, death <= 4


def error(sample, complete):
    errors = sample.outcome - complete
    return errors[sample.treatment].mean() - errors[~sample.treatment].mean()


def staggered(end=9, n=1500):
    """Units enter over eight years, and the study ends at a fixed date."""
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 8, n)
    treated = rng.integers(2, size=n)
    death = rng.exponential(10 + 10 * treated)
    leaving = np.minimum(end - entry, rng.exponential(30, n))
    columns = {
        "x": rng.normal(size=n),
        "t": treated,
        "time": np.minimum(death, leaving),
        "died": (death <= leaving) * 1,
        "year": 2010 + entry.astype(int),
        "date": pd.Timestamp("2010-01-01") + pd.to_timedelta((365 * entry).round(), "D"),
        "site": [f"s{code}" for code in (20 * entry).astype(int)],  # each enrolled for a short time
    }
    return pd.DataFrame(columns)


@pytest.mark.parametrize("estimator", ["nearest(exact=site)", "pairs(exact=site)"])
def test_censoring_that_differs_by_exact_stratum_is_allowed_for(estimator):
    """Within each site the arms have the same risk. Ignoring the site gives -0.2."""
    result = estimate(case("exact_censoring"), horizon=4, estimator=estimator)
    assert result.estimate == pytest.approx(0, abs=0.02)
    assert not failures(result.diagnostics)


def test_a_few_strata_are_as_a_category_among_the_covariates():
    sample = sites(0, count=4, size=100)[0]
    indicators = np.eye(4)[sample.groups["site"]]
    widened = replace(sample, covariates=np.c_[sample.covariates, indicators], names=())
    expected = with_working_outcome(widened).outcome
    assert with_working_outcome(sample, exact=["site"]).outcome == pytest.approx(expected)
    assert with_working_outcome(widened, exact=["site"]).outcome == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["exact", "category", "number", "score"])
def test_whatever_is_matched_on_removes_the_bias(route):
    before, after = [], []
    for seed in range(30):
        sample, complete = sites(seed, count=60, size=20)
        before.append(error(with_working_outcome(sample), complete))
        if route == "score":
            sample = replace(sample, score=1 / (1 + np.exp(-sample.extras["risk"])))
        options = {
            "exact": {"exact": ["site"]},
            "category": {"matched_on": ["site"]},
            "number": {"matched_on": ["risk"]},
            "score": {},
        }
        after.append(error(with_working_outcome(sample, **options[route]), complete))
    assert np.mean(before) < -0.04
    assert_mean(after, 0)


def test_what_tells_nothing_or_is_the_follow_up_itself_changes_nothing():
    sample = sites(0, count=10, size=30)[0]
    further = {"one": np.ones(sample.n), "days": sample.extras["_time"]}
    other = replace(sample, score=np.full(sample.n, 0.3), extras=sample.extras | further)
    working = with_working_outcome(other, exact=["one"], matched_on=["x1", "days"])
    assert np.array_equal(working.outcome, with_working_outcome(sample).outcome)


def test_large_strata_with_tied_times_get_their_own_kaplan_meier():
    shares = np.linspace(0.1, 0.7, 12)
    censored = (np.arange(1000) < 1000 * shares[:, None]).ravel()
    strata = np.arange(12).repeat(1000)
    time = np.where(censored, 1.0, 2.0)
    chances = frailty.staying_with_frailty(np.empty((12_000, 0)), time, censored, strata)
    expected = 1 - shares[strata]
    assert np.exp(-chances.log_inverse_before(time))[~censored] == pytest.approx(
        expected[~censored], abs=0.005
    )


def test_one_unit_with_no_chance_of_staying_does_not_crowd_out_the_others():
    time = np.r_[np.full(100, 1.0), np.full(1000, 2.0), np.full(1000, 3.0)]
    risk = np.r_[np.ones(2099), 1e6]
    staying = Staying([Epoch(Baseline(np.array([1.0]), np.array([0, 0.05])), risk)])
    no_unit = np.zeros(2100, dtype=bool)
    risk_sets = RiskSets(np.array([2.0]), time, time == 2, no_unit, np.ones(2100), staying)
    assert risk_sets.events / risk_sets.at_risk == pytest.approx(1000 / (1999 + 100))


def test_the_frailty_model_has_its_gradient_and_finds_the_truth(monkeypatch):
    minimize = optimize.minimize

    def checking(loss, start, **options):
        expected = optimize.approx_fprime(start, lambda at: loss(at)[0], 1e-6)
        assert loss(start)[1] == pytest.approx(expected, abs=0.01)
        return minimize(loss, start, **options)

    monkeypatch.setattr(optimize, "minimize", checking)
    rng = np.random.default_rng(0)
    strata = np.arange(2000).repeat(4)
    z = rng.normal(size=(8000, 1))
    leaving = rng.exponential(np.exp(-0.5 * z[:, 0]) / rng.gamma(2, 1 / 2, 2000)[strata])
    slopes, shape = frailty._frailty_model(z, np.minimum(leaving, 1), leaving < 1, strata)
    assert slopes[0] == pytest.approx(0.5, abs=0.08)  # four SEs
    assert shape == pytest.approx(2, abs=0.5)


def test_strata_too_small_to_show_their_censoring_are_a_failure_if_it_matters():
    def check(spread):
        sample = with_working_outcome(sites(0, 3000, 3, spread)[0], exact=["site"])
        return failures(check_follow_up(sample, None))

    assert "too few units to show each one's chance" in check(0.8)["censoring-in-small-strata"]
    assert not check(0)


def test_the_description_names_what_the_model_took():
    sample = sites(0, count=40, size=10)[0]
    assert not list(describe_censoring(sample, "x1"))
    plain = ". ".join(describe_censoring(with_working_outcome(sample), "x1"))
    assert "Cox models in each arm on x1, with any steps" in plain
    assert "strata" not in plain

    scored = replace(sample, score=np.linspace(0.2, 0.8, sample.n))
    working = with_working_outcome(scored, exact=["site"], matched_on=["risk"])
    full = ". ".join(describe_censoring(working, "x1"))
    assert "on x1, as well as risk, the exact strata, the logit of the given score," in full
    assert "gamma frailty" in full


@pytest.mark.parametrize(
    "estimator", [None, pytest.param("pairs", marks=pytest.mark.slow), "ipw", "regression"]
)
def test_a_cohort_that_ends_before_the_horizon_takes_its_later_hazard_from_the_other(estimator):
    """In both cohorts, and at all times, the treated have half the controls' events."""
    result = estimate(case("late_entrants"), covariates="year", scale="rr", estimator=estimator)
    assert result.estimate == pytest.approx(0.5, abs=0.03)
    assert result.has("late-entrants")


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"covariates": "x,year"}, "late-entrants"),
        ({"covariates": "x,date"}, "late-entrants"),
        ({"estimator": 'pairs(caliper="year:1")'}, "late-entrants"),
        ({"covariates": "x,C(year)"}, NOT_FOLLOWED),
        ({"estimator": "nearest(exact=year, correction=linear)"}, NOT_FOLLOWED),
        ({"estimator": "nearest(exact=site, correction=none)"}, NOT_FOLLOWED),
    ],
    ids=str,
)
def test_late_entry_is_allowed_for_as_a_number_and_is_a_failure_as_a_category(options, code):
    options = {"estimator": "ipw", "methods": "plug-in"} | options
    result = estimate(staggered(), **options)
    assert result.has(code)
    assert bool(result.recommended) == (code != NOT_FOLLOWED)
    assert not estimate(staggered(end=13), **options).has(code)


def test_late_entrants_who_are_not_in_use_are_no_failure():
    frame = staggered()
    outcome, extras = followed(frame.time.to_numpy(), frame.died.to_numpy() == 1, 5, "risk")
    sample = with_working_outcome(Sample(outcome, frame.t, frame.year, extras=extras))
    assert not failures(check_follow_up(sample, (frame.year < 2014).to_numpy(float)))


def test_late_entry_that_no_model_sees_is_ordinary_censoring():
    result = estimate(staggered(), estimator="ipw", methods="plug-in")
    assert result.recommended
    assert result.estimate == pytest.approx(np.exp(-0.5) - np.exp(-0.25), abs=4 * result.se)


def with_dropout(seed, n, mean_stay, limit):
    """Return a sample whose follow-up ends by dropout, or at a limit that the entry sets."""
    rng = np.random.default_rng(seed)
    entry = rng.uniform(0, 8, n)
    treated = rng.random(n) < 0.5
    death = rng.exponential(10 + 10 * treated)
    leaving = np.minimum(limit(entry), rng.exponential(mean_stay, n))
    outcome, extras = followed(np.minimum(death, leaving), death <= leaving, 5, "risk")
    covariates = np.c_[rng.normal(size=n), entry]
    return with_working_outcome(Sample(outcome, treated, covariates, extras=extras))


@pytest.mark.parametrize(
    ("n", "mean_stay", "limit", "rate"),
    [
        (120, 6, lambda entry: 9 - entry, 0.95),
        (120, 6, lambda entry: 1 + entry, 0.95),
        (400, 4, lambda entry: 9 - entry, 0.95),
        (400, 8, lambda entry: np.where(abs(entry - 4) < 1, 1.5, 9), 0.95),
        (400, 4, lambda entry: 9, 0.02),
    ],
    ids=["small", "reversed", "dropout", "middle", "no limit"],
)
def test_a_limit_of_follow_up_is_told_from_dropout(n, mean_stay, limit, rate):
    samples = (with_dropout(seed, n, mean_stay, limit) for seed in range(20))
    failed = [NOT_FOLLOWED in failures(check_follow_up(sample, None)) for sample in samples]
    assert np.mean(failed) == pytest.approx(rate, abs=4 * np.sqrt(rate * (1 - rate) / 20))


def test_a_short_followed_year_in_the_middle_is_named():
    frame = staggered(end=13)
    is_cut = (frame.year == 2013) & (frame.time > 1.5)
    frame.loc[is_cut, ["time", "died"]] = [1.5, 0]
    result = estimate(frame, covariates="x,year", estimator="ipw", methods="plug-in")
    assert "with year = 2013 was followed beyond 1.5" in failures(result.diagnostics)[NOT_FOLLOWED]


def test_ordinary_censoring_seldom_fails():
    design = from_label("dgp", "survival(n=500)")
    samples = (design.draw(np.random.default_rng(seed)) for seed in range(30))
    assert sum(any(check_follow_up(sample, None)) for sample in samples) <= 3


def test_a_unit_that_stands_for_very_many_is_a_failure():
    sample = with_working_outcome(sites(0, count=10, size=30)[0])
    sample.extras[STAYING][sample.extras["_known"].argmax()] = 0.004
    assert "stands for 250" in failures(check_follow_up(sample, None))["heavy-censoring-weight"]


@pytest.mark.parametrize("estimator", ["nearest(correction=none)", "pairs"])
def test_matches_that_are_all_censored_are_a_failure(estimator):
    result = estimate(case("censored_matches"), estimator=estimator)
    assert result.recommended is None
    assert "Every control unit in use was censored" in failures(result.diagnostics)["all-censored"]


@pytest.mark.parametrize(
    ("name", "event", "horizon", "by_hand"),
    [("arm_dies_out", "ev", 10, 7.6875 - 4.125), ("all_die", "died", 5, 3.08125 - 4.4)],
)
def test_an_arm_whose_curve_reaches_zero_has_an_estimate(name, event, horizon, by_hand):
    """By Kaplan and Meier. With x in the models, the estimate moves by a little of its SE."""
    frame = case(name).assign(arm=lambda frame: frame.t, even=0.5)
    options = {"outcome": event, "horizon": horizon, "scale": "rmst", "estimator": "ipw"}
    options["methods"] = "plug-in"
    unadjusted = estimate(frame, covariates="arm", score="even", **options)
    assert unadjusted.estimate == pytest.approx(by_hand)
    assert estimate(frame, **options).estimate == pytest.approx(by_hand, abs=0.25)


def test_an_arm_whose_last_time_is_censored_before_the_horizon_is_refused():
    frame = case("all_die")
    frame.loc[frame.time == 4.5, "died"] = 0
    with pytest.raises(InputError, match=r"treated arm .* longest follow-up is censored at 4\.5"):
        estimate(frame, estimator="ipw")
