"""An R file gives the numbers that it gives in plain R, whatever else the study holds."""

import contextlib
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import matchboot
from matchboot import InputError, Sample
from matchboot.store.folder import Folder
from matchboot.study.usercode.r.process import chosen_rscript, random_seed
from matchboot.study.usercode.r.sources import sources_on_disk
from support import (
    REFERENCE,
    apply,
    assert_same_rows,
    fit,
    require,
    require_r,
    start,
    stored_rows,
    wait_until,
    write,
)

CASES = REFERENCE / "cases" / "r"
ORDINARY_FILES = sorted([*CASES.glob("ordinary/*.R"), *CASES.glob("ordinary/*/profiled.R")])
STUDY = 'seed = 1\nreplications = 4\n[[dgp]]\nname = "linear"\nn = 60\n[[estimator]]\nname = '
SUM_CONTRASTS = 'options(contrasts = c("contr.sum", "contr.poly"))\n'
BY_LM = "f <- function(sample) coef(lm(sample$outcome ~ factor(sample$treatment)))[[2]]\n"
IN_PLAIN_R = """
source("{file}")
base::eval(envir = new.env(parent = baseenv()), quote({{
  data <- utils::read.csv("{data}", fileEncoding = "UTF-8")
  sample <- list(outcome = data$y, treatment = data$t == 1, covariates = cbind(x = data$x))
  state <- scan("{seed}", integer(), quiet = TRUE)[-1]
  set.seed(1)
  if (RNGkind()[1] == "L'Ecuyer-CMRG") state <- abs(state[2:7])
  assign(".Random.seed", c(globalenv()$.Random.seed[1], state), globalenv())
  cat(sprintf("%a", as.double(unlist(globalenv()$f(sample)))))
}}))
"""


@pytest.fixture(autouse=True)
def _r_with_no_chosen_profile(monkeypatch):
    require_r()
    monkeypatch.delenv("R_PROFILE_USER", raising=False)


def data_as_sample():
    y, t, x = np.loadtxt(CASES / "data.csv", delimiter=",", skiprows=1, usecols=(0, 1, 2)).T
    return Sample(y, t, x, names=("x",))


def require_packages(code):
    for package in {"mice", "broom"} & set(re.findall(r"\w+", code)):
        check = [chosen_rscript(), "-e", f"quit(status = system.file(package = '{package}') == '')"]
        require(subprocess.run(check, check=False).returncode == 0, f"R has no {package}")


def estimates(folder, estimator):
    return stored_rows(folder).query(f"estimator == '{estimator}'").estimate.to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("file", ORDINARY_FILES, ids=lambda file: file.stem)
def test_an_ordinary_file_gives_the_numbers_of_plain_r(file, tmp_path):
    require_packages(file.read_text(encoding="utf-8"))
    np.savetxt(tmp_path / "seed.txt", random_seed(np.random.default_rng(0)), fmt="%d")
    script = IN_PLAIN_R.format(
        file=file.name,
        data=(CASES / "data.csv").as_posix(),
        seed=(tmp_path / "seed.txt").as_posix(),
    )
    command = [chosen_rscript(), write(tmp_path / "plain.R", script)]
    printed = subprocess.run(
        command, cwd=file.parent, stdout=subprocess.PIPE, text=True, check=True
    )
    expected = [float.fromhex(word) for word in printed.stdout.split() if "0x" in word]

    for _ in range(2):  # the first call must leave nothing behind
        fitted = fit(data_as_sample(), f"{file}:f")
        numbers = [fitted.estimate, fitted.se, *(fitted.__details__() or {}).values()]
        if file.stem == "s3_method":
            numbers += apply(fitted, "plug-in").intervals[0.95]
        assert [number for number in numbers if number is not None] == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "expected"),
    [("own_imputer", 0.428848), ("exported", 0.394917), ("logged", 0.394917)],
)
def test_packages_find_the_files_functions(function, expected):
    require_packages("mice")
    fitted = fit(data_as_sample(), f"{CASES / 'mine.R'}:{function}")
    assert fitted.estimate == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_forked_draws_replay_and_differ_between_replications(run, tmp_path):
    shutil.copy(CASES / "mine.R", tmp_path)
    run(STUDY + '"mine.R:forked"\n[[method]]\nname = "plug-in"')
    assert stored_rows(tmp_path / "out").variance.nunique() == 4
    assert set(matchboot.replay(tmp_path / "out", 1).rows.stored) == {"same"}


@pytest.mark.parametrize("kind", ["L'Ecuyer-CMRG", "Knuth-TAOCP-2002", "Wichmann-Hill"])
def test_the_files_generator_is_the_one_that_is_seeded(tmp_path, kind):
    code = f'RNGkind("{kind}")\nf <- function() runif(1) + (RNGkind()[1] == "{kind}")'
    name = f"{write(tmp_path / 'one.R', code)}:f"
    first, second, third = (fit(data_as_sample(), name, seed).estimate for seed in (1, 2, 1))
    assert 1 < first == third != second


@pytest.mark.slow
def test_one_files_options_do_not_reach_another(run, tmp_path):
    write(tmp_path / "first.R", BY_LM)
    write(tmp_path / "second.R", SUM_CONTRASTS + BY_LM)
    run(STUDY + '"first.R:f"', "alone")
    run(STUDY + '["second.R:f", "first.R:f"]', "both")
    alone = estimates(tmp_path / "alone", "first.R:f")
    assert estimates(tmp_path / "both", "first.R:f").tolist() == alone.tolist()
    assert estimates(tmp_path / "both", "second.R:f") == pytest.approx(-alone / 2)


def test_a_file_has_one_process_and_a_method_may_reestimate_in_another(tmp_path):
    code = """
    f <- function() Sys.getpid()
    other <- function(fit) { closeAllConnections(); abs(fit$reestimate(1:9) - Sys.getpid()) }
    """
    first = write(tmp_path / "first.R", code)
    second = write(tmp_path / "second.R", code)
    fitted = fit(Sample(np.arange(20), np.arange(20) % 2, np.arange(20)), f"{first}:f")
    assert apply(fitted, f"{first}:other").variance == 0
    assert apply(fitted, f"{second}:other").variance > 0


@pytest.mark.slow
def test_the_profile_is_the_workflows_and_counts_as_code(run, tmp_path, monkeypatch):
    home = tmp_path / "home"
    home.mkdir()
    (tmp_path / "code").mkdir()
    file = write(tmp_path / "code/one.R", 'f <- function() getOption("shift", 0)')
    write(tmp_path / "code/.Rprofile", "options(shift = -1)")
    monkeypatch.chdir(tmp_path / "code")
    monkeypatch.setenv("HOME", str(home))

    def check_run(expected):
        run(STUDY + '"code/one.R:f"', recompute=True)
        assert set(stored_rows(tmp_path / "out").estimate) == {expected}
        stored = Folder(tmp_path / "out").read_plan().code["code/one.R"]
        assert list(sources_on_disk(file, stored, tmp_path).items()) == list(stored.items())
        return stored

    def check_edit(path, text, expected):
        write(path, text)
        with pytest.raises(InputError, match=r"one\.R"):
            run(STUDY + '"code/one.R:f"')
        check_run(expected)

    assert check_run(0) == {str(file): file.read_text(encoding="utf-8")}
    check_edit(home / ".Rprofile", "options(shift = 1)", 1)
    write(tmp_path / "settings.R", "options(shift = 2)")
    check_edit(tmp_path / ".Rprofile", 'source("settings.R")', 2)
    check_edit(tmp_path / "settings.R", "options(shift = 3)", 3)
    monkeypatch.setenv("R_PROFILE_USER", "chosen.R")
    check_edit(tmp_path / "chosen.R", "options(shift = 4)", 4)


@pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")
def test_estimate_starts_r_in_the_files_folder(tmp_path, monkeypatch):
    (tmp_path / "project").mkdir()
    write(tmp_path / "project/.Rprofile", SUM_CONTRASTS)
    write(tmp_path / "project/one.R", BY_LM)
    write(tmp_path / ".Rprofile", "stop('the wrong profile')")
    roles = {"outcome": "y", "treatment": "w", "covariates": "x", "methods": "efron(resamples=9)"}
    for folder, name in ((tmp_path, "project/one.R:f"), (tmp_path / "project", "one.R:f")):
        monkeypatch.chdir(folder)
        result = matchboot.estimate(CASES / "small.csv", estimator=name, **roles)
        assert result.estimate == pytest.approx(-0.578, abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")
def test_an_audit_and_its_rerun_start_r_in_the_files_folder(tmp_path, client):
    write(tmp_path / ".Rprofile", "shift <- 5")
    write(tmp_path / "more.txt", "2")
    code = 'f <- function() c(shift + scan("more.txt", quiet = TRUE), 1)'
    name = f"{write(tmp_path / 'one.R', code)}:f"
    roles = {"outcome": "y", "treatment": "t", "covariates": "x", "methods": "plug-in"}
    options = {"client": client, "quiet": True}
    out = tmp_path / "out"
    matchboot.audit(CASES / "data.csv", estimator=name, out=out, replications=2, **roles, **options)
    matchboot.run(out, replications=3, **options)
    assert set(stored_rows(out).estimate) == {7}


@pytest.mark.slow
def test_a_worker_that_cannot_see_the_folder_gets_the_same_profile(run, tmp_path, tmp_path_factory):
    require(shutil.which("unshare") and os.geteuid() == 0, "a mount namespace needs root")
    write(tmp_path / ".Rprofile", 'if (file.exists("settings.R")) source("settings.R")')
    write(tmp_path / "settings.R", SUM_CONTRASTS)
    write(tmp_path / "helpers.R", BY_LM)
    write(tmp_path / "one.R", f'source("{tmp_path}/helpers.R")')
    run(STUDY + '"one.R:f"', "near")

    hide = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', tmp_path]
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster) as client:
        worker_command = [sys.executable, "-m", "distributed.cli.dask_worker"]
        worker_command += [cluster.scheduler_address, "--host=127.0.0.1", "--nthreads=1"]
        worker_command += ["--no-nanny", "--no-dashboard"]
        worker = subprocess.Popen([*hide, *worker_command], cwd=tmp_path_factory.mktemp("worker"))
        try:
            client.wait_for_workers(1, timeout=60)
            matchboot.run(tmp_path / "study.toml", tmp_path / "far", client=client, quiet=True)
        finally:
            worker.kill()
            worker.wait()
    assert_same_rows(tmp_path / "near", tmp_path / "far")


def is_running(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.slow
@pytest.mark.parametrize(
    "code",
    [
        "f <- function() hang()",
        "hang()",
        "f <- function() parallel::mclapply(1:2, function(i) if (i == 1) hang(), mc.cores = 2)",
        "f <- function() parallel::clusterCall(parallel::makeCluster(1), hang)",
    ],
    ids=["busy", "loading", "fork", "cluster"],
)
def test_no_r_outlives_a_killed_parent(tmp_path, code):
    hang = 'hang <- function() { cat(Sys.getpid(), tempdir(), file = "note"); repeat {} }\n'
    name = f"{write(tmp_path / 'one.R', hang + code)}:f"
    roles = ("--outcome", "y", "--treatment", "w", "--covariates", "x")
    parent = start("estimate", CASES / "small.csv", *roles, "--estimator", name)
    note = tmp_path / "note"
    wait_until(lambda: note.exists() and note.read_text(encoding="utf-8"))
    process_id, temporary_folder = note.read_text(encoding="utf-8").split(" ", 1)
    r_process = psutil.Process(int(process_id))
    parent.kill()
    try:
        wait_until(lambda: not is_running(r_process), 10)
    finally:
        if is_running(r_process):
            r_process.kill()
        parent.communicate()
    wait_until(lambda: not os.path.lexists(temporary_folder), 10)
