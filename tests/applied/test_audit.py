import shutil

import numpy as np
import pandas as pd
import pytest

import matchboot
from matchboot.applied.output.audit_summary import audit_summary_text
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


@pytest.mark.slow
def test_an_audit_is_an_ordinary_study_that_resumes(client, tmp_path):
    options = {"out": tmp_path / "audit", "client": client, "methods": ["abadie-imbens", "wild"]}
    summary = matchboot.audit(HETERO, replications=30, **COLUMNS, **options)
    assert (len(summary), set(summary.model)) == (24, {"linear", "process", "trees"})
    again = matchboot.run(tmp_path / "audit", client=client, replications=150)
    assert set(again.replications) == {150}
    rows = matchboot.load(tmp_path / "audit").query(
        "estimator == 'nearest(correction=matched-linear)' and method == 'wild'"
    )
    linear = rows[~rows.dgp.str.contains("real")]
    x = np.column_stack([HETERO.treat, np.ones(400), HETERO.iloc[:, 2:]])
    assert linear.truth.iloc[0] == pytest.approx(np.linalg.lstsq(x, HETERO.y)[0][0])
    assert_mean(linear.estimate - linear.truth, 0)
    assert_mean(linear.n_treated, 110)
    sample = matchboot.replay(tmp_path / "audit", dgp=rows.dgp.iloc[-1]).sample
    assert (sample.w == HETERO.treat).all()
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
    assert list(summary.method) == ["plug-in", "efron(resamples=200)"] * 4
    assert set(summary.estimator) == {"mine.py:f"}
    for other in ("x/y/out", "frame"):
        assert_same_rows(tmp_path / "out", tmp_path / other)
    assert matchboot.run(tmp_path / "x/y/out", client=client, replications=4).complete.all()


def test_an_audit_of_the_first_release_resumes(client, tmp_path):
    old = shutil.copytree(REFERENCE / "release-0.1", tmp_path / "old")
    files, rows = partitions(old / "audit"), stored_rows(old / "audit")
    options = COLUMNS | {"covariates": ["x1", "x2"], "methods": "abadie-imbens", "client": client}
    data = shutil.copy(REFERENCE / "hetero.csv", old)
    with pytest.raises(matchboot.InputError, match="To resume that: matchboot run"):
        matchboot.audit(data, **options, out=old / "audit", replications=5)
    matchboot.run(old / "audit", client=client, replications=5)
    assert set(files) < set(partitions(old / "audit"))
    grown = stored_rows(old / "audit")
    assert (len(grown), set(grown.dgp)) == (len(rows) // 3 * 5, set(rows.dgp))
    matchboot.run(old / "audit", tmp_path / "anew", client=client, replications=3)
    pd.testing.assert_frame_equal(stored_rows(tmp_path / "anew"), rows, rtol=1e-9)


def test_the_audit_command_ends_with_a_verdict(address, tmp_path):
    options = ["--estimator", "nearest(correction=linear)", "--method", "abadie-imbens"]
    options += ["--method", "m-out-of-n(gamma=0.1)", "--out", tmp_path / "a", "--replications", 40]
    options += ["--scheduler", address]
    text = invoke("audit", REFERENCE / "hetero.csv", *FLAGS, *options).stdout
    assert audit_summary_text(matchboot.summarize(tmp_path / "a")).partition("\n\n")[0] in text
    for fragment in ("Verdict", "no value in 100%", "gamma=0.1 leaves", "units are independent"):
        assert fragment in text


@pytest.mark.parametrize(
    ("redrawn", "real", "word"),
    [
        (0.95, 0.95, "no failure found"),
        (0.95, 1.0, "no failure found"),
        (0.95, 0.88, "under-covers"),
        (0.95, 0.933, "doubtful"),
        (0.99, 0.95, "conservative"),
    ],
)
def test_the_verdict_is_the_worst_models(redrawn, real, word):
    cell = {"estimator": "e", "method": "m", "replications": 1000, "failures": 0, "bias": 0.0}
    cell |= {"rmse": 1.0, "mean_se": 1.0, "interval_length_95": 3.92, "coverage_95": 0.95}
    cell |= {"interval_coverage_90": 0.9, "interval_coverage_95_mcse": 0.01, "model": "linear"}
    designs = {"assignment": ["redrawn", "real"], "interval_coverage_95": [redrawn, real]}
    table, finding, _ = audit_summary_text(pd.DataFrame(cell | designs)).split("\n\n")
    assert table.endswith(f" {word}")
    assert ("no failure found" in finding) == (word == "no failure found")


def test_keeping_the_treatment_shows_a_bias_that_redrawing_it_hides(client, tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 6))
    frame = (
        pd.DataFrame(x).add_prefix("x").assign(w=rng.logistic(size=1000) < x[:, 0] * x[:, 1] - 1)
    )
    frame["y"] = 2 * x[:, 0] * x[:, 1] + rng.normal(size=1000)
    options = {"estimator": "nearest(correction=matched-linear)", "methods": "abadie-imbens"}
    options |= {"outcome": "y", "treatment": "w", "covariates": list(frame)[:6]}
    summary = matchboot.audit(frame, **options, out=tmp_path, replications=100, client=client)
    coverage = summary.set_index(["assignment", "model"]).interval_coverage_95
    assert coverage["real", "process"] < 0.5
    assert coverage["redrawn", "linear"] > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 100)


@pytest.mark.parametrize("estimand", ["att", "ate"])
def test_a_binary_outcome_is_redrawn_as_one_with_a_known_truth(client, tmp_path, estimand):
    frame = HETERO.assign(y=1 + (HETERO.y > HETERO.y.quantile(0.8)))
    options = {"estimator": f"nearest(estimand={estimand})", "methods": "abadie-imbens"}
    summary = matchboot.audit(
        frame, **COLUMNS, **options, out=tmp_path, replications=60, client=client
    )
    assert len(summary) == {"att": 4, "ate": 6}[estimand]
    assert ("trees 1" in audit_summary_text(summary)) == (estimand == "ate")
    for label, rows in matchboot.load(tmp_path).groupby("dgp"):
        assert set(matchboot.replay(tmp_path, dgp=label).sample.y) == {1, 2}
        assert_mean(rows.sample_truth, rows.truth.iloc[0], slack=1e-12)
