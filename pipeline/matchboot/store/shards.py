"""Cutting a study into shards: fixed parts, which need no word from each other.

A shard only adds files to the results folder, under a lock of its own. So collecting the shards
moves nothing, and readers need not know of them. The first shard to start records the plan, and
each shard looks only at its own ranges of replications.
"""

import bisect
import copy
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from matchboot.core import limits
from matchboot.core.errors import InputError
from matchboot.core.labels import digest
from matchboot.store.folder import Folder
from matchboot.store.inventory import Inventory, MissingRange
from matchboot.store.plan import Design, Plan

_SHARD_TEXT = re.compile(r"\s*(?P<number>[0-9]{1,9})\s*/\s*(?P<count>[0-9]{1,9})\s*")

_TARGET_SLICES = 5_000  # More slices would mix the designs better, but each slice may add a file.
_FEWEST_ROUNDS = 4  # Each shard gets this many slices even if there are very many shards.

# The multiples of 610 / 987, which is near the golden ratio less 1, spread evenly modulo 1.
_GOLDEN_NUMERATOR = 610
_GOLDEN_DENOMINATOR = 987


class Shard(NamedTuple):
    """Part ``number`` of a study that is cut into ``of`` parts. The numbers start at 1."""

    number: int
    of: int

    @classmethod
    def parse(cls, text: object) -> "Shard":
        """Read a shard that a user wrote as I/K."""
        match = _SHARD_TEXT.fullmatch(str(text))
        if match is not None:
            shard = cls(number=int(match["number"]), of=int(match["count"]))
            if 1 <= shard.number <= shard.of <= limits.SHARDS:
                return shard
        raise InputError(
            f"shard = {text!r} is not valid. Write I/K, such as 3/8, with I from 1 to K, and "
            f"K at most {limits.SHARDS:,}."
        )

    def __str__(self) -> str:
        return f"{self.number}/{self.of}"

    def place_in(self, folder: Folder, plan: Plan) -> Path:
        """Return the folder of the shard's lock and staging.

        While that folder exists, the shard counts as awaiting collection.
        """
        return folder.shards / study_key(plan) / f"{self.number}-of-{self.of}"

    def view_of(self, folder: Folder, plan: Plan) -> Folder:
        """Return the folder as this shard sees it: with its own lock, and only its own rows."""
        assignment = ShardAssignment(plan, self.of)
        view = copy.copy(folder)
        view.live = self.place_in(folder, plan)
        view.spans = {}
        for design in plan.designs:
            span = assignment.span(design, self.number)
            if span:
                view.spans[design.key] = span
        return view


class _Segment(NamedTuple):
    """The part of the line of costs that one design takes up."""

    position: int  # of the design in the plan
    start: int
    end: int


class ShardAssignment:
    """Which replications of a plan each shard computes.

    The designs lie end to end on a line, each as long as its expected cost, which is N times its
    rows. The line is cut into equal slices, which are dealt out to the shards in turn, for several
    rounds. So each shard has the same expected cost, and a mix of designs in which the errors of
    that expectation cancel. A shard's slices of one design are then joined into one range of
    replications. Only whole numbers are used, so that every host finds the same ranges.
    """

    def __init__(self, plan: Plan, shards: int) -> None:
        if plan.precision:
            raise InputError(
                f"{plan.name} has [precision] targets. They are judged on all rows, which no shard "
                "sees. Run the shards without that table, with a fixed number of replications. A "
                "plain run with the targets then keeps their rows, and adds any that it needs."
            )
        costs = [design.n * len(design.cells) * design.replications for design in plan.designs]
        rounds = max(_TARGET_SLICES // shards, _FEWEST_ROUNDS)
        n_slices = shards * rounds
        self._n_shards = shards
        # The line is stretched by the number of slices, so that a slice has a whole length.
        self._slice_length = sum(costs)
        self._segments: dict[str, _Segment] = {}
        start = 0
        for position, design in enumerate(plan.designs):
            end = start + costs[position] * n_slices
            self._segments[design.key] = _Segment(position, start, end)
            start = end

    def span(self, design: Design, number: int) -> range:
        """Return the replications of a design that shard ``number`` computes."""
        return range(self._stop_of(design, number - 1), self._stop_of(design, number))

    def _stop_of(self, design: Design, number: int) -> int:
        """Return how many of a design's replications the shards 1 to ``number`` have together.

        That is floor(S d / L + u), where S is the design's number of replications, L is the length
        of its segment, and d is the part of that length which those shards are dealt. The offset u
        lies in [0, 1) and differs between designs, so that rounding favours no shard.
        """
        segment = self._segments[design.key]
        length = segment.end - segment.start
        dealt = self._dealt_before(segment.end, number) - self._dealt_before(segment.start, number)
        offset_numerator = segment.position * _GOLDEN_NUMERATOR % _GOLDEN_DENOMINATOR
        offset = length * offset_numerator // _GOLDEN_DENOMINATOR
        return (design.replications * dealt + offset) // length

    def _dealt_before(self, point: int, number: int) -> int:
        """Return how much of the line before ``point`` the shards 1 to ``number`` are dealt."""
        full_rounds, rest = divmod(point, self._slice_length * self._n_shards)
        dealt_per_round = self._slice_length * number
        return full_rounds * dealt_per_round + min(rest, dealt_per_round)

    def _shard_of(self, design: Design, replication: int) -> int:
        """Return the number of the shard that computes a replication of a design."""
        return bisect.bisect(
            range(self._n_shards), replication, key=lambda number: self._stop_of(design, number)
        )

    def unfinished(self, gaps: Iterable[MissingRange]) -> list[int]:
        """Return the numbers of the shards to which any of the missing rows belong."""
        numbers = set()
        for gap in gaps:
            replication = gap.start
            while replication < gap.stop:
                number = self._shard_of(gap.design, replication)
                numbers.add(number)
                replication = self._stop_of(gap.design, number)
        return sorted(numbers)


def check_shard_count(shards: object) -> int:
    """Return a number of shards that a user gave, or refuse it if it is out of range."""
    if type(shards) is not int or not 1 <= shards <= limits.SHARDS:
        raise InputError(
            f"array = {shards!r} is not valid. Give a whole number from 1 to {limits.SHARDS:,}."
        )
    return shards


def study_key(plan: Plan) -> str:
    """Return a hash of all that decides a study's rows, and how they are dealt to shards."""
    sizes = []
    cells = []
    for design in plan.designs:
        sizes.append((design.key, design.replications))
        cells.append([(*cell.key, cell.fingerprint) for cell in design.cells])
    return digest(plan.seed, sizes, cells)


def shard_gaps(inventory: Inventory) -> list[MissingRange]:
    """Return the work that is left of a shard, or of the study if the folder is no shard's view."""
    spans = inventory.folder.spans
    if spans is None:
        return inventory.gaps()

    # Find the gaps of a plan that stops where the shard stops, and drop what lies before its start.
    shortened_designs = tuple(
        replace(design, replications=spans[design.key].stop)
        for design in inventory.plan.designs
        if design.key in spans
    )
    shortened = copy.copy(inventory)
    shortened.plan = replace(inventory.plan, designs=shortened_designs)
    gaps = []
    for gap in shortened.gaps():
        start = max(gap.start, spans[gap.design.key].start)
        if start < gap.stop:
            gaps.append(gap._replace(start=start))
    return gaps


def as_ranges(numbers: Iterable[int]) -> str:
    """Write rising numbers as batch systems take them. So 1, 2, 3 and 7 become "1-3,7"."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and number == runs[-1][-1] + 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
