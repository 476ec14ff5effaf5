"""Cells whose stored rows may come from a fault that has since been mended.

A component's ``revision`` makes all of its rows stale. These faults touch only some samples, so
each is named in the fingerprints of just the cells that it could reach.
"""

from collections.abc import Iterator, Set

from matchboot.store.plan import Cell, Code, ComponentSpec, Design, Plan
from matchboot.study.usercode.loading import mentioned

DESIGN = frozenset({"clusters", "weights"})
_LATEST = frozenset({"strata"})  # faults that were mended after plans began to record the keys
_OF_ESTIMATOR = frozenset({"learned fit", "strata"})  # these reach a cell whatever its samples hold


def named(part: ComponentSpec, code: Code) -> frozenset[str]:
    """Return which of clusters and weights a user's code mentions, or a built-in DGP has.

    A DGP may also rest on the learned fit.
    """
    if part.is_users:
        return DESIGN & mentioned(part, code, DESIGN)
    given = part.parameters
    has = {
        "clusters": given.get("cluster_by") or (part.name == "hospitals" and given["declared"]),
        "weights": given.get("survey_weights") or part.name == "survey",
        "learned fit": part.name == "plasmode" and given["model"] == "process",
    }
    return frozenset(key for key in has if has[key])


def mended(
    held: Set[str], estimator: ComponentSpec, method: ComponentSpec, code: Code
) -> tuple[str, ...]:
    """Return the keys of the faults that could reach a cell. ``held`` is what its samples hold."""
    found = set(held - DESIGN)  # faults in reading a file reach every cell
    if "weights" in held and estimator.name in ("nearest", "pairs"):
        found.add("weights")
    if estimator.name == "nearest" and estimator.parameters["correction"] == "learned":
        found.add("learned fit")
    if _learns_within_strata(estimator):
        found.add("strata")
    if "clusters" in held:
        redraws = method.name in ("efron", "separate", "sample")
        sees_copies = (redraws or method.is_users) and "clusters" in named(estimator, code)
        is_studentized = redraws and method.parameters.get("interval") == "studentized"
        if sees_copies or is_studentized or "clusters" in named(method, code):
            found.add("clusters")
    return tuple(sorted(found))


def _learns_within_strata(estimator: ComponentSpec) -> bool:
    if estimator.name != "nearest":
        return False
    parameters = estimator.parameters
    return parameters["correction"] == "learned" and bool(parameters.get("exact"))


def unmended(plan: Plan) -> Iterator[tuple[Design, Cell, tuple[str, ...], bool]]:
    """Yield the cells of a stored plan that a fault may have reached, its keys, and if it is sure.

    It runs no code and reads no data. So it cannot know what a user's DGP puts in its samples.
    """
    for design in plan.designs:
        held = named(design.dgp, plan.code)
        for cell in design.cells:
            faults = mended(held, cell.estimator, cell.method, plan.code)
            if cell.mended is not None:  # it was planned when all but the latest were mended
                faults = tuple(key for key in faults if key in _LATEST and key not in cell.mended)
            if faults:
                is_sure = not design.dgp.is_users or not _OF_ESTIMATOR.isdisjoint(faults)
                yield design, cell, faults, is_sure
