"""Telling the user when their code raises, and stopping a run in which it never works."""

from collections import Counter

from matchboot.core.errors import RunError
from matchboot.execution.progress import Progress
from matchboot.execution.worker.task import FAILURES_TO_STOP, Receipt
from matchboot.store.inventory import MissingRange
from matchboot.store.plan import Cell

_CellKey = tuple[str, tuple[str, str]]  # the keys of a design and of one of its cells


class UserFailures:
    """Counts, for each cell, the replications that were tried and those in which code raised."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._n_tried: Counter[_CellKey] = Counter()
        self._n_raised: Counter[_CellKey] = Counter()
        self._watched: set[_CellKey] = set()  # cells whose failures may stop the run
        self._reported: set[str] = set()

    def watch(self, gaps: list[MissingRange]) -> None:
        """Mark the cells that stop the run if they always fail: those that lack a long range.

        A short range may consist of failed rows that are being tried again. If those all fail
        again, that does not show that the code never works.
        """
        for gap in gaps:
            if gap.stop - gap.start >= _failures_to_stop(gap):
                self._watched |= {(gap.design.key, cell.key) for cell in gap.cells}

    def record(self, finished: MissingRange, receipt: Receipt) -> None:
        """Show each kind of failure once, and raise if a cell has done nothing but fail."""
        for cell in finished.cells:
            self._n_tried[finished.design.key, cell.key] += finished.stop - finished.start
            if cell.key in receipt.failures:
                self._record_failures(finished, cell, receipt)

    def _record_failures(self, finished: MissingRange, cell: Cell, receipt: Receipt) -> None:
        key = (finished.design.key, cell.key)
        count, first_replication, trace = receipt.failures[cell.key]
        self._n_raised[key] += count
        n_tried = self._n_tried[key]
        cell_name = f"{finished.design}, {', '.join(cell.key)}"

        always_fails = self._n_raised[key] == n_tried
        if key in self._watched and always_fails and n_tried >= _failures_to_stop(finished):
            raise RunError(
                f"Your code failed in every replication tried ({n_tried}) of {cell_name}. "
                f"The run has stopped. In replication {first_replication}:\n{trace}"
            )

        # A trace's last line is the message, which may vary. The frames before it give the kind.
        kind = "\n".join(trace.splitlines()[:-1]) or cell.method.label
        if kind not in self._reported:
            self._reported.add(kind)
            self._progress.note(
                f"Your code failed in replication {first_replication} of {cell_name}. Such rows "
                f"count as failures, and `matchboot replay` repeats one.\n{trace}"
            )


def _failures_to_stop(gap: MissingRange) -> int:
    return min(FAILURES_TO_STOP, gap.design.replications)
