"""An R file's sources, and its functions as Python sees them."""

import os
import re
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from matchboot.core.errors import InputError, suggest
from matchboot.core.labels import canonical
from matchboot.core.sample import PER_UNIT, Sample
from matchboot.core.settings import read_text
from matchboot.estimators.base import Fit
from matchboot.study import tracked
from matchboot.study.contract import weights_of
from matchboot.study.r.process import R, running

Sources = tuple[tuple[str, str], ...]
"""The path and the text of a file, and then of those that it sources."""


class _Loaded(NamedTuple):
    file: str  # what R knows it by
    sources: Sources
    functions: list[str]


class Signature(NamedTuple):
    """An R function's arguments, and what it runs on."""

    defaults: dict[str, Any]  # ``...`` where there is none, and None where R works it out
    versions: list[str]  # of R, and of the packages that are loaded with it


def all_sources(path: Path) -> dict[str, str]:
    """Return the text of a file, first, and of the files that it sources when it is loaded."""
    r = running()
    earlier: _Loaded | None = r.known.get(key := (path, tracked.in_force()))
    if earlier is None or any(_on_disk(Path(file)) != text for file, text in earlier.sources):
        r.known[key] = earlier = _load(r, {str(path): _read(path)}, _on_disk)
    return dict(earlier.sources)


def _on_disk(path: Path) -> str | None:
    return _read(path) if path.is_file() else None


def _read(path: Path) -> str:
    if found := re.search(r"^[^#\n]*\b(base:::?(sys\.)?source)", text := read_text(path), re.M):
        raise InputError(
            f"{path.name} calls {found[1]}, whose edits matchboot cannot follow. Use a plain "
            "source()."
        )
    return text


def _load(r: R, sources: dict[str, str], text_of: Callable[[Path], str | None]) -> _Loaded:
    (path, text), file = next(iter(sources.items())), uuid.uuid4().hex
    functions = r.request(
        "load",
        np.random.default_rng(0),
        lambda question: _sourced(question["source"], sources, text_of),
        file=file,
        path=path,
        text=text,
    )
    loaded = _Loaded(file, tuple(sources.items()), functions)
    r.known[loaded.sources, tracked.in_force()] = loaded
    return loaded


def _sourced(
    name: str, sources: dict[str, str], text_of: Callable[[Path], str | None]
) -> dict[str, str]:
    """Find a file from the first one's folder, or one above it, and add it to the sources."""
    files = [*map(Path, sources)]
    for folder in (*files[0].parents, *(file.parent for file in files)):
        path = Path(os.path.normpath(folder / Path(name).expanduser()))
        if (text := text_of(path)) is not None:
            return {"path": str(path), "text": sources.setdefault(str(path), text)}
    raise InputError(
        f"cannot source {name!r}. Put it beside {files[0].name}, and source it at the top of a "
        "file and not inside a function, so that matchboot can follow its edits."
    )


class Function:
    """Takes arguments by name, and returns plain values."""

    def __init__(self, kind: str, name: str, sources: Sources) -> None:
        self._kind, self._name, self._sources = kind, name, sources

    def _stored(self, path: Path) -> str | None:
        return dict(self._sources).get(str(path))

    def _ready(self, r: R) -> tuple[str, Signature]:
        """Load the file and the function's packages, once in each R."""
        key = self._sources, tracked.in_force()
        if (found := r.known.get((*key, self._name))) is None:
            file, _, names = r.known.get(key) or _load(r, dict(self._sources), self._stored)
            if self._name not in names:
                hint = suggest(self._name, names)
                raise InputError(f"the file has no function {self._name!r}. {hint}")
            rng = np.random.default_rng(0)
            told = r.request("describe", rng, print, file=file, name=self._name)
            defaults = {
                name: _default(given, told["has_choices"])
                for name, given in dict(told["arguments"]).items()
            }
            found = r.known[*key, self._name] = file, Signature(defaults, sorted(told["versions"]))
        return found

    @property
    def signature(self) -> Signature:
        """Its arguments. This starts R and loads the file, if need be."""
        return self._ready(running())[1]

    def __call__(self, values: Mapping[str, Any], offered: Mapping[str, Any]) -> Any:
        """Call it with the ``values`` that it asks for. One that is the default is left to R."""
        file, (defaults, _) = self._ready(r := running())
        given = {
            key: np.array(value) if isinstance(value, tuple) and _is_vector(value) else value
            for key, value in values.items()
            if key not in ("sample", "fit", "rng") and (key in offered or value != defaults[key])
        }
        details: dict[str, Any] = {}
        if (sample := offered.get("sample")) is not None:
            details = {"sample": _as_list(sample), "names": np.array(sample.names, dtype=object)}
            given |= {"sample": None} if "sample" in values else {}
            given |= {"fit": _summary(offered["fit"])} if "fit" in values else {}

        def answer(question: dict[str, Any]) -> Any:
            if "source" in question:
                return _sourced(question["source"], dict(self._sources), self._stored)
            return _reestimate(offered["fit"], question["rows"], question["se"], offered["rng"])

        call = {"file": file, "name": self._name, "kind": self._kind, "arguments": given}
        return r.request("call", offered["rng"], answer, **call, **details)


def _default(given: list[Any], has_choices: bool) -> Any:
    """Several words are choices of which the first is the default, as ``match.arg`` has them."""
    if not given or not isinstance(given[0], np.ndarray):
        return canonical(given[0]) if given else ...
    values = canonical(given[0].tolist())
    return values[0] if has_choices and given[0].dtype == object else values


def _is_vector(values: tuple[Any, ...]) -> bool:
    return {type(value) for value in values} in ({str}, {bool}, {int}, {float}, {int, float})


def _as_list(sample: Sample) -> dict[str, Any]:
    arrays = {key: values for key in PER_UNIT if (values := getattr(sample, key)) is not None}
    return {**sample.groups, **sample.extras, "n": sample.n, **arrays}


def _summary(fit: Fit) -> dict[str, Any]:
    return {"estimate": fit.estimate, "se": fit.se, "weights": weights_of(fit), "score": fit.score}


def _reestimate(fit: Fit, rows: Any, se: bool, rng: np.random.Generator) -> Any:
    """Take one resample, a matrix with one in each row, or a list; with rows counted from 1."""
    n = fit.sample.n

    def from_zero(given: Any) -> Any:
        numbers = np.atleast_1d(given)
        is_numeric = numbers.dtype.kind == "f" and not np.isnan(numbers).any()
        if not is_numeric or (numbers != np.floor(numbers.clip(1, n))).any():
            raise InputError(
                f"reestimate takes row numbers from 1 to {n}: a vector, a matrix with a resample "
                "in each row, or a list of vectors."
            )
        return numbers.astype(np.int64) - 1

    if isinstance(rows, list | dict):
        resamples: Any = [*map(from_zero, rows.values() if isinstance(rows, dict) else rows)]
    elif len(resamples := np.atleast_2d(from_zero(rows))) == n != resamples.shape[1]:
        raise InputError(
            f"reestimate takes a resample in each row, but this matrix has {n} rows, as the sample "
            "has. If the resamples are its columns, as from replicate(), pass t(rows). If not, "
            "pass asplit(rows, 1)."
        )
    found = fit.reestimate(resamples, se=se, rng=rng)
    return {"estimate": found[0], "se": found[1]} if se else found
