"""Stopping at a precision: each design doubles its replications until it meets the targets.

A target is the largest Monte Carlo SE that the workflow's ``[precision]`` allows for a measure.
"""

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

FIRST_REPLICATIONS = 100
_FEWEST_USABLE = FIRST_REPLICATIONS / 4  # With fewer rows that did not fail, no SE is trusted.
_WILSON_Z = 2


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
    replications = min(FIRST_REPLICATIONS, plan.replications)
    designs = tuple(replace(design, replications=replications) for design in plan.designs)
    return replace(plan, designs=designs, settled=False)


def next_round(plan: Plan, summary: pd.DataFrame) -> Plan:
    """Double the replications of each design that misses a target, up to the plan's number.

    The new plan is ``settled`` if no design has grown.
    """
    cell_misses = misses(plan, summary)
    designs = []
    start = 0
    for design in plan.designs:
        stop = start + len(design.cells)
        replications = design.replications
        if any(cell_misses[start:stop]):
            replications *= 2
        designs.append(replace(design, replications=min(replications, plan.replications)))
        start = stop
    return replace(plan, designs=tuple(designs), settled=tuple(designs) == plan.designs)


def misses(plan: Plan, summary: pd.DataFrame) -> list[bool]:
    """Say of each cell whether it misses a target."""
    return [
        any(_cautious_mcse(cell, measure) > target for measure, target in plan.precision.items())
        for cell in summary.to_dict("records")
    ]


def _cautious_mcse(cell: Mapping[Any, Any], measure: str) -> float:
    """Return the SE to hold against a target. It is NaN if the cell has no such measure."""
    n_usable = cell["replications"] - cell["failures"]
    if n_usable < _FEWEST_USABLE:
        return math.inf
    if not MEASURES[measure].is_proportion or math.isnan(cell[measure]):
        return float(cell[f"{measure}_mcse"])

    # A share of exactly 0 or 1 has an estimated SE of 0. So take the least favourable share in
    # Wilson's interval, which is the one nearest to 1/2.
    smaller_share = min(cell[measure], 1 - cell[measure])
    _, upper = wilson(smaller_share, n_usable, _WILSON_Z)
    share = min(float(upper), 0.5)
    return math.sqrt(share * (1 - share) / n_usable)
