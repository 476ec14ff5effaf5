"""The commands that look into a results folder, or merge several."""

import dataclasses
import json
import sys
import warnings
from typing import Any

import click

from matchboot.cli.compiling import saying_if_compiling
from matchboot.cli.options import echo
from matchboot.core.errors import MatchbootWarning

folder_argument = click.argument("folder", metavar="DIR")


def warn_if_stale(path: str) -> None:
    """Warn if rows were computed from files that have changed, or with a fault since fixed."""
    from matchboot.execution.commands.status import stale_reasons
    from matchboot.store.folder import Folder
    from matchboot.store.stale import in_words

    folder = Folder(path)
    stale = stale_reasons(folder, folder.read_plan())
    if stale:
        message = (
            f"Some rows are stale, because {in_words(stale.values())}. `status` lists their cells."
        )
        warnings.warn(message, MatchbootWarning, stacklevel=2)


@click.command()
@folder_argument
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--verify", is_flag=True, help="Also check every file's checksum.")
def status(folder: str, as_json: bool, verify: bool) -> None:
    """Say how far a study is, what is stale, and how long is left.

    The exit status is 1 if it stopped unfinished, or holds stale rows.
    """
    from matchboot.execution.commands.status import status

    study = status(folder, verify=verify)
    if as_json:
        echo(json.dumps(dataclasses.asdict(study)))
    else:
        echo(f"{folder}: " + "\n".join(study.lines()))
    sys.exit(1 if study.state in ("stale", "incomplete") else 0)


@click.command()
@folder_argument
@click.option("--all", "everything", is_flag=True, help="Print every table, however many.")
def summarize(folder: str, everything: bool) -> None:
    """Write and print the summary of a study, finished or not."""
    from matchboot.cli.printing import print_summary
    from matchboot.results.reading import read_summary

    warn_if_stale(folder)
    print_summary(read_summary(folder, save=True), folder, everything=everything)


@click.command()
@folder_argument
def report(folder: str) -> None:
    """Write an HTML page of findings, with tables and figures for a paper."""
    from matchboot.reporting.report import write_report
    from matchboot.results.reading import read_summary
    from matchboot.store.folder import Folder

    warn_if_stale(folder)
    written = write_report(Folder(folder), read_summary(folder, save=True))
    echo(written.path)


@click.command()
@click.argument("out")
@click.argument("folders", metavar="DIR...", nargs=-1, required=True)
def merge(out: str, folders: tuple[str, ...]) -> None:
    """Put parts of a study, run apart with one seed, into the folder OUT."""
    from matchboot.cli.printing import print_summary
    from matchboot.execution.commands.merge import merge_folders

    print_summary(merge_folders(out, folders), out)


@click.command()
@folder_argument
@click.option(
    "--replication",
    type=int,
    metavar="R",
    help="From 0.  [default: the first that failed, or that warned, or else 0]",
)
@click.option(
    "--dgp", metavar="SPEC", help="Needed if the study has several; likewise --n and --alpha."
)
@click.option("--n", type=int)
@click.option("--alpha", metavar="ALPHA")
@click.option("--estimator", metavar="SPEC", help="Only this one.")
@click.option("--method", metavar="SPEC", help="Only this one.")
@click.option("--save", metavar="DIR", help="Write sample.csv and draws.csv there.")
@click.option(
    "--timeout", type=float, metavar="SECONDS", help="For a row that timed out.  [default: as then]"
)
@click.option("--pdb", "debug", is_flag=True, help="Open the debugger at an exception.")
def replay(folder: str, debug: bool, **options: Any) -> None:
    """Recompute one replication in this process, where a debugger reaches it."""
    from matchboot.cli.printing import print_replay
    from matchboot.execution.commands.replay import replay
    from matchboot.study.usercode.loading import users_traceback

    try:
        with saying_if_compiling():
            print_replay(replay(folder, **options))
    except (Exception, SystemExit) as error:
        traceback_text = users_traceback(error)
        if traceback_text is None:  # the error does not come from the user's code
            raise
        echo(traceback_text, err=True)
        if debug:
            import pdb

            pdb.post_mortem(error.__traceback__)
        sys.exit(1)


COMMANDS = (status, summarize, report, merge, replay)
