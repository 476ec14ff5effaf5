"""Whole studies: overhead, scaling, and size."""

import itertools
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import matchboot
from benchmarks.pipelines import CELL, one_worker, workflow
from benchmarks.timing import COMMAND, measured, race, scratch, show, span
from benchmarks.versions import pipeline
from matchboot.execution.clusters.pool import local_pool
from matchboot.study.dependencies.fingerprints import code_hash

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
QUICKSTART = "import sys, matchboot; matchboot.run('quickstart', sys.argv[1], workers=2)"
NO_KEYS = """
import distributed
secured, distributed.Security.temporary = distributed.LocalCluster, lambda: None
distributed.LocalCluster = lambda **options: secured(**options | {"protocol": "tcp://"})
"""
METHOD = """
def draws_{0}(fit, rng, resamples):
    n = fit.sample.n
    return fit.reestimate(rng.integers(0, n, (resamples, n))) + EDIT

def method_{0}(fit, rng, resamples: int = 200):
    draws = draws_{0}(fit, rng, resamples)
    kept = [draw for draw in draws if np.isfinite(draw)]
    if len(kept) < {0}:
        raise ValueError("Too few resamples gave an estimate.")
    return np.var(kept, ddof=1)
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
    """the share of `m-out-of-n` (all 197 cells, S = 200, one worker) spent outside the kernels"""
    with scratch() as folder, local_pool(1, dashboard=False) as pool:
        options = {"client": pool.client, "quiet": True}
        matchboot.run("m-out-of-n", folder / "warm", replications=2, **options)
        pool.client.run(exec, STOPWATCH, {})
        began = time.perf_counter()
        matchboot.run("m-out-of-n", folder / "out", replications=200, **options)
        whole = time.perf_counter() - began
        (inside,) = pool.client.run(lambda: sys.modules["matchboot"].in_kernels).values()
    print(f"  {span(whole - inside)} of {span(whole)}: {1 - inside / whole:.1%}")


def two_workers():
    """one worker against two, for over a minute; and two separate runs on a worker each"""
    file, one, count = workflow(CELL), one_worker(), 60_000
    with pipeline(workers=2) as two, pipeline() as other, ThreadPoolExecutor() as threads:
        one(file, 20)(), two(file, 200)(), other(file, 20)()

        def apart():
            list(threads.map(lambda run: run(file, count // 2)(), (one, other)))

        times = race(two(file, count), one(file, count), apart, rounds=1, warm=False)
    show("two workers", times[0], "one", times[1], 1.7)
    show("two separate halves", times[2], "one", times[1])


def worker_memory():
    """the peak of the largest process of a run"""
    for name, text in (
        ("the cell", CELL),
        ("S = 100,000", LONG.format(100_000, 20)),
        ("B = 10,000,000", LONG.format(2, 10**7)),
    ):
        one_worker()(file := workflow(text), 2)()  # compiling takes memory too
        with scratch() as folder:
            peak = measured(*COMMAND, "run", file, "--out", folder)[1]
        print(f"  {name}: {peak:.0f} MB", flush=True)


def large_studies():
    """5,000 cells, and ten times the usual S; the peak is that of the largest process"""
    with scratch() as folder:
        for name, text in (
            ("5,000 cells", WIDE),
            ("S = 100,000", LONG.format(100_000, 20)),
        ):
            (folder / "s.toml").write_text(text, encoding="utf-8")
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


def keys():
    """`quickstart` on two workers with TLS and that run's keys, against plain TCP with none"""

    def quickstart(program):
        with scratch() as folder:
            measured(sys.executable, "-c", program + QUICKSTART, folder)

    ours, plain = race(lambda: quickstart(""), lambda: quickstart(NO_KEYS), rounds=15)
    print(f"  {span(ours)} against {span(plain)}: costs {ours / plain - 1:.1%} (target under 5%)")


def fingerprints():
    """fingerprinting a study of 100 functions in one file, against compiling that file"""
    names = [f"mine.py:method_{number}" for number in range(100)]
    edits = itertools.count()  # so that no round finds another's work in a cache

    def text():
        return f"import numpy as np\nEDIT = {next(edits)}\n" + "".join(
            map(METHOD.format, range(100))
        )

    def ours():
        sources = {"mine.py": text()}
        assert len({code_hash(name, sources) for name in names}) == len(names)

    times = race(ours, lambda: compile(text(), "mine.py", "exec"))
    print(f"  {span(times[0])} (target under 1 s); {times[0] / times[1]:.3g} times the compiling")


BENCHMARKS = [overhead, two_workers, worker_memory, large_studies, keys, fingerprints]
