"""What is asked of sbatch for a job array. None of this needs a cluster."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

import matchboot
from matchboot.execution.clusters.slurm import commands, queue, sbatch
from matchboot.execution.clusters.slurm.arrays import tasks_for
from matchboot.execution.clusters.slurm.commands import SlurmError
from matchboot.store.shards import as_ranges
from sandbox import PROFILE
from support import SMALL, write


def test_a_list_of_shards_that_fits_is_left_alone():
    every_other = list(range(1, 1001, 2))
    assert tasks_for(every_other) == every_other
    assert tasks_for([7]) == [7]


@given(st.randoms(use_true_random=True), st.integers(1, 10_000))
def test_any_list_of_shards_is_made_to_fit(generator, count):
    shards = sorted(generator.sample(range(1, 10_001), count))
    tasks = tasks_for(shards)
    assert len(as_ranges(tasks)) <= 4096
    assert set(shards) <= set(tasks)
    assert (tasks[0], tasks[-1]) == (shards[0], shards[-1])


def test_few_finished_shards_are_added_to_a_long_list():
    every_other = list(range(1, 2000, 2))  # 4,444 characters
    assert len(tasks_for(every_other)) == 1000 + 102


class TwoClusters:
    """Stands in for two clusters that can both run jobs, which the sandbox does not have.

    Given the choice, it sends an array to the first cluster and any other job to the last.
    """

    def __init__(self, *, loses_first_reply):
        self.loses_reply = loses_first_reply
        self.jobs = []

    def call(self, command, script=""):
        named = re.findall(r"--clusters=(\S+)", f"{script} {' '.join(command)}")
        clusters = named[-1].split(",") if named else []
        if command[0] == "squeue":
            return "\n".join(line for cluster, line in self.jobs if cluster in clusters)
        if "--test-only" in command:
            return ""
        is_array = any(word.startswith("--array") for word in command)
        cluster = clusters[0] if is_array else clusters[-1]
        number = 100 + len(self.jobs)
        name = re.search(r"-J (\S+)", script)[1]
        self.jobs.append((cluster, f"{number}|{number}|PENDING|{name}|Priority"))
        if self.loses_reply:
            self.loses_reply = False
            raise SlurmError("sbatch: Socket timed out on send/recv operation")
        return f"{number};{cluster}"


@pytest.mark.parametrize("loses_first_reply", [False, True])
def test_the_collector_goes_to_the_cluster_that_took_the_array(
    tmp_path, monkeypatch, loses_first_reply
):
    site = TwoClusters(loses_first_reply=loses_first_reply)
    monkeypatch.setattr(queue, "call", site.call)
    monkeypatch.setattr(sbatch, "call", site.call)
    monkeypatch.setattr(commands.Outage, "pause", lambda _: 0)
    monkeypatch.delenv("SLURM_CLUSTERS", raising=False)
    text = PROFILE + 'job_extra_directives = ["--clusters=north,south"]'
    profile = write(tmp_path / "profile.toml", text)
    workflow = write(tmp_path / "study.toml", SMALL)
    submission = matchboot.submit(workflow, tmp_path / "out", cluster=profile, array=8)
    assert (submission.array, submission.job) == ("100", "101")
    assert [cluster for cluster, _ in site.jobs] == ["north", "north"]
