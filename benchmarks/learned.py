"""The default estimator: against other learners, and its cost as the sample grows."""

import importlib.util
import os
import runpy
import sys
import time
import warnings
from functools import partial

import numpy as np

import matchboot
from benchmarks import peers
from benchmarks.estimators import frame_of, nsw_and_cps
from benchmarks.timing import measured, race, scratch, show, span
from matchboot.execution.clusters.pool import local_pool
from matchboot.study.catalog import from_label

DESIGNS = ["kang-schafer", "nie-wager", "products", "steps", "linear"]
DESIGNS += ["weak-overlap(n=500, dimension=5)", "kinks", "costs"]
SCALE = """
import sys, time, warnings
import matchboot, pandas
warnings.simplefilter("ignore")
def run(frame):
    began = time.perf_counter()
    matchboot.estimate(frame, outcome="y", treatment="w", covariates=list(frame)[2:])
    return time.perf_counter() - began
frame = pandas.read_parquet(sys.argv[1])
run(frame.sample(3000, random_state=0))
print(run(frame))
"""


def bias_aware(sample, rng):
    fit = from_label("estimator", "balancing").fit(sample, rng)
    return fit.estimate, *from_label("method", "bias-aware").variance(fit, None, rng).intervals(
        0.95
    )


def learners():
    """coverage, width and time of the ATT's 95% interval, on the same samples ($SAMPLES each)"""
    ways = {"bias-aware": bias_aware}
    for name, package, way in (
        ("DoubleML", "doubleml", peers.double_ml),
        ("BART", "stochtree", peers.bart),
    ):
        if importlib.util.find_spec(package) is None:
            print(f"  {package} is not installed.")
        else:
            ways[name] = way
    warnings.simplefilter("ignore")
    samples = int(os.environ.get("SAMPLES", 100))
    for label in os.environ["DESIGNS"].split(";") if "DESIGNS" in os.environ else DESIGNS:
        dgp, found = from_label("dgp", label), {name: [] for name in ways}
        for number in range(samples):
            sample = dgp.draw(np.random.default_rng([1, number]))
            for name, way in ways.items():
                began = time.perf_counter()
                ends = np.array(way(sample, np.random.default_rng([2, number]))) - sample.truth
                found[name].append([*ends, time.perf_counter() - began])
        print(f"  {label}, {samples} samples")
        ours = np.array(found["bias-aware"])
        for name, rows in found.items():
            error, lower, upper, seconds = np.array(rows).T
            print(
                f"    {name:<11} covers {np.mean((lower <= 0) & (upper >= 0)):.2f}; over ours: "
                f"width {(upper - lower).mean() / (ours[:, 2] - ours[:, 1]).mean():.2f}, RMSE "
                f"{np.linalg.norm(error) / np.linalg.norm(ours[:, 0]):.2f}, time "
                f"{np.median(seconds) / np.median(ours[:, 3]):.1f} ({span(np.median(seconds))})",
                flush=True,
            )


def learned_cost():
    """the learned ATT with its interval, as the sample grows"""
    rng, others = np.random.default_rng(0), {"scikit-learn's two": peers.exact_process_and_trees}
    if file := os.environ.get("LEARNER"):  # a file of your own with `learn(sample, rng)`
        others[os.path.split(file)[1]] = runpy.run_path(file)["learn"]
    for label in ("kang-schafer", "linear"):
        sample = from_label("dgp", label).draw(rng)
        ours, *theirs = race(*(partial(way, sample, rng) for way in (bias_aware, *others.values())))
        for name, seconds in zip(others, theirs, strict=True):
            show(f"{label}, N = 1,000", ours, name, seconds, 1)
    for n in (4_000, 16_000, 64_000, 256_000):
        sample = from_label("dgp", f"nie-wager(n={n})").draw(rng)
        (seconds,) = race(lambda sample=sample: bias_aware(sample, rng), rounds=1)
        print(f"  N = {n:,}: {span(seconds)}, or {seconds / n * 1e6:.0f} us a row", flush=True)
    frame, options = nsw_and_cps()
    warnings.simplefilter("ignore")
    (seconds,) = race(lambda: matchboot.estimate(frame, **options), rounds=1)
    print(f"  `estimate` on NSW + CPS: {span(seconds)}")
    sample = from_label("dgp", "many-covariates(n=1000000, alpha=0.5, dimension=5)").draw(rng)
    with scratch() as folder:
        frame_of(sample).to_parquet(file := folder / "data.parquet")
        rounds = [measured(sys.executable, "-c", SCALE, file) for _ in range(3)]
    _, memory, seconds = np.median(np.array(rounds, float), axis=0)
    print(f"  `estimate` on a million rows: {span(seconds)}, {memory:,.0f} MB")


def audits():
    """on how many data sets ($SAMPLES each) the audit finds the linear correction to fail"""
    samples = int(os.environ.get("SAMPLES", 20))
    failing = ["kang-schafer", "kang-schafer(sd=20)", "nie-wager", "setoguchi(curved=true)"]
    options = {"estimator": "nearest(correction=matched-linear)", "methods": "abadie-imbens"}
    options |= {"outcome": "y", "treatment": "w", "replications": 200, "quiet": True}
    with scratch() as folder, local_pool(2, dashboard=False) as pool:
        for label in [*failing, "products", "steps", "linear", "setoguchi"]:
            worst = []
            for number in range(samples):
                frame = frame_of(from_label("dgp", label).draw(np.random.default_rng([3, number])))
                out = folder / f"{label}-{number}"
                summary = matchboot.audit(
                    frame, covariates=list(frame)[2:], out=out, client=pool.client, **options
                )
                worst.append(summary.interval_coverage_95.min())
            print(
                f"  {label}: the worst coverage is under 0.88 on {sum(np.array(worst) < 0.88)} of "
                f"{samples}, and its median is {np.median(worst):.2f}",
                flush=True,
            )


BENCHMARKS = [learned_cost]
ON_REQUEST = [learners, audits]  # too long to run unasked
