"""Data with a known effect, in which each option of ``estimate`` undoes a trap of its own.

A unit has one covariate x, a logit of treatment, a mean outcome with no treatment (its baseline),
and an effect. Each option adds a term to some of these, or changes how the file is laid out. All
terms add up, so the logit and the linear models hold once the options are given. The same mean
serves as a numeric outcome's mean, as a risk, and as the risk by the horizon.

To add an option, write a subclass of ``Option`` and put it in ``OPTIONS``.
"""

import zlib
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import expit

TRAP = 0.15  # how far a trap moves a unit's mean outcome, up or down
NOISE = 0.1  # the SD of a numeric outcome about its mean
HORIZON = 5.0


@dataclass(frozen=True)
class Estimator:
    """An estimator, a method for it that needs no resampling, and what it takes account of."""

    name: str | None
    parameters: tuple[str, ...] = ()
    method: str | None = "plug-in"
    takes_exact: bool = False
    uses_score: bool = False
    uses_adjust: bool = False


ESTIMATORS = {
    "default": Estimator(None, method=None, takes_exact=True, uses_adjust=True),
    "learned": Estimator(
        "nearest",
        ("correction=learned", "neighbors=auto"),
        method="bias-aware",
        takes_exact=True,
        uses_adjust=True,
    ),
    "matched-linear": Estimator(
        "nearest",
        ("correction=matched-linear",),
        method="abadie-imbens",
        takes_exact=True,
        uses_adjust=True,
    ),
    "propensity": Estimator(
        "nearest",
        ("metric=propensity",),
        method="abadie-imbens",
        takes_exact=True,
        uses_score=True,
    ),
    "pairs": Estimator("pairs", ("caliper=0.2",), takes_exact=True, uses_score=True),
    "kernel": Estimator("kernel", uses_score=True),
    "ipw": Estimator("ipw", uses_score=True),
    "aipw": Estimator("aipw", uses_score=True, uses_adjust=True),
    "regression": Estimator("regression", uses_adjust=True),
}


def label(name, parameters):
    """Return an estimator's label, such as ``pairs(caliper=0.2)``."""
    if not parameters:
        return name
    return f"{name}({', '.join(parameters)})"


@dataclass(frozen=True)
class Comparison:
    """One effect that a call asks for: an arm against the controls, perhaps in a subgroup."""

    arm: int
    subgroup: str | None


class Study:
    """A file that holds the traps of some options, with all that is true of its units.

    The seed comes from the options' names. The arrays have an entry for each unit, and ``frame``
    is the file that a user would have. Arm 0 is the controls. An option keeps here any array that
    it needs for the truth, such as ``is_urgent``.
    """

    def __init__(self, names):
        self.options = [OPTIONS[name] for name in names]
        self.rng = np.random.default_rng(zlib.crc32(" ".join(names).encode()))
        self.is_binary = any(option.is_binary for option in self.options)
        self.n = 12_000 if self.is_binary else 4_000
        self.n = max(self.n, *(option.fewest_units for option in self.options))
        self.frame = pd.DataFrame({"x": self.rng.uniform(-1, 1, self.n)})
        self.covariates = ["x"]
        self.hidden = {}  # the confounder of each option that is there to bring it into a model
        self.codes = [0, 1]  # the treatment's value in each arm
        self.subgroups = [None]
        self.logit = np.full(self.n, -1.1)
        self.baseline = np.full(self.n, 0.42)
        self.effect = np.full(self.n, 0.1)
        self.competes = np.zeros(self.n, dtype=bool)  # whose time may end in a competing event
        self.leaving = np.zeros(self.n)  # raises censoring in a treated arm, lowers it in controls

        for option in self.options:
            option.plant(self)
        self._assign_arms()
        for option in self.options:
            option.plant_in_arms(self)
        self._draw_outcomes()
        for option in self.options:
            option.lay_out(self)

    def _assign_arms(self):
        """Draw the arms, so that each treated arm has the same logit against the controls."""
        x = self.frame["x"].to_numpy()
        self.logit += 0.7 * x
        self.baseline += 0.08 * x
        n_treated_arms = len(self.codes) - 1
        is_treated = self.rng.random(self.n) < expit(self.logit + np.log(n_treated_arms))
        self.arm = is_treated * self.rng.integers(1, n_treated_arms + 1, self.n)
        self.frame["t"] = np.array(self.codes)[self.arm]

    def _draw_outcomes(self):
        """Draw the outcomes. A second treated arm has the opposite effect to the first."""
        self.means = self.baseline + np.outer([0, 1, -1], self.effect)
        if self.is_binary:
            self.means = self.means.clip(0.01, 0.99)
        mean = self.means[self.arm, np.arange(self.n)]
        if self.is_binary:
            self.has_event = self.rng.binomial(1, mean) == 1
            self.frame["y"] = self.has_event * 1
        else:
            self.frame["y"] = self.rng.normal(mean, NOISE)

    def signs(self, size=None):
        """Return -1 or 1 at random, by default for each unit."""
        return self.rng.choice([-1.0, 1.0], size or self.n)

    def confound(self, trait, *, drives_censoring):
        """Let a trait between -1 and 1 raise both the chance of treatment and the outcome."""
        self.logit += 0.9 * trait
        self.baseline += TRAP * trait
        if drives_censoring:
            self.leaving += trait

    def call(self, estimator, *, without=None):
        """Return the keywords of ``estimate`` that undo every trap, or all but one."""
        call = {
            "outcome": "y",
            "treatment": "t",
            "covariates": list(self.covariates),
            "estimator": label(estimator.name, estimator.parameters),
            "methods": estimator.method,
        }
        for option, column in self.hidden.items():
            if not option.reaches(estimator):
                call["covariates"].append(column)
        for option in self.options:
            if option is not without:
                call |= option.keywords(self, estimator)
        return call

    def comparisons(self):
        """Return the effects that the options ask for."""
        arms = range(1, len(self.codes))
        for option in self.options:
            arms = option.arms(arms)
        return [Comparison(arm, subgroup) for arm in arms for subgroup in self.subgroups]

    def true_means(self, comparison, is_matched):
        """Return the mean outcome with and without treatment, of the units that the effect is for.

        Matching leaves out the units that find no match, and its effect is then for the others.
        """
        arms = [comparison.arm]
        weights = is_matched * 1.0
        for option in self.options:
            arms = option.averaged_arms(arms)
            weights = weights * option.weights(self, comparison)
        weights = weights * np.isin(self.arm, arms)
        treated = np.average(self.means[comparison.arm], weights=weights)
        control = np.average(self.means[0], weights=weights)
        return treated, control

    def contrast(self, treated, control):
        """Return the effect that two mean outcomes give, on the scale that was asked for."""
        for option in self.options:
            if option.contrast is not None:
                return option.contrast(treated, control)
        return treated - control


class Option:
    """An option of ``estimate``: its trap, the keywords that undo it, and its part in the truth."""

    needs = ()  # the names of the options that must come with it
    sets = None  # a keyword that another option gives another value, so that they cannot meet
    words = ()  # a refusal names the option if it has any of these
    avoids = ()  # the names of the options with which it cannot be judged
    witness = "default"  # an estimator that falls into the trap if the option is left out
    is_binary = False  # whether the outcome must be an event
    fewest_units = 0  # for an option that leaves less evidence
    contrast = None  # a function of the two arms' means, if the effect is not their difference

    def applies_to(self, estimator):
        """Say whether the estimator can be given this option at all."""
        return True

    def plant(self, study):
        """Change the units before they are given their arms."""

    def plant_in_arms(self, study):
        """Change the units once they have their arms, and before they have outcomes."""

    def lay_out(self, study):
        """Change the file, and nothing that is true of the units."""

    def keywords(self, study, estimator):
        """Return the keywords that undo the trap."""
        raise NotImplementedError

    def arms(self, arms):
        """Return those of the treated arms that are compared with the controls."""
        return arms

    def averaged_arms(self, arms):
        """Return the arms whose units the effect is for, given the treated arm."""
        return arms

    def weights(self, study, comparison):
        """Return how much each unit counts in the true effect."""
        return 1.0

    def se_range(self, study, estimator, comparison):
        """Return the least and the most that a right SE of a difference in means can be."""
        return 0.0, np.inf


class Exact(Option):
    """Many small sites differ in two ways that the file does not show.

    Their habits confound and drive censoring. Their catchment moves both x and the outcome, so a
    regression that ignores the sites gets the wrong slope in x. The two are independent, which
    keeps a logit on the covariates a balancing score within a site.
    """

    words = ("exact",)

    def applies_to(self, estimator):
        return estimator.takes_exact

    def plant(self, study):
        # A site has about 8 units. With events it has 40, so that each arm shows its censoring.
        n_sites = study.n // (40 if study.is_binary else 8)
        site = study.rng.integers(n_sites, size=study.n)
        habits = study.signs(n_sites)[site]
        catchment = study.signs(n_sites)[site]
        study.confound(habits, drives_censoring=True)
        study.frame["site"] = site
        study.frame["x"] += 0.6 * catchment
        if study.is_binary:  # a risk has little room
            study.baseline -= TRAP * catchment
        else:
            study.baseline -= 3 * TRAP * catchment

    def keywords(self, study, estimator):
        parameters = (*estimator.parameters, "exact=site")
        return {"estimator": label(estimator.name or "balancing", parameters)}


class SurveyWeights(Option):
    """The survey took too few of the units with a hidden trait that raises the effect."""

    words = ("--weights", "survey weights")

    def plant(self, study):
        trait = study.signs()
        study.effect += TRAP * trait
        study.sampling_weights = np.where(trait > 0, 6.0, 1.0)
        study.frame["w"] = study.sampling_weights

    def keywords(self, study, estimator):
        return {"weights": "w"}

    def weights(self, study, comparison):
        return study.sampling_weights


class Clusters(Option):
    """Each arm is made of clusters whose outcomes move together. The trap is in the SE."""

    words = ("cluster",)
    per_arm = 25

    def shock(self, study):
        """Return how far a cluster's mean is moved, which must show above the outcome's noise."""
        return 0.1 if study.is_binary else 0.05

    def plant_in_arms(self, study):
        cluster = study.arm * self.per_arm + study.rng.integers(self.per_arm, size=study.n)
        study.baseline += self.shock(study) * study.signs(cluster.max() + 1)[cluster]
        study.frame["clinic"] = cluster

    def keywords(self, study, estimator):
        if estimator.method == "abadie-imbens":  # which has no form for clusters
            return {"cluster_by": "clinic", "methods": "plug-in"}
        return {"cluster_by": "clinic"}

    def se_range(self, study, estimator, comparison):
        from_shocks = self.shock(study) * np.sqrt(2 / self.per_arm)
        return 0.7 * from_shocks, np.inf


class Strata(Option):
    """The effect differs between the strata of a survey, which adds nothing to the SE."""

    needs = ("cluster_by",)
    words = ("strata",)

    def plant_in_arms(self, study):
        study.frame["stratum"], study.frame["psu"] = np.divmod(study.frame["clinic"], 5)
        place_in_arm = study.frame["stratum"].to_numpy() % 5 - 2
        study.effect += TRAP * place_in_arm * (0.5 if study.is_binary else 1)

    def keywords(self, study, estimator):
        return {"strata": "stratum", "cluster_by": "psu"}

    def se_range(self, study, estimator, comparison):
        if len(study.options) > 2 or estimator.uses_score:  # These add noise of their own.
            return 0.0, np.inf
        return 0.0, TRAP / np.sqrt(Clusters.per_arm)


class Time(Option):
    """Many units leave early, by proportional hazards that differ between the arms.

    An event by the horizon comes at a uniform time. The other units are followed a little longer.
    """

    words = ("--time", "horizon")
    is_binary = True

    def lay_out(self, study):
        study.competes &= ~study.has_event
        is_early = study.has_event | study.competes
        end = np.where(is_early, study.rng.uniform(0, HORIZON, study.n), 1.2 * HORIZON)
        side = np.where(study.arm > 0, 1, -1)
        log_hazard = -1.2 + side * (0.5 + 0.3 * study.frame["x"].to_numpy() + study.leaving)
        leaves = HORIZON * (study.rng.exponential(size=study.n) / np.exp(log_hazard)) ** 3
        study.frame["years"] = np.minimum(end, leaves)
        study.has_event &= end <= leaves
        study.competes &= end <= leaves
        study.frame["y"] = study.has_event * 1

    def keywords(self, study, estimator):
        return {"time": "years", "horizon": HORIZON}


class RestrictedMean(Option):
    """The effect is on the time without an event, of which an event costs half the horizon."""

    needs = ("time",)
    sets = "scale"
    words = ("rmst",)

    def keywords(self, study, estimator):
        return {"scale": "rmst"}

    def contrast(self, treated, control):
        return -HORIZON / 2 * (treated - control)


class HazardRatio(Option):
    """The ratio of the cumulative hazards is within 1% of the mean hazard ratio."""

    needs = ("time",)
    sets = "scale"
    avoids = ("competing",)
    words = ("--scale", "hazard ratio")

    def keywords(self, study, estimator):
        return {"scale": "hr"}

    def contrast(self, treated, control):
        return np.log(1 - treated) / np.log(1 - control)


class Horizons(Option):
    """The effect is wanted at an earlier horizon too, by which a third of the events are in."""

    needs = ("time",)
    sets = "scale"
    words = ("--horizon",)
    fewest_units = 20_000

    def keywords(self, study, estimator):
        return {"horizon": [HORIZON / 3, HORIZON]}

    def contrast(self, treated, control):
        return (treated - control) / 3


class Competing(Option):
    """Half of the treated who have no event die of something else, which is coded 2."""

    needs = ("time",)
    words = ("--censored", "competing")

    def plant_in_arms(self, study):
        study.competes = (study.arm > 0) & (study.signs() > 0)

    def lay_out(self, study):
        study.frame["y"] = np.where(study.competes, 2, study.has_event)

    def keywords(self, study, estimator):
        return {"event": 1, "censored": 0}


class RiskRatio(Option):
    """The effect is the ratio of the risks."""

    sets = "scale"
    words = ("--scale", "ratio")
    is_binary = True

    def keywords(self, study, estimator):
        return {"scale": "rr"}

    def contrast(self, treated, control):
        return treated / control


class Event(Option):
    """The outcome is 0 for an event and 1 for none."""

    words = ("--event",)
    is_binary = True

    def lay_out(self, study):
        study.frame["y"] = np.where(study.has_event, 0, 1)

    def keywords(self, study, estimator):
        return {"event": 0}


class Censored(Option):
    """The outcome is 1 for a unit that is censored and 0 for an event, as in a trial's file."""

    needs = ("time",)
    words = ("--censored",)

    def lay_out(self, study):
        study.frame["y"] = np.where(study.has_event, 0, 1)

    def keywords(self, study, estimator):
        return {"censored": 1}


class Treated(Option):
    """The treatment is 0 for the treated and 1 for the controls."""

    words = ("--treated",)

    def plant(self, study):
        study.codes[:2] = [1, 0]

    def keywords(self, study, estimator):
        return {"treated": study.codes[1]}

    def arms(self, arms):
        return [1]


class ThirdArm(Option):
    """A second treatment has the opposite effect to the first."""

    words = ("--control", "arms")

    def plant(self, study):
        study.codes.append(2)

    def keywords(self, study, estimator):
        return {"control": study.codes[0]}


class Subgroups(Option):
    """The effect is positive in one region and negative in the other."""

    words = ("--by", "subgroup")

    def plant(self, study):
        side = study.signs()
        study.effect += TRAP * side
        study.region = np.where(side > 0, "north", "south")
        study.frame["region"] = study.region
        study.subgroups = ["north", "south"]

    def keywords(self, study, estimator):
        return {"by": "region"}

    def weights(self, study, comparison):
        return study.region == comparison.subgroup


class MissingIndicators(Option):
    """A laboratory value tells nothing, but the fact that it was measured confounds."""

    words = ("--missing-indicators",)

    def plant(self, study):
        measured = study.signs()
        study.confound(measured, drives_censoring=True)
        study.frame["lab"] = np.where(measured > 0, study.rng.uniform(-1, 1, study.n), np.nan)
        study.covariates.append("lab")

    def keywords(self, study, estimator):
        return {"missing_indicators": True}


class MissingCodes(Option):
    """The outcome is 9 where it was lost, which happens at random and more often if treated."""

    words = ("--drop-missing", "--missing ")

    def lay_out(self, study):
        study.is_lost = study.rng.random(study.n) < np.where(study.arm > 0, 0.15, 0.05)
        study.frame.loc[study.is_lost, "y"] = 9

    def keywords(self, study, estimator):
        return {"missing": "y=9", "drop_missing": True}

    def weights(self, study, comparison):
        return ~study.is_lost


class Categorical(Option):
    """A code from 1 to 4 confounds, with its middle levels set against the outer ones."""

    words = ("--categorical",)
    witness = "aipw"

    def plant(self, study):
        job = study.rng.integers(1, 5, study.n)
        study.confound(np.where(np.isin(job, [2, 3]), 1.0, -1.0), drives_censoring=True)
        study.frame["job"] = job
        study.covariates.append("job")

    def keywords(self, study, estimator):
        return {"categorical": "job"}


class HiddenConfounder(Option):
    """A confounder is no covariate, and only the option brings it into a model.

    An estimator that has no such model still gets the option, and has the confounder as a
    covariate, since it could not be right otherwise.
    """

    column = None

    def reaches(self, estimator):
        """Say whether the estimator uses the model that the option changes."""
        return estimator.uses_score

    def plant(self, study):
        trait = study.signs()
        study.confound(trait, drives_censoring=False)
        study.frame[self.column] = trait
        study.hidden[self] = self.column

    def terms(self, study):
        """Return the terms of a model that lacks no confounder."""
        return [*study.covariates, *study.hidden.values()]


class GivenScore(HiddenConfounder):
    """The file has the true propensity score."""

    words = ("--score",)
    witness = "ipw"
    column = "referred"

    def lay_out(self, study):
        study.frame["chance"] = expit(study.logit)

    def keywords(self, study, estimator):
        return {"score": "chance"}


class ScoreModel(HiddenConfounder):
    """The logit needs a further term."""

    words = ("--score-model", "score model")
    witness = "ipw"
    column = "insured"

    def keywords(self, study, estimator):
        return {"score_model": self.terms(study)}


class Adjust(HiddenConfounder):
    """The outcome's regression needs a further term."""

    words = ("adjust",)
    witness = "regression"
    column = "smokes"

    def reaches(self, estimator):
        return estimator.uses_adjust

    def keywords(self, study, estimator):
        return {"adjust": self.terms(study)}


class Trim(Option):
    """Urgent cases are nearly always treated, and gain more. Only their scores are extreme."""

    words = ("trim",)
    witness = "regression"

    def plant(self, study):
        study.is_urgent = study.rng.random(study.n) < 0.15
        study.logit += 7 * study.is_urgent
        study.effect += 2 * TRAP * study.is_urgent
        study.frame["urgent"] = study.is_urgent * 1
        study.covariates.append("urgent")

    def keywords(self, study, estimator):
        return {"trim": 0.03}

    def weights(self, study, comparison):
        return ~study.is_urgent


class Estimand(Option):
    """Those who gain more are more often treated, so the ATT is larger than the ATE and the ATC."""

    sets = "estimand"
    words = ("estimand",)

    def __init__(self, estimand):
        self.estimand = estimand

    def plant(self, study):
        gain = study.signs()
        study.logit += 0.9 * gain
        study.effect += TRAP * gain
        study.frame["gain"] = gain
        study.covariates.append("gain")

    def keywords(self, study, estimator):
        return {"estimand": self.estimand}

    def averaged_arms(self, arms):
        if self.estimand == "atc":
            return [0]
        return [0, *arms]


class AllArms(Option):
    """Of the treated, the second arm takes most of those who would gain most from the first."""

    needs = ("control", "ate")
    avoids = ("score", "atc", "exact")  # Sites of 8 units in three arms leave no narrow interval.
    words = ("--population",)
    fewest_units = 10_000

    def plant_in_arms(self, study):
        late = study.signs()
        is_second = study.rng.random(study.n) < np.where(late > 0, 0.9, 0.1)
        study.arm = np.where(study.arm > 0, 1 + is_second, 0)
        study.frame["t"] = np.array(study.codes)[study.arm]
        study.effect += TRAP * late * (1 if study.is_binary else 2)
        study.frame["late"] = late
        study.covariates.append("late")

    def keywords(self, study, estimator):
        return {"population": "all"}

    def averaged_arms(self, arms):
        return [0, 1, 2]


class SampleTarget(Option):
    """Effects vary much with a covariate, so that the population's SE is far too large.

    A risk has no room for such effects, and so an outcome that is an event has no trap here.
    """

    words = ("target",)
    spread = 0.5

    def plant(self, study):
        if not study.is_binary:
            study.frame["dose"] = study.signs()
            study.effect += self.spread * study.frame["dose"].to_numpy()
            study.covariates.append("dose")

    def keywords(self, study, estimator):
        return {"target": "sample"}

    def se_range(self, study, estimator, comparison):
        # Neighbours in a score differ in the dose, and so the dose counts as noise. Under clusters
        # or survey weights, the manual promises only the population's interval.
        has_design = "clinic" in study.frame or "w" in study.frame
        if study.is_binary or estimator.uses_score or has_design:
            return 0.0, np.inf
        n_treated = np.sum(study.arm == comparison.arm) / len(study.subgroups)
        return 0.0, self.spread / np.sqrt(n_treated)


class Imputations(Option):
    """The file stacks three good imputations of a confounder. The trap is in the SE."""

    words = ("imputation",)
    witness = "regression"

    def plant(self, study):
        study.frame["bmi"] = study.rng.uniform(-1, 1, study.n)
        study.confound(study.frame["bmi"].to_numpy(), drives_censoring=True)
        study.covariates.append("bmi")

    def lay_out(self, study):
        is_imputed = study.rng.random(study.n) < 0.3
        copies = []
        for number in (1, 2, 3):
            error = is_imputed * study.rng.normal(0, 0.02, study.n)
            copies.append(study.frame.assign(copy=number, bmi=study.frame["bmi"] + error))
        study.frame = pd.concat(copies, ignore_index=True)

    def keywords(self, study, estimator):
        return {"imputation": "copy"}

    def se_range(self, study, estimator, comparison):
        if study.is_binary:
            return 0.0, np.inf
        sizes = np.bincount(study.arm)
        from_noise = NOISE * np.sqrt(1 / sizes[0] + 1 / sizes[comparison.arm])
        return 0.85 * from_noise, np.inf


# Options act in this order, which matters where they lay out the file: times are drawn before the
# outcome is recoded, and the imputations are copies of the finished file.
OPTIONS = {
    "exact": Exact(),
    "weights": SurveyWeights(),
    "population": AllArms(),
    "cluster_by": Clusters(),
    "strata": Strata(),
    "time": Time(),
    "rmst": RestrictedMean(),
    "rr": RiskRatio(),
    "hr": HazardRatio(),
    "horizons": Horizons(),
    "censored": Censored(),
    "event": Event(),
    "competing": Competing(),
    "treated": Treated(),
    "control": ThirdArm(),
    "by": Subgroups(),
    "missing_indicators": MissingIndicators(),
    "drop_missing": MissingCodes(),
    "categorical": Categorical(),
    "score": GivenScore(),
    "score_model": ScoreModel(),
    "adjust": Adjust(),
    "trim": Trim(),
    "atc": Estimand("atc"),
    "ate": Estimand("ate"),
    "target": SampleTarget(),
    "imputation": Imputations(),
}


def with_needs(*names):
    """Return these options' names and those of the options that they need, in their order."""
    wanted = set(names)
    for name in names:
        wanted.update(OPTIONS[name].needs)
    return tuple(name for name in OPTIONS if name in wanted)


def grid():
    """Return each option alone and each pair that can meet, with each estimator that takes them."""
    groups = [with_needs(name) for name in OPTIONS]
    for first, second in combinations(OPTIONS, 2):
        sets_one_keyword = OPTIONS[first].sets and OPTIONS[first].sets == OPTIONS[second].sets
        is_avoided = first in OPTIONS[second].avoids or second in OPTIONS[first].avoids
        if not sets_one_keyword and not is_avoided:
            groups.append(with_needs(first, second))
    return [
        (names, key)
        for names in dict.fromkeys(groups)
        for key, estimator in ESTIMATORS.items()
        if all(OPTIONS[name].applies_to(estimator) for name in names)
    ]
