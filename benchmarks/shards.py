"""Shards: their balance, their start, and collecting them."""

import os
import statistics
import subprocess
import time

import matchboot
from benchmarks.studies import WIDE
from benchmarks.timing import COMMAND, measured, race, scratch, show, span
from matchboot.execution.commands.preparation import RunRequest
from matchboot.execution.worker.batch import Batch
from matchboot.execution.worker.task import Task, run_task
from matchboot.store.inventory import MissingRange
from matchboot.store.shards import ShardAssignment, study_key
from matchboot.store.writer import open_for


def shard_balance():
    """`m-out-of-n` in 8 shards at once, so that all meet the same machine: each one's CPU time"""
    with scratch() as folder:
        run = [*COMMAND, "run", "m-out-of-n", "--workers", "1", "--out"]
        measured(*run, folder / "warm", "--replications", 2)
        lines = ([*run, folder / "out", "--shard", f"{at + 1}/8"] for at in range(8))
        shards = [subprocess.Popen(line, stderr=subprocess.DEVNULL) for line in lines]
        times = [sum(os.wait4(shard.pid, 0)[2][:2]) for shard in shards]
        assert matchboot.status(folder / "out").state == "complete"
    mean = statistics.fmean(times)
    print(f"  the slowest takes {max(times) / mean:.3g} times the mean, {span(mean)} (target 1.25)")


def _as_shards_leave_it(workflow, out, shards):
    """Compute each shard's partitions in this process, to spare starting so many."""
    plan, folder = RunRequest(workflow, out).plan_for_folder()
    deal = ShardAssignment(plan, shards)
    with open_for(plan, folder, print, recompute=False) as writer:
        folder.write_workflow(plan), folder.write_plan(plan)
        for number in range(1, shards + 1):
            for design in plan.designs:
                if own := deal.span(design, number):
                    batch = Batch.of(
                        plan, MissingRange(design, design.cells, own.start, own.stop), 1e9, None
                    )
                    receipt = run_task(Task(batch, str(writer.staging)))
                    writer.commit(design.key, receipt.staged, receipt.name)
            place = folder.shards / study_key(plan) / f"{number}-of-{shards}"
            (place / "staging").mkdir(parents=True), (place / "locks/1").mkdir(parents=True)
            (place / "locks/1/owner").touch()


def many_shards():
    """5,000 cells: starting a shard that is done, among 1,000 and among 8; collecting the 1,000"""
    with scratch() as folder:
        (study := folder / "study.toml").write_text(WIDE, encoding="utf-8")
        run = [*COMMAND, "run", study, "--out"]
        for count in (8, 1000):
            _as_shards_leave_it(study, folder / str(count), count)
        many, few = race(
            *(lambda k=k: measured(*run, folder / str(k), "--shard", f"3/{k}") for k in (1000, 8)),
            rounds=3,
            warm=False,
        )
        show("the start among 1,000", many, "among 8", few, 1)
        began = time.perf_counter()
        measured(*run, folder / "1000")
        files = len(list(folder.glob("1000/replications/*/*")))
        print(f"  collecting {files:,} files: {span(time.perf_counter() - began)} (target 60 s)")


BENCHMARKS = [shard_balance, many_shards]
