"""Workflows with Dask and Parquet on one worker, against plain loops."""

import atexit
import contextlib
from functools import cache

import numpy as np

from benchmarks import peers
from benchmarks.timing import prepared, race, scratch, show, span
from benchmarks.versions import pipeline
from matchboot.compiled.random import new_stream, sum_with_replacement

CELL = """
seed = 1
replications = 400
[[dgp]]
name = "abadie-imbens"
n = 2000
alpha = 1
[[method]]
name = "efron"
[[method]]
name = "m-out-of-n"
gamma = [0.4, 0.5, 0.6, 0.7]
"""
COVARIATES = """
seed = 1
replications = 100
[[dgp]]
name = "many-covariates"
n = 2000
alpha = 1
dimension = {}
[[estimator]]
name = "nearest"
correction = "{}"
[[method]]
name = "{}"
"""
TWO_LINES = """
def two_lines(fit, rng):
    rows = rng.integers(0, fit.sample.n, (1000, fit.sample.n))
    return fit.reestimate(rows).var()
"""

_KEPT = contextlib.ExitStack()
atexit.register(_KEPT.close)


@cache
def one_worker():
    """Return this checkout's pipeline, which compiles only once."""
    return _KEPT.enter_context(pipeline())


def workflow(text):
    folder = _KEPT.enter_context(scratch())
    (folder / "mine.py").write_text(TWO_LINES, encoding="utf-8")
    (folder / "study.toml").write_text(text, encoding="utf-8")
    return folder / "study.toml"


def cell():
    """one replication of the M-out-of-N cell (N = 2000, alpha = 1, five bootstraps of 1,000)"""
    rng, file, count = np.random.default_rng(0), workflow(CELL), 1500
    ones, stream = np.ones(1000, np.int64), new_stream(rng)
    indices = sum(int(2000**gamma) for gamma in peers.GAMMAS)  # in thousands
    ours, loop, floor = race(
        one_worker()(file, count),
        lambda: [peers.numpy_cell(rng) for _ in range(15)],
        lambda: sum_with_replacement(stream, ones, 500 * indices),
        rounds=5,
    )
    show("the cell", ours / count, "NumPy loop", loop / 15, 50)
    print(f"  floor: drawing its indices takes {span(floor / 500)}")


def rematching():
    """one replication of Efron's bootstrap with 5 covariates (N = 2000, B = 1,000)"""
    sample, rng = (
        prepared("many-covariates(n=2000, alpha=1, dimension=5)")[0],
        np.random.default_rng(0),
    )
    plain, corrected = (
        workflow(COVARIATES.format(5, c, "efron")) for c in ("none", "matched-linear")
    )
    times = race(
        one_worker()(plain, 300),
        lambda: peers.tree_bootstrap(sample, rng, 1000),
        one_worker()(corrected, 200),
        rounds=3,
    )
    show("efron", times[0] / 300, "a k-d tree for each resample", times[1], 200)
    show("with matched-linear", times[2] / 200, "no correction", times[0] / 300)


def own_bootstrap():
    """one replication of a user's two lines through `fit.reestimate` (N = 2000, B = 1,000)"""
    rng = np.random.default_rng(0)
    for dimension, name, loop, repeats in (
        (1, "NumPy loop", peers.line_bootstrap, 15),
        (5, "a k-d tree for each resample", peers.tree_bootstrap, 1),
    ):
        sample = prepared(f"many-covariates(n=2000, alpha=1, dimension={dimension})")[0]
        ours, theirs = race(
            one_worker()(workflow(COVARIATES.format(dimension, "none", "mine.py:two_lines")), 200),
            lambda loop=loop, s=sample, count=repeats: [loop(s, rng, 1000) for _ in range(count)],
            rounds=3,
        )
        show(f"{dimension} covariates", ours / 200, name, theirs / repeats, 10)


BENCHMARKS = [cell, rematching, own_bootstrap]
