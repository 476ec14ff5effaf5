"""A plan in the light of what its folder held before: equal code, renamed files, vouched rows."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path

from matchboot.core.errors import MatchbootWarning
from matchboot.core.labels import digest
from matchboot.store.folder import Folder
from matchboot.store.inventory import Inventory
from matchboot.store.plan import KINDS, Alias, Code, Part, Plan, cell_fingerprint
from matchboot.study.fingerprints import NOTEBOOK, is_r, is_same_code, syntax
from matchboot.study.user_code import file_of


def continuing(plan: Plan, folder: Folder, *, recompute: bool = False) -> Plan:
    """Return the plan that accepts all the folder's rows which it would compute alike.

    With ``recompute`` it no longer accepts those that were only vouched for.
    """
    earlier, aliases, versions = folder.plan_if_any(), set[Alias](), [plan.code]
    if earlier is not None:
        _warn_of_renaming(earlier, plan)
        aliases, versions = {*earlier.aliases}, [plan.code, earlier.code]
        plan = replace(plan, vouched=() if recompute else earlier.vouched)
    if plan.code and folder.replications.is_dir():
        aliases |= {*_by_whole_files(plan, versions, aliases, Inventory(folder, plan))}
    return plan.with_aliases(one for one in aliases if not (recompute and one.is_vouched))


def _by_whole_files(
    plan: Plan, versions: list[Code], known: set[Alias], inventory: Inventory
) -> Iterator[Alias]:
    """Accept rows whose fingerprints hash whole files, if the code that they use is the same.

    Version 0.1 hashed the files' text, and version 0.2 their syntax.
    """

    @cache
    def whole(name: str, version: int, form: Callable[[str], str]) -> str | None:
        file = file_of(name)
        sources = versions[version].get(file)
        if sources is None or not is_same_code(name, sources, plan.code[file]):
            return None
        return _whole(file, sources, form)

    def marked(part: Part, version: int, form: Callable[[str], str]) -> str:
        if not part.is_users or part.name.startswith(NOTEBOOK) or is_r(file_of(part.name)):
            return part.fingerprint
        return digest(part.basis[0], whole(part.name, version, form) or "edited", part.basis[1])

    vouched: dict[tuple[str, str], list[Alias]] = {}
    for alias in known:
        vouched.setdefault((alias.cell, alias.fingerprint), []).append(alias)
    for design in plan.designs:
        groups = {one.group: inventory.held(one) for one in inventory.partitions[design.key]}
        for cell in design.cells:
            held = {marks.get(cell.key) for marks in groups.values()} - {None, cell.fingerprint}
            name = design.name_of(cell)
            for version, form in (
                (v, f) for v in range(len(versions)) for f in (str, syntax) if held
            ):
                marks = [
                    marked(p, version, form) for p in (design.dgp, cell.estimator, cell.method)
                ]
                old = cell_fingerprint(marks, cell.extras, design.common)
                for alias in (Alias(name, old, old, False), *vouched.get((name, old), ())):
                    if alias.other in held:
                        yield alias._replace(fingerprint=cell.fingerprint)


def _whole(file: str, sources: Mapping[str, str], form: Callable[[str], str]) -> str:
    """Hash a file and those beside it."""
    first, *others = map(Path, sources)
    beside = [path for path in others if path.parent == first.parent]
    texts = {Path(file).name: sources[str(first)]} | {one.name: sources[str(one)] for one in beside}
    return digest({name: form(text) for name, text in texts.items()})


def _warn_of_renaming(earlier: Plan, plan: Plan) -> None:
    def objects(of: Plan) -> set[tuple[str, str, str]]:
        parts = (part for kind in KINDS for part in of.parts(kind).values() if part.is_users)
        return {(part.kind, *part.name.rpartition(":")[::2]) for part in parts}

    old, new = objects(earlier), objects(plan)
    moves = {
        (before, after)
        for kind, before, name in old - new
        for same_kind, after, same_name in new - old
        if (kind, name) == (same_kind, same_name)
    }
    for before, after in sorted(moves):
        message = (
            f"The workflow now names {after} where it named {before}. That name is part of the "
            "labels, which seed the draws, so these cells get other random numbers and start anew."
        )
        if f"{before}:" != NOTEBOOK != f"{after}:":
            message += (
                f" To keep the stored rows, go on writing {before} in the entries, and add:\n"
                f'    [files]\n    "{before}" = "{after}"'
            )
        warnings.warn(message, MatchbootWarning, stacklevel=2)
