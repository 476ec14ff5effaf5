"""A study in fixed parts, which need no word from each other.

The designs lie end to end on a line, each as long as its expected cost. The line is cut into equal
slices, which are dealt out to the shards in turn, for several rounds. So each shard has the same
expected cost, and a mix of designs in which that expectation's errors cancel. Its slices of one
design then make one range of replications.
"""

import bisect
import copy
import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import accumulate, groupby
from pathlib import Path
from typing import NamedTuple

from matchboot.core import limits
from matchboot.core.errors import InputError
from matchboot.core.labels import digest
from matchboot.store.folder import Folder
from matchboot.store.inventory import Inventory, MissingRange
from matchboot.store.plan import Design, Plan

_SLICES, _FEWEST_ROUNDS = 5_000, 4  # each slice may add a file


class Shard(NamedTuple):
    """One of so many parts, counted from 1."""

    number: int
    of: int

    @classmethod
    def parse(cls, given: object) -> "Shard":
        """Read I/K."""
        found = re.fullmatch(r"\s*([0-9]{1,9})\s*/\s*([0-9]{1,9})\s*", str(given))
        if not found or not 1 <= int(found[1]) <= int(found[2]) <= limits.SHARDS:
            raise InputError(
                f"shard = {given!r} is not valid. Write I/K, such as 3/8, with I from 1 to K, and "
                f"K at most {limits.SHARDS:,}."
            )
        return cls(int(found[1]), int(found[2]))

    def __str__(self) -> str:
        return f"{self.number}/{self.of}"

    def place_in(self, folder: Folder, plan: Plan) -> Path:
        """Return where its lock and staging lie. That also marks it as awaiting collection."""
        return folder.shards / study_key(plan) / f"{self.number}-of-{self.of}"

    def view_of(self, folder: Folder, plan: Plan) -> Folder:
        """Return the folder with this shard's own lock, in which it sees only its own rows."""
        own, deal = copy.copy(folder), ShardAssignment(plan, self.of)
        own.live = self.place_in(folder, plan)
        own.spans = {d.key: span for d in plan.designs if (span := deal.span(d, self.number))}
        return own


class ShardAssignment:
    """Which replications of a plan each of so many shards has. It uses only whole numbers."""

    def __init__(self, plan: Plan, shards: int) -> None:
        if plan.precision:
            raise InputError(
                f"{plan.name} has [precision] targets. They are judged on all rows, which no shard "
                "sees. Run the shards without that table, with a fixed number of replications. A "
                "plain run with the targets then keeps their rows, and adds any that it needs."
            )
        costs = [design.n * len(design.cells) * design.replications for design in plan.designs]
        slices = shards * max(_SLICES // shards, _FEWEST_ROUNDS)
        ends = [0, *accumulate(cost * slices for cost in costs)]
        self._shards, self._slice = shards, sum(costs)
        self._places = {d.key: (at, ends[at], ends[at + 1]) for at, d in enumerate(plan.designs)}

    def _edge(self, design: Design, number: int) -> int:
        """Return how many of a design's replications the first so many shards have."""
        place, start, end = self._places[design.key]

        def dealt(point: int) -> int:
            rounds, rest = divmod(point, self._slice * self._shards)
            return rounds * self._slice * number + min(rest, self._slice * number)

        nudge = (end - start) * (place * 610 % 987) // 987  # so that rounding favours no shard
        return (design.replications * (dealt(end) - dealt(start)) + nudge) // (end - start)

    def span(self, design: Design, number: int) -> range:
        """Return a shard's replications of a design."""
        return range(self._edge(design, number - 1), self._edge(design, number))

    def unfinished(self, gaps: Iterable[MissingRange]) -> list[int]:
        """Return the shards that have any of these rows."""
        found = set()
        for design, _, start, stop in gaps:
            while start < stop:
                edges = range(self._shards)
                number = bisect.bisect(edges, start, key=lambda one: self._edge(design, one))
                found.add(number)
                start = self._edge(design, number)
        return sorted(found)


def check_count(shards: object) -> int:
    """Refuse a number of shards that is out of range."""
    if type(shards) is not int or not 1 <= shards <= limits.SHARDS:
        raise InputError(
            f"array = {shards!r} is not valid. Give a whole number from 1 to {limits.SHARDS:,}."
        )
    return shards


def study_key(plan: Plan) -> str:
    """Name all that decides a study's rows, and how they are dealt."""
    cells = ([(*cell.key, cell.fingerprint) for cell in d.cells] for d in plan.designs)
    return digest(plan.seed, [(d.key, d.replications) for d in plan.designs], list(cells))


def own_gaps(inventory: Inventory) -> list[MissingRange]:
    """Return the work that is left of a shard, or of the whole if the folder is no shard's view."""
    if (spans := inventory.folder.spans) is None:
        return inventory.gaps()
    own, plan = copy.copy(inventory), inventory.plan
    designs = (replace(d, replications=spans[d.key].stop) for d in plan.designs if d.key in spans)
    own.plan = replace(plan, designs=tuple(designs))
    gaps = (gap._replace(start=max(gap.start, spans[gap.design.key].start)) for gap in own.gaps())
    return [gap for gap in gaps if gap.start < gap.stop]


def as_ranges(numbers: Iterable[int]) -> str:
    """Write rising numbers as batch systems take them: 1-3,7."""
    runs = ([n for _, n in run] for _, run in groupby(enumerate(numbers), lambda p: p[1] - p[0]))
    return ",".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)
