"""The design stage, which reads no outcome."""

import json

import pandas as pd
import pytest

import matchboot
from support import REFERENCE, invoke

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")

DATA = pd.read_csv(REFERENCE / "applied-data.csv")
DATA["decade"], DATA["half"] = DATA.age // 10, ["Left", "Right"] * 250
DATA["number"] = DATA.index


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "balancing(blind=true)"},
        {"estimator": "nearest(correction=matched-linear)"},
        {"estimator": "pairs", "seed": 3},
        {"estimator": "pairs(order=random, exact=half, caliper=0.2)"},
        {"estimator": "pairs(algorithm=optimal)", "trim": 0.1},
        {"estimator": "nearest(neighbors=2, estimand=ate, correction=none)", "weights": "s"},
        {"estimator": "aipw"},
    ],
)
def test_estimate_makes_the_same_matches_even_among_ties(options):
    options = {"treatment": "treat", "covariates": "decade,region,half", **options}
    unnamed = matchboot.balance(DATA, **options), matchboot.estimate(DATA, outcome="y", **options)
    pd.testing.assert_frame_equal(*(one.balance for one in unnamed))
    codes = {finding.code for finding in unnamed[0].diagnostics}
    assert ("identical-units" in codes) == ("pairs" in options.get("estimator", ""))
    options["id"] = "number"
    design = matchboot.balance(DATA.drop(columns=["y", "event"]), **options)
    for outcome in ("y", "event"):
        found = matchboot.estimate(DATA, outcome=outcome, **options)
        pd.testing.assert_series_equal(design.weights, found.weights)
        pd.testing.assert_frame_equal(design.balance[found.balance.columns], found.balance)
    assert "half=Right" in design.balance.index


def test_the_command_compares_designs_and_draws_them(tmp_path):
    words = [REFERENCE / "applied-data.csv", "--treatment", "treat", "--covariates", "age,income"]
    words += ["--estimator", "pairs", "--estimator", "ipw(estimand=ato)"]
    done = invoke("balance", *words, "--json", "--plot", tmp_path / "b.svg")
    pairs, overlap = json.loads(done.stdout)["results"]
    assert pairs["effective_n"] == dict.fromkeys(("treated", "control"), DATA.treat.sum())
    assert all(abs(row["difference_after"]) < 1e-8 for row in overlap["balance"])
    assert not {"estimate", "outcome", "crude"} & pairs.keys()
    assert (tmp_path / "b.svg").read_text(encoding="utf-8").startswith("<?xml")
    assert "No such option" in invoke("balance", *words, "--outcome", "y").stderr


@pytest.mark.parametrize("estimator", ["regression", "kernel(bandwidth=auto)"])
def test_a_design_that_needs_the_outcome_is_refused(estimator):
    with pytest.raises(matchboot.InputError, match="free of the outcome"):
        matchboot.balance(DATA, treatment="treat", covariates="age", estimator=estimator)
