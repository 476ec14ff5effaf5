"""Writing a plan as the text of ``study.json``, and reading it back.

Plans that versions 0.1 and 0.2 wrote must stay readable. Version 0.1 wrote no checksum, and
version 0.2 listed equivalent fingerprints in another way.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

from pydantic import TypeAdapter, ValidationError

from matchboot.store.checksummed_json import seal, unseal
from matchboot.store.plan import FORMAT, Alias, Cell, ComponentSpec, Design, Plan

_DERIVED_FIELDS = ("equivalents", "changes")  # the fields of a cell that are not stored


def plan_to_json(plan: Plan) -> bytes:
    """Write a plan. Each estimator and method stands once in ``parts``, and cells give its index.

    All attributes of ``plan`` are written. So pass a fresh copy, with no cached property set.
    """
    parts: list[dict[str, Any]] = []
    indices: dict[str, int] = {}

    def index_of(part: ComponentSpec) -> int:
        if part.key not in indices:
            indices[part.key] = len(parts)
            parts.append(vars(part))
        return indices[part.key]

    def cell_to_dict(cell: Cell) -> dict[str, Any]:
        fields = {name: value for name, value in vars(cell).items() if name not in _DERIVED_FIELDS}
        fields["estimator"] = index_of(cell.estimator)
        fields["method"] = index_of(cell.method)
        return fields

    designs = [
        {
            "dgp": vars(design.dgp),
            "n": design.n,
            "alpha": design.alpha,
            "replications": design.replications,
            "common": design.common,
            "cells": [cell_to_dict(cell) for cell in design.cells],
        }
        for design in plan.designs
    ]
    return seal({"format": FORMAT} | vars(plan) | {"parts": parts, "designs": designs})


def plan_from_dict(stored: dict[str, Any]) -> Plan:
    """Rebuild a plan from parsed JSON. This changes ``stored``."""
    has_checksum = unseal(stored)
    parts = [ComponentSpec(**fields) for fields in stored.pop("parts")]
    designs = tuple(_design_from_dict(fields, parts) for fields in stored["designs"])
    del stored["format"]
    stored_aliases = stored.pop("aliases", ())
    equivalence_classes = _equivalence_classes(stored.pop("equivalent", ()))

    # JSON has only lists, where the plan has tuples.
    plan = Plan(**stored)
    plan = replace(
        plan,
        designs=designs,
        skipped=tuple(map(tuple, stored["skipped"])),
        vouched=tuple(plan.vouched),
        software=tuple(plan.software),
    )
    if not has_checksum:
        plan = _with_checked_types(plan)

    aliases = [Alias._make(fields) for fields in stored_aliases]
    if equivalence_classes:
        aliases.extend(_aliases_from_classes(plan, equivalence_classes))
    return plan.with_aliases(aliases)


def _design_from_dict(fields: dict[str, Any], parts: list[ComponentSpec]) -> Design:
    fields["dgp"] = ComponentSpec(**fields["dgp"])
    fields["cells"] = tuple(_cell_from_dict(cell_fields, parts) for cell_fields in fields["cells"])
    return Design(**fields)


def _cell_from_dict(fields: dict[str, Any], parts: list[ComponentSpec]) -> Cell:
    if fields.get("mended") is not None:
        fields["mended"] = tuple(fields["mended"])
    fields["estimator"] = parts[fields["estimator"]]
    fields["method"] = parts[fields["method"]]
    return Cell(**fields)


def _with_checked_types(plan: Plan) -> Plan:
    """Check the type of every field in a plan of version 0.1, which has no checksum to trust."""
    try:
        return TypeAdapter(Plan).validate_python(asdict(plan))
    except ValidationError as error:
        first_error = error.errors()[0]
        location = ".".join(map(str, first_error["loc"]))
        raise ValueError(f"{location} = {first_error['input']!r:.60} is not valid") from None


def _equivalence_classes(pairs: Iterable[Sequence[str]]) -> dict[str, frozenset[str]]:
    """Return, for each fingerprint in the pairs, all that it is linked to, itself included.

    Version 0.2 listed pairs of equivalent fingerprints, for all cells at once.
    """
    classes: dict[str, frozenset[str]] = {}
    for pair in pairs:
        joined = frozenset(pair)
        for fingerprint in pair:
            joined |= classes.get(fingerprint, frozenset())
        classes |= dict.fromkeys(joined, joined)
    return classes


def _aliases_from_classes(plan: Plan, classes: dict[str, frozenset[str]]) -> Iterator[Alias]:
    """Turn the equivalent fingerprints of version 0.2 into aliases for each cell."""
    is_vouched = bool(plan.vouched)
    for design, cell in plan.cells():
        others = classes.get(cell.fingerprint, frozenset()) - {cell.fingerprint}
        for other in others:
            yield Alias(design.name_of(cell), cell.fingerprint, other, is_vouched=is_vouched)
