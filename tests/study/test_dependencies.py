"""What a row depends on: the code and values that its entries use, and nothing else."""

import os
import random
import shutil
import subprocess
import sys

import pytest

import matchboot
from matchboot import InputError
from matchboot.study.dependencies.fingerprints import code_hash
from support import REFERENCE, assert_same_rows, partitions, reference_frame, write

STUDY = """
seed = 1
replications = 4
[[dgp]]
name = "{dgp}"
n = 50
share = 0.5
[[method]]
name = {methods}
"""
THREE = """
from matchboot import Sample
SD = 1

def draw(rng, n, share):
    return Sample(SD * rng.normal(size=n), rng.random(n) < share, rng.random(n), truth=0)

def one(fit):
    return 1.0

def two(fit):
    return 2.0
"""


def study(*methods, dgp="abadie-imbens"):
    return STUDY.format(dgp=dgp, methods=list(methods))


def stale_methods(folder):
    return sorted(name.rpartition(", ")[2] for name in matchboot.status(folder).stale)


MAIN = """
import numpy as np
import helper
from helper import g
K = 2
TABLE = [1]
def inner(x): return K * x + len(TABLE)
def f(fit):
    other = inner(1)
    return other + helper.h() + g() + np.pi
def other(): return 5
"""
HELPER = "L = 1\ndef g(): return L\ndef h(): return 3\ndef unused(): return 4\n"


@pytest.mark.parametrize(
    ("old", "new", "counts"),
    [
        ("K = 2", "K = 3", True),
        ("K * x", "K + x", True),
        ("L = 1", "L = 2", True),
        ("return 3", "return 4", True),
        ("import numpy as np", "import math as np", True),
        ("TABLE = [1]", "TABLE = [1]\nTABLE.append(2)", True),
        ("TABLE = [1]", "TABLE = [1]\n_ = TABLE.append(2)", True),
        ("def other()", "def add(f): TABLE.append(f)\n@add\ndef other()", True),
        ("def other()", "def put():\n    global K\n    K = 9\n_ = put()\ndef other()", True),
        ("K = 2", "K = 2\nhelper.L = 7", True),
        ("K = 2", "K = 2\nnp.seterr(all='raise')", True),
        ("return 5", "return 6", False),
        ("return 4", "return 0", False),
        ("import numpy as np", "import numpy as np, os\nfrom helper import unused", False),
        ("K = 2", "K = 2\nM = np.sqrt(K)", True),
        ("K = 2", "K = 2\nif np.random.seed(1): pass", True),
        ("def other()", "def other(by=inner(2))", True),
        ("def other()", "@np.vectorize\ndef other(by=np.sqrt(2))", False),
        ("K = 2", "K = 2\nM = K + 1\nclass New: pass\ndef fit(): return M", False),
        ("K = 2", "K = 2\ntry: import torch\nexcept ImportError: torch = None", False),
        ("return 5", "return 5\nif __name__ == '__main__':\n    print(f(other()))", False),
    ],
)
def test_an_edit_counts_only_if_the_function_can_reach_it(old, new, counts):
    before = {"a/mine.py": MAIN, "a/helper.py": HELPER}
    after = {"b" + path[1:]: text.replace(old, new) for path, text in before.items()}
    assert [*after.values()] != [*before.values()]
    assert (code_hash("mine.py:f", before) != code_hash("mine.py:f", after)) == counts


@pytest.mark.parametrize("call", ["put({})", "_ = put({})", "def unused(by=put({})): pass"])
def test_an_edit_to_only_the_argument_of_a_call_at_the_top_counts(call):
    # f reads TABLE, but it names neither put nor anything that the call defines.
    main = MAIN + "def put(value): TABLE.append(value)\n"
    before = {"mine.py": main + call.format(1), "helper.py": HELPER}
    after = {"mine.py": main + call.format(2), "helper.py": HELPER}
    assert code_hash("mine.py:f", before) != code_hash("mine.py:f", after)


@pytest.mark.parametrize("way", ["globals()['other']()", "eval('other()')", "getattr(helper, 'x')"])
def test_what_is_reached_by_a_text_counts_too(way):
    main = MAIN.replace("np.pi", way)
    one, other = (
        code_hash(
            "mine.py:f", {"mine.py": main.replace("5", n), "helper.py": HELPER.replace("4", n)}
        )
        for n in "67"
    )
    assert one != other


def test_an_edit_to_one_function_leaves_the_others_rows(run, tmp_path):
    mine, out = write(tmp_path / "mine.py", THREE), tmp_path / "out"
    text = study("mine.py:one", "mine.py:two", "abadie-imbens", dgp="mine.py:draw")
    run(text)
    files = partitions(out)
    write(mine, THREE + "def three(sample):\n    return 3.0 + (sample.clusters is None)\n")
    run(text.replace("'abadie-imbens'", "'abadie-imbens', 'mine.py:three'"))
    assert set(files) < set(partitions(out))
    write(mine, THREE.replace("2.0", "3.0"))
    assert stale_methods(out) == ["mine.py:three", "mine.py:two"]
    with pytest.raises(InputError, match=r"1 cell .* the code of mine\.py:two has changed"):
        run(text)
    write(mine, THREE.replace("SD = 1", "SD = 2"))
    assert len(stale_methods(out)) == 4


BY_PATH = """
import sys
from pathlib import Path
sys.path.insert(0, str(Path(__file__).parent / "lib"))
{top}
def fixed(fit):
    {inside}
    return sizes.SIZE
"""


@pytest.mark.parametrize("place", ["top", "inside"])
def test_a_module_on_a_changed_path_is_followed(run, tmp_path, monkeypatch, place):
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "lib").mkdir()
    sizes = write(tmp_path / "lib/sizes.py", "SIZE = 1.0")
    write(tmp_path / "mine.py", BY_PATH.format(**{"top": "", "inside": "", place: "import sizes"}))
    run(text := study("mine.py:fixed"))
    assert not stale_methods(tmp_path / "out")
    write(sizes, "SIZE = 25.0")
    assert stale_methods(tmp_path / "out") == ["mine.py:fixed"]
    with pytest.raises(InputError, match="would now come out differently"):
        run(text, replications=8)
    run(text, replications=8, recompute=True)
    assert set(matchboot.load(tmp_path / "out").variance) == {25}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("import sizes", "the package 'sizes' by a changed path.*install it"),
        ("import importlib; sizes = importlib.import_module('sizes')", "use a plain import"),
        ("import runpy; runpy.run_path('x.py')", "use a plain import"),
    ],
)
def test_what_cannot_be_followed_is_refused(run, tmp_path, line, message):
    (tmp_path / "lib/sizes").mkdir(parents=True)
    write(tmp_path / "lib/sizes/__init__.py", "SIZE = 1.0")
    write(tmp_path / "mine.py", BY_PATH.format(top=line, inside=""))
    with pytest.raises(InputError, match=message):
        run(study("mine.py:fixed"))


OBJECTS = """
import collections, dataclasses, enum, functools, types
import numpy as np
from sklearn.preprocessing import FunctionTransformer

class Plain: pass
class Slotted: __slots__ = ("size",)
class Items(dict):
    def size(self): return {c}
class Pair(collections.namedtuple("Pair", "a b")):
    def size(self): return {c}
@dataclasses.dataclass(slots=True)
class Record: size: float
def helper(x): return {c}
def having(thing, **values):
    for key, value in values.items(): setattr(thing, key, value)
    return thing

settings = {expression}
def f(fit): return settings
"""
EXPRESSIONS = [
    "having(Plain(), model_size={v})",
    "having(Plain(), __hidden={v})",
    "having(Slotted(), size={v})",
    "Record({v})",
    "having(Items(), k={v})",
    "Items(a=1)",
    "Pair(1, 2)",
    "Items().size",
    "types.SimpleNamespace(f=helper, names={{'a', 'b', 'c', 'd'}})",
    "FunctionTransformer(helper)",
    "np.vectorize(helper)",
    "collections.deque([having(Slotted(), size={v})])",
    "np.array([having(Plain(), k={v})])",
    "np.random.default_rng({v})",
    "np.ma.array([1, 2], mask=[{v} == 1, False])",
]
MARKS = """
import sys, types
from matchboot.study.dependencies.fingerprints import code_hash
from matchboot.study.notebook import pack
for text in sys.argv[1:]:
    exec(text, vars(sys.modules["__main__"]))
    print(*(code_hash(*pack(f, where="")) for _ in range(2)))
"""


@pytest.mark.slow
def test_objects_of_any_class_count_by_their_values_alike_in_every_process():
    texts = [
        OBJECTS.format(expression=one.format(v=value), c=0 if "{v}" in one else value)
        for one in EXPRESSIONS
        for value in (1, 2)
    ]
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", MARKS, *texts],
            text=True,
            env=os.environ | {"PYTHONHASHSEED": seed},
        ).split()
        for seed in "12"
    )
    for at, expression in enumerate(EXPRESSIONS):
        one, again, other, _ = first[4 * at : 4 * at + 4]
        assert one == again == second[4 * at] != other, expression


GLOBAL = """
import random
import numpy as np
from sklearn.tree import ExtraTreeRegressor
START = np.random.rand()

def of_numpy(fit): return np.random.rand() + START
def of_python(fit): return random.random()
def of_a_set(fit): return float("".join({"1", "2", "3", "4", "5", "6"}))
def tree(sample):
    model = ExtraTreeRegressor(max_depth=2).fit(sample.covariates, sample.outcome)
    return model.predict([[0.5]]) ** 2
"""


@pytest.mark.slow
def test_code_that_draws_from_global_generators_gives_the_same_rows_twice(run, tmp_path):
    mine = write(tmp_path / "mine.py", GLOBAL)
    text = study(*(f"mine.py:{name}" for name in ("of_numpy", "of_python", "of_a_set", "tree")))
    run(text, "a")
    matchboot.run(tmp_path / "study.toml", tmp_path / "b", workers=1, chunk_size=3, quiet=True)
    assert_same_rows(tmp_path / "a", tmp_path / "b")
    assert matchboot.load(tmp_path / "a", where={"method": "mine.py:of_numpy"}).variance.is_unique

    random.seed(0)
    state, columns = random.getstate(), {"outcome": "y", "treatment": "treat", "covariates": "x1"}
    options = columns | {"estimator": "ipw", "methods": f"{mine}:of_python"}
    one, other = (matchboot.estimate(reference_frame("hetero.csv"), **options) for _ in range(2))
    assert one.methods == other.methods
    assert matchboot.replay(tmp_path / "a", 1, method="mine.py:of_python").rows.stored[0] == "same"
    assert random.getstate() == state


PARALLEL = """
import numpy as np
from joblib import Parallel, delayed

def difference(y, w): return y[w].mean() - y[~w].mean()

def jackknife(sample):
    y, w = sample.outcome, sample.treatment
    calls = (delayed(difference)(np.delete(y, i), np.delete(w, i)) for i in range(len(y)))
    t = Parallel(n_jobs=2)(calls)
    return np.var(t) * (len(y) - 1)
"""


@pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")
def test_functions_of_the_file_work_in_joblibs_processes(run, tmp_path):
    mine = write(tmp_path / "mine.py", PARALLEL)
    assert run(study("mine.py:jackknife")).failures.sum() == 0
    found = matchboot.estimate(
        REFERENCE / "cases/pivot.csv",
        outcome="y",
        treatment="t",
        covariates="x",
        estimator="ipw",
        methods=f"{mine}:jackknife",
    )
    assert found.methods[0].se == pytest.approx(0.437385, abs=1e-6)


@pytest.mark.slow
def test_joblibs_processes_end_with_the_run(tmp_path):
    write(tmp_path / "mine.py", PARALLEL)
    command = ["-m", "matchboot", "run", write(tmp_path / "s.toml", study("mine.py:jackknife"))]
    # Any that were left would hold the output open for five minutes.
    done = subprocess.run(
        [sys.executable, *command], cwd=tmp_path, capture_output=True, timeout=120
    )
    assert (done.returncode, b"leaked" in done.stderr) == (0, False)


def test_released_rows_stay_while_their_own_code_does(client, tmp_path):
    project = shutil.copytree(REFERENCE / "release-0.2", tmp_path / "project")
    folder, mine, options = project / "own", project / "mine.py", {"client": client, "quiet": True}
    files = partitions(folder)
    for added in ("def three(fit):\n    return 3\n", "def four(fit):\n    return 4\n"):
        write(mine, mine.read_text(encoding="utf-8") + added)
        assert not matchboot.status(folder).stale
        assert matchboot.run(folder, **options).complete.all()
        assert partitions(folder) == files
    assert "--keep-stale" in matchboot.status(folder).notes[0]
    write(project / "helper.py", "SCALE = 5")
    assert stale_methods(folder) == ["mine.py:one"]
    with pytest.raises(InputError, match=r"1 cell .* the code of mine\.py:one has"):
        matchboot.run(folder, **options)


def test_an_edit_before_the_upgrade_is_not_hidden_by_an_unedited_function(client, tmp_path):
    project = shutil.copytree(REFERENCE / "release-0.2", tmp_path / "project")
    write(
        project / "mine.py",
        (project / "mine.py").read_text(encoding="utf-8").replace("1.0 + 1.0", "3.0"),
    )
    with pytest.raises(InputError, match=r"1 cell .* the code of mine\.py:two has"):
        matchboot.run(project / "own", client=client, quiet=True)


@pytest.mark.slow
def test_a_released_notebook_study_resumes_from_its_folder_and_from_the_notebook(client, tmp_path):
    project = shutil.copytree(REFERENCE / "release-0.2", tmp_path / "project")
    files = set(partitions(project / "notebook"))
    if sys.version_info[:2] == (3, 11):  # which wrote its pickles
        assert matchboot.run(
            project / "notebook", replications=4, client=client, quiet=True
        ).complete.all()
    for folder in ("notebook", "fresh"):
        subprocess.run([sys.executable, "notebook.py", folder, "5"], cwd=project, check=True)
    assert files < set(partitions(project / "notebook"))
    assert_same_rows(project / "notebook", project / "fresh")
