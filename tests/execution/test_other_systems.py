"""An adaptive cluster, and what differs on Windows and on Intel Macs, staged here."""

import json
import shutil
import sys
import tomllib
from pathlib import Path, PureWindowsPath

import distributed
import pytest
from packaging.requirements import Requirement

import matchboot
from matchboot import MatchbootWarning
from matchboot.core.paths import quoted
from matchboot.store import folder
from matchboot.store.checksummed_json import seal
from support import REFERENCE, ROOT, SMALL, assert_same_rows, write


@pytest.mark.slow
def test_an_adaptive_cluster_that_starts_empty_grows_and_finishes(run, tmp_path):
    run(SMALL, "whole")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        cluster.adapt(minimum=0, maximum=1)
        matchboot.run(tmp_path / "study.toml", tmp_path / "out", client=client, quiet=True)
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


def test_stored_paths_have_forward_slashes(monkeypatch):
    monkeypatch.setattr(folder, "Path", PureWindowsPath)
    assert folder.relative_path("/a/b\\c.py", "/a/out") == "../b/c.py"


def test_a_project_with_backslashes_in_its_paths_resumes(client, tmp_path):
    (project := tmp_path / "old/my/project").mkdir(parents=True)
    (project / "in").mkdir()
    shutil.copy(REFERENCE / "ties.csv", project / "in")
    write(project / "in/mine.py", "def f():\n    return 1")
    text = "seed = 1\nreplications = 3\n[files]\n'mine.py' = 'in\\mine.py'\n[[estimator]]\n"
    text += "name = 'mine.py:f'\n[[dgp]]\nname = 'placebo'\ndata = 'in\\ties.csv'\noutcome = 'y'\n"
    workflow = write(project / "s.toml", f"{text}covariates = 'x1'\ntreated = 50")
    matchboot.run(workflow, tmp_path / "old/out", client=client, quiet=True)
    stored = json.loads((tmp_path / "old/out/study.json").read_text("utf-8").replace("/", "\\\\"))
    del stored["checksum"]
    (tmp_path / "old/out/study.json").write_bytes(seal(stored))
    assert stored["base"] == "..\\my\\project"
    out = (tmp_path / "old").rename(tmp_path / "new") / "out"
    assert matchboot.run(out, replications=5, client=client, quiet=True).replications[0] == 5
    write(tmp_path / "new/my/project/in/mine.py", "def f():\n    return 2")
    assert matchboot.status(out).stale


def test_a_summary_that_is_open_elsewhere_does_not_fail_the_run(run, tmp_path, monkeypatch):
    def replace(self, target, real=Path.replace):
        if target.name == "summary.csv":
            raise PermissionError(13, "Access is denied")
        return real(self, target)

    monkeypatch.setattr(Path, "replace", replace)
    with pytest.warns(MatchbootWarning, match=r"summary\.csv is not saved.*has it open"):
        assert run().complete.all()
    assert [path.name for path in (tmp_path / "out").glob("*summary*")] == ["summary.parquet"]


def test_commands_in_messages_are_quoted_for_the_shell_at_hand(monkeypatch):
    words = ["results\\quickstart", "my results", "n=2000"]
    assert [*map(quoted, words)] == ["'results\\quickstart'", "'my results'", "n=2000"]
    monkeypatch.setattr(sys, "platform", "win32")
    assert [*map(quoted, words)] == ["results\\quickstart", '"my results"', '"n=2000"']


@pytest.mark.parametrize(
    ("name", "last", "later"), [("numba", "0.62.1", "0.63"), ("cryptography", "48.0.1", "49")]
)
def test_only_intel_macs_are_held_to_their_last_wheels(name, last, later):
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    for machine, expected in (("x86_64", [True, False]), ("arm64", [True, True])):
        system = {"sys_platform": "darwin", "platform_machine": machine}
        own = [one for one in map(Requirement, listed) if one.name == name]
        rules = [one.specifier for one in own if not one.marker or one.marker.evaluate(system)]
        assert [all(version in rule for rule in rules) for version in (last, later)] == expected
