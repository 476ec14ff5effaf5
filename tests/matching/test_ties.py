"""What ties on paper is never decided by the last bit, which differs between processors."""

import json
import os
import platform
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from matchboot import Sample
from matchboot.core.errors import Unworkable
from matchboot.core.labels import digest
from matchboot.execution.commands.preparation import RunRequest
from support import REFERENCE, ROOT, apply, fit, write

ON_THE_SCORE = [
    "pairs",
    "pairs(distance=logit)",
    "pairs(distance=logit, order=largest, caliper=0.5)",
    "pairs(distance=logit, algorithm=optimal)",
    "pairs(distance=logit, ratio=2)",
    "nearest(metric=propensity)",
]
ON_A_PROCESSOR = """
import json, numpy as np
from matchboot import Sample
from support import apply, fit, reference_sample
nsw, rng = reference_sample("causaldata:nsw_mixtape"), np.random.default_rng(1)
x = rng.integers(0, 2, (120, 3))
found = []
for sample in (
    Sample(nsw.outcome, nsw.treatment, nsw.covariates[:, :6]),
    Sample(rng.normal(size=120), rng.random(120) < 0.4, x),
):
    for label in {labels}:
        fitted = fit(sample, label)
        found += [fitted.estimate, apply(fitted, "efron(resamples=30)").variance]
    learned = fit(sample, "nearest(correction=learned)")
    found += [learned.estimate, apply(learned, "bias-aware").variance]
print(json.dumps(found))
"""


def whole_numbers(seed, levels):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, levels, (72, 2))
    return Sample(rng.normal(size=72), rng.permutation(72) < 24, x)


@pytest.mark.parametrize("label", ON_THE_SCORE)
@given(seed=st.integers(0, 10**6), levels=st.sampled_from([2, 3, 9]), unit=st.floats(0.1, 10))
def test_other_units_change_the_last_bits_and_no_match(label, seed, levels, unit):
    sample = whole_numbers(seed, levels)
    other = replace(sample, covariates=sample.covariates * unit)
    try:
        fits = [fit(one, label) for one in (sample, other)]
    except Unworkable:
        return
    assert fits[1].estimate == pytest.approx(fits[0].estimate, abs=1e-9)
    first, second = (apply(one, "efron(resamples=10)").variance for one in fits)
    assert second == pytest.approx(first, rel=1e-7)


@pytest.mark.parametrize("label", ["pairs", "pairs(caliper=x1:9)"])
def test_two_controls_equally_far_on_paper_are_equally_likely(label):
    score, treated = np.array([0.1, 0.2, 0.3]), np.array([0, 1, 0])
    sample = Sample([0.0, 0.0, -1.0], treated, [1, 2, 3], score=score)
    share = np.mean([fit(sample, label, seed).estimate for seed in range(400)])
    assert abs(share - 0.5) < 4 * 0.5 / 20


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="it names x86 processors")
def test_the_same_numbers_with_the_arithmetic_of_an_old_processor():
    labels = [*ON_THE_SCORE, "nearest(metric=mahalanobis, correction=matched-linear)"]

    def numbers(**variables):
        environment = os.environ | variables | {"PYTHONPATH": str(ROOT / "tests")}
        code = ON_A_PROCESSOR.format(labels=labels)
        done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    here, old = numbers(), numbers(OPENBLAS_CORETYPE="Nehalem")
    assert old == pytest.approx(here, rel=1e-7)


def test_only_logit_pairs_on_a_data_file_lose_their_old_fingerprint(tmp_path):
    write(tmp_path / "mine.py", "def method(): return 1.0")
    placebo = {"data": str(REFERENCE / "ties.csv"), "outcome": "y", "covariates": ["x1"]}
    workflow = {
        "seed": 1,
        "replications": 1,
        "dgp": [{"name": "placebo", "treated": 50} | placebo, {"name": "linear", "n": 99}],
        "estimator": {"name": "pairs", "distance": ["logit", "probability"]},
        "method": {"name": ["paired", f"{tmp_path}/mine.py:method"]},
    }
    plan = RunRequest(workflow, tmp_path / "out").plan_for_folder()[0]
    stale = [
        (design.dgp.name, cell.estimator.label)
        for design, cell in plan.cells()
        if not cell.accepts(
            digest(*(p.fingerprint for p in (design.dgp, cell.estimator, cell.method)))
        )
    ]
    assert stale == [("placebo", "pairs(distance=logit)")] * 2
