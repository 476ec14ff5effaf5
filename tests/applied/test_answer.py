"""What ``estimate`` shows first, the real weights behind it, and the second answer."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import matchboot
from matchboot.inference.bootstrap import Bootstrap
from support import invoke

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")


def patients(*, is_thin, n=1200):
    """The effect is 1. Where overlap is thin, nearly all late patients get the drug."""
    rng = np.random.default_rng(0)
    age, year, noise = rng.normal(size=(3, n))
    is_late = year > 0.9
    drug = rng.random(n) < expit(0.6 * age - 1.5 + (6 if is_thin else 0.5) * is_late)
    frame = pd.DataFrame({"age": age, "year": year, "noise": noise, "drug": 1 * drug})
    frame["weight"] = age + year + drug + rng.normal(size=n)
    return frame.set_axis([f"p{row}" for row in range(n)])


USUAL = patients(is_thin=False)
THIN = patients(is_thin=True)
ROLES = {"outcome": "weight", "treatment": "drug", "covariates": "age,year,noise"}
FLAGS = [word for key, value in ROLES.items() for word in (f"--{key}", value)]


def test_the_answer_comes_first_and_the_whole_fits_in_forty_lines():
    result = matchboot.estimate(USUAL, **ROLES)
    text = " ".join(str(result).split())
    assert text.startswith(
        f"The effect of drug = 1, against 0, on weight is {result.estimate:.4f} (95% interval "
        f"{result.lower:.4f} to {result.upper:.4f}, p < 0.001), among units with drug = 1."
    )
    assert result.overlap is None
    assert len(str(matchboot.estimate(THIN, **ROLES)).splitlines()) <= 40


def test_the_parts_come_in_order_and_the_option_adds_the_rest():
    brief, full = (str(matchboot.estimate(THIN, **ROLES, full=flag)) for flag in (False, True))
    parts = ["The effect of", "Effective sizes", "Balance after", "Warning:", "comparison"]
    assert sorted(parts, key=brief.index) == parts
    for words in ("m-out-of-n", "CDF gap"):
        assert words in full
        assert words not in brief


@pytest.mark.parametrize("estimator", [None, "ipw", "aipw", "nearest(correction=linear)"])
def test_nothing_is_resampled_unless_the_recommended_line_needs_it(monkeypatch, estimator):
    monkeypatch.setattr(Bootstrap, "by_repeating", None)
    result = matchboot.estimate(USUAL, **ROLES, estimator=estimator)
    assert result.recommended


def test_pairs_resample_for_the_one_line_that_is_recommended():
    result = matchboot.estimate(USUAL, **ROLES, estimator="pairs(caliper=0.2)")
    assert [line.method for line in result.methods] == ["paired"]


def test_a_notebook_gets_real_tables_and_the_warnings():
    page = matchboot.estimate(
        THIN.rename(columns={"age": "<i>"}), **ROLES | {"covariates": ["<i>", "year"]}
    )._repr_html_()
    assert page.count("<table") == 2
    assert "Warning: Poor overlap" in page
    assert "<pre>" not in page
    assert "<i>" not in page


def test_a_terminal_shows_each_warning_once_and_a_redirected_answer_loses_none(tmp_path):
    THIN.to_csv(tmp_path / "d.csv")
    words = [sys.executable, "-m", "matchboot", "estimate", tmp_path / "d.csv", *FLAGS]
    joined = subprocess.run(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert joined.stdout.startswith("The effect of drug")
    assert joined.stdout.count("Poor overlap") == 1
    apart = invoke(*words[3:])
    assert "Poor overlap" in apart.stdout
    assert "Poor overlap" in apart.stderr


@pytest.mark.parametrize("estimator", [None, "ipw"])
def test_thin_overlap_is_described_and_brings_a_second_named_answer(estimator):
    result = matchboot.estimate(THIN, **ROLES, estimator=estimator)
    assert (result.estimand, result.recommended_interval.estimand) == ("att", "att")
    if estimator == "ipw":  # A linear logit misses the step in the year, and so has mild weights.
        result = matchboot.estimate(THIN, **ROLES, estimator="ipw", score_model="age,ns(year,5)")

    (warning,) = [item.text for item in result.diagnostics if item.code == "poor-overlap"]
    assert f"count as only {result.effective_n['control']:.0f}," in warning
    assert re.search(r"differ from the controls most in .*year", warning)
    lacking = THIN.loc[result.without_counterparts]
    assert f"{len(lacking)} of the {THIN.drug.sum()} treated" in warning
    assert lacking.drug.all()
    assert (lacking.year > 0.9).mean() > 0.95
    assert len(lacking) > 0.8 * ((THIN.year > 0.9) & THIN.drug).sum()

    second = result.methods[-1]
    assert second is result.overlap
    assert "estimand=ato" in second.estimator
    assert not second.recommended
    assert second.se < result.se
    assert list(result.to_frame().estimand)[-2:] == ["att", "ato"]


def test_the_second_answer_is_what_asking_for_it_gives():
    second = matchboot.estimate(THIN, **ROLES).overlap
    asked = matchboot.estimate(THIN, **ROLES, estimand="ato")
    assert (second.estimate, second.lower) == pytest.approx((asked.estimate, asked.lower))
    assert asked.overlap is None


@pytest.mark.parametrize("estimator", ["nearest(correction=linear)", "aipw", "regression"])
def test_under_a_regression_the_output_describes_the_weights_that_it_implies(estimator):
    result = matchboot.estimate(THIN, **ROLES, estimator=estimator)
    weights = result.implied_weights
    signed = weights * (2 * THIN.drug - 1)
    assert signed @ THIN.weight == pytest.approx(result.estimate)
    of_controls = weights[THIN.drug == 0]
    assert result.effective_n["control"] == pytest.approx(1 / (of_controls**2).sum())
    assert result.balance.difference_implied.to_numpy() == pytest.approx(0, abs=1e-9)
    text = " ".join(str(result).split())
    assert "Balance under the regression's weights: the arms differ by over 0.1 SDs in 0 of" in text
    assert (
        f"a negative weight to {(of_controls < 0).sum()} of the {len(of_controls)} controls" in text
    )


def test_the_default_of_balance_is_blind_and_estimate_can_use_the_same_weights():
    design = matchboot.balance(USUAL, treatment="drug", covariates=ROLES["covariates"])
    assert design.estimator == "balancing(blind=true)"
    result = matchboot.estimate(USUAL, **ROLES, estimator=design.estimator)
    pd.testing.assert_series_equal(result.weights, design.weights)
    assert result.lower < 1 < result.upper


@pytest.mark.parametrize("estimand", ["att", "atc", "ate", "ato"])
def test_the_matched_sets_of_the_default_hold_its_weights(estimand):
    result = matchboot.estimate(USUAL, **ROLES, estimand=estimand)
    rows = result.matched_data()
    in_sets = rows.groupby(level=0).matched_weight.sum().reindex(USUAL.index, fill_value=0)
    assert in_sets.to_numpy() == pytest.approx(result.weights.to_numpy(), abs=1e-8)
    assert rows.weight_adjusted.equals(rows.weight)
    assert result.matches().groupby("unit").weight.sum().to_numpy() == pytest.approx(1)
