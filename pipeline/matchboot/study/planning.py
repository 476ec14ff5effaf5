"""From a workflow to its cells. Everything is checked here, before any work starts."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from matchboot.core import limits
from matchboot.core.component import Component, idle_options
from matchboot.core.diagnostics import texts_of
from matchboot.core.errors import InputError, MatchbootWarning, Unworkable, listing, suggest
from matchboot.core.labels import format_value
from matchboot.core.sample import Sample
from matchboot.core.settings import read_text
from matchboot.core.version import __version__
from matchboot.data.files import resolve
from matchboot.inference.base import Case, check_cell
from matchboot.results.layout import layouts_of
from matchboot.results.names import DisplayNames
from matchboot.results.precision import check_targets
from matchboot.results.published import parse_published
from matchboot.store.plan import Cell, Code, ComponentSpec, Design, Plan, Tracked, cell_fingerprint
from matchboot.study import component_specs
from matchboot.study.catalog import PACKAGES, built_ins, find
from matchboot.study.dependencies import tracked
from matchboot.study.seeds import Stream, global_generators_kept, with_common_numbers
from matchboot.study.staleness.historical_fixes import DESIGN, mended, named
from matchboot.study.staleness.packages import python_packages
from matchboot.study.usercode.contract import WrongResult, number
from matchboot.study.usercode.loading import file_of, users_traceback
from matchboot.study.workflow import (
    BUNDLED,
    Source,
    Workflow,
    axes_of,
    combinations,
    with_dotted_names,
)


class _Entry(NamedTuple):
    where: str
    kind: type[Component]
    axes: dict[str, tuple[Any, ...]]
    groups: frozenset[str] | None  # None if it goes with every entry
    tracked: dict[str, str]


class _Choice(NamedTuple):
    """One combination of an entry's values."""

    where: str
    component: Any
    part: ComponentSpec
    groups: frozenset[str] | None


def plan_study(source: Source, replications: int | None = None) -> Plan:
    """Expand a workflow into designs and cells. ``replications`` overrides the file's."""
    workflow, base, hashes = source.parse(), source.base or BUNDLED, dict[str, str]()
    refusal = None  # which counts only if the plan fails, as `tracked` may be a function's argument
    for where, table in (one for kind in PACKAGES for one in _tables(kind, workflow, source)):
        try:
            hashes |= tracked.hashes_of(table.get("tracked", []), base, where=where)
        except InputError as error:
            refusal = error
    try:
        with tracked.in_use(Tracked(str(base), hashes)):
            return _planned(source, workflow, base, replications)
    except InputError as error:
        raise refusal or error from None


def _planned(source: Source, workflow: Workflow, base: Path, replications: int | None) -> Plan:
    if replications is None:
        replications = source.replications or workflow.replications
    elif type(replications) is not int or not 1 <= replications <= limits.REPLICATIONS:
        raise InputError(
            f"replications = {replications!r} is not valid. Give "
            f"{Workflow.expected('replications')}."
        )
    check_targets(workflow.precision, where=f"{source.shown}, [precision]")
    layouts = layouts_of(workflow.table, where=source.shown)
    code: Code = dict(source.code or {})
    ignored: list[str] = []  # options that have no effect, and doubts about a data file

    def path_of(name: str) -> Path:
        return resolve(workflow.files.get(name, name), base)

    entries = [list(_entries(kind, workflow, source, code, path_of)) for kind in PACKAGES]
    _check_size(entries, replications, source)
    dgps, estimators, methods = (
        [c for e in own for c in _choices(e, code, path_of, ignored)] for own in entries
    )
    try:
        designs, skipped = _cross(dgps, estimators, methods, replications, code, ignored)
    except WrongResult as error:
        raise InputError(f"{source.shown}: {error}.") from None
    except Exception as error:
        if (shown := users_traceback(error)) is None:
            raise
        raise InputError(
            f"{source.shown}: your code failed while the cells were planned.\n{shown}"
        ) from None
    designs = with_common_numbers(designs, workflow.common_random_numbers, where=source.shown)
    used = {file_of(choice.part.name) for choice in (*dgps, *estimators, *methods)}
    for text in dict.fromkeys(ignored):
        warnings.warn(text, MatchbootWarning, stacklevel=2)
    plan = Plan(
        source.name,
        source.text,
        None if source.base is None else str(source.base),
        workflow.seed,
        replications,
        designs,
        skipped,
        workflow.description,
        precision=workflow.precision,
        code={file: sources for file, sources in code.items() if file in used},
        version=__version__,
        software=_software([*dgps, *estimators, *methods], code),
    )
    names = DisplayNames(plan)
    typos = [f"[names]: {text}" for text in names.idle]
    typos += [
        f"table {key}: {text}" for key, one in layouts.items() for text in names.unknown_in(one)
    ]
    for text in typos:
        warnings.warn(f"{source.shown}, {text}", MatchbootWarning, stacklevel=2)
    if workflow.published is None:
        return plan
    path = base / workflow.published
    text = read_text(path) if path.exists() or source.published is None else source.published
    parse_published(text, where=str(path))
    return replace(plan, published=text)


def _software(choices: list[_Choice], code: Code) -> tuple[str, ...]:
    """Name the packages of Python and R that the users' code loads, each with its version."""
    software = set(python_packages([choice.part for choice in choices], code))
    for choice in choices:
        software.update(choice.component.__software__)
    return tuple(sorted(software))


def _tables(kind: str, workflow: Workflow, source: Source) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each entry of a kind, after its place for messages."""
    tables = getattr(workflow, kind)
    for place, table in enumerate([tables] if isinstance(tables, dict) else tables, start=1):
        yield f"{source.shown}, [[{kind}]] {place}", dict(table)


def _entries(
    kind: str, workflow: Workflow, source: Source, code: Code, path_of: Callable[[str], Path]
) -> Iterator[_Entry]:
    for where, values in _tables(kind, workflow, source):
        names, groups = values.pop("name", None), _groups(values.pop("group", None), where)
        for name in names if isinstance(names, list) and names else [names]:
            if not isinstance(name, str):
                problem = (
                    "name is missing"
                    if name is None
                    else f"name = {format_value(name)} is not text"
                )
                raise InputError(f"{where}: {problem}. {suggest('', built_ins(kind))}")
            found, shown = find(kind, name, code, where=where, path_of=path_of), f"{where} ({name})"
            own, hashes = with_dotted_names(values, found), {}
            if "tracked" in own and file_of(name) and "tracked" not in found.model_fields:
                hashes = tracked.hashes_of(own.pop("tracked"), source.base or BUNDLED, where=shown)
            yield _Entry(shown, found, axes_of(own, found, where=shown), groups, hashes)


def _groups(value: Any, where: str) -> frozenset[str] | None:
    names = value if isinstance(value, list) and value else [value]
    if value is not None and not all(isinstance(name, str) for name in names):
        raise InputError(
            f"{where}: group = {format_value(value)} is not valid. Give a name in quotes, or a "
            "list of names."
        )
    return None if value is None else frozenset(names)


def _share_a_group(*choices: _Choice) -> bool:
    given = [choice.groups for choice in choices if choice.groups is not None]
    return not given or bool(frozenset.intersection(*given))


def _check_size(entries: list[list[_Entry]], replications: int, source: Source) -> None:
    counts = [sum(math.prod(map(len, entry.axes.values())) for entry in own) for own in entries]
    cells = math.prod(counts)
    if cells > limits.CELLS or cells * replications > limits.ROWS:
        raise InputError(
            f"{source.shown}: {counts[0]:,} designs x {counts[1]:,} estimators x {counts[2]:,} "
            f"methods make {cells:,} cells, and with replications = {replications} "
            f"{cells * replications:,} rows. The limits are {limits.CELLS:,} cells and "
            f"{limits.ROWS:,} rows. Split the study."
        )


def _choices(
    entry: _Entry, code: Code, path_of: Callable[[str], Path], ignored: list[str]
) -> Iterator[_Choice]:
    for values in combinations(entry.axes):
        component = entry.kind.parse(values, where=entry.where)
        ignored += idle_options(component, values) if component.kind == "estimator" else []
        try:
            component, part = component_specs.describe(component, code, path_of, entry.tracked)
        except InputError as error:
            raise InputError(f"{entry.where}: {error}") from None
        if part.data:
            diagnostics = component_specs.dataset_of(component, part.data).diagnostics
            ignored += texts_of(diagnostics, "warning", "failure")
        yield _Choice(entry.where, component, part, entry.groups)


def _cross(
    dgps: list[_Choice],
    estimators: list[_Choice],
    methods: list[_Choice],
    replications: int,
    code: Code,
    ignored: list[str],
) -> tuple[tuple[Design, ...], tuple[tuple[str, str], ...]]:
    """Return the workable cells by design, and the others with their reasons."""
    designs: dict[str, Design] = {}
    skipped: dict[str, str] = {}
    idle = dict.fromkeys([choice.where for choice in (*methods, *estimators, *dgps)], "")
    for dgp in dgps:
        try:
            setting = dgp.component.setting
        except Unworkable as error:
            skipped[dgp.part.label] = error.text
            if dgp.where in idle:
                raise InputError(f"{dgp.where}: {error}") from None
            continue
        except InputError as error:
            raise InputError(f"{dgp.where}: {error}") from None
        alpha = None if math.isnan(setting.alpha) else float(setting.alpha)
        design = Design(dgp.part, int(setting.n), alpha, replications, ())
        _check_values(dgp, setting.n, setting.dimension)
        held = _held(dgp, code)
        cells = {cell.key: cell for cell in designs.get(design.key, design).cells}
        for estimator, method in product(estimators, methods):
            if not _share_a_group(dgp, estimator, method):
                continue
            faults = mended(held, estimator.part, method.part, code)
            try:
                cell = _cell(dgp, estimator, method, faults, ignored)
            except Unworkable as error:
                skipped[f"{design}, {estimator.part.label}, {method.part.label}"] = error.text
                for choice in (dgp, estimator, method):
                    if choice.where in idle:
                        idle[choice.where] = idle[choice.where] or f"On {design}: {error}"
            else:
                cells[cell.key] = cell
                for choice in (dgp, estimator, method):
                    idle.pop(choice.where, None)
        _check_truth(dgp, cells.values())
        if cells:
            designs[design.key] = replace(design, cells=tuple(cells.values()))
    for where, reason in idle.items():
        raise InputError(
            f"{where}: none of its cells can run. "
            f"{reason or 'Its group lacks a DGP, an estimator or a method.'}"
        )
    return tuple(designs.values()), tuple(skipped.items())


def _trial_draw(dgp: _Choice) -> Sample | None:
    """Draw one sample in the driver. A failure is left for the run to report."""
    with (
        contextlib.suppress(Exception, SystemExit),
        warnings.catch_warnings(action="ignore"),
        global_generators_kept(),
    ):
        sample = dgp.component.draw(Stream("trial", fresh=True)(0))
        return sample if isinstance(sample, Sample) else None
    return None


def _held(dgp: _Choice, code: Code) -> frozenset[str]:
    """Return what a design's samples hold that a mended fault could touch.

    A user's DGP draws a sample for this, but only if its code mentions clusters or weights.
    """
    if dgp.part.data:
        found = component_specs.dataset_of(dgp.component, dgp.part.data)
        return found.mended | found.sample.design | (named(dgp.part, code) - DESIGN)
    held = named(dgp.part, code)
    return sample.design if held and dgp.part.is_users and (sample := _trial_draw(dgp)) else held


def _check_truth(dgp: _Choice, cells: Iterable[Cell]) -> None:
    """Refuse one truth for several estimands, where the units' effects differ."""
    estimands = sorted({str(cell.estimator.parameters.get("estimand", "att")) for cell in cells})
    if len(estimands) < 2 or not dgp.part.is_users:
        return
    if (sample := _trial_draw(dgp)) is None or sample.effects is None or not sample.effects.size:
        return
    varies = np.ptp(sample.effects) > 1e-9 * (1 + np.abs(sample.effects).max())
    if varies and sample.truth is not None and not isinstance(sample.truth, Mapping):
        example = ", ".join(f'"{name}": ...' for name in estimands)
        raise InputError(
            f"{dgp.where}: its effects differ between units, so the "
            f"{listing(estimands).upper()} may differ too, but it gives the one truth "
            f"{sample.truth}. Give a map: truth={{{example}}}."
        )


def _check_values(dgp: _Choice, n: int, dimension: int | None) -> None:
    if n * (dimension or 1) > limits.VALUES:
        raise InputError(
            f"{dgp.where}: n = {n} with {dimension} covariates is over the limit of "
            f"{limits.VALUES:,} values in a sample. Use fewer of either."
        )


def _cell(
    dgp: _Choice, estimator: _Choice, method: _Choice, faults: tuple[str, ...], ignored: list[str]
) -> Cell:
    setting = dgp.component.setting
    estimator.component.check(setting)
    theory = dgp.component.theory(estimator.component)
    case = Case(setting, estimator.component, theory)
    ignored += [text for text in check_cell(method.component, case) if text not in ignored]
    conditional = bool(method.component.is_conditional)
    known = {"exact_variance": theory.exact_variance, "limit_variance": theory.limit_variance}
    known = {
        key: _known(value, f"{dgp.part.name}: {key}", conditional * theory.effect_variance)
        for key, value in known.items()
    }
    limit = _known(method.component.limit(case), f"{method.part.name}: the limit")
    marks = [choice.part.fingerprint for choice in (dgp, estimator, method)]
    extras = component_specs.extras_of(dgp.part, estimator.part, faults)
    return Cell(
        estimator.part,
        method.part,
        cell_fingerprint(marks, extras),
        conditional,
        known | {"limit_mean_variance": limit},
        mended=faults,
        extras=extras,
    )


def _known(value: Any, what: str, less: float = 0.0) -> float | None:
    return None if value is None else number(value, what) and number(value - less, what)
