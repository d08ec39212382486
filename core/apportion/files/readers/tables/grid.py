"""Rows of cells, as both kinds of table give them."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

MAX_COLUMNS = 1000


class Unusable(NamedTuple):
    """A cell that can stand for no number, such as a date. `text` may still serve as a name."""

    cause: str
    text: str | None = None


class Percentage(float):
    """A fraction of 1 that a spreadsheet shows as a percentage."""


class Merged(str):
    """An empty cell that lies under another, in that one's `line`: its row, column or neither."""

    shown: "Cell"
    line: str


Cell = str | float | Unusable


class Row(NamedTuple):
    """`number` is the one that an editor or a spreadsheet shows. Text has no padding."""

    number: int
    cells: list[Cell]


class Grid(NamedTuple):
    """A header, and the rows below it that are not empty. A workbook has no `delimiter`."""

    header: Row
    rows: Iterator[Row]
    delimiter: str | None
    sheet: str = ""
    sheets: Collection[str] = ()
    axis: str = "row"  # what holds one agent


def text_of(cell: Cell) -> str:
    """What the cell shows, on one line."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return " ".join(cell.split()) if isinstance(cell, str) else cell.text or ""
