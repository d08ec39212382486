"""From a grid of cells to agents."""

import re
from functools import partial
from itertools import chain, islice

from pydantic import ValidationError

from apportion.files.diagnosis import diagnose
from apportion.files.readers.limits import ReadError
from apportion.files.readers.source import Imported, Source
from apportion.files.readers.tables.cells import Cells
from apportion.files.readers.tables.grid import MAX_COLUMNS, Grid, Merged, Row, text_of
from apportion.files.readers.tables.headers import TEXT_FIELDS, headers_of
from apportion.files.readers.tables.layout import take_units, turned
from apportion.files.readers.tables.mapping import FAIR, MONEY, POLYNOMIAL, Columns
from apportion.files.readers.tables.numbers import decimal_mark
from apportion.files.readers.tables.pypsa import adjust, check_active, fill_defaults, with_series
from apportion.files.readers.tables.records import AgentRow, read_records
from apportion.files.readers.tables.service import out_of_service
from apportion.files.readers.tables.shares import ShareCells
from apportion.files.readers.tables.summaries import without_summaries
from apportion.files.readers.tables.switches import DASHES
from apportion.model.agent import Agent
from apportion.model.groups import OVERLAP
from apportion.model.names import MAX_NAME_CHARS, key_of
from apportion.model.wording import did_you_mean, quote, some

_TERMS = {
    "exponential": ("a",),
    "quadratic": ("a", "b"),
    "polynomial": POLYNOMIAL,
    "linear": ("c1", "c0"),
    "fair": FAIR,
}
_OTHER = {
    "group": ("another group", OVERLAP),
    "phases": ("other phases", "give it one row, with phases such as L1+L2+L3"),
}
_MERGED = "is merged with another cell, and may be part of its value; unmerge them, and fill each"
_FIRST_ROWS = 20  # enough to get past a row of units and some comments
_CELL = re.compile(r"^row (\d+)(, column)?")


def read_table(grid: Grid, source: Source) -> Imported:
    grid = with_series(grid, source)
    first = list(islice(grid.rows, _FIRST_ROWS))
    upright = turned(grid, first, source)
    if upright is None:
        return _read_rows(grid, first, source)
    try:
        return _read_rows(upright, list(islice(upright.rows, _FIRST_ROWS)), source)
    except ReadError as error:
        if error.cell:
            error.cell = _CELL.sub(lambda m: f"column {m[1]}{', row' if m[2] else ''}", error.cell)
        raise


def _read_rows(grid: Grid, first: list[Row], source: Source) -> Imported:
    if any(grid.header.cells[MAX_COLUMNS:]):
        raise ReadError(f"has more than the limit of {MAX_COLUMNS:,} columns")
    headers = take_units(headers_of(grid.header), first, source)
    columns = Columns(headers, first, source)
    records = read_records(grid._replace(rows=chain(first, grid.rows)), columns, source)
    titles = {field: columns.title(field) for field in columns.index if field not in TEXT_FIELDS}
    texts = ((r.number, title, r.cells[field]) for r in records for field, title in titles.items())
    cells = Cells(columns, decimal_mark(texts, grid.delimiter, source))
    if columns.is_pypsa:
        fill_defaults(records, columns)
    records = without_summaries(records, cells, source)
    for record in records if grid.sheet else ():
        for field in (field for field, cell in record.cells.items() if isinstance(cell, Merged)):
            raise cells.fault(record, field, _MERGED)
    if columns.is_pypsa:
        check_active(records, columns)
    table, off = _AgentBuilder(records, cells, source), out_of_service(records, cells, source)
    # Rows that are off keep their names, so that no other agent's changes with a status.
    named = zip(records, table.names(records), strict=True)
    agents = {r.number: table.agent(r, name) for r, name in named if r.number not in off}
    for field, rows in table.blanks.items():
        source.warn(f"the column {columns.title(field)} is empty in row {some(rows)}: taken as 0")
    if table.priced:
        source.warn(
            f"the kind fair is ignored in row {some(table.priced)}, beside a cost; "
            "for fair shares, leave the cost empty"
        )
    return Imported(list(agents.values()), None, table.shares.unit, list(agents), grid.axis)


class _AgentBuilder:
    def __init__(self, records: list[AgentRow], cells: Cells, source: Source) -> None:
        self._columns, self._cells, self._source = cells.columns, cells, source
        if "unit" in cells.columns.index:
            self._check_one_unit(records)
        self.shares = ShareCells(records, cells, source)
        self.blanks: dict[str, list[str]] = {}
        self.priced: list[str] = []  # rows that say fair, and have a cost

    def names(self, records: list[AgentRow]) -> list[str]:
        """A row with no id gets its position. No made-up name takes one that a row has typed."""
        typed = [self._cells.text(record, "id") for record in records]
        for field in sorted(self._columns.index.keys() & {"group", "phases"}):
            self._check_one_row_each(field, records, typed)
        reserved, taken = set(map(key_of, filter(None, typed))), set()
        counts: dict[str, int] = {}
        names, renamed = [], []
        for position, (record, given) in enumerate(zip(records, typed, strict=True), 1):
            name = given or str(position)
            stem = name[: MAX_NAME_CHARS - 8]
            while (key := key_of(name)) in taken or (name != given and key in reserved):
                counts[stem] = counts.get(stem, 1) + 1
                name = f"{stem}-{counts[stem]}"
            if given and name != given:
                renamed.append(f"{quote(name)} (row {record.number})")
            taken.add(key)
            names.append(name)
        if renamed:
            self._source.warn(f"repeated names got a suffix: {some(renamed, 3)}")
        marked = [quote(name) for name in names if name.startswith("#")]
        if 0 < len(marked) < len(names):
            self._source.warn(f"# does not turn a row off; these are agents: {some(marked, 3)}")
        return names

    def agent(self, record: AgentRow, name: str) -> Agent:
        shares = self.shares.read(record)
        kind, terms = self._cost(record)
        can_stop = self._cells.switch(record, "can_stop")
        if self._columns.is_pypsa and kind == "polynomial":
            sized = bool(self._source.columns.keys() & {"rating", "max"})
            can_stop |= adjust(record, shares, terms, self._cells, sized)
        data = {"id": name, **shares, "cost": {"kind": kind, **terms}}
        if can_stop or "can_stop" in record.cells:  # or else a scenario's `defaults` may say
            data["can_stop"] = can_stop
        for field in ("group", "phases"):
            if (text := self._cells.text(record, field)) not in DASHES:
                data[field] = text
        try:
            return Agent.model_validate(data)
        except ValidationError as error:
            place, message = diagnose(error)
        if place and place[-1] in record.cells:
            raise self._cells.fault(record, str(place[-1]), message.partition(": ")[2])
        raise ReadError(message, cell=f"row {record.number}")

    def _check_one_row_each(self, field: str, records: list[AgentRow], names: list[str]) -> None:
        """With a suffix, a device that has a row for each phase would pass for three devices."""
        firsts: dict[str, AgentRow] = {}
        for record, name in zip(records, names, strict=True):
            first = firsts.setdefault(name, record)
            if name and self._cells.text(first, field) != self._cells.text(record, field):
                other, remedy = _OTHER[field]
                cause = f"{quote(name)} has {other} in row {first.number}; rename one if they are "
                raise self._cells.fault(record, field, f"{cause}two agents. Else: {remedy}")

    def _check_one_unit(self, records: list[AgentRow]) -> None:
        unit = self._columns.scales.unit or ""
        for record in records:
            if (text := self._cells.text(record, "unit")).lower() not in ("", unit.lower()):
                cause = f"{quote(text)} is not {unit}, as elsewhere; give all limits in one unit"
                raise self._cells.fault(record, "unit", cause)

    def _cost(self, record: AgentRow) -> tuple[str, dict[str, float]]:
        kind = self._kind(record)
        terms = _TERMS[kind]
        for field in (f for f in MONEY if f not in terms and not record.is_blank(f)):
            if self._cells.number(record, field):
                cause = f"must be empty: the kind {kind} has no {field}"
                raise self._cells.fault(record, field, cause)
        if kind in ("fair", "exponential", "quadratic"):
            given = [field for field in terms if kind != "fair" or not record.is_blank(field)]
            return kind, {field: self._cells.number(record, field) for field in given}
        present = [field for field in terms if field in record.cells]
        if not present:
            cause = f"the kind {kind} needs a column for one of {', '.join(terms)}"
            raise self._cells.fault(record, "kind", cause)
        cost: dict[str, float] = {}
        priced = not (record.is_blank("c2") and record.is_blank("c1")) or present == ["c0"]
        for field in present:
            if priced and record.cells[field] == "":
                self.blanks.setdefault(field, []).append(str(record.number))
            else:
                cost[field] = self._cells.number(record, field)
        return "polynomial", cost

    def _kind(self, record: AgentRow) -> str:
        if "kind" not in record.cells:
            return "polynomial"
        kind = text_of(record.cells["kind"]).lower()
        fault, found = (
            partial(self._cells.fault, record, "kind"),
            quote(kind) if kind else "nothing",
        )
        if kind == "piecewise":
            raise fault("a piecewise cost needs a scenario in YAML or JSON")
        costless = all(map(record.is_blank, MONEY))
        if kind == "fair" and costless:
            return kind
        if self._columns.fair and costless:
            raise fault(f"expected fair, as in other rows, found {found}")
        if "a" not in record.cells and kind != "exponential":
            if kind == "fair":
                self.priced.append(str(record.number))
            return "polynomial"  # c2, c1 and c0 mean one thing, whether the kind is coal or gas
        if kind not in _TERMS:
            hint = did_you_mean(kind, _TERMS) or (
                "; if this is no kind of cost, add --column kind= and --column c2=HEADER"
            )
            raise fault(f"expected {', '.join(_TERMS)}, found {found}{hint}")
        return kind
