"""What PyPSA's generators.csv means for one snapshot on one bus, beyond its columns' names."""

import csv
import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from apportion.files.readers.limits import ReadError
from apportion.files.readers.source import Source
from apportion.files.readers.tables.cells import Cells
from apportion.files.readers.tables.grid import Cell, Grid, Row
from apportion.files.readers.tables.hints import flags
from apportion.files.readers.tables.mapping import PYPSA_MARKS, RAMPS, Columns
from apportion.files.readers.tables.records import AgentRow
from apportion.files.readers.text import decode, read_bytes
from apportion.model.wording import quote, some

_COSTS = ("marginal_cost", "marginal_cost_quadratic")
_DEFAULTS = {"p_max_pu": 1.0, **dict.fromkeys(("p_nom", "p_min_pu", *_COSTS), 0.0)}
_EMPTY = ("", "NaN", "nan")
_SERIES: tuple[str, ...] = ("p_min_pu", "p_max_pu", "p_set", *_COSTS, "stand_by_cost", *RAMPS[:2])
_SERIES += ("start_up_cost", "shut_down_cost")
_UNREAD = ("global_constraints", "investment_periods")
_NETWORK = ("lines", "links", "transformers", "processes", "storage_units", "stores")
_ALONE = "to do without it, copy the generators to a file and a folder of their own"


def with_series(grid: Grid, source: Source) -> Grid:
    """PyPSA puts the files beside its table in place of the table's values."""
    if not any(mark in grid.header.cells for mark in PYPSA_MARKS):
        return grid
    path, stem = Path(source.name), grid.sheet or Path(source.name).stem
    own = [f"{stem}-{name}" for name in ("marginal_cost-pw", *_SERIES)]
    wanted = [*own, *(_UNREAD + _NETWORK if stem == "generators" else ())]
    files = {name: path.parent / f"{name}.csv" for name in wanted}
    found = [name for name in wanted if name in grid.sheets or _has_rows(files[name])]
    for name in found:
        if name in own[1:] and grid.delimiter:
            grid = _with_column(grid, name.removeprefix(f"{stem}-"), _steady(files[name], source))
        elif name not in _NETWORK:
            title = f"the sheet {quote(name)}" if name in grid.sheets else quote(files[name].name)
            raise ReadError(f"{title} changes PyPSA's optimum, and is not read; {_ALONE}")
    if network := [name for name in found if name in _NETWORK]:
        source.warn(f"PyPSA's {some(network)} are left out: all generators are on one bus")
    return grid


def _has_rows(path: Path) -> bool:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return b"\n" in file.read(2**22).strip()
    return False


def _steady(path: Path, source: Source) -> dict[Cell, Cell]:
    """By generator, the value of a time series that is the same in every snapshot."""
    try:
        rows = (row[1:] for row in csv.reader(decode(read_bytes(path), source).splitlines()) if row)
        names, first = next(rows, []), next(rows, [])
        if all(row == first for row in rows):
            return {name: cell and float(cell) for name, cell in zip(names, first, strict=True)}
    except (ReadError, ValueError, csv.Error):
        raise ReadError(f"{quote(path.name)} is no time series of PyPSA; {_ALONE}") from None
    cause = "varies over time, and one total is one snapshot; keep only that snapshot's row"
    raise ReadError(f"{quote(path.name)} {cause}. Or, {_ALONE}")


def _with_column(grid: Grid, name: str, values: dict[Cell, Cell]) -> Grid:
    """A new column comes second, so that a row with a cell too many still shows that."""
    is_new = name not in grid.header.cells
    k = 1 if is_new else grid.header.cells.index(name)

    def put(row: Row, value: Cell | None) -> Row:
        cell = [value] if value is not None else [""] if is_new else row.cells[k : k + 1]
        return Row(row.number, [*row.cells[:k], *cell, *row.cells[k + (not is_new) :]])

    rows = (put(row, values.get(row.cells[0])) for row in grid.rows)
    return grid._replace(header=put(grid.header, name), rows=rows)


def fill_defaults(records: Sequence[AgentRow], columns: Columns) -> None:
    for field in columns.index:
        if (default := _DEFAULTS.get(columns.header(field).text)) is not None:
            for record in records:
                if record.cells[field] in _EMPTY:
                    record.cells[field] = default


def check_active(records: Sequence[AgentRow], columns: Columns) -> None:
    """PyPSA's docs give `active` the default True, but it loads an empty cell as False."""
    if "status" in columns.index and columns.header("status").text == "active":
        for record in records:
            if record.cells["status"] in _EMPTY:
                cause = "is empty, which PyPSA may take either way; write True or False"
                raise columns.fault(record.number, "status", cause)


def adjust(
    record: AgentRow, shares: dict[str, float], cost: dict[str, float], cells: Cells, sized: bool
) -> bool:
    """Turn the generator's own power into what its bus gets. Returns whether it can stop."""

    def number(field: str, default: float = 0.0) -> float:
        is_unset = record.cells.get(field, "") in (*_EMPTY, "inf", "-inf")
        return default if is_unset else cells.number(record, field)

    def refuse(cause: str, *fields: str, unset: float = 0.0) -> None:
        for field in (field for field in fields if number(field, unset) != unset):
            raise cells.fault(record, field, f"{cause}, which is not read; empty the cell")

    if cells.switch(record, "p_nom_extendable") and not sized:
        sizes = [h for h in cells.columns.headers if h.key in ("pnomopt", "pnom")]
        cause = "PyPSA chooses this generator's size, and ignores its p_nom; to dispatch the sizes"
        advice = f"{cause} in a column, add {flags('rating', sizes[::-1])}"
        raise cells.fault(record, "p_nom_extendable", advice)
    if cells.switch(record, "maintainable"):
        raise cells.fault(record, "maintainable", "maintenance is not planned here; write False")
    refuse("limits a sum over time", "e_sum_min", "e_sum_max", unset=math.inf)
    low, high, can_stop = shares.get("min", 0), shares["max"], cells.switch(record, "committable")
    up, down = number("up_time_before", 1), number("down_time_before")
    was_off = can_stop and (down > 0 or up <= 0)
    if was_off or number("p_init", math.inf) != math.inf:
        refuse("limits the move from an earlier snapshot", *RAMPS, unset=math.inf)
    if can_stop:
        refuse("is the cost of a switch", "start_up_cost" if was_off else "shut_down_cost")
        if number("p_nom_mod") not in (0, number("rating" if "rating" in record.cells else "max")):
            raise cells.fault(record, "p_nom_mod", "modules stop one by one; give each its own row")
        cost["c0"] = cost.get("c0", 0) + number("stand_by_cost")
        can_stop = was_off or up >= number("min_up_time")
        if 0 < down < number("min_down_time"):
            low, high, cost["c0"], can_stop = 0.0, 0.0, 0.0, False
    if (fixed := number("p_set", math.inf)) != math.inf:
        if not (low <= fixed <= high or (can_stop and fixed == 0)):
            raise cells.fault(record, "p_set", f"is outside the limits, {low:g} to {high:g}")
        if can_stop and fixed == 0:
            cost["c0"] = min(cost["c0"], 0.0) if low <= 0 <= high else 0.0
        low, high, can_stop = fixed, fixed, False
    if not 1e-15 < abs(sign := number("sign", 1)) < 1e15:
        raise cells.fault(record, "sign", "must be a factor such as 1, -1 or 0.001")
    least, shares["max"] = (low * sign + 0, high * sign + 0)[:: 1 if sign > 0 else -1]
    if least or "min" in shares:  # or else a scenario's `defaults` may say
        shares["min"] = least
    cost.update(c1=cost.get("c1", 0) / sign, c2=cost.get("c2", 0) / sign**2)
    return can_stop and (cost["c0"] > 0 or not low <= 0 <= high)
