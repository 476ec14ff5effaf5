"""A table's columns in their roles, checked, and the rows that can be used."""

import zlib
from itertools import chain
from typing import cast

import numpy as np

from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.diagnostics import Diagnostic, failure, note
from matchboot.core.errors import InputError, counted, listing
from matchboot.core.formula import Factor, expanded, factors
from matchboot.core.terms import Role
from matchboot.core.variables import Categories, Column
from matchboot.data.imputations import advice_to_pool, number_imputations
from matchboot.data.incomplete import MISSING, by_arm, complete_rows, filled, is_missing
from matchboot.data.ranges import check_ranges
from matchboot.data.roles import Roles
from matchboot.data.statuses import check_statuses, read_statuses
from matchboot.data.table import RawTable, listed_columns, plain
from matchboot.data.times import check_missing_times, read_times
from matchboot.data.treatment import read_treatment
from matchboot.data.values import Values


class Columns:
    """Interprets and checks the columns in use. Each has every row; ``keep`` marks those to use."""

    def __init__(self, table: RawTable, roles: Roles) -> None:
        if not len(table.places):
            raise InputError(f"{table.source} has column names, but no rows.")
        if roles.by:
            roles = roles.with_changes(by=listed_columns(roles.by, table.columns))
        self.table = table
        self.roles = roles
        self.models: dict[Role, list[str]] = {
            "distance": expanded(roles.covariates, table.columns),
            "score": expanded(roles.score_model or roles.covariates, table.columns),
            "correction": expanded(roles.adjust or roles.covariates, table.columns),
        }
        self.factors = {t: factors(t, table.columns) for t in chain(*self.models.values())}
        _check_distinct(table, roles)
        self.values = values = Values(table, roles.decimal, roles.missing)
        self.treatment, self.arms = np.zeros(len(table.places)), ("", "")
        if roles.treatment is not None:
            self.treatment, self.arms = read_treatment(
                values, roles.treatment, roles.treated, roles.control
            )
        self.numbers: dict[str, Floats] = {}
        if roles.outcome and roles.time:
            self.numbers[roles.outcome] = read_statuses(values, roles)
        elif roles.outcome:
            self.numbers[roles.outcome] = values.outcome(roles.outcome, roles.event)
        declared = set(map(plain, roles.categorical))
        is_typed = not all(map(values.is_stored_as_text, self.numbers or table.columns))
        self.covariates = {
            (name, as_category): values.variable(
                name, is_declared=as_category or plain(name) in declared, digits_are_codes=is_typed
            )
            for name, as_category in dict.fromkeys(map(column_key, chain(*self.factors.values())))
        }
        names = [*roles.exact, roles.cluster_by, *roles.by]
        self.groups = {name: values.categories(name) for name in names if name is not None}
        self.numbers |= {
            name: values.numbers(name) for name in (roles.score, roles.weights) if name
        }
        if roles.time:
            self.numbers[roles.time] = read_times(values, roles.time, cast(float, roles.horizon))
        used: list[tuple[str, Column]] = [*self.numbers.items(), *self.groups.items()]
        used += [(name, column) for (name, _), column in self.covariates.items()]
        used += [] if roles.treatment is None else [(roles.treatment, self.treatment)]
        self.checksum = 0
        for _, column in used:
            numbers = column.codes if isinstance(column, Categories) else column
            self.checksum = zlib.crc32(np.ascontiguousarray(numbers).data, self.checksum)
        inside, self.left_out = self._in_population()
        self.copies: tuple[Ints, Bools] | None = None
        if roles.imputation is not None:
            lacking = np.logical_or.reduce([is_missing(column) for _, column in used])
            self.copies = number_imputations(values, roles.imputation, lacking)
            inside &= (self.copies[0] >= 0) | self.copies[1]
        fillable = {
            name
            for (name, _), column in self.covariates.items()
            if name not in (roles.cluster_by, *roles.by, *self.numbers)
            if isinstance(column, Categories) or name not in roles.exact
        }
        to_fill = fillable if roles.missing_indicators else set()
        needed = {name: column for name, column in used if name not in to_fill}
        if roles.outcome and roles.time:
            self._check_follow_up(needed, inside)
        self.keep, dropped = complete_rows(values, needed, self.treatment, roles, inside, fillable)
        self.left_out += dropped
        self._check_unused_imputations(dict(used), inside)
        self.notes = self._fill(to_fill)
        self.is_index = check_ranges(values, roles, self.numbers, self.keep)

    def _check_follow_up(self, needed: dict[str, Column], inside: Bools) -> None:
        """Check the statuses of the rows that will be used, and the times that are missing."""
        roles = self.roles
        statuses = self.numbers[roles.outcome]
        is_incomplete = np.logical_or.reduce([is_missing(column) for column in needed.values()])
        check_statuses(self.values, roles, statuses, inside & ~is_incomplete)
        check_missing_times(self.values, roles, self.numbers[str(roles.time)], statuses, inside)

    def _check_unused_imputations(self, used: dict[str, Column], inside: Bools) -> None:
        """Report a failure if missing values were dropped or filled in, though they are imputed."""
        if self.table.unstacked is None:
            return
        incomplete = [name for name, column in used.items() if is_missing(column)[inside].any()]
        advice = advice_to_pool(self.table, incomplete)
        if advice is not None:
            text = f"{self.table.source}: this analysis ignores the imputed values. {advice}"
            self.values.report(failure("unused-imputations", text))

    def _in_population(self) -> tuple[Bools, list[Diagnostic]]:
        """Mark the rows of the two arms whose weight is not 0, and count the others."""
        name, treatment = self.roles.weights, self.treatment
        compared, notes = treatment != -1, []
        if others := int((~compared).sum()):
            stacked = ", over all imputations" * (self.roles.imputation is not None)
            text = f"Left out {counted(others, 'row')} of the other arms{stacked}."
            notes.append(note("other-arms", text, subject=str(self.roles.treatment)))
        if name is None or (inside := self.numbers[name] != 0).all():
            return compared, notes
        if any((arm := treatment == w).any() and not inside[arm].any() for w in (0, 1)):
            raise InputError(f"{self.table.where(name)}: every weight of one arm is 0.")
        self.values.mended.add("zero weights")
        rows = counted(int((out := compared & ~inside).sum()), "row")
        text = f"Left out {rows} with a weight of 0: {by_arm(treatment[out])}."
        notes.append(note("zero-weights", text, subject=name))
        return inside & compared, notes

    def _fill(self, names: set[str]) -> list[Diagnostic]:
        """Fill in covariates, and add an indicator to each model that has a filled number."""
        counts = {}
        for (name, as_category), column in list(self.covariates.items()):
            if name not in names or not (lacks := is_missing(column) & self.keep).any():
                continue
            if lacks[self.keep].all():
                raise InputError(f"{self.table.where(name)}: it has no value. Leave it out.")
            self.covariates[name, as_category], counts[name] = (
                filled(column, self.keep),
                lacks.sum(),
            )
            if name in self.groups:
                self.groups[name] = cast(Categories, filled(self.groups[name], self.keep))
            if not isinstance(column, Categories):
                self.covariates[flag := f"{name} {MISSING}", False] = lacks.astype(np.float64)
                self.factors[flag] = [Factor(flag)]
                for terms in self.models.values():
                    uses = (part.column == name for term in terms for part in self.factors[term])
                    terms += [flag] * any(uses)
        if not counts:
            return []
        listed = listing((f"{name} ({count:,})" for name, count in counts.items()), most=200)
        text = (
            f"Missing values have an indicator or a level of their own: {listed}. A missing "
            "number is set to the median."
        )
        return [note("missing-indicators", text)]


def column_key(part: Factor) -> tuple[str, bool]:
    """Return a factor's column, and whether the formula makes it a category."""
    return part.column, part.function == "C"


def _check_distinct(table: RawTable, roles: Roles) -> None:
    """Catch one column under two spellings, such as re78 and RE78."""
    names = [*filter(None, [roles.outcome, roles.treatment]), *roles.terms]
    names = [name for name in names if name in table.columns]
    for at, name in enumerate(names):
        for other in names[:at]:
            if plain(name) == plain(other) and table.columns[name].equals(table.columns[other]):
                raise InputError(
                    f"{table.source}: {other!r} and {name!r} are one column. Give each column once."
                )
