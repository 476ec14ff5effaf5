"""The methods paragraph of a report, written from the records of what was run.

Each step, such as ``_data`` or ``_score``, yields clauses about one result. A clause that holds for
all results is written once, as a sentence. Any other clause starts with "For" and the names of the
results that it is about.
"""

from collections.abc import Iterable, Iterator, Sequence

from matchboot.applied.output.attribution import with_owners
from matchboot.applied.output.figures import has_competing_events
from matchboot.applied.output.wording import ESTIMANDS, arm_in_words, in_words
from matchboot.applied.record import EffectRecord, JointTest, Line
from matchboot.core.citations import Cited, citations_of
from matchboot.core.errors import listing
from matchboot.core.follow_up import STAYING
from matchboot.core.version import __version__
from matchboot.estimators.ratio import is_corrected
from matchboot.models.censoring.description import describe_censoring

_SCALES = {
    "rr": "a risk ratio",
    "or": "an odds ratio",
    "rmst": "a difference in restricted means",
    "hr": "a marginal hazard ratio",
}


def methods_paragraph(results: Sequence[EffectRecord], joint_tests: Sequence[JointTest]) -> Cited:
    """Describe the analyses of one call."""
    attributed_clauses = [(clause, "") for clause in _aims(results)]
    for step in (_data, _score, _estimator, _times, _censoring, _interval, _sensitivity):
        attributed_clauses += with_owners(results, map(step, results))
    attributed_clauses += [(clause, "") for clause in _whole_call(results, joint_tests)]

    sentences = []
    citations: list[str] = []
    for clause, owners in attributed_clauses:
        if owners:
            sentences.append(f"For {owners}, {clause}.")
        else:
            sentences.append(f"{clause[0].upper()}{clause[1:]}.")
        citations += citations_of(clause)
    return Cited(" ".join(sentences), *citations)


def _every(names: Iterable[str]) -> str:
    return listing(dict.fromkeys(names), most=None)


def _terms(result: EffectRecord, terms: Iterable[str]) -> str:
    """List a model's terms, less any that defines the subgroups and so is constant within one."""
    return _every(
        in_words(result, term) for term in terms if term not in result.workings.by_columns
    )


def _aims(results: Sequence[EffectRecord]) -> Iterator[str]:
    """Say what was compared, once for each outcome and scale."""
    for outcome, scale in dict.fromkeys((result.outcome, result.scale) for result in results):
        alike = [result for result in results if (result.outcome, result.scale) == (outcome, scale)]
        first = alike[0]
        arms = f"{in_words(first, first.treatment)} = {_every(result.treated for result in alike)}"
        control = first.control
        if first.workings.labels:
            arms = _every(arm_in_words(result, result.treated) for result in alike)
            control = arm_in_words(first, first.control)
        estimands = " and ".join(dict.fromkeys(ESTIMANDS[result.estimand] for result in alike))
        difference = "a risk difference" if first.risks else "a difference in means"
        until = ""
        if first.horizon is not None:
            horizons = _every(f"{horizon:g}" for horizon in first.workings.spec.horizon)
            until = f" up to {first.workings.spec.time} = {horizons}"
            time = in_words(first, str(first.workings.spec.time))
            if time != first.workings.spec.time:
                until = f" by the time {horizons} ({time})"
        yield (
            f"we compared {arms} with {control}, for {in_words(first, outcome)}{until}, "
            f"and estimated {estimands}, as {_SCALES.get(scale, difference)}"
        )


def _data(result: EffectRecord) -> Iterator[str]:
    roles = result.workings.roles
    yield f"the covariates were {_terms(result, roles.covariates) or _every(roles.covariates)}"
    if result.has("dropped-missing"):
        yield "rows with a missing value were left out"
    if result.has("missing-indicators"):
        yield (
            "where a covariate was missing, a category got a level of its own, and a number was "
            "set to the median, with an indicator among the covariates"
        )
    if roles.weights:
        yield f"units had the survey weights {roles.weights}"
    if result.has("zero-weights"):
        yield "rows with a weight of 0 were left out"


def _score(result: EffectRecord) -> Iterator[str]:
    roles = result.workings.roles
    provides = result.workings.fit.estimator.__capabilities__.provides
    if roles.trim or "score" in provides:
        if roles.score:
            source = f"the column {roles.score}"
        elif not roles.trim and "learned" in provides and "matches" not in provides:
            source = "a penalised logistic regression, with any steps and bends that a search found"
        else:
            terms = _terms(result, roles.score_model) or "the covariates"
            source = f"a logistic regression on {terms}"
        yield f"the propensity score came from {source}"
    if roles.trim:
        yield Cited(
            f"only units with a propensity score from {roles.trim:g} to {1 - roles.trim:g} were "
            "kept (Crump et al. 2009)",
            "Crump et al. 2009",
        )


def _estimator(result: EffectRecord) -> Iterator[str]:
    roles = result.workings.roles
    declared = result.workings.fit.estimator.__capabilities__
    for part in result.parts:
        yield from part.workings.fit.__description__()

    terms = roles.terms if "learned" in declared.provides else roles.adjust or roles.covariates
    if declared.models_outcome and (roles.adjust or set(terms) != set(roles.covariates)):
        yield f"the model of the outcome had the terms {_terms(result, terms)}"
    if result.has("unmatched"):
        yield "units with no match were left out, so the effect is that on the others"


def _times(result: EffectRecord) -> Iterator[str]:
    if result.workings.roles.time is None:
        return
    if has_competing_events(result):
        yield Cited(
            "each arm's weighted cumulative incidence allowed for competing events (Aalen and "
            "Johansen 1978)",
            "Aalen and Johansen 1978",
        )
    else:
        yield Cited(
            "each arm's curve was the weighted product-limit estimate (Kaplan and Meier 1958)",
            "Kaplan and Meier 1958",
        )
    if result.curves is not None:
        yield "its pointwise bands are on the log-log scale, and take the weights as given"
    if result.scale == "hr":
        kind = "cause-specific hazard ratio" if has_competing_events(result) else "hazard ratio"
        yield Cited(
            f"the {kind} came from a weighted Cox model with the treatment alone, with Efron's "
            "rule for ties (Efron 1977), and its interval rests on the score residuals (Lin and "
            "Wei 1989)",
            "Efron 1977",
            "Lin and Wei 1989",
        )
    if is_corrected(result.workings.fit):
        yield "the regression then corrected those estimates, through each unit's influence on them"


def _censoring(result: EffectRecord) -> Iterator[str]:
    roles = result.workings.roles
    if roles.time is None:
        return
    samples = [part.workings.fit.sample for part in result.parts]
    censored_samples = [sample for sample in samples if STAYING in sample.extras]
    if not censored_samples:
        end = "the last time" if result.horizon is None else f"{roles.time} = {result.horizon:g}"
        yield f"no unit was censored before {end}"
    for finding in result.diagnostics:
        if finding.code == "late-entrants":
            yield (
                f"because {in_words(result, finding.subject)} limited the follow-up, late entrants "
                "were represented by earlier ones with the same prognosis, which assumes that it "
                "multiplied the hazard by the same factor at all times"
            )
    for sample in censored_samples:
        yield from describe_censoring(sample, _terms(result, roles.terms))


def _interval(result: EffectRecord) -> Iterator[str]:
    line = result.best_line
    if line.error is None:
        yield _naming_method(f"the {100 * result.level:g}% interval came from", result, line)
    else:
        yield "no interval could be computed"
    if line.score:
        yield f"the interval treats the propensity score as {line.score}"
    if result.scale in ("rr", "or"):
        yield "ratios were handled on the log scale, by the delta method"
    if result.workings.roles.strata:
        yield Cited(
            f"standard errors allow for the strata of {result.workings.roles.strata} (Binder 1983)",
            "Binder 1983",
        )
    if result.workings.roles.cluster_by:
        yield Cited(
            f"standard errors allow for clusters of {result.workings.roles.cluster_by} (Cameron "
            "and Miller 2015)",
            "Cameron and Miller 2015",
        )
    if result.n_imputations:
        yield Cited(
            f"each of {result.n_imputations} imputations was analysed alone, and the results were "
            "pooled (Rubin 1987), with small-sample degrees of freedom (Barnard and Rubin 1999)",
            "Rubin 1987",
            "Barnard and Rubin 1999",
        )
    for other in result.comparisons:
        lead = f"for comparison only, {other.estimator} is shown too"
        yield lead if other.error else _naming_method(f"{lead}, with", result, other)
        if other.estimand == "ato":
            yield "its overlap population came from an ordinary logistic regression, and may differ"
    if result.overlap is not None:
        yield Cited(
            "because the overlap was poor, we also estimated the average effect in the overlap "
            "population (Li, Morgan and Zaslavsky 2018), in the same way",
            "Li, Morgan and Zaslavsky 2018",
        )
    if not result.recommended:
        yield "matchboot recommends no interval, for the reason that the warnings give"


def _naming_method(lead: str, result: EffectRecord, line: Line) -> Cited:
    """End a clause with a method's name in words, and with its label if that says more."""
    method = result.evidence.methods[line.method]
    description = method.__description__
    if description is None:
        return Cited(f"{lead} the method {line.method}")
    label = "" if line.method == method.name else f", as {line.method}"
    return Cited(f"{lead} {description}{label}", *citations_of(description))


def _sensitivity(result: EffectRecord) -> Iterator[str]:
    if result.sensitivity:
        yield Cited(
            f"sensitivity to hidden bias was bounded for {result.sensitivity.test} (Rosenbaum "
            "2002)",
            "Rosenbaum 2002",
        )
    if result.e_value:
        yield Cited(
            "E-values show how strong a missing confounder would have to be (VanderWeele and Ding "
            "2017)",
            "VanderWeele and Ding 2017",
        )
        if result.scale not in ("rr", "hr") and not result.risks:
            yield "with a numeric outcome they are approximate, and start from the effect in SDs"


def _whole_call(results: Sequence[EffectRecord], joint_tests: Sequence[JointTest]) -> Iterator[str]:
    first = results[0]
    if len({result.treated for result in results}) > 1:
        yield "each arm was compared with the controls alone, with no adjustment for multiplicity"
    if first.has("all-arms"):
        yield (
            "the two arms of each comparison were first weighted to stand for the units of all "
            "arms, by balancing weights that did not depend on the outcome"
        )
    if first.subgroup is not None:
        yield f"each subgroup of {' and '.join(first.workings.by_columns)} was analysed on its own"
    if joint_tests:
        clause = (
            "the subgroups with an estimate were compared as independent samples, and by a joint "
            "Wald test"
        )
        if first.n_imputations:
            clause = Cited(
                f"{clause} (Li, Raghunathan and Rubin 1991)", "Li, Raghunathan and Rubin 1991"
            )
        yield clause
    yield "the analysis assumes that no confounder is missing"
    yield f"it used matchboot {__version__}, with the seed {first.workings.spec.seed}"
