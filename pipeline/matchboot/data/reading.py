"""The samples that a table gives: all its usable rows, a subgroup or an imputation.

Wherever it occurs, ``within`` marks the rows of the table to choose from, such as those of a
subgroup. None stands for all rows.
"""

from collections.abc import Iterator

import numpy as np

from matchboot.core import limits
from matchboot.core.arrays import Bools, Floats
from matchboot.core.citations import Cited
from matchboot.core.diagnostics import note
from matchboot.core.errors import InputError, Unworkable, counted, listing
from matchboot.core.follow_up import KNOWN
from matchboot.core.steps import counting
from matchboot.data.assembly import assemble, outcome_of
from matchboot.data.columns import Columns
from matchboot.data.dataset import Dataset
from matchboot.data.roles import Roles
from matchboot.data.sample_checks import SampleChecks
from matchboot.data.table import RawTable


class Reading:
    """Interprets a table's columns once, and makes each sample from them."""

    def __init__(self, table: RawTable, roles: Roles) -> None:
        self._table = table
        self._columns = Columns(table, roles)
        self._roles = self._columns.roles
        self._checks = SampleChecks(self._columns)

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
            has_level = codes == combination
            first_rows = has_level.argmax(axis=0)
            parts = [
                f"{name} = {columns.values.level_name(name, int(row))}"
                for name, row in zip(self.by_columns, first_rows, strict=True)
            ]
            yield ", ".join(parts), has_level.all(axis=1)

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
        numbers = self._columns.numbers_in(keep)
        outcome, follow_up = outcome_of(self._columns, numbers, n_units=int(keep.sum()))
        return outcome, bool(follow_up) and not follow_up[KNOWN].all()

    def datasets(self, within: Bools | None = None) -> Iterator[Dataset]:
        """Yield the sample of each imputation, or else the only sample."""
        imputations = self._columns.imputations
        if imputations is None:
            yield self.dataset(within)
            return
        for number in counting(range(imputations.numbers.max() + 1), "the imputations"):
            rows = (imputations.numbers == number) | imputations.is_shared
            if within is not None:
                rows &= within
            yield self.dataset(rows)

    def dataset(self, within: Bools | None = None) -> Dataset:
        """Return the sample of the usable rows, or of those ``within``, after any trimming."""
        keep = self._columns.keep
        if within is not None:
            keep = keep & within
        dataset = assemble(self._columns, self._checks, keep, is_part=within is not None)
        if not self._roles.trim:
            return dataset
        return self._trimmed(dataset, keep, self._roles.trim)

    def _trimmed(self, dataset: Dataset, keep: Bools, trim: float) -> Dataset:
        """Drop the units whose propensity score is below ``trim`` or above ``1 - trim``."""
        from matchboot.models.trimming import within_trim  # imported late, since it loads numba

        try:
            is_kept, score = within_trim(dataset.sample, trim)
        except Unworkable as error:
            raise Unworkable(error.code, f"{dataset.source}: {error}") from None
        opening = f"Trimming kept the scores from {trim:g} to {1 - trim:g}"
        if is_kept.all():
            remark = note("nothing-trimmed", f"{opening}, and dropped no unit.")
            return dataset._replace(
                diagnostics=[*dataset.diagnostics, remark], score_before_trimming=score
            )
        dropped_treatment = dataset.sample.treatment[~is_kept]
        n_treated = int(dropped_treatment.sum())
        n_controls = int((~dropped_treatment).sum())
        text = Cited(
            f"{opening}, and dropped {n_treated:,} treated and {counted(n_controls, 'control')}. "
            "The estimand has changed: it is the effect among units with such scores "
            "(Crump et al. 2009).",
            "Crump et al. 2009",
        )
        remaining = np.zeros_like(keep)
        remaining[np.flatnonzero(keep)[is_kept]] = True
        dataset = assemble(self._columns, self._checks, remaining, is_part=True)
        left_out = [*dataset.left_out, note("trimmed", text)]
        return dataset._replace(left_out=left_out, score_before_trimming=score[is_kept])
