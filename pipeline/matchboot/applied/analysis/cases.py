"""Cutting one call into its analyses: for each outcome, estimator, arm, subgroup and imputation."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

from matchboot.applied.analysis.choice import EstimatorChoice
from matchboot.applied.analysis.fitting import naming
from matchboot.applied.analysis.pooling import pooled
from matchboot.applied.record import DesignRecord
from matchboot.applied.spec import AnalysisSpec
from matchboot.compiled.jit_modes import jit_mode, mode_for
from matchboot.core.arrays import Bools, Floats
from matchboot.core.diagnostics import Diagnostic, warning
from matchboot.core.errors import InputError
from matchboot.core.events import has_two_values
from matchboot.core.sample import Sample
from matchboot.core.steps import counting
from matchboot.data.dataset import Dataset
from matchboot.data.reading import Reading
from matchboot.data.roles import wanted_by
from matchboot.data.sample import Data, open_table
from matchboot.data.table import RawTable
from matchboot.data.treatment import other_arms
from matchboot.data.values import Values
from matchboot.data.variable_labels import variable_labels
from matchboot.models.columns import means_and_sds

Result = TypeVar("Result", bound=DesignRecord)


class OutcomeKind(NamedTuple):
    """What the outcome is over all subgroups and imputations, which must be treated alike."""

    value_range: tuple[float, float] | None  # in which an arm's mean must lie, if it is bounded
    is_risk: bool  # whether an arm's mean is a risk
    is_censored: bool


class Analysis(NamedTuple):
    """One sample to analyse, with all that was asked of it."""

    spec: AnalysisSpec
    data: Data
    choice: EstimatorChoice
    n_treated_arms: int  # how many arms the call compares with the controls
    outcome_kind: OutcomeKind
    by_columns: tuple[str, ...]
    subgroup: str | None  # such as "black = 1", or None without ``by``
    dataset: Dataset
    labels: Mapping[str, str]  # of the variables, by their plain names
    everyone: Dataset | None  # the units of all arms, if the effect is to be for them
    population_weights: Floats | None = None  # under which the two arms stand for ``everyone``

    @property
    def sample(self) -> Sample:
        """The sample that the estimators are fitted to."""
        if self.population_weights is None:
            return self.dataset.sample
        return replace(self.dataset.sample, weights=self.population_weights)


def run_analyses(
    spec: AnalysisSpec,
    data: Data,
    choices: Sequence[EstimatorChoice],
    analyse: Callable[[Analysis], list[Result]],
) -> tuple[list[Result], list[Diagnostic]]:
    """Read the data once, and call ``analyse`` on each sample that the choices ask for.

    ``analyse`` gives a result for each horizon, or else just one. Return the results, with any
    imputations pooled, and a warning for each subgroup that gave no result.
    """
    table = open_table(data, wanted_by([choice.roles for choice in choices]))
    choices = list(_for_each_arm(table, choices))
    n_treated_arms = len({choice.roles.treated for choice in choices})

    labels = variable_labels(table, spec.labels)

    def results_of(
        choice: EstimatorChoice, reading: Reading, subgroup: str | None, rows: Bools | None
    ) -> list[Result]:
        kind = _outcome_kind(reading, choice)
        of_all_arms = None
        if spec.population == "all":
            of_all_arms = Reading(table, choice.roles.for_all_arms()).datasets(rows)
        by_imputation = []
        for dataset in reading.datasets(rows):
            analysis = Analysis(
                spec=spec,
                data=data,
                choice=choice,
                n_treated_arms=n_treated_arms,
                outcome_kind=kind,
                by_columns=reading.by_columns,
                subgroup=subgroup,
                dataset=dataset,
                labels=labels,
                everyone=None if of_all_arms is None else next(of_all_arms),
            )
            with jit_mode(mode_for(dataset.sample.terms("learner").values)):
                _check_terms_vary(analysis)
                by_imputation.append(analyse(analysis))
        if spec.imputation is None:
            return by_imputation[0]
        return [pooled(parts) for parts in zip(*by_imputation, strict=True)]

    results = []
    errors: dict[str, InputError] = {}
    for choice in counting(choices, "the estimates"):
        reading = Reading(table, choice.roles)
        if not spec.by:
            results += results_of(choice, reading, None, None)
            continue
        for subgroup, rows in counting(list(reading.subgroups()), "the subgroups"):
            try:
                results += results_of(choice, reading, subgroup, rows)
            except InputError as error:
                errors[_name_of(choice, subgroup)] = error

    if not results:
        raise next(iter(errors.values()))
    lost = [
        warning("no-estimate", f"No estimate for {name}. {error}", subject=name)
        for name, error in errors.items()
    ]
    return results, lost


def _for_each_arm(table: RawTable, choices: Sequence[EstimatorChoice]) -> Iterator[EstimatorChoice]:
    """Where only the controls' value is named, compare every other arm with it."""
    for choice in choices:
        roles = choice.roles
        if roles.control is None or roles.treated is not None:
            yield choice
            continue
        values = Values(table, roles.decimal, roles.missing)
        for arm in other_arms(values, str(roles.treatment), roles.control):
            yield choice._replace(roles=roles.with_changes(treated=arm))


def _outcome_kind(reading: Reading, choice: EstimatorChoice) -> OutcomeKind:
    outcome, is_censored = reading.whole_outcome()
    roles = choice.roles
    if roles.summary != "risk":  # The range of a restricted mean depends on the horizon.
        return OutcomeKind(None, is_risk=False, is_censored=is_censored)
    if not has_two_values(outcome):
        return OutcomeKind(None, is_risk=False, is_censored=is_censored)
    value_range = (float(outcome.min()), float(outcome.max()))
    return OutcomeKind(value_range, is_risk=value_range == (0, 1), is_censored=is_censored)


def _check_terms_vary(analysis: Analysis) -> None:
    """Refuse a term of a model that is constant in the whole data.

    A term that is constant in a subgroup, or after trimming, is no error. The fits leave it out.
    """
    dataset = analysis.dataset
    if analysis.subgroup is None and dataset.score_before_trimming is None:
        terms = dataset.sample.terms("learner")
        with naming(dataset.source):
            means_and_sds(terms.values, terms.names)  # raises if a column is constant


def _name_of(choice: EstimatorChoice, subgroup: str) -> str:
    words = []
    if choice.roles.outcome:
        words.append(choice.roles.outcome)
    if choice.roles.control is not None:
        words.append(str(choice.roles.treated))
    return ", ".join([*words, subgroup, choice.label])
