"""Names and factors in what R returns, and which rows of version 0.2 they put in doubt."""

import shutil

import numpy as np
import pytest

from matchboot.store.plan import ComponentSpec
from matchboot.study.catalog import from_label
from matchboot.study.staleness.legacy_r import why_rows_may_differ
from matchboot.study.usercode.contract import WrongResult
from support import REFERENCE, apply, fit, random_sample, require_r, stored_rows, write

CASES = REFERENCE / "cases" / "r"
EVALUATES = """
estimator <- function(sample, code) eval(str2lang(code))
method <- function(fit, code) eval(str2lang(code))
as.double.integer64 <- function(x, ...) unclass(x) / 5e-324
dgp <- function(n, code) {
  fields <- list(outcome = 1:n, treatment = rep_len(0:1, n), covariates = n:1, truth = 0)
  changes <- eval(str2lang(paste0("list(", code, ")")))
  replace(fields, names(changes), changes)
}
options(contrasts = c("contr.sum", "contr.poly"))
"""


@pytest.fixture(scope="module")
def returning(tmp_path_factory):
    """Return the label of an R function of some kind that evaluates the given code."""
    require_r()
    file = write(tmp_path_factory.mktemp("r") / "evaluates.R", EVALUATES)

    def label(kind, code):
        size = "n=6, " if kind == "dgp" else ""
        return f'{file}:{kind}({size}code="{code}")'

    return label


def draw(label):
    return from_label("dgp", label).draw(np.random.default_rng(0))


@pytest.mark.parametrize(
    "code",
    [
        "c(SE = 0.1, ATT = 5)",
        "list(SE = 0.1, ATT = 5)",
        "c(std.error = 0.1, att = 5)",
        "c(std.error = c(w = 0.1), Estimate = c(w = 5))",
        "cbind(`Std. Error` = 0.1, Estimate = 5)",
        "c(estimate = 5, se = 0.1, se.naive = 9)",
    ],
)
def test_an_estimators_names_are_followed(returning, code):
    fitted = fit(random_sample(0), returning("estimator", code))
    assert (fitted.estimate, fitted.se) == (5, 0.1)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("t.test(sample$outcome ~ sample$treatment)$estimate", '"mean in group FALSE"'),
        ("tapply(sample$outcome, sample$treatment, mean)", 'a vector with the names "FALSE"'),
        ("c(se = 0.1)", "none of them is estimate"),
        ("c(ATE = 5, SE = 0.1)", "none of them is estimate"),
        ("c(5, se = 0.1)", "each needs a name of its own"),
        ("c(estimate = c(a = 1, b = 2))", "each could be the estimate"),
        ("data.frame(term = c('a', 'b'), estimate = 1:2)", "a data frame with 2 rows"),
        ("list(estimate = 1:2)", "not a numeric vector of length 2"),
        ("diag(2)", "a 2 x 2 numeric matrix"),
    ],
)
def test_other_results_are_refused_in_the_words_of_r(returning, code, message):
    with pytest.raises(WrongResult, match=message):
        fit(random_sample(0), returning("estimator", code))


@pytest.mark.parametrize(
    "code", ["c(std.error = 0.1)", "c(SE = c(w = 0.1))", "c(var = 0.01)", "c(treated = 0.01)"]
)
def test_a_methods_names_are_followed(returning, code):
    result = apply(fit(random_sample(0)), returning("method", code))
    assert result.variance == pytest.approx(0.01)


@pytest.mark.parametrize("code", ["c(sd = 0.1)", "c(lower = 0, upper = 1)", "c(0, 1)"])
def test_a_method_must_say_which_number_is_its_variance(returning, code):
    with pytest.raises(WrongResult, match=r"Return the variance, or list\(se = "):
        apply(fit(random_sample(0)), returning("method", code))


def test_a_parameter_keeps_the_names_of_its_default(tmp_path):
    require_r()
    file = write(tmp_path / "one.R", "f <- function(ends = c(low = 1, high = 2)) ends[['high']]")
    assert fit(random_sample(0), f"{file}:f(ends=[3, 4])").estimate == 4


@pytest.mark.parametrize(
    "covariates",
    [
        "data.frame(x = ordered(rep_len(1:3, n)))",
        "data.frame(x = factor(rep_len(1:3, n)))",
        "data.frame(x = c('1', '2', '3', '1', '2', '3'))",
        "factor(rep_len(1:3, n))",
    ],
)
def test_a_factor_becomes_indicators_whatever_the_options(returning, covariates):
    sample = draw(returning("dgp", f"covariates = {covariates}"))
    assert sample.names == ("x2", "x3")
    assert sample.covariates.tolist() == [[0, 0], [1, 0], [0, 1]] * 2
    assert sample.terms("score").categories == ("x", "x", "x")
    assert sample.groups["x"].tolist() == [0, 1, 2] * 2


def test_a_dgps_numbers_and_names_keep_their_meaning(returning):
    column = "structure(1:n * 5e-324, class = 'integer64')"
    sample = draw(returning("dgp", f"covariates = list2DF(list(x = {column}))"))
    assert sample.covariates.ravel().tolist() == [1, 2, 3, 4, 5, 6]
    assert draw(returning("dgp", "names = 'age'")).names == ("age",)
    assert draw(returning("dgp", "truth = c(ATE = 2, ATT = 1)")).truth == {"att": 1, "ate": 2}
    assert draw(returning("dgp", "truth = c(treated = 2)")).truth == 2
    sample = draw(returning("dgp", "treatment = factor(rep_len(0:1, n), levels = 1:0)"))
    assert sample.treatment.tolist() == [False, True] * 3


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("treatment = gl(2, 3, labels = c('a', 'b'))", 'is a factor.*treatment == "b"'),
        ("outcome = letters[1:n]", "not a character vector of length 6"),
        ("truth = list(effect = 0, slope = 1)", r"as in c\(att = 1"),
        ("covariates = data.frame(g = factor(c(NA, 1:5)))", "g has values that are NA"),
    ],
)
def test_a_dgp_is_refused_in_the_words_of_r(returning, code, message):
    with pytest.raises(WrongResult, match=message):
        draw(returning("dgp", code))


@pytest.mark.slow
@pytest.mark.parametrize("dgp", ["rare_level", "factor_arms"])
def test_a_study_with_factors_loses_no_replication(run, tmp_path, dgp):
    require_r()
    shutil.copy(CASES / "mine.R", tmp_path)
    run(
        f'seed = 1\nreplications = 40\n[[dgp]]\nname = "mine.R:{dgp}"\nn = 80\n'
        '[[estimator]]\nname = ["ipw", "nearest"]'
    )
    estimates = stored_rows(tmp_path / "out").estimate
    assert estimates.count() == 80
    assert estimates.mean() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("kind", "code", "other_file", "reason"),
    [
        ("estimator", "f <- function() c(estimate = 1, se = 2)", "g <- function() 1", None),
        ("estimator", "my.gap <- function() 1  # RNGkind()\nf <- function() my.gap()", "", None),
        ("estimator", "f <- function() 1\ng <- function() c(SE = 1, ATT = 2)", "", None),
        ("dgp", "f <- function(n) list(covariates = data.frame(x = rnorm(n)))", "", None),
        ("estimator", "f <- function() 1", "options(digits = 3)", "share one process"),
        ("estimator", "vcov.mine <- function(x) 1\nf <- function() 1", "", "global environment"),
        ("estimator", "A <- setRefClass('A')\nf <- function() 1", "", "global environment"),
        ("method", "RNGkind('Knuth-TAOCP')\nf <- function() 1", "", "generator"),
        ("method", "f <- function() c(std.error = 0.1)", "", "names"),
        ("estimator", "f <- function() t.test(y ~ w)$estimate", "", "names"),
        ("dgp", "f <- function(n) list(covariates = data.frame(g = gl(2, n)))", "", "factors"),
    ],
)
def test_which_rows_of_version_0_2_may_differ(kind, code, other_file, reason):
    part = ComponentSpec(kind, "a.R:f", "a.R:f", {}, {}, "")
    clause = why_rows_may_differ(part, {"a.R": {"a.R": code}, "b.R": {"b.R": other_file}})
    if reason is None:
        assert clause is None
    else:
        assert reason in clause


def test_a_methods_own_estimate_is_passed_on(returning):
    code = "data.frame(term = 'w', estimate = 5, std.error = 0.1)"
    assert apply(fit(random_sample(0)), returning("method", code)).estimate == 5
