"""No result depends on a level's name or order, on the format, or on a level being rare."""

import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import matchboot
from matchboot.data.roles import Roles
from matchboot.data.sample import read_data
from matchboot.resampling.repeat import PlainLoop, ResampleRequest
from matchboot.resampling.strata import ByArm
from support import fit, repeated, write

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")

NAMES = st.lists(st.text("abcxyz", min_size=2, max_size=5), min_size=7, max_size=7, unique=True)
ESTIMATORS = ["nearest", "nearest(metric=mahalanobis, estimand=ate, correction=linear)", "aipw"]
ESTIMATORS += ["nearest(metric=propensity)", "nearest(correction=series)", "ipw", "regression"]


def table(seed, n=150):
    """Level 3 of ``g`` has only controls, and level 4 only treated."""
    rng = np.random.default_rng(seed)
    g, x, sex = rng.integers(0, 3, n), rng.normal(size=n).round(3), rng.integers(5, 7, n)
    t = (rng.random(n) < 0.4 + 0.1 * np.tanh(x)) * 1
    g[:4], t[:4] = [3, 3, 4, 4], [0, 0, 1, 1]
    return pd.DataFrame(
        {"y": (x + g + t + rng.normal(size=n)).round(3), "t": t, "x": x, "g": g, "sex": sex}
    )


def named(frame, names="abcdefg"):
    return frame.assign(g=[names[i] for i in frame.g], sex=[names[i] for i in frame.sex])


def estimate(data, **options):
    columns = {"outcome": "y", "treatment": "t", "covariates": ["x", "g", "sex"]}
    return matchboot.estimate(data, **columns | options)


def with_labels(writer):
    def save(frame, path):
        codes, levels = pd.factorize(frame.g)
        writer(
            frame.assign(g=codes), str(path), variable_value_labels={"g": dict(enumerate(levels))}
        )

    return save


def as_factor(frame):
    return frame.astype({"g": "category", "sex": object, "t": "int32"})


FORMATS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tsv.gz": lambda frame, path: path.write_bytes(gzip.compress(frame.to_csv(sep="\t").encode())),
    "german": lambda frame, path: frame.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "table": lambda frame, path: frame.to_csv(path, sep=" ", quoting=2, index_label=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "feather": lambda frame, path: as_factor(frame).to_feather(path),
    "xlsx": lambda frame, path: frame.to_excel(path),
    "dta": with_labels(pyreadstat.write_dta),
    "sav": with_labels(pyreadstat.write_sav),
    "por": lambda frame, path: pyreadstat.write_por(frame, str(path)),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
    "rds": lambda frame, path: rdata.write_rds(path, as_factor(frame)),
    "rda": lambda frame, path: rdata.write_rda(path, {"d": as_factor(frame)}, compression="xz"),
}


@settings(max_examples=4, phases=[Phase.generate])
@given(seed=st.integers(0, 999), names=NAMES, order=st.permutations(["x", "g", "sex"]))
def test_one_table_in_every_format_gives_one_estimate(tmp_path_factory, seed, names, order):
    folder, frame = tmp_path_factory.mktemp("formats"), table(seed)
    options = {"estimator": "nearest(correction=matched-linear)", "methods": "abadie-imbens"}
    expected = estimate(named(frame), **options)
    for at, (suffix, save) in enumerate(FORMATS.items()):
        shuffled = named(frame, names).sample(frac=1, random_state=at).reset_index(drop=True)
        save(shuffled.sample(frac=1, axis=1, random_state=at), path := folder / f"d.{suffix}")
        found = estimate(path, covariates=order, **options)
        assert found.estimate == pytest.approx(expected.estimate, rel=1e-9), suffix
        assert found.methods[0].se == pytest.approx(expected.methods[0].se, rel=1e-9), suffix


@pytest.mark.parametrize("estimator", [None, "pairs", *ESTIMATORS])
def test_renaming_levels_changes_no_number_even_from_resampling_or_learning(estimator):
    methods = "separate(resamples=20)" if estimator else None
    one, other = (
        estimate(named(table(0), names), estimator=estimator, methods=methods)
        for names in ("abcdefg", "zyxwvut")
    )
    assert one.to_frame().equals(other.to_frame())
    assert one.to_frame().se.notna().all()
    assert one.recommended_interval == other.recommended_interval


def test_every_level_has_its_indicator_in_the_distance_and_its_row_in_the_balance():
    frame = named(table(1))
    result = estimate(frame, estimator="nearest", methods="abadie-imbens")
    z = pd.get_dummies(frame[["x", "g", "sex"]], prefix_sep="=").astype(float)
    assert list(result.balance.index) == list(z)
    assert list(result.balance.treated_before) == pytest.approx(list(z[frame.t == 1].mean()))
    z = (z / z.std()).drop(columns="sex=f").to_numpy()  # two levels count once, as 0/1 would
    squares = ((z[frame.t == 1, None] - z[frame.t == 0]) ** 2).sum(axis=2)
    nearest = squares <= squares.min(axis=1, keepdims=True) + 1e-12
    matched = nearest @ frame.y[frame.t == 0] / nearest.sum(axis=1)
    assert result.estimate == pytest.approx((frame.y[frame.t == 1] - matched).mean())


def test_a_level_that_one_arm_lacks_is_named_and_left_out_of_the_correction():
    frame = named(table(2))
    result = estimate(frame.drop([2, 3]), methods="abadie-imbens")
    assert result.methods[0].estimator == "nearest(correction=matched-linear)"
    assert "as constant among the matched control units: g=d." in " ".join(result.notes)
    x = pd.get_dummies(frame.drop([2, 3])[["x", "g", "sex"]]).drop(columns=["g_d", "sex_f"]) * 1.0
    y, is_control = frame.y[x.index], frame.t[x.index] == 0
    linear = estimate(frame.drop([2, 3]), estimator=result.methods[0].estimator)
    root = linear.weights[is_control].to_numpy() ** 0.5
    slopes = np.linalg.lstsq(x[is_control] * root[:, None], y[is_control] * root)[0]
    assert result.methods[0].estimate == pytest.approx((y - x @ slopes)[~is_control].mean())
    said = " ".join(estimate(frame, methods="abadie-imbens").warnings)
    assert "g=d has 2 controls and no treated unit" in said
    assert "g=e has 2 treated units and no control" in said


def test_the_score_is_that_of_the_units_whose_level_leaves_their_treatment_open():
    roles = Roles("y", ("x", "g"), "t")
    whole, rest = (fit(read_data(named(table(3))[first:], roles).sample, "ipw") for first in (0, 4))
    assert whole.score[4:] == pytest.approx(rest.score)
    assert whole.score[:4] == pytest.approx([0, 0, 1, 1], abs=1e-8)


@pytest.mark.parametrize("estimator", ["nearest(metric=mahalanobis, correction=linear)", "aipw"])
def test_a_collinear_column_is_left_out_with_a_note(estimator):
    frame = table(4).assign(twice=lambda frame: 2 * frame.x - frame.g)
    options = {"estimator": estimator, "methods": "plug-in"}
    result = estimate(frame, covariates=["x", "g", "twice"], **options)
    expected = estimate(frame, covariates=["x", "g"], **options)
    assert result.methods[0].upper == pytest.approx(expected.methods[0].upper)
    assert "a combination of g, twice, x, which are collinear" in result.notes[0]


@pytest.mark.parametrize("size", [(20, 15), (90, 60)])
@pytest.mark.parametrize("correction", ["linear", "matched-linear"])
def test_resamples_that_lack_a_level_give_the_plain_loops_estimates(size, correction):
    sample = read_data(named(table(5)), Roles("y", ("x", "g", "sex"), "t")).sample
    fitted, scheme = fit(sample, f"nearest(correction={correction}, estimand=ate)"), ByArm(*size)
    plain = PlainLoop(fitted, ResampleRequest(scheme), np.random.default_rng(0)).run(40).estimates
    assert np.isfinite(plain).all()
    assert repeated(fitted, scheme, 40)[1] == pytest.approx(plain)
    assert fitted.reestimate([np.arange(sample.n)]) == pytest.approx([fitted.estimate])


def test_users_code_still_gets_covariates_of_full_rank(tmp_path):
    code = """
import dataclasses
import numpy as np

def ols(sample):
    assert sample.names == ("x", "g=b", "g=c", "g=d", "g=e", "sex=g")
    fewer = dataclasses.replace(sample, covariates=sample.covariates[:, :1], names=("x",))
    assert fewer.terms("distance").names == ("x",)
    x = np.column_stack([sample.treatment, np.ones(sample.n), sample.covariates])
    return np.linalg.solve(x.T @ x, x.T @ sample.outcome)[0], 1.0
"""
    path = write(tmp_path / "mine.py", code)
    assert estimate(named(table(6)), estimator=f"{path}:ols", methods="plug-in").methods[0].se == 1
