"""The plan and the workflow of a merged study, from those of the folders that are merged.

Each such folder is a *part*. The parts may hold different copies of one file of code or data, and
the merged study can have only one. A *use* is a component of some part that needs the file. A copy
*serves* a use if the component would give the same rows with that copy.
"""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from matchboot.core.errors import InputError
from matchboot.core.settings import read_text
from matchboot.store.folder import Folder, relative_path
from matchboot.store.plan import KINDS, NO_METHOD, ComponentSpec, Design, Plan
from matchboot.study.dependencies.fingerprints import NOTEBOOK_PREFIX, is_same_code, syntax_hash
from matchboot.study.usercode.loading import file_of
from matchboot.study.workflow import base_of, named_files

TomlTable = dict[str, Any]

_DEFAULT_ENTRIES: TomlTable = {"estimator": {"name": "nearest"}, "method": {"name": NO_METHOD}}


class StudyPart(NamedTuple):
    """One of the folders that are merged, with its stored plan and its parsed workflow."""

    folder: Folder
    plan: Plan
    workflow: TomlTable


class _FileUse(NamedTuple):
    """A DGP, estimator or method of one part that needs some file of code or data."""

    part: StudyPart
    component: ComponentSpec


class _GroupedEntry(NamedTuple):
    """An entry of the merged workflow, and the groups that it belongs to there."""

    entry: TomlTable  # without its key "group"
    groups: list[str]


def joint_plan(parts: list[StudyPart]) -> Plan:
    """Return the plan with every part's cells, and the most replications of any part."""
    plans = [part.plan for part in parts]
    providers = _choose_file_providers(parts)
    replications = max(plan.replications for plan in plans)

    # A part's base is the folder that the paths in its workflow start from, if that is known.
    bases = {part.folder.path: base_of(part.plan, part.folder) for part in parts}
    joint_base = next((base for base in bases.values() if base is not None), None)
    paths = {}
    code = {}
    for file, provider in providers.items():
        base = bases[provider.folder.path]
        if base is not None:
            path = named_files(provider.plan).get(file)
            if path:
                paths[file] = relative_path(base / path, joint_base)
        if file in provider.plan.code:
            code[file] = provider.plan.code[file]

    skipped = dict(pair for plan in plans for pair in plan.skipped)
    vouched = dict.fromkeys(record for plan in plans for record in plan.vouched)
    joint = replace(
        plans[0],
        workflow=_workflow_text(parts, paths, replications),
        base=None if joint_base is None else str(joint_base),
        replications=replications,
        designs=_joint_designs(plans, replications),
        skipped=tuple(skipped.items()),
        settled=all(plan.settled for plan in plans),
        code=code,
        vouched=tuple(vouched),
    )
    return joint.with_aliases(alias for plan in plans for alias in plan.aliases)


def parts_differ(first: Folder, second: Folder, subject: str) -> InputError:
    """Return the error for two folders that would give different rows for the same thing."""
    return InputError(
        f"{first} and {second} differ in the code, the data file or the random numbers of "
        f"{subject}. Run the newer workflow into the older folder first, with --recompute or "
        "--keep-stale."
    )


def as_list(value: Any) -> list[Any]:
    """Return a workflow's value as a list. A single item may be written without brackets."""
    return value if isinstance(value, list) else [value]


def _joint_designs(plans: list[Plan], replications: int) -> tuple[Design, ...]:
    """Return each design once, with the cells that any plan gives it."""
    designs: dict[str, Design] = {}
    for plan in plans:
        for design in plan.designs:
            earlier = designs.get(design.key, design)
            cells = {cell.key: cell for cell in earlier.cells}
            for cell in design.cells:
                cells.setdefault(cell.key, cell)
            designs[design.key] = replace(
                earlier,
                cells=tuple(cells.values()),
                replications=max(earlier.replications, design.replications),
            )
    if plans[0].precision:  # with targets of precision, each design keeps its own replications
        return tuple(designs.values())
    return tuple(replace(design, replications=replications) for design in designs.values())


def _choose_file_providers(parts: list[StudyPart]) -> dict[str, StudyPart]:
    """For each file of code or data, choose a part whose copy serves the entries of all parts.

    Raise if there is no such part, and name an entry that the best copy does not serve.
    """
    providers = {}
    for file, uses in _file_uses(parts).items():
        best = _best_copy(file, uses)
        unserved = _unserved_uses(file, best, uses)
        if unserved:
            part, component = unserved[0]
            subject = component.name if component.is_users else component.label
            raise parts_differ(best.part.folder, part.folder, subject)
        providers[file] = best.part
    return providers


def _file_uses(parts: list[StudyPart]) -> dict[str, list[_FileUse]]:
    """Return the components that need each file, in the order of the parts."""
    uses: dict[str, list[_FileUse]] = defaultdict(list)
    for part in parts:
        for kind in KINDS:
            for component in part.plan.parts(kind).values():
                code_file = file_of(component.name)
                if code_file:
                    uses[code_file].append(_FileUse(part, component))
                if component.data and component.parameters["data"]:
                    uses[component.parameters["data"]].append(_FileUse(part, component))
    return uses


def _best_copy(file: str, uses: list[_FileUse]) -> _FileUse:
    """Return the first use by the part whose copy of the file leaves the fewest uses unserved."""
    first_uses: dict[Path, _FileUse] = {}
    for use in uses:
        first_uses.setdefault(use.part.folder.path, use)
    return min(first_uses.values(), key=lambda use: len(_unserved_uses(file, use, uses)))


def _unserved_uses(file: str, candidate: _FileUse, uses: list[_FileUse]) -> list[_FileUse]:
    return [use for use in uses if not _copy_serves(file, candidate, use)]


def _copy_serves(file: str, candidate: _FileUse, use: _FileUse) -> bool:
    """Say whether a use would give the same rows with the candidate's copy of the file."""
    component = use.component
    if file not in use.part.plan.code:  # it is a data file
        if not candidate.component.data or not component.data:
            return False
        _, offered_hash = candidate.component.data
        _, needed_hash = component.data
        return offered_hash == needed_hash

    needed = use.part.plan.code[file]
    offered = candidate.part.plan.code[file]
    # Version 0.1 stored no basis, and its rows depend on the whole file.
    if not component.basis and not file.startswith(NOTEBOOK_PREFIX):
        needed_syntax = [syntax_hash(text) for text in needed.values()]
        offered_syntax = [syntax_hash(text) for text in offered.values()]
        return needed_syntax == offered_syntax
    return is_same_code(component.name, needed, offered)


def _workflow_text(parts: list[StudyPart], paths: dict[str, str], replications: int) -> str:
    """Return the merged study's workflow. If all parts agree, that is the first part's text."""
    first = parts[0]
    workflows = [part.workflow for part in parts]
    if any(workflow != first.workflow for workflow in workflows):
        return tomli_w.dumps(_joint_workflow(workflows, paths, replications))
    if first.folder.workflow.exists():
        return read_text(first.folder.workflow)
    return first.plan.workflow


def _joint_workflow(
    workflows: list[TomlTable], paths: dict[str, str], replications: int
) -> TomlTable:
    """Return a workflow with the entries of all. ``paths`` says where each named file now is."""
    joint = {key: value for key, value in workflows[0].items() if key not in KINDS}
    joint["files"] = _joint_files(workflows, paths)
    joint["names"] = _joint_names(workflows)
    joint["table"] = _joint_tables(workflows)
    joint = {key: value for key, value in joint.items() if value not in ({}, [])}
    for kind, entries in _joint_entries(workflows).items():
        joint[kind] = [entry | {"group": groups} for entry, groups in entries]
    joint["replications"] = replications
    return joint


def _joint_entries(workflows: list[TomlTable]) -> dict[str, list[_GroupedEntry]]:
    """Return each different DGP, estimator and method once, by kind.

    A workflow crosses its entries into cells only within a group. Each part gets groups of its own,
    such as "part 1", so every cell of the merged study is a cell of some part.
    """
    joint: dict[str, list[_GroupedEntry]] = {kind: [] for kind in KINDS}
    for number, workflow in enumerate(workflows, start=1):
        with_defaults = _DEFAULT_ENTRIES | workflow
        all_groups = _groups_in(with_defaults)
        for kind in KINDS:
            for entry in as_list(with_defaults[kind]):
                groups = as_list(entry.get("group", all_groups))  # by default it is in every group
                renamed = [f"part {number} {group}".strip() for group in groups]
                ungrouped = {key: value for key, value in entry.items() if key != "group"}
                _add_entry(joint[kind], ungrouped, renamed)
    return joint


def _groups_in(workflow: TomlTable) -> list[str]:
    """Return the names of a workflow's groups. One that names none has a single, nameless group."""
    groups: set[str] = set()
    for kind in KINDS:
        for entry in as_list(workflow[kind]):
            groups.update(as_list(entry.get("group", [])))
    return sorted(groups) or [""]


def _add_entry(entries: list[_GroupedEntry], entry: TomlTable, groups: list[str]) -> None:
    for earlier in entries:
        if earlier.entry == entry:
            earlier.groups.extend(groups)
            return
    entries.append(_GroupedEntry(entry, groups))


def _joint_files(workflows: list[TomlTable], paths: dict[str, str]) -> dict[str, str]:
    """Return the ``[files]`` table. It leaves out a file whose name is already its path."""
    files: dict[str, str] = {}
    for workflow in workflows:
        files = workflow.get("files", {}) | files  # an earlier part takes precedence
    return {name: path for name, path in (files | paths).items() if name != path}


def _joint_names(workflows: list[TomlTable]) -> dict[str, str]:
    """Return the ``[names]`` table, or raise if two parts give one label different names."""
    names: dict[str, str] = {}
    for workflow in workflows:
        for label, name in workflow.get("names", {}).items():
            earlier_name = names.setdefault(label, name)
            if earlier_name != name:
                raise InputError(
                    f"[names] calls {label} {earlier_name!r} in one part, and {name!r} in another. "
                    "Make their workflow.toml agree."
                )
    return names


def _joint_tables(workflows: list[TomlTable]) -> list[TomlTable]:
    """Return each different ``[[table]]`` once.

    A table with no name goes by its number. If a name is taken, the table's number is appended.
    """
    tables: list[TomlTable] = []
    tables_as_given = []  # before any renaming
    taken_names = set()
    for workflow in workflows:
        for table in as_list(workflow.get("table", [])):
            if table in tables or table in tables_as_given:
                continue
            tables_as_given.append(table)
            number = len(tables) + 1
            name = table.get("name", str(number))
            if name in taken_names:
                name = f"{name}-{number}"
                table = table | {"name": name}
            tables.append(table)
            taken_names.add(name)
    return tables
