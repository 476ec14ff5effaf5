"""A study as plain data: its designs and cells, with all that is needed to read their rows.

A plan holds no component, only descriptions of them. So reading a results folder imports no numba,
and runs no user's code. The plan is stored as ``study.json``, under the field names below.

A *fingerprint* is a hash of all that some rows depend on. A partition records the fingerprint of
each of its cells, and its rows are stale if the plan's cell no longer accepts that fingerprint.
"""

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

_UNSTORED_CELL_FIELDS = ("equivalents", "changes")

Code = dict[str, dict[str, str]]
"""For each user's file that a workflow names: its text, and that of the files it loads, by path."""

HOLDS = "# holds "
"""Starts the second line of a notebook function's file, which names the data stored with it."""

Stage = tuple[str, ...]
"""A part of a replication: () is the draw, (estimator,) a fit, and (estimator, method) a method."""


class Alias(NamedTuple):
    """Says that while a cell has this ``fingerprint``, it accepts rows with the ``other`` too."""

    cell: str  # as ``Design.name_of`` gives it
    fingerprint: str
    other: str
    is_vouched: bool  # True if the user said so with --keep-stale, and False if it was proved


class Tracked(NamedTuple):
    """The files and folders that a study's code opens, each with the hash of its content."""

    base: str = ""  # the folder that their paths start from
    hashes: Mapping[str, str] = {}

    def path_of(self, name: str) -> Path:
        """Return the whole path of a tracked file or folder."""
        return self.base / Path(name).expanduser()


def cell_fingerprint(
    component_fingerprints: Sequence[str], extras: Sequence[Any], common: str | None = None
) -> str:
    """Combine the fingerprints of a cell's DGP, estimator and method with its ``extras``.

    ``common`` is the design's key for common random numbers, if it has one.
    """
    fingerprint = digest(*component_fingerprints, *extras)
    return fingerprint if common is None else digest(fingerprint, common)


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
        """What tells it from the study's other components."""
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
    conditional: bool  # whether it is scored against the sample's own effect, ``sample_truth``
    theory: dict[str, float | None]  # closed forms of its variances, by the summary's column
    equivalents: frozenset[str] = frozenset()  # the other fingerprints that it accepts
    mended: Sequence[str] | None = None  # the keys of ``MENDED`` that concern it, if recorded
    extras: Sequence[Any] = ()  # what its fingerprint holds beside its components' ones
    changes: tuple[str, ...] = field(default=(), compare=False)  # why its stored rows are stale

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
    common: str | None = None  # the key of its random streams, if other designs share them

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
        """The names of the notebook variables whose values the plan holds."""
        names = set()
        for sources in self.code.values():
            for text in sources.values():
                _, _, after_first_line = text.partition("\n")
                second_line, _, _ = after_first_line.partition("\n")
                if second_line.startswith(HOLDS):
                    names.update(second_line.removeprefix(HOLDS).split(", "))
        return sorted(names)

    @cached_property
    def tracked(self) -> Tracked:
        """The files and folders that any of its components tracks."""
        hashes: dict[str, str] = {}
        for spec in self.all_parts():
            hashes |= spec.tracked
        return Tracked(self.base or "", hashes)

    def cells(self) -> Iterator[tuple[Design, Cell]]:
        """Yield every cell with its design."""
        return ((design, cell) for design in self.designs for cell in design.cells)

    def parts(self, kind: str) -> dict[str, ComponentSpec]:
        """Return the DGPs, the estimators or the methods, by label."""
        specs = {}
        for design, cell in self.cells():
            spec = design.dgp if kind == "dgp" else getattr(cell, kind)
            specs[spec.label] = spec
        return specs

    def all_parts(self) -> list[ComponentSpec]:
        """Return each DGP, estimator and method once."""
        return [spec for kind in KINDS for spec in self.parts(kind).values()]

    def with_cells(self, change: Callable[[Design, Cell], Cell]) -> "Plan":
        """Return the plan with each cell changed."""
        designs = []
        for design in self.designs:
            cells = tuple(change(design, cell) for cell in design.cells)
            designs.append(replace(design, cells=cells))
        return replace(self, designs=tuple(designs))

    def with_aliases(self, aliases: Iterable[Alias]) -> "Plan":
        """Return the plan whose cells accept these other fingerprints too."""
        all_aliases = tuple(sorted({*self.aliases, *aliases}))
        if not all_aliases:
            return self
        equivalents: dict[tuple[str, str], frozenset[str]] = defaultdict(frozenset)
        for alias in all_aliases:
            equivalents[alias.cell, alias.fingerprint] |= {alias.other}

        def with_equivalents(design: Design, cell: Cell) -> Cell:
            return replace(cell, equivalents=equivalents[design.name_of(cell), cell.fingerprint])

        return replace(self.with_cells(with_equivalents), aliases=all_aliases)

    def to_json(self) -> bytes:
        """Write the plan. A cell names its estimator and method by their positions in ``parts``."""
        specs: list[ComponentSpec] = []
        positions: dict[str, int] = {}

        def position_of(spec: ComponentSpec) -> int:
            if spec.key not in positions:
                positions[spec.key] = len(specs)
                specs.append(spec)
            return positions[spec.key]

        def stored_cell(cell: Cell) -> dict[str, Any]:
            fields = vars(cell).copy()
            for name in _UNSTORED_CELL_FIELDS:
                del fields[name]
            fields["estimator"] = position_of(cell.estimator)
            fields["method"] = position_of(cell.method)
            return fields

        designs = [
            {
                "dgp": vars(design.dgp),
                "n": design.n,
                "alpha": design.alpha,
                "replications": design.replications,
                "common": design.common,
                "cells": [stored_cell(cell) for cell in design.cells],
            }
            for design in self.designs
        ]
        parts = [vars(spec) for spec in specs]
        return seal({"format": FORMAT, **vars(self), "parts": parts, "designs": designs})

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Plan":
        """Rebuild a plan from its parsed JSON, which this takes apart."""
        has_checksum = unseal(stored)
        specs = [ComponentSpec(**fields) for fields in stored.pop("parts")]
        designs = tuple(_design_from(fields, specs) for fields in stored["designs"])
        aliases = [Alias._make(alias) for alias in stored.pop("aliases", ())]
        equivalent_pairs = stored.pop("equivalent", ())
        del stored["format"]

        plan = cls(**stored)
        plan = replace(
            plan,
            designs=designs,
            skipped=tuple(map(tuple, stored["skipped"])),
            vouched=tuple(plan.vouched),
            software=tuple(plan.software),
        )
        if not has_checksum:
            plan = _with_checked_types(plan)
        return plan.with_aliases([*aliases, *_aliases_from_pairs(plan, equivalent_pairs)])


def _design_from(fields: dict[str, Any], specs: list[ComponentSpec]) -> Design:
    cells = tuple(_cell_from(cell_fields, specs) for cell_fields in fields["cells"])
    fields = fields | {"dgp": ComponentSpec(**fields["dgp"]), "cells": cells}
    return Design(**fields)


def _cell_from(fields: dict[str, Any], specs: list[ComponentSpec]) -> Cell:
    fields = fields | {"estimator": specs[fields["estimator"]], "method": specs[fields["method"]]}
    if fields.get("mended") is not None:
        fields["mended"] = tuple(fields["mended"])
    return Cell(**fields)


def _with_checked_types(plan: Plan) -> Plan:
    """Check the types in a plan of version 0.1, which has no checksum to show damage."""
    try:
        return TypeAdapter(Plan).validate_python(asdict(plan))
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise ValueError(f"{place} = {first['input']!r:.60} is not valid") from None


def _aliases_from_pairs(plan: Plan, pairs: Sequence[Sequence[str]]) -> Iterator[Alias]:
    """Read version 0.2's pairs of equivalent fingerprints, which held for all cells at once."""
    if not pairs:
        return
    # Equivalence is transitive, so each pair joins the groups that its two members are in.
    group_of: dict[str, frozenset[str]] = {}
    for pair in pairs:
        group = frozenset(pair).union(*(group_of.get(member, ()) for member in pair))
        group_of |= dict.fromkeys(group, group)

    for design, cell in plan.cells():
        for other in group_of.get(cell.fingerprint, frozenset()) - {cell.fingerprint}:
            yield Alias(design.name_of(cell), cell.fingerprint, other, bool(plan.vouched))
