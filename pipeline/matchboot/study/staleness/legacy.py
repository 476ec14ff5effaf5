"""Rows that versions 0.1 and 0.2 stored, whose fingerprints were made by other rules.

No stored file is rewritten. Each old rule is applied to today's plan instead, and where it gives
the fingerprint of some stored rows, the cell accepts that fingerprint as an *alias* of its own.
Version 0.2 had two rules, one after the other.

| Rule | A user's Python code counted by |
|---|---|
| Version 0.1 | the text of the whole files |
| The first 0.2 | the syntax of the whole files |
| The second 0.2 | the statements that an entry could reach, less some calls at the top of a file |

None of them hashed an entry's parameters, or the sample that a data file gave.

Each cell has its own aliases. With one set for the whole study, an edited function could pass for
its old self by way of an unedited function in the same file.
"""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from functools import partial
from pathlib import Path

from matchboot.core.labels import digest
from matchboot.store.inventory import Inventory
from matchboot.store.partition import Damaged
from matchboot.store.plan import Alias, Cell, ComponentSpec, Design, Plan, cell_fingerprint
from matchboot.store.stale import changed_meaning
from matchboot.study.dependencies.fingerprints import (
    NOTEBOOK_PREFIX,
    code_hash,
    is_r,
    is_same_code,
    syntax_hash,
)
from matchboot.study.staleness.legacy_r import why_rows_may_differ
from matchboot.study.usercode.loading import file_of

_EDITED = "edited"  # in place of a hash of code: it matches no stored fingerprint


class EarlierRows:
    """Decides which rows with an old kind of fingerprint a plan would still compute alike."""

    def __init__(self, inventory: Inventory, stored: Plan | None, aliases: Set[Alias]) -> None:
        self._inventory = inventory
        self._plan = inventory.plan
        self._stored_code = {} if stored is None else stored.code
        self._stored_specs: dict[tuple[str, str], ComponentSpec] = {}
        if stored is not None:
            self._stored_specs = {(spec.kind, spec.label): spec for spec in stored.all_parts()}
        # The plans of 0.1 and 0.2 record no version.
        self._is_stored_by_old_rule = stored is not None and not stored.version
        self._aliases_of = defaultdict(list)
        for alias in aliases:
            self._aliases_of[alias.cell, alias.fingerprint].append(alias)
        self._old_fingerprints: dict[tuple[str, str], list[str]] = {}

    def examine(self) -> tuple[set[Alias], dict[str, list[str]]]:
        """Return the aliases to accept, and by cell the reasons for refusing any that matched."""
        accepted = set()
        objections = {}
        for design in self._plan.designs:
            # A partition is one Parquet file of rows. All the partitions with the same ``group``
            # hold the same cells, with the same fingerprints.
            fingerprints_by_group = {}
            for partition in self._inventory.partitions[design.key]:
                fingerprints_by_group[partition.group] = self._inventory.held(partition)
            for cell in design.cells:
                aliases = self._matching_aliases(design, cell, fingerprints_by_group.values())
                if not aliases:
                    continue
                old_fingerprints = {alias.other for alias in aliases}
                reasons = list(self._objections(design, cell, old_fingerprints))
                if reasons:
                    objections[design.name_of(cell)] = reasons
                else:
                    accepted |= aliases
        return accepted, objections

    def _matching_aliases(
        self, design: Design, cell: Cell, groups: Iterable[Mapping[tuple[str, str], str]]
    ) -> set[Alias]:
        """Return the aliases by which a cell would accept stored rows that it does not accept yet.

        ``groups`` has, for each group of the design's partitions, the fingerprints by cell.
        """
        stored = {fingerprints[cell.key] for fingerprints in groups if cell.key in fingerprints}
        known_aliases = self._aliases_of[design.name_of(cell), cell.fingerprint]
        unexplained = stored - {alias.other for alias in known_aliases} - {cell.fingerprint}
        if not unexplained:
            return set()
        return {alias for alias in self._candidates(design, cell) if alias.other in unexplained}

    def _candidates(self, design: Design, cell: Cell) -> Iterator[Alias]:
        """Yield an alias for the cell's fingerprint by each old rule, and for its old aliases."""
        name = design.name_of(cell)
        by_component = [self._fingerprints_by_old_rules(spec) for spec in design.parts_of(cell)]
        for of_one_rule in set(zip(*by_component, strict=True)):
            old_fingerprint = cell_fingerprint(of_one_rule, cell.extras, design.common)
            yield Alias(name, cell.fingerprint, old_fingerprint, is_vouched=False)
            for alias in self._aliases_of[name, old_fingerprint]:
                yield alias._replace(fingerprint=cell.fingerprint)

    def _fingerprints_by_old_rules(self, spec: ComponentSpec) -> list[str]:
        """Return a component's fingerprint by each old rule, always in the same order."""
        key = (spec.kind, spec.label)
        if key not in self._old_fingerprints:
            rules: list[Callable[[ComponentSpec], str]] = [self._by_reachable_code, self._as_stored]
            for code in (self._plan.code, self._stored_code):
                rules.append(partial(self._by_whole_files, code, str))  # version 0.1
                rules.append(partial(self._by_whole_files, code, syntax_hash))  # the first 0.2
            stored_spec = self._stored_specs.get(key, spec)
            if changed_meaning(spec, stored_spec.parameters):
                self._old_fingerprints[key] = [_EDITED for _ in rules]
            else:
                self._old_fingerprints[key] = [rule(spec) for rule in rules]
        return self._old_fingerprints[key]

    def _is_unedited(self, spec: ComponentSpec) -> bool:
        """Say whether a component's code is as in the stored plan, or that plan lacks its file."""
        file = file_of(spec.name)
        if file not in self._stored_code:
            return True
        return is_same_code(spec.name, self._stored_code[file], self._plan.code[file])

    def _by_reachable_code(self, spec: ComponentSpec) -> str:
        """Apply the second rule of 0.2, for code in which it left out no top-level call.

        The hash of such code is the same as today's.
        """
        if not spec.is_users:
            return _old_fingerprint(spec, "")
        if not self._is_unedited(spec):
            return _EDITED
        return _old_fingerprint(spec, code_hash(spec.name, self._plan.code[file_of(spec.name)]))

    def _as_stored(self, spec: ComponentSpec) -> str:
        """Apply the second rule of 0.2, for code in which it did leave out a call.

        Today's code cannot compute that fingerprint. So the one in the stored plan is used, if the
        component's code, revision and files have not changed since.
        """
        stored_spec = self._stored_specs.get((spec.kind, spec.label))
        if not spec.is_users or stored_spec is None or not self._is_stored_by_old_rule:
            return self._by_reachable_code(spec)
        if digest(stored_spec.basis) == digest(spec.basis) and self._is_unedited(spec):
            return stored_spec.fingerprint
        return _EDITED

    def _by_whole_files(
        self, code: Mapping[str, Mapping[str, str]], form: Callable[[str], str], spec: ComponentSpec
    ) -> str:
        """Apply a rule that hashed ``form(text)`` of a file and of its imports beside it."""
        file = file_of(spec.name)
        if not spec.is_users or file.startswith(NOTEBOOK_PREFIX) or is_r(file):
            return self._by_reachable_code(spec)
        if file not in code or not is_same_code(spec.name, code[file], self._plan.code[file]):
            return _EDITED
        main, *modules = map(Path, code[file])
        texts = {Path(file).name: code[file][str(main)]}
        for module in modules:
            if module.parent == main.parent:
                texts[module.name] = code[file][str(module)]
        return _old_fingerprint(spec, digest({name: form(text) for name, text in texts.items()}))

    def _objections(self, design: Design, cell: Cell, fingerprints: Set[str]) -> Iterator[str]:
        """Say why rows with these old fingerprints differ from today's, though no file changed."""
        if cell.method.is_users and self._holds_unscored_estimates(design, cell, fingerprints):
            yield f"the estimate that {cell.method.label} returns is now the one that is scored"
        code = self._plan.code
        if self._is_stored_by_old_rule:
            code = code | self._stored_code
        for spec in design.parts_of(cell):
            if is_r(file_of(spec.name)):
                reason = why_rows_may_differ(spec, code)
                if reason:
                    yield reason

    def _holds_unscored_estimates(self, design: Design, cell: Cell, fingerprints: Set[str]) -> bool:
        """Say whether the method returned an estimate, which 0.2 only stored among its details."""
        for partition in self._inventory.partitions[design.key]:
            by_cell = self._inventory.held(partition)
            if by_cell.get(cell.key) not in fingerprints:
                continue
            with contextlib.suppress(Damaged):
                table, _ = partition.read(["details"])
                # A partition holds all the rows of its first cell, then of its second, and so on.
                rows_per_cell = partition.stop - partition.start
                first_row = list(by_cell).index(cell.key) * rows_per_cell
                rows = table["details"].slice(first_row, rows_per_cell)
                if any("estimate" in dict(details or ()) for details in rows.to_pylist()):
                    return True
        return False


def _old_fingerprint(spec: ComponentSpec, hash_of_code: str) -> str:
    revision, file_hashes = spec.basis or (1, None)  # version 0.1 stored no basis
    return digest(revision, hash_of_code, file_hashes)
