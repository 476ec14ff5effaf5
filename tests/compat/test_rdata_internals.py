"""The private parts of rdata are still what ``compat/rdata_internals.py`` takes them for."""

import importlib
import inspect
import struct

import pytest
import rdata

ADVICE = "Update matchboot/compat/rdata_internals.py for this version of rdata."
LIST, INTEGERS = 19, 13  # R's codes for these types
NO_NAMES = (0, 0)  # the flag and the length of an empty vector of names


def list_with(first_item):
    """Return an .rds file of a list that holds an item, given as its words, and the number 7."""
    versions = (2, 0x040000, 0x020300)
    words = (*versions, LIST, 2, *first_item, INTEGERS, 1, 7)
    return b"X\n" + struct.pack(f">{len(words)}i", *words)


def test_the_private_function_is_there_and_takes_one_code():
    try:
        function = importlib.import_module("rdata.parser._parser").parse_r_object_info
    except (ImportError, AttributeError):
        pytest.fail(f"rdata.parser._parser.parse_r_object_info is gone. {ADVICE}")
    assert len(inspect.signature(function).parameters) == 1, f"Its parameters changed. {ADVICE}"


@pytest.mark.parametrize("item", [(252,), (250,), (248, *NO_NAMES), (247, *NO_NAMES)])
def test_the_parser_passes_over_a_type_that_it_lacks(item):
    try:
        from matchboot.compat.rdata_internals import parsing_all_types

        with parsing_all_types():
            parsed = rdata.parser.parse_data(list_with(item), extension=".rds")
    except Exception as error:
        pytest.fail(f"rdata stopped at R's type {item[0]} with {error!r}. {ADVICE}")
    assert list(parsed.object.value[1].value) == [7], f"rdata lost its place in the file. {ADVICE}"
