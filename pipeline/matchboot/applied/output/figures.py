"""A result's figures. Matplotlib is slow to import, so that waits until one is drawn."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

from matchboot.applied.output.attribution import distinguishing_keys
from matchboot.applied.output.layout import estimate_text
from matchboot.applied.output.wording import arm_in_words, in_words, key_in_words
from matchboot.applied.record import DesignRecord, EffectRecord
from matchboot.core.errors import InputError
from matchboot.core.follow_up import COMPETING
from matchboot.estimators.ratio import SCALES
from matchboot.study.usercode.contract import weights_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_FOREST_ROWS = 200


def balance(results: Sequence[DesignRecord]) -> "Figure":
    """Draw the balance and the overlap of one or more designs."""
    from matchboot.reporting.balance import DesignBalance, balance_figure

    if len({(result.treated, result.subgroup) for result in results}) > 1:
        raise InputError("A plot is of one sample. Give one arm as --treated, and no --by.")
    designs = []
    for result in results:
        fit = result.workings.fit
        logit = result.workings.logit
        designs.append(
            DesignBalance(
                result.estimator, result.balance, logit, fit.sample.treatment, weights_of(fit)
            )
        )
    names = {name: in_words(result, name) for result in results for name in result.balance.index}
    return balance_figure(designs, names)


def curves(result: EffectRecord) -> "Figure":
    """Draw the two arms' curves. With competing events they are of the cumulative incidence."""
    from matchboot.reporting.survival import survival_figure

    if result.curves is None:
        raise InputError(
            "Survival curves need --time, and an estimator that matches or weights. Any regression "
            "in it must be linear, as with outcome_model=linear and bounded=false."
        )
    arms = {
        "treated": arm_in_words(result, result.treated),
        "control": arm_in_words(result, result.control),
    }
    time = in_words(result, str(result.workings.roles.time))
    event = in_words(result, result.outcome)
    return survival_figure(result.curves, arms, time, event, is_rising=has_competing_events(result))


def has_competing_events(result: EffectRecord) -> bool:
    """Whether the times of a result can end in a competing event."""
    return bool(result.workings.dataset.sample.extras[COMPETING].any())


def forest(results: Sequence[EffectRecord], overall: Sequence[EffectRecord]) -> "Figure":
    """Draw each result's best line, and under any subgroups the ``overall`` results."""
    from matchboot.reporting.forest import ForestPanel, ForestRow, forest_figure

    if len(results) > MOST_FOREST_ROWS:
        raise InputError(
            f"A forest plot holds {MOST_FOREST_ROWS} estimates, and there are {len(results):,}. "
            "Ask for fewer subgroups or outcomes."
        )
    by_axis = defaultdict(list)
    for result in [*results, *overall]:
        by_axis[_axis_label(result), result.is_ratio].append(result)

    panels = []
    for (axis_label, is_ratio), members in by_axis.items():
        rows = []
        for result, name in zip(members, _row_names(members), strict=True):
            line = result.best_line
            interval = (
                None if line.lower is None or line.upper is None else (line.lower, line.upper)
            )
            is_overall = result in overall
            text = estimate_text(line)
            rows.append(
                ForestRow(name, line.estimate, interval, text, is_overall, line.recommended)
            )
        panels.append(ForestPanel(axis_label, is_ratio, rows))
    return forest_figure(panels)


def _axis_label(result: EffectRecord) -> str:
    """Name the scale. Outcomes that have units of their own cannot share an axis."""
    scale = SCALES[result.scale].capitalize()
    if result.scale == "rd" and result.risks is None:
        scale = f"Difference in {in_words(result, result.outcome)}"
    return f"{scale}, with {100 * result.level:g}% interval"


def _row_names(results: Sequence[EffectRecord]) -> list[str]:
    keys = distinguishing_keys(results) or ["outcome"]
    short_names = {key_in_words(result, "estimator") for result in results}
    are_short_names_clear = len(short_names) == len({result.estimator for result in results})
    names = []
    for result in results:
        words = {key: key_in_words(result, key) for key in keys}
        if "estimator" in words and not are_short_names_clear:
            words["estimator"] = result.estimator
        names.append(", ".join(words.values()))
    return names
