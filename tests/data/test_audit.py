import shutil

import numpy as np
import pandas as pd
import pytest

import matchboot
from matchboot.applied.verdict import verdict
from support import (
    REFERENCE,
    assert_mean,
    assert_same_rows,
    invoke,
    partitions,
    reference_frame,
    stored_rows,
    write,
)

HETERO = reference_frame("hetero.csv")
COLUMNS = {"outcome": "y", "treatment": "treat", "covariates": ["x1", "x2", "x3", "x4"]}
FLAGS = ["--outcome", "y", "--treatment", "treat", "--covariates", "x1,x2,x3,x4"]


def test_an_audit_is_an_ordinary_study_that_resumes(client, tmp_path):
    options = {"out": tmp_path / "audit", "client": client, "methods": ["abadie-imbens", "wild"]}
    summary = matchboot.audit(HETERO, replications=30, **COLUMNS, **options)
    assert (len(summary), set(summary.model)) == (12, {"linear", "flexible"})
    again = matchboot.run(tmp_path / "audit", client=client, replications=150)
    assert set(again.replications) == {150}
    rows = matchboot.load(tmp_path / "audit").query(
        "estimator == 'nearest(correction=matched-linear)' and method == 'wild'"
    )
    linear = rows[~rows.dgp.str.contains("flexible")]
    x = np.column_stack([HETERO.treat, np.ones(400), HETERO.iloc[:, 2:]])
    assert linear.truth.iloc[0] == pytest.approx(np.linalg.lstsq(x, HETERO.y)[0][0])
    assert_mean(linear.estimate - linear.truth, 0)
    assert_mean(rows.n_treated, 110)
    sample = matchboot.replay(tmp_path / "audit", dgp=rows.dgp.iloc[0]).sample
    assert (sample.iloc[:, 2:] == HETERO.iloc[:, 2:]).all(axis=None)


def test_no_path_changes_an_audit(client, tmp_path):
    code = "def f(sample, rng):\n    return sample.outcome.mean() + rng.normal(), 1.0"
    for place, data, out in (("a", "d.csv", "out"), ("b (old)/c", "e.csv", "x/y/out")):
        (tmp_path / place).mkdir(parents=True)
        matchboot.audit(
            shutil.copy(REFERENCE / "hetero.csv", tmp_path / place / data),
            **COLUMNS,
            estimator=f"{write(tmp_path / place / 'mine.py', code)}:f",
            out=tmp_path / out,
            replications=3,
            client=client,
        )
    options = {"estimator": f"{tmp_path}/a/mine.py:f", "replications": 3, "client": client}
    summary = matchboot.audit(HETERO, **COLUMNS, **options, out=tmp_path / "frame")
    assert list(summary.method) == ["plug-in", "efron(resamples=200)"] * 2
    assert set(summary.estimator) == {"mine.py:f"}
    for other in ("x/y/out", "frame"):
        assert_same_rows(tmp_path / "out", tmp_path / other)
    assert matchboot.run(tmp_path / "x/y/out", client=client, replications=4).complete.all()


def test_an_audit_of_the_first_release_resumes(client, tmp_path):
    old = shutil.copytree(REFERENCE / "release-0.1", tmp_path / "old")
    files, rows = partitions(old / "audit"), stored_rows(old / "audit")
    options = COLUMNS | {"covariates": ["x1", "x2"], "methods": "abadie-imbens", "client": client}
    data = shutil.copy(REFERENCE / "hetero.csv", old)
    matchboot.audit(data, **options, out=old / "audit", replications=5)
    assert set(files) < set(partitions(old / "audit"))
    grown = stored_rows(old / "audit")
    assert (len(grown), set(grown.dgp)) == (len(rows) // 3 * 5, set(rows.dgp))


def test_the_audit_command_ends_with_a_verdict(client, tmp_path):
    options = ["--estimator", "nearest(correction=linear)", "--method", "abadie-imbens"]
    options += ["--method", "m-out-of-n(gamma=0.1)", "--out", tmp_path / "a", "--replications", 40]
    options += ["--scheduler", client.scheduler.address]
    text = invoke("audit", REFERENCE / "hetero.csv", *FLAGS, *options).stdout
    assert verdict(matchboot.summarize(tmp_path / "a")) in text
    for fragment in ("Verdict:", "no value in 100%", "coverage (MCSE)", "Limits:"):
        assert fragment in text


@pytest.mark.parametrize(
    ("coverage", "word", "finding"),
    [(0.95, "covers", "1 of 1"), (0.88, "under-covers", "nothing"), (0.99, "conservative", "1 of")],
)
def test_the_verdict_rests_on_the_methods_own_interval(coverage, word, finding):
    cell = {"estimator": "e", "method": "m", "replications": 1000, "failures": 0, "bias": 0.0}
    cell |= {"rmse": 1.0, "mean_se": 1.0, "variance_ratio": 1.0, "coverage_95": 0.95}
    cell |= {"interval_coverage_95": coverage, "interval_coverage_95_mcse": 0.01}
    text = verdict(pd.DataFrame([cell | {"model": model} for model in ("linear", "flexible")]))
    assert f" {word}\n" in text
    assert f"Verdict: {finding}" in text
