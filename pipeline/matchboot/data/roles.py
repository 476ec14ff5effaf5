"""Which column plays which role, and how the file is to be read."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from matchboot.core import limits
from matchboot.core.errors import InputError, suggest
from matchboot.core.follow_up import Summary
from matchboot.core.formula import factors
from matchboot.core.text import as_names, encodable, one_or_more
from matchboot.data.names import (
    ID,
    IMPUTATION,
    START,
    STATA_ID,
    STATA_INCOMPLETE,
    NamePatterns,
    plain_name,
)
from matchboot.data.numbers import DecimalMark
from matchboot.data.wanted import Wanted, listed_columns

_DGP_PARAMETERS = {  # the fields that have another name as parameters of a DGP
    "treated": "treated_value",
    "control": "control_value",
    "weights": "survey_weights",
}


class Roles(NamedTuple):
    """Which columns to use, and how to read them. Most fields are options of ``estimate``."""

    outcome: str  # empty if no outcome is used, as in ``balance``
    covariates: tuple[str, ...]
    treatment: str | None = None
    treated: str | float | None = None  # the treatment's value for the treated
    exact: tuple[str, ...] = ()  # the columns that have an exact match or a caliper
    drop_missing: bool = False
    decimal: DecimalMark | None = None
    categorical: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()  # values that mean missing, such as "-99" or "age=-99"
    sheet: str | None = None
    id: str | None = None
    score_model: tuple[str, ...] = ()  # the score's terms; if empty, the covariates
    adjust: tuple[str, ...] = ()  # the correction's terms; if empty, the covariates
    score: str | None = None
    trim: float | None = None
    cluster_by: str | None = None
    weights: str | None = None
    by: tuple[str, ...] = ()  # as typed, since only the file shows whether "a,b" is one column
    event: str | float | None = None  # the outcome's value that is the event
    only_matches_on_score: bool = False  # if so, the score need not be a probability
    control: str | float | None = None  # the treatment's value for the controls
    missing_indicators: bool = False
    imputation: str | None = None
    time: str | None = None
    horizons: tuple[float, ...] = ()  # a hazard ratio may have none
    summary: Summary = "risk"  # of the times
    censored: tuple[str, ...] = ()  # the outcome's values that mean censoring
    strata: str | None = None  # of a survey

    @classmethod
    def of(cls, **arguments: Any) -> "Roles":
        """Take a function's arguments, and check them. Lists may be text, as in a command."""
        roles = cls(**{field: _normalised(field, value) for field, value in arguments.items()})
        roles._check_options()
        roles._check_follow_up_options()
        roles._check_terms_are_distinct()
        roles._check_exclusive_roles()
        roles._check_categorical()
        return roles

    def with_changes(self, **fields: Any) -> "Roles":
        """Return these roles with some fields replaced, and checked again."""
        arguments = self._asdict() | fields
        return self.of(**arguments)

    @classmethod
    def of_dgp(cls, parameters: Mapping[str, Any]) -> "Roles":
        """Take those of a DGP's parameters that say how to read its file."""
        arguments = {}
        for field in cls._fields:
            parameter = _DGP_PARAMETERS.get(field, field)
            if parameter in parameters:
                arguments[field] = parameters[parameter]
        return cls.of(**arguments)

    def as_dgp(self) -> dict[str, Any]:
        """Return the parameters of a DGP that reads its file in this way, less any defaults."""
        fields = self._replace(trim=self.trim or None)._asdict()
        return {
            _DGP_PARAMETERS.get(field, field): value
            for field, value in fields.items()
            if value != self._field_defaults.get(field)
        }

    @property
    def terms(self) -> list[str]:
        """The terms of the distance, the score model and the correction, each once."""
        return list(dict.fromkeys([*self.covariates, *self.score_model, *self.adjust]))

    @property
    def wanted(self) -> Wanted:
        """The request for every column in use."""
        names = [self.outcome, self.treatment, *self.exact, self.id, self.score]
        names += [self.cluster_by, self.strata, self.weights, self.imputation, self.time]
        return Wanted(
            names=list(dict.fromkeys(name for name in names if name)),
            sheet=self.sheet,
            terms=self.terms,
            if_present={STATA_ID, STATA_INCOMPLETE} if self.imputation else set(),
            lists=self.by,
        )

    def for_all_arms(self) -> "Roles":
        """Return the roles that read the covariates of every unit, whatever its arm."""
        of_outcome = ("event", "time", "horizons", "summary", "censored")
        of_arms = ("treatment", "treated", "control", "score", "id", "strata")
        defaults = {field: self._field_defaults[field] for field in (*of_outcome, *of_arms)}
        return self._replace(outcome="", **defaults)

    def _covariate_names(self) -> list[str]:
        """Return the terms, and the columns that they are made of."""
        names = list(self.terms)
        for term in self.terms:
            names += [factor.column for factor in factors(term, ())]
        return names

    def _check_options(self) -> None:
        if not self.covariates or len(self.terms) > limits.COVARIATES:
            count = len(self.terms) if self.covariates else 0
            raise InputError(f"{count} covariates are given. Give from 1 to {limits.COVARIATES}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal = {self.decimal!r} is not valid. Give '.' or ','.")
        if self.trim is not None and not (isinstance(self.trim, Real) and 0 <= self.trim < 0.5):
            raise InputError(
                f"trim = {self.trim!r} is not valid. Give a score under 0.5, like 0.1."
            )
        if self.score is not None and self.score_model:
            raise InputError("A score column and a score model are both given. Give one.")
        if isinstance(self.treated, list | tuple):
            raise InputError("Several values are given as treated. Give one here.")

    def _check_follow_up_options(self) -> None:
        are_valid = all(0 < horizon < math.inf for horizon in self.horizons)
        lacks_horizon = self.time and not self.horizons and self.summary != "hazard"
        if lacks_horizon or not are_valid or (self.horizons and not self.time):
            horizons = ", ".join(map(repr, self.horizons)) or None
            raise InputError(
                "--time COLUMN and --horizon T go together, with T above 0 and in that column's "
                f"units. Here they are {self.time!r} and {horizons}."
            )
        if self.censored and not self.time:
            raise InputError(
                f"--censored {','.join(self.censored)} is for a time to an event. Add --time "
                "COLUMN and --horizon T, or leave it out."
            )

    def _check_terms_are_distinct(self) -> None:
        for terms in (self.covariates, self.score_model, self.adjust):
            for term in terms:
                if terms.count(term) > 1:
                    raise InputError(f"{term!r} is given twice as a covariate. Give each once.")

    def _check_exclusive_roles(self) -> None:
        """Refuse a second role for the imputation, the time, the outcome or the treatment."""
        exclusive = {
            "the imputation": self.imputation,
            "the time": self.time,
            "the outcome": self.outcome,
            "the treatment": self.treatment,
        }
        names_by_role: dict[str, Sequence[str | None]] = {
            "the treatment": [self.treatment],
            "a covariate": self._covariate_names(),
            "an exact column": self.exact,
            "the score": [self.score],
            "the weights": [self.weights],
            "the clusters": [self.cluster_by],
            "the strata": [self.strata],
            "the subgroups": self.by,
            "the imputation": [self.imputation],
            "the time": [self.time],
        }
        for role, names in names_by_role.items():
            for name in filter(None, names):
                clashes = [
                    other for other in exclusive if other != role and exclusive[other] == name
                ]
                if clashes:
                    raise InputError(
                        f"{name!r} is given as {clashes[0]} and as {role}. Give each column once."
                    )

    def _check_categorical(self) -> None:
        """Refuse a column that is declared categorical, but is no covariate and makes no groups."""
        grouping = [*self.exact, *self.by, *listed_columns(self.by, header=())]
        grouping += filter(None, [self.cluster_by, self.strata])
        allowed = set(map(plain_name, [*self._covariate_names(), *grouping]))
        for name in self.categorical:
            if plain_name(name) not in allowed:
                hint = suggest(name, self.terms)
                raise InputError(f"{name!r} is given as categorical, but is no covariate. {hint}")


def _normalised(field: str, value: Any) -> Any:
    """Give an argument the type of its field in ``Roles``."""
    field_type = Roles.__annotations__[field]
    if field == "by":
        return tuple(encodable(str(text)) for text in one_or_more(value))
    if field_type == tuple[str, ...]:
        return tuple(map(encodable, as_names(value)))
    if field_type in (str, str | None) and value is not None:
        return encodable(str(value))
    return value


def wanted_by(all_roles: Sequence[Roles]) -> Wanted:
    """Return what one call reads for all its analyses, with the columns that checks look for."""
    names: list[str] = []
    terms: list[str] = []
    lists: list[str] = []
    for roles in all_roles:
        wanted = roles.wanted
        names += wanted.names
        terms += wanted.terms
        lists += wanted.lists
    looked_for = [IMPUTATION, STATA_ID, STATA_INCOMPLETE]
    if any(roles.time for roles in all_roles):
        looked_for += [START, ID]
    return Wanted(
        names=list(dict.fromkeys(names)),
        sheet=all_roles[0].sheet,
        terms=list(dict.fromkeys(terms)),
        if_present=NamePatterns(tuple(looked_for)),
        lists=list(dict.fromkeys(lists)),
    )
