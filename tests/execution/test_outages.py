"""A controller or a node that goes away, and walltimes, on the hosts of cluster/slurm-nodes."""

import subprocess

import pytest

from sandbox import ONE_JOB, PROFILE, all_jobs, driver_logs, is_idle, jobs, staff, wrap
from support import PATIENCE, assert_same_rows, command, partitions, start, wait_until

pytestmark = [pytest.mark.slurm, pytest.mark.slow]
SHORT_DRIVER = '[driver]\nwalltime = "1"\njob_extra_directives = []'


@pytest.mark.parametrize(("verb", "role"), [("submit", "driver"), ("run", "worker")])
def test_a_lost_reply_makes_no_second_job(cluster, tmp_path, monkeypatch, verb, role):
    """The controller freezes for 20 s as the first job is sent, and takes that job afterwards."""
    wrap(
        tmp_path,
        monkeypatch,
        "sbatch",
        f"""
        if [[ $* != *test-only* ]] && mkdir {tmp_path}/once 2>&-; then
            staff freeze; (sleep 20; staff thaw) <&- >/dev/null 2>&1 &
        fi
        exec $real "$@" """,
    )
    done = command(*cluster(verb, profile=ONE_JOB + "replacements = 0"))
    assert (done.returncode, "Socket timed out" in done.stderr) == (0, True), done.stderr
    wait_until(lambda: is_idle(tmp_path))
    assert len(all_jobs(tmp_path, role)) == 1
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


def test_work_goes_on_while_the_controller_is_down(cluster, tmp_path):
    process = start(*cluster(pause=0.5))
    wait_until(lambda: partitions(tmp_path / "out"))
    staff("stop")
    try:
        assert any("Unable to contact" in line for line in process.stderr)
        seen = len(partitions(tmp_path / "out"))
        wait_until(lambda: len(partitions(tmp_path / "out")) > seen)
    finally:
        staff("start")
    assert process.wait(PATIENCE) == 0
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


def test_two_submissions_at_once_leave_one_driver(cluster, tmp_path, monkeypatch):
    """Both have passed every check before either job is in the queue."""
    wrap(
        tmp_path,
        monkeypatch,
        "sbatch",
        f"""
        if [[ $* != *test-only* ]]; then
            mktemp -p {tmp_path} waits.XXX >/dev/null
            until [[ $(ls {tmp_path} | grep -c waits) == 2 ]]; do sleep 0.1; done
        fi
        exec $real "$@" """,
    )
    arguments = cluster("submit", profile=PROFILE + 'job_extra_directives = ["--begin=now+3600"]')
    first = start(*arguments)
    wait_until(lambda: list(tmp_path.glob("waits.*")))
    both = [first, start(*arguments)]
    assert sorted(process.wait(PATIENCE) for process in both) == [0, 1]
    assert len(jobs(tmp_path, "driver", "PENDING")) == 1
    assert command("cancel", tmp_path / "out").returncode == 0


def test_a_worker_that_reaches_its_walltime_is_replaced(cluster, tmp_path):
    done = command(*cluster(pause=1.3, profile=ONE_JOB.replace("00:30:00", "1")))
    assert (done.returncode, "ended as TIMEOUT" in done.stderr) == (0, True), done.stderr
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


def test_a_driver_near_its_walltime_queues_the_next_even_if_cancelling_fails(
    cluster, tmp_path, monkeypatch
):
    wrap(
        tmp_path,
        monkeypatch,
        "scancel",
        f"""
        (($(ls {tmp_path}/out/slurm | grep -c driver-) > 1)) && exec $real "$@"
        echo "scancel: error: Socket timed out on send/recv operation" >&2; exit 1""",
    )
    arguments = cluster("submit", pause=1, profile=PROFILE + SHORT_DRIVER)
    assert command(*arguments, "--timeout", 50).returncode == 0
    wait_until(lambda: len(all_jobs(tmp_path, "driver")) > 1)
    successor = max(int(job.id) for job in all_jobs(tmp_path, "driver"))
    script = subprocess.check_output(["scontrol", "write", "batch_script", str(successor), "-"])
    assert b"--timeout 50" in script
    wait_until(lambda: is_idle(tmp_path))
    assert "could not be cancelled" in "".join(driver_logs(tmp_path))
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


def test_a_driver_that_finished_no_work_queues_no_other(cluster, tmp_path):
    profile = f'{PROFILE}job_extra_directives = ["--hold"]\n{SHORT_DRIVER}'
    assert command(*cluster("submit", profile=profile)).returncode == 0
    wait_until(lambda: is_idle(tmp_path))
    (log,) = driver_logs(tmp_path)
    assert "not submitted again" in log
