"""Follow docs/architecture.md: copy one file for each kind of addition, and edit no other."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from support import ROOT

EDITS = {
    "An estimator": {'"ipw"': '"added"'},
    "A method": {'"plug-in"': '"added"', "return plug_in_variance(fit)": "return Variance(4.0)"},
    "A DGP": {'"austin-small"': '"added"'},
    "A scheme": {"ByCluster": "Added"},
    "A fast path": {"AnyNeighbors": "Added", "rank = 50": "rank = 1"},
    "A measure": {"def rejection": "def added"},
}
TRIAL = """
import dataclasses, numpy, matchboot
from matchboot.resampling.repeat import fast_paths
from matchboot.resampling.added import Added
from matchboot.study.catalog import from_label
from matchboot.extend import check_estimator

for label in ("subclass", "subclass(effect_scale=rr, strata=2)", "subclass(trim=0.3, strata=2)"):
    check_estimator(label)

open("s.toml", "w").write('''seed = 1
replications = 2
dgp = {name = "added", n = 200, share = 0.3}
estimator = {name = "added"}
method = {name = "added"}''')
(cell,) = matchboot.run("s.toml", workers=1).itertuples()
assert (cell.mean_se, cell.added_95) == (2, cell.rejection_95)
assert fast_paths()[0].__name__ == "Added"
rng = numpy.random.default_rng(0)
sample = dataclasses.replace(from_label("dgp", "linear").draw(rng), clusters=numpy.arange(1000) % 9)
fit = from_label("estimator", "added").fit(sample, rng)
assert from_label("method", "efron(resamples=9)").by_repeating(fit, Added(sample), rng).variance
"""


@pytest.mark.slow
def test_the_files_to_copy(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    root = shutil.copytree(ROOT / "pipeline/matchboot", tmp_path / "matchboot", ignore=ignored)
    page = (
        (ROOT / "docs/architecture.md")
        .read_text(encoding="utf-8")
        .partition("| To add | Edit |")[0]
    )
    named = dict(re.findall(r"^\| (An? [\w ]+) \| `(\S+\.py)`", page, re.MULTILINE))
    assert named.keys() == EDITS.keys()
    for kind, file in named.items():
        text = (root / file).read_text(encoding="utf-8")
        for old, new in EDITS[kind].items():
            assert old in text
            text = text.replace(old, new)
        (root / file).with_name("added.py").write_text(text, encoding="utf-8")
    (root / "estimators/subclass.py").write_text(
        re.search(r"```py\n(.*?)```", page, re.DOTALL)[1], encoding="utf-8"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", TRIAL], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
