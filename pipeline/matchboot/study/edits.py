"""Which of a stored study's entries have been edited since it ran. None of them is run."""

from pathlib import Path

from matchboot.core.errors import InputError
from matchboot.core.paths import within
from matchboot.core.settings import read_text
from matchboot.store.folder import Folder, relative_path
from matchboot.store.plan import KINDS, Part, Plan
from matchboot.study.fingerprints import is_r, is_same_code
from matchboot.study.tracked import content_hash
from matchboot.study.user_code import file_of, read_sources


def edited_parts(plan: Plan, folder: Folder) -> dict[tuple[str, str], str]:
    """Name the changed file of each part, by kind and label, that would now give other rows.

    A file that is gone has not changed.
    """
    parts = [p for kind in KINDS for p in plan.parts(kind).values() if p.is_users or p.data]
    if not parts:
        return {}
    from matchboot.study.workflow import BUNDLED, base_of, named_files  # slow to import

    base = base_of(plan, folder) or BUNDLED
    paths = {k: within(base, path) for k, path in named_files(plan).items()}
    paths = {name: path for name, path in paths.items() if path.exists()}
    code = {name: _sources_now(paths[name], plan.code[name]) for name in paths.keys() & plan.code}

    def changed(part: Part) -> str | None:
        file = file_of(part.name)
        if file in code and not is_same_code(part.name, plan.code[file], code[file]):
            return file
        data = {part.parameters["data"]: part.data[1]} if part.data else {}
        hashes = {name: known for name, known in (data | part.tracked).items() if name in paths}
        return next((name for name in hashes if _hash_now(paths[name]) != hashes[name]), None)

    return {(part.kind, part.label): file for part in parts if (file := changed(part))}


def _sources_now(path: Path, stored: dict[str, str]) -> dict[str, str]:
    """Read a file again, with the modules that it once reached in other folders."""
    then, *others = map(Path, stored)
    now = {one: path.parent / relative_path(one, then.parent) for one in others}
    try:
        if is_r(path.name):
            return {str(one): read_text(one) for one in (path, *now.values())}
        far = [now[one] for one in others if one.parent != then.parent]
        return {k: v for one in (path, *far) for k, v in read_sources(one, where="").items()}
    except InputError:
        return {str(path): ""}


def _hash_now(path: Path) -> str:
    try:
        return content_hash(path)
    except (InputError, OSError):
        return ""
