"""Reading an outcome that has no time: a number, or whether an event happened."""

import re
from collections.abc import Mapping

from matchboot.core.arrays import Floats
from matchboot.core.diagnostics import failure, note
from matchboot.core.errors import InputError, listing
from matchboot.data.levels import YES_NO
from matchboot.data.missing_codes import means_no_answer
from matchboot.data.values import Values

_YES = r"(?i)[\W\d_]*(yes|y|true|ja|oui|s[ií]|sim)\b|1$"
_NO = r"(?i)[\W\d_]*(no|n|not|false|nein|nee|nej|non|não)\b|0$"
# An outcome may have at most this many different values if one of them is named as the event.
_MOST_VALUES = 12


def read_outcome(values: Values, name: str, event: object) -> Floats:
    """Return the outcome as numbers.

    If the user names an ``event``, or the labels are like Yes and No, it is 1 for that event or
    for Yes, and 0 otherwise.
    """
    if event is not None:
        return _event_indicator(values, name, event)
    _refuse_two_words(values, name)
    labels = values.labels(name) or {}
    has_other_codes = len(labels) == 2 and set(labels) != {0, 1}
    yes_and_no = _codes_of_yes_and_no(labels)
    if yes_and_no is not None and yes_and_no != (1, 0):
        yes, no = yes_and_no
        if yes - no != 1:
            # An earlier release used the codes, which gave the same effect only if Yes is No + 1.
            values.mended.add("labels")
        return _event_indicator(values, name, yes)
    outcome = values.numbers(name)
    if has_other_codes:
        message = (
            f"{name} counts by its codes, so a positive effect means more of "
            f"{labels[max(labels)]!r}. Say which value is the event, with --event."
        )
        values.report(failure("event-unnamed", message, subject=name))
    else:
        values.note_codes(name, outcome)
    return outcome


def _refuse_two_words(values: Values, name: str) -> None:
    """Refuse an outcome such as "alive" or "dead", since either word could be the event."""
    if values.holds_mostly_numbers(name):
        return
    words = values.few_words(name)
    if words is not None and len(words.levels) == 2 and tuple(words.levels) not in YES_NO:
        first, second = words.levels
        raise InputError(
            f"{values.table.where(name)}: the outcome is {first!r} or {second!r}, and not a plain "
            "number. Say which is the event, with --event VALUE."
        )


def _codes_of_yes_and_no(labels: Mapping[float, str]) -> tuple[float, float] | None:
    """Return the codes of Yes and of No, if the column has just those two labels."""
    yes_codes = [code for code, label in labels.items() if re.match(_YES, label)]
    no_codes = [code for code, label in labels.items() if re.match(_NO, label)]
    if len(labels) == 2 and len(yes_codes) == len(no_codes) == 1:
        return yes_codes[0], no_codes[0]
    return None


def _event_indicator(values: Values, name: str, event: object) -> Floats:
    where = values.table.where(name)
    categories = values.categories(name, loosely=True)
    if len(categories.levels) > _MOST_VALUES:
        raise InputError(
            f"{where}: the outcome has {len(categories.levels):,} different values, too many for "
            f"one to be the event. Leave out --event {event}."
        )
    level = values.required_level(name, categories, event, "--event")
    others = values.spellings(name, categories)
    event_spelling = others.pop(level)
    message = f"The event is {name} = {event_spelling}, as against {listing(others)}."
    values.report(note("event", message, subject=name))
    values.recoded.add(name)
    if len(others) > 1:
        for spelling in filter(means_no_answer, others):
            without_label = spelling.partition(" (")[0]
            message = (
                f"{where}: {spelling} looks like a missing value, but counts as no event. Add "
                f"--missing {name}={without_label}."
            )
            values.report(failure("missing-as-no-event", message, subject=name))
    return categories.indicator(level)
