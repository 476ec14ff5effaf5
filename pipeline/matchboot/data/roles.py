"""Which column plays which role, and how the file is to be read."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from matchboot.core import limits
from matchboot.core.errors import InputError, suggest
from matchboot.core.formula import factors
from matchboot.core.text import as_names, encodable, one_or_more
from matchboot.data.names import ID, IMPUTATION, START, STATA_ID, STATA_INCOMPLETE, NamePatterns
from matchboot.data.numbers import Decimal
from matchboot.data.table import Wanted, listed_columns, plain

_IN_WORKFLOWS = {
    "treated": "treated_value",
    "control": "control_value",
    "weights": "survey_weights",
}


class Roles(NamedTuple):
    """Which columns to use, and how to read them."""

    outcome: str  # empty at the design stage
    covariates: tuple[str, ...]
    treatment: str | None = None
    treated: str | float | None = None  # the treatment's value for the treated
    exact: tuple[str, ...] = ()
    drop_missing: bool = False
    decimal: Decimal | None = None
    categorical: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    sheet: str | None = None
    id: str | None = None
    score_model: tuple[str, ...] = ()
    adjust: tuple[str, ...] = ()
    score: str | None = None
    trim: float | None = None
    cluster_by: str | None = None
    weights: str | None = None
    by: tuple[str, ...] = ()  # as given, since only the file shows whether "a,b" is one column
    event: str | float | None = None  # the outcome's value that is the event
    only_matches_on_score: bool = False  # then the score need not be a probability
    control: str | float | None = None  # the treatment's value for the controls
    missing_indicators: bool = False
    imputation: str | None = None
    time: str | None = None
    horizon: float | None = None
    is_restricted_mean: bool = False  # whether the outcome is the time up to the horizon
    censored: tuple[str, ...] = ()  # the outcome's values that mean censoring

    @classmethod
    def of(cls, **given: Any) -> "Roles":
        """Take a function's arguments, and check them. Lists may be text, as in a command."""
        roles = cls(**{key: _normalised(key, value) for key, value in given.items()})
        roles._check_options()
        roles._check_roles()
        return roles

    def with_changes(self, **fields: Any) -> "Roles":
        """Return these roles with some fields replaced, and checked again."""
        return self.of(**self._asdict() | fields)

    @classmethod
    def of_dgp(cls, parameters: Mapping[str, Any]) -> "Roles":
        """Take those of a DGP's parameters that say how to read its file."""
        names = {key: _IN_WORKFLOWS.get(key, key) for key in cls._fields}
        return cls.of(**{k: parameters[name] for k, name in names.items() if name in parameters})

    def as_dgp(self) -> dict[str, Any]:
        """Return the parameters of a DGP that reads its file so."""
        own = self._replace(trim=self.trim or None)._asdict()
        defaults = self._field_defaults
        return {_IN_WORKFLOWS.get(k, k): v for k, v in own.items() if v != defaults.get(k)}

    @property
    def terms(self) -> list[str]:
        """The terms of all three models."""
        return list(dict.fromkeys([*self.covariates, *self.score_model, *self.adjust]))

    @property
    def wanted(self) -> Wanted:
        """Every column in use."""
        names = [self.outcome, self.treatment, *self.exact, self.id, self.score]
        names += [self.cluster_by, self.weights, self.imputation, self.time]
        distinct = [*dict.fromkeys(filter(None, names))]
        further = {STATA_ID, STATA_INCOMPLETE} if self.imputation else set()
        return Wanted(distinct, self.sheet, self.terms, if_present=further, lists=self.by)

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
        is_time = isinstance(self.horizon, Real) and 0 < self.horizon < math.inf
        if (self.time or self.horizon is not None) and not (self.time and is_time):
            raise InputError(
                "--time COLUMN and --horizon T go together, with T above 0 and in that column's "
                f"units. Here they are {self.time!r} and {self.horizon!r}."
            )
        if self.censored and not self.time:
            raise InputError(
                f"--censored {','.join(self.censored)} is for a time to an event. Add --time "
                "COLUMN and --horizon T, or leave it out."
            )

    def _check_roles(self) -> None:
        for terms in (self.covariates, self.score_model, self.adjust):
            if twice := [name for name in terms if terms.count(name) > 1]:
                raise InputError(f"{twice[0]!r} is given twice as a covariate. Give each once.")
        columns = [*self.terms, *(part.column for t in self.terms for part in factors(t, ()))]
        uses = [(self.treatment, "the treatment"), *((name, "a covariate") for name in columns)]
        uses += [(name, "an exact column") for name in self.exact]
        uses += [(self.score, "the score"), (self.weights, "the weights")]
        uses += [(self.cluster_by, "the clusters"), *((name, "the subgroups") for name in self.by)]
        uses += [(self.imputation, "the imputation"), (self.time, "the time")]
        for name, role in uses:
            for own, first in (*uses[-2:], (self.outcome, "the outcome"), uses[0]):
                if name and name == own and role != first:
                    raise InputError(
                        f"{name!r} is given as {first} and as {role}. Give each column once."
                    )
        grouping = [*self.exact, *self.by, *listed_columns(self.by, ()), self.cluster_by]
        for name in self.categorical:
            if plain(name) not in map(plain, [*columns, *grouping]):
                hint = suggest(name, self.terms)
                raise InputError(f"{name!r} is given as categorical, but is no covariate. {hint}")


def _normalised(key: str, value: Any) -> Any:
    """Give an argument the type of its field in ``Roles``."""
    kind = Roles.__annotations__[key]
    if key == "by":
        return tuple(encodable(str(text)) for text in one_or_more(value))
    if kind == tuple[str, ...]:
        return tuple(map(encodable, as_names(value)))
    if kind in (str, str | None) and value is not None:
        return encodable(str(value))
    return value


def wanted_by(all_roles: Sequence[Roles]) -> Wanted:
    """Return what one call reads for all its analyses, with the columns that checks look for."""
    parts = [roles.wanted for roles in all_roles]
    looked_for = [IMPUTATION, STATA_ID, STATA_INCOMPLETE]
    if any(roles.time for roles in all_roles):
        looked_for += [START, ID]
    return Wanted(
        names=[*dict.fromkeys(name for part in parts for name in part.names)],
        sheet=parts[0].sheet,
        terms=[*dict.fromkeys(term for part in parts for term in part.terms)],
        if_present=NamePatterns(tuple(looked_for)),
        lists=[*dict.fromkeys(text for part in parts for text in part.lists)],
    )
