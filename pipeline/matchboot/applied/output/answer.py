"""The sentences with which a result opens: the effect, the units that it rests on, the balance."""

from collections.abc import Iterator

from matchboot.applied.output.balance_tables import WELL_BALANCED
from matchboot.applied.output.layout import decimals_for, p_text
from matchboot.applied.record import DesignRecord, EffectRecord, Line
from matchboot.core.errors import counted, listing
from matchboot.core.text import number
from matchboot.estimators.ratio import SCALES

UNBROKEN_SPACE = "\N{NO-BREAK SPACE}"  # It keeps an interval and its p-value on one line.

_WORST_ROWS = 3


def effect_sentences(result: EffectRecord) -> Iterator[str]:
    """State the effect with its interval, how it was estimated, and any second answer."""
    line = result.best_line
    until = ""
    if result.horizon is not None:
        until = f" up to {result.workings.roles.time} = {result.horizon:g}"
    numbers = _with_interval(result, line) if line.recommended else _estimate(result, line)
    yield (
        f"The effect of {result.treatment} = {result.treated}, against {result.control}, on "
        f"{result.outcome}{until} is {numbers}, among {result.population}."
    )

    source = f"This is the {result.estimand.upper()}, by {line.estimator}"
    if line.recommended:
        assert line.se is not None
        se = "the SE of its logarithm" if result.is_ratio else "its SE"
        yield (
            f"{source}, and {se} is {number(line.se, _decimals(line))}. The interval by "
            f"{line.method} is recommended because {result.reason}."
        )
    else:
        yield f"{source}. No interval is recommended, and the warnings say why."

    if result.overlap is not None:
        yield (
            "The overlap is poor, so here is a second answer, to another question. Among units "
            "that might have been in either arm (the ATO), the effect is "
            f"{_with_interval(result, result.overlap)}."
        )


def _decimals(line: Line) -> int:
    return decimals_for(line.se or 0, line.estimate)


def _estimate(result: EffectRecord, line: Line) -> str:
    estimate = number(line.estimate, _decimals(line))
    if result.scale == "rd" and result.risks is None:
        return estimate
    article = "an" if result.scale == "or" else "a"
    return f"{article} {SCALES[result.scale]} of {estimate}"


def _with_interval(result: EffectRecord, line: Line) -> str:
    assert line.lower is not None
    assert line.upper is not None
    lower = number(line.lower, _decimals(line))
    upper = number(line.upper, _decimals(line))
    numbers = f"{100 * result.level:g}% interval {lower} to {upper}"
    p = p_text(line.p_value)
    if p:
        numbers += f", p < {p[1:]}" if p.startswith("<") else f", p = {p}"
    return f"{_estimate(result, line)} ({numbers.replace(' ', UNBROKEN_SPACE)})"


def effective_sizes(result: DesignRecord) -> Iterator[str]:
    """Say how many equally weighted units each arm counts as."""
    if result.effective_n is not None:
        yield (
            f"Effective sizes: {result.effective_n['treated']:,.0f} treated and "
            f"{counted(round(result.effective_n['control']), 'control')}."
        )


def balance_in_brief(result: DesignRecord) -> Iterator[str]:
    """Count the covariates that are out of balance, and name the worst."""
    has_regression = "difference_implied" in result.balance
    if result.weights is not None:
        stage = "before the regression" if has_regression else "after adjustment"
        yield f"Balance {stage}: {_worst_rows(result, 'difference_after')}"
    if has_regression:
        yield f"Balance under the regression's weights: {_worst_rows(result, 'difference_implied')}"


def _worst_rows(result: DesignRecord, column: str) -> str:
    sizes = result.balance[column].abs().sort_values(ascending=False, kind="stable")
    n_before = (result.balance["difference_before"].abs() > WELL_BALANCED).sum()
    text = (
        f"the arms differ by over {WELL_BALANCED} SDs in {(sizes > WELL_BALANCED).sum():,} of "
        f"{counted(len(sizes), 'row')}, against {n_before:,} at first."
    )
    worst = [f"{name} ({size:.2f})" for name, size in sizes[:_WORST_ROWS].items() if size >= 0.005]
    if worst:
        text += f" They differ most in {listing(worst)}."
    return text
