"""Which rows of a plan a folder holds, and which it lacks. The partitions are the only record.

A study may have 100,000 partitions. So nothing here may compare every partition with every other,
or go through all the partitions once for each of them.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import pyarrow as pa

from matchboot.store.files import SoundPartition, survey
from matchboot.store.folder import Folder
from matchboot.store.overlaps import CellKey, Span, SpansByCell, repeated_rows, spans_outside
from matchboot.store.partition import SCHEMA, Damaged, Interruption, Partition
from matchboot.store.plan import Cell, Design, Plan


class MissingRange(NamedTuple):
    """A range of replications that some cells of a design all lack. It is also called a gap."""

    design: Design
    cells: tuple[Cell, ...]
    start: int
    stop: int

    @property
    def rows(self) -> int:
        """The number of rows that would fill the range."""
        return len(self.cells) * (self.stop - self.start)


def seconds_to_fill(
    gaps: Iterable[MissingRange], timed: Sequence[tuple[MissingRange, float]]
) -> float:
    """Estimate the seconds that the gaps will take, from the seconds of some ``timed`` ranges.

    The time of a range is taken to be proportional to its rows times its sample size.
    """
    timed_units = sum(gap.rows * gap.design.n for gap, _ in timed)
    seconds_per_unit = sum(seconds for _, seconds in timed) / (timed_units or 1)
    return seconds_per_unit * sum(gap.rows * gap.design.n for gap in gaps)


class Inventory:
    """The partitions of a folder at one moment, compared with a plan.

    A row that several partitions hold counts in only one of them, which ``_rank`` chooses.

    Attributes
    ----------
    plan : Plan
        A caller may replace it by a plan that differs only in its numbers of replications.
    partitions : dict
        The sound partitions that have the plan's seed, by the key of their design.
    damaged : list
        The files that are damaged, out of place, or of another seed.
    seeds : set
        The seeds of all sound partitions.
    repeated : dict
        For some partitions, those of their rows that count in another partition.
    """

    def __init__(self, folder: Folder, plan: Plan, *, verify: bool = False) -> None:
        self.folder = folder
        self.plan = plan
        self.partitions: dict[str, list[Partition]] = defaultdict(list)
        self.damaged: list[Damaged] = []
        self.seeds: set[int] = set()
        self.repeated: dict[Partition, SpansByCell] = {}
        self._designs = {design.key: design for design in plan.designs}
        self._surveyed: dict[Partition, SoundPartition] = {}
        self._fingerprints_by_group: dict[str, dict[CellKey, str]] = {}

        for file in survey(folder, verify=verify):
            if isinstance(file, Damaged):
                self.damaged.append(file)
            else:
                self._add(file)
        self.damaged.sort(key=lambda damage: damage.path)
        for design_key in self.partitions:
            self._find_repeats(design_key)

    def _add(self, sound: SoundPartition) -> None:
        partition = sound.partition
        contents = sound.contents
        self.seeds.add(contents.seed)
        if contents.seed != self.plan.seed:
            reason = f"it holds rows for seed = {contents.seed}, not {self.plan.seed}"
            self.damaged.append(Damaged(partition.path, reason))
            return
        if partition.group not in self._fingerprints_by_group:
            self._fingerprints_by_group[partition.group] = {
                (estimator, method): fingerprint
                for estimator, method, fingerprint in contents.cells
            }
        self._surveyed[partition] = sound
        self.partitions[contents.design].append(partition)

    def _find_repeats(self, design_key: str) -> None:
        design = self._designs.get(design_key)
        planned_cells = {} if design is None else {cell.key: cell for cell in design.cells}

        def rank(partition: Partition, key: CellKey) -> tuple[object, ...]:
            return self._rank(partition, planned_cells.get(key))

        self.repeated |= repeated_rows(self.partitions[design_key], self.held, rank)

    def _rank(self, partition: Partition, cell: Cell | None) -> tuple[object, ...]:
        """Rank a partition's claim to a cell's rows. Among several claims the lowest rank wins.

        Current rows come before stale ones, and the cell's own fingerprint before an equivalent.
        Next, a partition with no interrupted row comes first, and then the one whose rows had the
        longest time limit. Last, the partition that arrived first wins. ``cell`` is None if the
        plan does not have the cell.
        """
        sound = self._surveyed[partition]
        is_stale = False
        has_other_fingerprint = False
        if cell is not None:
            fingerprint = self.held(partition)[cell.key]
            is_stale = not cell.accepts(fingerprint)
            has_other_fingerprint = fingerprint != cell.fingerprint
        # A crash has no time limit, and counts as a limit of 0.
        time_limits = (interruption.timeout or 0 for interruption in sound.contents.interruptions)
        shortest_limit = min(time_limits, default=math.inf)
        return is_stale, has_other_fingerprint, -shortest_limit, sound.arrived_ns, partition

    def leave_out(self, damage: Damaged) -> None:
        """Forget a partition that has proved damaged. Other copies of its rows then count."""
        design_key = damage.path.parent.name
        partitions = self.partitions[design_key]
        for partition in partitions:
            self.repeated.pop(partition, None)
        partitions[:] = [partition for partition in partitions if partition.path != damage.path]
        self._find_repeats(design_key)

    def held(self, partition: Partition) -> dict[CellKey, str]:
        """Return the fingerprint of each cell in a partition, in the order of the file."""
        return self._fingerprints_by_group[partition.group]

    def spans(self, partition: Partition, key: CellKey) -> list[Span]:
        """Return the replications of a cell that count in this partition."""
        counted_elsewhere = self.repeated.get(partition, {}).get(key, ())
        return list(spans_outside(partition, counted_elsewhere))

    def serving(self, design: Design) -> list[Partition]:
        """Return the partitions that hold current rows which the design asks for, in order."""
        return [
            partition
            for partition in sorted(self.partitions[design.key])
            if partition.start < design.replications
            and self._current_cells(partition, design.cells)
        ]

    def _current_cells(self, partition: Partition, cells: Iterable[Cell]) -> list[Cell]:
        """Return those of the cells for which the partition holds rows that are not stale."""
        fingerprints = self.held(partition)
        return [cell for cell in cells if cell.accepts(fingerprints.get(cell.key))]

    def stale(self) -> Iterator[tuple[Design, Partition, list[Cell]]]:
        """Yield each partition that has stale rows, with its design and its stale cells."""
        for design in self.plan.designs:
            for partition in self.partitions[design.key]:
                fingerprints = self.held(partition)
                stale_cells = [
                    cell
                    for cell in design.cells
                    if cell.key in fingerprints
                    and not cell.accepts(fingerprints[cell.key])
                    and self.spans(partition, cell.key)
                ]
                if stale_cells:
                    yield design, partition, stale_cells

    def interruptions(self) -> Iterator[tuple[Design, Partition, Interruption]]:
        """Yield the plan's rows that crashed or ran into a time limit."""
        for design in self.plan.designs:
            for partition in self.serving(design):
                for interruption in self._interruptions_in(design, partition):
                    yield design, partition, interruption

    def _interruptions_in(self, design: Design, partition: Partition) -> Iterator[Interruption]:
        """Yield the interrupted rows that count in a partition and that the design asks for."""
        recorded = self._surveyed[partition].contents.interruptions
        if not recorded:
            return
        cells = self._current_cells(partition, design.cells)
        spans_by_cell = {cell.key: self.spans(partition, cell.key) for cell in cells}
        for interruption in recorded:
            replication = interruption.replication
            spans = spans_by_cell.get(interruption.cell_key, ())
            counts_here = any(start <= replication < stop for start, stop in spans)
            if counts_here and replication < design.replications:
                yield interruption

    def most_replications(self) -> int:
        """Return how far the current rows reach where they go beyond the plan, and else 0."""
        furthest = 0
        for design in self.plan.designs:
            for partition in self.partitions[design.key]:
                goes_beyond = partition.stop > design.replications
                if goes_beyond and self._current_cells(partition, design.cells):
                    furthest = max(furthest, partition.stop)
        return furthest

    def software(self) -> set[str]:
        """Return the packages, with their versions, that gave the rows which the plan asks for."""
        packages: set[str] = set()
        for design in self.plan.designs:
            for partition in self.serving(design):
                packages.update(self._surveyed[partition].contents.software)
        return packages

    def gaps(self) -> list[MissingRange]:
        """Return the work that is left."""
        return [gap for design in self.plan.designs for gap in self._gaps_of(design)]

    def _gaps_of(self, design: Design) -> list[MissingRange]:
        """Find a design's gaps in one sweep along its replications.

        The set of stored cells changes only where a partition starts or stops. The sweep counts,
        for each group of cells, the partitions that cover the stretch between two such boundaries.
        """
        changes_at: dict[int, list[tuple[str, int]]] = defaultdict(list)
        for partition in self.serving(design):
            changes_at[partition.start].append((partition.group, 1))
            changes_at[min(partition.stop, design.replications)].append((partition.group, -1))
        boundaries = sorted({0, design.replications, *changes_at})

        gaps: list[MissingRange] = []
        covering_counts: dict[str, int] = defaultdict(int)
        for start, stop in pairwise(boundaries):
            for group, change in changes_at[start]:
                covering_counts[group] += change
            covering_groups = [group for group, count in covering_counts.items() if count]
            missing_cells = self._cells_missing_from(design, covering_groups)
            extends_last_gap = gaps and gaps[-1].stop == start and gaps[-1].cells == missing_cells
            if extends_last_gap:
                gaps[-1] = gaps[-1]._replace(stop=stop)
            elif missing_cells:
                gaps.append(MissingRange(design, missing_cells, start, stop))
        return gaps

    def _cells_missing_from(self, design: Design, groups: list[str]) -> tuple[Cell, ...]:
        """Return the design's cells that none of the groups holds with an accepted fingerprint."""
        stored = [self._fingerprints_by_group[group] for group in groups]
        return tuple(
            cell
            for cell in design.cells
            if not any(cell.accepts(fingerprints.get(cell.key)) for fingerprints in stored)
        )

    def read(
        self, design: Design, cells: Sequence[Cell], columns: Sequence[str] | None = None
    ) -> tuple[dict[CellKey, pa.Table], list[dict[str, object]]]:
        """Return each cell's rows in the order of replication, and the partitions' records."""
        pieces_by_start: dict[CellKey, dict[int, pa.Table]] = {cell.key: {} for cell in cells}
        records = []
        for partition in self.serving(design):
            wanted = self._wanted_spans(design, partition, cells)
            if not wanted:
                continue
            table, record = partition.read(columns)
            records.append(record)

            # A partition holds its cells one after another, each over the partition's whole range.
            positions = {key: position for position, key in enumerate(self.held(partition))}
            rows_per_cell = partition.stop - partition.start
            for key, start, stop in wanted:
                first_row = positions[key] * rows_per_cell + start - partition.start
                piece = table.slice(first_row, stop - start)
                if len(wanted) < len(positions):
                    # A slice would keep the unwanted cells in memory, so copy its rows.
                    piece = piece.take(pa.array(range(len(piece)), "int64"))
                pieces_by_start[key][start] = piece

        empty_table = SCHEMA.empty_table().select(columns or SCHEMA.names)
        tables = {}
        for key, pieces in pieces_by_start.items():
            in_order = [pieces[start] for start in sorted(pieces)]
            tables[key] = pa.concat_tables(in_order or [empty_table])
        return tables, records

    def _wanted_spans(
        self, design: Design, partition: Partition, cells: Sequence[Cell]
    ) -> list[tuple[CellKey, int, int]]:
        """Return the cell, the start and the stop of each run of rows to take from a partition."""
        wanted = []
        for cell in self._current_cells(partition, cells):
            for start, stop in self.spans(partition, cell.key):
                if start < design.replications:
                    wanted.append((cell.key, start, min(stop, design.replications)))
        return wanted
