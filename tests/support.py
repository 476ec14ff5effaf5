"""What several test modules use."""

import os
import shutil
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from click.testing import CliRunner

from matchboot import Sample
from matchboot.cli import cli
from matchboot.core.sample import Setting
from matchboot.data.files import resolve_data_path
from matchboot.inference.base import Case, check_cell
from matchboot.resampling.repeat import ResampleRequest, fast_paths
from matchboot.study.catalog import from_label

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
NSW_COVARIATES = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]
COMMAND = [sys.executable, "-m", "matchboot"]
PATIENCE = 400
"""Seconds after which a wait counts as a hang. Several sandboxes may be sharing two slow cores."""

SMALL = """
seed = 7
replications = 40

[[dgp]]
name = "abadie-imbens"
n = 60
alpha = [2, 0.5]

[[method]]
name = ["efron", "m-out-of-n"]
resamples = 50

[[method]]
name = "abadie-imbens"
"""


@cache
def reference_frame(name):
    """Return a reference data set, with the columns y, treat and the covariates."""
    if not name.startswith("causaldata:"):
        return pd.read_csv(REFERENCE / name, dtype=str).astype(float)
    frame = pd.read_stata(resolve_data_path("causaldata:nsw_mixtape", ROOT))
    if "cps" in name:
        controls = pd.read_stata(resolve_data_path("causaldata:cps_mixtape", ROOT))
        frame = pd.concat([frame[frame.treat == 1], controls], ignore_index=True)
    return frame.rename(columns={"re78": "y"})[["y", "treat", *NSW_COVARIATES]].astype(float)


def reference_sample(name):
    frame = reference_frame(name)
    return Sample(frame.y, frame.treat, frame.iloc[:, 2:], names=tuple(frame.columns[2:]))


def random_sample(seed, n=60, dimension=1, levels=None):
    """Draw a sample with both arms well filled. With ``levels`` the covariates lie on a grid."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, dimension))
    if levels:
        x = np.array([rng.permutation(n) % levels for _ in range(dimension)]).T * 0.1 + 3
    w = rng.permutation(n) < n * rng.uniform(0.35, 0.65)
    means = np.column_stack([np.sin(x).sum(axis=1), 1 + x[:, 0] ** 2])
    y = np.where(w, means[:, 1], means[:, 0]) + rng.normal(size=n)
    return Sample(y, w, x, means=means, groups={"g": rng.integers(0, 3, n)})


def sample_in_sites(outcome, treated, x, site, design, rng):
    """Return a sample with the group `site`, and the clusters or weights that `design` names."""
    options = {
        None: {},
        "sites": {"clusters": site},
        "clusters": {"clusters": rng.integers(40, size=len(site))},
        "weights": {"weights": rng.uniform(0.5, 3, len(site))},
    }
    return Sample(outcome, treated, x, groups={"site": site}, **options[design])


def fit(sample, label="nearest", seed=0):
    return from_label("estimator", label).fit(sample, np.random.default_rng(seed))


def apply(fitted, label, seed=0):
    sample = fitted.sample
    case = Case(Setting(sample.n, sample.n_treated / sample.n_control), fitted.estimator)
    method = from_label("method", label)
    check_cell(method, case)
    return method.apply(fitted, case, np.random.default_rng(seed))


def repeated(fitted, scheme, count, *, refit=True, seed=0):
    """Return a scheme's resamples as rows of the sample, and the first fast path's estimates."""
    rng, request = np.random.default_rng(seed), ResampleRequest(scheme, refit)
    (batch,) = scheme.draw(fitted.sample, fitted.order, count, rng)
    path = next(path for path in fast_paths() if path.applies(fitted, request))
    estimates = path(fitted, request, rng).repeat_on(batch).estimates
    return np.split(fitted.order[batch.units], batch.starts[1:-1]), estimates


def simulate(dgp, estimator, methods, replications, seed=0):
    """Return the scaled errors, and for each method its results, from a loop with no Dask."""
    rng, dgp, estimator = (
        np.random.default_rng(seed),
        from_label("dgp", dgp),
        from_label("estimator", estimator),
    )
    case, built = (
        Case(dgp.setting, estimator, dgp.theory(estimator)),
        [from_label("method", m) for m in methods],
    )
    rows = []
    for _ in range(replications):
        fitted = estimator.fit(dgp.draw(rng), rng)
        error = fitted.estimate - fitted.sample.truth_of(estimator.target)
        rows.append(
            [error, fitted.n_matched, *(m.apply(fitted, case, rng).variance for m in built)]
        )
    return pd.DataFrame(rows, columns=["error", "scale", *methods]), case


def assert_mean(values, expected, slack=0.0):
    """Hold a mean to four of its Monte Carlo SEs, plus any known error in ``expected``."""
    values = np.asarray(values, dtype=float)
    se = values.std(ddof=1) / np.sqrt(len(values))
    assert abs(values.mean() - expected) <= 4 * se + slack, (values.mean(), expected, se)


def failures(result):
    """Return the codes of the diagnostics that withhold a result's recommendation."""
    return {finding.code for finding in result.diagnostics if finding.severity == "failure"}


def write(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def invoke(*arguments):
    """Run the command line in this process. Any exception but an exit fails the test."""
    return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)


def command(*arguments, **options):
    options = {"capture_output": True, "text": True, "timeout": PATIENCE} | options
    return subprocess.run([*COMMAND, *map(str, arguments)], **options)


def start(*arguments):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*COMMAND, *map(str, arguments)], start_new_session=True, **pipes)


def wait_until(condition, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


def partitions(folder):
    return sorted(Path(folder).glob("replications/*/*.parquet"))


def stored_rows(folder):
    """Read the partitions as an outside program would, so that duplicates would show."""
    frame = pd.read_parquet(Path(folder, "replications"))
    keys = ["dgp", "n", "alpha", "estimator", "method", "replication"]
    return frame.sort_values(keys, ignore_index=True)


def assert_same_rows(one, other):
    pd.testing.assert_frame_equal(stored_rows(one), stored_rows(other), check_exact=True)


def require(present, reason):
    """Skip a test that this machine cannot run. CI installs everything, so there it fails."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def assert_compiles(tables, folder):
    """Set some LaTeX tables in a document."""
    require(shutil.which("pdflatex"), "no pdflatex")
    preamble = "\\documentclass{article}\\usepackage{booktabs}\\begin{document}"
    write(folder / "document.tex", f"{preamble}\n{tables}\\end{{document}}")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "document.tex"],
        cwd=folder,
        capture_output=True,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == 0, done.stdout[-900:]


def require_r():
    require(shutil.which(os.environ.get("RSCRIPT", "Rscript")), "no Rscript")


def r_processes(folder):
    """Return the R processes that work in a folder."""
    found = psutil.process_iter(["name", "cwd"])
    return [one for one in found if one.info == {"name": "R", "cwd": str(folder)}]


IN_R = """
source("helpers.R")
design <- function(n, df = 5) {
  x <- cbind(age = rnorm(n), size = runif(n))
  w <- runif(n) < plogis(x[, 1] - 0.5)
  list(outcome = 2 * w + rowSums(x) + rt(n, df), treatment = w, covariates = x, truth = 2)
}
adjusted <- function(sample) {
  Sys.sleep(as.numeric(Sys.getenv("PAUSE", "0")))
  x <- cbind(1, sample$treatment, sample$covariates[, c("age", "size")])
  model <- .lm.fit(x, sample$outcome)
  noise <- sum(model$residuals^2) / (nrow(x) - 4)
  se <- sqrt(noise * solve(crossprod(x))[2, 2])
  list(estimate = model$coefficients[2], se = se, noise = noise)
}
jackknife <- function(sample, fit, groups = 5) {
  rows <- seq_along(sample$outcome)
  again <- fit$reestimate(lapply(seq_len(groups) - 1, function(g) rows[rows %% groups != g]))
  list(variance = spread(again) * (groups - 1), lower = min(again), upper = max(again))
}
bootstrap <- function(fit, n.boot = 4) {
  n <- fit$sample$n
  spread(fit$reestimate(matrix(sample.int(n, n * n.boot, TRUE), n.boot))) + runif(1)
}
"""
STUDY_IN_R = """
seed = 5
replications = 24
[[dgp]]
name = "mine.R:design"
n = 60
df = [3, 5]
[[estimator]]
name = ["mine.R:adjusted", "nearest"]
[[method]]
name = "mine.R:jackknife"
[[method]]
name = "mine.R:bootstrap"
n.boot = 3
"""


def project_in_r(folder):
    """Write a study that is wholly in R, but for one built-in estimator."""
    require_r()
    write(folder / "mine.R", IN_R)
    write(folder / "helpers.R", "spread <- function(x) mean((x - mean(x))^2)\n")
    return write(folder / "study.toml", STUDY_IN_R)
