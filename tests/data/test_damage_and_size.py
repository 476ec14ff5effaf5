"""Damaged text gives a result or an InputError, and input beyond a limit is refused."""

import contextlib
import csv
import gzip
import io
import re
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import matchboot
from matchboot import InputError
from matchboot.core import limits
from matchboot.data import numbers
from matchboot.data.roles import Roles
from matchboot.data.sample import open_table, read_data
from support import ROOT

ROLES = Roles("y", ("x", "g", "day"), "t", drop_missing=True)
FRAME = pd.DataFrame(
    {
        "id": [f"p{i}" for i in range(30)],
        "y": np.arange(30) * 1.25,
        "t": np.arange(30) % 2,
        "x": np.arange(30) * 700 % 1900,
        "g": ["a", "b, c", 'd "e"'] * 10,
        "day": pd.date_range("2020-01-05", periods=30),
        "note": ["two\nlines", ""] * 15,
    }
)
PIECES = [*'"\n\r,;\t #.-e9\0\x1a\xa0é', '""', "NA", "Mean", "1e999", "\ufeff", "\u2028"]
DAMAGE = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.integers(0, 4),
        st.sampled_from([piece.encode() for piece in PIECES]) | st.binary(max_size=4),
    ),
    max_size=5,
)


@settings(max_examples=150)
@given(damage=DAMAGE, separator=st.sampled_from(",;\t"))
def test_a_damaged_file_is_refused_or_each_row_is_what_its_line_holds(
    tmp_path_factory, damage, separator
):
    header, _, body = FRAME.to_csv(index=False, sep=separator).encode().partition(b"\n")
    content = bytearray(body)
    for share, lost, piece in damage:
        at = int(share * len(content))
        content[at : at + lost] = piece
    (path := tmp_path_factory.getbasetemp() / "damaged.csv").write_bytes(header + b"\n" + content)
    try:
        table = open_table(path, ROLES.wanted)
    except InputError:
        return
    text = content.decode("cp1252" if table.notes else "utf-8")
    lines = io.StringIO(text, newline=None).readlines()
    for line, cell in zip(table.places, table.columns["y"], strict=True):
        row = next(csv.reader(lines[line - 2 :], delimiter=separator))
        assert row[1].strip(' "').split() == cell.strip(' "').split()
    assert len(table.places) >= len(FRAME) - 2 * len(damage)
    with contextlib.suppress(InputError):
        assert np.isfinite(read_data(path, ROLES).sample.covariates).all()


@given(
    cells=st.lists(
        st.sampled_from([*"0179.NA-", "", "", "NA", "NB", "12", "-3", "2.5", "2,5", "0x1F", None]),
        max_size=6,
    ),
    filler=st.sampled_from(["1", "1.5", "1,5"]),
    kind=st.sampled_from([pa.string(), pa.large_string()]),
)
@settings(max_examples=200)
def test_the_quick_reading_of_numbers_is_pythons(cells, filler, kind):
    cells, mark = [filler] * numbers._FIRST_CELLS + cells, filler[1:2]
    found = numbers._bare_numbers(pa.chunked_array([cells[:-2], cells[-2:]], kind))
    form = rf"-?\d+([{mark}]\d+)?" if mark else r"-?\d+"
    cells = [None if cell in ("", "NA", ".") else cell for cell in cells]
    if all(cell is None or re.fullmatch(form, cell) for cell in cells):
        expected = [float((cell or "nan").replace(",", ".")) for cell in cells]
        assert np.array_equal(found[0], expected, equal_nan=True)
    else:
        assert found is None


@pytest.mark.parametrize("limit", [{"UNITS": 29}, {"VALUES": 149}])
def test_too_many_rows_or_values_are_refused_in_every_format(tmp_path, monkeypatch, limit):
    FRAME.to_csv(tmp_path / "d.csv")
    FRAME.to_parquet(tmp_path / "d.parquet")
    FRAME.to_feather(tmp_path / "d.feather")
    FRAME.to_excel(tmp_path / "d.xlsx")
    FRAME.to_stata(tmp_path / "d.dta")
    pyreadstat.write_xport(FRAME, str(tmp_path / "d.xpt"))
    monkeypatch.setattr(limits, *limit.copy().popitem())
    for data in (FRAME, *tmp_path.iterdir()):
        with pytest.raises(InputError, match="30 rows or more"):
            read_data(data, ROLES)


def test_too_many_bytes_are_refused_while_unpacking(tmp_path, monkeypatch):
    (path := tmp_path / "d.gz").write_bytes(gzip.compress(bytes(10_000_000)))
    with monkeypatch.context() as patch:
        patch.setattr(limits, "DATA_BYTES", 10**6)
        with pytest.raises(InputError, match="over 1,000,000 bytes"):
            read_data(path, ROLES)
    with (path := tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(limits.DATA_BYTES + 1)
    with pytest.raises(InputError, match="over 4,000,000,000 bytes"):
        read_data(path, ROLES)


def test_an_endless_line_and_an_archive_of_several_files_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "LINE_BYTES", 1000)
    (path := tmp_path / "d.csv").write_text(FRAME.to_csv() + "1" * 5_000_000, encoding="utf-8")
    with pytest.raises(InputError, match="a line of over 1,000 characters"):
        read_data(path, ROLES)
    with zipfile.ZipFile(tmp_path / "d.zip", "w") as archive:
        archive.writestr("one.csv", ""), archive.writestr("two.csv", "")
    with pytest.raises(InputError, match=r"2 files \(one.csv, two.csv\)"):
        read_data(tmp_path / "d.zip", ROLES)


def test_ties_that_make_too_many_links_are_refused_and_the_weights_remain():
    rows = np.arange(30_000)
    frame = pd.DataFrame({"y": rows % 7, "t": rows % 2, "x": rows // 2 % 2})
    result = matchboot.estimate(
        frame, outcome="y", treatment="t", covariates="x", estimator="nearest(correction=none)"
    )
    with pytest.raises(InputError, match="Ties make 112,500,000 links"):
        result.matches()
    assert result.weights.to_numpy() == pytest.approx(1)


def test_the_manuals_table_has_every_limit():
    table = (ROOT / "docs/workflows.md").read_text(encoding="utf-8").partition("## Limits")[2]
    for name, value in vars(limits).items():
        if name.isupper():
            sizes = (f"{value / 1e9:g} GB", f"{value / 1e6:g} MB")
            assert any(
                f" {word}" in table for word in (sizes if "BYTES" in name else [f"{value:,}"])
            )
