"""A study scores the estimate and the intervals that a method returned, and nothing else."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import matchboot
from matchboot import InputError
from matchboot.applied.output.audit_summary import audit_summary_text
from matchboot.extend import Variance, check_method
from matchboot.reporting.atlas import atlas_figure
from matchboot.results import summary as summary_module
from matchboot.results.published import compare, parse_published
from matchboot.store.checksummed_json import seal, unseal
from support import REFERENCE, invoke, reference_frame, write

CASES = REFERENCE / "cases" / "studies"
STUDENT = "mine.py:student"
DATA = {"outcome": "y", "treatment": "treat", "covariates": ["x1", "x2"]}

CODE = """
import numpy as np
from matchboot import Sample
from matchboot.extend import Variance

def design(rng, n: int):
    treated = np.arange(n) < 25
    return Sample(treated + rng.standard_normal(n), treated, rng.random(n), truth=1)

def in_dict(sample):
    return {"estimate": sample.outcome[sample.treatment].mean() + 0.2, "se": 0.2}

def in_variance(sample):
    return Variance(0.04, estimate=in_dict(sample)["estimate"])

def echo(fit):
    return {"estimate": fit.estimate, "se": 0.3}

def missing(rng):
    return {"estimate": None if rng.random() < 0.5 else np.nan, "se": 1}

def in_details(fit):
    return Variance(1, details={"estimate": 2})

def at_level(sample, level: float):
    from scipy.stats import norm
    mean = sample.outcome[sample.treatment].mean()
    return Variance(1, intervals={level: norm.interval(level, mean, 0.2)})
"""
DESIGN = 'seed = 2\nreplications = 400\n[[dgp]]\nname = "mine.py:design"\nn = 50\n'


def run_in(folder, client, workflow):
    matchboot.run(folder / f"{workflow}.toml", folder / workflow, client=client, quiet=True)
    return folder / workflow


def by_method(folder):
    return matchboot.summarize(folder).set_index("method")


def binomial(share, count):
    return pytest.approx(share, abs=4 * np.sqrt(share * (1 - share) / count))


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scored")
    write(folder / "mine.py", CODE)
    return folder


@pytest.fixture(scope="module")
def estimates(client, place):
    names = ["mine.py:in_dict", "mine.py:in_variance", "mine.py:echo", "abadie-imbens"]
    write(place / "estimates.toml", f"{DESIGN}[[method]]\nname = {json.dumps(names)}")
    return run_in(place, client, "estimates")


@pytest.fixture(scope="module")
def levels(client, place):
    method = '[[method]]\nname = "mine.py:at_level"\nlevel = [0.8, 0.9]\n'
    write(place / "levels.toml", DESIGN + method)
    return run_in(place, client, "levels")


@pytest.fixture(scope="module")
def intervals(tmp_path_factory):
    return shutil.copytree(CASES / "own-interval", tmp_path_factory.mktemp("own") / "case")


@pytest.fixture(scope="module")
def student(client, intervals):
    return run_in(intervals, client, "student")


@pytest.mark.parametrize("method", ["mine.py:in_dict", "mine.py:in_variance"])
def test_a_methods_own_estimate_is_scored(estimates, method):
    """The estimate is normal with a bias of 0.2 and an SD of 0.2."""
    cell = by_method(estimates).loc[method]
    assert cell.own_estimate
    assert cell.bias == pytest.approx(0.2, abs=4 * 0.2 / 20)
    assert cell.empirical_se == pytest.approx(0.2, abs=4 * 0.2 / np.sqrt(800))
    assert cell.interval_coverage_95 == binomial(stats.norm.cdf(0.96) - stats.norm.cdf(-2.96), 400)


def test_other_methods_keep_the_estimators_estimate(estimates):
    summary = by_method(estimates)
    assert list(summary.own_estimate) == [True, True, False, False]
    assert summary.bias["mine.py:echo"] == summary.bias["abadie-imbens"]
    assert not [column for column in summary if column.startswith("detail_")]
    keys = {key for details in matchboot.load(estimates).details.dropna() for key, _ in details}
    assert keys == {"_own_estimate"}


def test_replay_gives_a_methods_own_estimate(estimates):
    again = matchboot.replay(estimates, 5, method="mine.py:in_dict")
    expected = again.sample.y[again.sample.w == 1].mean() + 0.2
    assert (again.rows.estimate[0], again.rows.stored[0]) == (pytest.approx(expected), "same")


def test_tables_do_not_merge_different_estimates(estimates):
    summary = by_method(estimates)
    with pytest.raises(InputError, match="They differ in method"):
        matchboot.table(estimates, rows="n", measures="bias")
    table = matchboot.table(estimates, rows=["measure", "method"], columns="n", measures="bias")
    methods = ["abadie-imbens", "mine.py:in_dict", "mine.py:in_variance"]
    assert list(table[50]) == list(summary.bias[methods])

    report = matchboot.report(estimates)
    assert summary.bias["mine.py:in_dict"] in report.tables["estimate"].to_numpy()
    assert summary.bias["abadie-imbens"] in report.tables["estimate"].to_numpy()
    assert "with its own estimate" in report.path.read_text(encoding="utf-8")
    assert "not the estimator's: mine.py:in_dict," in invoke("summarize", estimates).stdout


def test_a_difference_is_between_the_two_estimates(estimates):
    rows = matchboot.load(estimates).pivot(index="replication", columns="method", values="estimate")
    gaps = rows["mine.py:in_dict"] - rows["abadie-imbens"]
    row = matchboot.difference(estimates, "mine.py:in_dict", "abadie-imbens", measure="bias").iloc[
        0
    ]
    assert (row.difference, row.difference_mcse) == pytest.approx((gaps.mean(), gaps.sem()))


def test_theory_says_nothing_of_a_methods_own_estimate(run, tmp_path):
    write(tmp_path / "mine.py", CODE)
    design = 'seed = 1\nreplications = 30\n[[dgp]]\nname = "abadie-imbens"\nn = 60\nalpha = 1\n'
    summary = run(design + '[[method]]\nname = ["mine.py:in_dict", "mine.py:missing", "exact"]')
    assert list(summary.exact_variance.isna()) == [True, False, False]
    assert list(summary.failures) == [0, 30, 0]
    table = matchboot.table(tmp_path / "out", rows="n", measures="exact_variance")
    assert table.iloc[0, 0] == summary.exact_variance[2]


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_a_tidy_row_from_r_is_scored_on_its_estimate(client, tmp_path):
    folder = run_in(shutil.copytree(CASES / "method-estimate", tmp_path / "case"), client, "study")
    (cell,) = matchboot.summarize(folder).itertuples()
    assert cell.interval_coverage_95 == pytest.approx(0.925)
    assert cell.bias == pytest.approx(0.01, abs=0.005)

    # The regression is the true model, so it has no bias and its interval is right.
    assert cell.interval_coverage_95 == binomial(0.95, 200)
    assert abs(cell.bias) < 4 * cell.bias_mcse


def test_estimate_gives_each_line_its_methods_estimate(place):
    frame = reference_frame("hetero.csv")
    expected = frame.y[frame.treat == 1].mean() + 0.2
    methods = [f"{place}/mine.py:in_dict", "abadie-imbens"]
    estimator = "nearest(correction=linear)"
    result = matchboot.estimate(frame, **DATA, estimator=estimator, methods=methods)
    line, other = result.methods
    assert line.estimate == pytest.approx(expected)
    assert (line.lower, line.upper) == pytest.approx(stats.norm.interval(0.95, expected, 0.2))
    assert line.p_value == pytest.approx(2 * stats.norm.sf(abs(expected) / 0.2))
    assert result.estimate == other.estimate != line.estimate
    assert f" {line.estimate:.3f} " in str(result)


def test_imputations_pool_a_methods_own_estimate_apart(place):
    frame = reference_frame("hetero.csv")
    stacked = pd.concat([frame.assign(imp=imp, y=frame.y * imp) for imp in (1, 2, 3)])
    options = DATA | {"estimator": "nearest(correction=linear)"}
    methods = [f"{place}/mine.py:in_dict", "abadie-imbens"]
    pooled = matchboot.estimate(stacked, **options, methods=methods, imputation="imp")
    assert pooled.methods[0].estimate == pytest.approx(2 * frame.y[frame.treat == 1].mean() + 0.2)
    assert pooled.estimate == pytest.approx(2 * matchboot.estimate(frame, **options).estimate)


def test_an_estimate_among_the_details_stays_a_detail(place):
    frame = reference_frame("hetero.csv")
    result = matchboot.estimate(frame, **DATA, methods=f"{place}/mine.py:in_details")
    line = result.methods[0]
    assert line.details["estimate"] == 2
    assert line.estimate == matchboot.estimate(frame, **DATA, methods="plug-in").methods[0].estimate


def test_check_method_sees_an_estimate_that_does_not_repeat():
    def unseeded(fit):
        return Variance(1.0, estimate=np.random.default_rng().random())

    with pytest.raises(AssertionError, match="must draw from rng alone"):
        check_method(unseeded, ["ipw"])


def test_students_interval_has_no_stand_in_at_90_percent(student):
    cell = by_method(student).loc[STUDENT]
    assert cell.interval_coverage_95 == binomial(0.95, 1000)
    stems = "interval_coverage centered_coverage interval_length miss_below miss_above rejection"
    assert cell[[f"{stem}_90" for stem in stems.split()]].isna().all()
    assert matchboot.load(student, columns="lower_90", where={"method": STUDENT}).isna().all().all()
    assert "a level that it leaves out" in invoke("table", student, "--measure=rejection_90").stdout

    page = matchboot.report(student).path.read_text(encoding="utf-8")
    assert f"No departure from 95% coverage was found for {STUDENT}" in page
    assert "Of 2 methods, 1 under-covers" in page
    assert "At 90%" not in page


def test_every_command_defaults_to_the_methods_own_interval(student):
    row = matchboot.difference(student, STUDENT, "abadie-imbens").iloc[0]
    assert [row["first"], row["second"]] == pytest.approx([0.956, 0.751])
    assert list(matchboot.table(student).iloc[:, 0]) == pytest.approx([0.956, 0.751])
    lines = matchboot.plot(student, x="n").axes[0].lines[1:]
    assert [line.get_ydata()[0] for line in lines] == pytest.approx([0.956, 0.751])


def test_a_summary_cached_under_older_definitions_is_not_used(student, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(summary_module, "_REVISION", 1)
        matchboot.summarize(student)
    path = student / ".matchboot" / "summary.json"
    cached = json.loads(path.read_text(encoding="utf-8"))
    unseal(cached)
    for design in cached.values():
        design["cells"][0]["interval_coverage_90"] = 0.755
    path.write_bytes(seal(cached))
    assert np.isnan(by_method(student).interval_coverage_90[STUDENT])


def test_methods_with_no_95_percent_interval(levels):
    at_80, at_90 = matchboot.summarize(levels).itertuples()
    assert np.isnan([at_80.interval_coverage_90, at_80.interval_coverage_95]).all()
    assert np.isnan(at_90.interval_coverage_95)
    assert at_90.interval_coverage_90 == binomial(0.9, 400)
    assert "No 95% interval among its own" in invoke("summarize", levels).stdout
    page = matchboot.report(levels).path.read_text(encoding="utf-8")
    assert "No departure from 90% coverage was found for mine.py:at_level(level=0.9) (" in page
    assert ">nan" not in page


def test_a_precision_target_leaves_out_a_level_that_the_method_lacks(run, tmp_path):
    write(tmp_path / "mine.py", CODE)
    method = '[[method]]\nname = "mine.py:at_level"\nlevel = [0.9, 0.95]\n'
    run(f"{DESIGN}{method}[precision]\ninterval_coverage_90 = 0.1")
    assert "leaves out 1 cell with no finite" in invoke("summarize", tmp_path / "out").stdout


def test_an_audit_does_not_pass_a_method_that_has_no_95_percent_interval(levels):
    summary = matchboot.summarize(levels).assign(model="linear", assignment="redrawn")
    text = audit_summary_text(summary)
    assert text.count(" no 95% interval\n") == 2
    assert "no failure found in" not in text


def test_the_atlas_leaves_a_missing_level_blank_and_shows_an_infinite_width():
    designs = pd.DataFrame({"dgp": list("abcdef"), "n": 9, "alpha": 1, "estimator": "e"})
    methods = pd.DataFrame(
        {
            "method": ["lacking", "unbounded", "plain"],
            "interval_coverage_95": [np.nan, 0.99, 0.95],
            "interval_length_95": [np.nan, np.inf, 2.0],
        }
    )
    summary = designs.merge(methods, how="cross").assign(failures=0, replications=100)
    coverage, width = atlas_figure(summary).figure.axes
    assert {text.get_text() for text in coverage.texts} == {".99", ".95"}
    assert {text.get_text() for text in width.texts} == {"inf", "1.00"}


def test_infinite_intervals_have_an_infinite_length_and_a_share(client, intervals):
    folder = run_in(intervals, client, "unbounded")
    cell = by_method(folder).loc["mine.py:unbounded"]
    assert cell.interval_length_95 == np.inf
    # An interval is infinite if the SE of three standard normals is above 0.5.
    assert cell.infinite_share_95 == binomial(stats.chi2.sf(2 * 3 * 0.5**2, 2), 1000)
    table = invoke("table", folder, "--measure", "interval_length_95").stdout
    assert "inf 48.5% infinite" in table
    assert "inf" in matchboot.report(folder).path.with_name("tables").joinpath(
        "length-95.tex"
    ).read_text(encoding="utf-8")
    both = ["mine.py:unbounded"] * 2
    assert matchboot.difference(folder, *both, measure="interval_length_95").difference.isna().all()


def test_a_published_share_has_its_own_binomial_se(client, intervals):
    folder = run_in(intervals, client, "published")
    printed = invoke("summarize", folder).stdout
    assert f"Differs: coverage_95 at method = {STUDENT}. The paper has 0.96, and we have 0.811" in (
        printed
    )
    text = f"method,measure,value\n{STUDENT},coverage_95,0.96\n{STUDENT},interval_coverage_95,1.00"
    text += f"\n{STUDENT},interval_coverage_90,0.9"
    comparison = compare(matchboot.summarize(folder), parse_published(text, where="paper"), 100)
    se = np.sqrt(0.811 * 0.189 / 1000 + 0.96 * 0.04 / 100)
    assert comparison.distance[0] == pytest.approx((0.811 - 0.955) / se)
    assert list(comparison.verdict) == ["differs", "agrees", "not run"]
