"""Whole studies: overhead, scaling, and size."""

import subprocess
import sys
import time

import matchboot
from benchmarks.pipelines import CELL
from benchmarks.timing import COMMAND, measured, race, scratch, show, span
from matchboot.execution.pool import local_pool

WIDE = f"""
seed = 1
replications = 20
[[dgp]]
name = "abadie-imbens"
n = {list(range(100, 225))}
alpha = [10, 5, 3, 2, 1, 0.5, 0.3, 0.2]
[[method]]
name = "m-out-of-n"
gamma = [0.6, 0.7, 0.8, 0.9, 1]
resamples = 20
"""
LONG = """
seed = 1
replications = {}
[[dgp]]
name = "abadie-imbens"
n = 40
alpha = 1
[[method]]
name = "m-out-of-n"
gamma = [0.6, 0.7]
resamples = {}
"""
# Run in the worker: time every call from Python into a kernel, which is all but the overhead.
STOPWATCH = """
import sys, time, matchboot
matchboot.in_kernels = 0.0
def timed(kernel):
    def call(*arguments):
        began = time.perf_counter()
        result = kernel(*arguments)
        matchboot.in_kernels += time.perf_counter() - began
        return result
    return call
for name, module in list(sys.modules.items()):
    if name.startswith("matchboot."):
        vars(module).update({k: timed(v) for k, v in vars(module).items() if hasattr(v, "py_func")})
"""


def overhead():
    """the share of `m-out-of-n` (all 197 cells, S = 500, one worker) spent outside the kernels"""
    with scratch() as folder, local_pool(1, dashboard=False) as pool:
        options = {"client": pool.client, "quiet": True}
        matchboot.run("m-out-of-n", folder / "warm", replications=2, **options)
        pool.client.run(exec, STOPWATCH, {})
        began = time.perf_counter()
        matchboot.run("m-out-of-n", folder / "out", replications=500, **options)
        whole = time.perf_counter() - began
        (inside,) = pool.client.run(lambda: sys.modules["matchboot"].in_kernels).values()
    print(f"  {span(whole - inside)} of {span(whole)}: {1 - inside / whole:.1%} (target 10%)")


def two_workers():
    """one worker against two, beside what two unrelated processes gain on this machine"""
    loop = (
        "from benchmarks.timing import *\nrun = prepared('abadie-imbens(n=2000, "
        "alpha=1)')[1]('efron')\nfor _ in range(1000): run()"
    )
    counter = iter(range(100))

    def processes(count):
        for child in [subprocess.Popen([sys.executable, "-c", loop]) for _ in range(count)]:
            child.wait()

    with (
        scratch() as folder,
        local_pool(1, dashboard=False) as one,
        local_pool(2, dashboard=False) as two,
    ):
        (folder / "cell.toml").write_text(CELL)

        def study(pool):
            out = folder / str(next(counter))
            return lambda: matchboot.run(
                folder / "cell.toml",
                out / str(next(counter)),
                replications=2000,
                client=pool.client,
                quiet=True,
            )

        times = race(study(two), study(one), lambda: processes(2), lambda: processes(1), rounds=2)
    show("two workers", times[0], "one", times[1], 1.8)
    show("two processes, for each", times[2] / 2, "one", times[3])


def large_studies():
    """5,000 cells, and ten times the usual S; the peak is that of the largest process"""
    with scratch() as folder:
        for name, text in (
            ("5,000 cells", WIDE),
            ("S = 100,000", LONG.format(100_000, 20)),
            ("B = 10,000,000", LONG.format(2, 10**7)),
        ):
            (folder / "s.toml").write_text(text)
            run = [*COMMAND, "run", folder / "s.toml", "--out", folder / name]
            first, again, status = (
                measured(*run),
                measured(*run),
                measured(*COMMAND, "status", folder / name),
            )
            count = len(list((folder / name).glob("replications/*/*")))
            print(
                f"  {name}: run {span(first[0])}, {first[1]:.0f} MB, {count:,} partitions; "
                f"planning and resuming {span(again[0])}, {again[1]:.0f} MB; status "
                f"{span(status[0])}",
                flush=True,
            )


BENCHMARKS = [overhead, two_workers, large_studies]
