"""What ``estimate`` and ``balance`` return."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar, overload

import pandas as pd

from matchboot.applied.analysis.running import run_estimates
from matchboot.applied.output import display, figures, matched
from matchboot.applied.output.as_json import DESIGN_KEYS, EFFECT_KEYS, as_dict
from matchboot.applied.output.attribution import (
    attributed_diagnostics,
    by_design,
    distinguishing_keys,
    name_of,
)
from matchboot.applied.output.balance_tables import balance_table, design_tables
from matchboot.applied.output.report import save_report
from matchboot.applied.output.table_one import table_one
from matchboot.applied.output.tables import (
    bounds_tables,
    contrast_tables,
    lines_frame,
    results_table,
    save_tables,
)
from matchboot.applied.record import Contrast, DesignRecord, EffectRecord, JointTest
from matchboot.core.diagnostics import Diagnostic, texts_of
from matchboot.core.errors import InputError
from matchboot.store.folder import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Result = TypeVar("Result", bound=DesignRecord)


class _Printed:
    def _sections(self, *, in_notebook: bool) -> list[display.Section]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return display.as_text(self._sections(in_notebook=False))

    def _repr_html_(self) -> str:
        return display.as_html(self._sections(in_notebook=True))


class Balance(DesignRecord, _Printed):
    """One design on one data set, with no word of any outcome.

    Attributes
    ----------
    estimator, estimand, population, n_treated, n_control, n_matched, n_dropped, effective_n
        As in ``Estimate``.
    balance, weights, implied_weights, without_counterparts, score
        Likewise.
    diagnostics, left_out, notes, warnings
        Likewise.
    treatment, treated, control, subgroup, n_clusters, n_imputations
        Likewise.

    Examples
    --------
    >>> bool(designs[1].balance.difference_after.abs().max() < 1e-8)
    True
    """

    def to_dict(self) -> dict[str, Any]:
        """Return everything but the weights and scores, as plain values that JSON can hold."""
        return as_dict(self, DESIGN_KEYS)

    def table(self, path: PathLike) -> None:
        """Save the sizes and the balance, in the format of the suffix."""
        save_tables(design_tables([self]), [self], self.warnings, path)

    def matched_data(self, path: PathLike | None = None) -> pd.DataFrame:
        """Return the data's own rows that are in use, with weights and set numbers."""
        return matched.matched_data([self], path)

    def table_one(self) -> pd.DataFrame:
        """Return the arms' characteristics before and after weighting, as n (%) or mean (SD)."""
        return table_one(self)

    def matches(self) -> pd.DataFrame:
        """Return a row for each link."""
        return matched.links_frame(self)

    def plot(self) -> "Figure":
        """Draw balance and overlap."""
        return figures.balance([self])

    def _sections(self, *, in_notebook: bool) -> list[display.Section]:
        return display.design_sections([self], self.warnings)


class Estimate(EffectRecord, _Printed):
    """An estimate on one data set: a list of lines, of which at most one is recommended.

    Attributes
    ----------
    estimate, estimator : float, str
        Those of the recommended line. With none, those of the estimator that was asked for.
    se, lower, upper, p_value : float or None
        Those of the recommended line. The p-value is under 0.05 when its 95% interval excludes
        no effect.
    methods : list of Line
        Every line, each with its own ``estimator``, ``method``, ``estimate`` and the four above.
    recommended, reason : str or None
        The recommended line's method, and why it is recommended.
    recommended_interval, bias_aware : Line or None
        The recommended line, and the line of the method ``bias-aware``.
    overlap : Line or None
        Where the overlap is poor, a second answer: the effect in the overlap population.
    crude, crude_interval : float and Line, or None
        The comparison of the arms with no adjustment, on the same scale.
    e_value : EValue or None
        Of the recommended line, or else of the estimator's first.
    estimand, population : str
        Its short name, and whose effect it is in words.
    n_treated, n_control : int
    n_matched, n_dropped : int
        The units that the estimate averages over, and those left out for want of a match.
    effective_n : dict or None
        For the "treated" and the "control" arm, the units of equal weight that it counts as. It
        comes from ``implied_weights``, or else from ``weights``.
    level : float
    balance : DataFrame
        Means, standardised differences, variance ratios and the largest gaps between the arms'
        distribution functions, before and after matching. Over imputations, their means, and the
        range of the difference. Where a regression moves the estimate, the columns that end in
        ``_implied`` give the means and their difference under ``implied_weights``.
    weights : Series or None
        Each row's weight in the matched or reweighted sample, if the estimator has one.
    implied_weights : Series or None
        The weights of the outcomes themselves, with any linear regression's part. Each arm's add up
        to 1, and the difference of the arms' weighted sums is the estimate. Some may be negative.
    without_counterparts : Index
        Where the overlap is poor, the units that have few or no units like them in the other arm.
    diagnostics : list of Diagnostic
        All notes, warnings and failures. A line is recommended exactly when there is no failure.
    left_out, notes, warnings : list of str
        Texts of the diagnostics: of the notes that count rows which were left out; of all notes;
        and of the failures and warnings.
    outcome, treatment, treated, control : str
        The two columns, and the treatment's values that are compared.
    subgroup : str or None
    scale : "rd", "rr", "or", "rmst" or "hr"
        For a ratio, the estimates and the intervals' ends are ratios, and SEs are of the logarithm.
    risks : dict or None
        For a 0/1 outcome, the ``Risk`` of the "treated" and of the "control" arm.
    horizon, curves : float and DataFrame, or None
        With a time: its horizon, and by time each weighted arm's share with no event so far. The
        columns ``treated`` and ``control`` each come with ``_lower``, ``_upper`` and ``_at_risk``.
        With competing events, a share is one less the cumulative incidence.
    n_clusters, n_imputations : int or None
    score : Series or None
        The propensity score that the estimator or the trimming used, or else the fitted one.
    sensitivity : Sensitivity or None
        Rosenbaum's bounds.

    Examples
    --------
    >>> result.n_treated, int(result.to_frame().recommended.sum())
    (185, 1)
    >>> result.table("table.tex")
    """

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each line."""
        return lines_frame((self, line) for line in self.methods)

    def to_dict(self) -> dict[str, Any]:
        """Return everything but the weights and scores, as plain values that JSON can hold."""
        return as_dict(self, EFFECT_KEYS)

    def table(self, path: PathLike) -> None:
        """Save the result and the balance for a paper, in the format of the suffix."""
        tables = [results_table([self]), balance_table([self]), *bounds_tables([self])]
        save_tables(tables, [self], self.warnings, path)

    def table_one(self) -> pd.DataFrame:
        """Return the arms' characteristics before and after weighting, as n (%) or mean (SD)."""
        return table_one(self)

    def report(self, path: PathLike) -> None:
        """Save the methods, the flow of rows, the tables and the figures, as .html or .docx."""
        save_report([self], [], [], [], self.warnings, path)

    def matched_data(self, path: PathLike | None = None) -> pd.DataFrame:
        """Return the data's own rows that are in use, with weights and set numbers.

        The difference between the arms' weighted means of the adjusted outcome is the estimate.
        With a ``path``, they are also saved as CSV or Parquet.
        """
        return matched.matched_data([self], path)

    def matches(self) -> pd.DataFrame:
        """Return a row for each link: a unit, a match, and that match's share of the unit's set.

        Units go by their ``id``, or else by the DataFrame's index, a text file's line, or another
        file's row. ``unit_row`` and ``match_row`` count the data's rows from 1, in any format.
        """
        return matched.links_frame(self)

    def plot(self) -> "Figure":
        """Draw balance and overlap."""
        return figures.balance([self])

    def plot_curves(self) -> "Figure":
        """Draw the two arms' curves, with their bands and the numbers at risk."""
        return figures.curves(self)

    def _sections(self, *, in_notebook: bool) -> list[display.Section]:
        return display.estimate_sections(self, in_notebook=in_notebook)


@dataclass(frozen=True, eq=False, repr=False)
class _Several(Sequence[Result], Generic[Result], _Printed):
    results: list[Result]
    _of_the_call: list[Diagnostic]  # those of no single result, as of a subgroup that failed

    @property
    def diagnostics(self) -> list[Diagnostic]:
        return self._of_the_call + attributed_diagnostics(self.results)

    @property
    def notes(self) -> list[str]:
        return texts_of(self.diagnostics, "note")

    @property
    def warnings(self) -> list[str]:
        diagnostics = self.diagnostics
        return texts_of(diagnostics, "failure") + texts_of(diagnostics, "warning")

    def table_one(self) -> pd.DataFrame:
        """Return each design's Table 1. If there are several, an outer index names them."""
        designs = by_design(self.results)
        if len(designs) == 1:
            return table_one(self[0])
        keys = [key for key in distinguishing_keys(self.results) if key != "horizon"]
        tables = {name_of(result, keys): table_one(result) for result, _ in designs}
        return pd.concat(tables, names=["Analysis"])

    def __len__(self) -> int:
        return len(self.results)

    @overload
    def __getitem__(self, at: int) -> Result: ...
    @overload
    def __getitem__(self, at: slice) -> list[Result]: ...
    def __getitem__(self, at: int | slice) -> Result | list[Result]:
        return self.results[at]


class Balances(_Several[Balance]):
    """One ``Balance`` for each design, arm and subgroup.

    Attributes
    ----------
    results : list of Balance
    diagnostics, notes, warnings
        As in ``Estimates``.

    Examples
    --------
    >>> designs.table("designs.md")
    """

    def to_dict(self) -> dict[str, Any]:
        """Return plain values that JSON can hold."""
        results = [result.to_dict() for result in self]
        return {"results": results} | as_dict(self, ["warnings", "diagnostics"])

    def table(self, path: PathLike) -> None:
        """Save the designs side by side, in the format of the suffix."""
        save_tables(design_tables(self), self, self.warnings, path)

    def matched_data(self, path: PathLike | None = None) -> pd.DataFrame:
        """Return the matched data of all subgroups and arms, under one design."""
        return matched.matched_data(self, path)

    def plot(self) -> "Figure":
        """Draw the balance and the overlap of the designs, on one sample."""
        return figures.balance(self)

    def _sections(self, *, in_notebook: bool) -> list[display.Section]:
        return display.design_sections(self, self.warnings)


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(_Several[Estimate]):
    """One ``Estimate`` for each outcome, estimator, arm, subgroup and horizon.

    Attributes
    ----------
    results : list of Estimate
    diagnostics : list of Diagnostic
        Those of all the results, each once. There is also one for each subgroup that gave no
        estimate, and one for subgroups that could not be compared.
    notes, warnings : list of str
        Their texts.
    contrasts : list of Contrast
        The difference between each two subgroups.
    joint_tests, heterogeneity : list of JointTest, and JointTest or None
        The test of equal effects for each outcome, estimator and arm; and the only one, if so.
    overall : list of Estimate
        With subgroups, the same analyses of all units together. They are run when first needed.

    Examples
    --------
    >>> both = matchboot.estimate(**nsw, outcome="re78", estimator=["ipw", "aipw"])
    >>> [result.estimator for result in both]
    ['ipw', 'aipw']
    """

    contrasts: list[Contrast]
    joint_tests: list[JointTest]

    @property
    def heterogeneity(self) -> JointTest | None:
        """The joint test, if there is just one."""
        return self.joint_tests[0] if len(self.joint_tests) == 1 else None

    @cached_property
    def overall(self) -> list[Estimate]:
        """The results without ``by``, or none if there are no subgroups."""
        workings = self[0].workings
        if not workings.spec.by:
            return []
        matched.check_unchanged(self[0])
        spec = workings.spec
        categorical = [
            name
            for name in spec.categorical
            if name not in workings.by_columns or name in workings.dataset.covariates
        ]
        spec = spec.model_copy(update={"by": (), "categorical": tuple(categorical)})
        try:
            records, _ = run_estimates(spec, workings.data)
        except InputError:  # as when an id repeats across the subgroups
            return []
        return [Estimate(**vars(record)) for record in records]

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each line of each estimate."""
        return lines_frame((result, line) for result in self for line in result.methods)

    def to_dict(self) -> dict[str, Any]:
        """Return plain values that JSON can hold."""
        results = [result.to_dict() for result in self]
        keys = ["warnings", "diagnostics", "contrasts", "heterogeneity", "joint_tests"]
        return {"results": results} | as_dict(self, keys)

    def table(self, path: PathLike) -> None:
        """Save the results and the balance for a paper, in the format of the suffix."""
        tables = [
            results_table(self),
            *contrast_tables(self, self.contrasts, self.joint_tests),
            balance_table(self),
            *bounds_tables(self),
        ]
        save_tables(tables, self, self.warnings, path)

    def report(self, path: PathLike) -> None:
        """Save the methods, the flow of rows, the tables and the figures, as .html or .docx."""
        save_report(self, self.contrasts, self.joint_tests, self.overall, self.warnings, path)

    def matched_data(self, path: PathLike | None = None) -> pd.DataFrame:
        """Return the matched data of all subgroups and arms, for one outcome and estimator.

        All horizons share the weights, and any adjusted outcome is that of the latest one.
        """
        return matched.matched_data(self._at_latest_horizon(), path)

    def plot(self) -> "Figure":
        """Draw a forest plot. Subgroups get an overall row."""
        return figures.forest(self, self.overall)

    def plot_curves(self) -> "Figure":
        """Draw the curves that several horizons share."""
        first, *others = self._at_latest_horizon()
        if others:
            raise InputError("The curves are of one analysis. The report has those of each.")
        return figures.curves(first)

    def _at_latest_horizon(self) -> list[Estimate]:
        latest = max(self[0].workings.spec.horizon, default=None)
        return [result for result in self if result.horizon == latest]

    def _sections(self, *, in_notebook: bool) -> list[display.Section]:
        return display.estimates_sections(self, self.contrasts, self.joint_tests, self.warnings)
