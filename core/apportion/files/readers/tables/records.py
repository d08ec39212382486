"""Pick the rows that are agents out of all that people put below a header."""

import re
from collections import Counter
from typing import NamedTuple

from apportion.files.readers.limits import MAX_VALUE_CHARS, TOO_LONG, TOO_MANY_AGENTS, ReadError
from apportion.files.readers.source import Source
from apportion.files.readers.tables.grid import Cell, Grid, Merged, Row, Unusable, text_of
from apportion.files.readers.tables.headers import TEXT_FIELDS
from apportion.files.readers.tables.mapping import Columns
from apportion.files.readers.tables.numbers import is_number
from apportion.model.scenario import MAX_AGENTS
from apportion.model.wording import quote

SUMMARY = re.compile(
    r"(?<![^\W_])(?:(?:grand |sub[ -]?)?(?:totals?|sum)|(?:gesamt|zwischen)?summe|(?:ins)?gesamt"
    r"|totale|totaal|totalt|suma|somme|soma|razem|итого|всего|合计|合計|总计|[Σ∑]"
    r"|(?P<mean>(?:weighted )?(?:averages?|avg|mean)|median|mittel(?:wert)?|durchschnitt|moyenne"
    r"|promedio|m[eé]dia$|gemiddelde?|среднее|平均|^ø$))(?![^\W_])"
    r"|^(?:(?:all|alle|whole|entire)(?: (?:\w+ )?(?:(?:unit|agent|generator|plant|station|robot"
    r"|charger|device|site)s?|fleet|system|together|anlagen))?|overall|combined|aggregated?)\W*$",
    re.I,
)
_CUT_OFF = Unusable("the row ends before this column")
_MAX_FOOTNOTES = 20
# What is as true of each agent as of several together. A limit or a fixed cost may be their sum.
_OF_EACH = {*TEXT_FIELDS, "c1", "weight", "priority"} - {"id"}


class AgentRow(NamedTuple):
    """The cells of one row by field. `label` is a cell of it with a word such as Total."""

    number: int
    cells: dict[str, Cell]
    label: str

    @property
    def name(self) -> str:
        return text_of(self.cells.get("id", ""))

    @property
    def says_fair(self) -> bool:
        return text_of(self.cells.get("kind", "")).lower() == "fair"

    def is_blank(self, field: str) -> bool:
        return self.cells.get(field, "") in ("", _CUT_OFF)


def read_records(grid: Grid, columns: Columns, source: Source) -> list[AgentRow]:
    records: list[AgentRow] = []
    widths: Counter[int] = Counter()
    widest = grid.header
    footnotes: list[Row] = []
    beyond: Cell = _CUT_OFF if grid.delimiter else ""
    before = grid.header.number
    for row in grid.rows:
        cells = {
            f: row.cells[k] if k < len(row.cells) else beyond for f, k in columns.index.items()
        }
        after_gap, before = row.number > before + 1, row.number
        if row.cells == grid.header.cells or _is_comment(row, cells):
            continue
        if records and (after_gap or footnotes) and _is_remark(row):
            footnotes.append(row)
            if len(footnotes) > _MAX_FOOTNOTES:
                raise _not_an_agent(footnotes[0], columns)
            continue
        if footnotes:
            raise _not_an_agent(footnotes[0], columns)
        if grid.delimiter:
            widths[len(row.cells)] += 1
            widest = max(widest, row, key=lambda row: len(row.cells))
            if any(row.cells[len(grid.header.cells) :]):
                raise _too_wide(row, grid)
        records.append(_record(row, cells, columns, grid.axis))
        if len(records) > MAX_AGENTS:
            raise ReadError(TOO_MANY_AGENTS)
    if not records:
        raise ReadError(f"has no agents below its header in row {grid.header.number}")
    # A stray delimiter shifts cells, and shows even where the cell that it pushes out is empty.
    if widths and widest is not grid.header and 2 * widths[len(widest.cells)] <= len(records):
        raise _too_wide(widest, grid)
    for row in footnotes:
        remark = next(text_of(cell) for cell in row.cells if cell != "")
        source.warn(f"row {row.number} is skipped as a footnote: {quote(remark)}")
    return records


def _record(row: Row, cells: dict[str, Cell], columns: Columns, axis: str) -> AgentRow:
    for field, cell in cells.items():
        if isinstance(cell, Merged) and cell.line not in ("", axis) and field in _OF_EACH:
            cells[field] = cell = cell.shown
        if isinstance(cell, str) and len(cell) > MAX_VALUE_CHARS:
            raise columns.fault(row.number, field, TOO_LONG)
    name = cells.get("id", "")
    texts = (c for c in ((name, row.cells[0]) if name else row.cells) if isinstance(c, str))
    return AgentRow(row.number, cells, next(filter(SUMMARY.search, texts), ""))


def _is_comment(row: Row, cells: dict[str, Cell]) -> bool:
    """Units are also called #1, and errors #N/A, so a row with a number in it is no comment."""
    first = row.cells[0]
    is_marked = isinstance(first, str) and first.startswith(("#", "```"))
    return is_marked and not any(map(is_number, cells.values()))


def _is_remark(row: Row) -> bool:
    is_short = row.cells[0] != "" and len(row.cells) - row.cells.count("") < 3
    return is_short and all(isinstance(cell, str) and not is_number(cell) for cell in row.cells)


def _not_an_agent(row: Row, columns: Columns) -> ReadError:
    cause = "holds no number; give the agent its limits, or remove the row"
    return columns.fault(row.number, "max", cause)


def _too_wide(row: Row, grid: Grid) -> ReadError:
    return ReadError(
        f"has {len(row.cells)} cells, but the header has {len(grid.header.cells)}; "
        f"put quotes around a name or a number that holds {grid.delimiter!r}",
        cell=f"row {row.number}",
    )
