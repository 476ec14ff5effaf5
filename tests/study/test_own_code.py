import shutil

import pandas as pd
import pytest

import matchboot
from support import (
    ROOT,
    SMALL,
    assert_mean,
    assert_same_rows,
    invoke,
    partitions,
    stored_rows,
    write,
)

OWN = SMALL + '[[method]]\nname = "mine.py:method"\n'
DGP = SMALL.replace('"abadie-imbens"\nn', '"mine.py:dgp"\nn')


@pytest.mark.slow
def test_the_worked_example(client, tmp_path):
    example = shutil.copytree(ROOT / "examples/own-code", tmp_path / "example")
    summary = matchboot.run(example / "study.toml", tmp_path / "out", client=client)
    assert (len(summary), summary.failures.sum(), set(summary.dgp_df)) == (8, 0, {3, 30})
    rows = matchboot.load(tmp_path / "out").query("method == 'designs.py:two_sample'")
    assert_mean(rows.query("estimator == 'nearest'").estimate, 2)
    assert_mean(
        rows.query("estimator != 'nearest'").estimate, 2 + 7 / 12 - 4 / 9
    )  # E[x | W] by arm


def test_editing_code_or_its_helper_never_mixes_rows(run, tmp_path):
    write(tmp_path / "mine.py", "def method(fit):\n    from helper import SIZE\n    return SIZE")
    write(tmp_path / "helper.py", "SIZE = 1.0")
    run(OWN)
    old = stored_rows(tmp_path / "out")
    write(tmp_path / "helper.py", "SIZE = 2.0")
    with pytest.raises(
        matchboot.InputError, match=r"code of mine.py:method has changed.*--recompute"
    ):
        run(OWN)
    run(OWN, recompute=True)
    run(OWN, "fresh")
    assert_same_rows(tmp_path / "out", tmp_path / "fresh")
    assert set(stored_rows(tmp_path / "out").query("method == 'mine.py:method'").variance) == {2.0}
    assert len(pd.read_parquet(tmp_path / "out/superseded")) == len(old)


def test_code_that_always_fails_stops_the_run_with_its_traceback(run, tmp_path):
    write(tmp_path / "mine.py", "def method(fit):\n    return 1 / 0")
    with pytest.raises(
        matchboot.RunError, match=r'(?s)mine.py", line 2.*return 1 / 0.*ZeroDivisionError'
    ) as caught:
        run(OWN, replications=1_000_000)
    assert "replication.py" not in str(caught.value)
    assert not partitions(tmp_path / "out")


def test_code_that_fails_at_times_gives_rows_and_can_be_replayed(run, tmp_path, capsys):
    write(
        tmp_path / "mine.py",
        "def method(fit):\n    assert fit.estimate < 1.2, 'too high'\n    return 1",
    )
    assert run(OWN).failures.sum() > 0
    assert capsys.readouterr().err.count('mine.py", line 2') == 1
    rows = matchboot.load(tmp_path / "out").query("method == 'mine.py:method'")
    assert (rows.error.notna() == (rows.estimate >= 1.2)).all()
    assert set(rows.error.dropna()) == {"user-code: AssertionError: too high"}
    with pytest.raises(AssertionError, match="too high"):
        matchboot.replay(tmp_path / "out", alpha=2)
    result = invoke("replay", tmp_path / "out", "--alpha", 2)
    assert (result.exit_code, 'mine.py", line 2' in result.stderr) == (1, True)


def test_replay_gives_the_stored_rows_with_their_sample_and_draws(run, tmp_path):
    run()
    assert "--alpha (2, 0.5)" in invoke("replay", tmp_path / "out").stderr
    again = matchboot.replay(tmp_path / "out", 17, alpha=0.5, save=tmp_path / "saved")
    assert list(again.rows.stored) == ["same"] * 3
    draws = pd.read_csv(tmp_path / "saved/draws.csv").query("method == 'efron(resamples=50)'").draw
    assert (draws**2).mean() == pytest.approx(again.rows.variance[0])
    own = matchboot.estimate(
        tmp_path / "saved/sample.csv",
        outcome="y",
        treatment="w",
        covariates="x1",
        estimator="nearest",
        methods="abadie-imbens",
    )
    assert (own.estimate, own.methods[0].se ** 2) == pytest.approx(
        tuple(again.rows.iloc[2][["estimate", "variance"]])
    )


def test_a_function_that_changes_its_sample_harms_no_other_cell(run, tmp_path):
    write(
        tmp_path / "mine.py",
        "def method(sample, rng):\n    sample.outcome.sort()\n    return rng.spawn(1)[0].random()",
    )
    first = (
        SMALL.replace("[[method]]", '[[method]]\nname = "mine.py:method"\n[[method]]', 1)
        + '[[estimator]]\nname = "nearest"\nneighbors = [1, 2]'
    )
    run(first)
    run(first.replace('[[method]]\nname = "mine.py:method"', ""), "apart")
    run(first, "apart", chunk_size=9)
    assert_same_rows(tmp_path / "out", tmp_path / "apart")


def test_a_class_has_the_interface_of_a_built_in(run, tmp_path):
    code = """
from matchboot.extend import Method, Variance

class method(Method):
    factor: float = 1
    def variance(self, fit, case, rng):
        return Variance(self.factor * case.theory.exact_variance / fit.n_matched, details={"a": 1})
"""
    write(tmp_path / "mine.py", code)
    own = run(OWN + "factor = 3").query("method == 'mine.py:method(factor=3)'")
    assert (
        list(own.mean_variance / own.exact_variance)
        == pytest.approx(list(own.method_factor))
        == [3, 3]
    )


@pytest.mark.parametrize(
    ("code", "extra", "message"),
    [
        (None, "", "cannot read"),
        ("def method(:", "", "(?s)not valid Python.*line 1"),
        ("import nowhere", "", '(?s)mine.py", line 1.*nowhere'),
        ("def metod(fit): ...", "", "Did you mean 'metod'"),
        ("def method(fit, size: int = 1): ...", "size = 1.5", "size = 1.5"),
        ("def method(fit, size: list[int]): ...", "", "size is missing"),
        ("def method(fit, label=1): ...", "", "Rename"),
        ("class method: ...", "", "subclass"),
        ("def method(fit, link=abs): ...", "", "cannot spell the argument 'link'"),
        ("import numba\n@numba.njit(cache=True)\ndef method(): ...", "", "cache=True"),
        ("from lib.c import x", "", "imports the package 'lib'"),
    ],
)
def test_bad_code_is_refused_before_the_run(run, tmp_path, code, extra, message):
    (tmp_path / "lib").mkdir()
    write(tmp_path / "lib/c.py", "x = 1")
    if code:
        write(tmp_path / "mine.py", code)
    with pytest.raises(matchboot.InputError, match=message):
        run(OWN + extra)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow  # a study that stops costs its worker a new process
@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ("x, w, x", "must return a matchboot.Sample"),
        ("Sample(x, w, x)", "truth"),
        ("Sample(x, w, x, {'ate': 1})", "key 'att'"),
        ("Sample(x, w, x, x)", "one number"),
        ("exit('stuck')", "SystemExit: stuck"),
        ("Sample(x[1:], w, x, 0)", "shape"),
    ],
)
def test_a_dgp_that_returns_the_wrong_thing_is_told_so(run, tmp_path, returned, message):
    write(
        tmp_path / "mine.py",
        "from matchboot import Sample\ndef dgp(rng, n):\n    x = rng.random(n)\n    w = x > .5\n "
        f"   return {returned}",
    )
    with pytest.raises(matchboot.RunError, match=message):
        run(DGP)


@pytest.mark.parametrize(
    ("argument", "value", "totals"),
    [
        ("b: list[float] | None = None", "[1.5, 2]", [3.5]),
        ("b: Sequence[float] = ()", "[[1.5, 2], [1]]", [3.5, 1]),
        ("b: list[list[float]]", "[[1, 2], [3, 4]]", [10]),
        ("b=(1, 2)", "[1.5, 2]", [3.5]),
    ],
)
def test_list_parameters(run, tmp_path, argument, value, totals):
    imports = "import numpy\nfrom collections.abc import Sequence"
    write(tmp_path / "mine.py", f"{imports}\ndef method({argument}):\n    return numpy.sum(b)")
    own = run(f"{OWN}b = {value}", replications=2).query(
        "method_name == 'mine.py:method' and alpha == 2"
    )
    assert list(own.mean_se**2) == pytest.approx(totals)


def test_a_copied_or_moved_project_uses_its_own_files(client, tmp_path):
    first = shutil.copytree(ROOT / "examples/own-code", tmp_path / "first")
    matchboot.run(first / "study.toml", first / "results/a", client=client, replications=2)
    copy = shutil.copytree(first, tmp_path / "copy")
    write(
        copy / "designs.py",
        (first / "designs.py").read_text(encoding="utf-8").replace("2 * treated", "treated"),
    )
    with pytest.raises(matchboot.InputError, match="has changed"):
        matchboot.run(copy / "results/a", client=client)
    alone = shutil.copytree(first / "results/a", tmp_path / "alone")
    assert matchboot.run(alone, client=client, replications=3).complete.all()
    moved = first.rename(tmp_path / "moved")
    assert matchboot.run(moved / "results/a", client=client, replications=3).complete.all()
    with pytest.warns(matchboot.MatchbootWarning, match="cannot be found, so the copy in"):
        assert matchboot.run(alone, client=client).complete.all()


def test_a_method_that_changes_the_weights_of_a_fit_harms_no_other_cell(run, tmp_path):
    code = """
import numpy as np
from matchboot.extend import Estimator, Fit

class Weighted(Estimator):
    def fit(self, sample, rng):
        return Fit(self, sample, 1.0, weights=np.ones(sample.n))

def a_doubler(fit):
    weights = fit.weights()
    weights *= 2
    return weights.mean()

def b_reader(fit):
    return fit.weights().mean()
"""
    write(tmp_path / "mine.py", code)
    summary = run(
        """seed = 1
replications = 2
dgp = {name = "abadie-imbens", n = 20, alpha = 1}
estimator = {name = "mine.py:Weighted"}
method = {name = ["mine.py:a_doubler", "mine.py:b_reader"]}"""
    )
    assert (summary.mean_se**2).tolist() == pytest.approx([2, 1])
