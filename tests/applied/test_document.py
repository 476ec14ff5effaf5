"""The report of an analysis, as a page and as a Word file."""

import shlex
from html import unescape

import docx
import pandas as pd
import pytest

import matchboot
from support import REFERENCE, invoke

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")

DATA = pd.read_csv(REFERENCE / "applied-data.csv").join(pd.read_csv(REFERENCE / "paper-data.csv"))
ODD = "<script>a & 'b'</script> $x$ {{7*7}}"


def methods(path, data=DATA, **options):
    usual = {"outcome": "y", "treatment": "treat", "covariates": "age,income"}
    matchboot.estimate(data, **usual | options, report=path)
    return [one.text for one in docx.Document(path).paragraphs]


@pytest.mark.slow
def test_the_methods_say_what_was_run_and_no_more(tmp_path):
    mice = pd.read_csv(REFERENCE / "paper-mice.csv")
    runs = {
        "Cox": {"outcome": "died", "time": "time", "horizon": 5, "estimator": "ipw"},
        "Rubin": {"data": mice, "imputation": ".imp", "estimator": "ipw"},
        "caliper": {"estimator": "pairs(caliper=0.2)"},
        "hospital": {"estimator": "ipw", "cluster_by": "hospital"},
        "Zaslavsky": {"estimator": "ipw(estimand=ato)"},
    }
    for word, options in runs.items():
        texts = methods(tmp_path / "r.docx", **options)
        paragraph = texts[texts.index("Methods") + 1]
        assert {one for one in runs if one in paragraph} == {word}


@pytest.mark.parametrize(
    ("codes", "arms"),
    [
        ({0: 0, 1: 1}, {}),
        ({0: True, 1: False}, {"treated": False}),
        ({0: 1, 1: 0}, {"treated": 0}),
        ({0: "None", 1: "Drug"}, {"treated": "Drug", "control": "None"}),
    ],
)
def test_users_text_stays_text_and_the_command_repeats_the_page(tmp_path, codes, arms):
    file, page = tmp_path / "my data.csv", tmp_path / "r.html"
    data = DATA.assign(income=DATA.income.mask(DATA.index < 9), treat=DATA.treat.map(codes))
    data.rename(columns={"age": ODD}).to_csv(file)
    options = {"outcome": "y", "treatment": "treat", "covariates": [ODD, "income"], "seed": 4}
    options |= arms
    found = matchboot.estimate(file, **options, estimator="pairs", drop_missing=True, report=page)
    first = page.read_text(encoding="utf-8")
    assert "<script>" not in first
    for text in (ODD, "Dropped 9 rows", *found.warnings):
        assert text in unescape(first)
    found.report(tmp_path / "r.docx")
    tables = docx.Document(tmp_path / "r.docx").tables
    assert ODD in [row.cells[0].text for row in tables[-1].rows]
    command = unescape(first[first.index("matchboot estimate") :].partition("<")[0])
    page.unlink()
    assert invoke(*shlex.split(command)[1:]).exit_code == 0
    assert page.read_text(encoding="utf-8") == first


def test_another_format_is_refused(tmp_path):
    with pytest.raises(matchboot.InputError, match=r"\.html.*\.docx"):
        methods(tmp_path / "r.pdf")


def test_the_methods_name_who_was_matched_and_every_line_that_is_shown(tmp_path):
    texts = methods(tmp_path / "r.docx", DATA[:300], estimand="atc")
    paragraph = texts[texts.index("Methods") + 1]
    assert "The treated were weighted to resemble the controls" in paragraph
    assert "they are approximate" in paragraph
    starred, comparison = docx.Document(tmp_path / "r.docx").tables[2].rows[1:]
    assert comparison.cells[0].text == "Nearest neighbours (2)"
    assert "For comparison only, nearest(" in paragraph
    assert [row.cells[-1].text for row in (comparison, starred)] == ["no", "yes"]
