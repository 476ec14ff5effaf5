"""Whatever is done to a study, a finished cell is what its present code gives, or was vouched for.

Set $HISTORIES to try more than the usual few.
"""

import os
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

import matchboot
from matchboot import InputError
from matchboot.store.writer import Writer
from support import require_r, write

CODE = """
import numpy as np
from helper import shared
from matchboot import Sample
LEVEL = {level}  # {comment}
def draw(rng, n):
    return Sample(LEVEL * rng.normal(size=n), np.arange(n) % 2, rng.random(n), 0)
def one(fit, rng):
    return {one} + shared() + rng.random()
def two(fit):
    return {two} + OFFSET + np.random.rand()
def unused():
    return {unused}
OFFSET = 0
def configure(offset):
    global OFFSET
    OFFSET = offset
chosen = configure({argument})
def scaled(fit, by: float = {default}):
    return by
"""
R_CODE = """
source("helper.R")
in_r <- function(fit) {in_r} + from_helper() + runif(1)
"""
SCALED = "mine.py:scaled"
METHODS = ["mine.py:one", "mine.py:two", "abadie-imbens", SCALED, "mine.R:in_r"]
EDITS = ["level", "one", "shared", "two", "unused", "comment"]
EDITS += ["argument", "default", "in_r", "r_helper"]
KEYS = ["n", "method", "replication"]
FOLDERS = st.sampled_from("ab")


class History(RuleBasedStateMachine):
    """Two folders of one project. ``vouched`` has the methods that were vouched for in each."""

    client = None
    finished = 0

    def __init__(self):
        super().__init__()
        self.place = Path(tempfile.mkdtemp())
        self.values = dict.fromkeys(EDITS, 1)
        self.methods = METHODS
        self.sizes = [20]
        self.count = 2
        self.vouched = {"a": set(), "b": set()}
        self.edit("comment", 1)

    def teardown(self):
        shutil.rmtree(self.place)

    def run(self, name, **options):
        text = f'seed = 1\nreplications = {self.count}\n[[dgp]]\nname = "mine.py:draw"\n'
        text += f"n = {self.sizes}\n[[method]]\nname = {self.methods}\n"
        workflow = write(self.place / "study.toml", text)
        return matchboot.run(
            workflow, self.place / name, client=self.client, quiet=True, chunk_size=2, **options
        )

    def rows(self, name):
        return matchboot.load(self.place / name).set_index(KEYS)[["estimate", "variance"]]

    def differing(self, name):
        """Return the methods whose rows in a folder are not those of a fresh run."""
        fresh, stored = self.place / "fresh", self.rows(name)
        shutil.rmtree(fresh, ignore_errors=True)
        workflow = shutil.copy(self.place / name / "workflow.toml", self.place / "again.toml")
        most = int(stored.index.get_level_values("replication").to_numpy().max(initial=0)) + 1
        matchboot.run(workflow, fresh, client=self.client, quiet=True, replications=most)
        is_same = np.isclose(stored, self.rows("fresh").loc[stored.index], rtol=1e-12).all(axis=1)
        return set(stored.index[~is_same].get_level_values("method"))

    def check(self, name):
        """A row that a fresh run would not give is called stale, or said to be vouched for."""
        status = matchboot.status(self.place / name)
        stale = {cell.rpartition(", ")[2] for cell in status.stale}
        hidden = self.differing(name) - stale
        assert hidden <= self.vouched[name]
        assert not hidden or any("--keep-stale" in note for note in status.notes)
        self.check_labels(name)
        History.finished += 1
        return stale

    def check_labels(self, name):
        """Vouched for or not, a row was computed with the parameter that it is shown under."""
        rows = matchboot.load(self.place / name, parameters=True)
        rows = rows[rows.method == SCALED]
        if len(rows):
            assert list(rows.variance) == list(rows.method_by)

    @initialize()
    def start(self):
        self.run("a")

    @rule(name=st.sampled_from(EDITS), value=st.integers(1, 3))
    def edit(self, name, value):
        self.values[name] = value
        write(self.place / "mine.py", CODE.format(**self.values))
        write(self.place / "helper.py", f"def shared():\n    return {self.values['shared']}\n")
        write(self.place / "mine.R", R_CODE.format(**self.values))
        write(self.place / "helper.R", f"from_helper <- function() {self.values['r_helper']}\n")

    @rule(
        methods=st.lists(st.sampled_from(METHODS), min_size=1, unique=True),
        sizes=st.sampled_from([[20], [24], [20, 24]]),
        count=st.integers(2, 5),
    )
    def edit_the_workflow(self, methods, sizes, count):
        self.methods, self.sizes, self.count = methods, sizes, count

    @rule(
        name=FOLDERS,
        way=st.sampled_from([None, "recompute", "keep_stale"]),
        lasts=st.none() | st.integers(0, 2),
    )
    def resume(self, name, way, lasts):
        """Run it, and perhaps end the run as it commits a partition."""
        commit = Writer.commit

        def dying(writer, *arguments):
            if writer.committed == lasts:
                raise KeyboardInterrupt
            commit(writer, *arguments)

        if way == "keep_stale":
            self.vouched[name] |= set(self.methods)
        try:
            with mock.patch.object(Writer, "commit", dying):
                summary = self.run(name, **{way: True} if way else {})
        except InputError as error:
            expected = {None: "would now come out differently", "keep_stale": "now stands for"}
            assert expected[way] in str(error)  # noqa: PT017
        except KeyboardInterrupt:
            pass
        else:
            if way == "recompute":
                self.vouched[name] = set()
            assert summary.complete.all()
            assert not self.check(name)
            return
        self.check(name)

    @rule(name=st.sampled_from(["unused", "comment"]), value=st.integers(4, 9))
    def an_idle_edit_costs_no_row(self, name, value):
        self.resume("a", "recompute", None)
        before = sorted(self.place.glob("a/replications/*/*"))
        self.edit(name, value)
        self.run("a")
        assert sorted(self.place.glob("a/replications/*/*")) == before

    @precondition(lambda self: (self.place / "b/study.json").exists())
    @rule(name=FOLDERS)
    def merge(self, name):
        before = len(self.rows(name))
        try:
            matchboot.merge(self.place / name, [self.place / "a", self.place / "b"])
        except InputError as error:
            assert "differ in the code" in str(error)  # noqa: PT017
        else:
            self.vouched[name] = self.vouched["a"] | self.vouched["b"]
        assert len(self.rows(name)) >= before
        self.check(name)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")
def test_any_history(client):
    require_r()
    History.client, count = client, int(os.environ.get("HISTORIES", "8"))
    run_state_machine_as_test(
        History,
        settings=settings(max_examples=count, stateful_step_count=16, phases=[Phase.generate]),
    )
    print(f"{History.finished} folders were compared with a fresh run.")
    assert History.finished >= count
