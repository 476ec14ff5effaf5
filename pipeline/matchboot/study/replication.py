"""Replications of a design: draw once, fit each estimator once, and apply every method.

Several replications take each step together, so that what is alike for them is done once.
"""

import contextlib
import errno
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

from matchboot.core.component import Component, stream_label
from matchboot.core.errors import ProcessEnded, Unworkable
from matchboot.core.sample import Sample
from matchboot.core.shared_work import SharedWork
from matchboot.estimators.base import Estimator, Fit
from matchboot.inference.base import Case, Method, Variance, apply_side_by_side, check_design
from matchboot.store.plan import NO_METHOD, Cell, Code, ComponentSpec, Design, Stage
from matchboot.study.component_specs import build_component
from matchboot.study.rows import Row, StageResult, facts_of, for_storing, row_of
from matchboot.study.seeds import Stream, design_key
from matchboot.study.usercode.contract import WrongResult, check_sample
from matchboot.study.usercode.loading import ForeignError, users_traceback

_MACHINE_TROUBLE = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EIO, errno.ENOMEM}
_MOST_WARNINGS = 5  # different texts in one row
_Generators = Callable[..., Any]  # by replication, as a ``Stream``


class CellOutcome(NamedTuple):
    """How far one cell got on one sample."""

    cell: Cell
    sample: Sample | None
    result: Variance | None  # with any intervals of its own among its details
    row: Row
    trace: str | None  # of an exception in a user's code


class BlockResult(NamedTuple):
    """Several replications. The inner lists, and the seconds, have an entry for each cell."""

    rows: Sequence[Sequence[Row]]
    traces: Sequence[Sequence[str | None]]
    seconds: list[float]  # that the estimator and the method took, for one replication
    sample: Sample | None = None  # the first


class _Step(NamedTuple):
    cell: Cell
    method: Method
    stream: _Generators


class Replicator:
    """Computes replications of some cells of one design.

    With ``catch=False``, an exception in a user's code is raised, for a debugger to stop at.
    """

    def __init__(
        self, seed: int, design: Design, cells: Sequence[Cell], code: Code, *, catch: bool = True
    ) -> None:
        self._design, self._catch = design, catch
        self.clock: Callable[[], float] = time.perf_counter
        self.enter: Callable[[int, Stage], None] | None = None  # Unworkable fails the stage
        self._dgp = build_component(design.dgp, code)
        key = (seed, *design_key(design))
        self._stream = Stream(*key, fresh=design.dgp.is_users)
        self.refusals: set[str] = set()  # of cells that cannot allow for clusters or weights
        self._failed: set[tuple[str, str]] = set()  # cells, which then go one by one
        self._groups: dict[str, tuple[Case, _Generators, list[_Step]]] = {}
        for cell in cells:
            label, users = cell.estimator.label, cell.estimator.is_users
            if label not in self._groups:
                estimator = build_component(cell.estimator, code)
                case = Case(self._dgp.setting, estimator, self._dgp.theory(estimator))
                stream = _stream(estimator, *key, stream_label(estimator), fresh=users)
                self._groups[label] = case, stream, []
            method = build_component(cell.method, code)
            fresh = (users and cell.method.label != NO_METHOD) or cell.method.is_users
            seeded = stream_label(self._groups[label][0].estimator), stream_label(method)
            stream = _stream(method, *key, *seeded, fresh=fresh)
            self._groups[label][2].append(_Step(cell, method, stream))
        self._needs = {
            (case.estimator.target, step.cell.conditional)
            for case, _, steps in self._groups.values()
            for step in steps
        }
        components = [self._dgp, *(case.estimator for case, _, _ in self._groups.values())]
        components += [step.method for _, _, steps in self._groups.values() for step in steps]
        self.software = sorted({name for one in components for name in one.__software__})
        self.cells = [step.cell for _, _, steps in self._groups.values() for step in steps]

    def draw(self, replication: int) -> Sample:
        """Return a replication's sample."""
        sample: Sample = self._dgp.draw(self._stream(replication))
        return sample

    def block(self, replications: range) -> BlockResult:
        """Compute replications, and let go of each cell's draws before the next."""
        rows, traces, seconds = [], [], []
        for outcomes, took in self._by_cell(replications):
            rows.append([one.row for one in outcomes])
            traces.append([one.trace for one in outcomes])
            seconds.append(took / len(outcomes))
            sample = outcomes[0].sample
            del outcomes
        return BlockResult(
            [*zip(*rows, strict=True)], [*zip(*traces, strict=True)], seconds, sample
        )

    def outcomes(self, replication: int) -> list[CellOutcome]:
        """Return the outcome of each cell, in the order of ``cells``."""
        return [one for (one,), _ in self._by_cell(range(replication, replication + 1))]

    def _by_cell(self, replications: range) -> Iterator[tuple[list[CellOutcome], float]]:
        """Yield each cell's outcomes, and its seconds as though it had shared no work."""
        design, savings = self._design, SharedWork()
        drawn = [
            self._try(one, (), design.dgp, _NOTHING, self._checked, one) for one in replications
        ]
        samples, shared = [one.value for one in drawn], [SharedWork(savings) for _ in drawn]
        for label, (case, stream, steps) in self._groups.items():
            began, estimator = self.clock() + savings.seconds_saved, steps[0].cell.estimator
            fit = partial(_fit, case.estimator, stream)
            fitted = [
                self._try(at, (label,), estimator, one, fit, one.value, at, own)
                for at, one, own in zip(replications, drawn, shared, strict=True)
            ]
            took = self.clock() + savings.seconds_saved - began
            facts = [
                (design.n, design.alpha, at, *facts_of(sample, one.value))
                for at, sample, one in zip(replications, samples, fitted, strict=True)
            ]
            details = [None if one.error else one.value.__details__() for one in fitted]
            for step in steps:
                began = self.clock() + savings.seconds_saved
                results = self._results(step, case, replications, samples, fitted)
                seconds = took + self.clock() + savings.seconds_saved - began
                cell, keys = step.cell, (design.dgp.label, *step.cell.key)
                rows = map(row_of, repeat(keys), facts, details, results)
                each = zip(samples, results, rows, strict=True)
                yield (
                    [CellOutcome(cell, s, one.value, row, one.trace) for s, one, row in each],
                    seconds,
                )
                del results, rows, each  # with their draws

    def _checked(self, replication: int) -> Sample:
        sample = self.draw(replication)
        if (dgp := self._design.dgp).is_users:
            check_sample(dgp.name, sample, self._design.n, self._needs)
        return sample

    def _results(
        self,
        step: _Step,
        case: Case,
        replications: range,
        samples: list[Any],
        fitted: list[StageResult],
    ) -> list[StageResult]:
        cell, method, stream = step
        are_plain = (one.clusters is one.weights is None for one in samples)
        has_worked = cell.key not in self._failed and not any(one.error for one in fitted)
        if len(fitted) > 1 and has_worked and all(are_plain):
            rngs = [stream(at, place) for place, at in enumerate(replications)]
            if found := apply_side_by_side(method, [one.value for one in fitted], case, rngs):
                return [StageResult(for_storing(one)) for one in found]

        def apply(fit: Fit, sample: Sample, replication: int) -> Variance:
            if sample.clusters is not None or sample.weights is not None:
                self._check_design(method, case, sample)
            return for_storing(method.apply(fit, case, stream(replication)))

        key, culprit = cell.key, cell.estimator if cell.estimator.is_users else cell.method
        results = [
            self._try(at, key, culprit, one, apply, one.value, sample, at)
            for at, sample, one in zip(replications, samples, fitted, strict=True)
        ]
        if any(one.error for one in results):
            self._failed.add(key)
        return results

    def _try(
        self,
        replication: int,
        stage: Stage,
        part: ComponentSpec,
        before: StageResult,
        work: Any,
        *given: Any,
    ) -> StageResult:
        """Call ``work``, unless the stage ``before`` has failed. ``part`` is to blame for it."""
        if before.error:
            return before
        warned = [*before.warned]
        try:
            if self.enter is not None:
                self.enter(replication, stage)
            if not part.is_users:
                return StageResult(work(*given), None, None, warned)
            with _noting_warnings(warned):
                return StageResult(work(*given), None, None, warned)
        except (Exception, SystemExit) as error:
            return StageResult(None, *self._explain(error, part), warned)

    def _check_design(self, method: Method, case: Case, sample: Sample) -> None:
        try:
            check_design(method, case.estimator, sample)
        except Unworkable as error:
            self.refusals.add(f"{error} Its rows on {self._design.dgp.label} fail.")
            raise

    def _explain(self, error: BaseException, part: ComponentSpec) -> tuple[str, str | None]:
        """Return a row's ``error`` and any traceback, or raise what is no fault of the sample."""
        if isinstance(error, Unworkable):
            return f"{error.code}: {error.text}", None
        trace = users_traceback(error)
        machine = isinstance(error, MemoryError) or getattr(error, "errno", 0) in _MACHINE_TROUBLE
        if machine or isinstance(error, ProcessEnded):
            raise error
        if (trace and not self._catch) or not (trace or part.is_users):
            raise error
        summary = traceback.format_exception_only(error)[-1].strip()
        if isinstance(error, WrongResult | ForeignError):
            summary = str(error)
        return f"user-code: {summary[:500]}", trace or summary


_NOTHING = StageResult()


@contextlib.contextmanager
def _noting_warnings(texts: list[str]) -> Iterator[None]:
    """Keep the first few texts of the warnings that the user's own filters let through."""

    def note(message: object, *_: object) -> None:
        if (text := str(message)[:300]) not in texts and len(texts) < _MOST_WARNINGS:
            texts.append(text)

    with warnings.catch_warnings(action="always", append=True):
        warnings.showwarning = note  # type: ignore[assignment]
        yield


def _stream(component: Component, *key: object, fresh: bool) -> _Generators:
    """Give no generator at all to a built-in that needs none, so that it cannot draw unseeded."""
    return Stream(*key, fresh=fresh) if fresh or component.__is_random__ else lambda *_: None


def _fit(
    estimator: Estimator, stream: _Generators, sample: Sample, at: int, shared: SharedWork
) -> Fit:
    return estimator.__fit_sharing__(sample, stream(at), shared)
