"""A report's command repeats its analysis, whatever the names and values in the request."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
from html import unescape
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import matchboot
from matchboot.applied.output.command import repeat_command
from matchboot.applied.spec import AnalysisSpec
from matchboot.cli import cli
from support import REFERENCE, invoke, require

pytestmark = pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")

REPEAT = REFERENCE / "cases" / "recommendation" / "repeat.csv"


def words_of(command):
    """Let a real shell cut a command into its words."""
    require(shutil.which("bash") and sys.platform != "win32", "no bash")
    script = 'matchboot() { printf "%s\\0" "$@"; }\n' + command
    printed = subprocess.run(["bash", "-c", script], capture_output=True, check=True).stdout
    return [os.fsdecode(word) for word in printed.split(b"\0")[:-1]]


def lines_of(as_dict):
    return [result["methods"] for result in as_dict.get("results", [as_dict])]


def lines_from_shell(command):
    """Run a command less its last option, the report, which takes most of the time."""
    *words, _flag, _report = words_of(command)
    done = invoke(*words, "--json")
    assert done.exit_code == 0, done.stderr
    return lines_of(json.loads(done.stdout))


def lines_from_python(call, frame):
    def without_report(data, *, report, **options):
        return matchboot.estimate(data, **options)

    namespace = {"matchboot": type("Module", (), {"estimate": without_report}), "data": frame}
    return lines_of(eval(call, namespace).to_dict())


def command_in(report):
    if report.suffix == ".docx":
        texts = [paragraph.text for paragraph in docx.Document(report).paragraphs]
        return next(text for text in texts if text.startswith("matchboot"))
    page = report.read_text(encoding="utf-8")
    return unescape(page.partition("<pre>")[2].partition("</pre>")[0])


@pytest.mark.parametrize(
    ("options", "report"),
    [
        ({"treated": False}, "r.html"),
        ({"treatment": "arm", "control": "None"}, "r.html"),
        ({"covariates": ["x", 'size, "net"'], "treated": True}, "r.html"),
        ({"covariates": ["x", "bell\x1b"], "outcome": "high", "event": False}, "r.docx"),
    ],
)
def test_the_command_in_a_report_gives_its_numbers(tmp_path, monkeypatch, options, report):
    monkeypatch.chdir(tmp_path)
    frame = pd.read_csv(REPEAT, keep_default_na=False)
    frame = frame.assign(high=frame.y > 0, **{"bell\x1b": frame.index % 5})
    frame.to_csv("-data.csv", index=False)
    usual = {"outcome": "y", "treatment": "t", "covariates": "x"}
    usual |= {"estimator": "ipw", "methods": "plug-in"}

    result = matchboot.estimate("-data.csv", **usual | options, report=report)

    assert lines_from_shell(command_in(Path(report))) == lines_of(result.to_dict())


def test_the_controls_as_the_treated_turn_the_sign():
    options = {"outcome": "y", "treatment": "t", "covariates": "x", "estimator": "ipw"}
    result = matchboot.estimate(REPEAT, **options, treated=False, methods="plug-in")
    assert result.estimate == pytest.approx(-0.815, abs=5e-4)


NAMES = [
    "plain",
    "two words",
    'size, "net"',
    "-dash",
    "--json",
    "it's",
    "$HOME `id`",
    "open(bracket",
    "close)bracket",
    "None",
    "False",
    "0",
    "a=b",
    "a;b|c&d",
    "back\\slash",
    "Größe ☃",
    "esc\x1b[0m",
    "not\ufffea character",
    "no\u00a0break",
    '"quoted"',
    "x:y",
    "#hash",
]
VALUE_PAIRS = [
    (False, True),
    (np.int64(0), np.int64(1)),
    (-1, 2),
    (np.float64(0.1), 0.30000000000000004),
    ("None", "none at all"),
    ("--low", "10\u00a0mg"),
    ("a, b", 'say "when"'),
    ("it's", "$1"),
]
FILES = [
    "data.parquet",
    "-data.parquet",
    "my data's.parquet",
    "donn\udce9es.parquet",
    "a\tb.parquet",
]
ROLES = ["outcome", "treatment", "a", "b", "code", "group", "site", "weight", "time", "score", "id"]
ESTIMATORS = [
    "ipw",
    "regression",
    ["aipw", "ipw(estimand=atc)"],
    "pairs(caliper=1, order=random)",
    "nearest(correction=linear, neighbors=2)",
]


def awkward_data(name_of, arms, outcomes):
    """Return 240 patients, under these names of the columns and with these values."""
    n = 240
    rng = np.random.default_rng(0)
    a = rng.normal(size=n)
    is_treated = rng.random(n) < expit(0.4 * a)
    has_event = rng.random(n) < expit(0.5 * a + 0.5 * is_treated)
    columns = {
        "outcome": [outcomes[int(event)] for event in has_event],
        "treatment": [arms[int(treated)] for treated in is_treated],
        "a": a,
        "b": np.where(np.arange(n) < 6, -7.0, rng.uniform(1, 2, n)),
        "code": rng.integers(1, 4, n),
        "group": np.arange(n) % 2,
        "site": np.arange(n) % 40,
        "weight": rng.uniform(1, 2, n),
        "time": rng.exponential(8, n),
        "score": expit(0.4 * a),
        "id": rng.permutation(n),
    }
    return pd.DataFrame({name_of[role]: values for role, values in columns.items()})


@st.composite
def requests(draw):
    """Draw a data set with awkward names and values, and a valid request for it."""
    name_of = dict(zip(ROLES, draw(st.permutations(NAMES)), strict=False))
    arms = draw(st.permutations(draw(st.sampled_from(VALUE_PAIRS))))
    outcomes = draw(st.permutations(draw(st.sampled_from(VALUE_PAIRS))))
    options = {
        "outcome": name_of["outcome"],
        "treatment": name_of["treatment"],
        "covariates": [name_of["a"], name_of["b"], name_of["code"]],
        "estimator": draw(st.sampled_from(ESTIMATORS)),
        "methods": draw(st.sampled_from(["plug-in", ["plug-in", "efron(resamples=20)"]])),
    }
    timed = {"time": name_of["time"], "horizon": np.float64(10 / 3)}
    alternatives = [
        [{"treated": arms[1]}, {"control": arms[0]}, {"treated": [arms[1]], "control": arms[0]}],
        [
            {"event": outcomes[1]},
            {"event": outcomes[1], **timed},
            {"censored": [outcomes[0]], **timed},
        ],
        [
            {},
            {"missing": [-7], "drop_missing": np.True_},
            {"missing": -7, "missing_indicators": True},
        ],
        [{}, {"score": name_of["score"]}, {"score_model": [name_of["a"]]}],
        [{}, {"adjust": [name_of["b"], name_of["a"]]}],
        [{}, {"categorical": [name_of["code"]]}],
        [{}, {"by": name_of["group"]}],
        [{}, {"cluster_by": name_of["site"]}],
        [{}, {"weights": name_of["weight"]}],
        [{}, {"id": name_of["id"]}],
        [{}, {"trim": np.float32(0.35)}],
        [{}, {"level": 0.1 + 0.7, "seed": np.int64(12)}],
        [{}, {"scale": "rr"}],
    ]
    for choices in alternatives:
        options |= draw(st.sampled_from(choices))
    return awkward_data(name_of, arms, outcomes), options


def spec_of(result):
    first = result[0] if isinstance(result, matchboot.Estimates) else result
    return first.workings.spec


@settings(max_examples=30)
@given(requests(), st.sampled_from(FILES))
def test_any_request_on_a_file_is_repeated_by_its_command(tmp_path_factory, request_, file):
    frame, options = request_
    with contextlib.chdir(tmp_path_factory.mktemp("request")):
        Path(file).write_bytes(frame.to_parquet())
        result = matchboot.estimate(file, **options)
        command = repeat_command(spec_of(result), file, "report.html")
        assert command.isprintable()
        assert lines_from_shell(command) == lines_of(result.to_dict())


@settings(max_examples=15)
@given(requests())
def test_any_request_on_a_data_frame_is_repeated_by_its_call(request_):
    frame, options = request_
    result = matchboot.estimate(frame, **options)
    call = repeat_command(spec_of(result), frame, "report.html")
    assert lines_from_python(call, frame) == lines_of(result.to_dict())


def test_every_option_of_a_request_reaches_the_command_line():
    """The values need not suit any data: the command must only give back the same request."""
    options = {
        "outcome": "y",
        "treatment": "t",
        "covariates": ["ns(a,3)", '"b,c":d'],
        "estimator": ["pairs", "ipw"],
        "methods": ["efron(resamples=9)", "plug-in"],
        "estimand": "ate",
        "target": "sample",
        "level": 0.9,
        "seed": 3,
        "scale": "rmst",
        "id": "i",
        "by": ["g", "h"],
        "time": "days",
        "horizon": [1 / 3, 2],
        "censored": ["Alive", "Lost, or moved"],
        "treated": ["B", "C"],
        "control": "none",
        "event": "Dead",
        "drop_missing": True,
        "missing_indicators": True,
        "decimal": ",",
        "categorical": ["d"],
        "missing": ["-9", "a=99"],
        "sheet": "-1",
        "score_model": ["a^2"],
        "adjust": ["log(a)"],
        "score": "p",
        "trim": 0.1,
        "cluster_by": "site",
        "weights": "w",
        "full": True,
        "strata": "region",
        "standardize": "treated",
        "labels": "my labels.csv",
    }
    exclusive_options = [
        {"imputation": ".imp", "population": "all", "target": None},
        {"sensitivity": [1, 1.5]},
    ]
    assert {*options, "imputation", "sensitivity", "population"} == set(AnalysisSpec.model_fields)

    for further in exclusive_options:
        spec = AnalysisSpec.parse(options | further, where="test")
        _, *arguments = words_of(repeat_command(spec, "data.csv", "r.html"))
        parsed = cli.commands["estimate"].make_context("estimate", arguments).params
        fields = {key: parsed[key] for key in AnalysisSpec.model_fields}
        assert AnalysisSpec.parse(fields, where="test") == spec
