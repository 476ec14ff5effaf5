"""A table as LaTeX, Markdown, HTML, CSV or plain text. In each, users' text stays text."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import jinja2
import pandas as pd
from pylatexenc import latexencode
from tabulate import tabulate

from matchboot.core.errors import InputError, listing
from matchboot.core.text import columns, visible
from matchboot.reporting.sheets import Sheet, SheetEntry
from matchboot.results.export import to_csv
from matchboot.results.formulas import Formulas, wrapped
from matchboot.results.names import ALPHA_WITH_BAR

# Half of the library's macros need packages that a user's paper may not load. These do not.
_SETS = {*range(0x180), *range(0x391, 0x3CA), 0x2013, 0x2014, 0x2019, 0x2212, 0x2264, 0x2265}
_SETS -= set(map(ord, "«»ÐÞðþĄąĐđĘęĮįŉŊŋŲų"))
_MACROS = {k: v for k, v in latexencode.get_builtin_uni2latex_dict().items() if k in _SETS}
_MACROS |= str.maketrans(
    {"[": "{[}", "]": "{]}", "*": "{*}", "|": r"\textbar", "`": r"\textasciigrave"}
    | {
        "<": r"\textless",
        ">": r"\textgreater",
        '"': r"\texttt{\char34}",
        ALPHA_WITH_BAR: r"$\bar\alpha$",
    }
)
_LATEX = latexencode.UnicodeToLatexEncoder(
    conversion_rules=[latexencode.UnicodeToLatexConversionRule(latexencode.RULE_DICT, _MACROS)],
    replacement_latex_protection="braces-after-macro",
    unknown_char_policy=lambda character: f"U+{ord(character):04X}",
    unknown_char_warning=False,
)
_MARKS = {"low": "-", "high": "+", "open": "?"}
_NOTE_WIDTH = 70


def templates(formulas: Formulas) -> jinja2.Environment:
    """Return the HTML templates."""
    return jinja2.Environment(
        finalize=lambda value: visible(formulas.as_text(value)) if type(value) is str else value,
        loader=jinja2.PackageLoader("matchboot.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def to_html(*sheets: Sheet) -> str:
    """Write a page with the tables alone."""
    return templates(sheets[0].formulas).get_template("one_table.html").render(sheets=sheets)


def to_latex(sheet: Sheet) -> str:
    """Write a ``tabular`` for the booktabs package, with MCSEs and failures under the values."""
    width = len(sheet.header[-1])

    def latex(text: str) -> str:
        return sheet.formulas.apply(text, _escaped, str)

    kinds = "l" * sheet.n_text_columns + "r" * (width - sheet.n_text_columns)
    lines = [f"% {latex(sheet.title)}", f"\\begin{{tabular}}{{{kinds}}}", r"\toprule"]
    for level in sheet.header[:-1]:
        lines.append(_line([f"\\multicolumn{{{n}}}{{c}}{{{latex(text)}}}" for text, n in level]))
        last, rules = 0, ""
        for text, span in level:
            rules += f"\\cmidrule(lr){{{last + 1}-{last + span}}}" * bool(text)
            last += span
        lines.append(rules)
    lines += [_line([latex(heading.text) for heading in sheet.header[-1]]), r"\midrule"]
    for at, row in enumerate(sheet.rows):
        texts = [latex(entry.text + "?" * (entry.mark == "open")) for entry in row]
        texts[sheet.n_text_columns :] = [
            re.sub(r"^-(?=\d)", "$-$", text) for text in texts[sheet.n_text_columns :]
        ]
        lines += [r"\midrule"] * (at in sheet.rules) + [_line(texts)]
        for notes in ([e.mcse and f"({e.mcse})" for e in row], [e.remark for e in row]):
            if any(notes):
                lines.append(_line([note and f"{{\\scriptsize {note}}}" for note in notes]))
    lines.append(r"\bottomrule")
    for note in wrapped(" ".join(sheet.notes), _NOTE_WIDTH):
        lines.append(_line([f"\\multicolumn{{{width}}}{{l}}{{\\scriptsize {latex(note)}}}"]))
    if sheet.is_tight:
        lines.insert(1, r"{\footnotesize\setlength{\tabcolsep}{2pt}\noindent")
    return "\n".join([*lines, r"\end{tabular}" + "}" * sheet.is_tight, ""])


def _line(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _escaped(text: str) -> str:
    """Escape text. What pdfLaTeX has no glyph for is spelled as its code point."""
    return str(_LATEX.unicode_to_latex(_one_line(text)))


def _one_line(text: str) -> str:
    return visible(re.sub(r"\s+", " ", text))


def _inline(entry: SheetEntry) -> str:
    text = entry.text + "?" * (entry.mark == "open")
    return " ".join(filter(None, [text, entry.mcse and f"({entry.mcse})", entry.remark]))


def to_markdown(sheet: Sheet) -> str:
    """Write a pipe table. It has one row of headings, so those above a column are joined."""

    def escape(text: str) -> str:
        return sheet.formulas.apply(text, _for_markdown, _for_markdown_mathematics)

    levels = [[text for text, span in level for _ in range(span)] for level in sheet.header]
    header = [" ".join(filter(None, words)) for words in zip(*levels, strict=True)]
    table = tabulate(
        [[escape(_inline(entry)) for entry in row] for row in sheet.rows],
        [*map(escape, header)],
        "pipe",
        disable_numparse=True,
        colglobalalign="right",
        colalign=["left"] * sheet.n_text_columns,
    )
    return (
        "\n\n".join(filter(None, [escape(sheet.title), table, escape(" ".join(sheet.notes))]))
        + "\n"
    )


def _for_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$#!])", r"\\\1", _one_line(text))


def _for_markdown_mathematics(formula: str) -> str:
    """Spell out what would end a cell, or start a tag or a link."""
    words = {"|": r"\vert{}", "<": r"\lt{}", ">": r"\gt{}", "[": r"\lbrack{}", "]": r"\rbrack{}"}
    return formula.replace("\\|", r"\Vert{}").translate(str.maketrans(words))


def to_text(sheet: Sheet) -> str:
    """Write the table for a terminal."""

    def shown(text: str) -> str:
        return _one_line(sheet.formulas.as_text(text))

    rows = [[*map(shown, r)] for r in (*_header(sheet), *(map(_inline, r) for r in sheet.rows))]
    return "\n".join(
        [shown(sheet.title), columns(rows, left=sheet.n_text_columns), *map(shown, sheet.notes)]
    )


def to_outline(sheet: Sheet) -> str:
    """Write only the values and their marks, narrowly: the first column heads groups of rows."""
    left = sheet.n_text_columns
    rows = [["", *(f"{text} " for text in level[left:])] for level in _header(sheet)]
    for row in sheet.rows:
        group, *words = (entry.text for entry in row[:left])
        name = ", ".join(filter(None, words))
        rows += [[group]] * bool(group and name)
        values = (entry.text + _MARKS.get(entry.mark, " ") for entry in row[left:])
        rows.append([f"  {name}" if name else group, *values])
    return columns([[*map(sheet.formulas.as_text, row)] for row in rows])


def _header(sheet: Sheet) -> list[list[str]]:
    return [
        [word for text, span in level for word in (text, *[""] * (span - 1))]
        for level in sheet.header
    ]


def _as_one_csv(sheets: Sequence[Sheet]) -> str:
    """Stack several tables, with a first column that names each row's, and then their notes."""
    if len(sheets) == 1:
        return to_csv(sheets[0].frame)
    frames = {sheet.name: sheet.frame.convert_dtypes() for sheet in sheets}
    frames["notes"] = pd.DataFrame({"note": [note for sheet in sheets for note in sheet.notes]})
    return to_csv(pd.concat(frames, names=["table"]).reset_index("table"))


_WRITERS: dict[str, Callable[[Sequence[Sheet]], str]] = {
    ".tex": lambda sheets: "\n\\bigskip\n\n".join(map(to_latex, sheets)),
    ".csv": _as_one_csv,
    ".md": lambda sheets: "\n".join(map(to_markdown, sheets)),
    ".html": lambda sheets: to_html(*sheets),
}


def writer_for(file: str, option: str = "--out") -> Callable[[Sequence[Sheet]], str]:
    """Return what writes tables in the format of the file's suffix."""
    if (suffix := Path(file).suffix.lower()) not in _WRITERS:
        raise InputError(f"{option} {file}: give a name that ends in one of {listing(_WRITERS)}.")
    return _WRITERS[suffix]
