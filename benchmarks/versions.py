"""The whole pipeline on one worker, in this checkout or in another commit."""

import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

from benchmarks.timing import scratch

ROOT = Path(__file__).parents[1]
RELEASE = os.environ.get("RELEASE", "4c1b43b5363d")  # or any other commit to compare with

# It keeps one pool, so that neither starting workers nor compiling is timed.
_SERVER = """
import json, sys, tempfile, matchboot
try:
    from matchboot.execution.clusters.pool import local_pool
except ImportError:  # The commit is one from before that package.
    from matchboot.execution.pool import local_pool
with local_pool(int(sys.argv[1]), dashboard=False) as pool:
    for line in sys.stdin:
        workflow, count, out = json.loads(line)
        with tempfile.TemporaryDirectory() as folder:
            options = {"replications": count, "client": pool.client, "quiet": True}
            matchboot.run(workflow, out or folder, **options)
        print(matchboot.__file__, flush=True)
"""


@contextlib.contextmanager
def source_at(commit):
    """Unpack a commit from git's history."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"This benchmark needs a clone that holds the commit {commit}.")
    with scratch() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        yield folder


def environment(root):
    return os.environ | {"PYTHONPATH": str(root / "pipeline")}


@contextlib.contextmanager
def pipeline(root=ROOT, workers=1):
    """Yield a function that makes a runner of a workflow file, with the source under ``root``."""
    with subprocess.Popen(
        [sys.executable, "-c", _SERVER, str(workers)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=environment(root),
    ) as server:

        def run(workflow, *more):
            print(json.dumps([str(workflow), *more]), file=server.stdin, flush=True)
            if not server.stdout.readline().startswith(str(root)):
                sys.exit(f"The source under {root} did not run {workflow}.")

        yield lambda workflow, count, out=None: lambda: run(workflow, count, out)
