"""The report's tables: numbers for pandas and CSV, and their text for HTML and LaTeX."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from matchboot.analysis.tables import Panel, digits_for, panels
from matchboot.analysis.verdicts import VERDICTS
from matchboot.core.text import number

_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}"},
    **{"[": "{[}", "]": "{]}", "*": "{*}", "`": r"\textasciigrave{}"},
}
_TABLES = {
    "coverage-95": ("interval_coverage_95", "Coverage of 95% intervals"),
    "coverage-90": ("interval_coverage_90", "Coverage of 90% intervals"),
    "length-95": ("interval_length_95", "Mean length of 95% intervals"),
    "miss-below-95": ("miss_below_95", "Share of 95% intervals wholly below the truth"),
    "miss-above-95": ("miss_above_95", "Share of 95% intervals wholly above the truth"),
    "rejection-95": ("rejection_95", "Share of 95% intervals that exclude 0 (size or power)"),
    "mean-se": ("mean_se", "Mean standard error"),
}


class Entry(NamedTuple):
    """A cell of a table, as it is shown."""

    text: str
    mcse: str = ""
    mark: str = ""  # "low" or "high" for a coverage that is off, "open" for an unfinished cell
    failed: str = ""  # such as "147 failed"


class Sheet(NamedTuple):
    """One table."""

    name: str  # of its files
    title: str
    frame: pd.DataFrame
    header: list[str]
    rows: list[list[Entry]]
    rules: tuple[int, ...] = ()  # the rows that have a line above them
    left: int = 1  # columns of text

    def to_latex(self) -> str:
        """Write a ``tabular`` for the booktabs package, with MCSEs and failures under values."""
        header = [
            _latex(heading).replace("alpha-bar", r"$\bar\alpha$").replace("alpha=", r"$\alpha$=")
            for heading in self.header
        ]
        columns = "l" * self.left + "r" * (len(header) - self.left)
        lines = [
            f"% {_latex(self.title)}",
            f"\\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            _line(header),
            r"\midrule",
        ]
        for at, row in enumerate(self.rows):
            lines += [r"\midrule"] * (at in self.rules)
            texts = [_latex(entry.text) for entry in row]
            lines.append(
                _line(
                    [
                        re.sub(r"^-(?=\d)", "$-$", text) if c >= self.left else text
                        for c, text in enumerate(texts)
                    ]
                )
            )
            for notes in ([e.mcse and f"({e.mcse})" for e in row], [e.failed for e in row]):
                if any(notes):
                    lines.append(_line([note and f"{{\\scriptsize {note}}}" for note in notes]))
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _line(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _latex(text: str) -> str:
    """Escape text. What pdfLaTeX has no glyph for is spelled as its code point."""

    def escape(character: str) -> str:
        if character in _ESCAPES:
            return _ESCAPES[character]
        safe = " " <= character <= "~" or (
            "\u00c0" <= character <= "\u00ff" and character not in "\u00d0\u00de\u00f0\u00fe"
        )
        return character if safe else f"U+{ord(character):04X}"

    return "".join(map(escape, text))


def panel_sheets(summary: pd.DataFrame) -> Iterator[tuple[Panel, list[Sheet]]]:
    """Yield each panel with its tables. The summary must have been judged."""
    for count, panel in enumerate(panels(summary), start=1):
        words = re.sub(r"[^a-z0-9]+", "-", panel.title.lower().replace(",", ""))
        stem = f"{count:02}-{words[:70].strip('-')}"
        values, errors, targets = panel.variances()
        sheets = [
            _sheet(
                panel,
                f"{stem}-variance",
                "Variance, times the number of matched units",
                values,
                errors,
            )._replace(rules=(targets,))
        ]
        for name, (measure, title) in _TABLES.items():
            values, errors = panel.grid(measure), panel.grid(f"{measure}_mcse")
            sheets.append(_sheet(panel, f"{stem}-{name}", title, values, errors))
        values, errors = (
            pd.DataFrame({m: panel.best(m + suffix) for m in ("bias", "rmse")}).T
            for suffix in ("", "_mcse")
        )
        yield panel, [*sheets, _sheet(panel, f"{stem}-estimate", "The estimate", values, errors)]


def _sheet(
    panel: Panel, name: str, title: str, values: pd.DataFrame, errors: pd.DataFrame
) -> Sheet:
    digits = 3 if title.startswith(("Coverage", "Share")) else digits_for(values)
    marks = np.full(values.shape, "", dtype=object)
    for level, column in VERDICTS.items():
        if name.endswith(f"coverage-{level}"):
            verdicts = panel.grid(column).to_numpy()
            marks[verdicts < 0], marks[verdicts > 0] = "low", "high"
    if not panel.cells["complete"].all():
        marks[panel.grid("complete").reindex(values.index).to_numpy() == 0] = "open"
    numbers, ses, failed = values.to_numpy(float), errors.to_numpy(float), panel.failures(errors)
    finer = digits + int((ses < 0.5 * 10.0**-digits).any())

    def entry(value: float, se: float, mark: str, count: int) -> Entry:
        note = f"{count:,} failed" if count else ""
        return Entry(number(value, digits), number(se, finer), mark, note)

    rows = [
        [Entry(str(label)), *map(entry, *cells)]
        for label, *cells in zip(values.index, numbers, ses, marks, failed, strict=True)
    ]
    table: dict[str, Any] = {"row": list(values.index)}
    for at, heading in enumerate(values):
        table |= {str(heading): numbers[:, at], f"{heading} mcse": ses[:, at]}
    table |= {
        f"{heading} failed": failed[:, at] for at, heading in enumerate(values) if failed.any()
    }
    header = ["", *map(str, values.columns)]
    return Sheet(name, f"{title}: {panel.title}", pd.DataFrame(table), header, rows)


def published_sheet(comparison: pd.DataFrame) -> Sheet:
    """Set ours beside the paper's, in its digits."""
    keys = list(comparison.columns[: comparison.columns.get_loc("measure") + 1])  # type: ignore[operator]
    reasons = list(dict.fromkeys(comparison.reason[comparison.reason != ""]))
    rows = []
    for row in comparison.to_dict("records"):
        figures = [number(row[side], row["digits"]) for side in ("published", "ours")]
        verdict = row["verdict"] + (
            f" [{reasons.index(row['reason']) + 1}]" if row["reason"] else ""
        )
        texts = ["" if pd.isna(row[key]) else str(row[key]) for key in keys]
        mark = {"agrees": "", "differs": "low", "not run": ""}.get(row["verdict"], "high")
        ours = Entry(figures[1], failed=f"{row['failures']:,} failed" if row["failures"] else "")
        distance = Entry(number(row["distance"], 1))
        rows.append([*map(Entry, [*texts, figures[0]]), ours, distance, Entry(verdict, mark=mark)])
    header = [*keys, "published", "ours", "distance in SEs", "verdict"]
    return Sheet(
        "published",
        "Our values beside the published ones",
        comparison,
        header,
        rows,
        left=len(keys),
    )


def failures_sheet(failures: pd.DataFrame) -> Sheet:
    """Count the failed rows by cause."""
    causes = failures.groupby("cause").agg(
        example=("example", "first"), cells=("count", "size"), rows=("count", "sum")
    )
    rows = [
        [Entry(str(cause)), Entry(example), Entry(f"{cells:,}"), Entry(f"{count:,}")]
        for cause, example, cells, count in causes.itertuples()
    ]
    return Sheet(
        "failures",
        "Failed replications, by cause",
        failures,
        ["cause", "example", "cells", "rows"],
        rows,
        left=2,
    )
