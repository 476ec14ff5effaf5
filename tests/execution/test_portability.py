"""Clocks, encodings, BLAS and batch systems that differ from those of a Linux machine."""

import ast
import json
import os
import re
import subprocess
import sys

import psutil
import pytest

from matchboot import RunError
from matchboot.execution.clusters.slurm.profile import read_profile
from matchboot.execution.clusters.slurm.scripts import worker_script
from matchboot.execution.worker import child_handle
from matchboot.store.folder import Folder
from matchboot.store.lock import Lock, live_holders
from support import ROOT, write

SHOW_VARIABLE_AT_EXIT = """
import atexit, os, sys
from matchboot.cli import main
assert "numpy" not in sys.modules
atexit.register(lambda: print(os.environ["VECLIB_MAXIMUM_THREADS"]))
main()
"""


@pytest.mark.parametrize(
    ("platform", "start_moves", "boot_moves"),
    [("linux", 3, 3), ("win32", 0, 3), ("win32", 0, -3600), ("darwin", 0, 3), ("darwin", 3, -3)],
)
def test_a_run_keeps_its_lock_when_the_clock_is_set(
    tmp_path, monkeypatch, platform, start_moves, boot_moves
):
    """The two times move as psutil reports them on each system."""
    start = psutil.Process().create_time()
    boot = psutil.boot_time()
    folder = Folder(tmp_path)
    with Lock(folder, print) as first, monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        patch.setattr(psutil.Process, "create_time", lambda _: start + start_moves)
        patch.setattr(psutil, "boot_time", lambda: boot + boot_moves)
        assert len(live_holders(folder)) == 1
        with pytest.raises(RunError, match="Another run"), Lock(folder, print):
            pass
        assert first.is_held


def test_a_later_process_with_the_same_id_does_not_hold_the_lock(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "platform", "linux")
    folder = Folder(tmp_path)
    with Lock(folder, print):
        path = folder.work / "locks/1/owner"
        owner = json.loads(path.read_bytes())
        owner["started"] -= 60
        owner["created"] -= 60
        write(path, json.dumps(owner))
        assert not live_holders(folder)


def test_apples_blas_is_kept_to_one_thread_in_every_process(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "THREADS" not in name}
    line = [sys.executable, "-c", SHOW_VARIABLE_AT_EXIT, "--version"]
    assert subprocess.check_output(line, env=environment).split()[-1] == b"1"
    assert child_handle.DEFAULT_ENVIRONMENT["VECLIB_MAXIMUM_THREADS"] == "1"
    profile = read_profile(write(tmp_path / "profile.toml", "[slurm]"))
    assert "export VECLIB_MAXIMUM_THREADS=1" in worker_script(profile, Folder(tmp_path))


def leaves_encoding_to_locale(call):
    """Whether a call is one of `read_text` or `write_text` that gives no encoding."""
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Attribute):
        return False
    position = {"read_text": 0, "write_text": 1}.get(call.func.attr)
    if position is None or len(call.args) > position:
        return False
    return all(keyword.arg != "encoding" for keyword in call.keywords)


@pytest.mark.parametrize("folder", ["pipeline", "tests", "benchmarks"])
def test_text_files_are_not_read_or_written_in_the_locales_encoding(folder):
    """A Western Windows would take cp1252, in which some of our own files cannot be read."""
    places = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in (ROOT / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
        if leaves_encoding_to_locale(node)
    ]
    assert places == []


@pytest.mark.parametrize(
    ("system", "needed"),
    [
        ("PBS Pro", 'cd "$PBS_O_WORKDIR"'),
        ("Torque", 'cd "$PBS_O_WORKDIR"'),
        ("SGE", "#$ -cwd"),
        ("HTCondor, with a shared folder", "should_transfer_files = NO"),
        ("HTCondor, with no shared folder", "transfer_output_files = shard-$(I)"),
    ],
)
def test_the_manual_keeps_other_systems_jobs_in_the_projects_folder(system, needed):
    manual = (ROOT / "docs/cluster.md").read_text(encoding="utf-8")
    (row,) = re.findall(rf"^\| {system} \|.*", manual, re.MULTILINE)
    assert needed in row
