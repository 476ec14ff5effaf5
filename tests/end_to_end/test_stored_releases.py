"""The folders that commit 9c8cf4fe748b stored open whole, and resume to a fresh run's rows."""

import re
import shutil
import subprocess
import sys

import pandas as pd
import pytest

import matchboot
from support import REFERENCE, partitions, require_r, stored_rows

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")


@pytest.fixture
def project(tmp_path):
    return shutil.copytree(REFERENCE / "release-0.2b", tmp_path / "project")


def assert_rows_agree(folder, other):
    """The stored rows come from another processor, so their last digits may differ."""
    columns = ["dgp", "estimator", "method", "replication", "estimate", "variance", "error"]
    rows = stored_rows(folder)[columns]
    other_rows = stored_rows(other)[columns]
    pd.testing.assert_frame_equal(rows, other_rows, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "rows"), [("codes", 15), ("in-r", 12), ("notebook", 3), ("shard", 12)]
)
def test_every_stored_row_is_read(project, name, rows):
    assert len(matchboot.load(project / name)) == rows


@pytest.mark.parametrize("name", ["in-r", "shard"])
def test_a_stored_study_resumes_and_keeps_its_rows(client, project, name):
    if name == "in-r":
        require_r()
    folder = project / name
    stored_files = set(partitions(folder))
    options = {"replications": 7, "client": client, "quiet": True}

    assert not matchboot.status(folder).stale
    assert matchboot.run(folder, **options).complete.all()
    matchboot.run(project / f"{name}.toml", project / "fresh", **options)

    assert stored_files < set(partitions(folder))
    assert_rows_agree(folder, project / "fresh")


def test_only_the_learned_correction_is_stale(client, project):
    folder = project / "codes"
    options = {"replications": 7, "client": client, "quiet": True}
    stored = stored_rows(folder)
    reason = "the algorithm of nearest.correction=learned.* has changed"
    learned = {"nearest(correction=learned)", 'nearest(correction=learned, exact=["site"])'}

    stale = matchboot.status(folder).stale
    assert len(stale) == len(learned)
    assert all(
        "correction=learned" in cell and re.search(reason, why) for cell, why in stale.items()
    )
    with pytest.raises(matchboot.InputError, match=reason):
        matchboot.run(folder, **options)

    assert matchboot.run(folder, recompute=True, **options).complete.all()
    matchboot.run(project / "codes.toml", project / "fresh", **options)

    assert not matchboot.status(folder).stale
    assert_rows_agree(folder, project / "fresh")
    both = stored.merge(stored_rows(folder), on=["estimator", "replication"])
    changed = both.estimator[both.estimate_x != both.estimate_y]
    assert set(changed) == learned


@pytest.mark.slow
def test_a_stored_notebook_study_resumes_from_the_notebook(project):
    stored_files = set(partitions(project / "notebook"))
    for folder in ("notebook", "fresh"):
        subprocess.run([sys.executable, "notebook.py", folder, "5"], cwd=project, check=True)

    assert stored_files < set(partitions(project / "notebook"))
    assert_rows_agree(project / "notebook", project / "fresh")
