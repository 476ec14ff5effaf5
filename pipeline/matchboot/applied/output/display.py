"""What ``estimate`` and ``balance`` print."""

import textwrap
from collections.abc import Iterable, Sequence

from matchboot.applied.output import remarks
from matchboot.applied.output.attribution import attributed
from matchboot.applied.output.balance_tables import (
    MEANS,
    MEANS_AND_SHAPES,
    balance_table,
    design_tables,
)
from matchboot.applied.output.layout import decimals_for, p_text
from matchboot.applied.output.tables import bounds_tables, results_table
from matchboot.applied.record import DesignRecord, EffectRecord, Line
from matchboot.core.errors import counted
from matchboot.core.intervals import OWN_ESTIMATE
from matchboot.core.text import columns, number, visible
from matchboot.estimators.ratio import SCALES
from matchboot.reporting.formats import to_text
from matchboot.reporting.sheets import SheetSpec

_NONE_RECOMMENDED = "None is recommended. The warnings say why."


def estimate_as_text(result: EffectRecord) -> str:
    """Write the estimates with their intervals, the units used, and the balance."""
    sentences = [
        f"Outcome: {result.outcome}. {remarks.treated_arm(result)}",
        f"{remarks.arm_sizes(result)} The estimate averages over {result.n_matched:,}.",
        *remarks.uses_as_matches(result),
        *remarks.all_remarks(result),
    ]
    if result.weights is None:
        balance = balance_table([result], before=MEANS_AND_SHAPES, after=())
    else:
        balance = balance_table([result], before=MEANS, after=MEANS_AND_SHAPES)
    tables = [_without_notes(table) for table in (balance, *bounds_tables([result]))]
    return "\n\n".join([_all_lines(result), _wrapped(sentences), *tables])


def estimates_as_text(results: Sequence[EffectRecord], contrasts: Sequence[SheetSpec]) -> str:
    """Write a row for each estimate."""
    table = results_table(results)
    sentences = [[remarks.treated_arm(result), *remarks.all_remarks(result)] for result in results]
    sections = [_without_notes(table)]
    sections += [to_text(contrast.sheet()) for contrast in contrasts]
    sections.append(_wrapped([*table.notes, *attributed(results, sentences)]))
    sections += [to_text(bounds.sheet()) for bounds in bounds_tables(results)]
    return "\n\n".join(sections)


def designs_as_text(results: Sequence[DesignRecord]) -> str:
    """Write the designs' sizes and their balance."""
    sizes, balance = design_tables(results)
    if len({result.estimator for result in results}) == 1:
        balance = balance_table(results, before=MEANS, after=MEANS_AND_SHAPES)
    sentences = [
        [
            remarks.treated_arm(result),
            remarks.arm_sizes(result),
            *remarks.design_facts(result),
            *result.notes,
        ]
        for result in results
    ]
    notes = _wrapped(attributed(results, sentences))
    return "\n\n".join([to_text(sizes.sheet()), notes, to_text(balance.sheet())])


def _without_notes(table: SheetSpec) -> str:
    return to_text(table._replace(notes=()).sheet())


def _all_lines(result: EffectRecord) -> str:
    """Write each estimator's estimate above its methods, whose columns are aligned throughout."""
    decimals = decimals_for((line.se or 0 for line in result.methods), result.estimate)
    se_heading = "SE of log" if result.is_ratio else "SE"
    headings = ["  method", se_heading, f"{result.level * 100:g}% interval", "p", ""]
    cells = [_cells(result, line, decimals) for line in result.methods]
    header, *rows = columns([headings, *cells]).split("\n")

    effect = result.estimand.upper()
    if result.scale != "rd":
        effect += f", {SCALES[result.scale]}"
    blocks = []
    for best in result.best_lines:
        title = f"{effect} = {number(best.estimate, decimals)}   by {best.estimator}"
        if OWN_ESTIMATE in best.details:
            title += f" with {best.method}"
        if best.estimator != result.estimator:
            title += ", for comparison"
        its_rows = [
            row
            for row, line in zip(rows, result.methods, strict=True)
            if line.estimator == best.estimator
        ]
        blocks.append("\n".join([title, "", header, *its_rows]))

    sentences = [f"* Recommended: {result.reason}."] if result.recommended else []
    for line in result.methods:
        if line.error:
            sentences.append(f"{line.method} gives no value. {line.error}")
    if not result.recommended:
        sentences.append(_NONE_RECOMMENDED)
    return "\n\n".join(blocks) + "\n" + _wrapped(sentences)


def _cells(result: EffectRecord, line: Line, decimals: int) -> list[str]:
    star = "*" if line.recommended else " "
    name = f"{star} {line.method}"
    if line.se is None or line.lower is None or line.upper is None:
        return [name, "none", "", "", ""]

    asides = []
    in_title = next(best for best in result.best_lines if best.estimator == line.estimator)
    if line.estimate != in_title.estimate:
        asides.append(f"for the estimate {number(line.estimate, decimals)}")
    has_small_resamples = "gamma" in result.evidence.methods[line.method].parameters
    if has_small_resamples and line.resample_size:
        asides.append(f"M = {line.resample_size:,}")
    if line.resamples_failed:
        asides.append(f"{counted(line.resamples_failed, 'resample')} failed")
    if line is result.bias_aware:
        asides.append("widened for bias")
    if result.is_invalid(line):
        asides.append("not valid here")
    ends = f"{number(line.lower, decimals)} to {number(line.upper, decimals)}"
    return [name, number(line.se, decimals), ends, p_text(line.p_value), ", ".join(asides)]


def _wrapped(sentences: Iterable[str]) -> str:
    """Start each sentence on a line of its own, and indent what runs over."""
    return "\n".join(
        textwrap.fill(visible(sentence), 100, subsequent_indent="  ", break_on_hyphens=False)
        for sentence in sentences
    )
