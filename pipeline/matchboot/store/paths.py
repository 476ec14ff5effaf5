"""A plan's paths: whole while it is in use, and relative to its folder where it is stored."""

from collections.abc import Callable
from dataclasses import replace

from matchboot.store.plan import ComponentSpec, Plan


def with_paths(plan: Plan, moved: Callable[[str], str]) -> Plan:
    """Return the plan with another path for each of its files of code and data."""

    def part(one: ComponentSpec) -> ComponentSpec:
        return replace(one, data=(moved(one.data[0]), one.data[1])) if one.data else one

    code = {
        file: {
            path if file.startswith("notebook:") else moved(path): text
            for path, text in own.items()
        }
        for file, own in plan.code.items()
    }
    designs = tuple(replace(design, dgp=part(design.dgp)) for design in plan.designs)
    return replace(plan, code=code, designs=designs)
