import numpy as np
import pandas as pd
import pytest

import matchboot
from matchboot.results import summary as summary_module
from matchboot.results.measures import MEASURES, measure_all
from matchboot.results.measures.base import Replications
from matchboot.results.precision import misses
from matchboot.results.published import compare, parse_published
from matchboot.results.reading import published_comparison, read_summary
from matchboot.store.plan import Plan
from support import SMALL, assert_same_rows, invoke, partitions, write


def test_measures_agree_with_pandas(run, tmp_path):
    text = (
        SMALL.replace('"abadie-imbens"\nn = 60', '"walsh"\nmean = "linear"\nn = 30')
        + 'target = ["sample", "population"]'
    )
    summary, rows = run(text), matchboot.load(tmp_path / "out").query("error.isna()")
    for cell in summary.itertuples():
        own = rows[(rows.method == cell.method) & (rows.alpha == cell.alpha)]
        error = own.estimate - (own.sample_truth if "target=sample" in cell.method else own.truth)
        scaled, se = own.scale * own.variance, own.variance**0.5
        assert cell.replications - cell.failures == len(own)
        assert (cell.bias, cell.bias_mcse) == pytest.approx((error.mean(), error.sem()))
        centered = (error - error.mean()).abs() <= 1.959963985 * se
        assert (cell.empirical_se, cell.mse, cell.median_bias) == pytest.approx(
            (error.std(), (error**2).mean(), error.median())
        )
        assert (cell.se_error, cell.centered_coverage_95) == pytest.approx(
            (own.variance.mean() ** 0.5 / error.std() - 1, centered.mean())
        )
        assert cell.rmse == pytest.approx((error**2).mean() ** 0.5)
        assert cell.empirical_variance == pytest.approx((own.scale**0.5 * error).var())
        assert (cell.mean_variance, cell.variance_sd, cell.mean_se) == pytest.approx(
            (scaled.mean(), scaled.std(), se.mean())
        )
        assert cell.coverage_90 == pytest.approx((error.abs() <= 1.644853627 * se).mean())
        lower, upper = own.estimate - 1.959963985 * se, own.estimate + 1.959963985 * se
        assert (cell.interval_coverage_95, cell.interval_length_95) == pytest.approx(
            (cell.coverage_95, (upper - lower).mean())
        )
        assert (cell.miss_below_95, cell.miss_above_95, cell.rejection_95) == pytest.approx(
            [
                (error < -1.959963985 * se).mean(),
                (error > 1.959963985 * se).mean(),
                (lower * upper > 0).mean(),
            ]
        )
        if "abadie" in cell.method:
            assert np.isnan(cell.quantile_coverage_95)
        else:
            covered = own.truth.between(own.estimate - own.q975, own.estimate - own.q025)
            assert cell.quantile_coverage_95 == pytest.approx(covered.mean())


def test_monte_carlo_ses_match_the_spread_over_many_studies():
    """The rows are skewed and dependent, so that a normal-theory SE would be wrong."""
    rng, studies = np.random.default_rng(0), []
    for _ in range(600):
        size = rng.gamma(4, 0.25, 2000)
        rows = {
            "estimate": 0.15 + rng.normal(size=2000) * size**0.5,
            "variance": size * rng.gamma(9, 1 / 9, 2000),
        }
        rows |= {"truth": 0.05 + 0 * size, "scale": 1 + 0 * size}
        rows |= {
            name: z * size**0.5
            for name, z in {"q025": -2, "q05": -1.6, "q95": 1.6, "q975": 2}.items()
        }
        studies.append(measure_all(Replications(rows, {}, conditional=False)))
    frame = pd.DataFrame(studies)
    constant = {"infinite_share_90", "infinite_share_95"}  # a normal interval is always finite
    for name in MEASURES.keys() - constant:
        assert frame[f"{name}_mcse"].mean() / frame[name].std() == pytest.approx(
            1, abs=4 / np.sqrt(2 * 600)
        )


def test_the_measures_of_morris_white_and_crowther():
    """Their Table 6 gives SEs for normal estimates. A jackknife needs no such assumption."""
    rng, count = np.random.default_rng(1), 2000
    columns = {"estimate": rng.normal(2.3, 1, count), "variance": rng.gamma(20, 0.04, count)}
    columns |= dict.fromkeys(("q025", "q05", "q95", "q975", "scale"), np.ones(count))
    rows = Replications(columns | {"truth": np.full(count, 2.0)}, {}, conditional=False)
    found, t, v = measure_all(rows), columns["estimate"], columns["variance"]
    sd, model, mse = t.std(ddof=1), v.mean() ** 0.5, ((t - 2) ** 2).mean()
    spread = v.var(ddof=1) / (4 * count * model**4) + 1 / (2 * (count - 1))
    published = {
        "empirical_se": (sd, sd / np.sqrt(2 * (count - 1))),
        "mse": (mse, np.sqrt((((t - 2) ** 2 - mse) ** 2).sum() / (count * (count - 1)))),
        "relative_bias": (t.mean() / 2 - 1, sd / 2 / count**0.5),
        "se_error": (model / sd - 1, model / sd * spread**0.5),
    }
    for name, (value, se) in published.items():
        assert found[name] == pytest.approx(value)
        assert found[f"{name}_mcse"] == pytest.approx(se, rel=4 * (1.5 / count) ** 0.5)  # kurtosis
        less_one = [MEASURES[name](rows.take(np.arange(count) != at))[0] for at in range(count)]
        jackknife = np.sqrt((count - 1) * np.var(less_one))
        assert found[f"{name}_mcse"] == pytest.approx(jackknife, rel=0.005)
    for name in ("median_bias", "centered_coverage_95"):  # not smooth, so leave out half
        halves = [MEASURES[name](rows.take(rng.permutation(count)[:1000]))[0] for _ in range(900)]
        assert found[f"{name}_mcse"] == pytest.approx(np.std(halves), rel=0.2)


def test_parameters_get_typed_columns(run):
    summary = run(
        SMALL + '[[method]]\nname = "m-out-of-n"\ngamma = "auto"\nresamples = 20', replications=2
    ).query("alpha == 2")
    assert list(summary.gamma.fillna(-1)) == [-1, 0.6, -1, -1]
    assert list(summary.gamma_rule.fillna("")) == ["", "", "", "auto"]
    assert list(summary.method_neighbors.fillna(-1)) == [-1, -1, 1, -1]
    assert list(summary.estimator_neighbors) == [1] * 4
    assert summary.caliper.isna().all()


def test_a_design_too_large_for_memory_is_read_in_parts(run, tmp_path, monkeypatch):
    whole = run(chunk_size=15)
    (tmp_path / "out/.matchboot/summary.json").unlink()
    monkeypatch.setattr(summary_module, "_ROWS_IN_MEMORY", 50)
    pd.testing.assert_frame_equal(matchboot.summarize(tmp_path / "out"), whole)


def test_a_paired_difference(run, tmp_path):
    run()
    found = matchboot.difference(
        tmp_path / "out",
        "efron(resamples=50, center=estimate)",
        "abadie-imbens",
        measure="mean_variance",
    )
    rows = matchboot.load(tmp_path / "out").query("alpha == 2").eval("scaled = scale * variance")
    wide = rows.pivot(index="replication", columns="method", values="scaled")
    gap = wide["efron(resamples=50)"] - wide["abadie-imbens"]
    assert list(found.iloc[0][["difference", "difference_mcse"]]) == pytest.approx(
        [gap.mean(), gap.sem()]
    )
    with pytest.raises(matchboot.InputError, match="Did you mean 'abadie-imbens'"):
        matchboot.difference(tmp_path / "out", "abadie", "efron")


def test_published_values_are_judged_by_combined_error_and_rounding():
    cell = {"method": "efron", "method_name": "efron", "n": 10, "replications": 400, "failures": 0}
    summary = pd.DataFrame([cell | {"mean_variance": 2.0, "mean_variance_mcse": 0.03}])
    text = (
        "method;n;measure;value;mcse;replications;reason\n"
        "efron;10;mean_variance;2,20;0,04\n"  # 4 x 0.05 + 0.005 is allowed
        "efron;10;mean_variance;2,21;0,04\n"
        "efron;10;mean_variance;2,27;;100\n"  # 4 x hypot(0.03, 0.06) + 0.005
        "efron;10;mean_variance;2,28;;100;A misprint.\n"
        "wild;10;mean_variance;2\n"
    )
    found = compare(summary, parse_published(text, where="paper.csv"), 400)
    assert list(found.verdict) == [
        "agrees",
        "differs",
        "agrees",
        "differs for a stated reason",
        "not run",
    ]
    assert found.distance[0] == pytest.approx(-3.9)
    with pytest.raises(matchboot.InputError, match=r"paper.csv, line 2: value = 'x'"):
        parse_published("measure,value\nbias,x", where="paper.csv")


def test_the_papers_closed_forms_come_out_to_the_printed_digit(client, tmp_path):
    matchboot.run("m-out-of-n", tmp_path, client=client, replications=2)
    found = published_comparison(read_summary(tmp_path))
    theory = found[found.measure.str.match("exact|limit")]
    assert len(theory) == 56
    assert (theory.verdict == "agrees").all()
    assert "not run" not in set(found.verdict)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "replications", "explained"),
    [
        ("m-out-of-n", 300, 0),
        ("bootstrap-failure", 10_000, 1),
        ("weighted-bootstrap-tables", 200, 14),
    ],
)
def test_the_papers_tables_come_out(tmp_path, name, replications, explained):
    matchboot.run(name, tmp_path, replications=replications)
    counts = published_comparison(read_summary(tmp_path)).verdict.value_counts()
    assert set(counts.index) <= {"agrees", "differs for a stated reason"}
    assert counts.get("differs for a stated reason", 0) == explained


PRECISE = SMALL.replace(
    "replications = 40", "replications = 3000\n[precision]\nmean_variance = 0.1"
)


@pytest.mark.slow
def test_each_design_stops_at_its_precision(run, tmp_path):
    summary = run(PRECISE)
    sizes = summary.groupby("alpha").replications.first()
    assert sizes[0.5] < sizes[2] < 3000
    assert (summary.mean_variance_mcse <= 0.1).all()
    half = run(SMALL, "half", replications=int(sizes[2]) // 2)
    assert (half.query("alpha == 2").mean_variance_mcse > 0.1).any()
    run(PRECISE, "again", chunk_size=77)
    assert_same_rows(tmp_path / "out", tmp_path / "again")
    files = partitions(tmp_path / "out")
    result = invoke("run", write(tmp_path / "study.toml", PRECISE), "--out", tmp_path / "out")
    assert "every cell meets the targets" in result.stdout
    assert partitions(tmp_path / "out") == files
    assert matchboot.status(tmp_path / "out").state == "complete"


def test_the_cap_ends_the_search_for_precision(run):
    assert set(run(PRECISE.replace("= 0.1", "= 1e-6"), replications=150).replications) == {150}


def test_an_early_coverage_of_one_does_not_pass_for_precision():
    plan = Plan("", "", None, 0, 0, (), precision={"coverage_95": 0.01})
    rows = pd.DataFrame(
        {"replications": [100, 1600], "failures": 0, "coverage_95": 1.0, "coverage_95_mcse": 0.0}
    )
    assert misses(plan, rows) == [True, False]
