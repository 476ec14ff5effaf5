"""Small files with a trap in each. The right values were worked out by hand or in R."""

import json
import shlex
from itertools import product

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from statsmodels.api import GLM, families

import matchboot
from matchboot import InputError
from matchboot.core.text import items
from support import REFERENCE, fit, invoke, write

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")

CASES = REFERENCE / "cases"
CUBIC = "cubic_year.csv year,year^2,year^3"


def case(name):
    return pd.read_csv(CASES / f"{name}.csv")


def estimate(data, covariates="x", estimator="ipw", **options):
    usual = {"outcome": "y", "treatment": "t", "methods": "plug-in"}
    return matchboot.estimate(data, covariates=covariates, estimator=estimator, **usual | options)


def by_command(text):
    file, covariates, estimator, *more = shlex.split(text)
    flags = ["--outcome", "y", "--treatment", "t", "--covariates", covariates, "--json", *more]
    flags += ["--estimator", estimator, *["--method", "plug-in"] * ("--method" not in more)]
    return json.loads(invoke("estimate", CASES / file, *flags).stdout)


@pytest.mark.parametrize(
    ("text", "value", "se"),
    [
        (f"{CUBIC} ipw", 1.127549, None),
        (f"{CUBIC} regression", 1.094702, 0.100473),
        ("negative_risk.csv x regression", 0.071886, None),
        ("negative_risk.csv x regression --scale rr", 2.421716, None),
        ("codes.csv age nearest(exact=dx) --method abadie-imbens", 2, None),
        ("codes.csv age,dx nearest --categorical dx --method abadie-imbens", 2, None),
        ("score_zero.csv x ipw --score ps", 1.35, None),
        ("linear_score.csv x pairs --score xb", 1.3345, None),
        ("linear_score.csv x pairs(order=data) --score xb", 1.3345, 0.371857),
        ("linear_score.csv x pairs(distance=logit) --score xb", 1.3345, None),
        ("yes_no_outcome.sav x ipw", 0.198455, None),
        ("yes_no_outcome.sav x ipw --scale rr", 1.576230, None),
        ("yes_no_outcome.sav x ipw --event no", -0.198455, None),
        ("yes_no_outcome.sav x ipw --event 1", 0.198455, None),
        ("terms.csv age*sex,x ipw", 0.670284, None),
        ("terms.csv ns(age,3),x ipw", 0.739948, None),
        ("""terms.csv x 'ipw(score_model=["ns(age, df=3)", "x"])'""", 0.739948, None),
        ("""comma_name.csv 'age,"BMI, baseline"' ipw""", 0.656882, None),
    ],
)
def test_the_starred_value(text, value, se):
    found = by_command(text)
    assert found["recommended"]
    assert (found["estimate"], se and found["se"]) == pytest.approx((value, se), abs=1e-6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("stacked_imputations.csv age,x regression", "'.imp' marks 5 stacked imputations"),
        ("negative_risk.csv x regression(outcome_model=linear)", "risk by regression is -0.0311"),
        ("reversed_score.csv x ipw --score ps", "may be reversed"),
    ],
)
def test_no_star_and_a_warning_that_names_the_cause(text, cause):
    found = by_command(text)
    assert (found["recommended"], found["se"]) == (None, None)
    assert cause in found["warnings"][0]


@pytest.mark.parametrize("origin", [2000, 1e7])
@pytest.mark.parametrize("estimator", ["aipw", "pairs", "nearest(correction=linear)"])
def test_a_shift_of_origin_does_not_change_a_full_polynomial(estimator, origin):
    frame, terms = case("cubic_year"), "u*z,u^2,u^3,u^4"
    frame["z"] = np.sin(frame.index) + 2
    near, far = (
        estimate(
            frame.assign(u=frame.centred + at),
            "z,centred",
            estimator,
            score_model=terms,
            adjust=terms,
        )
        for at in (0, origin)
    )
    assert far.estimate == pytest.approx(near.estimate, abs=1e-6)


@pytest.mark.parametrize("order", ["year,square,cube", "cube,square,year"])
@pytest.mark.parametrize("shift", [0, 0.5])
def test_powers_that_the_user_computed_are_kept_too(order, shift):
    frame = case("cubic_year").eval(
        f"year = year + {shift}\nsquare = year ** 2\ncube = year ** 3 / 1000"
    )
    frame["cube"] = frame.cube.astype("float32")
    assert estimate(frame, order).estimate == pytest.approx(1.127549, abs=1e-6)


def test_half_a_polynomial_is_not_centred():
    frame = case("cubic_year").eval("cube = year ** 3")
    assert estimate(frame, "year^3").estimate == pytest.approx(estimate(frame, "cube").estimate)


def test_imputations_are_seen_under_other_names_or_none_and_each_alone_is_starred():
    frame = case("stacked_imputations")
    outcomes = [frame.y, 1 * (frame.y > 1), frame.y + (frame[".id"] == 1) * frame[".imp"]]
    for name, y in product(("_Imputation_", "_mi_m", "imp", "other"), outcomes):
        found = estimate(frame.rename(columns={".imp": name}).assign(y=y), "age,x")
        assert (found.recommended, "stacked imputations" in found.warnings[0]) == (None, True)
    assert all(one.recommended for one in estimate(frame, "age,x", by=".imp"))


def test_a_flag_or_a_balanced_experiment_is_not_taken_for_imputations():
    frame = case("terms")
    assert estimate(
        frame.assign(mj=frame.index % 2, imputation=frame.index < 9), "x,mj"
    ).recommended
    grid = pd.DataFrame(product(range(15), (0, 1), range(4)), columns=["x", "t", "copy"])
    noise = np.random.default_rng(0).random(len(grid))
    assert all(estimate(grid.assign(y=y)).recommended for y in (grid.x + noise, 1 * (noise < 0.1)))


@pytest.mark.parametrize("code", [-999, 9, "Unknown"])
def test_an_event_does_not_turn_a_missing_value_into_no_event(code):
    frame = case("negative_risk")
    frame["y"] = frame.y.astype(object).mask(frame.index < 9, code)
    found = estimate(frame, event=1)
    assert (found.recommended, f"--missing y={code}" in found.warnings[0]) == (None, True)
    assert estimate(frame, event=1, missing=f"y={code}", drop_missing=True).recommended


def test_an_impossible_risk_is_seen_under_other_codes():
    found = estimate(case("negative_risk").eval("y = y + 1"), estimator="regression")
    assert (found.recommended, "-0.0311" in found.warnings[0]) == (None, True)


def test_the_matched_data_keep_the_event_and_the_codes(tmp_path):
    found = estimate(CASES / "yes_no_outcome.sav")
    means = [
        np.average(d.y_adjusted, weights=d.weight) for _, d in found.matched_data().groupby("t")
    ]
    assert means[1] - means[0] == pytest.approx(0.198455, abs=1e-6)
    text = (
        (CASES / "codes.csv")
        .read_text(encoding="utf-8")
        .replace('"0042"', "1.10")
        .replace('"042"', "1.1")
    )
    found = estimate(write(tmp_path / "d.csv", text), "age", "nearest(exact=dx)")
    assert set(found.matched_data().dx) == {"1.1", "1.10"}


def test_the_outcomes_logit_against_statsmodels():
    frame = case("negative_risk").assign(one=1.0)

    def by_hand(rows):
        controls, treated = rows[rows.t == 0], rows[rows.t == 1]
        model = GLM(controls.y, controls[["one", "x"]], families.Binomial()).fit()
        return treated.y.mean(), model.predict(treated[["one", "x"]]).mean()

    found = estimate(frame, estimator="regression")
    assert [one.risk for one in found.risks.values()] == pytest.approx(by_hand(frame))
    assert found.risks["control"].risk == pytest.approx(0.050563, abs=1e-6)


@pytest.mark.parametrize("estimator", ["regression(estimand=ate)", "aipw"])
def test_the_influence_under_a_logit_is_the_derivative_in_a_units_weight(estimator):
    frame, step = case("negative_risk"), 1e-5
    found = estimate(frame, estimator=estimator, scale="or")
    scaled = np.log(found.estimate)
    label = found.estimator.replace("(", "(effect_scale=or, ")
    whole = fit(matchboot.Sample(frame.y, frame.t, frame.x), label)
    assert (whole.estimate, whole.se) == pytest.approx((scaled, found.se))
    for row in (frame.query(f"t == {t} and y == {y}").index[0] for t in (0, 1) for y in (0, 1)):
        weights = 1 + step * (frame.index == row)
        moved = fit(matchboot.Sample(frame.y, frame.t, frame.x, weights=weights), label)
        assert (moved.estimate - scaled) / step == pytest.approx(whole.influence[row], rel=1e-3)


def test_a_ratio_with_no_risk_does_not_advise_a_difference_that_is_no_better():
    with pytest.raises(InputError, match="outcome_model=logit") as raised:
        estimate(case("negative_risk"), estimator="regression(outcome_model=linear)", scale="rr")
    assert "difference" not in str(raised.value)


def test_an_outcome_that_the_covariates_separate_gets_no_star():
    frame = case("negative_risk")
    found = estimate(frame.assign(y=1 * (frame.x > frame.x.median())), estimator="regression")
    assert (found.recommended, "separate" in found.warnings[0]) == (None, True)


@pytest.mark.parametrize("codes", [("042", "0042"), ("1.1", "1.10")])
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_codes_stay_apart_as_strata_clusters_subgroups_and_ids(tmp_path, codes, suffix):
    frame = pd.read_csv(CASES / "codes.csv", dtype={"dx": str})
    frame["dx"] = frame.dx.map(dict(zip(("042", "0042"), codes, strict=True)))
    frame["id"] = ["0" * zeros + "7" for zeros in range(len(frame))]
    path = tmp_path / f"d.{suffix}"
    getattr(frame, {"csv": "to_csv", "xlsx": "to_excel"}[suffix])(path, index=False)
    found = estimate(path, "age", "nearest(exact=dx)", id="id", cluster_by="dx")
    assert (found.estimate, found.n_clusters) == (pytest.approx(2), 2)
    assert list(found.weights.index) == list(frame.id)
    assert len(estimate(path, "age", "nearest", by="dx")) == 2


def test_a_score_is_refused_only_where_a_weight_is_infinite():
    frame = case("score_zero")
    assert estimate(frame, score="ps", estimator="pairs").n_matched == 4
    assert estimate(frame, score="ps", trim=0.1).n_control < 6
    with pytest.raises(InputError, match=r"row 4, column 'ps'.*strictly between"):
        estimate(frame.assign(ps=frame.ps.mask(frame.index == 4, 1)), score="ps")
    with pytest.raises(InputError, match=r"like a logit.*1/\(1 \+ exp"):
        estimate(case("linear_score"), score="xb")


def test_the_right_way_round_a_given_score_is_starred_and_assumed_right():
    found = estimate(case("reversed_score").eval("ps = 1 - ps"), score="ps")
    assert found.estimate == pytest.approx(0.620308, abs=1e-6)
    assert "the given score is right" in found.reason
    assert "fitted" not in found.reason


@pytest.mark.parametrize(
    "labels", [{0: "Yes", 1: "No"}, {5: "1. YES", 2: "2. NO"}, {1: "Ja", 2: "Nein"}]
)
def test_labels_decide_the_event_whatever_their_codes(tmp_path, labels):
    frame, (yes, no) = case("negative_risk"), labels
    coded = frame.assign(y=frame.y.map({1: yes, 0: no}))
    pyreadstat.write_dta(coded, tmp_path / "d.dta", variable_value_labels={"y": labels})
    assert estimate(tmp_path / "d.dta").estimate == pytest.approx(estimate(frame).estimate)


def test_words_need_an_event_and_a_wrong_one_is_named():
    frame = case("negative_risk")
    worded = frame.assign(y=frame.y.map({1: "Dead", 0: "Alive"}))
    assert estimate(worded, event="dead").estimate == pytest.approx(estimate(frame).estimate)
    with pytest.raises(InputError, match="--event VALUE"):
        estimate(worded)
    with pytest.raises(InputError, match="Alive, Dead, and none is 'died'"):
        estimate(worded, event="died")


def test_the_bound_takes_its_side_from_the_ranks():
    found = by_command("rank_direction.csv x pairs --score ps --sensitivity 1,2")
    assert (found["sensitivity"]["alternative"], found["estimate"] > 0) == ("less", True)
    assert 2 * found["sensitivity"]["bounds"][0]["p_upper"] == pytest.approx(0.002747, abs=1e-6)
    assert "opposite ways" in " ".join(found["warnings"])


def test_advice_is_what_the_estimator_can_follow():
    (warning,) = by_command("terms.csv age,x ipw")["warnings"]
    assert "--trim" in warning
    assert "neighbors" not in warning


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (' a , ns(b, 3),"c, d"', ["a", "ns(b, 3)", "c, d"]),
        ('log("a, (b"):c,"say ""hi"", x"', ['log("a, (b"):c', 'say "hi", x']),
        ('width 5",height 3",a),(b', ['width 5"', 'height 3"', "a)", "(b"]),
    ],
)
def test_a_list_is_cut_only_at_free_commas(text, names):
    assert items(text) == names


def test_python_reads_a_list_as_the_command_line_does_and_names_work_inside_terms():
    frame = case("comma_name")
    assert estimate(frame, 'age, "BMI, baseline"').estimate == pytest.approx(0.656882, abs=1e-6)
    plain = estimate(frame.rename(columns={"BMI, baseline": "b"}), "age,b,age:b,b^2")
    quoted = estimate(frame, 'age*"BMI, baseline","BMI, baseline"^2')
    assert quoted.estimate == pytest.approx(plain.estimate)
    with pytest.raises(InputError, match="in double quotes"):
        estimate(frame, "BMI, baseline")
    with pytest.raises(InputError, match=r"no column 'age\*'"):
        estimate(frame, "age*")
    with pytest.raises(InputError, match="over 200 terms"):
        estimate(frame, "ns(age,99)*ns(age,98)")


@pytest.mark.parametrize("codes", [(0, 1), (2, 1)])
@pytest.mark.parametrize("arm", [0, 1])
def test_one_man_among_women_is_a_rare_level(codes, arm):
    frame = case("negative_risk")
    is_man = frame.index == frame.index[frame.t == arm][0]
    frame = frame.assign(male=np.where(is_man, codes[1], codes[0]))
    found, as_level = (
        estimate(frame, f"x,{term}", methods=None, full=True) for term in ("male", "C(male)")
    )
    assert (found.estimate, found.se) == pytest.approx((as_level.estimate, as_level.se))
    assert f"male=1 has 1 {('control', 'treated unit')[arm]} and no" in " ".join(found.warnings)
    assert not found.methods[1].resamples_failed


@pytest.mark.parametrize("name", ["X", "...1", "Unnamed: 0", "id"])
def test_the_row_number_as_a_covariate_gets_a_warning(name):
    frame = case("negative_risk")
    numbered = frame.assign(**{name: frame.index + (name != "Unnamed: 0")})
    numbered = numbered if name == "id" else numbered.sample(200, random_state=0)
    assert "looks like the row number" in estimate(numbered, ["x", name]).warnings[0]


def test_a_sure_code_for_no_answer_takes_the_star_until_it_is_declared(tmp_path):
    frame = case("terms")
    for code, labels in ((-999, {}), (-1, {"age": {-1: "Refused"}})):
        coded = frame.assign(age=frame.age.mask(frame.index < 2, code))
        pyreadstat.write_sav(coded, tmp_path / "d.sav", variable_value_labels=labels)
        found = estimate(tmp_path / "d.sav", "age,x")
        assert (found.recommended, f"--missing age={code}" in found.warnings[0]) == (None, True)
        assert estimate(tmp_path / "d.sav", "age,x", missing="age=").recommended
        declared = estimate(tmp_path / "d.sav", "age,x", missing=f"age={code}", drop_missing=True)
        assert declared.se == pytest.approx(estimate(frame[2:], "age,x").se)


def test_the_unnamed_first_column_of_a_csv_goes_by_the_name_that_pandas_gives_it(tmp_path):
    file = write(tmp_path / "d.csv", case("terms").to_csv())
    assert "looks like the row number" in estimate(file, "x,Unnamed: 0").warnings[0]
