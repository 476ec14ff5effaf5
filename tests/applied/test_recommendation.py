"""When a line is recommended, and the diagnostic that says why when none is."""

import ast
import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import matchboot
from support import REFERENCE, ROOT, failures, invoke, write

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")

CASES = REFERENCE / "cases" / "recommendation"
MAKERS = ("note", "warning", "failure", "report")  # the calls that make a diagnostic
IPW = {"estimator": "ipw", "methods": "plug-in"}
COHORT = {"treatment": "treat", "outcome": "death", "time": "time"}
COHORT["covariates"] = "year,age,meno,nodes"


def estimate(data, **options):
    usual = {"outcome": "y", "treatment": "t", "covariates": "x"}
    return matchboot.estimate(data, **usual | options)


def text_of(result, code):
    (text,) = [finding.text for finding in result.diagnostics if finding.code == code]
    return text


def patients(n=300, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    treated = rng.random(n) < expit(0.5 * x)
    return pd.DataFrame({"x": x, "t": treated * 1, "y": x + treated + rng.normal(size=n)})


def test_the_lists_of_texts_and_the_json_are_views_of_the_diagnostics(tmp_path):
    frame = patients()
    frame.loc[:2, "x"] = np.nan
    frame.loc[5, "y"] = 1e6
    frame["site"] = np.arange(len(frame)) % 3
    result = estimate(frame, drop_missing=True, cluster_by="site", **IPW)

    by_code = {finding.code: finding for finding in result.diagnostics}
    assert {code: finding.severity for code, finding in by_code.items()} == {
        "dropped-missing": "note",
        "outlier": "warning",
        "too-few-clusters": "failure",
    }
    assert by_code["outlier"].subject == "the outcome"
    assert result.notes == result.left_out == [by_code["dropped-missing"].text]
    assert result.warnings == [by_code["too-few-clusters"].text, by_code["outlier"].text]

    flags = ["--outcome", "y", "--treatment", "t", "--covariates", "x", "--drop-missing"]
    flags += ["--cluster-by", "site", "--estimator", "ipw", "--method", "plug-in", "--json"]
    printed = invoke("estimate", write(tmp_path / "d.csv", frame.to_csv()), *flags).stdout
    keys = ("code", "severity", "subject", "text")
    in_json = [[finding[key] for key in keys] for finding in json.loads(printed)["diagnostics"]]
    assert in_json == [[getattr(finding, key) for key in keys] for finding in result.diagnostics]


def test_several_results_and_a_design_have_diagnostics_too():
    frame = patients().assign(site=np.arange(300) % 3, g=np.arange(300) < 150)
    several = estimate(frame, cluster_by="site", by="g", **IPW)
    design = matchboot.balance(frame, treatment="t", covariates="x", cluster_by="site")
    codes = [finding["code"] for finding in several.to_dict()["diagnostics"]]
    assert sorted(codes) == ["subgroups-not-compared", "too-few-clusters"]
    assert failures(design) == {"too-few-clusters"}


def test_the_outcome_model_is_chosen_once_for_all_subgroups():
    """The count is 0 or 1 in subgroup a alone."""
    options = {"outcome": "visits", "by": "g", "methods": "plug-in"}
    default = estimate(CASES / "three_subgroups.csv", estimator="aipw", **options)
    linear = estimate(
        CASES / "three_subgroups.csv", estimator="aipw(outcome_model=linear)", **options
    )
    test = default.heterogeneity
    assert (test.statistic, test.degrees_of_freedom) == (pytest.approx(9.73, abs=0.005), 2)
    assert default.contrasts == linear.contrasts
    assert [result.risks for result in default] == [None] * 3


def test_subgroups_with_and_without_censoring_are_compared():
    rng = np.random.default_rng(1)
    frame = patients(600).assign(g=np.arange(600) % 2, y=1, time=rng.exponential(6, 600))
    is_censored = (frame.g == 1) & (rng.random(600) < 0.2)
    frame.loc[is_censored, ["y", "time"]] = [0, 0.01]
    results = estimate(frame, time="time", horizon=3, by="g", estimator="aipw", methods="plug-in")
    assert [result.estimator for result in results] == ["aipw", "aipw"]
    assert results.heterogeneity.recommended


def test_a_lone_subgroup_with_an_estimate_says_that_nothing_is_compared():
    frame = patients()
    frame["g"] = np.where((frame.index < 40) & (frame.t == 1), "all treated", "mixed")
    results = estimate(frame, by="g", **IPW)
    assert [finding.code for finding in results.diagnostics if finding.severity == "warning"] == [
        "no-estimate",
        "subgroups-not-compared",
    ]
    assert "only g = mixed has an estimate" in text_of(results, "subgroups-not-compared")


def test_a_restricted_mean_beyond_the_horizon_is_not_recommended():
    options = {"outcome": "died", "time": "time", "horizon": 10, "scale": "rmst"}
    result = estimate(CASES / "restricted_mean.csv", estimator="regression", **options)
    assert (result.recommended, failures(result)) == (None, {"impossible-mean"})
    assert "is 13.33, which is outside 0 to 10" in text_of(result, "impossible-mean")


def test_controls_with_some_events_get_a_positive_risk_where_overlap_is_thin():
    options = {"data": CASES / "negative_risk.csv", "horizon": 1, **COHORT}
    assert matchboot.estimate(**options).risks["control"].risk > 0
    assert matchboot.estimate(**options, estimator="nearest").risks["control"].risk > 0


@pytest.mark.parametrize(
    ("codes", "options"),
    [((0, 1), {}), ((1, 3), {}), ((0, 1), {"time": "time", "horizon": 2, "scale": "rmst"})],
)
def test_an_interval_beyond_every_possible_effect_is_not_recommended(codes, options):
    """Nine of ten treated have the event, and one of ten controls: 0.8, with an SE of 0.134."""
    events = np.array([1] * 9 + [0] + [1] + [0] * 9)
    frame = pd.DataFrame({"t": [1] * 10 + [0] * 10, "x": [0, 1] * 10, "score": 0.5})
    frame["y"] = np.take(codes, events)
    frame["time"] = np.where(events, 0.0, 2.0)

    at_95 = estimate(frame, score="score", **IPW, **options)
    at_80 = estimate(frame, score="score", level=0.8, **IPW, **options)

    assert (at_95.recommended, failures(at_95)) == (None, {"impossible-interval"})
    assert "the effect on this outcome lies from -" in text_of(at_95, "impossible-interval")
    assert at_80.recommended == "plug-in"


def test_the_pooled_interval_must_be_possible_too():
    """Each imputation's interval lies within -1 to 1, but their signs disagree."""
    frame = pd.DataFrame({"t": [1] * 40 + [0] * 40, "x": [0, 1] * 40, "score": 0.5})
    events = np.array([1] * 30 + [0] * 10 + [1] * 10 + [0] * 30)
    stacked = pd.concat([frame.assign(y=events, m=1), frame.assign(y=1 - events, m=2)])
    pooled = estimate(stacked, imputation="m", score="score", **IPW)
    assert estimate(frame.assign(y=events), score="score", **IPW).recommended
    assert (pooled.recommended, failures(pooled)) == (None, {"impossible-interval"})


def test_a_survey_whose_units_are_numbered_within_strata():
    frame = pd.read_csv(CASES / "survey.csv")
    frame["unit"] = 2 * frame.stratum + frame.psu
    options = {"treatment": "treat", "covariates": "age", "weights": "w", **IPW}
    two_clusters = estimate(frame, cluster_by="psu", **options)
    assert (two_clusters.recommended, failures(two_clusters)) == (None, {"too-few-clusters"})
    assert "numbered within strata" in text_of(two_clusters, "too-few-clusters")
    assert estimate(frame, cluster_by="unit", **options).estimate == pytest.approx(0.2296, abs=5e-5)


@pytest.mark.parametrize(("treated_clusters", "is_recommended"), [(4, False), (5, True)])
def test_each_arm_needs_five_clusters(treated_clusters, is_recommended):
    frame = patients()
    rows = np.arange(len(frame))
    frame["site"] = np.where(frame.t, rows % treated_clusters, 10 + rows % 40)
    result = estimate(frame, cluster_by="site", **IPW)
    assert (result.recommended is not None) == is_recommended


def test_clusters_that_count_as_very_few_are_too_few():
    frame = patients().assign(site=np.arange(300) % 30)
    frame["weight"] = np.where(frame.site < 2, 200, 1)
    result = estimate(frame, cluster_by="site", weights="weight", **IPW)
    assert failures(result) == {"too-few-clusters"}


def test_rounding_error_is_no_effect():
    """Every unit whose outcome is known has the event, so both risks are 1."""
    frame = patients(40).assign(time=np.linspace(0.5, 4.5, 40), y=np.arange(40) % 7 > 0)
    frame.loc[frame.groupby("t").time.idxmax(), ["time", "y"]] = [5, True]
    result = estimate(frame, time="time", horizon=5, **IPW)
    assert [risk.risk for risk in result.risks.values()] == pytest.approx([1, 1])
    assert (result.recommended, result.methods[0].se) == (None, None)


def test_a_ratio_whose_interval_is_all_but_infinite_is_not_recommended():
    """One event in each arm gives the logarithm an SE of 1.4, and five clusters a wide quantile."""
    frame = pd.DataFrame({"t": [0, 1] * 50, "x": np.arange(100) % 3, "score": 0.5})
    frame = frame.assign(y=(frame.index < 4) & (frame.index % 3 == 0), site=frame.index // 2 % 5)
    options = {"score": "score", "cluster_by": "site", "scale": "rr", **IPW}
    assert estimate(frame, **options).recommended
    assert failures(estimate(frame, level=0.9999, **options)) == {"impossible-interval"}


def test_the_matched_data_of_imputations_that_keep_different_units_give_the_estimate():
    frame = patients()
    stacked = pd.concat([frame.assign(m=m, x=frame.x + (m - 1) * frame.t) for m in (1, 2, 3)])
    result = estimate(stacked, imputation="m", estimator="pairs(caliper=0.1)", methods="plug-in")
    matched = result.matched_data()
    means = [np.average(arm.y, weights=arm.weight) for _, arm in matched.groupby("t")]
    assert matched.groupby("m").size().nunique() == 3
    assert means[1] - means[0] == pytest.approx(result.estimate)
    assert result.weights.sum() == pytest.approx(matched.weight.sum())


@pytest.mark.parametrize(
    ("estimator", "method"),
    [
        ("nearest(metric=propensity, exact=site)", "abadie-imbens"),
        ("nearest(exact=site)", "abadie-imbens"),
        ("pairs(exact=site, caliper=0.5)", "plug-in"),
    ],
)
def test_uncorrected_matches_that_small_strata_force_apart_are_not_recommended(estimator, method):
    frame = patients(4000)
    frame["y"] += 2 * frame.x
    small_sites = frame.assign(site=np.arange(4000) // 8)
    irrelevant_x = small_sites.assign(y=frame.y - 3 * frame.x)
    options = {"estimator": estimator, "methods": method}

    biased = estimate(small_sites, **options)

    assert biased.methods[0].lower > 1  # the true effect
    assert failures(biased) == {"distant-matches"}
    assert estimate(irrelevant_x, **options).recommended


def test_one_score_cannot_serve_several_arms():
    frame = pd.read_csv(CASES / "three_arms.csv")
    frame["of_b_and_a"] = frame.p_B / (1 - frame.p_C)
    options = {"treatment": "arm", "control": "A", **IPW}

    both_arms = estimate(frame, score="p_B", **options)
    multinomial = estimate(frame, score="p_B", treated="B", **options)
    pairwise = estimate(frame, score="of_b_and_a", treated="B", **options)
    fitted = estimate(frame, **options)

    for result in (*both_arms, multinomial):
        assert (result.recommended, failures(result)) == (None, {"score-for-several-arms"})
    assert "p_treated / (p_treated + p_control)" in text_of(both_arms, "score-for-several-arms")
    assert (pairwise.recommended, pairwise.estimate) == ("plug-in", pytest.approx(1.0009, abs=1e-4))
    assert [result.estimate for result in fitted] == pytest.approx([1.0009, 2.0004], abs=1e-4)


def test_only_the_bias_aware_interval_is_valid_for_the_learned_estimate():
    options = {**COHORT, "horizon": 5, "estimator": "nearest(correction=learned, neighbors=auto)"}
    by_default = matchboot.estimate(CASES / "thin_overlap.csv", **options)
    on_request = matchboot.estimate(CASES / "thin_overlap.csv", **options, methods="abadie-imbens")

    assert [line.method for line in by_default.methods] == ["bias-aware"]
    assert (on_request.recommended, failures(on_request)) == (None, {"no-valid-method"})
    assert "does not allow for the bias" in text_of(on_request, "invalid-method")
    assert re.search(r"abadie-imbens .* not valid here", str(on_request))


def test_pooling_keeps_the_findings_about_each_column():
    frame = patients().assign(re74=np.arange(300.0) % 7, re75=np.arange(300.0) % 11)
    frame = frame.assign(q1=np.arange(300.0) % 13, q2=np.arange(300.0) % 17)
    frame.loc[3, "re74"] = frame.loc[4, "re75"] = 1e6
    frame.loc[10:14, "q1"] = frame.loc[20:24, "q2"] = -999
    stacked = pd.concat([frame.assign(m=m, x=frame.x + m / 100) for m in (1, 2, 3)])
    result = estimate(
        stacked,
        covariates="x,re74,re75,q1,q2",
        imputation="m",
        estimator="regression",
        methods="plug-in",
    )
    subjects = {(finding.code, finding.subject) for finding in result.diagnostics}
    assert {("outlier", "re74"), ("outlier", "re75")} <= subjects
    assert {("missing-code", "q1"), ("missing-code", "q2")} <= subjects


USERS_CLASS = """
from matchboot.extend import Estimator, Fit

class Doubtful(Fit):
    def remarks(self):
        yield "It took means."
    def doubts(self):
        yield "It ignores the covariates."

class Means(Estimator):
    def fit(self, sample, rng):
        y, treated = sample.outcome, sample.treatment
        return Doubtful(self, sample, y[treated].mean() - y[~treated].mean(), se=0.1)
"""


def test_the_texts_of_a_users_fit_become_diagnostics(tmp_path):
    label = f"{write(tmp_path / 'mine.py', USERS_CLASS)}:Means"
    result = estimate(patients(), estimator=label, methods="plug-in")
    assert text_of(result, "estimator-remark") == "It took means."
    assert text_of(result, "estimator-doubt") == "It ignores the covariates."
    assert failures(result) == {"no-valid-method"}


def source_trees(package=""):
    for path in (ROOT / "pipeline" / "matchboot" / package).rglob("*.py"):
        yield path, ast.parse(path.read_text(encoding="utf-8"))


def test_no_code_in_applied_compares_an_estimators_name_or_searches_a_text():
    names = {"nearest", "pairs", "kernel", "ipw", "aipw", "regression"}
    searches = "startswith|endswith|find|partition|replace|split|str"
    offences = []
    for path, tree in source_trees("applied"):
        for node in ast.walk(tree):
            code = ast.unparse(node) if isinstance(node, ast.Compare | ast.Attribute) else ""
            if isinstance(node, ast.Compare):
                constants = {
                    part.value for part in ast.walk(node) if isinstance(part, ast.Constant)
                }
                is_capability = "provides" in code or "needs" in code
                if (constants & names and not is_capability) or re.search(r" in \S*text\b", code):
                    offences.append((path.name, code))
            elif re.search(rf"(text|estimator|label|reason|error)\.({searches})$", code):
                offences.append((path.name, code))
    assert offences == []


def test_the_manual_lists_every_code():
    manual = (ROOT / "docs" / "diagnostics.md").read_text(encoding="utf-8")
    codes = set()
    for _, tree in source_trees():
        for node in ast.walk(tree):
            is_made = isinstance(node, ast.Call) and getattr(node.func, "id", "") in MAKERS
            if is_made and node.args and isinstance(node.args[0], ast.Constant):
                codes.add(node.args[0].value)
    assert len(codes) > 50
    assert sorted(code for code in codes if f"`{code}`" not in manual) == []
