"""The progress that a long ``estimate`` shows."""

import os
import subprocess
import sys

import pytest

from matchboot.applied.api.progress import state_of
from matchboot.core.steps import CountedLoop
from support import write


def test_the_time_left_follows_the_outermost_loop_with_a_pace():
    outer, whole, batch = (
        CountedLoop("the subgroups", 4),
        CountedLoop("resampling", 100),
        CountedLoop("resampling", 32),
    )
    outer.start_time = whole.start_time = 0
    assert state_of([outer, whole], 5) == (0, "resampling", None)
    whole.done, whole.last_advance_time, batch.done, batch.last_advance_time = 32, 8, 8, 10
    assert state_of([outer, whole, batch], 11) == (0.4, "resampling", 14)
    outer.done, outer.last_advance_time = 1, 10
    assert state_of([outer, whole, batch], 11) == (0.25, "the subgroups", 29)
    assert state_of([outer, whole, batch], 60) == (0, "resampling", None)  # both are long overdue


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it needs a terminal")
def test_a_long_estimate_shows_a_bar_with_the_time_left(tmp_path):
    write(tmp_path / "mine.py", "import time\ndef f(sample):\n    time.sleep(0.1)\n    return 1.0")
    words = ["estimate", "causaldata:nsw_mixtape", "--outcome", "re78", "--treatment", "treat"]
    words += ["--covariates", "age", "--estimator", "mine.py:f", "--method", "efron(resamples=70)"]
    ours, terminal = os.openpty()
    options = {"cwd": tmp_path, "stderr": terminal, "env": os.environ | {"TERM": "xterm"}}
    with subprocess.Popen([sys.executable, "-m", "matchboot", *words], **options):
        os.close(terminal)
        shown = b""
        while b"s left" not in shown:
            shown += (more := os.read(ours, 4096))
            assert more
        os.close(ours)
    assert b"resampling, about" in shown
