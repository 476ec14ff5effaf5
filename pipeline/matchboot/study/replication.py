"""Replications of a design: draw a sample, fit each estimator once, and apply every method.

Replications are always computed in blocks, and a single replication is a block of one. A block
draws all its samples, then fits an estimator to each, and then applies a method to each fit. A
method may therefore serve a whole block in one call, through ``Method.__side_by_side__``. Each
replication has random streams of its own, so the rows do not depend on the size of the block.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from matchboot.core.component import Component, stream_label
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample
from matchboot.core.shared_work import SharedWork
from matchboot.estimators.base import Fit
from matchboot.inference.base import Case, Method, Variance, apply_side_by_side, check_design
from matchboot.store.plan import NO_METHOD, Cell, Code, ComponentSpec, Design
from matchboot.store.row import Row
from matchboot.study.component_specs import build_component
from matchboot.study.rows import FitColumns, fit_columns, make_row, with_intervals_in_details
from matchboot.study.seeds import Stream, design_key
from matchboot.study.stages import StageHook, StageResult, StageRunner
from matchboot.study.usercode.contract import check_sample

_GeneratorSource = Callable[..., Any]
"""A ``Stream``, which gives a replication's generator, or a stand-in that gives None."""

_NO_EARLIER_STAGE = StageResult()


class CellResult(NamedTuple):
    """How far one cell got on one sample."""

    cell: Cell
    sample: Sample | None
    result: Variance | None  # None if a stage failed. Its details include any intervals it has
    row: Row
    trace: str | None  # the traceback, if a user's code failed


class BlockResult(NamedTuple):
    """What is kept of a block. ``rows`` and ``traces`` are indexed by replication, then by cell."""

    rows: Sequence[Sequence[Row]]
    traces: Sequence[Sequence[str | None]]
    seconds: list[float]  # for each cell, what its estimator and method took per replication
    first_sample: Sample | None  # of the block's first replication; None if that draw failed


class _MethodStep(NamedTuple):
    """The method of one cell, ready to be applied."""

    cell: Cell
    method: Method
    stream: _GeneratorSource


class _EstimatorStep(NamedTuple):
    """An estimator, ready to be fitted, with the methods that are applied to each of its fits."""

    spec: ComponentSpec
    case: Case
    stream: _GeneratorSource
    methods: list[_MethodStep]


class _Drawn(NamedTuple):
    """One replication of a block, once its sample has been drawn or the draw has failed."""

    replication: int
    sample: StageResult
    shared_work: SharedWork  # what its estimators have in common, such as their matches


class Replicator:
    """Computes replications of some cells of one design.

    With ``catch=False``, an exception in a user's code is raised, for a debugger to stop at.
    ``clock`` gives the seconds by which the cells are timed. ``before_stage`` is called before each
    draw, fit or method (see ``stages.py``), except a method that serves a whole block in one call.
    """

    def __init__(
        self,
        seed: int,
        design: Design,
        cells: Sequence[Cell],
        code: Code,
        *,
        catch: bool = True,
        clock: Callable[[], float] = time.perf_counter,
        before_stage: StageHook | None = None,
    ) -> None:
        self._design = design
        self._code = code
        self._clock = clock
        self._stages = StageRunner(catch=catch, before_stage=before_stage)
        self._seed_key = (seed, *design_key(design))
        self._dgp = build_component(design.dgp, code)
        self._sample_stream = Stream(*self._seed_key, fresh=design.dgp.is_users)

        self._estimators: dict[str, _EstimatorStep] = {}
        for cell in cells:
            if cell.estimator.label not in self._estimators:
                self._estimators[cell.estimator.label] = self._estimator_step(cell.estimator)
            estimator = self._estimators[cell.estimator.label]
            estimator.methods.append(self._method_step(cell, estimator.case))

        self.cells: list[Cell] = []  # in the order of the results, which is by estimator
        self._truths_needed = set()  # each estimand, and whether it is conditional on the sample
        software = set(self._dgp.__software__)
        for estimator in self._estimators.values():
            software.update(estimator.case.estimator.__software__)
            for step in estimator.methods:
                software.update(step.method.__software__)
                self.cells.append(step.cell)
                self._truths_needed.add((estimator.case.estimator.target, step.cell.conditional))
        self.software = sorted(software)
        self.refusals: set[str] = set()  # why cells cannot allow for clusters or survey weights
        self._cells_that_failed: set[tuple[str, str]] = set()

    def _estimator_step(self, spec: ComponentSpec) -> _EstimatorStep:
        estimator = build_component(spec, self._code)
        case = Case(self._dgp.setting, estimator, self._dgp.theory(estimator))
        stream = self._stream_for(estimator, [stream_label(estimator)], is_for_users=spec.is_users)
        return _EstimatorStep(spec, case, stream, methods=[])

    def _method_step(self, cell: Cell, case: Case) -> _MethodStep:
        method = build_component(cell.method, self._code)
        # A built-in bootstrap hands its generator to a user's estimator on each resample.
        may_call_users_estimator = cell.estimator.is_users and cell.method.label != NO_METHOD
        is_for_users = cell.method.is_users or may_call_users_estimator
        labels = [stream_label(case.estimator), stream_label(method)]
        stream = self._stream_for(method, labels, is_for_users=is_for_users)
        return _MethodStep(cell, method, stream)

    def _stream_for(
        self, component: Component, labels: list[str], *, is_for_users: bool
    ) -> _GeneratorSource:
        """Return a component's stream. A built-in that draws nothing gets no generator at all."""
        if is_for_users or component.__is_random__:
            return Stream(*self._seed_key, *labels, fresh=is_for_users)
        return lambda *_: None

    def draw(self, replication: int) -> Sample:
        """Return a replication's sample."""
        sample: Sample = self._dgp.draw(self._sample_stream(replication))
        return sample

    def outcomes(self, replication: int) -> list[CellResult]:
        """Return one replication's outcomes, with any bootstrap's draws, in ``cells``' order."""
        block_of_one = range(replication, replication + 1)
        return [outcomes[0] for outcomes, _ in self._cell_by_cell(block_of_one)]

    def block(self, replications: range) -> BlockResult:
        """Return the rows of several replications."""
        rows_by_cell = []
        traces_by_cell = []
        seconds_by_cell = []
        first_sample = None
        for outcomes, seconds in self._cell_by_cell(replications):
            rows_by_cell.append([outcome.row for outcome in outcomes])
            traces_by_cell.append([outcome.trace for outcome in outcomes])
            seconds_by_cell.append(seconds / len(replications))
            first_sample = outcomes[0].sample
            del outcomes  # This frees a bootstrap's draws before the next cell makes its own.

        rows = list(zip(*rows_by_cell, strict=True))
        traces = list(zip(*traces_by_cell, strict=True))
        return BlockResult(rows, traces, seconds_by_cell, first_sample)

    def _cell_by_cell(self, replications: range) -> Iterator[tuple[list[CellResult], float]]:
        """Yield each cell's outcomes in a block, and the seconds of its estimator and method.

        The seconds are those that the cell would take alone. So the work that it shared with an
        earlier cell counts again.
        """
        savings = SharedWork()  # only sums the seconds that the block's caches save

        def clock() -> float:
            return self._clock() + savings.seconds_saved

        block = [self._draw_stage(replication, savings) for replication in replications]
        for estimator in self._estimators.values():
            start = clock()
            fits = [self._fit_stage(estimator, drawn) for drawn in block]
            fitting_seconds = clock() - start
            columns_by_fit = [
                fit_columns(drawn.sample.value, fit.value)
                for drawn, fit in zip(block, fits, strict=True)
            ]

            for step in estimator.methods:
                start = clock()
                results = self._method_stages(step, estimator.case, block, fits)
                seconds = fitting_seconds + clock() - start
                yield self._outcomes_of(step.cell, block, columns_by_fit, results), seconds
                del results  # This frees a bootstrap's draws before the next cell makes its own.

    def _outcomes_of(
        self,
        cell: Cell,
        block: list[_Drawn],
        columns_by_fit: list[FitColumns],
        results: list[StageResult],
    ) -> list[CellResult]:
        outcomes = []
        for drawn, columns, result in zip(block, columns_by_fit, results, strict=True):
            row = make_row(self._design, cell, drawn.replication, columns, result)
            outcomes.append(CellResult(cell, drawn.sample.value, result.value, row, result.trace))
        return outcomes

    def _draw_stage(self, replication: int, savings: SharedWork) -> _Drawn:
        dgp = self._design.dgp

        def draw() -> Sample:
            sample = self.draw(replication)
            if dgp.is_users:
                check_sample(dgp.name, sample, self._design.n, self._truths_needed)
            return sample

        sample = self._stages.run(draw, replication, (), dgp, _NO_EARLIER_STAGE)
        return _Drawn(replication, sample, SharedWork(savings))

    def _fit_stage(self, step: _EstimatorStep, drawn: _Drawn) -> StageResult:
        def fit() -> Fit:
            rng = step.stream(drawn.replication)
            return step.case.estimator.__fit_sharing__(drawn.sample.value, rng, drawn.shared_work)

        stage = (step.spec.label,)
        return self._stages.run(fit, drawn.replication, stage, step.spec, drawn.sample)

    def _method_stages(
        self, step: _MethodStep, case: Case, block: list[_Drawn], fits: list[StageResult]
    ) -> list[StageResult]:
        """Apply a method to every fit of a block: to all at once if it can, or else one by one."""
        cell = step.cell
        if self._may_go_side_by_side(cell, block, fits):
            rngs = [step.stream(drawn.replication, place) for place, drawn in enumerate(block)]
            variances = apply_side_by_side(step.method, [fit.value for fit in fits], case, rngs)
            if variances:
                return [StageResult(with_intervals_in_details(result)) for result in variances]

        responsible = cell.estimator if cell.estimator.is_users else cell.method
        results = []
        for drawn, fit in zip(block, fits, strict=True):
            apply = partial(self._apply, step, case, drawn, fit.value)
            result = self._stages.run(apply, drawn.replication, cell.key, responsible, fit)
            if result.error:
                self._cells_that_failed.add(cell.key)
            results.append(result)
        return results

    def _may_go_side_by_side(
        self, cell: Cell, block: list[_Drawn], fits: list[StageResult]
    ) -> bool:
        # If a method fails on one fit of a block, it is applied again to each fit alone. So a cell
        # that has failed before goes one by one from the start.
        if len(block) == 1 or cell.key in self._cells_that_failed:
            return False
        if any(fit.error for fit in fits):
            return False
        return not any(_has_clusters_or_weights(drawn.sample.value) for drawn in block)

    def _apply(self, step: _MethodStep, case: Case, drawn: _Drawn, fit: Fit) -> Variance:
        sample = drawn.sample.value
        if _has_clusters_or_weights(sample):
            try:
                check_design(step.method, case.estimator, sample)
            except Unworkable as error:
                self.refusals.add(f"{error} Its rows on {self._design.dgp.label} fail.")
                raise
        result = step.method.apply(fit, case, step.stream(drawn.replication))
        return with_intervals_in_details(result)


def _has_clusters_or_weights(sample: Sample) -> bool:
    return sample.clusters is not None or sample.weights is not None
