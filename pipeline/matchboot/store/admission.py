"""Whether a plan may write to a folder."""

from matchboot.core.errors import InputError, listing
from matchboot.store.folder import Folder
from matchboot.store.inventory import Inventory
from matchboot.store.plan import Plan
from matchboot.store.stale import refuse_stale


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
    if not recompute:
        refuse_stale(inventory)
    return inventory
