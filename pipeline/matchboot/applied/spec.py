"""One call's options as one frozen record, checked and in one spelling.

The analysis reads its options from this record, and a report writes its repeat command from it. So
the command cannot differ from what was run.
"""

import inspect
import os
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from matchboot.core.errors import suggest
from matchboot.core.follow_up import Summary
from matchboot.core.sample import Target
from matchboot.core.settings import Settings
from matchboot.core.text import as_names, one_or_more
from matchboot.data.numbers import DecimalMark
from matchboot.data.roles import Roles

Function = TypeVar("Function", bound=Callable[..., Any])
EffectScale = Literal["rd", "rr", "or", "rmst", "hr"]
IntervalTarget = Literal["population", "sample"]
Standard = Literal["pooled", "treated"]  # whose SD a standardised difference is divided by
_SUMMARIES: dict[str, Summary] = {"rmst": "time", "hr": "hazard"}
Value = str | bool | int | float
"""A value of a column, as a user names it."""


def _as_value(given: object) -> object:
    """Turn NumPy's numbers into Python's, and anything else that is no number into text."""
    if given is None:
        return None
    if isinstance(given, bool | np.bool_):
        return bool(given)
    if isinstance(given, Integral):
        return int(given)
    if isinstance(given, float):
        return float(given)
    return str(given)


def _as_values(given: object) -> tuple[object, ...]:
    values = [_as_value(value) for value in one_or_more(given)]
    return tuple(dict.fromkeys(values))


def _as_text(given: object) -> str | None:
    return None if given is None else str(given)


def _as_texts(given: object) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(str, one_or_more(given))))


def _as_float(given: object) -> object:
    return float(given) if isinstance(given, Real) else given


def _as_floats(given: object) -> tuple[object, ...]:
    return tuple(dict.fromkeys(map(_as_float, one_or_more(given))))


def _as_path_or_dict(given: object) -> object:
    if isinstance(given, Mapping):
        return {str(name): str(label) for name, label in given.items()}
    return os.fspath(given) if isinstance(given, os.PathLike) else given


def _as_gammas(given: object) -> object:
    items = given.split(",") if isinstance(given, str) else one_or_more(given)
    try:
        return tuple(float(item) for item in items)
    except (TypeError, ValueError):
        return given


_CUT_AT_COMMAS = BeforeValidator(as_names)

_Column = Annotated[str | None, BeforeValidator(_as_text)]
_Columns = Annotated[tuple[str, ...], BeforeValidator(_as_texts)]
_Labels = Annotated[tuple[str, ...], BeforeValidator(one_or_more)]
_CommaList = Annotated[tuple[str, ...], _CUT_AT_COMMAS]
_OptionalValue = Annotated[Value | None, BeforeValidator(_as_value)]
_OptionalNumber = Annotated[float | None, BeforeValidator(_as_float), Field(description="a number")]
_Switch = Annotated[bool, BeforeValidator(bool)]
_Gamma = Annotated[float, Field(ge=1, le=1e6)]


class DataOptions(Settings):
    """The keywords that ``estimate``, ``balance`` and ``audit`` share.

    treated : optional
        The treatment's value for the treated, if it is not 1, true or yes. With ``control`` it
        may be a list, for an estimate each.
    control : optional
        The value of the arm to compare with. The treatment may then have more than two.
    event : optional
        The outcome's value, or label, that is the event.
    drop_missing : bool
        Drop the rows with a missing value in a column in use, rather than refuse them.
    missing_indicators : bool
        Keep the rows with missing covariates, and match on the fact that they are missing.
    decimal : "." or ",", optional
        The decimal mark, where a file leaves it open.
    categorical : str or list of str, optional
        Covariates whose values are categories, though they look like numbers.
    missing : optional
        Further values that stand for a missing one, such as ``[-999, "educ=99"]``.
    sheet : str, optional
        The sheet of a workbook, or the data frame of an .RData file.
    score_model, adjust : str or list of str, optional
        The terms of the propensity score's logit, and of the correction. By default the covariates.
    score : str, optional
        A column with a propensity score from elsewhere.
    trim : float, optional
        Keep the units whose score lies from ``trim`` to 1 - ``trim``.
    cluster_by, weights : str, optional
        The columns of the clusters, and of survey weights.
    """

    treated: Annotated[tuple[Value, ...], BeforeValidator(_as_values)] = ()
    control: _OptionalValue = None
    event: _OptionalValue = None
    drop_missing: _Switch = False
    missing_indicators: _Switch = False
    decimal: Annotated[DecimalMark | None, Field(description="'.' or ','")] = None
    categorical: _CommaList = ()
    missing: _CommaList = ()
    sheet: _Column = None
    score_model: _CommaList = ()
    adjust: _CommaList = ()
    score: _Column = None
    trim: _OptionalNumber = None
    cluster_by: _Column = None
    weights: _Column = None


class _Question(Settings):
    """The options that say what is to be estimated, and how. See ``estimate`` for each."""

    outcome: _Columns = ()  # empty at the design stage
    treatment: Annotated[str, BeforeValidator(str)]
    covariates: _CommaList
    estimator: _Labels = Field((), description="its name as text, such as 'mine.py:my_estimator'")
    methods: _Labels = Field((), description="its name as text, such as 'mine.py:my_method'")
    estimand: Target | None = Field(None, description="'att', 'atc', 'ate' or 'ato'")
    target: IntervalTarget | None = Field(None, description="'population' or 'sample'")
    level: Annotated[float, BeforeValidator(_as_float)] = Field(
        0.95, gt=0, lt=1, description="a number between 0 and 1, such as 0.95"
    )
    seed: Annotated[int, BeforeValidator(_as_value)] = Field(
        0, ge=0, description="a whole number, 0 or above"
    )
    scale: EffectScale = Field(
        "rd", description="'rd', 'rr' or 'or'; or with --time, 'rmst' or 'hr'"
    )
    id: _Column = None
    by: _Columns = ()
    imputation: _Column = None
    time: _Column = None
    horizon: Annotated[tuple[float, ...], BeforeValidator(_as_floats)] = Field(
        (), description="a number, or a list of numbers"
    )
    strata: _Column = None
    population: Literal["pair", "all"] = Field("pair", description="'pair' or 'all'")
    standardize: Standard = Field("pooled", description="'pooled' or 'treated'")
    labels: Annotated[str | dict[str, str] | None, BeforeValidator(_as_path_or_dict)] = Field(
        None, description="the path of a CSV file, or a dict from names to labels"
    )
    censored: _CommaList = ()
    full: _Switch = False
    sensitivity: Annotated[tuple[_Gamma, ...], BeforeValidator(_as_gammas)] = Field(
        (), description="values of Gamma from 1 up, like 1,1.5,2"
    )


class AnalysisSpec(DataOptions, _Question):
    """Every option of one call that bears on the numbers. Each is a flag of the command too."""

    @classmethod
    def of(cls, function: str, data_options: Mapping[str, Any], **question: Any) -> Self:
        """Check the arguments of a function, whose ``**options`` are the ``data_options``."""
        for key in data_options:
            if key not in DataOptions.model_fields:
                hint = suggest(key, [*DataOptions.model_fields, *question])
                raise TypeError(f"There is no argument {key!r}. {hint}")
        return cls.parse({**question, **data_options}, where=function)

    @classmethod
    def _cleaned(cls, key: str, value: Any) -> Any:
        """Keep a value as it is. A workflow's settings round numbers, and read "none" as None."""
        return value

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        if self.scale == "rmst" and self.time is None:
            raise ValueError("--scale rmst needs --time and --horizon.")
        if self.scale == "hr" and self.time is None:
            raise ValueError("--scale hr needs --time.")
        if self.population == "all" and self.control is None:
            raise ValueError("--population all is for several arms. Name one with --control.")
        if self.population == "all" and self.target == "sample":
            raise ValueError("--population all has no interval for --target sample. Give one.")
        if self.time is not None and len(self.outcome) > 1:
            raise ValueError("--time belongs to one outcome. Ask for one outcome at a time.")
        if len(self.treated) > 1 and self.control is None:
            raise ValueError("Several arms are given as treated. Name the other with --control.")
        if self.sensitivity and self.imputation is not None:
            raise ValueError(
                "Rosenbaum's bounds cannot be pooled over imputations. Use the E-value."
            )
        return self

    @classmethod
    def is_cut_at_commas(cls, key: str) -> bool:
        """Whether an option's text is a list with commas between its items."""
        return _CUT_AT_COMMAS in cls.model_fields[key].metadata

    @classmethod
    def is_switch(cls, key: str) -> bool:
        """Whether an option is a flag that takes no value."""
        return cls.model_fields[key].annotation is bool

    def given(self) -> dict[str, Any]:
        """Return the options that differ from their defaults."""
        fields = type(self).model_fields
        return {key: value for key, value in self if value != fields[key].default}

    def roles(self, outcome: str, treated: Value | None, **of_estimator: Any) -> Roles:
        """Say how to read the data for one outcome and one treated arm.

        ``of_estimator`` has fields of ``Roles`` that the estimator sets, such as the ``trim`` in
        its label. They override the options of the call.
        """
        fields = {key: value for key, value in self if key in Roles._fields}
        fields |= {"outcome": outcome, "treated": treated, **of_estimator}
        return Roles.of(**fields, horizons=self.horizon, summary=_SUMMARIES.get(self.scale, "risk"))


def with_data_options(function: Function) -> Function:
    """Spell out a function's ``**options`` in its signature and its docstring."""
    signature = inspect.signature(function)
    *parameters, _options = signature.parameters.values()
    for key, field in DataOptions.model_fields.items():
        default = False if field.annotation is bool else None
        parameters.append(inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=default))
    vars(function)["__signature__"] = signature.replace(parameters=parameters)

    _summary, _, descriptions = (inspect.getdoc(DataOptions) or "").partition("\n\n")
    function.__doc__ = (inspect.getdoc(function) or "").replace("**options", descriptions)
    return function
