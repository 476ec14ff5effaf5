"""Converting a plan's paths, which are absolute in use and relative to its folder when stored."""

from collections.abc import Callable
from dataclasses import replace

from matchboot.store.plan import Design, Plan


def with_paths(plan: Plan, convert: Callable[[str], str]) -> Plan:
    """Return the plan with ``convert`` applied to the path of each file of code and data."""
    code = {}
    for file, sources in plan.code.items():
        if file.startswith("notebook:"):  # A function from a notebook has no file on the disk.
            code[file] = dict(sources)
        else:
            code[file] = {convert(path): text for path, text in sources.items()}
    designs = tuple(_with_data_path(design, convert) for design in plan.designs)
    return replace(plan, code=code, designs=designs)


def _with_data_path(design: Design, convert: Callable[[str], str]) -> Design:
    if not design.dgp.data:
        return design
    path, content_hash = design.dgp.data
    return replace(design, dgp=replace(design.dgp, data=(convert(path), content_hash)))
