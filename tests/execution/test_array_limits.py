"""Job arrays at a site with limits, on cluster/slurm-nodes with ACCOUNTING=1.

cluster/test-slurm gives this sandbox MaxArraySize=3001 and max_array_tasks=1500. Its QOS `four` and
its account `capped` each allow four jobs in the queue. Most jobs here are told to begin in an hour,
so that the queue stays as it was submitted.
"""

import os
import subprocess
from pathlib import Path

import pandas as pd
import pytest

import matchboot
from matchboot.execution.clusters.slurm import commands
from matchboot.store.shards import ShardAssignment
from sandbox import PROFILE, driver_logs, is_idle, on_disk, require_sandbox, wrap
from support import SMALL, invoke, stored_rows, wait_until, write

pytestmark = [pytest.mark.slurm, pytest.mark.slow]
LATER = "--begin=now+3600"


def slurm(*words):
    return subprocess.check_output(words, encoding="utf-8")


def queued():
    """Return a line for each of the user's jobs on the cluster with nodes, tasks one by one."""
    listed = slurm("squeue", "--clusters=sandbox", "--me", "--array", "-h", "-o", "%i")
    return [line for line in listed.splitlines() if not line.startswith("CLUSTER")]


def queue_other_jobs(count):
    slurm("sbatch", "--hold", "--qos=four", f"--array=1-{count}", "--wrap=true")


@pytest.fixture
def submit(tmp_path, monkeypatch):
    """Return a function that submits an array, with directives for [slurm] and for [driver]."""
    require_sandbox(tmp_path)
    monkeypatch.setattr(commands, "PATIENCE", 5)  # so that waiting where one should not fails soon
    workflow = write(tmp_path / "study.toml", SMALL)

    def submit_array(n_shards, *directives, driver=None, replications=40):
        text = f"{PROFILE}job_extra_directives = {list(directives)}\n"
        if driver is not None:
            text += f"[driver]\njob_extra_directives = {driver}\n"
        options = ["--cluster", write(tmp_path / "profile.toml", text), "--array", n_shards]
        options += ["--out", tmp_path / "out", "--replications", replications]
        return invoke("submit", workflow, *options)

    yield submit_array
    slurm("scancel", "--clusters=sandbox", "--me")
    wait_until(lambda: not queued())


def assert_refused(result, tmp_path, *fragments):
    assert result.exit_code == 2, result.output
    for fragment in fragments:
        assert fragment in result.stderr
    assert "may pass" not in result.stderr
    assert not on_disk(tmp_path / "out").exists()


@pytest.mark.parametrize("n_shards", [4, 8])
@pytest.mark.parametrize("limit", ["--qos=four", "--account=capped"])
def test_an_array_with_no_room_for_all_its_jobs_is_refused(submit, tmp_path, limit, n_shards):
    result = submit(n_shards, limit)
    assert_refused(result, tmp_path, f"--array {n_shards}", "room for 4 more", "Give at most 3")
    assert not queued()


def test_the_largest_array_that_fits_runs_and_is_collected(submit, tmp_path):
    result = submit(3, "--qos=four")
    assert result.exit_code == 0, result.output
    wait_until(lambda: is_idle(tmp_path))
    out = on_disk(tmp_path / "out")
    assert len(stored_rows(out)) == 240
    assert pd.read_csv(out / "summary.csv").replications.tolist() == [40] * 6
    assert "Coverage of 95% intervals" in driver_logs(tmp_path)[0]


@pytest.mark.parametrize(
    ("others", "remedy"), [(2, "Give at most 1"), (3, "no room for even"), (4, "no room for even")]
)
def test_other_jobs_count_toward_the_limit(submit, tmp_path, others, remedy):
    queue_other_jobs(others)
    assert_refused(submit(3, "--qos=four"), tmp_path, remedy)
    assert len(queued()) == others


def test_a_second_submission_is_told_of_the_first_and_not_of_the_limit(submit):
    assert submit(3, "--qos=four", LATER).exit_code == 0
    assert "already serves" in submit(3, "--qos=four", LATER).stderr
    assert len(queued()) == 4


def test_a_collector_under_another_qos_leaves_the_whole_limit_to_the_shards(submit):
    result = submit(4, "--qos=four", LATER, driver=[])
    assert result.exit_code == 0, result.output
    assert len(queued()) == 5


def test_a_collector_whose_own_qos_is_full_is_refused(submit, tmp_path):
    queue_other_jobs(4)
    assert_refused(submit(2, driver=["--qos=four"]), tmp_path, "[driver]", "MaxSubmitJobs")
    assert len(queued()) == 4


def test_only_unfinished_shards_count_toward_the_limit(submit, monkeypatch):
    monkeypatch.setattr(ShardAssignment, "unfinished", lambda *_: [2, 5, 8])
    result = submit(8, "--qos=four", LATER)
    assert "with 3 of 8 shards" in result.stdout, result.output
    assert len(queued()) == 4


def test_an_array_goes_on_when_its_collector_is_refused(submit, tmp_path, monkeypatch):
    """Another job takes the last place in the queue just before the collector is sent."""
    rival = "[[ $* == *afterany* ]] && $real --hold --qos=four --wrap=true >/dev/null </dev/null"
    wrap(tmp_path, monkeypatch, "sbatch", rival + '\nexec $real "$@"')
    result = submit(3, "--qos=four", LATER)
    assert result.exit_code == 1
    assert "was submitted and goes on" in result.stderr
    assert "collect them with: matchboot run" in result.stderr
    assert "may pass" not in result.stderr
    assert len(queued()) == 4
    assert matchboot.status(tmp_path / "out").runner.startswith("shards pending")


def test_an_array_goes_on_when_its_collector_would_never_start(submit):
    """`sbatch --test-only` accepts a walltime beyond the partition's, so this shows only later."""
    result = submit(2, LATER, driver=["--time=9-0"])
    assert result.exit_code == 1, result.output
    assert "was submitted and goes on" in result.stderr
    assert "Lower walltime" in result.stderr
    assert len(queued()) == 2


@pytest.mark.parametrize("n_shards", [1501, 3001])
@pytest.mark.parametrize("clusters", [[], ["--clusters=sandbox,near"]], ids=["one", "two"])
def test_too_many_tasks_are_refused_with_the_tightest_limit(submit, tmp_path, n_shards, clusters):
    result = submit(n_shards, *clusters, replications=4000)
    assert_refused(result, tmp_path, "max_array_tasks allows 1,500 tasks", "Give at most 1500")
    assert not queued()


def test_an_array_of_exactly_the_most_tasks_is_queued(submit):
    result = submit(1500, LATER, replications=4000)
    assert result.exit_code == 0, result.output
    assert len(queued()) == 1501


def test_every_other_shard_of_two_thousand_is_queued(submit, monkeypatch):
    unfinished = list(range(1, 2000, 2))
    monkeypatch.setattr(ShardAssignment, "unfinished", lambda *_: unfinished)
    result = submit(2000, LATER)
    assert "with 1000 of 2000 shards" in result.stdout, result.output
    tasks = {int(job.partition("_")[2]) for job in queued() if "_" in job}
    assert tasks >= set(unfinished)


@pytest.mark.parametrize("clusters", ["sandbox", "near,sandbox"])
def test_the_collector_follows_the_array_to_another_cluster(submit, monkeypatch, clusters):
    """We log in to `near`, which has no nodes, and [driver] names no cluster."""
    monkeypatch.setenv("SLURM_CONF", str(Path(os.environ["SLURM_CONF"]).with_name("near.conf")))
    result = submit(2, f"--clusters={clusters}", LATER, driver=[])
    assert result.exit_code == 0, result.output
    array = result.stdout.split()[4].strip(",")
    assert f"afterany:{array}_*" in slurm("squeue", "--clusters=sandbox", "-h", "-o", "%E")


@pytest.mark.parametrize("shards_go_to", [[], ["--clusters=sandbox"], ["--clusters=near,sandbox"]])
def test_a_driver_that_names_another_cluster_is_refused(submit, tmp_path, shards_go_to):
    result = submit(2, *shards_go_to, driver=["--clusters=near"])
    assert_refused(result, tmp_path, "[driver]: --clusters=near", "Remove --clusters")
    assert not queued()
