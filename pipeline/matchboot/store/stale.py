"""Which cells hold stale rows, and why. A row is stale if the plan would compute it differently.

``run`` and ``status`` both ask here, so that they cannot disagree. ``run`` compares the rows with
the plan that it makes. ``status`` compares them with the stored plan, brought up to date with
today's files, and so runs no user's code.
"""

import contextlib
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

from matchboot.core.errors import InputError, counted, listing
from matchboot.core.labels import digest, format_value
from matchboot.store.folder import Folder
from matchboot.store.inventory import Inventory
from matchboot.store.partition import Damaged, Partition
from matchboot.store.plan import Alias, ComponentSpec, Plan

_UNKNOWN_CHANGE = "other code or data gave some of its rows"
_MOST_REASONS = 6  # that one message spells out


def stale_cells(inventory: Inventory) -> dict[str, tuple[str, ...]]:
    """Name each cell with stored rows that the plan would compute differently, with the reasons."""
    reasons_by_cell = {}
    for design, _, cells in inventory.stale():
        for cell in cells:
            reasons_by_cell[design.describe(cell)] = cell.changes or (_UNKNOWN_CHANGE,)
    return reasons_by_cell


def in_words(reasons_by_cell: Iterable[Iterable[str]]) -> str:
    """Join the reasons why some cells are stale into one clause, which gives each reason once."""
    reasons = list(dict.fromkeys(chain.from_iterable(reasons_by_cell)))
    text = "; and ".join(reasons[:_MOST_REASONS])
    if len(reasons) > _MOST_REASONS:
        text += f"; and for {counted(len(reasons) - _MOST_REASONS, 'more reason')}"
    return text


def refuse_stale(inventory: Inventory) -> None:
    """Refuse to go on with a folder that holds stale rows."""
    stale = stale_cells(inventory)
    if stale:
        folder = inventory.folder
        raise InputError(
            f"{folder} holds rows of {counted(len(stale), 'cell')} that would now come out "
            f"differently, because {in_words(stale.values())}. One is: {min(stale)}. Pass "
            f"--recompute to move them to {folder.given / 'superseded'} and compute them again, or "
            "--keep-stale if you know that no number changes, or choose another --out."
        )


def changed_meaning(part: ComponentSpec, stored_parameters: Mapping[str, Any]) -> str | None:
    """Describe how the label of a user's component has changed its meaning, or return None.

    A label leaves out the defaults. So after a user edits a default, the same label stands for
    other parameters than it did when its rows were stored.
    """
    changed_keys = [
        key
        for key, value in part.meaning.items()
        if key in stored_parameters and digest(value) != digest(stored_parameters[key])
    ]
    if not part.is_users or not changed_keys:
        return None
    now = listing(f"{key} = {format_value(part.parameters[key])}" for key in changed_keys)
    before = listing(f"{key} = {format_value(stored_parameters[key])}" for key in changed_keys)
    return f"{part.label} now stands for {now}, and its rows had {before}"


def keeping_stale(folder: Folder, plan: Plan) -> Plan:
    """Return a plan that accepts the folder's stale rows, and notes that the user vouched for them.

    This is what ``--keep-stale`` does. No stored row is rewritten: each stale cell gets an alias
    for the fingerprint that its rows have.
    """
    inventory = Inventory(folder, plan)
    stale = stale_cells(inventory)
    if not stale:
        return plan
    stored_plan = folder.plan_if_any()
    stored_parts = [] if stored_plan is None else stored_plan.all_parts()
    last_parameters = {part.key: part.parameters for part in stored_parts}

    aliases = set()
    for design, partition, cells in inventory.stale():
        parameters = last_parameters | _recorded_parameters(partition)
        for cell in cells:
            for part in design.parts_of(cell):
                _refuse_other_meaning(folder, part, parameters.get(part.key, {}))
            stored_fingerprint = inventory.held(partition)[cell.key]
            name = design.name_of(cell)
            aliases.add(Alias(name, cell.fingerprint, stored_fingerprint, is_vouched=True))
    note = (
        f"{time.strftime('%Y-%m-%d %H:%M')}: --keep-stale kept the rows of "
        f"{counted(len(stale), 'cell')}, though {in_words(stale.values())}."
    )
    return replace(plan.with_aliases(aliases), vouched=(*plan.vouched, note))


def _recorded_parameters(partition: Partition) -> dict[str, Any]:
    """Return the parameters of the users' components in a partition. Version 0.2 kept none."""
    with contextlib.suppress(Damaged):
        _, record = partition.read(columns=[])
        return dict(record.get("parameters", {}))
    return {}


def _refuse_other_meaning(folder: Folder, part: ComponentSpec, stored: Mapping[str, Any]) -> None:
    change = changed_meaning(part, stored)
    if change:
        raise InputError(
            f"--keep-stale cannot keep all rows of {folder}, because {change}. A label leaves out "
            "the defaults. Restore the default, or pass --recompute."
        )
