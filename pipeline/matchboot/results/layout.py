"""What a table shows, as a command or a workflow's ``[[table]]`` says it."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any

from pydantic import Field, field_validator

from matchboot.core.errors import InputError
from matchboot.core.settings import Settings
from matchboot.core.text import as_names
from matchboot.results.measures import DEFAULT_MEASURE

_Names = Annotated[tuple[str, ...], Field(description='names in quotes, as in ["n", "method"]')]
_Where = Annotated[dict[str, Any], Field(description="a table, as in { n = 2000 }")]


class TableBlock(Settings):
    """Some rows of a table. For any key that a block leaves out, the table's own holds."""

    label: str | None = None
    rows: _Names = ()
    measures: _Names = ()
    where: _Where = Field(default_factory=dict)

    @field_validator("rows", "measures", "columns", mode="before", check_fields=False)
    @classmethod
    def _as_names(cls, names: object) -> object:
        return as_names(names) if isinstance(names, str) else names


class Layout(TableBlock):
    """A table. The word "measure" may be among the parameters of its rows or its columns."""

    name: str = ""
    title: str = ""
    columns: _Names = ()
    digits: Annotated[int, Field(ge=0, le=12)] | None = None
    blocks: tuple[TableBlock, ...] = ()


def layouts_of(tables: Iterable[Mapping[str, Any]], *, where: str) -> dict[str, Layout]:
    """Check a workflow's tables, and return them by name. A table's default name is its number."""
    layouts = {}
    for number, table in enumerate(tables, start=1):
        place = f"{where}, [[table]] {number}"
        layout = _parse_layout({"name": str(number), **table}, place)
        if layout.name in layouts:
            raise InputError(f"{place}: an earlier table has name = {layout.name!r}. Rename one.")
        layouts[layout.name] = layout
    return layouts


def _parse_layout(table: Mapping[str, Any], place: str) -> Layout:
    blocks = table.get("blocks", ())
    if not isinstance(blocks, list | tuple) or not all(isinstance(block, dict) for block in blocks):
        raise InputError(f'{place}: blocks must be a list of tables, as in [{{ rows = "n" }}].')
    blocks = [TableBlock.parse(block, where=f"{place}, a block") for block in blocks]
    layout = Layout.parse({**table, "blocks": blocks}, where=place)

    every_block_has_measures = bool(blocks) and all(block.measures for block in blocks)
    if not layout.measures and not every_block_has_measures:
        raise InputError(f'{place}: measures is missing. Give one, such as "{DEFAULT_MEASURE}".')
    return layout
