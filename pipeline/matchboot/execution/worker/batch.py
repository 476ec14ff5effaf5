"""A batch is a range of one design's replications. Here it is computed, in the calling process.

The batch is cut into blocks, which ``study/replication.py`` computes. A block of built-in
components holds up to 16 replications. With users' code or a time limit each block holds one, so
that a crash or a hang can be traced to its replication.

A *stage* is a step of one replication: the draw, one estimator's fit, or one method on that fit.
"""

import math
import sys
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

from threadpoolctl import ThreadpoolController

from matchboot.core.errors import InputError, Unworkable
from matchboot.core.gc_pause import gc_paused
from matchboot.core.sample import Sample
from matchboot.store.inventory import MissingRange
from matchboot.store.plan import Code, Design, Plan, Stage, Tracked
from matchboot.store.row import Row

if TYPE_CHECKING:
    from matchboot.study.replication import Replicator

LONGEST_TASK = 600.0  # seconds

_LONG_REPLICATION = 60.0  # seconds; in a replication this long, loading kernels hardly counts
_MOST_REPLICATIONS_IN_BLOCK = 16
_MOST_UNITS_IN_BLOCK = 40_000  # the sum of the sample sizes N in a block
_MOST_SECONDS_IN_BLOCK = 0.5
_BLOCK_GROWTH = 4


class Batch(NamedTuple):
    """The replications from ``start`` up to ``stop``, or as many as take about ``seconds``."""

    seed: int
    design: Design  # with only the cells that are to be computed
    code: Code
    start: int
    stop: int
    seconds: float
    timeout: float | None = None  # the seconds that each stage may take, or None for no limit
    tracked: Tracked = Tracked()  # the files that users' code opens, with their hashes

    @classmethod
    def of(
        cls, plan: Plan, missing: MissingRange, seconds: float, timeout: float | None
    ) -> "Batch":
        """Return the batch that computes some missing rows."""
        return cls(
            seed=plan.seed,
            design=replace(missing.design, cells=missing.cells),
            code=plan.code,
            start=missing.start,
            stop=missing.stop,
            seconds=seconds,
            timeout=timeout,
            tracked=plan.tracked,
        )

    @property
    def has_users_code(self) -> bool:
        """Whether its DGP, or any of its estimators or methods, is not built in."""
        if self.design.dgp.is_users:
            return True
        return any(cell.estimator.is_users or cell.method.is_users for cell in self.design.cells)


class Replicated(NamedTuple):
    """One finished replication. Its first three fields have an entry for each cell."""

    rows: Sequence[Row]
    seconds: list[float]
    traces: Sequence[str | None]  # the traceback, where a user's code failed
    total_seconds: float  # of the whole replication, without compiling
    refusals: set[str]  # why cells cannot allow for clusters or survey weights
    sample_checksum: int | None  # if a user's DGP drew the sample
    software: Sequence[str]  # R and its packages, with their versions


class LostStage(NamedTuple):
    """The error of a stage that crashed or hung in an earlier attempt, and is not run again."""

    code: str
    text: str


def shows_pace(position: int, seconds: float) -> bool:
    """Whether a replication's seconds are typical of its batch, given its position there from 0.

    The first replication may have loaded kernels, so it counts only if it was long.
    """
    return position > 0 or seconds >= _LONG_REPLICATION


def check_timeout(timeout: object) -> None:
    """Refuse a time limit that is not a positive number."""
    if timeout is None:
        return
    if (
        isinstance(timeout, int | float)
        and not isinstance(timeout, bool)
        and 0 < timeout < math.inf
    ):
        return
    raise InputError(f"timeout = {timeout!r} is not valid. Give a number of seconds above 0.")


def compute(
    batch: Batch,
    on_compiling: Callable[[bool], None],
    on_stage: Callable[[int, Stage], None] | None = None,
    lost_stages: Mapping[Stage, LostStage] | None = None,
) -> Iterator[Replicated]:
    """Yield a batch's replications: at least one, however little time the batch has.

    ``on_compiling`` is called with True when numba starts to compile, and with False when it stops.
    Under ``supervisor.py``, ``on_stage`` is called with the replication and each stage that starts,
    and ``lost_stages`` are the stages of the first replication that must fail without being run.
    """
    # These are imported here, so that a worker which only supervises never loads numba.
    from matchboot.compiled.compiler_watch import CompilerWatch
    from matchboot.study.replication import Replicator

    def before_stage(replication: int, stage: Stage) -> None:
        if on_stage is not None:
            on_stage(replication, stage)
        if lost_stages and replication == batch.start and stage in lost_stages:
            raise Unworkable(lost_stages[stage].code, lost_stages[stage].text)

    is_supervised = on_stage is not None
    compiler = CompilerWatch(on_compiling)
    replicator = Replicator(
        batch.seed,
        batch.design,
        batch.design.cells,
        batch.code,
        clock=compiler.clock,
        before_stage=before_stage if is_supervised else None,
    )
    # Dask owns the parallelism, so BLAS gets one thread.
    with _thread_pools(len(sys.modules)).limit(limits=1), compiler:
        yield from _block_by_block(batch, replicator, compiler.clock, is_supervised=is_supervised)


def _block_by_block(
    batch: Batch, replicator: "Replicator", clock: Callable[[], float], *, is_supervised: bool
) -> Iterator[Replicated]:
    """Compute blocks until the batch is done or its time is up."""
    seconds_spent = 0.0
    replications = range(batch.start, min(batch.start + 1, batch.stop))
    while replications:
        start_time = clock()
        if len(replications) > 1:
            with gc_paused():
                block = replicator.block(replications)
        else:  # Users' code may make garbage that only the collector frees.
            block = replicator.block(replications)
        pace = (clock() - start_time) / len(replications)

        checksum = _checksum(block.first_sample) if batch.design.dgp.is_users else None
        for rows, traces in zip(block.rows, block.traces, strict=True):
            yield Replicated(
                rows,
                block.seconds,
                traces,
                pace,
                replicator.refusals,
                checksum,
                replicator.software,
            )
        del block  # This frees its sample before the next one is drawn.

        if shows_pace(replications.start - batch.start, pace):
            seconds_spent += pace * len(replications)
        if seconds_spent > batch.seconds:
            return
        size = 1 if is_supervised else _next_block_size(batch, len(replications), pace)
        replications = range(replications.stop, min(replications.stop + size, batch.stop))


def _next_block_size(batch: Batch, last_size: int, pace: float) -> int:
    """Return the size of the next block, given the seconds per replication in the last one."""
    if batch.has_users_code:
        return 1
    size = min(
        _MOST_REPLICATIONS_IN_BLOCK,
        _MOST_UNITS_IN_BLOCK // batch.design.n,
        int(min(_MOST_SECONDS_IN_BLOCK, batch.seconds) / (pace + 1e-9)),
        # Blocks grow by steps, because the last one may have been quick only since it failed.
        _BLOCK_GROWTH * last_size,
    )
    return max(size, 1)


@lru_cache(maxsize=1)
def _thread_pools(_n_modules: int) -> ThreadpoolController:
    """Find the thread pools of BLAS.

    That takes milliseconds, so the result is cached. Only an import can add a thread pool, so the
    number of imported modules serves as the cache's key.
    """
    return ThreadpoolController()


def _checksum(sample: Sample | None) -> int | None:
    """Return a number by which a run can tell that a user's DGP always draws the same sample."""
    if sample is None:
        return None
    arrays = (sample.outcome, sample.treatment, sample.covariates)
    return zlib.crc32(b"".join(array.tobytes() for array in arrays))
