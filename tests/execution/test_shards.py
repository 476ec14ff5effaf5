"""A study in parts that never talk to each other."""

import json
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import matchboot
from matchboot import InputError, RunError
from matchboot.execution.commands import shard as shard_command
from matchboot.execution.commands.preparation import RunRequest
from matchboot.store.folder import Folder
from matchboot.store.inventory import MissingRange
from matchboot.store.lock import Lock
from matchboot.store.shards import Shard, ShardAssignment, as_ranges
from sandbox import PROFILE, SLOW, SLOW_METHOD
from support import (
    PATIENCE,
    SMALL,
    assert_same_rows,
    invoke,
    partitions,
    start,
    stored_rows,
    wait_until,
    write,
)

PLAN = RunRequest("quickstart").plan_workflow()[0]


def plan_of(sizes):
    designs = (
        replace(PLAN.designs[0], n=n, alpha=at + 1, replications=count)
        for at, (n, count) in enumerate(sizes)
    )
    return replace(PLAN, designs=tuple(designs))


@given(
    st.lists(st.tuples(st.integers(2, 10**6), st.integers(1, 3000)), min_size=1, max_size=12),
    st.integers(1, 60) | st.just(1500),
    st.data(),
)
def test_each_row_has_one_shard_and_their_costs_are_equal_but_for_rounding(sizes, shards, data):
    plan, numbers = plan_of(sizes), range(1, shards + 1)
    deal, total = ShardAssignment(plan, shards), sum(n * count for n, count in sizes)
    for design in plan.designs:
        rows = [row for number in numbers for row in deal.span(design, number)]
        assert rows == list(range(design.replications))
    for number in numbers:
        cost = sum(design.n * len(deal.span(design, number)) for design in plan.designs)
        assert abs(cost - total / shards) <= sum(n for n, _ in sizes)
    design = data.draw(st.sampled_from(plan.designs))
    first = data.draw(st.integers(0, design.replications - 1))
    lacking = set(range(first, stop := data.draw(st.integers(first + 1, design.replications))))
    expected = [number for number in numbers if lacking & set(deal.span(design, number))]
    assert deal.unfinished([MissingRange(design, design.cells, first, stop)]) == expected


def test_many_shards_of_many_designs_make_few_files():
    plan = plan_of([(100 + at, 1000) for at in range(300)])
    deal = ShardAssignment(plan, 500)
    pieces = sum(bool(deal.span(d, number + 1)) for d in plan.designs for number in range(500))
    assert pieces <= 5000 + 300
    assert as_ranges([1, 2, 3, 7, 9, 10]) == "1-3,7,9-10"


def test_shards_are_counted_at_once_and_a_run_does_the_rest(run, tmp_path):
    whole, out = run(out="whole"), tmp_path / "out"
    assert not run(shard="3/4").complete.any()
    assert run(shard="1/4").replications.tolist() == [20] * 6
    found, files = matchboot.status(out), partitions(out)
    assert (found.state, found.done) == ("incomplete", 120)
    assert "Of 4 shards, these are unfinished: 2,4." in found.notes
    assert matchboot.summarize(out).replications.sum() == 120
    run(shard="1/4")
    assert partitions(out) == files
    forecast = matchboot.dry_run(tmp_path / "study.toml", out, shard="1/2")
    assert sum(gap.rows for gap in forecast.gaps) == 60
    run(shard="1/2")  # another K takes what it finds
    assert len(stored_rows(out)) == 180
    pd.testing.assert_frame_equal(run().drop(columns="seconds"), whole.drop(columns="seconds"))
    assert set(files) < set(partitions(out))
    assert_same_rows(tmp_path / "whole", out)
    assert not matchboot.status(out).notes


def test_shards_from_two_laptops_are_merged_or_copied_together(run, tmp_path):
    run(out="whole"), run(out="a", shard="1/2"), run(out="b", shard="2/2")
    assert matchboot.merge(tmp_path / "all", [tmp_path / "a", tmp_path / "b"]).complete.all()
    assert_same_rows(tmp_path / "whole", tmp_path / "all")
    shutil.copytree(tmp_path / "b", tmp_path / "a", dirs_exist_ok=True)
    assert "All shards are done" in matchboot.status(tmp_path / "a").notes[0]
    assert_same_rows(tmp_path / "whole", tmp_path / "a")


@pytest.mark.parametrize(
    ("file", "old", "new", "said"),
    [
        ("slow.py", "rng.random()", "2 * rng.random()", "code of slow.py:method has changed"),
        ("text", "seed = 7", "seed = 8", "seed = 7"),
        ("text", "= 40", "= 41", "shards of another workflow"),
        ("text", "[2, 0.5]", "[2, 1]", "shards of another workflow"),
    ],
)
def test_a_shard_of_another_study_is_refused(run, tmp_path, file, old, new, said):
    write(tmp_path / "slow.py", SLOW_METHOD)
    run(SLOW, shard="1/2")
    before = partitions(tmp_path / "out"), (tmp_path / "out/study.json").read_bytes()
    write(tmp_path / "slow.py", SLOW_METHOD.replace(old, new))
    with pytest.raises(InputError, match=said):
        run(text := SLOW.replace(old, new), shard="2/2")
    assert before == (partitions(tmp_path / "out"), (tmp_path / "out/study.json").read_bytes())
    if "seed" not in old:
        run(text, shard="2/2", recompute=True)
        assert run(text, shard="1/2").complete.all()


def test_a_collected_study_grows_by_shards(run, tmp_path):
    run(out="whole", replications=60), run(shard="1/1"), run()
    run(shard="1/2", replications=60), run(shard="2/2", replications=60)
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


def test_a_run_and_a_shard_keep_each_other_out(run, tmp_path):
    with Lock(folder := Folder(tmp_path / "out"), print), pytest.raises(RunError, match="Another"):
        run(shard="1/2")
    run(shard="1/2")
    with Lock(Shard(2, 2).view_of(folder, folder.read_plan()), print):
        assert matchboot.status(folder.path).runner.startswith("shard 2/2, process")
        for shard in (None, "2/2"):
            with pytest.raises(RunError, match="shard 2/2"):
                run(shard=shard)
        run(shard="1/2")


def test_a_shard_is_refused_while_one_of_another_count_runs(run, tmp_path):
    run(shard="2/2")
    folder = Folder(tmp_path / "out")
    before = partitions(folder.path)
    with Lock(Shard(1, 2).view_of(folder, folder.read_plan()), print):
        with pytest.raises(RunError, match=r"Shard 1/3 cannot start.*shard 1/2.*the same K"):
            run(shard="1/3")
        assert partitions(folder.path) == before
    run(shard="1/3")
    run(shard="1/2")
    assert len(stored_rows(folder.path)) == 240


def test_of_two_counts_that_lock_at_the_same_moment_exactly_one_goes_on(tmp_path, monkeypatch):
    both_here = threading.Barrier(2, timeout=PATIENCE)
    refused = threading.Event()
    has_waited = set()

    class SimultaneousLock(Lock):
        def __enter__(self):
            if threading.get_ident() in has_waited:
                return super().__enter__()
            has_waited.add(threading.get_ident())
            both_here.wait()
            super().__enter__()
            both_here.wait()
            return self

    def goes_on(shard):
        try:
            with shard_command._lock_shard(shard, shard.view_of(Folder(tmp_path), PLAN), print):
                refused.wait(10)
        except RunError:
            refused.set()
            return False
        return True

    monkeypatch.setattr(shard_command, "Lock", SimultaneousLock)
    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(goes_on, [Shard(1, 2), Shard(1, 3)])) == [False, True]


def test_a_stalled_shard_of_another_count_adds_nothing_when_it_wakes(run, tmp_path):
    run(shard="2/2")
    folder = Folder(tmp_path / "out")
    view = Shard(1, 2).view_of(folder, folder.read_plan())
    with Lock(view, print) as stalled:
        stalled._released.set()  # its heartbeat stops
        owner = {"host": "far", "machine": "far", "pid": 1, "started": 0.0}
        write(view.live / "locks/1/owner", json.dumps(owner))
        write(view.live / "locks/1/beat", str(time.time() - 3600))
        run(shard="1/3")
        with pytest.raises(RunError, match="taken over"):
            stalled.confirm()


@pytest.mark.parametrize(
    ("more", "options", "said"),
    [
        *(("", ["--shard", one], "such as 3/8") for one in ("0/8", "9/8", "3", "1/10001", "/8")),
        ("[precision]\nbias = 0.1", ["--shard", "1/2"], "without that table"),
        ("", ["--shard", "1/2", "--cluster", "profile.toml"], "--array K"),
    ],
)
def test_what_cannot_be_sharded_is_refused(tmp_path, monkeypatch, more, options, said):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "profile.toml", PROFILE)
    result = invoke("run", write(tmp_path / "study.toml", SMALL + more), *options)
    assert (result.exit_code, said in result.stderr) == (2, True), result.stderr
    assert not (tmp_path / "results").exists()


@pytest.mark.slow
def test_shards_start_together_and_are_killed_cancelled_and_run_again(run, tmp_path, monkeypatch):
    write(tmp_path / "slow.py", SLOW_METHOD)
    run(SLOW, "whole")
    out = tmp_path / "out"

    def begin():
        words = ["run", tmp_path / "study.toml", "--out", out, "--workers", 1, "--chunk-size", 2]
        return [start(*words, "--shard", f"{number}/3") for number in (1, 2, 3)]

    monkeypatch.setenv("PAUSE", "2")
    shards = begin()
    wait_until(lambda: len(partitions(out)) > 1)
    assert matchboot.status(out).runner == "shards 1/3, 2/3, 3/3"
    shards[0].kill()
    assert matchboot.cancel(out)
    assert [one.wait(PATIENCE) for one in shards] == [-9, 130, 130]
    monkeypatch.setenv("PAUSE", "0")
    assert [one.wait(PATIENCE) for one in begin()] == [0, 0, 0]
    assert_same_rows(tmp_path / "whole", out)
