"""What values a score, a weight and a time may take."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from matchboot.core.arrays import Bools, Floats
from matchboot.core.errors import InputError
from matchboot.data.roles import Roles
from matchboot.data.values import Values


def check_ranges(values: Values, roles: Roles, numbers: Mapping[str, Floats], keep: Bools) -> bool:
    """Refuse a wrong value in the rows kept. Return whether the score is no probability."""

    def refuse(name: str, is_wrong: Bools, rule: str) -> None:
        for row in np.flatnonzero(is_wrong & keep)[:1].tolist():
            raise InputError(
                f"{values.table.where(name, row)}: {numbers[name][row]:g} is not valid. "
                f"{rule}. Correct it, or leave the row out."
            )

    is_index = False
    if (name := roles.score) is not None:
        score = numbers[name]
        distinct = np.unique(score[keep])
        is_index = ((distinct < 0) | (distinct > 1)).sum() > max(2, len(distinct) / 10)
        if is_index and not roles.only_matches_on_score:
            raise InputError(
                f"{values.table.where(name)} runs from {distinct[0]:g} to {distinct[-1]:g}, "
                "like a logit or a percentage. Only pairs and metric=propensity can use such a "
                "score, untrimmed. Else give a probability: for a logit, 1/(1 + exp(-x))."
            )
        if not is_index:
            refuse(name, (score < 0) | (score > 1), "A score lies between 0 and 1")
    if (name := roles.weights) is not None:
        refuse(name, numbers[name] < 0, "A weight is 0 or above")
    if (name := roles.time) is not None:
        time = numbers[name]
        refuse(name, time < 0, "A time is 0 or above")
        holds_dates = values.holds_dates(name) and not values.holds_durations(name)
        if holds_dates and time[keep].min() > cast(float, roles.horizon):
            raise InputError(
                f"{values.table.where(name)} holds dates. Give each unit's time since its start."
            )

    return is_index
