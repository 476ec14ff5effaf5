"""Copying the rows of one results folder into another, so that each row is stored once.

A *partition* is a Parquet file that holds some cells of one design, one cell after another, over
one range of replications. Its *record* is its metadata, and a *span* is a part of its range.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import pyarrow as pa

from matchboot.core.errors import MatchbootWarning
from matchboot.results.reading import warn_of_damage
from matchboot.results.rows import INPUTS, rows_agree
from matchboot.store.inventory import Inventory
from matchboot.store.partition import Damaged, Partition, encode, part_of
from matchboot.store.writer import Writer


class _StoredCell(NamedTuple):
    """Where the target folder holds a range of one cell's rows."""

    partition: Partition
    position: int  # of the cell among those that the partition holds


def all_partitions(inventory: Inventory) -> Iterator[tuple[str, Partition]]:
    """Yield each partition of a folder, with the key of its design."""
    for design_key, partitions in inventory.partitions.items():
        for partition in sorted(partitions):
            yield design_key, partition


class RowCopier:
    """Adds to the writer's folder, the *target*, the rows of other folders that it lacks."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._has_disagreement = False
        # By the keys of the design and the cell.
        self._stored: dict[tuple[str, tuple[str, str]], list[_StoredCell]] = defaultdict(list)
        for design_key, partition in all_partitions(writer.inventory):
            for position, cell_key in enumerate(writer.inventory.held(partition)):
                self._stored[design_key, cell_key].append(_StoredCell(partition, position))

    def copy_from(self, inventory: Inventory) -> None:
        """Copy a folder's new rows, and warn if its other rows differ from the target's."""
        self._has_disagreement = False
        for damage in inventory.damaged:
            warn_of_damage(damage)
        for design_key, partition in all_partitions(inventory):
            try:
                table, record = partition.read()
            except Damaged as damage:
                warn_of_damage(damage)
                continue
            stored = [self._stored[design_key, cell_key] for cell_key in inventory.held(partition)]
            for span in _uniform_spans(partition, stored):
                positions = self._cells_to_copy(table, record, span, stored)
                if positions:
                    copy = self._write(design_key, table, record, positions, span)
                    for new_position, position in enumerate(positions):
                        stored[position].append(_StoredCell(copy, new_position))
        if self._has_disagreement:
            warnings.warn(
                f"Some rows of {inventory.folder} differ from the same rows of an earlier folder, "
                "which are kept. Does your code draw from anything but rng, or was --keep-stale "
                "used wrongly?",
                MatchbootWarning,
                stacklevel=1,
            )

    def _cells_to_copy(
        self, table: pa.Table, record: dict[str, Any], span: range, stored: list[list[_StoredCell]]
    ) -> list[int]:
        """Return the positions of those cells of a partition whose rows in a span are needed.

        ``table`` and ``record`` are the partition's content. ``stored`` says, for each of its
        cells, where the target holds that cell. A cell is needed if the target lacks its rows, or
        if the two differ in which rows crashed or timed out. Any other cell's rows are compared
        with the target's, and a difference sets ``_has_disagreement``.
        """
        missing = []
        duplicates: dict[int, _StoredCell] = {}
        for position, stored_ranges in enumerate(stored):
            duplicate = _holding(span.start, stored_ranges)
            if duplicate is None:
                missing.append(position)
            else:
                duplicates[position] = duplicate

        partitions = {duplicate.partition for duplicate in duplicates.values()}
        contents = {partition: partition.read(INPUTS) for partition in partitions}
        interrupted_differently = []
        for position, duplicate in duplicates.items():
            whole_table, whole_record = contents[duplicate.partition]
            old_rows, old_record = part_of(
                whole_table, whole_record, [duplicate.position], span.start, span.stop
            )
            new_rows, new_record = part_of(table, record, [position], span.start, span.stop)
            if old_record.get("interruptions", []) != new_record.get("interruptions", []):
                # Both are stored for now, and the writer later keeps the more complete one.
                interrupted_differently.append(position)
            elif not rows_agree(old_rows, new_rows):
                self._has_disagreement = True
        return missing + interrupted_differently

    def _write(
        self,
        design_key: str,
        table: pa.Table,
        record: dict[str, Any],
        positions: list[int],
        span: range,
    ) -> Partition:
        """Commit a span of some of a partition's cells to the target, as a new partition."""
        rows, new_record = part_of(table, record, positions, span.start, span.stop)
        content, name = encode(rows, new_record)
        self._writer.commit(design_key, content, name)
        return Partition.at(self._writer.folder.replications / design_key / name)


def _uniform_spans(partition: Partition, stored: list[list[_StoredCell]]) -> list[range]:
    """Cut a partition's replications wherever a stored range of one of its cells starts or stops.

    Within each span, the target then holds either all or none of a cell's rows.
    """
    cuts = {partition.start, partition.stop}
    for stored_ranges in stored:
        for stored_cell in stored_ranges:
            ends = (stored_cell.partition.start, stored_cell.partition.stop)
            cuts.update(end for end in ends if partition.start < end < partition.stop)
    return [range(start, stop) for start, stop in pairwise(sorted(cuts))]


def _holding(replication: int, stored_ranges: list[_StoredCell]) -> _StoredCell | None:
    """Return the first of a cell's stored ranges that holds a replication."""
    for stored_cell in stored_ranges:
        if stored_cell.partition.start <= replication < stored_cell.partition.stop:
            return stored_cell
    return None
