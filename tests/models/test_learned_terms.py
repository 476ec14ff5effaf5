"""The search for terms, and ``neighbors=auto``."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from matchboot.models.learned import terms
from matchboot.models.learned.factors import evaluate
from matchboot.study.catalog import from_label
from support import SMALL, apply, fit, random_sample

LEARNED = "nearest(correction=learned, neighbors=auto)"
pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")


def found_in(x, y):
    plain = np.column_stack([np.ones(len(x)), x])
    return terms.search(x, y, plain), plain


def test_the_search_finds_a_jump_a_bend_and_a_product_among_many_covariates():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 30))
    mean = 2 * (x[:, 3] > 0.37) * (x[:, 8] < 0) + np.abs(x[:, 12]) + x[:, 20] * x[:, 21] + x[:, 20]
    found, plain = found_in(x, y := mean + 0.3 * rng.normal(size=2000))
    basis = np.hstack([plain, evaluate(found, x)])
    assert {3, 8, 12, 20, 21} <= {factor.column for term in found for factor in term}
    assert np.std(basis @ np.linalg.lstsq(basis, y)[0] - mean) < 0.15


@pytest.mark.parametrize("name", ["steps", "products", "kang-schafer"])
def test_rounding_does_not_choose_among_terms_that_add_the_same(name):
    rng = np.random.default_rng(0)
    for _ in range(8):
        sample = from_label("dgp", f"{name}(n=600)").draw(rng)
        x, y, order = sample.covariates, sample.outcome, rng.permutation(600)
        found, again = (found_in(x[rows], y[rows])[0] for rows in (slice(None), order))
        assert evaluate(again, x) == pytest.approx(evaluate(found, x), abs=1e-6)


@pytest.mark.parametrize("noise", ["normal", "heavy", "events"])
def test_noise_seldom_gives_a_term(noise):
    rng, counts = np.random.default_rng(0), []
    for _ in range(30):
        y = {"normal": rng.normal(size=500), "heavy": rng.standard_t(2, 500)}
        y["events"] = 1.0 * (rng.random(500) < 0.03)
        counts.append(len(found_in(rng.normal(size=(500, 8)), y[noise])[0]))
    assert np.mean(counts) < 1


def test_the_callers_threads_do_not_reach_the_search(monkeypatch):
    seen, search = set(), terms.search

    def spy(*arguments, **options):
        seen.update(one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas")
        return search(*arguments, **options)

    monkeypatch.setattr(terms, "search", spy)
    with threadpool_limits(2):
        apply(fit(random_sample(0, n=300, dimension=2), LEARNED), "bias-aware(target=sample)")
    assert seen == {1}


@settings(max_examples=10)
@given(st.integers(20, 3000), st.sampled_from(["att", "atc", "ate"]))
def test_auto_is_a_number_of_neighbours_that_no_outcome_changes(n, estimand):
    sample = random_sample(n, n=n, dimension=2)
    auto = fit(sample, label := f"nearest(neighbors=auto, estimand={estimand})")
    sizes = {"att": sample.n_control, "atc": sample.n_treated}
    count = round(sizes.get(estimand, min(sizes.values())) ** 0.25)
    assert auto.estimate == fit(sample, label.replace("auto", str(count))).estimate
    assert fit(replace(sample, outcome=sample.outcome[::-1].copy()), label).neighbors == count


def test_a_study_records_the_neighbours_and_scores_the_samples_effect(run):
    entries = '[[estimator]]\nname = "nearest"\ncorrection = "learned"\nneighbors = "auto"\n'
    entries += '[[method]]\nname = "bias-aware"\ntarget = "sample"\n'
    summary = run(SMALL + entries, replications=2).query("method_name == 'bias-aware'")
    assert (set(summary.target), set(summary.estimator_neighbors_rule)) == ({"sample"}, {"auto"})
    assert list(summary.detail_neighbors) == list(
        ((summary.n / (1 + summary.alpha)) ** 0.25).round()
    )
