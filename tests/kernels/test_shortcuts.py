"""What spares time must change no number: Python fallbacks, tables and lists in pieces."""

import json
import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import matchboot
from matchboot.compiled.jit_modes import jit_mode
from matchboot.compiled.random import draw_with_replacement
from matchboot.estimators.fast.small_sample import SmallSample
from matchboot.kernels import lanes
from matchboot.resampling.repeat import PlainLoop, ResampleBackend, ResampleRequest
from matchboot.resampling.strata import ByArm, Pooled
from support import apply, command, fit, random_sample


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
        expected = PlainLoop(fitted, request, rng).repeat_on(batch).estimates
        found = SmallSample(fitted, request, rng).repeat_on(batch).estimates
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
    done = command("estimate", data, *words, "--json", "--full", env=empty)
    assert (done.returncode, list(tmp_path.rglob("*.nbc"))) == (0, []), done.stderr

    # Analyse the same data as if they were large, and record which backends resample them.
    backends = set()
    initialize = ResampleBackend.__init__

    def record_backend(backend, fit, request, rng):
        backends.add(type(backend).__name__)
        initialize(backend, fit, request, rng)

    monkeypatch.setattr(ResampleBackend, "__init__", record_backend)
    monkeypatch.setattr("matchboot.applied.analysis.cases.mode_for", lambda values: "compile")
    lines = matchboot.estimate(data, **roles, full=True).to_dict()["methods"]
    assert "SmallSample" not in backends
    assert backends & {"AnyNeighbors", "OneCovariate", "SideBySide", "SmallResamples"}
    for line, expected in zip(json.loads(done.stdout)["methods"], lines, strict=True):
        for key in ("estimate", "se", "lower"):
            assert line[key] == pytest.approx(expected[key], rel=1e-12)


@pytest.mark.parametrize("estimand", ["att", "atc"])
def test_a_line_that_is_listed_in_pieces_gives_the_same_draws(monkeypatch, estimand):
    sample = random_sample(7, 3000)
    sample.covariates[np.flatnonzero(sample.treatment == (estimand == "att"))[0]] = 9
    pool = np.flatnonzero(sample.treatment != (estimand == "att"))
    sample.covariates[pool[:8], 0] = [9.1, 9.2, 9.3, 9.4, 9.5, 9.6, 9.7, 8.3]  # a tie at rank 7
    expected = apply(fit(sample, f"nearest(estimand={estimand})"), "efron(resamples=3000)")
    monkeypatch.setattr(lanes, "_ALL_CHECKED", 400)
    found = apply(fitted := fit(sample, f"nearest(estimand={estimand})"), "efron(resamples=3000)")
    assert next(iter(fitted._arm_matchers.values()))[0].needs_only_presence
    assert found.draws == pytest.approx(expected.draws, abs=1e-12)
