"""Reading Excel workbooks."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from matchboot.core.errors import InputError
from matchboot.data.non_data_rows import without_non_data_rows
from matchboot.data.table import RawTable, from_frame
from matchboot.data.wanted import HEADER_SEARCH, Wanted

_WORKBOOK = "xl/workbook.xml"


def read(path: Path, wanted: Wanted, source: str) -> RawTable:
    """Read the sheet that has the wanted columns. The header is the row that holds their names."""
    may_lack_results = _may_lack_results(path, source)
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they concern styles, or cells that may not be in use
        book = pd.ExcelFile(file)
        sheet, header_row = _find_header(book, wanted, source)
        source = f"{source}, sheet {sheet}"
        cells = _cells(book, sheet)
        header = cells.iloc[header_row].tolist()
        positions = wanted.in_use.positions(header, source)
        if may_lack_results:
            formulas = _cells(pd.ExcelFile(file, engine_kwargs={"data_only": False}), sheet)
            for name, position in positions.items():
                _check_results(formulas[position], cells[position], f"{source}, column {name!r}")
    body = cells.iloc[header_row + 1 :].set_axis(header, axis=1)
    body.index += 1  # Excel counts rows from 1
    is_filled = body.ne("")
    body = body[is_filled.any(axis=1)]
    table = from_frame(body, wanted, source)
    table.kind = "sheet"
    first_position = int(is_filled.any(axis=0).to_numpy().argmax())
    return without_non_data_rows(table, body.iloc[:, first_position], positions, first_position)


def _cells(book: pd.ExcelFile, sheet: str, n_rows: int | None = None) -> pd.DataFrame:
    """Return a sheet's cells as they are stored, with "" for a blank."""
    return book.parse(sheet, header=None, nrows=n_rows, dtype=object, keep_default_na=False)


def _find_header(book: pd.ExcelFile, wanted: Wanted, source: str) -> tuple[str, int]:
    """Return the sheet to read, and the row of its header, counted from 0."""
    score = wanted.header_scorer()
    header_rows = {}
    headers: dict[str, list[Any]] = {}
    for sheet in map(str, book.sheet_names):
        top_rows = _cells(book, sheet, HEADER_SEARCH).to_numpy().tolist()
        headers[sheet] = []
        if top_rows:
            scores = [score(row) for row in top_rows]
            header_rows[sheet] = scores.index(max(scores))
            headers[sheet] = top_rows[header_rows[sheet]]
    sheet = wanted.choose_sheet(headers, source, "sheet")
    if not headers[sheet]:
        raise InputError(f"{source}, sheet {sheet} is empty.")
    return sheet, header_rows[sheet]


def _may_lack_results(path: Path, source: str) -> bool:
    """Whether a workbook has formulas, and comes from a program that does not compute them."""
    if not zipfile.is_zipfile(path):  # it has the old format, .xls
        return False
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
        workbook = archive.read(_WORKBOOK) if _WORKBOOK in members else b""
        _check_ordinary(workbook, source)
        if b"calcPr" in workbook and b'fullCalcOnLoad="1"' not in workbook:  # it was computed
            return False
        sheets = [member for member in members if member.startswith("xl/worksheets/")]
        return any(b"</f>" in archive.read(sheet) for sheet in sheets)


def _check_ordinary(workbook: bytes, source: str) -> None:
    """Refuse a document unless its description, the XML in ``workbook``, is of the usual kind."""
    if not workbook:
        kind = "a binary workbook, or another kind of document"
    elif b"purl.oclc.org/ooxml" in workbook:
        kind = "in Strict Open XML"
    else:
        return
    raise InputError(f"{source} is {kind}. Save it as an ordinary Excel workbook (.xlsx).")


def _check_results(formulas: "pd.Series[Any]", values: "pd.Series[Any]", where: str) -> None:
    """Refuse a column in which every formula's result is left out, or is the stand-in 0."""
    formula_rows = formulas.index[formulas.astype(str).str.startswith("=")]
    results = values.reindex(formula_rows, fill_value="")
    if len(results) and results.isin(["", 0]).all():
        raise InputError(
            f"{where}: row {results.index[0] + 1} has a formula with no stored result. Open the "
            "file in a spreadsheet program, let it recalculate, and save it."
        )
