"""Named clusters and the limits of a QOS, on cluster/slurm-nodes with ACCOUNTING=1."""

import os
import subprocess
from pathlib import Path

import pytest

import matchboot
from matchboot.execution.clusters.slurm import reasons
from sandbox import ONE_JOB, PROFILE, all_jobs, is_idle, on_disk, staff
from support import assert_same_rows, command, invoke, partitions, wait_until

pytestmark = [pytest.mark.slurm, pytest.mark.slow]


def asking(*directives):
    return f"{PROFILE}job_extra_directives = {list(directives)}\n"


def queued(*options):
    listed = subprocess.check_output(["squeue", "-h", "-o", "%A", *options], text=True)
    return [word for word in listed.split() if word.isdigit()]


@pytest.fixture
def elsewhere(cluster, monkeypatch):
    """Log in to the cluster that has no nodes."""
    monkeypatch.setenv("SLURM_CONF", str(Path(os.environ["SLURM_CONF"]).with_name("near.conf")))


@pytest.mark.usefixtures("elsewhere")
@pytest.mark.parametrize("how", ["directive", "variable"])
def test_jobs_on_a_named_cluster_are_seen_and_cancelled(cluster, tmp_path, monkeypatch, how):
    named = asking("--begin=now+3600", "--clusters=sandbox")
    with monkeypatch.context() as patch:
        if how == "variable":
            patch.setenv("SLURM_CLUSTERS", "sandbox")
        profile = named if how == "directive" else asking("--begin=now+3600")
        done = command(*cluster("submit", profile=profile))
    assert done.returncode == 0, done.stderr
    assert (len(queued()), len(queued("--clusters=sandbox"))) == (0, 1)
    assert matchboot.status(tmp_path / "out").state == "running"
    assert "already serves" in command(*cluster("submit", profile=named)).stderr
    assert matchboot.cancel(tmp_path / "out")
    assert not queued("--clusters=sandbox")


@pytest.mark.usefixtures("elsewhere")
@pytest.mark.parametrize("verb", ["run", "submit"])
def test_a_study_runs_on_a_named_cluster(cluster, tmp_path, verb):
    done = command(*cluster(verb, profile=asking("--clusters=sandbox")))
    assert done.returncode == 0, done.stderr
    wait_until(lambda: is_idle(tmp_path))
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


@pytest.mark.parametrize("verb", ["run", "submit"])
@pytest.mark.parametrize(
    ("qos", "said"),
    [
        ("brief", "QOSMaxWallDurationPerJobLimit. Lower walltime"),
        ("wide", "QOSMinCpuNotSatisfied. The queue wants more"),
        ("unknown", "Invalid qos specification"),
    ],
)
def test_a_qos_that_would_never_start_the_job_is_named(cluster, verb, qos, said):
    done = command(*cluster(verb, profile=asking(f"--qos={qos}")))
    assert (done.returncode, said in done.stderr) == (2, True), done.stderr


def test_a_qos_that_allows_fewer_jobs_than_the_profile_only_slows_the_run(cluster, tmp_path):
    done = command(*cluster(profile=asking("--qos=single")))
    assert (done.returncode, "QOSMaxSubmitJobPerUserLimit" in done.stderr) == (0, True), done.stderr
    assert len(all_jobs(tmp_path, "worker")) == 1
    assert_same_rows(tmp_path / "whole", tmp_path / "out")


def test_a_job_that_alone_exceeds_the_users_limit_ends_the_run(cluster, monkeypatch):
    monkeypatch.setattr(reasons, "_SCHEDULING_PASS_SECONDS", 3)
    result = invoke(*cluster(profile=asking("--qos=narrow") + "job_cpu = 4"))
    said = "QOSMaxCpuPerUserLimit. One job alone exceeds"
    assert (result.exit_code, said in result.stderr) == (2, True), result.stderr
    result = invoke(*cluster(profile=asking("--qos=narrow") + "job_cpu = 2"))  # one of two fits
    assert result.exit_code == 0, result.stderr


@pytest.mark.usefixtures("elsewhere")
def test_a_job_that_a_federation_moves_is_judged_by_its_sibling(cluster, tmp_path):
    def revoked():
        return queued("--all", "--states=REVOKED", "--local")

    staff("federate")
    try:
        profile = ONE_JOB.replace('queue = "debug"', "")
        done = command(*cluster("submit", pause=0.3, profile=profile))
        assert done.returncode == 0, done.stderr
        wait_until(lambda: partitions(on_disk(tmp_path / "out")))
        assert len(revoked()) == 2
        assert "already serves" in command(*cluster("submit", profile=profile)).stderr
        assert len(all_jobs(tmp_path, "worker")) == 1
        assert matchboot.cancel(tmp_path / "out")
        assert not queued("--clusters=sandbox")
    finally:
        staff("defederate")
