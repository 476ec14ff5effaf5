"""On a real SLURM, such as the one that cluster/slurm-sandbox starts."""

import math
import os
import re
import shutil
import signal
import socket
import ssl
import stat
import subprocess

import psutil
import pytest

import matchboot
from matchboot.execution.slurm import queue
from matchboot.execution.slurm.profile import read_profile
from matchboot.store.folder import Folder
from support import (
    ROOT,
    SMALL,
    assert_same_rows,
    command,
    invoke,
    partitions,
    require,
    start,
    wait_until,
    write,
)

PROFILE = (ROOT / "cluster/sandbox.toml").read_text()
SLOW = SMALL + '[[method]]\nname = "slow.py:method"\n'
slurm, slow = pytest.mark.slurm, pytest.mark.slow


@pytest.fixture
def cluster(run, tmp_path, monkeypatch):
    """Return a function that gives the arguments of a run. Undisturbed rows are in ``whole``."""
    # Only the sandbox, which sets SLURM_CONF: these tests must never use a real allocation.
    sandbox = os.environ.get("SLURM_CONF") and shutil.which("scontrol")
    config = (
        subprocess.run(["scontrol", "show", "config"], capture_output=True, text=True).stdout
        if sandbox
        else ""
    )
    require(re.search(r"ClusterName\s*= sandbox", config), "no SLURM sandbox: see docs/cluster.md")
    write(
        tmp_path / "slow.py",
        "import os, time\ndef method(rng):\n    time.sleep(float(os.getenv('PAUSE', 0)))\n    "
        "return rng.random()",
    )
    run(SLOW, "whole")

    def arguments(verb="run", *, pause=0.0, out="out", profile=PROFILE):
        monkeypatch.setenv("PAUSE", str(pause))
        return [
            verb,
            tmp_path / "study.toml",
            "--out",
            tmp_path / out,
            "--cluster",
            write(tmp_path / "profile.toml", profile),
        ]

    yield arguments
    left = [queue.cancel(Folder(path.parent)) for path in tmp_path.glob("*/slurm")]
    assert not any(left), "a job was left in the queue"


def jobs(tmp_path, role, state="RUNNING"):
    return [job.id for job in queue.live_jobs(Folder(tmp_path / "out"), role) if job.state == state]


def finish(run, tmp_path):
    assert matchboot.status(tmp_path / "out").state == "incomplete"
    run(SLOW)
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("5", 300),
        ("5:07", 307),
        ("1:02:03", 3723),
        ("2-3", 183_600),
        ("1-0:30", 88_200),
        ("UNLIMITED", math.inf),
    ],
)
def test_times_are_read_as_slurm_reads_them(text, seconds):
    assert queue.seconds_of(text) == seconds


@pytest.mark.parametrize(
    "path", sorted((ROOT / "cluster").glob("*.toml")), ids=lambda path: path.name
)
def test_the_example_profiles_are_valid(path):
    assert read_profile(path).driver.cores == 1


@pytest.mark.parametrize(
    ("old", "new", "fragment"),
    [
        ("walltime", "waltime", "Did you mean 'walltime'"),
        ('"00:30:00"', '"half an hour"', '"01:30:00"'),
        ('"00:30:00"', "00:30:00", "in quotes"),
        ('"1GB"', '"100MB"', "400 MB"),
        ('"debug"', '"debug\\nrm x"', "no spaces"),
        ("jobs = 2", "jobs = 0", "jobs = 0"),
        ("[slurm]", "[slrum]", "Did you mean 'slurm'"),
    ],
)
def test_a_bad_profile_is_refused(tmp_path, old, new, fragment):
    result = invoke(
        "run",
        "quickstart",
        "--out",
        tmp_path / "out",
        "--cluster",
        write(tmp_path / "p.toml", PROFILE.replace(old, new)),
    )
    assert (result.exit_code, "p.toml" in result.stderr, fragment in result.stderr) == (
        2,
        True,
        True,
    ), result.stderr


@slurm
def test_a_submitted_study_has_the_local_rows_in_a_folder_of_any_name(
    cluster, tmp_path, monkeypatch
):
    name = 'it\'s "my" $HOME `x` 100%j; é'
    monkeypatch.setenv("SBATCH_PARTITION", "nowhere")
    done = command(*cluster("submit", out=name))
    assert "matchboot status" in done.stdout, done.stderr
    write(tmp_path / "study.toml", "edited after submitting")
    wait_until(lambda: not queue.live_jobs(Folder(tmp_path / name)), 240)
    log = done.stdout.splitlines()[0].partition("log is ")[2]
    assert "Coverage of 95% intervals" in (tmp_path / log).read_text()
    assert_same_rows(tmp_path / "whole", tmp_path / name)
    assert not (tmp_path / name / ".matchboot/keys").exists()


@slurm
@pytest.mark.parametrize(
    ("verb", "old", "new"),
    [("run", '"debug"', '"nowhere"'), ("submit", "cores = 1", "job_cpu = 999")],
)
def test_what_slurm_refuses_is_refused_at_once(cluster, tmp_path, verb, old, new):
    result = invoke(*cluster(verb, profile=PROFILE.replace(old, new)))
    assert (result.exit_code, "SLURM refuses" in result.stderr) == (2, True)
    assert not (tmp_path / "out").exists()


@slurm
@slow
@pytest.mark.parametrize("verb", ["run", "submit"])
def test_a_walltime_over_the_limit_does_not_wait_for_ever(cluster, verb):
    done = command(*cluster(verb, profile=PROFILE.replace("00:30:00", "9-00:00:00")))
    assert (done.returncode, "reason is Partition" in done.stderr) == (2, True), done.stderr


@slurm
@slow
def test_workers_that_die_at_start_end_the_run_with_their_log(cluster):
    done = command(*cluster(profile=PROFILE + 'python = "/no/such/python"'))
    assert (done.returncode, "/no/such/python: No such file" in done.stderr) == (1, True), (
        done.stderr
    )


@slurm
@slow
def test_pending_jobs_show_their_reason_and_replacements_are_capped(cluster, tmp_path):
    process = start(
        *cluster(
            profile=PROFILE.replace("jobs = 2", "jobs = 1")
            + 'job_extra_directives = ["--hold"]\nreplacements = 2'
        )
    )
    assert any("JobHeld" in line for line in process.stderr)
    for _ in range(3):
        subprocess.run(
            ["scancel", *wait_until(lambda: jobs(tmp_path, "worker", "PENDING"))], check=True
        )
    assert "after 2 replacements" in process.stderr.read()
    assert process.wait() == 1


@slurm
@slow
def test_the_scheduler_takes_only_its_own_keys_and_ctrl_c_leaves_no_job(cluster, run, tmp_path):
    process = start(*cluster(pause=1))
    wait_until(lambda: partitions(tmp_path / "out"))
    keys = tmp_path / "out/.matchboot/keys"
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
    assert (address.ip, greeting) == ("127.0.0.1", b"")
    os.killpg(process.pid, signal.SIGINT)
    assert "Traceback" not in process.communicate(timeout=90)[1]
    assert process.returncode == 130
    assert not queue.live_jobs(Folder(tmp_path / "out"))
    finish(run, tmp_path)


@slurm
@slow
def test_a_cancelled_worker_job_is_replaced_again_and_again(cluster, tmp_path):
    process = start(
        *cluster(
            pause=1,
            profile=PROFILE.replace("jobs = 2", "jobs = 1").replace("cores = 1", "cores = 2"),
        )
    )
    for _ in range(4):
        seen = len(partitions(tmp_path / "out"))
        wait_until(lambda seen=seen: len(partitions(tmp_path / "out")) > seen)
        subprocess.run(["scancel", *jobs(tmp_path, "worker")], check=True)
        wait_until(lambda: not jobs(tmp_path, "worker", "COMPLETING"))
    errors = process.communicate(timeout=300)[1]
    assert (process.returncode, "ended as CANCELLED" in errors) == (0, True), errors
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


@slurm
@slow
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


@slurm
@slow
def test_a_killed_drivers_pending_jobs_go_at_the_next_run(cluster, run, tmp_path):
    process = start(*cluster(profile=PROFILE + 'job_extra_directives = ["--hold"]'))
    wait_until(lambda: len(jobs(tmp_path, "worker", "PENDING")) == 2)
    process.kill()
    process.wait()
    finish(run, tmp_path)


@slurm
@slow
def test_a_worker_that_reaches_its_walltime_is_replaced(cluster, tmp_path):
    done = command(
        *cluster(
            pause=1.3, profile=PROFILE.replace("jobs = 2", "jobs = 1").replace("00:30:00", "1")
        )
    )
    assert (done.returncode, "ended as TIMEOUT" in done.stderr) == (0, True), done.stderr
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


@slurm
@slow
@pytest.mark.parametrize("progress", [True, False])
def test_a_driver_near_its_walltime_resubmits_itself_if_it_made_progress(
    cluster, tmp_path, progress
):
    held = "" if progress else 'job_extra_directives = ["--hold"]\n'
    profile = f'{PROFILE}{held}[driver]\nwalltime = "1"\njob_extra_directives = []'
    assert command(*cluster("submit", pause=1, profile=profile)).returncode == 0
    wait_until(lambda: not queue.live_jobs(Folder(tmp_path / "out")), 400)
    logs = [path.read_text() for path in (tmp_path / "out/slurm").glob("driver-*.log")]
    assert (len(logs) > 1) == progress, logs
    if progress:
        assert_same_rows(tmp_path / "whole", tmp_path / "out")
    else:
        assert "not submitted again" in logs[0]


@slurm
@slow
def test_a_driver_whose_folder_is_moved_stops_and_cancels_its_jobs(cluster, tmp_path):
    process = start(*cluster(profile=PROFILE + 'job_extra_directives = ["--hold"]'))
    wait_until(lambda: jobs(tmp_path, "worker", "PENDING"))
    (tmp_path / "out").rename(tmp_path / "elsewhere")
    assert "was moved" in process.communicate(timeout=90)[1]
    assert not queue.live_jobs(Folder(tmp_path / "out"))
