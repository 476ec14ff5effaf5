"""A study as plain data: its designs and cells, with all that is needed to read their rows.

The plan holds no component itself, only descriptions of them. So reading a results folder imports
no numba and runs no user's code. The names and the order of the fields here are those of
``study.json``, which ``store.plan_json`` writes and reads.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from matchboot.core.labels import digest, format_alpha

KINDS = ("dgp", "estimator", "method")
"""The kinds of component. The three components of a cell are also called its parts."""

NO_METHOD = "none"
"""The label of the method of a study that names no method."""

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
"""Faults of earlier versions that touched only some cells, each with what has changed since.

The keys enter stored fingerprints, so do not rename them. Add no entry either: a change in how a
file is read now shows in the hash of its sample.
"""

Code = dict[str, dict[str, str]]
"""For each user's file that a workflow names, its source and that of its neighbours, by path."""

HOLDS = "# holds "
"""Starts the second line of a notebook function's source, which names the data stored with it."""

Stage = tuple[str, ...]
"""A step of a replication: () is the draw, (estimator,) a fit, and (estimator, method) a method."""


class Alias(NamedTuple):
    """Lets a cell accept rows stored under the ``other`` fingerprint, while it has this one."""

    cell: str  # as ``Design.name_of`` gives it
    fingerprint: str
    other: str
    is_vouched: bool  # True if the user vouched for the rows, False if matchboot found them good


class Tracked(NamedTuple):
    """The files and folders that a study's code opens, each with the hash of its content."""

    base: str = ""  # the folder that their paths start from
    hashes: Mapping[str, str] = {}

    def path_of(self, name: str) -> Path:
        """Return where a tracked file or folder is."""
        return self.base / Path(name).expanduser()


def cell_fingerprint(marks: Sequence[str], extras: Sequence[Any], common: str | None = None) -> str:
    """Combine all that a cell's rows depend on into one hash.

    ``marks`` are the fingerprints of the cell's DGP, estimator and method. ``extras`` is
    ``Cell.extras``, and ``common`` is ``Design.common``.
    """
    fingerprint = digest(*marks, *extras)
    if common is None:
        return fingerprint
    return digest(fingerprint, common)


@dataclass(frozen=True)
class ComponentSpec:
    """A DGP, estimator or method with its parameters."""

    kind: str  # one of ``KINDS``
    name: str
    label: str  # the name, with the parameters that differ from their defaults
    parameters: dict[str, Any]
    columns: dict[str, Any]  # the parameters as the summary shows them
    fingerprint: str
    data: tuple[str, str] | None = None  # the path of its data file, and the hash of that file
    basis: Sequence[Any] = ()  # what its fingerprint covers besides any code: a revision, and data
    tracked: dict[str, str] = field(default_factory=dict)  # what its code opens; see ``Tracked``
    sample_hash: str | None = None  # the hash of the sample that its data file gave

    @property
    def key(self) -> str:
        """What tells this component from the others of the study."""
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
        """Whether the component comes from a user's file, as ``mine.py:dgp`` does."""
        return ":" in self.name


@dataclass(frozen=True)
class Cell:
    """An estimator and a method, on some design.

    A cell accepts a set of fingerprints: its own, and its ``equivalents``. So no stored file is
    ever rewritten to stay valid. Each cell has its own set, or else an edited function could pass
    for its old self through another function that was not edited.
    """

    estimator: ComponentSpec
    method: ComponentSpec
    fingerprint: str
    conditional: bool  # whether it is scored against ``sample_truth`` and not ``truth``
    theory: dict[str, float | None]  # the variances that theory gives, by the summary's columns
    equivalents: frozenset[str] = frozenset()  # other fingerprints whose rows are as good
    mended: Sequence[str] | None = None  # keys of ``MENDED``; None if planned before that table
    extras: Sequence[Any] = ()  # what its fingerprint covers besides those of its parts
    # These sentences say what has changed since the cell's rows were stored.
    changes: tuple[str, ...] = field(default=(), compare=False)

    def accepts(self, fingerprint: str | None) -> bool:
        """Whether stored rows with this fingerprint are what the cell would compute."""
        return fingerprint == self.fingerprint or fingerprint in self.equivalents

    @property
    def key(self) -> tuple[str, str]:
        """What tells this cell from the others of its design."""
        return self.estimator.label, self.method.label


@dataclass(frozen=True)
class Design:
    """A DGP at one N and alpha. Its cells all see the same samples."""

    dgp: ComponentSpec
    n: int
    alpha: float | None  # treated units for each control; None if the DGP sets its own share
    replications: int
    cells: tuple[Cell, ...]
    common: str | None = None  # the key of the random numbers that it shares with other designs

    @cached_property
    def key(self) -> str:
        """The name of the design's folder of partitions."""
        return digest(self.dgp.label, self.n, self.alpha)

    def name_of(self, cell: Cell) -> str:
        """Return a hash that tells a cell of this design from all other cells of the study."""
        return digest(self.key, cell.estimator.label, cell.method.label)

    def parts_of(self, cell: Cell) -> tuple[ComponentSpec, ComponentSpec, ComponentSpec]:
        """Return the DGP, the estimator and the method of a cell of this design."""
        return self.dgp, cell.estimator, cell.method

    def describe(self, cell: Cell) -> str:
        """Name a cell of this design for a reader."""
        return f"{self}, {cell.estimator.label}, {cell.method.label}"

    def __str__(self) -> str:
        text = f"{self.dgp.label}, n={self.n}"
        if self.alpha is not None:
            text += f", alpha={format_alpha(self.alpha, digits=12)}"
        return text


@dataclass(frozen=True)
class Plan:
    """Everything that a workflow asks for."""

    name: str
    workflow: str  # the text of the workflow file
    base: str | None  # the folder that its paths start from; None for a bundled workflow
    seed: int
    replications: int
    designs: tuple[Design, ...]
    skipped: tuple[tuple[str, str], ...] = ()  # cells that cannot work, each with the reason
    description: str = ""
    published: str | None = None  # the text of its CSV of published values
    precision: dict[str, float] = field(default_factory=dict)  # target Monte Carlo SEs, by measure
    settled: bool = True  # False while the precision targets may still ask for more replications
    code: Code = field(default_factory=dict)
    base_from_here: str | None = None  # ``base``, relative to the results folder
    aliases: tuple[Alias, ...] = ()
    vouched: tuple[str, ...] = ()  # when the user vouched for stale rows, and for what
    version: str = ""  # of the matchboot that made the plan; empty for versions 0.1 and 0.2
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
        names: set[str] = set()
        for sources in self.code.values():
            for text in sources.values():
                lines = text.split("\n", maxsplit=2)
                if len(lines) > 1 and lines[1].startswith(HOLDS):
                    names.update(lines[1].removeprefix(HOLDS).split(", "))
        return sorted(names)

    @cached_property
    def tracked(self) -> Tracked:
        """The files and folders that any of the plan's components tracks."""
        hashes: dict[str, str] = {}
        for part in self.all_parts():
            hashes |= part.tracked
        return Tracked(self.base or "", hashes)

    def cells(self) -> Iterator[tuple[Design, Cell]]:
        """Yield every cell with its design, in the order of the summary's rows."""
        for design in self.designs:
            for cell in design.cells:
                yield design, cell

    def parts(self, kind: str) -> dict[str, ComponentSpec]:
        """Return the DGPs, the estimators or the methods, by label."""
        by_label = {}
        for design, cell in self.cells():
            part = design.dgp if kind == "dgp" else getattr(cell, kind)
            by_label[part.label] = part
        return by_label

    def all_parts(self) -> list[ComponentSpec]:
        """Return each DGP, estimator and method once."""
        return [part for kind in KINDS for part in self.parts(kind).values()]

    def with_cells(self, change: Callable[[Design, Cell], Cell]) -> "Plan":
        """Return the plan with each cell replaced by ``change(design, cell)``."""
        designs = []
        for design in self.designs:
            cells = tuple(change(design, cell) for cell in design.cells)
            designs.append(replace(design, cells=cells))
        return replace(self, designs=tuple(designs))

    def with_aliases(self, aliases: Iterable[Alias]) -> "Plan":
        """Return the plan with these aliases added, and its cells' ``equivalents`` set to match."""
        all_aliases = tuple(sorted({*self.aliases, *aliases}))
        if not all_aliases:
            return self
        equivalents: dict[tuple[str, str], frozenset[str]] = defaultdict(frozenset)
        for alias in all_aliases:
            equivalents[alias.cell, alias.fingerprint] |= {alias.other}

        def with_equivalents(design: Design, cell: Cell) -> Cell:
            return replace(cell, equivalents=equivalents[design.name_of(cell), cell.fingerprint])

        return replace(self.with_cells(with_equivalents), aliases=all_aliases)
