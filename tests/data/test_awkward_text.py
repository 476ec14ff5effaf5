"""Names and values that hold unusual characters."""

import io
import os
import shutil
import sys
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest

import matchboot
from matchboot.results.export import to_csv

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.core.errors.MatchbootWarning")

CASES = Path(__file__).parents[1] / "reference" / "cases" / "layouts"
DATA = pd.read_csv(CASES / "subgroups.csv")


def estimate(data, **options):
    usual = {"outcome": "y", "treatment": "t", "covariates": "x"}
    return matchboot.estimate(data, **usual | {"estimator": "ipw", "methods": "plug-in"} | options)


def test_line_ends_in_a_cell_survive_a_csv():
    frame = pd.DataFrame({"a\rb": ["ok\r=1+1", 'say "x"\r\ny', "z\n", "plain"], "n": range(4)})
    text = to_csv(frame)
    assert text.endswith("\nplain,3\n")
    assert pd.read_csv(io.StringIO(text, newline="")).equals(frame)


def test_matched_data_keep_their_rows_despite_a_carriage_return(tmp_path):
    estimate(CASES / "return.csv").matched_data(tmp_path / "m.csv")
    assert len(pd.read_csv(tmp_path / "m.csv")) == 24


@pytest.mark.parametrize("character", ["\ufffe", "\uffff", "\udce9"], ids=ascii)
def test_what_xml_forbids_is_spelled_out(tmp_path, character):
    data = DATA.assign(site=DATA.site.astype(object) + character)
    data.columns = pd.Index([name.replace("sex", f"sex{character}") for name in data], dtype=object)
    result = estimate(data, covariates=["x", f"sex{character}", "site"])
    spelled = ascii(character)[1:-1]
    assert f"sex{spelled}" in str(result)
    result.report(tmp_path / "r.docx")
    result.report(tmp_path / "r.html")
    result.table(tmp_path / "t.tex")
    result.table(tmp_path / "t.csv")
    for name in ("r.html", "t.tex"):
        assert character not in (tmp_path / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("typed", ["10\u00a0mg", "10 mg", "10\u202fMG"])
def test_a_value_is_found_whatever_its_spaces(typed):
    expected = estimate(pd.read_csv(CASES / "no_break_space.csv").eval("t = t != 'placebo'"))
    treated = estimate(CASES / "no_break_space.csv", treated=typed)
    assert treated.estimate == pytest.approx(expected.estimate)
    control = estimate(CASES / "no_break_space.csv", control=typed, treated="placebo")
    assert control.n_control == expected.n_treated


@pytest.mark.parametrize("typed", ["de\u0301ce\u0300s\u00a0A", "d\u00e9c\u00e8s a"])
def test_events_censoring_and_missing_values_are_found_in_any_normal_form(typed):
    is_marked = DATA.index % 3 == 0
    words = pd.Series(is_marked).map({True: "de\u0301ce\u0300s\u00a0A", False: "other"})
    data = DATA.assign(words=words, days=DATA.index + 1)
    expected = estimate(data.assign(y=is_marked)).estimate
    assert estimate(data, outcome="words", event=typed).estimate == pytest.approx(expected)
    follow_up = {"outcome": "words", "time": "days", "horizon": 30}
    expected = estimate(data, event="other", **follow_up).estimate
    assert estimate(data, censored=typed, **follow_up).estimate == pytest.approx(expected)
    data["site"] = words.where(is_marked, DATA.site)
    dropped = estimate(data, covariates="x,site", missing=f"site={typed}", drop_missing=True)
    assert dropped.n_treated + dropped.n_control == (~is_marked).sum()


WRITERS = {
    "csv": lambda path: DATA.to_csv(path, index=False),
    "csv.gz": lambda path: DATA.to_csv(path, index=False),
    "parquet": DATA.to_parquet,
    "feather": DATA.to_feather,
    "xlsx": DATA.to_excel,
    "dta": DATA.to_stata,
    "sav": lambda path: pyreadstat.write_sav(DATA, path),
    "xpt": lambda path: pyreadstat.write_xport(DATA, path),
    "rds": lambda path: shutil.copy(CASES / "mids.rds", path),
}


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
@pytest.mark.parametrize("suffix", WRITERS)
def test_a_files_name_need_not_be_utf_8(tmp_path, suffix):
    plain = tmp_path / f"plain.{suffix}"
    WRITERS[suffix](plain)
    odd = shutil.copy(plain, tmp_path / os.fsdecode(b"donn\xe9es." + suffix.encode()))
    result = estimate(odd)
    assert result.estimate == estimate(plain).estimate
    if suffix == "csv":
        with pytest.raises(matchboot.InputError, match=r"donn\\udce9es.csv: there is no column"):
            estimate(odd, outcome="absent")
        result.report(tmp_path / "r.html")
        result.report(tmp_path / "r.docx")
        result.matched_data(tmp_path / "m.csv")
