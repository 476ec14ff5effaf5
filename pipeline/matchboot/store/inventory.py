"""What is done. The partitions are the only record, and their names are enough to plan by."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from matchboot.store.folder import Folder
from matchboot.store.partition import SCHEMA, Damaged, Partition
from matchboot.store.plan import Cell, Design, Plan

Key = tuple[str, str]


class Gap(NamedTuple):
    """A range of replications that some cells of a design all lack."""

    design: Design
    cells: tuple[Cell, ...]
    start: int
    stop: int

    @property
    def rows(self) -> int:
        """The number of rows that would fill it."""
        return len(self.cells) * (self.stop - self.start)


class Inventory:
    """The partitions of a folder at one moment. It opens one file for each group of cells."""

    def __init__(self, folder: Folder) -> None:
        self.damaged: list[Damaged] = []
        self.seeds: set[int] = set()
        self.partitions: dict[str, list[Partition]] = defaultdict(list)  # by the design's key
        self._groups: dict[str, dict[Key, str]] = {}
        for path, size in _files(folder.replications):
            try:
                partition = Partition.at(path)
                if size != partition.size:
                    raise Damaged(path, f"it has {size:,} bytes of {partition.size:,}")
                if partition.group not in self._groups:
                    record = partition.read([])[1]
                    folder.check_format(record["format"])
                    self.seeds.add(record["seed"])
                    self._groups[partition.group] = {(e, m): f for e, m, f in record["cells"]}
                self.partitions[path.parent.name].append(partition)
            except Damaged as damage:
                self.damaged.append(damage)
            except FileNotFoundError:  # a live run has just set it aside
                continue

    def held(self, partition: Partition) -> dict[Key, str]:
        """Return the fingerprint of each cell in a partition."""
        return self._groups[partition.group]

    def stale(self, plan: Plan) -> Iterator[tuple[Design, Partition, list[Cell]]]:
        """Yield the partitions with cells that the plan would now compute differently."""
        for design in plan.designs:
            for partition in self.partitions[design.key]:
                held = self.held(partition)
                cells = [c for c in design.cells if c.key in held and not c.accepts(held[c.key])]
                if cells:
                    yield design, partition, cells

    def most_replications(self, plan: Plan) -> int:
        """Return how far the stored replications of any of the plan's cells reach."""
        stops = (
            partition.stop
            for design in plan.designs
            for partition in self.partitions[design.key]
            if partition.stop > design.replications and self._current(partition, design.cells)
        )
        return max(stops, default=0)

    def gaps(self, plan: Plan) -> list[Gap]:
        """Return the work that is left."""
        return [gap for design in plan.designs for gap in self._gaps(design)]

    def _gaps(self, design: Design) -> list[Gap]:
        changes: dict[int, list[tuple[str, int]]] = defaultdict(
            list, {0: [], design.replications: []}
        )
        for partition in self.serving(design):
            changes[partition.start].append((partition.group, 1))
            changes[min(partition.stop, design.replications)].append((partition.group, -1))
        gaps: list[Gap] = []
        open_groups: dict[str, int] = defaultdict(int)
        for start, stop in pairwise(sorted(changes)):
            for group, change in changes[start]:
                open_groups[group] += change
            present = [self._groups[group] for group, count in open_groups.items() if count]
            cells = tuple(
                cell
                for cell in design.cells
                if not any(cell.accepts(held.get(cell.key)) for held in present)
            )
            if gaps and gaps[-1].stop == start and gaps[-1].cells == cells:
                gaps[-1] = gaps[-1]._replace(stop=stop)
            elif cells:
                gaps.append(Gap(design, cells, start, stop))
        return gaps

    def serving(self, design: Design) -> list[Partition]:
        """Return the partitions that hold rows which the design asks for."""
        return [
            partition
            for partition in sorted(self.partitions[design.key])
            if partition.start < design.replications and self._current(partition, design.cells)
        ]

    def _current(self, partition: Partition, cells: Iterable[Cell]) -> list[Cell]:
        held = self.held(partition)
        return [cell for cell in cells if cell.accepts(held.get(cell.key))]

    def read(
        self, design: Design, cells: Sequence[Cell], columns: Sequence[str] | None = None
    ) -> tuple[dict[Key, pa.Table], list[dict[str, object]]]:
        """Return each cell's rows in the order of replication, and the partitions' records.

        A partition holds its cells one after another, each over the partition's whole range.
        """
        pieces: dict[Key, list[pa.Table]] = {cell.key: [] for cell in cells}
        reached = dict.fromkeys(pieces, 0)
        records = []
        for partition in self.serving(design):
            if wanted := self._current(partition, cells):
                table, record = partition.read(columns)
                records.append(record)
                places = {key: at for at, key in enumerate(self.held(partition))}
                for key in (cell.key for cell in wanted):
                    start = max(partition.start, reached[key])  # copied-in files may overlap
                    reached[key] = max(start, min(partition.stop, design.replications))
                    offset = places[key] * (partition.stop - partition.start) - partition.start
                    piece = table.slice(offset + start, reached[key] - start)
                    is_part = len(wanted) < len(places)  # then copy, to let the rest go
                    pieces[key].append(
                        piece.take(pa.array(range(len(piece)), "int64")) if is_part else piece
                    )
        empty = SCHEMA.empty_table().select(columns or SCHEMA.names)
        return {key: pa.concat_tables(parts or [empty]) for key, parts in pieces.items()}, records


def _files(folder: Path) -> Iterator[tuple[Path, int]]:
    """Yield what a Parquet reader would take for data, with its size."""
    try:
        entries = list(os.scandir(folder))
    except (FileNotFoundError, NotADirectoryError):
        return
    for entry in entries:
        if entry.name.startswith((".", "_")):
            continue
        if entry.is_dir():
            yield from _files(Path(entry.path))
        elif entry.is_file():
            yield Path(entry.path), entry.stat().st_size
