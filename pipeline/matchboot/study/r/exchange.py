"""R's own serialisation (version 2, native byte order), for vectors, matrices and lists.

R reads and writes it with no package. The library rdata does too, but takes over 2 ms for a sample.
The format is that of "R Internals", section 1.8.
"""

import struct
import sys
from collections.abc import Mapping
from functools import lru_cache
from typing import IO, Any

import numpy as np

_SYMBOL, _PAIR, _TEXT, _LOGICAL, _INTEGER, _REAL, _TEXTS, _LIST = 1, 2, 9, 10, 13, 14, 16, 19
_NULL, _SEEN_SYMBOL = 254, 255
_HAS_ATTRIBUTES, _HAS_TAG, _IN_UTF8 = 1 << 9, 1 << 10, 1 << 15
_HEADER = b"B\n" + struct.pack("3i", 2, 0x40100, 0x20300)
_NOTHING = struct.pack("i", _NULL)
_KINDS = {"b": _LOGICAL, "O": _TEXTS, "U": _TEXTS}  # by NumPy's letter
_two = struct.Struct("2i").pack


def encoded(value: Any) -> bytes:
    """Write None, text, numbers, arrays, lists and dicts as R has them."""
    pieces = [_HEADER]
    _write(value, pieces)
    return b"".join(pieces)


def _write(value: Any, out: list[bytes]) -> None:
    if value is None:
        out.append(_NOTHING)
    elif isinstance(value, str):
        out += _two(_TEXTS, 1), _text(value)
    elif isinstance(value, dict | list | tuple):
        is_named = isinstance(value, dict) and bool(value)
        out.append(_two(_LIST | _HAS_ATTRIBUTES * is_named, len(value)))
        for item in value.values() if isinstance(value, dict) else value:
            _write(item, out)
        if is_named:
            out += _tag("names"), _two(_TEXTS, len(value)), *map(_text, value), _NOTHING
    else:
        array = np.asarray(value)
        kind = _INTEGER if array.dtype == np.int32 else _KINDS.get(array.dtype.kind, _REAL)
        out.append(_two(kind | _HAS_ATTRIBUTES * (array.ndim > 1), array.size))
        if kind == _TEXTS:
            out += (_text(str(item)) for item in array.ravel("F").tolist())
        else:
            out.append(array.astype("f8" if kind == _REAL else "i4", copy=False).tobytes("F"))
        if array.ndim > 1:
            out += _tag("dim"), _two(_INTEGER, array.ndim), np.array(array.shape, "i4").tobytes()
            out.append(_NOTHING)


@lru_cache(maxsize=1024)
def _text(text: str) -> bytes:
    content = text.encode(errors="replace")
    return _two(_TEXT | _IN_UTF8, len(content)) + content


def _tag(name: str) -> bytes:
    return _two(_PAIR | _HAS_TAG, _SYMBOL) + _text(name)


class Decoder:
    """Reads one object. A vector of length 1 becomes a plain value, and a named list a dict."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self._symbols = stream, list[str]()

    def read(self) -> Any:
        """Return the object, or raise ``EOFError``."""
        self._bytes(len(_HEADER))
        return self._item()

    def _bytes(self, count: int) -> bytes:
        if len(content := self._stream.read(count)) < count:
            raise EOFError
        return content

    def _number(self) -> int:
        return int.from_bytes(self._bytes(4), sys.byteorder, signed=True)

    def _item(self) -> Any:
        flags = self._number()
        if (kind := flags & 255) == _NULL:
            return None
        if kind == _SEEN_SYMBOL:
            return self._symbols[(flags >> 8) - 1]
        if kind == _SYMBOL:
            self._symbols.append(self._item())
            return self._symbols[-1]
        if kind == _PAIR:
            return {self._item(): self._item(), **(self._item() or {})}
        length = self._number()
        if kind == _TEXT:
            return None if length < 0 else self._bytes(length).decode(errors="replace")
        if kind in (_TEXTS, _LIST):
            values: Any = [self._item() for _ in range(length)]
        else:
            stored = np.dtype(np.float64 if kind == _REAL else np.int32)
            values = np.frombuffer(self._bytes(length * stored.itemsize), stored)
            values = values != 0 if kind == _LOGICAL else values.copy()
        return _shaped(values, kind, self._item() if flags & _HAS_ATTRIBUTES else {})


def _shaped(values: Any, kind: int, attributes: Mapping[str, Any]) -> Any:
    if "names" in attributes:
        return dict(zip(np.atleast_1d(attributes["names"]).tolist(), values, strict=True))
    if kind == _LIST:
        return values
    array = np.array(values, dtype=object) if kind == _TEXTS else values
    if "dim" in attributes:
        return array.reshape(attributes["dim"], order="F")
    return array.item() if len(array) == 1 else array
