"""A range of one design's replications, computed block by block in the calling process."""

import contextlib
import math
import sys
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

from threadpoolctl import ThreadpoolController

from matchboot.core.errors import InputError, Unworkable
from matchboot.core.gc_pause import gc_paused
from matchboot.core.sample import Sample
from matchboot.store.inventory import MissingRange
from matchboot.store.plan import Code, Design, Plan, Stage, Tracked

if TYPE_CHECKING:
    from matchboot.study.replication import BlockResult, Replicator

LONGEST_TASK = 600.0  # seconds
_LONG_REPLICATION = 60.0
_AT_ONCE = 40_000  # units in all the samples of one block
_LONGEST_BLOCK, _BLOCK_SECONDS = 16, 0.5
_MOST_REHEARSED = 5_000  # units


class Batch(NamedTuple):
    """Compute ``design.cells`` from ``start`` to ``stop``, or for about ``seconds`` if less."""

    seed: int
    design: Design
    code: Code
    start: int
    stop: int
    seconds: float
    timeout: float | None = None  # of each stage
    tracked: Tracked = Tracked()

    @classmethod
    def of(cls, plan: Plan, gap: MissingRange, seconds: float, timeout: float | None) -> "Batch":
        """Return the batch that fills a gap."""
        design = replace(gap.design, cells=gap.cells)
        return cls(plan.seed, design, plan.code, *gap[2:], seconds, timeout, plan.tracked)

    @property
    def has_users_code(self) -> bool:
        """Whether any of its parts is not built in."""
        parts = (part for cell in self.design.cells for part in (cell.estimator, cell.method))
        return self.design.dgp.is_users or any(part.is_users for part in parts)


class Replicated(NamedTuple):
    """One replication, with an entry in each list for each cell."""

    rows: Sequence[tuple[Any, ...]]
    seconds: list[float]
    traces: Sequence[str | None]  # where a user's code failed
    took: float  # in all, without compiling
    refusals: set[str]  # of cells that cannot allow for clusters or weights
    sample: int | None = None  # a checksum, if a user's DGP drew one
    software: Sequence[str] = ()  # R and its packages, with their versions


def is_timed(place: int, seconds: float) -> bool:
    """Whether a replication shows a batch's pace. A short first one may have loaded kernels."""
    return place > 0 or seconds >= _LONG_REPLICATION


def check_timeout(timeout: object) -> None:
    """Refuse a time limit that is no positive number."""
    is_number = isinstance(timeout, int | float) and not isinstance(timeout, bool)
    if timeout is not None and not (is_number and 0 < timeout < math.inf):  # type: ignore[operator]
        raise InputError(f"timeout = {timeout!r} is not valid. Give a number of seconds above 0.")


@lru_cache(maxsize=1)
def _thread_pools(_modules: int) -> ThreadpoolController:
    """Finding them takes milliseconds, and only an import can add one."""
    return ThreadpoolController()


def _checksum(sample: Sample | None) -> int | None:
    arrays = () if sample is None else (sample.outcome, sample.treatment, sample.covariates)
    return zlib.crc32(b"".join(one.tobytes() for one in arrays)) if arrays else None


def compute(
    batch: Batch,
    on_compiling: Callable[[bool], None],
    on_stage: Callable[[int, Stage], None] | None = None,
    lost: Mapping[Stage, tuple[str, str]] | None = None,
) -> Iterator[Replicated]:
    """Yield one replication or more. The first's ``lost`` stages fail, with that code and text."""
    # Imported here, so that a worker which only supervises never loads numba.
    from matchboot.compiled.compiler_watch import CompilerWatch
    from matchboot.study.replication import Replicator

    def enter(replication: int, stage: Stage) -> None:
        if on_stage is not None:
            on_stage(replication, stage)
        if lost and replication == batch.start and stage in lost:
            raise Unworkable(*lost[stage])

    replicator, spent = Replicator(batch.seed, batch.design, batch.design.cells, batch.code), 0.0
    with _thread_pools(len(sys.modules)).limit(limits=1), CompilerWatch(on_compiling) as compiler:
        replicator.clock, replicator.enter = compiler.clock, enter if on_stage else None
        most = 1 if on_stage or batch.has_users_code else max(_AT_ONCE // batch.design.n, 1)
        first, size = batch.start, 1
        while first < batch.stop:
            some = range(first, min(first + size, batch.stop))
            began = compiler.clock()
            if len(some) > 1:
                with gc_paused():
                    block = replicator.block(some)
            elif first == batch.start and on_stage is None:
                block = _compiling_together(batch, replicator, some)
            else:
                block = replicator.block(some)
            took = (compiler.clock() - began) / len(some)
            sample = _checksum(block.sample) if batch.design.dgp.is_users else None
            rest = took, replicator.refusals, sample, replicator.software
            for rows, traces in zip(block.rows, block.traces, strict=True):
                yield Replicated(rows, block.seconds, traces, *rest)
            del block  # with its sample, which would be held through the next
            spent += took * len(some) * is_timed(first - batch.start, took)
            if spent > batch.seconds:
                return
            # Blocks grow by steps, since a replication that fails is quicker than the next may be.
            fitting = int(min(_BLOCK_SECONDS, batch.seconds) / (took + 1e-9))
            first, size = some.stop, max(min(most, _LONGEST_BLOCK, 4 * size, fitting), 1)


def _compiling_together(batch: Batch, replicator: "Replicator", some: range) -> "BlockResult":
    """Return a first block. While another worker compiles for one cell, turn to the others."""
    from matchboot.compiled.jit_modes import Taken, jit_mode
    from matchboot.study.replication import Replicator

    if batch.design.n <= _MOST_REHEARSED:
        with contextlib.suppress(Taken), jit_mode("share"):
            return replicator.block(some)
        kinds = {(cell.estimator.name, cell.method.name): cell for cell in batch.design.cells}
        for cell in kinds.values():
            with contextlib.suppress(Taken), jit_mode("rehearse"):
                Replicator(batch.seed, batch.design, [cell], {}).block(some)
    return replicator.block(some)
