"""A table's columns, interpreted in their roles and checked, and the rows that can be used.

A role is what a column is used for, such as the outcome or the weights: see ``Roles``. The three
models are the distance that matching uses, the propensity score, and the regression that corrects
the bias. ``core/formula.py`` defines their terms and factors.
"""

import zlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple, cast

import numpy as np

from matchboot.core import limits
from matchboot.core.arrays import Bools, Floats
from matchboot.core.diagnostics import Diagnostic, failure, note
from matchboot.core.errors import InputError, counted, listing
from matchboot.core.formula import Factor, expanded, factors
from matchboot.core.terms import Role
from matchboot.core.variables import Categories, Column
from matchboot.data.covariates import read_covariate
from matchboot.data.imputations import ImputationRows, advice_to_pool, number_imputations
from matchboot.data.incomplete import MISSING_LEVEL, complete_rows, count_by_arm, filled, is_missing
from matchboot.data.names import plain_name
from matchboot.data.outcome import read_outcome
from matchboot.data.ranges import check_score, check_times, check_weights
from matchboot.data.roles import Roles
from matchboot.data.statuses import check_statuses, read_statuses
from matchboot.data.table import RawTable
from matchboot.data.times import check_missing_times, read_times
from matchboot.data.treatment import OTHER_ARM, read_treatment
from matchboot.data.values import Values
from matchboot.data.wanted import listed_columns


class CovariateKey(NamedTuple):
    """Identifies a covariate. A formula may use one column both as ``x`` and as ``C(x)``."""

    name: str
    as_category: bool


def key_of(factor: Factor) -> CovariateKey:
    """Return the key of the covariate that a factor of a term is computed from."""
    return CovariateKey(factor.column, as_category=factor.function == "C")


class Columns:
    """Interprets and checks the columns in use. Each array has an entry for every row.

    Attributes
    ----------
    models
        The terms of the distance, the score model and the correction.
    factors
        For each term, the factors whose product it is.
    treatment, arms
        What ``read_treatment`` returns. With no treatment, every row is a control.
    numbers
        The outcome, the score, the weights and the time, by the names of their columns.
    groups
        The columns for exact matching, clusters, strata and subgroups.
    keep
        Marks the rows that can be used. ``left_out`` has a note for each reason why others cannot.
    score_is_index
        Whether the user's score is on another scale than a probability, as a logit is.
    """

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
        self.factors = {
            term: factors(term, table.columns) for terms in self.models.values() for term in terms
        }
        _check_distinct(table, roles)
        self.values = Values(table, roles.decimal, roles.missing)

        self.treatment, self.arms = self._read_treatment()
        self.numbers = self._read_outcome()
        self.covariates = self._read_covariates()
        grouping = [*roles.exact, roles.cluster_by, roles.strata, *roles.by]
        self.groups = {name: self.values.categories(name) for name in grouping if name is not None}
        self.numbers |= self._read_score_weights_and_time()
        self.checksum = _checksum(column for _, column in self._in_use())

        self.left_out: list[Diagnostic] = []
        self.notes: list[Diagnostic] = []
        self.imputations: ImputationRows | None = None
        self.keep = self._usable_rows(self._eligible_rows())
        if roles.missing_indicators:
            self._fill_covariates()
        self.score_is_index = check_score(self.values, roles, self.numbers, self.keep)
        check_weights(self.values, roles, self.numbers, self.keep)
        check_times(self.values, roles, self.numbers, self.keep)

    def numbers_in(self, rows: Bools) -> dict[str, Floats]:
        """Return some rows of ``numbers``."""
        return {name: rows_of(column, rows) for name, column in self.numbers.items()}

    def _read_treatment(self) -> tuple[Floats, tuple[str, str]]:
        roles = self.roles
        if roles.treatment is None:
            return np.zeros(len(self.table.places)), ("", "")
        return read_treatment(self.values, roles.treatment, roles.treated, roles.control)

    def _read_outcome(self) -> dict[str, Floats]:
        roles = self.roles
        if not roles.outcome:
            return {}
        if roles.time:
            return {roles.outcome: read_statuses(self.values, roles)}
        return {roles.outcome: read_outcome(self.values, roles.outcome, roles.event)}

    def _read_covariates(self) -> dict[CovariateKey, Column]:
        declared = set(map(plain_name, self.roles.categorical))
        # If the outcome is stored as numbers, the file can store numbers. So a covariate whose
        # digits are stored as text may be a category. With no outcome, any column can show this.
        witnesses = [self.roles.outcome] if self.roles.outcome else list(self.table.columns)
        stores_numbers = not all(self.values.is_stored_as_text(name) for name in witnesses)
        keys = [key_of(factor) for factors in self.factors.values() for factor in factors]
        covariates = {}
        for key in dict.fromkeys(keys):
            is_declared = key.as_category or plain_name(key.name) in declared
            covariates[key] = read_covariate(
                self.values, key.name, is_declared=is_declared, digits_are_codes=stores_numbers
            )
        return covariates

    def _read_score_weights_and_time(self) -> dict[str, Floats]:
        roles = self.roles
        numbers = {name: self.values.numbers(name) for name in (roles.score, roles.weights) if name}
        if roles.time:
            numbers[roles.time] = read_times(self.values, roles.time, roles.horizons)
        return numbers

    def _in_use(self) -> list[tuple[str, Column]]:
        """List the interpreted columns with their names. A name occurs once for each role."""
        columns: list[tuple[str, Column]] = [*self.numbers.items(), *self.groups.items()]
        columns += [(key.name, column) for key, column in self.covariates.items()]
        if self.roles.treatment is not None:
            columns.append((self.roles.treatment, self.treatment))
        return columns

    def _eligible_rows(self) -> Bools:
        """Mark the rows that would be used if they had no missing values."""
        roles = self.roles
        eligible = self._rows_of_compared_arms()
        if roles.weights is not None:
            eligible = self._without_zero_weights(eligible, roles.weights)
        if roles.imputation is not None:
            is_incomplete = _any_missing(column for _, column in self._in_use())
            self.imputations = number_imputations(self.values, roles.imputation, is_incomplete)
            eligible &= (self.imputations.numbers >= 0) | self.imputations.is_shared
        return eligible

    def _rows_of_compared_arms(self) -> Bools:
        is_compared: Bools = self.treatment != OTHER_ARM
        n_others = int((~is_compared).sum())
        if n_others:
            text = f"Left out {counted(n_others, 'row')} of the other arms"
            if self.roles.imputation is not None:
                text += ", over all imputations"
            self.left_out.append(note("other-arms", f"{text}.", subject=str(self.roles.treatment)))
        return is_compared

    def _without_zero_weights(self, rows: Bools, name: str) -> Bools:
        has_weight: Bools = self.numbers[name] != 0
        if has_weight.all():
            return rows
        for arm in (0, 1):
            in_arm = self.treatment == arm
            if in_arm.any() and not has_weight[in_arm].any():
                raise InputError(f"{self.table.where(name)}: every weight of one arm is 0.")
        self.values.mended.add("zero weights")  # an earlier release kept these rows
        is_dropped = rows & ~has_weight
        count = counted(int(is_dropped.sum()), "row")
        text = f"Left out {count} with a weight of 0: {count_by_arm(self.treatment[is_dropped])}."
        self.left_out.append(note("zero-weights", text, subject=name))
        return rows & has_weight

    def _usable_rows(self, eligible: Bools) -> Bools:
        """Mark the eligible rows that lack no value, apart from values that will be filled in."""
        roles = self.roles
        fillable = self._fillable_covariates()
        needed = dict(self._in_use())
        if roles.missing_indicators:
            needed = {name: column for name, column in needed.items() if name not in fillable}
        if roles.outcome and roles.time:
            self._check_follow_up(needed, eligible)
        keep, notes = complete_rows(self.values, needed, self.treatment, roles, eligible, fillable)
        self.left_out += notes
        self._check_unused_imputations(eligible)
        return keep

    def _fillable_covariates(self) -> set[str]:
        """Return the covariates whose missing values --missing-indicators can fill in."""
        roles = self.roles
        with_other_role = {roles.cluster_by, roles.strata, *roles.by, *self.numbers}
        fillable = set()
        for key, column in self.covariates.items():
            is_exact_number = key.name in roles.exact and not isinstance(column, Categories)
            if key.name not in with_other_role and not is_exact_number:
                fillable.add(key.name)
        return fillable

    def _check_follow_up(self, needed: Mapping[str, Column], eligible: Bools) -> None:
        """Check the statuses of the rows that will be used, and the times that are missing."""
        roles = self.roles
        statuses = self.numbers[roles.outcome]
        check_statuses(self.values, roles, statuses, eligible & ~_any_missing(needed.values()))
        check_missing_times(self.values, roles, self.numbers[str(roles.time)], statuses, eligible)

    def _check_unused_imputations(self, eligible: Bools) -> None:
        """Report a failure if missing values are dropped or filled in, though they are imputed."""
        if self.table.unstacked is None:
            return
        columns = dict(self._in_use())
        incomplete = [name for name in columns if is_missing(columns[name])[eligible].any()]
        advice = advice_to_pool(self.table, incomplete)
        if advice is not None:
            text = f"{self.table.source}: this analysis ignores the imputed values. {advice}"
            self.values.report(failure("unused-imputations", text))

    def _fill_covariates(self) -> None:
        """Give a missing category a level of its own, and a missing number an indicator."""
        fillable = self._fillable_covariates()
        counts = {}
        for key, column in list(self.covariates.items()):
            name = key.name
            if name not in fillable:
                continue
            lacks_value = is_missing(column) & self.keep
            if not lacks_value.any():
                continue
            if lacks_value[self.keep].all():
                raise InputError(f"{self.table.where(name)}: it has no value. Leave it out.")
            counts[name] = lacks_value.sum()
            self.covariates[key] = filled(column, self.keep)
            if name in self.groups:
                self.groups[name] = cast(Categories, filled(self.groups[name], self.keep))
            if not isinstance(column, Categories):
                self._add_indicator(name, lacks_value)
        if counts:
            entries = [f"{name} ({count:,})" for name, count in counts.items()]
            listed = listing(entries, most=limits.COVARIATES)
            text = (
                f"Missing values have an indicator or a level of their own: {listed}. A missing "
                "number is set to the median."
            )
            self.notes.append(note("missing-indicators", text))

    def _add_indicator(self, name: str, lacks_value: Bools) -> None:
        """Add the indicator of a covariate's missing values to each model that uses it."""
        indicator = f"{name} {MISSING_LEVEL}"
        self.covariates[CovariateKey(indicator, as_category=False)] = lacks_value.astype(np.float64)
        self.factors[indicator] = [Factor(indicator)]
        for terms in self.models.values():
            if any(factor.column == name for term in terms for factor in self.factors[term]):
                terms.append(indicator)


def rows_of(column: Floats, rows: Bools) -> Floats:
    """Return the marked rows of a column, without a copy if all are marked."""
    return column if rows.all() else column[rows]


def _any_missing(columns: Iterable[Column]) -> Bools:
    lacks_any: Bools = np.logical_or.reduce([is_missing(column) for column in columns])
    return lacks_any


def _checksum(columns: Iterable[Column]) -> int:
    checksum = 0
    for column in columns:
        numbers = column.codes if isinstance(column, Categories) else column
        checksum = zlib.crc32(np.ascontiguousarray(numbers).data, checksum)
    return checksum


def _check_distinct(table: RawTable, roles: Roles) -> None:
    """Refuse one column that is named in two spellings, such as re78 and RE78."""
    names = [roles.outcome, roles.treatment, *roles.terms]
    columns = [name for name in names if name and name in table.columns]
    for position, name in enumerate(columns):
        for earlier in columns[:position]:
            is_named_alike = plain_name(name) == plain_name(earlier)
            if is_named_alike and table.columns[name].equals(table.columns[earlier]):
                raise InputError(
                    f"{table.source}: {earlier!r} and {name!r} are one column. Give each column "
                    "once."
                )
