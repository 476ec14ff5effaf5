"""The link that --dashboard prints leads to a live page, in a real browser."""

import re
import shutil
import signal

import pytest
from playwright.sync_api import sync_playwright

from sandbox import SLOW, SLOW_METHOD
from support import PATIENCE, require, start, write

pytestmark = pytest.mark.slow
PAUSE = 30  # seconds for a replication, so that the run outlasts the slowest browser
BARS = """() => window.Bokeh?.documents.some(page => [...page._all_models.values()].some(
    model => [...(model.data?.name ?? [])].includes("partition")))"""


def assert_shows_tasks(arguments):
    require(browser := shutil.which("chromium"), "no Chromium")
    process = start(*arguments, "--dashboard")
    try:
        line = next(line for line in process.stderr if line.startswith("Dashboard"))
        with sync_playwright() as driver:
            page = driver.chromium.launch(executable_path=browser).new_page()
            page.set_default_timeout(1000 * PATIENCE)
            page.route(re.compile(r"^(?!http://127\.0\.0\.1:)"), lambda route: route.abort())
            assert page.goto(re.search(r"http://127\.0\.0\.1:\S+", line)[0]).ok
            page.wait_for_function(BARS, polling=1000)
    finally:
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=PATIENCE)[1]


def test_of_a_local_run(tmp_path, monkeypatch):
    monkeypatch.setenv("PAUSE", str(PAUSE))
    write(tmp_path / "slow.py", SLOW_METHOD)
    assert_shows_tasks(
        ["run", write(tmp_path / "s.toml", SLOW), "--out", tmp_path / "out", "--workers", 1]
    )


@pytest.mark.slurm
def test_of_a_run_on_slurm(cluster):
    assert_shows_tasks(cluster(pause=PAUSE))
