"""What programs may rely on. A later release may add to these lists, and never take away."""

import inspect
import re
from operator import attrgetter

import pydantic
import pytest

import matchboot
from matchboot import extend
from matchboot.applied.spec import DataOptions
from matchboot.cli import cli
from matchboot.data.roles import Roles
from matchboot.study.catalog import built_ins
from support import ROOT, invoke

PLACES = "workers cluster scheduler recompute"
COLUMNS = "data, *, outcome, treatment, covariates, estimator=None, methods=None, estimand=None"
FOR_A_PAPER = "strata=None, population='pair', standardize='pooled', labels=None"
READING = "seed=0, treated=None, event=None, drop_missing=False, decimal=None, "
READING += "categorical=None, missing=None, sheet=None, control=None, missing_indicators=False"
DESIGN = "score_model=None, adjust=None, score=None, trim=None, cluster_by=None, weights=None"
SCALE = ", scale='rd'"
DESIGN += SCALE
WHERE = "workers=None, cluster=None, scheduler=None, client=None, recompute=False"
FUNCTIONS = {
    "run": f"workflow, out=None, *, replications=None, {WHERE}, chunk_size=None, dashboard=False, "
    "quiet=False, keep_stale=False, timeout=None, shard=None",
    "dry_run": "workflow, out=None, *, cluster=None, replications=None, recompute=False, "
    "keep_stale=False, timeout=None, shard=None, array=None",
    "submit": "workflow, out=None, *, cluster, replications=None, recompute=False, "
    "keep_stale=False, timeout=None, array=None",
    "status": "path, *, verify=False",
    "cancel": "path",
    "summarize": "path",
    "report": "path",
    "load": "path, *, columns=None, parameters=False, where=None",
    "table": "path, *, rows='method', columns=(), measures='interval_coverage_95', where=None",
    "plot": "path, *, x, measure='interval_coverage_95', lines=None, where=None",
    "merge": "out, folders",
    "difference": "path, first, second, *, measure='interval_coverage_95'",
    "replay": "path, replication=None, *, dgp=None, n=None, alpha=None, estimator=None, "
    "method=None, save=None, timeout=None",
    "estimate": f"{COLUMNS}, target=None, level=0.95, {READING}, {DESIGN}, id=None, by=None, "
    "sensitivity=None, full=False, "
    "table=None, matched_data=None, quiet=False, imputation=None, time=None, "
    f"horizon=None, censored=None, report=None, {FOR_A_PAPER}",
    "balance": "data, *, treatment, covariates, estimator=None, estimand=None, id=None, by=None, "
    f"{READING}, {DESIGN.removesuffix(SCALE)}, imputation=None, table=None, matched_data=None, "
    f"{FOR_A_PAPER}, "
    "quiet=False",
    "audit": f"{COLUMNS}, out=None, replications=1000, {READING}, {DESIGN}, {WHERE}, quiet=False",
}
EXTENDING = {
    "Sample": "outcome, treatment, covariates, truth=None, means=None, effects=None, names=(), "
    "groups=<factory>, *, clusters=None, weights=None, score=None, extras=<factory>, "
    "models=None",
    "Setting": "n, alpha=nan, fixed_arms=False, dimension=None, knows_means=None",
    "Theory": "exact_variance=None, limit_variance=None, effect_variance=0.0, efron_limit=None, "
    "difference_variance=None, contribution_variance=None",
    "Case": f"setting, estimator, theory={extend.Theory()}",
    "Variance": "variance, quantiles=None, resample_size=None, resamples_failed=None, draws=None, "
    "details=None, warning=None, intervals=None, estimate=None",
    "Unworkable": "code, text",
    "Fit": "estimator, sample, estimate, matched=None, *, se=None, influence=None, weights=None",
    "Fit.reestimate": "self, rows, *, se=False, rng=None",
    "Estimator.fit": "self, sample, rng",
    "Method.variance": "self, fit, case, rng",
    "Dgp.draw": "self, rng",
    "check_estimator": "estimator, samples=None",
    "check_method": "method, estimators=None, samples=None",
}
# The attributes of the base classes, beside pydantic's. Any other name may be a user's parameter.
COMPONENT = (
    "depth_of expected kind label parameters parse revision types_of unlabelled without_effect"
)
TAKEN = {
    "SimulatedDgp": "draw ratio setting theory",
    "Estimator": "check check_arms fewest_units fit target",
    "Method": "apply caveat check is_conditional limit needs_spread variance",
}
OTHERS = "Estimate Estimates InputError MatchbootError MatchbootWarning RunError Sample __version__"
EXTEND = (
    "Capabilities Case Dgp Estimator Fit Method Requirements Sample Setting SimulatedDgp Theory"
)
EXTEND += " Unworkable Variance check_estimator check_method"
DATA_FLAGS = "treatment covariates estimator estimand seed treated control missing-indicators"
DATA_FLAGS += " drop-missing decimal"
DATA_FLAGS += " categorical missing sheet score-model adjust score trim cluster-by weights"
OUTPUT = "json plot matches id by imputation table matched-data"
OUTPUT += " strata population standardize labels"
OUTCOME = "outcome event method scale"
FLAGS = {
    "run": f"out replications {PLACES} dry-run chunk-size dashboard keep-stale timeout shard",
    "submit": "cluster out replications dry-run recompute keep-stale timeout array",
    "drive": "timeout",
    "collect": "shards",
    "cancel": "",
    "list": "",
    "status": "json verify",
    "summarize": "all",
    "report": "",
    "merge": "",
    "table": "rows columns measure where name mcse digits out",
    "plot": "x measure lines where out",
    "replay": "replication dgp n alpha estimator method save pdb timeout",
    "balance": f"{DATA_FLAGS} {OUTPUT}",
    "estimate": f"{DATA_FLAGS} {OUTPUT} {OUTCOME} target level sensitivity full time horizon "
    "censored curves report",
    "audit": f"{DATA_FLAGS} {OUTCOME} out replications {PLACES}",
}
SIMULATED = {"alpha": None, "share": None}
ATLAS = SIMULATED | {"n": 1000, "effect": 0}
ON_A_FILE = {
    "drop_missing": False,
    "missing_indicators": False,
    "decimal": None,
    "categorical": None,
    "missing": None,
    "sheet": None,
    "score_model": None,
    "adjust": None,
    "cluster_by": None,
    "survey_weights": None,
    "omit_collinear": False,
}
MODELS = {"score_model": None, "adjust": None, "trim": None, "effect_scale": "rd"}
BOOTSTRAP = {"resamples": 1000, "interval": "normal"}
SMALLER_RESAMPLES = BOOTSTRAP | {"gamma": 0.6, "center": "estimate", "split": "remainder"}
DEFAULTS = {
    "dgp": {
        "abadie-imbens": SIMULATED | {"effect": 1},
        "austin-small": SIMULATED,
        "clinic": ATLAS,
        "complications": ATLAS,
        "costs": ATLAS,
        "cps-selection": {
            **ON_A_FILE,
            "data": "causaldata:cps_mixtape",
            "outcome": "re78",
            "covariates": ("age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"),
            "n": 1000,
            "effect": 0,
        },
        "events": ATLAS,
        "friedman": ATLAS,
        "high-risk": ATLAS,
        "hospitals": ATLAS | {"hospitals": 50, "assignment": "hospital", "declared": True},
        "kang-schafer": ATLAS | {"sd": 1},
        "kinks": ATLAS,
        "linear": ATLAS,
        "many-covariates": SIMULATED | {"dimension": 4, "mean": "linear", "noise": "constant"},
        "needles": ATLAS,
        "nie-wager": ATLAS,
        "outbreak": ATLAS,
        "oversampled": ATLAS | {"on": "trait", "mean": "linear", "dimension": 3},
        "placebo": ON_A_FILE | {"treated": 175},
        "plasmode": {
            **ON_A_FILE,
            "treated_value": None,
            "control_value": None,
            "event": None,
            "model": "linear",
            "assignment": "redrawn",
            "arm": "control",
            "binary": False,
            "score": None,
            "trim": None,
        },
        "products": ATLAS,
        "rare": ATLAS,
        "retention": ATLAS,
        "setoguchi": ATLAS | {"curved": False},
        "skewed": ATLAS,
        "squared-index": ATLAS,
        "steps": ATLAS,
        "survey": ATLAS,
        "survival": {
            **ATLAS,
            "censoring": "covariates",
            "hazard": "linear",
            "times": "exact",
            "summary": "risk",
        },
        "visits": ATLAS,
        "claims": ATLAS,
        "thin-overlap": ATLAS,
        "triage": ATLAS,
        "tutoring": ATLAS,
        "weak-confounders": ATLAS,
        "turbines": ATLAS | {"n": 2000},
        "walsh": SIMULATED | {"mean": "zero", "noise": "constant"},
        "weak-overlap": ATLAS | {"dimension": 1},
    },
    "estimator": {
        "balancing": MODELS | {"estimand": "att", "exact": None, "blind": False},
        "aipw": MODELS | {"estimand": "att", "outcome_model": "linear"},
        "ipw": MODELS | {"estimand": "att"},
        "kernel": MODELS | {"estimand": "att", "bandwidth": 0.06, "shape": "epanechnikov"},
        "nearest": {
            **MODELS,
            "estimand": "att",
            "neighbors": 1,
            "metric": "inverse-variance",
            "correction": "none",
            "bounded": False,
            "exact": None,
            "caliper": None,
        },
        "pairs": {
            **MODELS,
            "exact": None,
            "ratio": 1,
            "algorithm": "greedy",
            "caliper": None,
            "tolerance": 0,
            "order": "data",
            "distance": "probability",
        },
        "regression": MODELS | {"estimand": "att", "outcome_model": "linear"},
    },
    "method": {
        "abadie-imbens": {"target": "population", "sigma": "robust", "neighbors": 1},
        "bias-aware": {"target": "population"},
        "efron": BOOTSTRAP | {"center": "estimate"},
        "exact": {},
        "m-out-of-n": SMALLER_RESAMPLES,
        "none": {},
        "paired": BOOTSTRAP,
        "plug-in": {},
        "sample": BOOTSTRAP | {"refit": True},
        "separate": BOOTSTRAP | {"refit": True},
        "subsampling": SMALLER_RESAMPLES,
        "treatment": BOOTSTRAP,
        "weighted": BOOTSTRAP | {"weights": "multinomial"},
        "wild": BOOTSTRAP | {"weights": "rademacher"},
    },
}


def test_the_public_names():
    assert set(matchboot.__all__) == {*FUNCTIONS, *OTHERS.split()}
    assert extend.__all__ == EXTEND.split()


def test_arguments_keep_their_order_their_kind_and_their_defaults():
    for module, expected in ((matchboot, FUNCTIONS), (extend, EXTENDING)):
        for name, arguments in expected.items():
            found = inspect.signature(attrgetter(name)(module)).parameters.values()
            bare = inspect.Signature([one.replace(annotation=one.empty) for one in found])
            first, _, keywords = str(bare)[1:-1].partition("*, ")
            assert first == arguments.partition("*, ")[0]
            assert set(keywords.split(", ")) == set(arguments.partition("*, ")[2].split(", "))


def test_a_data_option_reaches_python_the_command_line_and_workflows():
    fields = built_ins("dgp")["plasmode"].model_fields
    for key in DataOptions.model_fields:
        assert set(Roles("y", ("x",))._replace(**{key: "z"}).as_dgp()) - {"outcome"} <= set(fields)
        for name in ("estimate", "audit"):
            assert key in {option.name for option in cli.commands[name].params}
            assert re.search(rf"^(\w+, )*{key}(, \w+)* :", getattr(matchboot, name).__doc__, re.M)
    with pytest.raises(TypeError, match=r"no argument 'weight'.*weights"):
        matchboot.estimate("d.csv", outcome="y", treatment="w", covariates="x", weight="s")


def test_no_new_attribute_takes_a_name_from_users_parameters():
    for name, own in TAKEN.items():
        added = set(dir(getattr(extend, name))) - set(dir(pydantic.BaseModel))
        assert {key for key in added if key[0] != "_"} <= {*COMPONENT.split(), *own.split()}


def test_the_flags():
    found = {
        name: {flag[2:] for one in command.params for flag in one.opts if flag[0] == "-"}
        for name, command in cli.commands.items()
    }
    assert found == {name: set(flags.split()) for name, flags in FLAGS.items()}


@pytest.mark.parametrize("kind", ["dgp", "estimator", "method"])
def test_defaults_never_change(kind):
    """A label leaves defaults out, so a new default would give stored rows another meaning."""
    components = built_ins(kind)
    assert components.keys() == DEFAULTS[kind].keys(), "List each built-in in DEFAULTS."
    for name, component in components.items():
        fields = component.model_fields
        defaults = {key: field.default for key, field in fields.items() if not field.is_required()}
        assert defaults == DEFAULTS[kind][name], name


def test_every_public_name_and_built_in_is_documented():
    manual, listed = (
        "".join(
            path.read_text(encoding="utf-8")
            for path in ROOT.glob("docs/*.md")
            if path.stem != "api"
        ),
        invoke("list").stdout,
    )
    for name in {*matchboot.__all__, *extend.__all__} - {"__version__"}:
        assert f"`{name}" in manual
    for kind in DEFAULTS:
        for name in built_ins(kind):
            is_described = f"`{name}`" in manual
            assert is_described, f"Describe `{name}` in docs/methods.md"
            assert f"  {name}: " in listed
