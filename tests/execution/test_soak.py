"""One submitted study under a seeded hail of faults, on the hosts of cluster/slurm-nodes.

SOAK_FAULTS and SOAK_SEED choose the length and the draws. Every kind of fault comes at least once.
The first half meets a job array, and the second a driver with its workers.
"""

import contextlib
import os
import random
import re
import shlex
import shutil
import subprocess
import time
from collections import Counter

import psutil
import pytest

import matchboot
from sandbox import PROFILE, all_jobs, driver_logs, is_idle, jobs, on_disk, require_sandbox, staff
from support import (
    COMMAND,
    PATIENCE,
    SMALL,
    assert_same_rows,
    command,
    partitions,
    wait_until,
    write,
)

pytestmark = [pytest.mark.slurm, pytest.mark.slow, pytest.mark.long]
FAULTS, SEED = int(os.getenv("SOAK_FAULTS", 16)), int(os.getenv("SOAK_SEED", 1))
METHOD = """
import os, time
def method(rng):
    time.sleep(0 if os.path.exists(os.environ["HURRY"]) else 0.3)
    return rng.random()
"""
# A driver may end because it was cancelled, or because another has the folder, and the job that
# collects shards because some are unfinished. Nothing else.
EXPECTED_ERRORS = (
    r"Another run is using|taken over by another run|these are unfinished|as it started"
)
OURS = r"matchboot (drive|run --shard)"


def processes(pattern):
    """This user's, on all hosts. The sandbox has its own space of processes, and no others."""
    mine = (
        p for p in psutil.process_iter(["cmdline", "uids"]) if p.info["uids"].real == os.getuid()
    )
    return [p for p in mine if re.search(pattern, " ".join(p.info["cmdline"] or ()))]


class Faults:
    """Each method stages one fault, and returns whether it found something to hit."""

    def __init__(self, tmp_path, submit):
        self.rng, self.home, self.submit = random.Random(SEED), tmp_path, submit
        self.out, self.cut, self._seen = on_disk(tmp_path / "out"), {}, None

    def _kill(self, pattern, spared=()):
        if not (found := [one for one in processes(pattern) if one not in spared]):
            return False
        with contextlib.suppress(psutil.NoSuchProcess):
            self.rng.choice(found).kill()
            return True
        return False

    def kill_worker(self):
        with contextlib.suppress(psutil.NoSuchProcess):  # a shard's children are not its workers
            servers = [one for shard in processes(OURS) for one in shard.children()]
            return self._kill(r"spawn_main|forkserver|dask_worker", servers)
        return False

    def kill_users_code(self):
        """At most once for each task, since a stage that dies twice in a row counts as a crash."""
        seen = len(partitions(self.out))
        if seen == self._seen or not self._kill(r"execution\.worker\.child"):
            return False
        self._seen = seen
        return True

    def cancel_worker(self):
        running = jobs(self.home, "worker") + jobs(self.home, "shard")
        return bool(running) and not subprocess.call(["scancel", self.rng.choice(running)])

    def kill_driver(self):
        return self._kill(OURS)

    def cancel_driver(self):
        running = jobs(self.home, "driver") or jobs(self.home, "shard")
        return bool(running) and not subprocess.call(["scancel", *running])

    def cut_node(self):
        """For a moment, or for long enough that SLURM gives the node up."""
        if self.cut:
            return False
        staff("cut", node := self.rng.choice(["node2", "node3"]))
        self.cut[node] = time.monotonic() + self.rng.choice([4, 10, 50])
        return True

    def restart_controller(self):
        staff("stop")
        time.sleep(self.rng.uniform(0, 6))
        staff("start")
        return True

    def freeze_controller(self):
        staff("freeze")
        time.sleep(self.rng.uniform(2, 12))
        staff("thaw")
        return True

    def submit_from_a_node(self):
        line = shlex.join(map(str, [*COMMAND, *self.submit]))
        return not subprocess.call(
            ["sbatch", "-Q", "-o", self.home / "second-%j.log", "--wrap", line]
        )

    def damage_file(self):
        if not (files := partitions(self.out)):
            return False
        content = bytearray((file := self.rng.choice(files)).read_bytes())
        place = self.rng.randrange(len(content) or 1)
        content[place : place + 1] = self.rng.choice(
            [b"", bytes([~content[place] & 255]) if content else b""]
        )
        file.write_bytes(content)
        return True

    def copy_file(self):
        """From the other folder: to its own place, another design's, or a nested one."""
        file = self.rng.choice(partitions(self.home / "whole"))
        designs = [path.name for path in file.parents[1].iterdir()]
        place = self.out / "replications" / self.rng.choice([file.parent.name, *designs, "copy"])
        place.mkdir(exist_ok=True)
        return bool(shutil.copy(file, place))

    def mend(self, *, everything=False):
        """Put nodes back when due. If no driver is left to run, submit again, as a user would."""
        for node in [
            node for node, due in self.cut.items() if everything or due < time.monotonic()
        ]:
            staff("join", node)
            del self.cut[node]
        staff("resume")  # SLURM drains a node that comes back with a copy of its next job
        own = [*all_jobs(self.home, "driver"), *all_jobs(self.home, "shard")]
        if not any(
            job.state in ("RUNNING", "PENDING") and not re.search("held|Dependency", job.reason)
            for job in own
        ):
            assert "Traceback" not in command(*self.submit).stderr


WEIGHTS = {"kill_worker": 8, "kill_users_code": 3, "cancel_worker": 6, "kill_driver": 1}
WEIGHTS |= {"cancel_driver": 1, "cut_node": 2, "restart_controller": 2, "freeze_controller": 1}
WEIGHTS |= {"submit_from_a_node": 3, "damage_file": 6, "copy_file": 6}


def test_the_rows_are_those_of_an_undisturbed_run(tmp_path, monkeypatch):
    require_sandbox(tmp_path)
    write(tmp_path / "slow.py", METHOD)
    study = write(tmp_path / "study.toml", SMALL + '[[method]]\nname = "slow.py:method"')
    # The method sleeps while the faults compute, so on a slow machine it must not run out first.
    options = [study, "--replications", 2000 + 50 * FAULTS, "--out"]
    monkeypatch.setenv("HURRY", str(hurry := write(on_disk(tmp_path / "hurry"), "")))
    assert command("run", *options, tmp_path / "whole", "--chunk-size", 97).returncode == 0
    hurry.unlink()
    profile = write(tmp_path / "profile.toml", PROFILE.replace("jobs = 2", "jobs = 3"))
    faults = Faults(tmp_path, ["submit", *options, tmp_path / "out", "--cluster", profile])
    kinds = [*WEIGHTS, *faults.rng.choices([*WEIGHTS], WEIGHTS.values(), k=FAULTS - len(WEIGHTS))]
    faults.rng.shuffle(kinds)
    faults.submit += ["--array", 3]
    began, staged = time.monotonic(), Counter()
    faults.mend()
    wait_until(lambda: partitions(faults.out))
    last_hit = time.monotonic()
    while kinds:
        assert time.monotonic() - last_hit < PATIENCE, (kinds, matchboot.status(faults.out))
        if len(kinds) <= FAULTS // 2 and "--array" in faults.submit:
            assert command("cancel", tmp_path / "out").returncode == 0
            del faults.submit[-2:]
        with contextlib.suppress(FileNotFoundError):  # a file was set aside just then
            if getattr(faults, kinds[0])():
                staged[kinds.pop(0)] += 1
                last_hit = time.monotonic()
            else:  # later, when there is something to hit
                kinds.append(kinds.pop(0))
        time.sleep(faults.rng.uniform(0.5, 3.5))
        faults.mend()
    under_fire = matchboot.status(faults.out)
    assert 0 < under_fire.done < under_fire.total
    faults.mend(everything=True)
    write(hurry, "")
    wait_until(
        lambda: (
            time.sleep(1)
            or (faults.mend() if jobs(tmp_path, "driver", "PENDING") else is_idle(tmp_path))
        ),
    )
    if matchboot.status(faults.out).state != "complete":  # the last fault hit the driver
        faults.mend()
    wait_until(lambda: time.sleep(1) or not subprocess.check_output(["squeue", "-h", "--all"]))

    assert_same_rows(tmp_path / "whole", faults.out)
    assert matchboot.status(faults.out, verify=True).state == "complete"
    wait_until(
        lambda: (
            not processes(
                r"matchboot (drive|submit|run|collect)|dask_worker|"
                r"execution\.worker\.child|spawn_main|forkserver"
            )
        ),
        90,
    )
    logs, shards = (
        driver_logs(tmp_path),
        [p.read_text("utf-8") for p in faults.out.glob("slurm/shard-*")],
    )
    errors = re.findall(r"^(?:Error|Traceback).*", "\n".join(logs + shards), re.MULTILINE)
    assert [error for error in errors if not re.search(EXPECTED_ERRORS, error)] == []
    assert not any(
        "Traceback" in path.read_text("utf-8") for path in on_disk(tmp_path).glob("second-*")
    )
    print(
        f"\n{staged.total()} faults in {time.monotonic() - began:.0f} s: {dict(staged)}. "
        f"{len(logs)} drivers, {len(shards)} shards; "
        f"{under_fire.done:,} of {under_fire.total:,} rows under fire."
    )
