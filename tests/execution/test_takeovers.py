"""One driver after another, on the hosts of cluster/slurm-nodes."""

import shlex
import signal
import subprocess

import pytest

from sandbox import ONE_JOB, driver_logs, is_idle, jobs, staff
from support import COMMAND, PATIENCE, assert_same_rows, command, partitions, start, wait_until

pytestmark = [pytest.mark.slurm, pytest.mark.slow]


def test_a_driver_whose_node_is_lost_is_started_again_and_takes_over(cluster, tmp_path):
    assert command(*cluster("submit", pause=1, profile=ONE_JOB)).returncode == 0
    wait_until(lambda: partitions(tmp_path / "out"))
    (driver,) = jobs(tmp_path, "driver")
    node = subprocess.check_output(["squeue", "-h", "-j", driver, "-o", "%N"], text=True).strip()
    staff("cut", node)
    try:
        wait_until(lambda: "Done in" in "".join(driver_logs(tmp_path)))
    finally:
        staff("join", node)
    assert b"Restarts=1" in subprocess.check_output(["scontrol", "show", "job", driver])
    assert len(driver_logs(tmp_path)) == 1
    wait_until(lambda: is_idle(tmp_path))
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


def test_a_driver_that_wakes_after_a_takeover_spares_its_successors_workers(cluster, tmp_path):
    arguments = cluster(profile=ONE_JOB + 'job_extra_directives = ["--begin=now+3600"]')
    sleeper = start(*arguments)
    own = wait_until(lambda: jobs(tmp_path, "worker", "PENDING"))
    sleeper.send_signal(signal.SIGSTOP)
    try:
        line = shlex.join(map(str, [*COMMAND, *arguments]))
        subprocess.run(["sbatch", "-Q", "-o", tmp_path / "next.log", "--wrap", line], check=True)
        theirs = wait_until(lambda: {*jobs(tmp_path, "worker", "PENDING")} - {*own})
    finally:
        sleeper.send_signal(signal.SIGCONT)
    assert "taken over by another run" in sleeper.communicate(timeout=PATIENCE)[1]
    assert {*jobs(tmp_path, "worker", "PENDING")} == theirs
    assert command("cancel", tmp_path / "out").returncode == 0


def test_a_driver_that_a_person_held_is_left_and_the_remedy_is_named(cluster, tmp_path):
    profile = f'{ONE_JOB}[driver]\njob_extra_directives = ["--hold"]'
    assert command(*cluster("submit", profile=profile)).returncode == 0
    held = jobs(tmp_path, "driver", "PENDING")
    again = command(*cluster("submit", profile=profile))
    assert (again.returncode, "scontrol release" in again.stderr) == (1, True), again.stderr
    assert jobs(tmp_path, "driver", "PENDING") == held != []
    assert command("cancel", tmp_path / "out").returncode == 0


def test_a_driver_that_slurm_held_after_a_failed_launch_is_replaced(cluster, tmp_path):
    staff("spoil")
    arguments = cluster("submit", profile=ONE_JOB)
    assert command(*arguments).returncode == 0
    wait_until(lambda: "Repeat the command" in command("status", tmp_path / "out").stdout)
    staff("resume")
    again = command(*arguments)
    assert again.returncode == 0, again.stderr
    wait_until(lambda: is_idle(tmp_path))
    assert_same_rows(tmp_path / "whole", tmp_path / "out")
