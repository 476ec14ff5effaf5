"""From the estimator that a user asks for on their own data, to those that are fitted.

A label is a name with parameters, such as "nearest(neighbors=4)". A study uses a label as it is
written. Here the label is first completed with defaults that are safer on real data. The completed
label is printed, and it would give the same estimator in a study.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

from matchboot.applied.spec import AnalysisSpec, EffectScale, Value
from matchboot.core.component import Component, idle_options
from matchboot.core.diagnostics import Diagnostic, warning
from matchboot.core.errors import InputError
from matchboot.core.labels import format_label, parse_label
from matchboot.core.sample import Target
from matchboot.data.dataset import Dataset
from matchboot.data.roles import Roles
from matchboot.estimators.base import Estimator
from matchboot.estimators.modelled import split_modelled_options
from matchboot.estimators.situation import Situation
from matchboot.inference.base import Method
from matchboot.study.catalog import find_component, from_label
from matchboot.study.usercode.loading import file_of

_DEFAULT = "balancing"


def is_users(component: Component) -> bool:
    """Whether an estimator or a method comes from a user's own file."""
    return bool(file_of(component.name))


def with_defaults(label: str, estimand: Target | None, *, outcome_is_binary: bool) -> str:
    """Add to an estimator's label its defaults for real data, and any estimand."""
    name, given = parse_label(label)
    kind = find_component("estimator", name, {}, where=f"estimator {label!r}")
    assert issubclass(kind, Estimator)
    defaults = kind.__real_data_defaults__(given, outcome_is_binary=outcome_is_binary)

    field = kind.model_fields.get("estimand")
    if given.get("estimand", estimand) == "ato" and not file_of(name):
        if field is None or "ato" not in get_args(field.annotation):
            raise InputError(f"{name} gives no ATO. Use --estimator balancing, or ipw.")
    elif estimand and field is None:
        _check_only_estimand(from_label("estimator", label), estimand)
    if estimand and field is not None:
        defaults["estimand"] = estimand

    if defaults.keys() <= given.keys():
        return label
    return format_label(name, defaults | given)


def _check_only_estimand(estimator: Estimator, estimand: Target) -> None:
    if estimator.target != estimand:
        raise InputError(
            f"{estimator.name} gives only the {estimator.target.upper()}. For the "
            f"{estimand.upper()}, use an estimator that has the parameter estimand, such as "
            "balancing or aipw."
        )


class EstimatorChoice(NamedTuple):
    """One outcome, treated arm and estimator of a call."""

    asked_for: str | None  # the estimator's label, if the user gave one
    label: str  # that label, or else the default one
    estimand: Target | None
    # Those of score_model, adjust, trim and effect_scale that the label sets. They are taken out of
    # the estimator and applied by the analysis, so they hold for any comparison too.
    shared: dict[str, Any]
    roles: Roles  # which columns of the data to read, and how
    scale: EffectScale
    has_pairs: bool  # whether the estimator matches without replacement, as ``pairs`` does
    diagnostics: list[Diagnostic]

    def lineup(
        self, dataset: Dataset, methods: Sequence[Method], *, outcome_is_binary: bool
    ) -> tuple[Estimator, list[Estimator]]:
        """Return the main estimator, and the candidates for a comparison, in order of preference.

        A comparison is a simpler estimator that is shown beside the main one, and is not
        recommended. With no candidates there is no comparison.
        """
        label = with_defaults(self.label, self.estimand, outcome_is_binary=outcome_is_binary)
        _, given = parse_label(label)
        estimator, _ = split_modelled_options(from_label("estimator", label))
        sample = dataset.sample
        situation = Situation(
            is_named=self.asked_for is not None,
            given=given.keys(),
            has_methods=bool(methods),
            needs={need for method in methods for need in method.__requirements__.needs},
            score_is_index=dataset.raw_score is not None,
            is_simple=len(sample.names) == 1 and sample.clusters is None and not self.roles.adjust,
        )
        return estimator.__lineup__(situation)

    def label_of(self, estimator: Estimator) -> str:
        """Return the label to print for an estimator from ``lineup``, with ``shared`` put back."""
        return estimator.model_copy(update=self.shared).__printed_label__


def choices_of(spec: AnalysisSpec) -> list[EstimatorChoice]:
    """Return a choice for each outcome, estimator and arm that a call names."""
    labels: Sequence[str | None] = list(dict.fromkeys(spec.estimator)) or [None]
    return [
        _choice(spec, label, outcome, arm)
        for outcome in spec.outcome or [""]
        for label in labels
        for arm in spec.treated or [None]
    ]


def _choice(
    spec: AnalysisSpec, asked_for: str | None, outcome: str, arm: Value | None
) -> EstimatorChoice:
    """Check the label, and move its options for the data, such as ``trim``, into the roles.

    ``outcome`` is "" for ``balance``. ``arm`` is None if the user named no value as treated.
    """
    label = asked_for or _DEFAULT
    completed = with_defaults(label, spec.estimand, outcome_is_binary=False)
    estimator = from_label("estimator", completed)
    declared = estimator.__capabilities__

    _, shared = split_modelled_options(estimator)
    scale = shared.get("effect_scale", spec.scale)
    if spec.time is not None and scale == "or":
        raise InputError("With --time, the --scale is rd, rr, rmst or hr.")
    if spec.scale in ("rmst", "hr") and scale != spec.scale:
        raise InputError(
            f"{label} has a scale of its own. Leave out that, or --scale {spec.scale}."
        )

    data_options = {key: value for key, value in shared.items() if key != "effect_scale"}
    roles = spec.roles(outcome, arm, exact=declared.columns, **data_options)
    if roles.trim and spec.population == "all":
        raise InputError(
            "--trim gives each comparison a population of its own, and so cannot go with "
            "--population all. Give one of them."
        )
    if {"matches", "score"} <= declared.provides and not roles.trim and not is_users(estimator):
        roles = roles.with_changes(only_matches_on_score=True)

    _, given = parse_label(label)
    ignored = [
        warning("ignored-option", text, subject=estimator.label)
        for text in idle_options(estimator, given)
    ]
    has_pairs = "pairs" in declared.provides
    return EstimatorChoice(
        asked_for, label, spec.estimand, shared, roles, scale, has_pairs, ignored
    )
