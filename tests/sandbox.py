"""What the tests on cluster/slurm-nodes share. They must never use a real allocation."""

import os
import shutil
import subprocess
from pathlib import Path

from matchboot.execution.clusters.slurm import queue
from matchboot.store.folder import Folder
from support import ROOT, SMALL, require, write

PROFILE = (ROOT / "cluster/sandbox.toml").read_text("utf-8")
ONE_JOB = PROFILE.replace("jobs = 2", "jobs = 1")
SLOW = SMALL + '[[method]]\nname = "slow.py:method"\n'
SLOW_METHOD = """
import os, time
def method(rng):
    time.sleep(float(os.getenv('PAUSE', 0)))
    return rng.random()
"""


def require_sandbox(tmp_path):
    root = Path(os.environ.get("SLURM_CONF", "/none/none")).parent
    require((root / "bin/staff").exists(), "no SLURM sandbox: run `make test-slurm` as root")
    assert os.geteuid() != 0, "root sees what users cannot"
    assert tmp_path.is_relative_to(root / "shared"), "give pytest a --basetemp in the shared folder"


def on_disk(path):
    """Return a shared path as the file server has it, past this host's cache."""
    root = Path(os.environ["SLURM_CONF"]).parent
    return root / "disk" / path.relative_to(root / "shared")


def staff(*words):
    subprocess.run(["staff", *words], check=True, timeout=60)


def jobs(tmp_path, role=None, state="RUNNING"):
    return [job.id for job in queue.live_jobs(Folder(tmp_path / "out"), role) if job.state == state]


def all_jobs(tmp_path, role):
    return [job for job in queue.jobs(Folder(tmp_path / "out")) if job.role == role]


def is_idle(tmp_path, out="out"):
    return not queue.live_jobs(Folder(tmp_path / out))


def driver_logs(tmp_path):
    return [
        path.read_text("utf-8") for path in sorted(on_disk(tmp_path).glob("out/slurm/driver-*.log"))
    ]


def wrap(tmp_path, monkeypatch, name, body):
    """Put a script before one of SLURM's commands, for what the sandbox cannot stage."""
    (tmp_path / "bin").mkdir(exist_ok=True)
    write(tmp_path / "bin" / name, f"#!/bin/bash\nreal={shutil.which(name)}\n{body}").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=os.pathsep)
