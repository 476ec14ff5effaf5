"""Every pair of ``estimate``'s options, with every estimator, on data whose effect is known.

Each result must be right, or refused by name, or not recommended. ``traps.py`` makes the data.
"""

from functools import cache, lru_cache

import numpy as np
import pytest
from scipy.stats import norm

import matchboot
from matchboot.core.errors import InputError
from matchboot.study.catalog import built_ins
from traps import ESTIMATORS, HORIZON, OPTIONS, TRAP, Study, grid, with_needs

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")

GRID = grid()

# A right estimate is within this many half-widths of its 95% interval from the truth, about 2.4.
# The calls give under two effects each on average. So by Bonferroni's bound, sound intervals miss
# somewhere in the grid for under one choice of seeds in a hundred.
HALF_WIDTHS = norm.isf(0.01 / (2 * len(GRID)) / 2) / norm.isf(0.025)

# The largest error that an interval may excuse, as a difference in means. An event tells less
# than a number does, and censoring, clusters or subgroups leave less again.
WIDEST_FOR_NUMBERS = TRAP
WIDEST_FOR_EVENTS = 2 * TRAP

# The least share of an estimator's combinations that must be recommended. A third of them have an
# option that pairs cannot honour: the ATC, the ATE, survey weights or the sample as the target.
LEAST_RECOMMENDED = 0.8
LEAST_RECOMMENDED_FOR_PAIRS = 0.6

# These combinations are not marked as slow.
QUICK = [(with_needs(name), key) for name in OPTIONS for key in ("default", "aipw")]
QUICK += [(("exact", "time"), key) for key in ("default", "pairs")]


@lru_cache(maxsize=1)
def study_of(names):
    return Study(names)


def result_for(study, comparison, answer):
    """Return the part of an answer that is about one comparison."""
    if isinstance(answer, matchboot.Estimate):
        return answer
    results = [result for result in answer if result.treated == str(study.codes[comparison.arm])]
    if comparison.subgroup is not None:
        results = [result for result in results if comparison.subgroup in result.subgroup]
    results = [result for result in results if result.horizon == answer[0].horizon]
    assert len(results) == 1, f"{len(results)} results are for {comparison}: {answer.warnings}"
    return results[0]


def matched_units(study, result):
    """Say of each unit whether it is in use, if the result left some out for want of a match."""
    if not result.n_dropped:
        return np.ones(study.n, dtype=bool)
    rows = result.weights.index[result.weights > 0]
    return np.isin(np.arange(study.n), rows % study.n)


def true_effect_and_slope(study, comparison, result):
    """Return the true effect, and how fast it moves with the treated's mean.

    For a ratio both are of the logarithm. The slope turns a width on the result's scale into one
    of a difference in means.
    """
    treated, control = study.true_means(comparison, matched_units(study, result))
    step = 1e-6
    effects = [study.contrast(treated, control), study.contrast(treated + step, control)]
    truth, moved = linearised(result, effects)
    return truth, abs(moved - truth) / step


def linearised(result, values):
    """Return the logarithms of values if the result is a ratio, and else the values."""
    if result.scale in ("rr", "or", "hr"):
        return np.log(values)
    return np.array(values)


def errors_of(study, estimator, comparison, result, line):
    """Return a sentence for each way in which a line's estimate or SE is clearly wrong."""
    truth, slope = true_effect_and_slope(study, comparison, result)
    estimate, lower, upper = linearised(result, [line.estimate, line.lower, line.upper])
    errors = []
    half_widths = abs(estimate - truth) / ((upper - lower) / 2)
    if not half_widths <= HALF_WIDTHS:
        errors.append(
            f"The estimate {estimate:.4f} ({lower:.4f} to {upper:.4f}) is {half_widths:.1f} "
            f"half-widths from the truth, {truth:.4f}."
        )
    for option in study.options:
        least, most = option.se_range(study, estimator, comparison)
        if not least * slope <= line.se <= most * slope:
            errors.append(f"The SE {line.se:.4f} is not {least * slope:.4f} to {most * slope:.4f}.")
    return errors


def check_is_narrow_enough_to_fail(study, comparison, result):
    _, slope = true_effect_and_slope(study, comparison, result)
    lower, upper = linearised(result, [result.lower, result.upper])
    excused = HALF_WIDTHS * (upper - lower) / 2 / slope
    widest = WIDEST_FOR_EVENTS if study.is_binary else WIDEST_FOR_NUMBERS
    assert excused < widest, f"The interval is too wide: it excuses an error of {excused:.3f}."


def check_is_possible(study, result):
    if result.is_ratio:
        least, most = 0, np.inf
    elif result.scale == "rmst":
        least, most = -HORIZON, HORIZON
    elif study.is_binary:
        least, most = -1, 1
    else:
        least, most = -np.inf, np.inf
    assert least < result.lower < result.estimate < result.upper < most


def check_views_agree(result):
    """Check that the attributes, the lines, the JSON and the diagnostics tell the same story."""
    saved = result.to_dict()
    lines = [line for line in result.methods if line.recommended]
    saved_lines = [line for line in saved["methods"] if line["recommended"]]
    assert len(lines) == len(saved_lines) == int(result.recommended is not None)
    assert saved["recommended"] == result.recommended
    for line, saved_line in zip(lines, saved_lines, strict=True):
        for key in ("estimator", "estimate", "se", "lower", "upper", "p_value"):
            assert getattr(result, key) == getattr(line, key) == saved[key] == saved_line[key]
    if hasattr(result, "diagnostics"):
        failures = [item.code for item in result.diagnostics if item.severity == "failure"]
        assert (result.recommended is None) == bool(failures), failures


def check_matched_data_agree(study, comparison, result):
    """Check that the arms' weighted means give the estimate, averaged over any imputations."""
    rows = result.matched_data()
    outcome = "y_adjusted" if "y_adjusted" in rows else "y"
    effects = []
    for _, copy in rows.groupby((rows["row"] - 1) // study.n):
        treated = copy[copy["t"] == study.codes[comparison.arm]]
        controls = copy[copy["t"] == study.codes[0]]
        treated_mean = np.average(treated[outcome], weights=treated["weight"])
        control_mean = np.average(controls[outcome], weights=controls["weight"])
        if result.scale == "rr":
            effects.append(np.log(treated_mean / control_mean))
        else:
            effects.append(treated_mean - control_mean)
    estimate = linearised(result, result.estimate)
    assert np.mean(effects) == pytest.approx(estimate, abs=1e-8), "The matched data disagree."


def check_names_its_cause(study, estimator, refusal):
    words = [word for option in study.options for word in option.words]
    words.append(estimator.name or "nearest")
    assert any(word in str(refusal) for word in words), f"The refusal names no option: {refusal}"


@cache
def verdict(names, key):
    """Return "right", "refused" or "not recommended", and fail on anything else."""
    study = study_of(names)
    estimator = ESTIMATORS[key]
    try:
        answer = matchboot.estimate(study.frame, quiet=True, **study.call(estimator))
    except InputError as refusal:
        check_names_its_cause(study, estimator, refusal)
        return "refused"

    word = "right"
    for comparison in study.comparisons():
        result = result_for(study, comparison, answer)
        check_views_agree(result)
        if estimator.name != "regression":  # which has neither matches nor weights
            check_matched_data_agree(study, comparison, result)
        if result.recommended is None:
            word = "not recommended"
            continue
        errors = errors_of(study, estimator, comparison, result, result.recommended_interval)
        assert not errors, " ".join(errors)
        check_is_possible(study, result)
        check_is_narrow_enough_to_fail(study, comparison, result)
    return word


def cases():
    for names, key in GRID:
        marks = () if (names, key) in QUICK else pytest.mark.slow
        yield pytest.param(names, key, marks=marks, id=f"{'+'.join(names)}-{key}")


@pytest.mark.parametrize(("names", "key"), list(cases()))
def test_a_combination_is_right_or_refused_by_name_or_not_recommended(names, key):
    assert verdict(names, key) in ("right", "refused", "not recommended")


@pytest.mark.parametrize("name", OPTIONS)
def test_an_option_gives_the_right_answer_and_leaving_it_out_does_not(name):
    option = OPTIONS[name]
    estimator = ESTIMATORS[option.witness]
    assert verdict(with_needs(name), option.witness) == "right"

    study = study_of(with_needs(name))
    try:
        answer = matchboot.estimate(
            study.frame, quiet=True, **study.call(estimator, without=option)
        )
    except InputError as refusal:
        check_names_its_cause(study, estimator, refusal)
        return
    for comparison in study.comparisons():
        result = result_for(study, comparison, answer)
        line = result.recommended_interval or result.methods[-1]
        assert errors_of(study, estimator, comparison, result, line)


@pytest.mark.slow
@pytest.mark.parametrize("key", [key for key in ESTIMATORS if key != "kernel"])
def test_most_combinations_are_recommended(key):
    """Refusing everything, or recommending nothing, must not be a way to pass."""
    groups = [names for names, other in GRID if other == key]
    n_right = 0
    for names in groups:
        try:
            n_right += verdict(names, key) == "right"
        except AssertionError:
            continue  # The combination's own test reports this.
    least = LEAST_RECOMMENDED_FOR_PAIRS if key == "pairs" else LEAST_RECOMMENDED
    assert n_right / len(groups) >= least


def test_every_built_in_estimator_is_in_the_grid():
    names = {estimator.name or "balancing" for estimator in ESTIMATORS.values()}
    assert set(built_ins("estimator")) <= names
