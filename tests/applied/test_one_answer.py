"""One list of lines, at most one star, and the same answer in every view and row order."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

import matchboot
from matchboot import InputError
from matchboot.study.catalog import from_label
from support import failures, fit, invoke, write

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")

LEARNED = "nearest(correction=learned, neighbors=auto)"
DEFAULTS = [
    None,
    "nearest(neighbors=2)",
    "pairs",
    "pairs(caliper=0.2)",
    "ipw",
    "aipw",
    "regression",
]
OTHERS = ["nearest(exact=g)", "nearest(metric=propensity)", "pairs(algorithm=optimal)", LEARNED]
OTHERS += [f"nearest(correction={one})" for one in ("none", "matched-linear", "series")]


def patients(seed, n=160):
    rng = np.random.default_rng(seed)
    a, b, g = rng.normal(size=n), rng.normal(size=n), rng.integers(0, 3, n)
    t = rng.random(n) < expit(0.5 * a - 0.8)
    y = rng.uniform(0, 0.8) * t + a + b**2 / 2 + rng.normal(size=n)
    more = {"s": rng.uniform(1, 3, n), "site": rng.integers(0, 40, n), "k": a.round()}
    return pd.DataFrame({"y": y, "event": 1 * (y > 0.7), "t": 1 * t, "a": a, "b": b, "g": g} | more)


DATA = patients(0)


def estimate(data=DATA, **options):
    return matchboot.estimate(
        data, **{"outcome": "y", "treatment": "t", "covariates": "a,b"} | options
    )


WAYS = st.fixed_dictionaries(
    {"covariates": st.sampled_from(["a", "a,b", "k,C(g)"])},
    optional={"cluster_by": st.just("site"), "weights": st.just("s"), "trim": st.just(0.1)},
)
OUTCOMES = st.sampled_from([("y", "rd"), ("event", "rd"), ("event", "rr"), ("event", "or")])
METHODS = [None, None, "plug-in", ["efron(resamples=50)", "plug-in", "plug-in"]]


@pytest.mark.parametrize("estimator", [*DEFAULTS, *OTHERS])
@settings(max_examples=5)
@given(st.integers(0, 10_000), WAYS, OUTCOMES, st.sampled_from(METHODS))
def test_at_most_one_line_is_starred_and_every_view_gives_it(
    tmp_path_factory, estimator, seed, way, outcome, methods
):
    frame, (outcome, scale) = patients(seed), outcome
    found = estimate(
        frame, estimator=estimator, methods=methods, outcome=outcome, scale=scale, **way
    )
    plain, rows, text = json.loads(json.dumps(found.to_dict())), found.to_frame(), str(found)
    starred = [line for line in found.methods if line.recommended]
    assert len(starred) <= 1
    keys = ["estimator", "method", "estimate", "se", "lower", "upper", "p_value", "recommended"]
    listed = pd.DataFrame(plain["methods"])[keys]
    pd.testing.assert_frame_equal(rows[keys], listed.astype(rows.dtypes[keys]))
    found.table(path := tmp_path_factory.mktemp("table") / "t.csv")
    saved = pd.read_csv(path).query("table == 'results' and recommended == True")
    printed = [line.split() for line in text.splitlines() if line.endswith("  recommended")]
    assert "*" not in text
    assert len(saved) == len(printed) == len(starred)
    line = starred[0] if starred else found.main_lines[-1]
    assert (found.estimator, found.estimate) == (line.estimator, line.estimate)
    for key in ("se", "lower", "upper", "p_value"):
        assert plain[key] == getattr(found, key) == (getattr(line, key) if starred else None)
    if starred:
        assert plain["recommended_interval"] == plain["methods"][found.methods.index(line)]
        assert (found.recommended_interval, found.recommended) == (line, line.method)
        assert saved.iloc[0][keys[2:7]].tolist() == pytest.approx(
            [getattr(line, k) for k in keys[2:7]]
        )
        assert float(printed[0][printed[0].index("to") + 1]) == pytest.approx(
            line.upper, abs=found.se / 100
        )
        assert (found.p_value < 0.05) == (not found.lower <= (scale != "rd") <= found.upper)
    if found.weights is not None:
        matched = found.matched_data()
        column = matched.get(f"{outcome}_adjusted", matched[outcome])
        means = [
            np.average(column[arm], weights=matched.weight[arm])
            for arm in (matched.t == 0, matched.t == 1)
        ]
        odds = [mean / (1 - mean) for mean in means]
        contrast = {"rd": means[1] - means[0], "rr": means[1] / means[0], "or": odds[1] / odds[0]}
        assert contrast[scale] == pytest.approx(found.estimate)
        assert outcome == "y" or [one.risk for one in found.risks.values()] == pytest.approx(
            means[::-1]
        )


@pytest.mark.slow
@pytest.mark.parametrize("estimator", DEFAULTS)
@settings(max_examples=4)
@given(st.integers(0, 10_000), WAYS, st.sampled_from(["y", "event"]))
def test_the_order_of_the_rows_changes_no_line_even_with_ties(estimator, seed, way, outcome):
    frame = patients(seed, n=120)
    first, *others = (
        estimate(rows, estimator=estimator, outcome=outcome, **way).to_frame()
        for rows in (frame, frame.sample(frac=1, random_state=seed), frame.sort_values(outcome))
    )
    for other in others:
        pd.testing.assert_frame_equal(other, first, rtol=1e-9)


def test_tied_units_are_not_paired_in_the_order_of_their_outcomes():
    y = np.random.default_rng(0).normal(size=900)
    frame = pd.DataFrame({"y": y, "a": np.arange(900) % 2, "t": np.arange(900) < 700})
    found = estimate(frame.sort_values("y"), covariates="a", estimator="pairs(caliper=0.01)")
    assert found.n_dropped == 500
    assert abs(found.estimate) < 4 * found.se


def test_what_goes_by_row_is_in_the_order_of_the_rows():
    frame = DATA.set_axis(DATA.index[::-1] * 3)
    found = estimate(frame, estimator="pairs")
    links = found.matches()
    assert found.weights.index.equals(frame.index)
    assert list(links.unit) == list(frame.index[frame.t == 1])
    assert set(found.weights.index[found.weights > 0]) == {*links.unit, *links.match}
    assert (found.score - frame.t) @ frame.a == pytest.approx(0, abs=1e-6)
    matched = found.matched_data()
    assert list(matched.score) == list(found.score[matched.index])


@pytest.mark.parametrize(
    ("options", "labels", "starred"),
    [
        ({}, ["nearest(correction=matched-linear)", "balancing"], "bias-aware"),
        ({"covariates": "a"}, ["nearest", "balancing"], "bias-aware"),
        ({"methods": "plug-in"}, ["nearest(correction=matched-linear)", "balancing"], "bias-aware"),
        ({"methods": "bias-aware"}, ["balancing"], "bias-aware"),
        (
            {"methods": ["bias-aware", "abadie-imbens"]},
            ["nearest(correction=matched-linear)", "balancing"],
            "bias-aware",
        ),
        ({"estimand": "ato"}, ["ipw(estimand=ato)", "balancing(estimand=ato)"], "bias-aware"),
        ({"estimator": "nearest"}, ["nearest", LEARNED], "bias-aware"),
        (
            {"estimator": "nearest(neighbors=2, trim=0.1)"},
            [
                "nearest(neighbors=2, trim=0.1)",
                "nearest(correction=learned, neighbors=2, trim=0.1)",
            ],
            "bias-aware",
        ),
        ({"estimator": "nearest(correction=none)"}, ["nearest"], None),
        ({"estimator": "nearest", "methods": "abadie-imbens"}, ["nearest"], None),
        (
            {"estimator": "nearest(correction=none)", "covariates": "a"},
            ["nearest"],
            "abadie-imbens",
        ),
        (
            {"estimator": "nearest(correction=linear)"},
            ["nearest(correction=linear)"],
            "abadie-imbens",
        ),
        ({"estimator": "pairs"}, ["pairs(order=largest)"], "paired"),
        ({"estimator": "pairs(order=data)"}, ["pairs(order=data)"], "paired"),
        ({"estimator": "aipw", "outcome": "event"}, ["aipw(outcome_model=logit)"], "plug-in"),
        ({"estimator": "aipw(outcome_model=linear)", "outcome": "event"}, ["aipw"], "plug-in"),
        ({"estimator": "ipw", "estimand": "ate"}, ["ipw(estimand=ate)"], "plug-in"),
        ({"estimator": "ipw(estimand=att)", "estimand": "ate"}, ["ipw"], "plug-in"),
        (
            {"estimand": "atc", "covariates": "a"},
            ["nearest(estimand=atc)", "balancing(estimand=atc)"],
            "bias-aware",
        ),
    ],
)
def test_what_each_way_of_asking_gives(options, labels, starred):
    found = estimate(**options)
    assert (list(found.to_frame().estimator.unique()), found.recommended) == (labels, starred)
    assert found.estimator == labels[-1]


@pytest.mark.parametrize(
    "estimator", ["pairs", "pairs(order=data)", "regression", "nearest(neighbors=3)"]
)
def test_a_printed_label_means_the_same_in_a_study(estimator):
    line = estimate(estimator=estimator, outcome="event").methods[0]
    sample = matchboot.Sample(DATA.event, DATA.t, DATA[["a", "b"]])
    assert fit(sample, line.estimator).estimate == pytest.approx(line.estimate)


def test_an_estimand_that_the_estimator_lacks_is_refused():
    with pytest.raises(InputError, match="pairs gives only the ATT"):
        estimate(estimator="pairs", estimand="ate")
    with pytest.raises(InputError, match="estimand = 'atet'"):
        estimate(estimand="atet")


@pytest.mark.parametrize(
    "method", [None, "efron(interval=percentile)", "efron(interval=studentized)"]
)
def test_the_interval_at_one_less_the_p_value_ends_at_no_effect(method):
    options = {
        "data": DATA.assign(y=DATA.y * (DATA.b < 1)),
        "methods": method,
        "estimator": method and "ipw",
    }
    p = estimate(**options).p_value
    assert 0.002 < p < 0.99
    edge = estimate(**options, level=1 - p)
    assert min(abs(edge.lower), abs(edge.upper)) < 1e-6


def test_p_values_against_the_normal_and_student_tables():
    plain, clustered = (estimate(estimator="aipw", cluster_by=by) for by in (None, "site"))
    assert plain.p_value == pytest.approx(2 * stats.norm.sf(abs(plain.estimate) / plain.se))
    tail = stats.t.sf(abs(clustered.estimate) / clustered.se, clustered.n_clusters - 1)
    assert clustered.p_value == pytest.approx(2 * tail)


def test_pairs_that_are_far_apart_get_no_star_and_a_caliper_brings_it_back():
    frame = DATA.assign(t=1 - DATA.t, a=DATA.a - DATA.t)
    far, close = (estimate(frame, estimator=label) for label in ("pairs", "pairs(caliper=0.2)"))
    assert (far.recommended, close.recommended) == (None, "paired")
    assert "Close controls ran out" in far.warnings[0]


@pytest.mark.parametrize(
    ("estimator", "code"),
    [
        ("nearest(correction=linear)", "impossible-mean"),
        ("nearest(bounded=true, correction=linear)", "risk-at-bound"),
    ],
)
def test_a_risk_outside_its_range_is_not_recommended_even_if_moved_into_it(estimator, code):
    frame = DATA.assign(y=1 * (DATA.a < -1.2), a=DATA.a + 1.5 * DATA.t)
    result = estimate(frame, estimator=estimator)
    assert result.risks["control"].risk <= 1e-12
    assert result.recommended is None
    assert failures(result) == {code}


def test_several_estimates_are_a_sequence_with_the_same_columns():
    found = estimate(outcome=["y", "event"], estimator="aipw")
    assert (type(found), type(found[0])) == (matchboot.Estimates, matchboot.Estimate)
    assert found[::-1] == list(reversed(found))
    whole = pd.concat([one.to_frame() for one in found], ignore_index=True)
    pd.testing.assert_frame_equal(found.to_frame(), whole)


NOISY = """
import warnings
def means(sample):
    warnings.warn("the solver did not converge")
    y, w = sample.outcome, sample.treatment
    return y[w].mean() - y[~w].mean(), 1
"""


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("suffix", ["md", "csv", "html", "tex"])
def test_every_warning_and_the_rows_left_out_reach_the_json_and_the_table(tmp_path, suffix):
    frame = DATA.assign(a=DATA.a.mask(DATA.index < 3), b=DATA.b.mask(DATA.index > 155, -999))
    flags = [write(tmp_path / "d.csv", frame.to_csv()), "--outcome", "y", "--treatment", "t"]
    flags += ["--covariates", "a,b", "--drop-missing", "--method", "plug-in", "--json"]
    flags += ["--estimator", f"{write(tmp_path / 'mine.py', NOISY)}:means"]
    done = invoke("estimate", *flags, "--table", tmp_path / f"t.{suffix}")
    shown = [line[9:] for line in done.stderr.splitlines() if line.startswith("Warning: ")]
    assert shown == json.loads(done.stdout)["warnings"]
    table = (tmp_path / f"t.{suffix}").read_text(encoding="utf-8")
    table = " ".join(table.replace("} \\\\\n", " ").replace("\\scriptsize", "").split())
    for words in ("converge", "-999", "Dropped 3 rows"):
        assert words in table


@pytest.mark.parametrize(("estimand", "fewest", "most"), [("att", 0, 0), ("ate", 5, 8)])
@pytest.mark.slow
def test_no_star_where_a_few_units_must_show_a_long_tail(estimand, fewest, most):
    """The rule holds in 96% of samples for the ATE, so in under 5 of 8 with a chance of 0.0002."""
    rng, withheld = np.random.default_rng(0), 0
    for _ in range(8):
        sample = from_label("dgp", "skewed").draw(rng)
        frame = pd.DataFrame(sample.covariates).add_prefix("x")
        columns = {"outcome": "y", "treatment": "w", "covariates": list(frame)}
        frame = frame.assign(y=sample.outcome, w=sample.treatment)
        found = matchboot.estimate(
            frame,
            **columns,
            estimand=estimand,
            estimator="nearest(correction=linear, neighbors=auto)",
        )
        assert any("long tail" in text for text in found.warnings) == (found.recommended is None)
        withheld += found.recommended is None
        assert matchboot.estimate(frame, **columns, estimand=estimand).recommended
    assert fewest <= withheld <= most
