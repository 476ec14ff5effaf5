"""Finding a workflow file, and checking its shape."""

import math
import os
import warnings
from collections.abc import Iterator, Mapping
from itertools import product
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from matchboot.core import limits
from matchboot.core.component import Component
from matchboot.core.errors import InputError, MatchbootWarning, listing, suggest
from matchboot.core.paths import within
from matchboot.core.settings import Settings, parse_toml, read_text
from matchboot.store.folder import Folder, PathLike
from matchboot.store.plan import NO_METHOD, Code, Plan
from matchboot.study.dependencies.fingerprints import NOTEBOOK
from matchboot.study.from_python import SHOWN, as_toml
from matchboot.study.usercode.r.sources import starts_in_own_folder

_PACKAGE = Path(__file__).resolve().parents[1]
BUNDLED = next(
    (path for path in (_PACKAGE / "workflows", _PACKAGE.parents[1] / "workflows") if path.is_dir()),
    _PACKAGE / "workflows",
)
"""In a wheel the workflows lie inside the package, and in a checkout at its top."""

Given = PathLike | Mapping[str, Any]
"""How a user names a workflow."""

Tables = Annotated[tuple[dict[str, Any], ...], Field(min_length=1)] | dict[str, Any]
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


class Source(NamedTuple):
    """A workflow's text, and where it came from."""

    name: str
    text: str
    shown: str  # how messages name it
    base: Path | None = None  # the folder that its paths start from; None if it is bundled
    replications: int | None = None  # as last run, if it is a results folder's own copy
    folder: Path | None = None  # that results folder
    code: Code | None = None  # that need not be read from files
    published: str | None = None  # the text to use if that file is gone

    def parse(self) -> Workflow:
        """Check the top level."""
        return Workflow.parse(parse_toml(self.text, where=self.shown), where=self.shown)


def bundled() -> dict[str, Path]:
    """Return the bundled workflows by name."""
    return {path.stem: path for path in sorted(BUNDLED.glob("*.toml"))}


def find_workflow(given: Given) -> Source:
    """Read a workflow from a dict, a file, a results folder, or the name of a bundled study."""
    if isinstance(given, Mapping):
        text, code = as_toml(given)
        return Source("study", text, SHOWN, Path.cwd(), code=code)
    if not isinstance(given, str | os.PathLike):
        raise InputError(
            f"workflow = {given!r:.80} is not valid. Give a dict, a file, a results folder or the "
            "name of a bundled study."
        )
    path, known = Path(given).expanduser(), bundled()
    if str(given) in known and not path.is_file():
        return Source(str(given), read_text(known[str(given)]), known[str(given)].name)
    folder = Folder(path.parent if path.name == "workflow.toml" else path)
    if folder.plan_if_any() is not None:
        return _stored(folder)
    if folder.replications.is_dir() and folder.workflow.is_file():  # its study.json is lost
        shown = str(folder.given / folder.workflow.name)
        return Source(
            folder.path.name, read_text(folder.workflow), shown, folder.path, folder=folder.given
        )
    if path.is_dir():
        folder.read_plan()  # to say what it lacks
    if not path.exists():
        nearby = [str(file) for file in path.parent.glob("*.toml")]
        raise InputError(
            f"{given}: no such file, and no bundled study of that name. "
            f"{suggest(str(given), [*known, *nearby])}"
        )
    return Source(path.stem, read_text(path), str(given), path.resolve().parent)


def _stored(folder: Folder) -> Source:
    """Read a folder's own workflow. Its copies stand in for any code that is gone."""
    plan, text = folder.read_plan(), read_text(folder.workflow)
    base, shown = base_of(plan, folder), str(folder.given / "workflow.toml")
    files = parse_toml(text, where=shown).get("files")
    gone = {
        name: sources
        for name, sources in plan.code.items()
        if not within(
            base or BUNDLED, str(files.get(name, name) if isinstance(files, dict) else name)
        ).is_file()
    }
    if files_gone := [name for name in gone if not name.startswith(NOTEBOOK)]:
        message = f"{listing(files_gone)} cannot be found, so the copy in {folder} is used."
        warnings.warn(message, MatchbootWarning, stacklevel=2)
    as_run = plan.replications if text == plan.workflow else None
    code = _r_code_of_an_audit(plan, base or BUNDLED) | gone
    return Source(plan.name, text, shown, base, as_run, folder.given, code, plan.published)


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
    """Return the code and data files that a plan names, with their paths from its ``base``."""
    files = parse_toml(plan.workflow, where=plan.name).get("files", {})
    names = [*plan.code, *(d.dgp.parameters["data"] for d in plan.designs if d.dgp.data)]
    paths = {name: files.get(name, name) for name in names} | {k: k for k in plan.tracked.hashes}
    return {k: path for k, path in paths.items() if not path.startswith((NOTEBOOK, "causaldata:"))}


def inputs_of(path: PathLike) -> list[Path]:
    """Return the files that the study in a results folder reads."""
    plan = (folder := Folder(path)).read_plan()
    published = parse_toml(plan.workflow, where=plan.name).get("published")
    names = [*named_files(plan).values(), *(file for own in plan.code.values() for file in own)]
    names += [design.dgp.data[0] for design in plan.designs if design.dgp.data]
    return [(base_of(plan, folder) or BUNDLED) / name for name in filter(None, [*names, published])]


def base_of(plan: Plan, folder: Folder) -> Path | None:
    """Find a stored workflow's files: where they were relative to the folder, or else in full.

    So a project that is copied or moved as a whole uses its own files, and not the original's.
    Failing both, they may have been put into the folder itself.
    """
    if plan.base is None:
        return None
    near, paths = within(folder.path, plan.base_from_here or plan.base).resolve(), named_files(plan)
    places = (near, Path(plan.base), folder.path)
    return max(
        places, key=lambda place: sum(within(place, path).exists() for path in paths.values())
    )


def with_dotted_names(table: Mapping[str, Any], kind: type[Component]) -> dict[str, Any]:
    """Undo what TOML makes of an R argument such as ``n.boot = 200``: a table named n."""
    found: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, dict) and any(n.startswith(f"{key}.") for n in kind.model_fields):
            found |= with_dotted_names({f"{key}.{k}": v for k, v in value.items()}, kind)
        else:
            found[key] = value
    return found


def axes_of(
    table: Mapping[str, Any], kind: type[Component], *, where: str
) -> dict[str, tuple[Any, ...]]:
    """Return each parameter's values. For one that is a list, an axis is a list of lists."""
    axes = {}
    for key, value in table.items():
        if isinstance(value, tuple | list) and not value:
            raise InputError(f"{where}: {key} = [] is an empty axis. Give at least one value.")
        axes[key] = tuple(value) if _depth(value) > kind.depth_of(key) else (value,)
    if (size := math.prod(map(len, axes.values()))) > limits.CELLS:
        raise InputError(
            f"{where}: its axes make {size:,} combinations, and a study may have "
            f"{limits.CELLS:,} cells. Shorten the lists, or split the study."
        )
    return axes


def _depth(value: Any) -> int:
    return 1 + max(map(_depth, value), default=0) if isinstance(value, tuple | list) else 0


def combinations(axes: Mapping[str, tuple[Any, ...]]) -> Iterator[dict[str, Any]]:
    """Yield every choice of one value from each axis."""
    return (dict(zip(axes, values, strict=True)) for values in product(*axes.values()))
