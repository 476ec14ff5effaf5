"""Excel workbooks."""

import warnings
from typing import Any

import pandas as pd

from matchboot.core.errors import InputError
from matchboot.data.asides import without_asides
from matchboot.data.content import Content
from matchboot.data.table import HEADER_SEARCH, Table, Wanted, from_frame


def read(content: Content, wanted: Wanted) -> Table:
    """Read the sheet that has the wanted columns. The header is the row that holds their names."""
    with content.as_file() as path, path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles, and of cells that may not be in use
        book, score = pd.ExcelFile(file), wanted.header_score()

        def cells(sheet: str, rows: int | None = None) -> pd.DataFrame:
            return book.parse(sheet, header=None, nrows=rows, dtype=object, keep_default_na=False)

        heads: dict[str, list[list[Any]]] = {
            str(sheet): cells(str(sheet), HEADER_SEARCH).to_numpy().tolist()
            for sheet in book.sheet_names
        }
        headers = {sheet: max(rows, key=score, default=[]) for sheet, rows in heads.items()}
        sheet = wanted.choose(headers, content.source, "sheet")
        source = f"{content.source}, sheet {sheet}"
        if not headers[sheet]:
            raise InputError(f"{source} is empty.")
        start = next(at for at, row in enumerate(heads[sheet]) if row is headers[sheet])
        whole = cells(sheet)
    body = whole.iloc[start + 1 :].set_axis(whole.iloc[start].tolist(), axis=1)
    body.index += 1
    is_filled = body.ne("")
    body = body[is_filled.any(axis=1)]
    table = from_frame(body, wanted, source)
    table.kind = "sheet"
    first = int(is_filled.any(axis=0).to_numpy().argmax())
    is_in_use = first in wanted._replace(everything=False).find(list(body.columns), source).values()
    return without_asides(table, body.iloc[:, first], is_in_use=is_in_use)
