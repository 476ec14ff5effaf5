"""The command that repeats an analysis, written from the record of its options."""

import os
from collections.abc import Sequence

import pandas as pd

from matchboot.applied.spec import AnalysisSpec
from matchboot.core.paths import quoted
from matchboot.core.text import items
from matchboot.data.sample import Data
from matchboot.store.folder import PathLike


def repeat_command(spec: AnalysisSpec, data: Data, report: PathLike) -> str:
    """Write the shell command that gives this report. If none can, write a call in Python."""
    if isinstance(data, pd.DataFrame) or isinstance(spec.labels, dict):
        return _python_call(spec, os.fspath(report))
    return _shell_command(spec, os.fspath(data), os.fspath(report))


def _python_call(spec: AnalysisSpec, report: str) -> str:
    lines = ["matchboot.estimate(", "    data,"]
    for key, value in spec.given().items():
        if isinstance(value, tuple):
            is_single = len(value) == 1 and not spec.is_cut_at_commas(key)
            value = value[0] if is_single else list(value)
        lines.append(f"    {key}={value!r},")
    return "\n".join([*lines, f"    report={report!r},", ")"])


def _shell_command(spec: AnalysisSpec, file: str, report: str) -> str:
    if file.startswith("-"):  # it would be taken for an option
        file = os.path.join(os.curdir, file)  # noqa: PTH118, since Path drops the dot
    words = ["matchboot", "estimate", file]
    for key, value in spec.given().items():
        flag = "--method" if key == "methods" else f"--{key.replace('_', '-')}"
        if spec.is_switch(key):
            words.append(flag)
        elif spec.is_cut_at_commas(key):
            words += _option(flag, _comma_list(value))
        elif isinstance(value, tuple):
            for item in value:
                words += _option(flag, str(item))
        else:
            words += _option(flag, str(value))
    words += _option("--report", report)
    return " ".join(map(quoted, words))


def _option(flag: str, value: str) -> list[str]:
    if value.startswith("-"):
        return [f"{flag}={value}"]
    return [flag, value]


def _comma_list(names: Sequence[str]) -> str:
    """Join names with commas. A name that the command line would misread gets double quotes."""
    guarded = ['"' + name.replace('"', '""') + '"' for name in names]
    readable = [
        name if items(name) == [name] else guarded_name
        for name, guarded_name in zip(names, guarded, strict=True)
    ]
    if items(",".join(readable)) == list(names):
        return ",".join(readable)
    return ",".join(guarded)  # a bracket or a quote in one name would pair with one in another
