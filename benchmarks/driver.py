"""What one task costs the driver, by the number of workers."""

import collections
import contextlib
import io
import os
import time
from unittest import mock

import matchboot
from benchmarks.timing import scratch
from matchboot.execution.clusters.pool import local_pool
from matchboot.store.writer import Writer

TASKS, SKIPPED = 2_000, 300  # the first are not measured
STUDY = {
    "seed": 1,
    "dgp": {"name": "abadie-imbens", "n": 20, "alpha": 1},
    "method": {"name": "abadie-imbens"},
}
FILE_CALLS = [(os, name) for name in ("stat", "lstat", "listdir", "scandir", "mkdir", "rename")]
FILE_CALLS += [(os, "utime"), (os, "unlink"), (io, "open")]


def _run(client, folder):
    """Return, for a task: the driver's CPU seconds, the seconds that pass, and its file calls."""
    calls, marks, commit = collections.Counter(), [], Writer.commit

    def counting(name, function):
        def call(*arguments, **options):
            calls[name] += str(arguments[0] if arguments else "").startswith(str(folder))
            return function(*arguments, **options)

        return call

    def marking(writer, *arguments):
        commit(writer, *arguments)
        if writer.committed in (SKIPPED, SKIPPED + TASKS):
            marks.append((time.process_time(), time.perf_counter(), calls.total()))

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(Writer, "commit", marking))
        for module, name in FILE_CALLS:
            stack.enter_context(
                mock.patch.object(module, name, counting(name, getattr(module, name)))
            )
        options = {"client": client, "chunk_size": 1, "quiet": True}
        matchboot.run(STUDY | {"replications": TASKS + 2 * SKIPPED}, folder, **options)
    return [(end - start) / TASKS for start, end in zip(*marks, strict=True)]


def driver():
    """the driver with its scheduler, fed tiny tasks by real worker processes"""
    for workers in (4, 40):
        with scratch() as folder, local_pool(workers, dashboard=False) as pool:
            pool.client.wait_for_workers(workers, timeout=300)
            matchboot.run(
                STUDY | {"replications": 3 * workers},
                folder / "warm",
                client=pool.client,
                chunk_size=1,
                quiet=True,
            )
            cpu, wall, files = _run(pool.client, folder / "out")
            began = time.process_time()
            time.sleep(10)
            idle = (time.process_time() - began) / 10
        print(
            f"  {workers} workers: {cpu * 1e3:.2f} ms of CPU and {files:.2f} file operations for "
            f"each task, one every {wall * 1e3:.1f} ms; {idle:.1%} of a core when idle",
            flush=True,
        )


BENCHMARKS = [driver]
