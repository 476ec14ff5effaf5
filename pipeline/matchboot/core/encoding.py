"""Which encoding a text file has."""

import re

from charset_normalizer import from_bytes

from matchboot.core.errors import InputError

NAMES = {
    "utf_8_sig": "UTF-8",
    "cp1252": "Windows-1252",
    "utf_16": "UTF-16",
    "utf_16_le": "UTF-16",
    "utf_16_be": "UTF-16",
}
"""The encodings that are read, by Python's names, with the names that users know."""

# These bytes are accented letters or punctuation in UTF-8, but nonsense in Windows-1252.
_UTF8_LETTER = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2\x80[\x80-\xbf]")


def encoding_of(content: bytes, where: str) -> str:
    """Return the key of ``NAMES`` that decodes some bytes: UTF-8, wherever that is plausible."""
    # A table of numbers and signs looks messier than prose, hence the high threshold.
    candidates = from_bytes(content, cp_isolation=["ascii", "utf_8", *NAMES], threshold=1)
    for candidate in candidates:
        if {"ascii", "utf_8"}.intersection(candidate.could_be_from_charset):
            return "utf_8_sig"

    best = candidates.best()
    if best is None or best.encoding == "cp1252":
        _refuse_mixed_encodings(content, where)
    if best is None:
        raise InputError(f"{where} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")
    return best.encoding


def _refuse_mixed_encodings(content: bytes, where: str) -> None:
    """Refuse UTF-8 with a stray byte, whose letters would be garbled as Windows-1252."""
    if not _UTF8_LETTER.search(content) or b"\0" in content:
        return
    text = content.decode(errors="replace")
    position = text.find("\ufffd")
    if position >= 0:
        line = text.count("\n", 0, position) + 1
        raise InputError(
            f"{where} mixes encodings: line {line} has a character that is not UTF-8, after "
            f"{text[:position][-20:]!r}, while others are. Type that character again."
        )
