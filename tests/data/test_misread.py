"""Files that are easily misread. The right estimates are those of their clean twins in CSV."""

import shutil
import tomllib

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import tomli_w

import matchboot
from matchboot import InputError
from matchboot.data.roles import Roles
from matchboot.data.sample import read_data
from support import REFERENCE, write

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
    ("name", "covariates", "right", "is_in_fingerprint"),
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
def test_the_right_estimate_and_the_key_of_the_old_fault(
    name, covariates, right, is_in_fingerprint
):
    assert estimate(name, covariates).estimate == pytest.approx(right, abs=1e-6)
    found = read_data(CASES / name, Roles.of(outcome="y", treatment="t", covariates=covariates))
    assert ("cells" in found.mended) == is_in_fingerprint


@pytest.fixture
def project(tmp_path):
    """A study on five files, as stored by the last commit that misread four of them."""
    project = shutil.copytree(REFERENCE / "before-reading-fixes", tmp_path / "project")
    return shutil.copytree(CASES, project, dirs_exist_ok=True)


@pytest.mark.parametrize("name", ["b_int96.parquet", "c_times.xlsx", "e_nldate.xpt"])
@pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")
def test_the_stored_rows_of_a_misread_file_are_stale(client, project, name):
    study = tomllib.loads((project / "misread.toml").read_text(encoding="utf-8"))
    study["dgp"] = [dgp for dgp in study["dgp"] if dgp["data"] in (name, "clean.csv")]
    workflow = write(project / "two-files.toml", tomli_w.dumps(study))
    with pytest.raises(InputError, match=r"rows of 1 cell .* were misread are now read rightly"):
        matchboot.run(workflow, project / "misread", client=client, quiet=True)


@pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")
def test_recomputing_keeps_only_the_rows_of_the_file_that_was_read_rightly(client, project):
    folder = project / "misread"
    stored = matchboot.load(folder)
    options = {"recompute": True, "client": client, "quiet": True}

    assert matchboot.run(project / "misread.toml", folder, **options).complete.all()

    rows = matchboot.load(folder)
    kept = rows.merge(stored, on=["dgp", "replication", "estimate"])
    assert len(rows) == len(stored) == 10
    assert list(kept.dgp.str.contains("clean.csv")) == [True, True]
    # Four units of g_level.csv were dropped as summaries, so its old rows are of another design.
    assert (set(stored.n), set(rows.n)) == ({36, 40}, {40})
    assert not matchboot.status(folder).stale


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
