"""Replacing the terms of a sample's models with those of ``score_model`` and ``adjust``."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from matchboot.core.centring import regression_terms
from matchboot.core.errors import InputError, Unworkable, suggest
from matchboot.core.formula import GRAMMAR, Factor, evaluate, expanded, factors
from matchboot.core.sample import Sample
from matchboot.core.terms import Models, Role, Terms
from matchboot.core.variables import Categories, Column, model_columns

_FITTED_ROLES: tuple[Role, ...] = ("distance", "score", "correction")


def with_terms(sample: Sample, wanted: Mapping[Role, Sequence[str] | None]) -> Sample:
    """Return the sample with other terms for some of its models.

    ``wanted`` maps a model's role, such as "score" or "correction", to terms such as ``age^2``,
    which are made from the sample's named columns. A model for which no terms are given keeps those
    that it has.
    """
    terms_by_role = {role: sample.terms(role) for role in _FITTED_ROLES}
    for role, formulas in wanted.items():
        if not formulas:
            continue
        try:
            terms_by_role[role] = _build_terms(sample, formulas)
        except InputError as error:
            raise Unworkable("no-column", str(error)) from None

    all_terms = _merge_terms(terms_by_role.values())
    positions = {}
    for role, terms in terms_by_role.items():
        positions[role] = tuple(all_terms.names.index(name) for name in terms.names)
    # The learned model and the balance table take the terms of every model.
    every_position = tuple(range(len(all_terms.names)))
    positions["learner"] = every_position
    positions["balance"] = every_position
    return replace(sample, models=Models(sample.covariates, all_terms, positions))


def _build_terms(sample: Sample, formulas: Sequence[str]) -> Terms:
    """Evaluate the terms of one model on the sample's named columns."""
    columns = sample.columns

    def variable(factor: Factor) -> Column:
        if factor.column not in columns:
            hint = suggest(factor.column, columns)
            raise InputError(f"There is no covariate {factor.column!r}. {hint} {GRAMMAR}")
        values = columns[factor.column]
        # A name may be both a group and a covariate. Then ``columns`` holds the covariate.
        is_group_code = values is sample.groups.get(factor.column)
        is_number = values.dtype.kind in "biuf" and not is_group_code
        if is_number and factor.function != "C":
            return np.asarray(values, dtype=np.float64)
        levels, codes = np.unique(values, return_inverse=True)
        return Categories(codes, [str(level) for level in levels])

    factors_by_term = {term: factors(term, columns) for term in expanded(formulas, columns)}
    evaluated = {
        term: evaluate(term, term_factors, variable)
        for term, term_factors in factors_by_term.items()
    }
    evaluated = regression_terms(factors_by_term, evaluated, variable)
    # ``model_columns`` turns categories into indicators. Any role would do for that.
    encoded = model_columns(evaluated, {"distance": list(evaluated)}, sample.outcome)
    return encoded.models.of("distance")


def _merge_terms(models: Iterable[Terms]) -> Terms:
    """Return the columns of all models. Where two have the same name, the later column is kept."""
    columns = {}
    categories = {}
    for terms in models:
        for name, column, category in zip(
            terms.names, terms.values.T, terms.categories, strict=True
        ):
            columns[name] = column
            categories[name] = category
    values = np.column_stack(list(columns.values()))
    return Terms(values, tuple(columns), tuple(categories.values()), may_omit=True)
