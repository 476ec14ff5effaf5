"""A study as plain data: its designs and cells, with all that is needed to read their rows."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import TypeAdapter, ValidationError

from matchboot.core.labels import digest, format_alpha
from matchboot.store.checksummed_json import seal, unseal

KINDS = ("dgp", "estimator", "method")

NO_METHOD = "none"
"""The label of the method of a study that names none."""

FORMAT = 1
"""The version of a results folder's layout and schema."""

MENDED = {
    "learned fit": "the learned correction has a new fit and interval",
    "cells": "times, dates or rows of the data file that were misread are now read rightly",
    "weights": "a match now counts by its own survey weight too, which removes a bias",
    "clusters": "each drawn copy of a cluster is now a cluster, also in a studentised interval",
    "zero weights": "rows with a weight of 0 are now left out",
    "codes": "codes such as 042 and 0042 are now kept apart",
    "labels": "an outcome that is labelled Yes and No now follows its labels",
    "powers": "a regression no longer loses a power of a column that lies far from 0",
    "strata": "under exact, the learned correction is now fitted within the strata",
}
"""Faults that touched only some cells, each with what has changed. The keys enter fingerprints.

The table is closed. A change in how a file is read now shows in the hash of its sample.
"""

_DERIVED = ("equivalents", "changes")  # fields of a cell that are not stored

Code = dict[str, dict[str, str]]
"""For each user's file that a workflow names, its source and that of its neighbours, by path."""

HOLDS = "# holds "
"""In the file of a function from a notebook, starts the line that names the data stored with it."""

Stage = tuple[str, ...]
"""A part of a replication: () is the draw, (estimator,) a fit, and (estimator, method) a method."""


class Alias(NamedTuple):
    """While a cell has this ``fingerprint``, its stored rows with the ``other`` are as good."""

    cell: str  # see ``Design.name_of``
    fingerprint: str
    other: str
    is_vouched: bool  # by the user, and not found to be so


class Tracked(NamedTuple):
    """The files and folders that a study's code opens, each with the hash of its content."""

    base: str = ""  # the folder that their paths start from
    hashes: Mapping[str, str] = {}

    def path_of(self, name: str) -> Path:
        """Return where one of them is."""
        return self.base / Path(name).expanduser()


def cell_fingerprint(marks: Sequence[str], extras: Sequence[Any], common: str | None = None) -> str:
    """Combine the fingerprints of a cell's three parts with whatever else its rows depend on."""
    own = digest(*marks, *extras)
    return own if common is None else digest(own, common)


@dataclass(frozen=True)
class ComponentSpec:
    """A DGP, estimator or method with its parameters."""

    kind: str
    name: str
    label: str
    parameters: dict[str, Any]
    columns: dict[str, Any]  # the parameters as the summary shows them
    fingerprint: str
    data: tuple[str, str] | None = None  # where its data file is, and the hash of its content
    basis: Sequence[Any] = ()  # what its fingerprint holds beside any code: a revision, and data
    tracked: dict[str, str] = field(default_factory=dict)  # what its code opens; see ``Tracked``
    sample_hash: str | None = None  # of the sample that its data file gave

    @property
    def key(self) -> str:
        """What tells it from the study's other parts."""
        return f"{self.kind} {self.label}"

    @property
    def meaning(self) -> dict[str, Any]:
        """The parameters for which a user's label stands: its defaults too, but not N or alpha."""
        return {
            key: value
            for key, value in self.parameters.items()
            if f"{self.kind}_{key}" in self.columns
        }

    @property
    def is_users(self) -> bool:
        """Whether it comes from a user's file."""
        return ":" in self.name


@dataclass(frozen=True)
class Cell:
    """An estimator and a method, on some design."""

    estimator: ComponentSpec
    method: ComponentSpec
    fingerprint: str
    conditional: bool  # whether it is scored against ``sample_truth``
    theory: dict[str, float | None]
    equivalents: frozenset[str] = frozenset()  # other fingerprints whose rows are as good
    mended: Sequence[str] | None = None  # keys of ``MENDED``; None if it was planned before them
    extras: Sequence[Any] = ()  # what its fingerprint holds beside those of its parts
    changes: tuple[str, ...] = field(default=(), compare=False)  # since its rows were stored

    def accepts(self, fingerprint: str | None) -> bool:
        """Whether stored rows with this fingerprint are what it would compute."""
        return fingerprint == self.fingerprint or fingerprint in self.equivalents

    @property
    def key(self) -> tuple[str, str]:
        """What tells it from the design's other cells."""
        return self.estimator.label, self.method.label


@dataclass(frozen=True)
class Design:
    """A DGP at one N and alpha. Its cells all see the same samples."""

    dgp: ComponentSpec
    n: int
    alpha: float | None  # None if the DGP sets its own treated share
    replications: int
    cells: tuple[Cell, ...]
    common: str | None = None  # if it shares its random numbers with other designs, their key

    @cached_property
    def key(self) -> str:
        """The name of its folder of partitions."""
        return digest(self.dgp.label, self.n, self.alpha)

    def name_of(self, cell: Cell) -> str:
        """Return what tells one of its cells from all others of the study."""
        return digest(self.key, *cell.key)

    def parts_of(self, cell: Cell) -> tuple[ComponentSpec, ComponentSpec, ComponentSpec]:
        """Return the DGP, the estimator and the method of one of its cells."""
        return self.dgp, cell.estimator, cell.method

    def describe(self, cell: Cell) -> str:
        """Name one of its cells for a reader."""
        return f"{self}, {cell.estimator.label}, {cell.method.label}"

    def __str__(self) -> str:
        alpha = "" if self.alpha is None else f", alpha={format_alpha(self.alpha, digits=12)}"
        return f"{self.dgp.label}, n={self.n}{alpha}"


@dataclass(frozen=True)
class Plan:
    """Everything that a workflow asks for."""

    name: str
    workflow: str  # its text
    base: str | None  # the folder that its paths start from; None for a bundled one
    seed: int
    replications: int
    designs: tuple[Design, ...]
    skipped: tuple[tuple[str, str], ...] = ()  # cells that cannot work, each with the reason
    description: str = ""
    published: str | None = None  # the text of its CSV of published values
    precision: dict[str, float] = field(default_factory=dict)
    settled: bool = True  # False while the precision targets may still ask for more
    code: Code = field(default_factory=dict)
    base_from_here: str | None = None  # ``base``, relative to the results folder
    aliases: tuple[Alias, ...] = ()
    vouched: tuple[str, ...] = ()  # when the user vouched for stale rows, and for what
    version: str = ""  # of the matchboot that made it. Versions 0.1 and 0.2 did not say
    software: Sequence[str] = ()  # the packages that users' code loads, each with its version

    @property
    def n_cells(self) -> int:
        """The number of cells that can run."""
        return sum(len(design.cells) for design in self.designs)

    @property
    def n_rows(self) -> int:
        """The number of rows in the finished study."""
        return sum(len(design.cells) * design.replications for design in self.designs)

    @property
    def stored_data(self) -> list[str]:
        """The variables of a notebook whose values the plan holds."""
        texts = (text for sources in self.code.values() for text in sources.values())
        lines = (
            line for text in texts for line in text.split("\n", 2)[1:2] if line.startswith(HOLDS)
        )
        return sorted({name for line in lines for name in line.removeprefix(HOLDS).split(", ")})

    @cached_property
    def tracked(self) -> Tracked:
        """What any of its entries tracks."""
        hashes: dict[str, str] = {}
        for part in self.all_parts():
            hashes |= part.tracked
        return Tracked(self.base or "", hashes)

    def cells(self) -> Iterator[tuple[Design, Cell]]:
        """Yield every cell with its design."""
        return ((design, cell) for design in self.designs for cell in design.cells)

    def parts(self, kind: str) -> dict[str, ComponentSpec]:
        """Return the DGPs, the estimators or the methods, by label."""
        found = (
            design.dgp if kind == "dgp" else getattr(cell, kind) for design, cell in self.cells()
        )
        return {part.label: part for part in found}

    def all_parts(self) -> list[ComponentSpec]:
        """Return each DGP, estimator and method once."""
        return [part for kind in KINDS for part in self.parts(kind).values()]

    def with_cells(self, change: Callable[[Design, Cell], Cell]) -> "Plan":
        """Return the plan with each cell changed."""
        designs = []
        for design in self.designs:
            cells = tuple(change(design, cell) for cell in design.cells)
            designs.append(replace(design, cells=cells))
        return replace(self, designs=tuple(designs))

    def with_aliases(self, aliases: Iterable[Alias]) -> "Plan":
        """Return the plan whose cells accept these other fingerprints too."""
        if not (known := tuple(sorted({*self.aliases, *aliases}))):
            return self
        others: dict[tuple[str, str], frozenset[str]] = defaultdict(frozenset)
        for name, fingerprint, other, _ in known:
            others[name, fingerprint] |= {other}

        def accepting(design: Design, cell: Cell) -> Cell:
            return replace(cell, equivalents=others[design.name_of(cell), cell.fingerprint])

        return replace(self.with_cells(accepting), aliases=known)

    def to_json(self) -> bytes:
        """Write the plan. Each estimator and method stands once, in ``parts``."""
        parts: dict[tuple[str, str], tuple[int, ComponentSpec]] = {}

        def number(part: ComponentSpec) -> int:
            return parts.setdefault((part.kind, part.label), (len(parts), part))[0]

        designs = [
            {
                "dgp": vars(design.dgp),
                "n": design.n,
                "alpha": design.alpha,
                "replications": design.replications,
                "common": design.common,
                "cells": [
                    {key: value for key, value in vars(cell).items() if key not in _DERIVED}
                    | {"estimator": number(cell.estimator), "method": number(cell.method)}
                    for cell in design.cells
                ],
            }
            for design in self.designs
        ]
        listed = [vars(part) for _, part in parts.values()]
        return seal({"format": FORMAT} | vars(self) | {"parts": listed, "designs": designs})

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Plan":
        """Rebuild a plan from parsed JSON."""
        is_sealed = unseal(stored)
        parts = [ComponentSpec(**part) for part in stored.pop("parts")]

        def cell(values: dict[str, Any]) -> Cell:
            if values.get("mended") is not None:
                values["mended"] = tuple(values["mended"])
            return Cell(**values | {kind: parts[values[kind]] for kind in ("estimator", "method")})

        designs = tuple(
            Design(
                **one
                | {"dgp": ComponentSpec(**one["dgp"]), "cells": tuple(map(cell, one["cells"]))}
            )
            for one in stored["designs"]
        )
        del stored["format"]
        aliases, classes = stored.pop("aliases", ()), _classes(stored.pop("equivalent", ()))
        plan = replace(cls(**stored), designs=designs, skipped=tuple(map(tuple, stored["skipped"])))
        plan = replace(plan, vouched=tuple(plan.vouched), software=tuple(plan.software))
        plan = plan if is_sealed else _with_right_types(plan)
        linked = (  # version 0.2 listed pairs of fingerprints, for all cells at once
            Alias(design.name_of(cell), cell.fingerprint, other, bool(plan.vouched))
            for design, cell in (plan.cells() if classes else ())
            for other in classes.get(cell.fingerprint, frozenset()) - {cell.fingerprint}
        )
        return plan.with_aliases([*map(Alias._make, aliases), *linked])


def _with_right_types(plan: Plan) -> Plan:
    """Check a plan of version 0.1, which wrote no checksum."""
    try:
        return TypeAdapter(Plan).validate_python(asdict(plan))
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise ValueError(f"{place} = {first['input']!r:.60} is not valid") from None


def _classes(pairs: Iterable[Sequence[str]]) -> dict[str, frozenset[str]]:
    """Return, for each fingerprint in the pairs, all that it is linked to, itself included."""
    classes: dict[str, frozenset[str]] = {}
    for pair in pairs:
        joined = frozenset(pair).union(*(classes.get(one, ()) for one in pair))
        classes |= dict.fromkeys(joined, joined)
    return classes
