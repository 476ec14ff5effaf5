"""What is done. The partitions are the only record."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import pyarrow as pa

from matchboot.store.files import Found, survey
from matchboot.store.folder import Folder
from matchboot.store.overlaps import Key, Rows, Span, outside, repeated_rows
from matchboot.store.partition import SCHEMA, Damaged, Interruption, Partition
from matchboot.store.plan import Cell, Design, Plan


class MissingRange(NamedTuple):
    """A range of replications that some cells of a design all lack."""

    design: Design
    cells: tuple[Cell, ...]
    start: int
    stop: int

    @property
    def rows(self) -> int:
        """The number of rows that would fill it."""
        return len(self.cells) * (self.stop - self.start)


def seconds_to_fill(
    gaps: Iterable[MissingRange], timed: Sequence[tuple[MissingRange, float]]
) -> float:
    """Scale the seconds that some gaps take to all of them, by units and rows."""
    units = sum(gap.rows * gap.design.n for gap, _ in timed)
    pace = sum(seconds for _, seconds in timed) / (units or 1)
    return pace * sum(gap.rows * gap.design.n for gap in gaps)


class Inventory:
    """The partitions of a folder at one moment, in the light of a plan.

    A row that several hold counts in one: current before stale, whole before interrupted,
    and then the first to come.
    """

    def __init__(self, folder: Folder, plan: Plan, *, verify: bool = False) -> None:
        self.folder, self.plan = folder, plan  # its numbers of replications may be changed
        self._designs = {design.key: design for design in plan.designs}
        self.damaged: list[Damaged] = []
        self.seeds: set[int] = set()
        self.partitions: dict[str, list[Partition]] = defaultdict(list)  # by the design's key
        self.repeated: dict[Partition, Rows] = {}  # rows that count in another partition
        self._found: dict[Partition, Found] = {}
        self._groups: dict[str, dict[Key, str]] = {}
        for found in survey(folder, verify=verify):
            if isinstance(found, Damaged):
                self.damaged.append(found)
                continue
            partition, contents, _ = found
            self.seeds.add(contents.seed)
            if contents.seed != plan.seed:
                reason = f"it holds rows for seed = {contents.seed}, not {plan.seed}"
                self.damaged.append(Damaged(partition.path, reason))
                continue
            if partition.group not in self._groups:
                self._groups[partition.group] = {(e, m): f for e, m, f in contents.cells}
            self._found[partition] = found
            self.partitions[contents.design].append(partition)
        self.damaged.sort(key=lambda damage: damage.path)
        for key in self.partitions:
            self._find_repeats(key)

    def _find_repeats(self, design_key: str) -> None:
        design = self._designs.get(design_key)
        cells = {cell.key: cell for cell in design.cells} if design else {}

        def rank(partition: Partition, key: Key) -> tuple[object, ...]:
            cell, mark, found = cells.get(key), self.held(partition)[key], self._found[partition]
            fit = (not cell.accepts(mark), mark != cell.fingerprint) if cell else ()
            limits = (one.timeout or 0 for one in found.contents.interruptions)
            return fit, -min(limits, default=math.inf), found.arrived, partition

        self.repeated |= repeated_rows(self.partitions[design_key], self.held, rank)

    def leave_out(self, damage: Damaged) -> None:
        """Forget a partition that has proved damaged."""
        own = self.partitions[key := damage.path.parent.name]
        for partition in own:
            self.repeated.pop(partition, None)
        own[:] = [partition for partition in own if partition.path != damage.path]
        self._find_repeats(key)

    def held(self, partition: Partition) -> dict[Key, str]:
        """Return the fingerprint of each cell in a partition."""
        return self._groups[partition.group]

    def spans(self, partition: Partition, key: Key) -> list[Span]:
        """Return the replications of a cell that count in this partition."""
        return list(outside(partition, self.repeated.get(partition, {}).get(key, ())))

    def stale(self) -> Iterator[tuple[Design, Partition, list[Cell]]]:
        """Yield the partitions with cells that the plan would now compute differently."""
        for design in self.plan.designs:
            for partition in self.partitions[design.key]:
                held = self.held(partition)
                cells = [c for c in design.cells if c.key in held and not c.accepts(held[c.key])]
                if cells := [cell for cell in cells if self.spans(partition, cell.key)]:
                    yield design, partition, cells

    def interruptions(self) -> Iterator[tuple[Design, Partition, Interruption]]:
        """Yield the plan's rows that crashed or ran into a time limit."""
        for design in self.plan.designs:
            for partition in self.serving(design):
                if not (listed := self._found[partition].contents.interruptions):
                    continue
                cells = self._current(partition, design.cells)
                spans = {cell.key: self.spans(partition, cell.key) for cell in cells}
                for one in listed:
                    own = spans.get((one.estimator, one.method), ())
                    if any(a <= one.replication < min(b, design.replications) for a, b in own):
                        yield design, partition, one

    def most_replications(self) -> int:
        """Return how far the stored replications of any of the plan's cells reach."""
        stops = (
            partition.stop
            for design in self.plan.designs
            for partition in self.partitions[design.key]
            if partition.stop > design.replications and self._current(partition, design.cells)
        )
        return max(stops, default=0)

    def software(self) -> set[str]:
        """Return the packages, with their versions, that gave the rows which the plan asks for."""
        return {
            entry
            for design in self.plan.designs
            for partition in self.serving(design)
            for entry in self._found[partition].contents.software
        }

    def gaps(self) -> list[MissingRange]:
        """Return the work that is left."""
        return [gap for design in self.plan.designs for gap in self._gaps(design)]

    def _gaps(self, design: Design) -> list[MissingRange]:
        changes: dict[int, list[tuple[str, int]]] = defaultdict(
            list, {0: [], design.replications: []}
        )
        for partition in self.serving(design):
            changes[partition.start].append((partition.group, 1))
            changes[min(partition.stop, design.replications)].append((partition.group, -1))
        gaps: list[MissingRange] = []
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
                gaps.append(MissingRange(design, cells, start, stop))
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
        pieces: dict[Key, dict[int, pa.Table]] = {cell.key: {} for cell in cells}  # by their start
        records = []
        for partition in self.serving(design):
            wanted = [
                (cell.key, start, min(stop, design.replications))
                for cell in self._current(partition, cells)
                for start, stop in self.spans(partition, cell.key)
                if start < design.replications
            ]
            if not wanted:
                continue
            table, record = partition.read(columns)
            records.append(record)
            places = {key: at for at, key in enumerate(self.held(partition))}
            for key, start, stop in wanted:
                offset = places[key] * (partition.stop - partition.start) - partition.start
                piece = table.slice(offset + start, stop - start)
                if len(wanted) < len(places):  # copy, to let the rest go
                    piece = piece.take(pa.array(range(len(piece)), "int64"))
                pieces[key][start] = piece
        empty = SCHEMA.empty_table().select(columns or SCHEMA.names)
        tables = {
            key: pa.concat_tables([own[start] for start in sorted(own)] or [empty])
            for key, own in pieces.items()
        }
        return tables, records
