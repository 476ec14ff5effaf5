"""What values a score, a weight and a time may take. Only the rows in ``keep`` are checked."""

from collections.abc import Mapping

import numpy as np

from matchboot.core.arrays import Bools, Floats
from matchboot.core.errors import InputError
from matchboot.data.roles import Roles
from matchboot.data.values import Values


def check_score(values: Values, roles: Roles, numbers: Mapping[str, Floats], keep: Bools) -> bool:
    """Refuse a wrong score. Return whether it is an index, such as a logit, and no probability.

    A few values outside 0 to 1 are taken for errors in a probability. The score is an index if more
    than two of its distinct values lie outside, and they are over a tenth of all its distinct
    values.
    """
    name = roles.score
    if name is None:
        return False
    score = numbers[name]
    distinct = np.unique(score[keep])
    n_outside = ((distinct < 0) | (distinct > 1)).sum()
    is_index = bool(n_outside > max(2, len(distinct) / 10))
    if not is_index:
        is_wrong = keep & ((score < 0) | (score > 1))
        _refuse_any(values, name, score, is_wrong, "A score lies between 0 and 1")
    elif not roles.only_matches_on_score:
        raise InputError(
            f"{values.table.where(name)} runs from {distinct[0]:g} to {distinct[-1]:g}, "
            "like a logit or a percentage. Only pairs and metric=propensity can use such a "
            "score, untrimmed. Else give a probability: for a logit, 1/(1 + exp(-x))."
        )
    return is_index


def check_weights(values: Values, roles: Roles, numbers: Mapping[str, Floats], keep: Bools) -> None:
    """Refuse a negative weight."""
    if roles.weights is not None:
        weights = numbers[roles.weights]
        _refuse_any(values, roles.weights, weights, keep & (weights < 0), "A weight is 0 or above")


def check_times(values: Values, roles: Roles, numbers: Mapping[str, Floats], keep: Bools) -> None:
    """Refuse a negative time, and calendar dates in place of times since the start."""
    name = roles.time
    if name is None:
        return
    times = numbers[name]
    _refuse_any(values, name, times, keep & (times < 0), "A time is 0 or above")
    holds_dates = values.holds_dates(name) and not values.holds_durations(name)
    if holds_dates and times[keep].min() > max(roles.horizons, default=0):
        raise InputError(
            f"{values.table.where(name)} holds dates. Give each unit's time since its start."
        )


def _refuse_any(values: Values, name: str, column: Floats, is_wrong: Bools, rule: str) -> None:
    if is_wrong.any():
        row = int(is_wrong.argmax())
        raise InputError(
            f"{values.table.where(name, row)}: {column[row]:g} is not valid. {rule}. Correct it, "
            "or leave the row out."
        )
