"""Writing a ``Sheet`` as LaTeX, Markdown, HTML, CSV or plain text.

A table is laid out once, as a ``Sheet``, and each format has one function here. Every format
escapes what a user has written, so that a label stays text and is never read as markup. Monte Carlo
SEs and remarks on a value are written by matchboot alone, and need no escaping.
"""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import jinja2
import pandas as pd
from pylatexenc import latexencode
from tabulate import tabulate

from matchboot.core.errors import InputError, listing
from matchboot.core.text import columns, visible
from matchboot.reporting.paging import padding_in_points, pages_of, wrapped_to_fit
from matchboot.reporting.sheets import Heading, Sheet, SheetEntry
from matchboot.results.export import to_csv
from matchboot.results.formulas import Formulas, wrapped
from matchboot.results.names import ALPHA_WITH_BAR

_LATEX_NOTE_WIDTH = 70  # characters. LaTeX wraps no cell, so a long note would widen the table
_PAPER_NOTE_WIDTH = 84
# What follows a coverage that is too low or too high, and the value of an unfinished cell.
_OUTLINE_MARKS = {"low": "-", "high": "+", "open": "?"}

# What would end a Markdown cell, or start a tag or a link, and how mathematics can spell it.
_MARKDOWN_MATH_ESCAPES = str.maketrans(
    {"|": r"\vert{}", "<": r"\lt{}", ">": r"\gt{}", "[": r"\lbrack{}", "]": r"\rbrack{}"}
)


def _latex_encoder() -> latexencode.UnicodeToLatexEncoder:
    """Return what escapes text for LaTeX, using only macros that need no package.

    Half of pylatexenc's macros need packages that a user's paper may not load. A character with
    no safe macro is spelled as its code point.
    """
    latin = range(0x180)
    greek = range(0x391, 0x3CA)
    punctuation = map(ord, "\u2013\u2014\u2019\u2212\u2264\u2265")  # dashes, ', minus, <= and >=
    safe = {*latin, *greek, *punctuation} - set(map(ord, "«»ÐÞðþĄąĐđĘęĮįŉŊŋŲų"))
    builtin = latexencode.get_builtin_uni2latex_dict()
    macros = {code: macro for code, macro in builtin.items() if code in safe}
    macros |= str.maketrans(
        {
            "[": "{[}",
            "]": "{]}",
            "*": "{*}",
            "|": r"\textbar",
            "`": r"\textasciigrave",
            "<": r"\textless",
            ">": r"\textgreater",
            '"': r"\texttt{\char34}",
            ALPHA_WITH_BAR: r"$\bar\alpha$",
        }
    )
    return latexencode.UnicodeToLatexEncoder(
        conversion_rules=[latexencode.UnicodeToLatexConversionRule(latexencode.RULE_DICT, macros)],
        replacement_latex_protection="braces-after-macro",
        unknown_char_policy=lambda character: f"U+{ord(character):04X}",
        unknown_char_warning=False,
    )


_LATEX_ENCODER = _latex_encoder()


def templates(formulas: Formulas) -> jinja2.Environment:
    """Return the HTML templates. They escape every text, and write formulas in plain characters."""

    def finalize(value: object) -> object:
        # Finished markup, such as a macro returns, is of a subclass of str and must stay as it is.
        return visible(formulas.as_text(value)) if type(value) is str else value

    return jinja2.Environment(
        finalize=finalize,
        loader=jinja2.PackageLoader("matchboot.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def to_html(sheets: Sequence[Sheet]) -> str:
    """Write a page with the tables alone."""
    return templates(sheets[0].formulas).get_template("one_table.html").render(sheets=sheets)


def to_latex(sheet: Sheet) -> str:
    """Write a table for the booktabs package.

    A table for a paper carries its title. If it is long, it is cut into parts that each repeat the
    headings, so that a page can break between them. That needs no further package.
    """
    comment = f"% {_latex_text(sheet, sheet.title)}\n"
    if not sheet.is_for_paper:
        return f"{comment}{_tabular(sheet)}\n"
    sheet = wrapped_to_fit(sheet)
    opening = (
        rf"{{\footnotesize\setlength{{\tabcolsep}}{{{padding_in_points(sheet):.1f}pt}}\noindent"
    )
    parts = [f"{opening}\n{_tabular(part)}}}\n" for part in pages_of(sheet)]
    return comment + "\n\\medskip\n\n".join(parts)


def _tabular(sheet: Sheet) -> str:
    """Write a ``tabular``, with MCSEs and failures under the values."""
    n_columns = len(sheet.header[-1])
    alignments = "l" * sheet.n_text_columns + "r" * (n_columns - sheet.n_text_columns)

    def across(latex: str) -> str:
        return _latex_line([f"\\multicolumn{{{n_columns}}}{{l}}{latex}"])

    lines = [f"\\begin{{tabular}}{{{alignments}}}"]
    if sheet.is_for_paper:
        for title in wrapped(sheet.title, _LATEX_NOTE_WIDTH):
            lines.append(across(f"{{{_latex_text(sheet, title)}}}"))
    lines.append(r"\toprule")
    for headings in sheet.header[:-1]:
        lines += _latex_spanners(sheet, headings)
    lines.append(_latex_line([_latex_text(sheet, heading.text) for heading in sheet.header[-1]]))
    lines.append(r"\midrule")
    for index, row in enumerate(sheet.rows):
        if index in sheet.rules:
            lines.append(r"\midrule")
        if len(row) < n_columns:  # a subheading
            lines.append(across(f"{{\\itshape {_latex_text(sheet, row[0].text)}}}"))
        else:
            lines += _latex_row(sheet, row)
    lines.append(r"\bottomrule")
    width = _PAPER_NOTE_WIDTH if sheet.is_for_paper else _LATEX_NOTE_WIDTH
    for note in wrapped(" ".join(sheet.notes), width):
        lines.append(across(_scriptsize(_latex_text(sheet, note))))
    lines.append(r"\end{tabular}")
    return "\n".join(lines)


def _latex_spanners(sheet: Sheet, headings: list[Heading]) -> list[str]:
    """Return a line of headings that span columns, and a line with the rules under them."""
    cells = []
    rules = []
    first_column = 1
    for text, span in headings:
        cells.append(f"\\multicolumn{{{span}}}{{c}}{{{_latex_text(sheet, text)}}}")
        if text:
            rules.append(f"\\cmidrule(lr){{{first_column}-{first_column + span - 1}}}")
        first_column += span
    return [_latex_line(cells), "".join(rules)]


def _latex_row(sheet: Sheet, row: list[SheetEntry]) -> list[str]:
    """Return the line of a row's values, and lines for its MCSEs and remarks if it has any."""
    texts = []
    for column, entry in enumerate(row):
        text = _latex_text(sheet, _marked_if_unfinished(entry))
        if column >= sheet.n_text_columns:
            text = re.sub(r"(?<!\S)-(?=\d)", "$-$", text)  # a minus sign, and not a hyphen
        texts.append(text)
    lines = [_latex_line(texts)]

    mcses = [_bracketed_mcse(entry) for entry in row]
    remarks = [entry.remark for entry in row]
    for notes in (mcses, remarks):
        if any(notes):
            lines.append(_latex_line([_scriptsize(note) if note else "" for note in notes]))
    return lines


def _latex_line(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _scriptsize(latex: str) -> str:
    return f"{{\\scriptsize {latex}}}"


def _latex_text(sheet: Sheet, text: str) -> str:
    """Escape a text, but for the workflow's formulas, which are LaTeX already."""
    return sheet.formulas.apply(text, _escape_latex, str)


def _escape_latex(text: str) -> str:
    latex = str(_LATEX_ENCODER.unicode_to_latex(_one_line(text)))
    return re.sub("-(?=-)", "-{}", latex)  # Two hyphens would be set as one dash.


def _one_line(text: str) -> str:
    return visible(re.sub(r"\s+", " ", text))


def _marked_if_unfinished(entry: SheetEntry) -> str:
    return f"{entry.text}?" if entry.mark == "open" else entry.text


def _bracketed_mcse(entry: SheetEntry) -> str:
    return f"({entry.mcse})" if entry.mcse else ""


def _inline(entry: SheetEntry) -> str:
    """Write an entry's value, MCSE and remark on one line."""
    pieces = [_marked_if_unfinished(entry), _bracketed_mcse(entry), entry.remark]
    return " ".join(filter(None, pieces))


def to_markdown(sheet: Sheet) -> str:
    """Write a pipe table. It has one row of headings, so those above a column are joined."""

    def escape(text: str) -> str:
        return sheet.formulas.apply(text, _escape_markdown, _escape_markdown_math)

    levels = [_heading_of_each_column(headings, repeat=True) for headings in sheet.header]
    header = [" ".join(filter(None, words)) for words in zip(*levels, strict=True)]
    table = tabulate(
        [[escape(_inline(entry)) for entry in row] for row in sheet.rows],
        [escape(heading) for heading in header],
        "pipe",
        disable_numparse=True,
        colglobalalign="right",
        colalign=["left"] * sheet.n_text_columns,
    )
    paragraphs = [escape(sheet.title), table, escape(" ".join(sheet.notes))]
    return "\n\n".join(filter(None, paragraphs)) + "\n"


def _escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$#!])", r"\\\1", _one_line(text))


def _escape_markdown_math(formula: str) -> str:
    return formula.replace("\\|", r"\Vert{}").translate(_MARKDOWN_MATH_ESCAPES)


def to_text(sheet: Sheet) -> str:
    """Write the table for a terminal."""

    def plain(text: str) -> str:
        return _one_line(sheet.formulas.as_text(text))

    rows = []
    for headings in sheet.header:
        rows.append([plain(text) for text in _heading_of_each_column(headings, repeat=False)])
    for row in sheet.rows:
        rows.append([plain(_inline(entry)) for entry in row])
    table = columns(rows, left=sheet.n_text_columns)
    return "\n".join([plain(sheet.title), table, *map(plain, sheet.notes)])


def to_outline(sheet: Sheet) -> str:
    """Write only the values and their marks, narrowly, for a terminal.

    The first column's label heads a group of rows. The other labels are indented under it.
    """
    n_text = sheet.n_text_columns
    rows = []
    for headings in sheet.header:
        texts = _heading_of_each_column(headings, repeat=False)[n_text:]
        rows.append(["", *(f"{text} " for text in texts)])  # the space stands above the marks
    for row in sheet.rows:
        group, *labels = (entry.text for entry in row[:n_text])
        name = ", ".join(filter(None, labels))
        values = [entry.text + _OUTLINE_MARKS.get(entry.mark, " ") for entry in row[n_text:]]
        if group and name:
            rows.append([group])
        rows.append([f"  {name}" if name else group, *values])
    return columns([[sheet.formulas.as_text(text) for text in row] for row in rows])


def _heading_of_each_column(headings: list[Heading], *, repeat: bool) -> list[str]:
    """Return a text for each column.

    With ``repeat``, a heading is written in every column that it spans, and else only in the first.
    """
    texts = []
    for text, span in headings:
        filler = text if repeat else ""
        texts += [text] + [filler] * (span - 1)
    return texts


def _as_one_csv(sheets: Sequence[Sheet]) -> str:
    """Stack several tables and then their notes. A first column names the table of each row.

    A single table is written as plain data, with neither that column nor its notes.
    """
    if len(sheets) == 1:
        return to_csv(sheets[0].frame)
    frames = {sheet.name: sheet.frame.convert_dtypes() for sheet in sheets}
    frames["notes"] = pd.DataFrame({"note": [note for sheet in sheets for note in sheet.notes]})
    return to_csv(pd.concat(frames, names=["table"]).reset_index("table"))


_WRITERS: dict[str, Callable[[Sequence[Sheet]], str]] = {
    ".tex": lambda sheets: "\n\\bigskip\n\n".join(map(to_latex, sheets)),
    ".csv": _as_one_csv,
    ".md": lambda sheets: "\n".join(map(to_markdown, sheets)),
    ".html": to_html,
}


def writer_for(file: str, option: str = "--out") -> Callable[[Sequence[Sheet]], str]:
    """Return the function that writes tables in the format of a file's suffix.

    ``option`` is the flag with which the user named the file, for the message of an error.
    """
    suffix = Path(file).suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(f"{option} {file}: give a name that ends in one of {listing(_WRITERS)}.")
    return _WRITERS[suffix]
