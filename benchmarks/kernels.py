"""The resampling methods, on one core."""

import numpy as np

import matchboot
from benchmarks import peers
from benchmarks.timing import prepared, race, scratch, show, span
from matchboot.execution.pool import local_pool
from matchboot.resampling.strata import Pooled
from matchboot.study.catalog import from_label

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


def cell():
    """the M-out-of-N cell (N = 2000, alpha = 1, five bootstraps of 1,000), for each replication"""
    rng, counter = np.random.default_rng(0), iter(range(100))
    sizes = [int(2000**gamma) for gamma in peers.GAMMAS]
    arm = prepared("abadie-imbens(n=1000, alpha=1)")[0]
    with scratch() as folder, local_pool(1, dashboard=False) as pool:
        (folder / "cell.toml").write_text(CELL)
        ours, loop, bits, indices = race(
            lambda: matchboot.run(
                folder / "cell.toml", folder / str(next(counter)), client=pool.client, quiet=True
            ),
            lambda: [peers.numpy_cell(rng) for _ in range(4)],
            lambda: [rng.bit_generator.random_raw(sum(sizes) * 10) for _ in range(50)],
            lambda: [list(Pooled(size).draw(arm, None, 1000, rng)) for size in sizes],
            rounds=5,
        )
    show("whole pipeline, with Dask and Parquet", ours / 400, "NumPy loop", loop / 4, 40)
    print(
        f"  floor: 32 bits for each index from NumPy take {span(bits)}, and our indices "
        f"{span(indices)}"
    )


def weighted():
    """the weighted bootstrap (N = 2000, B = 1,000)"""
    _, runner = prepared("walsh(n=2000, alpha=1)", "nearest(estimand=ate, correction=linear)")
    rng = np.random.default_rng(0)
    terms = rng.normal(size=2000)
    for weights, peer in (("multinomial", peers.numpy_multinomial), ("mammen", peers.numpy_mammen)):
        ours, theirs = race(
            runner(f"weighted(weights={weights})"), lambda peer=peer: peer(terms, rng), rounds=51
        )
        show(weights, ours, "NumPy matrix", theirs, 5)


def rematching():
    """Efron's bootstrap with 5 covariates (N = 2000, B = 1,000), the first fit included"""
    sample, runner = prepared("many-covariates(n=2000, alpha=1, dimension=5)")
    rng = np.random.default_rng(0)
    ours, theirs = race(runner("efron", refit=True), lambda: peers.tree_bootstrap(sample, rng, 100))
    show("efron", ours, "a k-d tree for each resample", theirs * 10, 20)


def own_bootstrap():
    """a user's two-line bootstrap through `fit.reestimate` (N = 2000, B = 1,000)"""
    for dimension in (1, 5):
        sample, runner = prepared(f"many-covariates(n=2000, alpha=1, dimension={dimension})")
        rng = np.random.default_rng(0)

        def own(sample=sample, rng=rng):
            fit = from_label("estimator", "nearest").fit(sample, rng)
            return fit.reestimate(rng.integers(0, sample.n, (1000, sample.n))).var()

        built_in, ours = race(runner("sample", refit=True), own)
        show(f"{dimension} covariates, the built-in `sample`", built_in, "the user's", ours)


def new_methods():
    """the exact bootstrap and the automatic M (N = 2000)"""
    for alpha in (10, 1, 0.1):
        _, runner = prepared(f"abadie-imbens(n=2000, alpha={alpha})")
        exact, drawn = race(runner("efron(resamples=exact)"), runner("efron"), rounds=51)
        show(f"alpha = {alpha}, exact", exact, "B = 1,000", drawn, 3)
        fixed, auto = race(
            runner("m-out-of-n", True), runner("m-out-of-n(gamma=auto)", True), rounds=101
        )
        show(f"alpha = {alpha}, gamma = 0.6", fixed, "auto", auto, "at most 5")


BENCHMARKS = [cell, weighted, rematching, own_bootstrap, new_methods]
