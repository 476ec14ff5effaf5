"""Users' code in R: the cost of a call, and a whole study against SimDesign."""

import os
import shutil
import subprocess

import numpy as np

from benchmarks import peers
from benchmarks.timing import COMMAND, race, scratch, show, span
from matchboot.study.catalog import from_label

CODE = """
trivial <- function(sample) mean(sample$outcome[sample$treatment])
design <- function(n) {
  x <- cbind(a = rnorm(n), b = rnorm(n), c = runif(n))
  w <- runif(n) < plogis(0.5 * x[, 1] - 1)
  list(outcome = 2 * w + rowSums(x) + rnorm(n), treatment = w, covariates = x, truth = 2)
}
matched <- function(sample) {
  d <- data.frame(y = sample$outcome, w = sample$treatment, sample$covariates)
  kept <- MatchIt::matchit(w ~ a + b + c, d)$weights > 0
  model <- lm(y ~ ., d[kept, ])
  list(estimate = coef(model)[[2]], se = sqrt(vcov(model)[2, 2]))
}
weighted <- function(sample) {
  w <- sample$treatment
  p <- glm(w ~ sample$covariates, family = binomial)$fitted.values
  model <- lm(sample$outcome ~ w + sample$covariates, weights = ifelse(w, 1, p / (1 - p)))
  list(estimate = coef(model)[[2]], se = sqrt(vcov(model)[2, 2]))
}
"""
STUDY = """
seed = 1
replications = {count}
[[dgp]]
name = "mine.R:design"
n = [250, 500, 1000]
[[estimator]]
name = ["mine.R:matched", "mine.R:weighted"]
"""
SIMDESIGN = """
source(arguments[1]);
Generate <- function(condition, fixed_objects) design(condition$n);
Analyse <- function(condition, dat, fixed_objects) unlist(c(m = matched(dat), w = weighted(dat)));
Summarise <- function(condition, results, fixed_objects) colMeans(results);
done <- runSimulation(createDesign(n = c(250, 500, 1000)), as.integer(arguments[2]), Generate,
  Analyse, Summarise, parallel = TRUE, ncores = 2, save = FALSE, verbose = FALSE);
cat(done$m.estimate)
"""


def r_call():
    """one call of a trivial estimator in R, on N = 1,000 with four covariates"""
    if peers.in_r("base", "cat(1)") is None:
        return
    rng = np.random.default_rng(0)
    sample = from_label("dgp", "many-covariates(n=1000, alpha=1)").draw(rng)
    with scratch() as folder:
        (folder / "mine.R").write_text(CODE, encoding="utf-8")
        estimator = from_label("estimator", f"{folder}/mine.R:trivial")
        (seconds,) = race(lambda: [estimator.fit(sample, rng) for _ in range(200)])
    print(f"  {span(seconds / 200)} (target 2 ms)")


def r_study():
    """a study in R with MatchIt and glm, as a whole command on two cores, against SimDesign"""
    if peers.in_r("SimDesign", "library(MatchIt)") is None:
        return
    count = int(os.environ.get("SAMPLES", 1000))
    with scratch() as folder:
        (folder / "mine.R").write_text(CODE, encoding="utf-8")
        (folder / "study.toml").write_text(STUDY.format(count=count), encoding="utf-8")

        def ours():
            shutil.rmtree(folder / "results", ignore_errors=True)
            command = [*COMMAND, "run", "study.toml", "--workers", "2"]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)

        def theirs():
            means = peers.in_r("SimDesign", SIMDESIGN, folder / "mine.R", count, check=False)
            assert np.allclose(means, [2, 2, 2], atol=0.1)

        times = race(ours, theirs, rounds=int(os.environ.get("ROUNDS", 3)), warm=False)
    show(f"3 designs x {count:,} replications", times[0], "SimDesign", times[1], 1)


BENCHMARKS = [r_call, r_study]
