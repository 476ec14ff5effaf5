"""What a format knows is kept, and a row or value that may not be meant as data is named."""

import datetime
import os
import re
import threading

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import matchboot
from matchboot import InputError
from matchboot.data.roles import Roles
from matchboot.data.sample import read_data
from support import REFERENCE, invoke, write

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")

RNG = np.random.default_rng(1)
N = 48
BASE = pd.DataFrame(
    {
        "name": [f"p{i}" for i in range(N)],
        "t": np.arange(N) % 2,
        "x": RNG.normal(40, 9, N).round(2),
        "y": RNG.integers(600, 4000, N),
    }
)
DAYS = RNG.integers(-4000, 19000, N)
DATES = pd.Series(pd.to_datetime(DAYS, unit="D"))
FLAGS = ["--outcome", "y", "--treatment", "t", "--covariates", "x"]


def read(data, covariates="x", **roles):
    return read_data(data, Roles.of(outcome="y", treatment="t", covariates=covariates, **roles))


def text_file(tmp_path, frame=BASE, above="", below="", **options):
    header, _, rows = frame.to_csv(index=False, lineterminator="\n", **options).partition("\n")
    return write(tmp_path / "d.csv", f"{header}\n{above}{rows}{below}")


def labelled(path, frame, labels, **options):
    writer = pyreadstat.write_dta if path.suffix == ".dta" else pyreadstat.write_sav
    writer(frame, str(path), variable_value_labels=labels, **options)
    return path


@pytest.mark.parametrize("suffix", [".dta", ".sav"])
@pytest.mark.parametrize(
    "labels",
    [
        {0: "Treated", 1: "Control"},
        {0: "Yes", 1: "No"},
        {0: "Aspirin", 1: "Placebo"},
        {1: "Untreated"},
    ],
)
def test_labels_that_contradict_the_codes_call_for_a_decision(tmp_path, suffix, labels):
    path = labelled(tmp_path / f"d{suffix}", BASE, {"t": labels})
    with pytest.raises(InputError, match=rf"1 \({labels[1]}\).*--treated"):
        read(path)
    for treated in (0, labels.get(0, "0")):
        assert list(read(path, treated=treated).sample.treatment) == list(BASE.t == 0)


def test_the_output_names_the_outcome_and_the_treated_value(tmp_path):
    path = labelled(tmp_path / "d.dta", BASE, {"t": {0: "Not treated", 1: "Treated"}})
    assert (
        "The effect of t = 1 (Treated), against 0 (Not treated), on y is"
        in invoke("estimate", path, *FLAGS).stdout
    )


@pytest.mark.parametrize("suffix", [".dta", ".sav"])
def test_a_labelled_code_in_the_outcome_is_named_and_can_be_declared(tmp_path, suffix):
    frame = BASE.assign(y=BASE.y.mask(BASE.index < 3, -9))
    path = labelled(tmp_path / f"d{suffix}", frame, {"y": {-9: "Refused"}})
    assert "-9 = Refused (3)" in read(path).diagnostics[-1].text
    for missing in (-9, "refused", "y=-9"):
        found = read(path, missing=missing, drop_missing=True)
        assert list(found.sample.outcome) == list(BASE.y[3:])


def test_spss_declared_missing_values_are_missing(tmp_path):
    frame = BASE.assign(x=BASE.x.mask(BASE.index == 5, 998))
    path = labelled(tmp_path / "d.sav", frame, {}, missing_ranges={"x": [{"lo": 997, "hi": 999}]})
    with pytest.raises(InputError, match=r"'x' has 1 \(the first in row 6\)"):
        read(path)


def test_what_r_saves():
    """``reference/r_files.R`` wrote these, from the values that are expected here."""
    for name, sheet in (("kinds.rds", None), ("kinds.RData", "main")):
        columns = ["day", "moment", "stay", "group", "answer", "scaled", "flag"]
        found = read(REFERENCE / name, columns, sheet=sheet, drop_missing=True)
        assert list(found.rows) == [1, 2, 3, 4, 5, 6]  # then a declared code, and NAs of two types
        assert found.sample.names[3:7] == ("group=na", "group=west", "answer=no", "answer=yes")
        expected = [[1, 0.5, 7, 1, 0, 0, 1, -2, 1], [2, 1.0, 14, 0, 1, 1, 0, -1, 0]]
        assert found.sample.covariates[:2].tolist() == expected
    with pytest.raises(InputError, match="data frames pilot, main all have these columns"):
        read(REFERENCE / "kinds.RData", "day")


@pytest.mark.parametrize("separator", [";", "\t", "|", " "])
def test_grouped_thousands_are_never_taken_for_decimals(tmp_path, separator):
    frame = BASE.assign(
        x=BASE.x.round().astype(int), y=BASE.y.map("{:,}".format).str.replace(",", ".")
    )
    path = text_file(tmp_path, frame, sep=separator)
    with pytest.raises(InputError, match="--decimal"):
        read(path)
    assert list(read(path, decimal=",").sample.outcome) == list(BASE.y)


@pytest.mark.parametrize("code", [-999, -99, -9, -1, 9999, 99998, -7777])
def test_a_code_for_missing_gets_a_warning_and_can_be_declared(tmp_path, code):
    path = text_file(tmp_path, BASE.assign(y=BASE.y.mask(BASE.index % 16 == 0, code * 1.0)))
    (doubt,) = read(path).diagnostics
    assert (doubt.code, doubt.subject) == ("missing-code", "y")
    assert f"has {code} in 3 rows" in doubt.text
    found = read(path, missing=code, drop_missing=True)
    assert (list(found.sample.outcome), found.diagnostics) == (
        list(BASE.y[BASE.index % 16 > 0]),
        [],
    )


def test_a_code_is_found_beside_a_minus_one_that_may_be_real():
    income = BASE.y.mask(BASE.index == 0, 0).mask(BASE.index == 1, -1).mask(BASE.index == 2, -999)
    (finding,) = read(BASE.assign(y=income)).diagnostics
    assert (finding.code, finding.severity) == ("missing-code", "failure")


def test_the_advice_on_codes_can_be_followed_as_it_is_written(tmp_path):
    two_codes = BASE.y.mask(BASE.index < 3, -999).mask(BASE.index >= N - 3, -998)
    long_code = BASE.y.mask(BASE.index < 6, 9_999_999)
    files = [
        text_file(tmp_path, BASE.assign(y=two_codes)),
        labelled(tmp_path / "d.sav", BASE.assign(y=long_code), {"y": {9_999_999: "Refused"}}),
    ]
    for path in files:
        advice = re.search(r"--missing (y=\S+)\.", read(path).diagnostics[0].text)[1]
        followed = read(path, missing=advice, drop_missing=True)
        assert (followed.sample.n, followed.diagnostics) == (N - 6, [])


@pytest.mark.parametrize(
    "values",
    [
        np.arange(N) % 10,
        np.arange(N) % 11 - 5,
        np.arange(N) * 2 + 5,
        np.arange(N) % 3 - 1,
        np.arange(N) % 21 - 10,
    ],
)
def test_ordinary_whole_numbers_get_no_such_warning(values):
    assert read(BASE.assign(x=values)).diagnostics == []


@pytest.mark.parametrize(
    ("above", "below", "lines"),
    [
        ("", "Mean,0,40,2300\n", "50"),
        ("", "\nN,48,48,48\nTotal:,24,1920,110400\n", "51.*52"),
        ("Average,0,40,2300\n", "", "2"),
        ("# p99,1,40,90000\n", "", "2"),
        ("", "//p99,1,40,90000\n", "50"),
        ("", "#p99,1\n", "50"),
    ],
)
def test_rows_that_are_no_units_are_left_out_by_name(tmp_path, above, below, lines):
    path = text_file(tmp_path, above=above, below=below)
    with pytest.warns(matchboot.MatchbootWarning, match=f"line {lines}"):
        result = matchboot.estimate(path, outcome="y", treatment="t", covariates="x")
    clean = matchboot.estimate(BASE, outcome="y", treatment="t", covariates="x")
    assert result.estimate == clean.estimate
    assert result.matches().unit_row.equals(clean.matches().unit_row)


def test_a_summary_row_in_a_sheet_and_one_with_no_name(tmp_path):
    means = {"t": 0, "x": BASE.x.mean().round(2), "y": round(BASE.y.mean())}
    frame = pd.concat([BASE, pd.DataFrame([{"name": "Mean"} | means])])
    frame.to_excel(tmp_path / "d.xlsx", index=False)
    assert read(tmp_path / "d.xlsx").sample.n == N
    assert (
        "line 50: its numbers are the means"
        in read(text_file(tmp_path, frame.iloc[:, 1:])).diagnostics[0].text
    )


@pytest.mark.parametrize(
    "levels", [["total", "partial", "none"], ["#1", "b", "c"], ["a", "b", "mean"]]
)
def test_levels_in_the_first_column_are_data_whatever_their_names(tmp_path, levels):
    found = read(text_file(tmp_path, BASE.assign(name=levels * 16)), ["x", "name"])
    assert found.sample.n == N


def test_text_in_a_typed_format_is_text(tmp_path):
    frame = BASE.assign(region=["EU", "NA", "a", "A"] * 12, zip=["01", "1", "10"] * 16)
    frame.to_parquet(tmp_path / "d.parquet")
    frame.to_stata(tmp_path / "d.dta")
    for data in (frame, tmp_path / "d.parquet", tmp_path / "d.dta"):
        sample = read(data, ["region", "zip"], drop_missing=True).sample
        names = "region=A region=a region=EU region=NA zip=01 zip=1 zip=10"
        assert (sample.n, sample.terms("balance").names) == (N, tuple(names.split()))
    with pytest.raises(InputError, match="'NA' counts as missing, but might be a category"):
        read(text_file(tmp_path, frame), "region")
    everything_as_text = read(BASE.assign(kids=np.arange(N) % 4).astype(str), ["x", "kids"])
    assert everything_as_text.sample.names == ("x", "kids")


@pytest.mark.slow
def test_a_categorical_of_numbers_stays_one_in_files_and_in_an_audit(tmp_path, client):
    frame = BASE.assign(code=pd.Categorical([3, 10, 7] * 16), band=pd.cut(BASE.x, 2))
    frame[["y", "t", "code"]].to_parquet(tmp_path / "d.parquet")
    frame[["y", "t", "code"]].to_feather(tmp_path / "d.feather")
    columns = {"outcome": "y", "treatment": "t", "covariates": ["code", "band"]}
    options = {"estimator": "nearest", "methods": "abadie-imbens", "replications": 2}
    matchboot.audit(frame, **columns, **options, out=tmp_path / "a", client=client, quiet=True)
    for data in (frame, *tmp_path.glob("d.*"), *tmp_path.glob("a/data-*.parquet")):
        assert read(data, "code").sample.names == ("code=7", "code=10")
    plain = text_file(tmp_path, frame)
    assert read(plain, "code", categorical="code").sample.names == ("code=7", "code=10")


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%d.%m.%Y",
        "%m/%d/%Y",
        "%d%b%Y",
        "%B %d, %Y",
        "%Y-%m-%dT02:00:00+02:00",
    ],
)
def test_dates_in_text_count_as_days(tmp_path, form):
    found = read(text_file(tmp_path, BASE.assign(x=DATES.dt.strftime(form))))
    assert list(found.sample.covariates[:, 0]) == list(DAYS)


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (["01/02/2020", "03/04/2020"], "line 2.*its day or its month first"),
        (["2020-02-28", "2020-02-30"], "line 3.*not a whole date"),
        (["13/02/50", "14/02/20"], "line 2.*not a whole date"),
    ],
)
def test_dates_that_are_open_or_wrong_are_named(tmp_path, dates, message):
    path = text_file(tmp_path, BASE.assign(day=dates * 24))
    with pytest.raises(InputError, match=message):
        read(path, "day")
    assert len(set(read(path, exact="day").sample.groups["day"])) == 2  # equality needs no days


def test_stored_dates_count_as_the_same_days(tmp_path):
    frame = BASE.assign(x=DATES)
    frame.to_excel(tmp_path / "d.xlsx", index=False)
    frame.assign(x=DATES.dt.date).to_parquet(tmp_path / "d.parquet")
    for kind in ("td", "tc"):
        frame.to_stata(tmp_path / f"d.{kind}.dta", convert_dates={"x": kind})
    pyreadstat.write_sav(frame.assign(x=DATES.dt.date), str(tmp_path / "d.sav"))
    pyreadstat.write_xport(frame.assign(x=DATES.dt.date), str(tmp_path / "d.xpt"))
    frames = [frame.assign(x=x) for x in (DATES, DATES.dt.date, DATES.dt.tz_localize("UTC"))]
    for data in (*frames, *tmp_path.iterdir()):
        assert list(read(data).sample.covariates[:, 0]) == list(DAYS), data


def test_statas_years_are_numbers_its_months_days_and_an_unused_date_is_not_read(tmp_path):
    frame = BASE.assign(year=1990 + np.arange(N), month=120 + np.arange(N), bad=1e17)
    formats = {"year": "%ty", "month": "%tm", "bad": "%td"}
    found = read(
        labelled(tmp_path / "d.dta", frame, {}, variable_format=formats), ["year", "month"]
    )
    days = (datetime.date(1971, 2, 1) - datetime.date(1970, 1, 1)).days
    assert found.sample.covariates[13].tolist() == [2003, days]


def test_a_sheet_is_chosen_by_name(tmp_path):
    with pd.ExcelWriter(tmp_path / "d.xlsx") as book:
        BASE[:20].to_excel(book, sheet_name="Pilot")
        BASE.to_excel(book, sheet_name="Main")
    with pytest.raises(InputError, match=r"sheets Pilot, Main all have these columns.*--sheet"):
        read(tmp_path / "d.xlsx")
    assert [read(tmp_path / "d.xlsx", sheet=name).sample.n for name in ("Pilot", "main")] == [20, N]
    with pytest.raises(InputError, match="Did you mean 'Main'"):
        read(tmp_path / "d.xlsx", sheet="Mian")


def test_a_pipe_is_read(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=[BASE.to_csv()], daemon=True).start()
    assert list(read(pipe).sample.outcome) == list(BASE.y)


def test_matches_have_the_same_rows_in_every_format_and_go_by_any_id(tmp_path):
    frame = BASE.assign(x=BASE.x.mask(BASE.index == 2), name=[f"{i:03}" for i in range(N)])
    frame.to_parquet(tmp_path / "d.parquet")
    options = {"outcome": "y", "treatment": "t", "covariates": "x", "drop_missing": True}
    options["estimator"] = "nearest(neighbors=1)"
    sources = {
        "line": text_file(tmp_path, frame, above="\n"),
        "row": tmp_path / "d.parquet",
        "index": frame.set_axis(np.arange(N) % 5),
    }
    links = {key: matchboot.estimate(data, **options).matches() for key, data in sources.items()}
    rows = links["row"][["unit_row", "match_row"]]
    assert all(one[["unit_row", "match_row"]].equals(rows) for one in links.values())
    for unit, match in rows.to_numpy() - 1:
        assert match == (frame.x[frame.t == 0] - frame.x[unit]).abs().idxmin()
    assert list(links["line"].unit) == list(rows.unit_row + 2)
    assert list(links["index"].unit) == list((rows.unit_row - 1) % 5)
    for data in sources.values():
        named = matchboot.estimate(data, **options, id="name").matches()
        assert list(named.match) == list(frame.name[rows.match_row - 1])


def test_a_repeated_option_counts_or_is_refused(tmp_path):
    path = text_file(tmp_path, BASE.assign(z=RNG.normal(size=N)))
    both = invoke("estimate", path, *FLAGS[:-1], "x,z", "--estimator", "nearest").stdout
    assert (
        invoke("estimate", path, *FLAGS, "--covariates", "z", "--estimator", "nearest").stdout
        == both
    )
    for command in ("estimate", "audit"):
        done = invoke(command, path, *FLAGS, "--treatment", "z")
        assert (done.exit_code, "--treatment is given 2 times" in done.stderr) == (2, True)
