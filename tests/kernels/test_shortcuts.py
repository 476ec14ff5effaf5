"""What spares time must change no number: plain forms, tables, blocks and comparisons."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

import matchboot
from matchboot.applied.api.progress import state_of
from matchboot.compiled.jit_modes import jit_mode
from matchboot.compiled.random import draw_with_replacement
from matchboot.core.steps import CountedLoop
from matchboot.estimators.fast.small_sample import SmallSample
from matchboot.execution.commands.preparation import RunRequest
from matchboot.execution.worker.batch import Batch, compute
from matchboot.kernels import lanes
from matchboot.matching.brute_force import beats_a_tree
from matchboot.resampling.repeat import PlainLoop, ResampleBackend, ResampleRequest
from matchboot.resampling.strata import ByArm, Pooled
from matchboot.study.replication import Replicator
from support import apply, command, fit, random_sample, write


@given(st.integers(1, 2**21 + 5), st.integers(0, 23), st.integers(0, 2**32))
def test_the_plain_draws_are_the_kernels(bound, count, seed):
    streams = np.random.default_rng(seed).bit_generator.random_raw((1, 4)).repeat(2, axis=0)
    found = np.zeros((2, 40, 30), np.uint32)
    draw_with_replacement(streams[0], found[0], 3, 3 + count, 9, bound)
    with np.errstate(over="ignore"):
        draw_with_replacement.plain(streams[1], found[1], 3, 3 + count, 9, bound)
    assert np.array_equal(*found)
    assert np.array_equal(*streams)


@pytest.mark.parametrize(
    "options",
    [
        "",
        "estimand=ate, neighbors=3, correction=matched-linear",
        "estimand=atc, correction=linear, caliper=0.6",
        "exact=g, neighbors=2, correction=series",
        "metric=propensity, correction=constant",
    ],
)
@pytest.mark.parametrize(("dimension", "levels"), [(1, None), (2, 4), (3, None)])
def test_the_tables_give_what_the_plain_loop_does(options, dimension, levels):
    fitted = fit(random_sample(3, 90, dimension, levels), f"nearest({options})")
    for scheme in (Pooled(90), ByArm(9, 6), Pooled(5)):
        request, rng = ResampleRequest(scheme, refit=False), np.random.default_rng(1)
        (batch,) = scheme.draw(fitted.sample, fitted.order, 25, rng)
        expected = PlainLoop(fitted, request, rng).on(batch).estimates
        found = SmallSample(fitted, request, rng).on(batch).estimates
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-9, nan_ok=True)


@pytest.mark.parametrize("options", ["", "estimand=ate, neighbors=2, correction=matched-linear"])
def test_the_tables_choose_the_size_that_the_kernels_do(options):
    fitted = fit(random_sample(4, 300, 2), f"nearest({options})")
    expected = apply(fitted, "m-out-of-n(gamma=auto)")
    with jit_mode("small"):
        found = apply(fitted, "m-out-of-n(gamma=auto)")
    assert found.resample_size == expected.resample_size
    assert found.variance == pytest.approx(expected.variance, rel=1e-9)


@pytest.mark.parametrize("covariates", ["a,b,c", "a"])
def test_a_first_answer_compiles_nothing_and_is_that_of_the_kernels(
    tmp_path, monkeypatch, covariates
):
    sample = random_sample(5, 400, 3)
    frame = pd.DataFrame(sample.covariates, columns=[*"abc"])
    frame.assign(y=sample.outcome, w=sample.treatment).to_csv(data := tmp_path / "data.csv")
    roles = {"outcome": "y", "treatment": "w", "covariates": covariates}
    words = [word for key, value in roles.items() for word in (f"--{key}", value)]
    empty = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    done = command("estimate", data, *words, "--json", env=empty)
    assert (done.returncode, list(tmp_path.rglob("*.nbc"))) == (0, []), done.stderr

    # Analyse the same data as if they were large, and record which backends resample them.
    backends = set()
    initialize = ResampleBackend.__init__

    def record_backend(backend, fit, request, rng):
        backends.add(type(backend).__name__)
        initialize(backend, fit, request, rng)

    monkeypatch.setattr(ResampleBackend, "__init__", record_backend)
    monkeypatch.setattr("matchboot.applied.analysis.cases.mode_for", lambda values: "compile")
    lines = matchboot.estimate(data, **roles).to_dict()["methods"]
    assert "SmallSample" not in backends
    assert backends & {"AnyNeighbors", "OneCovariate", "SideBySide", "SmallResamples"}
    for line, expected in zip(json.loads(done.stdout)["methods"], lines, strict=True):
        for key in ("estimate", "se", "lower"):
            assert line[key] == pytest.approx(expected[key], rel=1e-12)


@pytest.mark.parametrize(
    "dgp",
    [
        {"name": "abadie-imbens", "n": 150, "alpha": 2},
        {"name": "walsh", "n": 77, "alpha": 1, "mean": "quadratic"},  # small resamples fail
        {"name": "walsh", "n": 12, "alpha": 4},  # and so do fits
    ],
)
def test_a_block_gives_the_rows_of_single_replications_to_the_last_bit(dgp):
    estimators = [{"name": "nearest", "estimand": ["att", "ate"], "correction": ["none", "linear"]}]
    methods = [
        {"name": "weighted", "weights": ["mammen", "rademacher"], "resamples": 45},
        {"name": ["efron", "m-out-of-n"], "resamples": 45, "interval": ["normal", "basic"]},
        {"name": ["separate", "sample", "subsampling"], "resamples": 45},
    ]
    study = {"seed": 3, "replications": 19, "dgp": [dgp], "estimator": estimators}
    plan = RunRequest(study | {"method": methods}).planned()[0]
    (design,) = plan.designs
    replicator = Replicator(plan.seed, design, design.cells, {})
    found = replicator.block(range(19)).rows  # more than one set of lanes
    np.testing.assert_equal(found, [[one.row for one in replicator.outcomes(k)] for k in range(19)])
    assert {row[-1] is None for rows in found for row in rows} == {True, design.n > 100}


def test_many_dimensions_are_compared_and_give_the_trees_matches():
    sample = random_sample(6, 8000, 20)
    fitted = fit(sample, "nearest(metric=euclidean, neighbors=2)")
    x, y, w = sample.covariates, sample.outcome, sample.treatment
    assert beats_a_tree(fitted.space.z, fitted.space.arm(0))
    assert not beats_a_tree(x[:, :2] @ np.ones((2, 20)), np.arange(8000))
    nearest = KDTree(x[~w]).query(x[w], 2)[1]
    assert fitted.estimate == pytest.approx((y[w] - y[~w][nearest].mean(axis=1)).mean())


@pytest.mark.parametrize("estimand", ["att", "atc"])
def test_a_line_that_is_listed_in_pieces_gives_the_same_draws(monkeypatch, estimand):
    sample = random_sample(7, 3000)
    sample.covariates[np.flatnonzero(sample.treatment == (estimand == "att"))[0]] = 9
    pool = np.flatnonzero(sample.treatment != (estimand == "att"))
    sample.covariates[pool[:8], 0] = [9.1, 9.2, 9.3, 9.4, 9.5, 9.6, 9.7, 8.3]  # a tie at rank 7
    expected = apply(fit(sample, f"nearest(estimand={estimand})"), "efron(resamples=3000)")
    monkeypatch.setattr(lanes, "_ALL_CHECKED", 400)
    found = apply(fitted := fit(sample, f"nearest(estimand={estimand})"), "efron(resamples=3000)")
    assert next(iter(fitted._sides.values()))[0].needs_only_presence
    assert found.draws == pytest.approx(expected.draws, abs=1e-12)


def test_the_time_left_follows_the_outermost_loop_with_a_pace():
    outer, whole, batch = (
        CountedLoop("the subgroups", 4),
        CountedLoop("resampling", 100),
        CountedLoop("resampling", 32),
    )
    outer.start_time = whole.start_time = 0
    assert state_of([outer, whole], 5) == (0, "resampling", None)
    whole.done, whole.last_advance_time, batch.done, batch.last_advance_time = 32, 8, 8, 10
    assert state_of([outer, whole, batch], 11) == (0.4, "resampling", 14)
    outer.done, outer.last_advance_time = 1, 10
    assert state_of([outer, whole, batch], 11) == (0.25, "the subgroups", 29)
    assert state_of([outer, whole, batch], 60) == (0, "resampling", None)  # both are long overdue


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it needs a terminal")
def test_a_long_estimate_shows_a_bar_with_the_time_left(tmp_path):
    write(tmp_path / "mine.py", "import time\ndef f(sample):\n    time.sleep(0.1)\n    return 1.0")
    words = ["estimate", "causaldata:nsw_mixtape", "--outcome", "re78", "--treatment", "treat"]
    words += ["--covariates", "age", "--estimator", "mine.py:f", "--method", "efron(resamples=70)"]
    ours, terminal = os.openpty()
    options = {"cwd": tmp_path, "stderr": terminal, "env": os.environ | {"TERM": "xterm"}}
    with subprocess.Popen([sys.executable, "-m", "matchboot", *words], **options):
        os.close(terminal)
        shown = b""
        while b"s left" not in shown:
            shown += (more := os.read(ours, 4096))
            assert more
        os.close(ours)
    assert b"resampling, about" in shown


def test_a_batch_that_is_out_of_time_still_gives_one_replication():
    study = {"seed": 3, "replications": 9, "dgp": [{"name": "abadie-imbens", "n": 50, "alpha": 1}]}
    plan = RunRequest(study | {"method": [{"name": "efron", "resamples": 20}]}).planned()[0]
    late = Batch(plan.seed, plan.designs[0], {}, 4, 9, seconds=-1.0)
    assert len([*compute(late, lambda _: None)]) == 1
