"""Rows that several partitions of a design hold, as after one folder was copied into another."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from matchboot.store.partition import Partition

Key = tuple[str, str]  # a cell's estimator and method
Span = tuple[int, int]
Rows = dict[Key, list[Span]]  # some of a partition's rows. The spans may overlap


def repeated_rows(
    partitions: Iterable[Partition],
    held: Callable[[Partition], Mapping[Key, str]],
    rank: Callable[[Partition, Key], Any],
) -> dict[Partition, Rows]:
    """Return each partition's rows that one of lower rank holds too."""
    found: dict[Partition, Rows] = defaultdict(dict)
    earlier: list[Partition] = []
    for one in sorted(partitions, key=lambda partition: partition.start):
        earlier = [other for other in earlier if other.stop > one.start]
        for other in earlier:
            for key in held(one).keys() & held(other).keys():
                loser = one if rank(one, key) > rank(other, key) else other
                found[loser].setdefault(key, []).append((one.start, min(one.stop, other.stop)))
        earlier.append(one)
    return dict(found)


def outside(partition: Partition, spans: Iterable[Span]) -> Iterator[Span]:
    """Yield the parts of a partition's range that the spans leave."""
    reached = partition.start
    for start, stop in (*sorted(spans), (partition.stop, partition.stop)):
        if reached < start:
            yield reached, start
        reached = max(reached, stop)


def remainder(
    partition: Partition, cells: Iterable[Key], without: Rows
) -> Iterator[tuple[list[int], int, int]]:
    """Cut what is left of a partition into blocks: the places of some cells, and a range."""
    alike: dict[tuple[Span, ...], list[int]] = defaultdict(list)
    for place, key in enumerate(cells):
        alike[tuple(outside(partition, without.get(key, ())))].append(place)
    return ((places, *span) for spans, places in alike.items() for span in spans)
