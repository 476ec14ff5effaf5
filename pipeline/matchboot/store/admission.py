"""The checks that a folder must pass before a run writes to it."""

from matchboot.core.errors import InputError, listing
from matchboot.store.folder import Folder
from matchboot.store.inventory import Inventory
from matchboot.store.plan import Plan
from matchboot.store.stale import refuse_stale


def check_folder(folder: Folder, plan: Plan, *, recompute: bool) -> Inventory:
    """Refuse a folder that the plan must not write to, and otherwise return its inventory.

    Stale rows are a reason to refuse, unless ``recompute`` is set. No file is changed.
    """
    if any(path.exists() and not path.is_dir() for path in (folder.path, *folder.path.parents)):
        raise InputError(f"{folder} is a file, or lies under one. Give a folder as --out.")

    # If the stored plan is absent or damaged, the partitions say all that matters.
    stored_plan = folder.plan_if_any()
    inventory = Inventory(folder, plan, verify=True)
    is_results_folder = stored_plan is not None or folder.work.exists() or bool(inventory.seeds)
    if not is_results_folder:
        _refuse_overwriting(folder, plan)
    _refuse_other_seed(folder, plan, stored_plan, inventory.seeds)
    if not recompute:
        refuse_stale(inventory)
    return inventory


def _refuse_overwriting(folder: Folder, plan: Plan) -> None:
    """Refuse a user's own folder if it has files under the names that a run writes."""
    written_names = ["replications", folder.manifest.name, "summary.csv", "summary.parquet"]
    workflow_is_in_folder = plan.base == str(folder.path) and plan.name == "workflow"
    if not workflow_is_in_folder:
        written_names.append("workflow.toml")
    taken_names = [name for name in written_names if (folder.path / name).exists()]
    if taken_names:
        raise InputError(
            f"{folder} is not a results folder, and a run would overwrite its "
            f"{listing(taken_names)}. Choose another --out."
        )


def _refuse_other_seed(
    folder: Folder, plan: Plan, stored_plan: Plan | None, partition_seeds: set[int]
) -> None:
    """Refuse a folder that belongs to a seed other than the plan's."""
    # Where partitions of several seeds are mixed, the folder belongs to the seed of the last run.
    if stored_plan is not None and stored_plan.seed in {*partition_seeds, plan.seed}:
        folder_seeds = {stored_plan.seed}
    else:
        folder_seeds = partition_seeds

    if plan.seed in partition_seeds - folder_seeds:
        raise InputError(
            f"{folder} holds results for seed = {listing(sorted(folder_seeds))}, which its "
            f"study.json has, and for the workflow's seed = {plan.seed}. To keep the latter and "
            "set the others aside, remove study.json and run again."
        )
    if folder_seeds and plan.seed not in folder_seeds:
        raise InputError(
            f"{folder} holds results for seed = {listing(sorted(folder_seeds))}, and the workflow "
            f"has seed = {plan.seed}. Restore that seed to go on, or choose another --out."
        )
