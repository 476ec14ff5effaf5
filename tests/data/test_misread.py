"""Files that are easily misread. The right estimates are those of their clean twins in CSV."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import matchboot
from matchboot import InputError
from matchboot.data.roles import Roles
from matchboot.data.sample import read_data
from support import REFERENCE

CASES = REFERENCE / "cases/reading"
ROLES = Roles("y", ("x",), "t")
FRAME = pd.DataFrame({"y": np.arange(40) ** 1.5, "t": np.arange(40) % 2, "x": np.arange(40) % 7})


def estimate(name, covariates):
    return matchboot.estimate(
        CASES / name,
        outcome="y",
        treatment="t",
        covariates=covariates,
        estimator="regression",
        methods="plug-in",
    )


@pytest.mark.parametrize(
    ("name", "covariates", "right", "is_stale"),
    [
        ("a_workspace.RData", "x", 1.022889, False),
        ("b_int96.parquet", "x,d", 0.944148, True),
        ("c_times.xlsx", "x,d", 1.265822, True),
        ("c_durations.xlsx", "x,d", 0.812239, True),
        ("e_nldate.xpt", "d,d:x", 0.864929, True),
        ("g_level.csv", "x", 1.130127, True),
    ],
)
@pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")
def test_the_right_estimate_and_stored_rows_go_stale(name, covariates, right, is_stale):
    assert estimate(name, covariates).estimate == pytest.approx(right, abs=1e-6)
    found = read_data(CASES / name, Roles.of(outcome="y", treatment="t", covariates=covariates))
    assert ("cells" in found.mended) == is_stale


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("d_formulas.xlsx", "column 'y': row 2 has a formula with no stored result"),
        ("d_strict.xlsx", "Strict Open XML. Save it as an ordinary"),
        ("f_stray_byte.csv", "mixes encodings: line 19"),
    ],
)
def test_a_refusal_names_the_cause(name, message):
    with pytest.raises(InputError, match=message):
        estimate(name, "x")


def test_one_formula_with_no_result_is_not_dropped_as_missing(tmp_path):
    frame = FRAME.astype(object).assign(unused="=1+1")
    frame.to_excel(tmp_path / "clean.xlsx", index=False)
    assert read_data(tmp_path / "clean.xlsx", ROLES).sample.n == 40
    frame.loc[5, "y"] = "=2*3"
    frame.to_excel(tmp_path / "d.xlsx", index=False)
    with pytest.raises(InputError, match="row 7 has a formula"):
        read_data(tmp_path / "d.xlsx", ROLES._replace(drop_missing=True))


@pytest.mark.parametrize(
    ("form", "unit"),
    [
        *((form, 1) for form in ("DATE9.", "NLDATE20.", "EURDFDD8.", "YEAR4.", "WEEKV.", "QTR.")),
        *((form, 86_400) for form in ("DATETIME20.", "NLDATM30.", "E8601DN10.")),
    ],
)
def test_the_dates_of_sas_count_from_1970(tmp_path, form, unit):
    frame = FRAME.assign(x=(FRAME.x + 3653.0) * unit)
    pyreadstat.write_xport(frame, str(tmp_path / "d.xpt"), variable_format={"x": form})
    assert list(read_data(tmp_path / "d.xpt", ROLES).sample.covariates[:, 0]) == list(FRAME.x)


@pytest.mark.parametrize("covariates", [("x",), ("x", "health")])
@pytest.mark.parametrize("rows", [[39], [0], [3, 39], [0, 9, 21]])
@pytest.mark.parametrize("others", [["Good", "Poor"], ["1", "5"]])
def test_a_level_that_is_named_like_a_summary_is_kept(tmp_path, covariates, rows, others):
    health = pd.Series(np.repeat(others, 20), name="health").mask(FRAME.index.isin(rows), "Average")
    pd.concat([health, FRAME], axis=1).to_csv(path := tmp_path / "d.csv", index=False)
    roles = ROLES._replace(covariates=covariates, categorical=covariates[1:])
    assert read_data(path, roles).sample.n == 40
    path.write_text(path.read_text(encoding="utf-8") + "Total,3922.2,20,115\n", encoding="utf-8")
    assert read_data(path, roles).sample.n == 40


def test_an_encoding_other_than_utf8_is_named(tmp_path):
    FRAME.assign(größe=1).to_csv(path := tmp_path / "d.csv", encoding="cp1252")
    found = read_data(path, ROLES)
    (note,) = found.diagnostics
    assert (note.code, note.text) == ("encoding", f"{path} was read as Windows-1252.")
    with pytest.raises(InputError, match=r"no column 'grosse'.*read as Windows-1252"):
        read_data(path, ROLES._replace(covariates=("grosse",)))
