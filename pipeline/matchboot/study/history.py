"""A plan in the light of what its folder held before: equal code, renamed files, vouched rows."""

import warnings
from dataclasses import replace

from matchboot.core.errors import MatchbootWarning
from matchboot.core.labels import digest
from matchboot.store.folder import Folder
from matchboot.store.plan import KINDS, Code, Part, Plan
from matchboot.study.catalog import find
from matchboot.study.fingerprints import NOTEBOOK, fingerprint, text_fingerprint
from matchboot.study.user_code import file_of


def continuing(plan: Plan, folder: Folder) -> Plan:
    """Return the plan that accepts all the folder's rows which it would compute alike."""
    earlier = folder.plan_if_any()
    pairs = _by_whole_text(plan, plan.code)
    if earlier is None:
        return plan.with_equivalent(pairs)
    _warn_of_renaming(earlier, plan)
    unchanged = {
        file: sources
        for file, sources in earlier.code.items()
        if file in plan.code and _is_same(file, sources, plan.code[file])
    }
    pairs |= _by_whole_text(plan, plan.code | unchanged)
    return replace(plan, vouched=earlier.vouched).with_equivalent([*earlier.equivalent, *pairs])


def _is_same(file: str, one: dict[str, str], other: dict[str, str]) -> bool:
    try:
        return fingerprint(file, one) == fingerprint(file, other)
    except SyntaxError:  # a later Python wrote it
        return False


def _by_whole_text(plan: Plan, code: Code) -> set[tuple[str, str]]:
    """Pair the cells' fingerprints with those that version 0.1 gave them, with this text."""
    marks = {}
    for part in (part for kind in KINDS for part in plan.parts(kind).values() if part.is_users):
        if not (file := file_of(part.name)).startswith(NOTEBOOK):
            revision = find(part.kind, part.name, plan.code, where=part.label).revision
            text, data = text_fingerprint(file, code[file]), part.data and part.data[1]
            marks[part.kind, part.label] = digest(revision, text, data)

    def old(*parts: Part) -> str:
        return digest(*(marks.get((part.kind, part.label), part.fingerprint) for part in parts))

    cells = [((d.dgp, c.estimator, c.method), c) for d, c in (plan.cells() if marks else ())]
    pairs = {
        (old(*parts), cell.fingerprint)
        for parts, cell in cells
        if cell.fingerprint == digest(*(part.fingerprint for part in parts))  # and nothing newer
    }
    return {pair for pair in pairs if pair[0] != pair[1]}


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
