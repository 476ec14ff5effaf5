"""Jobs that cannot start, connect or be seen, on the three hosts of cluster/slurm-nodes."""

import re
import subprocess

import pytest

import matchboot
from matchboot.execution.clusters import worker_checks
from matchboot.execution.clusters.slurm import commands, job_monitor, sbatch
from sandbox import ONE_JOB, PROFILE, all_jobs, is_idle, jobs, on_disk, wrap
from support import PATIENCE, assert_same_rows, command, invoke, start, wait_until

pytestmark = [pytest.mark.slurm, pytest.mark.slow]
HELD = 'job_extra_directives = ["--hold"]\n'
LATER = 'job_extra_directives = ["--begin=now+3600"]\n'


def test_workers_on_both_nodes_connect_where_a_hosts_own_name_is_loopback(cluster, tmp_path):
    assert b"127.0.1.1" in subprocess.check_output(["getent", "hosts", "login"]), "set OWN_NAME"
    profile = f'{PROFILE}job_cpu = 5\n[driver]\nmemory = "1GB"'  # so each job has a node
    assert command(*cluster("submit", pause=0.3, profile=profile)).returncode == 0
    wait_until(lambda: is_idle(tmp_path))
    logs = "".join(path.read_text("utf-8") for path in on_disk(tmp_path).glob("out/slurm/worker-*"))
    assert set(re.findall(r"Start worker at: +tls://([\d.]+)", logs)) == {"10.77.0.2", "10.77.0.3"}
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


def test_workers_that_cannot_connect_are_reported_with_the_remedy(cluster):
    done = command(*cluster(profile=PROFILE + 'host = "127.0.0.1"\ndeath_timeout = 3'))
    assert done.returncode == 1
    assert "listens at tls://127.0.0.1" in done.stderr
    assert "set host or interface" in done.stderr


def test_so_are_workers_that_connect_and_cannot_be_reached(cluster, monkeypatch):
    monkeypatch.setattr(worker_checks, "_LONGEST_SILENCE", 1)
    result = invoke(*cluster(profile=ONE_JOB + 'worker_extra_args = ["--host 127.0.0.1"]'))
    assert (result.exit_code, "cannot reach it there" in result.stderr) == (1, True)


def test_a_job_that_runs_and_never_starts_a_worker_is_given_up(cluster, monkeypatch):
    monkeypatch.setattr(job_monitor, "_LONGEST_START", 2)
    result = invoke(
        *cluster(profile=PROFILE + 'death_timeout = 1\njob_script_prologue = ["sleep 999"]')
    )
    assert (result.exit_code, "is given up, with no worker" in result.stderr) == (1, True)


def test_jobs_in_a_hidden_partition_are_seen_and_cancelled(cluster, tmp_path):
    assert (
        command(*cluster("submit", profile=PROFILE.replace("debug", "hidden") + LATER)).returncode
        == 0
    )
    assert not subprocess.check_output(["squeue", "-h"])
    assert matchboot.status(tmp_path / "out").state == "running"
    assert matchboot.cancel(tmp_path / "out")
    assert not subprocess.check_output(["squeue", "-h", "--all"])


def test_a_dependency_that_is_never_satisfied(cluster):
    failing = subprocess.check_output(
        ["sbatch", "--parsable", "-o", "/dev/null", "--wrap", "false"], text=True
    )
    directive = f'job_extra_directives = ["--dependency=afterok:{failing.strip()}"]'
    done = command(*cluster(profile=PROFILE + directive))
    assert (done.returncode, "DependencyNeverSatisfied. Remove" in done.stderr) == (2, True)


def test_a_glimpse_of_an_invalid_account_does_not_end_the_run(cluster, tmp_path, monkeypatch):
    wrap(tmp_path, monkeypatch, "squeue", '$real "$@" | sed s/JobHeldUser/InvalidAccount/')
    process = start(*cluster(profile=ONE_JOB + HELD))
    assert any("InvalidAccount" in line for line in process.stderr)
    subprocess.run(["scontrol", "release", *jobs(tmp_path, "worker", "PENDING")], check=True)
    assert process.wait(PATIENCE) == 0


def test_a_held_job_gives_up_its_slot(cluster, tmp_path, monkeypatch):
    once = f'[[ $* == *test-only* ]] || ! mkdir {tmp_path}/once 2>&- || set -- --hold "$@"'
    wrap(tmp_path, monkeypatch, "sbatch", once + '\nexec $real "$@"')
    done = command(*cluster(profile=ONE_JOB))
    assert (done.returncode, "stays JobHeldUser" in done.stderr) == (0, True), done.stderr
    assert len(all_jobs(tmp_path, "worker")) == 2


def test_a_job_that_can_never_start_does_not_end_a_run_whose_other_job_is_starting(
    cluster, tmp_path, monkeypatch
):
    """The first job starts its worker only after the second is known to be stuck."""
    later = f'[[ $* == *test-only* ]] || mkdir {tmp_path}/once 2>&- || set -- --time=2-0 "$@"'
    wrap(tmp_path, monkeypatch, "sbatch", later + '\nexec $real "$@"')
    gate = f'job_script_prologue = ["until [ -e {on_disk(tmp_path)}/go ]; do sleep 1; done"]'
    process = start(*cluster(profile=PROFILE + gate))
    assert any("Some workers go on" in line for line in process.stderr)
    (tmp_path / "go").touch()
    assert process.wait(PATIENCE) == 0


def test_under_a_limit_on_submissions_a_later_timeout_is_still_waited_out(
    cluster, tmp_path, monkeypatch
):
    """The second job is refused for longer than the patience. Then the first ends, in an outage."""
    monkeypatch.setattr(commands, "PATIENCE", 12)
    monkeypatch.setattr(commands, "_LONGEST_PAUSE", 1)
    monkeypatch.setattr(sbatch, "_CATCH_UP_SECONDS", 0.1)
    wrap(
        tmp_path,
        monkeypatch,
        "sbatch",
        f"""
        [[ $* == *test-only* ]] && exec $real "$@"
        echo >>{tmp_path}/calls; calls=$(wc -l <{tmp_path}/calls)
        ((calls == 1)) && exec $real --hold "$@"
        ((calls == 15)) && scancel --me
        ((calls < 15)) && echo QOSMaxSubmitJobPerUserLimit && exit 1
        ((calls < 19)) && echo Socket timed out && exit 1
        exec $real "$@" """,
    )
    result = invoke(*cluster())
    assert (result.exit_code, "Socket timed out" in result.stderr) == (0, True), result.stderr


def test_a_job_that_stays_completing_is_replaced(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(job_monitor, "_SLOW_START", 1)
    once = f'[[ $* == *test-only* ]] || ! mkdir {tmp_path}/once 2>&- || set -- --hold "$@"'
    wrap(tmp_path, monkeypatch, "sbatch", once + '\nexec $real "$@"')
    wrap(tmp_path, monkeypatch, "squeue", '$real "$@" | sed /JobHeld/s/PENDING/COMPLETING/')
    result = invoke(*cluster(profile=ONE_JOB))
    assert (result.exit_code, "stays COMPLETING" in result.stderr) == (0, True), result.stderr
