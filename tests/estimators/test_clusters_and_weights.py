"""Informative weights, copies of a cluster, and the stored rows that their faults touched."""

import itertools
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import matchboot
from matchboot import InputError, Sample
from matchboot.study.catalog import from_label
from matchboot.study.planning import plan_study
from matchboot.study.workflow import find_workflow
from support import REFERENCE, apply, assert_mean, fit, random_sample, write

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")

DATA = pd.read_csv(REFERENCE / "applied-data.csv")
MATCHING = ["nearest", "pairs(caliper=0.1)", "nearest(estimand=ate, correction=matched-linear)"]
MATCHING += [f"nearest(correction={one})" for one in ("constant", "linear", "series")]


def estimate(data=DATA, **options):
    usual = {"outcome": "y", "treatment": "treat", "covariates": "age,income"}
    return matchboot.estimate(data, **usual | options)


def assert_unbiased_and_covering(dgp, estimator, method, count):
    dgp, rng = from_label("dgp", dgp), np.random.default_rng(0)
    fits = [fit(dgp.draw(rng), estimator) for _ in range(count)]
    errors = np.array([one.estimate - dgp.effect for one in fits])
    ses = np.array([apply(one, method).variance for one in fits]) ** 0.5
    assert_mean(errors, 0)
    assert_mean(np.abs(errors) < 1.96 * ses, 0.95)


@pytest.mark.parametrize("estimator", MATCHING)
def test_informative_weights_leave_no_bias(estimator):
    method = "paired(resamples=exact)" if "pairs" in estimator else "abadie-imbens"
    assert_unbiased_and_covering("oversampled(dimension=1, n=600)", estimator, method, 200)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["on=trait", "on=outcome, mean=curved"])
def test_nor_do_they_in_the_learned_fit(design):
    dgp, learned = f"oversampled({design}, n=600)", "nearest(correction=learned)"
    assert_unbiased_and_covering(dgp, learned, "bias-aware", 150)


def test_on_cells_of_equal_covariates_matching_is_post_stratification():
    means = (
        DATA.groupby(["region", "treat"]).apply(lambda d: np.average(d.y, weights=d.s)).unstack()
    )
    expected = np.average(
        means[1] - means[0], weights=DATA[DATA.treat == 1].groupby("region").s.sum()
    )
    found = estimate(covariates="region", weights="s", estimator="nearest", methods="abadie-imbens")
    assert found.estimate == pytest.approx(expected)


@given(st.integers(0, 1000), st.sampled_from(MATCHING), st.sampled_from([None, 4]))
def test_the_origin_of_the_outcome_and_the_unit_of_the_weights_change_nothing(seed, label, levels):
    sample, weights = (
        random_sample(seed, 90, 2, levels),
        np.random.default_rng(seed).lognormal(size=90),
    )
    method = "plug-in" if "pairs" in label else "abadie-imbens"
    label = label.replace("0.1", "1")
    one, other = (
        fit(
            Sample(sample.outcome + at, sample.treatment, sample.covariates, weights=weights * by),
            label,
        )
        for at, by in ((0, 1), (100, 7))
    )
    assert other.estimate == pytest.approx(one.estimate)
    assert apply(other, method).variance == pytest.approx(apply(one, method).variance)


@pytest.mark.parametrize("estimator", [None, "nearest(metric=propensity)", "pairs", "aipw"])
def test_equal_weights_give_the_unweighted_lines_and_rows_of_weight_0_are_left_out(estimator):
    rest = DATA.assign(s=0.3)[:150]
    frame = pd.concat([rest, DATA[150:157].assign(s=0, y=np.nan)])
    found = estimate(frame, weights="s", estimator=estimator)
    assert found.methods == estimate(rest, estimator=estimator).methods
    assert "Left out 7 rows with a weight of 0" in found.left_out[0]


def test_strata_too_thin_for_a_matchs_own_weight_get_no_star():
    frame = DATA.assign(family=DATA.index // 4)
    thin, wide = (
        estimate(frame, weights="s", estimator=f"nearest(exact={c})") for c in ("family", "sex")
    )
    assert (thin.recommended, wide.recommended) == (None, "bias-aware")
    assert "exact strata" in thin.warnings[0]


def test_pairs_get_no_star_under_weights():
    found = estimate(weights="s", estimator="pairs(caliper=0.2)")
    assert (found.recommended, "each control is used once" in found.warnings[0]) == (None, True)


@pytest.mark.parametrize(
    "names", [[7, 7, 2, 5], [*"aabc"], np.array([1, 1, "b", 2], object), [0.5, 0.5, 1, 2]]
)
def test_each_copy_of_a_whole_cluster_has_its_own_code(names):
    sample = Sample(np.arange(4), [0, 1, 0, 1], np.arange(4), clusters=names)
    copies = sample.take(np.array([0, 1, 2, 1, 0, 2, 0, 1])).clusters
    assert list(pd.factorize(copies)[0]) == [0, 0, 1, 2, 2, 3, 4, 4]
    assert len(set(sample.take(np.array([0, 0, 1])).clusters)) == 1  # units, not clusters


BY_SITE = """
import numpy as np

def differences(sample):
    y, w, c = sample.outcome, sample.treatment, sample.clusters
    return np.array([y[(c == k) & w].mean() - y[(c == k) & ~w].mean() for k in set(c)])

def mean(sample):
    return differences(sample).mean()

def with_se(sample):
    d = differences(sample)
    return d.mean(), d.std(ddof=1) / np.sqrt(len(d))

def weighted(sample):
    y, w, s = sample.outcome, sample.treatment, sample.weights
    return y[w] @ s[w] / s[w].sum() - y[~w] @ s[~w] / s[~w].sum(), 1
"""


def on_sites(name, **options):
    columns = {"treatment": "t", "covariates": "x", "cluster_by": "site"}
    return estimate(REFERENCE / "cases" / f"{name}.csv", **columns, **options).methods[0]


def test_an_estimator_that_works_cluster_by_cluster(tmp_path):
    mine, se = write(tmp_path / "mine.py", BY_SITE), np.std(np.arange(1, 9), ddof=1) / np.sqrt(8)
    drawn = on_sites("sites", estimator=f"{mine}:mean", methods="efron(resamples=2000)")
    assert drawn.se == pytest.approx(se, rel=4 / np.sqrt(2 * 2000))
    own = on_sites("sites", estimator=f"{mine}:with_se", methods="plug-in")
    assert (own.estimate, own.se) == pytest.approx((4.5, se))
    assert estimate(weights="s", estimator=f"{mine}:weighted", methods="plug-in").methods[0].se == 1


@pytest.mark.parametrize("method", ["efron", pytest.param("sample", marks=pytest.mark.slow)])
def test_a_studentised_interval_against_all_resamples_of_eight_clusters(method):
    """Listing all 6,435 gives the pivot's distribution, whose ends are -2.188 and 0.933."""
    frame = pd.read_csv(REFERENCE / "cases/pivot.csv")
    sites = [rows[["y", "t", "x"]].to_numpy() for _, rows in frame.groupby("site")]

    def by_hand(drawn):
        (y, t, x), copy = (
            np.vstack([sites[k] for k in drawn]).T,
            np.repeat(range(8), [len(sites[k]) for k in drawn]),
        )
        z, w = np.c_[np.ones(len(x)), x], t == 1
        projection = np.linalg.pinv(z[~w])
        residual, terms = y - z @ projection @ y[~w], np.empty(len(y))
        terms[w] = (residual[w] - residual[w].mean()) / w.sum()
        terms[~w] = -(z[w].mean(axis=0) @ projection) * residual[~w]
        return residual[w].mean(), np.sqrt((np.bincount(copy, terms) ** 2).sum() * 8 / 7)

    draws = [*itertools.combinations_with_replacement(range(8), 8)]
    chances = stats.multinomial.pmf(
        [np.bincount(one, minlength=8) for one in draws], 8, [1 / 8] * 8
    )
    (t, se), (ts, ses) = by_hand(range(8)), np.array([by_hand(one) for one in draws]).T
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = t - se * (ts - t) / ses
    exact = np.quantile(ends, [0.025, 0.975], weights=chances, method="inverted_cdf")
    assert exact == pytest.approx([-2.188, 0.933], abs=2e-3)
    label = f"{method}(interval=studentized, resamples=3000)"
    line = on_sites("pivot", estimator="regression", methods=label)
    tails = [chances[ends < line.lower].sum(), chances[ends > line.upper].sum()]
    assert tails == pytest.approx([0.025] * 2, abs=4 * np.sqrt(0.025 * 0.975 / 3000))


def test_of_a_stored_study_only_the_rows_that_a_fault_touched_are_stale(client, tmp_path):
    project = shutil.copytree(REFERENCE / "release-0.2", tmp_path / "project")
    folder, keys = project / "design", ["dgp", "estimator", "method", "replication"]
    before = matchboot.load(folder).set_index(keys).sort_index()
    status = matchboot.status(folder)
    with pytest.raises(
        InputError, match=r"learned.*own survey weight.*copy of a cluster.*--recompute"
    ):
        matchboot.run(project / "design.toml", folder, client=client, quiet=True)
    matchboot.run(project / "design.toml", folder, client=client, quiet=True, recompute=True)
    matchboot.run(project / "design.toml", tmp_path / "fresh", client=client, quiet=True)
    after, fresh = (
        matchboot.load(f).set_index(keys).sort_index() for f in (folder, tmp_path / "fresh")
    )

    def numbers(rows):
        lower = rows.details.map(
            lambda pairs: dict(() if pairs is None else pairs).get("_lower_95", 0)
        )
        return np.c_[rows.estimate, rows.variance, lower]

    np.testing.assert_allclose(numbers(after), numbers(fresh), rtol=1e-6)
    differs = ~np.isclose(numbers(before), numbers(fresh), rtol=1e-6, equal_nan=True).all(axis=1)
    touched = set(before.index[differs].droplevel(-1))
    plan = plan_study(find_workflow(project / "design.toml"))
    assert touched == {(d.dgp.label, *cell.key) for d, cell in plan.cells() if cell.mended}
    assert len(status.stale) == sum(".py" not in dgp or "learned" in one for dgp, one, _ in touched)
    assert "design.py:weighted" in " ".join(status.notes)
    assert not matchboot.status(folder).stale


@pytest.mark.parametrize("effect", [-0.1, 0.5])
def test_a_binary_survey_refuses_an_effect_that_its_risks_cannot_have(effect):
    with pytest.raises(InputError, match="an effect from 0 to"):
        from_label("dgp", f"oversampled(mean=binary, effect={effect})")


def test_a_plasmode_that_treats_whole_clusters_knows_the_risk_of_those_it_treats():
    rng = np.random.default_rng(0)
    clusters = np.arange(1200) // 4
    level = rng.normal(size=300)
    treated = (level + rng.normal(size=300) > 0)[clusters]
    x = level[clusters] + rng.normal(size=1200)
    table = Sample(rng.random(1200) < 1 / (1 + np.exp(-2 * x)), treated, x, clusters=clusters)
    label = "plasmode(data=d, outcome=y, treatment=w, covariates=x, cluster_by=c, binary=true)"
    dgp = from_label("dgp", label).with_table(table)

    samples = [dgp.draw(rng) for _ in range(300)]
    untreated_risks = [sample.means[sample.treatment, 0].mean() for sample in samples]
    assert_mean(untreated_risks, samples[0].truth["att_baseline"])
    assert (dgp.revision, dgp.model_copy(update={"binary": False}).revision) == (2, 1)
