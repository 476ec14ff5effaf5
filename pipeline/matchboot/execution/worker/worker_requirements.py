"""What a worker needs beside matchboot: R with its packages, and the data and tracked files."""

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
from matchboot.study.dependencies.fingerprints import NOTEBOOK, is_r
from matchboot.study.dependencies.tracked import differing, files_in
from matchboot.study.usercode.r.sources import without_mark

_copies: dict[str, "tempfile.TemporaryDirectory[str]"] = {}  # that this worker was sent, by run


class WorkerRequirements(NamedTuple):
    """A worker is asked to show that it has these, before it gets a task."""

    run: str  # a name that no other run has
    tracked: Tracked
    data: set[tuple[str, str]]  # each file's path and hash
    in_r: list[Batch]  # between them they load every R function
    r_files: list[str]  # the entries' own files, as far as the driver has them on disk
    files: dict[str, bytes] | None = None  # by path, for a worker that cannot see them

    @classmethod
    def of(cls, plan: Plan, run: str) -> "WorkerRequirements":
        """Return what a study needs."""
        seen, batches = set[str](), []
        for design, cell in plan.cells() if any(map(is_r, plan.code)) else ():
            names = {part.name for part in (design.dgp, cell.estimator, cell.method)} - seen
            if any(is_r(name.rpartition(":")[0]) for name in names):
                batches.append(Batch.of(plan, MissingRange(design, (cell,), 0, 0), 0, None))
                seen |= names
        data = {(d.dgp.data[0], d.dgp.data[1]) for d in plan.designs if d.dgp.data}
        r_files = [next(iter(sources)) for file, sources in plan.code.items() if is_r(file)]
        r_files = [path for path in r_files if Path(path).is_file()]
        return cls(run, plan.tracked, data, batches, r_files)

    def with_files(self) -> "WorkerRequirements":
        """On the driver, add the content of the files."""
        files = [f for name in self.tracked.hashes for f in files_in(self.tracked.path_of(name))]
        files += [Path(path) for path, _ in self.data]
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
        elif differing(Tracked(self.tracked.base, {**self.tracked.hashes, **dict(self.data)})):
            return False
        elif not self.tracked.hashes and not all(Path(path).is_file() for path in self.r_files):
            self._make_copies({})
        for batch in self.in_r:
            supervisor.load(with_local_paths(batch, self.run))
        return True

    def _make_copies(self, sent: Mapping[str, bytes]) -> None:
        """Lay out the files that were sent, and the R code, as they lie on the driver.

        R then has a folder to start in, and finds there the profile and the files that it sources.
        """
        root = tempfile.TemporaryDirectory(prefix="matchboot-", ignore_cleanup_errors=True)
        _copies[self.run] = root
        _under(root.name, self.tracked.base).mkdir(parents=True, exist_ok=True)
        for path, content in {**self._r_code(), **sent}.items():
            copy = _under(root.name, path)
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(content)

    def _r_code(self) -> dict[str, bytes]:
        contents = {}
        for batch in self.in_r:
            for file in filter(is_r, batch.code):
                for path, text in batch.code[file].items():
                    contents[path] = without_mark(text).encode()
        return contents


def forget(run: str) -> None:
    """On a worker, remove the copies that a run sent."""
    if run in _copies:
        _copies.pop(run).cleanup()


def _under(root: str, path: str) -> Path:
    """Place a path of the driver's, whose system may not be the worker's."""
    return Path(root, *PureWindowsPath(path).parts[1:])


def with_local_paths(batch: Batch, run: str) -> Batch:
    """Point a batch at any copies of its files. With tracked ones, Python's paths move too."""
    if run not in _copies:
        return batch
    root = _copies[run].name

    dgp = batch.design.dgp
    if dgp.data and _under(root, dgp.data[0]).exists():
        dgp = replace(dgp, data=(str(_under(root, dgp.data[0])), dgp.data[1]))
        batch = batch._replace(design=replace(batch.design, dgp=dgp))

    code = dict(batch.code)
    for file, sources in batch.code.items():
        if is_r(file) or (batch.tracked.hashes and not file.startswith(NOTEBOOK)):
            code[file] = {str(_under(root, path)): text for path, text in sources.items()}
    base = str(_under(root, batch.tracked.base))
    return batch._replace(code=code, tracked=batch.tracked._replace(base=base))


def check_unchanged(tracked: Tracked) -> None:
    """Raise unless the tracked files are those that the study was planned on."""
    if name := differing(tracked):
        raise RunError(
            f"The tracked {name} changed during the run, or a worker cannot see it. Restore it, or "
            "run again with --recompute."
        )
