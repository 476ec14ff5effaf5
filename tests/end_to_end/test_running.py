"""Whole runs on real workers: the rows, resuming and extending."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import psutil
import pyarrow.parquet as pq
import pytest

import matchboot
from matchboot.execution.driver.backlog import Backlog
from matchboot.inference.efron import Efron
from matchboot.store.folder import Folder
from matchboot.store.inventory import Inventory
from matchboot.store.partition import SCHEMA
from matchboot.study.planning import plan_study
from matchboot.study.workflow import find_workflow
from support import (
    COMMAND,
    REFERENCE,
    SMALL,
    assert_same_rows,
    invoke,
    partitions,
    reference_frame,
    start,
    stored_rows,
    wait_until,
    write,
)

MIXED = """
seed = 3
replications = 12
[[dgp]]
name = "many-covariates"
dimension = [1, 3]
n = 150
share = 0.3
[[estimator]]
name = "nearest"
correction = ["none", "series"]
[[estimator]]
name = "pairs"
order = "random"
[[method]]
name = ["efron", "subsampling", "weighted", "treatment"]
resamples = 20
[[method]]
name = "m-out-of-n"
gamma = "auto"
resamples = 20
"""


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in partitions(folder)}


@pytest.mark.parametrize(
    "text", [SMALL, pytest.param(MIXED, marks=pytest.mark.slow)], ids=["small", "mixed"]
)
@pytest.mark.slow
def test_rows_do_not_depend_on_workers_or_chunks(run, tmp_path, text):
    run(text, "one")
    matchboot.run(tmp_path / "study.toml", tmp_path / "three", workers=3, chunk_size=7)
    run(text, "single", chunk_size=1)
    assert len(partitions(tmp_path / "single")) > len(partitions(tmp_path / "three")) > 2
    for other in ("three", "single"):
        assert_same_rows(tmp_path / "one", tmp_path / other)
        summaries = (pd.read_csv(tmp_path / name / "summary.csv") for name in ("one", other))
        pd.testing.assert_frame_equal(
            *(s.drop(columns="seconds") for s in summaries), check_exact=True
        )


def test_a_study_grown_step_by_step_has_the_rows_of_one_run_whole(run, tmp_path):
    run(out="whole")
    first = SMALL.replace("[2, 0.5]", "0.5").replace('["efron", "m-out-of-n"]', '"m-out-of-n"')
    run(first, replications=15)
    before = stamps(tmp_path / "out")
    run(replications=25)
    run()
    assert before.items() <= stamps(tmp_path / "out").items()
    assert_same_rows(tmp_path / "whole", tmp_path / "out")

    before = stamps(tmp_path / "out")
    assert list(run(first, replications=15).replications) == [15, 15]
    assert stamps(tmp_path / "out") == before
    assert len(matchboot.load(tmp_path / "out")) == matchboot.status(tmp_path / "out").total == 30


def test_methods_see_the_same_samples_and_seeds_differ(run, tmp_path):
    run()
    run(SMALL.replace("seed = 7", "seed = 8"), "other")
    rows = stored_rows(tmp_path / "out")
    assert (rows.groupby(["alpha", "replication"]).estimate.nunique() == 1).all()
    assert len({*rows.estimate, *stored_rows(tmp_path / "other").estimate}) == 2 * 2 * 40


def test_partitions_have_one_schema_nulls_and_a_record(run, tmp_path):
    run(SMALL.replace('"abadie-imbens"\nn = 60', '"walsh"\nn = 8'))
    for path in partitions(tmp_path / "out"):
        table = pq.read_table(path)
        assert table.schema.equals(SCHEMA)
        assert not any(
            np.isnan(table[name].drop_null()).any() for name in ("variance", "estimate", "q025")
        )
        record = json.loads(table.schema.metadata[b"matchboot"])
        assert (record["format"], record["numpy"], record["seed"]) == (1, np.__version__, 7)
        assert set(table["replication"].to_pylist()) == set(range(record["start"], record["stop"]))
        assert "=" not in str(path.relative_to(tmp_path))
    rows, summary = matchboot.load(tmp_path / "out"), matchboot.summarize(tmp_path / "out")
    failed = rows[rows.error.notna()]
    assert 0 < len(failed) == summary.failures.sum() < len(rows) == 240
    assert failed.variance.isna().all()
    assert failed.error.str.match(r"small-(arm|resample): ").all()
    assert (tmp_path / "out/workflow.toml").read_text(encoding="utf-8") == (
        tmp_path / "study.toml"
    ).read_text(encoding="utf-8")


def test_another_seed_is_refused(run, tmp_path):
    run()
    before = stamps(tmp_path / "out")
    with pytest.raises(matchboot.InputError, match=r"seed = 7.*seed = 8.*--out"):
        run(SMALL.replace("seed = 7", "seed = 8"), recompute=True)
    assert stamps(tmp_path / "out") == before


def test_a_changed_algorithm_is_never_mixed_in(run, tmp_path, monkeypatch):
    run()
    monkeypatch.setattr(Efron, "revision", 2)
    with pytest.raises(matchboot.InputError, match=r"2 cells.*algorithm of efron.*--recompute"):
        run()
    assert len(matchboot.load(tmp_path / "out")) == 240
    with pytest.raises(
        matchboot.RunError, match=r"computes efron.* differently"
    ):  # as the worker does
        run(recompute=True)


@pytest.mark.parametrize("damage", ["truncated", "empty", "flipped", "copied"])
def test_a_damaged_partition_is_named_set_aside_and_recomputed(run, tmp_path, capsys, damage):
    run(out="whole")
    run(chunk_size=10)
    victim = partitions(tmp_path / "out")[2]
    content = victim.read_bytes()
    if damage == "copied":
        victim = victim.with_name("copy.parquet")
    changes = {
        "truncated": content[:900],
        "empty": b"",
        "flipped": content[:900] + bytes(9) + content[909:],
    }
    victim.write_bytes(changes.get(damage, content))
    with pytest.warns(matchboot.MatchbootWarning, match=victim.name):
        assert matchboot.summarize(tmp_path / "out").complete.all() == (damage == "copied")
    run()
    assert victim.name in capsys.readouterr().err
    assert [path.name for path in (tmp_path / "out/damaged").rglob("*.parquet")] == [victim.name]
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


def test_status_and_summary_mark_what_is_incomplete(run, tmp_path):
    run(chunk_size=10)
    out = tmp_path / "out"
    assert invoke("status", out).exit_code == 0
    partitions(out)[1].unlink()
    result = invoke("status", out, "--json")
    found = json.loads(result.stdout)
    assert (result.exit_code, found["state"], found["done"], found["total"]) == (
        1,
        "incomplete",
        210,
        240,
    )
    assert "as 3 of 6 are" in invoke("summarize", out).stdout
    assert sorted(pd.read_csv(out / "summary.csv").replications) == [30] * 3 + [40] * 3


def test_a_damaged_manifest_is_rewritten_and_a_later_format_refused(run, tmp_path):
    run()
    manifest, before = tmp_path / "out/study.json", stamps(tmp_path / "out")
    manifest.write_text("", encoding="utf-8")
    assert "Run the workflow again" in invoke("status", tmp_path / "out").stderr
    run()
    assert stamps(tmp_path / "out") == before
    manifest.write_text(
        manifest.read_text(encoding="utf-8").replace('"format": 1', '"format": 99'),
        encoding="utf-8",
    )
    with pytest.raises(matchboot.InputError, match="Upgrade"):
        run()


def test_a_folder_of_format_1_still_opens_and_resumes(client, tmp_path):
    """It holds every built-in method. Other numbers here call for a new ``revision``."""
    old = shutil.copytree(REFERENCE / "format-1", tmp_path / "old")
    expected = pd.read_csv(old / "summary.csv")
    summary, rows = matchboot.summarize(old), matchboot.load(old)
    assert matchboot.status(old).state == "complete"
    assert (len(rows), list(rows.columns)) == (expected.replications.sum(), SCHEMA.names)
    assert list(summary.mean_variance) == pytest.approx(list(expected.mean_variance), nan_ok=True)
    matchboot.run(old, client=client, replications=5)
    matchboot.run(old, tmp_path / "new", client=client)
    ours, theirs = (
        stored_rows(folder).drop(columns="details") for folder in (tmp_path / "new", old)
    )
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6)


def test_a_dry_run_writes_nothing(run, tmp_path):
    run(replications=10)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    result = invoke(
        "run",
        tmp_path / "study.toml",
        "--out",
        tmp_path / "out",
        "--dry-run",
        "--cluster",
        REFERENCE.parents[1] / "cluster/whole-node.toml",
    )
    for fragment in (
        "60 of 240 rows are done",
        "core-hours",
        "MB of disk",
        "#SBATCH --exclusive",
        "--nworkers 64",
    ):
        assert fragment in result.stdout
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")} == before


def test_a_large_study_stays_near_its_number_of_files(tmp_path):
    """Simulate the cutting of a study of 3,000 core-hours."""
    plan = plan_study(find_workflow("m-out-of-n"), 1_000_000)
    backlog, files, rows = (
        Backlog(Inventory(Folder(tmp_path), plan).gaps(), longest=1e9, chunk_size=None),
        0,
        0,
    )
    while backlog:
        gap, seconds = backlog.take(slots=50, idle=1)
        pace = gap.design.n * 3.5e-4
        done = gap._replace(stop=min(gap.stop, gap.start + 1 + int(seconds / pace)))
        backlog.record(done, pace)
        if done.stop < gap.stop:
            backlog.give_back(gap._replace(start=done.stop))
        files, rows = files + 1, rows + done.rows
    assert rows == plan.n_rows
    assert files < 12_000


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    write(tmp_path / "s.toml", SMALL)
    script = write(
        tmp_path / "script.py", "import matchboot\nprint(len(matchboot.run('s.toml', workers=1)))"
    )
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "6\n", done.stderr
    assert (tmp_path / "results/s/summary.parquet").exists()


@pytest.mark.slow
def test_a_local_run_listens_on_loopback_alone_and_cancel_stops_it(tmp_path):
    out, workflow = tmp_path / "out", write(tmp_path / "s.toml", SMALL)
    process = start("run", workflow, "--out", out, "--replications", 5_000_000, "--workers", 1)
    try:
        wait_until(lambda: partitions(out))
        family = [
            psutil.Process(process.pid),
            *psutil.Process(process.pid).children(recursive=True),
        ]
        listening = [c.laddr for p in family for c in p.net_connections() if c.status == "LISTEN"]
        assert [address.ip for address in listening] == [
            "127.0.0.1"
        ] * 3  # scheduler, nanny, worker
        assert matchboot.status(out).state == "running"
        assert not matchboot.summarize(out).complete.any()
        second = invoke("run", workflow, "--out", out)
        assert (second.exit_code, f"process {process.pid}" in second.stderr) == (1, True)
        assert matchboot.cancel(out)
        assert process.wait(60) == 130
        assert "Traceback" not in process.stderr.read()
        assert matchboot.status(out).state == "incomplete"
    finally:
        process.kill()


def test_reading_commands_import_neither_numba_nor_dask(run, tmp_path):
    run()
    code = (
        "import sys, matchboot; from matchboot.cli import cli\n"
        "for arguments in (['--help'], ['status', sys.argv[1]]):\n"
        "    try: cli(arguments)\n"
        "    except SystemExit: pass\n"
        "matchboot.load(sys.argv[1])\n"
        "print({'numba', 'dask', 'distributed'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "out"], capture_output=True, text=True
    )
    assert done.stdout.endswith("complete\nset()\n"), done.stderr


def test_estimators_that_share_their_matches_give_the_rows_that_they_give_alone(run, tmp_path):
    text = """
    seed = 3
    replications = 3
    [[dgp]]
    name = "many-covariates"
    n = 120
    alpha = 1
    dimension = 2
    [[method]]
    name = "abadie-imbens"
    sigma = ["robust", "by-arm", "pooled"]
    target = ["population", "sample"]
    neighbors = [1, 2]
    [[method]]
    name = "efron"
    resamples = 20
    """
    options = ['correction = "none"', 'correction = "linear"', 'estimand = "atc"', "neighbors = 2"]
    options += ["caliper = 0.3", 'metric = "mahalanobis"']
    entries = [f'[[estimator]]\nname = "nearest"\n{one}\n' for one in options]
    run(text + "".join(entries), "together")
    for at, entry in enumerate(entries):
        run(text + entry, f"alone{at}")
    alone = pd.concat(matchboot.load(tmp_path / f"alone{at}") for at in range(len(entries)))
    key = ["estimator", "method", "replication"]
    together, alone = (
        frame.astype({"estimator": str, "method": str}).set_index(key).sort_index().variance
        for frame in (matchboot.load(tmp_path / "together"), alone)
    )
    assert together.notna().all()
    assert together.equals(alone)


@pytest.mark.slow
def test_only_a_first_run_compiles_and_says_so_and_a_small_estimate_never(tmp_path):
    write(tmp_path / "study.toml", SMALL)
    write(tmp_path / "d.csv", reference_frame("scalar.csv").to_csv(index=False))
    first = reference_frame("scalar.csv").columns[2]
    data = f"estimate d.csv --outcome y --treatment treat --covariates {first} --json"
    for command in ("run study.toml --workers 1 --out out{}", data):
        cold, warm = (
            subprocess.run(
                [*COMMAND, *command.format(at).split()],
                env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")},
                cwd=tmp_path,
                capture_output=True,
                text=True,
                check=True,
            )
            for at in range(2)
        )
        assert cold.stderr.count("Compiling for this processor") == (command != data)
        assert "ompiling" not in cold.stdout + warm.stderr
