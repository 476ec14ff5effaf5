"""A plan in the light of what its folder held before: which rows still hold, and what changed."""

import warnings
from dataclasses import replace

from matchboot.core.errors import MatchbootWarning
from matchboot.store.folder import Folder
from matchboot.store.inventory import Inventory
from matchboot.store.plan import Alias, Plan
from matchboot.study.dependencies.fingerprints import NOTEBOOK
from matchboot.study.staleness.changes import with_changes
from matchboot.study.staleness.legacy import EarlierRows


def continuing(plan: Plan, folder: Folder, *, recompute: bool = False) -> Plan:
    """Return the plan that accepts all the folder's rows which it would compute alike.

    With ``recompute`` it no longer accepts those that were only vouched for. Each cell that does
    not accept its stored rows says what has changed.
    """
    stored = folder.plan_if_any()
    aliases: set[Alias] = set()
    if stored is not None:
        _warn_of_renaming(stored, plan)
        aliases = set(stored.aliases)
        plan = replace(plan, vouched=() if recompute else stored.vouched)

    objections: dict[str, list[str]] = {}
    has_own_input = any(part.is_users or part.data for part in plan.all_parts())
    if has_own_input and folder.replications.is_dir():
        new_aliases, objections = EarlierRows(Inventory(folder, plan), stored, aliases).examine()
        aliases |= new_aliases
    if recompute:
        aliases = {alias for alias in aliases if not alias.is_vouched}
    return with_changes(plan.with_aliases(aliases), stored, objections)


def _users_objects(plan: Plan) -> set[tuple[str, str, str]]:
    """Return the kind, the file and the name of each function or class that a plan takes."""
    objects = set()
    for part in plan.all_parts():
        if part.is_users:
            file, _, name = part.name.rpartition(":")
            objects.add((part.kind, file, name))
    return objects


def _warn_of_renaming(stored: Plan, plan: Plan) -> None:
    before = _users_objects(stored)
    now = _users_objects(plan)
    moves = {
        (old_file, new_file)
        for old_kind, old_file, old_name in before - now
        for new_kind, new_file, new_name in now - before
        if (old_kind, old_name) == (new_kind, new_name)
    }
    for old_file, new_file in sorted(moves):
        message = (
            f"The workflow now names {new_file} where it named {old_file}. That name is part of "
            "the labels, which seed the draws, so these cells get other random numbers and start "
            "anew."
        )
        if NOTEBOOK not in (f"{old_file}:", f"{new_file}:"):
            message += (
                f" To keep the stored rows, go on writing {old_file} in the entries, and add:\n"
                f'    [files]\n    "{old_file}" = "{new_file}"'
            )
        warnings.warn(message, MatchbootWarning, stacklevel=2)
