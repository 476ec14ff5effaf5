import json

import numpy as np
import pandas as pd
import pytest

import matchboot
from matchboot import InputError, MatchbootWarning
from support import NSW_COVARIATES, REFERENCE, invoke, reference_frame, write

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")

HETERO = reference_frame("hetero.csv")
COLUMNS = {"outcome": "y", "treatment": "treat", "covariates": ["x1", "x2", "x3", "x4"]}
FLAGS = ["--outcome", "y", "--treatment", "treat", "--covariates", "x1,x2,x3,x4"]


def estimate(frame=HETERO, **options):
    return matchboot.estimate(frame, **COLUMNS | {"methods": "abadie-imbens"} | options)


def test_the_nsw_example_agrees_with_r():
    flags = ["--outcome", "re78", "--treatment", "treat", "--covariates", ",".join(NSW_COVARIATES)]
    found = json.loads(
        invoke("estimate", "causaldata:nsw_mixtape", *flags, "--json", "--level", 0.9).stdout
    )
    rows = pd.read_csv(REFERENCE / "matching.csv").set_index("file").loc["causaldata:nsw_mixtape"]
    query = (
        "estimand == 'ATT' and neighbours == variance_neighbours == 1 and bias_adjustment == "
        "'linear'"
    )
    (r,) = rows.query(
        f"{query} and metric == 'inverse-variance' and target == 'population'"
    ).itertuples()
    first = found["methods"][0]
    assert (first["estimate"], first["se"]) == pytest.approx((r.estimate, r.se), rel=1e-8)
    assert first["upper"] == pytest.approx(r.estimate + 1.644853627 * r.se)
    starred = found["recommended_interval"]
    assert (starred, found["recommended"]) == (found["methods"][-1], "bias-aware")
    assert (found["n_treated"], found["n_control"], first["recommended"], found["warnings"]) == (
        185,
        260,
        False,
        [],
    )


def test_the_result_as_text_frame_notebook_and_files(tmp_path):
    frame = HETERO.rename(columns={"x1": "<b>$x^$"}).set_axis([f"=p{i}" for i in range(400)])
    result = estimate(frame, covariates=["<b>$x^$", "x2"], methods=None, full=True)
    assert list(result.to_frame().method) == [
        "abadie-imbens",
        "m-out-of-n(gamma=auto)",
        "weighted(resamples=exact)",
        "bias-aware",
    ]
    assert f"M = {result.methods[1].resample_size}" in str(result)
    assert "<b>" not in result._repr_html_()
    result.plot().savefig(tmp_path / "awkward.png")

    plain = estimate(frame, covariates=["x2", "x3"], estimator="nearest(neighbors=2)")
    links, y, w = plain.matches(), frame.y, frame.treat == 1
    assert (
        links.weight * (y[links.unit].to_numpy() - y[links.match].to_numpy())
    ).sum() / 110 == pytest.approx(plain.estimate)
    after = frame.x2[w].mean() - np.average(frame.x2[~w], weights=plain.weights[~w])
    assert plain.balance.difference_after["x2"] == pytest.approx(
        after / frame.groupby("treat").x2.var().mean() ** 0.5
    )

    files = ["--plot", tmp_path / "p.pdf", "--matches", tmp_path / "m.csv"]
    files += ["--estimator", "nearest(neighbors=1)"]
    assert invoke("estimate", REFERENCE / "hetero.csv", *FLAGS, *files).exit_code == 0
    assert (tmp_path / "p.pdf").read_bytes().startswith(b"%PDF")
    assert list(pd.read_csv(tmp_path / "m.csv").unit) == list(HETERO.index[HETERO.treat == 1] + 2)


def test_the_data_file_is_never_overwritten(tmp_path):
    data = write(tmp_path / "d.csv", HETERO.to_csv())
    assert invoke("estimate", data, *FLAGS, "--matches", data).exit_code == 2
    assert data.read_text(encoding="utf-8") == HETERO.to_csv()


def test_the_methods_asked_for_run_in_order_and_from_the_seed():
    methods = ["efron(resamples=50)", "abadie-imbens"]
    one, same, other = (estimate(methods=methods, seed=seed).to_frame() for seed in (1, 1, 2))
    assert list(one.method) == [*methods, "bias-aware"]
    assert list(one.recommended) == [False, False, True]
    assert one.se[0] == same.se[0] != other.se[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": "efron(resamples=20)"}, r"not valid.*Abadie and Imbens 2008"),
        ({"methods": "wild"}, "ignores the reuse"),
        ({"methods": "weighted", "estimator": "nearest"}, "Walsh, Jentsch and Hossain"),
        ({"methods": "treatment", "estimator": "pairs"}, "under-covers"),
        ({"estimator": "nearest"}, "no correction, and matches that differ in 4 covariates"),
        (
            {"frame": HETERO.assign(x1=HETERO.x1 + 2.5 * HETERO.treat)},
            r"Poor overlap.* \d+ of the 110 treated",
        ),
        ({"frame": HETERO.assign(x1=HETERO.x1 + 30 * HETERO.treat)}, "Poor overlap: x1 separates"),
    ],
)
def test_doubtful_choices_work_with_a_warning(options, message):
    with pytest.warns(MatchbootWarning, match=message):
        assert estimate(**options).methods[0].se > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frame": HETERO.assign(x2=7)}, "x2 is constant"),
        ({"frame": HETERO.assign(x1=HETERO.treat), "estimator": "pairs"}, "x1 separates"),
        ({"estimator": "nearest(neighbors=300)"}, "at least 300 in the control arm, which has 290"),
        ({"estimator": "nearest(caliper=1e-6)"}, "Widen the caliper"),
        ({"estimator": "pairs(caliper=1e-12)"}, "Widen the caliper"),
        ({"estimator": "nearest(correction=oracle)"}, "true mean"),
        ({"estimator": "nearest(neighbours=2)"}, "Did you mean 'neighbors'"),
        ({"estimator": "nearest(neighbors=2"}, "Cannot read"),
        ({"methods": "paired"}, "for the pairs estimator"),
        ({"methods": "efron(resamples=exact)"}, "does not apply"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        estimate(**options)


@pytest.mark.parametrize("estimator", [None, "pairs"])
def test_one_treated_unit_gives_an_estimate_and_says_why_no_se(estimator):
    middle = ((HETERO - HETERO.mean()) / HETERO.std()).iloc[:, 2:].pow(2).sum(axis=1).idxmin()
    result = estimate(
        HETERO.assign(treat=HETERO.index == middle), methods=None, estimator=estimator
    )
    assert np.isfinite(result.estimate)
    assert all(one.se is None and "one matched unit" in one.error for one in result.methods)
    assert "nan" not in json.dumps(result.to_dict(), allow_nan=False).lower() + str(result).lower()


def test_dropped_units_are_counted_and_change_the_estimand():
    result = estimate(treated=0, estimator="pairs", methods=None)
    assert (result.n_matched, result.n_dropped) == (110, 180)
    assert "they ran out" in result.notes[0]
    assert "The estimand has changed" in result.notes[0]


def test_exact_columns_need_not_be_covariates():
    frame = HETERO.assign(school=[f"s{i % 100}" for i in range(400)])
    result = estimate(frame, estimator="nearest(exact=school, caliper=2)")
    links, z = result.matches(), frame[COLUMNS["covariates"]] / frame[COLUMNS["covariates"]].std()
    assert (links.unit % 100 == links.match % 100).all()
    assert (
        np.linalg.norm(z.loc[links.unit].to_numpy() - z.loc[links.match].to_numpy(), axis=1).max()
        <= 2
    )
    assert 0 < result.n_dropped == 110 - links.unit.nunique()


def test_reordering_tied_rows_and_rescaling_columns_changes_nothing():
    frame, columns = reference_frame("ties.csv"), {"covariates": ["x1", "x2", "x3"]}
    first = estimate(frame, **columns)
    other = estimate(frame.sample(frac=1, random_state=0) * [1, 1, 1e9, 1e-9, 1], **columns)
    assert (other.estimate, other.methods[0].se) == pytest.approx(
        (first.estimate, first.methods[0].se), rel=1e-10
    )


PLACEBO = """
seed = 1
replications = 300
[[dgp]]
name = "placebo"
data = "data.csv"
outcome = "y"
covariates = [["x1", "x2"], ["x3"]]
treated = 30
[[estimator]]
name = "pairs"
[[method]]
name = "paired"
resamples = "exact"
"""


def test_a_placebo_on_a_sorted_file_with_ties_is_unbiased_and_follows_its_content(run, tmp_path):
    frame = reference_frame("ties.csv").sort_values("y")
    write(tmp_path / "data.csv", frame.to_csv())
    summary = run(PLACEBO)
    assert (summary.bias.abs() < 4 * summary.bias_mcse).all()
    assert (list(summary.n), set(matchboot.load(tmp_path / "out").n_treated)) == ([300, 300], {30})
    write(tmp_path / "data.csv", frame.assign(y=frame.y + 1).to_csv())
    with pytest.raises(InputError, match=r"data file.*--recompute"):
        run(PLACEBO)


def test_a_thin_correction_is_avoided_by_default_and_warned_of_by_name():
    frame = HETERO.drop(HETERO.index[HETERO.treat == 1][8:])
    assert estimate(frame).methods[0].estimator == "nearest(correction=linear)"
    with pytest.warns(MatchbootWarning, match="units for each coefficient"):
        estimate(frame, estimator="nearest(correction=matched-linear)")
