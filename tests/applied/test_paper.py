"""Several estimates in one table, and the matched data."""

import json

import numpy as np
import pandas as pd
import pytest

import matchboot
from support import REFERENCE, assert_compiles, invoke

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")

FILE = REFERENCE / "applied-data.csv"
DATA = pd.read_csv(FILE)
COMMAND = ["estimate", FILE, "--treatment", "treat", "--covariates", "age,income", "--outcome", "y"]


def estimate(data=DATA, **options):
    usual = {"outcome": "y", "treatment": "treat", "covariates": ["age", "income"]}
    return matchboot.estimate(data, **usual | options)


@pytest.mark.slow
def test_each_row_is_the_estimate_that_it_would_be_alone():
    found = estimate(outcome=["y", "event"], estimator=["pairs", "aipw"], by="sex").to_frame()
    assert (len(found), found.recommended.sum()) == (8, 8)
    for row in found[found.recommended].itertuples():
        rows = DATA[DATA.sex == row.subgroup.rpartition("=")[2].strip()]
        alone = estimate(rows, outcome=row.outcome, estimator=row.estimator).recommended_interval
        assert (row.estimate, row.lower) == pytest.approx((alone.estimate, alone.lower))


def test_a_subgroup_without_an_estimate_is_named_and_the_others_stay(tmp_path):
    frame = DATA[(DATA.region != "west") | (DATA.treat == 0)]
    found = estimate(frame, estimator="aipw", by="region")
    assert len(found) == 2
    assert "west" in found.warnings[0]
    found.table(tmp_path / "t.md")
    assert "No estimate for y, region = west" in (tmp_path / "t.md").read_text(encoding="utf-8")


def test_the_latex_tables_fit_a_page_of_an_article(tmp_path):
    estimators = ['pairs(caliper="0.2, age:5", exact=region)', "nearest(correction=matched-linear)"]
    estimate(outcome=["y", "event"], estimator=estimators, sensitivity=2, table=tmp_path / "t.tex")
    assert_compiles((tmp_path / "t.tex").read_text(encoding="utf-8"), tmp_path)
    assert "Overfull" not in (tmp_path / "document.log").read_text(encoding="utf-8")


def test_a_column_of_the_users_keeps_its_name_and_that_is_said():
    found = estimate(DATA.assign(weight=70), estimator="pairs")
    with pytest.warns(matchboot.MatchbootWarning, match="'matched_weight'"):
        assert set(found.matched_data().weight) == {70}


def test_the_risks_of_the_starred_estimate_give_that_estimate():
    found = estimate(outcome="event", scale="rr")
    line = " ".join(str(found).split()).partition("Risks by balancing")[2]
    assert f"risk ratio {found.recommended_interval.estimate:.4g}," in line


def test_the_table_in_each_format_holds_the_numbers_and_keeps_names_as_text(tmp_path):
    name = r"=50% <b>&_\input|x"
    frame = DATA.rename(columns={"income": name}).assign(sex=DATA.sex.replace("f", name))
    found = estimate(frame, covariates=["age", name], estimator=["pairs", "aipw"], by="sex")
    texts = {}
    for suffix in ("tex", "md", "html", "csv"):
        found.table(tmp_path / f"t.{suffix}")
        texts[suffix] = (tmp_path / f"t.{suffix}").read_text(encoding="utf-8")
    for text in (texts["tex"], texts["md"], texts["html"]):
        assert all(f"{abs(one.estimate):.3f}" in text for one in found)
        assert f"{found[0].balance.treated_after['age']:.1f}" in text
        assert name not in text
    assert str(found[0].estimate)[:10] in texts["csv"]
    assert ",=50" not in texts["csv"]
    assert "\n=50" not in texts["csv"]
    assert_compiles(texts["tex"], tmp_path)


@pytest.mark.parametrize(
    "estimator",
    [
        "nearest",
        "nearest(correction=matched-linear, neighbors=3)",
        "nearest(correction=series, estimand=ate, caliper=0.2)",
        "pairs(ratio=2, exact=sex)",
        "ipw(estimand=atc)",
        "aipw",
        None,
    ],
)
@pytest.mark.parametrize("weights", [None, "s"])
def test_the_matched_data_reproduce_the_estimate(estimator, weights, tmp_path):
    found = estimate(FILE, estimator=estimator, weights=weights, matched_data=tmp_path / "m.csv")
    saved = pd.read_csv(tmp_path / "m.csv")
    pd.testing.assert_frame_equal(saved[[*DATA]], DATA.iloc[saved.row - 1].reset_index(drop=True))

    def difference(column):
        means = [np.average(one[column], weights=one.weight) for _, one in saved.groupby("treat")]
        return means[1] - means[0]

    assert difference("y_adjusted" if "y_adjusted" in saved else "y") == pytest.approx(
        found.estimate
    )
    if estimator is None:
        assert difference("y_learned") == pytest.approx(found.recommended_interval.estimate)


@pytest.mark.parametrize("options", [{}, {"id": "name"}])
@pytest.mark.parametrize("in_a_file", [False, True])
def test_rows_that_were_sorted_after_the_estimate_are_not_joined(tmp_path, options, in_a_file):
    frame, path = DATA.assign(name=[f"p{at}" for at in DATA.index]), tmp_path / "d.csv"
    frame.to_csv(path, index=False)
    columns = {"outcome": "y", "treatment": "treat", "covariates": "age", "estimator": "pairs"}
    result = matchboot.estimate(path if in_a_file else frame, **columns, **options)
    frame["added"] = 1
    frame.to_csv(path, index=False)
    assert result.matched_data().added.all()
    frame.sort_values("income", inplace=True, ignore_index=True)
    frame.to_csv(path, index=False)
    with pytest.raises(matchboot.InputError, match="has changed since the estimate"):
        result.matched_data()


def test_only_what_a_spreadsheet_would_run_gains_an_apostrophe(tmp_path):
    kept, run = ["-", "+", "+/-", "A+", "-1,5", "+49", "-2e-3"], ["=A1", "-A1", "@x", " =1", "-1+2"]
    frame = DATA.assign(level=np.resize(kept + run, len(DATA)))
    result = matchboot.estimate(
        frame, outcome="y", treatment="treat", covariates="age", estimator="ipw"
    )
    with pytest.warns(matchboot.MatchbootWarning, match="would run '=A1', .*Parquet"):
        result.matched_data(tmp_path / "m.csv")
    assert set(pd.read_csv(tmp_path / "m.csv").level) == {*kept, *(f"'{text}" for text in run)}


def test_the_command_prints_json_and_writes_the_table(tmp_path):
    more = ["--outcome", "event", "--estimator", "pairs", "--sensitivity", "1,2", "--json"]
    done = invoke(*COMMAND, *more, "--table", tmp_path / "t.md")
    results = json.loads(done.stdout)["results"]
    assert [one["sensitivity"]["test"][:7] for one in results] == ["Wilcoxo", "McNemar"]
    assert "Balance" in (text := (tmp_path / "t.md").read_text(encoding="utf-8"))
    assert f"{results[1]['sensitivity']['bounds'][1]['p_upper']:#.4g}" in text


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--table", "t.docx"], ".tex"),
        (["--matched-data", FILE], "would be overwritten"),
        (["--by", "sex", "--matches", "m.csv"], "for one estimate"),
        (["--treatment", "event"], "given 2 times"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_work(more, message):
    done = invoke(*COMMAND, *more)
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr


def test_the_first_screen_of_the_help_has_the_analysis():
    lines = invoke("estimate", "--help").stdout.splitlines()
    assert lines.index("Models and design:") < 24
