"""The private names of dask-jobqueue that matchboot relies on. None of this needs SLURM."""

import dask
import pytest

from matchboot.compat import jobqueue_internals

UPDATE = "Update matchboot/compat/jobqueue_internals.py."
OPTIONS = {"cores": 2, "memory": "2GB", "processes": 1, "job_name": "trial"}


def checked(function, *arguments):
    """Call a function, and say what to do if a name that it reads is gone."""
    try:
        return function(*arguments)
    except (AttributeError, ImportError, KeyError, TypeError) as error:
        pytest.fail(f"dask-jobqueue has changed, for {function.__name__}: {error!r}. {UPDATE}")


def test_a_job_has_a_header():
    header = checked(jobqueue_internals.job_header, OPTIONS)
    assert "#SBATCH -J trial" in header.splitlines(), f"The header is written otherwise. {UPDATE}"


def test_a_job_has_a_script():
    script = checked(jobqueue_internals.worker_job_script, "tls://HOST:1", "NAME", OPTIONS)
    for text in ("#SBATCH -J trial", "tls://HOST:1", "--name NAME"):
        assert text in script, f"A worker's script lacks {text!r}. {UPDATE}"


def test_the_users_configuration_is_ignored():
    with dask.config.set({"jobqueue.slurm.queue": "elsewhere"}):
        header = checked(jobqueue_internals.job_header, OPTIONS)
    assert "elsewhere" not in header, f"The user's jobqueue.yaml reaches the script. {UPDATE}"
