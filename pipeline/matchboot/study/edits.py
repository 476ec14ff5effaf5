"""Which of a stored study's files have been edited since it ran. Nothing is imported from them."""

from matchboot.core.errors import InputError
from matchboot.store.folder import Folder
from matchboot.store.plan import Plan
from matchboot.study.fingerprints import fingerprint
from matchboot.study.user_code import read_sources


def changed_files(plan: Plan, folder: Folder) -> set[str]:
    """Name the code and data files that would now give other rows. One that is gone is not."""
    hashes = {d.dgp.parameters["data"]: d.dgp.data[1] for d in plan.designs if d.dgp.data}
    if not plan.code and not hashes:
        return set()
    from matchboot.study.workflow import BUNDLED, base_of, named_files  # slow to import

    base, changed = base_of(plan, folder) or BUNDLED, set()
    for name, relative in named_files(plan).items():
        if not (path := base / relative).is_file():
            continue
        try:
            if name in hashes:
                from matchboot.data.sample import locate  # likewise

                is_same = locate(path)[1] == hashes[name]
            else:
                now = fingerprint(name, read_sources(path, where=name))
                is_same = now == fingerprint(name, plan.code[name])
        except (InputError, SyntaxError):
            is_same = False
        if not is_same:
            changed.add(name)
    return changed
