"""Finding the statements in a user's Python files that one function or class depends on.

A row depends on what its function can reach, so an edit elsewhere in the file leaves the row valid.
Nothing is run to find those statements, which lets ``status`` find them too. Where the analysis is
unsure, it includes more statements.

A top-level statement that only defines a name counts for the functions that can reach that name.
Any other top-level statement, such as a call, might change anything when the file is loaded. So it
counts for every function in the files, and so does everything that it can reach.

These rules decide stored fingerprints. A change to them makes users' stored rows stale, unless
``staleness/legacy.py`` learns the old rule.
"""

import ast
import dis
import re
import types
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Set
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

_QualifiedName = tuple[str, str]  # a file's stem, and a name in that file
_EVERY_NAME = "*"  # to read (stem, "*") is to depend on every statement of that file
# Code with one of these words could reach any name through a string, as in globals()["f"].
_INDIRECT_ACCESS = re.compile(
    r"globals|vars|eval|exec|modules|__(import|subclasses|init_subclass|globals)__"
)
_Function = ast.FunctionDef | ast.AsyncFunctionDef
_Definition = _Function | ast.ClassDef


class Statement(NamedTuple):
    """One top-level statement of a file."""

    stem: str  # the name of its file, without the folder and the suffix
    node: ast.stmt
    binds: set[_QualifiedName]  # the global names that it assigns, defines or imports
    reads: set[_QualifiedName]  # the global names that it uses, also inside its functions
    words: set[str]  # its names, attributes and keywords, and its strings that could be names
    counts_for_all: bool  # whether it does more than define a name


def statements_used_by(name: str, sources: Mapping[str, str]) -> list[Statement]:
    """Return, in their order, the statements that a function or class depends on.

    ``sources`` maps paths to texts. The first file defines ``name``, and the others are the user's
    files that it imports.
    """
    files = tuple((Path(path).stem, text) for path, text in sources.items())
    return _cached_graph(files).used_by(name)


def names_in(code: types.CodeType, *operations: str, nested: bool = True) -> Iterator[str]:
    """Yield the names on which compiled code does some operations, such as ``LOAD_GLOBAL``.

    With ``nested``, the functions and classes that the code defines are searched too.
    """
    for instruction in dis.get_instructions(code):
        if instruction.opname in operations:
            yield instruction.argval
    if nested:
        for constant in code.co_consts:
            if isinstance(constant, types.CodeType):
                yield from names_in(constant, *operations)


class _StatementGraph:
    """The statements of several files in one list, and which of them bind each name."""

    def __init__(self, files: tuple[tuple[str, str], ...]) -> None:
        stems = [stem for stem, _ in files]
        self._main_stem = stems[0]
        self._statements: list[Statement] = []
        for stem, text in files:
            self._statements += _statements_of(stem, text, set(stems))
        self._indices_by_name: dict[_QualifiedName, list[int]] = defaultdict(list)
        for index, statement in enumerate(self._statements):
            for name in {*statement.binds, (statement.stem, _EVERY_NAME)}:
                self._indices_by_name[name].append(index)

    def used_by(self, name: str) -> list[Statement]:
        """Return the statements that a name in the main file depends on.

        Start from the statements that bind the name, and those that count for all. Then add the
        statements that bind any name that those read, until none is new.
        """
        needed = self._indices_binding([(self._main_stem, name)])
        for index, statement in enumerate(self._statements):
            if statement.counts_for_all:
                needed.add(index)

        newly_needed = set(needed)
        while newly_needed:
            names_read: set[_QualifiedName] = set()
            for index in newly_needed:
                names_read |= self._statements[index].reads
            newly_needed = self._indices_binding(names_read) - needed
            needed |= newly_needed

        statements = [self._statements[index] for index in sorted(needed)]
        for statement in statements:
            if any(_INDIRECT_ACCESS.fullmatch(word) for word in statement.words):
                return self._statements
        return statements

    def _indices_binding(self, names: Iterable[_QualifiedName]) -> set[int]:
        indices: set[int] = set()
        for name in names:
            indices.update(self._indices_by_name.get(name, ()))
        return indices


_cached_graph = lru_cache(maxsize=64)(_StatementGraph)


def _statements_of(stem: str, text: str, stems: Set[str]) -> Iterator[Statement]:
    """Yield the top-level statements of one file. ``stems`` names all of the user's files."""
    tree = ast.parse(text)
    users_modules = _imported_modules(tree, stems)
    nodes: list[ast.stmt] = []
    for node in tree.body:
        if not _has_no_effect(node):
            nodes += _split_imports(node)

    bound_names = [_bound_by(_compiled(node)) for node in nodes]
    users_names: set[str] = set()
    for node, names in zip(nodes, bound_names, strict=True):
        if not _imports_library(node, stems):
            users_names |= names

    for node, names in zip(nodes, bound_names, strict=True):
        reads = {(stem, name) for name in names_in(_compiled(node), "LOAD_NAME", "LOAD_GLOBAL")}
        reads.update(_read_in_other_files(node, users_modules, stems))
        yield Statement(
            stem=stem,
            node=node,
            binds={(stem, name) for name in names},
            reads=reads,
            words=_words_of(node),
            counts_for_all=not _only_defines(node, users_names),
        )


@lru_cache(maxsize=1024)
def _compiled(node: ast.stmt) -> types.CodeType:
    return compile(ast.Module([node], []), "statement", "exec", dont_inherit=True)


def _bound_by(code: types.CodeType) -> set[str]:
    """Return the global names that a statement assigns, also through ``global`` in a function."""
    return {*names_in(code, "STORE_NAME", nested=False), *names_in(code, "STORE_GLOBAL")}


def _words_of(statement: ast.stmt) -> set[str]:
    words = set()
    for node in ast.walk(statement):
        for field in ("id", "attr", "arg", "value"):
            word = getattr(node, field, None)
            if isinstance(word, str) and word.isidentifier():
                words.add(word)
    return words


def _imported_modules(tree: ast.Module, stems: Set[str]) -> dict[str, str]:
    """Map the name under which each of the user's other files is imported to that file's stem."""
    modules = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                if alias.name in stems:
                    modules[alias.asname or alias.name] = alias.name
    return modules


def _imports_library(node: ast.stmt, stems: Set[str]) -> bool:
    if isinstance(node, ast.Import):
        return node.names[0].name not in stems
    return isinstance(node, ast.ImportFrom) and node.module not in stems


def _split_imports(node: ast.stmt) -> Iterator[ast.stmt]:
    """Turn ``import a, b`` into two statements, so that adding ``b`` does not affect ``a``.

    Any other statement is yielded as it is.
    """
    if isinstance(node, ast.Import):
        for alias in node.names:
            yield ast.copy_location(ast.Import([alias]), node)
    elif isinstance(node, ast.ImportFrom):
        for alias in node.names:
            yield ast.copy_location(ast.ImportFrom(node.module, [alias], node.level), node)
    else:
        yield node


def _has_no_effect(node: ast.stmt) -> bool:
    """Say whether a statement is a docstring, ``pass``, or a block that only a script runs."""
    if isinstance(node, ast.If) and not node.orelse:
        return ast.unparse(node.test) == "__name__ == '__main__'"
    is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    return is_docstring or isinstance(node, ast.Pass)


def _read_in_other_files(
    statement: ast.stmt, modules: Mapping[str, str], stems: Set[str]
) -> Iterator[_QualifiedName]:
    """Yield the names that a statement reads from the user's other files.

    ``helper.f`` reads one name. A bare ``helper``, as in ``getattr(helper, name)``, may read any.
    """
    nodes = list(ast.walk(statement))
    attribute_of = {node.value: node.attr for node in nodes if isinstance(node, ast.Attribute)}
    for node in nodes:
        if isinstance(node, ast.Name) and node.id in modules:
            yield modules[node.id], attribute_of.get(node, _EVERY_NAME)
        elif isinstance(node, ast.ImportFrom) and node.module and node.module in stems:
            for alias in node.names:
                yield node.module, alias.name
        elif isinstance(node, ast.Attribute) and node.attr in stems:  # as in first.second.name
            yield node.attr, _EVERY_NAME


def _only_defines(node: ast.AST, users_names: Set[str]) -> bool:
    """Say whether running a statement can do no more than give values to the names it binds.

    A function or class is often declared with a library's help, as by ``@njit`` or
    ``Field(ge=1)``. Such a call is taken to be harmless unless it involves one of ``users_names``,
    which are all the names that the file binds other than by importing a library.
    """
    if isinstance(node, _Definition):
        return not any(_mentions_any(call, users_names) for call in _calls_on_loading(node))
    if isinstance(node, ast.Assign | ast.AnnAssign):
        targets = node.targets if isinstance(node, ast.Assign) else [node.target]
        changes_object = any(_is_within_an_object(target) for target in targets)
        return not changes_object and not _calls_on_loading(node)
    if isinstance(node, ast.If | ast.Try | ast.ExceptHandler):
        return all(_only_defines(child, users_names) for child in ast.iter_child_nodes(node))
    if isinstance(node, ast.expr):  # the condition of an ``if``, or the type of an ``except``
        return not _calls_on_loading(node)
    if isinstance(node, ast.ImportFrom):
        return node.names[0].name != _EVERY_NAME
    return isinstance(node, ast.Import | ast.Pass)


def _mentions_any(expression: ast.expr, names: Set[str]) -> bool:
    return any(isinstance(node, ast.Name) and node.id in names for node in ast.walk(expression))


def _is_within_an_object(target: ast.expr) -> bool:
    """Say whether an assignment's target is like ``table[0]`` or ``helper.SIZE``."""
    return any(isinstance(node, ast.Attribute | ast.Subscript) for node in ast.walk(target))


def _calls_on_loading(statement: ast.AST) -> list[ast.expr]:
    """Return the calls and decorators that are not within the body of a function."""
    calls: list[ast.expr] = []
    pending = [statement]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Call):
            calls.append(node)
        if isinstance(node, _Definition):
            calls += node.decorator_list
        if isinstance(node, _Function | ast.Lambda):
            pending.append(node.args)  # its defaults are computed now, and its body later
        else:
            pending += ast.iter_child_nodes(node)
    return calls
