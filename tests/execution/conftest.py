import pytest

from matchboot.execution.clusters.slurm import queue
from matchboot.store.folder import Folder
from sandbox import PROFILE, SLOW, SLOW_METHOD, require_sandbox
from support import write


@pytest.fixture
def cluster(request, tmp_path, monkeypatch):
    """Return a function that gives the arguments of a run. Undisturbed rows are in ``whole``."""
    require_sandbox(tmp_path)
    write(tmp_path / "slow.py", SLOW_METHOD)
    request.getfixturevalue("run")(SLOW, "whole")

    def arguments(verb="run", *, pause=0.0, out="out", profile=PROFILE):
        monkeypatch.setenv("PAUSE", str(pause))
        return [
            verb,
            tmp_path / "study.toml",
            "--out",
            tmp_path / out,
            "--cluster",
            write(tmp_path / "profile.toml", profile),
        ]

    yield arguments
    left = [queue.cancel(Folder(path.parent)) for path in tmp_path.glob("*/slurm")]
    assert not any(left), "a job was left in the queue"
