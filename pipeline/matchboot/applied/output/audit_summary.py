"""The audit's verdict, as a table and in words.

An audit simulates data like the user's under several designs. A design pairs a model of the
outcome with an assignment of the treatment, which is either the real one or is redrawn from a
fitted logit. Each method is judged by the design in which it does worst.
"""

import textwrap
from typing import NamedTuple

import pandas as pd

from matchboot.core.intervals import critical_value
from matchboot.core.text import number
from matchboot.reporting.formats import to_outline
from matchboot.reporting.sheets import Sheet, SheetColumn, SheetSpec, blank_repeats
from matchboot.results.verdicts import NOMINAL, coverage_range, departure, with_verdicts

_ASSUMPTIONS = (
    "Limits: the audit assumes that units are independent, that the effect is constant, that the "
    "noise is like your residuals, and that one of its models is near the true mean. It cannot "
    "detect unmeasured confounding. A method that fails here is suspect on your data. One with no "
    "failure found may still fail, since fitted models understate the bias, and the audit cannot "
    "rank those that pass."
)
_LEARNED = (
    "To audit the interval that `estimate` recommends by default, add --estimator balancing. That "
    "takes longer, and one model is its own."
)
_PASSES = "no failure found"
_NO_INTERVAL = "no 95% interval"
_NO_VALUE = "no value"

_MAX_FAILED_SHARE = 0.1  # of a design's replications. With more, coverage is not judged
_MIN_REPLICATIONS = 10
_DOUBTFUL_MCSES = 2.0  # a coverage this many Monte Carlo SEs below its level is doubtful
# An interval is too wide if its mean length is over this multiple of 2 * 1.96 SDs of the estimate.
# The length reveals a wide interval in far fewer replications than the coverage does.
_TOO_WIDE_RATIO = 1.5
_TEXT_WIDTH = 100  # characters


class _MethodAudit(NamedTuple):
    """How one method did with one estimator. The numbers are written as the table shows them."""

    estimator: str
    method: str
    coverage_by_design: dict[str, str]
    verdict: str
    verdict_in_table: str  # with the share of failures, if those decide it
    failed: str  # the number of failed replications, over all designs
    worst_coverage: str = ""
    bias_over_sd: str = ""  # in the design with the worst coverage
    se_over_sd: str = ""  # averaged over the designs of ``_cells_that_judge_the_se``


def audit_summary_text(
    summary: pd.DataFrame,
    failures: pd.DataFrame | None = None,
    *,
    has_default_estimators: bool = False,
) -> str:
    """Tabulate coverage under each design, judge by the worst, and say why any rows failed."""
    frame = with_verdicts(summary)
    replications = int(frame.replications.min())
    if replications < _MIN_REPLICATIONS:
        return f"A verdict needs at least {_MIN_REPLICATIONS} replications. Run again with more."
    outcome_models = _outcome_model_names(frame)
    frame = frame.assign(
        sd=(frame.rmse**2 - frame.bias**2) ** 0.5,
        outcome_model=outcome_models,
        design=frame.assignment + outcome_models,
    )
    audits = []
    for estimator, estimator_cells in frame.groupby("estimator", sort=False):
        for method, cells in estimator_cells.groupby("method", sort=False):
            audits.append(_audit_method(str(estimator), str(method), cells))

    paragraphs = [_tally([audit.verdict for audit in audits], replications)]
    if (frame.assignment == "real").all():
        paragraphs.append("No logit of the treatment can be fitted, so no design redraws it.")
    if failures is not None and len(failures):
        examples = failures.groupby("cause").example.first()
        paragraphs.append(f"Why samples failed: {' '.join(examples)}")
    paragraphs.append(_ASSUMPTIONS)
    if has_default_estimators:
        paragraphs.append(_LEARNED)

    sheet = _coverage_sheet(frame, audits)
    filled = [textwrap.fill(text, _TEXT_WIDTH, break_on_hyphens=False) for text in paragraphs]
    return "\n\n".join([f"{sheet.title}\n{to_outline(sheet)}", *filled])


def _outcome_model_names(frame: pd.DataFrame) -> "pd.Series[str]":
    """Name each row's outcome model. If models were fitted to both arms, add 0 or 1 for the arm."""
    names: pd.Series[str] = frame.model
    if "arm" in frame and frame.arm[names == "trees"].nunique() > 1:
        with_arm = names + frame.arm.map({"control": " 0", "treated": " 1"})
        names = names.where(names == "linear", with_arm)
    return names


def _audit_method(estimator: str, method: str, cells: pd.DataFrame) -> _MethodAudit:
    """Sum up one method's cells, of which there is one for each design."""
    coverages = cells.interval_coverage_95
    verdict = _method_verdict(cells)
    verdict_in_table = verdict
    if verdict == _NO_VALUE:
        verdict_in_table += f" in {_failed_share(cells):.0%}"
    audit = _MethodAudit(
        estimator=estimator,
        method=method,
        coverage_by_design={
            design: number(coverage, 3)
            for design, coverage in zip(cells.design, coverages, strict=True)
        },
        verdict=verdict,
        verdict_in_table=verdict_in_table,
        failed=f"{cells.failures.sum():,}" if cells.failures.any() else "",
    )
    if coverages.isna().all():
        return audit
    worst = cells.loc[[coverages.idxmin()]].iloc[0]
    mcse = number(worst.interval_coverage_95_mcse, 3)
    se_cells = _cells_that_judge_the_se(cells)
    return audit._replace(
        worst_coverage=f"{worst.interval_coverage_95:.3f} ({mcse})",
        bias_over_sd=number(worst.bias / worst.sd, 2) if worst.sd > 0 else "",
        se_over_sd=number((se_cells.mean_se / se_cells.sd).mean(), 2),
    )


def _cells_that_judge_the_se(cells: pd.DataFrame) -> pd.DataFrame:
    """Return the designs that redraw the treatment, or else the first design.

    Where the treatment is not redrawn, the estimate varies less between replications than it would
    between real samples. Even a right SE then looks too large.
    """
    redrawn = cells[cells.assignment == "redrawn"]
    return redrawn if len(redrawn) else cells.head(1)


def _failed_share(cells: pd.DataFrame) -> float:
    """Return the largest share of a design's replications in which a method gave no value."""
    return float((cells.failures / cells.replications).max())


def _method_verdict(cells: pd.DataFrame) -> str:
    """Return the gravest fault that a method shows in any design."""
    if _failed_share(cells) > _MAX_FAILED_SHARE:
        return _NO_VALUE
    # These columns are negative where the 95% or the 90% coverage is too low, positive if too high.
    if (cells[["verdict", "verdict_90"]] < 0).any(axis=None):
        return "under-covers"
    if cells.interval_coverage_95.isna().any():
        return _NO_INTERVAL
    n_usable = cells.replications - cells.failures
    if (departure(cells.interval_coverage_95, n_usable, 95, _DOUBTFUL_MCSES) < 0).any():
        return "doubtful"

    se_cells = _cells_that_judge_the_se(cells)
    longest_right = _TOO_WIDE_RATIO * 2 * critical_value(NOMINAL) * se_cells.sd
    is_too_wide = se_cells.interval_length_95 > longest_right
    is_too_wide &= se_cells.interval_coverage_95 >= NOMINAL
    over_covers = (se_cells[["verdict", "verdict_90"]] > 0).any(axis=None)
    return "conservative" if over_covers or is_too_wide.any() else _PASSES


def _coverage_sheet(frame: pd.DataFrame, audits: list[_MethodAudit]) -> Sheet:
    """Lay out a row for each estimator and method, with a column of coverage for each design."""
    estimators = [audit.estimator for audit in audits]
    columns = [
        SheetColumn("estimator", "", blank_repeats(estimators, groups=estimators), is_text=True),
        SheetColumn("method", "", [audit.method for audit in audits], is_text=True),
    ]
    for row in frame.drop_duplicates("design").to_dict("records"):
        design = row["design"]
        coverages = [audit.coverage_by_design.get(design, "") for audit in audits]
        columns.append(
            SheetColumn(design, row["outcome_model"], coverages, spanner=row["assignment"])
        )
    columns += [
        SheetColumn("worst", "worst (MCSE)", [audit.worst_coverage for audit in audits]),
        SheetColumn("bias", "bias/SD", [audit.bias_over_sd for audit in audits]),
        SheetColumn("se", "SE/SD", [audit.se_over_sd for audit in audits]),
        SheetColumn("failed", "failed", [audit.failed for audit in audits]),
        SheetColumn("verdict", "verdict", [audit.verdict_in_table for audit in audits]),
    ]
    title = f"Coverage of {NOMINAL:.0%} intervals, by the treatment and the outcome's model"
    return SheetSpec("audit", title, frame, columns, repeats_spanners=True).sheet()


def _tally(verdicts: list[str], replications: int) -> str:
    """Count the methods' verdicts, and say how low a coverage the replications could miss."""
    counts = {
        f"{_PASSES} in": verdicts.count(_PASSES),
        "too wide (conservative):": verdicts.count("conservative"),
        "low enough to call for more replications (doubtful):": verdicts.count("doubtful"),
        "too narrow or biased (under-covers):": verdicts.count("under-covers"),
        "often without a value:": verdicts.count(_NO_VALUE),
        "not judged, for lack of a 95% interval:": verdicts.count(_NO_INTERVAL),
    }
    listed = "; ".join(f"{phrase} {count}" for phrase, count in counts.items() if count)
    text = f"Verdict, of {len(verdicts)} tried: {listed}."
    if "under-covers" in verdicts:
        text += " Where bias/SD is large the estimator is at fault, and no SE mends it."
    lowest, _ = coverage_range(round(NOMINAL * replications), replications)
    text += f" With {replications:,} replications, a true {lowest:.2f} can look like {NOMINAL}."
    return text
