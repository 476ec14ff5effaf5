"""Finding a workflow and the files that it names, and checking its top level.

A workflow may be a TOML file, a dict, the name of a bundled study, or a results folder, which keeps
a copy of the workflow that it was run from.
"""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from matchboot.core import limits
from matchboot.core.errors import InputError, MatchbootWarning, listing, suggest
from matchboot.core.paths import within
from matchboot.core.settings import Settings, parse_toml, read_text
from matchboot.store.folder import Folder, PathLike
from matchboot.store.plan import NO_METHOD, Code, Plan
from matchboot.study.dependencies.fingerprints import NOTEBOOK_PREFIX
from matchboot.study.from_python import DICT_WORKFLOW, as_toml
from matchboot.study.usercode.r.sources import starts_in_own_folder


def _bundled_folder() -> Path:
    """Find the bundled workflows. A wheel has them inside the package, a checkout at its top."""
    package = Path(__file__).resolve().parents[1]
    in_wheel = package / "workflows"
    in_checkout = package.parents[1] / "workflows"
    if not in_wheel.is_dir() and in_checkout.is_dir():
        return in_checkout
    return in_wheel


BUNDLED = _bundled_folder()

WorkflowArgument = PathLike | Mapping[str, Any]
"""How a user names a workflow."""

Tables = Annotated[tuple[dict[str, Any], ...], Field(min_length=1)] | dict[str, Any]
"""The entries of one kind: several under ``[[dgp]]``, or a single one under ``[dgp]``."""

# An error message uses these descriptions to say what a setting should have been.
_TABLES = "one or more entries, each under a heading in double square brackets"
_NAMES = 'a table with a display name in quotes for each label, as in "efron" = "Naive bootstrap"'
_COMMON = 'a list of parameters of the DGPs, as in ["effect"]'
_FILES = 'a table with a path in quotes for each name, as in "mine.py" = "src/v2.py"'


class Workflow(Settings):
    """The top level of a workflow file."""

    seed: Annotated[int, Field(ge=0, le=2**63 - 1)]
    replications: Annotated[int, Field(ge=1, le=limits.REPLICATIONS)]
    description: str = ""
    published: str | None = None
    files: Annotated[dict[str, str], Field(description=_FILES)] = Field(default_factory=dict)
    names: Annotated[dict[str, str], Field(description=_NAMES)] = Field(default_factory=dict)
    common_random_numbers: Annotated[tuple[str, ...] | str, Field(description=_COMMON)] = ()
    precision: dict[str, Any] = Field(default_factory=dict)
    table: Annotated[tuple[dict[str, Any], ...], Field(description=_TABLES)] = ()
    dgp: Annotated[Tables, Field(description=_TABLES)]
    estimator: Annotated[Tables, Field(description=_TABLES)] = ({"name": "nearest"},)
    method: Annotated[Tables, Field(description=_TABLES)] = ({"name": NO_METHOD},)


class WorkflowSource(NamedTuple):
    """A workflow's text, and where it came from."""

    name: str
    text: str
    where: str  # how messages name the workflow
    base: Path | None = None  # the folder that its paths start from; None if it is bundled
    # The number last asked for, if the text is a results folder's unedited copy. Otherwise None.
    replications: int | None = None
    folder: Path | None = None  # the results folder that it was read from, if any
    code: Code | None = None  # users' code that is at hand, and need not be read from files
    published: str | None = None  # the published values, for use if their file is gone

    def parse(self) -> Workflow:
        """Parse the text, and check its top level."""
        return Workflow.parse(parse_toml(self.text, where=self.where), where=self.where)


def bundled_workflows() -> dict[str, Path]:
    """Return the paths of the bundled workflows by name."""
    return {path.stem: path for path in sorted(BUNDLED.glob("*.toml"))}


def find_workflow(workflow: WorkflowArgument) -> WorkflowSource:
    """Read a workflow from a dict, a file, a results folder, or the name of a bundled study."""
    if isinstance(workflow, Mapping):
        text, code = as_toml(workflow)
        return WorkflowSource(
            name="study", text=text, where=DICT_WORKFLOW, base=Path.cwd(), code=code
        )
    if not isinstance(workflow, str | os.PathLike):
        raise InputError(
            f"workflow = {workflow!r:.80} is not valid. Give a dict, a file, a results folder or "
            "the name of a bundled study."
        )
    name = str(workflow)
    path = Path(workflow).expanduser()
    bundled_paths = bundled_workflows()
    if name in bundled_paths and not path.is_file():
        bundled_path = bundled_paths[name]
        return WorkflowSource(name=name, text=read_text(bundled_path), where=bundled_path.name)

    folder = Folder(path.parent if path.name == "workflow.toml" else path)
    if folder.plan_if_any() is not None:
        return _from_results_folder(folder)
    if folder.replications.is_dir() and folder.workflow.is_file():
        return _from_folder_without_plan(folder)
    if path.is_dir():
        folder.read_plan()  # this raises an error that says what the folder lacks

    if not path.exists():
        nearby = [str(file) for file in path.parent.glob("*.toml")]
        raise InputError(
            f"{workflow}: no such file, and no bundled study of that name. "
            f"{suggest(name, [*bundled_paths, *nearby])}"
        )
    return WorkflowSource(
        name=path.stem, text=read_text(path), where=name, base=path.resolve().parent
    )


def _from_folder_without_plan(folder: Folder) -> WorkflowSource:
    """Read the workflow of a results folder that has lost its ``study.json``."""
    return WorkflowSource(
        name=folder.path.name,
        text=read_text(folder.workflow),
        where=str(folder.given / folder.workflow.name),
        base=folder.path,
        folder=folder.given,
    )


def _from_results_folder(folder: Folder) -> WorkflowSource:
    """Read a results folder's copy of its workflow. The plan supplies any code that is gone."""
    plan = folder.read_plan()
    text = read_text(folder.workflow)
    base = base_of(plan, folder)
    workflow_name = str(folder.given / "workflow.toml")

    files_table = parse_toml(text, where=workflow_name).get("files")
    stored_code = _code_not_on_disk(plan, files_table, base or BUNDLED)
    missing_files = [name for name in stored_code if not name.startswith(NOTEBOOK_PREFIX)]
    if missing_files:
        message = f"{listing(missing_files)} cannot be found, so the copy in {folder} is used."
        warnings.warn(message, MatchbootWarning, stacklevel=2)

    return WorkflowSource(
        name=plan.name,
        text=text,
        where=workflow_name,
        base=base,
        replications=plan.replications if text == plan.workflow else None,
        folder=folder.given,
        code=_r_code_of_an_audit(plan, base or BUNDLED) | stored_code,
        published=plan.published,
    )


def _code_not_on_disk(plan: Plan, files_table: Any, base: Path) -> Code:
    """Return the plan's copies of the code whose files do not exist.

    ``files_table`` is the workflow's ``[files]``, which may be absent and has not been checked yet.
    """
    paths = files_table if isinstance(files_table, dict) else {}
    code: Code = {}
    for name, sources in plan.code.items():
        if not within(base, str(paths.get(name, name))).is_file():
            code[name] = sources
    return code


def _r_code_of_an_audit(plan: Plan, base: Path) -> Code:
    """Read again the R files that an audit named, so that each R still starts in its own folder."""
    paths = {}
    for name, path in named_files(plan).items():
        file = within(base, path)
        if name in plan.code and starts_in_own_folder(plan.code[name]) and file.is_file():
            paths[name] = file.resolve()
    if not paths:
        return {}
    from matchboot.study.catalog import r_sources_outside_a_workflow  # slow to import

    return r_sources_outside_a_workflow(paths)


def named_files(plan: Plan) -> dict[str, str]:
    """Map each code, data or tracked file that a plan names to its path from the plan's ``base``.

    A name is its own path, unless the workflow's ``[files]`` gives another. Functions from a
    notebook and the data sets of the causaldata package have no path, and are left out.
    """
    files_table = parse_toml(plan.workflow, where=plan.name).get("files", {})
    data_files = [design.dgp.parameters["data"] for design in plan.designs if design.dgp.data]
    paths = {name: files_table.get(name, name) for name in [*plan.code, *data_files]}
    for name in plan.tracked.hashes:
        paths[name] = name
    pathless = (NOTEBOOK_PREFIX, "causaldata:")
    return {name: path for name, path in paths.items() if not path.startswith(pathless)}


def inputs_of(path: PathLike) -> list[Path]:
    """Return the files that the study in a results folder reads."""
    folder = Folder(path)
    plan = folder.read_plan()
    files = list(named_files(plan).values())
    for sources in plan.code.values():
        files.extend(sources)
    for design in plan.designs:
        if design.dgp.data:
            data_path, _ = design.dgp.data
            files.append(data_path)
    files.append(parse_toml(plan.workflow, where=plan.name).get("published", ""))
    base = base_of(plan, folder) or BUNDLED
    return [base / file for file in files if file]


def base_of(plan: Plan, folder: Folder) -> Path | None:
    """Return the folder that a stored workflow's paths start from, or None for a bundled study.

    Of three places, the first that has the most of the named files is taken:

    1. The same place relative to the results folder as when the study was run. So a project that
       is copied or moved as a whole uses its own files, and not the original's.
    2. The same absolute path.
    3. The results folder itself.
    """
    if plan.base is None:
        return None
    relative_place = within(folder.path, plan.base_from_here or plan.base).resolve()
    paths = named_files(plan).values()

    def count_files_in(place: Path) -> int:
        return sum(within(place, path).exists() for path in paths)

    return max([relative_place, Path(plan.base), folder.path], key=count_files_in)
