"""Terms, sets, clusters, weights, ratios and bounds, against the values that applied.R stores."""

import numpy as np
import pandas as pd
import pytest

import matchboot
from matchboot.data.files import resolve_data_path
from support import REFERENCE, ROOT

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")

R = pd.read_csv(REFERENCE / "applied.csv", index_col="case")
TERMS = ["age", "age^2", "log(income)", "age:income", "age:sex", "sex", "region", "sex:region"]
WEIGHTING = {"estimator": "ipw", "weights": "s"}
KNOWN = WEIGHTING | {"score": "ps", "cluster_by": "hospital"}
CORRECTED = {"estimator": "nearest(correction=matched-linear)", "methods": "abadie-imbens"}
CASES = {
    "pairs": {},
    "terms": {"score_model": TERMS},
    "exact": {"estimator": 'pairs(order=data, exact=["sex", "region"])'},
    "ratio": {"estimator": "pairs(order=data, ratio=2)"},
    "age caliper": {"estimator": 'pairs(order=data, caliper="age:1")'},
    "all at once": {"estimator": 'pairs(order=data, exact=sex, ratio=3, caliper="0.25, age:5")'},
    "known score": {"score": "ps"},
    "trimmed": {"trim": 0.1},
    "pairs in clusters": {"cluster_by": "hospital"},
    "risk ratio": {"outcome": "event", "scale": "rr"},
    "odds ratio": {"outcome": "event", "scale": "or"},
    "risk ratio of sets in clusters": {
        "outcome": "event",
        "scale": "rr",
        "estimator": "pairs(order=data, ratio=2)",
        "cluster_by": "hospital",
    },
    "weights and clusters": KNOWN,
    "weights, clusters and odds": KNOWN | {"outcome": "event", "scale": "or"},
    "weighted logit": WEIGHTING,
    "every level": CORRECTED | {"covariates": ["age", "region"]},
    "adjust": CORRECTED | {"covariates": ["age", "log(income)"], "adjust": ["age^2", "income"]},
    "nearest on a known score": {
        "estimator": "nearest(metric=propensity)",
        "score": "ps",
        "methods": "abadie-imbens",
    },
}


def estimate(data=REFERENCE / "applied-data.csv", **options):
    usual = {
        "outcome": "y",
        "treatment": "treat",
        "estimator": "pairs(order=data)",
        "methods": "plug-in",
    }
    usual["covariates"] = ["age", "income", "sex", "region"]
    return matchboot.estimate(data, **usual | options)


@pytest.mark.parametrize("case", CASES)
def test_estimates_and_standard_errors(case):
    found = estimate(**CASES[case])
    value = found.estimate if found.scale == "rd" else np.log(found.estimate)
    assert value == pytest.approx(R.estimate[case], abs=1e-7)
    if pd.notna(R.se[case]):
        assert found.methods[0].se == pytest.approx(R.se[case], abs=1e-7)


def test_every_stored_case_is_compared():
    assert all(case.startswith(("signed", "McNemar")) for case in R.index.difference([*CASES]))


def test_bounds():
    ranks, events = (estimate(outcome=y, sensitivity="1,1.5,2").sensitivity for y in ("y", "event"))
    for rank, event in zip(ranks.bounds, events.bounds, strict=True):
        cases = ["signed ranks", "signed ranks, lower,", "McNemar"]
        stored = R.estimate[[f"{case} at {rank.gamma:g}" for case in cases]]
        found = [rank.p_upper, rank.p_lower, event.p_upper]
        np.testing.assert_allclose(found, stored, rtol=1e-6, atol=1e-15)
    (at_crossing,) = estimate(sensitivity=ranks.critical_gamma).sensitivity.bounds
    assert at_crossing.p_upper == pytest.approx(0.05)


def test_the_risk_ratio_of_death_in_nhefs():
    frame = pd.read_stata(resolve_data_path("causaldata:nhefs", ROOT), convert_categoricals=False)
    names = [
        "sex",
        "race",
        "age",
        "education",
        "smokeintensity",
        "smokeyrs",
        "exercise",
        "active",
        "wt71",
    ]
    frame = frame[[*names, "qsmk", "death"]].astype(float)
    options = {"outcome": "death", "treatment": "qsmk", "covariates": names, "scale": "rr"}
    found = estimate(frame, **options, estimator="pairs", methods=None)
    assert found.estimate == pytest.approx(1.009901, abs=5e-7)
    assert found.recommended == found.methods[0].method
    assert found.methods[0].se == pytest.approx(0.1171, abs=5e-5)
