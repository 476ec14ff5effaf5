"""A user's own parameters in published values, figures and tables."""

import shutil

import pytest

import matchboot
from matchboot.results.reading import published_comparison, read_summary
from support import REFERENCE, invoke, write


@pytest.fixture(scope="module")
def folder(client, tmp_path_factory):
    place = tmp_path_factory.mktemp("layout") / "case"
    shutil.copytree(REFERENCE / "cases" / "studies" / "layout", place)
    matchboot.run(place / "study.toml", place / "out", client=client, quiet=True)
    return place / "out"


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_a_published_column_needs_no_prefix(folder):
    (row,) = published_comparison(read_summary(folder)).itertuples()
    rows = matchboot.load(folder, where={"n": 100, "k": 5, "correction": "linear"})
    assert (row.ours, row.verdict) == (pytest.approx(rows.estimate.mean()), "agrees")


def test_each_published_value_that_differs_or_is_unmatched_is_named(folder, client, tmp_path):
    place = shutil.copytree(folder.parent, tmp_path / "case")
    values = [
        "n,K,correction,neighbors,measure,value",
        "100,5,Corrected,,bias,9.0",
        "100,7,linear,,bias,0",
        "100,,linear,,bias,0",
        "100,5,linear,2,bias,0",
    ]
    write(place / "values.csv", "\n".join(values))
    matchboot.run(place / "study.toml", place / "out", client=client, quiet=True)
    printed = invoke("summarize", place / "out").stdout
    assert "Differs: bias at n = 100, k = 5, correction = Corrected. The paper has 9.0" in printed
    assert "k = 7, correction = linear. The study has no such cell." in printed
    assert "n = 100, correction = linear. 2 cells match" in printed
    assert "neighbors to estimator_neighbors or method_neighbors" in printed


def test_a_figure_names_only_what_varies(folder):
    figure = matchboot.plot(folder, x="n")
    assert [panel.get_title() for panel in figure.axes] == ["$k$ = 2", "$k$ = 5"]
    assert legend_of(figure) == ["Uncorrected", "Corrected"]
    assert "design.py:design; nearest(neighbors=2); abadie-imbens" in figure.get_supxlabel()


def test_the_reports_panels_have_the_same_names(folder):
    figure = matchboot.report(folder).figures["coverage-by-n"]
    assert figure.axes[0].get_title() == "$k$ = 2\nUncorrected"


def test_a_figure_draws_every_measure(folder, tmp_path):
    figure = matchboot.plot(folder, x="n", measure=["bias", "rmse"])
    assert [panel.get_ylabel() for panel in figure.axes] == ["Bias", "", "RMSE", ""]
    errors = matchboot.load(folder, where={"k": 5, "correction": "linear"}).groupby("n").estimate
    assert figure.axes[1].lines[-1].get_ydata() == pytest.approx(errors.mean().to_numpy())
    rmse = errors.agg(lambda values: (values**2).mean() ** 0.5)
    assert figure.axes[3].lines[-1].get_ydata() == pytest.approx(rmse.to_numpy())

    file = tmp_path / "both.svg"
    invoke("plot", folder, "--x", "n", "--measure", "bias", "--measure", "rmse", "--out", file)
    assert all(word in file.read_text(encoding="utf-8") for word in ("Bias", "RMSE"))


def test_an_ambiguous_parameter_is_offered_in_each_meaning(folder):
    done = invoke("table", folder, "--columns", "neighbors")
    assert "Did you mean 'estimator_neighbors' or 'method_neighbors'?" in done.stderr
