"""From a workflow to its plan. Everything is checked here, before any work starts.

``entries.py`` expands the workflow's entries into components, and ``crossing.py`` combines those
into designs and cells.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace

from matchboot.core import limits
from matchboot.core.errors import InputError, MatchbootWarning
from matchboot.core.settings import read_text
from matchboot.core.version import __version__
from matchboot.results.layout import Layout, layouts_of
from matchboot.results.names import DisplayNames
from matchboot.results.precision import check_targets
from matchboot.results.published import parse_published
from matchboot.store.plan import KINDS, Code, Plan, Tracked
from matchboot.study.crossing import Crossing
from matchboot.study.dependencies import tracked
from matchboot.study.entries import (
    EntryReader,
    EntryVariant,
    WorkflowEntry,
    count_combinations,
    tables_of,
)
from matchboot.study.seeds import with_common_numbers
from matchboot.study.staleness.packages import python_packages
from matchboot.study.usercode.contract import WrongResult
from matchboot.study.usercode.loading import file_of, users_traceback
from matchboot.study.workflow import BUNDLED, Workflow, WorkflowSource


def plan_study(source: WorkflowSource, replications: int | None = None) -> Plan:
    """Expand a workflow into designs and cells. ``replications`` overrides the workflow's."""
    workflow = source.parse()
    base = source.base or BUNDLED

    # An entry's key "tracked" lists the files that its code opens. The code may open them while it
    # is loaded, so they are put in use first. But until a function is loaded, "tracked" could be
    # one of its arguments and name no file. So an error about that key is raised only if planning
    # fails too.
    tracked_hashes: dict[str, str] = {}
    tracking_error = None
    for kind in KINDS:
        for where, table in tables_of(kind, workflow, source):
            try:
                tracked_hashes |= tracked.hashes_of(table.get("tracked", []), base, where=where)
            except InputError as error:
                tracking_error = error
    try:
        with tracked.using_tracked_files(Tracked(str(base), tracked_hashes)):
            return _checked_plan(source, workflow, replications)
    except InputError as error:
        raise tracking_error or error from None


def _checked_plan(source: WorkflowSource, workflow: Workflow, replications: int | None) -> Plan:
    """Plan the cells, and check the settings that say how their results are shown."""
    replications = _replications_to_run(replications, source, workflow)
    check_targets(workflow.precision, where=f"{source.where}, [precision]")
    layouts = layouts_of(workflow.table, where=source.where)
    plan = _plan_cells(source, workflow, replications)
    _warn_of_unknown_names(plan, layouts, source)
    if workflow.published is None:
        return plan
    return replace(plan, published=_published_values(workflow.published, source))


def _replications_to_run(requested: int | None, source: WorkflowSource, workflow: Workflow) -> int:
    if requested is None:
        return source.replications or workflow.replications
    if type(requested) is not int or not 1 <= requested <= limits.REPLICATIONS:
        raise InputError(
            f"replications = {requested!r} is not valid. Give {Workflow.expected('replications')}."
        )
    return requested


def _plan_cells(source: WorkflowSource, workflow: Workflow, replications: int) -> Plan:
    reader = EntryReader(source, workflow)
    entries = {kind: reader.entries(kind) for kind in KINDS}
    _check_study_size(entries, replications, source)
    dgps = reader.variants(entries["dgp"])
    estimators = reader.variants(entries["estimator"])
    methods = reader.variants(entries["method"])

    try:
        crossing = Crossing(dgps, estimators, methods, replications, reader.code)
    except WrongResult as error:
        raise InputError(f"{source.where}: {error}.") from None
    except Exception as error:
        traceback = users_traceback(error)
        if traceback is None:
            raise
        raise InputError(
            f"{source.where}: your code failed while the cells were planned.\n{traceback}"
        ) from None
    designs = with_common_numbers(
        tuple(crossing.designs.values()), workflow.common_random_numbers, where=source.where
    )
    for text in dict.fromkeys([*reader.warnings, *crossing.warnings]):
        warnings.warn(text, MatchbootWarning, stacklevel=2)

    variants = [*dgps, *estimators, *methods]
    files_used = {file_of(variant.spec.name) for variant in variants}
    return Plan(
        name=source.name,
        workflow=source.text,
        base=None if source.base is None else str(source.base),
        seed=workflow.seed,
        replications=replications,
        designs=designs,
        skipped=tuple(crossing.skipped.items()),
        description=workflow.description,
        precision=workflow.precision,
        code={file: sources for file, sources in reader.code.items() if file in files_used},
        version=__version__,
        software=_software(variants, reader.code),
    )


def _check_study_size(
    entries: Mapping[str, list[WorkflowEntry]], replications: int, source: WorkflowSource
) -> None:
    """Refuse a study that is too large, before its combinations are written out.

    The count is an upper bound. It includes cells that ``group`` rules out or that cannot work.
    """

    def count_variants(kind: str) -> int:
        return sum(count_combinations(entry.axes) for entry in entries[kind])

    n_designs = count_variants("dgp")
    n_estimators = count_variants("estimator")
    n_methods = count_variants("method")
    n_cells = n_designs * n_estimators * n_methods
    n_rows = n_cells * replications
    if n_cells > limits.CELLS or n_rows > limits.ROWS:
        raise InputError(
            f"{source.where}: {n_designs:,} designs x {n_estimators:,} estimators x {n_methods:,} "
            f"methods make {n_cells:,} cells, and with replications = {replications} "
            f"{n_rows:,} rows. The limits are {limits.CELLS:,} cells and "
            f"{limits.ROWS:,} rows. Split the study."
        )


def _software(variants: list[EntryVariant], code: Code) -> tuple[str, ...]:
    """Name the packages of Python and R that the users' code loads, each with its version."""
    software = set(python_packages([variant.spec for variant in variants], code))
    for variant in variants:
        software.update(variant.component.__software__)
    return tuple(sorted(software))


def _warn_of_unknown_names(
    plan: Plan, layouts: Mapping[str, Layout], source: WorkflowSource
) -> None:
    """Warn of each label in ``[names]`` or in a table's layout that the study does not have."""
    names = DisplayNames(plan)
    problems = [f"[names]: {text}" for text in names.problems]
    for table_name, layout in layouts.items():
        problems += [f"table {table_name}: {text}" for text in names.unknown_in(layout)]
    for problem in problems:
        warnings.warn(f"{source.where}, {problem}", MatchbootWarning, stacklevel=2)


def _published_values(file: str, source: WorkflowSource) -> str:
    """Return the checked text of the file of published values, or its stored copy if it is gone."""
    path = (source.base or BUNDLED) / file
    text = source.published
    if text is None or path.exists():
        text = read_text(path)
    parse_published(text, where=str(path))
    return text
