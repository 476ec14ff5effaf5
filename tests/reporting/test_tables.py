"""One table or figure, with any parameters as its axes."""

import csv
import html

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from scipy.stats import binomtest

import matchboot
from matchboot import InputError, MatchbootWarning
from support import ROOT, SMALL, assert_compiles, assert_same_rows, invoke, partitions, write

HOSTILE = "=1|<b>&_%$\\input{x}~^#\n[é中\u03b3"
STUDY = f"""
seed = 3
replications = 30
[names]
efron = '''{HOSTILE}'''
"m-out-of-n(gamma=0.7, resamples=20)" = "MooN"
"correction=none" = "Uncorrected"
effect = "Effect"
[[dgp]]
name = "abadie-imbens"
n = [60, 90]
alpha = [2, "alpha-bar"]
effect = [0, 0.5, 1]
[[estimator]]
name = "nearest"
correction = ["none", "linear"]
[[method]]
name = "efron"
resamples = 20
[[method]]
name = "m-out-of-n"
gamma = [0.7, 0.8, "auto"]
resamples = 20
"""
FIXED = {"effect": 1, "correction": "none"}
FLAGS = ["--where", "effect=1", "--where", "correction=none"]


@pytest.fixture(scope="module")
def folder(client, tmp_path_factory):
    place = tmp_path_factory.mktemp("tables")
    matchboot.run(write(place / "s.toml", STUDY), place / "out", client=client, quiet=True)
    return place / "out"


@pytest.fixture(scope="module")
def summary(folder):
    return matchboot.summarize(folder)


def test_the_numbers_are_a_pivot_of_the_summary(folder, summary):
    measures = ["coverage_95", "mean_se_mcse"]
    table = matchboot.table(
        folder, rows=["n", "method"], columns="alpha", measures=measures, where=FIXED
    )
    expected = summary.query("effect == 1 and correction == 'none'").pivot(
        index=["n", "method"], columns="alpha", values=measures
    )
    pd.testing.assert_frame_equal(table, expected, check_names=False, check_like=True)
    assert table.index.names == ["n", "method"]


def test_a_parameter_of_numbers_and_words_is_one_axis(folder):
    where = FIXED | {"n": 60, "alpha": "alpha-bar"}
    table = matchboot.table(folder, rows="gamma", measures="mean_se", where=where)
    assert list(table.index) == [None, 0.7, 0.8, "auto"]
    chosen = matchboot.table(
        folder, rows="gamma", measures="mean_se", where=where | {"gamma": ["auto", 0.7]}
    )
    assert list(chosen.mean_se) == list(table.mean_se.iloc[[3, 1]])


def test_a_measure_of_the_estimator_needs_no_method(folder, summary):
    table = matchboot.table(folder, rows="n", columns="alpha", measures="rmse", where=FIXED)
    expected = summary.query("effect == 1 and correction == 'none' and method_name == 'efron'")
    assert list(table.to_numpy().flat) == list(expected.rmse)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--rows n,method --columns alpha --where effect=1", "differ in correction (none, linear)"),
        ("--rows n,method_name,effect,correction --columns alpha", "in gamma (0.7, 0.8, auto)"),
        ("--rows n,effect,correction --measure bias", "They differ in alpha (2.0, 2.8"),
        ("--rows metod", "Did you mean 'method'?"),
        ("--rows n --columns n", "n is named twice"),
        ("--measure coverage95", "Did you mean 'coverage_95'?"),
        ("--where n=70", "no cell has n = 70. It has 60, 90."),
        ("--where method=m-out-of-n", "write method_name"),
        ("--where method_name=efron --where gamma=0.7", "those values of gamma, method_name"),
        ("--where n", "Write NAME=VALUE"),
        ("--name 3", "It has none"),
        ("--out t.docx", "one of .tex, .csv, .md, .html"),
    ],
)
def test_what_cannot_be_a_table_is_explained(folder, flags, message):
    done = invoke("table", folder, *flags.split())
    assert (done.exit_code, message in done.stderr) == (2, True), done.stderr


def test_every_format_keeps_a_hostile_name_as_text(folder, summary, tmp_path):
    flags = ["--rows", "n,method", "--columns", "alpha", "--measure", "mean_se", *FLAGS]
    for suffix in ("tex", "csv", "md", "html"):
        assert not invoke("table", folder, *flags, "--out", tmp_path / f"t.{suffix}").exit_code
    tex, text, markdown, page = (
        (tmp_path / f"t.{suffix}").read_text(encoding="utf-8")
        for suffix in ("tex", "csv", "md", "html")
    )
    first = summary.query("effect == 1").iloc[0]
    assert r"\textbackslash{}input\{x\}" in tex
    assert_compiles(tex, tmp_path)
    row = next(csv.DictReader(text.splitlines(keepends=True)))
    assert row["method"] == f"'{HOSTILE}(resamples=20)"
    assert (float(row["alpha=2"]), float(row["alpha=2 mcse"])) == (
        first.mean_se,
        first.mean_se_mcse,
    )
    lines = [line.replace(r"\|", "") for line in markdown.splitlines() if line.startswith("|")]
    assert [line.count("|") for line in lines] == [5] * (2 + 8)
    assert f"{first.mean_se:.3f} ({first.mean_se_mcse:.3f})" in markdown
    assert (html.escape(HOSTILE) in page, "<b>" in page) == (True, False)


def test_the_footnote_bounds_the_monte_carlo_ses(folder, summary):
    text = invoke("table", folder, "--columns", "n,alpha", "--mcse", "footnote", *FLAGS).stdout
    largest = summary.query("effect == 1 and correction == 'none'").interval_coverage_95_mcse.max()
    assert f"at most {np.ceil(largest * 1000) / 1000:.3f}." in text
    assert "(0." not in text


def test_whatever_a_table_shows_selects_those_cells(folder, summary):
    label = "m-out-of-n(gamma=0.7, resamples=20)"
    for method in (label, "MooN", "m-out-of-n(resamples=20, center=estimate, gamma=0.7)"):
        where = {"method": method, "alpha": "\u1fb1", "correction": "Uncorrected"}
        rows = matchboot.load(folder, parameters=True, where=where)
        assert (len(rows), set(rows.method), set(rows.gamma)) == (6 * 30, {label}, {0.7})
    means = rows.groupby(["n", "effect"]).estimate.mean()
    expected = summary.query("method == @label and alpha > 2 and correction == 'none'")
    assert list(means) == pytest.approx(list(expected.sort_values(["n", "effect"]).mean_estimate))
    assert list(matchboot.load(folder, columns=["effect", "lower_95"])) == ["effect", "lower_95"]


def test_a_bare_name_stays_its_label_and_a_note_says_its_default(run, tmp_path):
    text = SMALL.partition("[[method]]")[0] + '[[method]]\nname = "m-out-of-n"\ngamma = [0.6, 0.8]'
    labels = set(run(text, replications=3).method)
    for command in (["table", "--columns", "alpha"], ["summarize"]):
        shown = invoke(command[0], tmp_path / "out", *command[1:]).stdout
        assert {
            w for line in shown.splitlines() for w in line.split()[:1] if "m-out" in w
        } == labels
        assert "m-out-of-n has gamma=0.6." in shown


def test_names_change_no_row_and_an_idle_one_gets_a_warning(run, tmp_path):
    run(replications=3)
    with pytest.warns(MatchbootWarning, match="'efrom' names nothing"):
        run(SMALL + '[names]\nefron = "E"\nefrom = "F"', "named", replications=3)
    assert_same_rows(tmp_path / "out", tmp_path / "named")
    with pytest.warns(MatchbootWarning, match="table 1: 'bais' is no measure"):
        run(SMALL + '[[table]]\nmeasures = "bais"', replications=3)


def test_an_unfinished_cell_is_marked_in_every_format(run, tmp_path):
    run(replications=4, chunk_size=2)
    partitions(tmp_path / "out")[0].unlink()
    for suffix, mark in (("tex", "?"), ("md", "?"), ("html", "?"), ("csv", "False")):
        invoke("table", tmp_path / "out", "--columns", "alpha", "--out", tmp_path / f"t.{suffix}")
        assert (tmp_path / f"t.{suffix}").read_text(encoding="utf-8").count(mark) >= 3


def test_one_command_gives_table_3_of_the_paper(run, tmp_path):
    text = (
        (ROOT / "workflows/m-out-of-n.toml")
        .read_text(encoding="utf-8")
        .replace('published = "', '# "')
    )
    text = text.replace("[100, 250, 500, 1000, 2000]", "2000")
    summary = run(text.replace('"MooN(0.5)"', f"'''{HOSTILE}'''"), replications=2)
    invoke(
        "table", tmp_path / "out", "--name", 3, "--mcse", "footnote", "--out", tmp_path / "3.tex"
    )
    tex = (tmp_path / "3.tex").read_text(encoding="utf-8")
    rows = [line[:-3].split(" & ") for line in tex.splitlines() if line.count(" & ") == 8]
    assert rows[0] == ["", "10", "5", r"$\bar\alpha$", "2", "1", "0.5", "0.2", "0.1"]
    assert " ".join(rows[1]) == "Target 15.95 8.47 5.25 3.99 2.50 1.75 1.30 1.15"  # as printed
    assert " ".join(rows[2][1:]) == "16.00 8.50 5.26 4.00 2.50 1.75 1.30 1.15"
    assert " ".join(rows[4]) == "Efron limit 14.14 7.94 5.26 4.22 2.98 2.36 1.98 1.86"
    assert [rows[at][0] for at in (3, 5, 7, 8)] == ["Efron", "MooN(0.4)", "MooN(0.6)", "MooN(0.7)"]
    assert rows[8][1:] == [f"{value:.2f}" for value in summary[summary.gamma == 0.7].mean_variance]
    assert_compiles(tex, tmp_path)


@pytest.mark.parametrize(
    "name",
    [
        "bootstrap-failure",
        "cps-placebo",
        "treatment-bootstrap",
        "weighted-bootstrap",
        "weighted-bootstrap-tables",
    ],
)
def test_every_papers_tables_fit_its_study(name, tmp_path):
    from matchboot.execution.commands.preparation import RunRequest
    from matchboot.reporting.layouts import workflow_sheets
    from matchboot.results.reading import judged_cells, read_summary

    plan, folder = RunRequest(name, tmp_path).plan_for_folder()
    folder.write_plan(plan)
    sheets, troubles = workflow_sheets(judged_cells(read_summary(tmp_path)))
    assert (bool(sheets), troubles) == (True, [])


def test_a_curve_has_a_panel_for_all_else_that_varies(folder, summary):
    figure = matchboot.plot(
        folder, x="effect", measure="rejection_95", where={"correction": "none"}
    )
    assert [panel.get_title() for panel in figure.axes] == [
        f"N = {n}\n\u03b1 = {alpha}" for n in (60, 90) for alpha in (2, "\u1fb1")
    ]
    assert "abadie-imbens; nearest" in figure.get_supxlabel()
    assert figure.legends[0].get_texts()[1].get_text() == "MooN"
    own = summary.query("n == 90 and alpha == 2 and correction == 'none' and gamma == 0.7")
    line, band = figure.axes[2].lines[2], figure.axes[2].collections[1].get_paths()[0].vertices
    assert line.get_xydata().tolist() == own[["effect", "rejection_95"]].to_numpy().tolist()
    limits = binomtest(round(own.rejection_95.iloc[0] * 30), 30).proportion_ci(method="wilson")
    assert sorted(set(band[band[:, 0] == 0, 1])) == pytest.approx(limits, abs=1e-4)


def test_against_a_methods_parameter_the_others_are_levels(folder, tmp_path):
    figure = matchboot.plot(
        folder, x="gamma", measure="mean_se", where=FIXED | {"n": 60, "alpha": 2}
    )
    assert sorted(line.get_linestyle() for line in figure.axes[0].lines) == ["-", "--", "--"]
    assert "gamma=auto" in figure.legends[0].get_texts()[2].get_text()
    for x, lines in (("method", "n"), ("correction", "alpha,n")):
        flags = ["--x", x, "--lines", lines, "--where", "effect=1", "--out", tmp_path / "f.pdf"]
        assert not invoke("plot", folder, *flags).exit_code
    with pytest.raises(InputError, match="48 panels and 2 lines"):
        matchboot.plot(folder, x="method_name", lines="n")


def test_differences_between_estimators(folder):
    linear, efron = "nearest(correction=linear)", "efron(resamples=20)"
    found = matchboot.difference(folder, linear, "nearest", measure="bias").iloc[0]
    rows = matchboot.load(folder, where={"method": efron, "n": 60, "alpha": 2, "effect": 0})
    gaps = rows.pivot(index="replication", columns="estimator", values="estimate").diff(axis=1)[
        linear
    ]
    assert (found.method, found.difference, found.difference_mcse) == pytest.approx(
        (efron, gaps.mean(), gaps.sem())
    )
    pairs = matchboot.difference(folder, (linear, efron), ("nearest", efron), measure="bias")
    assert (len(pairs), pairs.difference[0]) == (12, found.difference)
    with pytest.raises(InputError, match="are not alike"):
        matchboot.difference(folder, linear, efron)


MATHEMATICS = r"""
seed = 3
replications = 30
[names]
"m-out-of-n(gamma=0.7, resamples=20)" = 'A name so long that it must be broken: $\gamma = 0.7$'
mean_se = 'From $5 to $10'
nearest = 'Nearest, $k = |1|$'
n = '$N_1 + N_0$'
bias = '$\input{secret}$'
[[dgp]]
name = "mine.py:design"
n = [60, 90]
note = ['$\alpha$', '$x^']
[[method]]
name = "m-out-of-n"
gamma = [0.7, 0.8]
resamples = 20
"""


@pytest.mark.slow
def test_names_may_hold_mathematics_and_data_stay_text(run, tmp_path):
    code = "def design(rng, n, note=''):\n    x = rng.random(n)\n"
    code += "    return dict(outcome=x, treatment=rng.random(n) < 0.5, covariates=x, truth=0)"
    write(tmp_path / "mine.py", code)
    with pytest.warns(MatchbootWarning, match=r"input\{secret\}\$ is not mathematics"):
        run(MATHEMATICS)
    out, options = tmp_path / "out", ["--rows", "note,method", "--columns", "n"]
    options += ["--measure", "bias", "--measure", "mean_se"]
    texts = {}
    for kind in ("tex", "md", "html"):
        invoke("table", out, *options, "--out", file := tmp_path / f"table.{kind}")
        texts[kind] = file.read_text(encoding="utf-8")
    assert_compiles(texts["tex"], tmp_path)
    assert all(one in texts["tex"] for one in (r"$\gamma = 0.7$", "$N_1 + N_0$", r"\$5 to \$10"))
    assert not any(one in texts["tex"] for one in (r"$\alpha$", r"\input"))
    assert all(one in texts["md"] for one in (r"$\gamma = 0.7$", r"\$\\alpha\$", r"\vert{}1"))
    shown = invoke("summarize", out).stdout
    for text in (texts["html"], shown, invoke("table", out, *options).stdout):
        assert all(one in text for one in ("broken: \u03b3 = 0.7", "Nearest, k = |1|"))
    figures = [matchboot.plot(out, x="n"), *matchboot.report(out).figures.values()]
    texts = [one for figure in figures for one in figure.findobj(Text) if "$" in one.get_text()]
    typeset = {one.get_text() for one in texts if one.get_parse_math()}
    assert any(r"$\gamma = 0.7$" in text for text in typeset)
    assert not any("alpha" in text or "$5" in text or "x^" in text for text in typeset)
    assert (
        r"\gamma = 0.7"
        in (out / "report/index.html").read_text(encoding="utf-8").partition("<pre>")[2]
    )
