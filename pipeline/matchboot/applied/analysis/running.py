"""All the estimates that one call asks for, each with its recommendation."""

from functools import partial

from matchboot.applied.analysis.cases import run_analyses
from matchboot.applied.analysis.choice import choices_of
from matchboot.applied.analysis.effect import analyse_effect
from matchboot.applied.analysis.fitting import users_errors
from matchboot.applied.analysis.recommendation import with_recommendation
from matchboot.applied.record import EffectRecord
from matchboot.applied.spec import AnalysisSpec
from matchboot.core.diagnostics import Diagnostic
from matchboot.core.errors import InputError
from matchboot.data.sample import Data
from matchboot.study.catalog import from_label


def run_estimates(spec: AnalysisSpec, data: Data) -> tuple[list[EffectRecord], list[Diagnostic]]:
    """Return the results, and a warning for each subgroup that gave none."""
    if not spec.outcome:
        raise InputError("No outcome is given. Give a column's name.")
    methods = [from_label("method", label) for label in spec.methods]
    choices = choices_of(spec)
    if spec.sensitivity and not any(choice.has_pairs for choice in choices):
        raise InputError("Rosenbaum's bounds are for pairs. Add --estimator pairs.")

    with users_errors():
        analyse = partial(analyse_effect, methods=methods)
        records, lost_subgroups = run_analyses(spec, data, choices, analyse)
    return [with_recommendation(record) for record in records], lost_subgroups
