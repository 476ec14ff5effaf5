"""A report's methods paragraph says what was done, and lists the works that it cites."""

import ast
import re

import docx
import numpy as np
import pandas as pd
import pytest

import matchboot
from matchboot.applied.output.methods_text import methods_paragraph
from matchboot.core.citations import WORKS
from support import REFERENCE, ROOT

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")

MODELS = pd.read_csv(REFERENCE / "cases" / "recommendation" / "models.csv")
CITATION = r"\(([A-Z][^()]* (?:19|20)\d\d[ab]?)\)"


def estimate(data=MODELS, **options):
    usual = {"outcome": "y", "treatment": "t", "covariates": "x,v"}
    return matchboot.estimate(data, **usual | options)


def paragraph_of(result):
    if isinstance(result, matchboot.Estimates):
        return methods_paragraph(result, result.joint_tests)
    return methods_paragraph([result], [])


def codes_of(result):
    return {finding.code for finding in result.diagnostics}


def test_the_terms_of_a_score_model_are_said_to_reach_the_learned_correction():
    result = estimate(score_model="z")
    (warning,) = [finding.text for finding in result.diagnostics if finding.code == "unused-score"]
    assert "to give the learned model further terms" in warning
    assert "only" not in warning
    assert "had the terms x, v, z." in paragraph_of(result)
    assert "not-linear" not in codes_of(result)


@pytest.mark.parametrize(
    ("estimator", "terms"), [(None, "x, v"), ("nearest(correction=linear)", "x"), ("aipw", "x")]
)
def test_the_regressions_terms_are_those_that_it_used(estimator, terms):
    options = {"estimator": estimator, "methods": estimator and "plug-in"}
    result = estimate(adjust="x", **options)
    uses_v = result.estimate == pytest.approx(estimate(**options).estimate)
    assert uses_v == ("v" in terms) == ("learned-terms" in codes_of(result))
    assert f"had the terms {terms}." in paragraph_of(result)


def test_what_holds_for_one_estimator_names_it():
    results = estimate(estimator=["ipw(trim=0.45)", "aipw"], methods="plug-in")
    paragraph = paragraph_of(results)
    assert [result.n_treated + result.n_control for result in results] == [36, 60]
    assert "For ipw(trim=0.45), only units with a propensity score from 0.45" in paragraph
    assert ". The covariates were x, v. " in paragraph


def test_what_holds_for_one_outcome_names_it():
    frame = MODELS.assign(later=MODELS.y.mask(MODELS.index < 4))
    options = {"estimator": "ipw", "methods": "plug-in", "drop_missing": True}
    paragraph = paragraph_of(estimate(frame, outcome=["y", "later"], **options))
    assert "For later, rows with a missing value were left out." in paragraph


def test_a_column_named_missing_invents_no_exclusion():
    frame = MODELS.assign(days_missing=MODELS.z)
    result = estimate(frame, estimator='pairs(caliper="days_missing:0.1")', methods="plug-in")
    assert "unmatched" in codes_of(result)
    assert "missing value" not in paragraph_of(result)


@pytest.mark.parametrize(
    ("estimator", "words"),
    [
        ("pairs(caliper=0.5)", "0.5 SDs of the score."),
        ("pairs(caliper=0.5, distance=logit)", "0.5 SDs of the score's logit."),
        ("pairs(ratio=2)", "found fewer than 2 controls kept those"),
        ("kernel(shape=uniform, bandwidth=0.2)", "The bandwidth was 0.2."),
    ],
)
def test_an_estimators_options_are_stated_as_they_were_used(estimator, words):
    assert words in paragraph_of(estimate(estimator=estimator, methods="plug-in"))


@pytest.mark.parametrize(
    ("options", "work"),
    [
        ({"estimator": "pairs", "methods": "paired"}, "Rubin 2001"),
        (
            {"estimator": 'nearest(neighbors="n^0.3")', "methods": "efron(resamples=60)"},
            "Lin and Han 2024",
        ),
    ],
)
def test_a_report_lists_exactly_the_works_that_it_cites(tmp_path, options, work):
    frame = MODELS.assign(t=np.where(MODELS.x + MODELS.z / 2 > 0.2, 1, 0))
    estimate(frame, **options, report=tmp_path / "r.docx")
    texts = [paragraph.text for paragraph in docx.Document(tmp_path / "r.docx").paragraphs]
    start = texts.index("References")
    cited = set(re.findall(CITATION, " ".join(texts[:start])))
    assert work in cited
    assert set(texts[start + 1 :]) == {WORKS[key] for key in cited}


def test_every_message_that_cites_a_work_carries_its_key():
    """Otherwise a report would print the citation, and not list the work."""
    checked = 0
    for package in ("applied", "data", "estimators", "inference", "matching", "models"):
        for path in (ROOT / "pipeline" / "matchboot" / package).rglob("*.py"):
            tree = ast.parse(path.read_text(encoding="utf-8"))
            exempt = [node for node in ast.walk(tree) if is_docstring(node) or is_cited(node)]
            for call in filter(is_cited, exempt):
                keys = [key.value for key in call.args[1:] if isinstance(key, ast.Constant)]
                assert citations_in(call.args[0]) == keys, path.name
                assert set(keys) <= set(WORKS)
                checked += len(keys)
            assert len(citations_in(tree)) == sum(len(citations_in(node)) for node in exempt), path
    assert checked > 25


def is_docstring(node):
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def is_cited(node):
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Cited"


def citations_in(tree):
    constants = [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)]
    texts = [value for value in constants if isinstance(value, str)]
    return [citation for text in texts for citation in re.findall(CITATION, text)]
