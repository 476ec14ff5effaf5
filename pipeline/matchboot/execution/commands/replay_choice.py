"""Working out, from the arguments of ``replay``, which design, cells and replication are meant."""

from collections.abc import Collection

import pyarrow as pa

from matchboot.core.errors import InputError, listing
from matchboot.core.labels import ALPHA_BAR, format_alpha
from matchboot.results.names import resolve_label
from matchboot.results.rows import warnings_in
from matchboot.store.plan import Cell, Design, Plan


def choose_design(
    plan: Plan, *, dgp: str | None, n: int | None, alpha: float | str | None
) -> Design:
    """Return the one design that fits the arguments, or raise an error that lists the choices."""
    matching = list(plan.designs)
    if dgp is not None:
        dgps = {design.dgp.label: design.dgp for design in plan.designs}
        label = resolve_label(dgp, dgps, "dgp") if dgp else ""  # an empty name matches no design
        matching = [design for design in matching if design.dgp.label == label]
    if n is not None:
        matching = [design for design in matching if design.n == n]
    if alpha is not None:
        matching = _with_alpha(matching, _parse_alpha(alpha))
    if len(matching) != 1:
        raise _no_single_design(plan, matching)
    return matching[0]


def _parse_alpha(alpha: float | str) -> float:
    if alpha == "alpha-bar":
        return ALPHA_BAR
    try:
        return float(alpha)
    except ValueError:
        raise InputError(f"alpha = {alpha!r} is not valid. Give a number, or alpha-bar.") from None


def _with_alpha(designs: list[Design], alpha: float) -> list[Design]:
    """Keep the designs with exactly this alpha, or else those whose alpha is printed like it."""
    printed = format_alpha(alpha)
    near = [design for design in designs if format_alpha(design.alpha) == printed]
    exact = [design for design in near if design.alpha == alpha]
    return exact or near


def _no_single_design(plan: Plan, matching: list[Design]) -> InputError:
    """List the options that tell the matching designs apart, or all options if none matches."""
    candidates = matching or plan.designs
    values_by_option: dict[str, list[object]] = {
        "dgp": [design.dgp.label for design in candidates],
        "n": [design.n for design in candidates],
        "alpha": [format_alpha(design.alpha) for design in candidates],
    }
    choices = []
    for option, values in values_by_option.items():
        distinct = dict.fromkeys(values)
        if not matching or len(distinct) > 1:
            choices.append(f"--{option} ({listing(distinct)})")
    count = len(matching) or "No"
    return InputError(f"{count} designs match. Choose one with {' and '.join(choices)}.")


def choose_cells(design: Design, *, estimator: str | None, method: str | None) -> list[Cell]:
    """Return the design's cells, or only those with this estimator or method."""
    cells = list(design.cells)
    if estimator is not None:
        estimators = {cell.estimator.label: cell.estimator for cell in cells}
        label = resolve_label(estimator, estimators, "estimator")
        cells = [cell for cell in cells if cell.estimator.label == label]
    if method is not None:
        methods = {cell.method.label: cell.method for cell in cells}
        label = resolve_label(method, methods, "method")
        cells = [cell for cell in cells if cell.method.label == label]
    return cells


def default_replication(tables: Collection[pa.Table]) -> int:
    """Return the first replication that failed, or else the first that warned, or else 0.

    Each table holds one cell's stored rows, in the order of replication.
    """
    first_failures = []
    first_warnings = []
    for table in tables:
        failed = table.filter(table["error"].is_valid())
        if len(failed):
            first_failures.append(failed["replication"][0].as_py())
        warned_rows = warnings_in(table)
        if warned_rows:
            first_warnings.append(table["replication"][min(warned_rows)].as_py())
    return int(min(first_failures or first_warnings, default=0))
