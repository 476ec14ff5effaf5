"""Tables and figures that go into a paper as they are."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import matchboot
from matchboot import InputError

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")

ROLES = {"treatment": "t", "covariates": "year,income,smokes,size", "estimator": "ipw"}
LABELS = {"t": "Surgery", "y": "Pain", "income": "Income, in euros", "size": "Tumour size"}


@pytest.fixture(scope="module")
def patients():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": rng.integers(2, size=400), "year": rng.integers(1985, 1995, 400)})
    frame["income"] = rng.normal(40_000 + 9_000 * frame.t, 20_000 - 12_000 * frame.t)
    frame["smokes"] = rng.binomial(1, 0.3 + 0.1 * frame.t)
    frame["size"] = rng.choice(["small", "medium", "large"], 400)
    return frame.assign(y=rng.normal(frame.t + frame.income / 2e4))


def estimate(data, **options):
    return matchboot.estimate(data, **ROLES | {"outcome": "y"} | options)


def test_table_one_has_the_counts_means_and_sds_of_each_arm(patients):
    result = estimate(patients, labels=LABELS, covariates="ns(year,3),income,smokes,size")
    table = result.table_one()
    controls = patients[patients.t == 0]
    year = f"{controls.year.mean():.2f} ({controls.year.std():.2f})"
    assert table.loc["year, mean (SD)", "Control before"] == year
    income = f"{controls.income.mean():,.0f} ({controls.income.std():,.0f})"
    assert table.loc["Income, in euros, mean (SD)", "Control before"] == income

    is_large = controls["size"] == "large"
    row = table.loc["Tumour size: large, n (%)"]
    assert row["Control before"] == f"{is_large.sum()} ({100 * is_large.mean():.1f})"
    weights = result.weights[controls.index]
    share = np.average(is_large, weights=weights)
    after = f"{share * len(controls):.0f} ({100 * share:.1f})"
    assert row["Control after"] == after
    assert table.loc["smokes, n (%)", "Diff./SD before"] == (
        f"{result.balance.difference_before['smokes']:.2f}"
    )


def test_the_design_stage_has_the_same_table_one(patients):
    assert matchboot.balance(patients, **ROLES).table_one().equals(estimate(patients).table_one())


def test_balance_can_be_in_the_sds_of_the_treated(patients):
    result = estimate(patients, standardize="treated")
    treated, controls = (patients.income[patients.t == arm] for arm in (1, 0))
    expected = (treated.mean() - controls.mean()) / treated.std()
    assert result.balance.difference_before["income"] == pytest.approx(expected)


def test_labels_come_from_the_file_and_from_a_csv(patients, tmp_path):
    pyreadstat.write_dta(patients, tmp_path / "own.dta", column_labels=LABELS)
    (tmp_path / "labels.csv").write_text(
        'YEAR,Year of surgery\n"size=small",Under 2 cm\n', encoding="utf-8"
    )
    estimate(tmp_path / "own.dta", labels=tmp_path / "labels.csv", table=tmp_path / "table.md")
    text = (tmp_path / "table.md").read_text(encoding="utf-8")
    assert text.startswith("ATT of Surgery = 1 on Pain, as difference in means")
    assert re.search(r"\| Year of surgery +\| +19\d\d\.\d\d \|", text)
    assert "Under 2 cm, n (%)" in text
    assert "Tumour size: large" in text


def test_a_file_of_labels_needs_two_columns_and_is_never_overwritten(patients, tmp_path):
    path = tmp_path / "labels.csv"
    path.write_text("name,label,unit\nyear,Year,years\n", encoding="utf-8")
    with pytest.raises(InputError, match="needs two columns"):
        estimate(patients, labels=path)
    path.write_text("name,label\nyear,Year\n", encoding="utf-8")
    with pytest.raises(InputError, match=r"labels\.csv"):
        estimate(patients, labels=path, table=path)


def test_a_forest_plot_has_each_subgroup_and_the_overall_row(patients):
    (panel,) = estimate(patients, by="size", labels=LABELS).plot().axes
    names = [label.get_text() for label in panel.get_yticklabels()]
    assert names == ["Tumour size: large", "Tumour size: medium", "Tumour size: small", "Overall"]
    whole = estimate(patients)
    (lower, _), (upper, _) = panel.collections[-1].get_segments()[0]
    assert (lower, upper) == (whole.lower, whole.upper)


def test_outcomes_in_different_units_get_an_axis_each(patients):
    frame = patients.assign(cost=1000 * patients.y, a=patients.y > 2, b=patients.y > 3)
    figure = estimate(frame, outcome=["y", "cost", "a", "b"]).plot()
    assert [len(panel.get_yticks()) for panel in figure.axes] == [1, 1, 2]


def test_the_love_plot_is_sorted_by_the_imbalance_before(patients):
    result = estimate(patients)
    panel = result.plot().axes[0]
    names = [label.get_text() for label in panel.get_yticklabels()]
    assert result.balance.difference_before[names].abs().is_monotonic_decreasing


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
@pytest.mark.parametrize("by", [None, "smokes"])
def test_long_tables_with_long_labels_stay_on_their_pages(patients, tmp_path, by):
    frame = patients.assign(
        **{name: np.arange(400) % k for name, k in zip("ab", (37, 38), strict=True)}
    )
    labels = LABELS | {"year": "Calendar year of the first operation & its 50% review"}
    options = {
        "covariates": "year,income,C(a),C(b)",
        "labels": labels,
        "by": by,
        "estimator": "balancing",
    }
    estimate(frame, **options, table=tmp_path / "table.tex")
    paper = (
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}\end{document}"
    )
    (tmp_path / "paper.tex").write_text(paper, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "paper.tex"]
    log = subprocess.run(
        command, cwd=tmp_path, capture_output=True, encoding="latin-1", check=True
    ).stdout
    assert "Overfull" not in log
    assert "Balance (continued)" in (tmp_path / "table.tex").read_text(encoding="utf-8")
