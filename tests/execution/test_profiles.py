"""Profiles, job scripts, and SLURM's words. None of this needs a cluster."""

import ctypes
import math
import re
import subprocess
from pathlib import Path

import dask
import pytest

from matchboot.execution.clusters.slurm import cluster_names, walltime
from matchboot.execution.clusters.slurm.commands import SlurmError, call
from matchboot.execution.clusters.slurm.profile import read_profile
from matchboot.execution.clusters.slurm.reasons import obstacle
from matchboot.execution.clusters.slurm.scripts import driver_script, worker_script
from matchboot.store.folder import Folder
from sandbox import PROFILE
from support import ROOT, invoke, require, write


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("5", 300),
        ("5:07", 307),
        ("1:02:03", 3723),
        ("2-3", 183_600),
        ("1-0:30", 88_200),
        ("UNLIMITED", math.inf),
    ],
)
def test_times_are_read_as_slurm_reads_them(text, seconds):
    assert walltime.seconds_of(text) == seconds


@pytest.mark.parametrize(
    "path", sorted((ROOT / "cluster").glob("*.toml")), ids=lambda path: path.name
)
def test_the_example_profiles_are_valid(path):
    assert read_profile(path).driver.cores == 1


@pytest.mark.parametrize(
    ("old", "new", "fragment"),
    [
        ("walltime", "waltime", "Did you mean 'walltime'"),
        ('"00:30:00"', '"half an hour"', '"01:30:00"'),
        ('"00:30:00"', "00:30:00", "in quotes"),
        ('"1GB"', '"100MB"', "400 MB"),
        ('"debug"', '"debug\\nrm x"', "no spaces"),
        ("jobs = 2", "jobs = 0", "jobs = 0"),
        ("jobs = 2", 'job_extra_directives = ["--hold -Jmine"]', "give job_name"),
        ("jobs = 2", 'job_extra_directives = ["--job-name=mine"]', "give job_name"),
        ("jobs = 2", 'job_directives_skip = ["-J"]', "give job_name"),
        ("[slurm]", "[slrum]", "Did you mean 'slurm'"),
    ],
)
def test_a_bad_profile_is_refused(tmp_path, old, new, fragment):
    result = invoke(
        "run",
        "quickstart",
        "--out",
        tmp_path / "out",
        "--cluster",
        write(tmp_path / "p.toml", PROFILE.replace(old, new)),
    )
    assert (result.exit_code, "p.toml" in result.stderr, fragment in result.stderr) == (
        2,
        True,
        True,
    ), result.stderr


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("$SCRATCH/${USER}_x/${NONE:-/tmp/$USER}", "/a b/me_x//tmp/me"),
        *((text, text) for text in ("$(touch x)", "`touch x`", '\\"; touch x; "', "it's 100%s *")),
        ("${NONE:-$(touch x)}", "${NONE:-$(touch x)}"),
    ],
)
def test_only_variables_are_live_in_local_directory(tmp_path, text, expected):
    (python := write(tmp_path / "python", '#!/bin/sh\nprintf "%s\\n" "$@"')).chmod(0o755)
    profile = read_profile(write(tmp_path / "p.toml", f"{PROFILE}python = '{python}'"))
    profile = profile._replace(workers=profile.workers.model_copy(update={"local_directory": text}))
    script = worker_script(profile, Folder(tmp_path))
    variables = {"SCRATCH": "/a b", "USER": "me", "PATH": "/usr/bin:/bin"}
    words = subprocess.check_output(["bash", "-c", script], env=variables, cwd=tmp_path, text=True)
    assert f"\n--local-directory\n{expected}\n" in words
    assert not (tmp_path / "x").exists()


@pytest.mark.parametrize(
    ("line", "clusters"),
    [("--clusters=a,b", ["a", "b"]), ("-M a", ["a"]), ("--hold -Ma", ["a"]), ("--mem=1G", ["-"])],
)
def test_the_clusters_of_a_script(line, clusters):
    assert cluster_names.clusters_of(f"#!/bin/sh\n#SBATCH {line}\ngrep -M x") == clusters


def slurms_words(function, codes):
    """Ask the installed SLURM's own library."""
    library = next(Path("/usr/lib").glob("*/slurm-wlm/libslurmfull.so"), None)
    require(library, "SLURM is not installed")
    words = getattr(ctypes.CDLL(library), function)
    words.restype = ctypes.c_char_p
    return {code: words(code).decode() for code in codes}


def test_every_pending_reason_of_slurm_is_judged():
    reasons = set(slurms_words("slurm_job_reason_string", range(300)).values())
    hopeless = {r for r in reasons if obstacle(r) and obstacle(r).grace < math.inf}
    of_the_job = {r for r in reasons if re.search("PerJob|PerNode|QOSMin|NotAllowed|Never|Held", r)}
    of_the_moment = {r for r in reasons if re.search("Grp|PerUser|PerAccount|JobsLimit|Down", r)}
    assert len(of_the_job) > 60
    assert of_the_job <= hopeless
    assert not hopeless & {
        *of_the_moment,
        "None",
        "Priority",
        "Resources",
        "BeginTime",
        "Dependency",
    }
    assert all(obstacle(reason).grace > 30 for reason in ("InvalidAccount", "InvalidQOS"))


def test_slurms_errors_of_communication_pass_and_those_of_a_request_last():
    passing = [*range(1000, 1005), *range(1800, 1804), 5004, 5005, 7000]
    lasting = [*range(2000, 2007), 2014, 2044]
    texts = slurms_words("slurm_strerror", passing + lasting)
    assert [code for code, text in texts.items() if SlurmError(text).is_transient] == passing
    assert not SlurmError("Temporary disk specification can not be satisfied").is_transient


def test_a_jobqueue_yaml_changes_no_script(tmp_path):
    profile, folder = read_profile(write(tmp_path / "p.toml", "[slurm]")), Folder(tmp_path)
    scripts = worker_script(profile, folder), driver_script(profile, folder)
    site = {"queue": "q", "account": "a", "job-cpu": 36, "job-mem": "180G", "interface": "ib0"}
    site |= {"log-directory": str(tmp_path / "logs"), "job-extra": ["--exclusive"]}
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in site.items()}):
        assert (worker_script(profile, folder), driver_script(profile, folder)) == scripts
    assert not (tmp_path / "logs").exists()


@pytest.mark.parametrize(
    ("reason", "is_alone", "ends_the_run", "remedy"),
    [
        ("Reservation night was deleted", False, True, "--reservation"),
        ("Reservation night is invalid", False, True, "--reservation"),
        ("ReservationInvalid", False, True, "--reservation"),
        ("Job's QOS not permitted to use this partition (a allows b not c)", False, True, "--qos"),
        ("uid 7 not in a group permitted to use this partition", False, True, "account"),
        ("QOSMaxMemoryPerUser", True, True, "alone exceeds"),
        ("QOSMaxNodePerUserLimit", False, False, "lower cores"),
        ("MaxCpuPerAccount", True, False, "lower cores"),
        ("QOSGrpCpuLimit", True, False, "lower cores"),
    ],
)
def test_descriptions_and_shared_limits_have_a_remedy(reason, is_alone, ends_the_run, remedy):
    found = obstacle(reason, is_alone=is_alone)
    assert (found.grace < math.inf, remedy in found.remedy) == (ends_the_run, True)


def test_what_slurm_needs_to_authenticate_reaches_its_commands(monkeypatch):
    for name in ("SLURM_SACK_SOCKET", "SLURM_SACK_KEY", "SLURM_MEM_PER_CPU", "SBATCH_QOS"):
        monkeypatch.setenv(name, "given")
    passed = re.findall(r"(\w+)=given", call(["env"]))
    assert sorted(passed) == ["SLURM_SACK_KEY", "SLURM_SACK_SOCKET"]
