"""The report's tables of published values, of warnings and of failed replications."""

from collections.abc import Iterable

import pandas as pd

from matchboot.core.text import number
from matchboot.reporting.sheets import Sheet, SheetColumn, SheetEntry, SheetSpec

# The verdicts on published values borrow the colours of a coverage that is too "low" or too "high".
# Any verdict that is not listed here is marked "high".
_VERDICT_MARKS = {"agrees": "", "differs": "low", "not run": ""}


def published_sheet(comparison: pd.DataFrame) -> Sheet:
    """Set the study's values beside the paper's, both with the digits that the paper printed."""
    names = list(comparison.columns)
    keys = names[: names.index("measure") + 1]
    reasons = list(dict.fromkeys(comparison.reason[comparison.reason != ""]))

    published = []
    ours = []
    verdicts = []
    for row in comparison.to_dict("records"):
        published.append(number(row["published"], row["digits"]))
        remark = f"{row['failures']:,} failed" if row["failures"] else ""
        ours.append(SheetEntry(number(row["ours"], row["digits"]), remark=remark))
        verdict = row["verdict"]
        if row["reason"]:  # the report lists the reasons by these numbers
            verdict += f" [{reasons.index(row['reason']) + 1}]"
        verdicts.append(SheetEntry(verdict, mark=_VERDICT_MARKS.get(row["verdict"], "high")))
    distances = [number(distance, 1) for distance in comparison["distance"]]

    columns = []
    for key in keys:
        texts = ["" if pd.isna(value) else value for value in comparison[key]]
        columns.append(_text_column(key, texts))
    columns += [
        SheetColumn("published", "published", published),
        SheetColumn("ours", "ours", ours),
        SheetColumn("distance", "distance in SEs", distances),
        SheetColumn("verdict", "verdict", verdicts),
    ]
    title = "Our values beside the published ones"
    return SheetSpec("published", title, comparison, columns).sheet()


def warnings_sheet(warned: pd.DataFrame) -> Sheet:
    """Count each cell's replications in which code warned."""
    varying = [key for key in ("dgp", "n", "alpha", "estimator") if warned[key].nunique() > 1]
    columns = [_text_column(key, warned[key]) for key in (*varying, "method", "example")]
    columns.append(_count_column("rows", warned["count"]))
    return SheetSpec("warnings", "Replications that warned", warned, columns).sheet()


def failures_sheet(failures: pd.DataFrame) -> Sheet:
    """Count the failed rows by cause. The table's CSV file keeps each cell's own count."""
    causes = failures.groupby("cause").agg(
        example=("example", "first"), cells=("count", "size"), rows=("count", "sum")
    )
    columns = [
        _text_column("cause", causes.index),
        _text_column("example", causes["example"]),
        _count_column("cells", causes["cells"]),
        _count_column("rows", causes["rows"]),
    ]
    return SheetSpec("failures", "Failed replications, by cause", failures, columns).sheet()


def _text_column(heading: str, values: Iterable[object]) -> SheetColumn:
    return SheetColumn(heading, heading, [str(value) for value in values], is_text=True)


def _count_column(heading: str, counts: Iterable[int]) -> SheetColumn:
    return SheetColumn(heading, heading, [f"{count:,}" for count in counts])
