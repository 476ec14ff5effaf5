"""What ``estimate`` and ``balance`` show, as text for a terminal or as HTML for a notebook.

Both are made from one list of *sections*. A section is a table, or else a list of paragraphs.
"""

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import replace

from matchboot.applied.output import answer, remarks
from matchboot.applied.output.attribution import attributed
from matchboot.applied.output.balance_tables import (
    MEANS,
    MEANS_AND_SHAPES,
    balance_table,
    design_tables,
)
from matchboot.applied.output.tables import (
    bounds_tables,
    contrast_tables,
    estimate_columns,
    lines_frame,
    results_table,
)
from matchboot.applied.record import Contrast, DesignRecord, EffectRecord, JointTest, Line
from matchboot.core.errors import counted
from matchboot.core.text import visible
from matchboot.reporting.formats import templates, to_text
from matchboot.reporting.sheets import Sheet, SheetColumn, SheetSpec, blank_repeats
from matchboot.results.formulas import Formulas

Section = SheetSpec | list[str]

_WIDTH = 100
_MOST_NOTES = 5
_MORE = "For the whole balance table, all notes and more methods, add --full or full=True."


def estimate_sections(result: EffectRecord, *, in_notebook: bool) -> list[Section]:
    """Lay out one estimate: the answer, what it rests on, the warnings, and the comparison."""
    is_full = result.workings.spec.full
    rests_on = [
        " ".join([remarks.arm_sizes(result), *answer.effective_sizes(result)]),
        *answer.balance_in_brief(result),
    ]
    other_facts = [*remarks.findings(result), *remarks.design_facts(result)]
    other_facts += remarks.about_score(result)
    if is_full:
        other_facts += remarks.uses_as_matches(result)
    notes = result.notes
    if len(notes) > _MOST_NOTES + 1 and not (is_full or in_notebook):
        notes = [*notes[:_MOST_NOTES], f"There are {len(notes) - _MOST_NOTES:,} more notes."]
    sections: list[Section] = [
        list(answer.effect_sentences(result)),
        rests_on,
        _warnings(result.warnings),
        _lines_table(result),
        [f"{line.method} gives no value. {line.error}" for line in result.methods if line.error],
        [*other_facts, *notes],
        *(table._replace(notes=()) for table in bounds_tables([result])),
    ]
    if is_full or in_notebook:
        return [*sections, _whole_balance([result])]
    return [*sections, [_MORE]]


def estimates_sections(
    results: Sequence[EffectRecord],
    contrasts: Sequence[Contrast],
    joint_tests: Sequence[JointTest],
    warnings: Sequence[str],
) -> list[Section]:
    """Lay out several estimates, with a row for each.

    The rows keep the columns' names and not their labels, since the remarks under them do so too.
    """
    unlabelled = [
        replace(result, workings=replace(result.workings, labels={})) for result in results
    ]
    table = results_table(unlabelled)
    rests_on = [
        [*answer.effective_sizes(result), *answer.balance_in_brief(result)] for result in results
    ]
    other_facts = [
        [remarks.treated_arm(result), *remarks.all_remarks(result)] for result in results
    ]
    sections: list[Section] = [
        table._replace(notes=()),
        *contrast_tables(unlabelled, contrasts, joint_tests),
        [*table.notes, *attributed(results, rests_on)],
        _warnings(warnings),
        attributed(results, other_facts),
        *bounds_tables(results),
    ]
    if results[0].workings.spec.full:
        sections.append(_whole_balance(results))
    return sections


def design_sections(results: Sequence[DesignRecord], warnings: Sequence[str]) -> list[Section]:
    """Lay out the designs' sizes and their balance."""
    sizes, balance = design_tables(results)
    if len({result.estimator for result in results}) == 1:
        balance = _whole_balance(results)
    facts = [
        [
            remarks.treated_arm(result),
            remarks.arm_sizes(result),
            *remarks.design_facts(result),
            *result.notes,
        ]
        for result in results
    ]
    return [sizes, _warnings(warnings), attributed(results, facts), balance]


def _warnings(texts: Iterable[str]) -> list[str]:
    return [f"Warning: {text}" for text in texts]


def _whole_balance(results: Sequence[DesignRecord]) -> SheetSpec:
    if all(result.weights is None for result in results):
        return balance_table(results, before=MEANS_AND_SHAPES, after=())
    return balance_table(results, before=MEANS, after=MEANS_AND_SHAPES)


def _lines_table(result: EffectRecord) -> SheetSpec:
    """Lay out every line, the main estimator's first. A method is indented under its estimator."""
    lines = sorted(result.methods, key=lambda line: line.estimator != result.estimator)
    frame = lines_frame((result, line) for line in lines)
    estimators = [line.estimator for line in lines]
    numbers = estimate_columns(frame, result.level, alike_in=["outcome"])
    columns = [
        SheetColumn("estimator", "Estimator", blank_repeats(estimators, estimators), is_text=True),
        SheetColumn("method", "Method", [line.method for line in lines], is_text=True),
        *(column for column in numbers if column.key != "recommended"),
    ]
    if result.is_ratio:
        columns = [
            column._replace(heading="SE of log") if column.key == "se" else column
            for column in columns
        ]
    columns.append(SheetColumn("asides", "", [_asides(result, line) for line in lines]))
    return SheetSpec("lines", "All estimates", frame, columns)


def _asides(result: EffectRecord, line: Line) -> str:
    asides = []
    if line.recommended:
        asides.append("recommended")
    elif line is result.overlap:
        asides.append("second answer")
    elif line.estimator != result.estimator:
        asides.append("comparison")
    has_small_resamples = "gamma" in result.evidence.methods[line.method].parameters
    if has_small_resamples and line.resample_size:
        asides.append(f"M = {line.resample_size:,}")
    if line.resamples_failed:
        asides.append(f"{counted(line.resamples_failed, 'resample')} failed")
    if result.is_invalid(line):
        asides.append("not valid here")
    return ", ".join(asides)


def as_text(sections: Iterable[Section]) -> str:
    """Write the sections for a terminal. What runs over from a paragraph's line is indented."""
    texts = []
    for section in sections:
        if isinstance(section, SheetSpec):
            texts.append(to_text(section.sheet()))
        elif section:
            wrapper = textwrap.TextWrapper(_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
            texts.append("\n".join(wrapper.fill(visible(paragraph)) for paragraph in section))
    return visible("\n\n".join(texts)).replace(answer.UNBROKEN_SPACE, " ")


def as_html(sections: Iterable[Section]) -> str:
    """Write the sections as a part of a page, which takes the notebook's own style."""
    blocks: list[Sheet | str] = []
    for section in sections:
        if isinstance(section, SheetSpec):
            blocks.append(section.sheet())
        else:
            blocks += [paragraph.replace(answer.UNBROKEN_SPACE, " ") for paragraph in section]
    return templates(Formulas()).get_template("notebook.html").render(blocks=blocks)
