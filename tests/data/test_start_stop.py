"""Start-stop rows that only their structure gives away."""

import numpy as np
import pandas as pd
import pytest

import matchboot
from support import failures

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")

START_STOP = "start-stop-rows"


def people(n=300):
    rng = np.random.default_rng(0)
    death = rng.exponential(8, n)
    leaving = rng.uniform(1, 12, n)
    columns = {
        "x": rng.normal(size=n),
        "sex": rng.integers(2, size=n),
        "t": rng.integers(2, size=n),
        "last": np.minimum(death, leaving),
        "ev": (death <= leaving) * 1,
    }
    return pd.DataFrame(columns)


def intervals(n=300, *, is_regular=True):
    """Cut each follow-up into intervals of two years, or of a length that differs by person."""
    frame = people(n)
    frame["step"] = 2.0 if is_regular else np.linspace(1, 3, n)
    frame = frame.loc[frame.index.repeat(np.ceil(frame["last"] / frame.step).astype(int))]
    place = frame.groupby(level=0).cumcount()
    stop = np.minimum((place + 1) * frame.step, frame["last"])
    event = frame.ev * (stop == frame["last"])
    return frame.assign(a=place * frame.step, last=stop, ev=event).reset_index(drop=True)


def codes(frame, covariates):
    options = {"outcome": "ev", "time": "last", "horizon": 5, "treatment": "t"}
    options |= {"covariates": covariates, "estimator": "ipw", "methods": "plug-in"}
    return failures(matchboot.estimate(frame, **options))


@pytest.mark.parametrize("name", ["day0", "lo", "ASTDY", "episode_start"])
def test_starts_that_are_the_stops_of_other_rows(name):
    assert START_STOP in codes(intervals().rename(columns={"a": name}), "sex")
    shuffled = intervals(is_regular=False).sample(frac=1, random_state=0)
    assert START_STOP in codes(shuffled.rename(columns={"a": name}), "sex")


@pytest.mark.parametrize("n", [300, 12_000])
def test_rows_that_share_a_covariate_under_any_names_and_in_any_order(n):
    frame = intervals(n).sample(frac=1, random_state=0)
    frame["dose"] = np.random.default_rng(1).normal(size=len(frame))
    assert START_STOP in codes(frame, "dose,x")


def test_rows_that_only_their_covariates_together_identify():
    frame = intervals()
    person = pd.factorize(frame.x)[0]
    assert START_STOP in codes(frame.assign(age=person // 10, grade=person % 10), "age,grade")


@pytest.mark.parametrize("digits", [0, 2])
def test_rounded_covariates_and_a_rare_flag_are_no_intervals(digits):
    frame = people()
    frame["x"] = frame.x.round(digits)
    frame["last"] = np.ceil(frame["last"] / 2)
    frame["day0"] = ((frame["last"] > 2) & (frame.index % 20 == 0)) * 2
    assert START_STOP not in codes(frame, "x,sex")
