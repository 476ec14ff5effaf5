"""Which value of the treatment's column means treated. Where that is unclear, the user must say."""

import re
from typing import NamedTuple

import numpy as np

from matchboot.core import limits
from matchboot.core.arrays import Floats
from matchboot.core.errors import InputError, counted, listing
from matchboot.core.variables import Categories
from matchboot.data.levels import YES_NO
from matchboot.data.values import Values

OTHER_ARM = -1
"""The treatment of a row that is in neither of the two arms that are compared."""

_CONTROL = (
    r"\b(no|not|non|none|never|without|false|control|ctrl|comparison|comparator|placebo|sham|usual|"
    r"standard|wait|reference|kontroll|nein)(s|e|list|ing|gruppe)?\b|\b(un|non)(treat|expos|vacc|"
    r"partic|enrol|assign)"
)
_TREATED = r"\b(yes|true|ja)\b|\b(treat|interven|expos|experiment|active|partic|program|behand)"


class TreatmentColumn(NamedTuple):
    """The treatment of every row."""

    treatment: Floats  # 1 for treated, 0 for control, ``OTHER_ARM``, or NaN where it is missing
    arms: tuple[str, str]  # the controls' value and the treated's, as the data write them


def read_treatment(values: Values, name: str, treated: object, control: object) -> TreatmentColumn:
    """Read the treatment. ``treated`` and ``control`` are the values that the user named, or None.

    The column must have exactly two values, unless the controls' value is named.
    """
    if control is not None:
        return _against_control(values, name, treated, control)
    arms = _two_arms(values, name)
    spellings = values.spellings(name, arms)
    if treated is None:
        level = _evidently_treated(values, name, arms)
    else:
        level = values.level_of(name, arms, treated)
    if level is None:
        problem = f"its values are {' and '.join(spellings)}"
        if treated is not None:
            problem += f", and none is {treated!r}"
        raise InputError(
            f"{values.table.where(name)}: {problem}. Say which means treated, with --treated VALUE "
            "(treated= in Python, treated_value in a workflow)."
        )
    return TreatmentColumn(arms.indicator(level), (spellings[1 - level], spellings[level]))


def other_arms(values: Values, name: str, control: object) -> list[str]:
    """Return every value of the treatment but the controls', each of which is a treated arm."""
    arms = _all_arms(values, name)
    control_level = values.required_level(name, arms, control, "--control")
    return [arm for level, arm in enumerate(arms.levels) if level != control_level]


def _all_arms(values: Values, name: str) -> Categories:
    arms = values.categories(name, loosely=True)
    if len(arms.levels) > limits.CATEGORIES:
        raise InputError(
            f"{values.table.where(name)}: the treatment has {len(arms.levels):,} values, and "
            f"there may be {limits.CATEGORIES} arms. Group them into fewer."
        )
    return arms


def _against_control(
    values: Values, name: str, treated: object, control: object
) -> TreatmentColumn:
    """Compare one of possibly many arms with the controls."""
    arms = _all_arms(values, name)
    control_level = values.required_level(name, arms, control, "--control")
    treated_value = treated
    if treated is None:
        if len(arms.levels) != 2:
            raise InputError(f"{values.table.where(name)}: say which arm is --treated.")
        treated_value = arms.levels[1 - control_level]
    treated_level = values.required_level(name, arms, treated_value, "--treated")
    if treated_level == control_level:
        raise InputError(f"{treated!r} is given as treated and as the control. Give it once.")
    treatment = arms.indicator(treated_level)
    is_other_arm = (treatment == 0) & (arms.codes != control_level)
    treatment[is_other_arm] = OTHER_ARM
    spellings = values.spellings(name, arms)
    return TreatmentColumn(treatment, (spellings[control_level], spellings[treated_level]))


def _two_arms(values: Values, name: str) -> Categories:
    """Return the treatment's two levels, or refuse the column."""
    arms = values.categories(name, loosely=True)
    if len(arms.levels) == 2:
        return arms
    if values.table.kind == "typed":  # an arm may be named "NA", or differ only in case
        strict_arms = values.categories(name)
        if len(strict_arms.levels) == 2:
            return strict_arms
    n_levels = len(arms.levels)
    row = None
    if n_levels > 2:  # point to the rarest value, which may be a typo
        sizes = np.bincount(arms.codes[arms.codes >= 0])
        row = int(np.argmax(arms.codes == sizes.argmin()))
    names = values.spellings(name, arms) if n_levels <= limits.CATEGORIES else arms.levels
    raise InputError(
        f"{values.table.where(name, row)}: the treatment has {counted(n_levels, 'value')} "
        f"({listing(names)}). It needs exactly two: treated and control. With more arms, name the "
        "one to compare with by --control. Declare any that stands for no value with --missing."
    )


def _evidently_treated(values: Values, name: str, arms: Categories) -> int | None:
    """Return the level that is 1, true or yes, or None if the user must say which is treated.

    That is so if there is no such level, or if the labels point the other way, as 1 = "Placebo"
    does.
    """
    for names in values.namings(name, arms):
        if tuple(sorted(names)) in YES_NO:
            level = names.index(max(names))
            if _sounds_treated(arms.levels[level]) < _sounds_treated(arms.levels[1 - level]):
                return None
            return level
    return None


def _sounds_treated(label: str) -> int:
    """Return 1 for a label that sounds like the treated's, -1 for the controls', and else 0."""
    words = label.lower().replace("_", " ")
    if re.search(_CONTROL, words):
        return -1
    return 1 if re.search(_TREATED, words) else 0
