"""DGPs, estimators and methods in R."""

import io
import json
import os
import signal
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import matchboot
from matchboot import InputError, MatchbootWarning, RunError
from matchboot.extend import check_estimator
from matchboot.study.catalog import from_label
from matchboot.study.dependencies.fingerprints import code_hash
from matchboot.study.usercode.r.exchange import Decoder, encoded
from support import (
    IN_R,
    REFERENCE,
    STUDY_IN_R,
    apply,
    assert_same_rows,
    command,
    fit,
    invoke,
    partitions,
    project_in_r,
    r_processes,
    random_sample,
    require_r,
    start,
    stored_rows,
    wait_until,
    write,
)

TWIN = """
import numpy as np

def adjusted(sample):
    x = np.column_stack([np.ones(sample.n), sample.treatment, sample.covariates])
    slopes, (squares,), *_ = np.linalg.lstsq(x, sample.outcome)
    noise = squares / (sample.n - 4)
    se = (noise * np.linalg.inv(x.T @ x)[1, 1]) ** 0.5
    return {"estimate": slopes[1], "se": se, "noise": noise}

def jackknife(sample, fit, groups=5):
    rows = np.arange(sample.n)
    again = fit.reestimate([rows[(rows + 1) % groups != g] for g in range(groups)])
    return {"variance": again.var() * (groups - 1), "lower": again.min(), "upper": again.max()}
"""
ONE = 'seed = 1\nreplications = 12\n[[dgp]]\nname = "walsh"\nn = 40\nalpha = 1\n[[estimator]]\n'


@pytest.fixture
def in_r(tmp_path):
    """Write a function f in R, and return its name."""
    require_r()
    return lambda code: f"{write(tmp_path / 'one.R', code)}:f"


def test_a_study_in_r_agrees_with_its_python_twin_and_replays(run, tmp_path):
    project_in_r(tmp_path)
    write(tmp_path / "twin.py", TWIN)
    run(
        STUDY_IN_R.replace('"nearest"]', '"nearest", "twin.py:adjusted"]').replace(
            '"mine.R:jackknife"', '["mine.R:jackknife", "twin.py:jackknife", "plug-in"]'
        )
    )

    def rows(estimator, method):
        wanted = ["estimate", "variance", "lower_95", "upper_95", "details"]
        where = {"estimator": estimator, "method": method}
        found = matchboot.load(tmp_path / "out", columns=wanted, where=where)
        noise = [dict(one or ()).get("noise", 0) for one in found.pop("details")]
        return found.assign(noise=noise).to_numpy()

    for one, other in [
        (("mine.R:adjusted", "mine.R:jackknife"), ("twin.py:adjusted", "twin.py:jackknife")),
        (("mine.R:adjusted", "plug-in"), ("twin.py:adjusted", "plug-in")),
        (("nearest", "mine.R:jackknife"), ("nearest", "twin.py:jackknife")),
    ]:
        assert rows(*one).shape == (48, 5)
        assert rows(*one) == pytest.approx(rows(*other), abs=1e-8)
    assert stored_rows(tmp_path / "out").query("estimator == 'nearest'").estimate.nunique() == 48
    again = matchboot.replay(tmp_path / "out", 7, dgp="mine.R:design(df=3)")
    assert (set(again.rows.stored), list(again.sample)) == ({"same"}, ["y", "w", "age", "size"])


@pytest.mark.slow
def test_the_rows_are_the_same_on_two_workers_and_after_a_kill(run, tmp_path, monkeypatch):
    workflow = project_in_r(tmp_path)
    run(STUDY_IN_R, "whole")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PAUSE", "0.02")
    arguments = ("run", workflow, "--out", "out", "--workers", 2, "--chunk-size", 3)
    process = start(*arguments)
    first = len(wait_until(lambda: partitions("out")))
    for one in r_processes(tmp_path):  # from outside, which must cost no row
        one.kill()
    wait_until(lambda: len(partitions("out")) > first + 2)
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    wait_until(lambda: not r_processes(tmp_path))
    assert matchboot.status("out").state == "incomplete"
    monkeypatch.delenv("PAUSE")
    assert command(*arguments).returncode == 0
    assert_same_rows("whole", "out")
    assert not r_processes(tmp_path)


TROUBLE = """
f <- function(sample) {
  cat("B\\n", rep("noise", 3)); system("echo more"); message("and more")
  place <- floor(runif(1, 0, 8))
  if (place == 0) stop("no convergence ", "\u00e9")
  if (place == 1) warning("fitted probabilities of 0")
  if (place == 2) quit("no", status = 3)
  if (place == 3) tools::pskill(Sys.getpid(), 11)
  if (place == 4) repeat {}
  if (place == 5) sink(nullfile())
  place
}
"""


@pytest.mark.slow
def test_each_kind_of_trouble_costs_one_replication(tmp_path, monkeypatch):
    require_r()
    monkeypatch.chdir(tmp_path)
    workflow = write(tmp_path / "s.toml", ONE.replace("12", "24") + 'name = "one.R:f"')
    write(tmp_path / "one.R", "f <- function() floor(runif(1, 0, 8))")
    matchboot.run(workflow, "calm", workers=1, quiet=True)
    wait_until(lambda: len(r_processes(tmp_path)) == 1)  # this process's own
    write(tmp_path / "one.R", TROUBLE)
    done = command("run", workflow, "--out", "out", "--workers", 1, "--timeout", 1)
    assert (done.returncode, "noise" in done.stdout) == (0, False), done.stderr
    assert 'one.R", line 5\nError in f(sample = sample): no convergence' in done.stderr
    assert len(r_processes(tmp_path)) == 1
    places, rows = stored_rows("calm").estimate, matchboot.load("out", columns=["error", "warning"])
    errors = {
        0: "user-code: Error in f(sample = sample): no convergence \u00e9",
        2: "crash: one.R:f ended R (exit status 3)",
        3: "crash: one.R:f ended R (SIGSEGV)",
        4: "timeout: one.R:f took over 1 s",
    }
    assert set(places) >= set(range(6))
    assert rows.error.fillna("").tolist() == [errors.get(place, "") for place in places]
    assert (rows.warning == "fitted probabilities of 0").tolist() == (places == 1).tolist()
    assert stored_rows("out").estimate.dropna().equals(places[~places.isin([*errors])])
    with pytest.raises(RunError, match="ended R"):
        matchboot.replay("out", int(places.eq(2).idxmax()))


@pytest.mark.slow
def test_an_edit_to_the_file_or_one_that_it_sources_makes_rows_stale(run, tmp_path):
    project_in_r(tmp_path)
    run(STUDY_IN_R, replications=2)
    assert "R 4." in matchboot.report(tmp_path / "out").path.read_text(encoding="utf-8")
    write(
        tmp_path / "mine.R", "# Notes\n\n" + IN_R.replace(" <- ", "  <-  ").replace("}\n", "} #\n")
    )
    assert not matchboot.status(tmp_path / "out").stale
    run(STUDY_IN_R, replications=2)
    write(tmp_path / "helpers.R", "spread <- var")
    assert matchboot.status(tmp_path / "out").stale
    with pytest.raises(InputError, match=r"the code of mine\.R:"):
        run(STUDY_IN_R, replications=2)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ('x <- "#a"', 'x <- "#b"'),
        ("x <- 'a b'", "x <- 'a  b'"),
        ('x <- "\\"#a"', 'x <- "\\"#b"'),
        ('x <- r"(" #a)"', 'x <- r"(" #b)"'),
        ("x %#% 1", "x %#% 2"),
        ("`#a` + 1", "`#a` + 2"),
        ("x<-1", "x< -1"),
        ("x\n-1", "x -1"),
    ],
)
def test_no_edit_hides_as_a_comment_or_as_spacing(one, other):
    assert code_hash("a.R:f", {"a.R": one}) != code_hash("a.R:f", {"a.R": other})


@pytest.mark.parametrize(
    ("code", "fragments"),
    [
        ("library(absent)\nf <- function() 1", ["no package called", "absent", "install.packages"]),
        ("g <- function() absent::h()\nf <- function() g()", ["no package called", "absent"]),
        ("f <- function() {\n 1 +* 2 }", ["one.R:2:5", "unexpected '*'"]),
        ("ff <- function() 1", ["no function 'f'", "Did you mean 'ff'?"]),
        ('source("gone.R")', ["cannot source 'gone.R'"]),
        ('base::source("other.R")', ["base::source", "plain source()"]),
        ("quit()", ["ended R (exit status 0)"]),
        ("f <- function(sample, k) 1", ["k is missing"]),
    ],
)
def test_what_cannot_load_is_refused_before_the_run(in_r, tmp_path, code, fragments):
    in_r(code)
    workflow = write(tmp_path / "s.toml", ONE + 'name = "one.R:f"')
    result = invoke("run", workflow, "--out", tmp_path / "out")
    assert (result.exit_code, (tmp_path / "out").exists()) == (2, False)
    assert all(one in result.stderr for one in fragments), result.stderr


def test_without_r_a_run_is_refused_and_results_still_open(run, tmp_path, monkeypatch):
    project_in_r(tmp_path)
    run(STUDY_IN_R, replications=2)
    monkeypatch.setenv("RSCRIPT", str(tmp_path / "nowhere"))
    with pytest.raises(InputError, match=r"R is needed.*\$RSCRIPT"):
        run(STUDY_IN_R)
    assert matchboot.status(tmp_path / "out").state == "complete"
    assert len(matchboot.summarize(tmp_path / "out")) == 8


def test_a_package_that_only_the_workers_lack_stops_the_run_before_any_row(run, in_r, tmp_path):
    # The driver loads the file first.
    in_r('if (file.exists("loaded")) library(absent)\nfile.create("loaded")\nf <- function() 1')
    with pytest.raises(RunError, match=r"(?s)The worker at .* no package called"):
        run(f'{ONE}name = ["nearest", "one.R:f"]')
    assert not partitions(tmp_path / "out")


def test_arguments_arrive_as_values_and_never_as_code(in_r):
    name = in_r(
        """f <- function(sample, lambda = c(1, 2), type = c("first", "second"), note = "",
                         on = FALSE, k = sample$n / 2, ...) {
          list(estimate = sum(lambda), second = match.arg(type) == "second", size = nchar(note),
               on = on, k = k, sum = length(sample$covariates[sample$treatment, "x2"]))
        }"""
    )
    sample, note = random_sample(0, 60, 2), '"); quit() # `\u4e2d'
    assert [*fit(sample, name).__details__().values()] == [0, 0, 0, 30, sample.n_treated]
    given = f"lambda=[3, 4.5], type=second, note={json.dumps(note)}, on=true, k=7"
    found = fit(sample, f"{name}({given})")
    assert found.estimate == 7.5
    assert [*found.__details__().values()] == [1, len(note), 1, 7, sample.n_treated]


@pytest.mark.parametrize(
    ("returned", "expected"),
    [
        ("c(w = 2)", (2, None)),
        ("matrix(2L)", (2, None)),
        ("c(2, 3)", (2, 3)),
        ("c(Estimate = 2, `Std. Error` = 3)", (2, 3)),
        ("c(se = c(w = 3), estimate = c(w = 2))", (2, 3)),
        ("data.frame(estimate = 2, se = 3)", (2, 3)),
        (
            "data.frame(term = 'w', estimate = 2, std.error = 3, conf.low = 0, conf.high = 9)",
            (2, 3),
        ),
        ("list(estimate = 2, se = NULL)", (2, None)),
        ("NA", "returned nan"),
        ("NULL", "returned NULL. Return the estimate"),
        ("list(tau = 2)", 'the names "tau", and none of them is estimate'),
        ("list(estimate = 2, kind = 'a')", "entry 'kind' must be a number"),
        ("t.test(1:3)", "class htest"),
    ],
)
def test_what_an_estimator_may_return(in_r, returned, expected):
    name, sample = in_r(f"f <- function() {returned}"), random_sample(0)
    if isinstance(expected, str):
        with pytest.raises((TypeError, InputError), match=expected):
            fit(sample, name)
    else:
        assert ((found := fit(sample, name)).estimate, found.se) == expected


def test_a_design_may_give_a_data_frame_and_every_field_of_a_sample(in_r):
    name = in_r(
        """f <- function(n, share) list(
          outcome = c(a = 1, b = 2, c = 3, d = 4), treatment = c(1, 0, 1, 0), weights = cbind(4:1),
          covariates = data.frame(age = 1:4 * share, site = factor(c("n", "s", "w", "n"))),
          truth = c(att = 1, ate = 2), means = cbind(0, 1:4),
          clusters = factor(c("x", "x", "y", "y")), hidden = 5:8)"""
    )
    sample = from_label("dgp", f"{name}(n=4, share=0.5)").draw(np.random.default_rng(0))
    assert (sample.names, sample.weights.shape) == (("age", "sites", "sitew"), (4,))
    assert sample.covariates.tolist() == [[0.5, 0, 0], [1, 1, 0], [1.5, 0, 1], [2, 0, 0]]
    assert (sample.truth, sample.effects.tolist()) == ({"att": 1, "ate": 2}, [1, 2, 3, 4])
    assert (sample.clusters.tolist(), sample.extras["hidden"][0]) == (["x", "x", "y", "y"], 5)


def test_reestimate_counts_from_1_in_each_of_its_forms(in_r):
    found = fit(random_sample(0), "nearest(correction=linear)")
    rows = np.arange(50)
    expected, ses = found.reestimate([rows, rows + 10], se=True)
    name = in_r(
        """f <- function(fit) {
          both <- fit$reestimate(rbind(1:50, 11:60), se = TRUE)
          list(se = fit$se, one = fit$reestimate(1:50), matrix = both$estimate[2], own = both$se[2],
               list = fit$reestimate(list(a = 1:50, b = 11:60))[2], weights = sum(fit$weights))
        }"""
    )
    result = apply(found, name)
    assert result.variance == pytest.approx(found.se**2)
    assert [*result.details.values()] == pytest.approx(
        [*expected, ses[1], expected[1], 2 * found.n_matched]
    )
    for wrong in ("0:9", "c(1, NA)", "1.5", "-1", "61", "TRUE"):
        with pytest.raises(Exception, match="row numbers from 1 to 60"):
            apply(found, in_r(f"f <- function(fit) fit$reestimate({wrong})"))
    code = "f <- function(fit) length(fit$reestimate(replicate(9, 1:60)))"
    with pytest.raises(Exception, match=r"pass t\(rows\)"):
        apply(found, in_r(code))
    code = "f <- function(fit) length(fit$reestimate(asplit(replicate(9, 1:60), 1)))"
    assert apply(found, in_r(code)).variance == 60


def test_an_estimator_in_r_conforms_and_works_on_a_users_data(in_r):
    name = in_r(
        """f <- function(sample) {
          print("noise")
          w <- if (is.null(sample$weights)) rep(1, sample$n) else sample$weights
          coef(lm(sample$outcome ~ sample$treatment + sample$covariates, weights = w))[2]
        }"""
    )
    sample = random_sample(0, 60, 2)
    check_estimator(name, [replace(sample, weights=np.arange(1, 61))])
    options = {"outcome": "y", "treatment": "treat", "covariates": "x1", "estimator": name}
    with pytest.warns(MatchbootWarning):
        found = matchboot.estimate(REFERENCE / "ties.csv", methods="efron(resamples=9)", **options)
    y, w, x = np.loadtxt(REFERENCE / "ties.csv", delimiter=",", skiprows=1).T[:3]
    assert found.estimate == pytest.approx(np.linalg.lstsq(np.c_[w, x, x**0], y)[0][0])
    for code, message in (("stop('no')", "Your code failed"), ("quit()", "Your code ended R")):
        in_r(f"f <- function() {code}")
        with pytest.raises(RunError, match=message):
            matchboot.estimate(REFERENCE / "ties.csv", **options)


WORDS = st.text(st.characters(exclude_categories=["Cs", "Cc"]), min_size=1, max_size=5)


@given(st.dictionaries(WORDS, st.one_of(WORDS, st.booleans(), st.floats(-9, 9)), min_size=1))
def test_values_survive_the_exchange(values):
    matrix = np.arange(6.0).reshape(2, 3)
    content = encoded([values, matrix])
    assert (back := Decoder(io.BytesIO(content)).read())[0] == values
    assert np.array_equal(back[1], matrix)
