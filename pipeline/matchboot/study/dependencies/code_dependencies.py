"""The part of a user's files that one function or class depends on. Nothing is run to find it.

A statement at the top of a file that only defines a name counts for the entries that can reach
that name. Any other statement, such as one that makes a call, might change anything when the file
is loaded. So it counts for every entry of the files, and so does all that it can reach.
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

_Name = tuple[str, str]  # a file's stem, and a name in that file
_EVERY_NAME = "*"
_INDIRECT_ACCESS = re.compile(
    r"globals|vars|eval|exec|modules|__(import|subclasses|init_subclass|globals)__"
)
_Function = ast.FunctionDef | ast.AsyncFunctionDef
_Definition = _Function | ast.ClassDef


class Statement(NamedTuple):
    """One statement at the top of a file."""

    stem: str
    node: ast.stmt
    binds: set[_Name]
    reads: set[_Name]
    words: set[str]  # all of its names, attributes, keywords and short texts
    counts_for_all: bool  # whether it does more than define a name


def used(sources: Mapping[str, str], name: str) -> list[Statement]:
    """Return, in order, the statements that a name of the first file depends on."""
    files = tuple((Path(path).stem, text) for path, text in sources.items())
    return _parsed(files).used_by(name)


def names_in(code: types.CodeType, *operations: str, nested: bool = True) -> Iterator[str]:
    """Yield the names that some operations take, in the code and in any functions ``nested``."""
    for instruction in dis.get_instructions(code):
        if instruction.opname in operations:
            yield instruction.argval
    if nested:
        for constant in code.co_consts:
            if isinstance(constant, types.CodeType):
                yield from names_in(constant, *operations)


class _Files:
    """The statements of a file and of the user's files that it imports, numbered through."""

    def __init__(self, files: tuple[tuple[str, str], ...]) -> None:
        stems = [stem for stem, _ in files]
        self._main = stems[0]
        self._statements: list[Statement] = []
        for stem, text in files:
            self._statements += _statements_of(stem, text, set(stems))
        self._binding: dict[_Name, list[int]] = defaultdict(list)
        for number, statement in enumerate(self._statements):
            for name in {*statement.binds, (statement.stem, _EVERY_NAME)}:
                self._binding[name].append(number)

    def used_by(self, name: str) -> list[Statement]:
        needed = {
            number for number, statement in enumerate(self._statements) if statement.counts_for_all
        }
        needed |= self._that_bind([(self._main, name)])
        newly_needed = set(needed)
        while newly_needed:
            names = [read for number in newly_needed for read in self._statements[number].reads]
            newly_needed = self._that_bind(names) - needed
            needed |= newly_needed

        statements = [self._statements[number] for number in sorted(needed)]
        words = {word for statement in statements for word in statement.words}
        if any(map(_INDIRECT_ACCESS.fullmatch, words)):  # it could reach any name by its text
            return self._statements
        return statements

    def _that_bind(self, names: Iterable[_Name]) -> set[int]:
        return {number for name in names for number in self._binding.get(name, ())}


_parsed = lru_cache(maxsize=64)(_Files)


def _statements_of(stem: str, text: str, stems: Set[str]) -> Iterator[Statement]:
    tree = ast.parse(text)
    users_modules = _imported_modules(tree, stems)
    nodes = [node for whole in tree.body for node in _one_for_each_import(whole)]
    nodes = [node for node in nodes if not _is_idle(node)]
    bound_names = [_bound_by(_compiled(node)) for node in nodes]
    users_names = {
        name
        for node, names in zip(nodes, bound_names, strict=True)
        if not _imports_library(node, stems)
        for name in names
    }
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


def _one_for_each_import(node: ast.stmt) -> Iterator[ast.stmt]:
    """Give each imported name a statement, so that one more import changes no other's."""
    if isinstance(node, ast.Import):
        for alias in node.names:
            yield ast.copy_location(ast.Import([alias]), node)
    elif isinstance(node, ast.ImportFrom):
        for alias in node.names:
            yield ast.copy_location(ast.ImportFrom(node.module, [alias], node.level), node)
    else:
        yield node


def _is_idle(node: ast.stmt) -> bool:
    """Whether a study never runs it, or it has no bearing on any value."""
    if isinstance(node, ast.If) and not node.orelse:
        return ast.unparse(node.test) == "__name__ == '__main__'"
    is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    return is_docstring or isinstance(node, ast.Pass)


def _read_in_other_files(
    statement: ast.stmt, modules: Mapping[str, str], stems: Set[str]
) -> Iterator[_Name]:
    """Yield what it takes of the user's other files: a name, or all if it passes a module on."""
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
    """Whether running a statement can do no more than give a value to names of its own.

    A function or class is often declared with a library's help, as by ``@njit`` or
    ``Field(ge=1)``. Such a call counts only if it involves one of the user's own names.
    """
    if isinstance(node, _Definition):
        inner_nodes = [inner for call in _calls_on_loading(node) for inner in ast.walk(call)]
        return not any(isinstance(n, ast.Name) and n.id in users_names for n in inner_nodes)
    if isinstance(node, ast.Assign | ast.AnnAssign):
        targets = node.targets if isinstance(node, ast.Assign) else [node.target]
        inner_nodes = [inner for target in targets for inner in ast.walk(target)]
        changes_object = any(isinstance(n, ast.Attribute | ast.Subscript) for n in inner_nodes)
        return not changes_object and not _calls_on_loading(node)
    if isinstance(node, ast.If | ast.Try | ast.ExceptHandler):
        return all(_only_defines(child, users_names) for child in ast.iter_child_nodes(node))
    if isinstance(node, ast.expr):  # the condition of an ``if``, or the type of an ``except``
        return not _calls_on_loading(node)
    if isinstance(node, ast.ImportFrom):
        return node.names[0].name != _EVERY_NAME
    return isinstance(node, ast.Import | ast.Pass)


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
