"""Labels: a name with its parameters as text, such as ``m-out-of-n(center=mean, gamma=0.7)``."""

import hashlib
import json
import math
import re
from collections.abc import Mapping
from typing import Any

from matchboot.core.errors import InputError

_BARE = re.compile(r"[A-Za-z_][\w./:+-]*", re.ASCII)
_KEY = re.compile(r"\s*([^\s=,]+)\s*=\s*")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_USERS_NAME = re.compile(r".*?\.(py|R|r):[\w.]+(?=\s*(\(|$))")  # its path may hold brackets
_CONSTANTS = {"true": True, "false": False}

_E = 1 / math.e
ALPHA_BAR = float(f"{4 * (1 - _E) * _E / (3 - 8 * _E + 2 * _E**2):.12g}")
"""The ratio N1/N0 at which Efron's bootstrap is right in the limit, by coincidence."""


def canonical(value: Any) -> Any:
    """Round numbers to 12 significant digits, so that 10 and 10.0 are one value."""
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
    if isinstance(value, str) and _BARE.fullmatch(value) and value not in _CONSTANTS:
        return value
    return json.dumps(canonical(value), ensure_ascii=False, default=str)


def format_label(name: str, parameters: Mapping[str, Any]) -> str:
    """Write a name with its parameters, sorted."""
    inner = ", ".join(f"{key}={format_value(parameters[key])}" for key in sorted(parameters))
    return f"{name}({inner})" if inner else name


def parse_label(text: str) -> tuple[str, dict[str, Any]]:
    """Split a label into its name and its parameters."""
    path = found[0] if (found := _USERS_NAME.match(text)) else ""
    name, bracket, rest = (part.strip() for part in text[len(path) :].partition("("))
    name = path.strip() + name
    wrong = InputError(
        f"Cannot read {text!r}. Write a name, with any parameters in brackets and each "
        "once: m-out-of-n(gamma=0.7, center=mean). A value with commas needs quotes or a list: "
        'pairs(caliper="0.2, age:5", exact=["sex", "region"]).'
    )
    if not name or (bracket and not rest.endswith(")")):
        raise wrong
    rest = rest[:-1].strip()
    parameters: dict[str, Any] = {}
    while rest:
        key = _KEY.match(rest)
        if key is None or key[1] in parameters:
            raise wrong
        try:
            parameters[key[1]], rest = _read_value(rest[key.end() :])
        except (ValueError, RecursionError):
            raise wrong from None
    return name, parameters


def _read_value(text: str) -> tuple[Any, str]:
    if text.startswith(('"', "[")):
        value, end = json.JSONDecoder().raw_decode(text)
        extra, _, rest = text[end:].partition(",")
        if extra.strip():
            raise ValueError(extra)
        return value, rest.strip()
    word, _, rest = (part.strip() for part in text.partition(","))
    if _NUMBER.fullmatch(word):
        return canonical(float(word)), rest
    return _CONSTANTS.get(word, word.strip("'")), rest


def format_alpha(alpha: float | None, digits: int = 4) -> str:
    """Write alpha for a person to read. A DGP that sets its own treated share has none."""
    if not alpha:
        return "own"
    return "alpha-bar" if alpha == ALPHA_BAR else f"{alpha:.{digits}g}"


def digest(*parts: Any) -> str:
    """Return a short hash of JSON-like values, fit for a file's name."""
    text = json.dumps(canonical(parts), sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()[:16]
