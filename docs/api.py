"""Write docs/api.md from the docstrings: python docs/api.py"""

import inspect
import re
import textwrap
from pathlib import Path

import matchboot as mb
from matchboot import extend
from matchboot.applied.api.result import Balance, Balances
from matchboot.applied.record import Contrast, JointTest, Line, Risk
from matchboot.applied.statistics.e_values import EValue
from matchboot.applied.statistics.sensitivity import Sensitivity
from matchboot.core.diagnostics import Diagnostic
from matchboot.execution.commands.forecast import Forecast
from matchboot.execution.commands.replay import Replay
from matchboot.execution.commands.status import Status
from matchboot.execution.commands.submit import Submission
from matchboot.reporting.report import Report

PAGE = Path(__file__).with_suffix(".md")
TOP = """# Python reference

`python docs/api.py` builds this page from the docstrings. Its examples run in this order, after `import matchboot, matchboot.extend`.
"""  # noqa: E501
PARTS = {
    "Running a study": [mb.run, mb.dry_run, Forecast, mb.status, Status, mb.cancel, mb.merge],
    "On SLURM": [mb.submit, Submission],
    "Results": [mb.summarize, mb.load, mb.table, mb.difference, mb.plot, mb.report, Report],
    "Debugging": [mb.replay, Replay],
    "Your own data": [
        *(mb.estimate, mb.Estimate, mb.Estimates, Line, Risk, EValue, Contrast, JointTest),
        *(Diagnostic, Sensitivity, mb.balance, Balance, Balances, mb.audit),
    ],
    "Errors": [mb.MatchbootError, mb.InputError, mb.RunError, mb.MatchbootWarning],
    "`matchboot.extend`": [getattr(extend, name) for name in extend.__all__],
}
MADE_BY_USERS = [extend.Case, extend.Fit, mb.Sample, extend.Setting, extend.Theory, extend.Variance]


def signature(name, function):
    found = inspect.signature(function).parameters.values()
    bare = [one.replace(annotation=one.empty) for one in found if one.name != "self"]
    return f"`{name}{inspect.Signature(bare)}`"


def section(title, text):
    if title == "Examples":
        return f"```pycon\n{text}\n```"
    if title == "Returns":
        return "Returns: " + ". ".join(" ".join(part.split()) for part in text.split("\n", 1))
    rows = [f"| {title} | Meaning |", "|---|---|"]
    for head, body in re.findall(r"^(\S.*)\n?((?: .*\n?)*)", text, re.MULTILINE):
        names, _, kind = head.partition(" : ")
        names = ", ".join(f"`{name}`" for name in names.split(", "))
        meaning = " ".join(filter(None, [kind and f"({kind})", *body.split()])).replace("|", r"\|")
        rows.append(f"| {names} | {meaning} |")
    return "\n".join(rows)


def entry(thing):
    text, *rest = re.split(r"\n\n(\w+)\n-+\n", inspect.getdoc(thing).replace("``", "`"))
    parts = [f"### `{thing.__name__}`", text]
    parts += map(section, rest[::2], rest[1::2])
    if inspect.isfunction(thing) or thing in MADE_BY_USERS:
        parts.insert(1, textwrap.fill(signature(thing.__name__, thing), 140))
    if methods := [
        f"- {signature(name, one)}: {one.__doc__.splitlines()[0].replace('``', '`')}"
        for name, one in vars(thing).items()
        if inspect.isfunction(one) and one.__doc__ and not name.startswith("_")
    ]:
        parts.append("\n".join(methods))
    return "\n\n".join(parts)


def page():
    parts = (f"## {title}\n\n" + "\n\n".join(map(entry, own)) for title, own in PARTS.items())
    return TOP + "\n" + "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
