"""Several arms, subgroups, overlap weights, the crude comparison and E-values."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import matchboot
from matchboot import InputError
from matchboot.applied.statistics.e_values import e_value
from support import REFERENCE

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")

DATA = pd.read_csv(REFERENCE / "applied-data.csv")
R = pd.read_csv(REFERENCE / "paper.csv", index_col="case").value


def estimate(data=DATA, **options):
    usual = {"outcome": "y", "treatment": "treat", "covariates": "age,income"}
    return matchboot.estimate(data, **usual | {"estimator": "ipw", "methods": "plug-in"} | options)


def test_overlap_weights_agree_with_glm_and_its_stacked_sandwich():
    found = estimate(estimand="ato")
    assert (found.estimate, found.se**2) == pytest.approx(
        R[["overlap estimate", "overlap variance"]]
    )
    with pytest.raises(InputError, match="ato"):
        estimate(estimand="ato", estimator="pairs")


def test_overlap_weights_agree_with_weightit():
    found = estimate(REFERENCE / "paper-weightit.csv", covariates="a,b", estimand="ato")
    weights = found.weights.to_numpy()[[0, 5]]  # of two controls
    assert found.estimate == pytest.approx(2.00349588699586)
    assert weights[0] / weights[1] == pytest.approx(0.225419235587352 / 0.159123359397978)


def test_each_arm_is_compared_as_if_the_others_were_absent():
    found = estimate(treatment="region", control="north")
    assert [one.population for one in found] == [
        f"units with region = {a}" for a in ("east", "west")
    ]
    for one in found:
        two = DATA[DATA.region.isin([one.treated, "north"])]
        assert one.methods == estimate(two, treatment="region", treated=one.treated).methods
    assert estimate(treatment="region", control="north", treated="west").se == found[1].se


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "--control"),
        ({"treated": ["east", "west"]}, "--control"),
        ({"control": "south"}, "south"),
        ({"control": "east", "treated": "east"}, "east"),
    ],
)
def test_arms_that_are_unclear_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        estimate(treatment="region", **options)


@pytest.mark.parametrize(
    ("outcome", "scale", "link"), [("y", "rd", float), ("event", "rr", np.log)]
)
def test_subgroups_are_compared_as_independent_samples(outcome, scale, link):
    found = estimate(outcome=outcome, scale=scale, by="region")
    effects = {one.subgroup: (link(one.estimate), one.se) for one in found}
    assert len(found.contrasts) == 3
    for one in found.contrasts:
        (first, above), (second, below) = effects[one.first], effects[one.second]
        se = np.hypot(above, below)
        expected = first - second, se, 2 * stats.norm.sf(abs(first - second) / se)
        assert (link(one.estimate), one.se, one.p_value) == pytest.approx(expected, rel=1e-4)
    values, ses = np.transpose([*effects.values()])
    cochran = (((values - np.average(values, weights=ses**-2)) / ses) ** 2).sum()
    assert found.heterogeneity.p_value == pytest.approx(stats.chi2.sf(cochran, 2))


def test_subgroups_that_share_clusters_are_not_compared():
    found = estimate(by="sex", cluster_by="hospital")
    assert (found.contrasts, found.heterogeneity) == ([], None)
    assert any("share clusters of hospital" in text for text in found.warnings)


def test_the_matched_data_of_subgroups_have_sets_of_their_own():
    found = estimate(estimator="pairs", by="sex")
    sets = found.matched_data().groupby("set")
    assert (set(sets.size()), set(sets.sex.nunique())) == ({2}, {1})
    assert len(sets) == sum(one.n_matched for one in found)


def test_the_crude_comparison_is_that_of_the_arms_means():
    means = DATA.groupby("treat")[["y", "event"]].mean()
    assert estimate().crude == pytest.approx(means.y[1] - means.y[0])
    assert estimate(outcome="event", scale="rr").crude == pytest.approx(
        means.event[1] / means.event[0]
    )


@pytest.mark.parametrize(
    ("interval", "expected"),
    [
        ((2.5, 1.8, 3.2), (4.43649167310371, 3)),
        ((4.0, 2.5, 6.0), (7.46410161513775, 4.43649167310371)),
        ((1.3, 1.0, 1.6), (1.92449979983984, 1)),
    ],
)
def test_e_values_agree_with_evalue_and_with_the_inverse_ratios(interval, expected):
    """What evalues.RR gave Wang and Rozelle (2026), who stored it in the tests of StatsPAI."""
    estimate, lower, upper = interval
    for ratios in (interval, (1 / estimate, 1 / upper, 1 / lower)):
        found = e_value(*ratios, "rr", None, 0)
        assert (found.estimate, found.interval) == pytest.approx(expected, rel=1e-12)


def test_a_confounder_of_the_e_values_strength_explains_the_ratio_away():
    ratio, difference = estimate(outcome="event", scale="rr"), estimate(outcome="event")
    strength = ratio.e_value.estimate
    assert strength**2 / (2 * strength - 1) == pytest.approx(ratio.estimate)
    assert difference.e_value.estimate == pytest.approx(strength)


def test_overlap_weights_need_no_counterpart_for_a_level_that_one_arm_lacks():
    frame = DATA.assign(rare=(DATA.treat == 1) & (DATA.index < 30))
    found = estimate(frame, covariates="age,rare", estimator="ipw", estimand="ato")
    assert [text for text in found.warnings if "rare=" in text and "needs no counterpart" in text]
    assert found.estimate == pytest.approx(
        estimate(frame[~frame.rare], covariates="age", estimand="ato").estimate
    )
