"""What both `run` and `status` say about the rows in a folder."""

from matchboot.core.errors import listing
from matchboot.store.inventory import Inventory

_MOST_NOTICES = 10
_MOST_REPLICATIONS_LISTED = 30  # in one notice


def interruption_notices(inventory: Inventory) -> list[str]:
    """Name the replications that crashed or ran into a time limit, and say how to retry them."""
    # The keys are a design's name and the time limit, which is None for a crash.
    interrupted: dict[tuple[str, float | None], set[int]] = {}
    for design, _, interruption in inventory.interruptions():
        key = (str(design), interruption.timeout)
        interrupted.setdefault(key, set()).add(interruption.replication)
    if not interrupted:
        return []

    notices = []
    remedies = set()
    for (design_name, timeout), replications in interrupted.items():
        if timeout is None:
            event = "Crashed"
            remedies.add("--recompute")
        else:
            event = f"Timed out at {timeout:g} s"
            remedies.add("a longer --timeout")
        numbers = listing(sorted(replications), most=_MOST_REPLICATIONS_LISTED)
        notices.append(f"{event}: replication {numbers} of {design_name}.")
    advice = (
        f"The column `error` marks all such rows. `replay` repeats one, and `run` with "
        f"{' or '.join(sorted(remedies))} tries them again."
    )
    return [*notices[:_MOST_NOTICES], advice]


def surplus_notice(inventory: Inventory) -> str | None:
    """Say if the folder holds more replications than the plan asks for."""
    n_stored = inventory.most_replications()
    n_wanted = inventory.plan.replications
    if n_stored <= n_wanted:
        return None
    return (
        f"The folder holds up to {n_stored:,} replications, and the summary uses only the "
        f"{n_wanted:,} that are asked for. To use more, run with --replications "
        f"{n_stored}, or raise replications in the workflow."
    )
