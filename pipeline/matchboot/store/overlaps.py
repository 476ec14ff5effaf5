"""Rows that several partitions of a design hold, as after one folder was copied into another."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from matchboot.store.partition import Partition

CellKey = tuple[str, str]
"""The labels of a cell's estimator and method."""

Span = tuple[int, int]
"""The start and the stop of a range of replications. The stop is not included."""

SpansByCell = dict[CellKey, list[Span]]
"""Some of a partition's rows. The spans of a cell may overlap."""


class RowBlock(NamedTuple):
    """Some cells of a partition over one range of replications, which can form a new partition."""

    cell_positions: list[int]  # among the partition's cells
    start: int
    stop: int


def repeated_rows(
    partitions: Iterable[Partition],
    held: Callable[[Partition], Mapping[CellKey, str]],
    rank: Callable[[Partition, CellKey], Any],
) -> dict[Partition, SpansByCell]:
    """Return the rows of each partition that a partition of lower rank holds too.

    ``held`` gives a partition's cells, and ``rank`` its rank for one cell. A partition is compared
    only with those that it overlaps, so a folder with no overlaps costs one pass.
    """
    repeated: dict[Partition, SpansByCell] = defaultdict(dict)
    overlapping: list[Partition] = []
    for partition in sorted(partitions, key=lambda partition: partition.start):
        overlapping = [earlier for earlier in overlapping if earlier.stop > partition.start]
        for earlier in overlapping:
            shared_span = (partition.start, min(partition.stop, earlier.stop))
            for key in held(partition).keys() & held(earlier).keys():
                outranked = partition if rank(partition, key) > rank(earlier, key) else earlier
                repeated[outranked].setdefault(key, []).append(shared_span)
        overlapping.append(partition)
    return dict(repeated)


def spans_outside(partition: Partition, spans: Iterable[Span]) -> Iterator[Span]:
    """Yield the parts of a partition's range that none of the spans covers."""
    covered_until = partition.start
    for start, stop in sorted(spans):
        if covered_until < start:
            yield covered_until, start
        covered_until = max(covered_until, stop)
    if covered_until < partition.stop:
        yield covered_until, partition.stop


def remainder(
    partition: Partition, cells: Iterable[CellKey], without: SpansByCell
) -> Iterator[RowBlock]:
    """Cut a partition, less the rows in ``without``, into blocks.

    ``cells`` are the partition's cells in order. Cells that keep the same replications share their
    blocks, so that few new files are needed.
    """
    positions_by_spans: dict[tuple[Span, ...], list[int]] = defaultdict(list)
    for position, key in enumerate(cells):
        kept_spans = tuple(spans_outside(partition, without.get(key, ())))
        positions_by_spans[kept_spans].append(position)
    for kept_spans, positions in positions_by_spans.items():
        for start, stop in kept_spans:
            yield RowBlock(positions, start, stop)
