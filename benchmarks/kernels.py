"""The resampling methods, on one core."""

import numpy as np

from benchmarks import peers
from benchmarks.timing import prepared, race, show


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


BENCHMARKS = [weighted, new_methods]
