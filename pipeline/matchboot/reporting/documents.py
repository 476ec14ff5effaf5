"""A document of text, tables and figures, as a web page or for Word.

The report of ``estimate`` is a list of blocks, so that both formats get the same content. In
either format, a user's text stays text and is never read as markup.
"""

import base64
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from matchboot.core.errors import InputError
from matchboot.core.text import visible
from matchboot.reporting.formats import templates
from matchboot.reporting.sheets import Heading, Sheet
from matchboot.results.formulas import Formulas
from matchboot.store.folder import PathLike

_SIDE_MARGIN = 0.8  # inches
_PAGE_WIDTH = 6.9  # inches, within the margins
_PAGE_HEIGHT = 8.6
_CELL_PADDING = 0.16  # inches that Word leaves beside a cell's text
_MAX_TITLE_CHARACTERS = 250  # python-docx refuses a document property of over 255
_PARAGRAPH_STYLES = {"heading": "Heading 1", "item": "List Bullet"}

_SMALL_POINTS = 8  # the size of code, and of a table's notes
_MIN_TABLE_POINTS = 7
_MAX_TABLE_POINTS = 9
# The font size, in points, at which a character is one inch wide. An inch has 72 points, and a
# character's width is about 0.6 of the font size.
_POINTS_PER_CHARACTER_INCH = 120
_BOLD_STRETCH = 1.25  # how much wider a heading's characters are
# The most characters that a word may claim for its column. Word breaks a longer word.
_MAX_WORD_BESIDE_NUMBERS = 26  # in a table with a single column of text
_MAX_WORD = 19


class DocumentBlock(NamedTuple):
    """A heading, a paragraph, an item of a list, code, a table, or a figure with its caption."""

    kind: Literal["heading", "paragraph", "item", "code", "table", "figure"]
    text: str = ""
    content: Any = None  # a table's ``Sheet``, or a figure's bytes as a PNG file


def check_document_name(path: PathLike) -> None:
    """Refuse a file name whose suffix stands for neither format."""
    if Path(path).suffix.lower() not in (".html", ".docx"):
        raise InputError(f"--report {path}: give a name that ends in .html or .docx.")


def document_bytes(title: str, blocks: Sequence[DocumentBlock], path: PathLike) -> bytes:
    """Return the document in the format that the suffix of ``path`` stands for."""
    check_document_name(path)
    if Path(path).suffix.lower() == ".docx":
        return _word_document(title, blocks)
    page = templates(Formulas()).get_template("document.html")
    return page.render(title=title, blocks=blocks, encoded=base64.b64encode).encode()


def _word_document(title: str, blocks: Sequence[DocumentBlock]) -> bytes:
    import docx  # slow to import
    from docx.shared import Inches, Pt

    document = docx.Document()
    properties = document.core_properties
    properties.title = visible(title)[:_MAX_TITLE_CHARACTERS]
    properties.author = ""  # python-docx would name itself here, and in the comments
    properties.comments = ""
    section = document.sections[0]
    section.left_margin = Inches(_SIDE_MARGIN)
    section.right_margin = Inches(_SIDE_MARGIN)

    document.add_heading(visible(title), 0)
    for block in blocks:
        if block.kind == "table":
            _add_table(document, block.content)
        elif block.kind == "figure":
            _add_figure(document, block.content, caption=block.text)
        elif block.kind == "code":
            font = document.add_paragraph().add_run(visible(block.text)).font
            font.name = "Courier New"
            font.size = Pt(_SMALL_POINTS)
        else:
            document.add_paragraph(visible(block.text), _PARAGRAPH_STYLES.get(block.kind))
    file = io.BytesIO()
    document.save(file)
    return file.getvalue()


def _add_figure(document: Any, png: bytes, caption: str) -> None:
    """Add a picture, shrunk to fit the page if need be, with its caption under it."""
    from docx.shared import Inches

    picture = document.add_picture(io.BytesIO(png))
    picture._inline.docPr.set("descr", visible(caption))  # its text for a screen reader
    scale = min(Inches(_PAGE_WIDTH) / picture.width, Inches(_PAGE_HEIGHT) / picture.height, 1)
    picture.width = int(picture.width * scale)
    picture.height = int(picture.height * scale)
    document.paragraphs[-1].paragraph_format.keep_with_next = True
    document.add_paragraph(visible(caption), "Caption")


def _add_table(document: Any, sheet: Sheet) -> None:
    """Add a table that fills the page's width, in the largest type that fits."""
    from docx.shared import Inches, Pt

    caption = document.add_paragraph(visible(sheet.title), "Caption")
    caption.paragraph_format.keep_with_next = True

    n_columns = len(sheet.header[-1])
    table = document.add_table(0, n_columns, "Table Grid")
    table.autofit = False
    widths = [_characters_needed(sheet, column) for column in range(n_columns)]
    character_inches = max(_PAGE_WIDTH - _CELL_PADDING * n_columns, 1) / sum(widths)
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Inches(_CELL_PADDING + character_inches * width)
    half_points = int(2 * character_inches * _POINTS_PER_CHARACTER_INCH)  # Word's unit of size
    font_size = Pt(min(_MAX_TABLE_POINTS, max(half_points / 2, _MIN_TABLE_POINTS)))

    for headings in sheet.header:
        _add_row(table, headings, sheet.n_text_columns, font_size, is_header=True)
    for row in sheet.rows:
        texts = [Heading(entry.text) for entry in row]
        _add_row(table, texts, sheet.n_text_columns, font_size, is_header=False)
    notes = document.add_paragraph().add_run(visible(" ".join(sheet.notes)))
    notes.font.size = Pt(_SMALL_POINTS)


def _characters_needed(sheet: Sheet, column: int) -> float:
    """Return the characters in the longest piece of a column that should stay on one line.

    Such a piece is a whole entry in a column of numbers, and a word anywhere else.
    """
    limit = _MAX_WORD_BESIDE_NUMBERS if sheet.n_text_columns == 1 else _MAX_WORD
    heading = sheet.header[-1][column].text
    widths = [min(len(word), limit) * _BOLD_STRETCH for word in heading.split()]
    for row in sheet.rows:
        text = row[column].text
        pieces = text.split() if column < sheet.n_text_columns else [text]
        widths += [min(len(piece), limit) for piece in pieces]
        if column == 0:  # A row's name should take about two lines at most.
            widths.append(min(len(text) / 2, _MAX_WORD))
    return max(widths, default=0) + 0.5


def _add_row(
    table: Any, texts: Sequence[Heading], n_text_columns: int, font_size: int, *, is_header: bool
) -> None:
    """Add a row to a Word table. Each of the ``texts`` spans one or more columns."""
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement

    row = table.add_row()
    cells = row.cells
    if is_header:  # Word then repeats the row on every page. python-docx has no option for that
        row._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
    column = 0
    for text, span in texts:
        cell = cells[column]
        if span > 1:
            cell = cell.merge(cells[column + span - 1])
        paragraph = cell.paragraphs[0]
        run = paragraph.add_run(visible(text))
        run.font.size = font_size
        run.bold = is_header
        paragraph.paragraph_format.keep_with_next = is_header
        if column >= n_text_columns:
            alignment = WD_ALIGN_PARAGRAPH.CENTER if span > 1 else WD_ALIGN_PARAGRAPH.RIGHT
            paragraph.alignment = alignment
        column += span
