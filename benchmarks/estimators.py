"""Estimates on one data set, against other packages and at scale."""

import importlib.util
import sys
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import matchboot
from benchmarks import peers
from benchmarks.timing import COMMAND, measured, prepared, race, scratch, show, span
from matchboot.data.files import resolve_data_path

COVARIATES = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]

MATCHING = """
d <- read.csv(arguments[1]); x <- as.matrix(d[, -(1:2)]);
took <- system.time(m <- Match(d$re78, d$treat, x, Var.calc = 1, distance.tolerance = 1e-12));
cat(took[["elapsed"]], format(c(m$est, m$se), digits = 15))
"""
MATCHIT = """
d <- read.csv(arguments[1]); model <- reformulate(names(d)[-(1:2)], "w");
draw <- function(rows) sample(rows, replace = TRUE);
once <- function() {
  b <- d[c(draw(which(d$w == 0)), draw(which(d$w == 1))), ]; rownames(b) <- NULL;
  kept <- matchit(model, b, m.order = "data")$weights > 0;
  mean(b$y[kept & b$w == 1]) - mean(b$y[kept & b$w == 0]) };
invisible(once()); cat(system.time(for (i in 1:100) once())[["elapsed"]] / 100)
"""
SCALE = """
import sys, time
from benchmarks.timing import prepared
prepared("many-covariates(n=30000, alpha=1, dimension=5)")[1]("abadie-imbens")()
run = prepared(f"many-covariates(n={sys.argv[1]}, alpha=1, dimension=5)")[1]("abadie-imbens", True)
began = time.perf_counter()
run()
print(time.perf_counter() - began)
"""


def frame_of(sample):
    columns = pd.DataFrame(sample.covariates, columns=sample.names)
    return pd.DataFrame({"y": sample.outcome, "w": sample.treatment.astype(int)}).join(columns)


def kernel():
    """kernel matching with its SE: time, and memory beside that of a matrix of all pairs"""
    for n in (10_000, 100_000, 1_000_000):
        sample, runner = prepared(f"many-covariates(n={n}, alpha=0.5, dimension=5)", "kernel")
        run = runner("plug-in", refit=True)
        (seconds,) = race(run, rounds=1 if n > 10**5 else 3)
        tracemalloc.start()
        run()
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        matrix = 8 * sample.n_treated * sample.n_control / 1e6
        print(
            f"  N = {n:,}: {span(seconds)}, {peak:,.0f} MB; the matrix would take {matrix:,.0f} MB"
        )


def nsw_and_cps():
    nsw, cps = (
        pd.read_stata(resolve_data_path(f"causaldata:{name}_mixtape", Path()))
        for name in ("nsw", "cps")
    )
    frame = pd.concat([nsw[nsw.treat == 1], cps])[["re78", "treat", *COVARIATES]].astype(float)
    return frame, {"outcome": "re78", "treatment": "treat", "covariates": COVARIATES}


def nsw_cps():
    """the ATT with its robust Abadie-Imbens SE on NSW + CPS (16,177 rows, 8 covariates)"""
    frame, options = nsw_and_cps()
    options |= {"estimator": "nearest", "methods": "abadie-imbens"}
    warnings.simplefilter("ignore")
    (ours,), result = (
        race(lambda: matchboot.estimate(frame, **options)),
        matchboot.estimate(frame, **options),
    )
    with scratch() as folder:
        frame.to_csv(folder / "d.csv", index=False)
        if answer := peers.in_r("Matching", MATCHING, folder / "d.csv"):
            np.testing.assert_allclose(
                answer[1:], [result.estimate, result.methods[0].se], rtol=1e-8
            )
            show("estimate, with its diagnostics", ours, "R's Matching", answer[0], 50)
    if importlib.util.find_spec("causalinference") is None:
        print("  causalinference is not installed.")
        return
    from causalinference import CausalModel

    arrays = frame.re78.to_numpy(), frame.treat.to_numpy(), frame[COVARIATES].to_numpy()
    (theirs,) = race(lambda: CausalModel(*arrays).est_via_matching(), rounds=1)
    options["estimator"] = "nearest(estimand=ate)"  # causalinference always matches both arms
    show("the ATE", *race(lambda: matchboot.estimate(frame, **options)), "causalinference", theirs)


def pairs():
    """one resample with refit and rematch (N = 2000, 10 covariates, 20% treated)"""
    sample, runner = prepared("austin-small(n=2000, share=0.2)", "pairs")
    (ours,) = race(runner("separate"))
    with scratch() as folder:
        frame_of(sample).to_csv(folder / "d.csv", index=False)
        if answer := peers.in_r("MatchIt", MATCHIT, folder / "d.csv"):
            show("separate", ours / 1000, "R's MatchIt", answer[0], 40)


def million_rows():
    """the ATT and its SE with 5 covariates, at 100,000 rows and a million"""
    (_, _, small), (_, memory, large) = (
        measured(sys.executable, "-c", SCALE, n) for n in (10**5, 10**6)
    )
    show("100,000 rows", float(small), "a million", float(large), "10 to 15")
    print(f"  peak memory: {memory:,.0f} MB (target 2,000)")


def files():
    """`matchboot estimate` on a CSV with 5 covariates, default methods, kernels cached"""
    flags = ["--outcome", "y", "--treatment", "w", "--covariates", "x1,x2,x3,x4,x5"]
    with scratch() as folder:
        for n, runs in ((500, 4), (10**6, 1)):
            frame_of(prepared(f"many-covariates(n={n}, alpha=0.5, dimension=5)")[0]).to_csv(
                folder / "d.csv", index=False
            )
            seconds, memory, _ = min(
                measured(*COMMAND, "estimate", folder / "d.csv", *flags) for _ in range(runs)
            )
            print(f"  {n:,} rows: {span(seconds)}, {memory:,.0f} MB", flush=True)


BENCHMARKS = [kernel, nsw_cps, pairs, million_rows, files]
