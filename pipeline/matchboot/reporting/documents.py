"""A document of text, tables and figures, as a web page or for Word. Users' text stays text."""

import base64
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from matchboot.core.errors import InputError
from matchboot.core.text import visible
from matchboot.reporting.formats import templates
from matchboot.reporting.sheets import Sheet
from matchboot.results.formulas import Formulas
from matchboot.store.folder import PathLike

_PAGE_WIDTH, _PAGE_HEIGHT = 6.9, 8.6  # inches, within the margins
_PADDING = 0.16  # inches, that Word leaves beside a cell's text


class DocumentBlock(NamedTuple):
    """A heading, a paragraph, an item of a list, code, a table, or a figure with its caption."""

    kind: Literal["heading", "paragraph", "item", "code", "table", "figure"]
    text: str = ""
    content: Any = None  # a ``Sheet``, or a PNG file's bytes


def check_document(path: PathLike) -> None:
    """Refuse a name that stands for no format."""
    if Path(path).suffix.lower() not in (".html", ".docx"):
        raise InputError(f"--report {path}: give a name that ends in .html or .docx.")


def written(title: str, blocks: Sequence[DocumentBlock], path: PathLike) -> bytes:
    """Return the document in the format of a file's suffix."""
    check_document(path)
    if Path(path).suffix.lower() == ".docx":
        return _for_word(title, blocks)
    page = templates(Formulas()).get_template("document.html")
    return page.render(title=title, blocks=blocks, encoded=base64.b64encode).encode()


def _for_word(title: str, blocks: Sequence[DocumentBlock]) -> bytes:
    import docx  # slow to import
    from docx.shared import Inches, Pt

    document = docx.Document()
    properties, section = document.core_properties, document.sections[0]
    properties.title, properties.author, properties.comments = visible(title)[:250], "", ""
    section.left_margin = section.right_margin = Inches(0.8)
    document.add_heading(visible(title), 0)
    for kind, text, content in blocks:
        if kind == "table":
            _add_table(document, content)
        elif kind == "figure":
            picture = document.add_picture(io.BytesIO(content))
            shrink = min(
                Inches(_PAGE_WIDTH) / picture.width, Inches(_PAGE_HEIGHT) / picture.height, 1
            )
            picture.width, picture.height = (
                int(picture.width * shrink),
                int(picture.height * shrink),
            )
            document.paragraphs[-1].paragraph_format.keep_with_next = True
            document.add_paragraph(visible(text), "Caption")
        elif kind == "code":
            font = document.add_paragraph().add_run(visible(text)).font
            font.name, font.size = "Courier New", Pt(8)
        else:
            style = {"heading": "Heading 1", "item": "List Bullet"}.get(kind)
            document.add_paragraph(visible(text), style)
    document.save(file := io.BytesIO())
    return file.getvalue()


def _add_table(document: Any, sheet: Sheet) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.shared import Inches, Pt

    document.add_paragraph(visible(sheet.title), "Caption").paragraph_format.keep_with_next = True
    rows: list[Sequence[tuple[str, int]]] = [
        *sheet.header,
        *([(entry.text, 1) for entry in row] for row in sheet.rows),
    ]
    table = document.add_table(0, len(sheet.header[-1]), "Table Grid")
    table.autofit = False
    longest = [  # of a number, or of a word in any other cell
        max(
            min(len(word), 26 if sheet.n_text_columns == 1 else 19) * (1 if place else 1.25) + 0.5
            for place, row in enumerate(rows[len(sheet.header) - 1 :])
            for word in (
                [row[at][0]] if place and at >= sheet.n_text_columns else row[at][0].split() or [""]
            )
        )
        for at in range(len(table.columns))
    ]
    letter = max(_PAGE_WIDTH - _PADDING * len(longest), 1) / sum(longest)
    for column, width in zip(table.columns, longest, strict=True):
        column.width = Inches(_PADDING + letter * width)
    size = Pt(min(9, max(int(2 * letter * 120) / 2, 7)))
    for place, entries in enumerate(rows):
        cells, at, is_head = (row := table.add_row()).cells, 0, place < len(sheet.header)
        if is_head:  # repeat it on every page
            row._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
        for text, span in entries:
            paragraph = (
                cells[at].merge(cells[at + span - 1]) if span > 1 else cells[at]
            ).paragraphs[0]
            run = paragraph.add_run(visible(text))
            run.font.size, run.bold = size, is_head
            paragraph.paragraph_format.keep_with_next = is_head
            if at >= sheet.n_text_columns:
                paragraph.alignment = (
                    WD_ALIGN_PARAGRAPH.CENTER if span > 1 else WD_ALIGN_PARAGRAPH.RIGHT
                )
            at += span
    document.add_paragraph().add_run(visible(" ".join(sheet.notes))).font.size = Pt(8)
