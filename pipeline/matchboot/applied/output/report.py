"""The report of an analysis: all that a paper needs of it, on one page."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from matchboot.applied.output import answer, figures, remarks
from matchboot.applied.output.attribution import attributed, distinguishing_keys, name_in_words
from matchboot.applied.output.balance_tables import balance_table
from matchboot.applied.output.command import repeat_command
from matchboot.applied.output.layout import marks_for
from matchboot.applied.output.methods_text import methods_paragraph
from matchboot.applied.output.table_one import table_one_sheet
from matchboot.applied.output.tables import (
    bounds_tables,
    contrast_tables,
    estimate_columns,
    results_table,
    risk_columns,
)
from matchboot.applied.output.wording import estimator_in_words, in_words, key_in_words
from matchboot.applied.record import LEFT_OUT, Contrast, EffectRecord, JointTest
from matchboot.core.citations import references
from matchboot.core.text import number
from matchboot.core.version import __version__
from matchboot.reporting.documents import DocumentBlock, document_bytes
from matchboot.reporting.sheets import SheetColumn, SheetSpec
from matchboot.store.folder import PathLike
from matchboot.store.saving import save

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_FIGURES = 12  # of each kind


def save_report(
    results: Sequence[EffectRecord],
    contrasts: Sequence[Contrast],
    joint_tests: Sequence[JointTest],
    overall: Sequence[EffectRecord],
    warnings: Sequence[str],
    path: PathLike,
) -> None:
    """Write the report, as a web page or a Word file. ``overall`` is as in ``Estimates``."""
    workings = results[0].workings
    methods = methods_paragraph(results, joint_tests)
    blocks = [DocumentBlock("heading", "Methods"), DocumentBlock("paragraph", str(methods))]

    blocks.append(DocumentBlock("heading", "Characteristics"))
    blocks += [_table(_titled(table_one_sheet, design, results)) for design in _designs(results)]

    blocks += [DocumentBlock("heading", "Flow of rows"), _table(_flow_table(results))]
    blocks += _items(attributed(results, [result.left_out for result in results]))

    blocks += [DocumentBlock("heading", "Results"), *_opening_sentence(results)]
    blocks.append(_table(_narrow_results_table([*results, *overall])))
    # With two subgroups, the joint test would only repeat the test of their difference.
    tests_of_many = [test for test in joint_tests if test.degrees_of_freedom > 1]
    blocks += map(_table, contrast_tables(results, contrasts, tests_of_many))
    blocks += map(_table, bounds_tables(results))
    blocks += _items(attributed(results, map(remarks.findings, results)))
    blocks += _forest_plot(results, overall)
    blocks += _survival_figures(results)

    blocks.append(DocumentBlock("heading", "Warnings"))
    blocks += _items(warnings) or [DocumentBlock("paragraph", "There were none.")]

    blocks.append(DocumentBlock("heading", "Balance"))
    blocks += _balance(results)

    notes = attributed(results, map(_design_notes, results))
    if notes:
        blocks += [DocumentBlock("heading", "Notes on the data and the design"), *_items(notes)]

    blocks.append(DocumentBlock("heading", f"To repeat it, with matchboot {__version__}"))
    blocks.append(DocumentBlock("code", repeat_command(workings.spec, workings.data, path)))

    citations = list(methods.citations)
    for result in results:
        for finding in result.diagnostics:
            citations += finding.citations
    if citations:
        blocks += [DocumentBlock("heading", "References"), *_items(references(citations))]

    outcomes = " and ".join(dict.fromkeys(in_words(result, result.outcome) for result in results))
    title = f"The effect of {in_words(results[0], workings.spec.treatment)} on {outcomes}"
    save(path, document_bytes(title, _numbered(blocks), path), workings.input_files)


def _numbered(blocks: Iterable[DocumentBlock]) -> list[DocumentBlock]:
    """Number the tables, and the figures."""
    counts: Counter[str] = Counter()
    numbered = []
    for block in blocks:
        counts[block.kind] += 1
        name = f"{block.kind.capitalize()} {counts[block.kind]}."
        if block.kind == "table":
            sheet = block.content._replace(title=f"{name} {block.content.title}")
            block = block._replace(content=sheet)
        elif block.kind == "figure":
            block = block._replace(text=f"{name} {block.text}")
        numbered.append(block)
    return numbered


def _opening_sentence(results: Sequence[EffectRecord]) -> Iterator[DocumentBlock]:
    if len(results) == 1:
        yield DocumentBlock("paragraph", next(answer.effect_sentences(results[0])))


def _table(table: SheetSpec) -> DocumentBlock:
    return DocumentBlock("table", content=table.sheet())


def _items(texts: Iterable[str]) -> list[DocumentBlock]:
    return [DocumentBlock("item", text) for text in texts]


def _design_notes(result: EffectRecord) -> Iterator[str]:
    """Yield the notes that the flow of rows has not given already."""
    yield from remarks.design_facts(result)
    for finding in result.diagnostics:
        if finding.severity == "note" and finding.code not in LEFT_OUT:
            yield finding.text


def _narrow_results_table(results: Sequence[EffectRecord]) -> SheetSpec:
    """Fit the results on a page: join the labels in one column, and leave out the counts.

    ``_flow_table`` gives the counts.
    """
    keys = [key for key in distinguishing_keys(results) if key != "estimator"]
    marks = marks_for(line.name for result in results for line in result.best_lines)
    names = []
    for result in results:
        prefix = "".join(f"{key_in_words(result, key)}, " for key in keys)
        for line in result.best_lines:
            name = f"{prefix}{estimator_in_words(line.estimator)} {marks[line.name]}"
            names.append(f"{name}, in the overlap population" if line is result.overlap else name)
    table = results_table(results)
    numbers = estimate_columns(table.frame, results[0].level, alike_in=["outcome", "scale"])
    return table._replace(
        columns=[
            SheetColumn("analysis", "Analysis", names, is_text=True),
            *risk_columns(results),
            *numbers,
        ],
        notes=[*(f"{mark} {name}." for name, mark in marks.items()), *table.notes],
    )


def _flow_table(results: Sequence[EffectRecord]) -> SheetSpec:
    """Count the units at each step, from the data's rows to those in the estimate."""
    keys = distinguishing_keys(results)
    rows = []
    for result in results:
        row = {
            "Analysis": name_in_words(result, keys) or "All",
            "Rows in the data": result.workings.dataset.n_rows,
            "Imputations": result.n_imputations,
            "Treated analysed": result.n_treated,
            "Controls analysed": result.n_control,
            "With no match": result.n_dropped,
            "Averaged over": result.n_matched,
        }
        for arm, size in (result.effective_n or {}).items():
            row[f"Effective {arm}"] = round(size)
        rows.append(row)
    frame = pd.DataFrame(rows).dropna(axis=1, how="all")

    columns = [SheetColumn("analysis", "Analysis", list(frame["Analysis"]), is_text=True)]
    for heading in frame.columns[1:]:
        columns.append(
            SheetColumn(heading, heading, [number(count, 0) for count in frame[heading]])
        )

    notes = ["An arm's effective size is the number of equally weighted units that it counts as."]
    if results[0].subgroup is not None:
        notes.append("The first count is of all subgroups.")
    if results[0].n_imputations:
        notes.append("The rows are of all imputations; the other counts are rounded means.")
    return SheetSpec("flow", "From the data to the estimate", frame, columns, notes=notes)


def _designs(results: Sequence[EffectRecord]) -> list[EffectRecord]:
    """Return the results, less any whose balance an earlier one has too."""
    designs: list[EffectRecord] = []
    for result in results:
        if not any(result.balance.equals(design.balance) for design in designs):
            designs.append(result)
    return designs


def _design_name(result: EffectRecord, results: Sequence[EffectRecord]) -> str:
    return name_in_words(result, [key for key in distinguishing_keys(results) if key != "horizon"])


def _titled(
    table_of: Callable[[Sequence[EffectRecord]], SheetSpec],
    design: EffectRecord,
    results: Sequence[EffectRecord],
) -> SheetSpec:
    """Return the table of one design, with a title that tells it from the other designs'."""
    table = table_of([design])
    name = _design_name(design, results)
    return table._replace(title=f"{table.title}: {name}") if name else table


def _balance(results: Sequence[EffectRecord]) -> Iterator[DocumentBlock]:
    """Yield a table and a figure of each design's balance."""
    designs = _designs(results)
    for design in designs:
        yield _table(_titled(balance_table, design, results))
    for design in designs[:_MOST_FIGURES]:
        caption = "Balance of each covariate, and overlap of the propensity score."
        if design.imputations:
            caption += " Lines give the range over the imputations; the overlap is of the first."
        yield _figure(figures.balance([design]), _design_name(design, results), caption)
    yield from _if_cut_short(designs)


def _forest_plot(
    results: Sequence[EffectRecord], overall: Sequence[EffectRecord]
) -> Iterator[DocumentBlock]:
    if not 1 < len(results) <= figures.MOST_FOREST_ROWS:
        return
    caption = "The estimates, with their intervals."
    if overall:
        caption += " Overall is fitted on all units anew, and need not lie between the subgroups."
    if not all(result.recommended for result in [*results, *overall]):
        caption += " An open marker is an estimate whose interval is not recommended."
    yield _figure(figures.forest(results, overall), "", caption)


def _survival_figures(results: Sequence[EffectRecord]) -> Iterator[DocumentBlock]:
    """Yield each design's curves, which all its horizons share."""
    by_name = {_design_name(result, results): result for result in results}
    with_curves = [result for result in by_name.values() if result.curves is not None]
    for result in with_curves[:_MOST_FIGURES]:
        what = "Cumulative incidence" if figures.has_competing_events(result) else "Survival"
        caption = (
            f"{what} in the matched or weighted arms, with pointwise {100 * result.level:g}% "
            "bands, which allow for no bias. The numbers at risk count the units that have some "
            "weight."
        )
        yield _figure(figures.curves(result), _design_name(result, results), caption)
    yield from _if_cut_short(with_curves)


def _figure(figure: "Figure", name: str, caption: str) -> DocumentBlock:
    from matchboot.reporting.style import figure_bytes  # slow to import

    if name:
        caption = f"{name}. {caption}"
    return DocumentBlock("figure", caption, figure_bytes(figure, "png"))


def _if_cut_short(drawn: Sequence[EffectRecord]) -> Iterator[DocumentBlock]:
    if len(drawn) > _MOST_FIGURES:
        yield DocumentBlock("paragraph", f"Only the first {_MOST_FIGURES} such figures are shown.")
