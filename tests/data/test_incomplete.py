"""Missing covariates: indicators, and stacked imputations."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import matchboot
from matchboot import InputError
from matchboot.applied.statistics.combining import EstimateWithVariance, by_rubin
from support import REFERENCE

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")

MICE = pd.read_csv(REFERENCE / "paper-mice.csv")
OWN, FIRST = (MICE[MICE[".imp"] == at].drop(columns=[".imp", ".id"]) for at in (0, 1))
R = pd.read_csv(REFERENCE / "paper.csv", index_col="case").value


def estimate(data, **options):
    usual = {"outcome": "y", "treatment": "treat", "covariates": "age,income"}
    overlap = {"estimator": "ipw(estimand=ato)", "methods": "plug-in"}
    return matchboot.estimate(data, **usual | overlap | options)


def as_stata_mlong():
    lacking = MICE[".id"].isin(MICE[".id"][MICE.income.isna()])
    return MICE[lacking | (MICE[".imp"] == 0)].rename(columns={".imp": "_mi_m", ".id": "_mi_id"})


@pytest.mark.parametrize(
    ("data", "column"),
    [
        (REFERENCE / "paper-mice.csv", ".imp"),
        (MICE[MICE[".imp"] > 0].sample(frac=1, random_state=0), ".imp"),
        (MICE[MICE[".imp"] > 0].assign(copy=MICE[".imp"] - 1).drop(columns=".imp"), "copy"),
        (MICE.rename(columns={".imp": "Imputation_"}).drop(columns=".id"), "Imputation_"),
        (as_stata_mlong(), "_mi_m"),
    ],
    ids=["mice", "shuffled", "from-0", "spss", "stata"],
)
def test_each_export_gives_the_values_of_pool_scalar(data, column):
    found = estimate(data, imputation=column)
    half = stats.t.ppf(0.975, R["pooled degrees"]) * R["pooled variance"] ** 0.5
    assert (found.n_imputations, found.n_treated + found.n_control) == (5, 500)
    assert (found.estimate, found.se**2) == pytest.approx(R[["pooled estimate", "pooled variance"]])
    assert found.upper - found.estimate == pytest.approx(half)


def test_the_data_before_imputing_are_left_out_whatever_the_covariates():
    assert estimate(MICE, imputation=".imp", covariates="age").n_imputations == 5


def test_few_degrees_of_freedom_are_those_of_pool_scalar():
    parts = [
        EstimateWithVariance(R[f"estimate {i}"], R[f"variance {i}"], 39, (0, 0))
        for i in range(1, 6)
    ]
    assert by_rubin(parts)[0].degrees == pytest.approx(R["pooled degrees, of 39"])


@pytest.mark.parametrize("estimator", [None, "pairs"])
def test_identical_imputations_give_the_single_files_answer(estimator):
    stacked = pd.concat([FIRST.assign(copy=at) for at in (1, 2, 3)])
    options = {"estimator": estimator, "methods": None}
    found, one = estimate(stacked, imputation="copy", **options), estimate(FIRST, **options)
    for key in ("estimate", "se", "lower", "upper"):
        assert getattr(found, key) == pytest.approx(getattr(one, key), rel=1e-9)
    # Pooling sees an interval only at the level that is reported. An allowance for an estimated
    # bias does not grow with the level, so far from that level the p-value is approximate.
    closeness = 0.02 if estimator is None else 1e-5
    assert np.log(found.p_value) == pytest.approx(np.log(one.p_value), rel=closeness)


def test_balance_is_the_mean_and_the_range_over_imputations():
    options = {"treatment": "treat", "covariates": "age,income", "estimator": "pairs"}
    each = [matchboot.balance(MICE[MICE[".imp"] == at], **options) for at in range(1, 6)]
    gaps = [one.balance.difference_after["income"] for one in each]
    row = matchboot.balance(MICE, imputation=".imp", **options).balance.loc["income"]
    found = row.least_after, row.difference_after, row.greatest_after
    assert found == pytest.approx((min(gaps), np.mean(gaps), max(gaps)))


def test_indicators_are_those_that_one_would_make_by_hand():
    frame = OWN.assign(place=np.resize(["North", "South", None], 500))
    by_hand = frame.assign(lacks=frame.income.isna() * 1).fillna(
        {"income": 0, "place": "none known"}
    )
    found = estimate(frame, covariates="age,income,place", missing_indicators=True)
    expected = estimate(by_hand, covariates="age,income,lacks,place")
    assert (found.estimate, found.se) == pytest.approx((expected.estimate, expected.se))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (OWN, {}, "--drop-missing.*--missing-indicators, which assumes.*--imputation.*at random"),
        (OWN.assign(y=OWN.income), {"missing_indicators": True}, "column 'y' has"),
        (
            MICE.assign(m=MICE[".imp"] + 1),
            {"imputation": "m", "drop_missing": True},
            "1 has .*number it 0",
        ),
        (MICE.iloc[:1000], {"imputation": ".imp"}, "under two imputations"),
        (as_stata_mlong().drop(columns="_mi_id"), {"imputation": "_mi_m"}, "mi convert flong"),
        (MICE, {"imputation": ".imp", "estimator": "pairs", "sensitivity": 2}, "Rosenbaum"),
    ],
)
def test_what_is_not_right_is_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        estimate(data, **options)


def test_the_balance_of_a_number_with_an_indicator_is_among_those_who_have_it():
    found = estimate(OWN, covariates="age,income", missing_indicators=True)
    seen = OWN.assign(weight=found.weights).dropna(subset="income")
    treated, controls = (seen[seen.treat == arm] for arm in (1, 0))
    after = np.average(controls.income, weights=controls.weight)
    sd = np.sqrt((treated.income.var() + controls.income.var()) / 2)
    row = found.balance.loc["income", ["control_before", "control_after", "difference_before"]]
    gap = treated.income.mean() - controls.income.mean()
    assert row.tolist() == pytest.approx([controls.income.mean(), after, gap / sd])
