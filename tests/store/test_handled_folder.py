"""People copy, rename and edit what is in a results folder. No wrong number may come of it."""

import json
import ntpath
import os
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import matchboot
from matchboot.store import lock
from matchboot.store.folder import Folder
from matchboot.store.overlaps import remainder, repeated_rows
from matchboot.store.partition import Partition
from support import REFERENCE, SMALL, assert_same_rows, invoke, partitions, write


@pytest.fixture
def out(run, tmp_path):
    """A finished folder, with a twin in ``whole``."""
    run(chunk_size=10)
    shutil.copytree(tmp_path / "out", tmp_path / "whole")
    return tmp_path / "out"


def numbers(folder):
    return matchboot.summarize(folder).drop(columns="seconds")


def contents(folder):
    return {path.read_bytes() for path in folder.rglob("*.parquet") if "summary" not in path.name}


def assert_mended(run, out, capsys, place):
    """``run`` names what it sets aside, deletes nothing, and leaves each row once."""
    before = contents(out)
    capsys.readouterr()
    run()
    said, log = capsys.readouterr().err, (out / "set-aside.txt").read_text(encoding="utf-8")
    moved = re.findall(rf"{place}/(.*?): ", log)
    assert moved
    assert all(name in said and (out / place / name).exists() for name in moved)
    assert before <= contents(out)
    assert_same_rows(out.with_name("whole"), out)
    pd.testing.assert_frame_equal(numbers(out), numbers(out.with_name("whole")))
    found = matchboot.status(out, verify=True)
    assert (found.state, found.damaged, found.repeated) == ("complete", [], [])


def to_another_design(out):
    first, *_, last = partitions(out)
    first.unlink()
    shutil.copy(partitions(out)[3], first.parent)
    assert last.parent != first.parent


def to_another_range(out):
    first, second = partitions(out)[:2]
    second.unlink()
    first.rename(first.with_name(second.name[:17] + first.name[17:]))


def to_other_cells(out):
    first = partitions(out)[0]
    first.rename(first.with_name(first.name[:18] + "0" * 16 + first.name[34:]))


def nested(out):
    shutil.copytree(out.with_name("whole") / "replications", out / "replications/replications")


def nested_in_a_design(out):
    design = partitions(out)[0].parent
    shutil.copytree(out.with_name("whole") / "replications" / design.name, design / design.name)


def at_the_top(out):
    shutil.copy(partitions(out)[0], out / "replications")


def linked(out):
    (out / "replications/old").symlink_to(out.with_name("whole") / "replications")


@pytest.mark.parametrize(
    "handle",
    [
        to_another_design,
        to_another_range,
        to_other_cells,
        nested,
        nested_in_a_design,
        at_the_top,
        linked,
    ],
)
def test_a_file_out_of_place_is_named_left_out_and_set_aside(run, out, capsys, handle):
    handle(out)
    assert len(matchboot.status(out).damaged) == 1
    with pytest.warns(matchboot.MatchbootWarning, match="out of place"):
        rows = matchboot.load(out, columns=["alpha", "method", "replication", "variance"])
    assert len(rows.merge(matchboot.load(out.with_name("whole")))) == len(rows)
    assert not rows.duplicated().any()
    assert_mended(run, out, capsys, "damaged")


@pytest.mark.parametrize(
    ("chunk_size", "text"), [(10, SMALL), (7, SMALL), (13, SMALL[: SMALL.rindex("[[")])]
)
def test_one_folder_copied_into_another(run, out, tmp_path, capsys, chunk_size, text):
    run(text, "other", chunk_size=chunk_size)
    partitions(out)[1].unlink()  # so some of the copied rows are new
    shutil.copytree(tmp_path / "other/replications", out / "replications", dirs_exist_ok=True)
    assert "repeats rows" in invoke("status", out).stdout
    assert not matchboot.load(out).duplicated(["alpha", "method", "replication"]).any()
    assert_mended(run, out, capsys, "duplicates")


@given(
    st.lists(
        st.tuples(st.integers(0, 9), st.integers(1, 6), st.sets(st.sampled_from("abc"), min_size=1))
    )
)
def test_of_any_overlapping_files_each_row_is_kept_once(files):
    held = {
        Partition(Path(str(at)), start, start + length, "", 0, 0): dict.fromkeys(cells)
        for at, (start, length, cells) in enumerate(files)
    }
    repeated = repeated_rows(
        held, held.get, lambda one, cell: (cell * int(one.path.name))[::-1] + one.path.name
    )
    kept = [
        (list(cells)[place], replication)
        for one, cells in held.items()
        for places, start, stop in remainder(one, cells, repeated.get(one, {}))
        for place in places
        for replication in range(start, stop)
    ]
    every = {
        (c, r) for one, cells in held.items() for c in cells for r in range(one.start, one.stop)
    }
    assert sorted(kept) == sorted(every)


def test_partitions_of_another_seed(run, out, tmp_path, capsys):
    run(other := SMALL.replace("seed = 7", "seed = 8"), "other")
    shutil.copytree(tmp_path / "other/replications", out / "replications", dirs_exist_ok=True)
    assert all("seed = 8" in damage for damage in matchboot.status(out).damaged)
    with pytest.raises(matchboot.InputError, match="results for seed = 7"):
        run(other)
    assert_mended(run, out, capsys, "damaged")


@pytest.mark.parametrize("place", [100, -30, -6])
def test_a_flipped_bit_under_the_old_time(run, out, capsys, place):
    file = partitions(out)[2]
    content, times = bytearray(file.read_bytes()), file.stat()
    content[place] ^= 4
    file.write_bytes(content)
    os.utime(file, ns=(times.st_atime_ns, times.st_mtime_ns))
    checked = invoke("status", out, "--verify")
    assert (checked.exit_code, file.name in checked.stdout) == (1, True)
    assert_mended(run, out, capsys, "damaged")


@pytest.mark.parametrize(
    "edit", [lambda text: text.replace("1", "2"), lambda _: "[]", lambda _: "7"]
)
def test_a_changed_cache_is_rebuilt(out, edit):
    expected, cache = numbers(out), out / ".matchboot/summary.json"
    text = cache.read_text(encoding="utf-8")
    write(cache, re.sub(r'(?<="mean_variance": )[\d.]+', "9.5", text))
    pd.testing.assert_frame_equal(numbers(out), expected)
    write(cache, edit(text))
    pd.testing.assert_frame_equal(numbers(out), expected)


def test_a_changed_digit_in_the_plan_is_refused_until_run_rewrites_it(run, out):
    expected, plan = numbers(out), out / "study.json"
    write(plan, json.dumps(json.loads(plan.read_text(encoding="utf-8")), indent=2))
    pd.testing.assert_frame_equal(numbers(out), expected)
    write(plan, plan.read_text(encoding="utf-8").replace('"n": 60', '"n": 61'))
    with pytest.raises(matchboot.InputError, match=r"study\.json.*checksum"):
        numbers(out)
    run()
    pd.testing.assert_frame_equal(numbers(out), expected)


@pytest.mark.parametrize(
    "key", ["format", "seed", "replications", "designs", "parts", "code", "workflow"]
)
@pytest.mark.parametrize("value", ["many", None, [1], {"a": 1}])
def test_a_wrong_type_in_a_plan_of_version_0_1(tmp_path, key, value):
    folder = shutil.copytree(REFERENCE / "format-1", tmp_path / "old")
    plan = json.loads((folder / "study.json").read_text(encoding="utf-8"))
    write(
        folder / "study.json",
        json.dumps(plan | {key: 5 if (key, value) == ("workflow", "many") else value}),
    )
    result = invoke("status", folder)
    assert (result.exit_code, "study.json cannot be read" in result.stderr) == (2, True)


@pytest.mark.parametrize("owner", ["{}", "[]", "7", "{", '{"machine": 1, "pid": "x"}'])
def test_a_damaged_lock_is_named_and_outwaited(run, out, capsys, monkeypatch, owner):
    monkeypatch.setattr(lock, "SILENCE", 0.2)
    write(next(out.glob(".matchboot/locks/*/owner")), owner)
    assert "is damaged" in invoke("status", out).stdout
    assert run().complete.all()
    assert "is damaged" in capsys.readouterr().err


def test_a_workflow_on_another_drive(run, tmp_path, monkeypatch):
    def on_windows(path, start):
        return ntpath.relpath(f"C:{path}", f"D:{start}")

    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", on_windows)
        run()
    assert json.loads((tmp_path / "out/study.json").read_text(encoding="utf-8"))[
        "base_from_here"
    ] == str(tmp_path)


def test_nothing_is_moved_out_through_a_linked_design(run, out):
    design = partitions(out.with_name("whole"))[0].parent
    (out / "replications" / ("0" * 16)).symlink_to(design)
    run()
    assert (out / "damaged" / ("0" * 16)).is_symlink()
    assert_same_rows(out.with_name("whole"), out)


def test_a_whole_folder_of_another_seed_copied_over_it(run, out, tmp_path, capsys):
    run(SMALL.replace("seed = 7", "seed = 8"), "other")
    shutil.copytree(tmp_path / "other", out, dirs_exist_ok=True)
    with pytest.raises(matchboot.InputError, match=r"remove study\.json"):
        run()
    (out / "study.json").unlink()
    assert_mended(run, out, capsys, "damaged")


def test_a_folder_without_its_plan_runs_from_its_own_workflow(out, client):
    write(out / "study.json", "{")
    assert matchboot.run(out, client=client, quiet=True).complete.all()
    assert_same_rows(out.with_name("whole"), out)


def test_a_copy_of_a_live_folder_is_not_live(out):
    with lock.Lock(Folder(out), print):
        copy = shutil.copytree(out, out.with_name("copy"))
        assert [matchboot.status(one).state for one in (out, copy)] == ["running", "complete"]
