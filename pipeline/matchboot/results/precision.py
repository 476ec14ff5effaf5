"""Stopping at a precision: each design doubles its replications until it meets the targets."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from matchboot.core.errors import InputError, suggest
from matchboot.core.intervals import wilson
from matchboot.core.labels import format_value
from matchboot.results.measures import MEASURES
from matchboot.store.plan import Plan

FIRST = 100


def check_targets(targets: Mapping[str, Any], *, where: str) -> None:
    """Refuse a target that is not a positive standard error of a simulated measure."""
    for name, target in targets.items():
        if name not in MEASURES:
            raise InputError(f"{where}: {name!r} is not a measure. {suggest(name, MEASURES)}")
        if type(target) not in (int, float) or not 0 < target < math.inf:
            raise InputError(
                f"{where}: {name} = {format_value(target)} is not valid. Give a Monte Carlo "
                "standard error above 0, such as 0.003."
            )


def first_round(plan: Plan) -> Plan:
    """Return the plan to start with: the whole of it, unless it has targets."""
    if not plan.precision:
        return plan
    designs = (replace(d, replications=min(FIRST, plan.replications)) for d in plan.designs)
    return replace(plan, designs=tuple(designs), settled=False)


def next_round(plan: Plan, summary: pd.DataFrame) -> Plan:
    """Double the designs that miss a target. The result is ``settled`` if there are none."""
    missing, designs, first = misses(plan, summary), [], 0
    for design in plan.designs:
        more = any(missing[first : first + len(design.cells)])
        size = min(design.replications * (2 if more else 1), plan.replications)
        designs.append(replace(design, replications=size))
        first += len(design.cells)
    return replace(plan, designs=tuple(designs), settled=tuple(designs) == plan.designs)


def misses(plan: Plan, summary: pd.DataFrame) -> list[bool]:
    """Say of each cell whether it misses a target."""
    return [
        any(_error(row, name) > target for name, target in plan.precision.items())
        for row in summary.to_dict("records")
    ]


def _error(row: Mapping[Any, Any], name: str) -> float:
    """Return the standard error to judge by; NaN if the measure does not apply to the cell."""
    count = row["replications"] - row["failures"]
    if count < FIRST / 4:
        return math.inf
    if not MEASURES[name].is_proportion or math.isnan(row[name]):
        return float(row[f"{name}_mcse"])
    # A share of exactly 0 or 1 has an estimated error of 0. So take the least favourable share
    # in Wilson's interval: the one nearest to 1/2.
    worst = min(float(wilson(min(row[name], 1 - row[name]), count, 2)[1]), 0.5)
    return math.sqrt(worst * (1 - worst) / count)
