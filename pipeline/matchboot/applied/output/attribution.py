"""Saying each thing once where a call has several results, with the results that it concerns.

The *owners* of an item, such as a warning, are the results that have it. A result is named by its
values of the *keys* that vary, among outcome, treated, subgroup, estimator and horizon.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

from matchboot.applied.output.wording import key_in_words
from matchboot.applied.record import DesignRecord
from matchboot.core.diagnostics import Diagnostic

Item = TypeVar("Item", bound=Hashable)


def distinguishing_keys(results: Sequence[DesignRecord]) -> list[str]:
    """Return the keys that vary."""
    return [key for key in results[0].key if len({result.key[key] for result in results}) > 1]


def name_of(result: DesignRecord, keys: Iterable[str]) -> str:
    """Name a result by its values of some keys."""
    return ", ".join(str(result.key[key]) for key in keys)


def name_in_words(result: DesignRecord, keys: Iterable[str]) -> str:
    """Like ``name_of``, with any labels of the variables. An estimator keeps its parameters."""
    return ", ".join(
        result.estimator if key == "estimator" else key_in_words(result, key) for key in keys
    )


def by_design(results: Sequence[DesignRecord]) -> list[tuple[DesignRecord, dict[str, str | None]]]:
    """Return one result for each design, and a key that names all the outcomes of that design."""
    designs: list[tuple[DesignRecord, list[str]]] = []
    for result in results:
        outcome = result.workings.roles.outcome
        for other, outcomes in designs:
            is_same_analysis = other.design_key | {"outcome": outcome} == result.design_key
            if is_same_analysis and other.balance.equals(result.balance):
                outcomes.append(outcome)
                break
        else:
            designs.append((result, [outcome]))
    return [
        (result, result.design_key | {"outcome": ", ".join(dict.fromkeys(outcomes))})
        for result, outcomes in designs
    ]


def with_owners(
    results: Sequence[DesignRecord], items_by_result: Iterable[Iterable[Item]]
) -> list[tuple[Item, str]]:
    """Return each item once, with some words that name the results that have it.

    The words are empty for an item that all results have.
    """
    owners_of = defaultdict(list)
    for result, items in zip(results, items_by_result, strict=True):
        for item in dict.fromkeys(items):
            owners_of[item].append(result)
    varying = distinguishing_keys(results)
    return [(item, _name_owners(owners, results, varying)) for item, owners in owners_of.items()]


def _name_owners(
    owners: Sequence[DesignRecord], results: Sequence[DesignRecord], varying: Sequence[str]
) -> str:
    """Name the owners by what they share, if no other result shares it. Else name each in full."""
    shared = [key for key in varying if len({owner.key[key] for owner in owners}) == 1]
    shared_name = name_of(owners[0], shared)
    alike = [result for result in results if name_of(result, shared) == shared_name]
    if len(alike) == len(owners):
        return shared_name
    return "; ".join(dict.fromkeys(name_of(owner, varying) for owner in owners))


def attributed(results: Sequence[DesignRecord], texts: Iterable[Iterable[str]]) -> list[str]:
    """List each text once, prefixed by the results that it concerns."""
    return [_prefixed(text, owners) for text, owners in with_owners(results, texts)]


def attributed_diagnostics(results: Sequence[DesignRecord]) -> list[Diagnostic]:
    """List each diagnostic once, with its text prefixed by the results that it concerns."""
    by_result = [result.diagnostics for result in results]
    return [
        replace(finding, text=_prefixed(finding.text, owners))
        for finding, owners in with_owners(results, by_result)
    ]


def _prefixed(text: str, owners: str) -> str:
    return f"[{owners}] {text}" if owners else text
