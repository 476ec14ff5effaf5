"""Job arrays, and rarer states of the queue, on the three hosts of cluster/slurm-nodes."""

import subprocess

import pytest

import matchboot
from matchboot.execution.clusters.slurm import queue
from matchboot.store.folder import Folder
from sandbox import ONE_JOB, PROFILE, SLOW, driver_logs, is_idle, on_disk, staff
from support import assert_same_rows, command, invoke, wait_until, write

pytestmark = [pytest.mark.slurm, pytest.mark.slow]
STALLING = """
import os, time
def method(rng):
    number = os.getenv("SLURM_ARRAY_TASK_ID", "-")
    if number in os.getenv("STALL", ""):
        open(f"{os.environ['STALLED']}-{number}", "w").close()
        time.sleep(3600)
    return rng.random()
"""
REACH = "import socket; socket.create_connection(('10.77.0.3', 6818), 2)"


def test_an_array_that_loses_two_shards_is_finished_by_a_second(
    cluster, run, tmp_path, monkeypatch
):
    def node2_reaches_node3():
        line = ["srun", "--quiet", "-w", "node2", "python3", "-c", REACH]
        return not subprocess.run(line, capture_output=True).returncode

    write(tmp_path / "slow.py", STALLING)
    assert node2_reaches_node3()
    staff("apart")
    assert not node2_reaches_node3()
    out, spread = on_disk(tmp_path / "out"), PROFILE + "job_cpu = 2"  # four on each node
    monkeypatch.setenv("STALL", "3 6")
    monkeypatch.setenv("STALLED", str(on_disk(tmp_path / "stalled")))
    done = command(*cluster("submit", profile=spread), "--array", 8)
    assert "with 8 of 8 shards" in done.stdout, done.stderr
    array = done.stdout.split()[4].strip(",")
    assert "already serves" in invoke(*cluster("submit")).stderr
    wait_until(lambda: len(list(on_disk(tmp_path).glob("stalled-*"))) == 2)
    assert "running on SLURM; SLURM job" in matchboot.status(tmp_path / "out").runner
    subprocess.run(["scancel", "--full", "--signal=KILL", f"{array}_3"], check=True)
    subprocess.run(["scontrol", "update", f"job={array}_6", "TimeLimit=1"], check=True)
    wait_until(lambda: is_idle(tmp_path))
    assert "DUE TO TIME LIMIT" in (out / f"slurm/shard-{array}_6.log").read_text("utf-8")
    assert "these are unfinished: 3,6." in driver_logs(tmp_path)[0]
    assert "Of 8 shards, these are unfinished: 3,6." in matchboot.status(out).notes
    monkeypatch.delenv("STALL")
    done = command(*cluster("submit", profile=spread), "--array", 8)
    assert "with 2 of 8 shards" in done.stdout, done.stderr
    wait_until(lambda: is_idle(tmp_path))
    staff("together")
    assert len(list(out.glob("slurm/shard-*.log"))) == 10
    assert sum("Coverage of 95% intervals" in log for log in driver_logs(tmp_path)) == 1
    run(SLOW, "local")
    assert_same_rows(tmp_path / "local", out)


def test_an_array_that_is_too_large_or_would_never_start_is_refused(cluster, tmp_path):
    result = invoke(*cluster("submit", out="large"), "--array", 1001, "--replications", 2000)
    assert not (tmp_path / "large").exists()
    assert (result.exit_code, "MaxArraySize is 1001" in result.stderr) == (2, True), result.stderr
    assert "Give at most 1000" in result.stderr
    long = PROFILE.replace("00:30:00", "9-00:00:00") + '[driver]\nwalltime = "10"'
    result = invoke(*cluster("submit", profile=long), "--array", 4)
    assert (result.exit_code, "[slurm]" in result.stderr) == (2, True), result.stderr
    assert is_idle(tmp_path)


def test_a_waiting_array_is_shown_and_cancelled(cluster, tmp_path):
    held = PROFILE + 'job_extra_directives = ["--hold"]\n[driver]\njob_extra_directives = []'
    assert invoke(*cluster("submit", profile=held), "--array", 1000).exit_code == 0
    found = matchboot.status(tmp_path / "out")
    assert found.runner.startswith("shards pending (JobHeldUser); SLURM job")
    assert any("scontrol release" in note for note in found.notes)
    assert matchboot.cancel(tmp_path / "out")
    assert is_idle(tmp_path)


def test_a_deleted_reservation_ends_the_run(cluster, tmp_path):
    staff("reserve")
    first = subprocess.check_output(["sbatch", "--parsable", "--hold", "--wrap=true"], text=True)
    late = ["--reservation=later", f"--dependency=afterany:{first.strip()}"]
    done = command(*cluster(profile=f"{ONE_JOB}job_extra_directives = {late}"))
    subprocess.run(["scancel", first.strip()], check=True)
    assert (done.returncode, "another with --reservation" in done.stderr) == (2, True), done.stderr


def test_a_sites_jobqueue_yaml_does_not_reach_the_jobs(cluster, tmp_path, monkeypatch):
    site = "jobqueue:\n  slurm:\n    job-cpu: 36\n    interface: ib9\n    account: x\n"
    monkeypatch.setenv("DASK_CONFIG", str(write(tmp_path / "jobqueue.yaml", site)))
    done = command(*cluster(profile=ONE_JOB))
    assert done.returncode == 0, done.stderr
    (job,) = queue.jobs(Folder(tmp_path / "out"))
    asked = subprocess.check_output(["squeue", "-h", "-t", "all", "-j", job.id, "-o", "%C %a"])
    assert asked.split() == [b"1", b"(null)"]
