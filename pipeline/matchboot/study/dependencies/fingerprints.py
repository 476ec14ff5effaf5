"""Fingerprints: hashes that change when a component may compute other numbers.

A component's fingerprint hashes its ``basis``, which is its revision number and the hashes of the
files that it reads. It also hashes the sample that any data file gave. For a user's component, it
hashes the parameters too, and the syntax of the code that the component can reach. Comments, layout
and the folder of the file do not count.

Stored rows record their fingerprints, so no input of any hash in this module may change.
"""

import ast
import contextlib
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from matchboot.core.labels import digest
from matchboot.store.plan import Code, ComponentSpec
from matchboot.study.dependencies.code_dependencies import statements_used_by

NOTEBOOK_PREFIX = "notebook:"
"""Starts the name of a function or class that was given as an object, and lies in no file."""

_DOCSTRING_READERS = {"__doc__", "getdoc"}
_IGNORED_AST_FIELDS = {"ctx", "kind", "type_comment", "type_ignores"}
_MAIN_FILE = ""  # stands for the stem of the entry's own file, so that the file may be renamed
_R_TOKEN = re.compile(
    r"""[rR](["'])(-*)(?:\(.*?\)|\[.*?\]|\{.*?\})\2\1"""  # a raw string
    r"""|(["'`])(?:\\.|(?!\3).)*+\3"""  # a string, or a quoted name
    r"|%[^%\n]*%"  # an operator such as %in%
    r"|#[^\n]*"  # a comment
    r"|[\w.]+"  # a name or a number
    r"|[-<>=!&|:*]+"  # an operator such as <-
    r"|\S|\n",
    re.DOTALL,
)


def is_r(file: str) -> bool:
    """Say whether a file holds R code."""
    return file.endswith((".R", ".r"))


def with_fingerprint(spec: ComponentSpec, code: Code) -> ComponentSpec:
    """Give a component's description the hash of everything that its rows depend on."""
    if not spec.basis:
        # Version 0.1 stored no basis, and the data file is not at hand to work one out.
        return spec
    revision, file_hashes = spec.basis
    if spec.is_users:
        file, _, _ = spec.name.rpartition(":")
        if spec.name.startswith(NOTEBOOK_PREFIX):  # its generated file goes by its whole name
            file = spec.name
        hash_of_code = code_hash(spec.name, code[file])
        inputs = [revision, hash_of_code, file_hashes, spec.meaning]
    else:
        inputs = [revision, "", file_hashes]
    if spec.sample_hash is not None:
        inputs.append(spec.sample_hash)
    return replace(spec, fingerprint=digest(*inputs))


def code_hash(name: str, sources: Mapping[str, str]) -> str:
    """Hash the code that the object named ``file:object`` uses.

    ``sources`` maps paths to texts, with the object's own file first. For R, all the code counts.
    """
    if name.startswith(NOTEBOOK_PREFIX):
        # The hash was taken while the object was at hand, and is the file's first line.
        generated_file = next(iter(sources.values()))
        first_line, _, _ = generated_file.partition("\n")
        return first_line.removeprefix("# ")
    file, _, _ = name.rpartition(":")
    if is_r(file):
        return digest([_r_tokens(text) for text in sources.values()])
    return digest(_statement_hashes(name, sources))


def is_same_code(name: str, first: Mapping[str, str], second: Mapping[str, str]) -> bool:
    """Say whether an object uses the same code in two versions of its files."""
    try:
        return code_hash(name, first) == code_hash(name, second)
    except SyntaxError:  # one of the versions was written for a later Python
        return False


def changed_files(name: str, before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """Name the files in which the code that an object uses differs between two versions."""
    if is_same_code(name, before, now):
        return []
    main_file = Path(next(iter(now))).name
    old: dict[str, list[str]] = {}
    new: dict[str, list[str]] = {}
    if is_r(main_file):
        old = {Path(path).name: _r_tokens(text) for path, text in before.items()}
        new = {Path(path).name: _r_tokens(text) for path, text in now.items()}
    elif not name.startswith(NOTEBOOK_PREFIX):
        with contextlib.suppress(SyntaxError):
            old = _by_file_name(_statement_hashes(name, before))
            new = _by_file_name(_statement_hashes(name, now))

    changed = []
    for file in old | new:
        if old.get(file) != new.get(file):
            changed.append(main_file if file == _MAIN_FILE else file)
    return changed or [main_file]


def _by_file_name(hashes_by_stem: Mapping[str, list[str]]) -> dict[str, list[str]]:
    hashes_by_name = {}
    for stem, hashes in hashes_by_stem.items():
        file = _MAIN_FILE if stem == _MAIN_FILE else f"{stem}.py"
        hashes_by_name[file] = hashes
    return hashes_by_name


def _statement_hashes(name: str, sources: Mapping[str, str]) -> dict[str, list[str]]:
    """Hash each statement that an object uses, and group the hashes by the stem of their file."""
    _, _, object_name = name.rpartition(":")
    statements = statements_used_by(object_name, sources)
    main_stem = Path(next(iter(sources))).stem
    reads_docstrings = any(_DOCSTRING_READERS & statement.words for statement in statements)
    hashes: dict[str, list[str]] = {}
    for statement in statements:
        stem = _MAIN_FILE if statement.stem == main_stem else statement.stem
        statement_hash = _hash_tree(statement.node, keep_docstrings=reads_docstrings)
        hashes.setdefault(stem, []).append(statement_hash)
    return hashes


def _r_tokens(text: str) -> list[str]:
    """Return the tokens of R code, without comments, spacing and empty lines. This needs no R."""
    tokens = ["\n"]
    for match in _R_TOKEN.finditer(f"{text}\n"):
        token = match.group()
        is_comment = token.startswith("#")
        ends_empty_line = token == "\n" and tokens[-1] == "\n"
        if not is_comment and not ends_empty_line:
            tokens.append(token)
    return tokens


@lru_cache(maxsize=256)
def syntax_hash(text: str) -> str:
    """Hash Python source without its comments, docstrings and layout.

    Docstrings do count in code that reads ``__doc__``.
    """
    tree = ast.parse(text)
    names = {getattr(node, "attr", None) or getattr(node, "id", None) for node in ast.walk(tree)}
    return _hash_tree(tree, keep_docstrings=not _DOCSTRING_READERS.isdisjoint(names))


@lru_cache(maxsize=4096)
def _hash_tree(tree: ast.AST, *, keep_docstrings: bool) -> str:
    """Hash a syntax tree, with the same result in every version of Python.

    ``ast.dump`` would not do, since versions add fields to the nodes and split f-strings
    differently. The walk uses a stack and no recursion, because a long sum is a deep tree.
    """
    words = []
    pending: list[Any] = [tree]
    while pending:
        item = pending.pop()
        if isinstance(item, ast.Constant):
            words.append(ascii(item.value))
        elif isinstance(item, ast.AST):
            fields = _significant_fields(item, keep_docstrings=keep_docstrings)
            words.append(f"{type(item).__name__}({','.join(fields)})")
            pending += fields.values()
        elif isinstance(item, list):
            words.append(f"[{len(item)}]")
            pending += item
        else:
            words.append(f"={item!a}")
    return digest(words)


def _significant_fields(node: ast.AST, *, keep_docstrings: bool) -> dict[str, Any]:
    """Return a node's fields, sorted by name.

    Empty fields are left out, so that a field which a later Python adds does not alter the hash.
    """
    fields = {}
    for name, value in sorted(ast.iter_fields(node)):
        if name in _IGNORED_AST_FIELDS:
            continue
        if isinstance(value, list) and isinstance(node, ast.JoinedStr):
            value = _with_literals_joined(value)
        elif isinstance(value, list):
            value = _without_idle_statements(value, keep_docstrings=keep_docstrings)
        if value not in (None, []):
            fields[name] = value
    return fields


def _without_idle_statements(items: list[Any], *, keep_docstrings: bool) -> list[Any]:
    """Drop ``pass`` from a list of nodes, and also any docstring that the code cannot read."""
    kept = []
    for item in items:
        is_docstring = isinstance(item, ast.Expr) and isinstance(item.value, ast.Constant)
        is_idle = isinstance(item, ast.Pass) or (is_docstring and not keep_docstrings)
        if not is_idle:
            kept.append(item)
    return kept


def _with_literals_joined(pieces: list[Any]) -> list[Any]:
    """Join the neighbouring literal pieces of an f-string, and drop the empty ones."""
    joined: list[Any] = []
    for piece in pieces:
        if not isinstance(piece, ast.Constant):
            joined.append(piece)
            continue
        text = str(piece.value)
        if joined and isinstance(joined[-1], ast.Constant):
            text = joined.pop().value + text
        if text:
            joined.append(ast.Constant(text))
    return joined
