"""Terms of an estimator's own, for its score or its correction."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from matchboot.core.centring import regression_terms
from matchboot.core.errors import InputError, Unworkable, suggest
from matchboot.core.formula import GRAMMAR, Factor, evaluate, expanded, factors
from matchboot.core.sample import Sample
from matchboot.core.terms import Models, Role, Terms
from matchboot.core.variables import Categories, Column, model_columns


def with_terms(sample: Sample, wanted: Mapping[Role, Sequence[str] | None]) -> Sample:
    """Give some of a sample's models other terms, made from its named columns."""
    columns = sample.columns

    def variable(part: Factor) -> Column:
        if part.column not in columns:
            hint = suggest(part.column, columns)
            raise InputError(f"There is no covariate {part.column!r}. {hint} {GRAMMAR}")
        values = columns[part.column]
        is_number = values.dtype.kind in "biuf" and values is not sample.groups.get(part.column)
        if is_number and part.function != "C":
            return np.asarray(values, dtype=np.float64)
        levels, codes = np.unique(values, return_inverse=True)
        return Categories(codes, list(map(str, levels)))

    roles: tuple[Role, ...] = ("distance", "score", "correction")
    parts = {role: sample.terms(role) for role in roles}
    for role, terms in wanted.items():
        try:
            if own := {term: factors(term, columns) for term in expanded(terms or (), columns)}:
                made = {term: evaluate(term, own[term], variable) for term in own}
                made = regression_terms(own, made, variable)
                parts[role] = model_columns(made, {"distance": [*made]}, sample.outcome).models.of(
                    "distance"
                )
        except InputError as error:
            raise Unworkable("no-column", str(error)) from None
    merged = {
        name: (column, category)
        for values, names, categories, _ in parts.values()
        for name, column, category in zip(names, values.T, categories, strict=True)
    }
    arrays, categories = zip(*merged.values(), strict=True)
    everything = Terms(np.column_stack(arrays), tuple(merged), categories, may_omit=True)
    chosen = {role: tuple(map(everything.names.index, one.names)) for role, one in parts.items()}
    chosen["learner"] = chosen["balance"] = tuple(range(len(merged)))
    return replace(sample, models=Models(sample.covariates, everything, chosen))
