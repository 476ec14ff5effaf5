"""The clauses with which a methods paragraph says how censoring was allowed for."""

from collections.abc import Iterator

from matchboot.core.citations import Cited
from matchboot.core.errors import listing
from matchboot.core.follow_up import STAYING
from matchboot.core.sample import Sample
from matchboot.models.censoring import terms


def describe_censoring(sample: Sample, model_terms: str) -> Iterator[str]:
    """Yield the clauses, or none if no unit is censored. ``model_terms`` names the terms."""
    if STAYING not in sample.extras:
        return
    further = [
        *terms.named_extras(sample, terms.MATCHED_NUMBER),
        *terms.named_extras(sample, terms.MATCHED_CATEGORY),
    ]
    if terms.STRATUM in sample.extras:
        further.append("the exact strata")
    if terms.has_varying_score(sample):
        further.append("the logit of the given score")
    if sample.is_weighted:
        further.append("the logarithm of the survey weight")
    taken = model_terms or "no covariate"
    if further:
        taken = listing(further, most=None)
    if further and model_terms:
        taken = f"{model_terms}, as well as {taken}"
    yield (
        "each unit at risk was also weighted by the inverse of its chance of staying uncensored, "
        f"from Cox models in each arm on {taken}, with any steps and bends that a search found"
    )
    if terms.censoring_terms(sample).strata is None:
        yield Cited(
            "that chance was fitted on two scores, one for censoring and one for the event (Hsu et "
            "al. 2006)",
            "Hsu et al. 2006",
        )
    else:
        yield (
            "the strata entered as a gamma frailty, and by each stratum's mean of the terms and "
            "its rates of censoring and of events in the other arm"
        )
    yield "this assumes that censoring is independent of the event, given the arm and those terms"
    yield "standard errors take the weights for censoring as known"
