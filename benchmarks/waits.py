"""Where users wait: the first answer, the start of a study, and all around the kernels."""

import compileall
import os
import sys
import tomllib

import numpy as np
import pyarrow.parquet as pq
import tomli_w

from benchmarks import peers
from benchmarks.estimators import frame_of
from benchmarks.pipelines import CELL, one_worker, workflow
from benchmarks.timing import COMMAND, measured, prepared, race, scratch, show, span
from benchmarks.versions import RELEASE, ROOT, environment, pipeline, source_at
from matchboot.study.catalog import from_label

NO_BOOTSTRAP = """
seed = 1
replications = 1
[[dgp]]
name = "abadie-imbens"
n = 200
alpha = 1
[[method]]
name = "abadie-imbens"
"""
LEARNED = """
seed = 1
replications = 1
[[dgp]]
name = ["kang-schafer", "nie-wager", "products", "steps", "linear", "rare"]
n = 1000
[[estimator]]
name = "nearest"
correction = "learned"
neighbors = "auto"
[[method]]
name = "bias-aware"
"""
ONE_ESTIMATE = """
import sys, time, warnings, numpy as np, pandas as pd, matchboot
warnings.simplefilter("ignore")
estimator, method, columns, *sizes = sys.argv[1:]
for n in (7000, *map(int, sizes)):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(x := rng.normal(size=(n, int(columns)))).add_prefix("x")
    roles = {"outcome": "y", "treatment": "t", "covariates": list(frame), "methods": method}
    frame["t"] = rng.random(n) < 1 / (1 + np.exp(0.7 - x[:, 1] - 0.5 * x[:, 2]))
    frame["x0"] = 50 + x[:, 0] * np.where(frame.t, 15, 4)  # many treated have no control near
    frame["y"] = x[:, 0] + rng.normal(size=n)
    began = time.perf_counter()
    matchboot.estimate(frame, **roles, estimator=estimator)
    print(time.perf_counter() - began)
"""


def _as_installed(root):
    """Return the environment for some source, which pip would have turned into bytecode."""
    compileall.compile_dir(root / "pipeline", quiet=1)
    return environment(root)


def first_answer():
    """`estimate` on 500 rows, with an empty cache and again, in imports of NumPy, pandas, SciPy"""
    sample = from_label("dgp", "many-covariates(n=500, alpha=0.6, dimension=5)").draw(
        np.random.default_rng(0)
    )
    variables = _as_installed(ROOT)
    with scratch() as folder:
        frame_of(sample).to_csv(folder / "data.csv", index=False)
        words = [*COMMAND, "estimate", folder / "data.csv", "--outcome", "y", "--treatment", "w"]
        words += ["--covariates", ",".join(sample.names)]

        def with_empty_cache():
            with scratch() as cache:
                measured(*words, env=variables | {"NUMBA_CACHE_DIR": str(cache)})

        first, later, imports = race(
            with_empty_cache,
            lambda: measured(*words, env=variables),
            lambda: measured(sys.executable, "-c", "import numpy, pandas, scipy.linalg"),
            rounds=7,
        )
    for what, seconds, target in (("the first", first, 10), ("a later one", later, 3.5)):
        print(f"  {what}: {span(seconds)}, {seconds / imports:.3g} imports (target {target})")


def first_use():
    """`matchboot run quickstart` with an empty cache and again, against the release"""

    def twice(variables):
        with scratch() as folder:
            variables = variables | {"NUMBA_CACHE_DIR": str(folder / "cache")}
            run = [*COMMAND, "run", "quickstart", "--out"]
            return [measured(*run, folder / out, env=variables)[0] for out in "ab"]

    with source_at(RELEASE) as release:
        both = _as_installed(ROOT), _as_installed(release)
        ours, theirs = np.median([[twice(one) for one in both] for _ in range(3)], axis=0)
    for at, what in enumerate(("the first time", "again")):
        show(what, ours[at], RELEASE, theirs[at], 1.5)


def no_bootstrap():
    """one replication of a study with no bootstrap (N = 200), on one worker"""
    rng, count = np.random.default_rng(0), 50_000
    ours, loop = race(
        one_worker()(workflow(NO_BOOTSTRAP), count),
        lambda: peers.numpy_study(rng, 200, count),
        rounds=7,
    )
    show("with Dask and Parquet", ours / count, "NumPy loop", loop / count)


def _rows(folder):
    keys = ["dgp", "n", "alpha", "estimator", "method", "replication"]
    return pq.read_table(f"{folder}/replications").sort_by([(key, "ascending") for key in keys])


def _paper(name, count):
    """Time a bundled study in parts, so that both versions meet the same machine."""
    count, times = int(os.environ.get("SAMPLES", count)), np.zeros(2)
    study = tomllib.loads((ROOT / "workflows" / f"{name}.toml").read_text(encoding="utf-8"))
    (dgp,) = study["dgp"]
    del study["published"], study["table"]
    with source_at(RELEASE) as release, scratch() as folder:
        with pipeline(workers=2) as here, pipeline(release, workers=2) as there:
            for alpha in dgp["alpha"]:
                file = workflow(tomli_w.dumps(study | {"dgp": [dgp | {"alpha": alpha}]}))
                race(here(file, 40), there(file, 40), rounds=1, warm=False)  # to compile
                outs = [str(folder / f"{alpha}-{at}") for at in (0, 1)]
                runs = here(file, count, outs[0]), there(file, count, outs[1])
                times += (part := race(*runs, rounds=1, warm=False))
                ours, theirs = map(_rows, outs)
                assert ours.equals(theirs), "The rows differ."
                show(f"  alpha = {alpha}, {len(ours):,} rows", part[0], RELEASE, part[1])
                del ours, theirs
        show(f"S = {count:,}", times[0], RELEASE, times[1], 1.2)


def m_out_of_n():
    """all of `m-out-of-n` (in full with SAMPLES=10000), against the release"""
    _paper("m-out-of-n", 2000)


def weighted_bootstrap():
    """all of `weighted-bootstrap` (in full with SAMPLES=10000), against the release"""
    _paper("weighted-bootstrap", 300)


def released_cell():
    """the `cell`, against the release"""
    with source_at(RELEASE) as release, pipeline(release) as there:
        file = workflow(CELL)
        ours, theirs = race(one_worker()(file, 500), there(file, 500), rounds=5)
    show("a replication", ours / 500, RELEASE, theirs / 500, 1)


def learned_replication():
    """one learned replication with its interval (N = 1,000), here and at $COMMIT"""
    commit, file, count = os.environ.get("COMMIT", "HEAD"), workflow(LEARNED), 15
    with source_at(commit) as other, pipeline(other) as there:
        ours, theirs = race(one_worker()(file, count), there(file, count), rounds=3)
    show("on six designs", ours / count / 6, commit, theirs / count / 6)


def growth():
    """ten times the size: pairs with a caliper on a column, 20 dimensions, designs, `efron`"""

    def estimates(*words, root=ROOT):
        printed = measured(sys.executable, "-c", ONE_ESTIMATE, *words, env=environment(root))[2]
        return [*map(float, printed.split()[1:])]

    def report(what, small, large):
        print(f"  {what}: {span(small)}; {span(large)}: {large / small:.3g} times (target 15)")

    caliper = 'pairs(caliper="0.2, x0:5")', "plug-in", 3
    report("pairs, 30,000 and 300,000 units", *estimates(*caliper, 30_000, 300_000))
    nearest = "nearest", "weighted(resamples=exact)", 20
    report("20 dimensions, 5,000 and 50,000", *(ours := estimates(*nearest, 5_000, 50_000)))
    with source_at(RELEASE) as release:
        show("  at 50,000", ours[1], RELEASE, estimates(*nearest, 50_000, root=release)[0], 3)
    studies = (NO_BOOTSTRAP.replace("200", str([*range(50, 50 + k)])) for k in (2, 200, 2000))
    runners = (one_worker()(workflow(text), 4) for text in studies)
    report("200 and 2,000 designs", *race(*runners, rounds=1, warm=False)[1:])
    lines = (prepared(f"abadie-imbens(n={n}, alpha=1)")[1] for n in (200_000, 2_000_000))
    runners = [line("efron(resamples=256)", refit=True) for line in lines]
    report("efron, 200,000 and 2,000,000 units", *race(*runners, rounds=2))


BENCHMARKS = [first_answer, first_use, no_bootstrap, m_out_of_n, weighted_bootstrap]
BENCHMARKS += [released_cell, growth]
ON_REQUEST = [learned_replication]
