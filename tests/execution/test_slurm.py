"""Submitting, refusing and stopping, on the three hosts of cluster/slurm-nodes."""

import doctest
import inspect
import os
import signal
import socket
import ssl
import stat
import subprocess

import psutil
import pytest

import matchboot
from matchboot.execution.clusters.slurm import queue
from matchboot.execution.commands.submit import Submission
from matchboot.store.folder import Folder
from sandbox import ONE_JOB, PROFILE, SLOW, jobs, on_disk, require_sandbox
from support import (
    PATIENCE,
    STUDY_IN_R,
    assert_same_rows,
    command,
    invoke,
    partitions,
    project_in_r,
    start,
    wait_until,
    write,
)

pytestmark = [pytest.mark.slurm, pytest.mark.slow]


def finish(run, tmp_path):
    assert matchboot.status(tmp_path / "out").state == "incomplete"
    run(SLOW)
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


def test_a_submitted_study_has_the_local_rows_in_a_folder_of_any_name(
    cluster, tmp_path, monkeypatch
):
    name = 'it\'s "my" $HOME `x` 100%j; é'
    monkeypatch.setenv("SBATCH_PARTITION", "nowhere")
    done = command(*cluster("submit", out=name))
    assert "matchboot status" in done.stdout, done.stderr
    write(tmp_path / "study.toml", "edited after submitting")
    wait_until(lambda: not queue.live_jobs(Folder(tmp_path / name)))
    log = done.stdout.splitlines()[0].partition("log is ")[2]
    assert "Coverage of 95% intervals" in on_disk(tmp_path / log).read_text("utf-8")
    assert_same_rows(tmp_path / "whole", tmp_path / name)
    assert not list((tmp_path / name).rglob("*.pem"))


def test_a_study_in_r_has_the_local_rows_and_a_worker_without_r_says_so(cluster, run, tmp_path):
    project_in_r(tmp_path)
    run(STUDY_IN_R, "local")
    done = command(*cluster(profile=ONE_JOB + 'job_script_prologue = ["export RSCRIPT=/none"]'))
    assert (done.returncode, partitions(tmp_path / "out")) == (1, [])
    assert "R is needed, but there is no program /none on node" in done.stderr, done.stderr
    assert command(*cluster()).returncode == 0
    assert_same_rows(tmp_path / "local", tmp_path / "out")


def test_the_docstrings_example(tmp_path, monkeypatch):
    require_sandbox(tmp_path)
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "profile.toml", ONE_JOB)
    text = "\n\n".join(map(inspect.getdoc, (matchboot.submit, Submission)))
    examples = doctest.DocTestParser().get_doctest(text, {"matchboot": matchboot}, "api", "", 0)
    assert doctest.DocTestRunner().run(examples) == (0, 2)
    assert matchboot.cancel("queued")


@pytest.mark.parametrize(
    ("verb", "old", "new"),
    [("run", '"debug"', '"nowhere"'), ("submit", "cores = 1", "job_cpu = 999")],
)
def test_what_slurm_refuses_is_refused_at_once(cluster, tmp_path, verb, old, new):
    result = invoke(*cluster(verb, profile=PROFILE.replace(old, new)))
    assert (result.exit_code, "SLURM refuses" in result.stderr) == (2, True)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("verb", ["run", "submit"])
def test_a_walltime_over_the_limit_does_not_wait_for_ever(cluster, verb):
    done = command(*cluster(verb, profile=PROFILE.replace("00:30:00", "9-00:00:00")))
    assert (done.returncode, "reason is Partition" in done.stderr) == (2, True), done.stderr


def test_workers_that_die_at_start_end_the_run_with_their_log(cluster):
    done = command(*cluster(profile=PROFILE + 'python = "/no/such/python"'))
    assert (done.returncode, "/no/such/python: No such file" in done.stderr) == (1, True), (
        done.stderr
    )


def test_jobs_that_die_at_the_start_do_not_end_a_run_whose_other_job_is_starting(cluster, tmp_path):
    first_two_die = f"mkdir {tmp_path}/a || mkdir {tmp_path}/b && exit 1"
    profile = PROFILE.replace("jobs = 2", "jobs = 3")
    done = command(
        *cluster(profile=f'{profile}job_script_prologue = ["{first_two_die}", "sleep 8"]')
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("ended as FAILED") == 2
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


def test_pending_jobs_show_their_reason_and_replacements_are_capped(cluster, tmp_path):
    process = start(
        *cluster(profile=ONE_JOB + 'job_extra_directives = ["--hold"]\nreplacements = 2')
    )
    assert any("JobHeld" in line for line in process.stderr)
    for _ in range(3):
        subprocess.run(
            ["scancel", *wait_until(lambda: jobs(tmp_path, "worker", "PENDING"))], check=True
        )
    assert "after 2 replacements" in process.stderr.read()
    assert process.wait() == 1


def test_the_scheduler_takes_only_its_own_keys_and_ctrl_c_leaves_no_job(cluster, run, tmp_path):
    process = start(*cluster(pause=1))
    wait_until(lambda: partitions(tmp_path / "out"))
    (keys,) = tmp_path.glob("out/.matchboot/keys*")
    assert [stat.S_IMODE(path.stat().st_mode) for path in (keys, keys / "key.pem")] == [
        0o700,
        0o600,
    ]
    (address,) = [
        c.laddr for c in psutil.Process(process.pid).net_connections() if c.status == "LISTEN"
    ]
    context = ssl.create_default_context(cafile=keys / "cert.pem")
    context.check_hostname, context.verify_flags = False, ssl.VERIFY_DEFAULT
    with context.wrap_socket(socket.create_connection(address, timeout=20)) as connection:
        try:  # a client with no certificate is turned away before Dask's greeting
            greeting = connection.recv(1)
        except (ssl.SSLError, ConnectionError):
            greeting = b""
    assert (address.ip, greeting) == ("10.77.0.1", b"")
    os.killpg(process.pid, signal.SIGINT)
    assert "Traceback" not in process.communicate(timeout=PATIENCE)[1]
    assert process.returncode == 130
    assert not queue.live_jobs(Folder(tmp_path / "out"))
    finish(run, tmp_path)


def test_a_cancelled_worker_job_is_replaced_again_and_again(cluster, tmp_path):
    process = start(
        *cluster(
            pause=1,
            profile=ONE_JOB.replace("cores = 1", "cores = 2"),
        )
    )
    for _ in range(4):
        seen = len(partitions(tmp_path / "out"))
        wait_until(lambda seen=seen: len(partitions(tmp_path / "out")) > seen)
        subprocess.run(["scancel", *jobs(tmp_path, "worker")], check=True)
        wait_until(lambda: not jobs(tmp_path, "worker", "COMPLETING"))
    errors = process.communicate(timeout=PATIENCE)[1]
    assert (process.returncode, "ended as CANCELLED" in errors) == (0, True), errors
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


@pytest.mark.parametrize("how", ["scancel", "cancel"])
def test_stopping_a_driver_job_leaves_no_job_and_loses_nothing(cluster, run, tmp_path, how):
    assert command(*cluster("submit", pause=1)).returncode == 0
    assert matchboot.status(tmp_path / "out").state == "running"
    assert "already serves" in command(*cluster("submit", pause=1)).stderr
    wait_until(lambda: partitions(tmp_path / "out"))
    if how == "scancel":
        subprocess.run(["scancel", *jobs(tmp_path, "driver")], check=True)
        wait_until(lambda: not queue.live_jobs(Folder(tmp_path / "out")), 25)
    else:
        assert invoke("cancel", tmp_path / "out").exit_code == 0
        assert not queue.live_jobs(Folder(tmp_path / "out"))
    finish(run, tmp_path)


def test_a_killed_drivers_pending_jobs_go_at_the_next_run(cluster, run, tmp_path):
    process = start(*cluster(profile=PROFILE + 'job_extra_directives = ["--hold"]'))
    wait_until(lambda: len(jobs(tmp_path, "worker", "PENDING")) == 2)
    process.kill()
    process.wait()
    finish(run, tmp_path)


def test_a_driver_whose_folder_is_moved_stops_and_cancels_its_jobs(cluster, tmp_path):
    process = start(*cluster(profile=PROFILE + 'job_extra_directives = ["--hold"]'))
    wait_until(lambda: jobs(tmp_path, "worker", "PENDING"))
    (tmp_path / "out").rename(tmp_path / "elsewhere")
    assert "was moved" in process.communicate(timeout=PATIENCE)[1]
    assert not queue.live_jobs(Folder(tmp_path / "out"))
