"""Clusters, survey weights, ratios, terms and trimming, each against a twin made by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import matchboot
from matchboot import InputError
from support import REFERENCE, write

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")

DATA = pd.read_csv(REFERENCE / "applied-data.csv")
LINEAR, LEARNED = "nearest(correction=linear)", "nearest(correction=learned)"
ESTIMATORS = [LINEAR, "nearest(correction=matched-linear, estimand=ate)", "pairs", "ipw", "aipw"]
ESTIMATORS += ["regression(estimand=atc)", LEARNED]


def estimate(data=DATA, **options):
    usual = {"outcome": "y", "treatment": "treat", "covariates": ["age", "income"]}
    return matchboot.estimate(data, **usual | {"estimator": LINEAR} | options)


def by_hand(outcome, weights):
    """Return each arm's corrected mean for the ATT, and the units' terms in each."""
    x, y, w = DATA[["age", "income"]].to_numpy(), DATA[outcome].to_numpy(), DATA.treat == 1
    z, design = x / x.std(axis=0), np.column_stack([np.ones(len(x)), x])
    match = np.flatnonzero(~w)[((z[w, None] - z[~w]) ** 2).sum(axis=2).argmin(axis=1)]
    root = np.sqrt(weights[~w])
    fitted = design @ np.linalg.lstsq(design[~w] * root[:, None], y[~w] * root)[0]
    uses, own = np.bincount(match, weights[w], len(y)), weights * w.to_numpy()
    nearest = ((z[~w, None] - z[~w]) ** 2).sum(axis=2).argsort(axis=1)
    others = nearest[:, 1 : 1 + int(np.sqrt(len(nearest)))]
    uses[~w] *= weights[~w] / weights[~w][others].mean(axis=1)
    uses *= own.sum() / uses.sum()
    terms = np.array([own * fitted + uses * (y - fitted), own * y]) / own.sum()
    means = terms.sum(axis=1)
    return means, terms - np.outer(means, own / own.sum())


@pytest.mark.parametrize("scale", ["rd", "rr", "or"])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_matching_in_clusters_against_the_formulas(scale, is_weighted):
    means, terms = by_hand("event", DATA.s.to_numpy() ** is_weighted)
    links, slopes = {
        "rd": (means, np.ones(2)),
        "rr": (np.log(means), 1 / means),
        "or": (np.log(means / (1 - means)), 1 / (means * (1 - means))),
    }[scale]
    sums = pd.Series(slopes[1] * terms[1] - slopes[0] * terms[0]).groupby(DATA.hospital).sum()
    se = np.sqrt((sums**2).sum() * 40 / 39)
    ends = links[1] - links[0] + se * stats.t.ppf([0.5, 0.025, 0.975], 39)
    found = estimate(
        outcome="event", scale=scale, cluster_by="hospital", weights="s" if is_weighted else None
    )
    line = found.recommended_interval
    np.testing.assert_allclose(
        [line.estimate, line.lower, line.upper], ends if scale == "rd" else np.exp(ends)
    )
    assert [found.risks[arm].risk for arm in ("control", "treated")] == pytest.approx(means)
    assert found.risks["treated"].events == DATA.event[DATA.treat == 1].sum()


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_estimator_honours_clusters_and_weights_whatever_their_names_and_unit(estimator):
    other = DATA.assign(s=DATA.s * 1e4, hospital=[f"h{99 - one}" for one in DATA.hospital])
    both, renamed, weighted, plain = (
        estimate(data, estimator=estimator, **options).methods[0]
        for data, options in [
            (DATA, {"weights": "s", "cluster_by": "hospital"}),
            (other, {"weights": "s", "cluster_by": "hospital"}),
            (DATA, {"weights": "s"}),
            (DATA, {}),
        ]
    )
    assert (both.lower, both.upper) == pytest.approx((renamed.lower, renamed.upper), rel=1e-5)
    assert abs(weighted.estimate - plain.estimate) > 1e-3
    assert abs((both.upper - both.lower) - (weighted.upper - weighted.lower)) > 1e-3


@pytest.mark.parametrize("estimator", ["ipw", "aipw(estimand=ate)", "regression"])
def test_whole_weights_are_copies_of_a_unit_in_one_cluster(estimator):
    frame = DATA.assign(s=np.ceil(DATA.s).astype(int), unit=DATA.index)
    options = {"estimator": estimator, "cluster_by": "unit", "methods": "plug-in"}
    weighted = estimate(frame, weights="s", **options)
    copied = estimate(frame.loc[frame.index.repeat(frame.s)], **options)
    assert weighted.estimate == pytest.approx(copied.estimate)
    assert weighted.methods[0].se == pytest.approx(copied.methods[0].se)


@pytest.mark.parametrize("method", ["abadie-imbens", "m-out-of-n", "subsampling", "wild"])
def test_a_method_that_cannot_honour_clusters_is_refused(method):
    with pytest.raises(InputError, match="cannot allow for clusters"):
        estimate(cluster_by="hospital", methods=method)


def test_users_code_that_ignores_the_design_is_refused(tmp_path):
    code = "def raw(sample):\n    y, w = sample.outcome, sample.treatment\n"
    mine = f"{write(tmp_path / 'mine.py', code + '    return y[w].mean() - y[~w].mean(), 1')}:raw"
    for option, column, word in [("weights", "s", "weights"), ("cluster_by", "hospital", "clust")]:
        with pytest.raises(InputError, match=f"same numbers without the {word}"):
            estimate(estimator=mine, methods="plug-in", **{option: column})
    assert estimate(estimator=mine, methods="efron", cluster_by="hospital").methods[0].se > 0


def test_few_clusters_are_warned_of():
    assert not [text for text in estimate(cluster_by="hospital").warnings if "cluster" in text]
    assert [text for text in estimate(cluster_by="region").warnings if "there are 3" in text]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": "rr"}, "outcome of 0 or 1"),
        ({"weights": "y"}, "weight"),
        ({"score": "age"}, "score"),
        ({"trim": 0.7}, "trim"),
        ({"covariates": ["age", "log(treat)"]}, "treat"),
        ({"covariates": ["age", "log(event)"]}, r"log\(event\) has no value"),
        ({"adjust": "region^2"}, "categorical"),
        ({"covariates": "__import__('os').getpid()"}, "no column"),
        ({"sensitivity": 2}, "for pairs"),
        ({"sensitivity": 2, "estimator": "pairs(ratio=2)"}, "one-to-one"),
        ({"sensitivity": 0.5, "estimator": "pairs"}, "from 1 up"),
        ({"estimator": 'pairs(caliper="agee:2")'}, "agee"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        estimate(**options)


def test_terms_are_the_columns_that_one_would_make_and_a_column_goes_first():
    made = DATA.assign(a=DATA.age**2, b=DATA.age * DATA.income, c=np.log(DATA.income))
    made["d"] = "level " + (DATA.hospital % 3).astype(str)
    coded = DATA.assign(code=DATA.hospital % 3)
    by_terms = estimate(coded, covariates=["age^2", "age:income", "log(income)", "C(code)"])
    assert by_terms.estimate == pytest.approx(estimate(made, covariates=[*"abcd"]).estimate)
    odd = DATA.assign(**{"age^2": DATA.income})
    assert estimate(odd, covariates=["age", "age^2"]).estimate == estimate().estimate


def test_trimming_states_the_estimand_and_the_score_is_exposed_with_how_it_is_treated():
    found = estimate(score="ps", trim=0.2, estimator="ipw")
    kept = DATA[DATA.ps.between(0.2, 0.8)]
    assert found.estimate == estimate(kept, score="ps", estimator="ipw").estimate
    np.testing.assert_allclose(found.score, kept.ps)
    assert "estimand" in " ".join(found.notes)
    fitted = estimate(estimator="ipw")
    assert (fitted.score - DATA.treat) @ DATA.age == pytest.approx(0, abs=1e-6)
    assert (found.methods[0].score, fitted.methods[0].score) == ("known", "estimated")
    assert "treated as estimated" in " ".join(str(fitted).split())


def small(treated, controls, **more):
    x = [*treated, *controls]
    arms = [1] * len(treated) + [0] * len(controls)
    return pd.DataFrame({"age": x, "treat": arms, "y": np.sin(np.arange(len(x))), **more})


def test_when_nothing_matches_the_message_says_why_and_by_how_much():
    frame = small([1, 3, 5], [1.2, 2, 4, 7], g=[*"aabcdee"])
    with pytest.raises(InputError, match=f"least distance is {0.2 / frame.age.std():.3g} SD"):
        estimate(frame, covariates="age", estimator="nearest(caliper=0.01)")
    with pytest.raises(InputError, match=r"least distance is .*0\.2 in age"):
        estimate(frame, covariates="age", estimator='pairs(caliper="age:0.1")')
    for name in ("nearest", "pairs"):
        with pytest.raises(InputError, match=r"both arms.*a, b.*c, d, e") as raised:
            estimate(frame, covariates="age", estimator=f"{name}(exact=g)")
        assert "caliper" not in str(raised.value)


def test_too_few_matches_and_a_matching_that_changes_nothing_are_said():
    frame = small([10, 30, 50], [11, 31, 52, 70, 80])
    for label in ("nearest(neighbors=4, caliper=0.2)", 'pairs(ratio=4, caliper="age:3")'):
        notes = " ".join(estimate(frame, covariates="age", estimator=label).notes)
        assert "3 of 3 matched units have fewer than 4" in notes
    equal = estimate(small([1, 3, 5, 6], [0, 2, 4, 4.5]), covariates="age", estimator="pairs")
    assert "raw difference" in " ".join(equal.warnings)
    assert "correction" not in " ".join(equal.warnings)


def test_pairs_that_depend_on_the_seed_say_so():
    tied, untied = (estimate(covariates=c, estimator="pairs") for c in ("region", "income"))
    assert ["depend on the seed" in " ".join(one.notes) for one in (tied, untied)] == [True, False]


@pytest.mark.slow
@pytest.mark.long
def test_a_study_takes_terms_trimming_and_ratios_and_the_audit_takes_the_design(client, tmp_path):
    options = {"outcome": "event", "treatment": "treat", "covariates": ["age", "log(income)"]}
    options |= {"cluster_by": "hospital", "weights": "s", "scale": "rr", "trim": 0.05}
    summary = matchboot.audit(
        DATA, **options, estimator="aipw", out=tmp_path, replications=60, client=client, quiet=True
    )
    rows = matchboot.load(tmp_path)
    assert set(summary.effect_scale) == {"rr"}
    assert rows.error.isna().all()
    for _, cell in rows.groupby(["dgp", "method"], observed=True):
        errors = cell.estimate - cell.truth
        assert abs(errors.mean()) < 4 * errors.sem()
