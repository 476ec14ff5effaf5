"""Weighted curves, hazard ratios and survey strata, against R's survival and survey."""

import numpy as np
import pandas as pd
import pytest

import matchboot
from matchboot import InputError
from matchboot.models.censoring import working_outcome
from support import REFERENCE

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")

DATA = pd.read_csv(REFERENCE / "weighted-data.csv")
R = pd.read_csv(REFERENCE / "weighted.csv", index_col="case").value
YEARS = list(range(1, 7))
ARMS = [(0, "control"), (1, "treated")]
SURVEY = {"outcome": "y", "weights": "w", "strata": "stratum"}


def estimate(data=DATA, **options):
    given = {"treatment": "treat", "covariates": "x", "score": "score"}
    return matchboot.estimate(data, **given | {"estimator": "ipw", "methods": "plug-in"} | options)


@pytest.fixture
def with_times(monkeypatch):
    """Estimate with nothing to adjust the censoring for: its model gets one constant term."""
    monkeypatch.setattr(working_outcome, "second_terms", lambda score, _: 0 * score[:, None])
    return lambda **options: estimate(outcome="status", time="time", event=1, **options)


def of_r(what, arm):
    return np.array([R[f"{what} {arm} {year}"] for year in YEARS])


def test_the_curves_and_their_bands_are_those_of_survfit(with_times):
    curves = with_times(censored="0,2", horizon=YEARS)[0].curves
    for arm, name in ARMS:
        for column, what in (
            (name, "survival"),
            (f"{name}_lower", "lower"),
            (f"{name}_upper", "upper"),
        ):
            assert curves.loc[YEARS, column].to_numpy() == pytest.approx(of_r(what, arm), abs=1e-8)
        at_risk = [((DATA.treat == arm) & (DATA.time >= year)).sum() for year in YEARS]
        assert list(curves.loc[YEARS, f"{name}_at_risk"]) == at_risk


@pytest.mark.parametrize(("censored", "what"), [("0,2", "survival"), ("0", "incidence")])
def test_each_risk_difference_and_its_se_follow_from_survfit(with_times, censored, what):
    results = with_times(censored=censored, horizon=YEARS)
    differences = (of_r(what, 1) - of_r(what, 0)) * (-1 if what == "survival" else 1)
    ses = np.hypot(of_r(f"{what} se", 0), of_r(f"{what} se", 1))
    assert [result.estimate for result in results] == pytest.approx(differences, abs=1e-8)
    assert [result.best_line.se for result in results] == pytest.approx(ses, abs=1e-8)


@pytest.mark.parametrize("censored", ["0,2", "0"])
def test_the_hazard_ratio_and_its_robust_se_are_those_of_coxph(with_times, censored):
    result = with_times(censored=censored, scale="hr")
    assert np.log(result.estimate) == pytest.approx(R["log hr"], abs=1e-8)
    assert result.se == pytest.approx(R["log hr se"], abs=1e-8)
    assert result.has("cause-specific") == (censored == "0")


def test_with_clusters_it_has_the_usual_factor_beyond_coxph(with_times):
    result = with_times(censored="0,2", scale="hr", cluster_by="stratum")
    assert result.se == pytest.approx(R["log hr clustered se"] * np.sqrt(12 / 11), abs=1e-8)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("nested", {"cluster_by": "psu"}),
        ("units", {}),
        ("part", {"cluster_by": "psu", "by": "part"}),
    ],
)
def test_strata_give_the_numbers_of_svyglm(name, options):
    """In the part, one cluster that was drawn has no unit."""
    result = estimate(**SURVEY, **options)
    if name == "part":
        result = result[1]
    expected = [R[f"{name} {what}"] for what in ("estimate", "se", "p")]
    assert [result.estimate, result.se, result.p_value] == pytest.approx(expected, abs=1e-7)


def test_a_stratum_with_one_cluster_is_refused_by_name():
    frame = DATA.assign(psu=DATA.psu.mask(DATA.stratum == 7, 1))
    with pytest.raises(InputError, match="the stratum 7 has only one cluster of psu"):
        estimate(frame, **SURVEY, cluster_by="psu")


@pytest.mark.parametrize("method", ["efron", "weighted"])
def test_a_method_that_would_ignore_the_strata_is_refused(method):
    with pytest.raises(InputError, match=f"{method} cannot allow for a survey's strata"):
        estimate(**SURVEY, cluster_by="psu", methods=method)
