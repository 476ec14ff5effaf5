"""What a worker needs beside matchboot: R with its packages, and the files that are tracked."""

import os
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from matchboot.core import limits
from matchboot.core.errors import RunError
from matchboot.core.labels import digest
from matchboot.execution import supervisor
from matchboot.execution.batch import Batch
from matchboot.store.plan import Plan, Tracked
from matchboot.study.fingerprints import NOTEBOOK, is_r
from matchboot.study.tracked import differing, files_in

_copies: dict[str, "tempfile.TemporaryDirectory[str]"] = {}  # that this worker was sent


class Outfit(NamedTuple):
    """A worker is asked to show that it has these, before it gets a task."""

    tracked: Tracked
    in_r: list[Batch]  # between them they load every R function
    files: dict[str, bytes] | None = None  # by path, for a worker that cannot see them

    @classmethod
    def of(cls, plan: Plan) -> "Outfit | None":
        """Return what a study needs, if anything."""
        seen, batches = set[str](), []
        for design, cell in plan.cells() if any(map(is_r, plan.code)) else ():
            names = {part.name for part in (design.dgp, cell.estimator, cell.method)} - seen
            if any(is_r(name.rpartition(":")[0]) for name in names):
                own = replace(design, cells=(cell,))
                batches.append(Batch(plan.seed, own, plan.code, 0, 0, 0, tracked=plan.tracked))
                seen |= names
        return cls(plan.tracked, batches) if batches or plan.tracked.hashes else None

    def with_files(self) -> "Outfit":
        """On the driver, add the content of the tracked files."""
        files = [f for name in self.tracked.hashes for f in files_in(self.tracked.path_of(name))]
        if sum(file.stat().st_size for file in files) > limits.SENT_BYTES:
            raise RunError(
                f"A worker cannot see the tracked files, and over {limits.SENT_BYTES:,} bytes are "
                "not sent. Put them on a file system that the workers share."
            )
        return self._replace(files={os.path.normpath(file): file.read_bytes() for file in files})

    def __call__(self) -> bool:
        """On a worker, say whether it has the files. Raise if it cannot load the R code."""
        if self.files is not None:
            _copies[key := digest(*self.tracked)] = tempfile.TemporaryDirectory(prefix="matchboot-")
            _under(_copies[key].name, self.tracked.base).mkdir(parents=True)
            for path, content in self.files.items():
                (copy := _under(_copies[key].name, path)).parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(content)
        elif differing(self.tracked):
            return False
        for batch in self.in_r:
            supervisor.load(as_here(batch))
        return True


def _under(root: str, path: str) -> Path:
    return Path(root, *Path(path).parts[1:])


def as_here(batch: Batch) -> Batch:
    """Point a batch at any copy of its tracked files. Its code's paths move with them."""
    if (copy := _copies.get(digest(*batch.tracked))) is None:
        return batch
    code = {
        file: own
        if file.startswith(NOTEBOOK)
        else {str(_under(copy.name, path)): text for path, text in own.items()}
        for file, own in batch.code.items()
    }
    base = str(_under(copy.name, batch.tracked.base))
    return batch._replace(code=code, tracked=batch.tracked._replace(base=base))


def check_unchanged(tracked: Tracked) -> None:
    """Raise unless the tracked files are those that the study was planned on."""
    if name := differing(tracked):
        raise RunError(
            f"The tracked {name} changed during the run, or a worker cannot see it. Restore it, or "
            "run again with --recompute."
        )
