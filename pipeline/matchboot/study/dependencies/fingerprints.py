"""Fingerprints of users' code: they change when it may compute other numbers, and only then."""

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
from matchboot.study.dependencies.code_dependencies import used

NOTEBOOK = "notebook:"
"""Starts the name of a function or class that was given as an object, and lies in no file."""

_DOCS = {"__doc__", "getdoc"}
_IRRELEVANT = {"ctx", "kind", "type_comment", "type_ignores"}
_R_TOKEN = re.compile(  # a raw string, a string or a quoted name, an operator like %in%, and so on
    r"""[rR](["'])(-*)(?:\(.*?\)|\[.*?\]|\{.*?\})\2\1|(["'`])(?:\\.|(?!\3).)*+\3|%[^%\n]*%"""
    r"|#[^\n]*|[\w.]+|[-<>=!&|:*]+|\S|\n",
    re.DOTALL,
)


def is_r(file: str) -> bool:
    """Whether a file holds R code."""
    return file.endswith((".R", ".r"))


def with_fingerprint(part: ComponentSpec, code: Code) -> ComponentSpec:
    """Give a part the hash of all that its rows depend on."""
    if not part.basis:  # version 0.1 stored it, and its data file is not at hand to say more
        return part
    revision, content = part.basis
    if part.is_users:
        file = part.name if part.name.startswith(NOTEBOOK) else part.name.rpartition(":")[0]
        marks = [revision, fingerprint(part.name, code[file]), content, part.meaning]
    else:
        marks = [revision, "", content]
    if part.sample_hash is not None:
        marks.append(part.sample_hash)
    return replace(part, fingerprint=digest(*marks))


def fingerprint(name: str, sources: Mapping[str, str]) -> str:
    """Hash the code that ``file.py:object`` uses, but not where it is."""
    if name.startswith(NOTEBOOK):  # its first line holds one, taken while the object was at hand
        return next(iter(sources.values())).partition("\n")[0].removeprefix("# ")
    if is_r(name.rpartition(":")[0]):
        return digest([_r_tokens(text) for text in sources.values()])
    return digest(_used_by_file(name, sources))


def _used_by_file(name: str, sources: Mapping[str, str]) -> dict[str, list[str]]:
    """Hash the statements that an object uses, by their file's stem. The first file's is empty."""
    statements = used(sources, name.rpartition(":")[2])
    main = Path(next(iter(sources))).stem
    reads_docs = any(_DOCS & statement.words for statement in statements)
    by_file: dict[str, list[str]] = {}
    for statement in statements:
        stem = "" if statement.stem == main else statement.stem
        by_file.setdefault(stem, []).append(_hash(statement.node, reads_docs))
    return by_file


def changed_files(name: str, before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """Name the files in which the code that an object uses differs between two versions."""
    if is_same_code(name, before, now):
        return []
    main = Path(next(iter(now))).name
    old: Mapping[str, list[str]] = {}
    new: Mapping[str, list[str]] = {}
    if is_r(main):
        old = {Path(path).name: _r_tokens(text) for path, text in before.items()}
        new = {Path(path).name: _r_tokens(text) for path, text in now.items()}
    elif not name.startswith(NOTEBOOK):
        with contextlib.suppress(SyntaxError):
            old = {
                stem and f"{stem}.py": marks for stem, marks in _used_by_file(name, before).items()
            }
            new = {stem and f"{stem}.py": marks for stem, marks in _used_by_file(name, now).items()}
    changed = [file or main for file in {**old, **new} if old.get(file) != new.get(file)]
    return changed or [main]


def _r_tokens(text: str) -> list[str]:
    """Return R code without its comments, spacing and empty lines. This needs no R."""
    tokens = ["\n"]
    for token in (found[0] for found in _R_TOKEN.finditer(f"{text}\n")):
        tokens += [token] * (token[0] != "#" and not token == tokens[-1] == "\n")
    return tokens


def is_same_code(name: str, one: Mapping[str, str], other: Mapping[str, str]) -> bool:
    """Whether an object uses the same code in two versions of its files."""
    try:
        return fingerprint(name, one) == fingerprint(name, other)
    except SyntaxError:  # a later Python wrote one
        return False


@lru_cache(maxsize=256)
def syntax(text: str) -> str:
    """Hash source without its comments, docstrings and layout, alike in every version of Python.

    Docstrings count in code that reads ``__doc__``. Python's own dump of the tree would not do,
    since versions add fields to it and split f-strings differently.
    """
    tree = ast.parse(text)
    names = (getattr(node, "attr", None) or getattr(node, "id", None) for node in ast.walk(tree))
    return _hash(tree, not _DOCS.isdisjoint(names))


@lru_cache(maxsize=4096)
def _hash(tree: ast.AST, reads_docs: bool) -> str:
    words, pending = [], list[Any]([tree])
    while pending:  # no recursion: a long sum is a deep tree
        item = pending.pop()
        if isinstance(item, ast.Constant):
            words.append(ascii(item.value))
        elif isinstance(item, ast.AST):
            fields = {
                name: _tidied(item, value, reads_docs) if isinstance(value, list) else value
                for name, value in sorted(ast.iter_fields(item))
                if name not in _IRRELEVANT
            }
            fields = {name: value for name, value in fields.items() if value not in (None, [])}
            words.append(f"{type(item).__name__}({','.join(fields)})")
            pending += fields.values()
        elif isinstance(item, list):
            words.append(f"[{len(item)}]")
            pending += item
        else:
            words.append(f"={item!a}")
    return digest(words)


def _tidied(parent: ast.AST, items: list[Any], reads_docs: bool) -> list[Any]:
    """Drop the statements that do nothing, and join the fixed pieces of an f-string."""
    kept: list[Any] = []
    for item in items:
        is_note = isinstance(item, ast.Expr) and isinstance(item.value, ast.Constant)
        if isinstance(item, ast.Pass) or (is_note and not reads_docs):
            continue
        if isinstance(parent, ast.JoinedStr) and isinstance(item, ast.Constant):
            before = kept.pop().value if kept and isinstance(kept[-1], ast.Constant) else ""
            kept += [ast.Constant(text)] if (text := f"{before}{item.value!s}") else []
        else:
            kept.append(item)
    return kept
