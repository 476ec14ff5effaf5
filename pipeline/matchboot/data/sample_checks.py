"""Running the checks that a finished sample's rows are units, and its values are real values."""

from collections.abc import Iterator, Mapping

from matchboot.core.arrays import Bools, Floats
from matchboot.core.diagnostics import Diagnostic
from matchboot.core.errors import InputError
from matchboot.core.sample import Sample
from matchboot.core.variables import Categories
from matchboot.data import missing_codes, quality_checks
from matchboot.data.columns import Columns
from matchboot.data.imputations import stacked_as_one, stacking_columns
from matchboot.data.names import plain_name
from matchboot.data.start_stop import Intervals


class SampleChecks:
    """Prepares the checks once for a table, and applies them to each sample from it."""

    def __init__(self, columns: Columns) -> None:
        table = columns.table
        roles = columns.roles
        self._columns = columns
        self._table = table
        self._roles = roles
        self._stacking_columns = {} if roles.imputation else stacking_columns(table)
        self._intervals = None
        if roles.time and roles.outcome:
            times = columns.numbers[roles.time]
            statuses = columns.numbers[roles.outcome]
            self._intervals = Intervals(table, roles, times, statuses)

    def diagnostics(
        self,
        sample: Sample,
        keep: Bools,
        numeric: Mapping[str, Floats],
        raw_score: Floats | None,
        *,
        is_part: bool,
    ) -> list[Diagnostic]:
        """Return the warnings and failures of the sample that the rows in ``keep`` gave.

        ``numeric`` holds the sample's outcome, time and numeric covariates, by column name.
        ``raw_score`` is as in ``Dataset``, and ``is_part`` is as in ``assemble``.
        """
        table = self._table
        diagnostics = self._layout_failures(keep)
        if not diagnostics and self._roles.cluster_by is None and self._roles.outcome:
            diagnostics += quality_checks.repeated_rows(table, sample)
        diagnostics += table.warnings
        diagnostics += self._missing_codes(numeric, raw_score)
        for key, column in self._columns.covariates.items():
            if not isinstance(column, Categories) and key.name in table.columns:
                diagnostics += quality_checks.row_number(table, key.name, column, keep)
        has_last_row = keep[-1]
        if table.kind != "typed" and has_last_row and not is_part:
            diagnostics += quality_checks.row_of_means(table, numeric)
        return diagnostics

    def _layout_failures(self, keep: Bools) -> list[Diagnostic]:
        """Return failures if the rows are stacked imputations or intervals, and so not units."""
        failures: list[Diagnostic] = []
        for name, numbers in self._stacking_columns.items():
            failures += stacked_as_one(self._table, name, numbers, keep)
        if self._intervals is not None and not failures:
            failures += self._intervals.failures(keep)
        if failures and self._roles.id is not None:
            ids = self._columns.values.identifiers(self._roles.id)[keep]
            if ids.duplicated().any():  # repeated ids are refused, and this is the reason to give
                raise InputError(failures[0].text)
        return failures

    def _missing_codes(
        self, numeric: Mapping[str, Floats], raw_score: Floats | None
    ) -> Iterator[Diagnostic]:
        """Look for codes like -999, unless ``--missing NAME=`` says that the column has none."""
        columns = dict(numeric)
        if raw_score is not None:
            columns[str(self._roles.score)] = raw_score
        declarations = set(map(plain_name, self._roles.missing))
        for name, numbers in columns.items():
            if plain_name(f"{name}=") in declarations:
                continue
            by_label = list(missing_codes.by_label(self._table, name, numbers))
            yield from by_label or missing_codes.by_value(self._table, name, numbers)
