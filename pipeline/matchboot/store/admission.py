"""Whether a plan may write to a folder, and what it would find stale there."""

import time
from dataclasses import replace

from matchboot.core.errors import InputError, counted, listing
from matchboot.store.folder import Folder
from matchboot.store.inventory import Inventory
from matchboot.store.plan import KINDS, MENDED, Alias, Part, Plan


def check_folder(folder: Folder, plan: Plan, *, recompute: bool) -> Inventory:
    """Refuse a folder that the plan must not write to. This changes nothing."""
    if any(path.exists() and not path.is_dir() for path in (folder.path, *folder.path.parents)):
        raise InputError(f"{folder} is a file, or lies under one. Give a folder as --out.")
    # If the plan is absent or damaged, the partitions say all that matters.
    earlier, inventory = folder.plan_if_any(), Inventory(folder, plan, verify=True)
    if not (earlier or folder.work.exists() or inventory.seeds):
        ours = ["replications", folder.manifest.name, "summary.csv", "summary.parquet"]
        ours += (
            [] if (plan.base, plan.name) == (str(folder.path), "workflow") else ["workflow.toml"]
        )
        if taken := [name for name in ours if (folder.path / name).exists()]:
            raise InputError(
                f"{folder} is not a results folder, and a run would overwrite its "
                f"{listing(taken)}. Choose another --out."
            )
    # Where partitions of several seeds are mixed, the last run's seed is the folder's own.
    is_settled = earlier is not None and earlier.seed in {*inventory.seeds, plan.seed}
    own = {earlier.seed} if earlier and is_settled else inventory.seeds
    if plan.seed in inventory.seeds - own:
        raise InputError(
            f"{folder} holds results for seed = {listing(sorted(own))}, which its study.json has, "
            f"and for the workflow's seed = {plan.seed}. To keep the latter and set the others "
            "aside, remove study.json and run again."
        )
    if own and plan.seed not in own:
        raise InputError(
            f"{folder} holds results for seed = {listing(sorted(own))}, and the workflow has "
            f"seed = {plan.seed}. Restore that seed to go on, or choose another --out."
        )
    stale = {(str(d), *cell.key) for d, _, cells in inventory.stale() for cell in cells}
    if stale and not recompute:
        raise InputError(
            f"{folder} holds rows of {counted(len(stale), 'cell')} that would now come out "
            f"differently, because {_what_changed(folder, plan)}. One is: {listing(min(stale))}. "
            f"Pass --recompute to move them to {folder.given / 'superseded'} and compute them "
            "again, or --keep-stale if you know that no number changes, or choose another --out."
        )
    return inventory


def keeping_stale(folder: Folder, plan: Plan) -> Plan:
    """Return the plan that accepts the folder's stale rows, with a record that it does."""
    inventory = Inventory(folder, plan)
    aliases = {
        Alias(design.name_of(cell), cell.fingerprint, inventory.held(partition)[cell.key], True)
        for design, partition, stale in inventory.stale()
        for cell in stale
    }
    if not (cells := {alias.cell for alias in aliases}):
        return plan
    record = (
        f"{time.strftime('%Y-%m-%d %H:%M')}: --keep-stale kept the rows of "
        f"{counted(len(cells), 'cell')}, though {_what_changed(folder, plan)}."
    )
    return replace(plan.with_aliases(aliases), vouched=(*plan.vouched, record))


def _what_changed(folder: Folder, plan: Plan) -> str:
    def described(part: Part) -> str:
        what = "data file or the algorithm" if part.data else "algorithm"
        code = "code or a tracked file" if part.tracked else "code"
        return f"the {code if part.is_users else what} of {part.label}"

    def marks(of: Plan) -> dict[str, str]:
        return {described(p): p.fingerprint for kind in KINDS for p in of.parts(kind).values()}

    if (earlier := folder.plan_if_any()) is not None:
        common = {design.key: design.common for design in earlier.designs}
        if any(common.get(design.key, design.common) != design.common for design in plan.designs):
            return "common_random_numbers has changed"
        old, before = marks(earlier), {(d.key, c.key): c.fingerprint for d, c in earlier.cells()}
        for design, cell in plan.cells():  # a part of a cell that is still good is not the cause
            if cell.accepts(before.get((design.key, cell.key))):
                for part in (design.dgp, cell.estimator, cell.method):
                    old.pop(described(part), None)
        changed = [what for what, mark in marks(plan).items() if old.get(what, mark) != mark]
        causes = [f"{listing(changed)} has changed"] * bool(changed)
        recorded = {(d.key, c.key): set(c.mended or ()) for d, c in earlier.cells()}
        faults = set[str]()
        for design, cell in plan.cells():
            if (design.key, cell.key) in recorded:
                faults |= set(cell.mended or ()) - recorded[design.key, cell.key]
        causes += [MENDED[key] for key in sorted(faults)]
        if causes:
            return "; and ".join(causes)
    return "their code, data file or algorithm has changed"
