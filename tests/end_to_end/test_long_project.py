"""Editing, renaming, moving and merging, over the life of a study."""

import functools
import os
import shutil
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import matchboot
from matchboot import InputError, MatchbootWarning, RunError
from matchboot.extend import Method
from matchboot.study.dependencies import fingerprints
from matchboot.study.notebook import pack
from support import REFERENCE, SMALL, assert_same_rows, invoke, partitions, stored_rows, write

CODE = "def noisy(fit, rng):\n    return 0.1 + rng.random() / 100\n"
MINE = (
    SMALL.replace("replications = 40", "replications = 6") + '[[method]]\nname = "mine.py:noisy"\n'
)
SYNTAX = """
import a.b as c
class K(B, metaclass=M):
    x: int = 1
    @d
    async def f(self, a, /, b=2.5, *c, d=b"\\xff", **e) -> None:
        async with a as (b, c): yield [x async for x in y if not x]
        try: del a[1:2, ...]
        except* E as e: raise F from e
match v:
    case {"k": [1, *r]} | P(x=None) if (n := -1j): print(f"a{x!r:>{w}.{p}}b{y=}" "\\u00e9" f"{z:}")
"""


@pytest.fixture
def mine(tmp_path):
    return write(tmp_path / "mine.py", CODE)


@pytest.mark.parametrize(
    ("edited", "is_same"),
    [
        ('"""A module."""\n# why\n' + CODE.replace(":\n", ':  # note\n    """Doc."""\n\n'), True),
        (CODE.replace("0.1 + rng.random() / 100", "(\n  .10 + (rng.random()/100))"), True),
        (CODE.replace("0.1", "0.2"), False),
        (CODE.replace("100", "100.0"), False),
        (CODE.replace("0.1 + rng.random()", "(0.1 + rng.random())"), False),
    ],
)
def test_only_syntax_counts(edited, is_same):
    assert (fingerprints.syntax_hash(edited) == fingerprints.syntax_hash(CODE)) == is_same


def test_text_that_the_code_uses_counts():
    for text in ('x = "# {}"', 'def f():\n    "{}"\n    return f.__doc__', "x = f'{{y}} {}'"):
        assert fingerprints.syntax_hash(text.format(1)) != fingerprints.syntax_hash(text.format(2))


def test_the_fingerprint_is_the_same_in_every_version_of_python():
    """The value is stored in folders. Set $OTHER_PYTHONS to check more versions than this one."""
    assert fingerprints.syntax_hash(SYNTAX) == "89e0b020411fa15d"
    code = "import sys, matchboot.study.dependencies.fingerprints as f\n"
    code += "print(f.syntax_hash(sys.stdin.read()))"
    for python in os.environ.get("OTHER_PYTHONS", sys.executable).split(os.pathsep):
        variables = os.environ | {"PYTHONPATH": str(Path(matchboot.__file__).parents[1])}
        done = subprocess.run(
            [python, "-Bc", code], input=SYNTAX, text=True, capture_output=True, env=variables
        )
        assert done.stdout.strip() == fingerprints.syntax_hash(SYNTAX), done.stderr


@pytest.mark.filterwarnings("ignore:.*ignores refit")
def test_released_rows_outlive_a_changed_comment(client, tmp_path):
    project = shutil.copytree(REFERENCE / "release-0.1", tmp_path / "project")
    folder = project / "study"
    before = partitions(folder)
    for comment in ("# one\n", "# two\n"):
        write(project / "mine.py", comment + (project / "mine.py").read_text(encoding="utf-8"))
        assert not matchboot.status(folder).stale
        assert matchboot.run(folder, client=client, quiet=True).complete.all()
        assert partitions(folder) == before
    write(
        project / "mine.py",
        (project / "mine.py").read_text(encoding="utf-8").replace("< share", "<= share"),
    )
    with pytest.raises(InputError, match="would now come out differently"):
        matchboot.run(folder, client=client)


def test_an_edit_shows_in_status_and_replay_and_can_be_vouched_for(run, mine, tmp_path):
    out = tmp_path / "out"
    run(MINE)
    before = stored_rows(out)
    write(mine, CODE.replace("0.1", "0.2") + "open(__file__ + '.ran', 'w').close()")
    stale = matchboot.status(out).stale
    assert list(stale.values()) == ["the code of mine.py:noisy has changed in mine.py"] * 2
    assert (
        "stale: abadie-imbens, n=60, alpha=2, nearest, mine.py:noisy"
        in invoke("status", out).stdout
    )
    assert not (tmp_path / "mine.py.ran").exists()
    rows = matchboot.replay(out, 1, alpha=2).rows
    assert list(rows.stored) == ["same"] * 3 + ["differs"]
    assert list(rows.variance - rows.stored_variance) == pytest.approx([0, 0, 0, 0.1])
    assert (
        f"{rows.stored_variance[3] ** 0.5:.6g}"
        in invoke("replay", out, "--alpha", 2, "--replication", 1).stdout
    )
    with pytest.raises(InputError, match="--keep-stale"):
        run(MINE)
    with pytest.raises(InputError, match="Give one"):
        run(MINE, keep_stale=True, recompute=True)
    assert run(MINE, keep_stale=True, replications=8).complete.all()
    pd.testing.assert_frame_equal(
        stored_rows(out).query("replication < 6").reset_index(drop=True), before
    )
    assert run(MINE, replications=8).complete.all()  # it is remembered
    status = matchboot.status(out)
    assert (status.stale, len(status.notes)) == ({}, 1)
    assert (
        "kept the rows of 2 cells, though the code of mine.py:noisy has changed" in status.notes[0]
    )
    write(mine, CODE.replace("0.1", "0.3"))
    with pytest.raises(InputError, match="2 cells"):  # and vouches for no later edit
        run(MINE, replications=8)


def test_status_says_how_long_is_left(run, mine, tmp_path):
    write(mine, "import time\n" + CODE.replace("return", "time.sleep(0.05)\n    return"))
    run(MINE, chunk_size=3)
    assert matchboot.status(tmp_path / "out").core_seconds_left == 0
    partitions(tmp_path / "out")[0].unlink()
    assert matchboot.status(tmp_path / "out").core_seconds_left >= 3 * 0.05
    assert "left, on one core" in invoke("status", tmp_path / "out").stdout


def test_a_renamed_file_gets_a_warning_whose_remedy_works(run, mine, tmp_path):
    first = run(MINE)
    mine.rename(tmp_path / "better.py")
    with pytest.warns(MatchbootWarning, match="other random numbers") as caught:
        run(MINE.replace("mine.py", "better.py"))
    files = partitions(tmp_path / "out")
    with pytest.warns(MatchbootWarning):
        again = run(MINE + str(caught[0].message).partition("add:")[2])
    pd.testing.assert_frame_equal(first, again)
    assert partitions(tmp_path / "out") == files


def test_a_plain_run_says_that_more_replications_exist(run, tmp_path):
    run(replications=50)
    with pytest.warns(MatchbootWarning, match="up to 50 .* only the 40 .* --replications 50"):
        assert set(run().replications) == {40}
    assert "--replications 50" in invoke("status", tmp_path / "out").stdout


def test_a_folder_moved_without_its_code_goes_on(run, mine, client, tmp_path):
    run(MINE, "whole", replications=9)
    write(tmp_path / "paper.csv", "measure,value\nbias,0")
    run('published = "paper.csv"\n' + MINE)
    (tmp_path / "far/away").mkdir(parents=True)
    moved = (tmp_path / "out").rename(tmp_path / "far/away/out")
    mine.unlink(), (tmp_path / "paper.csv").unlink()
    with pytest.warns(MatchbootWarning, match=r"mine\.py cannot be found"):
        matchboot.run(moved, replications=9, client=client, quiet=True)
    assert_same_rows(moved, tmp_path / "whole")


def test_merged_parts_are_the_whole_study_with_each_row_once(run, mine, client, tmp_path):
    run(MINE, "whole")
    run(MINE.replace("[2, 0.5]", "2"), "a", chunk_size=4)
    run(MINE.replace('["efron", "m-out-of-n"]', '"efron"'), "b", chunk_size=5)
    run(MINE, "c", replications=3, chunk_size=2)
    parts, out = [tmp_path / name for name in "abc"], tmp_path / "merged"
    before = [stored_rows(part) for part in parts]
    summary = matchboot.merge(out, parts)
    expected = pd.concat(before).drop_duplicates(["alpha", "method", "replication"])
    assert len(stored_rows(out)) == len(expected) == summary.replications.sum() == 45
    assert not invoke("merge", out, *parts).exit_code  # again, which adds nothing
    assert all(stored_rows(part).equals(rows) for part, rows in zip(parts, before, strict=True))
    assert len(matchboot.run(out, client=client, quiet=True)) == 8
    assert_same_rows(out, tmp_path / "whole")


def test_a_merged_workflow_asks_for_no_cell_that_no_part_had(run, client, tmp_path):
    run(SMALL.replace("[2, 0.5]", "2"), "a", replications=2)
    run(SMALL.replace("n = 60", "n = 70").replace('"efron", ', ""), "b", replications=2)
    merged = matchboot.merge(tmp_path / "out", [tmp_path / "a", tmp_path / "b"])
    assert len(merged) == 3 + 4
    files = partitions(tmp_path / "out")
    assert len(matchboot.run(tmp_path / "out", client=client, quiet=True)) == 7
    assert partitions(tmp_path / "out") == files


def test_parts_that_do_not_belong_together_are_refused(run, mine, tmp_path):
    run(MINE, "a")
    run(MINE.replace("seed = 7", "seed = 8"), "seed")
    write(mine, CODE.replace("0.1", "0.2"))
    run(MINE, "code")
    for other, message in (
        ("seed", "seeds differ: 7 in"),
        ("code", r"differ in the code.*mine\.py"),
    ):
        with pytest.raises(InputError, match=message):
            matchboot.merge(tmp_path / "out", [tmp_path / "a", tmp_path / other])
    assert not (tmp_path / "out").exists()


def test_copies_of_a_row_that_disagree_get_a_warning(run, mine, tmp_path):
    write(mine, "import random\n" + CODE.replace("rng.random", "random.SystemRandom().random"))
    run(MINE, "a"), run(MINE, "b")
    with pytest.warns(MatchbootWarning, match="draw from anything but rng"):
        matchboot.merge(tmp_path / "out", [tmp_path / "a", tmp_path / "b"])


def test_common_random_numbers(run, tmp_path):
    text = SMALL.replace("n = 60", "n = 60\neffect = [1, 3]").replace("= 40", "= 5")
    run(text, "apart"), run('common_random_numbers = ["effect"]\n' + text, "common")
    apart, common = (
        [matchboot.load(tmp_path / name, where={"effect": effect}) for effect in (1, 3)]
        for name in ("apart", "common")
    )
    assert list(common[1].estimate - common[0].estimate) == pytest.approx([2] * 30)
    assert list(common[1].variance) == pytest.approx(list(common[0].variance))
    assert not np.isclose(apart[1].estimate - apart[0].estimate, 2).any()
    pd.testing.assert_frame_equal(common[0], apart[0])  # 1 is the default
    with pytest.raises(InputError, match=r"6 cells .* common_random_numbers has changed"):
        run(text, "common")
    with pytest.raises(InputError, match="Did you mean 'effect'"):
        run('common_random_numbers = ["efect"]\n' + text)


def as_dict(*methods, **more):
    dgp = {"name": "abadie-imbens", "n": np.int64(60), "alpha": np.array([2, 0.5])}
    return {"seed": 7, "replications": 4, "dgp": [dgp], "method": list(methods)} | more


def test_a_dict_gives_the_rows_of_the_file(run, client, tmp_path):
    run(replications=4)
    methods = (
        {"name": ("efron", "m-out-of-n"), "resamples": range(50, 51)},
        {"name": "abadie-imbens"},
    )
    matchboot.run(as_dict(*methods, published=None), tmp_path / "dict", client=client, quiet=True)
    assert_same_rows(tmp_path / "out", tmp_path / "dict")


def scaled(scale):
    def helper(x):
        return x * scale[0]

    def own(fit, power: "int" = 1):
        return helper(np.float64(2)) ** power

    return own


def test_a_function_travels_with_what_it_uses(client, tmp_path):
    class Fixed(Method):
        value: float = 0.5

        def variance(self, fit, case, rng):
            return self.value

    def run(scale, **options):
        workflow = as_dict({"name": scaled(np.array([scale])), "power": [1, 2]}, {"name": Fixed})
        return matchboot.run(workflow, tmp_path, client=client, quiet=True, **options)

    run(3)
    rows, files = matchboot.load(tmp_path), partitions(tmp_path)
    assert dict(zip(rows.method, rows.variance, strict=True)) == {
        "notebook:own": 6,
        "notebook:own(power=2)": 36,
        "notebook:Fixed": 0.5,
    }
    run(3)
    assert partitions(tmp_path) == files
    with pytest.raises(InputError, match=r"4 cells .* the code of notebook:own"):
        run(4)
    assert set(matchboot.run(tmp_path, replications=5, client=client, quiet=True).replications) == {
        5
    }


def test_the_fingerprint_of_a_function_with_no_source():
    def mark(text):
        module = types.ModuleType("__main__")
        exec(text, vars(module))
        return fingerprints.code_hash(*pack(module.f, where=""))

    text = (
        "K = {'a': 1}\nestimate = 1\ndef g(): return K['a']\ndef f(fit): return g() * fit.estimate"
    )
    assert mark(text) == mark("# a comment\n" + text.replace("estimate = 1", "estimate = 2"))
    assert mark(text) != mark(text.replace("'a': 1", "'a': 2"))
    assert mark(text) != mark(text.replace("return K", "return 2 * K"))


def test_a_functions_attributes_count():
    def own(fit):
        return own.value

    marks = set()
    for own.value in (1, 2, 1):
        marks.add(fingerprints.code_hash(*pack(own, where="")))
    assert len(marks) == 2


def test_a_stale_cell_that_is_alone_is_replayed_and_warned_of(run, mine, tmp_path):
    run(MINE.partition("[[method]]")[0] + '[[method]]\nname = "mine.py:noisy"')
    write(mine, CODE.replace("0.1", "0.2"))
    assert list(matchboot.replay(tmp_path / "out", alpha=2).rows.stored) == ["differs"]
    assert (
        "has changed in mine.py" in invoke("table", tmp_path / "out", "--columns", "alpha").stderr
    )


def test_a_merged_part_with_fewer_replications_is_incomplete(run, tmp_path):
    run(SMALL.replace("[2, 0.5]", "2"), "a", replications=2)
    run(SMALL.replace("[2, 0.5]", "1"), "b", replications=3)
    summary = matchboot.merge(tmp_path / "out", [tmp_path / "a", tmp_path / "b"])
    assert list(summary.complete) == [False] * 3 + [True] * 3
    run('common_random_numbers = "n"\n' + SMALL.replace("[2, 0.5]", "3"), "c", replications=2)
    with pytest.raises(InputError, match=r"common_random_numbers is \[\] in"):
        matchboot.merge(tmp_path / "out", [tmp_path / "c"])


@functools.cache
def cached():
    return 1


def uses_a_cache(fit):
    return cached()


def imports_inside(fit):
    import twins

    return twins.below


def fails(fit):
    raise ValueError(len(fit.matched))


@pytest.mark.parametrize(
    ("workflow", "error", "message"),
    [
        (as_dict({"name": lambda fit: 1}), InputError, "Write it with def"),
        (as_dict({"name": [scaled([1]), scaled([2])]}), InputError, "both named own"),
        (as_dict({"name": scaled(sys.stdin for _ in "a")}), InputError, "cannot be sent"),
        (as_dict({"name": "efron", "resamples": {1}}), InputError, r"method resamples = \{1\}"),
        (as_dict({"name": "notebook:f"}), InputError, "Give the function itself"),
        (as_dict({"name": uses_a_cache}), InputError, "cached has a cache"),
        (as_dict({"name": imports_inside}), InputError, "imports twins inside itself"),
        ([1], InputError, "Give a dict"),
        (as_dict({"name": fails}), RunError, r"(?s)raise ValueError\(len.*ValueError: 60"),
    ],
)
def test_what_is_wrong_with_a_dict_is_named(client, tmp_path, workflow, error, message):
    with pytest.raises(error, match=message):
        matchboot.run(workflow, tmp_path, client=client, quiet=True)
