"""What programs may rely on. A later release may add to these lists, and never take away."""

import inspect

import matchboot
from matchboot import extend
from matchboot.cli import cli
from matchboot.study.catalog import built_ins
from support import ROOT, invoke

DATA = "data outcome treatment covariates estimator methods seed treated drop_missing decimal"
PLACES = "workers cluster scheduler recompute"
FUNCTIONS = {
    "run": f"workflow out replications {PLACES} client chunk_size dashboard quiet",
    "dry_run": "workflow out cluster replications recompute",
    "submit": "workflow out cluster replications recompute",
    "status": "path",
    "cancel": "path",
    "summarize": "path",
    "report": "path",
    "load": "path columns",
    "difference": "path first second measure",
    "replay": "path replication dgp n alpha estimator method save",
    "estimate": f"{DATA} level",
    "audit": f"{DATA} out replications {PLACES} client quiet",
}
OTHERS = "InputError MatchbootError MatchbootWarning RunError Sample __version__"
EXTEND = "Case Dgp Estimator Fit Method Sample Setting SimulatedDgp Theory Unworkable Variance"
DATA_FLAGS = "outcome treatment covariates estimator method seed treated drop-missing decimal"
FLAGS = {
    "run": f"out replications {PLACES} dry-run chunk-size dashboard",
    "submit": "cluster out replications dry-run recompute",
    "drive": "",
    "cancel": "",
    "list": "",
    "status": "json",
    "summarize": "all",
    "report": "",
    "replay": "replication dgp n alpha estimator method save pdb",
    "estimate": f"{DATA_FLAGS} level json plot matches",
    "audit": f"{DATA_FLAGS} out replications {PLACES}",
}
DEFAULTS = {
    "dgp": {
        "abadie-imbens": {"effect": 1},
        "austin-small": {},
        "many-covariates": {"dimension": 4, "mean": "linear", "noise": "constant"},
        "placebo": {"drop_missing": False, "decimal": None, "treated": 175},
        "plasmode": {
            "drop_missing": False,
            "decimal": None,
            "treated_value": None,
            "model": "linear",
        },
        "walsh": {"mean": "zero", "noise": "constant"},
    },
    "estimator": {
        "nearest": {
            "estimand": "att",
            "neighbors": 1,
            "metric": "inverse-variance",
            "correction": "none",
            "exact": None,
            "caliper": None,
        },
        "pairs": {
            "algorithm": "greedy",
            "caliper": None,
            "tolerance": 0,
            "order": "data",
            "distance": "probability",
        },
    },
    "method": {
        "abadie-imbens": {"target": "population", "sigma": "robust", "neighbors": 1},
        "efron": {"center": "estimate", "resamples": 1000},
        "exact": {},
        "m-out-of-n": {"gamma": 0.6, "center": "estimate", "split": "remainder", "resamples": 1000},
        "paired": {"resamples": 1000},
        "sample": {"refit": True, "resamples": 1000},
        "separate": {"refit": True, "resamples": 1000},
        "subsampling": {
            "gamma": 0.6,
            "center": "estimate",
            "split": "remainder",
            "resamples": 1000,
        },
        "treatment": {"resamples": 1000},
        "weighted": {"weights": "multinomial", "resamples": 1000},
        "wild": {"weights": "rademacher", "resamples": 1000},
    },
}


def test_the_public_names():
    assert set(matchboot.__all__) == {*FUNCTIONS, *OTHERS.split()}
    assert extend.__all__ == EXTEND.split()
    for name, arguments in FUNCTIONS.items():
        assert set(inspect.signature(getattr(matchboot, name)).parameters) == set(arguments.split())


def test_the_flags():
    found = {
        name: {flag[2:] for one in command.params for flag in one.opts if flag[0] == "-"}
        for name, command in cli.commands.items()
    }
    assert found == {name: set(flags.split()) for name, flags in FLAGS.items()}


def test_defaults_never_change():
    """A label leaves defaults out, so a new default would give stored rows another meaning."""
    for kind, components in DEFAULTS.items():
        for name, defaults in components.items():
            fields = built_ins(kind)[name].model_fields
            assert {key: fields[key].default for key in defaults} == defaults


def test_every_public_name_and_built_in_is_documented():
    manual, listed = (
        "".join(path.read_text() for path in ROOT.glob("docs/*.md")),
        invoke("list").stdout,
    )
    for name in {*matchboot.__all__, *extend.__all__} - {"__version__"}:
        assert f"`{name}" in manual
    for kind in DEFAULTS:
        for name in built_ins(kind):
            assert f"`{name}`" in manual
            assert f"  {name}: " in listed
