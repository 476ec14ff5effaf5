"""The private function of the library rdata that matchboot replaces while it parses a file.

rdata stops at four types of R object that occur in fitted models. A workspace that held such a
model could not be read at all, though only its data frames are wanted.
"""

import contextlib
from collections.abc import Iterator
from typing import Any
from unittest import mock

from rdata.parser import _parser

# R's code for each type that rdata lacks, and the code of a type that is stored in the same way.
# The unbound value (252) and the base namespace (250) are read as a missing argument (251).
# A package (248) and a persistent reference (247) are read as a namespace (249).
_STAND_INS = {252: 251, 250: 251, 248: 249, 247: 249}


@contextlib.contextmanager
def parsing_all_types() -> Iterator[None]:
    """Let rdata's parser pass over the types of object that it lacks."""
    parse_type = _parser.parse_r_object_info

    def parse_type_or_stand_in(code: int) -> Any:
        return parse_type(_STAND_INS.get(code, code))

    with mock.patch.object(_parser, "parse_r_object_info", parse_type_or_stand_in):
        yield
