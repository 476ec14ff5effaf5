"""Labels: a name with its parameters as text, such as ``m-out-of-n(center=mean, gamma=0.7)``."""

import contextlib
import hashlib
import json
import math
import re
from collections.abc import Mapping
from typing import Any

from matchboot.core.errors import InputError

_NEEDS_NO_QUOTES = re.compile(r"[A-Za-z_][\w./:+-]*", re.ASCII)
_KEY = re.compile(r"\s*(?P<key>[^\s=,]+)\s*=\s*")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# This matches the name of a user's function, such as "mine.py:fit", whose path may hold brackets.
_USERS_NAME = re.compile(r".*?\.(py|R|r):[\w.]+(?=\s*(\(|$))")
_CONSTANTS = {"true": True, "false": False}

_ONE_OVER_E = 1 / math.e
_ALPHA_BAR = 4 * (1 - _ONE_OVER_E) * _ONE_OVER_E / (3 - 8 * _ONE_OVER_E + 2 * _ONE_OVER_E**2)
ALPHA_BAR = float(f"{_ALPHA_BAR:.12g}")
"""The ratio N1/N0 at which Efron's bootstrap is right in the limit, by coincidence.

This holds for matching to one neighbour in the design of ``dgps/abadie_imbens.py``.
"""


def canonical(value: Any) -> Any:
    """Round a float to 12 significant digits, and make it an int if it is whole.

    So 10 and 10.0 are one value. The items of a list are treated too, but those of a dict are not.
    """
    if isinstance(value, float) and math.isfinite(value):
        value = float(f"{value:.12g}")
        return int(value) if value.is_integer() and abs(value) < 1e15 else value
    if isinstance(value, list | tuple):
        return tuple(canonical(item) for item in value)
    return value


def format_value(value: Any) -> str:
    """Write a parameter's value. Lists and unusual text are JSON."""
    if value is None:
        return "none"
    if isinstance(value, str) and _NEEDS_NO_QUOTES.fullmatch(value) and value not in _CONSTANTS:
        return value
    return json.dumps(canonical(value), ensure_ascii=False, default=str)


def format_label(name: str, parameters: Mapping[str, Any]) -> str:
    """Write a name with its parameters, sorted."""
    inner = ", ".join(f"{key}={format_value(parameters[key])}" for key in sorted(parameters))
    return f"{name}({inner})" if inner else name


def parse_label(text: str) -> tuple[str, dict[str, Any]]:
    """Split a label into its name and its parameters."""
    users_name = _USERS_NAME.match(text)
    path = users_name.group() if users_name else ""
    before_bracket, bracket, after_bracket = text.removeprefix(path).partition("(")
    name = path.strip() + before_bracket.strip()
    after_bracket = after_bracket.strip()

    if name and (not bracket or after_bracket.endswith(")")):
        with contextlib.suppress(ValueError, RecursionError):
            return name, _read_parameters(after_bracket.removesuffix(")").strip())
    raise InputError(
        f"Cannot read {text!r}. Write a name, with any parameters in brackets and each "
        "once: m-out-of-n(gamma=0.7, center=mean). A value with commas needs quotes or a list: "
        'pairs(caliper="0.2, age:5", exact=["sex", "region"]).'
    )


def _read_parameters(text: str) -> dict[str, Any]:
    """Read ``key=value`` pairs between commas. Raise ``ValueError`` at anything else."""
    parameters: dict[str, Any] = {}
    while text:
        key_match = _KEY.match(text)
        if key_match is None or key_match["key"] in parameters:
            raise ValueError(text)
        value, text = _read_value(text[key_match.end() :])
        parameters[key_match["key"]] = value
    return parameters


def _read_value(text: str) -> tuple[Any, str]:
    """Return the value at the start of a text, and the text after the comma that ends it."""
    if text.startswith(('"', "[")):
        value, end = json.JSONDecoder().raw_decode(text)
        before_comma, _, rest = text[end:].partition(",")
        if before_comma.strip():
            raise ValueError(before_comma)
        return value, rest.strip()

    word, _, rest = text.partition(",")
    word = word.strip()
    if _NUMBER.fullmatch(word):
        return canonical(float(word)), rest.strip()
    return _CONSTANTS.get(word, word.strip("'")), rest.strip()


def format_alpha(alpha: float | None, digits: int = 4) -> str:
    """Write alpha, the ratio of treated to controls, for a person to read.

    A DGP that sets its own treated share has an alpha of None or 0, which is written "own".
    """
    if not alpha:
        return "own"
    return "alpha-bar" if alpha == ALPHA_BAR else f"{alpha:.{digits}g}"


def digest(*parts: Any) -> str:
    """Return a short hash of JSON-like values, fit for a file's name."""
    text = json.dumps(canonical(parts), sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()[:16]
