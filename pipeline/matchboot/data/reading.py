"""The samples that a table's usable rows make: the whole, a subgroup or an imputation."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from matchboot.core import limits
from matchboot.core.arrays import Bools, Floats
from matchboot.core.centring import CENTRED, regression_terms
from matchboot.core.citations import Cited
from matchboot.core.diagnostics import Diagnostic, note
from matchboot.core.errors import InputError, Unworkable, counted, listing
from matchboot.core.follow_up import KNOWN, followed
from matchboot.core.formula import Factor, NoValue, evaluate
from matchboot.core.sample import Sample
from matchboot.core.steps import counting
from matchboot.core.variables import Categories, Column, Variable, model_columns
from matchboot.data import quality_checks
from matchboot.data.columns import Columns, column_key
from matchboot.data.dataset import Dataset
from matchboot.data.imputations import stacked_as_one, stacking_columns
from matchboot.data.intervals import Intervals
from matchboot.data.roles import Roles
from matchboot.data.table import RawTable, plain
from matchboot.data.values import Values


class Reading:
    """Interprets the columns once, and makes each sample from them."""

    def __init__(self, table: RawTable, roles: Roles) -> None:
        self._table = table
        self._columns = Columns(table, roles)
        self._roles = self._columns.roles
        self._stacking = {} if roles.imputation else stacking_columns(table)
        self._intervals = None
        if roles.time and roles.outcome:
            numbers = self._columns.numbers
            self._intervals = Intervals(table, roles, numbers[roles.time], numbers[roles.outcome])

    @property
    def by_columns(self) -> tuple[str, ...]:
        """The columns whose values make the subgroups."""
        return self._roles.by

    def subgroups(self) -> Iterator[tuple[str, Bools]]:
        """Yield the name, such as "sex = m, site = a", and the rows of each subgroup."""
        columns = self._columns
        codes = np.column_stack([columns.groups[name].codes for name in self.by_columns])
        combinations = np.unique(codes[columns.keep], axis=0)
        if len(combinations) > limits.CATEGORIES:
            raise self._too_many_subgroups(len(combinations))
        for combination in combinations:
            is_level = codes == combination
            parts = [
                f"{name} = {columns.values.level_name(name, int(row))}"
                for name, row in zip(self.by_columns, is_level.argmax(axis=0), strict=True)
            ]
            yield ", ".join(parts), is_level.all(axis=1)

    def _too_many_subgroups(self, count: int) -> InputError:
        limit = f"and there may be {limits.CATEGORIES} subgroups."
        if len(self.by_columns) > 1:
            return InputError(
                f"{self._table.source}: {listing(self.by_columns)} have {count:,} combinations of "
                f"values, {limit} Give fewer columns to --by, or group their values."
            )
        name = self.by_columns[0]
        examples = listing(self._columns.groups[name].levels, most=3)
        return InputError(
            f"{self._table.where(name)}: it has {count:,} different values ({examples}), {limit} "
            "Group it into fewer."
        )

    def whole_outcome(self) -> tuple[Floats, bool]:
        """Return the outcome of all usable rows, and whether any is censored before the horizon.

        The outcome is as a sample would hold it, over all subgroups and imputations together.
        """
        keep = self._columns.keep
        numbers = {name: _rows(column, keep) for name, column in self._columns.numbers.items()}
        outcome, follow_up = self._outcome(numbers, int(keep.sum()))
        return outcome, bool(follow_up) and not follow_up[KNOWN].all()

    def datasets(self, within: Bools | None = None) -> Iterator[Dataset]:
        """Yield the sample of each imputation, or else the only one."""
        if self._columns.copies is None:
            yield self.dataset(within)
            return
        numbers, shared = self._columns.copies
        for number in counting(range(numbers.max() + 1), "the imputations"):
            yield self.dataset(
                ((numbers == number) | shared) & (True if within is None else within)
            )

    def dataset(self, within: Bools | None = None) -> Dataset:
        """Return the sample of all complete rows or of some, after any trimming."""
        keep = self._columns.keep if within is None else self._columns.keep & within
        found = self._on(keep, is_part=within is not None)
        if not (trim := self._roles.trim):
            return found
        from matchboot.models.trimming import within_trim  # which loads numba

        try:
            kept, score = within_trim(found.sample, trim)
        except Unworkable as error:
            raise Unworkable(error.code, f"{found.source}: {error}") from None
        lost = found.sample.treatment[~kept]
        kept_scores = f"Trimming kept the scores from {trim:g} to {1 - trim:g}"
        if kept.all():
            remark = note("nothing-trimmed", f"{kept_scores}, and dropped no unit.")
            return found._replace(diagnostics=[*found.diagnostics, remark], trimmed_by=score)
        text = Cited(
            f"{kept_scores}, and dropped {lost.sum():,} treated and "
            f"{counted(int((~lost).sum()), 'control')}. The estimand has changed: it is the effect "
            "among units with such scores (Crump et al. 2009).",
            "Crump et al. 2009",
        )
        remark = note("trimmed", text)
        inside = np.zeros_like(keep)
        inside[np.flatnonzero(keep)[kept]] = True
        found = self._on(inside, is_part=True)
        return found._replace(left_out=[*found.left_out, remark], trimmed_by=score[kept])

    def _on(self, keep: Bools, *, is_part: bool) -> Dataset:
        table, roles, values = self._table, self._roles, self._columns.values
        numbers = {name: _rows(column, keep) for name, column in self._columns.numbers.items()}
        treatment = (self._columns.treatment == 1)[keep]
        outcome, follow_up = self._outcome(numbers, len(treatment))
        if is_part and roles.treatment is not None and not np.ptp(treatment * 1):
            raise Unworkable(
                "small-arm", f"It has no {'control' if treatment[0] else 'treated'} units."
            )
        if roles.outcome and not np.ptp(outcome):
            self._blame_dropped_times()
            raise InputError(
                f"{table.where(roles.outcome)}: the outcome is {outcome[0]:g} in every row"
                f"{' at the horizon' * bool(follow_up)}, so there is nothing to estimate. Is it "
                f"the right column{', and the right --horizon' * bool(follow_up)}?"
            )
        columns = {key: _take(column, keep) for key, column in self._columns.covariates.items()}
        variables = self._variables(columns, keep)
        notes = [*table.notes, *self._columns.notes, *values.diagnostics]
        written = {key: self._as_written(key[0], one, keep) for key, one in columns.items()}
        notes += _levels({name: column for (name, _), column in written.items()})
        constant = [name for name, one in variables.items() if _is_constant(one)] if is_part else []
        if constant:
            text = f"Left out, as constant in these rows: {listing(constant)}."
            notes.append(note("constant-covariates", text))
        chosen = {
            role: [t for t in terms if t not in constant] or terms
            for role, terms in self._columns.models.items()
        }
        for role in ("score", "correction"):
            terms = {term: self._columns.factors[term] for term in chosen[role]}
            own = regression_terms(terms, variables, lambda part: columns[column_key(part)])
            variables, chosen[role] = variables | own, list(own)
        mended = values.mended | {"powers" for term in variables if term.endswith(CENTRED)}
        score, index = numbers.get(roles.score or ""), None
        if score is not None and self._columns.is_index:  # matching looks only at its gaps, in SDs
            score, index = 0.25 + (score - score.min()) / (2 * np.ptp(score) or 1), score
            text = f"{roles.score} is not a probability, so the distance is taken as it is."
            notes.append(note("score-as-index", text, subject=str(roles.score)))
        try:
            covariates, names, models = model_columns(variables, chosen, outcome)
        except InputError as error:
            raise InputError(f"{table.source}: {error}") from None
        cased = dict(_level_names(self._columns.factors, variables, written))
        shown = tuple(cased.get(name, name) for name in models.terms.names)
        models = models._replace(terms=models.terms._replace(names=shown))
        groups = {name: c.codes for (name, _), c in columns.items() if isinstance(c, Categories)}
        sample = Sample(
            outcome,
            treatment,
            covariates,
            names=names,
            groups=groups | {name: self._columns.groups[name].codes[keep] for name in roles.exact},
            clusters=None
            if roles.cluster_by is None
            else self._columns.groups[roles.cluster_by].codes[keep],
            weights=numbers.get(roles.weights or ""),
            score=score,
            extras=self._extras(columns, names, keep) | follow_up,
            models=models,
        )
        used = {name: c for (name, _), c in columns.items() if not isinstance(c, Categories)}
        used = {name: numbers[name] for name in (roles.outcome, roles.time) if name} | used
        used = {name: column for name, column in used.items() if name in table.columns}
        is_plain = not (groups or table.warnings or any(map(values.holds_dates, used)))
        doubts = list(self._doubts(sample, used, keep, index, is_part=is_part))
        return Dataset(
            sample,
            table.places[keep] if roles.id is None else _ids(values, roles.id, keep),
            np.flatnonzero(keep) + 1,
            table.source,
            roles.id or table.unit,
            self._columns.arms,
            len(table.places),
            self._columns.left_out,
            _most_severe_first([*notes, *doubts]),
            frozenset(mended),
            is_plain and not (roles.score_model or roles.adjust or "powers" in mended),
            roles.outcome in values.recoded or bool(follow_up),
            self._columns.checksum,
            raw_score=index,
        )

    def _outcome(self, numbers: Mapping[str, Floats], n: int) -> tuple[Floats, dict[str, Any]]:
        """Return the outcome, which is 0 at the design stage, and what is known of follow-up."""
        roles = self._roles
        if roles.time is None or roles.horizon is None:
            return numbers.get(roles.outcome, np.zeros(n)), {}
        if (time := numbers[roles.time]).max() < roles.horizon:
            self._blame_dropped_times()
            raise InputError(
                f"{self._table.where(roles.time)}: the longest follow-up is {time.max():g}, and "
                f"the horizon of {roles.horizon:g} lies beyond it. Give an earlier --horizon."
            )
        event = numbers[roles.outcome] == 1
        return followed(time, event, roles.horizon, restricted=roles.is_restricted_mean)

    def _blame_dropped_times(self) -> None:
        """Give the true reason, if nothing is left to estimate because times were dropped."""
        for diagnostic in self._columns.values.diagnostics:
            if diagnostic.code == "times-missing-by-status":
                raise InputError(diagnostic.text)

    def _as_written(self, name: str, column: Column, keep: Bools) -> Column:
        """Give a category's levels the letter case that they have in the data."""
        if not isinstance(column, Categories):
            return column
        rows, levels = np.flatnonzero(keep), []
        for code, level in enumerate(column.levels):
            row = int(rows[np.argmax(column.codes == code)])
            own = self._columns.values.level_name(name, row) if level != level.upper() else level
            levels.append(own if own.lower() == level else level)
        return Categories(column.codes, levels)

    def _doubts(
        self,
        sample: Sample,
        used: dict[str, Floats],
        keep: Bools,
        index: Floats | None,
        *,
        is_part: bool,
    ) -> Iterator[Diagnostic]:
        table, roles = self._table, self._roles
        layout: list[Diagnostic] = []
        for name, imputation in self._stacking.items():
            layout += stacked_as_one(table, name, imputation, keep)
        if self._intervals is not None and not layout:
            layout += self._intervals.failures(keep)
        if layout and roles.id is not None:
            ids = self._columns.values.identifiers(roles.id)[keep]
            if ids.duplicated().any():  # which is refused, and this is the reason to give
                raise InputError(layout[0].text)
        yield from layout
        if not layout and roles.cluster_by is None and roles.outcome:
            yield from quality_checks.repeated_rows(table, sample)
        yield from table.warnings
        coded = used | ({} if index is None else {str(roles.score): index})
        coded = {k: v for k, v in coded.items() if plain(f"{k}=") not in map(plain, roles.missing)}
        for name, numbers in coded.items():
            labelled = [*quality_checks.labelled_missing(table, name, numbers)]
            yield from labelled or quality_checks.missing_codes(table, name, numbers)
        for (name, _), column in self._columns.covariates.items():
            if not isinstance(column, Categories) and name in table.columns:
                yield from quality_checks.row_number(table, name, column, keep)
        if table.kind != "typed" and keep[-1] and not is_part:
            yield from quality_checks.row_of_means(table, used)

    def _variables(
        self, columns: Mapping[tuple[str, bool], Column], keep: Bools
    ) -> dict[str, Variable]:
        found = {}
        for term, parts in self._columns.factors.items():
            try:
                found[term] = evaluate(term, parts, lambda part: columns[column_key(part)])
            except NoValue as error:
                place = f"{self._table.unit} {self._table.places[keep][error.row]}"
                raise InputError(f"{self._table.source}, {place}: {error}") from None
        return found

    def _extras(
        self, columns: Mapping[tuple[str, bool], Column], names: tuple[str, ...], keep: Bools
    ) -> dict[str, Any]:
        """Return the columns that an estimator may name, beyond the covariates as they stand."""
        found = {name: c for (name, _), c in columns.items() if not isinstance(c, Categories)}
        extras: dict[str, Any] = {name: c for name, c in found.items() if name not in names}
        for name in set(self._roles.exact) - set(names):
            codes, levels = self._columns.groups[name]
            numbers = self._columns.values.numbers_if_any(name)
            extras[name] = (
                np.array(levels, object)[codes[keep]] if numbers is None else numbers[keep]
            )
        return extras


def _most_severe_first(diagnostics: list[Diagnostic]) -> list[Diagnostic]:
    order = ["failure", "warning", "note"]
    return sorted(diagnostics, key=lambda diagnostic: order.index(diagnostic.severity))


def _take(column: Column, rows: Bools) -> Column:
    return column.take(rows) if isinstance(column, Categories) else _rows(column, rows)


def _rows(column: Floats, rows: Bools) -> Floats:
    return column if rows.all() else column[rows]


def _is_constant(variable: Variable) -> bool:
    if isinstance(variable, Categories):
        return len(variable.levels) == 1
    return isinstance(variable, np.ndarray) and not np.ptp(variable)


def _level_names(
    terms: Mapping[str, list[Factor]],
    variables: Mapping[str, Variable],
    written: Mapping[tuple[str, bool], Column],
) -> Iterator[tuple[str, str]]:
    """Yield the name of each level's column, and that name in the data's own letter case."""
    for term, parts in terms.items():
        if not isinstance(own := variables[term], np.ndarray):
            both = own, evaluate(term, parts, lambda part: written[column_key(part)])
            levels = (getattr(one, "categories", one).levels for one in both)  # type: ignore[union-attr]
            yield from ((f"{term}={a}", f"{term}={b}") for a, b in zip(*levels, strict=True))


def _levels(variables: Mapping[str, Column]) -> Iterator[Diagnostic]:
    """Yield each category's levels with their counts, where a typo shows as a rare one."""
    for name, found in variables.items():
        if isinstance(found, Categories):
            counts = zip(found.levels, np.bincount(found.codes), strict=True)
            sizes = listing((f"{level} ({n:,})" for level, n in counts), most=limits.CATEGORIES)
            yield note("categorical", f"{name} is categorical: {sizes}.", subject=name)


def _ids(values: Values, name: str, keep: Bools) -> "pd.Index[Any]":
    ids = values.identifiers(name)[keep]
    if len(wrong := ids.index[ids.isna() | ids.duplicated()]):
        row = wrong[0]
        problem = "it is blank" if pd.isna(ids[row]) else f"{values.spelling(name, row)!r} repeats"
        raise InputError(
            f"{values.table.where(name, row)}: {problem}, so this column does not name each unit. "
            "Give another --id, or none."
        )
    return pd.Index(ids.to_numpy(), name=name)
