"""What users' code may return, and how it is stored and scored."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import matchboot
from matchboot import InputError, MatchbootWarning, RunError
from support import REFERENCE, ROOT, SMALL, invoke, partitions, reference_frame, stored_rows, write

DESIGN = SMALL[: SMALL.index("[[method]]")]
IMPORTS = "import numpy as np, pandas as pd\nfrom matchboot.extend import *\n"
DATA = {"outcome": "y", "treatment": "treat", "covariates": ["x1", "x2"]}
FLAGS = [REFERENCE / "hetero.csv", "--outcome", "y", "--treatment", "treat", "--covariates", "x1"]
FORMS = {
    "method": "def own(fit):\n    return {}",
    "method class": "class own(Method):\n  def variance(self, fit, case, rng):\n    return {}",
    "estimator": "def own(sample):\n    return {}",
    "estimator class": "class own(Estimator):\n    def fit(self, sample, rng):\n        return {}",
}


def both_ways(run, tmp_path, form, returned):
    """Return a study of this code, and ``estimate`` with it, each as a function."""
    path = write(tmp_path / "mine.py", IMPORTS + FORMS[form].format(returned))
    text = f'{DESIGN}[[{form.split()[0]}]]\nname = "mine.py:own"\n'
    options = {"estimator": "nearest", "methods": f"{path}:own"}
    if form.startswith("estimator"):
        text += '[[method]]\nname = "plug-in"'
        options = {"estimator": f"{path}:own", "methods": "plug-in"}
    return (
        lambda: run(text, replications=3),
        lambda: matchboot.estimate(reference_frame("hetero.csv"), **DATA, **options),
    )


@pytest.mark.parametrize(
    ("form", "returned"),
    [
        ("method", "np.float32(4)"),
        ("method", "np.array([[4]])"),
        ("method class", "4"),
        (
            "method",
            "Variance(np.array(4), np.quantile([0, 1], [.025, .05, .95, .975]), 7.0, np.int8(0))",
        ),
        ("method class", "Variance(4, details={'a': np.bool_(1), 2: np.int64(3), 'c': None})"),
        ("method", "Variance(4, details=pd.Series({'a': 1}), draws=[1, 2])"),
        ("method", "Variance(4, intervals={np.float32(0.95): np.array([0, np.inf])})"),
        ("method", "Variance(4, intervals=lambda level: [-level, level])"),
        ("estimator", "1, 2"),
        ("estimator", "np.array([1, 2])"),
        ("estimator class", "[np.array([1.0]), np.float32(2)]"),
        ("estimator class", "Fit(self, sample, np.array(1), list(sample.treatment * 1), se=2)"),
    ],
)
def test_what_has_a_clear_meaning_is_accepted(run, tmp_path, form, returned):
    study, estimate = both_ways(run, tmp_path, form, returned)
    summary, result = study(), estimate()
    assert (list(summary.mean_se), summary.failures.sum()) == ([2, 2], 0)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["methods"][0]["se"] == 2
    assert "mine.py:own" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "returned", "message"),
    [
        ("method", "None", "variance must be a number, not None"),
        ("method", "np.ones(3)", r"not ndarray of shape \(3,\)"),
        ("method class", "4, (0, 1)", r"Variance\(variance, .*intervals="),
        (
            "method class",
            "Variance(4, details={'kind': 'wide'})",
            r"details\['kind'\] must be a number",
        ),
        ("method", "Variance(4, np.zeros(2))", "quantiles.* must be 4 numbers"),
        ("method", "Variance(4, resample_size=2.5)", "resample_size must be a whole number"),
        ("method", "Variance(4, intervals={95: (0, 1)})", "95 is not a level"),
        ("method", "Variance(4, intervals={0.95: (1, 0)})", "lower end first"),
        ("method", "Variance(4, intervals=lambda level: 1)", "must be 2 numbers"),
        ("method", "Variance(4, intervals=(0, 1))", "intervals must be like"),
        ("estimator", "1, 2, 3", r"or \(estimate, se\)"),
        ("estimator", "1, 'x'", "SE must be a number"),
        ("estimator class", "Fit(self, sample, 1, [True])", r"matched must be \d+ numbers"),
        ("estimator class", "Fit(self, sample, 1, se='x')", "SE must be a number"),
    ],
)
def test_anything_else_gets_a_message_with_the_file(run, tmp_path, form, returned, message):
    for way in both_ways(run, tmp_path, form, returned):
        with pytest.raises(RunError, match=f"mine.py:own.*{message}"):
            way()


def test_an_own_interval_is_stored_scored_and_judged(run, tmp_path):
    interval = "{0.95: (fit.estimate - 0.1, fit.estimate + 0.3)}"
    variance = "(1 + 1.5 * fit.n_matched / fit.sample.n_control) / fit.n_matched"
    returned = f"Variance({variance}, details={{'t': fit.estimate}}, intervals={interval})"
    write(tmp_path / "mine.py", IMPORTS + FORMS["method"].format(returned))
    text = DESIGN.replace("[2, 0.5]", "1") + '[[method]]\nname = "mine.py:own"'
    (cell,) = run(text, replications=300).itertuples()
    rows = matchboot.load(tmp_path / "out", columns=["estimate", "lower_95", "upper_95"])
    t = rows.estimate
    assert [*(t - rows.lower_95), *(rows.upper_95 - t)] == pytest.approx([0.1] * 300 + [0.3] * 300)
    assert (cell.miss_below_95, cell.miss_above_95, cell.interval_coverage_95) == pytest.approx(
        ((t < 0.7).mean(), (t > 1.1).mean(), t.between(0.7, 1.1).mean())
    )
    assert (cell.interval_length_95, cell.rejection_95) == pytest.approx((0.4, (t > 0.1).mean()))
    assert np.isnan(cell.interval_coverage_90)  # it has no 90% interval of its own
    assert (cell.detail_t, cell.detail_t_mcse) == pytest.approx((t.mean(), t.sem()))
    assert cell.coverage_95 > 0.85
    page = matchboot.report(tmp_path / "out").path.read_text(encoding="utf-8")
    assert "Of 1 method, 1 under-covers" in page
    assert f"{cell.interval_coverage_95:.3f} (MCSE" in page


def test_the_interval_is_in_the_label_and_not_in_the_seed(run, tmp_path):
    kinds = '["normal", "basic", "percentile", "studentized"]'
    summary = run(f'{DESIGN}[[method]]\nname = "m-out-of-n"\nresamples = 50\ninterval = {kinds}')
    assert list(summary.method[:2]) == [
        "m-out-of-n(resamples=50)",
        "m-out-of-n(interval=basic, resamples=50)",
    ]
    rows = stored_rows(tmp_path / "out").groupby(["alpha", "replication"]).variance
    assert (rows.max() / rows.min()).to_numpy() == pytest.approx(1)
    basic = summary.query("interval == 'basic'")
    assert list(basic.interval_coverage_95) == list(basic.quantile_coverage_95)
    assert summary.interval_length_95.nunique() >= 6  # basic and percentile are equally long


def test_each_cell_has_its_own_seconds(run, tmp_path):
    code = "import time\ndef own(fit, wait: float):\n    time.sleep(wait)\n    return 1"
    write(tmp_path / "mine.py", code)
    summary = run(f'{SMALL}[[method]]\nname = "mine.py:own"\nwait = 0.02', replications=3)
    assert (summary.seconds > summary.method_wait.fillna(0)).all()
    write(tmp_path / "mine.py", code + ".0")
    again = run(
        f'{SMALL}[[method]]\nname = "mine.py:own"\nwait = 0.02', replications=3, recompute=True
    )
    kept = summary.method_wait.isna()
    assert list(again.seconds[kept]) == list(summary.seconds[kept])


@pytest.mark.slow
def test_the_studentized_example(client, tmp_path):
    example = shutil.copytree(ROOT / "examples/studentized", tmp_path / "example")
    assert len((example / "half_sample.py").read_text(encoding="utf-8").splitlines()) < 30
    summary = matchboot.run(example / "study.toml", tmp_path / "out", client=client)
    own = summary[summary.method == "half_sample.py:half_sample"]
    assert (abs(own.interval_coverage_95 - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 400)).all()
    seen = tmp_path / "seen.txt"
    spy = f"    print(*intervals[0.95], file=open({str(seen)!r}, 'w'))\n    return"
    write(
        file := example / "half_sample.py",
        file.read_text(encoding="utf-8").replace("    return", spy),
    )
    ends = matchboot.load(
        tmp_path / "out",
        columns=["replication", "lower_95", "upper_95"],
        where=(cell := {"alpha": own.alpha.iloc[0], "method": own.method.iloc[0]}),
    )
    matchboot.replay(tmp_path / "out", 0, **cell)
    assert list(ends.iloc[0, 1:]) == pytest.approx(np.loadtxt(seen), rel=1e-9)
    coverage = matchboot.report(tmp_path / "out").tables["coverage-95"]
    assert list(coverage.iloc[0, [1, 3]]) == list(own.interval_coverage_95)


def test_a_released_study_keeps_its_rows_and_gains_the_new_measures(client, tmp_path):
    """It has users' functions and classes, with parameters named like later additions."""
    old = shutil.copytree(REFERENCE / "release-0.1", tmp_path / "old")
    files, before = partitions(old / "study"), stored_rows(old / "study")
    summary = matchboot.summarize(old / "study")
    assert list(summary.interval_coverage_95) == pytest.approx(
        list(summary.coverage_95), nan_ok=True
    )
    assert (summary.seconds.isna().all(), summary.detail_lower_95.max()) == (True, 3)

    with pytest.warns(MatchbootWarning, match="mine.py:own ignores refit=false"):
        matchboot.run(old / "study.toml", tmp_path / "new", client=client)
    pd.testing.assert_frame_equal(
        stored_rows(tmp_path / "new").drop(columns="details"),
        before.drop(columns="details"),
        rtol=1e-9,
    )

    more = '[[method]]\nname = "efron"\nresamples = 20\ninterval = "percentile"'
    write(old / "study.toml", (old / "study.toml").read_text(encoding="utf-8") + more)
    with pytest.warns(MatchbootWarning, match="refit=false"):
        matchboot.run(old / "study.toml", old / "study", client=client, replications=3)
    assert set(files) < set(partitions(old / "study"))
    whole = stored_rows(old / "study")
    own = whole[whole.method.str.contains("percentile") & whole.error.isna()]
    assert len(own)
    assert [dict(pairs)["_lower_95"] for pairs in own.details] == pytest.approx(
        list(own.estimate + own.q025)
    )
    assert len(whole) == len(matchboot.load(old / "study"))


FIELDS = """
def dgp(rng, n):
    x = rng.random(n)
    extras = {"pair": np.c_[x, -x], "text": [str(v) for v in x]}
    clusters = [f"site {int(9 * v)}" for v in x]
    fields = dict(clusters=clusters, weights=1 + x, score=0.2 + x / 2, extras=extras)
    return Sample(x, rng.random(n) < 0.2 + x / 2, x, 0, **fields)

def checks(sample):
    x = sample.outcome
    assert [name[:6] for name in sample.clusters] == [f"site {int(9 * v)}" for v in x]
    assert (sample.weights == 1 + x).all() and (sample.score == 0.2 + x / 2).all()
    assert (sample.extras["pair"][:, 1] == -x).all()
    assert list(map(float, sample.extras["text"])) == list(x)
    return x.mean()
"""
OWN_SHARE = """
seed = 1
replications = 30
[[dgp]]
name = "mine.py:dgp"
n = [80, 120]
[[estimator]]
name = ["mine.py:checks", "nearest"]
[[method]]
name = ["efron", "m-out-of-n"]
resamples = 5
"""


def test_fields_follow_their_units_and_a_dgp_may_set_its_own_share(run, tmp_path):
    write(tmp_path / "mine.py", IMPORTS + FIELDS)
    with pytest.warns(MatchbootWarning) as caught:
        summary = run(OWN_SHARE)
    assert {str(warning.message) for warning in caught} == {
        "m-out-of-n(resamples=5) cannot allow for clusters. Use plug-in. Its rows on mine.py:dgp "
        "fail."
    }
    assert (len(summary), summary.alpha.isna().all()) == (8, True)
    assert not stored_rows(tmp_path / "out").error.str.startswith("user-code").any()
    assert "nan" not in invoke("summarize", tmp_path / "out").stdout
    assert {"coverage-by-n", "intervals"} <= set(matchboot.report(tmp_path / "out").figures)
    again = matchboot.replay(tmp_path / "out", 3, n=80)
    assert set(again.rows.stored) == {"same"}
    assert list(again.sample)[3:] == ["clusters", "weights", "score", "pair0", "pair1", "text"]
    assert len(matchboot.difference(tmp_path / "out", *summary.method[:2])) == 4


@pytest.mark.parametrize("name", ["mine.py:dgp", "walsh"])
def test_a_dgp_that_asks_for_a_share_still_needs_one(run, tmp_path, name):
    write(tmp_path / "mine.py", IMPORTS + FIELDS.replace("(rng, n)", "(rng, n, share)"))
    with pytest.raises(InputError, match=r"\[\[dgp\]\] 1 .*alpha is missing"):
        run(OWN_SHARE.replace("mine.py:dgp", name))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("weights=1 + x", "weights=x[1:]", "weights has shape"),
        ("score=0.2 + x / 2", "score=1 + x", "score must be a probability"),
        ("clusters=clusters", "clusters=[None, *clusters[1:]]", "clusters must be text"),
        ("np.c_[x, -x]", "3", r"extras\['pair'\] has shape"),
    ],
)
def test_a_wrong_field_is_named(run, tmp_path, old, new, message):
    write(tmp_path / "mine.py", IMPORTS + FIELDS.replace(old, new))
    with pytest.raises(RunError, match=f"mine.py:dgp: {message}"):
        run(OWN_SHARE)


@pytest.mark.parametrize(
    ("estimator", "method", "message"),
    [
        ("regression", "separate(refit=false, resamples=5)", "regression ignores refit=false"),
        ("nearest", "sample(refit=false, resamples=5)", "nearest ignores refit=false"),
        ("pairs(algorithm=optimal, order=random)", "paired", "ignores order=random"),
    ],
)
def test_an_ignored_option_gets_a_warning(estimator, method, message):
    result = invoke("estimate", *FLAGS, "--estimator", estimator, "--method", method)
    assert (result.exit_code, message in result.stderr) == (0, True)


@pytest.mark.parametrize(
    ("estimator", "methods", "starred"),
    [
        ("mine.py:with_se(exact=true)", ["plug-in"], None),
        ("mine.py:bare", ["efron"], None),
        *((name, ["plug-in"], "plug-in") for name in ("ipw", "aipw", "regression")),
    ],
)
def test_any_estimator_works_on_a_users_data(tmp_path, monkeypatch, estimator, methods, starred):
    monkeypatch.chdir(tmp_path)
    code = "def bare(sample):\n    return sample.outcome.mean()\n"
    write(
        tmp_path / "mine.py", code + "def with_se(sample, exact=False):\n    return bare(sample), 1"
    )
    arguments = ["estimate", *FLAGS, "--estimator", estimator]
    found = json.loads(invoke(*arguments, "--json", "--plot").stdout)
    assert ([one["method"] for one in found["methods"]], found["recommended"]) == (methods, starred)
    assert "nan" not in invoke(*arguments).stdout.lower()
    assert "makes no matches" in invoke(*arguments, "--matches", "m.csv").stderr


def test_a_file_that_the_workflow_names_may_move_and_change_its_name(run, tmp_path):
    text = f'{SMALL}[[method]]\nname = "mine.py:own"\n[files]\n"mine.py" = "v1.py"'
    first = write(tmp_path / "v1.py", "def own(rng):\n    return rng.random()")
    run(text)
    files = partitions(tmp_path / "out")
    (tmp_path / "src").mkdir()
    first.rename(tmp_path / "src/v2.py")
    run(text.replace("v1.py", "src/v2.py"))
    assert partitions(tmp_path / "out") == files


def test_estimate_shows_an_own_interval_and_a_users_exception(tmp_path):
    code = (
        "def own(fit):\n    return Variance(4, intervals={0.95: (-1, 7)})\ndef bad(fit):\n    1 / 0"
    )
    path, frame = write(tmp_path / "mine.py", IMPORTS + code), reference_frame("hetero.csv")
    one, _ = matchboot.estimate(frame, **DATA, methods=f"{path}:own").methods
    assert (one.lower, one.upper, one.recommended) == (-1, 7, False)
    with pytest.warns(MatchbootWarning, match="no interval at the level 0.9, but only at 0.95"):
        line, _ = matchboot.estimate(frame, **DATA, methods=f"{path}:own", level=0.9).methods
    assert (line.lower, line.upper, line.p_value) == (None, None, None)
    assert "Use --level 0.95" in line.error
    with pytest.raises(RunError, match=r'(?s)mine.py", line 6.*ZeroDivisionError'):
        matchboot.estimate(frame, **DATA, methods=f"{path}:bad")
