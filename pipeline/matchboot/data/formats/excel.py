"""Excel workbooks."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from matchboot.core.errors import InputError
from matchboot.data.non_data_rows import without_asides
from matchboot.data.table import HEADER_SEARCH, RawTable, Wanted, from_frame


def read(path: Path, wanted: Wanted, source: str) -> RawTable:
    """Read the sheet that has the wanted columns. The header is the row that holds their names."""
    has_unsure_formulas = _has_unsure_formulas(path, source)
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles, and of cells that may not be in use
        book, score = pd.ExcelFile(file), wanted.header_score()

        def cells(sheet: str, rows: int | None = None, book: pd.ExcelFile = book) -> pd.DataFrame:
            return book.parse(sheet, header=None, nrows=rows, dtype=object, keep_default_na=False)

        heads: dict[str, list[list[Any]]] = {
            str(sheet): cells(str(sheet), HEADER_SEARCH).to_numpy().tolist()
            for sheet in book.sheet_names
        }
        headers = {sheet: max(rows, key=score, default=[]) for sheet, rows in heads.items()}
        sheet = wanted.choose(headers, source, "sheet")
        source = f"{source}, sheet {sheet}"
        if not headers[sheet]:
            raise InputError(f"{source} is empty.")
        start = next(at for at, row in enumerate(heads[sheet]) if row is headers[sheet])
        whole = cells(sheet)
        used = wanted.in_use.find(whole.iloc[start].tolist(), source)
        if has_unsure_formulas:
            written = cells(sheet, book=pd.ExcelFile(file, engine_kwargs={"data_only": False}))
            for name, at in used.items():
                _check_results(written[at], whole[at], f"{source}, column {name!r}")
    body = whole.iloc[start + 1 :].set_axis(whole.iloc[start].tolist(), axis=1)
    body.index += 1
    is_filled = body.ne("")
    body = body[is_filled.any(axis=1)]
    table = from_frame(body, wanted, source)
    table.kind = "sheet"
    first = int(is_filled.any(axis=0).to_numpy().argmax())
    return without_asides(table, body.iloc[:, first], used, first)


def _has_unsure_formulas(path: Path, source: str) -> bool:
    """Whether it has formulas, and comes from a program that does not compute them."""
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        book = archive.read("xl/workbook.xml") if "xl/workbook.xml" in names else b""
        if not book or b"purl.oclc.org/ooxml" in book:
            kind = (
                "in Strict Open XML" if book else "a binary workbook, or another kind of document"
            )
            raise InputError(f"{source} is {kind}. Save it as an ordinary Excel workbook (.xlsx).")
        is_computed = b"calcPr" in book and b'fullCalcOnLoad="1"' not in book
        sheets = (archive.read(name) for name in names if name.startswith("xl/worksheets/"))
        return not is_computed and any(b"</f>" in sheet for sheet in sheets)


def _check_results(written: "pd.Series[Any]", values: "pd.Series[Any]", where: str) -> None:
    """Refuse formulas whose results are all left out, or are all the stand-in 0."""
    results = values.reindex(written.index[written.astype(str).str.startswith("=")], fill_value="")
    if len(results) and results.isin(["", 0]).all():
        raise InputError(
            f"{where}: row {results.index[0] + 1} has a formula with no stored result. Open the "
            "file in a spreadsheet program, let it recalculate, and save it."
        )
