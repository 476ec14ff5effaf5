"""A user's code that ends its process, or never returns, costs only those replications."""

import os
import re
import signal

import pandas as pd
import psutil
import pytest

import matchboot
from support import assert_same_rows, invoke, start, stored_rows, wait_until, write

CODE = """
import ctypes, os, pathlib, time
import numpy as np
from matchboot import Sample

def trouble(where, chance):
    wanted = (pathlib.Path(__file__).parent / "trouble").read_text("utf-8").split()
    if where not in wanted or chance > 0.1:
        return
    if "once" in wanted:
        (pathlib.Path(__file__).parent / "trouble").write_text("")
    while "hang" in wanted: pass
    if "exit" in wanted: os._exit(3)
    time.sleep(1.5) if "slow" in wanted else ctypes.string_at(0)

def dgp(rng, n, share):
    print("a user's own output")
    x, treated = rng.random(n), np.arange(n) < n * share
    sample = Sample(x + treated + rng.normal(size=n), treated, x, truth=1)
    trouble("dgp", x[0])
    return sample

def method(fit):
    trouble("method", fit.sample.covariates[0, 0])
    return 1.0

def first(fit):
    return fit.sample.covariates[0, 0]
"""
STUDY = """
seed = 1
replications = 25
dgp = { name = "mine.py:dgp", n = 50, share = 0.4 }
method = { name = ["mine.py:method", "mine.py:first", "abadie-imbens"] }
"""


@pytest.fixture
def doomed(run, tmp_path):
    """Return the replications that meet trouble. The rows without any are in ``whole``."""
    write(tmp_path / "mine.py", CODE)
    write(tmp_path / "trouble", "")
    run(STUDY, "whole")
    rows = matchboot.load(tmp_path / "whole", where={"method": "mine.py:first"})
    found = rows.replication[rows.variance <= 0.1].tolist()
    assert 0 < len(found) < 6
    return found


def failures(tmp_path):
    """Return the failed rows, after checking that all others are as without trouble."""
    rows, whole = stored_rows(tmp_path / "out"), stored_rows(tmp_path / "whole")
    good = rows.error.isna()
    names = ["method", "replication", "estimate", "variance"]
    pd.testing.assert_frame_equal(rows.loc[good, names], whole.loc[good, names])
    assert len(rows) == len(whole)
    return rows[~good]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trouble", "cells", "cause"),
    [
        ("method", 1, "mine.py:method ended its process (SIGSEGV)"),
        ("dgp exit", 3, "mine.py:dgp ended its process (exit status 3)"),
    ],
)
def test_a_crash_is_named_replayed_and_tried_again_on_request(
    run, doomed, tmp_path, capsys, trouble, cells, cause
):
    write(tmp_path / "trouble", trouble)
    run(STUDY)
    failed = failures(tmp_path)
    assert sorted(failed.replication) == sorted(doomed * cells)
    assert set(failed.error) == {f"crash: {cause}"}
    named = f"Crashed: replication {', '.join(map(str, doomed))} of"
    assert named in capsys.readouterr().err
    assert named in invoke("status", tmp_path / "out").stdout
    with pytest.raises(matchboot.RunError, match=f"Replication {doomed[0]} of") as again:
        matchboot.replay(tmp_path / "out")
    assert ("line 14 in trouble" in str(again.value)) == ("SIGSEGV" in cause)
    write(tmp_path / "trouble", "")
    run(STUDY, timeout=9)
    assert len(failures(tmp_path)) == len(failed)
    run(STUDY, recompute=True)
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


def test_one_death_makes_no_failed_row(run, doomed, tmp_path):
    write(tmp_path / "trouble", "method once")
    run(STUDY)
    assert (tmp_path / "trouble").read_text("utf-8") == ""
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


@pytest.mark.slow
def test_only_a_longer_timeout_tries_again(run, doomed, tmp_path):
    write(tmp_path / "trouble", "method slow")
    run(STUDY, timeout=0.3)
    failed = failures(tmp_path)
    assert failed.replication.tolist() == doomed
    assert set(failed.error) == {"timeout: mine.py:method took over 0.3 s"}
    with pytest.raises(matchboot.RunError, match=r"line 14 in trouble\n.*took over 0\.3 s"):
        matchboot.replay(tmp_path / "out", save=tmp_path / "saved")
    assert len(pd.read_csv(tmp_path / "saved/sample.csv")) == 50
    with pytest.warns(matchboot.MatchbootWarning, match="duplicates"):
        matchboot.merge(tmp_path / "merged", [tmp_path / "out", tmp_path / "whole"])
    assert_same_rows(tmp_path / "whole", tmp_path / "merged")
    write(tmp_path / "trouble", "")
    for timeout in (None, 0.3, 0.1):
        run(STUDY, timeout=timeout)
        assert len(failures(tmp_path)) == len(doomed)
    run(STUDY, timeout=5)
    assert_same_rows(tmp_path / "whole", tmp_path / "out")
    assert list((tmp_path / "out/superseded").rglob("*.parquet"))


@pytest.mark.slow
def test_a_hang_is_named_and_ends_with_its_worker(run, doomed, tmp_path):
    write(tmp_path / "trouble", "dgp hang")
    process = start("run", tmp_path / "study.toml", "--out", tmp_path / "out", "--workers", 1)
    line = next(line for line in process.stderr if "Still waiting" in line)
    assert re.search(f"replication {doomed[0]} of .*mine.py:dgp.*--timeout", line)
    wait_until(lambda: f"replication {doomed[0]} of" in invoke("status", tmp_path / "out").stdout)
    assert matchboot.status(tmp_path / "out").done == 3 * doomed[0]
    family = psutil.Process(process.pid).children(recursive=True)
    os.kill(process.pid, signal.SIGKILL)
    process.wait()
    wait_until(lambda: all(not p.is_running() or p.status() == "zombie" for p in family), 60)
    run(STUDY, timeout=0.5)
    assert sorted(set(failures(tmp_path).replication)) == doomed


@pytest.mark.slow
def test_code_that_always_crashes_stops_the_run(run, tmp_path):
    write(tmp_path / "mine.py", CODE.replace("chance > 0.1", "False"))
    write(tmp_path / "trouble", "method")
    with pytest.raises(matchboot.RunError, match=r"(?s)every replication tried.*SIGSEGV"):
        run(STUDY, replications=3)


@pytest.mark.slow
def test_what_the_code_started_ends_with_it(run, tmp_path):
    mark = f"99.{os.getpid()}"
    start_one = f'    __import__("subprocess").Popen(["sleep", "{mark}"])\n    if "once"'
    write(tmp_path / "mine.py", CODE.replace('    if "once"', start_one))
    write(tmp_path / "trouble", "method once")
    run(STUDY)
    assert (tmp_path / "trouble").read_text("utf-8") == ""
    assert not [p for p in psutil.process_iter(["cmdline"]) if mark in (p.info["cmdline"] or ())]


@pytest.mark.slow
def test_a_dry_run_survives_a_crash(doomed, tmp_path):
    write(tmp_path / "trouble", "dgp")
    assert matchboot.dry_run(tmp_path / "study.toml", tmp_path / "out").core_hours > 0


@pytest.mark.parametrize("timeout", [0, -1, "5", float("nan"), True])
def test_a_timeout_is_a_positive_number(run, timeout):
    with pytest.raises(matchboot.InputError, match="timeout"):
        run(timeout=timeout)
