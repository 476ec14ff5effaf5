"""Run the manual's code as a reader would, page by page.

A block that starts with ``# file: NAME`` is saved. Blocks marked ``bash`` and ``python`` are run.
What a ``text`` block straight after one shows must be printed, apart from lines of "...".
Those marked ``sh`` need a cluster or a clone, and only their matchboot commands are parsed.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from matchboot.cli import cli
from support import ROOT, require_r, write

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(
        r"^ *```(\w+)\n(.*?)^ *```$", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


def agree(shown, printed):
    """The learned fit's last digits depend on the processor, so decimals may differ a little."""
    one, other = (re.split(r"(-?\d+\.\d+)", " ".join(line.split())) for line in (shown, printed))
    return one[::2] == other[::2] and all(
        float(b) == pytest.approx(float(a), rel=0.005, abs=2.5 * 10.0 ** -len(a.partition(".")[2]))
        for a, b in zip(one[1::2], other[1::2], strict=True)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name)
        for page in PAGES
        if {"bash", "python"} & {language for language, _ in blocks(page)}
    ],
)
def test_the_code_runs(page, tmp_path):
    if "r" in dict(blocks(page)):
        require_r()
    scripts = {"bash": "set -e\n", "python": ""}
    for language, code in blocks(page):
        if code.startswith("# file: "):
            write(tmp_path / code.split()[2], code)
        elif language in scripts:
            scripts[language] += code
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    printed = ""
    for program, script in zip(("bash", sys.executable), scripts.values(), strict=True):
        done = subprocess.run(
            [program, "-c", script],
            cwd=tmp_path,
            env=os.environ | {"PATH": path},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        printed += done.stdout
    shown = re.findall(
        r"```(?:bash|python)\n[^`]*```\n\n```text\n([^`]*)```", page.read_text(encoding="utf-8")
    )
    lines = [*printed.splitlines(), "...", ""]
    assert [
        line for line in "".join(shown).splitlines() if not any(agree(line, one) for one in lines)
    ] == []
    for name in re.findall(r"--(?:out|table) (\S+\.(?:tex|pdf))", scripts["bash"]):
        assert (tmp_path / name).read_bytes().startswith(b"% " if "tex" in name else b"%PDF")


@pytest.mark.slow
def test_the_notebook_runs_and_displays_and_then_resumes(tmp_path):
    import nbclient
    import nbformat

    def outputs():
        notebook = nbformat.read(ROOT / "examples/power.ipynb", as_version=4)
        kernel = nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}})
        kernel.km = kernel.create_kernel_manager()
        kernel.km.kernel_spec.argv[0] = sys.executable
        return [one for cell in kernel.execute().cells for one in cell.get("outputs", ())]

    first = outputs()
    pages = [one.data["text/html"] for one in first if "text/html" in one.get("data", ())]
    assert ["interval_coverage_95" in pages[0], len(pages)] == [True, 5]
    assert ["complete" in pages[3], pages[4].count("<td>same</td>")] == [True, 2]
    assert sum("image/png" in one.get("data", ()) for one in first) == 1
    assert not [one for one in first if one.get("name") == "stderr"]
    assert "Nothing was left to do." in "".join(one.get("text", "") for one in outputs())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual_is_of_today_and_names_files_that_exist(page):
    text = page.read_text(encoding="utf-8")
    assert not re.search(r"[Vv]ersion 0\.|earlier version", text)
    for name in re.findall(r"`(\w+/[\w/]+\.py)`", text):
        assert (ROOT / name).exists() or (ROOT / "pipeline/matchboot" / name).exists()


def test_the_other_commands_parse():
    code = "".join(code for page in PAGES for language, code in blocks(page) if language == "sh")
    commands = [shlex.split(line, comments=True) for line in code.replace("\\\n", "").splitlines()]
    ours = [words[1:] for words in commands if words[:1] == ["matchboot"]]
    assert len(ours) > 4
    for name, *arguments in ours:
        cli.commands[name].make_context(name, arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            assert anchor.removesuffix("-1") in [  # the second heading of one name
                re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-")
                for h in re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            ]
