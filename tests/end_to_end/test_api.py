"""The docstrings of the public names, and the page that is built from them."""

import doctest
import inspect
import re
import runpy

import pytest

import matchboot
from matchboot import extend
from support import ROOT

API = runpy.run_path(str(ROOT / "docs/api.py"))
LISTED = [thing for part in API["PARTS"].values() for thing in part]


def test_the_page_is_current():
    assert API["PAGE"].read_text(encoding="utf-8") == API["page"](), "Run python docs/api.py"


def test_it_has_every_public_name_and_every_class_that_one_returns():
    public = [getattr(matchboot, name) for name in matchboot.__all__ if name != "__version__"]
    returned = [inspect.signature(f).return_annotation for f in public if inspect.isfunction(f)]
    ours = [kind for kind in returned if kind.__module__.startswith("matchboot")]
    assert {*public, *ours, *(getattr(extend, name) for name in extend.__all__)} <= set(LISTED)


@pytest.mark.parametrize("function", list(filter(inspect.isfunction, LISTED)))
def test_a_function_describes_exactly_its_parameters_and_its_result(function):
    sections = r"\nParameters\n-+\n(.*)\nReturns\n-+\n.*\nExamples\n-+\n>>> "
    described = re.search(sections, inspect.getdoc(function), re.DOTALL)[1]
    names = ", ".join(re.findall(r"^(\w+(?:, \w+)*)", described, re.MULTILINE)).split(", ")
    assert sorted(names) == sorted(inspect.signature(function).parameters)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")
def test_the_examples_run(tmp_path, monkeypatch):
    """Those that need SLURM run in tests/execution."""
    monkeypatch.chdir(tmp_path)
    things = (thing for thing in LISTED if thing not in API["PARTS"]["On SLURM"])
    text = "\n\n".join(map(inspect.getdoc, things))
    examples = doctest.DocTestParser().get_doctest(text, {"matchboot": matchboot}, "api", "", 0)
    assert doctest.DocTestRunner().run(examples) == (0, text.count(">>> "))
