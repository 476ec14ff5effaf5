"""What a worker needs beside matchboot: R with its packages, and the data and tracked files.

*Tracked* files are those that users' code opens, and whose hashes the plan holds. The *driver*, the
process that runs the study, calls a ``WorkerRequirements`` on each new worker before it counts that
worker as ready. If the worker cannot see the files, the driver repeats the call with their content,
and the worker keeps copies in a temporary folder.
"""

import os
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from matchboot.core import limits
from matchboot.core.errors import RunError
from matchboot.execution.worker import supervisor
from matchboot.execution.worker.batch import Batch
from matchboot.store.inventory import MissingRange
from matchboot.store.plan import Plan, Tracked
from matchboot.study.dependencies.fingerprints import NOTEBOOK_PREFIX, is_r
from matchboot.study.dependencies.tracked import files_in, first_changed_path
from matchboot.study.usercode.loading import file_of
from matchboot.study.usercode.r.sources import without_mark

# On a worker, the folder of copies for each run that needed one.
_copies_by_run: dict[str, "tempfile.TemporaryDirectory[str]"] = {}


class WorkerRequirements(NamedTuple):
    """What a worker must show that it has, before it gets a task."""

    run: str  # a name that no other run has
    tracked: Tracked
    data_hashes: dict[str, str]  # by the path of each data file
    r_batches: list[Batch]  # empty batches, which between them load every R function
    r_files: list[str]  # the R files that the workflow names, if the driver has them on disk
    files: dict[str, bytes] | None = None  # the content by path, for a worker that cannot see them

    @classmethod
    def of(cls, plan: Plan, run: str) -> "WorkerRequirements":
        """Return what a study needs."""
        data_hashes = {}
        for design in plan.designs:
            if design.dgp.data:
                data_hashes[design.dgp.data[0]] = design.dgp.data[1]
        r_files = [next(iter(sources)) for file, sources in plan.code.items() if is_r(file)]
        r_batches = _batches_that_load_r(plan) if r_files else []
        r_files_on_disk = [path for path in r_files if Path(path).is_file()]
        return cls(run, plan.tracked, data_hashes, r_batches, r_files_on_disk)

    def with_files(self) -> "WorkerRequirements":
        """On the driver, add the content of the data and tracked files."""
        files = []
        for name in self.tracked.hashes:
            files.extend(files_in(self.tracked.path_of(name)))
        files.extend(Path(path) for path in self.data_hashes)
        if sum(file.stat().st_size for file in files) > limits.SENT_BYTES:
            raise RunError(
                f"A worker cannot see the data or tracked files, and over {limits.SENT_BYTES:,} "
                "bytes are not sent. Put them on a file system that the workers share."
            )
        return self._replace(files={os.path.normpath(file): file.read_bytes() for file in files})

    def __call__(self) -> bool:
        """On a worker, say whether it has the files. Raise if it cannot load the R code."""
        if self.files is not None:
            self._make_copies(self.files)
        elif not self._sees_the_files():
            return False
        elif not self.tracked.hashes and not all(Path(path).is_file() for path in self.r_files):
            self._make_copies({})  # Only the R code is missing, and the batches hold its text.
        for batch in self.r_batches:
            supervisor.load(with_local_paths(batch, self.run))
        return True

    def _sees_the_files(self) -> bool:
        hashes = {**self.tracked.hashes, **self.data_hashes}
        return not first_changed_path(Tracked(self.tracked.base, hashes))

    def _make_copies(self, sent: Mapping[str, bytes]) -> None:
        """Lay out the files that were sent, and the R code, as they lie on the driver.

        R then has a folder to start in, and finds there the profile and the files that it sources.
        """
        root = tempfile.TemporaryDirectory(prefix="matchboot-", ignore_cleanup_errors=True)
        _copies_by_run[self.run] = root
        _copy_path(root.name, self.tracked.base).mkdir(parents=True, exist_ok=True)
        for path, content in {**self._r_code(), **sent}.items():
            copy = _copy_path(root.name, path)
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(content)

    def _r_code(self) -> dict[str, bytes]:
        contents = {}
        for batch in self.r_batches:
            for file in filter(is_r, batch.code):
                for path, text in batch.code[file].items():
                    contents[path] = without_mark(text).encode()
        return contents


def _batches_that_load_r(plan: Plan) -> list[Batch]:
    """Return an empty batch for each cell that brings in an R function which no earlier one has."""
    batches = []
    seen_names: set[str] = set()
    for design, cell in plan.cells():
        new_names = {spec.name for spec in design.parts_of(cell)} - seen_names
        if any(is_r(file_of(name)) for name in new_names):
            no_replications = MissingRange(design, (cell,), start=0, stop=0)
            batches.append(Batch.of(plan, no_replications, seconds=0, timeout=None))
            seen_names |= new_names
    return batches


def forget(run: str) -> None:
    """On a worker, remove the copies that a run sent."""
    if run in _copies_by_run:
        _copies_by_run.pop(run).cleanup()


def _copy_path(root: str, path: str) -> Path:
    """Return where the copy of a driver's file lies: /a/b.csv becomes ROOT/a/b.csv.

    The driver may run on Windows or not, and ``PureWindowsPath`` reads both kinds of path.
    """
    return Path(root, *PureWindowsPath(path).parts[1:])


def with_local_paths(batch: Batch, run: str) -> Batch:
    """Point a batch at this worker's copies of its files, if it has any.

    If there are tracked files, Python code is given the path of a copy too, so that it finds those
    files beside its own ``__file__``.
    """
    if run not in _copies_by_run:
        return batch
    root = _copies_by_run[run].name

    dgp = batch.design.dgp
    if dgp.data and _copy_path(root, dgp.data[0]).exists():
        dgp = replace(dgp, data=(str(_copy_path(root, dgp.data[0])), dgp.data[1]))
        batch = batch._replace(design=replace(batch.design, dgp=dgp))

    code = dict(batch.code)
    for file, sources in batch.code.items():
        if is_r(file) or (batch.tracked.hashes and not file.startswith(NOTEBOOK_PREFIX)):
            code[file] = {str(_copy_path(root, path)): text for path, text in sources.items()}
    base = str(_copy_path(root, batch.tracked.base))
    return batch._replace(code=code, tracked=batch.tracked._replace(base=base))


def check_unchanged(tracked: Tracked) -> None:
    """Raise unless the tracked files are those that the study was planned on."""
    name = first_changed_path(tracked)
    if name:
        raise RunError(
            f"The tracked {name} changed during the run, or a worker cannot see it. Restore it, or "
            "run again with --recompute."
        )
