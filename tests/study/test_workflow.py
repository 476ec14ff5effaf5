"""Workflow files: what they expand to, and how bad ones are refused."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from matchboot.core.labels import canonical, format_label, parse_label
from matchboot.study.catalog import from_label
from matchboot.study.planning import plan_study
from matchboot.study.workflow import bundled_workflows, find_workflow
from support import SMALL, invoke, write

SIZES = {
    "quickstart": (9, 0),
    "m-out-of-n": (197, 3),
    "bootstrap-failure": (18, 0),
    "weighted-bootstrap": (3 * 2 * 5 * 7 * 4 * 3, 0),
    "weighted-bootstrap-tables": (21 * 4 * 2 + 7 * 4, 0),
    "many-covariates": (60, 0),
    "treatment-bootstrap": (144, 0),
    "cps-placebo": (4, 0),
    "applied": (29, 24),
    "censoring": (7, 0),
    "weights": (7 * 4, 0),
    "atlas": (30 * 23, 0),
    "growing-neighbors": (3 * 9 * 2, 0),
    "estimands": (6 * 4 + 2 + 8, 0),
    "open-questions": (16 * 4 + 14 * 2 * 2 + 4 * 3 * 4, 0),
}


def plan_of(tmp_path, text):
    return plan_study(find_workflow(write(tmp_path / "study.toml", text)))


@pytest.mark.parametrize("name", bundled_workflows())
def test_bundled_studies_have_their_cells(name):
    plan = plan_study(find_workflow(name))
    assert (plan.n_cells, len(plan.skipped)) == SIZES[name]


@pytest.mark.parametrize(
    ("old", "new", "fragments"),
    [
        ("resamples = 50", "gama = 0.5", ["[[method]] 1", "'gama'", "0.5"]),
        ('"abadie-imbens"\nn', '"abadie-imbns"\nn', ["[[dgp]] 1", "Did you mean 'abadie-imbens'"]),
        ('["efron", "m-out-of-n"]', '"m-out-of-n"\ngama = 0.5', ["Did you mean 'gamma'"]),
        (
            '["efron", "m-out-of-n"]',
            '"m-out-of-n"\ngamma = [0.5, 1.5]',
            ["gamma = 1.5", "at most 1"],
        ),
        (
            '["efron", "m-out-of-n"]',
            '"m-out-of-n"\ngamma = 0.01',
            ["[[method]] 1", "none of its cells", "gamma="],
        ),
        ('["efron", "m-out-of-n"]', '"paired"', ["(paired)", "none of its cells", "pairs"]),
        ("resamples = 50", 'center = "meen"', ["'meen'", "Did you mean 'mean'"]),
        ("resamples = 50", "resamples = true", ["resamples = true", "whole number"]),
        ("resamples = 50", "resamples = 1e12", ["1000000000000", "10,000,000"]),
        ("resamples = 50", "group = 3", ["group = 3"]),
        ("n = 60", 'n = "60"', ["n = '60'", "whole number"]),
        ("n = 60", "n = 60.5", ["n = 60.5"]),
        ("n = 60", "n = 2020-01-01", ["2020-01-01"]),
        ("n = 60", "n = 10_000_000_000", ["5,000,000"]),
        ("n = 60", "n = []", ["n = []", "empty"]),
        ("n = 60", "", ["n is missing"]),
        ("n = 60", "n = 60\nshare = 0.5", ["alpha", "share"]),
        ("n = 60", f"n = {list(range(9, 400))}\neffect = {list(range(400))}", ["100,000"]),
        ("n = 60", f"n = {list(range(9, 200))}\neffect = {list(range(100))}", ["100,000 cells"]),
        ("[2, 0.5]", "[2, -1]", ["alpha = -1"]),
        ("[2, 0.5]", "nan", ["alpha = NaN"]),
        ("[2, 0.5]", "0.001", ["none of its cells", "treated arm"]),
        ("[2, 0.5]", "[2, 0.5", ["not valid TOML", "line"]),
        ("replications = 40", "replications = 0", ["replications = 0"]),
        ("replications = 40", "replicatons = 40", ["Did you mean 'replications'"]),
        ("seed = 7", "", ["seed is missing"]),
        ("seed = 7", 'seed = 7\npublished = "no.csv"', ["no.csv"]),
        ("[[dgp]]", "[precision]\ncoverage95 = 0.1\n[[dgp]]", ["Did you mean 'coverage_95'"]),
        ("[[dgp]]", "[precision]\nbias = 0\n[[dgp]]", ["bias = 0"]),
        ("[[dgp]]", "[[dpg]]", ["Did you mean 'dgp'"]),
        ('name = "abadie-imbens"\nn', "n", ["name is missing"]),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_workflow_is_refused_before_anything_is_written(tmp_path, old, new, fragments):
    assert old in SMALL
    result = invoke(
        "run", write(tmp_path / "bad.toml", SMALL.replace(old, new)), "--out", tmp_path / "out"
    )
    assert result.exit_code == 2
    for fragment in [*fragments, "bad.toml" if "no.csv" not in fragments else ""]:
        assert fragment in result.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "fragment"),
    [
        (["run", "quikstart"], "Did you mean 'quickstart'"),
        (["run", "quickstart", "--workers", "0"], "workers = 0"),
        (["run", "quickstart", "--replications", "-3"], "replications = -3"),
        (["run", "quickstart", "--scheduler", "localhost"], "tls://HOST:PORT"),
        (["run", "quickstart", "--workers", "2", "--scheduler", "tcp://127.0.0.1:1"], "only one"),
        (["run", "quickstart", "--out", "file/out"], "is a file"),
        (["run", "quickstart", "--out", "."], "would overwrite its study.json, summary.csv"),
        *(
            ([name, "nowhere"], "not a results folder")
            for name in ("status", "summarize", "report", "cancel", "replay")
        ),
    ],
)
def test_bad_arguments(tmp_path, monkeypatch, arguments, fragment):
    monkeypatch.chdir(tmp_path)
    mine = [write(tmp_path / name, "mine") for name in ("file", "study.json", "summary.csv")]
    result = invoke(*arguments)
    assert (result.exit_code, fragment in result.stderr) == (2, True), result.stderr
    assert sorted(tmp_path.iterdir()) == mine


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_windows_files_are_read(tmp_path, encoding):
    (tmp_path / "windows.toml").write_bytes(SMALL.replace("\n", "\r\n").encode(encoding))
    assert (
        plan_study(find_workflow(tmp_path / "windows.toml")).designs
        == plan_of(tmp_path, SMALL).designs
    )


def test_equal_values_make_one_cell(tmp_path):
    plan = plan_of(
        tmp_path,
        SMALL.replace("[2, 0.5]", "[2, 2.0, 2.0000000000001]")
        + '[[method]]\nname = "abadie-imbens"\nneighbors = 1.0',
    )
    assert plan.n_cells == 3


def test_cells_that_cannot_work_are_skipped_with_the_reason(tmp_path):
    plan = plan_of(
        tmp_path, SMALL + '[[estimator]]\nname = ["nearest", "pairs"]\n[[method]]\nname = "paired"'
    )
    assert plan.n_cells == 2 * 6
    assert {reason for _, reason in plan.skipped} == {
        "paired is for the pairs estimator, not nearest.",
        "abadie-imbens is for the nearest estimator, not pairs.",
    }


@pytest.mark.parametrize(
    ("kind", "text", "label"),
    [
        ("method", "m-out-of-n(gamma=0.6, resamples=1e3)", "m-out-of-n"),
        (
            "method",
            " m-out-of-n( gamma = .7 , center='mean' )",
            "m-out-of-n(center=mean, gamma=0.7)",
        ),
        ("method", "abadie-imbens(sigma=pooled, neighbors=3)", "abadie-imbens(sigma=pooled)"),
        (
            "estimator",
            "pairs(algorithm=optimal, order=random, caliper=none)",
            "pairs(algorithm=optimal)",
        ),
        ("estimator", 'nearest(exact=["b", "a, c"])', 'nearest(exact=["a, c", "b"])'),
        ("dgp", "abadie-imbens(n=10, share=0.5, effect=2.0)", "abadie-imbens(effect=2)"),
    ],
)
def test_labels(kind, text, label):
    assert from_label(kind, text).label == label


scalars = (
    st.text()
    | st.booleans()
    | st.integers(-(10**9), 10**9)
    | st.floats(allow_nan=False, allow_infinity=False)
)


@given(st.dictionaries(st.from_regex(r"[a-z_]+", fullmatch=True), scalars | st.lists(scalars)))
def test_a_label_reads_back_as_it_was_written(parameters):
    name, read = parse_label(format_label("name", parameters))
    assert name == "name"
    assert {k: canonical(v) for k, v in read.items()} == {
        k: canonical(v) for k, v in parameters.items()
    }
