"""After any fault, resuming gives exactly the rows of an undisturbed run."""

import json
import os
import random
import signal
import subprocess
import threading
import time

import psutil
import pytest

import matchboot
from matchboot.execution.worker.batch import Batch
from matchboot.execution.worker.task import Task, run_task
from matchboot.store import lock
from matchboot.store.folder import Folder
from matchboot.store.writer import open_for
from support import PATIENCE, SMALL, assert_same_rows, command, partitions, start, wait_until, write

SLOW = SMALL + '[[method]]\nname = "slow.py:method"\n'


@pytest.fixture
def study(run, tmp_path):
    """Return the arguments of a run of some seconds. Its undisturbed rows are in ``whole``."""
    write(
        tmp_path / "slow.py",
        "import os, time\ndef method(rng):\n    time.sleep(float(os.getenv('PAUSE', 0)))\n    "
        "return rng.random()",
    )
    run(SLOW, "whole")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PAUSE", "0.08")
        yield [
            "run",
            tmp_path / "study.toml",
            "--out",
            tmp_path / "out",
            "--chunk-size",
            2,
            "--workers",
            2,
        ]


def workers_of(process):
    """They are the children of the command's fork server."""
    servers = psutil.Process(process.pid).children()
    return [
        one
        for server in servers
        if "forkserver" in " ".join(server.cmdline())
        for one in server.children()
    ]


def is_gone(process):
    return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE


@pytest.mark.slow
@pytest.mark.parametrize("moment", [0, *(pytest.param(m, marks=pytest.mark.long) for m in (1, 2))])
@pytest.mark.parametrize("fault", ["driver", "worker", "everything", "ctrl-c"])
def test_killed_at_a_random_moment(study, run, tmp_path, fault, moment):
    process, rng = start(*study), random.Random(f"{fault}{moment}")
    files = rng.randrange(1, 20)
    wait_until(lambda: len(partitions(tmp_path / "out")) >= files)
    time.sleep(rng.random() / 5)
    workers = workers_of(process)
    if fault == "worker":
        rng.choice(workers).kill()
    elif fault == "driver":
        process.kill()
    else:
        os.killpg(process.pid, signal.SIGKILL if fault == "everything" else signal.SIGINT)
    errors = process.communicate(timeout=PATIENCE)[1]
    assert process.returncode == {"worker": 0, "ctrl-c": 130}.get(fault, -9), errors
    assert "Traceback" not in errors
    assert matchboot.status(tmp_path / "out").state == (
        "complete" if fault == "worker" else "incomplete"
    )
    run(SLOW)
    assert_same_rows(tmp_path / "whole", tmp_path / "out")
    wait_until(lambda: all(map(is_gone, workers)), 30)


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0.5, 1.5, 2.5, 3.5])
def test_ctrl_c_while_starting(study, run, tmp_path, delay):
    process = start(*study)
    time.sleep(delay)
    os.killpg(process.pid, signal.SIGINT)
    errors = process.communicate(timeout=PATIENCE)[1]
    assert process.returncode in (130, -signal.SIGINT), errors
    run(SLOW)
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


@pytest.mark.slow
def test_two_runs_started_at_once(study, tmp_path):
    both = [start(*study), start(*study)]
    errors = "".join(process.communicate(timeout=PATIENCE)[1] for process in both)
    assert sorted(process.returncode for process in both) == [0, 1]
    assert "Another run is using" in errors
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


def test_a_full_disk_and_a_read_only_one(run, tmp_path):
    (disk := tmp_path / "disk").mkdir()

    def mount(options, *rest):
        return (
            subprocess.run(["mount", "-o", options, *rest, disk], capture_output=True).returncode
            == 0
        )

    if os.geteuid() or not mount("size=160k", "-t", "tmpfs", "tmpfs"):
        pytest.skip(
            "cannot mount a small file system; test_a_file_size_limit covers failing writes"
        )
    try:
        run(out="whole")
        with pytest.raises(matchboot.RunError, match=r"No space left.*intact"):
            run(out="disk/out", chunk_size=1)
        assert 0 < matchboot.status(disk / "out").done == len(matchboot.load(disk / "out"))
        assert mount("remount,ro")
        with pytest.raises(matchboot.RunError, match="Read-only"):
            run(out="disk/out")
        with pytest.warns(matchboot.MatchbootWarning, match="not saved"):
            assert matchboot.summarize(disk / "out").replications.sum() > 0
        assert mount("remount,rw,size=9m")
        run(out="disk/out")
        assert_same_rows(tmp_path / "whole", disk / "out")
    finally:
        subprocess.run(["umount", "-l", disk], check=True)


@pytest.mark.slow
def test_a_file_size_limit(run, tmp_path):
    resource = pytest.importorskip("resource")
    run(out="whole", replications=900)
    run()
    arguments = [
        "run",
        tmp_path / "study.toml",
        "--out",
        tmp_path / "out",
        "--replications",
        900,
        "--chunk-size",
        860,
        "--workers",
        1,
    ]
    done = command(
        *arguments, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))
    )
    assert (done.returncode, "File too large" in done.stderr, "Traceback" in done.stderr) == (
        1,
        True,
        False,
    )
    assert matchboot.status(tmp_path / "out").done == 240
    run(replications=900)
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


def test_a_task_that_runs_twice_or_outlives_its_run_adds_no_row(run, tmp_path):
    run(out="whole")
    plan, folder = Folder(tmp_path / "whole").read_plan(), Folder(tmp_path / "out")
    with open_for(plan, folder, print, recompute=False) as writer:
        task = Task(Batch(plan.seed, plan.designs[0], {}, 0, 10, 99), str(writer.staging))
        first, _ = run_task(task), run_task(task)
        writer.commit(task.batch.design.key, first.staged, first.name)
    run_task(task)
    run()
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


def test_only_one_of_many_contenders_gets_the_lock(tmp_path):
    for _ in range(15):
        barrier, winners = threading.Barrier(6), []

        def contend(barrier=barrier, winners=winners):
            barrier.wait()
            try:
                with lock.Lock(Folder(tmp_path), print):
                    winners.append(1)
                    barrier.wait()
            except matchboot.RunError:
                barrier.wait()

        threads = [threading.Thread(target=contend) for _ in range(6)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        assert winners == [1]


def test_a_lock_from_another_host_holds_only_while_its_heart_beats(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT", 0.05)
    monkeypatch.setattr(lock, "SILENCE", 1.5)
    folder = Folder(tmp_path)
    with lock.Lock(folder, print) as remote:
        owner = folder.work / "locks/1/owner"
        record = json.loads(owner.read_bytes()) | {"machine": "far", "host": "far"}
        owner.write_text(json.dumps(record), encoding="utf-8")
        with pytest.raises(matchboot.RunError, match="on far"), lock.Lock(folder, print):
            pass
        remote._released.set()  # the host freezes
        time.sleep(0.2)
        with lock.Lock(folder, print), pytest.raises(matchboot.RunError, match="taken over"):
            remote.confirm()


def test_a_scheduler_by_its_address(run, client, address, tmp_path):
    run(out="whole")
    matchboot.run(tmp_path / "study.toml", tmp_path / "out", scheduler=address)
    assert_same_rows(tmp_path / "whole", tmp_path / "out")
    assert client.status == "running"


@pytest.mark.slow
def test_a_worker_of_another_version_is_reported_before_any_work(run, client, tmp_path):
    client.run(exec, "import matchboot as m; m.old, m.__version__ = m.__version__, '0.0'", {})
    try:
        with pytest.raises(matchboot.RunError, match=r"version 0\.0"):
            run()
    finally:
        client.run(exec, "import matchboot as m; m.__version__ = m.old", {})
    assert not partitions(tmp_path / "out")


def test_a_job_that_slurm_starts_again_takes_over_from_its_first_try(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    with lock.Lock(Folder(tmp_path), print) as first:
        with pytest.raises(matchboot.RunError, match="job 7"), lock.Lock(Folder(tmp_path), print):
            pass
        monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
        with lock.Lock(Folder(tmp_path), print), pytest.raises(matchboot.RunError, match="taken"):
            first.confirm()


@pytest.mark.slow
def test_a_worker_that_dies_as_it_starts_leaves_no_traceback(study):
    process = start(*study)
    while not (workers := workers_of(process)):
        assert process.poll() is None
        time.sleep(0.002)
    workers[0].kill()
    errors = process.communicate(timeout=PATIENCE)[1]
    assert "Traceback" not in errors
    assert process.returncode == 0 or "A worker ended as it started" in errors
