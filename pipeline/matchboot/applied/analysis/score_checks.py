"""Checks of the propensity score, and of the terms of the models, that a user gives."""

from collections.abc import Iterator

import numpy as np

from matchboot.applied.analysis.cases import Analysis
from matchboot.applied.analysis.choice import is_users
from matchboot.core.arms import ARMS, averaging_weights
from matchboot.core.diagnostics import Diagnostic, failure, note, warning
from matchboot.core.errors import InputError, listing
from matchboot.core.follow_up import STAYING
from matchboot.core.sample import Sample
from matchboot.data.dataset import Dataset
from matchboot.data.roles import Roles
from matchboot.estimators.base import Estimator, Fit

_PAIRWISE_SCORE = (
    "The score must be the chance of the treated arm among the two arms that are compared. From a "
    "multinomial model that is p_treated / (p_treated + p_control)."
)


def refuse_infinite_weights(dataset: Dataset, estimator: Estimator, column: str | None) -> None:
    """Refuse a given score under which a unit's inverse-probability weight is infinite."""
    sample = dataset.sample
    if sample.score is None or not {"smooth", "score"} <= estimator.__capabilities__.provides:
        return
    for arm, estimand_of_arm in enumerate(("atc", "att")):
        is_reweighted = estimator.target not in (estimand_of_arm, "ato")
        rows = np.flatnonzero((sample.treatment == arm) & (sample.score == 1 - arm))
        if is_reweighted and len(rows):
            raise InputError(
                f"{dataset.source}, {dataset.unit} {dataset.places[rows[0]]}, column {column!r}: a "
                f"{ARMS[arm]} unit's score of {1 - arm} gives it an infinite weight. It must lie "
                "strictly between 0 and 1. Correct it, or leave such units out with --trim."
            )


def check_given_score(analysis: Analysis, fit: Fit) -> Iterator[Diagnostic]:
    """Check that a given score can be the chance of this treatment.

    A doubtful score is a failure if the estimate uses it, and else only a warning.
    """
    column = analysis.spec.score
    if column is None:
        return
    dataset = analysis.dataset
    is_used = "score" in fit.estimator.__capabilities__.provides or analysis.choice.roles.trim
    report = failure if is_used else warning

    if _looks_reversed(dataset.sample):
        yield report(
            "reversed-score",
            "The given score is lower among the treated than among the controls, so it may be "
            "reversed: the chance of being a control. If so, give 1 minus it.",
            subject=column,
        )

    has_other_arms = any(reason.code == "other-arms" for reason in dataset.left_out)
    if analysis.n_treated_arms > 1:
        yield report(
            "score-for-several-arms",
            f"The one column {column} cannot be the propensity score of {analysis.n_treated_arms} "
            f"comparisons. {_PAIRWISE_SCORE} Leave out --score, or give one --treated at a time "
            "with its own score.",
            subject=column,
        )
    elif has_other_arms and dataset.raw_score is None and _is_too_low(dataset.sample):
        yield report(
            "score-for-several-arms",
            f"The score {column} is too low for these two arms, as if it were the chance of the "
            f"treated arm among all arms. {_PAIRWISE_SCORE} Give that, or leave out --score.",
            subject=column,
        )
    elif has_other_arms:
        text = f"The data have other arms too. {_PAIRWISE_SCORE}"
        yield warning("score-with-other-arms", text, subject=column)


def _looks_reversed(sample: Sample) -> bool:
    """Whether the mean score is lower among the treated, by more than chance.

    The gap must be over two SEs. One SE is enough if 1 - score also predicts the treatment better
    than the score does, by over 3 in log-likelihood.
    """
    assert sample.score is not None
    score = sample.score
    treated = sample.treatment
    gap = score[treated].mean() - score[~treated].mean()
    noise = score.std() * np.sqrt(1 / sample.n_treated + 1 / sample.n_control)
    chance_of_own_arm = np.where(treated, score, 1 - score).clip(1e-12, 1 - 1e-12)
    log_likelihood_gain = np.log((1 - chance_of_own_arm) / chance_of_own_arm).sum()  # of 1 - score
    return bool(gap < -2 * noise or (gap < -noise and log_likelihood_gain > 3))


def _is_too_low(sample: Sample) -> bool:
    """Whether more units are treated than the score expects, by over two SDs."""
    assert sample.score is not None
    survey_weights = averaging_weights(sample, np.ones(sample.n, dtype=np.bool_))
    surplus = survey_weights @ (sample.treatment - sample.score)
    variance = survey_weights**2 @ (sample.score * (1 - sample.score))
    return bool(surplus > 2 * np.sqrt(variance))


def check_idle_models(fit: Fit, roles: Roles) -> Iterator[Diagnostic]:
    """Warn if a built-in estimator ignores --score, --score-model or --adjust.

    For the learned model, which takes the terms of all the models, a note lists those terms.
    """
    if is_users(fit.estimator):
        return
    declared = fit.estimator.__capabilities__
    label = fit.estimator.label
    is_learned = "learned" in declared.provides
    is_censored = STAYING in fit.sample.extras

    has_score = roles.score or roles.score_model
    if has_score and not roles.trim and "score" not in declared.provides:
        uses = ["to show overlap"]
        if is_learned and roles.score_model:
            uses.append("to give the learned model further terms")
        if is_censored:
            uses.append("to model the censoring")
        only = "only " if len(uses) == 1 else ""
        yield warning(
            "unused-score",
            f"{label} uses no propensity score, so yours serves {only}{' and '.join(uses)}. To "
            "match on it, use --estimator pairs or 'nearest(metric=propensity)'.",
            subject=label,
        )

    if roles.adjust and not declared.models_outcome:
        effect = "only the model of censoring uses" if is_censored else "it ignores"
        yield warning(
            "unused-adjust",
            f"{label} fits no regression of the outcome, so {effect} --adjust. Use --estimator "
            "'nearest(correction=matched-linear)', or aipw.",
            subject=label,
        )
    elif is_learned and set(roles.terms) != set(roles.adjust or roles.covariates):
        yield note(
            "learned-terms",
            "The learned model takes the terms of --covariates, --score-model and "
            f"--adjust together: {listing(roles.terms, most=None)}.",
            subject=label,
        )
