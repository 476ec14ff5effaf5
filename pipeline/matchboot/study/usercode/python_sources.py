"""Reading a user's Python files as text, so that they can be fingerprinted and sent to workers.

An entry's *sources* map each file's path to its text. The entry's own file comes first, and the
user's files that it imports follow. Nothing in this module runs a user's code.
"""

import ast
import base64
import importlib.util
import site
import sysconfig
import traceback
from functools import lru_cache
from pathlib import Path

from matchboot.core.errors import InputError

_MATCHBOOT_FOLDER = Path(__file__).parents[2]  # this file lies in matchboot/study/usercode
_INSTALLED_FOLDERS = (
    sysconfig.get_path("stdlib"),
    sysconfig.get_path("purelib"),
    sysconfig.get_path("platlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(_MATCHBOOT_FOLDER),
)
_CALLS_THAT_LOAD_FILES = {"spec_from_file_location", "SourceFileLoader", "run_path"}


def is_installed(file: str) -> bool:
    """Say whether a module's file is part of Python, of matchboot or of an installed package."""
    return file.startswith(_INSTALLED_FOLDERS) or "site-packages" in Path(file).parts


def read_sources(path: Path, *, where: str) -> dict[str, str]:
    """Return the text of a file, and of the files beside it that it imports, by their paths."""
    sources: dict[str, str] = {}
    pending = [path]
    while pending:
        file = pending.pop()
        text = _read_python(file, where=where)
        sources[str(file)] = text
        _refuse_hidden_dependencies(file, text, where=where)
        for name in imported_by(text):
            if any((file.parent / name).glob("**/*.py")):
                raise package_refusal(file, name, "beside it", where=where)
            neighbor = file.parent / f"{name}.py"
            if neighbor.is_file() and str(neighbor) not in sources:
                pending.append(neighbor)
    return sources


def _read_python(file: Path, *, where: str) -> str:
    """Return a file's text, having checked that it compiles."""
    try:
        text = importlib.util.decode_source(file.read_bytes())
        compile(text, str(file), "exec", dont_inherit=True)
    except OSError as error:
        raise InputError(
            f"{where}: cannot read {file}: {error.strerror}. Paths start from the folder "
            "of the workflow file, or without one from the current folder."
        ) from None
    except (SyntaxError, ValueError) as error:
        reason = "".join(traceback.format_exception_only(error)).rstrip()
        raise InputError(f"{where}: {file} is not valid Python.\n{reason}") from None
    return text


def _refuse_hidden_dependencies(file: Path, text: str, *, where: str) -> None:
    """Raise if a file runs code in a way that could change its rows but not its fingerprint."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.keyword) and "numba" in text and ast.unparse(node) == "cache=True":
            raise InputError(
                f"{where}: {file.name} asks numba for cache=True, which would not see edits to the "
                "files that it imports. Remove that argument."
            )
        if isinstance(node, ast.Call):
            _, _, called = ast.unparse(node.func).rpartition(".")
            imports_by_changed_path = called == "import_module" and "sys.path" in text
            if called in _CALLS_THAT_LOAD_FILES or imports_by_changed_path:
                raise InputError(
                    f"{where}: {file.name} loads code with {called}, whose edits matchboot cannot "
                    "follow. Put that code in a .py file beside it, and use a plain import."
                )


def package_refusal(file: Path, package: str, how: str, *, where: str) -> InputError:
    """Return the error for a file that imports a package which is not installed."""
    return InputError(
        f"{where}: {file.name} imports the package {package!r} {how}, whose edits matchboot cannot "
        "follow. Put that code in plain .py files beside it, or install it."
    )


@lru_cache(maxsize=256)
def imported_by(text: str) -> list[str]:
    """Return the top-level names of the modules that some code imports, also inside functions."""
    nodes = list(ast.walk(ast.parse(text)))
    # The order of these names decides the order of an entry's sources, which is stored.
    modules: list[str] = []
    for node in nodes:
        if isinstance(node, ast.Import):
            modules += [alias.name for alias in node.names]
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module:
            modules.append(node.module)
    return [module.partition(".")[0] for module in modules]


def pickle_in(generated_file: str) -> bytes:
    """Return the pickle in a file that ``notebook.pack`` wrote. It is the first quoted text."""
    encoded = generated_file.split('"')[1]
    return base64.b64decode(encoded)
