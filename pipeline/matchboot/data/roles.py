"""Which column plays which role, and how the file is to be read."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from matchboot.core import limits
from matchboot.core.errors import InputError, suggest
from matchboot.data.numbers import Decimal
from matchboot.data.table import Wanted, plain


class Roles(NamedTuple):
    """Which columns to use, and how to read them."""

    outcome: str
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

    @classmethod
    def of(cls, **given: Any) -> "Roles":
        """Take the arguments of a function: one name or several, and numbers as names."""
        for key, value in given.items():
            if key in ("covariates", "exact", "categorical", "missing"):
                given[key] = () if value is None else as_names(value)
            elif key not in ("treated", "drop_missing") and value is not None:
                given[key] = str(value)
        return cls(**given)

    @property
    def wanted(self) -> Wanted:
        """Every column in use, after checking that none plays two roles."""
        if not 1 <= len(self.covariates) <= limits.COVARIATES:
            raise InputError(
                f"{len(self.covariates)} covariates are given. Give from 1 to {limits.COVARIATES}."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal = {self.decimal!r} is not valid. Give '.' or ','.")
        covariates = set(map(plain, self.covariates))
        uses = [(self.outcome, "the outcome"), (self.treatment, "the treatment")]
        uses += [(name, "a covariate") for name in self.covariates]
        uses += [(name, "an exact column") for name in self.exact if plain(name) not in covariates]
        seen: dict[str, str] = {}
        for name, role in uses:
            if name in seen:
                twice = (
                    f"twice as {role}" if seen[name] == role else f"as {seen[name]} and as {role}"
                )
                raise InputError(f"{name!r} is given {twice}. Give each column once.")
            seen |= {} if name is None else {name: role}
        for name in self.categorical:
            if plain(name) not in covariates | set(map(plain, self.exact)):
                hint = suggest(name, self.covariates)
                raise InputError(f"{name!r} is given as categorical, but is no covariate. {hint}")
        names = [*seen, *self.exact, *([] if self.id is None else [self.id])]
        return Wanted(list(dict.fromkeys(names)), self.sheet)


def as_names(names: str | float | Sequence[str | float]) -> tuple[str, ...]:
    """Take one name, or several."""
    return tuple(
        map(str, names if isinstance(names, Iterable) and not isinstance(names, str) else [names])
    )
