"""Rows that versions 0.1 and 0.2 stored, whose fingerprints were made by other rules.

No stored file is rewritten. Each old rule is applied to today's plan instead, and where it gives
the fingerprint of some stored rows, the cell accepts that fingerprint as an alias.

| Rule | A user's Python code counted by |
|---|---|
| Version 0.1 | the text of the whole files |
| The first 0.2 | the syntax of the whole files |
| The second 0.2 | the statements that an entry could reach, less some calls at the top of a file |

None of them hashed an entry's parameters, or the sample that a data file gave.
"""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Set
from functools import partial
from pathlib import Path

from matchboot.core.labels import digest
from matchboot.store.inventory import Inventory
from matchboot.store.partition import Damaged
from matchboot.store.plan import Alias, Cell, ComponentSpec, Design, Plan, cell_fingerprint
from matchboot.store.stale import changed_meaning
from matchboot.study.dependencies.fingerprints import (
    NOTEBOOK,
    fingerprint,
    is_r,
    is_same_code,
    syntax,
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
        self._stored_parts: dict[tuple[str, str], ComponentSpec] = {}
        if stored is not None:
            self._stored_parts = {(part.kind, part.label): part for part in stored.all_parts()}
        self._is_stored_by_old_rule = stored is not None and not stored.version
        self._aliases_of = defaultdict(list)
        for alias in aliases:
            self._aliases_of[alias.cell, alias.fingerprint].append(alias)
        self._old_marks: dict[tuple[str, str], list[str]] = {}

    def examine(self) -> tuple[set[Alias], dict[str, list[str]]]:
        """Return the aliases to accept, and by cell why any that matched are not accepted."""
        accepted = set()
        objections = {}
        for design in self._plan.designs:
            partitions = self._inventory.partitions[design.key]
            groups = {partition.group: self._inventory.held(partition) for partition in partitions}
            for cell in design.cells:
                held = {marks[cell.key] for marks in groups.values() if cell.key in marks}
                name = design.name_of(cell)
                known = {alias.other for alias in self._aliases_of[name, cell.fingerprint]}
                unexplained = held - known - {cell.fingerprint}
                if not unexplained:
                    continue
                aliases = {a for a in self._candidates(design, cell) if a.other in unexplained}
                if not aliases:
                    continue
                reasons = list(self._objections(design, cell, {a.other for a in aliases}))
                if reasons:
                    objections[name] = reasons
                else:
                    accepted |= aliases
        return accepted, objections

    def _candidates(self, design: Design, cell: Cell) -> Iterator[Alias]:
        """Yield an alias for the cell's fingerprint by each old rule, and for its old aliases."""
        name = design.name_of(cell)
        marks_by_part = [self._marks_of(part) for part in design.parts_of(cell)]
        for marks in set(zip(*marks_by_part, strict=True)):
            old_fingerprint = cell_fingerprint(marks, cell.extras, design.common)
            yield Alias(name, cell.fingerprint, old_fingerprint, is_vouched=False)
            for alias in self._aliases_of[name, old_fingerprint]:
                yield alias._replace(fingerprint=cell.fingerprint)

    def _marks_of(self, part: ComponentSpec) -> list[str]:
        """Return a part's fingerprint by each old rule, in the same order for every part."""
        key = (part.kind, part.label)
        if key not in self._old_marks:
            rules: list[Callable[[ComponentSpec], str]] = [self._by_reach, self._as_stored]
            for code in (self._plan.code, self._stored_code):
                rules += [partial(self._by_whole_files, code, form) for form in (str, syntax)]
            stored_part = self._stored_parts.get(key, part)
            if changed_meaning(part, stored_part.parameters):
                self._old_marks[key] = [_EDITED for _ in rules]
            else:
                self._old_marks[key] = [rule(part) for rule in rules]
        return self._old_marks[key]

    def _is_unedited(self, part: ComponentSpec) -> bool:
        """Whether the code is, by today's rule, that of the stored plan, if that has the file."""
        file = file_of(part.name)
        if file not in self._stored_code:
            return True
        return is_same_code(part.name, self._stored_code[file], self._plan.code[file])

    def _by_reach(self, part: ComponentSpec) -> str:
        """Where no call at the top of a file was left out, the code's hash is today's."""
        if not part.is_users:
            return _old_mark(part, "")
        if not self._is_unedited(part):
            return _EDITED
        return _old_mark(part, fingerprint(part.name, self._plan.code[file_of(part.name)]))

    def _as_stored(self, part: ComponentSpec) -> str:
        """Where one was left out, the stored plan's fingerprint holds if nothing has changed."""
        stored_part = self._stored_parts.get((part.kind, part.label))
        if not part.is_users or stored_part is None or not self._is_stored_by_old_rule:
            return self._by_reach(part)
        if digest(stored_part.basis) == digest(part.basis) and self._is_unedited(part):
            return stored_part.fingerprint
        return _EDITED

    def _by_whole_files(
        self, code: Mapping[str, Mapping[str, str]], form: Callable[[str], str], part: ComponentSpec
    ) -> str:
        file = file_of(part.name)
        if not part.is_users or file.startswith(NOTEBOOK) or is_r(file):
            return self._by_reach(part)
        if file not in code or not is_same_code(part.name, code[file], self._plan.code[file]):
            return _EDITED
        main, *modules = map(Path, code[file])
        texts = {Path(file).name: code[file][str(main)]}
        for module in modules:
            if module.parent == main.parent:
                texts[module.name] = code[file][str(module)]
        return _old_mark(part, digest({name: form(text) for name, text in texts.items()}))

    def _objections(self, design: Design, cell: Cell, marks: Set[str]) -> Iterator[str]:
        """Say why rows with these old fingerprints differ from today's, though no file does."""
        if cell.method.is_users and self._holds_unscored_estimates(design, cell, marks):
            yield f"the estimate that {cell.method.label} returns is now the one that is scored"
        code = self._plan.code
        if self._is_stored_by_old_rule:
            code = code | self._stored_code
        for part in design.parts_of(cell):
            if is_r(file_of(part.name)):
                reason = why_rows_may_differ(part, code)
                if reason:
                    yield reason

    def _holds_unscored_estimates(self, design: Design, cell: Cell, marks: Set[str]) -> bool:
        """Whether the method returned an estimate, which was then stored among its details."""
        for partition in self._inventory.partitions[design.key]:
            held = self._inventory.held(partition)
            if held.get(cell.key) not in marks:
                continue
            with contextlib.suppress(Damaged):
                table, _ = partition.read(["details"])
                length = partition.stop - partition.start
                rows = table["details"].slice(list(held).index(cell.key) * length, length)
                if any("estimate" in dict(details or ()) for details in rows.to_pylist()):
                    return True
        return False


def _old_mark(part: ComponentSpec, code_mark: str) -> str:
    revision, content = part.basis or (1, None)
    return digest(revision, code_mark, content)
