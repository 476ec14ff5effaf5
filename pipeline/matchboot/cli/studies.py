"""The commands that run a study, here or on SLURM, that stop one, and that list the built-ins."""

from typing import Any

import click
import cloup

from matchboot.cli.compiling import saying_if_compiling
from matchboot.cli.options import echo, importing, prepare_local_workers
from matchboot.core.paths import quoted

workflow_argument = click.argument("workflow")
out_option = click.option(
    "--out", metavar="DIR", help="The results folder.  [default: results/NAME]"
)
replications_option = click.option(
    "--replications", type=int, metavar="S", help="Override the workflow's."
)
workers_option = cloup.option(
    "--workers", type=int, metavar="K", help="Local processes.  [default: one for each core]"
)
cluster_option = cloup.option("--cluster", metavar="PROFILE", help="Run the workers as SLURM jobs.")
scheduler_option = cloup.option(
    "--scheduler", metavar="ADDRESS", help="Use a Dask scheduler that is running."
)
recompute_option = cloup.option(
    "--recompute",
    is_flag=True,
    help="Move stale, vouched or crashed rows to DIR/superseded and redo them.",
)
keep_stale_option = click.option(
    "--keep-stale", is_flag=True, help="Vouch that an edit changes no number, and keep the rows."
)
timeout_option = click.option(
    "--timeout",
    type=float,
    metavar="SECONDS",
    help="Make a failed row of a replication whose draw, fit or method takes longer.",
)
dry_run_option = click.option(
    "--dry-run",
    is_flag=True,
    help="Show what is left and its cost, by timing a few replications. That runs your code.",
)


@click.command()
@workflow_argument
@out_option
@replications_option
@workers_option
@cluster_option
@scheduler_option
@click.option("--shard", metavar="I/K", help="Compute only the Ith of K fixed parts.")
@dry_run_option
@recompute_option
@keep_stale_option
@timeout_option
@click.option(
    "--chunk-size", type=int, metavar="R", help="Replications in a task.  [default: by time]"
)
@click.option("--dashboard", is_flag=True, help="Serve Dask's dashboard on 127.0.0.1.")
def run(
    workflow: str,
    dry_run: bool,
    out: str | None,
    replications: int | None,
    cluster: str | None,
    recompute: bool,
    keep_stale: bool,
    shard: str | None,
    **resource_options: Any,
) -> None:
    """Run a study, or resume it.

    WORKFLOW is a TOML file, a results folder, or a name from `matchboot list`.
    """
    if not (dry_run or cluster or resource_options["scheduler"]):
        prepare_local_workers()
    with importing():
        from matchboot.cli.printing import print_summary
        from matchboot.execution.clusters.resources import Resources
        from matchboot.execution.commands.preparation import RunRequest
        from matchboot.execution.commands.run import run_study
        from matchboot.execution.commands.shard import run_shard
        from matchboot.store.shards import Shard

    resources = Resources(cluster=cluster, **resource_options)
    if dry_run:
        _dry_run(
            workflow,
            out=out,
            replications=replications,
            cluster=cluster,
            timeout=resources.timeout,
            shard=shard,
            recompute=recompute,
            keep_stale=keep_stale,
        )
        return
    request = RunRequest(workflow, out, replications, recompute=recompute, keep_stale=keep_stale)
    if shard is None:
        summary, folder = run_study(request, resources)
        print_summary(summary, folder.given)
    else:
        run_shard(request, Shard.parse(shard), resources)


@click.command()
@workflow_argument
@click.option("--cluster", metavar="PROFILE", required=True, help="What to ask SLURM for.")
@click.option("--array", type=int, metavar="K", help="Run as a job array of K shards.")
@out_option
@replications_option
@dry_run_option
@recompute_option
@keep_stale_option
@timeout_option
def submit(workflow: str, dry_run: bool, **options: Any) -> None:
    """Queue a study on SLURM, so that you can log out."""
    from matchboot.execution.commands.submit import submit

    if dry_run:
        _dry_run(workflow, **options)
        return
    submission = submit(workflow, **options)
    n_shards = options["array"]
    if submission.array is not None:
        echo(
            f"Submitted the job array {submission.array}, with {len(submission.shards)} of "
            f"{n_shards} shards."
        )
    purpose = "" if n_shards is None else ", to collect the shards"
    echo(f"Submitted job {submission.job}{purpose}. Its log is {submission.log}")
    folder = quoted(submission.folder)
    echo(f"Watch:  matchboot status {folder}\n        tail -F {quoted(submission.log)}")
    echo(f"Stop:   matchboot cancel {folder}")


def _dry_run(workflow: str, **options: Any) -> None:
    from matchboot.cli.printing import print_forecast
    from matchboot.execution.commands.forecast import dry_run

    with saying_if_compiling():
        print_forecast(dry_run(workflow, **options))


# Queued job scripts call `drive` and `collect`, so their names and options must not change.
@click.command(hidden=True)
@click.argument("folder")
@timeout_option
def drive(folder: str, timeout: float | None) -> None:
    """What the job of `submit` runs."""
    from matchboot.cli.printing import print_summary
    from matchboot.execution.commands.submit import Submission, drive

    result = drive(folder, timeout)
    if isinstance(result, Submission):
        echo(f"The walltime is near. Job {result.job} goes on, with the log {result.log}")
    else:
        print_summary(result, folder)


@click.command(hidden=True)
@click.argument("folder")
@click.option("--shards", type=int, required=True)
def collect(folder: str, shards: int) -> None:
    """What the last job of `submit --array` runs."""
    from matchboot.cli.printing import print_summary
    from matchboot.execution.commands.submit import collect

    print_summary(collect(folder, shards), folder)


@click.command()
@click.argument("folder", metavar="DIR")
def cancel(folder: str) -> None:
    """Stop a run and its SLURM jobs. Finished work is kept."""
    from matchboot.execution.commands.status import cancel

    stopped = cancel(folder)
    echo("Stopped. Finished work is kept." if stopped else f"Nothing is running in {folder}.")


@click.command("list")
def list_all() -> None:
    """List the bundled studies, DGPs, estimators and methods."""
    from matchboot.cli.printing import print_catalog

    print_catalog()


COMMANDS = (run, submit, drive, collect, cancel, list_all)
