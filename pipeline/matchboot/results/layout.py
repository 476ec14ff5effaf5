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
    """Some rows of a table. What it leaves out is the table's."""

    label: str | None = None
    rows: _Names = ()
    measures: _Names = ()
    where: _Where = Field(default_factory=dict)

    @field_validator("rows", "measures", "columns", mode="before", check_fields=False)
    @classmethod
    def _as_names(cls, names: object) -> object:
        return as_names(names) if isinstance(names, str) else names


class Layout(TableBlock):
    """A table. ``measure`` may stand among its rows or columns."""

    name: str = ""
    title: str = ""
    columns: _Names = ()
    digits: Annotated[int, Field(ge=0, le=12)] | None = None
    blocks: tuple[TableBlock, ...] = ()


def layouts_of(tables: Iterable[Mapping[str, Any]], *, where: str) -> dict[str, Layout]:
    """Check a workflow's tables, and return them by name. By default that is the number."""
    layouts = {}
    for number, table in enumerate(tables, start=1):
        place, blocks = f"{where}, [[table]] {number}", table.get("blocks", ())
        if not isinstance(blocks, list | tuple) or not all(isinstance(b, dict) for b in blocks):
            raise InputError(f'{place}: blocks must be a list of tables, as in [{{ rows = "n" }}].')
        checked = [TableBlock.parse(block, where=f"{place}, a block") for block in blocks]
        layout = Layout.parse({"name": str(number), **table, "blocks": checked}, where=place)
        if not all(block.measures or layout.measures for block in layout.blocks or [layout]):
            raise InputError(
                f'{place}: measures is missing. Give one, such as "{DEFAULT_MEASURE}".'
            )
        if layout.name in layouts:
            raise InputError(f"{place}: an earlier table has name = {layout.name!r}. Rename one.")
        layouts[layout.name] = layout
    return layouts
