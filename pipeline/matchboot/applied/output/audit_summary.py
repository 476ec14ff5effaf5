"""The audit's verdict, in words."""

import textwrap

import pandas as pd

from matchboot.core.intervals import critical_value
from matchboot.core.text import number
from matchboot.reporting.formats import to_outline
from matchboot.reporting.sheets import Heading, Sheet, SheetEntry
from matchboot.results.verdicts import NOMINAL, coverage_range, departure, judged

_ASSUMPTIONS = (
    "Limits: the audit assumes that units are independent, that the effect is constant, that the "
    "noise is like your residuals, and that one of its models is near the true mean. It cannot "
    "detect unmeasured confounding. A method that fails here is suspect on your data. One with no "
    "failure found may still fail, since fitted models understate the bias, and the audit cannot "
    "rank those that pass."
)
_LEARNED = (
    "To audit the interval that `estimate` stars by default, add --estimator "
    "'nearest(correction=learned, neighbors=auto)'. That takes longer, and one model is its own."
)
_PASSES = "no failure found"
_NO_INTERVAL = "no 95% interval"
_MOST_FAILURES = 0.1
_FEWEST = 10
_DOUBTFUL = 2.0  # Monte Carlo SEs below the level
_WIDE = 1.5  # times the length that the estimate's SD calls for, which few replications can show


def verdict(summary: pd.DataFrame, failures: pd.DataFrame | None = None) -> str:
    """Tabulate coverage under each model, judge by the worst, and say why any rows failed."""
    frame = judged(summary)
    if frame.replications.min() < _FEWEST:
        return f"A verdict needs at least {_FEWEST} replications. Run again with more."
    frame = frame.assign(sd=(frame.rmse**2 - frame.bias**2) ** 0.5, **_designs(frame))
    first = frame.drop_duplicates("design")
    header = [
        ["", "", *first.assignment, "", "", "", "", ""],
        ["", "", *first.outcome_model, "worst (MCSE)", "bias/SD", "SE/SD", "failed", "verdict"],
    ]
    rows, words = [], []
    for estimator, own in frame.groupby("estimator", sort=False):
        for at, (method, cells) in enumerate(own.groupby("method", sort=False)):
            words.append(_word(cells))
            coverage = cells.set_index("design").interval_coverage_95.reindex(first.design)
            figures = [*(number(value, 3) for value in coverage), *_figures(cells), words[-1]]
            rows.append([*map(SheetEntry, ["" if at else str(estimator), str(method), *figures])])
    title = f"Coverage of {NOMINAL:.0%} intervals, by the treatment and the outcome's model"
    sheet = Sheet("audit", title, frame, [[*map(Heading, level)] for level in header], rows, left=2)
    texts = [_finding(words, int(frame.replications.min())), _ASSUMPTIONS]
    if failures is not None and len(failures):
        causes = failures.groupby("cause").example.first()
        texts.insert(1, f"Why samples failed: {' '.join(causes)}")
    if (frame.assignment == "real").all():
        texts.insert(1, "No logit of the treatment can be fitted, so no design redraws it.")
    if frame.estimator.nunique() > 1 and not frame.estimator.str.contains("learned").any():
        texts.append(_LEARNED)
    table = f"{title}\n{to_outline(sheet)}"
    return "\n\n".join([table, *(textwrap.fill(t, 100, break_on_hyphens=False) for t in texts)])


def _designs(frame: pd.DataFrame) -> dict[str, "pd.Series[str]"]:
    """Name each row's outcome model, with the arm that it was learned from if both are."""
    names = frame.model
    if "arm" in frame and frame.arm[names == "trees"].nunique() > 1:
        names = names.where(
            names == "linear", names + frame.arm.map({"control": " 0", "treated": " 1"})
        )
    return {"outcome_model": names, "design": frame.assignment + names}


def _for_the_se(cells: pd.DataFrame) -> pd.DataFrame:
    """Return the designs that redraw the treatment. Without that, a right SE looks too large."""
    redrawn = cells[cells.assignment == "redrawn"]
    return redrawn if len(redrawn) else cells[:1]


def _figures(cells: pd.DataFrame) -> list[str]:
    failed = f"{cells.failures.sum():,}" if cells.failures.any() else ""
    if cells.interval_coverage_95.isna().all():
        return ["", "", "", failed]
    worst, fair = cells.loc[[cells.interval_coverage_95.idxmin()]].iloc[0], _for_the_se(cells)
    coverage = f"{worst.interval_coverage_95:.3f} ({number(worst.interval_coverage_95_mcse, 3)})"
    bias = number(worst.bias / worst.sd, 2) if worst.sd > 0 else ""
    return [coverage, bias, number((fair.mean_se / fair.sd).mean(), 2), failed]


def _word(cells: pd.DataFrame) -> str:
    if (share := (cells.failures / cells.replications).max()) > _MOST_FAILURES:
        return f"no value in {share:.0%}"
    if (cells[["verdict", "verdict_90"]] < 0).any(axis=None):
        return "under-covers"
    if cells.interval_coverage_95.isna().any():
        return _NO_INTERVAL
    usable = cells.replications - cells.failures
    if (departure(cells.interval_coverage_95, usable, 95, _DOUBTFUL) < 0).any():
        return "doubtful"
    fair = _for_the_se(cells)
    is_long = fair.interval_length_95 > _WIDE * 2 * critical_value(NOMINAL) * fair.sd
    is_long &= fair.interval_coverage_95 >= NOMINAL
    is_over = (fair[["verdict", "verdict_90"]] > 0).any(axis=None)
    return "conservative" if is_over or is_long.any() else _PASSES


def _finding(words: list[str], replications: int) -> str:
    counts = {
        f"{_PASSES} in": words.count(_PASSES),
        "too wide (conservative):": words.count("conservative"),
        "low enough to call for more replications (doubtful):": words.count("doubtful"),
        "too narrow or biased (under-covers):": words.count("under-covers"),
        "often without a value:": sum(word.startswith("no value") for word in words),
        "not judged, for lack of a 95% interval:": words.count(_NO_INTERVAL),
    }
    text = f"Verdict, of {len(words)} tried: "
    text += "; ".join(f"{what} {count}" for what, count in counts.items() if count) + "."
    if "under-covers" in words:
        text += " Where bias/SD is large the estimator is at fault, and no SE mends it."
    lowest = coverage_range(round(NOMINAL * replications), replications)[0]
    return (
        text + f" With {replications:,} replications, a true {lowest:.2f} can look like {NOMINAL}."
    )
