"""Choosing cells of a summary by their parameters."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from matchboot.core.errors import InputError, listing, suggest
from matchboot.results.names import DisplayNames, column_named, suggest_column
from matchboot.store.plan import KINDS, Plan

Where = Mapping[str, Any] | None


class CellSelector:
    """A frame with a row for each of a plan's cells, which starts with their parameters."""

    def __init__(self, plan: Plan, frame: pd.DataFrame) -> None:
        self.plan, self.names = plan, DisplayNames(plan)
        self.keys = list(frame.columns[: list(frame).index("conditional") + 1])
        rules = [key for key in self.keys if key.endswith("_rule") and key[:-5] in self.keys]
        # A parameter such as gamma has its numbers in one column and its words in another.
        self.frame = frame.assign(
            **{
                key[:-5]: frame[key[:-5]].astype(object).where(frame[key].isna(), frame[key])
                for key in rules
                if frame[key].notna().any()
            }
        )
        self._rules = rules

    def key(self, name: str, what: str) -> str:
        """Return the column of a parameter that the user named in the option ``what``."""
        column = column_named(name, self.keys)
        if column is None:
            hint = suggest_column(name, self.keys)
            raise InputError(f"{what}: the study has no parameter {name!r}. {hint}")
        return column

    def measure(self, name: str) -> str:
        """Return a measure's column."""
        known = [column for column in self.frame if column not in self.keys]
        if name not in known:
            raise InputError(f"{name!r} is not a measure. {suggest(name, map(str, known))}")
        return name

    def select(self, where: Where) -> pd.DataFrame:
        """Return the cells that have one of the given values of each parameter, in that order."""
        if where is not None and not isinstance(where, Mapping):
            raise InputError(
                f"where = {where!r:.80} is not valid. Give a dict, as in {{'n': 100}}."
            )
        frame, so_far = self.frame, []
        for name, given in reversed(list((where or {}).items())):
            column = self.key(name, "where")
            present = list(dict.fromkeys(self.frame[column].tolist()))
            is_many = isinstance(given, Iterable) and not isinstance(given, str)
            chosen = []
            for wanted in given if is_many else [given]:
                if not (found := self.names.matching(column, wanted, present)):
                    values = ["none" if pd.isna(value) else str(value) for value in present]
                    remedy = suggest(str(wanted), values) if column in KINDS else ""
                    if column in KINDS and wanted in set(self.frame[f"{column}_name"]):
                        remedy = f"For all its variants, write {column}_name."
                    remedy = remedy or f"It has {listing(dict.fromkeys(values))}."
                    raise InputError(f"where: no cell has {name} = {wanted}. {remedy}")
                chosen += found
            order = {_plain(value): at for at, value in enumerate(chosen)}
            ranks = pd.Series([order.get(_plain(v)) for v in frame[column]], frame.index, float)
            frame = frame.loc[ranks.dropna().sort_values(kind="stable").index]
            so_far.append(name)
            if frame.empty:
                raise InputError(f"where: no cell has those values of {listing(so_far)} together.")
        return frame

    @cached_property
    def owners(self) -> dict[str, set[str]]:
        """For each parameter, whether DGPs, estimators or methods have it."""
        owners = {key: {"dgp"} for key in ("n", "alpha", "share")} | {"conditional": {"method"}}
        owners |= {"estimand": {"estimator"}, "target": {"method"}}
        for kind in KINDS:
            columns = (key for part in self.plan.parts(kind).values() for key in part.columns)
            for key in (kind, f"{kind}_name", *columns):
                owners.setdefault(key, set()).add(kind)
        return owners

    def varying(self, frame: pd.DataFrame) -> list[str]:
        """Name what tells these cells apart: parameters, or labels where the names differ."""
        found = []
        for kind in KINDS:
            own = [key for key in self.keys if kind in self.owners[key] and key not in self._rules]
            skipped = {kind, f"{kind}_name", "n", "alpha", "share", "conditional"}
            if frame[f"{kind}_name"].nunique() > 1:
                found.append(kind)
            elif frame[kind].nunique() > 1:
                found += [key for key in own if key not in skipped]
            found += ["n", self.ratio] if kind == "dgp" else []
        return [key for key in dict.fromkeys(found) if frame[key].nunique(dropna=False) > 1]

    @cached_property
    def ratio(self) -> str:
        """Whether the workflow speaks of ``alpha`` or of the treated ``share``."""
        given = (design.dgp.parameters for design in self.plan.designs)
        return "share" if all(one.get("share") is not None for one in given) else "alpha"


def _plain(value: Any) -> Any:
    return None if pd.isna(value) else value


def values_of(frame: pd.DataFrame, keys: Iterable[str]) -> list[tuple[Any, ...]]:
    """Return each cell's values of some parameters, with None where it has none."""
    columns = [[_plain(value) for value in frame[key].tolist()] for key in keys]
    return list(zip(*columns, strict=True)) if columns else [()] * len(frame)
