import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import dask
import pytest
from hypothesis import HealthCheck, settings

import matchboot
from matchboot.execution.clusters.pool import local_pool
from support import SMALL, write

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def client():
    """One real worker process for the tests that do not need a cluster of their own."""
    with local_pool(1, dashboard=False) as pool:
        yield pool.client


@pytest.fixture
def address(client):
    """The address of that worker's scheduler, with its keys in Dask's configuration."""
    keys = client.security
    tls = {"ca-file": keys.tls_ca_file, "client.key": keys.tls_client_key}
    tls["client.cert"] = keys.tls_client_cert
    with dask.config.set({f"distributed.comm.tls.{key}": pem for key, pem in tls.items()}):
        yield client.scheduler.address


@pytest.fixture
def run(client, tmp_path):
    """Run a workflow's text into ``tmp_path / out``, and return the summary."""

    def run_text(text=SMALL, out="out", **options):
        workflow = write(tmp_path / "study.toml", text)
        return matchboot.run(workflow, tmp_path / out, client=client, quiet=True, **options)

    return run_text
