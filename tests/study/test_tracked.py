"""Tracked files, studies with no method, and functions that return a dict."""

import os
import shutil
import subprocess
import sys

import distributed
import numpy as np
import pytest

import matchboot
from matchboot import InputError, RunError
from support import (
    REFERENCE,
    SMALL,
    assert_compiles,
    assert_same_rows,
    invoke,
    project_in_r,
    require,
    require_r,
    write,
)

READS = """
from pathlib import Path
SHIFT = float(Path("data/shift.txt").read_text())

def shifted(sample):
    return SHIFT + float((Path(__file__).parent / "more.txt").read_text())
"""
ALONE = SMALL.partition("[[method]]")[0]
TRACKING = (
    ALONE
    + """
[[estimator]]
name = "mine.py:shifted"
tracked = ["data", "more.txt"]
[[estimator]]
name = "nearest"
"""
)


@pytest.fixture
def project(tmp_path):
    (tmp_path / "data").mkdir()
    for name, text in {"mine.py": READS, "data/shift.txt": "1", "more.txt": "10"}.items():
        write(tmp_path / name, text)
    return tmp_path


def estimates(summary):
    return set(summary.query("estimator != 'nearest'").mean_estimate)


def test_a_change_to_a_tracked_file_makes_just_its_rows_stale(run, project):
    assert estimates(run(TRACKING)) == {11}
    assert set(matchboot.replay(project / "out", alpha=2).rows.stored) == {"same"}
    write(project / "data/.DS_Store", "")
    os.utime(project / "more.txt", (0, 0))
    assert not matchboot.status(project / "out").stale
    for name, text, expected in (("data/shift.txt", "2", 12), ("data/new.txt", "", 12)):
        write(project / name, text)
        assert len(matchboot.status(project / "out").stale) == 2
        with pytest.raises(InputError, match=r"2 cells .* the tracked file data has changed"):
            run(TRACKING)
        assert estimates(run(TRACKING, recompute=True)) == {expected}


def test_r_reads_tracked_files_from_the_workflows_folder(run, project):
    require_r()
    write(
        project / "mine.R",
        'a <- scan("data/shift.txt")\nshifted <- function() a + scan("more.txt")',
    )
    assert estimates(run(text := TRACKING.replace(".py", ".R"))) == {11}
    write(project / "data/shift.txt", "5")
    assert estimates(run(text, recompute=True)) == {15}


def test_a_file_that_changes_during_the_run_adds_no_row(run, project):
    write(project / "mine.py", "def shifted():\n    return open('more.txt', 'a').write('0')")
    with pytest.raises(RunError, match=r"tracked more\.txt changed during the run"):
        run(TRACKING)
    assert matchboot.status(project / "out").done == 0


def test_a_tracked_folder_may_hold_the_results(run, project):
    text = TRACKING.replace('["data", "more.txt"]', '"."')
    assert estimates(run(text)) == estimates(run(text)) == {11}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"more.txt"', '"gone.txt"', "cannot read the tracked .*gone.txt"),
        ('"more.txt"', "3", "Give paths in quotes"),
        ('"nearest"', '"nearest"\ntracked = "more.txt"', "unknown key 'tracked'"),
    ],
)
def test_what_cannot_be_tracked_is_refused(run, project, old, new, message):
    with pytest.raises(InputError, match=message):
        run(TRACKING.replace(old, new))


def test_a_function_may_still_have_an_argument_named_tracked(run, tmp_path):
    write(tmp_path / "mine.py", "def f(tracked: int = 0):\n    return tracked")
    assert estimates(run(f'{ALONE}[[estimator]]\nname = "mine.py:f"\ntracked = [1, 2]')) == {1, 2}


FAR = """
[[dgp]]
name = "placebo"
data = "ties.csv"
outcome = "y"
covariates = "x1"
treated = 50
"""


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tracked", "data", "R"])
def test_a_worker_that_sees_nothing_of_the_project_gives_the_same_rows(
    project, client, tmp_path_factory, kind
):
    require(shutil.which("unshare") and os.geteuid() == 0, "a mount namespace needs root")
    shutil.copy(REFERENCE / "ties.csv", project)
    write(project / "other.py", "def f(sample):\n    return sample.outcome[0]")
    plain = f'{ALONE}[[estimator]]\nname = ["other.py:f", "nearest"]\n'
    workflow = write(project / "study.toml", (TRACKING if kind == "tracked" else plain) + FAR)
    if kind == "R":
        workflow = project_in_r(project)
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    hidden = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', project]
    scratch = tmp_path_factory.mktemp("worker")
    with distributed.LocalCluster(n_workers=0, **options) as cluster:
        worker = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        worker += ["--host", "127.0.0.1", "--no-nanny", "--no-dashboard", "--nthreads", "1"]
        variables = os.environ | {"TMPDIR": str(scratch)}
        with subprocess.Popen([*hidden, *worker], cwd=scratch, env=variables) as process:
            try:
                far = {"scheduler": cluster.scheduler_address, "quiet": True}
                summary = matchboot.run(workflow, project / "far", **far)
                assert not list(scratch.glob("matchboot-*")), "a copy of the data is left"
            finally:
                process.terminate()
    assert not summary.failures.any()
    matchboot.run(workflow, project / "near", client=client, quiet=True)
    assert_same_rows(project / "near", project / "far")


DICTS = """
def design(rng, n):
    w = rng.random(n) < 0.5
    return {"outcome": w + rng.normal(size=n), "treatment": w, "covariates": rng.random(n),
            "truth": 1, "hidden": w * 3}

def gap(sample):
    y, w = sample.outcome, sample.treatment
    t = y[w].mean() - y[~w].mean()
    return dict(estimate=t, se=0.5, lower=t - 1, upper=t + 2, top=sample.extras["hidden"].max())

def doubled(fit):
    return {"se": 2 * fit.se, "lower": -9, "upper": 9, "steps": 4}
"""


def test_functions_may_return_a_dict(run, tmp_path):
    write(tmp_path / "mine.py", DICTS)
    text = 'seed = 1\nreplications = 9\n[[dgp]]\nname = "mine.py:design"\nn = 40\n[[estimator]]\n'
    text += 'name = "mine.py:gap"\n[[method]]\nname = ["none", "plug-in", "mine.py:doubled"]'
    summary = run(text)
    assert summary.mean_se.tolist() == [0.5, 0.5, 1]
    assert summary.interval_length_95.tolist() == pytest.approx([3, 3, 18])
    assert summary.detail_top.tolist() == [3, 3, 3]
    assert summary.detail_steps.fillna(0).tolist() == [0, 0, 4]
    for old, new, message in (
        ('"se": 2', '"sd": 2', "returned no 'variance', but only: sd"),
        ('"upper": 9, ', "", "returned no 'upper'"),
        ('"lower": -9', '"lower": 10', "Put its lower end first"),
    ):
        write(tmp_path / "mine.py", DICTS.replace(old, new))
        with pytest.raises(RunError, match=message):
            run(text, recompute=True)


def test_a_study_with_no_method_scores_the_estimators_alone(run, tmp_path):
    text = f'{ALONE}[[estimator]]\nname = ["nearest", "kernel"]\n[names]\nkernel = "Smooth"\n'
    summary = run(text)
    assert (set(summary.method), summary.failures.sum()) == ({"none"}, 0)
    assert matchboot.load(tmp_path / "out").variance.isna().all()
    both = run(f'{text}[[method]]\nname = "plug-in"', "both")
    assert np.array_equal(summary.rmse, both.rmse)
    shown = invoke("summarize", tmp_path / "out").stdout
    assert ["Smooth" in shown, "Empirical SE" in shown, "overage" in shown] == [True, True, False]
    report = matchboot.report(tmp_path / "out")
    assert set(report.tables) == {"variance", "estimate", "error", "other-bias"}
    assert set(report.figures) == {"bias", "rmse"}
    assert_compiles(
        (tmp_path / "out/report/tables/error.tex").read_text(encoding="utf-8"), tmp_path
    )
    run(text.replace("n = 60", "n = 70"), "other")
    matchboot.merge(tmp_path / "all", [tmp_path / "out", tmp_path / "other"])
    assert matchboot.status(tmp_path / "all").state == "complete"
