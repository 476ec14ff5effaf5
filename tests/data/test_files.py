"""A file as people really save it gives the clean file's result, or a message with the cause."""

import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import matchboot
from matchboot.core.diagnostics import texts_of
from matchboot.data.roles import Roles
from matchboot.data.sample import read_data

RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "id": [f"p{i}" for i in range(40)],
        "earn": RNG.normal(4000, 3000, 40).round(2),
        "treat": np.arange(40) % 2,
        "âge": RNG.integers(18, 60, 40),
        "past pay": RNG.normal(0, 2, 40).round(3),
        "note": ['says "hi", twice\nover', None] * 20,
    }
)
ROLES = Roles("earn", ("âge", "past pay"), "treat")
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
PLAIN = CLEAN.drop(columns="note")
ROW_NAMES = PLAIN.to_csv(sep="\t", index_label=False)


def read(tmp_path, content, name="data.csv", **roles):
    path = tmp_path / name
    if callable(content):
        content(path)
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_data(path, ROLES.with_changes(**roles))


def csv(frame=PLAIN, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def changed(column, row, value):
    frame = PLAIN.astype({column: object})
    frame.loc[row, column] = value
    return csv(frame)


def workbook(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["earn is in dollars"]}).to_excel(book, sheet_name="Notes")
        CLEAN.to_excel(book, sheet_name="Data", startrow=3, startcol=1, index=False)


def stata(path, version):
    frame = PLAIN.rename(columns={"âge": "AGE", "past pay": "past_pay"})
    frame.to_stata(path, version=version, value_labels={"treat": {0: "waitlist", 1: "course"}})


VARIANTS = {
    "plain": TEXT,
    "tabs": csv(CLEAN, sep="\t"),
    "pipes": csv(sep="|"),
    "spaces": csv(sep=" "),
    "padded": csv().replace(",", " , "),
    "semicolons": csv(sep=";"),
    "decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "thousands": csv(PLAIN.assign(earn=PLAIN.earn.map("{:,.2f}".format))),
    "european thousands": csv(
        PLAIN.assign(
            earn=PLAIN.earn.map("{:_.2f}".format).str.replace(".", ",").str.replace("_", ".")
        ),
        sep=";",
        decimal=",",
    ),
    "unicode minus": csv().replace("-", "\u2212"),
    "all quoted": csv(quoting=1),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "titles": "Study of earn and treat\nwave 2,,\n\n" + TEXT,
    "title with the names": "# columns: id, earn, treat, âge, past pay\n" + TEXT,
    "wrapped header": csv(CLEAN.rename(columns={"id": "the\nid", "note": "Notes\n(free)"})),
    "long cell": csv(PLAIN.assign(note=["x" * 200_000, *[""] * 39])),
    "single floats": PLAIN.astype({"earn": "float32", "past pay": "float32"})
    .assign(earn=PLAIN.earn)
    .to_parquet,
    "sep line": "sep=;\n" + csv(sep=";"),
    "empty rows": csv().replace("\n", "\n\n,,,,\n"),
    "trailing separators": csv().replace("\n", ",,\n"),
    "some trailing separators": csv().replace("\n", ",,\n", 17),
    "aligned by spaces": PLAIN.rename(columns={"past pay": "past_pay"}).to_string(index=False),
    "padded and quoted": csv(quoting=1).replace(",", ", "),
    "comment": csv() + "# end\n",
    "header case": csv(PLAIN.rename(columns=lambda name: f" {name.upper().replace(' ', '_')} ")),
    "unused columns repeat": csv(pd.concat([PLAIN, PLAIN.id], axis=1)),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "zstd": pa.compress(TEXT.encode(), "zstd", asbytes=True),
    "zip": lambda path: CLEAN.to_csv(path, compression="zip"),
    "gzipped parquet": gzip.compress(CLEAN.to_parquet()),
    "feather": CLEAN.to_feather,
    "write.table": PLAIN.set_axis(range(1, 41)).to_csv(sep=" ", quoting=2, index_label=False),
    "write.table with tabs": ROW_NAMES,
    "write.table with empty rows": ROW_NAMES.replace("\n", "\n \n\t\t\n", 9),
    "write.table with trailing separators": ROW_NAMES.replace("\n", "\t\n"),
    "write.table with a sparse last column": PLAIN.assign(note=["a", *[""] * 39]).to_csv(
        sep="\t", index_label=False
    ),
    "commented header": "# " + csv(PLAIN.drop(columns="id")),
    "NUL in an unused cell": csv().replace("p3,", "p\0,"),
    "padded with NULs": csv() + "\0" * 500,
    "ids that start with #": csv(PLAIN.assign(id="#" + PLAIN.id)),
    "an id that is a word for a statistic": csv().replace("p39,", "Max,"),
    **{
        encoding: TEXT.encode(encoding)
        for encoding in ("utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be")
    },
    "parquet": CLEAN.to_parquet,
    "parquet with an index": CLEAN.set_index("earn").to_parquet,
    "excel": workbook,
    **{
        f"treatment {no}/{yes}": csv(PLAIN.assign(treat=PLAIN.treat.map({0: no, 1: yes})))
        for no, yes in [("0.0", "1.0"), ("FALSE", "True"), ("no", "Yes ")]
    },
}


def assert_clean(sample):
    assert (sample.outcome == CLEAN.earn).all()
    assert (sample.treatment == CLEAN.treat).all()
    assert (sample.covariates == CLEAN[["âge", "past pay"]].to_numpy()).all()


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_reads_as_the_clean_file(tmp_path, name):
    assert_clean(
        read(tmp_path, VARIANTS[name], "data.xlsx" if name == "excel" else "data.csv").sample
    )


@pytest.mark.parametrize(("header_end", "ids"), [(",", range(40)), (",", PLAIN.id), ("", PLAIN.id)])
def test_a_note_beside_the_table_does_not_shift_its_columns(tmp_path, header_end, ids):
    header, *rows = csv(PLAIN.assign(id=ids)).splitlines()
    rows = [f"{row},{'check this' * (at == 3)}" for at, row in enumerate(rows)]
    with pytest.raises(matchboot.InputError, match=r"line 5: 6 fields.*give each column a heading"):
        read(tmp_path, "\n".join([header + header_end, *rows]))


def test_an_id_that_may_be_row_names_is_read_as_headed_with_a_warning(tmp_path):
    text = csv(PLAIN.assign(id=range(1, 41))).replace("\n", ",\n")
    assert read(tmp_path, text).diagnostics == []
    data = read(tmp_path, text.replace(",\n", "\n", 1))
    assert_clean(data.sample)
    assert [diagnostic.code for diagnostic in data.diagnostics] == ["row-names"]


@pytest.mark.parametrize("version", [114, 118])
@pytest.mark.parametrize("treated", [None, "course", "1"])
def test_stata_labels_over_codes(tmp_path, version, treated):
    content = lambda path: stata(path, version)  # noqa: E731
    assert_clean(
        read(tmp_path, content, "d.dta", covariates=("age", "past pay"), treated=treated).sample
    )


@pytest.mark.parametrize("kind", [bool, "boolean", "Int8", np.float32, "category", str, object])
def test_a_dataframes_treatment_of_any_type(kind):
    assert_clean(read_data(CLEAN.astype({"treat": kind, "earn": object}), ROLES).sample)


@pytest.mark.parametrize(("no", "yes"), [(1, 2), (2, 1), ("control", "Drug"), (1, -1)])
def test_other_labels_are_never_guessed(tmp_path, no, yes):
    text = csv(PLAIN.assign(treat=PLAIN.treat.map({0: no, 1: yes})))
    with pytest.raises(
        matchboot.InputError, match=r"its values are \S+ and \S+\. .*--treated VALUE"
    ):
        read(tmp_path, text)
    assert_clean(read(tmp_path, text, treated=str(yes)).sample)
    with pytest.raises(matchboot.InputError, match="none is 'x'"):
        read(tmp_path, text, treated="x")


@pytest.mark.parametrize("token", ["", "NA", ".", ".a", "inf", "-Inf", "#N/A", "NaN"])
def test_missing_values_are_counted_or_dropped(tmp_path, token):
    text = changed("past pay", [2, 3, 5], token)
    with pytest.raises(
        matchboot.InputError, match=r"'past pay' has 3 \(the first in line 4\).*--drop-missing"
    ):
        read(tmp_path, text)
    data = read(tmp_path, text, drop_missing=True)
    (dropped,) = data.left_out
    assert dropped.code == "dropped-missing"
    assert dropped.text == "Dropped 3 rows with missing values: 2 treated, 1 control."
    assert list(data.sample.outcome) == list(CLEAN.earn.drop([2, 3, 5]))


def test_a_text_covariate_becomes_indicators(tmp_path):
    data = read(
        tmp_path,
        csv(PLAIN.assign(place=["north", "South", "south ", "west"] * 10)),
        covariates=("place",),
    )
    assert data.sample.names == ("place=south", "place=west")
    assert list(data.sample.covariates.sum(axis=0)) == [20, 10]
    assert texts_of(data.diagnostics, "note") == [
        "In place, these count as one value: 'South' = 'south'.",
        "place is categorical: north (10), South (20), west (10).",
    ]


@pytest.mark.parametrize("mark", [".", ","])
def test_a_mark_that_may_group_thousands_needs_a_decision(tmp_path, mark):
    text = "earn;treat;x\n" + "".join(f"1{mark}25{row};{row % 2};{row}\n" for row in range(6))
    with pytest.raises(
        matchboot.InputError, match=rf"line 2, column 'earn': in '1{mark}250'.*--decimal"
    ):
        read(tmp_path, text, covariates=("x",))
    for decimal in ".,":
        outcome = read(tmp_path, text, covariates=("x",), decimal=decimal).sample.outcome
        assert outcome[0] == (1.25 if decimal == mark else 1250)


@pytest.mark.parametrize(
    ("content", "roles", "message"),
    [
        (changed("âge", 7, "unknown"), {}, "line 9, column 'âge': 'unknown' is not a plain number"),
        (changed("earn", 7, "$1,200"), {}, r"line 9, column 'earn': '\$1,200'"),
        (changed("earn", 7, "3,5"), {}, "line 9, column 'earn': '3,5'"),
        (changed("past pay", 7, "6,124"), {}, "line 9, column 'past pay': in '6,124' the mark may"),
        (csv(PLAIN.assign(earn=3.3)), {}, "3.3 in every row"),
        (csv(PLAIN.assign(earn=PLAIN.earn * 1e-170)), {}, "beyond"),
        (changed("earn", 7, 1e300), {}, "line 9.*beyond"),
        (changed("treat", 7, 2), {}, r"line 9.*3 values \(0, 1, 2\)"),
        (csv(PLAIN.assign(treat=1)), {}, r"1 value \(1\)"),
        (csv(PLAIN.assign(x=["5%", "7%"] * 20)), {"covariates": ("x",)}, "'5%'"),
        (TEXT, {"covariates": ("id",)}, "40 different values.*like an id"),
        (TEXT, {"covariates": ("past pey",)}, "Did you mean 'past pay'"),
        (TEXT, {"covariates": ("earn",)}, "as the outcome and as a covariate"),
        (TEXT, {"covariates": ("treat",)}, "as the treatment and as a covariate"),
        (TEXT, {"covariates": ("EARN",)}, "are one column"),
        (TEXT, {"covariates": ("âge", "âge")}, "twice as a covariate"),
        (csv(pd.concat([PLAIN, PLAIN.earn], axis=1)), {}, "columns 2 and 6 are both named 'earn'"),
        (csv().replace("p3,", "p3,Jr,"), {}, "line 5: 6 fields"),
        (csv() + "Source: a survey\n", {}, "line 42: 1 field,"),
        (csv().replace("p3,", '"p3,'), {}, "line 5: a quotation mark"),
        (csv(PLAIN.assign(z="a")).replace(",a\n", ',"a\n', 1), {}, "line 2: a quotation mark"),
        (csv().partition("\n")[0], {}, "no rows"),
        ("1,2,3\n4,5,6\n", {}, "no line of column names"),
        ("", {}, "is empty"),
        (b"\x00\x01\x02\xff" * 9 + b"binary" * 9, {}, "not text"),
        (gzip.compress(TEXT.encode())[:200], {}, "packed.*cut short"),
        (CLEAN.to_json(orient="records"), {}, "is JSON"),
        (CLEAN.to_html(), {}, "is a web page"),
        (CLEAN.to_pickle, {}, "is a Python pickle"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), {}, "is an HDF5 file"),
        (changed("âge", 7, "4\x000"), {}, r"line 9, column 'âge': '4\\x000'"),
        (
            csv(PLAIN.assign(x=["a\0", "a", "b", "b"] * 10)),
            {"covariates": ("x",)},
            "line 2.*control",
        ),
        (TEXT, {"sheet": "main"}, "has no sheets"),
        (TEXT, {"categorical": ("âg",)}, "is no covariate. Did you mean 'âge'"),
        (TEXT, {"missing": ("pay=9",)}, "'pay' is not a column in use"),
        (TEXT, {"id": "treat"}, "line 5, column 'treat': '0' repeats"),
        (
            "earn,treat,x\n" + "".join(f"{n},1,2,5\n" for n in range(9)),
            {"covariates": ("x",)},
            "4 fields",
        ),
        (CLEAN.to_parquet()[:900], {}, "Parquet.*cut short"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) and "\n" not in value else "",
)
def test_trouble_is_named(tmp_path, content, roles, message):
    with pytest.raises(matchboot.InputError, match=message):
        read(tmp_path, content, **roles)


def test_without_causaldata_the_error_gives_the_install_command(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(matchboot.InputError, match="pip install causaldata"):
        read_data("causaldata:cps_mixtape", ROLES)


def test_number_cells_prove_no_decimal_mark_for_text_cells():
    frame = CLEAN.astype(object)
    frame.loc[3, "earn"] = "6,124"
    with pytest.raises(matchboot.InputError, match="in '6,124' the mark may"):
        read_data(frame, ROLES)
    outcome = read_data(frame, ROLES._replace(decimal=",")).sample.outcome
    assert list(outcome) == [*CLEAN.earn[:3], 6.124, *CLEAN.earn[4:]]


def test_bands_are_categories_and_long_ids_stay_apart():
    frame = CLEAN.assign(
        band=["18-24", "25-64", "65+", "65+"] * 10, site=10**17 + np.arange(40) % 4
    )
    sample = read_data(frame, ROLES._replace(covariates=("band",), exact=("site",))).sample
    assert sample.names == ("band=25-64", "band=65+")
    assert list(sample.groups["site"]) == [0, 1, 2, 3] * 10
    days = read_data(frame.assign(earn=pd.to_timedelta(frame.earn, "D")), ROLES).sample.outcome
    assert days == pytest.approx(frame.earn)


def test_stata_labels_are_judged_column_by_column(tmp_path):
    codes = np.arange(40) % 4
    frame = pd.DataFrame(
        {"earn": CLEAN.earn, "treat": [-1, *CLEAN.treat[1:]], "a": codes, "b": codes, "c": codes}
    )
    labels = {
        "a": dict(enumerate("pqrs")),
        "b": dict(enumerate("pqr")),
        "c": dict(enumerate("pqrr")),
    }
    labels["treat"] = {-1: "n/a", 0: "control", 1: "treated"}
    frame.to_stata(tmp_path / "d.dta", value_labels=labels)
    data = read_data(
        tmp_path / "d.dta",
        ROLES._replace(
            covariates=("a", "b", "c"), treated="1", drop_missing=True, missing=("n/a",)
        ),
    )
    assert data.sample.names == ("a=q", "a=r", "a=s", "b", "c")
    assert (data.sample.n_treated, data.sample.n_control) == (20, 19)
    assert [note.subject for note in data.diagnostics if "count as numbers" in note.text] == [
        "b",
        "c",
    ]
