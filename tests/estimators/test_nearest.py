from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import twins
from matchboot import Sample
from matchboot.core.errors import Unworkable
from matchboot.matching.search import sorted_search, tree_search
from matchboot.resampling.base import positions
from matchboot.resampling.strata import ByArm, Pooled
from support import apply, fit, random_sample, repeated

seeds = st.integers(0, 10**6)
samples = st.builds(
    random_sample, seeds, st.integers(70, 100), st.integers(1, 3), st.sampled_from([None, 4, 9])
)
metrics = st.sampled_from(["inverse-variance", "mahalanobis", "euclidean"])
estimands = st.sampled_from(["att", "atc", "ate"])
corrections = st.sampled_from(["none", "constant", "linear", "matched-linear"])


@pytest.mark.parametrize("estimand", ["att", "atc"])
@pytest.mark.parametrize("size", [2, 9, 40, 300])
@pytest.mark.parametrize("grid", [False, True], ids=["continuous", "midway-ties"])
def test_the_line_kernel_agrees_with_its_twin(estimand, size, grid):
    sample = random_sample(size, n=300)
    if grid:
        sample = replace(sample, covariates=np.random.default_rng(0).permutation(300) * 0.1)
    fitted = fit(sample, f"nearest(estimand={estimand})")
    assert fitted.line is not None
    rows, values = repeated(fitted, ByArm(size // 2, size - size // 2), 25)
    expected = [twins.nearest(sample.take(r), fitted.estimator, sample.covariates[r]) for r in rows]
    assert values == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    "correction", ["none", "constant", "linear", "matched-linear", "oracle", "series"]
)
@pytest.mark.parametrize("restriction", ["", ", caliper=0.7", ", exact=g"])
@given(
    samples,
    estimands,
    st.integers(1, 3),
    metrics,
    st.sampled_from([ByArm(45, 45), Pooled(70)]),
)
def test_fits_and_resamples_agree_with_their_twin(
    correction, restriction, sample, estimand, neighbors, metric, scheme
):
    label = f"estimand={estimand}, neighbors={neighbors}, metric={metric}, correction={correction}"
    fitted, z = fit(sample, f"nearest({label}{restriction})"), twins.coordinates(sample, metric)

    def twin(rows):
        units, series = (
            positions(fitted.order)[rows],
            fitted.corrections.items() if correction == "series" else (),
        )
        basis = {
            arm: (one.basis[units], one.fitted[units], one.basis.shape[1] / len(one.leverage))
            for arm, one in series
        }
        return twins.nearest(sample.take(rows), fitted.estimator, z[rows], basis)

    assert fitted.estimate == pytest.approx(twin(np.arange(sample.n)), abs=1e-8)
    resamples, values = repeated(fitted, scheme, 3)
    assert values == pytest.approx([twin(rows) for rows in resamples], abs=1e-6, nan_ok=True)


def test_small_resamples_with_many_covariates_agree_with_their_twin():
    sample = random_sample(0, n=600, dimension=4)
    fitted, z = fit(sample, "nearest(neighbors=2)"), twins.coordinates(sample, "inverse-variance")
    rows, values = repeated(fitted, ByArm(14, 16), 30)
    expected = [twins.nearest(sample.take(r), fitted.estimator, z[r]) for r in rows]
    assert values == pytest.approx(expected)


@pytest.mark.parametrize(
    "extra", ["", ", estimand=ate, correction=linear", ", exact=g, neighbors=2"]
)
@pytest.mark.parametrize("refit", [True, False])
def test_resamples_refit_the_score(extra, refit):
    sample = random_sample(1, n=120, dimension=3)
    fitted, z = (
        fit(sample, f"nearest(metric=propensity{extra})"),
        twins.coordinates(sample, "propensity"),
    )
    assert fitted.estimate == pytest.approx(twins.nearest(sample, fitted.estimator, z))
    for rows, value in zip(*repeated(fitted, ByArm(60, 60), 6, refit=refit), strict=True):
        again = sample.take(rows)
        own = twins.coordinates(again, "propensity") if refit else z[rows]
        assert value == pytest.approx(twins.nearest(again, fitted.estimator, own))


@given(samples, st.integers(1, 5), metrics)
def test_the_three_searches_find_the_same_sets(sample, neighbors, metric):
    fitted = fit(sample, f"nearest(metric={metric}, neighbors={neighbors})")
    space, z = fitted.space, twins.coordinates(sample, metric)
    brute = twins.match_matrix(z, sample.treatment, "att", neighbors)
    expected = {tuple(pair) for pair in np.argwhere(brute[space.row][:, space.row])}
    for search in (sorted_search, tree_search):
        links = search(space, space.arm(1), space.arm(0), neighbors, np.inf)
        assert set(zip(links.source, links.target, strict=True)) == expected
    unit, match, weight = fitted.matches()
    assert brute[unit, match] == pytest.approx(weight)
    assert len(unit) == np.count_nonzero(brute)


@given(samples, estimands, corrections, st.sampled_from(["inverse-variance", "mahalanobis"]), seeds)
def test_order_units_and_origin_change_nothing(sample, estimand, correction, metric, seed):
    label, rng = (
        f"nearest(estimand={estimand}, correction={correction}, metric={metric})",
        np.random.default_rng(seed),
    )
    units = 10.0 ** rng.uniform(-6, 6, sample.covariates.shape[1])
    first = fit(sample, label)
    for changed in (
        sample.take(rng.permutation(sample.n)),
        replace(sample, covariates=sample.covariates * units),
        replace(sample, outcome=sample.outcome + 1e4),
    ):
        second = fit(changed, label)
        assert second.estimate == pytest.approx(first.estimate, abs=1e-8)
        assert apply(second, "abadie-imbens").variance == pytest.approx(
            apply(first, "abadie-imbens").variance
        )


@given(samples, corrections, st.sampled_from(["inverse-variance", "propensity"]))
def test_exchanging_the_arms_turns_the_att_into_minus_the_atc(sample, correction, metric):
    if metric == "propensity":  # on a grid the fitted slope can be 0, which leaves no score
        sample = random_sample(sample.n, dimension=2)
    att = fit(sample, f"nearest(correction={correction}, metric={metric})")
    swapped = replace(sample, treatment=~sample.treatment)
    atc = fit(swapped, f"nearest(correction={correction}, metric={metric}, estimand=atc)")
    assert att.estimate == pytest.approx(-atc.estimate, abs=1e-9)
    for method in ("abadie-imbens", "weighted(resamples=exact)"):
        assert apply(att, method).variance == pytest.approx(apply(atc, method).variance)


def test_contributions_follow_the_formula():
    sample = random_sample(3, dimension=2, levels=5)
    y, w, z = sample.outcome, sample.treatment, twins.coordinates(sample, "inverse-variance")
    own, other = np.where(w, *sample.means.T[::-1]), np.where(w, *sample.means.T)
    k = twins.match_matrix(z, w, "ate", 1).sum(axis=0)
    c = (2 * w - 1) * ((1 + k) * (y - own) + own - other)
    fitted = fit(sample, "nearest(estimand=ate, correction=oracle)")
    assert fitted.contributions == pytest.approx(((c - c.mean()) / len(c))[fitted.order])


def test_a_large_sample_on_one_covariate_has_no_invented_ties():
    fitted = fit(random_sample(0, n=200_000))
    assert fitted.links.size.max() == 1


def test_discrete_covariates_make_no_list_of_tied_units():
    fitted = fit(random_sample(0, n=50_000, dimension=2, levels=3), "nearest(estimand=ate)")
    assert len(fitted.links.source) == 18


@pytest.mark.parametrize(
    ("label", "change", "message"),
    [
        ("nearest(neighbors=55)", None, r"at least 55 in the control arm, which has \d+"),
        ("nearest", lambda x: x * [0, 1, 0, 1] + 0.1, "covariates x1, x3 are constant"),
        ("nearest(metric=mahalanobis)", "sum", "x1, x2, x4 are collinear"),
        ("nearest(correction=linear)", "sum", "x1, x2, x4 are collinear among the control"),
        ("nearest(correction=matched-linear)", "sum", "x1, x2, x4 are collinear among the matched"),
        ("nearest(metric=propensity)", "sum", "x1, x2, x4 are collinear"),
        ("nearest(correction=oracle)", None, "true mean"),
        ("nearest(caliper=1e-9)", None, "No unit has a match"),
        ("nearest(exact=x9)", None, "'x9', which is not a column"),
    ],
)
def test_refusals_name_the_cause(label, change, message):
    sample = random_sample(0, dimension=4)
    x = sample.covariates
    if change == "sum":
        x[:, 3] = 1000 * x[:, 0] - x[:, 1] * 20
    elif change:
        x = change(x)
    with pytest.raises(Unworkable, match=message):
        fit(Sample(sample.outcome, sample.treatment, x), label)


@pytest.mark.parametrize(
    "label", ["nearest(correction=linear)", "nearest(correction=matched-linear)"]
)
def test_a_covariate_that_is_constant_in_one_arm_is_named(label):
    sample = random_sample(0, dimension=3)
    sample.covariates[~sample.treatment, 1] = 0.3
    with pytest.raises(Unworkable, match=r"x2 is constant among the .*control units"):
        fit(sample, label)


@pytest.mark.parametrize("metric", ["inverse-variance", "propensity"])
def test_the_names_of_thin_strata_change_no_standard_error(metric):
    sample, rng = random_sample(0, n=200, dimension=2), np.random.default_rng(0)
    codes, label = rng.integers(0, 50, 200), f"nearest(exact=g, metric={metric}, estimand=ate)"
    renamed = (replace(sample, groups={"g": rng.permutation(50)[codes]}) for _ in range(3))
    first, *others = (apply(fit(one, label), "abadie-imbens").variance for one in renamed)
    assert others == pytest.approx([first, first])
