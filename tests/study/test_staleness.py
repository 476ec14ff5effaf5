"""``run`` and ``status`` call the same rows stale, and a label keeps the meaning of its rows."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sklearn

import matchboot
from matchboot import InputError, MatchbootWarning
from matchboot.data import sample as reading
from matchboot.store.folder import Folder
from matchboot.study import planning
from support import REFERENCE, invoke, partitions, require_r, write

STUDY = """
seed = 1
replications = 3
[[dgp]]
name = "abadie-imbens"
n = 20
alpha = 1
[[estimator]]
name = "mine.py:f"
"""
CONFIGURED = {
    "a global": """
K = 1
def configure(k):
    global K
    K = k
    return k
chosen = configure(7)
def f(sample):
    return float(K)
""",
    "the environment": """
import os
def configure(k):
    os.environ["CHOSEN_BY_A_TEST"] = str(k)
chosen = configure(7)
def f(sample):
    return float(os.environ["CHOSEN_BY_A_TEST"])
""",
    "a library": """
import math
chosen = setattr(math, "chosen_by_a_test", 7)
def f(sample):
    return float(math.chosen_by_a_test)
""",
}
DESIGN = """
from matchboot import Sample
def design(rng, n: int, sd: float = 1):
    x, w = rng.random(n), rng.random(n) < 0.5
    return Sample(x + sd * rng.standard_normal(n), w, x, truth=0)
"""
BY_SD = """
seed = 1
replications = 50
[[dgp]]
name = "design.py:design"
n = 100
sd = [1, 10]
[[method]]
name = "abadie-imbens"
"""


def assert_both_stop(run, text, folder, reason):
    """Check that ``status`` and ``run`` give one reason, and return the stale cells."""
    status = matchboot.status(folder)
    assert status.state == "stale"
    assert all(reason in why for why in status.stale.values())
    with pytest.raises(InputError, match=f"rows of {len(status.stale)} cell") as refusal:
        run(text, folder.name)
    assert reason in str(refusal.value)
    return status.stale


@pytest.mark.parametrize("place", CONFIGURED)
def test_the_argument_of_a_call_at_the_top_of_a_file_counts(run, tmp_path, place):
    write(tmp_path / "mine.py", CONFIGURED[place])
    run(STUDY)
    write(tmp_path / "mine.py", CONFIGURED[place].replace("7", "9"))

    reason = "the code of mine.py:f has changed in mine.py"
    assert_both_stop(run, STUDY, tmp_path / "out", reason)
    run(STUDY, replications=6, recompute=True)
    assert matchboot.load(tmp_path / "out").estimate.tolist() == [9] * 6


def test_the_first_line_and_the_exit_status_say_that_rows_are_stale(run, tmp_path):
    write(tmp_path / "mine.py", CONFIGURED["a global"])
    run(STUDY)
    assert invoke("status", tmp_path / "out").exit_code == 0
    write(tmp_path / "mine.py", CONFIGURED["a global"].replace("7", "9"))
    done = invoke("status", tmp_path / "out")
    assert (done.exit_code, done.stdout.splitlines()[0]) == (1, f"{tmp_path / 'out'}: stale")


def test_the_file_that_changed_is_named_in_python(run, tmp_path):
    write(tmp_path / "helper.py", "K = 7")
    write(tmp_path / "mine.py", "from helper import K\ndef f(sample): return K")
    run(STUDY)
    write(tmp_path / "helper.py", "K = 9")
    assert_both_stop(run, STUDY, tmp_path / "out", "has changed in helper.py")


def test_the_file_that_changed_is_named_in_r(run, tmp_path):
    require_r()
    study = STUDY.replace("mine.py", "mine.R")
    write(tmp_path / "helper.R", "k <- 7\n")
    write(tmp_path / "mine.R", 'source("helper.R")\nf <- function(sample) k\n')
    run(study)
    write(tmp_path / "helper.R", "k <- 9\n")
    assert_both_stop(run, study, tmp_path / "out", "has changed in helper.R")


def test_rows_are_not_kept_under_a_label_whose_default_has_changed(run, tmp_path):
    write(tmp_path / "design.py", DESIGN)
    run(BY_SD)
    write(tmp_path / "design.py", DESIGN.replace("= 1)", "= 10)"))
    change = "design.py:design now stands for sd = 10, and its rows had sd = 1"

    with pytest.raises(InputError, match=f"--keep-stale cannot keep .* {change}"):
        run(BY_SD, keep_stale=True)
    mean_ses = run(BY_SD, recompute=True).set_index("dgp_sd").mean_se
    assert mean_ses[10] / mean_ses[1] == pytest.approx(10, rel=0.2)


def test_that_holds_for_a_cell_that_the_last_workflow_left_out(run, tmp_path):
    write(tmp_path / "design.py", DESIGN)
    run(BY_SD)
    write(tmp_path / "design.py", DESIGN.replace("= 1)", "= 10)"))
    run(BY_SD.replace("n = 100", "n = 40"))
    with pytest.raises(InputError, match="its rows had sd = 1"):
        run(BY_SD, keep_stale=True)


def test_a_new_parameter_may_be_vouched_for(run, tmp_path):
    write(tmp_path / "design.py", DESIGN)
    run(BY_SD)
    files = partitions(tmp_path / "out")
    write(tmp_path / "design.py", DESIGN.replace("= 1)", "= 1, shift: float = 0)"))
    run(BY_SD, keep_stale=True)
    assert partitions(tmp_path / "out") == files


def test_a_default_from_outside_the_code_counts_too(run, tmp_path):
    """The file's syntax stays the same. A comment only makes this process load it again."""
    code = "import pathlib\n" + DESIGN.replace(
        "= 1)", "= float(pathlib.Path(__file__).with_name('sd').read_text()))"
    )
    write(tmp_path / "sd", "1")
    write(tmp_path / "design.py", code)
    run(BY_SD)
    write(tmp_path / "sd", "10")
    write(tmp_path / "design.py", f"{code}# again")
    with pytest.raises(InputError, match="now stands for sd = 10, and its rows had sd = 1"):
        run(BY_SD)


def test_other_versions_of_a_package_are_named(run, tmp_path, monkeypatch):
    write(tmp_path / "mine.py", "def f(sample):\n    import sklearn\n    return 1.0\n")
    run(STUDY)
    (installed,) = Folder(tmp_path / "out").read_plan().software
    name, version = installed.split()
    assert (name, version) == ("scikit-learn", sklearn.__version__)

    monkeypatch.setattr(planning, "python_packages", lambda *_: ["scikit-learn 99.0"])
    with pytest.warns(MatchbootWarning, match=f"scikit-learn is 99.0, and was {version}"):
        assert run(STUDY).complete.all()


def test_a_notebook_function_records_its_packages(client, tmp_path):
    def f(sample):
        return float(pd.Series(sample.outcome).mean())

    dgp = {"name": "abadie-imbens", "n": 20, "alpha": 1}
    study = {"seed": 1, "replications": 2, "dgp": [dgp], "estimator": [{"name": f}]}
    matchboot.run(study, tmp_path / "out", client=client, quiet=True)
    assert f"pandas {pd.__version__}" in Folder(tmp_path / "out").read_plan().software


def test_run_says_when_the_report_is_out_of_date(address, tmp_path):
    workflow = write(tmp_path / "study.toml", STUDY)
    write(tmp_path / "mine.py", CONFIGURED["a global"])
    command = ["run", workflow, "--out", tmp_path / "out", "--scheduler", address]
    invoke(*command)
    matchboot.report(tmp_path / "out")
    assert "out of date" not in invoke(*command).stderr
    write(tmp_path / "mine.py", CONFIGURED["a global"].replace("7", "9"))
    assert "report is out of date" in invoke(*command, "--recompute").stderr


ON_FILES = """
seed = 1
replications = 2
[[dgp]]
name = "plasmode"
data = "data.csv"
outcome = "y"
treatment = "t"
covariates = [["x"], ["z"]]
[[method]]
name = "abadie-imbens"
"""


def test_a_change_in_the_reading_makes_just_the_rows_stale_whose_sample_it_changes(
    run, tmp_path, monkeypatch
):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(60, 3)), columns=[*"yxz"]).assign(t=np.arange(60) % 2)
    frame.to_csv(tmp_path / "data.csv", index=False)
    run(ON_FILES)
    folder = Folder(tmp_path / "out")
    folder.write_plan(replace(folder.read_plan(), version="the one before"))
    assert matchboot.status(folder.path).state == "complete"

    class LaterReading(reading.Reading):
        def dataset(self):
            dataset = super().dataset()
            if dataset.sample.names == ("z",):
                dataset.sample.covariates[0] += 1
            return dataset

    monkeypatch.setattr(reading, "Reading", LaterReading)
    reading.load_dataset.cache_clear()
    (cell,) = assert_both_stop(run, ON_FILES, folder.path, "data.csv is now read differently")
    reading.load_dataset.cache_clear()
    assert 'covariates=["z"]' in cell


@pytest.fixture
def released(tmp_path):
    """A project whose file makes a call that the last release left out of its fingerprints."""
    return shutil.copytree(REFERENCE / "release-0.2b", tmp_path / "project")


def resumed(project, client, name="calls", **options):
    return matchboot.run(
        project / f"{name}.toml", project / name, client=client, quiet=True, **options
    )


def test_released_rows_resume_under_the_stricter_rule(client, released):
    files = set(partitions(released / "calls"))
    for replications in (4, 5):
        assert matchboot.status(released / "calls").state == "complete"
        assert resumed(released, client, replications=replications).complete.all()
    assert files < set(partitions(released / "calls"))


@pytest.mark.parametrize("edit", ["chosen = configure(9)", ""])
def test_an_edit_that_the_last_release_could_not_see_is_seen(client, released, edit):
    code = (released / "calls.py").read_text(encoding="utf-8")
    write(released / "calls.py", code.replace("chosen = configure(7)", edit))
    assert matchboot.status(released / "calls").state == "stale"
    with pytest.raises(InputError, match=r"has changed in calls\.py"):
        resumed(released, client)


def test_released_rows_that_scored_another_estimate_than_the_methods_are_stale(client, released):
    (cell,) = matchboot.status(released / "scored").stale.items()
    assert cell[0].endswith("calls.py:with_estimate")
    assert (
        cell[1] == "the estimate that calls.py:with_estimate returns is now the one that is scored"
    )
    with pytest.raises(InputError, match=r"rows of 1 cell .* is now the one that is scored"):
        resumed(released, client, "scored")
    summary = resumed(released, client, "scored", recompute=True)
    assert summary.complete.all()
    assert matchboot.status(released / "scored").state == "complete"


def test_a_released_folder_merges_with_one_of_today(client, released):
    workflow = write(released / "more.toml", (released / "calls.toml").read_text("utf-8"))
    matchboot.run(workflow, released / "more", replications=5, client=client, quiet=True)
    summary = matchboot.merge(released / "joined", [released / "calls", released / "more"])
    assert set(summary.replications) == {5}
    assert matchboot.status(released / "joined").state == "complete"


def test_the_other_shard_of_a_released_array_can_run(client, released):
    resumed(released, client, "calls-shard", shard="2/2")
    assert matchboot.status(released / "calls-shard").state == "complete"
    assert len(matchboot.load(released / "calls-shard")) == 4
