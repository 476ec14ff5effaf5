"""R's own serialisation (version 2, native byte order), for vectors, matrices and lists.

R needs no package for it. Python's library rdata is not used, as it takes over 2 ms for a sample.
The format is that of "R Internals", section 1.8. Each item starts with an integer that holds its
type and some flags. A vector goes on with its length, its values, and then any attributes.
"""

import struct
import sys
from collections.abc import Mapping
from functools import lru_cache
from typing import IO, Any

import numpy as np

# R's codes for types
_SYMBOL = 1
_PAIR_LIST = 2
_STRING = 9
_LOGICAL = 10
_INTEGER = 13
_DOUBLE = 14
_CHARACTER = 16
_LIST = 19
_NULL = 254
_EARLIER_SYMBOL = 255

# Flags that go with a type
_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10
_IN_UTF8 = 1 << 15

# "B" means native binary. Then come the format's version, the version of R that is said to have
# written the message (4.1.0), and the oldest R that can read it (2.3.0).
_HEADER = b"B\n" + struct.pack("3i", 2, 0x40100, 0x20300)
_NULL_ITEM = struct.pack("i", _NULL)
_TYPE_BY_NUMPY_KIND = {"b": _LOGICAL, "O": _CHARACTER, "U": _CHARACTER}
_two_integers = struct.Struct("2i").pack


def encoded(value: Any) -> bytes:
    """Serialise None, text, numbers, arrays, lists and dicts for R's ``unserialize``."""
    pieces = [_HEADER]
    _write(value, pieces)
    return b"".join(pieces)


def _write(value: Any, pieces: list[bytes]) -> None:
    if value is None:
        pieces.append(_NULL_ITEM)
    elif isinstance(value, str):
        pieces += [_two_integers(_CHARACTER, 1), _string(value)]
    elif isinstance(value, dict) and value:
        _write_named_list(value, pieces)
    elif isinstance(value, dict | list | tuple):
        pieces.append(_two_integers(_LIST, len(value)))
        for item in value:
            _write(item, pieces)
    else:
        _write_array(np.asarray(value), pieces)


def _write_named_list(entries: dict[str, Any], pieces: list[bytes]) -> None:
    pieces.append(_two_integers(_LIST | _HAS_ATTRIBUTES, len(entries)))
    for item in entries.values():
        _write(item, pieces)
    pieces += [_attribute_tag("names"), _two_integers(_CHARACTER, len(entries))]
    pieces += map(_string, entries)
    pieces.append(_NULL_ITEM)


def _write_array(array: np.ndarray[Any, Any], pieces: list[bytes]) -> None:
    r_type = _TYPE_BY_NUMPY_KIND.get(array.dtype.kind, _DOUBLE)
    if array.dtype == np.int32:
        r_type = _INTEGER
    is_matrix = array.ndim > 1
    flags = _HAS_ATTRIBUTES if is_matrix else 0
    pieces.append(_two_integers(r_type | flags, array.size))

    if r_type == _CHARACTER:
        pieces += [_string(str(item)) for item in array.ravel("F").tolist()]
    else:
        stored_as = "f8" if r_type == _DOUBLE else "i4"
        pieces.append(array.astype(stored_as, copy=False).tobytes("F"))

    if is_matrix:
        pieces += [_attribute_tag("dim"), _two_integers(_INTEGER, array.ndim)]
        pieces += [np.array(array.shape, "i4").tobytes(), _NULL_ITEM]


@lru_cache(maxsize=1024)
def _string(text: str) -> bytes:
    content = text.encode(errors="replace")
    return _two_integers(_STRING | _IN_UTF8, len(content)) + content


def _attribute_tag(name: str) -> bytes:
    return _two_integers(_PAIR_LIST | _HAS_TAG, _SYMBOL) + _string(name)


class Decoder:
    """Reads one object. A vector of length 1 becomes a plain value, and a named list a dict."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self._symbols: list[str] = []  # R writes each symbol once, and refers back to it later

    def read(self) -> Any:
        """Return the object, or raise ``EOFError``."""
        self._bytes(len(_HEADER))
        return self._item()

    def _bytes(self, count: int) -> bytes:
        content = self._stream.read(count)
        if len(content) < count:
            raise EOFError
        return content

    def _integer(self) -> int:
        return int.from_bytes(self._bytes(4), sys.byteorder, signed=True)

    def _item(self) -> Any:
        flags = self._integer()
        r_type = flags & 255  # the lowest byte
        if r_type == _NULL:
            return None
        if r_type == _EARLIER_SYMBOL:  # the higher bytes hold the symbol's number, counted from 1
            return self._symbols[(flags >> 8) - 1]
        if r_type == _SYMBOL:
            self._symbols.append(self._item())
            return self._symbols[-1]
        if r_type == _PAIR_LIST:
            tag = self._item()
            value = self._item()
            later_pairs = self._item() or {}
            return {tag: value, **later_pairs}

        length = self._integer()
        if r_type == _STRING:
            is_na = length < 0
            return None if is_na else self._bytes(length).decode(errors="replace")
        values = self._values(r_type, length)
        attributes = self._item() if flags & _HAS_ATTRIBUTES else {}
        return _shaped(values, r_type, attributes)

    def _values(self, r_type: int, length: int) -> Any:
        if r_type in (_CHARACTER, _LIST):
            return [self._item() for _ in range(length)]
        stored_as = np.dtype(np.float64 if r_type == _DOUBLE else np.int32)
        numbers = np.frombuffer(self._bytes(length * stored_as.itemsize), stored_as)
        if r_type == _LOGICAL:
            return numbers != 0
        return numbers.copy()


def _shaped(values: Any, r_type: int, attributes: Mapping[str, Any]) -> Any:
    if "names" in attributes:
        names = np.atleast_1d(attributes["names"]).tolist()
        return dict(zip(names, values, strict=True))
    if r_type == _LIST:
        return values
    array = np.array(values, dtype=object) if r_type == _CHARACTER else values
    if "dim" in attributes:
        return array.reshape(attributes["dim"], order="F")
    if len(array) == 1:
        return array.item()
    return array
