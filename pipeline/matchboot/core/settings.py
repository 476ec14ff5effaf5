"""Settings that users type: checked by pydantic, and refused in words that a person can act on."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from matchboot.core import limits
from matchboot.core.encoding import encoding_of
from matchboot.core.errors import InputError, near_miss, suggest
from matchboot.core.labels import canonical, format_value

_LONGEST_QUOTE = 200  # a message repeats at most this many characters of a user's text


class Settings(BaseModel):
    """A frozen table of settings that takes no unknown key and converts no type."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", strict=True, allow_inf_nan=False, defer_build=True
    )

    @classmethod
    def parse(cls, values: Mapping[str, Any], *, where: str) -> Self:
        """Check a table. ``where`` names the file and the entry, for the message."""
        cleaned = {key: cls._cleaned(key, value) for key, value in values.items()}
        try:
            return cls.model_validate(cleaned)
        except ValidationError as error:
            # A misspelt key also shows as a missing one, and is the better thing to report.
            first = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
            raise InputError(f"{where}: {cls._explain(first, values)}") from None

    @classmethod
    def _cleaned(cls, key: str, value: Any) -> Any:
        """Read "none" as None where a key allows that, and give sequences the key's own type."""
        types = cls.types_of(key)
        if value == "none" and type(None) in types:
            return None
        value = canonical(value)
        return _as_lists(value) if list in types else value

    @classmethod
    def depth_of(cls, key: str) -> int:
        """Return how deeply a key's value may be nested in lists: 0 for a plain one."""
        return _depth(cls.model_fields[key].annotation) if key in cls.model_fields else 0

    @classmethod
    def types_of(cls, key: str) -> set[Any]:
        """Return the types that a key admits, such as ``{float, Literal}``."""
        return _types(cls.model_fields[key].annotation) if key in cls.model_fields else set()

    @classmethod
    def expected(cls, key: str) -> str:
        """Say in words what values a key takes."""
        return cls.model_fields[key].description or _describe(cls._schema(key))

    @classmethod
    def _schema(cls, key: str) -> dict[str, Any]:
        return TypeAdapter(cls.model_fields[key].rebuild_annotation()).json_schema()

    @classmethod
    def _explain(cls, error: Mapping[str, Any], values: Mapping[str, Any]) -> str:
        """Word one of pydantic's errors so that it names the key, the value and the remedy."""
        if error["type"] == "value_error":
            return str(error["ctx"]["error"])
        key = str(error["loc"][0])
        if error["type"] == "missing":
            return f"{key} is missing. Give {cls.expected(key)}."
        value = values.get(key, error["input"])
        value_text = repr(value) if isinstance(value, str) else format_value(value)
        value_text = value_text[:_LONGEST_QUOTE]
        if error["type"] == "extra_forbidden":
            return f"unknown key {key!r} (= {value_text}). {suggest(key, cls.model_fields)}"

        message = f"{key} = {value_text} is not valid. Give {cls.expected(key)}."
        if isinstance(value, str):
            intended = near_miss(value, _allowed_words(cls._schema(key)))
            if intended is not None:
                message += f" Did you mean {intended!r}?"
        return message


def _as_lists(value: Any) -> Any:
    return [_as_lists(item) for item in value] if isinstance(value, tuple) else value


def _depth(annotation: Any) -> int:
    """Return how deeply lists are nested in a type, such as 2 for ``list[list[int]] | None``."""
    inner_depth = max((_depth(argument) for argument in get_args(annotation)), default=0)
    is_list = (get_origin(annotation) or annotation) in (tuple, list, Sequence)
    return inner_depth + 1 if is_list else inner_depth


def _types(annotation: Any) -> set[Any]:
    """Return the alternatives of a type, such as ``{list, float}`` for ``list[int] | float``."""
    origin = get_origin(annotation)
    if origin is None:
        return {annotation}
    if origin in (Literal, tuple, list, dict, Sequence):
        return {origin}
    if origin is Annotated:
        return _types(get_args(annotation)[0])
    return {kind for alternative in get_args(annotation) for kind in _types(alternative)}


def _allowed_words(schema: Mapping[str, Any]) -> list[str]:
    """Return the literal values that a JSON schema allows."""
    words = []
    if "enum" in schema:
        words += [str(word) for word in schema["enum"]]
    elif "const" in schema:
        words.append(str(schema["const"]))
    for alternative in schema.get("anyOf", ()):
        words += _allowed_words(alternative)
    return words


_NOUNS = {
    "integer": "a whole number",
    "number": "a number",
    "string": "text in quotes",
    "boolean": "true or false",
    "object": "a table",
    "null": '"none"',
}
_BOUNDS = {
    "minimum": "at least",
    "exclusiveMinimum": "above",
    "maximum": "at most",
    "exclusiveMaximum": "below",
}


def _describe(schema: Mapping[str, Any]) -> str:
    """Say in words what a JSON schema allows, such as "a whole number (at least 1)"."""
    if "description" in schema:
        return str(schema["description"])
    if "anyOf" in schema:
        return ", or ".join(_describe(part) for part in schema["anyOf"])
    words = _allowed_words(schema)
    if words:
        return " or ".join(f'"{word}"' for word in words)
    if schema.get("type") == "array":
        noun = "a list that is not empty" if schema.get("minItems") else "a list"
        return f"{noun}, each item {_describe(schema.get('items', {}))}"
    bounds = [
        f"{word} {canonical(schema[key]):,}" for key, word in _BOUNDS.items() if key in schema
    ]
    noun = _NOUNS.get(schema.get("type", ""), "a value")
    return f"{noun} ({' and '.join(bounds)})" if bounds else noun


def read_text(path: Path) -> str:
    """Read a small text file as editors save it."""
    try:
        with path.open("rb") as file:
            content = file.read(limits.SETTINGS_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}. Check the path.") from None
    if len(content) > limits.SETTINGS_BYTES:
        raise InputError(f"{path}: over {limits.SETTINGS_BYTES:,} bytes. Is it the right file?")
    text = content.decode(encoding_of(content, str(path)))
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse_toml(text: str, *, where: str) -> dict[str, Any]:
    """Parse TOML, and quote the line that is wrong."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        quote = ""
        place = re.search(r"at line (\d+), column \d+\)$", str(error))
        if place:
            wrong_line = text.split("\n")[int(place[1]) - 1]
            quote = f"\n    {wrong_line[:_LONGEST_QUOTE]}"
        raise InputError(
            f"{where}: not valid TOML: {error}. Text needs straight quotes, lists need square "
            f"brackets, and a key may appear once.{quote}"
        ) from None
