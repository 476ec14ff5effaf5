"""Choosing cells of a summary by their parameters."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from matchboot.core.errors import InputError, listing, suggest
from matchboot.results.names import DisplayNames, column_named, suggest_column
from matchboot.store.plan import KINDS, Plan

Where = Mapping[str, Any] | None
"""For some parameters, the value or the list of values that a cell must have."""

_RULE = "_rule"


class CellSelector:
    """A frame with a row for each of a plan's cells, and the ways to pick rows and columns of it.

    The frame's first columns, up to ``conditional``, are the cells' parameters. They are called
    its ``keys``. Any further columns are measures.
    """

    def __init__(self, plan: Plan, frame: pd.DataFrame) -> None:
        self.plan = plan
        self.names = DisplayNames(plan)
        columns = list(frame.columns)
        self.keys = columns[: columns.index("conditional") + 1]

        # A parameter such as gamma has its numbers in one column, and words such as "auto" in a
        # second column whose name ends in _rule. Here the first column gets both.
        self._rule_keys = [
            key for key in self.keys if key.endswith(_RULE) and key.removesuffix(_RULE) in self.keys
        ]
        merged = {}
        for rule_key in self._rule_keys:
            key = rule_key.removesuffix(_RULE)
            words = frame[rule_key]
            if words.notna().any():
                merged[key] = frame[key].astype(object).where(words.isna(), words)
        self.frame = frame.assign(**merged)

    def key(self, name: str, option: str) -> str:
        """Return the column of a parameter that a user named in an option, such as "rows"."""
        column = column_named(name, self.keys)
        if column is None:
            hint = suggest_column(name, self.keys)
            raise InputError(f"{option}: the study has no parameter {name!r}. {hint}")
        return column

    def measure(self, name: str) -> str:
        """Return the name of a measure, after checking that the frame has it."""
        measures = [column for column in self.frame if column not in self.keys]
        if name not in measures:
            raise InputError(f"{name!r} is not a measure. {suggest(name, map(str, measures))}")
        return name

    def select(self, where: Where) -> pd.DataFrame:
        """Return the cells that have one of the given values of each parameter.

        They are sorted in the order of those values, by the first parameter first.
        """
        if where is None:
            return self.frame
        if not isinstance(where, Mapping):
            raise InputError(
                f"where = {where!r:.80} is not valid. Give a dict, as in {{'n': 100}}."
            )
        frame = self.frame
        names_so_far = []
        # Each sort is stable, so the parameter that is sorted on last decides first.
        for name, wanted in reversed(list(where.items())):
            column = self.key(name, "where")
            values = self._values_asked_for(name, column, wanted)
            rank_of = {none_if_missing(value): rank for rank, value in enumerate(values)}
            ranks = [rank_of.get(none_if_missing(value)) for value in frame[column]]
            kept = pd.Series(ranks, frame.index, dtype=float).dropna().sort_values(kind="stable")
            frame = frame.loc[kept.index]
            names_so_far.append(name)
            if frame.empty:
                raise InputError(
                    f"where: no cell has those values of {listing(names_so_far)} together."
                )
        return frame

    def _values_asked_for(self, name: str, column: str, wanted: Any) -> list[Any]:
        """Return the values in a column that a user's value, or list of values, stands for."""
        present = list(dict.fromkeys(self.frame[column].tolist()))
        if isinstance(wanted, str) or not isinstance(wanted, Iterable):
            wanted = [wanted]
        values = []
        for value in wanted:
            matches = self.names.matching(column, value, present)
            if not matches:
                remedy = self._remedy(column, value, present)
                raise InputError(f"where: no cell has {name} = {value}. {remedy}")
            values += matches
        return values

    def _remedy(self, column: str, wanted: Any, present: list[Any]) -> str:
        texts = ["none" if pd.isna(value) else str(value) for value in present]
        if column not in KINDS:
            return f"It has {listing(dict.fromkeys(texts))}."
        if wanted in set(self.frame[f"{column}_name"]):
            return f"For all its variants, write {column}_name."
        return suggest(str(wanted), texts)

    @cached_property
    def owners(self) -> dict[str, set[str]]:
        """For each key, the kinds of component that have it: "dgp", "estimator" or "method"."""
        owners = {
            "n": {"dgp"},
            "alpha": {"dgp"},
            "share": {"dgp"},
            "conditional": {"method"},
            "estimand": {"estimator"},
            "target": {"method"},
        }
        for kind in KINDS:
            keys = [kind, f"{kind}_name"]
            for spec in self.plan.parts(kind).values():
                keys += spec.columns
            for key in keys:
                owners.setdefault(key, set()).add(kind)
        return owners

    def varying(self, frame: pd.DataFrame) -> list[str]:
        """Return the keys that tell some cells apart.

        Variants of one component are told apart by their parameters, and other components by their
        labels.
        """
        candidates = []
        for kind in KINDS:
            if frame[f"{kind}_name"].nunique() > 1:
                candidates.append(kind)
            elif frame[kind].nunique() > 1:
                candidates += self._parameters_of(kind)
            if kind == "dgp":
                candidates += ["n", self.ratio]
        return [key for key in dict.fromkeys(candidates) if frame[key].nunique(dropna=False) > 1]

    def _parameters_of(self, kind: str) -> list[str]:
        left_out = {kind, f"{kind}_name", "n", "alpha", "share", "conditional", *self._rule_keys}
        return [key for key in self.keys if kind in self.owners[key] and key not in left_out]

    @cached_property
    def ratio(self) -> str:
        """The key by which the workflow gives the arms' sizes: "alpha", or the treated "share"."""
        shares = (design.dgp.parameters.get("share") for design in self.plan.designs)
        return "share" if all(share is not None for share in shares) else "alpha"


def none_if_missing(value: Any) -> Any:
    """Turn pandas' missing values into None, which unlike them is equal to itself."""
    return None if pd.isna(value) else value


def values_of(frame: pd.DataFrame, keys: Iterable[str]) -> list[tuple[Any, ...]]:
    """Return a tuple for each cell, with its values of some keys, and None where it has none."""
    columns = [[none_if_missing(value) for value in frame[key].tolist()] for key in keys]
    if not columns:
        return [()] * len(frame)
    return list(zip(*columns, strict=True))
