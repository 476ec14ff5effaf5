"""Nothing of the user's is lost or exposed: by a merge, by a saved file, or by a run."""

import os
import stat
import warnings

import distributed
import numpy as np
import pandas as pd
import pytest

import matchboot
from matchboot import InputError, MatchbootWarning
from matchboot.execution.commands import merge_plans
from matchboot.study.catalog import built_ins
from support import REFERENCE, invoke, write

PLAIN = """
seed = 1
replications = 4
[[dgp]]
name = "abadie-imbens"
n = 50
share = 0.5
[[method]]
name = "abadie-imbens"
"""
FIXED = PLAIN.replace('[[method]]\nname = "abadie-imbens"', '[[method]]\nname = "fixed.py:fixed"')
LAYOUT = """
[names]
abadie-imbens = "Plug-in"
[[table]]
title = "Mine"  # for the paper
rows = "method"
columns = "n"
measures = "coverage_95"
"""
DATA = (REFERENCE / "cases/terms.csv").read_text(encoding="utf-8")
COLUMNS = ["--outcome", "y", "--treatment", "t", "--estimator", "pairs", "--method", "plug-in"]


@pytest.fixture
def fixed(tmp_path):
    return write(tmp_path / "fixed.py", "def fixed(fit):\n    return 1.0\n")


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_a_merge_never_joins_two_versions_of_a_function_but_takes_an_added_one(
    run, fixed, client, tmp_path
):
    run(FIXED, "a")
    write(fixed, fixed.read_text(encoding="utf-8") + "def other(fit):\n    return 3.0\n")
    run(FIXED.replace(':fixed"', ':other"'), "more")
    write(fixed, fixed.read_text(encoding="utf-8").replace("1.0", "2.0"))
    run(FIXED.replace("n = 50", "n = 60"), "b")
    with pytest.raises(InputError, match=r"/a and .*/b differ .* fixed\.py:fixed"):
        matchboot.merge(tmp_path / "all", [tmp_path / "a", tmp_path / "b"])
    matchboot.merge(tmp_path / "all", [tmp_path / "a", tmp_path / "more"])
    fixed.unlink()
    with pytest.warns(MatchbootWarning, match="cannot be found"):
        matchboot.run(tmp_path / "all", replications=5, client=client, quiet=True)
    assert list(matchboot.load(tmp_path / "all").variance) == [1] * 5 + [3] * 5


def test_parts_with_different_targets_are_refused(run, tmp_path):
    run(PLAIN + "[precision]\nmean_variance = 100", "a"), run(PLAIN, "b")
    with pytest.raises(InputError, match=r"\[precision\] is .*100"):
        matchboot.merge(tmp_path / "all", [tmp_path / "a", tmp_path / "b"])


@pytest.mark.parametrize("edited", ["a", "b"])
def test_a_merge_keeps_every_parts_tables_and_names(run, fixed, client, tmp_path, edited):
    run(PLAIN + LAYOUT.replace("Mine", "First").partition('"Plug-in"')[2], "a"), run(FIXED, "b")
    workflow = tmp_path / edited / "workflow.toml"
    write(workflow, workflow.read_text(encoding="utf-8") + LAYOUT)
    before = (tmp_path / "a/workflow.toml").read_text(encoding="utf-8")
    matchboot.merge(tmp_path / "a", [tmp_path / "b"])
    matchboot.run(tmp_path / "a", client=client, quiet=True)
    assert "Plug-in" in invoke("table", tmp_path / "a", "--name", 2).stdout
    assert [invoke("table", tmp_path / "a", "--name", k).stdout.split()[0] for k in (1, 2)] == [
        "First",
        "Mine",
    ]
    assert [
        path.read_text(encoding="utf-8") for path in tmp_path.glob("a/superseded/workflow-*")
    ] == [before]
    write(workflow, workflow.read_text(encoding="utf-8").replace("n = 50", "n = 70"))
    with pytest.raises(InputError, match="another dgp than when it ran"):
        matchboot.merge(tmp_path / "a", [tmp_path / "b"])


def test_recompute_replaces_the_rows_that_were_vouched_for(run, fixed, tmp_path):
    run(FIXED)
    write(fixed, fixed.read_text(encoding="utf-8").replace("1.0", "2.0"))
    run(FIXED, keep_stale=True)
    run(FIXED, recompute=True)
    assert set(matchboot.load(tmp_path / "out").variance) == {2}
    assert not matchboot.status(tmp_path / "out").notes


@pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")
@pytest.mark.parametrize("flag", ["table", "matches", "matched-data"])
def test_no_output_overwrites_the_data_under_any_name(tmp_path, monkeypatch, flag):
    monkeypatch.chdir(tmp_path), monkeypatch.setenv("HOME", str(tmp_path))
    data = write(tmp_path / "data.csv", DATA)
    os.link(data, "hard.csv"), (tmp_path / "soft.csv").symlink_to(data)
    options = {"outcome": "y", "treatment": "t", "covariates": "x", "estimator": "pairs"}
    result = matchboot.estimate("~/data.csv", **options)
    for name in ("data.csv", "~/data.csv", "hard.csv", "soft.csv"):
        done = invoke("estimate", "~/data.csv", "--covariates", "x", *COLUMNS, f"--{flag}", name)
        assert (done.exit_code, "would be overwritten" in done.stderr) == (2, True)
        with pytest.raises(InputError, match="would be overwritten"):
            (result.table if flag == "table" else result.matched_data)(name)
    assert data.read_text(encoding="utf-8") == DATA
    assert (
        invoke("estimate", data, "--covariates", "x", *COLUMNS, f"--{flag}", "~/o.csv").exit_code
        == 0
    )
    assert flag == "table" or mode(tmp_path / "o.csv") == 0o600


PLACEBO = PLAIN.replace(
    '"abadie-imbens"\nn = 50\nshare = 0.5',
    '"placebo"\ndata = "sample.csv"\noutcome = "y"\ncovariates = "x"\ntreated = 20',
)


def test_no_output_overwrites_a_studys_files_or_its_data(run, tmp_path):
    data, out = write(tmp_path / "sample.csv", DATA), tmp_path / "out"
    run(PLACEBO)
    (tmp_path / "link").symlink_to(out)
    before = (out / "summary.csv").read_bytes()
    for name in (
        out / "summary.csv",
        tmp_path / "link/summary.csv",
        out / "replications/t.csv",
        data,
    ):
        assert invoke("table", out, "--out", name).exit_code == 2
    assert invoke("replay", out, "--save", tmp_path).exit_code == 2
    assert ((out / "summary.csv").read_bytes(), data.read_text(encoding="utf-8")) == (before, DATA)
    assert invoke("table", out, "--out", out / "mine.csv").exit_code == 0


def test_nothing_is_written_through_a_link_out_of_the_folder(run, fixed, tmp_path):
    run(FIXED)
    out, outside = tmp_path / "out", tmp_path / "outside"
    outside.mkdir(), (out / "report").mkdir(), (out / "summary.csv").unlink()
    kept = write(outside / "kept.txt", "keep")
    for name in ("report/index.html", "summary.csv", "set-aside.txt"):
        (out / name).symlink_to(kept)
    for name in ("report/tables", "superseded"):
        (out / name).symlink_to(outside)
    write(fixed, fixed.read_text(encoding="utf-8").replace("1.0", "2.0"))
    run(FIXED, recompute=True)
    matchboot.report(out)
    assert ([*outside.iterdir()], kept.read_text(encoding="utf-8")) == ([kept], "keep")


def test_a_folder_that_holds_data_says_so_and_lets_only_its_owner_read_them(
    client, tmp_path, capsys
):
    frame, options = pd.read_csv(REFERENCE / "cases/terms.csv"), {"client": client, "quiet": True}

    def variance(fit):
        return frame.x.var()

    def constant(fit):
        return 1.0

    for method in (variance, constant):
        study = {"seed": 1, "replications": 2, "method": [{"name": method}]}
        study["dgp"] = [{"name": "abadie-imbens", "n": 50, "share": 0.5}]
        matchboot.run(study, folder := tmp_path / method.__name__, **options)
        holds = "holds your data: the whole of frame" in capsys.readouterr().err
        assert holds == (mode(folder / "study.json") == 0o600) == (method is variance)
    columns = {"outcome": "y", "treatment": "t", "covariates": "x", "estimator": "ipw"}
    matchboot.audit(
        frame, **columns, methods="plug-in", replications=2, out=tmp_path / "a", **options
    )
    (copy,) = tmp_path.glob("a/data-*")
    assert (mode(copy), f"holds your data: {copy.name}" in capsys.readouterr().err) == (0o600, True)


@pytest.mark.slow
def test_stored_paths_are_relative_and_a_folder_moved_alone_still_finds_its_files(
    run, fixed, client, tmp_path
):
    write(tmp_path / "sample.csv", DATA)
    run(PLACEBO.replace('"abadie-imbens"', '"fixed.py:fixed"'))
    matchboot.report(tmp_path / "out")
    files = [path for path in tmp_path.glob("out/**/*") if path.is_file() and mode(path) & 0o077]
    assert not [path for path in files if os.fsencode(tmp_path) in path.read_bytes()]
    (tmp_path / "far/away").mkdir(parents=True)
    moved = (tmp_path / "out").rename(tmp_path / "far/away/out")
    assert matchboot.run(moved, replications=5, client=client, quiet=True).complete.all()


def test_control_characters_are_printed_visibly(run, fixed, tmp_path):
    frame = pd.read_csv(REFERENCE / "cases/terms.csv").rename(columns={"x": "\x1b7x"})
    data = write(tmp_path / "d.csv", frame.assign(sex="\x1b7" + frame.sex).to_csv())
    fixed.rename(tmp_path / "\x1b7.py")
    run(FIXED.replace("fixed.py", r"\u001b7.py"))
    for arguments in (
        *(["estimate", data, *COLUMNS, "--covariates", name] for name in ("x", "sex", "\x1b7x")),
        ["summarize", tmp_path / "out"],
        ["replay", tmp_path / "out"],
    ):
        shown = invoke(*arguments).output
        assert ("\x1b" in shown, r"\x1b7" in shown) == (False, True)


def test_every_whole_number_of_a_dgp_has_a_bound(run):
    for name, dgp in built_ins("dgp").items():
        for key, field in dgp.model_fields.items():
            assert field.annotation is not int or any(hasattr(m, "le") for m in field.metadata), (
                name,
                key,
            )
    with pytest.raises(InputError, match="hospitals = 1000000000"):
        run(
            PLAIN.replace(
                '"abadie-imbens"\nn = 50\nshare = 0.5', '"hospitals"\nhospitals = 1000000000'
            )
        )


def test_a_dry_run_says_that_it_runs_the_users_code(fixed, tmp_path):
    shown = invoke(
        "run", write(tmp_path / "s.toml", FIXED), "--dry-run", "--out", tmp_path / "o"
    ).stdout
    assert "replications were run, with your code" in shown
    assert "runs your code" in " ".join(invoke("run", "--help").stdout.split())


def test_a_local_scheduler_takes_only_its_own_keys(client):
    protocol, _, place = client.scheduler.address.partition("://")
    assert (protocol, place.partition(":")[0]) == ("tls", "127.0.0.1")
    for address, keys in (
        (f"tcp://{place}", None),
        (f"tls://{place}", distributed.Security.temporary()),
    ):
        with pytest.raises((OSError, distributed.comm.core.FatalCommClosedError)):
            distributed.Client(address, security=keys, timeout=1, set_as_default=False)


MINE = """
import warnings
import numpy as np
from matchboot import Sample

def trial(rng, n):
    treated, effects = rng.random(n) < 0.5, rng.normal(0, 1.7, n)
    outcome = effects * treated + rng.normal(size=n)
    return Sample(outcome, treated, rng.random(n), 0, effects=effects)

def mapped(rng, n):
    sample = trial(rng, n)
    sample.truth = dict(att=0, atc=0, ate=0)
    return sample

def own_seed(rng, n):
    return trial(np.random.default_rng(7), n)

def means(sample, estimand: str = "att"):
    y, w = sample.outcome, sample.treatment
    if y[0] > 1:
        warnings.warn("the fit did not converge")
    return y[w].mean() - y[~w].mean()

def for_sample(sample, target: str = "sample"):
    return 1 / sample.n_treated + 1 / sample.n_control
"""
OWN = """
seed = 1
replications = 100
[[dgp]]
name = "mine.py:trial"
n = 50
[[estimator]]
name = "mine.py:means"
[[method]]
name = "mine.py:for_sample"
"""


@pytest.fixture
def mine(tmp_path):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Warned:")
        yield write(tmp_path / "mine.py", MINE)


def test_warnings_stay_with_their_rows(run, mine, tmp_path):
    out = tmp_path / "out"
    with pytest.warns(MatchbootWarning, match=r"Warned: \d+ rows in 1 cell.*did not converge"):
        (count,) = run(OWN, chunk_size=30).warnings
    rows = matchboot.load(out, columns=["replication", "warning"]).dropna()
    assert (len(rows), set(rows.warning)) == (count, {"the fit did not converge"})
    for replication in range(12):
        warns = matchboot.replay(out, replication).sample.y[0] > 1
        assert warns == (replication in set(rows.replication))
    assert matchboot.replay(out).replication == rows.replication.min()
    assert f"Warned: {count} rows" in invoke("summarize", out).stdout
    assert list(matchboot.report(out).tables["warnings"]["count"]) == [count]


def test_one_sample_again_and_again_gets_a_warning_and_no_verdict(run, mine, tmp_path):
    with pytest.warns(MatchbootWarning, match=r"mine\.py:own_seed drew the same sample.* rng"):
        summary = run(
            OWN.replace('"mine.py:trial"', '["mine.py:own_seed", "mine.py:trial"]'), chunk_size=30
        )
    assert list(summary.same_sample) == [True, False]
    with pytest.warns(MatchbootWarning, match="same sample"):
        run(OWN.replace(":trial", ":own_seed"), "alone", chunk_size=30)
    with pytest.warns(MatchbootWarning, match="same sample"):
        page = matchboot.report(tmp_path / "alone").path.read_text(encoding="utf-8")
    assert "drew the same sample" in page
    assert "somewhere" not in page


def test_a_method_may_aim_at_the_samples_effect(run, mine):
    summary = run(OWN + 'target = ["sample", "population"]', replications=600).set_index("target")
    assert summary.coverage_95["sample"] == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / 600))
    assert summary.coverage_95["population"] < 0.85


def test_several_estimands_need_a_map_of_truths_and_share_one_column(run, mine, tmp_path):
    text = OWN.replace(
        '"mine.py:means"', '["regression", "mine.py:means"]\nestimand = ["att", "ate"]'
    )
    with pytest.raises(InputError, match=r'effects differ.*truth=\{"ate": \.\.\., "att"'):
        run(text)
    summary = run(text.replace(":trial", ":mapped"), replications=3)
    assert list(summary.estimand) == ["att", "ate"] * 2
    table = matchboot.table(
        tmp_path / "out", rows="estimator", where={"estimand": "ate"}, measures="bias"
    )
    assert len(table) == 2


def test_a_table_that_two_parts_share_is_kept_once_though_it_is_renamed():
    first = {"name": "a", "measures": "bias"}
    shared = {"name": "a", "measures": "rmse"}
    tables = merge_plans._joint_tables([{"table": [table]} for table in (first, shared, shared)])
    assert tables == [first, shared | {"name": "a-2"}]
