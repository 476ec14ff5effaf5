"""Crossing a workflow's DGPs, estimators and methods into designs and cells.

A combination that cannot work, such as a method that needs matches with an estimator that has none,
is skipped with its reason. An entry is refused if none of its combinations can work. A DGP's entry
is also refused if one of its DGPs cannot work, and no earlier one has given a workable cell.

An *entry* is one table of the workflow, and a *variant* is its component at one combination of its
values (``entries.py``). A variant's ``where`` names its entry, and serves here as the entry's key.
"""

import contextlib
import math
import warnings
from collections.abc import Iterable, Mapping, Set
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from matchboot.core import limits
from matchboot.core.errors import InputError, Unworkable, listing
from matchboot.core.sample import Sample, Setting
from matchboot.inference.base import Case, check_cell
from matchboot.store.plan import Cell, Code, Design, cell_fingerprint
from matchboot.study import component_specs
from matchboot.study.entries import EntryVariant
from matchboot.study.seeds import Stream, preserving_global_generators
from matchboot.study.staleness.historical_fixes import SURVEY_FEATURES, faults_of, features_of
from matchboot.study.usercode.contract import as_number

_EFFECT_TOLERANCE = 1e-9  # a smaller relative difference between units' effects is only rounding


class Crossing:
    """The cells that some DGPs, estimators and methods make.

    Attributes
    ----------
    designs
        The designs that have a workable cell, by their keys.
    skipped
        The reason why each of the other designs and cells cannot work, by its description.
    warnings
        What the methods have to say about the workable cells, each text once.
    """

    def __init__(
        self,
        dgps: list[EntryVariant],
        estimators: list[EntryVariant],
        methods: list[EntryVariant],
        replications: int,
        code: Code,
    ) -> None:
        self._estimators = estimators
        self._methods = methods
        self._replications = replications
        self._code = code
        self.designs: dict[str, Design] = {}
        self.skipped: dict[str, str] = {}
        self.warnings: list[str] = []
        # The entries that have no workable cell so far, each with the first reason for that.
        self._unused_entries = {variant.where: "" for variant in (*methods, *estimators, *dgps)}

        for dgp in dgps:
            self._add_design(dgp)
        self._refuse_unused_entry()

    def _add_design(self, dgp: EntryVariant) -> None:
        setting = self._setting_of(dgp)
        if setting is None:
            return
        design = Design(
            dgp=dgp.spec,
            n=int(setting.n),
            alpha=None if math.isnan(setting.alpha) else float(setting.alpha),
            replications=self._replications,
            cells=(),
        )
        _check_sample_size(dgp, setting)
        features = _sample_features(dgp, self._code)

        # Entries in different groups may name the same design, which then gets the cells of both.
        cells = {cell.key: cell for cell in self.designs.get(design.key, design).cells}
        for estimator, method in product(self._estimators, self._methods):
            if _share_a_group(dgp, estimator, method):
                cell = self._cell_if_workable(design, dgp, estimator, method, features)
                if cell is not None:
                    cells[cell.key] = cell
        _check_truth(dgp, cells.values())
        if cells:
            self.designs[design.key] = replace(design, cells=tuple(cells.values()))

    def _setting_of(self, dgp: EntryVariant) -> Setting | None:
        """Return what all of a DGP's samples have in common, such as N, or None to skip the DGP.

        A DGP that cannot work is skipped if its entry has already given a workable cell. Otherwise
        the entry is refused.
        """
        try:
            setting: Setting = dgp.component.setting
        except Unworkable as error:
            self.skipped[dgp.spec.label] = error.text
            if dgp.where in self._unused_entries:
                raise InputError(f"{dgp.where}: {error}") from None
            return None
        except InputError as error:
            raise InputError(f"{dgp.where}: {error}") from None
        return setting

    def _cell_if_workable(
        self,
        design: Design,
        dgp: EntryVariant,
        estimator: EntryVariant,
        method: EntryVariant,
        features: Set[str],
    ) -> Cell | None:
        """Return a cell, or else record why it cannot work and return None."""
        entries = (dgp.where, estimator.where, method.where)
        faults = faults_of(features, estimator.spec, method.spec, self._code)
        try:
            cell = self._cell(dgp, estimator, method, faults)
        except Unworkable as error:
            self.skipped[f"{design}, {estimator.spec.label}, {method.spec.label}"] = error.text
            for entry in entries:
                if entry in self._unused_entries and not self._unused_entries[entry]:
                    self._unused_entries[entry] = f"On {design}: {error}"
            return None
        for entry in entries:
            self._unused_entries.pop(entry, None)
        return cell

    def _cell(
        self,
        dgp: EntryVariant,
        estimator: EntryVariant,
        method: EntryVariant,
        faults: tuple[str, ...],
    ) -> Cell:
        """Return a cell with its fingerprint and its theory, or raise ``Unworkable``."""
        setting = dgp.component.setting
        estimator.component.check(setting)
        case = Case(setting, estimator.component, dgp.component.theory(estimator.component))
        for text in check_cell(method.component, case):
            if text not in self.warnings:
                self.warnings.append(text)

        is_conditional = bool(method.component.is_conditional)
        theory = _theoretical_variances(dgp, method, case, is_conditional=is_conditional)
        fingerprints = [variant.spec.fingerprint for variant in (dgp, estimator, method)]
        extras = component_specs.fingerprint_extras(dgp.spec, estimator.spec, faults)
        return Cell(
            estimator=estimator.spec,
            method=method.spec,
            fingerprint=cell_fingerprint(fingerprints, extras),
            conditional=is_conditional,
            theory=theory,
            mended=faults,
            extras=extras,
        )

    def _refuse_unused_entry(self) -> None:
        if self._unused_entries:
            where, reason = next(iter(self._unused_entries.items()))
            reason = reason or "Its group lacks a DGP, an estimator or a method."
            raise InputError(f"{where}: none of its cells can run. {reason}")


def _share_a_group(*variants: EntryVariant) -> bool:
    """Say whether entries are to be combined. An entry with no ``group`` belongs to all groups."""
    groups = [variant.groups for variant in variants if variant.groups is not None]
    return not groups or bool(frozenset.intersection(*groups))


def _theoretical_variances(
    dgp: EntryVariant, method: EntryVariant, case: Case, *, is_conditional: bool
) -> dict[str, float | None]:
    """Return what theory says of a cell's variances, with None where it says nothing.

    ``exact_variance`` is the estimator's variance at this N, and ``limit_variance`` is its limit as
    N grows. ``limit_mean_variance`` is the limit of the mean of the method's estimate of variance.
    Each is multiplied by the number of matched units.

    A conditional method is scored against the effect in the sample. The variance that comes from
    the units' different effects is then taken out of the estimator's variance.
    """
    theory = case.theory
    of_estimator = {
        "exact_variance": theory.exact_variance,
        "limit_variance": theory.limit_variance,
    }
    excluded = theory.effect_variance if is_conditional else 0.0
    variances = {}
    for key, value in of_estimator.items():
        variances[key] = _checked_variance(value, f"{dgp.spec.name}: {key}", minus=excluded)
    limit = method.component.limit(case)
    variances["limit_mean_variance"] = _checked_variance(limit, f"{method.spec.name}: the limit")
    return variances


def _checked_variance(value: Any, what: str, *, minus: float = 0.0) -> float | None:
    """Return ``value - minus`` as a plain number. None stays None, and 0 stays 0."""
    if value is None:
        return None
    variance = as_number(value, what)
    if variance == 0:
        return variance
    return as_number(value - minus, what)


def _check_sample_size(dgp: EntryVariant, setting: Setting) -> None:
    if setting.n * (setting.dimension or 1) > limits.VALUES:
        raise InputError(
            f"{dgp.where}: n = {setting.n} with {setting.dimension} covariates is over the limit "
            f"of {limits.VALUES:,} values in a sample. Use fewer of either."
        )


def _trial_draw(dgp: EntryVariant) -> Sample | None:
    """Draw one sample while planning. Return None on a failure, which the run will report."""
    with (
        contextlib.suppress(Exception, SystemExit),
        warnings.catch_warnings(action="ignore"),
        preserving_global_generators(),
    ):
        stream = Stream("trial", fresh=True)
        sample = dgp.component.draw(stream(0))
        if isinstance(sample, Sample):
            return sample
    return None


def _sample_features(dgp: EntryVariant, code: Code) -> frozenset[str]:
    """Return the features of a DGP's samples, such as "weights", that exposed a past bug.

    See ``staleness/historical_fixes.py``. If the code of a user's DGP mentions clusters or weights,
    one sample is drawn to see whether it has them.
    """
    if dgp.spec.data:
        dataset = component_specs.dataset_of(dgp.component, dgp.spec.data)
        other_features = features_of(dgp.spec, code) - SURVEY_FEATURES
        return dataset.mended | dataset.sample.design | other_features
    features = features_of(dgp.spec, code)
    if features and dgp.spec.is_users:
        sample = _trial_draw(dgp)
        if sample is not None:
            return sample.design
    return features


def _check_truth(dgp: EntryVariant, cells: Iterable[Cell]) -> None:
    """Refuse a user's DGP that gives one truth for several estimands although its effects vary."""
    estimands = sorted({str(cell.estimator.parameters.get("estimand", "att")) for cell in cells})
    if len(estimands) < 2 or not dgp.spec.is_users:
        return
    sample = _trial_draw(dgp)
    if sample is None or sample.effects is None or not sample.effects.size:
        return
    effects_vary = np.ptp(sample.effects) > _EFFECT_TOLERANCE * (1 + np.abs(sample.effects).max())
    has_one_truth = sample.truth is not None and not isinstance(sample.truth, Mapping)
    if effects_vary and has_one_truth:
        example = ", ".join(f'"{name}": ...' for name in estimands)
        raise InputError(
            f"{dgp.where}: its effects differ between units, so the "
            f"{listing(estimands).upper()} may differ too, but it gives the one truth "
            f"{sample.truth}. Give a map: truth={{{example}}}."
        )
