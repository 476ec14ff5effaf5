"""Comparing a new plan with what its results folder holds: which rows are valid, and what changed.

A cell accepts the rows with its own fingerprint, and those with any *alias* of it. An alias comes
from an older rule for fingerprints (``legacy.py``), or from the user, who vouched for stale rows
with ``--keep-stale``. So no stored file is ever rewritten to stay valid.
"""

import warnings
from dataclasses import replace

from matchboot.core.errors import MatchbootWarning
from matchboot.store.folder import Folder
from matchboot.store.inventory import Inventory
from matchboot.store.plan import Alias, Plan
from matchboot.study.dependencies.fingerprints import NOTEBOOK_PREFIX
from matchboot.study.staleness.changes import with_changes
from matchboot.study.staleness.legacy import EarlierRows


def with_folder_history(plan: Plan, folder: Folder, *, recompute: bool = False) -> Plan:
    """Return the plan with aliases for all the folder's rows that it would compute alike.

    With ``recompute``, rows that the user only vouched for are no longer accepted. Each cell that
    does not accept its stored rows is told what has changed.
    """
    stored = folder.plan_if_any()
    aliases: set[Alias] = set()
    if stored is not None:
        _warn_of_renaming(stored, plan)
        aliases = set(stored.aliases)
        plan = replace(plan, vouched=() if recompute else stored.vouched)

    objections: dict[str, list[str]] = {}
    has_users_files = any(spec.is_users or spec.data for spec in plan.all_parts())
    if has_users_files and folder.replications.is_dir():
        new_aliases, objections = EarlierRows(Inventory(folder, plan), stored, aliases).examine()
        aliases |= new_aliases
    if recompute:
        aliases = {alias for alias in aliases if not alias.is_vouched}
    return with_changes(plan.with_aliases(aliases), stored, objections)


def _users_objects(plan: Plan) -> set[tuple[str, str, str]]:
    """Return the kind, the file and the name of each function or class of a user's in a plan."""
    objects = set()
    for spec in plan.all_parts():
        if spec.is_users:
            file, _, name = spec.name.rpartition(":")
            objects.add((spec.kind, file, name))
    return objects


def _warn_of_renaming(stored: Plan, plan: Plan) -> None:
    """Warn if a function is now taken from another file, which gives it other random numbers."""
    before = _users_objects(stored)
    now = _users_objects(plan)
    moves = set()
    for old_kind, old_file, old_name in before - now:
        for new_kind, new_file, new_name in now - before:
            if old_kind == new_kind and old_name == new_name:
                moves.add((old_file, new_file))
    for old_file, new_file in sorted(moves):
        message = (
            f"The workflow now names {new_file} where it named {old_file}. That name is part of "
            "the labels, which seed the draws, so these cells get other random numbers and start "
            "anew."
        )
        involves_notebook = NOTEBOOK_PREFIX in (f"{old_file}:", f"{new_file}:")
        if not involves_notebook:
            message += (
                f" To keep the stored rows, go on writing {old_file} in the entries, and add:\n"
                f'    [files]\n    "{old_file}" = "{new_file}"'
            )
        warnings.warn(message, MatchbootWarning, stacklevel=2)
